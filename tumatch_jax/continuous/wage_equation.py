"""The likelihood of matches and wages together (Dupuy and Galichon 2022), and its derivatives.

The terms' coefficients β are amenities and productivity. Over σ = σ1 + σ2, the parts of the terms
that depend on both worker and job make the surplus Φ = φθ, where σθ = Cβ. With potentials a and b
in the units of Φ, the wage is

    w = σ1 (Φ - b) + σ2 a + Zβ + constant + error,

where Z holds each productivity term's part in the worker alone, and minus each amenity less that
part. Write β = σ C⁺θ + Nδ, with N spanning the null space of C. Given θ the wage is then linear in
(σ1, σ2, δ), so least squares gives those and Newton's method runs over θ alone. The objective, per
worker, is the mean of log π_ii less half the log of the residual variance.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from .newton import solve_positive
from .surplus import Response, Terms
from .transport import Margins


@dataclass(frozen=True)
class WageModel:
    """`sorting` is C, (K, B), and `direct` is Z, (N, B), for B terms and K columns of φ."""

    terms: Terms
    sorting: np.ndarray
    direct: np.ndarray

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.sorting)

    @functools.cached_property
    def null_space(self) -> np.ndarray:
        return scipy.linalg.null_space(self.sorting)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - self.terms.weights @ values

    def regressors(self, response: Response) -> np.ndarray:
        """(N, 2 + B - K) what multiplies σ1, σ2 and δ in the wage."""
        theta, plan = response.coefficients, response.plan
        a, b = self.terms.by_match(Margins(plan.a, plan.b))
        common = self.direct @ (self.inverse @ theta)
        columns = self.terms.observed @ theta - b + common, a + common
        return self.centred(np.column_stack([*columns, self.direct @ self.null_space]))


class WageEquation:
    """The best wage equation at one θ. Derivatives are in (θ, σ1, σ2, δ), in that order."""

    def __init__(self, model: WageModel, wages: np.ndarray, response: Response) -> None:
        self.model, self.response, self.weights = model, response, model.terms.weights
        self.regressors, target = model.regressors(response), model.centred(wages)
        root = np.sqrt(self.weights)
        basis, triangle = np.linalg.qr(root[:, None] * self.regressors)
        lowest = np.where(np.arange(len(triangle)) < 2, 0, -np.inf)  # scales are not negative
        self.linear = scipy.optimize.lsq_linear(
            triangle, basis.T @ (root * target), (lowest, np.inf), "bvls", tol=1e-14
        ).x
        self.free = np.concatenate([np.ones(len(model.sorting), bool), self.linear > lowest])
        self.residuals = target - self.regressors @ self.linear
        self.variance = float(self.weights @ self.residuals**2)
        # The part of that variance which negative scales would explain.
        self.forgone = float(np.sum((basis.T @ (root * self.residuals)) ** 2))
        self.value = (
            response.log_density - np.log(np.maximum(self.variance, np.finfo(float).tiny)) / 2
        )

    @functools.cached_property
    def _regressor_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """(N, K) each: the derivatives in θ of what multiplies σ1 and σ2."""
        model = self.model
        a, b = model.terms.by_match(self.response.slopes)
        common = model.direct @ model.inverse
        return model.centred(model.terms.observed - b + common), model.centred(a + common)

    @functools.cached_property
    def _wage_slopes(self) -> np.ndarray:
        workers, firms = self._regressor_slopes
        return np.hstack([self.linear[0] * workers + self.linear[1] * firms, self.regressors])

    def _by_parameter(self, in_theta: np.ndarray) -> np.ndarray:
        return np.pad(in_theta, [(0, 0), (0, len(self.linear))])

    @functools.cached_property
    def _wage_gradient(self) -> np.ndarray:
        return (self.weights * self.residuals) @ self._wage_slopes / self.variance

    def _pull(self, values: np.ndarray) -> Margins:
        """The derivative in (a, b) of the weighted sum of `values` times the fitted wage."""
        x, y = self.model.terms.by_type(values)
        return Margins(self.linear[1] * x, -self.linear[0] * y)

    @functools.cached_property
    def _curvature(self) -> tuple[Margins, np.ndarray]:
        """The second derivatives in θ of the fitted wages, summed against the residuals.

        Those of the potentials are the additive fit of ψψᵀ. That fit is self-adjoint, so the sum is
        Σ π_ij (u_i + v_j) ψψᵀ for the fit (u, v) of the residuals. The sums of ψ come with it.
        """
        response = self.response
        u, v = response.plan.additive_fit(self._pull(self.residuals[:, None]))
        x_sums, x_part = response.tilted(response.untilted._replace(x=u[:, 0]))
        y_sums, y_part = response.tilted(response.untilted._replace(y=v[:, 0]))
        return Margins(x_sums.x + y_sums.x, x_sums.y + y_sums.y), x_part + y_part

    def _information(self, exact: bool) -> np.ndarray:
        """Minus the Hessian in the free parameters, or its part that is always positive."""
        count, slopes = len(self.model.sorting), self._wage_slopes
        matrix = slopes.T * self.weights @ slopes / self.variance
        matrix[:count, :count] += self.response.information
        if exact:
            pull = self.weights * self.residuals / self.variance
            cross = np.stack([pull @ slope for slope in self._regressor_slopes])
            matrix[count : count + 2, :count] -= cross
            matrix[:count, count : count + 2] -= cross.T
            matrix[:count, :count] -= self._curvature[1] / self.variance
            matrix -= 2 * np.outer(self._wage_gradient, self._wage_gradient)
        return matrix[np.ix_(self.free, self.free)]

    def step(self) -> np.ndarray:
        """Newton's step in θ, or Gauss and Newton's where the likelihood is not concave."""
        count, matrix = len(self.model.sorting), self._information(exact=True)
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            matrix = self._information(exact=False)
        gradient = self._wage_gradient.copy()
        gradient[:count] += self.weights @ self.response.scores
        return solve_positive(matrix, gradient[self.free])[:count]

    def _record_scores(self) -> np.ndarray:
        """How the gradient moves with each record's weight, at the maximum.

        A record counts through its own match and wage, and through the potentials, which rest on
        the sample's workers and jobs.
        """
        terms, count = self.model.terms, len(self.model.sorting)
        residuals = self.residuals[:, None]
        # Minus the derivative, in each parameter, of the pull of residuals over their variance.
        pulls = self._pull(self._wage_slopes - 2 * residuals * self._wage_gradient)
        own = terms.by_type(self.residuals)
        pulls.x[:, count + 1] -= own.x
        pulls.y[:, count] += own.y
        sums = (p + self._by_parameter(s) for p, s in zip(pulls, self._curvature[0], strict=True))
        u, v = self.response.plan.additive_fit(Margins(*sums))
        p, q = (masses[:, None] for masses in terms.masses)
        margins = sum(terms.by_match(Margins(u - pulls.x / p, v - pulls.y / q)))
        wage = (residuals * self._wage_slopes + margins) / self.variance
        wage -= residuals**2 / self.variance * self._wage_gradient
        return self.model.centred(wage + self._by_parameter(self.response.scores))

    @property
    def estimates(self) -> np.ndarray:
        """β, σ1 and σ2."""
        scales, shared = self.linear[:2], self.model.inverse @ self.response.coefficients
        beta = scales.sum() * shared + self.model.null_space @ self.linear[2:]
        return np.where(self.held, 0.0, np.concatenate([beta, scales]))

    @property
    def held(self) -> np.ndarray:
        """Which estimates a bound fixes: a scale at zero and, if both are, terms that only sort."""
        at_zero = self.linear[:2] == 0
        only_sorts = np.linalg.norm(self.model.null_space, axis=1) < 1e-8
        return np.concatenate([only_sorts & at_zero.all(), at_zero])

    def influence(self) -> np.ndarray:
        """Each record's influence on the estimates. A scale at zero is held there."""
        model, count = self.model, len(self.model.sorting)
        scales, shared = self.linear[:2], model.inverse @ self.response.coefficients
        slopes = np.vstack(
            [
                np.column_stack([scales.sum() * model.inverse, shared, shared, model.null_space]),
                np.eye(len(self.free))[count : count + 2],
            ]
        )
        moves = solve_positive(self._information(exact=True), self._record_scores().T[self.free])
        return (slopes[:, self.free] @ moves).T
