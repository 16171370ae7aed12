"""Estimate shock parameters α along with the surplus.

For each α the LP matches the basis moments, always on the same random numbers. α then sets one
more moment per parameter to zero: the residuals weighted by how α moves them, as a likelihood
score would. Those weights come from a second, independent set of draws. From the same draws their
noise would line up with the residuals', biasing α and passing for information.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..demand.response import Response, Sampling, Shifts
from ..finite.engine.pricing import sample_shocks
from ..finite.market import Market
from ..finite.moments import MomentFit
from ..finite.simulation import Linearised
from ..model.matching import Matching
from ..model.shocks.free import Parameter, nudged
from ..support.errors import IdentificationError, SolveError
from ..support.inputs import listed
from .uncertainty import Uncertainty, influence, sandwich

_MOST_STEPS = 40
_CLOSE_ENOUGH = 0.05  # standard errors


class Draws(NamedTuple):
    """Two independent simulations, each as a function of α."""

    main: Callable[[np.ndarray], Market]
    second: Callable[[np.ndarray], Market]


def search(
    parameters: Sequence[Parameter],
    values: np.ndarray,
    draws: Draws,
    fit_surplus: Callable[[Market, MomentFit | None], MomentFit],
    data: Matching,
    basis: np.ndarray,
    sampling: Sampling,
) -> tuple[np.ndarray, Market, MomentFit, Uncertainty]:
    """Gauss-Newton steps on α from `values`. `basis` is (cells, K)."""
    lower, upper = np.array([(p.lower, p.upper) for p in parameters]).T
    _check_shocks_respond(parameters, values, draws.main)
    fit, pace, last_step = None, 1.0, np.zeros(len(values))
    for _ in range(_MOST_STEPS):
        market = draws.main(values)
        fit = fit_surplus(market, fit)
        model = Linearised(fit.program, fit.utilities, fit.fitted)
        twin = model.on(draws.second(values))
        slopes = model.shock_slopes(parameters, values, draws.main)
        twin_slopes = twin.shock_slopes(parameters, values, draws.second)
        total, net, by_surplus = shock_effects(model.response, basis, slopes)
        twin_net = shock_effects(twin.response, basis, twin_slopes)[1]
        # Weights use the smoothed twin's counts, which share no noise with the residuals.
        floor = max(sampling.unit, model.draw_weight)
        expected = twin.smoothed_matching()
        weights = score_weights(expected, twin_net, floor)
        _check_signal(parameters, expected, floor, total, net, twin_net)

        moments, jacobian = np.hstack([basis, weights]), np.hstack([by_surplus, total])
        noise = model.noise(fit.run.optimum.choices)
        uncertainty = sandwich(model.response, moments, jacobian, data, sampling, noise)
        residuals = (data.couples - fit.fitted.couples).ravel()
        step = (residuals @ influence(moments, jacobian))[-len(values) :]
        errors = np.sqrt(np.diag(uncertainty.covariance))[-len(values) :]
        # Parameters that press on a bound stay there, and the others allow for it.
        pinned = ((values <= lower) & (step < 0)) | ((values >= upper) & (step > 0))
        if pinned.any():
            kept = np.append(np.ones(basis.shape[1], bool), ~pinned)
            step[pinned] = 0
            step[~pinned] = (residuals @ influence(moments[:, kept], jacobian[:, kept]))[
                basis.shape[1] :
            ]
        if not np.isfinite(step).all():
            break
        if (step / errors) @ (last_step / errors) < 0:
            pace /= 2  # the residuals are rough at the scale of one draw, and full steps can cycle
        if np.abs(pace * step / errors).max() < _CLOSE_ENOUGH:
            return values, market, fit, uncertainty
        longest = 0.5 * np.maximum(np.abs(values), [abs(p.start) / 2 or 1.0 for p in parameters])
        last_step = pace * step / max(1, np.abs(pace * step / longest).max())
        values = np.clip(values + last_step, lower, upper)
    raise SolveError(
        f"the search for {listed([p.name for p in parameters])} did not settle (last at "
        f"{listed(values.round(4))}); raise draws, start elsewhere, or give Free bounds"
    )


def score_weights(matching: Matching, changes: np.ndarray, floor: float) -> np.ndarray:
    """Weigh (cells, M) changes in couples as a likelihood does: by 1 / count, singles included."""
    table = changes.reshape(*matching.couples.shape, changes.shape[1])
    weighed = table / (matching.couples + floor)[..., None]
    if matching.has_singles:
        weighed = weighed + (table.sum(1) / (matching.x_singles + floor)[:, None])[:, None]
        weighed = weighed + table.sum(0) / (matching.y_singles + floor)[:, None]
    return weighed.reshape(changes.shape)


def shock_effects(response: Response, basis: np.ndarray, slopes: Shifts) -> tuple[np.ndarray, ...]:
    """∂μ/∂α at fixed λ, the same once λ has restored the basis moments, and ∂μ/∂λ."""
    total = response.propagate(shifts=slopes)[0]
    by_surplus = response.to_surplus(basis)
    return total, total - by_surplus @ (influence(basis, by_surplus).T @ total), by_surplus


def _unidentified(parameters: Sequence[Parameter], direction: np.ndarray, why: str) -> Exception:
    size = np.abs(direction)
    names = [p.name for p, share in zip(parameters, size, strict=True) if share >= 0.2 * size.max()]
    return IdentificationError(f"the data cannot identify {listed(names)}: {why}", names)


def _check_shocks_respond(
    parameters: Sequence[Parameter], values: np.ndarray, market_at: Callable[[np.ndarray], Market]
) -> None:
    """Refuse directions of α that leave choices alone, or only change the unit of utility."""

    def contrasts(at: np.ndarray) -> np.ndarray:
        samples = [sample_shocks(side, 80 + 4 * side.n_types) for side in market_at(at)._people]
        return np.concatenate([(s - s.mean(axis=1, keepdims=True)).ravel() for s in samples])

    base = contrasts(values)
    columns = np.column_stack([contrasts(at) - base for at, _ in nudged(parameters, values)])
    lengths = np.linalg.norm(columns, axis=0)
    columns = np.where(lengths > 1e-10 * np.linalg.norm(base), columns / (lengths + 1e-300), 0)
    for extra, why in (
        ([], "alone or together they do not change anyone's preferences; fix one of them"),
        (
            [base / np.linalg.norm(base)],
            "they only rescale all shocks, which rescaling the surplus undoes; fix one scale, "
            "which then sets the unit of utility",
        ),
    ):
        _, sizes, directions = np.linalg.svd(
            np.column_stack([columns, *extra]), full_matrices=False
        )
        if sizes[-1] < 5e-3:
            raise _unidentified(parameters, directions[-1, : len(values)], why)


def _check_signal(
    parameters: Sequence[Parameter],
    matching: Matching,
    floor: float,
    total: np.ndarray,
    net: np.ndarray,
    twin_net: np.ndarray,
) -> None:
    """Refuse directions of α whose effect, beyond what λ can mimic, is lost in simulation noise."""
    if not np.isfinite(net + twin_net).all():
        raise SolveError("too few simulated individuals are near the margin; raise draws")

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        matrix = left.T @ score_weights(matching, right, floor)
        return (matrix + matrix.T) / 2

    sizes = np.diag(product(total, total)) + 1e-300
    noise = product(net - twin_net, net - twin_net) / 2 + 1e-6 * np.diag(sizes)
    ratios, directions = scipy.linalg.eigh(product(net, twin_net), noise)
    if ratios[0] < 0.3:
        raise _unidentified(
            parameters,
            directions[:, 0] * np.sqrt(sizes),
            "the basis can mimic their effect on the matching, up to simulation noise; fix them, "
            "use a smaller basis, or raise draws",
        )
