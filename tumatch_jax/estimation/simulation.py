"""The simulated individuals behind an estimate: how many, and how much noise they bring."""

import numpy as np
from scipy import sparse

from .. import memory
from ..engine.certificate import Choices
from ..engine.program import Program
from ..errors import InputError
from ..market import Market, market_bytes
from ..matching import Matching
from ..people import round_robin
from ..response import Shifts
from ..shocks import ShocksLike
from ..shocks.drawing import replicate_count

_FEWEST_DRAWS = 512
_MOST_SHOCKS = 2**25  # numbers in the default simulation: a quarter of a gigabyte


def default_draws(data: Matching, sample_size: float) -> int:
    """About as many per type as the sample has, within bounds on time and memory."""
    n_x, n_y = shape = data.couples.shape
    per_type = max(data.n.mean(), data.m.mean()) * sample_size / data.households
    most = _MOST_SHOCKS / (2 * n_x * n_y + n_x + n_y)
    if most * market_bytes((n_x, n_y), shape) > 2**26:
        most = min(most, memory.device_bytes() / 4 / market_bytes((n_x, n_y), shape))
    # Sobol sets are at their most even in powers of two.
    draws = replicate_count(n_x, n_y)
    while draws < max(per_type, _FEWEST_DRAWS) and 2 * draws <= most:
        draws *= 2
    return draws


def simulate(
    data: Matching, shocks: ShocksLike, seed: int, draws: int | None, scheme: str | None
) -> Market:
    """Individuals for the data's populations, under a surplus of zero."""
    if data.households == 0:
        raise InputError("data has nobody in it")
    draws = default_draws(data, data.households) if draws is None else draws
    zero = data.table(np.zeros(data.couples.shape))
    return Market.simulate(
        zero, data.n, data.m, shocks, seed, draws, scheme=scheme, singles=data.has_singles
    )


def simulation_noise(program: Program, choices: tuple[Choices, Choices]) -> Shifts:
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
        blocks.append(block_diagonal(departure[..., :-1].swapaxes(1, 2)))
        utilities.append(block_diagonal((departure[..., -1] / mass)[:, None]))
    return Shifts(sparse.block_diag(blocks, format="csr"), sparse.block_diag(utilities).toarray())


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    count, rows, columns = blocks.shape
    indices = np.arange(count + 1)
    return sparse.bsr_array(
        (blocks, indices[:-1], indices), (count * rows, count * columns)
    ).tocsr()
