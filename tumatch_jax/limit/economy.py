"""The large market as a provider of demand: in closed form where there is one, else integrated."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from ..demand.interface import Economy, Guess, Noisiness, Provider, Revealed, State, market_seed
from ..demand.response import Noise, Response, Shifts, require_blocks
from ..model.matching import Matching, labelled_matching
from ..model.shocks import Logit, NestedLogit, Shocks
from ..model.shocks.free import free_parameters, just_inside, substitute
from ..support import inputs
from ..support.errors import InputError, SolveError
from .cleared import Cleared, as_shifts
from .clearing import Clearing, clear
from .gumbel.demand import GumbelDemand
from .inverse import Inverted, invert, log_shares, observed_shares, over_single
from .newton import Market
from .side import INDEPENDENT, ON_THE_HOST, Choices, SideDemand

_NOISY = 0.1  # the share of the variance under which integration is kept by default
_NOISY_LIKELIHOOD = 0.25  # the same for the log-likelihood's error, in a table of few types
_FEW_TYPES = 32
_SLACK = 3e-8  # in log demand: far under the noise of random points, and it saves a search's steps
_REACH = -14  # the log share below which random points may miss the people who choose an option
_LOPSIDED = 0.3  # they do if one replicate holds this much more than its part of the share
_GROUPS = 8  # of a side's types, whose noise is measured together once they are over 32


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

    def refined(self, noise: Noisiness, economies: Sequence["LargeEconomy"]) -> "Large | None":
        sides = [side for economy in economies for side in economy.sides if side.points]
        if not self.may_grow or not sides:
            return None
        # By what factors the variance and the squared bias are too large.
        allowed = max(1 - noise.share, 1e-6) * _NOISY / (1 - _NOISY)
        parts = np.array([noise.share - noise.bias, noise.bias])
        variance, bias = np.nan_to_num(parts / allowed).tolist()
        if max(max(economy.data.couples.shape) for economy in economies) <= _FEW_TYPES:
            variance = max(variance, (noise.log_likelihood / _NOISY_LIKELIHOOD) ** 2)
        if variance + bias <= 1:
            return None
        # On Sobol points a variance falls about as points ** -1.5, and so does the bias. The error
        # is itself measured with noise, so aim well under the limit, and go by steps.
        factor = 2 ** min(math.ceil(math.log2(max(2 * variance, (2 * bias) ** 0.5, 2)) / 1.5), 4)
        used = max(side.points or 0 for side in sides)
        most = min(side.most_points for side in sides) >> ((len(economies) - 1) // 4).bit_length()
        points = min(used * factor, max(most, 4096))
        return dataclasses.replace(self, points=points) if points > used else None

    def advice(self, noise: Noisiness, size_stated: bool) -> list[str]:
        if np.isnan(noise.share):
            return ["No standard errors: the matching barely responds to some parameters."]
        findings = [f"is up to {noise.share:.0%} of the variance"] * (noise.share > _NOISY)
        if noise.log_likelihood > _NOISY_LIKELIHOOD:
            findings.append(f"moves the log-likelihood by about {noise.log_likelihood:.2g}")
        if not findings:
            return []
        limit = ", and the points grow no further by default" * self.may_grow
        weighted = "" if size_stated else " If the counts are survey-weighted, give sample_size."
        return [
            f"Integration {' and '.join(findings)}{limit}; raise points to lessen it.{weighted}"
        ]


class LargeEconomy(Economy):
    def __init__(
        self, data: Matching, pair: tuple[Shocks, Shocks], seed: int = 0, points: int | None = None
    ) -> None:
        super().__init__(data, pair)
        labels = data.x_labels, data.y_labels
        self.blank = labelled_matching(
            data.couples, data.x_singles, data.y_singles, *labels, data.has_singles
        )
        views = labels, labels[::-1]
        built = {
            k: _integrated(pair[k], *views[k], (seed, k), points)
            for k in range(2)
            if not isinstance(pair[k], Logit | NestedLogit)
        }
        self.on_device = bool(built) and data.couples.size > _most_on_the_host(built.values())
        for k in {0, 1} - built.keys():
            built[k] = (
                _integrated(pair[k], *views[k], (seed, k), points)
                if self.on_device
                else GumbelDemand(pair[k], *views[k])
            )
        self.sides = built[0], built[1]
        self.scale = float(max(side.scale.mean() for side in self.sides))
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
        with_error: bool = False,
    ) -> "LargeState":
        require_blocks(surplus.shape)
        sides, market = self.sides_at(values), self.market(surplus, n, m, values)
        transfers = None if start is None else start.transfers
        if isinstance(start, LargeState):
            transfers = start.predicted_transfers(market.surplus, values)
            if start.noise.directions:
                market = dataclasses.replace(market, slack=_SLACK)
        point = clear(market, sides, transfers, self.tick, self.on_device, with_error)
        return LargeState(self, market, sides, point, values)

    def market(
        self, surplus: np.ndarray, n: np.ndarray, m: np.ndarray, values: np.ndarray
    ) -> Market:
        (x, y), surplus = self.sides_at(values), np.where(np.outer(n > 0, m > 0), surplus, -np.inf)
        return Market.of(surplus, n, m, (x.scale, y.scale), self.data.has_singles)

    def guess(self, values: np.ndarray) -> Guess:
        pairs = zip(self.sides_at(values), observed_shares(self.data), strict=True)
        u, v = (over_single(side.guess(logs)) for side, logs in pairs)
        return Guess(u + v.T, (v.T - u) / 2)

    def reveal(
        self, counts: Sequence[np.ndarray], values: np.ndarray, near: Sequence[Any] | None
    ) -> list[Revealed]:
        require_blocks(self.data.couples.shape)
        found: list[Revealed] = []
        for k, (side, logs) in enumerate(
            zip(self.sides_at(values), log_shares(counts), strict=True)
        ):
            utilities = invert(side, logs, near[k].towards(logs, side) if near else None)
            by_shocks = partial(self.choice_slopes, side, values=values)
            found.append(Inverted(side, logs, utilities, by_shocks, _run(side)))
        return found

    def choice_slopes(self, side: SideDemand, utilities: np.ndarray, values: np.ndarray) -> Choices:
        """A side's choices differentiated in the shock parameters, on a last axis."""
        if not len(values):
            return Choices(np.zeros((*utilities.shape, 0)), np.zeros((len(utilities), 0)))
        return side.shock_slopes(utilities, self.parameters, just_inside(self.parameters, values))


class LargeState(Cleared):
    def __init__(
        self,
        economy: LargeEconomy,
        market: Market,
        sides: tuple[SideDemand, SideDemand],
        point: Clearing,
        values: np.ndarray,
    ) -> None:
        super().__init__(economy.blank, market, point, values)
        self.economy, self.sides = economy, sides
        self.value = float(self.people @ np.nan_to_num(self.utility))
        self.gap = float(np.abs(point.excess).max())
        self.history = [{"phase": "newton", "steps": point.steps}]

    @cached_property
    def response(self) -> Response:
        pairs = zip(self.sides, self.point.utilities, strict=True)
        x, y = (side.slopes(table)[:, 1:, 1:] for side, table in pairs)
        if not self.noise.directions:
            return Response(self.matching, x, y)
        logs = self.point.log_couples
        # Slopes at random points have seven digits.
        return Response(self.matching, _mirrored(x, logs), _mirrored(y, logs.T), None, 1e-7)

    @cached_property
    def shock_slopes(self) -> Shifts:
        pairs = zip(self.sides, self.point.utilities, strict=True)
        return as_shifts(*(self.economy.choice_slopes(*pair, self.values) for pair in pairs))

    @cached_property
    def noise(self) -> Noise:
        (x, y), couples = self.point.errors, INDEPENDENT * self.matching.couples
        return Noise(
            x.log_shares[..., 1:] * couples[:, None],
            y.log_shares[..., 1:] * couples.T[:, None],
            INDEPENDENT * x.utility,
            INDEPENDENT * y.utility,
            (_run(self.sides[0]), _run(self.sides[1])),
        )

    @cached_property
    def shortfall(self) -> np.ndarray:
        """The replicates cannot measure it. Against exact shares, it is 0.3 to 1.7 times this."""
        sides = []
        for choices, errors in zip(self.point.choices, self.point.errors, strict=True):
            lead = errors.log_shares.max(axis=1, initial=0)
            depth = np.maximum(_REACH - choices.log_shares, 0)
            sides.append(np.where(lead > _LOPSIDED, depth / 2, 0)[:, 1:])
        return (sides[0] + sides[1].T) / 2


def _integrated(
    shocks: Shocks, own: Any, partners: Any, stream: tuple[int, int], points: int | None
) -> SideDemand:
    from .integration import integrated_demand  # the closed forms need not wait for it

    free = bool(free_parameters((shocks, None)))
    return integrated_demand(shocks, own, partners, stream=stream, points=points, free=free)


def _most_on_the_host(sides: Iterable[SideDemand]) -> int:
    """Cells. Exact methods have their slopes as matrices, which suit NumPy on a CPU."""
    is_plain = jax.default_backend() == "cpu" and not any(side.points for side in sides)
    return ON_THE_HOST * (8 if is_plain else 1)


def _mirrored(slopes: np.ndarray, log_couples: np.ndarray) -> np.ndarray:
    """With the tiny effects of rare options on common ones taken from the reverse, by symmetry.

    At random points they are lost in rounding, and a likelihood may weigh a rare cell enormously.
    """
    logs = np.maximum(log_couples, -1e6)
    if not (np.isfinite(log_couples) & (logs - logs.max(axis=1, keepdims=True) < _REACH)).any():
        return slopes
    rarity = logs[:, None] - logs[..., None]  # of the column's option, beside the row's
    return np.where(rarity < _REACH, slopes.swapaxes(1, 2) * np.exp(np.minimum(rarity, 0)), slopes)


def _run(side: SideDemand) -> int:
    """How many consecutive types make a group of `Noise`. Each direction costs a linear solve."""
    sets = -(-len(side.scale) // side.sharing)
    return side.sharing * (-(-sets // _GROUPS) if sets > 32 else 1)
