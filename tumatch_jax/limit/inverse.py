"""The inverse of one side's demand."""

import numpy as np

from ..support.errors import SolveError
from .side import SideDemand

_STEPS = 300


def inverse_slopes(side: SideDemand, utilities: np.ndarray, log_shares: np.ndarray) -> np.ndarray:
    """(own, options, options) ∂ utility / ∂ log count, for utilities whose level is pinned."""
    closed = np.isneginf(log_shares)
    level = (np.exp(log_shares) / side.scale[:, None])[:, None] * ~closed[..., None]
    return np.linalg.inv(
        side.slopes(utilities) + level + closed[..., None] * np.eye(closed.shape[1])
    )


def invert(side: SideDemand, log_shares: np.ndarray) -> np.ndarray:
    """(own, options) utilities that give these shares, by Newton's method type by type."""
    is_open = np.isfinite(log_shares)

    def shortfall(utilities: np.ndarray) -> np.ndarray:
        given = side.choices(utilities).log_shares
        return np.subtract(log_shares, given, out=np.zeros(given.shape), where=is_open)

    utilities = np.where(is_open, side.guess(log_shares), -np.inf)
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
