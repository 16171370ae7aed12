"""Choice among four options, computed without the package."""

import numpy as np
from scipy import integrate, special, stats


def contest(utilities, cov, option):
    """(limits, covariance) of the open rivals' shocks, less this option's."""
    rivals = np.isfinite(utilities) & (np.arange(len(cov)) != option)
    versus = np.eye(len(cov))[rivals] - np.eye(len(cov))[option]
    return utilities[option] - utilities[rivals], versus @ cov @ versus.T


def normal_shares(utilities, cov):
    """By adaptive cubature over all rivals but the last, to a relative error of 1e-8."""
    shares = np.zeros(len(cov))
    for option in np.flatnonzero(np.isfinite(utilities)):
        limits, among = contest(utilities, cov, option)
        slope = np.linalg.solve(among[:-1, :-1], among[-1, :-1])
        spread = np.sqrt(among[-1, -1] - slope @ among[-1, :-1])
        law, reach = stats.multivariate_normal(cov=among[:-1, :-1]), 10 * np.diag(among)[:-1] ** 0.5

        def density(x, law=law, slope=slope, spread=spread, last=limits[-1]):
            return law.pdf(x) * special.ndtr((last - x @ slope) / spread)

        box = np.minimum(limits[:-1], 0) - reach, np.minimum(limits[:-1], reach)
        shares[option] = integrate.cubature(density, *box, rtol=1e-8).estimate
    return shares


def mixed_logit_shares(utilities, cov, scale, nests=(0, 1, 2, 3), rho=1.0):
    """The nested logit formula, summed over a dense grid of the normal shocks' differences."""
    versus = np.eye(4)[1:] - np.eye(4)[0]
    values, vectors = np.linalg.eigh(versus @ cov @ versus.T)
    root = (vectors * np.sqrt(abs(values)))[:, values > 1e-9]
    axes = np.meshgrid(*[np.linspace(-8, 8, [0, 401, 101, 49][root.shape[1]])] * root.shape[1])
    z = np.stack(axes, axis=-1).reshape(-1, root.shape[1])
    rhos = np.r_[1, [rho] * 3]
    weights = np.exp((utilities + np.c_[np.zeros(len(z)), z @ root.T]) / scale / rhos)
    in_nest = weights @ np.equal.outer(nests, nests) + 1e-300
    terms = weights * in_nest ** (rhos - 1)
    return special.softmax(-(z**2).sum(axis=1) / 2) @ (terms / terms.sum(axis=1, keepdims=True))
