"""Solve a finite market exactly."""

from typing import Any

import numpy as np

from ..model.matching import Matching, labelled_matching
from ..results.equilibrium import Assignment, Equilibrium
from ..results.fit import Fit, one_market
from ..results.provenance import provenance
from ..support import inputs
from ..support.devices import explaining_exhaustion
from ..support.errors import InputError
from ..support.progress import progress_bar
from ..support.threads import one_blas_thread
from .engine.certificate import Choices
from .engine.columns import METHODS, Run, optimise
from .engine.program import Program, market_program
from .market import Market
from .people import People


@one_blas_thread
def solve(
    market: Market,
    method: str = "auto",
    *,
    start: Equilibrium | Fit | None = None,
    progress: bool | None = None,
) -> Equilibrium:
    """The matching that maximises total surplus, and the transfers that make it stable.

    The transfers T minimise, over all individuals i and j,

        Σ w_i max(ε_i0, max_y Φ/2 - T + ε_iy) + Σ w_j max(η_0j, max_x Φ/2 + T + η_xj).

    Args:
        method: "auto" is the fast path; "rroa" is the paper's Algorithm 1; "lp" solves the whole
            linear program at once. All three give the exact optimum, or raise `SolveError`.
        start: an earlier result on the same types. It changes the time, not the optimum.
        progress: show progress on stderr; by default, on a terminal or in a notebook.

    >>> eq = solve(Market([[2.0]], [0, 0], [0], [[0, 0.5], [0, -0.5]], [[0, 0]]))
    >>> eq.value, eq.x_choices.tolist()
    (2.5, [1, 0])
    """
    inputs.instance(market, "market", Market)
    program = market_program(market._people, market.surplus, market.singles)
    prices = None if start is None else _predicted_transfers(start, market).ravel()
    optimum, timings, history = run(program, method, prices, progress, "solving")
    (x, y), (x_choices, y_choices) = market._people, optimum.choices
    return Equilibrium(
        value=optimum.value,
        matching=matching_of(program, optimum.demand, market),
        surplus=market.surplus,
        transfers=optimum.prices.reshape(market.surplus.shape),
        u=x.in_caller_order(x_choices.utility),
        v=y.in_caller_order(y_choices.utility),
        x_utility=x.mean_by_type(x_choices.utility),
        y_utility=y.mean_by_type(y_choices.utility),
        gap=optimum.gap,
        infeasibility=optimum.infeasibility,
        method=method,
        x_assignment=_assignment(x, x_choices),
        y_assignment=_assignment(y, y_choices),
        timings=timings,
        history=history,
        settings=provenance(**market._settings),
    )


@one_blas_thread
@explaining_exhaustion()
def run(
    program: Program, method: str, start: np.ndarray | None, progress: bool | None, activity: str
) -> Run:
    """Call the engine, showing its steps."""
    inputs.one_of(method, "method", METHODS)
    with progress_bar(activity, progress) as bar:

        def report(step: dict[str, Any]) -> None:
            bar.set_postfix_str(f"{step['phase']}, {step['options']:,} options", refresh=False)
            bar.update()

        return optimise(program, method, start, report)


def earlier_tables(
    start: Any, market: Market | Matching
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (transfers, surplus, couples) of an earlier result, in the market's order of types."""
    if not isinstance(start, Equilibrium | Fit):
        raise InputError(f"start is a {type(start).__name__}; pass an earlier Equilibrium or Fit")
    start = one_market(start, "start") if isinstance(start, Fit) else start
    matching = start.matching if isinstance(start, Equilibrium) else start.fitted
    transfers, surplus, couples = (
        inputs.aligned(matching.table(table), "start", market.x_labels, market.y_labels)
        for table in (start.transfers, start.surplus, matching.couples)
    )
    return np.where(np.isfinite(transfers), transfers, 0), surplus, couples


def _predicted_transfers(start: Any, market: Market) -> np.ndarray:
    """Earlier transfers, moved as a logit market's would be by the change in surplus.

    To first order the change is split into gains a_x + b_y by least squares, weighted by
    households, singles gaining nothing.
    """
    transfers, surplus, couples = earlier_tables(start, market)
    finite = np.isfinite(surplus) & np.isfinite(market.surplus)
    gain = couples * np.subtract(market.surplus, surplus, out=np.zeros(surplus.shape), where=finite)
    married = np.concatenate([couples.sum(1), couples.sum(0)])
    singles = np.maximum(np.concatenate([market.n, market.m]) - married, 1e-9 * married)
    normal = np.diag(np.where(married > 0, married + 2 * singles, 1))
    normal[: len(couples), len(couples) :] = couples
    normal[len(couples) :, : len(couples)] = couples.T
    gains = np.linalg.solve(normal, np.concatenate([gain.sum(1), gain.sum(0)]))
    return transfers + (gains[len(couples) :] - gains[: len(couples), None]) / 2


def matching_of(program: Program, demand: np.ndarray, market: Market) -> Matching:
    x, y = program.sides(demand)
    couples = np.minimum(x[:, 1:], y[:, 1:].T)  # equal but for rounding, which must not fill a cell
    labels = market.x_labels, market.y_labels
    return labelled_matching(couples, x[:, 0], y[:, 0], *labels, market.singles)


def _assignment(people: People, choices: Choices) -> Assignment:
    return Assignment(
        people.in_caller_order(people.types),
        people.in_caller_order(choices.option),
        people.in_caller_order(people.weights),
        people.order[choices.split_rows],
        choices.split_options,
        choices.split_masses,
    )
