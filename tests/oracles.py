"""Random markets, and answers to them that share no code with the engine."""

import numpy as np
from scipy import optimize, sparse

import tumatch_jax as tm


def family(name, own, partners, rng):
    if name == "logit":
        return tm.Logit(rng.uniform(0.2, 2, own))
    if name == "probit":
        factors = rng.normal(size=(partners + 1, 2))
        return tm.Probit(cov=factors @ factors.T + rng.integers(2) * np.eye(partners + 1))
    if name == "nested":
        return tm.NestedLogit(np.arange(partners) % 2, rng.choice([0.01, 0.4, 1.0]))
    assert name == "attributes"
    return tm.AttributeShocks(np.column_stack(np.divmod(np.arange(partners), 2)), [1.0, 0.5])


def joint_values(market):
    """(I, J) what each couple would add to the total, over both staying single."""
    x, y, eps, eta = market.x_types, market.y_types, market.x_shocks, market.y_shocks
    return market.surplus[np.ix_(x, y)] + eps[:, y + 1] + eta[:, x + 1].T - eps[:, :1] - eta[:, 0]


def best_value(market):
    """The optimum of the problem over pairs of individuals, which ignores separability."""
    gains, w, z = joint_values(market), market.x_weights, market.y_weights
    alone = w @ market.x_shocks[:, 0] + z @ market.y_shocks[:, 0]
    if (w == 1).all() and (z == 1).all():
        gains = np.maximum(gains, 0) if market.singles else gains
        return alone + gains[optimize.linear_sum_assignment(gains, maximize=True)].sum()
    i, j = np.nonzero(gains > (0 if market.singles else -np.inf))
    if not len(i):
        return alone
    k, unit = np.arange(len(i)), np.median(np.abs(gains[i, j])) or 1.0
    rows = sparse.coo_array(
        (np.ones(2 * len(k)), (np.r_[i, len(w) + j], np.r_[k, k])), (len(w) + len(z), len(k))
    )
    kind = "ub" if market.singles else "eq"
    tight = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
    result = optimize.linprog(
        -gains[i, j] / unit, **{f"A_{kind}": rows, f"b_{kind}": np.r_[w, z]}, options=tight
    )
    assert result.success
    return alone - unit * result.fun


def assert_stable(market, eq, tolerance):
    """From u, v and pairs() alone: feasible, nobody blocks, and couples share what they make."""
    gains = joint_values(market)
    u, v = eq.u - market.x_shocks[:, 0], eq.v - market.y_shocks[:, 0]
    assert (u[:, None] + v >= gains - tolerance).all()
    pairs = eq.pairs()
    i, j = pairs["i"].to_numpy(), pairs["j"].to_numpy()
    np.testing.assert_allclose(u[i] + v[j], gains[i, j], atol=tolerance, rtol=1e-12)
    for surplus, who, weights in ((u, i, market.x_weights), (v, j, market.y_weights)):
        alone = weights - np.bincount(who, pairs["mass"], len(weights))
        assert (alone > -1e-8).all()
        if market.singles:
            assert (surplus >= -tolerance).all()
            assert (surplus[alone > 1e-8] <= tolerance).all()
        else:
            assert (alone < 1e-8).all()


def whole_estimation_lp(market, data, basis):
    """The LP of Proposition 5, written out as the paper has it. Returns its optimum."""
    n_x, n_y, n_k = basis.shape
    people = len(market.x_types) + len(market.y_types)
    costs, columns = [], []
    sides = ((market.x_types, market.x_shocks), (market.y_types, market.y_shocks))
    for side, (types, shocks) in enumerate(sides):
        for person, option in np.ndindex(shocks.shape):
            if option == 0 and not market.singles:
                continue
            column = np.zeros(people + n_x * n_y + n_k)
            column[side * len(market.x_types) + person] = 1
            if option:
                x, y = (types[person], option - 1)[:: 1 - 2 * side]
                column[people + x * n_y + y] = 1 - 2 * side
                column[-n_k:] = basis[x, y] / 2
            costs.append(-shocks[person, option])
            columns.append(column)
    moments = np.tensordot(data.couples, basis, 2)
    right = np.r_[market.x_weights, market.y_weights, np.zeros(n_x * n_y), moments]
    result = optimize.linprog(costs, A_eq=np.transpose(columns), b_eq=right / right.max())
    assert result.success
    return -result.fun * right.max()
