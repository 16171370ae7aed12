"""What one side of a large market demands at given utilities.

Tables are NumPy float64 of shape (own types, options), with staying single as option 0. A utility
of -inf closes an option, and its log share is then -inf. Callers leave each row an open option.
Everything is in log shares, so that a rare cell is as accurate as a common one.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..model.shocks import Shocks


class Choices(NamedTuple):
    log_shares: np.ndarray  # (..., own, options); each type's shares sum to 1
    utility: np.ndarray  # (..., own) the expected best of utility plus shock


class SideDemand(ABC):
    """One distribution of tastes over one side's types. It is a smooth function of utilities."""

    method: str  # how shares are computed, in a few words, for summaries
    scale: np.ndarray  # (own,) about the standard deviation of a shock, to size steps by
    points: int | None = None  # random points per type, if the method is not exact

    @abstractmethod
    def choices(self, utilities: np.ndarray) -> Choices:
        """Shares and expected utility."""

    @abstractmethod
    def slopes(self, utilities: np.ndarray) -> np.ndarray:
        """(own, options, options) ∂ log share[y] / ∂ utility[k].

        Rows sum to zero. The rows and columns of closed options are zero.
        """

    @abstractmethod
    def guess(self, log_shares: np.ndarray) -> np.ndarray:
        """Utilities that give roughly these shares, cheaply, up to a constant by type."""

    @abstractmethod
    def with_shocks(self, shocks: Shocks) -> "SideDemand":
        """The same family at other parameter values, smoothly: on the same points, in one order."""

    def replicates(self, utilities: np.ndarray) -> Choices | None:
        """`choices` on each of R independent parts of the points, on a leading axis.

        Their mean is `choices`, and types are independent of one another. None if exact.
        """
        return None
