import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import tumatch_jax as tm
from tumatch_jax.limit.economy import Large

from .markets import FAMILIES, SURPLUS, M, N, nested, population

families = pytest.mark.parametrize("shocks", FAMILIES.values(), ids=FAMILIES)


@pytest.mark.parametrize("model", ["homoskedastic", "gender_heteroskedastic"])
def test_reproduces_the_published_equilibria(census, data_folder, model):
    data, basis = census
    thetas, stored = (
        np.loadtxt(data_folder / "census1970" / "fits" / f"{model}_{name}.txt")
        for name in ("thetas", "muxy_norm")
    )
    shocks = tm.Logit(), tm.Logit(thetas[0] if len(thetas) > 30 else 1.0)
    eq = tm.logit.solve(basis @ thetas[-30:], data.n, data.m, shocks)
    np.testing.assert_allclose(eq.matching.couples / data.households, stored, rtol=1e-7)


@families
@pytest.mark.parametrize("singles", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_solve_and_inversion_undo_each_other(shocks, singles):
    surplus = SURPLUS.copy()
    surplus[0, :2] = -np.inf  # a whole nest
    eq = tm.logit.solve(surplus, N, M, shocks, singles=singles)
    assert eq.gap < 1e-12 and eq.infeasibility < 1e-12
    np.testing.assert_allclose(np.r_[eq.matching.n, eq.matching.m], np.r_[N, M], rtol=1e-12)
    revealed = tm.logit.surplus(eq.matching, shocks)
    if singles:
        np.testing.assert_allclose(revealed, surplus, atol=1e-10)
    else:
        assert N @ eq.u == pytest.approx(M @ eq.v)
    again = tm.logit.solve(revealed, N, M, shocks, singles=singles)
    np.testing.assert_allclose(again.matching.couples, eq.matching.couples, rtol=1e-10)


@pytest.mark.parametrize("singles", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", ["logit", "nested"])
def test_hard_markets_converge(family, singles):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        surplus = rng.choice([1, 500]) * rng.uniform(-1, 1, (4, 3)) + rng.choice([-500, 0, 500])
        n, m = np.exp(3 * rng.normal(size=4)), np.exp(3 * rng.normal(size=3))
        m *= 1 if singles and seed % 2 else n.sum() / m.sum()
        scales = rng.choice([0.01, 1], 2)
        shocks = [*map(tm.Logit, scales)] if family == "logit" else nested(0.05, 0.6, *scales)
        eq = tm.logit.solve(surplus, n, m, shocks, singles=singles)
        assert max(eq.gap, eq.infeasibility) < 1e-9
        assert np.isfinite(eq.transfers).all()
        np.testing.assert_allclose(np.r_[eq.matching.n, eq.matching.m], np.r_[n, m], rtol=1e-8)


def test_small_shocks_give_the_optimal_assignment():
    margins = np.vstack([np.kron(np.eye(4), np.ones(3)), np.tile(np.eye(3), 4)])
    best = scipy.optimize.linprog(-SURPLUS.ravel(), margins, np.r_[N, M])
    eq = tm.logit.solve(SURPLUS, N, M, tm.Logit(1e-4))
    most_entropy = 1e-4 * (N.sum() * np.log(4) + M.sum() * np.log(5))
    assert -1e-9 < -best.fun - np.vdot(eq.matching.couples, SURPLUS) < most_entropy


def test_equal_sides_share_a_huge_surplus_so_that_their_singles_are_equal():
    eq = tm.logit.solve(SURPLUS + 500, N, M, (tm.Logit(1), tm.Logit(3)))
    assert 0 < eq.matching.x_singles.sum() < 1e-40
    assert eq.matching.x_singles.sum() / eq.matching.y_singles.sum() == pytest.approx(1)


def test_non_convergence_raises():
    with pytest.raises(tm.SolveError, match="did not converge"):
        tm.logit.solve(1e6 * SURPLUS, N, M, tm.Logit(1e-12))


def test_labels_and_types_with_nobody():
    table = pd.DataFrame(SURPLUS, list("abcd"), list("pqr"))
    eq = tm.logit.solve(table, {"d": 3, "c": 0, "b": 2, "a": 1}, M)
    mu = eq.matching
    assert list(mu.x_labels) == list("abcd") and np.isnan(eq.u).tolist() == [0, 0, 1, 0]
    np.testing.assert_allclose(mu.n, [1, 2, 0, 3])
    np.testing.assert_allclose(
        mu.couples**2, np.exp(SURPLUS) * np.outer(mu.x_singles, mu.y_singles)
    )
    assert np.isneginf(tm.logit.surplus(mu)[2]).all()


@families
def test_curvature_is_the_derivative_of_demand_which_is_that_of_utility(shocks):
    matching = population(shocks)
    sides, rng = Large().economy(matching, shocks).sides, np.random.default_rng(1)
    for side, shape in zip(sides, [(4, 4), (3, 5)], strict=True):
        utilities, direction = rng.normal(size=(2, *shape))
        utilities[0, 1:3] = -np.inf
        up, down = (side.choices(utilities + h * direction) for h in (1e-6, -1e-6))
        shares = np.exp(side.choices(utilities).log_shares)
        slope = shares * np.einsum("xyk,xk->xy", side.slopes(utilities), direction)
        np.testing.assert_allclose((np.exp(up[0]) - np.exp(down[0])) / 2e-6, slope, atol=1e-7)
        assert (up[1] - down[1]) / 2e-6 == pytest.approx((shares * direction).sum(axis=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.logit.solve(SURPLUS, N, M, tm.Probit()), "no closed form"),
        (lambda: tm.logit.solve(SURPLUS, N, M, tm.Logit(0)), "positive scale"),
        (lambda: tm.logit.solve(SURPLUS, 0 * N, 0 * M), "nobody"),
        (lambda: tm.logit.solve(SURPLUS, N, 2 * M, singles=False), "same number"),
        (lambda: tm.logit.surplus(tm.Matching([[1]], [0], [1])), "no singles"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tm.InputError, match=message):
        call()


@pytest.mark.parametrize("shape", [(1, 1), pytest.param((2, 7), marks=pytest.mark.slow)])
def test_odd_shapes_meet_choo_and_siows_equations(shape):
    rng = np.random.default_rng(0)
    surplus, n, m = rng.normal(size=shape), *(rng.uniform(1, 9, size) for size in shape)
    mu = tm.logit.solve(surplus, n, m).matching
    np.testing.assert_allclose(np.r_[mu.n, mu.m], np.r_[n, m], rtol=1e-12)
    singles = np.outer(mu.x_singles, mu.y_singles)
    np.testing.assert_allclose(mu.couples**2, np.exp(surplus) * singles, rtol=1e-11)
