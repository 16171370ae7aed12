"""Standard errors for any estimator that sets linear moments of the residuals to zero."""

from collections.abc import Sequence

import numpy as np

from .model import Model, Point


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse, whatever the units of rows and columns; NaN if the matrix is singular."""
    columns = np.sqrt(np.abs(np.diag(matrix)))
    if (columns > 0).all() and np.isfinite(matrix).all():
        scaled = matrix / columns / columns[:, None]
        try:
            result = np.linalg.inv(scaled)
            if np.linalg.norm(scaled, 1) * np.linalg.norm(result, 1) <= 1e14:
                return result / columns / columns[:, None]
        except np.linalg.LinAlgError:
            pass
    return np.full(matrix.shape, np.nan)


def moment_slopes(model: Model, point: Point, moments: Sequence[np.ndarray]) -> np.ndarray:
    """(K + P, K + P) the derivatives of each market's (cells, k + P) moments, summed."""
    pairs = zip(moments, point.markets, strict=True)
    return model.total(weights.T @ market.jacobian for weights, market in pairs)


def bread_of(
    model: Model, point: Point, moments: Sequence[np.ndarray], kept: np.ndarray
) -> np.ndarray:
    """How the `kept` parameters follow the moments of the residuals; zero for the others."""
    bread = np.zeros((model.count,) * 2)
    bread[np.ix_(kept, kept)] = inverse(moment_slopes(model, point, moments)[np.ix_(kept, kept)])
    return bread


def sandwich(
    model: Model, point: Point, moments: Sequence[np.ndarray], kept: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The last four arrays of an `Estimate` that solves Σ momentsᵀ(observed - fitted) = 0.

    Parameters that are not `kept` are taken as known, and have a variance of NaN.
    """
    kept = np.ones(model.count, bool) if kept is None else kept
    bread = bread_of(model, point, moments, kept)
    covariances, errors, thin = [], [], []
    for weights, market in zip(moments, point.markets, strict=True):
        passed = market.pass_through(weights)
        covariances.append(market.covariance(passed))
        errors.append(passed.errors(market.state.noise))
        thin.append(np.tensordot(market.state.thin, passed.per_couple))
    covariance = bread @ model.total(covariances) @ bread.T
    covariance[~kept] = covariance[:, ~kept] = np.nan
    pushes = model.spread(errors)
    return (covariance + covariance.T) / 2, pushes @ bread.T, bread @ model.total(thin), pushes
