"""Solving, inverting and estimating a large market beyond the logit family."""

import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm

from ..estimation.test_inference import assert_standard_normal
from .markets import BASIS, PARAMS, SURPLUS, M, N, nested

slow = pytest.mark.slow


def sides(make):
    return make(3), make(4)


def covariance(partners):
    factors = np.random.default_rng(partners).normal(size=(partners + 1, partners + 1))
    return tm.Probit(cov=factors @ factors.T / partners + 0.3 * np.eye(partners + 1))


def neighbours(correlation):
    return sides(lambda partners: tm.NeighbourShocks(np.arange(partners), correlation))


FAMILIES = [
    pytest.param(tm.Probit(), id="probit"),
    pytest.param((tm.Probit([0.5, 1, 2, 1]), nested()[1]), id="mixed"),
    pytest.param(neighbours(0.7), id="neighbours", marks=slow),
    pytest.param(sides(covariance), id="covariance", marks=slow),
    pytest.param(
        sides(lambda k: tm.Probit(loadings=np.arange(k + 1.0)) + tm.Logit(0.5)),
        id="sum",
        marks=slow,
    ),
]


@pytest.mark.parametrize("shocks", FAMILIES)
@pytest.mark.parametrize("singles", [True, False])
def test_solve_and_inversion_undo_each_other_and_the_finite_solver_agrees(shocks, singles):
    surplus = SURPLUS.copy()
    surplus[0, 0], surplus[3, 2] = -np.inf, -12
    eq = tm.large.solve(surplus, N, M, shocks, singles=singles)
    assert eq.gap < 1e-10 and eq.infeasibility < 1e-10
    revealed = tm.large.surplus(eq.matching, shocks)
    if singles:
        np.testing.assert_allclose(revealed, surplus, atol=1e-8)
    else:
        assert N @ eq.u == pytest.approx(M @ eq.v)
    again = tm.large.solve(revealed, N, M, shocks, singles=singles)
    np.testing.assert_allclose(again.matching.couples, eq.matching.couples, rtol=1e-8)
    assert tm.large.check(
        surplus, 200 * N, 200 * M, shocks=shocks, singles=singles, significance=1e-3
    ).passed


def test_the_check_tells_logit_draws_from_probit():
    logit = tm.Logit(np.sqrt(6) / np.pi)
    result = tm.large.check(SURPLUS, 3000 * N, 3000 * M, shocks=tm.Probit(), simulated_shocks=logit)
    assert result.p_value < 1e-6 and "too far from the large market" in str(result)


@pytest.mark.parametrize("singles", [True, False])
@pytest.mark.parametrize(
    "shocks", [tm.Probit(), (tm.Probit(), nested(y_rho=0.1)[1])], ids=["probit", "mixed"]
)
def test_hard_markets_converge(shocks, singles):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        surplus = rng.choice([1, 50]) * rng.uniform(-1, 1, (4, 3)) + rng.choice([-30, 0, 30])
        n, m = np.exp(3 * rng.normal(size=4)), np.exp(3 * rng.normal(size=3))
        n[0] *= seed % 3 > 0
        m *= 1 if singles and seed % 2 else n.sum() / m.sum()
        eq = tm.large.solve(surplus, n, m, shocks, singles=singles)
        assert max(eq.gap, eq.infeasibility) < 1e-9
        np.testing.assert_allclose(np.r_[eq.matching.n, eq.matching.m], np.r_[n, m], rtol=1e-7)


@pytest.mark.parametrize("method", ["moments", "distance", "likelihood"])
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        pytest.param(lambda a: (tm.Probit(np.exp(a * np.arange(4))), tm.Probit()), 0.3, id="slope"),
        pytest.param(neighbours, 0.6, id="correlation", marks=slow),
    ],
)
def test_parameters_are_recovered_from_the_population(model, truth, method):
    data = tm.large.solve(SURPLUS, 1e4 * N, 1e4 * M, model(truth)).matching
    fit = tm.large.estimate(data, BASIS, model(tm.Free(0.1)), method)
    error = np.r_[fit.params - PARAMS, fit.shock_params - truth]
    assert (np.abs(error) < 0.01 * np.sqrt(np.diag(fit.covariance))).all()


@slow
@pytest.mark.parametrize("method", ["moments", "distance", "likelihood"])
def test_integration_noise_is_as_large_as_stated_and_kept_small(method):
    shocks = sides(covariance)
    data = tm.large.solve(SURPLUS, 5e3 * N, 5e3 * M, shocks, points=2**13).matching
    fits = [tm.large.estimate(data, BASIS, shocks, method, seed=k, points=64) for k in range(1, 17)]
    assert_standard_normal(
        [(f.params - PARAMS) / np.sqrt(np.diag(f.simulation_covariance)) for f in fits]
    )
    assert "raise points" in fits[0].notes[-1] and "Sim. share" in fits[0].summary()
    default = tm.large.estimate(data, BASIS, shocks, method)
    assert default.to_frame()["simulation_share"].max() < 0.1 and not default.notes
    again = tm.large.estimate(data, BASIS, shocks, method, points=default.points)
    assert (np.abs(again.params - default.params) < 0.1 * default.std_errors).all()


def test_the_census_and_choo_and_siow_under_probit(census, data_folder):
    fit = tm.large.estimate(*census, tm.Probit())
    np.testing.assert_allclose(fit.params[:3], [-5.14887, -0.08727, -1.05404], atol=1e-5)
    assert fit.statistics["log_likelihood"] / fit.sample_size == pytest.approx(-4.0619718, abs=1e-7)
    couples, singles = (
        np.loadtxt(data_folder / "choo_siow" / f) for f in ("marr.txt", "n_singles.txt")
    )
    ages = pd.Index((np.arange(16, 76) - 30) / 10, name="a")
    data = tm.Matching(pd.DataFrame(couples, ages, ages), *singles.T)
    fit = tm.large.estimate(data, "a_x + a_y + I(a_x^2) + I(a_y^2) + a_x:a_y", tm.Probit())
    wanted = [-5.3059, 0.7432, -1.4122, -1.2086, -1.2177, 2.3622]
    np.testing.assert_allclose(fit.params, wanted, atol=1e-4)
