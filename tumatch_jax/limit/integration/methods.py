"""The methods of integration, and which one suits a distribution.

A method is chosen once for a family. A grid must be finer where shares turn more sharply, which a
method measures as its roughness: about the number of nodes per standard deviation.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ...model.shocks import Shocks
from ...model.shocks.terms import Chain, Factors, Grouping, Gumbel, Independent, Nesting, Term
from ...support import memory
from . import chain, ghk, groups, mixtures, points
from .integral import REPLICATES, Integral, normal_grid

_BLOCK = 256  # random points of one type that are worked on at once


@dataclasses.dataclass(frozen=True)
class Tastes:
    """One side's shocks, as independent terms and users' own classes."""

    terms: list[Term]
    classes: list[Shocks]
    n_own: int
    options: int

    def of_kind(self, *kinds: type) -> list[Any]:
        return [term for term in self.terms if isinstance(term, kinds)]

    def covariance(self) -> Any:
        """(1 or own, options, options) of the normal terms."""
        normal = [term for term in self.terms if not isinstance(term, Gumbel | Nesting)]
        zero = np.zeros((1, self.options, self.options))
        return sum((term.covariance(self.options) for term in normal), zero)

    def variances(self) -> tuple[Any, Any]:
        """(of the normal terms, the squared scales of the logit terms), by type."""
        logit = sum((term.scale**2 for term in self.of_kind(Gumbel, Nesting)), np.zeros(1))
        cov = self.covariance()  # what is common to all options plays no part in choice
        spread = cov.diagonal(0, 1, 2).mean(axis=1) - cov.mean(axis=(1, 2))
        return spread * self.options / (self.options - 1), logit

    def scale(self) -> Any:
        normal, logit = self.variances()
        return (normal + np.pi**2 / 6 * logit) ** 0.5


class Method:
    name: str
    size: int | None = None  # random points per type
    is_quick = False  # whether a whole side takes only milliseconds
    roughest: ClassVar[float] = np.inf  # beyond this product of roughnesses, it is too slow

    def roughness(self, tastes: Tastes) -> list[Any]:
        return []

    def integral(self, tastes: Tastes, roughness: Sequence[float]) -> Integral:
        """Parameters may be traced. The grids suit any tastes up to the given roughness."""
        raise NotImplementedError


def _simple(tastes: Tastes) -> Any:
    """The logit term if there is one, or else all independent normal terms as one."""
    logit = tastes.of_kind(Gumbel, Nesting)
    return logit[0] if logit else Independent(sum(t.variance for t in tastes.of_kind(Independent)))


def _finest_variance(simple: Independent | Gumbel | Nesting) -> Any:
    """The variance of normal shocks whose shares would turn about as sharply."""
    if isinstance(simple, Independent):
        return simple.variance
    return (simple.scale * (simple.rho.min(axis=1) if isinstance(simple, Nesting) else 1)) ** 2


class FactorGrid(Method):
    """Independent normal shocks or a logit, with up to two normal factors."""

    roughest = 400

    def __init__(self, tastes: Tastes) -> None:
        count = len(self._columns(tastes))
        self.name = "quadrature" + ["", " over one factor", " over two factors"][count]
        self.is_quick = count + len(tastes.of_kind(Independent)) <= 1

    def _columns(self, tastes: Tastes) -> list[Any]:
        return [c for term in tastes.of_kind(Factors) for c in term.loadings.transpose(2, 0, 1)]

    def roughness(self, tastes: Tastes) -> list[Any]:
        variance = _finest_variance(_simple(tastes))
        ranges = [column.max(axis=1) - column.min(axis=1) for column in self._columns(tastes)]
        return [((1.2 + 1.2 * span**2 / variance) ** 0.5).max() for span in ranges]

    def integral(self, tastes: Tastes, roughness: Sequence[float]) -> Integral:
        simple, log_weights = _simple(tastes), np.zeros((1, 1))
        shifts: Any = np.zeros((1, 1, 1, 1))
        if len(roughness):
            block = 4 if isinstance(simple, Independent) else 32
            nodes, log_weights = normal_grid(np.array(roughness), block)
            log_weights = log_weights.reshape(-1, block)
            shifts = sum(
                column[:, None, None] * z.reshape(-1, block, 1)
                for column, z in zip(self._columns(tastes), nodes.T, strict=True)
            )
        return Integral(mixtures.kernel, (simple, shifts), log_weights, tastes.scale())


class GroupGrid(Method):
    """One grouping with independent normal or Gumbel shocks; or these two with each other."""

    name, roughest = "quadrature by group", 200

    def _grouping(self, tastes: Tastes) -> Grouping:
        if found := tastes.of_kind(Grouping):
            return found[0]
        variance = sum(term.variance for term in tastes.of_kind(Independent))
        return Grouping(np.eye(tastes.options)[None], variance**0.5)

    def roughness(self, tastes: Tastes) -> list[Any]:
        ratio = self._grouping(tastes).scale ** 2 / _finest_variance(_simple(tastes))
        return [((1.2 + 4 * ratio) ** 0.5).max()]

    def integral(self, tastes: Tastes, roughness: Sequence[float]) -> Integral:
        parts = _simple(tastes), self._grouping(tastes)
        return Integral(groups.kernel, parts, normal_grid(np.array(roughness), 1), tastes.scale())


class Recursion(Method):
    """Neighbour shocks alone, at distinct positions."""

    name, roughest = "recursion over neighbours", 20

    def _links(self, tastes: Tastes) -> chain.Links:
        ((positions, correlation, scale),) = tastes.of_kind(Chain)
        gaps = np.diff(np.sort(positions))
        return chain.Links(np.argsort(positions), correlation[:, None] ** gaps, scale)  # type: ignore[arg-type]

    def roughness(self, tastes: Tastes) -> list[Any]:
        squared = self._links(tastes).correlations.max(initial=0) ** 2
        return [((1 + squared) / (1 - squared)) ** 0.5]

    def integral(self, tastes: Tastes, roughness: Sequence[float]) -> Integral:
        nodes = chain.hanging_nodes(roughness[0])
        return Integral(chain.kernel, self._links(tastes), nodes, tastes.scale())


class Simulator(Method):
    """Any normal shocks of full rank."""

    name = "GHK on Sobol points"

    def __init__(self, tastes: Tastes, stream: tuple[int, int], size: int | None) -> None:
        self.size = size or 256
        self._rivals = ghk.rival_order(tastes.covariance())
        self._points, self._flips = points.sobol(
            stream, tastes.n_own, self.size, tastes.options - 1, _BLOCK // REPLICATES
        )

    def integral(self, tastes: Tastes, roughness: Sequence[float]) -> Integral:
        arrays = ghk.Tastes(tastes.covariance(), self._rivals, self._flips)  # type: ignore[arg-type]
        return Integral(ghk.kernel, arrays, self._points, tastes.scale())


class Mixture(Method):
    """The term at `place`, a logit or independent normals, averaged over draws of all the rest."""

    def __init__(
        self, tastes: Tastes, place: int, stream: tuple[int, int], size: int | None
    ) -> None:
        is_normal = isinstance(tastes.terms[place], Independent)
        self.size = size or (256 if is_normal else 2048)
        self.name = "{} averaged over {}".format(
            "quadrature" if is_normal else "logit", "draws" if tastes.classes else "Sobol points"
        )
        self._place, self._stream = place, stream
        rest = tastes.terms[:place] + tastes.terms[place + 1 :]
        memory.require(
            32 * tastes.n_own * self.size * tastes.options,
            f"{self.size:,} points for each of {tastes.n_own} types",
            "use fewer points",
            on_device=True,
        )
        dimension = sum(points.dimension_of(term, tastes.options) for term in rest)
        self._sobol = points.sobol(
            stream, tastes.n_own, self.size, max(dimension, 1), 4 if is_normal else _BLOCK
        )

    def integral(self, tastes: Tastes, roughness: Sequence[float]) -> Integral:
        rest = list(tastes.terms)
        simple = rest.pop(self._place)
        shifts = points.drawn_terms(rest, tastes.options, *self._sobol)
        variance = tastes.scale() ** 2
        if tastes.classes:
            draws = (
                points.drawn_plainly(part, (*self._stream, k + 1), shifts.shape)
                for k, part in enumerate(tastes.classes)
            )
            own = functools.reduce(operator.add, draws)
            shifts += own
            # By the mean deviation, which heavy tails disturb less than they do the variance.
            deviation = abs(own - own.mean(axis=3, keepdims=True)).mean(axis=(1, 2, 3))
            variance = variance + np.pi / 2 * deviation**2
        log_weights = np.full(shifts.shape[1:3], -np.log(shifts.shape[1] * shifts.shape[2]))
        return Integral(mixtures.kernel, (simple, shifts), log_weights, variance**0.5)


def exact_method(tastes: Tastes) -> Method | None:
    """The method without random error that fits these kinds of terms, if there is one."""
    if tastes.classes:
        return None
    logit, independent = tastes.of_kind(Gumbel, Nesting), tastes.of_kind(Independent)
    rest = [t for t in tastes.terms if not isinstance(t, Gumbel | Nesting | Independent)]
    simple = len(logit) + bool(independent)
    kinds = [type(term) for term in rest]
    if kinds == [Chain] and not simple:
        return Recursion()
    if simple == 1 and set(kinds) <= {Factors}:
        few = sum(term.loadings.shape[2] for term in tastes.of_kind(Factors)) <= 2
        return FactorGrid(tastes) if few else None
    two_layers = (kinds == [Grouping] and simple == 1) or (not rest and independent and simple == 2)
    return GroupGrid() if two_layers and not tastes.of_kind(Nesting) else None
