"""The large-market equilibrium, with checked inputs and a certificate."""

import time
from typing import Any

import jax
import numpy as np

from ..finite.engine.program import to_slots
from ..model.identification import check_everyone_can_marry
from ..model.matching import Matching, labelled_matching
from ..model.shocks import ShocksLike, both_sides
from ..results.equilibrium import Equilibrium
from ..results.provenance import provenance
from ..support import inputs
from ..support.errors import InputError, SolveError
from ..support.threads import one_blas_thread
from .gumbel.choices import demand, utilities_at
from .gumbel.equations import Problem
from .gumbel.family import STANDARD, sides_of
from .gumbel.pure import solution
from .inversion import expected_shocks


@one_blas_thread
def solve(
    surplus: Any, n: Any, m: Any, shocks: ShocksLike = STANDARD, *, singles: bool = True
) -> Equilibrium:
    """The equilibrium of a market with very many people of each type, without simulation.

    It maximises Σ μ_xy Φ_xy plus the entropy of each side's choices. For logit of scale 1,
    μ_xy = exp(Φ_xy / 2) √(μ_x0 μ_0y). Raises `SolveError` unless it converges.

    Args:
        surplus: (X, Y) Φ; -inf forbids a pair. A DataFrame labels the types.
        n, m: (X,) and (Y,) people of each type.
        shocks: `Logit` or `NestedLogit`, or a pair of them (x side, y side).
        singles: False makes everyone marry. Only u + v is then determined, and the two sides are
            given the same total utility.

    >>> solve([[0.0]], [10], [10]).matching.couples.round(6).tolist()
    [[5.0]]
    """
    began = time.perf_counter()
    xs, ys = inputs.table_labels(surplus, "surplus", n, m)
    table = inputs.surplus_table(surplus, xs, ys)
    n, m = inputs.counts(n, "n", xs), inputs.counts(m, "m", ys)
    pair, singles = both_sides(shocks), bool(singles)
    sides = sides_of(pair, labelled_matching(np.zeros(table.shape), n, m, xs, ys))
    if n.sum() + m.sum() == 0:
        raise InputError("the market has nobody in it; give at least one side some people")
    if not singles:
        check_everyone_can_marry(table, n, m)
    with jax.enable_x64():
        found = jax.tree.map(np.array, solution(Problem(table, n, m, *sides), singles))
    if not found.converged:
        raise SolveError(
            f"the logit equilibrium did not converge in {found.steps} steps; if the shocks are "
            "negligible beside the surplus, raise their scale or use tm.solve"
        )
    matching = labelled_matching(found.couples, found.x_singles, found.y_singles, xs, ys, singles)

    # The certificate starts again from the transfers and the matching alone.
    wanted, utility = demand(pair, utilities_at(table, found.transfers, matching), matching)
    people = np.concatenate([n, m])
    dual = people @ utility
    primal = np.vdot(found.couples, np.where(found.couples > 0, table, 0))
    primal += expected_shocks(sides, matching)
    unit = people @ np.concatenate([side.scale for side in sides])
    x_utility, y_utility = np.where(n > 0, found.u, np.nan), np.where(m > 0, found.v, np.nan)
    return Equilibrium(
        value=float(found.value),
        matching=matching,
        surplus=inputs.frozen(table),
        transfers=found.transfers,
        u=x_utility,
        v=y_utility,
        x_utility=x_utility,
        y_utility=y_utility,
        gap=float(abs(dual - primal) / max(abs(dual), unit)),
        infeasibility=_violation(wanted, matching, people),
        method="entropic",
        timings={"solve": time.perf_counter() - began},
        history=[{"phase": "newton", "steps": int(found.steps)}],
        settings=provenance(shocks=pair),
    )


def _violation(wanted: np.ndarray, matching: Matching, people: np.ndarray) -> float:
    """The largest error in a margin or in a side's demand for a cell, over the population."""
    couples = to_slots(matching.couples, matching.couples, np.nan)
    margins = np.concatenate([matching.n, matching.m]) - people
    return float(np.nanmax(np.abs(np.concatenate([wanted - couples, margins]))) / people.sum())
