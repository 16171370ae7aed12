"""A surplus that is linear in its coefficients, and how the matching responds to them.

Each term φ_k(x, y) is a sum of products of a column of x's features and a column of y's, so that
every sum over all pairs is a product of the plan with a thin matrix. With a' and b' the derivatives
of the potentials, a pair's score is ψ_ij = φ_ij - a'_i - b'_j, and the information is Σ π ψ ψᵀ.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .transport import Margins, Plan, balanced


@dataclass(frozen=True)
class Terms:
    """K terms on N matches. Term k is Σ_t loadings[t, k] x[:, pairs.x[t]] y[:, pairs.y[t]].

    Attributes:
        features: a row for each distinct x, and for each distinct y.
        types: (N,) each match's row in `features`.
        weights: (N,) positive, and summing to one.
        pairs: (T,) the columns that each product multiplies.
        loadings: (T, K).
    """

    features: Margins
    types: Margins
    weights: np.ndarray
    pairs: Margins
    loadings: scipy.sparse.csr_array

    @classmethod
    def of(
        cls, x: np.ndarray, y: np.ndarray, weights: np.ndarray, pairs: Margins, loadings: object
    ) -> "Terms":
        """From centred features with a row per match. Equal rows are merged, which changes no
        potential: the plan is written relative to the masses."""
        distinct = [np.unique(side, axis=0, return_inverse=True) for side in (x, y)]
        features, types = (Margins(*sides) for sides in zip(*distinct, strict=True))
        return cls(features, types, weights, pairs, scipy.sparse.csr_array(loadings))

    def by_type(self, values: np.ndarray) -> Margins:
        """The weighted sums, over each type's matches, of values with a row per match."""
        matches = np.arange(len(self.weights))
        return Margins(
            *(scipy.sparse.csr_array((self.weights, (t, matches))) @ values for t in self.types)
        )

    def by_match(self, values: Margins) -> Margins:
        return Margins(values.x[self.types.x], values.y[self.types.y])

    @functools.cached_property
    def masses(self) -> Margins:
        return self.by_type(np.ones_like(self.weights))

    def products(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The terms, for rows of features that are paired in order."""
        return (x[:, self.pairs.x] * y[:, self.pairs.y]) @ self.loadings

    @functools.cached_property
    def observed(self) -> np.ndarray:
        """(N, K) the terms at the observed matches."""
        return self.products(*self.by_match(self.features))

    @functools.cached_property
    def spread(self) -> np.ndarray:
        """(K, K) the terms' covariance under random matching."""
        x, y = (
            (features.T * masses @ features)[np.ix_(columns, columns)]
            for features, masses, columns in zip(
                self.features, self.masses, self.pairs, strict=True
            )
        )
        return self.loadings.T @ (x * y) @ self.loadings

    def factors(self, coefficients: np.ndarray) -> Margins:
        """The thin matrices whose product is the surplus."""
        matrix = np.zeros([side.shape[1] for side in self.features])
        np.add.at(matrix, self.pairs, self.loadings @ coefficients)
        return Margins(self.features.x @ matrix, self.features.y)


def _squares(features: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct products of two features, and which of them each two `columns` make."""
    first, second = np.triu_indices(features.shape[1])
    place = np.zeros((features.shape[1],) * 2, int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return features[:, first] * features[:, second], place[np.ix_(columns, columns)]


class Response:
    """The matching at some coefficients, with its derivatives, which are computed on demand.

    Args:
        near: the response at nearby coefficients, to start from; or a guess of the potentials b.
        slack: for a rough response, by how much the plan's columns may miss their sums,
            relatively. The errors of `log_density` and of the mean score are of the order of its
            square. The derivatives are then rough too.
    """

    def __init__(
        self,
        terms: Terms,
        coefficients: np.ndarray,
        near: "Response | np.ndarray | None" = None,
        slack: float = 0.0,
    ) -> None:
        self.terms, self.coefficients = terms, coefficients
        # Of the derivatives. The information's error is of the order of its square.
        self._accuracy = max(slack / 10, 1e-3) if slack else 1e-10
        b, self._start = np.zeros_like(terms.masses.y), None
        if isinstance(near, np.ndarray):
            b = near
        elif near is not None:
            self._start = near.slopes.y
            b = near.plan.b + self._start @ (coefficients - near.coefficients)
        self.plan: Plan = balanced(terms.factors(coefficients), terms.masses, b, slack)
        # The mean over matches of log(π_ij / p_i q_j).
        self.log_density = float(terms.weights @ terms.observed @ coefficients - self.plan.value)

    def among(self, kept: np.ndarray, slack: float = 0.0) -> "Response":
        """The response at these coefficients of the matches in a mask. Features keep their centre,
        so that the coefficients keep their meaning."""
        whole, weights = self.terms, self.terms.weights[kept]
        x, y = (side[kept] for side in whole.by_match(whole.features))
        terms = Terms.of(x, y, weights / weights.sum(), whole.pairs, whole.loadings)
        b = np.empty(len(terms.features.y))
        b[terms.types.y] = self.plan.b[whole.types.y[kept]]
        return Response(terms, self.coefficients, b, slack)

    def _term_sums(self, tilt: Margins) -> Margins:
        """Row and column sums of π_ij tilt.x_i tilt.y_j φ_ij."""
        x, y = (t[:, None] * side for t, side in zip(tilt, self.terms.features, strict=True))
        products = self.terms.products
        return Margins(products(x, self.plan.by_row(y)), products(self.plan.by_column(x), y))

    @functools.cached_property
    def untilted(self) -> Margins:
        return Margins(*map(np.ones_like, self.terms.masses))

    @functools.cached_property
    def _plain_sums(self) -> Margins:
        return self._term_sums(self.untilted)

    @functools.cached_property
    def slopes(self) -> Margins:
        """The derivatives a' and b' of the potentials, with a column per coefficient."""
        return self.plan.additive_fit(self._plain_sums, self._accuracy, self._start)

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """(N, K) ψ at the observed matches."""
        a, b = self.terms.by_match(self.slopes)
        return self.terms.observed - a - b

    def _term_products(self, tilt: Margins, sums: Margins) -> np.ndarray:
        """Σ π_ij tilt.x_i tilt.y_j φ_ij ψ_ijᵀ."""
        terms = self.terms
        (x, x_place), (y, y_place) = map(_squares, terms.features, terms.pairs)
        fourth = (tilt.x[:, None] * x).T @ self.plan.by_row(tilt.y[:, None] * y)
        squares = terms.loadings.T @ fourth[x_place, y_place] @ terms.loadings
        return squares - sums.x.T @ self.slopes.x - sums.y.T @ self.slopes.y

    def tilted(self, tilt: Margins) -> tuple[Margins, np.ndarray]:
        """With weights π_ij tilt.x_i tilt.y_j: the row and column sums of ψ, and the sum of ψψᵀ."""
        sums = self._plain_sums if tilt is self.untilted else self._term_sums(tilt)
        (a, b), x, y = self.slopes, tilt.x[:, None], tilt.y[:, None]
        across = x * self.plan.by_row(np.hstack([y, y * b]))
        down = y * self.plan.by_column(np.hstack([x, x * a]))
        scores = Margins(
            sums.x - across[:, :1] * a - across[:, 1:], sums.y - down[:, :1] * b - down[:, 1:]
        )
        products = self._term_products(tilt, sums) - a.T @ scores.x - b.T @ scores.y
        return scores, (products + products.T) / 2

    @functools.cached_property
    def information(self) -> np.ndarray:
        """(K, K) minus the Hessian of `log_density`."""
        return self.tilted(self.untilted)[1]
