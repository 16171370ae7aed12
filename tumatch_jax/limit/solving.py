"""The large-market equilibrium, with checked inputs and a certificate."""

import time
from typing import Any

import jax
import numpy as np

from ..model.identification import check_everyone_can_marry
from ..model.matching import Matching, labelled_matching
from ..model.shocks import ShocksLike, both_sides
from ..results.equilibrium import Equilibrium
from ..results.provenance import provenance
from ..support import inputs, memory
from ..support.devices import explaining_exhaustion, on_cpu
from ..support.errors import InputError, SolveError
from ..support.progress import progress_bar
from ..support.threads import one_blas_thread
from .economy import Large, LargeEconomy
from .gumbel.demand import GumbelDemand
from .gumbel.equations import Problem
from .gumbel.family import STANDARD
from .gumbel.pure import solution
from .inverse import observed_shares
from .newton import Market
from .side import SideDemand

_ON_THE_HOST = 500  # unknowns, under which an accelerator's launches would cost more than the work


@one_blas_thread
@explaining_exhaustion()
def solve(
    surplus: Any,
    n: Any,
    m: Any,
    shocks: ShocksLike = STANDARD,
    *,
    singles: bool = True,
    seed: int = 0,
    points: int | None = None,
) -> Equilibrium:
    """The equilibrium of a market with very many people of each type, without simulation.

    It maximises Σ μ_xy Φ_xy plus the entropy of each side's choices. For logit of scale 1,
    μ_xy = exp(Φ_xy / 2) √(μ_x0 μ_0y). Raises `SolveError` unless it converges.

    Args:
        surplus: (X, Y) Φ; -inf forbids a pair. A DataFrame labels the types.
        n, m: (X,) and (Y,) people of each type.
        shocks: a built-in distribution, or a pair of them (x side, y side).
        singles: False makes everyone marry. Only u + v is then determined, and the two sides are
            given the same total utility.
        seed, points: the random points per type, where the shocks allow no exact method. The
            result's `settings["integration_error"]` is then the standard error of the couples,
            summed over cells, as a share of all couples.

    >>> solve([[0.0]], [10], [10]).matching.couples.round(6).tolist()
    [[5.0]]
    """
    began = time.perf_counter()
    provider, pair = Large.checked(seed, points), both_sides(shocks)
    economy, table, n, m = checked_market(surplus, n, m, provider, pair, bool(singles))
    market = economy.market(table, n, m, economy.starting_values)
    settings = {"shocks": pair, **provider.recorded([economy])}
    x, y = economy.sides
    if isinstance(x, GumbelDemand) and isinstance(y, GumbelDemand):
        found = _closed_form(Problem(table, n, m, x.side, y.side), bool(singles))
        counts, transfers, steps = found[:3], found.transfers, int(found.steps)
        utility = np.append(found.u, found.v)
    else:
        with progress_bar("solving") as bar:
            economy.tick = bar.update
            state = economy.solve(table, n, m, economy.starting_values, with_error=True)
        mu, steps = state.matching, state.point.steps
        counts, utility = (mu.couples, mu.x_singles, mu.y_singles), np.nan_to_num(state.utility)
        signed = np.append(n, -m)
        shift = 0 if singles else signed @ utility / np.abs(signed).sum()
        transfers, utility = (
            state.transfers + shift * market.open,
            utility - shift * np.sign(signed),
        )
        if state.point.error is not None:
            settings["integration_error"] = float(state.point.error)
    labels = economy.data.x_labels, economy.data.y_labels
    matching = labelled_matching(counts[0], counts[1], counts[2], *labels, bool(singles))
    gap, infeasibility = _certificate(market, economy.sides, transfers, matching)
    people = np.append(n, m)
    x_utility, y_utility = np.split(np.where(people > 0, utility, np.nan), [len(n)])
    return Equilibrium(
        value=float(people @ utility),
        matching=matching,
        surplus=inputs.frozen(table),
        transfers=transfers,
        u=x_utility,
        v=y_utility,
        x_utility=x_utility,
        y_utility=y_utility,
        gap=gap,
        infeasibility=infeasibility,
        method="entropic",
        timings={"solve": time.perf_counter() - began},
        history=[{"phase": "newton", "steps": steps}],
        settings=provenance(**settings),
    )


def checked_market(
    surplus: Any, n: Any, m: Any, provider: Large, pair: Any, singles: bool
) -> tuple[LargeEconomy, np.ndarray, np.ndarray, np.ndarray]:
    """The economy, surplus and populations of a market that has an equilibrium."""
    xs, ys = inputs.table_labels(surplus, "surplus", n, m)
    size = 250.0 * len(xs) * len(ys) + 24.0 * (len(xs) + len(ys)) ** 2
    memory.require(size, f"a large market of {len(xs):,} x {len(ys):,} types", "merge types")
    table = inputs.surplus_table(surplus, xs, ys)
    n, m = inputs.counts(n, "n", xs), inputs.counts(m, "m", ys)
    economy = provider.economy(
        labelled_matching(np.zeros(table.shape), n, m, xs, ys, singles), pair
    )
    if n.sum() + m.sum() == 0:
        raise InputError("the market has nobody in it; give at least one side some people")
    return economy, table, n, m if singles else check_everyone_can_marry(table, n, m)


def _closed_form(problem: Problem, singles: bool) -> Any:
    """The logit family reduces to an unknown per type and nest.

    Padding would save compilations but move the last bits, and a sweep's store whose trial names
    the result would then no longer resume.
    """
    count = problem.n_unknowns
    memory.require(32.0 * count**2, f"{count:,} types and nests", "merge types or nests")
    with jax.enable_x64(), on_cpu(count < _ON_THE_HOST):
        found = jax.tree.map(np.array, solution(problem, singles))
    if not found.converged:
        raise SolveError(
            f"the logit equilibrium did not converge in {found.steps} steps; if the shocks are "
            "negligible beside the surplus, raise their scale or use tm.solve"
        )
    return found


def _certificate(
    market: Market, sides: tuple[SideDemand, SideDemand], transfers: np.ndarray, matching: Matching
) -> tuple[float, float]:
    """The duality gap and the largest violation, from the transfers and the matching alone."""
    people = np.append(market.n, market.m)
    tables = matching.couples, matching.couples.T
    dual, primal = 0.0, np.vdot(tables[0], np.where(tables[0] > 0, market.surplus, 0))
    errors = [np.append(matching.n, matching.m) - people]
    for side, own, couples, utilities, logs in zip(
        sides, (market.n, market.m), tables, market.utilities(transfers), observed_shares(matching),
        strict=True,
    ):  # fmt: skip
        choices = side.choices(utilities)
        dual += own @ choices.utility
        errors.append((own[:, None] * np.exp(choices.log_shares[:, 1:]) - couples).ravel())
        # The entropy is what the shocks add at the utilities that give the matching's shares.
        if isinstance(side, GumbelDemand):
            utilities = side.guess(logs)
            choices = side.choices(utilities)
        received = np.exp(logs) * np.where(np.isfinite(logs), utilities, 0)
        primal += own @ (choices.utility - received.sum(axis=1))
    unit = people @ np.concatenate([side.scale for side in sides])
    worst = np.abs(np.concatenate(errors)).max()
    return float(abs(dual - primal) / max(abs(dual), unit)), float(worst / people.sum())
