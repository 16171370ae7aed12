"""From data, a basis, shocks and a provider of demand to a `Fit`, and back."""

import time
from functools import partial
from typing import Any

import numpy as np

from ..demand.interface import Guess, Noisiness, Provider
from ..finite.economy import Drawn
from ..finite.solving import earlier_tables
from ..limit.economy import Large
from ..model.design import Block, Design, resolve_design
from ..model.markets import Markets, matchings_of
from ..model.matching import Matching
from ..model.sampling import is_weighted, samplings_of
from ..model.shocks import Shocks
from ..model.shocks.free import substitute
from ..results.equilibrium import Equilibrium
from ..results.fit import ChiSquaredTest, Fit
from ..results.provenance import provenance
from ..support import inputs
from ..support.devices import explaining_exhaustion
from ..support.errors import InputError
from ..support.progress import progress_bar
from . import notes
from .basins import best_basin
from .distance import minimise_distance
from .fading import has_faded
from .likelihood import maximise_likelihood
from .model import Estimate, Model, Point
from .moments import Starts, first_point, match_moments
from .noise import fitted_likelihood_noise
from .peaks import within_reach
from .shock_parameters import (
    check_shock_parameters,
    check_tastes_respond,
    estimate_by_moments,
    score_weights,
)
from .statistics import fit_statistics
from .uncertainty import bread_of, shock_effects

METHODS = ("moments", "distance", "likelihood")


@explaining_exhaustion()
def fit_model(
    data: Matching | Markets,
    basis: Any,
    pair: tuple[Shocks, Shocks],
    provider: Provider,
    method: str,
    sampling: str,
    sample_size: float | None,
    start: Fit | Equilibrium | None,
    progress: bool | None,
) -> Fit:
    began = time.perf_counter()
    samplings, size = samplings_of(data, sampling, sample_size)
    design = resolve_design(basis, data)
    if design.nonlinear and isinstance(provider, Drawn):
        raise InputError(
            "basis is not linear in its parameters, and the linear program of tm.estimate needs a "
            "linear surplus; use tm.large.estimate"
        )
    model = Model(matchings_of(data), design, pair, samplings, size, provider)
    first, starts = _starting_values(model, start), _guesses(start, data)
    check_tastes_respond(model, first)
    with progress_bar(f"estimating ({method})", progress) as bar:
        model.report_to(bar.update)
        rivals: list[str] = []
        if design.nonlinear:
            earlier = (
                start.params if isinstance(start, Fit) and start.names == design.names else None
            )
            model, found, rivals = best_basin(
                model, method, first, earlier, partial(_estimate, refining=False)
            )
        else:
            found = _estimate(model, method, first, starts, False)
        while True:
            theta = found.point.theta
            errors = model.to_given(found.errors.T, theta).T
            covariance = model.to_given(model.to_given(found.covariance, theta).T, theta)
            variances = np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan)
            share, bias = (
                float(np.fmax.reduce((rows**2).sum(axis=0) / variances)) if model.count else 0.0
                for rows in (errors, errors[found.directions :])
            )
            statistics = fit_statistics(model, found, method, is_weighted(data))
            noise = Noisiness(share, statistics.get("log_likelihood_error", 0.0), bias)
            if (better := model.provider.refined(noise, model.economies)) is None:
                break
            model, values = model.on(better), _clear_of_bounds(model, found)
            found = _estimate(model, method, values, found.point.states, True, found.rival)

    params, values = np.split(model.given(found.point.theta), [len(design.names)])
    shock_names, std_errors = tuple(p.name for p in model.parameters), np.sqrt(variances)
    recorded = {"method": method, **model.provider.recorded(model.economies)}
    size_stated = sample_size is not None or is_weighted(data)
    caveats = (
        *notes.cell_notes(model, recorded["method"]),
        *design.notes,
        *notes.score_notes(design, params, covariance),
        *rivals,
        *notes.data_notes(data, size_stated),
        *model.provider.advice(noise, size_stated),
        *notes.unreached_notes(model, found.point),
        *notes.bias_notes(model, found, (*design.names, *shock_names), std_errors),
        *notes.known_notes(model, found.point, (*design.names, *shock_names), std_errors),
        *notes.search_notes(model, found, std_errors, recorded["method"]),
        *notes.overstated_notes(model, found.point, std_errors, recorded["method"]),
        *notes.seed_notes(model, found),
        *notes.bound_notes(model, values, recorded["method"]),
    )
    timings: dict[str, float] = {}
    for economy in model.economies:
        for phase, seconds in economy.timings.items():
            timings[phase] = timings.get(phase, 0) + seconds
    timings["inference" if timings else "search"] = (
        time.perf_counter() - began - sum(timings.values())
    )
    return Fit(
        params=params,
        names=design.names,
        covariance=covariance,
        simulation_errors=errors,
        data=data,
        shocks=substitute(pair, values),
        specification=pair,
        value=found.value,
        gap=found.gap,
        sampling=sampling,
        sample_size=size,
        shock_params=values,
        shock_names=shock_names,
        statistics=statistics,
        test=ChiSquaredTest.of(found.value, found.df) if found.df else None,
        notes=tuple(dict.fromkeys(caveats)),
        timings=timings,
        history=found.history,
        settings=provenance(),
        **by_market(data, design._replace(settled=params), found.point),
        **recorded,
    )


def _estimate(
    model: Model,
    method: str,
    values: np.ndarray,
    starts: Starts,
    refining: bool,
    rival: np.ndarray | None = None,
) -> Estimate:
    is_drawn = isinstance(model.provider, Drawn)
    if method == "moments" and (refining or is_drawn or not len(values)):
        return estimate_by_moments(model, values, starts, refining)
    if refining or (method == "distance" and not len(values)):
        point = first_point(model, values, starts)
    else:
        point = match_moments(model, values, starts).point
        point = within_reach(model, point) if len(values) else point
        check_shock_parameters(model, point)
    if method == "moments":
        return estimate_by_moments(model, point.theta[model.size :], point.states, True)
    if method == "distance":
        return minimise_distance(model, point)
    return maximise_likelihood(model, point, rival)


def _clear_of_bounds(model: Model, found: Estimate) -> np.ndarray:
    """The shock parameters, at least their numerical error from a bound where noise put them."""
    errors = np.linalg.norm(np.nan_to_num(found.errors), axis=0)[model.size :]
    starts = np.array([parameter.start for parameter in model.parameters])
    least = np.minimum(model.lower[model.size :] + errors, starts)
    values = found.point.theta[model.size :]
    return np.where(has_faded(model, found.point)[model.size :], np.maximum(values, least), values)


def by_market(data: Matching | Markets, design: Design, point: Point) -> dict[str, Any]:
    """The fields of a `Fit` that a pool has once per market."""
    fitted = [
        state.matching if mu.forbidden is None else state.matching.declare(forbidden=mu.forbidden)
        for mu, state in zip(matchings_of(data), point.states, strict=True)
    ]
    transfers = [state.transfers for state in point.states]
    if isinstance(data, Matching):
        basis = design if design.nonlinear else design.blocks[0].table
        return {"fitted": fitted[0], "basis": basis, "transfers": transfers[0]}
    return {
        "fitted": Markets(dict(zip(data, fitted, strict=True)), data.names),
        "basis": design if design.nonlinear else dict(zip(data, design.blocks, strict=True)),
        "transfers": dict(zip(data, transfers, strict=True)),
        "directions": tuple(state.noise.directions for state in point.states),
    }


def _starting_values(model: Model, start: Any) -> np.ndarray:
    known = {}
    if isinstance(start, Fit):
        known = dict(zip(start.shock_names, start.shock_params, strict=True))
    values = np.array([known.get(p.name, p.start) for p in model.parameters])
    # At 0 a loading or a scale has no effect, and a search could not leave.
    starts = np.array([p.start for p in model.parameters])
    values = np.where(np.abs(values) < np.abs(starts) / 100, starts, values)
    return values.clip(model.lower[model.size :], model.upper[model.size :])


def _guesses(start: Any, data: Matching | Markets) -> list[Guess] | None:
    """An earlier result's tables, in each market's order of types."""
    if start is None:
        return None
    markets = matchings_of(data)
    results: list[Any] = [start] * len(markets)
    if isinstance(data, Markets) and isinstance(getattr(start, "data", None), Markets):
        results = [start[key] for key in data]
    tables = map(earlier_tables, results, markets)
    return [Guess(surplus, transfers) for transfers, surplus, _ in tables]


def provider_of(fit: Fit, progress: bool | None = None) -> Provider:
    """The provider that a fit recorded, on the same random numbers."""
    if fit.draws is None:
        return Large(fit.seed or 0, fit.points)
    return Drawn(fit.seed or 0, fit.draws, fit.scheme, fit.method, progress)


def has_lost_its_points(fit: Fit) -> bool:
    """Whether it is from a release that had other random points, and did not state this error."""
    is_random = fit.draws is None and fit.seed is not None
    return is_random and "log_likelihood_error" not in fit.statistics


def method_of(fit: Fit) -> str:
    """Its estimator. A simulated fit's `method` names the solver, and it matched moments."""
    return fit.method if fit.method in METHODS else "moments"


def design_of(fit: Fit) -> Design:
    if isinstance(fit.basis, Design):
        return fit.basis
    if isinstance(fit.data, Markets):
        return Design(fit.names, [Block(*fit.basis[key]) for key in fit.data], ())
    return Design(fit.names, [Block(fit.basis, np.arange(len(fit.names)))], ())


def stated_size(fit: Fit) -> float | None:
    """The `sample_size` that gives the fit's sampling again."""
    return None if is_weighted(fit.data) else fit.sample_size


def model_of(fit: Fit, name: str = "fit") -> tuple[Model, Point]:
    """The model behind a whole fit, solved again at its estimates."""
    require_whole(fit, name)
    samplings, size = samplings_of(fit.data, fit.sampling, stated_size(fit))
    markets = matchings_of(fit.data)
    model = Model(markets, design_of(fit), fit.specification, samplings, size, provider_of(fit))
    model = model.about(fit.params)
    return model, model.at(np.append(model.origin, fit.shock_params), _guesses(fit, fit.data) or [])


def likelihood_noise_of(fit: Fit) -> np.ndarray:
    """The noise in its log-likelihood, direction by direction."""
    if not fit.statistics.get("log_likelihood_error"):
        return np.zeros(1)
    model, point = model_of(fit)
    errors = model.from_given(fit.simulation_errors.T).T
    return fitted_likelihood_noise(model, point, errors, fit.method == "likelihood")


def moments_of(
    fit: Fit, model: Model, point: Point, method: str
) -> tuple[list[np.ndarray], np.ndarray]:
    """The moments of the residuals that `method` sets to zero, by market, and their bread.

    A parameter on its bound cannot follow the data, and is taken as known.
    Minimum distance is taken as the likelihood, which it follows closely in large samples.
    """
    if method == "moments":
        net = shock_effects(model, point).net
        moments = [
            np.hstack([market.sample.basis, score_weights(market, market.state.matching, effect)])
            for market, effect in zip(point.markets, net, strict=True)
        ]
    else:
        moments = [market.score_moments for market in point.markets]
    kept = ~model.is_bound(point.theta)
    kept[model.size :] &= ~np.isnan(fit.shock_std_errors)
    return moments, bread_of(model, point, moments, kept)


def require_whole(fit: Fit, name: str = "fit") -> None:
    inputs.instance(fit, name, Fit)
    if fit.market is not None:
        raise InputError(
            f"{name} is the view of the market {fit.market!r}, but its estimates rest on all "
            "markets; pass the whole fit"
        )
