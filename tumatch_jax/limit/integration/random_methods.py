"""The methods that average over random points."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ...model.shocks.terms import Dense, Gumbel, Independent, Nesting
from ...support import memory
from ...support.arrays import widened
from ..side import REPLICATES
from . import ghk, mixtures, points, shared, threshold
from .integral import Integral
from .layout import padded, rounded_up
from .methods import Method
from .rest import STRUCTURED, Points, Rest, dimension_of, factors_of, with_single_first
from .tastes import Tastes, finest_variance, over_options

_BLOCK = 256  # random points of one type that are worked on at once
_GROUPS = 4  # of types that share points; their errors are independent, and so partly cancel
_MOST_POINTS = 2**18
_ARRAYS = 8

Stream = tuple[int, int]


def _points_within(entries: int, each: int, least: int, most: int = _MOST_POINTS) -> int:
    """The power of two of points that makes at most `entries`, within limits."""
    return int(np.clip(1 << max(entries // each, 1).bit_length() - 1, least, most))


def _require_room(size: int, entries: int) -> None:
    """For this many numbers at each point, on each of two sides."""
    what = f"{size:,} points for each type"
    memory.require(16.0 * size * entries, what, "use fewer points", on_device=True)


class Simulator(Method):
    """Any normal shocks of full rank."""

    name = "GHK on Sobol points"

    def __init__(self, tastes: Tastes, stream: Stream, size: int | None) -> None:
        super().__init__(tastes)
        self.size = size or 256
        self.most_points = _points_within(2**28, tastes.n_own * tastes.options**2, 4096)
        _require_room(self.size, 2 * self.options)
        by_row = tastes.over_rows(self.rows)
        self._rivals = ghk.rival_order(by_row.covariance(), self.options)
        is_added = np.arange(self.options) >= tastes.options
        self._of_padding = np.diag(is_added) * by_row.scale()[:, None, None] ** 2
        self._points, self._flips = points.sobol(
            stream, self.rows, self.size, self.options - 1, _BLOCK // REPLICATES
        )

    def _integral(self, tastes: Tastes, fineness: Sequence[float]) -> Integral:
        cov = over_options(Dense(tastes.covariance()), self.options).cov + self._of_padding
        arrays = ghk.Tastes(cov, self._rivals, self._flips)  # type: ignore[arg-type]
        size = len(self._points) * _BLOCK
        # A type's uniform numbers are made once for all its options, and copied once.
        work = 8 * self.options * size, 8 * self.options * _BLOCK + 2 * size
        return self._of(ghk.kernel, tastes, arrays, self._points, work)


class Threshold(Method):
    """Structured normal terms, and an independent residual."""

    name, roughest = "probit averaged over Sobol points", 100

    def __init__(self, tastes: Tastes, stream: Stream, size: int | None) -> None:
        super().__init__(tastes)
        cells = tastes.n_own * tastes.options
        self.size = size or _points_within(2**25, cells, 2048, 16384)
        self.most_points = _points_within(2**28, cells, 4096)
        factors = factors_of(tastes.of_kind(*STRUCTURED), tastes.options)[0].shape[2]
        self._dimension = padded(1 + factors)
        _require_room(self.size, self.rows * self._dimension)
        widths = widened(points.widths(1 + factors, first=False), (self._dimension,), 1)
        self._points = points.normal_points(stream, self.rows, self.size, widths, 2 * _BLOCK)

    def roughness(self, tastes: Tastes) -> list[Any]:
        return [(tastes.scale() / tastes.residual() ** 0.5).max()]

    def reach(self, fineness: np.ndarray) -> np.ndarray:
        return np.array([self.roughest])

    def _integral(self, tastes: Tastes, fineness: Sequence[float]) -> Integral:
        loadings, single = factors_of(tastes.of_kind(*STRUCTURED), tastes.options)
        loadings = widened(loadings, (None, self.options, self._dimension - 1))
        arrays, entries = (tastes.residual(), loadings, single, self._points), 2 * (self.size or 0)
        return self._of(threshold.kernel, tastes, arrays, None, (entries, 8 * _BLOCK))


class Mixture(Method):
    """The term at `place`, a logit or independent normals, averaged over draws of all the rest."""

    def __init__(self, tastes: Tastes, place: int, stream: Stream, size: int | None) -> None:
        super().__init__(tastes)
        self._place, self._stream = place, stream
        simple, loadings, others = self._split(tastes)
        is_normal = isinstance(simple, Independent)
        self.name = "{} averaged over {}".format(
            "quadrature" if is_normal else "logit", "draws" if tastes.classes else "Sobol points"
        )
        by_type = any(len(array) > 1 for array in jax.tree.leaves(tastes.terms))
        self._may_share = not (by_type or is_normal or tastes.classes)
        entries = tastes.n_own * tastes.options * mixtures.grid_size(simple)
        usual = _points_within(2**22, entries, 2048, 8192) if self._may_share else 2048
        self.size = size or (256 if is_normal else usual)
        # Shared points keep a few arrays over the whole side, by nest, type and point.
        nests = 2 + int(simple.nest.max()) if isinstance(simple, Nesting) else 1
        kept = self._may_share * _ARRAYS * nests * self.rows
        self.most_points = min(
            _points_within(2 ** (27 + 2 * self._may_share), entries, 4096),
            _points_within(2**27, max(kept, 1), 4096),
        )

        sets = self.rows if tastes.classes else _GROUPS
        self.sharing, self._factors = self.rows // sets, rounded_up(loadings.shape[2], 4)
        dimension = self._factors + sum(dimension_of(term, self.options) for term in others)
        _require_room(self.size, sets * (dimension + 2 * self.options) + kept)
        # Weights would only add noise to terms that have a coordinate per option.
        is_wide = not others and not tastes.classes
        widths = points.widths(loadings.shape[2], first=True) if is_wide else np.ones(1)
        self._points = points.normal_points(
            stream, sets, self.size, widened(widths, (dimension,), 1), 4 if is_normal else _BLOCK
        )

    def _split(self, tastes: Tastes) -> tuple[Any, Any, list[Any]]:
        """The simple term, the loadings of the structured ones, and the others."""
        rest = list(tastes.terms)
        simple = rest.pop(self._place)
        structured = [term for term in rest if isinstance(term, STRUCTURED)]
        loadings = with_single_first(*factors_of(structured, tastes.options))
        return simple, loadings, [term for term in rest if not isinstance(term, STRUCTURED)]

    def roughness(self, tastes: Tastes) -> list[Any]:
        """A bound on how far one point's shocks span, in the logit's finest unit."""
        if not self._may_share:
            return []
        simple, loadings, others = self._split(tastes)
        variance = (loadings**2).sum(axis=2).max()
        for term in others:
            if isinstance(term, Gumbel | Nesting):
                variance = variance + 6 * term.scale.max() ** 2  # their tails are longer
            else:
                variance = variance + term.covariance(tastes.options).max()
        return [1 + 16 * (variance / finest_variance(simple).min()) ** 0.5]

    def reach(self, fineness: np.ndarray) -> np.ndarray:
        return np.where(fineness <= shared.WIDEST_SPAN, shared.WIDEST_SPAN, np.inf)

    def _integral(self, tastes: Tastes, fineness: Sequence[float]) -> Integral:
        simple, loadings, others = self._split(tastes)
        rest = Rest(
            self._points,
            widened(loadings, (None, self.options, self._factors)),
            tuple(over_options(term, self.options) for term in others),
        )
        grid, block = mixtures.grid_size(simple), self._points.normals.shape[2]
        arrays, work = (over_options(simple, self.options), rest), (self.size or 0, block)
        integral = self._of(mixtures.kernel, tastes, arrays, None, (grid * work[0], grid * work[1]))
        if tastes.classes:
            return self._with_classes(integral, tastes)
        if not self._may_share or fineness[0] > shared.WIDEST_SPAN:
            return integral
        is_nested = isinstance(simple, Nesting)
        chunk = self.sharing if jax.default_backend() == "cpu" else self.rows
        return dataclasses.replace(
            integral,
            kernel=shared.kernel,
            layout=integral.layout._replace(chunk=chunk, together=self.sharing),
            nodes=shared.seats_of(simple.nest[0], self.options) if is_nested else None,
        )

    def _with_classes(self, integral: Integral, tastes: Tastes) -> Integral:
        shape = tastes.n_own, *self._points.log_weights.shape[1:], tastes.options
        draws = (
            weight * points.drawn_plainly(part, (*self._stream, k + 1), shape)
            for k, parts in enumerate(tastes.classes)
            for weight, part in parts
        )
        own = functools.reduce(operator.add, draws)
        # By the mean deviation, which heavy tails disturb less than they do the variance.
        deviation = abs(own - own.mean(axis=3, keepdims=True)).mean(axis=(1, 2, 3))
        variance = integral.scale**2 + np.pi / 2 * widened(deviation, (self.rows,), 1) ** 2
        simple, rest = integral.tastes
        drawn = Points(*self._points[:2], widened(own, (self.rows, None, None, self.options)))
        arrays = simple, rest._replace(points=drawn)
        return dataclasses.replace(integral, tastes=arrays, scale=variance**0.5)
