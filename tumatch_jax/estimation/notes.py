"""The caveats that a fit prints under its summary."""

from collections.abc import Sequence

import numpy as np

from ..model.design import Design
from ..model.markets import Markets, matchings_of
from ..model.matching import NOT_COUNTS, Matching, reported_cells
from ..model.shocks.free import Parameter
from .fading import fades_at_zero, has_faded, has_vanished
from .likelihood import information
from .model import Estimate, Model, Point
from .noise import likelihood_noise
from .uncertainty import inverse, kept_inverse

_FEW = 5  # sampled couples in a cell, below which their logarithm is far from normal
# With exponential tails, the couples missing from thin cells are about a quarter of those that
# rest on one draw. So a pull of four standard errors suggests a bias of one.
_STRONG_PULL = 4
_ADRIFT = 0.1  # a numerical error, as a share of a shock parameter
_SIGNIFICANT = 1.96


def data_notes(data: Matching | Markets, size_stated: bool) -> list[str]:
    """What the reader left out or doubts, and what the model makes of declared cells."""
    markets = matchings_of(data)
    notes = [note for mu in markets for note in mu.notes]
    for name, treatment in (
        ("forbidden", "their surplus is -inf"),
        ("unreported", "the model predicts their couples, and adds them to the populations"),
    ):
        if count := sum(np.count_nonzero(getattr(mu, name)) for mu in markets):
            notes.append(f"{name.capitalize()} cells ({count}): {treatment}.")
    return [n for n in dict.fromkeys(notes) if not (size_stated and n.startswith(NOT_COUNTS))]


def cell_notes(model: Model, method: str) -> list[str]:
    """How a large-market estimator treats empty and thin cells."""
    sampled = np.concatenate(
        [
            (s.data.couples.ravel() / s.sampling.units[: len(s.basis)])[
                reported_cells(s.data).ravel()
            ]
            for s in model.samples
        ]
    )
    empty, few = np.count_nonzero(sampled == 0), np.count_nonzero((sampled > 0) & (sampled < _FEW))
    treatment = {
        "moments": "they count as zeros in the moments",
        "distance": "they are left out, since they reveal no finite surplus",
        "likelihood": "they count as zeros in the likelihood",
    }.get(method)
    notes = (
        [f"Empty cells ({empty} of {len(sampled)}): {treatment}."] if empty and treatment else []
    )
    if few and method == "distance":
        notes.append(
            f"Cells with fewer than {_FEW} sampled couples ({few} of {len(sampled)}) bias minimum "
            "distance and its test; method='likelihood' does not take their logarithms."
        )
    return notes


def score_notes(design: Design, params: np.ndarray, covariance: np.ndarray) -> list[str]:
    own = slice(design.linear, len(params))
    return design.nonlinear.caveats(params[own], covariance[own, own]) if design.nonlinear else []


def unreached_notes(model: Model, point: Point) -> list[str]:
    cells = sum(np.count_nonzero(m.sample.data.couples * m.state.shortfall) for m in point.markets)
    if not cells or (lost := -likelihood_noise(model, point)[-1]) < 1:
        return []
    return [
        f"Cells that have couples ({cells}) are too rare under the model for its random points, so "
        f"the log-likelihood is too low, by roughly {lost:.0f}. More points help little; a basis "
        "that fits those cells does, and so does a larger logit part in the shocks."
    ]


def bias_notes(
    model: Model, found: Estimate, names: Sequence[str], errors: np.ndarray
) -> list[str]:
    """Warn when cells that a single draw fills move the estimates by many standard errors.

    A cell rarer than one draw fills only if both sides happen to draw a taste for it, so it gets
    too few couples on average. That is a bias, which the spread of the replicates cannot show. The
    pull is that on the combination of parameters that moves most, so it is the same however the
    surplus is parametrised.
    """
    if not found.thin.any() or not (errors > 0).all():
        return []
    pull = np.sqrt(np.abs(found.thin @ inverse(found.covariance) @ found.thin))
    if not pull > _STRONG_PULL:
        return []
    most_moved = names[
        int(np.argmax(np.abs(model.to_given(found.thin, found.point.theta)) / errors))
    ]
    return [
        f"The estimates may be biased by more than their standard errors: cells that rest on one "
        f"simulated individual move them by up to {pull:.0f} standard errors, {most_moved} most. "
        + model.provider.cure_for_rare_cells(model.economies)
    ]


def known_notes(model: Model, point: Point, names: Sequence[str], errors: np.ndarray) -> list[str]:
    """For the parameters that have no standard error."""
    if not np.isnan(errors).any() or np.isnan(errors).all():
        return []
    reasons = (
        "is pressed firmly against its bound",
        "is where its effect vanishes, as a loading's does at 0. That acts as a bound",
    )
    own = slice(len(model.design.names), None)
    vanished = has_vanished(model, point)[model.size :]
    return [
        f"{name} {reasons[int(is_flat)]}: it has no standard error, and the others take it as "
        "known."
        for name, error, is_flat in zip(names[own], errors[own], vanished, strict=True)
        if np.isnan(error)
    ]


def search_notes(model: Model, found: Estimate, errors: np.ndarray, method: str) -> list[str]:
    """Ridges, and other peaks."""
    notes, theta, unit = [], found.point.theta, found.point.states[0].scale
    errors = errors[len(errors) - model.count :]  # normalised scores outnumber their axes
    for k, p in enumerate(model.parameters, model.size):
        if not p.lower < theta[k] < p.upper:
            continue
        has_run_off = np.isnan(errors[k]) and abs(theta[k]) > 10 * (abs(p.start) or 1)
        if has_run_off or model.is_bound(theta)[k]:
            finding = f"still improves at {theta[k]:.4g}, where the search was stopped"
        elif model.has_counts and errors[k] > _wide(p, theta[k], unit):
            finding = "barely changes, so its estimate and normal interval say little"
        else:
            continue
        advice = profile_advice(p.name, method)
        notes.append(f"The fit has a flat ridge: along {p.name} it {finding}. {advice}")
    for other, lower in found.peaks:
        pairs = zip(model.parameters, other[model.size :], strict=True)
        place = ", ".join(f"{p.name} = {value:.4g}" for p, value in pairs)
        notes.append(f"A second peak, at {place}, is lower by {lower:.3g} in log-likelihood.")
    return notes


def overstated_notes(model: Model, point: Point, errors: np.ndarray, method: str) -> list[str]:
    """For a z that is significant where the likelihood ratio may not be.

    An added shock's scale enters as its square, whose z is half its own. That is judged by Fisher's
    information, since a sandwich follows the bend at the peak, which says little of the way to 0.
    """
    theta, errors = point.theta, errors[len(errors) - model.count :]
    suspects = {
        k: p.name
        for k, p in enumerate(model.parameters, model.size)
        if p.lower < theta[k] < p.upper and abs(theta[k]) > _SIGNIFICANT * errors[k]
    }
    if not suspects or not model.has_counts:
        return []
    kept = (np.arange(model.count) < model.size) | np.isfinite(errors)
    variances = np.diag(kept_inverse(information(model, point), kept)) / model.sample_size
    return [
        f"The z of {name} may overstate the evidence against 0, near which the likelihood of a "
        f"shock parameter is seldom a parabola. {profile_advice(name, method)}"
        for k, name in suspects.items()
        if (theta[k] / 2) ** 2 < _SIGNIFICANT**2 * variances[k] and fades_at_zero(model, point, k)
    ]


def seed_notes(model: Model, found: Estimate) -> list[str]:
    """Noise may make a peak of its own on a plateau, and hold the search there."""
    errors = np.linalg.norm(np.nan_to_num(found.errors), axis=0)
    is_adrift = (errors > _ADRIFT * np.abs(found.point.theta)) & ~has_faded(model, found.point)
    if np.count_nonzero(is_adrift[model.size :]) < 2:
        return []
    return [
        "Numerical noise moves several shock parameters by over a tenth. Another seed may end at "
        "another peak, which the errors may not allow for; compare the log-likelihoods of a few."
    ]


def _wide(parameter: Parameter, value: float, unit: float) -> float:
    """A standard error that says little. A parameter with one bound is taken for a scale."""
    span = parameter.upper - parameter.lower
    return span / 2 if np.isfinite(span) else max(value - parameter.lower, unit)


def bound_notes(model: Model, values: np.ndarray, method: str) -> list[str]:
    """What a summary must say about estimated shock parameters."""
    notes = [
        f"{p.name} is at its bound {value:g}, where normal intervals and tests do not apply. "
        + profile_advice(p.name, method)
        for p, value in zip(model.parameters, values, strict=True)
        if not p.lower < value < p.upper
    ]
    unit = "The shock parameters that are not estimated set the unit of utility."
    return [*notes, unit] if model.parameters else []


def profile_advice(name: str, method: str) -> str:
    first = "" if method == "likelihood" else "After a fit with method='likelihood', "
    return f"{first}tm.profile(fit, {name!r}) gives its interval."
