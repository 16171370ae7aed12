"""Logit moment matching as a Poisson regression, written without the package's solvers."""

import numpy as np
import scipy.linalg


def poisson_fit(markets, bases):
    """Coefficients and their sandwich covariance, with an effect for each market and type.

    log couples = (Φ - a - b) / 2 with weight 2, and log singles = -a or -b with weight 1.
    """
    slopes, effects, counts, variances, weights = [], [], [], [], []
    for mu, basis in zip(markets, bases, strict=True):
        skipped = [marks for marks in (mu.forbidden, mu.unreported) if marks is not None]
        xs, ys = np.nonzero(sum(skipped, np.zeros(mu.couples.shape)) == 0)
        types = np.eye(sum(mu.couples.shape))
        singles = len(types) * mu.has_singles
        slopes += [basis[xs, ys] / 2, np.zeros((singles, basis.shape[2]))]
        effects.append(np.vstack([(types[xs] + types[len(mu.n) + ys]) / 2, types[:singles]]))
        for found, table in ((counts, mu), (variances, mu.variances or mu)):
            found += [table.couples[xs, ys], np.r_[table.x_singles, table.y_singles][:singles]]
        weights += [np.full(len(xs), 2.0), np.ones(singles)]
    design = np.hstack([np.vstack(slopes), scipy.linalg.block_diag(*effects)])
    counts, variances, weights = map(np.concatenate, (counts, variances, weights))
    theta = np.linalg.lstsq(design, np.log(counts + 1))[0]
    for _ in range(50):
        means = np.exp(design @ theta)
        bread = np.linalg.pinv((design.T * weights * means) @ design, 1e-12)
        theta += bread @ (design.T @ (weights * (counts - means)))
    covariance = bread @ (design.T * weights**2 * variances) @ design @ bread
    size = bases[0].shape[2]
    return theta[:size], covariance[:size, :size]
