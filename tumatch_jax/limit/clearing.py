"""Run the steps of `newton.py` to the equilibrium, showing progress and heeding Ctrl-C.

A large integrated market stays on the device, and the host fetches only whether to go on. A small
one, or one in closed form, takes its steps in NumPy, so that a new shape compiles nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, special

from ..demand.cell_system import CellSystem
from ..support.errors import SolveError
from .newton import Market, Search, advance, begin
from .side import REPLICATES, Choices, Demand, SideDemand

_STEPS = 300


class Clearing(NamedTuple):
    """The equilibrium, in NumPy. Pairs are (x side, y side)."""

    transfers: np.ndarray  # (X, Y) 0 in closed cells
    utilities: tuple[np.ndarray, np.ndarray]  # (X, Y + 1) and (Y, X + 1)
    choices: tuple[Choices, Choices]
    errors: tuple[Choices, Choices]  # as in `Demand`
    excess: np.ndarray  # (X, Y) log of the x side's demand over the y side's
    log_couples: np.ndarray  # (X, Y) the mean of the two logs
    steps: int
    # The standard errors of the couples from integration, summed, as a share of all couples.
    error: float | None


def clear(
    market: Market,
    sides: tuple[SideDemand, SideDemand],
    start: np.ndarray | None,
    tick: Callable[[], Any],
    on_device: bool,
    with_error: bool = False,
) -> Clearing:
    """From transfers near the equilibrium, if there are any. Each step calls `tick`."""
    # A start that takes many steps is too far to be of use.
    attempts = [(start, _STEPS // 5)] * (start is not None) + [(None, 2 * _STEPS)]
    step, measure = (_step_on_device, _error_on_device) if on_device else (_step, _error)
    fetch, place = (jax.device_get, jax.device_put) if on_device else (_same, _same)
    steps = -1
    with jax.enable_x64(), np.errstate(invalid="ignore"):
        placed = place(market)
        for transfers, most in attempts:
            search = begin(market, transfers)
            search, utilities = place((search, search.utilities(market)))
            for _ in range(most):
                x, y = sides[0].demand(utilities[0]), sides[1].demand(utilities[1])
                try:
                    tried, (search, utilities) = utilities, step(placed, search, x, y)
                except SolveError:  # far from the equilibrium, a step's equations may be singular
                    break
                is_solved, is_lost = fetch((search.is_solved, search.is_lost))
                if is_solved:
                    is_noisy = with_error and any(side.points for side in sides)
                    error = measure(placed, x, y) if is_noisy else None
                    sided = (x.choices, y.choices), (x.errors, y.errors)
                    *found, error = fetch((search.transfers, tried, *sided, error))
                    return Clearing._make([*found, *market.excess(*found[2]), steps + 1, error])
                if is_lost:
                    break
                steps += 1
                tick()
    raise SolveError(
        f"the large market's equilibrium did not converge in {steps + 1} steps; if the shocks "
        "are negligible beside the surplus, raise their scale or use tm.solve"
    )


def _same(value: Any) -> Any:
    return value


def _step(market: Market, search: Search, x: Demand, y: Demand) -> tuple[Search, tuple[Any, Any]]:
    search = advance(market, search, x, y)
    return search, search.utilities(market)


def _error(market: Market, x: Demand, y: Demand) -> Any:
    """Each contrast between the replicates is a draw of the error, once transfers have adjusted.

    A table on the device has so many cells that one draw tells their sum to about a sixth.
    """
    count = 1 if isinstance(market.surplus, jax.Array) else REPLICATES - 1
    contrasts = linalg.hadamard(REPLICATES)[:, 1 : 1 + count]
    by_x, by_y = (
        side.errors.log_shares[..., 1:].swapaxes(1, 2) @ contrasts[: side.errors.utility.shape[1]]
        for side in (x, y)
    )
    by_x, by_y = by_x.reshape(-1, count), by_y.swapaxes(0, 1).reshape(-1, count)
    couples = np.e ** market.excess(x.choices, y.choices)[1]
    system = CellSystem(x.slopes, y.slopes, couples, market.singles)
    draws = system.by_row(system.approach(by_y - by_x, 0.03)[0]) + by_x
    mean_length = 2**0.5 * special.gamma((count + 1) / 2) / special.gamma(count / 2)
    return couples.ravel() @ (draws**2).sum(axis=1) ** 0.5 / mean_length / (couples.sum() + 1e-300)


_step_on_device, _error_on_device = jax.jit(_step), jax.jit(_error)
