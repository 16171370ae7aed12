"""A fitted model, solved and linearised at any surplus and populations."""

from typing import NamedTuple

import numpy as np

from .. import logit
from ..demand.response import Response, Shifts, no_noise
from ..finite.engine.program import market_program
from ..finite.market import Market
from ..finite.simulation import Linearised, slopes
from ..finite.solving import matching_of, run
from ..limit.gumbel import choices as closed_form
from ..model.matching import Matching
from ..model.shocks.free import free_parameters, substitute
from ..results.fit import Fit


class State(NamedTuple):
    matching: Matching
    utility: np.ndarray  # (X + Y,) mean by type
    response: Response
    shock_slopes: Shifts  # a column per estimated shock parameter
    noise: Shifts  # the directions of `fit.simulation_errors`


def fitted_state(fit: Fit) -> State:
    return state_at(fit, fit.surplus, fit.data.n, fit.data.m)


def state_at(fit: Fit, surplus: np.ndarray, n: np.ndarray, m: np.ndarray) -> State:
    """Closed-form fits stay in closed form; simulated ones reuse their random numbers."""
    parameters, values = free_parameters(fit.specification), fit.shock_params
    table, singles = fit.data.table(surplus), fit.data.has_singles
    if fit.draws is None or fit.seed is None:
        eq = logit.solve(table, n, m, fit.shocks, singles=singles)
        utilities = closed_form.utilities_at(surplus, eq.transfers, eq.matching)

        def choices_at(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return closed_form.demand(substitute(fit.specification, at), utilities, eq.matching)

        return State(
            eq.matching,
            np.concatenate([eq.x_utility, eq.y_utility]),
            Response(eq.matching, closed_form.curvature(fit.shocks, utilities, eq.matching)),
            slopes(parameters, values, choices_at, choices_at(values)),
            no_noise(eq.matching),
        )

    def market_at(at: np.ndarray, seed: int = fit.seed) -> Market:
        shocks = substitute(fit.specification, at)
        return Market.simulate(
            table, n, m, shocks, seed, fit.draws, scheme=fit.scheme, singles=singles
        )

    market = market_at(values)
    program = market_program(market._people, market.surplus, singles)
    optimum = run(program, "auto", fit.transfers.ravel(), None, "solving").optimum
    model = Linearised(
        program, program.utilities(optimum.prices), matching_of(program, optimum.demand, market)
    )
    sides = zip(program.people, optimum.choices, strict=True)
    return State(
        model.matching,
        np.concatenate([people.mean_by_type(side.utility) for people, side in sides]),
        model.response,
        model.shock_slopes(parameters, values, market_at),
        model.noise(optimum.choices),
    )
