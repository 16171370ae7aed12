"""The simulated individuals behind an estimate: how many, and how much noise they bring."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..demand.response import Response, Shifts, block_diagonal
from ..model.matching import Matching, labelled_matching
from ..model.shocks import ShocksLike, both_sides
from ..model.shocks.base import BuiltIn
from ..model.shocks.free import Parameter, nudged
from ..support import memory
from ..support.errors import InputError
from .drawing import replicate_count
from .engine.certificate import Choices
from .engine.curvature import bandwidth, curvature, smoothed_choices
from .engine.program import Program
from .market import Market, market_bytes
from .people import round_robin

_FEWEST_DRAWS = 512
_MOST_SHOCKS = 2**25  # numbers in the default simulation: a quarter of a gigabyte
_RARE = 0.25  # of one draw's weight


def plan_draws(
    data: Matching, shocks: ShocksLike, draws: int | None, scheme: str | None, size: float = 0
) -> tuple[int, str | None]:
    """Fill in the defaults. Given `draws`, the individuals stay those of `Market.simulate`."""
    if draws is not None:
        return draws, scheme
    draws = _default_draws(data, size)
    rare = (data.couples > 0) & (data.couples * draws < _RARE * np.minimum.outer(data.n, data.m))
    if scheme is None and rare.any() and all(isinstance(s, BuiltIn) for s in both_sides(shocks)):
        scheme = "importance"
    return draws, scheme


def _default_draws(data: Matching, sample_size: float) -> int:
    """About as many per type as the counts or the sample have, within bounds on time and memory."""
    n_x, n_y = shape = data.couples.shape
    per_type = max(data.n.mean(), data.m.mean()) * max(1, sample_size / data.households)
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


@dataclasses.dataclass(frozen=True, eq=False)
class Linearised:
    """Simulated individuals facing fixed utilities, and how they would respond to small changes."""

    program: Program
    utilities: np.ndarray  # (slots,)
    matching: Matching
    given_temperature: float | None = None

    @cached_property
    def temperature(self) -> float:
        return self.given_temperature or bandwidth(self.program)

    @cached_property
    def response(self) -> Response:
        return Response(self.matching, curvature(self.program, self.utilities, self.temperature))

    @property
    def draw_weight(self) -> float:
        """People per simulated individual, on average."""
        return self.program.total_mass / sum(map(len, self.program.people))

    def on(self, market: Market) -> "Linearised":
        """Other individuals facing the same utilities."""
        program = dataclasses.replace(self.program, people=market._people)
        return Linearised(program, self.utilities, self.matching, self.temperature)

    @cached_property
    def _smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        return smoothed_choices(self.program, self.utilities, self.temperature)

    def smoothed_matching(self) -> Matching:
        x, y = self.program.sides(self._smoothed[0])
        mu = self.matching
        couples = (x[:, 1:] + y[:, 1:].T) / 2
        return labelled_matching(
            couples, x[:, 0], y[:, 0], mu.x_labels, mu.y_labels, mu.has_singles
        )

    def shock_slopes(
        self,
        parameters: Sequence[Parameter],
        values: np.ndarray,
        market_at: Callable[[np.ndarray], Market],
    ) -> Shifts:
        """Derivatives by shock parameter, on common random numbers."""
        return slopes(
            parameters, values, lambda at: self.on(market_at(at))._smoothed, self._smoothed
        )

    def noise(self, choices: tuple[Choices, Choices]) -> Shifts:
        return _simulation_noise(self.program, choices)


def slopes(
    parameters: Sequence[Parameter],
    values: np.ndarray,
    choices_at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    choices: tuple[np.ndarray, np.ndarray],
) -> Shifts:
    """Finite differences, by shock parameter, of (demand by slot, mean utility by type)."""
    result = Shifts(*(np.zeros((len(part), len(values))) for part in choices))
    for k, (at, step) in enumerate(nudged(parameters, values)):
        for slope, new, old in zip(result, choices_at(at), choices, strict=True):
            slope[:, k] = np.nan_to_num(new - old) / step
    return result


def _simulation_noise(program: Program, choices: tuple[Choices, Choices]) -> Shifts:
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
