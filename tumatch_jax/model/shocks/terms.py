"""A distribution as a sum of independent terms, for integrating it.

Which terms there are depends on how the distribution is written, never on its parameters' values.
Arrays are NumPy or JAX. Each has a leading axis over own types, of length 1 if all types share it.
Options run over staying single and then the partner types.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# read(field, align) is align(field), or the same entries taken from traced parameter values.
Reader = Callable[[Any, Callable[[Any], np.ndarray]], Any]


def read_plainly(value: Any, align: Callable[[Any], np.ndarray]) -> np.ndarray:
    return align(value)


class Independent(NamedTuple):
    """A normal shock to each option."""

    variance: Any

    def covariance(self, options: int) -> Any:
        return self.variance[:, None, None] * np.eye(options)


class Factors(NamedTuple):
    """Standard normal factors that all options load on."""

    loadings: Any  # (·, options, factors)

    def covariance(self, options: int) -> Any:
        return self.loadings @ self.loadings.swapaxes(1, 2)


class Grouping(NamedTuple):
    """A normal shock to each group of options."""

    members: Any  # (1, options, groups) 1 where the option is in the group
    scale: Any

    def covariance(self, options: int) -> Any:
        return self.scale[:, None, None] ** 2 * (self.members @ self.members.swapaxes(1, 2))


class Chain(NamedTuple):
    """Normal shocks to partner types on a line, and an independent one to staying single."""

    positions: Any  # (1, partners)
    correlation: Any
    scale: Any

    def covariance(self, options: int) -> Any:
        gaps = abs(self.positions[:, :, None] - self.positions[:, None])
        # Raising to the power 0 is avoided, since its derivative at a correlation of 0 is NaN.
        among = self.correlation[:, None, None] ** (gaps + (gaps == 0)) * (gaps > 0) + (gaps == 0)
        partners = np.eye(options)[:, 1:]
        single = np.diag(np.arange(options) == 0)
        return self.scale[:, None, None] ** 2 * (partners @ among @ partners.T + single)


class Dense(NamedTuple):
    """Normal shocks of any covariance."""

    cov: Any  # (·, options, options)

    def covariance(self, options: int) -> Any:
        return self.cov


class Nesting(NamedTuple):
    """A member of the logit family."""

    scale: Any
    nest: Any  # (partners,) position of each partner type's nest, or (1, partners) as a term
    rho: Any  # (·, nests)


class Gumbel(NamedTuple):
    """Plain logit."""

    scale: Any


Normal = Independent | Factors | Grouping | Chain | Dense
Term = Normal | Nesting | Gumbel
