"""The two likelihoods written out plainly, with dense arrays and Sinkhorn's iteration."""

import numpy as np
from scipy import optimize


def potentials(surplus, weights):
    """a and b, a value per record, with π = w wᵀ exp(surplus - a - b)."""
    kernel, columns = np.exp(surplus), np.ones(len(weights))
    for _ in range(10_000):
        rows = kernel @ (weights / columns)
        columns, previous = (weights / rows) @ kernel, columns
        if np.abs(columns / previous - 1).max() < 1e-14:
            return np.log(rows), np.log(columns)
    raise AssertionError("Sinkhorn's iteration did not converge")


def plan(surplus, weights):
    a, b = potentials(surplus, weights)
    return np.outer(weights, weights) * np.exp(surplus - a[:, None] - b)


def wage_likelihood(parameters, amenities, productivity, wages, weights):
    """Per record, for lists of (N, N) terms; and the fitted wages."""
    *beta, workers, firms = parameters
    alpha = np.tensordot(beta[: len(amenities)], amenities, 1)
    gamma = np.tensordot(beta[len(amenities) :], productivity, 1)
    scale = workers + firms
    a, b = (scale * p for p in potentials((alpha + gamma) / scale, weights))
    alpha, gamma = np.diag(alpha), np.diag(gamma)
    fitted = (workers * (gamma - b) + firms * (a - alpha)) / scale
    fitted += weights @ (wages - fitted)
    matches = weights @ ((alpha + gamma - a - b) / scale + 2 * np.log(weights))
    return matches - (np.log(2 * np.pi * weights @ (wages - fitted) ** 2) + 1) / 2, fitted


def best_wage_parameters(start, *data):
    def loss(parameters):
        return -wage_likelihood(parameters, *data)[0]

    return optimize.minimize(loss, start, jac="3-point", options={"gtol": 1e-8}).x


def jackknife_covariance(estimate, weights, step=1e-4):
    """Σ w² (∂ estimate / ∂ w)², by central differences of whole fits."""
    nudges = step * np.diag(weights)
    moves = np.array([estimate(weights + n) - estimate(weights - n) for n in nudges]) / (2 * step)
    return moves.T @ moves


def one_affinity(x, y, weights, standardize=True, symmetric=False):
    """The affinity of one attribute a side, as the root of its moment."""
    if symmetric:
        x, y, weights = np.r_[x, y], np.r_[y, x], np.tile(weights, 2)
    weights = weights / weights.sum()
    surplus = np.outer(x - weights @ x, y - weights @ y)

    def excess(value):
        return np.sum(plan(value * surplus, weights) * surplus) - weights @ np.diag(surplus)

    variances = np.diag(np.cov(x, y, aweights=weights))
    return optimize.newton(excess, 0, x1=0.01, tol=1e-7) * variances.prod() ** (standardize / 2)


def deletion_errors(estimate, weights):
    """The jackknife's standard errors, from a whole fit without each record."""
    whole = estimate(np.ones(len(weights), bool))
    moves = np.array([whole - estimate(kept) for kept in ~np.eye(len(weights), dtype=bool)])
    return np.sqrt((1 - weights / weights.sum()) ** 2 @ moves**2)
