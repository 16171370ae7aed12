"""Synthetic markets whose types cross three attributes, and people drawn without the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import tumatch_jax as tm

NAMES, SCALES = ["race", "educ", "age"], np.array([1.0, 0.7, 0.5])


def crossed(*levels):
    return pd.MultiIndex.from_product(map(range, levels), names=NAMES)


def market(xs, ys, level=-4.0):
    """(surplus, n, m) with equally many people on the two sides."""
    x, y = (np.array(list(types)) for types in (xs, ys))
    rng = np.random.default_rng(len(xs))
    surplus = level + 2 * (x[:, None, 0] == y[:, 0]) - 0.6 * abs(x[:, None] - y)[..., 1:].sum(-1)
    n, m = rng.lognormal(0, 0.5, len(xs)), rng.lognormal(0, 0.5, len(ys))
    return pd.DataFrame(surplus, xs, ys), n, m * n.sum() / m.sum()


def same(types, name):
    """(options, options) whether two options share that attribute; staying single shares none."""
    levels = np.r_[-1, types.get_level_values(name)]
    return 1.0 * (levels[:, None] == levels)


class Tastes(NamedTuple):
    shocks: tm.Shocks
    method: str
    cov: np.ndarray  # of the normal part, for all types or for each
    logit: float = 0
    nests: np.ndarray | None = None  # by option, with rho = 1/2

    def drawn(self, own_type, count, rng):
        cov = self.cov if self.cov.ndim == 2 else self.cov[own_type]
        normal = rng.multivariate_normal(np.zeros(len(cov)), cov, count, method="eigh")
        gumbel = rng.gumbel(size=normal.shape)
        if self.nests is not None:  # the positive stable law of index 1/2 is that of 1 / 2Z²
            shared = -np.log(2 * rng.normal(size=(count, self.nests.max() + 1)) ** 2)
            gumbel = (gumbel + shared[:, self.nests]) / 2
        return normal + self.logit * (gumbel - np.euler_gamma)


def tastes(own, partners):
    """What users combine, by name."""
    options, rng = len(partners) + 1, np.random.default_rng(0)
    groups, eye = np.array([same(partners, name) for name in NAMES]), np.eye(options)
    cov, attributes = np.tensordot(SCALES**2, groups, 1), tm.AttributeShocks(NAMES, SCALES)
    by_type = SCALES * rng.uniform(0.5, 1.5, (len(own), 3))
    loadings = np.r_[np.zeros((1, 5)), rng.normal(0, 0.4, (options - 1, 5))]
    ages = np.r_[-np.inf, partners.get_level_values("age")]
    with np.errstate(invalid="ignore"):
        chain = 0.7 ** np.nan_to_num(abs(ages[:, None] - ages)) + groups[0] + 0.49 * groups[1]
    neighbours = tm.NeighbourShocks("age", 0.7) + tm.AttributeShocks(NAMES[:2], SCALES[:2])
    nests = np.r_[0, 1 + partners.get_level_values("educ")]
    logit, probit = "logit averaged over Sobol points", "probit averaged over Sobol points"
    return {
        "logit part": Tastes(attributes + tm.Logit(0.8), logit, cov, 0.8),
        "residual": Tastes(tm.AttributeShocks(NAMES, SCALES, 0.8), probit, cov + 0.64 * eye),
        "nested part": Tastes(attributes + tm.NestedLogit("educ", 0.5), logit, cov, 1, nests),
        "logit part, by type": Tastes(
            tm.AttributeShocks(NAMES, by_type) + tm.Logit(),
            logit,
            np.tensordot(by_type**2, groups, 1),
            1,
        ),
        "residual, by type": Tastes(
            tm.AttributeShocks(NAMES, by_type, 1.0),
            probit,
            np.tensordot(by_type**2, groups, 1) + eye,
        ),
        "small residual, by type": Tastes(
            tm.AttributeShocks(NAMES, by_type, 0.2),
            "GHK on Sobol points",
            np.tensordot(by_type**2, groups, 1) + 0.04 * eye,
        ),
        "factors, logit": Tastes(
            tm.Probit(loadings=loadings) + tm.Logit(), logit, loadings @ loadings.T, 1
        ),
        "factors, residual": Tastes(
            tm.Probit(cov=1.0, loadings=loadings), probit, loadings @ loadings.T + eye
        ),
        "neighbours, logit": Tastes(neighbours + tm.Logit(), logit, chain, 1),
        "neighbours, residual": Tastes(neighbours + tm.Probit(), probit, chain + eye),
        "two logit parts": Tastes(attributes + tm.Logit(1e-3) + tm.Logit(), logit, cov, 1),
    }
