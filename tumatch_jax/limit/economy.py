"""The large market as a provider of demand: in closed form where there is one, else integrated."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..demand.interface import Economy, Guess, Provider, Revealed, State, market_seed
from ..demand.response import Noise, Response, Shifts, require_blocks
from ..model.matching import Matching, labelled_matching, with_counts
from ..model.shocks import Logit, NestedLogit, Shocks
from ..model.shocks.free import substitute
from ..support import inputs
from ..support.errors import InputError, SolveError
from .gumbel.demand import GumbelDemand
from .newton import Clearing, LargeMarket, inverse_slopes, invert
from .side import Choices, SideDemand

_NOISY = 0.1  # the share of the variance under which integration is kept by default
_MOST_POINTS = 2**27  # times cells and options, for one pass: some seconds
_NUDGE = 1e-4


@dataclasses.dataclass(frozen=True)
class Large(Provider):
    """`points` is per type, for the methods that are not exact. None lets it grow as needed."""

    seed: int = 0
    points: int | None = None
    may_grow: bool = False

    @classmethod
    def checked(cls, seed: Any, points: Any) -> "Large":
        count = None if points is None else inputs.whole_number(points, "points", 16)
        return cls(inputs.whole_number(seed, "seed", 0), count, points is None)

    def economy(
        self, data: Matching, pair: tuple[Shocks, Shocks], position: int = 0
    ) -> "LargeEconomy":
        return LargeEconomy(data, pair, market_seed(self.seed, position), self.points)

    def reseeded(self, seed: int) -> "Large":
        return dataclasses.replace(self, seed=seed)

    def recorded(self, economies: Sequence["LargeEconomy"]) -> dict[str, Any]:
        sides = [side for economy in economies for side in economy.sides]
        methods = " and ".join(dict.fromkeys(side.method for side in sides))
        if not any(side.points for side in sides):
            return {} if methods == GumbelDemand.method else {"integration": methods}
        return {"integration": methods, "seed": self.seed, "points": self.points}

    def refined(self, share: float, economies: Sequence["LargeEconomy"]) -> "Large | None":
        if not self.may_grow or not share > _NOISY:
            return None
        used = max(side.points or 0 for economy in economies for side in economy.sides)
        size = max(e.data.couples.size * max(e.data.couples.shape) for e in economies)
        # The variance falls at least as 1 / points; aim a little under the limit.
        factor = 1.5 * share / max(1 - share, 1e-6) * (1 - _NOISY) / _NOISY
        factor = min(factor, 8, max(_MOST_POINTS / size, 4096) / used / 1.99)
        points = min(used * 2 ** math.ceil(math.log2(factor)), 2**17)
        return dataclasses.replace(self, points=points) if points > used else None

    def advice(self, share: float, size_stated: bool) -> list[str]:
        if np.isnan(share):
            return ["No standard errors: the matching barely responds to some parameters."]
        weighted = "" if size_stated else " If the counts are survey-weighted, give sample_size."
        note = f"Integration is up to {share:.0%} of the variance; raise points to lessen it."
        return [note + weighted] if share > _NOISY else []


class LargeEconomy(Economy):
    def __init__(
        self, data: Matching, pair: tuple[Shocks, Shocks], seed: int = 0, points: int | None = None
    ) -> None:
        super().__init__(data, pair)
        labels = data.x_labels, data.y_labels
        self.blank = labelled_matching(
            data.couples, data.x_singles, data.y_singles, *labels, data.has_singles
        )
        x, y = (
            _side_demand(pair[k], own, partners, (seed, k), points, bool(self.parameters))
            for k, (own, partners) in enumerate((labels, labels[::-1]))
        )
        self.sides = x, y
        self._latest = self.starting_values, self.sides

    def sides_at(self, values: np.ndarray) -> tuple[SideDemand, SideDemand]:
        if not np.array_equal(values, self._latest[0]):
            try:
                x, y = substitute(self.specification, values)
                sides = self.sides[0].with_shocks(x), self.sides[1].with_shocks(y)
            except InputError as error:
                # A search went there, not the user, so it may step back.
                raise SolveError(
                    f"the shocks are unusable at the parameters {inputs.listed(values.round(6))} "
                    f"({error}); give Free bounds that keep clear of such values"
                ) from error
            self._latest = values.copy(), sides
        return self._latest[1]

    def solve(
        self,
        surplus: np.ndarray,
        n: np.ndarray,
        m: np.ndarray,
        values: np.ndarray,
        start: State | Guess | None = None,
    ) -> "LargeState":
        require_blocks(surplus.shape)
        market = LargeMarket(self.sides_at(values), surplus, n, m, self.data.has_singles)
        transfers = None if start is None else start.transfers
        if isinstance(start, LargeState):
            transfers = start.predicted_transfers(market.surplus, values)
        return LargeState(self, market, market.clear(transfers, self.tick), values)

    def guess(self, values: np.ndarray) -> Guess:
        u, v = (
            over_single(side.guess(logs))
            for side, logs in zip(self.sides_at(values), log_shares(self.data), strict=True)
        )
        return Guess(u + v.T, (v.T - u) / 2)

    def reveal(self, data: Matching, values: np.ndarray) -> tuple[Revealed, Revealed]:
        require_blocks(data.couples.shape)
        sides, targets = self.sides_at(values), log_shares(data)
        x, y = (invert(*pair) for pair in zip(sides, targets, strict=True))
        found = []
        for side, utilities, logs, moved in zip(
            sides, (x, y), targets, self.choice_slopes((x, y), values), strict=True
        ):
            inverse = inverse_slopes(side, utilities, logs)
            slopes = inverse[:, 1:] - data.has_singles * inverse[:, :1]
            noise = _departures(side, utilities, side.choices(utilities)).log_shares
            by_shocks, by_noise = -slopes @ moved.log_shares, -slopes @ noise.swapaxes(1, 2)
            found.append(Revealed(over_single(utilities), slopes, by_shocks, by_noise))
        return found[0], found[1]

    def choice_slopes(
        self, utilities: tuple[np.ndarray, np.ndarray], values: np.ndarray
    ) -> list[Choices]:
        """Each side's choices differentiated in the shock parameters, on a last axis."""
        count = len(values)
        result = [
            Choices(np.zeros((*u.shape, count)), np.zeros((len(u), count))) for u in utilities
        ]
        for k, parameter in enumerate(self.parameters):
            room = values[k] - parameter.lower, parameter.upper - values[k]
            size = max(abs(values[k]), abs(parameter.start) / 10) or 0.1
            if parameter.start == 0:
                size = max(size, 1e-2)
            step = _NUDGE * min(size, sum(room))
            # Second-order differences, one-sided beside a bound.
            stencil = {1: 0.5, -1: -0.5} if min(room) >= step else {0: -1.5, 1: 2.0, 2: -0.5}
            step = step if room[1] >= 2 * step else -step
            for offset, weight in stencil.items():
                sides = self.sides_at(values + offset * step * np.eye(count)[k])
                for slopes, side, table in zip(result, sides, utilities, strict=True):
                    for slope, part in zip(slopes, side.choices(table), strict=True):
                        slope[..., k] += weight / step * np.where(np.isneginf(part), 0, part)
        return result


class LargeState(State):
    resolution = 1e-12

    def __init__(
        self, economy: LargeEconomy, market: LargeMarket, point: Clearing, values: np.ndarray
    ) -> None:
        self.economy, self.market, self.point, self.values = economy, market, point, values
        self.surplus, self.transfers = market.surplus, point.transfers
        self.people = np.concatenate(market.people)
        self.matching = with_counts(economy.blank, np.exp(self.log_counts))
        self.value = float(self.people @ np.nan_to_num(self.utility))
        self.gap = float(np.abs(point.excess).max())
        self.history = [{"phase": "newton", "steps": market.steps}]

    @cached_property
    def log_counts(self) -> np.ndarray:
        shares = np.concatenate([side.log_shares[:, 0] for side in self.point.choices])
        singles = np.where(
            self.people > 0, shares + np.concatenate(self.market.log_people), -np.inf
        )
        return np.append(self.point.log_couples, singles)

    @property
    def utility(self) -> np.ndarray:
        means = np.concatenate([side.utility for side in self.point.choices])
        return np.where(self.people > 0, means, np.nan)

    @property
    def scale(self) -> float:
        return self.market.scale

    @cached_property
    def response(self) -> Response:
        return Response(self.matching, *self.market.slopes(self.point))

    @cached_property
    def shock_slopes(self) -> Shifts:
        x, y = self.economy.choice_slopes(self.point.utilities, self.values)
        by_cell = self.surplus.size, len(self.values)
        return Shifts(
            x.log_shares[:, 1:].reshape(by_cell),
            y.log_shares[:, 1:].swapaxes(0, 1).reshape(by_cell),
            np.vstack([x.utility, y.utility]),
        )

    @cached_property
    def noise(self) -> Noise:
        x, y = map(_departures, self.market.sides, self.point.utilities, self.point.choices)
        couples = self.matching.couples
        return Noise(
            x.log_shares[..., 1:] * couples[:, None],
            y.log_shares[..., 1:] * couples.T[:, None],
            x.utility,
            y.utility,
        )

    def predicted_transfers(self, surplus: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The transfers under another surplus and other shock parameters, to first order."""
        both = np.isfinite(surplus) & np.isfinite(self.surplus)
        change = np.subtract(surplus, self.surplus, out=np.zeros(both.shape), where=both)
        shifts = None
        if "shock_slopes" in vars(self):
            shifts = Shifts(*(part @ (values - self.values)[:, None] for part in self.shock_slopes))
        gains = self.response.x_gains(change.reshape(-1, 1), shifts)
        return self.transfers + change / 2 - gains.reshape(change.shape)


def _side_demand(
    shocks: Shocks, own: Any, partners: Any, stream: tuple[int, int], points: int | None, free: bool
) -> SideDemand:
    if isinstance(shocks, Logit | NestedLogit):
        return GumbelDemand(shocks, own, partners)
    from .integration import integrated_demand  # the closed forms need not wait for it

    return integrated_demand(shocks, own, partners, stream=stream, points=points, free=free)


def _departures(side: SideDemand, utilities: np.ndarray, mean: Choices) -> Choices:
    """(own, R, ...) how each replicate departs from the mean, relative, as an error of the mean."""
    parts = side.replicates(utilities)
    if parts is None:
        return Choices(
            np.zeros((len(utilities), 0, utilities.shape[1])), np.zeros((len(utilities), 0))
        )
    is_open, count = np.isfinite(mean.log_shares), len(parts.utility)
    logs = np.subtract(parts[0], mean[0], out=np.zeros(parts[0].shape), where=is_open)
    factor = (count * (count - 1)) ** -0.5
    return Choices(
        factor * np.expm1(logs).swapaxes(0, 1), factor * (parts.utility - mean.utility).T
    )


def log_shares(data: Matching) -> list[np.ndarray]:
    """Each side's (own, options) observed log shares. A type with nobody stays single."""
    tables = []
    for singles, couples in ((data.x_singles, data.couples), (data.y_singles, data.couples.T)):
        counts = np.column_stack([singles + (singles + couples.sum(axis=1) == 0), couples])
        with np.errstate(divide="ignore"):
            tables.append(np.log(counts) - np.log(counts.sum(axis=1, keepdims=True)))
    return tables


def over_single(utilities: np.ndarray) -> np.ndarray:
    """(own, partners) utilities less that of staying single, with 0 for any closed option."""
    finite = np.where(np.isfinite(utilities), utilities, 0)
    return np.where(np.isfinite(utilities[:, 1:]), finite[:, 1:] - finite[:, :1], 0)
