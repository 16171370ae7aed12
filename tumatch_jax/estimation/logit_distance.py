"""Minimum distance between the surplus that the data reveal and the one that the basis spans."""

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy import sparse

from ..demand.response import Sampling
from ..limit.inversion import revealed
from ..model.identification import check_invertible
from ..support import memory
from ..support.errors import IdentificationError, SolveError
from .logit_model import Estimate, Model

_MAX_ROUNDS = 200


def rough_start(model: Model) -> np.ndarray:
    """θ from a regression of the revealed surplus, weighted by couples, at the shocks' starts."""
    values = model.arrays.origin
    weights = np.sqrt(model.data.couples[model.data.couples > 0])
    fitted = np.linalg.lstsq(_design(model) * weights[:, None], _surplus(model, values) * weights)
    return np.concatenate([fitted[0][: model.size], values])


def minimise_distance(model: Model, sampling: Sampling) -> tuple[Estimate, np.ndarray, int]:
    """The estimate, its covariance, and the degrees of freedom of its χ² statistic.

    The weights depend on the shock parameters, so the two are updated in turn until they agree.
    """
    check_invertible(model.data)
    design, values = _design(model), model.arrays.origin
    cells, df = len(design), len(design) - design.shape[1] - len(values)
    if df < 0 or np.linalg.matrix_rank(design) < design.shape[1]:
        raise IdentificationError(
            f"minimum distance uses only the {cells} cells that have couples, and they do not "
            "identify every parameter; use method='likelihood' or 'moments', or a smaller basis"
        )
    memory.require(40.0 * cells**2, f"weighting {cells:,} cells", "use method='moments'")
    for rounds in range(1, _MAX_ROUNDS + 1):  # noqa: B007
        factor = scipy.linalg.cholesky(_variance(model, values, sampling), lower=True)
        regression = _Regression(model, design, factor)
        before, values = values, regression.best_values(values)
        if (np.abs(values - before) <= 1e-7 * (np.abs(values) + 1e-3)).all():
            break
    else:
        raise SolveError(
            "minimum distance did not settle on the shock parameters, which the data may barely "
            "identify; free fewer of them, or use method='likelihood'"
        )
    theta = np.concatenate([regression.coefficients(values)[: model.size], values])
    residual = regression.residual(values)
    slopes = np.column_stack([regression.design, -regression.slopes(values)])
    lengths = np.maximum(np.linalg.norm(slopes, axis=0), np.finfo(float).tiny)
    if np.linalg.cond(slopes / lengths) > 1e9:
        names = [p.name for p in model.parameters]
        raise IdentificationError(
            f"shocks: the cells that have couples do not identify {names}; free fewer "
            "parameters, or use method='likelihood'",
            names,
        )
    inverse = np.linalg.pinv(slopes / lengths) / lengths[:, None]
    inverse = inverse[np.r_[: model.size, design.shape[1] : len(inverse)]]
    inside = np.ones(len(lengths), bool)
    inside[design.shape[1] :] = ((model.lower < theta) & (theta < model.upper))[model.size :]
    gap = np.abs(residual @ slopes / lengths)[inside].max() / max(np.linalg.norm(residual), 1)
    estimate = Estimate(model.solved_at(theta), float(residual @ residual), float(gap), rounds)
    return estimate, inverse @ inverse.T, df


class _Regression:
    """Generalised least squares with fixed weights, the coefficients being solved out."""

    def __init__(self, model: Model, design: np.ndarray, factor: np.ndarray) -> None:
        self.model, self.factor = model, factor
        self.design = self._whiten(design)
        self.span, self.triangle = np.linalg.qr(self.design)

    def _whiten(self, table: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(self.factor, table, lower=True, check_finite=False)

    def _unexplained(self, table: np.ndarray) -> np.ndarray:
        return table - self.span @ (self.span.T @ table)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        explained = self.span.T @ self._whiten(_surplus(self.model, values))
        return scipy.linalg.solve_triangular(self.triangle, explained)

    def residual(self, values: np.ndarray) -> np.ndarray:
        return self._unexplained(self._whiten(_surplus(self.model, values)))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """(cells, P) The surplus is quadratic in the values, so central differences are exact."""
        slopes = np.zeros((len(self.design), len(values)))
        for k, step in enumerate(np.diag(0.01 * (np.abs(values) + 0.01))):
            change = _surplus(self.model, values + step) - _surplus(self.model, values - step)
            slopes[:, k] = change / (2 * step[k])
        return self._whiten(slopes)

    def best_values(self, start: np.ndarray) -> np.ndarray:
        if not len(start):
            return start
        lower, upper = self.model.lower[self.model.size :], self.model.upper[self.model.size :]
        found = scipy.optimize.least_squares(
            self.residual,
            start,
            lambda values: self._unexplained(self.slopes(values)),
            bounds=(lower, upper),
            method="dogbox",
            x_scale="jac",
            ftol=1e-14,
            xtol=1e-12,
        )
        if not found.success:
            raise SolveError(f"minimum distance did not converge: {found.message}")
        return np.clip(found.x, lower, upper)


def _surplus(model: Model, values: np.ndarray) -> np.ndarray:
    return revealed(model.arrays.sides(values), model.data)[model.data.couples > 0]


def _design(model: Model) -> np.ndarray:
    """The basis on the cells with couples; without singles, also any a_x + b_y."""
    data = model.data
    design = model.cells[data.couples.ravel() > 0]
    if data.has_singles:
        return design
    xs, ys = np.nonzero(data.couples)
    effects = np.hstack([np.eye(len(data.n))[xs], np.eye(len(data.m))[ys]])
    return np.hstack([design, scipy.linalg.orth(effects)])


def _variance(model: Model, values: np.ndarray, sampling: Sampling) -> np.ndarray:
    """The covariance of the revealed surplus over the cells with couples, by the delta method.

    A side's utility is σ[ρ log μ_xy + (1 - ρ) log μ_xg - log μ_x0]. In a sample of households both
    sides read the same noisy counts; in a whole market their choices are drawn independently.
    """
    data = model.data
    xs, ys = np.nonzero(data.couples)
    couples = data.couples[xs, ys]
    x, y = model.arrays.sides(values)
    variance, effects = np.zeros((len(xs),) * 2), []
    for side, own, partner, singles, partners in (
        (x, xs, ys, data.x_singles, len(data.m)),
        (y, ys, xs, data.y_singles, len(data.n)),
    ):
        nest = side.membership(partners).argmax(axis=1)[partner]
        scale, rho = side.scale[own], side.rho[own, nest]
        same_type = own[:, None] == own
        if data.has_singles:
            variance += same_type * (scale**2 / singles[own])
        together = sparse.csr_array(same_type & (nest[:, None] == nest) & (rho < 1), dtype=float)
        in_nest = np.where(rho < 1, together @ couples, 1)
        effect = sparse.diags_array(scale * (1 - rho) / in_nest) @ together
        effects.append(effect + sparse.diags_array(scale * rho / couples))
    for effect in [effects[0] + effects[1]] if sampling.kind == "households" else effects:
        variance += (effect @ sparse.diags_array(couples) @ effect.T).toarray()
    return sampling.unit * variance
