"""The dual that solving, estimating and inverting share.

A *slot* is one option of one type: the (X, Y + 1) options of the x side in row-major order, then
the (Y, X + 1) of the y side. With utilities = base + A · prices by slot, the problem is

    minimise  Σ_i w_i max_option (utility + shock)  -  target · prices.

Its own dual asks for demand d by slot with Aᵀd = target. A has a sparse part, with at most one
entry of ±1 per slot, and a dense border for the coefficients of a basis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..people import People


@dataclass(frozen=True, eq=False)
class Program:
    people: tuple[People, People]
    base: np.ndarray  # (slots,) -inf where the option is closed
    price_of: np.ndarray  # (slots,) the cell price that moves each slot; 0 where sign is 0
    sign: np.ndarray  # (slots,) -1, 0 or 1
    border: np.ndarray  # (slots, K)
    target: np.ndarray  # (cell prices + K,)

    @property
    def n_cells(self) -> int:
        return len(self.target) - self.border.shape[1]

    @cached_property
    def type_starts(self) -> np.ndarray:
        """(X + Y + 1,) where each type's slots begin."""
        options = [np.full(side.n_types, side.options) for side in self.people]
        return np.concatenate([[0], np.cumsum(np.concatenate(options))])

    @cached_property
    def total_mass(self) -> float:
        return float(sum(side.mass.sum() for side in self.people))

    @cached_property
    def lightest_weight(self) -> float:
        """The mean weight of an individual of the lightest type."""
        return min(
            (p.mass / np.maximum(p.counts, 1))[p.mass > 0].min(initial=np.inf) for p in self.people
        )

    @property
    def crowd(self) -> int:
        """More columns than a master needs at once. Only mass ties offer this many."""
        return max(5000, 4 * len(self.base))

    @staticmethod
    def moves(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The change in utilities, which is zero where the option is closed."""
        return np.subtract(after, before, out=np.zeros(len(after)), where=np.isfinite(after))

    def shift(self, prices: np.ndarray) -> np.ndarray:
        """A · prices."""
        return self.sign * prices[self.price_of] + self.border @ prices[self.n_cells :]

    def utilities(self, prices: np.ndarray) -> np.ndarray:
        return self.base + self.shift(prices)

    def by_cell(self, by_slot: np.ndarray) -> np.ndarray:
        return np.bincount(self.price_of, by_slot, self.n_cells)

    def moments(self, demand: np.ndarray) -> np.ndarray:
        """Aᵀ · demand."""
        return np.concatenate([self.by_cell(self.sign * demand), demand @ self.border])

    def by_slot(self, by_type: np.ndarray) -> np.ndarray:
        """Repeat an (X + Y,) vector over each type's slots."""
        return np.repeat(by_type, np.diff(self.type_starts))

    def option_of(self, slots: np.ndarray) -> np.ndarray:
        """The column of the shock array that each slot stands for."""
        return slots - self.type_starts[np.searchsorted(self.type_starts, slots, "right") - 1]

    def sides(self, by_slot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of shape (X, Y + 1, ...) and (Y, X + 1, ...)."""
        x, y = self.people
        cut, rest = x.n_types * x.options, by_slot.shape[1:]
        return (
            by_slot[:cut].reshape(x.n_types, x.options, *rest),
            by_slot[cut:].reshape(y.n_types, y.options, *rest),
        )


def to_slots(x_cells: np.ndarray, y_cells: np.ndarray, single: float = 0) -> np.ndarray:
    """Lay out two (X, Y, ...) tables, one for each side, by slot."""
    sides = [
        np.concatenate([np.full((len(t), 1, *t.shape[2:]), single, t.dtype), t], axis=1)
        for t in (x_cells, y_cells.swapaxes(0, 1))
    ]
    return np.concatenate([s.reshape(len(s) * s.shape[1], *s.shape[2:]) for s in sides])


def market_program(
    people: tuple[People, People],
    surplus: np.ndarray,
    singles: bool,
    basis: np.ndarray | None = None,
    moments: np.ndarray | None = None,
) -> Program:
    """Prices (T, λ), with U = Φ/2 - T, V = Φ/2 + T and Φ = surplus + basis · λ."""
    if basis is None or moments is None:
        basis, moments = np.empty((*surplus.shape, 0)), np.empty(0)
    cells = np.arange(surplus.size).reshape(surplus.shape)
    ones = np.ones(surplus.shape)
    return Program(
        people,
        base=to_slots(surplus / 2, surplus / 2, 0 if singles else -np.inf),
        price_of=to_slots(cells, cells),
        sign=to_slots(-ones, ones),
        border=to_slots(basis / 2, basis / 2),
        target=np.concatenate([np.zeros(surplus.size), moments]),
    )


def inversion_program(people: tuple[People, People], couples: np.ndarray, singles: bool) -> Program:
    """Prices (U, V), each side on its own demanding exactly `couples`. Empty cells are closed."""
    cells = np.arange(couples.size).reshape(couples.shape)
    ones = np.ones(couples.shape)
    closed = np.where(couples > 0, 0, -np.inf)
    base = to_slots(closed, closed, 0 if singles else -np.inf)
    return Program(
        people,
        base=base,
        price_of=to_slots(cells, cells + couples.size),
        sign=to_slots(ones, ones),
        border=np.empty((len(base), 0)),
        target=np.tile(couples.ravel(), 2),
    )
