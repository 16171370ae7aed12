"""How many individuals a stage of smoothing looks at, and what their prices say of everyone's."""

import numpy as np

from .pricing import sample_sizes, shocks_of
from .program import Program

_SAMPLE = 12.0  # individuals per type when τ equals the shocks' spread; it grows as 1/τ²
_SMALL_MARKET = 1000  # individuals; not worth sampling
_THIN = 2.0  # sampled individuals in a cell; with fewer, its price is mostly their own noise
_JUDGES = 1024  # individuals of a side, from outside the sample, who compare two sets of prices


class Sample:
    """The first `per_type` of each type. It grows as τ falls, so that its noise stays near τ."""

    def __init__(self, program: Program, spread: float) -> None:
        self.program, self.spread = program, spread
        self.everyone = int(max(side.counts.max() for side in program.people))
        self._small = sum(map(len, program.people)) <= _SMALL_MARKET
        self.per_type = self.everyone if self._small else 1

    @property
    def complete(self) -> bool:
        return self.per_type == self.everyone

    def resize(
        self, temperature: float, prices: np.ndarray, demand: np.ndarray | None, restless: bool
    ) -> np.ndarray | None:
        """Suit the temperature. Returns better prices for a larger sample to start from, if any.

        `demand` by slot is that of the last stage, and `restless` says that its prices moved far.
        """
        if self._small:
            return None
        before = self.per_type
        wanted = min(_SAMPLE * (self.spread / temperature) ** 2, self.everyone)
        # Each new sample moves the prices of thin cells far. If they are moving, take fewer.
        if wanted > self.everyone / (4 if restless else 2):
            self.per_type = self.everyone
        elif not before / 8 < wanted < before * 2:
            self.per_type = max(1, int(wanted))
        # An inversion's prices are not transfers.
        x, y = self.program.people
        has_transfers = self.program.n_cells == x.n_types * y.n_types
        if self.per_type <= before or demand is None or not has_transfers:
            return None

        counts = _cell_counts(self.program, demand, before)
        # The size at which a typical member of the sample has enough company in their cell.
        enough = _THIN * before * counts.sum() / max((counts**2).sum(), np.finfo(float).tiny)
        if max(before, _SAMPLE) >= enough:
            return None
        if self.per_type < enough and not self.complete:  # a small one does as well
            self.per_type = min(self.per_type, max(before, int(_SAMPLE)))
        if self.per_type == before:
            return None
        pooled = _towards_additive(prices, counts)
        return pooled if _gain_outside(self.program, before, prices, pooled) > 0 else None


def _cell_counts(program: Program, demand: np.ndarray, per_type: int) -> np.ndarray:
    """(X, Y) how many of the sample are in each cell, as a mean over the two sides."""
    x, y = (
        by_type[:, 1:]
        * (np.minimum(side.counts, per_type) / np.where(side.mass > 0, side.mass, 1))[:, None]
        for side, by_type in zip(program.people, program.sides(demand), strict=True)
    )
    return (x + y.T) / 2


def _towards_additive(prices: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Draw the thin cells' transfers towards the best fit a_x + b_y.

    Transfers have that form under logit and without shocks, and are often near it in between.
    """
    n_x, transfers = len(counts), prices[: counts.size].reshape(counts.shape)
    totals = np.concatenate([counts.sum(1), counts.sum(0)])
    normal = np.diag(totals + 1e-9 * totals.max())  # only the sums a_x + b_y are determined
    normal[:n_x, n_x:], normal[n_x:, :n_x] = counts, counts.T
    weighted = counts * transfers
    effects = np.linalg.solve(normal, np.concatenate([weighted.sum(1), weighted.sum(0)]))
    fit = effects[:n_x, None] + effects[n_x:]
    kept = fit + (transfers - fit) * counts / (counts + _THIN)
    return np.concatenate([kept.ravel(), prices[counts.size :]])


def _gain_outside(program: Program, per_type: int, old: np.ndarray, new: np.ndarray) -> float:
    """How far the `new` transfers lower the dual, judged by individuals outside the sample.

    They do not lower it where cells really differ, as when the shocks' spread varies by cell.
    """
    gain, tables = 0.0, [program.sides(program.utilities(prices)) for prices in (old, new)]
    for people, size, *both in zip(
        program.people, sample_sizes(program, per_type), *tables, strict=True
    ):
        rows = np.arange(size, min(size + _JUDGES, len(people)))
        rows = rows[people.weights[rows] > 0]
        types, weights, shocks = people.types[rows], people.weights[rows], shocks_of(people, rows)
        before, after = ((table[types] + shocks).max(axis=1) for table in both)
        share = weights / np.bincount(types, weights)[types]
        gain += (people.mass[types] * share) @ (before - after)
    return gain
