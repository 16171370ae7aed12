"""How many individuals a stage of smoothing looks at, and what their prices say of everyone's."""

import numpy as np

from .program import Program

_SAMPLE = 12.0  # individuals per type when τ equals the shocks' spread; it grows as 1/τ²
_FEW = 2.0  # sampled individuals in a cell; with fewer, its price is mostly their own noise


def wanted_per_type(spread: float, temperature: float) -> float:
    """The sample whose noise in a type's utility is near the temperature."""
    return _SAMPLE * (spread / temperature) ** 2


class Cells:
    """How a sample of `per_type` spreads over the cells, given its demand by slot."""

    def __init__(self, program: Program, demand: np.ndarray, per_type: int) -> None:
        x, y = (
            by_type[:, 1:]
            * (np.minimum(side.counts, per_type) / np.where(side.mass > 0, side.mass, 1))[:, None]
            for side, by_type in zip(program.people, program.sides(demand), strict=True)
        )
        self.program, self.per_type, self.counts = program, per_type, (x + y.T) / 2

    def too_thin(self, per_type: float) -> bool:
        """Whether a sample of this size would leave a typical member almost alone in their cell."""
        if self.program.n_cells != self.counts.size:  # an inversion's prices are not transfers
            return False
        return bool(
            (self.counts**2).sum() * max(per_type, _SAMPLE) / self.per_type
            < _FEW * self.counts.sum()
        )

    def useful_part(self, wanted: float) -> float:
        """A small sample does as well as any that cannot price single cells."""
        return min(wanted, max(self.per_type, _SAMPLE)) if self.too_thin(wanted) else wanted

    def denoised(self, prices: np.ndarray) -> np.ndarray:
        """Draw the thin cells' transfers towards the best fit a_x + b_y.

        Transfers have that form under logit and without shocks, and are near it in between.
        """
        counts, n_x = self.counts, len(self.counts)
        transfers = prices[: counts.size].reshape(counts.shape)
        totals = np.concatenate([counts.sum(1), counts.sum(0)])
        normal = np.diag(totals + 1e-9 * totals.max())  # only the sums a_x + b_y are determined
        normal[:n_x, n_x:], normal[n_x:, :n_x] = counts, counts.T
        weighted = counts * transfers
        effects = np.linalg.solve(normal, np.concatenate([weighted.sum(1), weighted.sum(0)]))
        fit = effects[:n_x, None] + effects[n_x:]
        kept = fit + (transfers - fit) * counts / (counts + _FEW)
        return np.concatenate([kept.ravel(), prices[counts.size :]])
