"""A pool's demand, and its derivative, with max replaced by τ·logsumexp(·/τ).

Utilities are in units of τ, as shifts from the pool's anchor, and only over the slots that the pool
touches ("live").
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .pool import Pool

_MANY_OPTIONS = 100_000  # in a pool; with fewer, sorting it costs more than it saves
_LONG_ROW = 20  # options per individual; with more, likewise


class Links(NamedTuple):
    """Pairs of slots that individuals are torn between, which may repeat."""

    one: np.ndarray
    other: np.ndarray
    strength: np.ndarray  # the sum of weight times the two shares


class Curvature(NamedTuple):
    """The derivative of demand, which is the Laplacian of the links."""

    diagonal: np.ndarray
    times: Callable[[np.ndarray], np.ndarray]  # a vector or a matrix
    links: Links | None  # None if they are too many to list

    @classmethod
    def of(cls, links: Links, slots: int) -> "Curvature":
        one, other, strength = links
        diagonal = np.bincount(one, strength, slots) + np.bincount(other, strength, slots)

        @cache  # a direct solve may never ask
        def halves() -> list[sparse.coo_array]:
            ends = (one, other), (other, one)
            return [sparse.coo_array((strength, pair), (slots, slots)) for pair in ends]

        def times(shift: np.ndarray) -> np.ndarray:
            upper, lower = halves()
            return (diagonal * shift.T).T - upper @ shift - lower @ shift

        return cls(diagonal, times, links)


class Smoothed(Protocol):
    slots: np.ndarray  # the live ones
    decided: np.ndarray  # (slots,) the demand of those who are not in the sums

    def sums(self, shift: np.ndarray) -> tuple[float, np.ndarray]:
        """(the weighted sum of logsumexp up to a constant, demand by live slot)."""

    def curvature(self, shift: np.ndarray) -> Curvature: ...


class SmoothedPool:
    """The pool as a fixed sparse matrix of exp(-regret/τ), whose columns the shifts rescale.

    Demand then costs two sparse products, and no exponential per option.
    """

    def __init__(self, pool: Pool, temperature: float) -> None:
        if _MANY_OPTIONS < pool.options < _LONG_ROW * len(pool.person):
            pool = pool.sorted_by_size()
        self.pool, self.decided = pool, pool.decided
        touched = np.bincount(pool.slot, minlength=len(pool.decided)) > 0
        self.slots = np.flatnonzero(touched)
        self.columns = (np.cumsum(touched) - 1).take(pool.slot)
        self._layout = self.columns.astype(np.int32), pool.starts.astype(np.int32)
        self.kernel = self.matrix(np.exp(pool.regrets(pool.anchor) / -temperature))
        self.kernel_t = self.kernel.T

    def matrix(self, data: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((data, *self._layout), (len(self.pool.person), len(self.slots)))

    def sums(self, shift: np.ndarray) -> tuple[float, np.ndarray]:
        boost, weight = np.exp(shift), self.pool.weight
        total = self.kernel @ boost
        return weight @ np.log(total), boost * (self.kernel_t @ (weight / total))

    def shares(self, shift: np.ndarray) -> np.ndarray:
        """(options,) choice probabilities, times the root of the individual's weight."""
        boost = np.exp(shift)
        factor = np.sqrt(self.pool.weight) / (self.kernel @ boost)
        return self.kernel.data * boost.take(self.columns) * factor.take(self.pool.owner)

    @cached_property
    def _pairs(self) -> list[np.ndarray] | None:
        """Each individual's pairs of options, then their slots, unless they are too many."""
        pool, options = self.pool, np.arange(self.pool.options)
        later = pool.starts[1:].take(pool.owner) - options - 1
        if later.sum() > 1.5 * pool.options + 10_000:
            return None
        one = options.repeat(later)
        other = np.arange(len(one)) + (options + 1 + later - np.cumsum(later)).take(one)
        return [one, other, self.columns.take(one), self.columns.take(other)]

    def curvature(self, shift: np.ndarray) -> Curvature:
        shares = self.shares(shift)
        if self._pairs is not None:
            one, other, *slots = self._pairs
            links = Links(slots[0], slots[1], shares.take(one) * shares.take(other))
            return Curvature.of(links, len(self.slots))
        # It is diag(demand) - SᵀS, and applying S twice is linear in the options.
        matrix = self.matrix(shares)
        transposed = matrix.T
        demand = transposed @ np.sqrt(self.pool.weight)
        own = np.bincount(self.columns, shares**2, len(self.slots))

        def times(shift: np.ndarray) -> np.ndarray:
            return (demand * shift.T).T - transposed @ (matrix @ shift)

        return Curvature(np.maximum(demand - own, 0), times, None)
