"""One side's demand under logit or nested logit. It is cheap, so it runs on the host."""

import numpy as np
import pandas as pd

from ...model.shocks import Shocks
from ..side import Choices, SideDemand
from .family import side_of


class GumbelDemand(SideDemand):
    """Option 0, staying single, has a nest of its own."""

    method = "closed form"

    def __init__(self, shocks: Shocks, own: pd.Index, partners: pd.Index) -> None:
        self.side, self.labels = side_of(shocks, own, partners), (own, partners)
        self.scale = self.side.scale
        nest = np.zeros(len(partners), int) if self.side.nest is None else self.side.nest
        self.nest = np.insert(nest + 1, 0, 0)
        self.nest_rho = np.insert(self.side.rho, 0, 1, axis=1)

    def with_shocks(self, shocks: Shocks) -> "GumbelDemand":
        return GumbelDemand(shocks, *self.labels)

    def _within(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log shares of the nest by option, and log sums by nest."""
        within, sums = np.empty(values.shape), np.empty(self.nest_rho.shape)
        for k in range(sums.shape[1]):
            within[:, self.nest == k], sums[:, k] = _log_softmax(values[:, self.nest == k])
        return within, sums

    def _parts(self, utilities: np.ndarray) -> tuple[np.ndarray, Choices]:
        heat = (self.scale[:, None] * self.nest_rho)[:, self.nest]
        within, inclusive = self._within(utilities / heat)
        between, best = _log_softmax(self.nest_rho * inclusive)
        return within, Choices(within + between[:, self.nest], self.scale * best)

    def choices(self, utilities: np.ndarray) -> Choices:
        return self._parts(utilities)[1]

    def slopes(self, utilities: np.ndarray) -> np.ndarray:
        within, (log_shares, _) = self._parts(utilities)
        rivals = np.exp(log_shares)[:, None]
        if self.side.nest is not None:
            close = (1 / self.nest_rho - 1)[:, self.nest] * np.exp(within)
            rivals = rivals + (self.nest[:, None] == self.nest) * close[:, None]
        slopes = rivals * (np.isfinite(utilities) / -self.scale[:, None])[..., None]
        # Rows sum to zero. Taking the diagonal from that fact avoids a cancellation.
        diagonal = np.einsum("xyy->xy", slopes)
        diagonal[...] = 0
        diagonal[...] = -slopes.sum(axis=2)
        return slopes

    def guess(self, log_shares: np.ndarray) -> np.ndarray:
        """The exact inverse: scale · (rho · log share + (1 - rho) · log of the nest's share)."""
        in_nest = np.nan_to_num(self._within(log_shares)[1], neginf=0)[:, self.nest]
        rho = self.nest_rho[:, self.nest]
        return self.scale[:, None] * (rho * log_shares + (1 - rho) * in_nest)


def _log_softmax(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log shares and their log sum by row; -inf where every option is closed."""
    peak = values.max(axis=1, keepdims=True)
    closed = np.isneginf(peak)
    values = values - np.where(closed, 0, peak)
    total = np.log(np.where(closed, 1, np.exp(values).sum(axis=1, keepdims=True)))
    return values - total, (peak + total)[:, 0]
