"""Pools of markets, survey variances and declared cells, on synthetic data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tumatch_jax as tm

from ..limit.markets import BASIS, PARAMS, SURPLUS, M, N, nested
from .poisson import poisson_fit
from .test_inference import assert_standard_normal

METHODS = ["moments", "distance", "likelihood"]
PEOPLE = {
    1970: (N, M),
    1980: (N[::-1] * [3, 1, 1, 0.4], M * [0.3, 1, 3]),
    1990: (M[[0, 1, 2, 0]], N[1:]),
}
HIDDEN = np.eye(4, 3, dtype=bool) & [True, False, True]


def pool(shocks, size=1000, surplus=SURPLUS):
    solved = {
        k: tm.large.solve(surplus, size * n, size * m, shocks) for k, (n, m) in PEOPLE.items()
    }
    return tm.Markets({key: eq.matching for key, eq in solved.items()}, "year")


def sampled(markets, size, seed):
    drawn = {key: mu.sample(size, 3 * seed + k) for k, (key, mu) in enumerate(markets.items())}
    return tm.Markets(drawn, "year")


def surveyed(mu, rng):
    """Couples weigh 8 and singles 50."""
    parts = [(mu.couples, 8), (mu.x_singles, 50), (mu.y_singles, 50)]
    counts = [weight * rng.poisson(part / weight) for part, weight in parts]
    variances = tuple(count * weight for count, (_, weight) in zip(counts, parts, strict=True))
    return tm.Matching(*counts, variances=variances)


def hiding(mu, **declared):
    singles = (mu.x_singles, mu.y_singles) if mu.has_singles else ()
    return tm.Matching(np.where(HIDDEN, np.nan, mu.couples), *singles, **declared)


def test_a_pooled_logit_fit_is_a_poisson_regression():
    rng = np.random.default_rng(0)
    shapes = {"a": (4, 3), "b": (2, 5), "c": (3, 3), "d": (4, 4)}
    bases = {key: rng.normal(size=(*shape, 3)) for key, shape in shapes.items()}
    bases["a"][..., 2] = bases["b"][..., 2] = 0
    counts = {k: [rng.uniform(500, 900, s) for s in (shape, *shape)] for k, shape in shapes.items()}
    data = {
        "a": tm.Matching(*counts["a"]),
        "b": surveyed(tm.Matching(*counts["b"]), rng),
        "c": tm.Matching(counts["c"][0]),
        "d": tm.Matching(counts["d"][0] * (1 - np.eye(4)), *counts["d"][1:], forbidden="x == y"),
    }
    fit = tm.large.estimate(tm.Markets(data), bases)
    params, covariance = poisson_fit(list(data.values()), list(bases.values()))
    np.testing.assert_allclose(fit.params, params, atol=1e-9)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-6)
    np.testing.assert_allclose(fit["b"].surplus, bases["b"] @ params, atol=1e-8)
    assert (
        np.isneginf(np.diag(fit.surplus["d"])).all() and not np.diag(fit["d"].fitted.couples).any()
    )
    assert "4 by market" in fit.summary() and "2 x 5 to 4 x 4" in fit.summary()


@pytest.mark.parametrize(
    "estimate",
    [
        *(lambda d, method=m: tm.large.estimate(d, BASIS, nested(), method) for m in METHODS),
        lambda d: tm.estimate(d, BASIS, nested(), seed=4),
    ],
    ids=[*METHODS, "simulated"],
)
def test_a_pool_of_one_is_the_plain_fit(estimate):
    data = pool(nested())[1970].sample(2000)
    plain, pooled = estimate(data), estimate(tm.Markets({1: data}))
    np.testing.assert_allclose(pooled.params, plain.params, rtol=1e-10)
    np.testing.assert_allclose(pooled.covariance, plain.covariance, rtol=1e-8)
    assert tm.specification_test(pooled).p_value == pytest.approx(
        tm.specification_test(plain).p_value
    )
    ours, theirs = (tm.counterfactual(f, surplus_change=0.3).total for f in (pooled[1], plain))
    np.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize("method", METHODS)
def test_markets_identify_a_rho_that_no_one_market_does(method):
    data, cells, shocks = pool(nested()), np.eye(12).reshape(4, 3, 12), nested(tm.Free(0.8))
    fit = tm.large.estimate(data, cells, shocks, method)
    assert abs(fit.shock_params[0] - 0.5) < 0.01 * fit.shock_std_errors[0]
    with pytest.raises(tm.IdentificationError, match="pool several markets"):
        tm.large.estimate(data[1970], cells, shocks, method)


def test_labelled_shock_parameters_serve_markets_with_different_types():
    ages, markets = pd.Series(range(20, 26), pd.Index(range(20, 26), name="age")), {}
    for key, own in {"young": ages[:4], "old": ages[2:]}.items():
        surplus = pd.DataFrame(-abs(own.values[:, None] - own.values), own.index, own.index)
        truth = tm.Logit(np.exp(0.1 * (own.values - 20)))
        markets[key] = tm.large.solve(surplus, 1e4 * N, 1e4 * N[::-1], truth).matching
    shocks = tm.Logit(np.exp(tm.Free(0.0) * (ages - 20)))
    fit = tm.large.estimate(tm.Markets(markets), "I(abs(age_x - age_y))", shocks, "likelihood")
    np.testing.assert_allclose([*fit.params, *fit.shock_params], [0, -1, 0.1], atol=1e-5)


def test_a_simulated_pool_errs_as_stated():
    data = sampled(pool(nested()), 2000, 0)
    exact = tm.large.estimate(data, BASIS, nested())
    fits = [tm.estimate(data, BASIS, nested(), seed, 1024) for seed in range(6)]
    assert_standard_normal(
        [(f.params - exact.params) / np.sqrt(np.diag(f.simulation_covariance)) for f in fits]
    )
    ours, theirs = (tm.counterfactual(f[1980], surplus_change=0.5).total for f in (fits[0], exact))
    assert (abs(ours["change"] - theirs["change"]) < 4 * ours["std_error"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_errors_and_the_test_are_calibrated_under_unequal_weights(method):
    whole, rng = pool(nested(), 30_000), np.random.default_rng(0)
    surveys = (tm.Markets({k: surveyed(mu, rng) for k, mu in whole.items()}) for _ in range(60))
    fits = [tm.large.estimate(data, BASIS, nested(), method) for data in surveys]
    assert_standard_normal([(fit.params - PARAMS) / fit.std_errors for fit in fits])
    tests = [fit.test or tm.specification_test(fit) for fit in fits]
    assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > 1e-3


def test_equal_weights_are_a_sample_size():
    mu = pool(nested())[1970].sample(3000)
    counts = 20 * mu.couples, 20 * mu.x_singles, 20 * mu.y_singles
    weighted = tm.Matching(*counts, variances=tuple(20 * part for part in counts))
    ours, plain = (
        tm.large.estimate(data, BASIS, nested(), "likelihood") for data in (weighted, mu)
    )
    np.testing.assert_allclose(ours.covariance, plain.covariance, rtol=1e-5)
    assert ours.statistics["log_likelihood"] == pytest.approx(plain.statistics["log_likelihood"])
    assert ours.statistics["effective_parameters"] == pytest.approx(3, rel=0.2)
    for options in ({"sample_size": 3000}, {"sampling": "market"}):
        with pytest.raises(tm.InputError, match="leave out"):
            tm.large.estimate(weighted, BASIS, **options)


def test_the_bootstrap_draws_each_market_with_its_weights():
    rng = np.random.default_rng(1)
    data = tm.Markets({k: surveyed(mu, rng) for k, mu in pool(tm.Logit(), 10_000).items()})
    fit = tm.large.estimate(data, BASIS)
    assert_standard_normal((tm.bootstrap(fit, 60).estimates - fit.params) / fit.std_errors)


def test_a_view_is_refused_where_the_whole_is_needed_and_the_reverse():
    fit = tm.large.estimate(pool(tm.Logit()), BASIS)
    for needs_whole in (tm.specification_test, tm.bootstrap):
        with pytest.raises(tm.InputError, match="whole fit"):
            needs_whole(fit[1980])
    for needs_one in (tm.counterfactual, tm.elasticities, tm.plots.residuals, tm.plots.surplus):
        with pytest.raises(tm.InputError, match=r"\[1970\]"):
            needs_one(fit)
    with pytest.raises(tm.InputError, match="no market is 1975"):
        fit[1975]


class TestUnreportedCells:
    @pytest.mark.parametrize("singles", [True, False])
    def test_logit_leaves_them_out_of_the_regression(self, singles):
        mu = tm.large.solve(SURPLUS, N, M, singles=singles).matching.sample(4000)
        for declared in ("unreported", "forbidden"):
            data = hiding(mu, **{declared: HIDDEN})
            fit = tm.large.estimate(data, BASIS)
            params, covariance = poisson_fit([data], [BASIS])
            np.testing.assert_allclose(fit.params, params, atol=1e-8)
            np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)

    @pytest.mark.parametrize("method", METHODS)
    def test_beyond_logit_they_are_not_forbidden_cells(self, method):
        whole = pool(nested())[1970]
        fit = tm.large.estimate(hiding(whole, unreported=HIDDEN), BASIS, nested(), method)
        np.testing.assert_allclose(fit.params, PARAMS, atol=1e-5)
        np.testing.assert_allclose(fit.fitted.couples, whole.couples, rtol=1e-4)
        wrong = tm.large.estimate(hiding(whole, forbidden=HIDDEN), BASIS, nested(), method)
        assert np.abs(wrong.params - PARAMS).max() > 0.01

    @pytest.mark.slow
    @pytest.mark.parametrize("method", METHODS)
    def test_errors_allow_for_them(self, method):
        whole = pool(nested())[1970]
        samples = (hiding(whole.sample(50_000, seed), unreported=HIDDEN) for seed in range(60))
        fits = [tm.large.estimate(data, BASIS, nested(), method) for data in samples]
        assert_standard_normal([(fit.params - PARAMS) / fit.std_errors for fit in fits])
        tests = [fit.test or tm.specification_test(fit) for fit in fits]
        assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > 1e-3

    @pytest.mark.parametrize("declared", ["unreported", "forbidden"])
    def test_the_simulated_estimator_agrees(self, declared):
        data = hiding(pool(nested())[1970].sample(5000), **{declared: HIDDEN})
        fit, exact = (
            tm.estimate(data, BASIS, nested(), 0, 1024),
            tm.large.estimate(data, BASIS, nested()),
        )
        assert (
            abs(fit.params - exact.params) < 4 * np.sqrt(np.diag(fit.simulation_covariance))
        ).all()

    def test_mixed_marriages_alone_give_the_true_gap(self):
        groups = np.arange(5)
        surplus = -1.0 * abs(groups[:, None] - groups)
        whole = tm.large.solve(surplus, [1000] * 5, [1000] * 5, singles=False).matching
        data = tm.Matching(whole.couples * (1 - np.eye(5)), unreported="x == y")
        assert tm.large.estimate(data, "I(abs(x - y))").params == pytest.approx([-1])
        for reveals in (tm.large.surplus, lambda d: tm.invert(d, tm.Logit()), tm.sorting):
            with pytest.raises(tm.InputError, match="unreported"):
                reveals(data)


@pytest.mark.parametrize("estimate", [tm.large.estimate, tm.estimate])
@pytest.mark.parametrize("pooled", [False, True])
def test_what_a_fit_holds_estimates_it_again(estimate, pooled, tmp_path):
    rows = pd.read_csv(tm.example_households())
    rows["year"] = np.resize([1970, 1980, 1990], len(rows))
    data = tm.read_households(rows, "educ", market="year" if pooled else None)
    formula = "C(year) + " * pooled + "I(educ_x == educ_y)"
    tm.save(estimate(data, formula, tm.Logit()), tmp_path / "fit.tumatch")
    fit = tm.load(tmp_path / "fit.tumatch")
    again = estimate(fit.data, fit.basis, fit.specification)
    np.testing.assert_allclose(again.params, fit.params, atol=1e-8)
