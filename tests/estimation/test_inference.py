"""Quick, seeded versions of the studies in experiments/inference.py, and exact comparisons."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tumatch_jax as tm
from experiments import inference_trials as study
from experiments.inference_trials import AGE, BASIS, FAMILIES, FREE, SCHOOL, SURPLUS
from tumatch_jax.demand import cell_system

NESTED = FAMILIES["nested"]


@pytest.fixture(scope="module")
def limit():
    return tm.logit.solve(SURPLUS, 5e4 * study.X_SHARES, 5e4 * study.Y_SHARES, NESTED).matching


@pytest.fixture(scope="module")
def data(limit):
    return limit.sample(50_000, seed=1)


@pytest.fixture(scope="module")
def exact(data):
    return tm.logit.estimate(data, BASIS, NESTED)


@pytest.fixture(scope="module")
def fit(data):
    return tm.estimate(data, BASIS, NESTED, draws=2**14)


def assert_standard_normal(z):
    """By column. Each bound is exceeded by chance one time in 10,000."""
    z = np.asarray(z)
    assert (np.abs(z.mean(0)) < stats.norm.isf(5e-5) / np.sqrt(len(z))).all()
    lower, upper = stats.chi2.ppf([5e-5, 1 - 5e-5], len(z))
    assert ((lower < (z**2).sum(0)) & ((z**2).sum(0) < upper)).all()


@pytest.mark.parametrize(
    "case",
    [
        ("probit", "households", "simulation"),
        pytest.param(("nested", "market", "sampling"), marks=pytest.mark.slow),
        pytest.param(("nested", "households", "sampling"), marks=pytest.mark.slow),
        pytest.param(("probit", "market", "simulation"), marks=pytest.mark.slow),
    ],
    ids="-".join,
)
def test_errors_are_as_large_as_stated_and_a_true_model_passes(case):
    trials = [study.coverage_trial(2 * seed, *case) for seed in range(60)]
    assert_standard_normal([(t["estimate"] - t["truth"]) / t["std_error"] for t in trials])
    assert sum(t["rejected"][0] for t in trials) <= stats.binom.isf(1e-4, 60, 0.05)


def test_logit_is_rejected_on_correlated_probit_data():
    assert all(study.power_trial(seed)["rejected"] for seed in range(5))


def test_the_test_has_uniform_p_values_in_closed_form_with_thin_cells(limit):
    fits = (tm.logit.estimate(limit.sample(600, seed), BASIS, NESTED) for seed in range(150))
    assert stats.kstest([tm.specification_test(f).p_value for f in fits], "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_a_saturated_model_cannot_be_tested(data):
    with pytest.raises(tm.InputError, match="nothing is left to test"):
        tm.specification_test(tm.logit.estimate(data, np.eye(36).reshape(6, 6, 36)))


@pytest.mark.parametrize(
    "scheme", ["sobol", *(pytest.param(s, marks=pytest.mark.slow) for s in ("plain", "importance"))]
)
def test_simulation_noise_is_measured_under_every_scheme(scheme, data, exact):
    fits = [tm.estimate(data, BASIS, NESTED, seed, 1024, scheme=scheme) for seed in range(40)]
    assert_standard_normal(
        [(f.params - exact.params) / np.sqrt(np.diag(f.simulation_covariance)) for f in fits]
    )


def test_sobol_draws_are_much_less_noisy(data):
    plain, sobol = (
        tm.estimate(data, BASIS, NESTED, 0, 2**13, scheme=s) for s in ("plain", "sobol")
    )
    assert np.trace(sobol.simulation_covariance) < np.trace(plain.simulation_covariance) / 2


@pytest.mark.parametrize("singles", [True, False])
@pytest.mark.parametrize("sampling", ["households", "market"])
def test_gumbel_standard_errors_are_the_closed_forms(sampling, singles, data):
    data = data if singles else tm.Matching(data.couples)
    basis = BASIS if singles else {name: BASIS[name] for name in ("same school", "age gap")}
    fit = tm.estimate(data, basis, tm.Logit(), draws=2**14, sampling=sampling, sample_size=900)
    exact = tm.logit.estimate(data, basis, sampling=sampling, sample_size=900)
    np.testing.assert_allclose(fit.std_errors, exact.std_errors, rtol=0.1)
    assert (
        np.abs(fit.params - exact.params) < 4 * np.sqrt(np.diag(fit.simulation_covariance))
    ).all()
    assert not fit.notes


def test_iteration_gives_the_dense_answer(data, exact, monkeypatch):
    monkeypatch.setattr(cell_system, "_LARGEST_DENSE", 0)
    np.testing.assert_allclose(
        tm.logit.estimate(data, BASIS, NESTED).covariance, exact.covariance, rtol=1e-6
    )


def test_intervals_and_wald_tests(fit):
    lower, upper = fit.conf_int(0.9).T
    assert fit.wald_test("constant", upper[0]).p_value == pytest.approx(0.1)
    np.testing.assert_allclose(upper - lower, 2 * stats.norm.ppf(0.95) * fit.std_errors)
    joint = fit.wald_test([[1, 1, 0], [1, -1, 0]], [-0.3, -2.7])
    assert joint.statistic == pytest.approx(
        fit.wald_test(["constant", "same school"], [-1.5, 1.2]).statistic
    )
    assert joint.df == 2
    with pytest.raises(tm.InputError, match="dependent"):
        fit.wald_test(["constant", "constant"])


class TestShockParameters:
    @pytest.mark.slow
    def test_rho_agrees_with_the_closed_form(self, data):
        fit = tm.estimate(data, BASIS, FREE["nested"][0], draws=2**13)
        exact = tm.logit.estimate(data, BASIS, FREE["nested"][0], "likelihood")
        assert fit.shock_names == ("rho",) and fit.shocks[0].rho == fit.shock_params[0]
        assert abs(fit.shock_params[0] - 0.5) < 4 * fit.shock_std_errors[0]
        assert abs(fit.shock_params - exact.shock_params) < 4 * np.sqrt(
            fit.simulation_covariance[-1, -1]
        )
        assert "unit of utility" in fit.notes[-1]
        ours, theirs = (tm.counterfactual(f, n=1.3 * data.n).x_utility for f in (fit, exact))
        assert (np.abs(ours["change"] - theirs["change"]) < 4 * ours["std_error"]).all()

    @dataclasses.dataclass
    class SchoolTaste(tm.Shocks):
        weight: float

        def draw(self, key, own_type, n_partners):
            z = jax.random.normal(key, (n_partners + 3,))
            return z[2:] + self.weight * jnp.append(0, z[SCHOOL])

    @pytest.mark.parametrize(
        ("model", "truth"),
        [
            (lambda a: tm.AttributeShocks(np.c_[SCHOOL, AGE], [1.0, a], residual=0.5), 0.7),
            pytest.param(
                lambda a: tm.Probit(cov=1.0, loadings=a * np.r_[0, 2 * SCHOOL - 1]),
                0.6,
                marks=pytest.mark.slow,
            ),
            (lambda a: (tm.Probit(), tm.Probit(a)), 1.6),
            pytest.param(SchoolTaste, 1.4, marks=pytest.mark.slow),
        ],
        ids=["attribute scale", "loading", "ratio of scales", "own class"],
    )
    def test_recovery(self, model, truth):
        market = tm.Market.simulate(
            SURPLUS, 2e5 * study.X_SHARES, 2e5 * study.Y_SHARES, model(truth)
        )
        fit = tm.estimate(
            tm.solve(market).matching, BASIS, model(tm.Free(1.0)), 1, 2**13, sampling="market"
        )
        assert abs(fit.shock_params[0] - truth) < 4 * fit.shock_std_errors[0] < abs(1 - truth)

    def test_an_estimate_on_its_bound_is_flagged(self, data):
        fit = tm.estimate(data, BASIS, tm.NestedLogit(SCHOOL, tm.Free(0.9, lower=0.8)), draws=2048)
        assert fit.shock_params[0] == 0.8 and any("bound" in note for note in fit.notes)

    @pytest.mark.parametrize(
        ("shocks", "basis", "why", "names"),
        [
            (tm.Logit(tm.Free(1.0)), BASIS, "rescale", ["scale"]),
            (
                (tm.Probit(tm.Free(1.0)), tm.Probit(tm.Free(2.0))),
                BASIS,
                "rescale",
                ["scale_x", "scale_y"],
            ),
            (
                tm.Probit(cov=1.0, loadings=tm.Free(1.0) * np.ones(7)),
                BASIS,
                "preferences",
                ["loadings"],
            ),
            (FREE["nested"][0], np.eye(36).reshape(6, 6, 36), "mimic", ["rho"]),
            (tm.NestedLogit(np.arange(6), tm.Free(0.5)), BASIS, "cannot identify", ["rho"]),
        ],
    )
    def test_what_the_data_cannot_identify_is_named(self, data, shocks, basis, why, names):
        with pytest.raises(tm.IdentificationError, match=why) as caught:
            tm.estimate(data, basis, shocks, draws=2048)
        assert caught.value.columns == names


class TestInversion:
    @pytest.mark.parametrize("singles", [True, False])
    def test_gumbel_gives_the_closed_form_and_bounds_empty_cells(self, singles):
        couples = np.array([[900.0, 200, 0], [300, 800, 150], [120, 260, 700]])
        data = tm.Matching(couples, *([[500, 400, 300]] * 2 if singles else []))
        result = tm.invert(data, tm.Logit(), draws=2**16, sample_size=data.households / 10)
        full = couples > 0
        # The log of a share counted on k draws errs by 1 / sqrt(k); four such logs enter.
        error = 2 / np.sqrt(result.support[full].min())
        np.testing.assert_allclose(
            result.surplus[full], tm.logit.surplus(data)[full], atol=4 * error
        )
        assert np.isnan(result.surplus[0, 2]) and np.isnan(result.upper_bound[full]).all()
        if singles:
            error = 2 / np.sqrt(2**16 * 30 / data.n[0])
            assert result.upper_bound[0, 2] == pytest.approx(
                np.log(30**2 / 500 / 300), abs=4 * error
            )

    def test_the_surplus_it_finds_makes_the_data_optimal_under_probit(self, data):
        shocks, options = FAMILIES["probit"], {"seed": 2, "draws": 4096}
        surplus = tm.invert(data, shocks, **options).surplus
        attained = (data.couples * surplus).sum() + tm.entropy(data, shocks, **options)
        assert tm.social_surplus(surplus, data.n, data.m, shocks, **options) == pytest.approx(
            attained, rel=1e-9
        )


class TestCounterfactuals:
    CHANGE = np.where(np.eye(6, k=3), -np.inf, 0.2 * BASIS["same school"])

    def test_closed_form_errors_match_the_delta_method_by_differences(self, data, exact):
        new_n = data.n * np.r_[0, 1, 1, 2, 1, 1]

        def change(params):
            surplus = exact.basis @ params
            before = tm.logit.solve(surplus, data.n, data.m, NESTED)
            after = tm.logit.solve(surplus + self.CHANGE, new_n, data.m, NESTED)
            couples = after.matching.couples - before.matching.couples
            return np.r_[
                couples.ravel(), couples.sum(0) / data.m, after.y_utility - before.y_utility
            ]

        slopes = (
            np.array(
                [change(exact.params + h) - change(exact.params - h) for h in 1e-4 * np.eye(3)]
            )
            / 2e-4
        )
        result = tm.counterfactual(exact, n=new_n, surplus_change=self.CHANGE)
        rows = pd.concat(
            [result.couples, result.y_marriage_rate, result.y_utility], ignore_index=True
        )
        np.testing.assert_allclose(rows["change"], change(exact.params), atol=1e-6)
        errors = np.sqrt(np.diag(slopes.T @ exact.covariance @ slopes))
        np.testing.assert_allclose(rows["std_error"], errors, rtol=1e-4, atol=1e-8)
        assert result.x_utility.loc[0, ["after", "change", "std_error"]].isna().all()

    @pytest.mark.slow
    def test_simulated_changes_err_as_stated(self, data):
        # An enormous sample leaves only the simulation's noise.
        options = {"m": data.m * np.r_[1.5, 1, 1, 1, 1, 0.5], "surplus_change": self.CHANGE}

        def rows(fit):
            result = tm.counterfactual(fit, **options)
            return pd.concat(
                [result.total, result.x_utility[:1], result.y_marriage_rate[:1]], ignore_index=True
            )

        truth = rows(tm.logit.estimate(data, BASIS, NESTED))["change"]
        trials = [
            rows(tm.estimate(data, BASIS, NESTED, seed, 1024, sample_size=1e12))
            for seed in range(90)
        ]
        assert_standard_normal([(t["change"] - truth) / t["std_error"] for t in trials])

    def test_elasticities_match_differences(self, data, exact):
        def logs(surplus=exact.surplus, n=data.n):
            mu = tm.logit.solve(surplus, n, data.m, NESTED).matching
            return np.log(np.r_[mu.couples.ravel(), mu.x_singles, mu.y_singles])

        step = 1e-5
        by_surplus = (
            logs(exact.surplus + step * np.outer(np.eye(6)[1], np.eye(6)[4])) - logs()
        ) / step
        by_people = (logs(n=data.n * np.exp(step * np.eye(6)[2])) - logs()) / step
        np.testing.assert_allclose(tm.elasticities(exact)[1, 4], by_surplus, atol=1e-4)
        np.testing.assert_allclose(
            tm.elasticities(exact, "population")["x", 2], by_people, atol=1e-4
        )

    def test_one_call_compares_families(self, data):
        comparison = tm.compare(data, BASIS, {"logit": tm.Logit(), "nested": NESTED}, draws=4096)
        assert comparison.tests["logit"].p_value < 1e-4 < comparison.tests["nested"].p_value
        assert "Specification test" in comparison.summary() and "nested" in repr(comparison)
        total = comparison.counterfactual(surplus_change=0.1)["total"]
        assert (total.xs("lower", axis=1, level=1) > 0).all(axis=None)
