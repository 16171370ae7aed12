"""The inverse of one side's demand."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..demand.interface import Revealed
from ..model.matching import Matching, by_side, stacked
from ..support.errors import SolveError
from .side import INDEPENDENT, Choices, SideDemand

_STEPS = 300


class Inverted(Revealed):
    def __init__(
        self,
        side: SideDemand,
        logs: np.ndarray,
        by_option: np.ndarray,
        choice_slopes: Callable[[np.ndarray], Choices],
        run: int,
    ) -> None:
        """`by_option` are the (own, options) utilities that give these log shares."""
        self._side, self._logs, self._by_option = side, logs, by_option
        self._choice_slopes, self.run, self.utilities = choice_slopes, run, over_single(by_option)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return inverse_slopes(self._side, self._by_option, self._logs)

    @cached_property
    def slopes(self) -> np.ndarray:
        has_singles = np.isfinite(self._logs[:, :1, None])
        return self._inverse[:, 1:] - has_singles * self._inverse[:, :1]

    @cached_property
    def shock_slopes(self) -> np.ndarray:
        return -self.slopes @ self._choice_slopes(self._by_option).log_shares

    @cached_property
    def noise(self) -> np.ndarray:
        errors = self._side.errors(self._by_option).log_shares
        return -INDEPENDENT * self.slopes @ errors.swapaxes(1, 2)

    def nudged(self, change: np.ndarray) -> "Inverted":
        change = change - (np.exp(self._logs) * change).sum(axis=1, keepdims=True)
        moved = self._by_option + (self._inverse @ change[..., None])[..., 0]
        return Inverted(self._side, self._logs + change, moved, self._choice_slopes, self.run)

    def towards(self, logs: np.ndarray, side: SideDemand) -> np.ndarray:
        """A start for other log shares or other shocks: their guess, less this one's error."""
        both = np.isfinite(logs) & np.isfinite(self._logs)
        guess = self._side.guess(self._logs)
        return side.guess(logs) + np.subtract(self._by_option, guess, out=0.0 * both, where=both)


def log_shares(counts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """From each side's (own, options) counts. A type with nobody stays single."""
    tables = [np.column_stack([t[:, 0] + ~t.any(axis=1), t[:, 1:]]) for t in counts]
    with np.errstate(divide="ignore"):
        return [np.log(table) - np.log(table.sum(axis=1, keepdims=True)) for table in tables]


def observed_shares(data: Matching) -> list[np.ndarray]:
    return log_shares(by_side(stacked(data), data.couples.shape))


def over_single(utilities: np.ndarray) -> np.ndarray:
    """(own, partners) utilities less that of staying single, with 0 for any closed option."""
    finite = np.where(np.isfinite(utilities), utilities, 0)
    return np.where(np.isfinite(utilities[:, 1:]), finite[:, 1:] - finite[:, :1], 0)


def inverse_slopes(side: SideDemand, utilities: np.ndarray, log_shares: np.ndarray) -> np.ndarray:
    """(own, options, options) ∂ utility / ∂ log count, for utilities whose level is pinned."""
    closed = np.isneginf(log_shares)
    level = (np.exp(log_shares) / side.scale[:, None])[:, None] * ~closed[..., None]
    return np.linalg.inv(
        side.slopes(utilities) + level + closed[..., None] * np.eye(closed.shape[1])
    )


def invert(side: SideDemand, log_shares: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """(own, options) utilities that give these shares, by Newton's method type by type."""
    is_open = np.isfinite(log_shares)

    def shortfall(utilities: np.ndarray) -> np.ndarray:
        given = side.choices(utilities).log_shares
        return np.subtract(log_shares, given, out=np.zeros(given.shape), where=is_open)

    utilities = np.where(is_open, side.guess(log_shares) if start is None else start, -np.inf)
    residual, pace = shortfall(utilities), np.ones((len(utilities), 1))
    for _ in range(_STEPS):
        errors = np.linalg.norm(residual, axis=1, keepdims=True)
        if errors.max() <= 1e-10:
            return utilities
        step = (inverse_slopes(side, utilities, log_shares) @ residual[..., None])[..., 0]
        trial = utilities + pace * step
        after = shortfall(trial)
        better = np.linalg.norm(after, axis=1, keepdims=True) < np.maximum(errors, 1e-11)
        utilities, residual = np.where(better, trial, utilities), np.where(better, after, residual)
        pace = np.where(better, np.minimum(2 * pace, 1), pace / 2)
    raise SolveError(
        "no utilities were found that give the data's shares; the shocks may be nearly singular, "
        "so add an independent part to them, or use tm.invert"
    )
