"""One side's shocks as arrays, and how widely they spread."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...model.shocks import Shocks
from ...model.shocks.terms import Dense, Factors, Grouping, Gumbel, Independent, Nesting, Term
from ...support.arrays import widened


@dataclasses.dataclass(frozen=True)
class Tastes:
    """Independent terms and users' own classes.

    The classes are drawn, and their draws are summed with these weights. A weight other than 1
    makes a difference between two classes, which stands for a derivative.
    """

    terms: list[Term]
    classes: list[list[tuple[complex, Shocks]]]
    n_own: int
    options: int

    def of_kind(self, *kinds: type) -> list[Any]:
        return [term for term in self.terms if isinstance(term, kinds)]

    @property
    def normal(self) -> list[Any]:
        return [term for term in self.terms if not isinstance(term, Gumbel | Nesting)]

    def covariance(self) -> Any:
        """(1 or own, options, options) of the normal terms."""
        zero = np.zeros((1, self.options, self.options))
        return sum((term.covariance(self.options) for term in self.normal), zero)

    def residual(self) -> Any:
        """The variance of the independent normal terms, by type."""
        return sum((term.variance for term in self.of_kind(Independent)), np.zeros(1))

    def variances(self) -> tuple[Any, Any]:
        """(of the normal terms, the squared scales of the logit terms), by type."""
        logit = sum((term.scale**2 for term in self.of_kind(Gumbel, Nesting)), np.zeros(1))
        return sum((_spread(term, self.options) for term in self.normal), np.zeros(1)), logit

    def scale(self) -> Any:
        normal, logit = self.variances()
        return (normal + np.pi**2 / 6 * logit) ** 0.5

    def over_rows(self, rows: int) -> "Tastes":
        """With the last type's parameters repeated, up to `rows` types."""
        source = np.minimum(np.arange(rows), self.n_own - 1)
        terms = jax.tree.map(lambda array: array[source] if len(array) > 1 else array, self.terms)
        return dataclasses.replace(self, terms=terms)


def _spread(term: Any, options: int) -> Any:
    """A shock's variance, less what is common to all options and so plays no part in choice."""
    if isinstance(term, Independent):
        return term.variance
    if isinstance(term, Grouping):
        return term.scale**2 * _spread(Factors(term.members), options)
    if isinstance(term, Factors):
        centred = term.loadings - term.loadings.mean(axis=1, keepdims=True)
        return (centred**2).sum(axis=(1, 2)) / (options - 1)
    cov = term.covariance(options)
    return (cov.diagonal(0, 1, 2).mean(axis=1) - cov.mean(axis=(1, 2))) * options / (options - 1)


def over_options(term: Any, options: int) -> Any:
    """A term that is drawn or integrated option by option, over a padded table."""
    if isinstance(term, Nesting):
        return term._replace(nest=widened(term.nest, (None, options - 1)))
    if isinstance(term, Dense):
        return Dense(widened(term.cov, (None, options, options)))
    return term


def finest_variance(simple: Independent | Gumbel | Nesting) -> Any:
    """The variance of normal shocks whose shares would turn about as sharply."""
    if isinstance(simple, Independent):
        return simple.variance
    return (simple.scale * (simple.rho.min(axis=1) if isinstance(simple, Nesting) else 1)) ** 2
