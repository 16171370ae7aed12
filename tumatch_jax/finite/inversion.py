"""The social surplus, the entropy of matching, and the surplus that a matching reveals."""

from typing import Any

import numpy as np

from ..model.identification import check_invertible, without_main_effects
from ..model.matching import Matching
from ..model.sampling import samplings_of
from ..model.shocks import ShocksLike
from ..results.analyses import Inversion
from ..support import inputs
from .engine.columns import Run
from .engine.program import Program, inversion_program
from .market import Market
from .simulation import simulate, support
from .solving import run, solve

_UNSEEN_COUPLES = 3.0  # a Poisson count with this mean is zero one time in twenty


def social_surplus(
    surplus: Any,
    n: Any,
    m: Any,
    shocks: ShocksLike,
    seed: int = 0,
    draws: int | None = None,
    *,
    scheme: str | None = None,
    singles: bool = True,
) -> float:
    """The simulated W(Φ) = max over μ of μ·Φ + entropy(μ): the value of the simulated market."""
    return solve(
        Market.simulate(surplus, n, m, shocks, seed, draws, scheme=scheme, singles=singles)
    ).value


def entropy(
    data: Matching,
    shocks: ShocksLike,
    seed: int = 0,
    draws: int | None = None,
    method: str = "auto",
    *,
    scheme: str | None = None,
) -> float:
    """The simulated entropy of matching: the most the shocks can add, given who marries whom.

    `draws` defaults as in `estimate`. For the same individuals as `social_surplus`, give both the
    same `seed` and `draws`.
    """
    inputs.instance(data, "data", Matching)
    return _assign(simulate(data, shocks, seed, draws, scheme), data, method)[1].optimum.value


def invert(
    data: Matching,
    shocks: ShocksLike,
    seed: int = 0,
    draws: int | None = None,
    method: str = "auto",
    *,
    scheme: str | None = None,
    sample_size: float | None = None,
) -> Inversion:
    """The surplus, cell by cell, for which the observed matching is the equilibrium.

    An empty cell gets only an upper bound: the surplus at which three couples would be expected
    in the sample, other utilities unchanged. Couples-only data reveal the surplus up to a_x + b_y,
    so that part is removed. The arguments are those of `estimate`.
    """
    inputs.instance(data, "data", Matching)
    check_invertible(data)
    units = samplings_of(data, "households", sample_size)[0][0].units
    unseen = _UNSEEN_COUPLES * units[: data.couples.size].mean()
    market = simulate(data, shocks, seed, draws, scheme)
    program, result = _assign(market, data, method)
    levels = []
    for side, (utilities, choices) in enumerate(
        zip(
            program.sides(program.utilities(result.optimum.prices)),
            result.optimum.choices,
            strict=True,
        )
    ):
        people = program.people[side]
        level = utilities[:, 1:].copy()
        if np.isinf(level).any():
            own_shocks = np.concatenate([chunk.shocks for chunk in people.chunks])
            for own in np.flatnonzero(np.isinf(level).any(axis=1)):
                rows, empty = np.flatnonzero(people.types == own), np.isinf(level[own])
                thresholds = choices.utility[rows, None] - own_shocks[rows, 1:][:, empty]
                level[own, empty] = _tempting(thresholds, people.weights[rows], unseen)
        levels.append(level)
    observed, total = data.couples > 0, levels[0] + levels[1].T
    if not data.has_singles:
        total = without_main_effects(total, observed)
    return Inversion(
        surplus=np.where(observed, total, np.nan),
        upper_bound=np.where(observed, np.nan, total),
        support=support(program, result.optimum.choices),
        data=data,
        draws=market._settings["draws"],
    )


def _assign(market: Market, data: Matching, method: str) -> tuple[Program, Run]:
    program = inversion_program(market._people, data.couples, data.has_singles)
    return program, run(program, method, None, None, "inverting")


def _tempting(thresholds: np.ndarray, weights: np.ndarray, mass: float) -> np.ndarray | float:
    """By column, the lowest utility that exceeds the thresholds of that much weight."""
    if mass >= weights.sum():
        return np.inf
    return np.quantile(thresholds, mass / weights.sum(), 0, method="inverted_cdf", weights=weights)
