"""One small synthetic market, so that JAX compiles few shapes."""

import numpy as np

import tumatch_jax as tm

N, M = np.array([9.0, 12, 7, 10]), np.array([14.0, 11, 13])
BASIS = np.random.default_rng(0).normal(size=(4, 3, 3))
PARAMS = np.array([0.8, -0.5, 0.3])
SURPLUS = BASIS @ PARAMS
X_NESTS, Y_NESTS = np.array([0, 0, 1]), np.array([0, 1, 0, 1])


def nested(x_rho=0.5, y_rho=0.7, x_scale=1.0, y_scale=1.3):
    return tm.NestedLogit(X_NESTS, x_rho, x_scale), tm.NestedLogit(Y_NESTS, y_rho, y_scale)


FAMILIES = {
    "logit": (tm.Logit(), tm.Logit()),
    "by side": (tm.Logit(0.4), tm.Logit(2.0)),
    "by type": (tm.Logit([0.5, 1, 2, 1.5]), tm.Logit([1, 0.3, 0.8])),
    "nested": nested(),
    "nested by type": nested(np.linspace(0.2, 1, 8).reshape(4, 2), [0.3, 0.9], [1, 2, 0.5, 1]),
}


def population(shocks, size=1.0, singles=True):
    return tm.logit.solve(SURPLUS, size * N, size * M, shocks, singles=singles).matching
