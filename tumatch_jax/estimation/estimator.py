"""The simulated moment-matching estimator."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..finite.engine.columns import METHODS
from ..finite.market import Market
from ..finite.moments import MomentFit, match_moments
from ..finite.simulation import Linearised, plan_draws, simulate
from ..finite.solving import earlier_tables
from ..model.basis import resolve_basis
from ..model.identification import check_identified
from ..model.matching import Matching
from ..model.shocks import ShocksLike, both_sides
from ..model.shocks.free import Parameter, bound_notes, free_parameters, substitute
from ..results.equilibrium import Equilibrium
from ..results.fit import Fit
from ..results.provenance import provenance
from ..support import inputs
from ..support.threads import one_blas_thread
from .notes import draw_notes
from .shock_parameters import Draws, search
from .uncertainty import sampling_of, sandwich


@one_blas_thread
def estimate(
    data: Matching,
    basis: Any,
    shocks: ShocksLike,
    seed: int = 0,
    draws: int | None = None,
    method: str = "auto",
    *,
    sampling: str = "households",
    sample_size: float | None = None,
    scheme: str | None = None,
    start: Fit | Equilibrium | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the surplus Φ = basis · λ whose equilibrium reproduces the data's moments.

    With W the social surplus of the simulated individuals, λ maximises μ̂·Φ - W(Φ), so that
    basisᵀ μ = basisᵀ μ̂ (Proposition 5). `fit.value` is W(Φ) - μ̂·Φ there, the optimum of that LP.

    Args:
        basis: an (X, Y, K) array, a dict of (X, Y) tables by name, a formula over both partners'
            attributes, or a frame from `make_basis`.
        shocks: a distribution or a pair (x side, y side). Parameters marked `Free` are estimated.
        seed, draws, scheme: as in `Market.simulate`, which gives the same individuals. Without
            `draws`, they are about the count per type, within limits, and the scheme defaults to
            "importance" if the data have cells too rare for them; see `fit.draws` and `fit.scheme`.
        method: as in `solve`.
        sampling: "households" if the data are a sample of households, "market" if they are one
            whole finite market. It changes the standard errors only.
        sample_size: the number of households behind survey-weighted counts.
        start: an earlier result on the same types, to save time.

    >>> import tumatch_jax as tm
    >>> data = Matching([[400, 100], [100, 400]], [250, 250], [250, 250])
    >>> fit = estimate(data, "I(1 * (x == y))", tm.Logit(), draws=8192)
    >>> closed_form = np.log([100**2 / 250**2, 4**2])
    >>> bool((abs(fit.params - closed_form) < fit.std_errors).all())
    True
    """
    began = time.perf_counter()
    inputs.instance(data, "data", Matching)
    inputs.one_of(method, "method", METHODS)
    seed = inputs.whole_number(seed, "seed", 0)
    specification = both_sides(shocks)
    parameters = free_parameters(specification)
    design = sampling_of(data, sampling, sample_size)
    size = data.households / design.unit
    draws, scheme = plan_draws(data, shocks, draws, scheme, size)
    draws = inputs.whole_number(draws, "draws", 2)
    table, names = resolve_basis(basis, data)
    check_identified(data, table, names)
    cells = (table * np.outer(data.n > 0, data.m > 0)[..., None]).reshape(-1, len(names))
    timings: dict[str, float] = {}

    def market_at(values: np.ndarray, seed: int = seed) -> Market:
        entered = time.perf_counter()
        market = simulate(data, substitute(specification, values), seed, draws, scheme)
        timings["draw"] = timings.get("draw", 0) + time.perf_counter() - entered
        return market

    def fit_surplus(market: Market, last: MomentFit | None) -> MomentFit:
        guess = None if start is None else earlier_tables(start, market)[:2]
        guess = guess if last is None else (last.transfers, table @ last.params)
        fit = match_moments(market, data, table, method, guess, progress)
        for phase, seconds in fit.run.timings.items():
            timings[phase] = timings.get(phase, 0) + seconds
        return fit

    values = _starting_values(parameters, start)
    if parameters:
        other_seed = int(np.random.SeedSequence([seed, 2]).generate_state(1)[0])
        both = Draws(market_at, lambda values: market_at(values, other_seed))
        values, market, fit, uncertainty = search(
            parameters, values, both, fit_surplus, data, cells, design
        )
    else:
        market = market_at(values)
        fit = fit_surplus(market, None)
        model = Linearised(fit.program, fit.utilities, fit.fitted)
        slopes, noise = model.response.to_surplus(cells), model.noise(fit.run.optimum.choices)
        uncertainty = sandwich(model.response, cells, slopes, data, design, noise)
    shock_names, scheme_used = tuple(p.name for p in parameters), market._settings["scheme"]
    notes = draw_notes(
        fit, uncertainty, (*names, *shock_names), draws, scheme_used, sample_size is not None
    )
    timings["inference"] = time.perf_counter() - began - sum(timings.values())
    return Fit(
        params=fit.params,
        names=names,
        covariance=uncertainty.covariance,
        simulation_errors=uncertainty.simulation_errors,
        data=data,
        fitted=fit.fitted,
        basis=table,
        transfers=fit.transfers,
        shocks=substitute(specification, values),
        specification=specification,
        value=fit.run.optimum.value,
        gap=fit.run.optimum.gap,
        method=method,
        sampling=sampling,
        sample_size=size,
        shock_params=values,
        shock_names=shock_names,
        draws=draws,
        seed=seed,
        scheme=scheme_used,
        notes=(*notes, *bound_notes(parameters, values)),
        timings=timings,
        history=fit.run.history,
        settings=provenance(),
    )


def _starting_values(parameters: Sequence[Parameter], start: Any) -> np.ndarray:
    known = (
        dict(zip(start.shock_names, start.shock_params, strict=True))
        if isinstance(start, Fit)
        else {}
    )
    return np.array([np.clip(known.get(p.name, p.start), p.lower, p.upper) for p in parameters])
