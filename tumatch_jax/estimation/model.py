"""Markets tied by shared parameters θ: the coefficients, then the free shock parameters."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from ..demand.interface import Guess, Provider, State
from ..model.design import Design
from ..model.matching import Matching, open_cells, stacked
from ..model.nonlinear.interface import Chart
from ..model.sampling import Sampling, are_counts
from ..model.shocks import Shocks
from ..model.shocks.free import free_parameters
from ..support import memory
from ..support.arrays import added_at, namespace
from .sample import Fitted, Sample

_FURTHEST = 1e3  # times a shock parameter's start, or the shocks' scale

# Lower peaks that a search met: θ there, and how much lower in log-likelihood.
Peaks = tuple[tuple[np.ndarray, float], ...]


class Point(NamedTuple):
    theta: np.ndarray
    markets: list[Fitted]

    @property
    def states(self) -> list[State]:
        return [market.state for market in self.markets]

    @property
    def is_noisy(self) -> bool:
        return any(state.noise.directions for state in self.states)


class Estimate(NamedTuple):
    """What an estimator finds. The covariances are those of θ."""

    point: Point
    value: float
    gap: float
    history: list[dict[str, Any]]
    sampling_covariance: np.ndarray  # NaN if the data do not respond to the parameters
    # (directions, K + P) of numerical noise, market after market; then any biases from it.
    errors: np.ndarray
    thin: np.ndarray  # (K + P,) how far the cells that rest on one draw move θ
    directions: int  # how many rows of `errors` are noise
    df: int = 0  # of `value`, if that is a chi-squared statistic
    peaks: Peaks = ()
    rival: np.ndarray | None = None  # a θ elsewhere, which other random points might prefer

    @property
    def covariance(self) -> np.ndarray:
        return self.sampling_covariance + self.errors.T @ self.errors


class Model:
    """Powers of age are nearly collinear, so θ is over orthogonal columns; `given` maps back.

    Where the surplus is not linear, θ goes on along the axes of a chart, from `origin`.
    """

    def __init__(
        self,
        markets: Sequence[Matching],
        design: Design,
        pair: tuple[Shocks, Shocks],
        samplings: Sequence[Sampling],
        sample_size: float,
        provider: Provider,
    ) -> None:
        self.parameters, self.design = free_parameters(pair), design
        self.sample_size, self.provider = sample_size, provider
        count, own = len(design.names) + len(self.parameters), len(design.names) - design.linear
        entries = sum(b.table.size + own * math.prod(b.table.shape[:2]) for b in design.blocks)
        memory.require(
            40.0 * (entries + count**2), f"fitting {count:,} parameters", "use a smaller basis"
        )
        bases, self._triangles = _orthogonalised(markets, design)
        self.samples = [
            Sample(mu, basis, block.columns, sampling, provider.economy(mu, pair, k), position=k)
            for k, (mu, basis, block, sampling) in enumerate(
                zip(markets, bases, design.blocks, samplings, strict=True)
            )
        ]
        self._lay_out(None, np.zeros(design.linear))

    def _lay_out(self, chart: Chart | None, coefficients: np.ndarray) -> None:
        linear, own = self.design.linear, 0 if chart is None else chart.axes.shape[1]
        self.chart: Chart | None = chart
        self.origin = np.append(coefficients, np.zeros(own))
        self.size = linear + own
        self.count = self.size + len(self.parameters)
        samples = []
        for sample, block in zip(self.samples, self.design.blocks, strict=True):
            basis = sample.basis[:, : len(block.columns)]
            basis = np.pad(basis, ((0, 0), (0, own))) if own else basis
            places = np.append(block.columns, np.arange(linear, self.count))
            samples.append(sample._replace(basis=basis, places=places, chart=chart))
        self.samples = samples
        # A ridge may rise for ever, so searches are fenced in.
        unit, free = max(1.0, *(e.scale for e in self.economies)), np.full(self.size, np.inf)
        fences = [(p, _FURTHEST * max(abs(p.start), unit)) for p in self.parameters]
        self.lower = np.append(-free, [-far if np.isinf(p.lower) else p.lower for p, far in fences])
        self.upper = np.append(free, [far if np.isinf(p.upper) else p.upper for p, far in fences])
        self._first_effects: list[np.ndarray] = []  # shared with the model's copies

    def about(self, params: np.ndarray, is_spare: bool = False) -> "Model":
        """The same model, with its `origin` at these of the user's parameters.

        If `is_spare`, θ also moves along the directions that leave the surplus alone.
        """
        other, nonlinear, chart = copy.copy(self), self.design.nonlinear, None
        coefficients, own = np.split(params, [self.design.linear])
        if nonlinear is not None and is_spare:
            chart = Chart(nonlinear, own, nonlinear.span)
        elif nonlinear is not None:
            chart = Chart.about(nonlinear, own, [open_cells(s.data).ravel() for s in self.samples])
        other._lay_out(chart, self._orthogonal(coefficients))
        return other

    @property
    def economies(self) -> list[Any]:
        return [sample.economy for sample in self.samples]

    @property
    def households(self) -> float:
        return sum(sample.data.households for sample in self.samples)

    @property
    def has_counts(self) -> bool:
        return are_counts(self.sample_size, len(self.samples))

    def report_to(self, tick: Callable[[], Any]) -> None:
        for economy in self.economies:
            economy.tick = tick

    def on(self, provider: Provider) -> "Model":
        """The same model under another provider."""
        other = copy.copy(self)
        other.provider = provider
        other.samples = [
            sample._replace(economy=provider.economy(sample.data, sample.economy.specification, k))
            for k, sample in enumerate(self.samples)
        ]
        other.report_to(self.economies[0].tick)
        return other

    def holding(self, held: np.ndarray, theta: np.ndarray) -> "Model":
        """The same model with the `held` shock parameters bound to their values in `theta`."""
        other = copy.copy(self)
        other.lower, other.upper = (np.where(held, theta, end) for end in (self.lower, self.upper))
        return other

    def is_bound(self, theta: np.ndarray) -> np.ndarray:
        return (theta <= self.lower) | (theta >= self.upper)

    def effects(self, point: Point) -> np.ndarray:
        """(K + P,) each parameter's squared effect on the couples."""
        return self.total((m.jacobian * m.relative_jacobian).sum(axis=0) for m in point.markets)

    def strength(self, point: Point) -> np.ndarray:
        """(K + P,) each parameter's squared effect on the couples, over that where searches began.

        It is 1 for the coefficients. The first call tells where that is; but an earlier fit's value
        near 0 is no yardstick, so the marker's own start stands in for it.
        """
        if not self._first_effects:
            starts = np.append(np.zeros(self.size), [p.start for p in self.parameters])
            low = np.abs(point.theta) < np.abs(starts) / 2
            first = self.at(np.where(low, starts, point.theta), point.states) if any(low) else point
            self._first_effects.append(self.effects(first))
        ratios = self.effects(point) / np.maximum(self._first_effects[0], 1e-300)
        return np.where(np.arange(self.count) < self.size, 1, ratios)

    def log_likelihood(self, point: Point) -> float:
        total = sum(market.log_likelihood for market in point.markets)
        return total / self.households * self.sample_size

    @property
    def saturated_log_likelihood(self) -> float:
        """That of the data's own shares."""
        counts = [stacked(sample.data) for sample in self.samples]
        total = sum(scipy.special.xlogy(c, c / c.sum()).sum() for c in counts)
        return float(total / self.households * self.sample_size)

    def given(self, theta: np.ndarray) -> np.ndarray:
        """The user's parameters."""
        result = self._plain(theta)
        if self.chart is None:
            return result
        linear, own, values = np.split(result, [self.design.linear, self.size])
        return np.concatenate([linear, self.chart.normalised(own, self._like), values])

    def to_given(self, by_theta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Rows of small changes in θ, as rows of changes in the user's parameters."""
        result = self._plain(by_theta)
        if self.chart is None:
            return result
        linear, own, values = np.split(result, [self.design.linear, self.size])
        slopes = self.chart.slopes(theta[self.design.linear : self.size], self._like)
        return np.concatenate([linear, slopes @ own, values])

    def from_given(self, by_parameter: np.ndarray) -> np.ndarray:
        """The inverse of `to_given` at the origin."""
        result = self._orthogonal(by_parameter)
        if self.chart is None:
            return result
        linear, own, values = np.split(result, [self.design.linear, len(self.design.names)])
        slopes = self.chart.slopes(self.origin[self.design.linear :], self._like)
        units = np.linalg.norm(slopes, axis=1) + 1e-300
        return np.concatenate(
            [linear, np.linalg.pinv(slopes / units[:, None]) / units @ own, values]
        )

    @property
    def _like(self) -> np.ndarray | None:
        return None if self.design.settled is None else self.design.settled[self.design.linear :]

    def _plain(self, rows: np.ndarray) -> np.ndarray:
        result = rows.copy()
        for columns, triangle in self._triangles:
            result[columns] = scipy.linalg.solve_triangular(
                triangle, result[columns], check_finite=False
            )
        return result

    def _orthogonal(self, rows: np.ndarray) -> np.ndarray:
        result = rows.copy()
        for columns, triangle in self._triangles:
            result[columns] = triangle @ result[columns]
        return result

    def bend(self, point: Point, weights: Iterable[np.ndarray]) -> np.ndarray:
        """(K + P, K + P) how the basis's moments of each market's (cells,) `weights` follow θ."""
        if self.chart is None:
            return np.zeros((self.count,) * 2)
        return self.total(m.sample.bend(w) for m, w in zip(point.markets, weights, strict=True))

    def at(self, theta: np.ndarray, starts: Sequence[State | Guess | None]) -> Point:
        markets = []
        for sample, start in zip(self.samples, starts, strict=True):
            markets.append(sample.at(theta, start))
            sample.economy.tick()
        return Point(theta, markets)

    def total(self, parts: Iterable[np.ndarray], size: int | None = None) -> np.ndarray:
        """The sum of a vector or square matrix per market, each over the first of its `places`."""
        result, size = np.zeros(0), self.count if size is None else size
        for sample, part in zip(self.samples, parts, strict=True):
            result = result if result.size else np.zeros((size,) * part.ndim)
            result = added_at(result, np.ix_(*[sample.places[: len(part)]] * part.ndim), part)
        return result

    def spread(self, parts: Iterable[np.ndarray], size: int | None = None) -> np.ndarray:
        """Each market's rows, one under another, with their columns in their places."""
        rows = []
        for sample, part in zip(self.samples, parts, strict=True):
            blank = np.zeros((len(part), self.count if size is None else size))
            rows.append(added_at(blank, np.s_[:, sample.places[: part.shape[1]]], part))
        return namespace(*rows).vstack(rows)

    def longest_step(self, theta: np.ndarray) -> np.ndarray:
        """(P,) how far one step may move each shock parameter."""
        # One that may not be 0, such as a logit's scale, makes the market ever sharper near 0.
        least = [
            min(p.start, 1) / 50 if p.lower > 0 else abs(p.start) / 2 or 1.0
            for p in self.parameters
        ]
        return 0.5 * namespace(theta).maximum(abs(theta[self.size :]), np.array(least))


def _orthogonalised(
    markets: Sequence[Matching], design: Design
) -> tuple[list[np.ndarray], list[tuple[np.ndarray, np.ndarray]]]:
    """Each market's (cells, k) basis, and the (columns, triangle) of each group of columns.

    A group acts in the same markets. Columns mix only within it, so a market keeps its few.
    """
    acts_in: list[list[int]] = [[] for _ in range(design.linear)]
    for position, block in enumerate(design.blocks):
        for column in block.columns:
            acts_in[column].append(position)
    groups: dict[tuple[int, ...], list[int]] = {}
    for column, positions in enumerate(acts_in):
        groups.setdefault(tuple(positions), []).append(column)
    cells = [open_cells(mu).ravel() for mu in markets]
    given = [
        table.reshape(len(c), len(own))
        for (table, own), c in zip(design.blocks, cells, strict=True)
    ]
    bases, triangles = [np.zeros(table.shape) for table in given], []
    for members, columns in groups.items():
        parts = [
            np.ix_(cells[k], np.searchsorted(design.blocks[k].columns, columns)) for k in members
        ]
        tables = [given[k][part] for k, part in zip(members, parts, strict=True)]
        orthogonal, triangle = np.linalg.qr(np.vstack(tables))
        size = np.sqrt(len(orthogonal))
        pieces = np.split(orthogonal * size, np.cumsum([len(table) for table in tables])[:-1])
        for k, part, piece in zip(members, parts, pieces, strict=True):
            bases[k][part] = piece
        triangles.append((np.array(columns), triangle / size))
    return bases, triangles
