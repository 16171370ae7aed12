"""The simulated individuals behind an estimate: how many, and how much noise they bring."""

import numpy as np

from ..demand.response import Noise
from ..model.markets import Markets, matchings_of
from ..model.matching import Matching, require_reported
from ..model.shocks import ShocksLike, both_sides
from ..model.shocks.base import BuiltIn
from ..support.errors import InputError
from .drawing import replicate_count
from .engine.certificate import Choices
from .engine.program import Program
from .market import Market
from .people import round_robin

_FEWEST_DRAWS = 512
_MOST_SHOCKS = 2**25  # numbers in the default simulation: a quarter of a gigabyte
_RARE = 0.25  # of one draw's weight


def plan_draws(
    data: Matching | Markets,
    shocks: ShocksLike,
    draws: int | None,
    scheme: str | None,
    size: float = 0,
) -> tuple[int, str | None]:
    """Fill in the defaults. Given `draws`, the individuals stay those of `Market.simulate`."""
    if draws is not None:
        return draws, scheme
    markets = matchings_of(data)
    draws = _default_draws(markets, max(1, size / data.households))
    rare = any(
        ((mu.couples > 0) & (mu.couples * draws < _RARE * np.minimum.outer(mu.n, mu.m))).any()
        for mu in markets
    )
    if scheme is None and rare and all(isinstance(s, BuiltIn) for s in both_sides(shocks)):
        scheme = "importance"
    return draws, scheme


def _default_draws(markets: list[Matching], sampled_per_count: float) -> int:
    """About as many per type as the counts or the sample have, within a bound on time.

    Only the data decide it, so that a seed gives the same estimate on every machine.
    """
    per_type = max(max(mu.n.mean(), mu.m.mean()) for mu in markets) * sampled_per_count
    most = _MOST_SHOCKS / sum(2 * mu.couples.size + sum(mu.couples.shape) for mu in markets)
    # Sobol sets are at their most even in powers of two.
    draws = max(replicate_count(*mu.couples.shape) for mu in markets)
    while draws < max(per_type, _FEWEST_DRAWS) and 2 * draws <= most:
        draws *= 2
    return draws


def simulate(
    data: Matching, shocks: ShocksLike, seed: int, draws: int | None, scheme: str | None
) -> Market:
    """Individuals for the data's populations, under a surplus of zero."""
    if data.households == 0:
        raise InputError("data has nobody in it")
    require_reported(data)
    draws, scheme = plan_draws(data, shocks, draws, scheme)
    zero = data.table(np.zeros(data.couples.shape))
    return Market.simulate(
        zero, data.n, data.m, shocks, seed, draws, scheme=scheme, singles=data.has_singles
    )


def support(program: Program, choices: tuple[Choices, Choices]) -> np.ndarray:
    """(X, Y) the simulated individuals who choose each cell, on the side that has fewer."""
    x, y = (
        np.bincount(
            people.types * people.options + side.option, minlength=people.n_types * people.options
        ).reshape(people.n_types, -1)[:, 1:]
        for people, side in zip(program.people, choices, strict=True)
    )
    return np.minimum(x, y.T)


def simulation_noise(program: Program, choices: tuple[Choices, Choices]) -> Noise:
    """A direction per type and replicate: how it departs from the mean of its type's replicates.

    Replicates are independent under every scheme, so the outer products of these directions sum
    to an unbiased estimate of the simulation's covariance.
    """
    replicates = replicate_count(*(people.n_types for people in program.people))
    blocks, utilities = [], []
    for people, side in zip(program.people, choices, strict=True):
        groups = int(np.clip(people.counts.max(), 2, replicates))
        group = people.types * groups + round_robin(people.counts)[1] % groups
        size = people.n_types * groups
        demand = np.bincount(
            group * people.options + side.option, people.weights, size * people.options
        )
        utility = np.bincount(group, people.weights * side.utility, size)
        totals = np.column_stack([demand.reshape(size, -1), utility]).reshape(
            people.n_types, groups, -1
        )
        mass = np.where(people.mass > 0, people.mass, 1)[:, None]
        share = totals[..., :-1].sum(axis=2) / mass
        departure = totals - share[..., None] * totals.sum(axis=1, keepdims=True)
        departure *= np.sqrt(groups / (groups - 1))
        blocks.append(departure[..., 1:-1])
        utilities.append(departure[..., -1] / mass)
    return Noise(*blocks, *utilities)
