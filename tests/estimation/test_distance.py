"""Minimum distance with free shocks, and in thin cells. All data are synthetic."""

import numpy as np
import pytest
from scipy import stats

import tumatch_jax as tm

GAPS = np.abs(np.subtract.outer(np.arange(20), np.arange(20))) / 19
BASIS, NESTS = np.dstack([1 + 0 * GAPS, GAPS]), np.arange(20) // 5
N, M = np.random.default_rng(0).uniform(1, 2, (2, 20))


def population(shocks, types=20):
    return tm.large.solve(-3 - GAPS[:types, :types], N[:types], M[:types], shocks).matching


def test_it_does_not_gain_by_shrinking_a_nest():
    data = population(tm.NestedLogit(NESTS, 0.7)).sample(30_000, 0)
    fit, best = (
        tm.large.estimate(data, BASIS, tm.NestedLogit(NESTS, tm.Free(0.7)), method)
        for method in ("distance", "likelihood")
    )
    assert abs(fit.shock_params[0] - 0.7) < 2 * fit.shock_std_errors[0]
    assert abs(fit.shock_params[0] - best.shock_params[0]) < best.shock_std_errors[0]


@pytest.mark.parametrize("sampling", ["households", "market"])
def test_it_does_not_matter_whose_scale_is_the_unit(sampling):
    data, free = population(tm.Logit()).sample(30_000, 0), tm.Logit(tm.Free(1.0))
    y, x, fixed = (
        tm.large.estimate(data, BASIS, pair, "distance", sampling=sampling)
        for pair in ((tm.Logit(), free), (free, tm.Logit()), tm.Logit())
    )
    assert y.shock_params * x.shock_params == pytest.approx(1, abs=1e-4)
    assert y.value == pytest.approx(x.value) and y.value <= fixed.value
    assert sampling == "market" or abs(y.shock_params[0] - 1) < 2 * y.shock_std_errors[0]


def test_its_statistic_is_that_of_least_squares_on_log_odds():
    data = population(tm.Logit(), 6).sample(20_000, 0)
    mu, x, y = data.couples.ravel(), data.x_singles, data.y_singles
    logs = 2 * np.log(mu) - np.add.outer(np.log(x), np.log(y)).ravel()
    ones = np.ones((6, 6))
    variance = np.diag(4 / mu) + np.kron(np.diag(1 / x), ones) + np.kron(ones, np.diag(1 / y))
    root, basis = np.linalg.inv(np.linalg.cholesky(variance)), BASIS[:6, :6]
    squares = np.linalg.lstsq(root @ basis.reshape(36, 2), root @ logs)[1][0]
    assert tm.large.estimate(data, basis, method="distance").value == pytest.approx(squares)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shocks", [tm.NestedLogit(NESTS[:10], 0.5), tm.Probit(1.3)], ids=repr)
def test_thin_cells_do_not_bias_it(shocks, weighted):
    """With about 12 couples to a cell, half a couple in each is more than a standard error."""
    whole, z = population(shocks, 10), []
    size = 1200 * whole.households / whole.couples.sum()
    for seed in range(40):
        parts = whole.sample(round(size), seed).to_frame()["count"].to_numpy().astype(int)
        kinds = np.repeat(np.arange(120), parts)
        weights = np.random.default_rng(seed).lognormal(0, 0.5 * weighted, len(kinds))
        counts, squares = (
            (c[:100].reshape(10, 10), c[100:110], c[110:])
            for c in (np.bincount(kinds, w, 120) for w in (weights, weights**2))
        )
        data = tm.Matching(*counts, variances=squares if weighted else None)
        fit = tm.large.estimate(data, BASIS[:10, :10], shocks, "distance")
        level = np.array([1, GAPS[:10, :10].mean()])
        z.append(level @ (fit.params - [-3, -1]) / np.sqrt(level @ fit.covariance @ level))
    assert abs(np.mean(z)) < stats.norm.isf(5e-4) / np.sqrt(len(z))


def test_unreported_cells_settle_in_a_whole_market():
    shocks, hidden = tm.NestedLogit([0, 0, 1, 1], tm.Free(0.6)), np.eye(4, k=1, dtype=bool)
    mu = tm.large.solve(-19 * GAPS[:4, :4], [8, 1, 3, 5], [2, 7, 5, 3], shocks).matching
    mu = mu.sample(200_000, 0)
    data = tm.Matching(mu.couples * ~hidden, mu.x_singles, mu.y_singles, unreported=hidden)
    fit = tm.large.estimate(data, BASIS[:4, :4], shocks, "distance", sampling="market")
    assert abs(fit.shock_params[0] - 0.6) < 4 * fit.shock_std_errors[0]


@pytest.mark.parametrize("method", ["moments", "distance", "likelihood"])
def test_errors_hold_under_a_wrong_model_with_unreported_and_forbidden_cells(method):
    gaps, nests = 19 * GAPS[:4, :4], [0, 0, 1, 1]
    surplus = 1 - 0.8 * gaps + 0.5 * np.random.default_rng(3).normal(size=(4, 4))
    surplus[0, 3] = -np.inf
    people = [8e5, 1e5, 3e5, 5e5], [2e5, 7e5, 5e5, 3e5]
    counts = tm.large.solve(surplus, *people, tm.NestedLogit(nests, 0.6)).matching.to_frame()
    counts, hidden = counts["count"].to_numpy() * (np.arange(24) != 6), np.arange(16) == 6

    def fit(c):
        cells = {"forbidden": np.isinf(surplus), "unreported": hidden.reshape(4, 4)}
        data = tm.Matching(c[:16].reshape(4, 4), c[16:20], c[20:], **cells)
        shocks = tm.NestedLogit(nests, tm.Free(0.6))
        found = tm.large.estimate(data, np.dstack([1 + 0 * gaps, gaps]), shocks, method)
        return np.r_[found.params, found.shock_params], np.sqrt(np.diag(found.covariance))

    theta, errors = fit(counts)
    moved = [fit(counts + move)[0] - theta for move in np.diag(np.sqrt(counts))[counts > 0]]
    np.testing.assert_allclose(errors, np.linalg.norm(moved, axis=0), rtol=0.02)
