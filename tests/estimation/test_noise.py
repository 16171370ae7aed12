"""What fits say of the noise from random points, against their spread over seeds."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tumatch_jax as tm
from tumatch_jax.estimation import notes
from tumatch_jax.estimation.fitting import model_of
from tumatch_jax.estimation.model import Estimate
from tumatch_jax.limit.integration import random_methods

from ..fixtures import FOLDER, random_points
from ..limit.attributes import NAMES, SCALES, crossed, market
from .test_inference import assert_standard_normal

slow = pytest.mark.slow
TYPES = crossed(2, 2, 2)
FORMULA = "I(race_x == race_y) + I(abs(educ_x - educ_y)) + I(abs(age_x - age_y))"


def shocks(scales=SCALES, residual="logit"):
    if residual == "logit":
        return tm.AttributeShocks(NAMES, scales) + tm.Logit()
    return tm.AttributeShocks(NAMES, scales, 1.0)


@functools.cache
def population(households, misfit=0.0, residual="logit"):
    """Exact shares. With `misfit`, of a surplus that the formula cannot give."""
    surplus, n, m = market(TYPES, TYPES, level=-2.0)
    surplus += misfit * np.random.default_rng(0).normal(size=surplus.shape)
    size = households / n.sum()
    family, points = shocks(residual=residual), 2**16 if residual == "logit" else 2**13
    return tm.large.solve(surplus, size * n, size * m, family, seed=99, points=points).matching


def likelihood(fit):
    return fit.statistics["log_likelihood"], fit.statistics["log_likelihood_error"]


def over_seeds(data, family, method, points, seeds=16):
    """A fit on many points, and others on few."""
    fit = functools.partial(tm.large.estimate, data, FORMULA, family, method)
    return fit(seed=98, points=64 * points), [fit(seed=k, points=points) for k in range(seeds)]


def assert_truthful(exact, fits):
    """In the root mean square, since one fit's error rests on few replicates."""
    values = np.array([[*f.params, *f.shock_params, likelihood(f)[0]] for f in [exact, *fits]])
    variances = [[*np.diag(f.simulation_covariance), likelihood(f)[1] ** 2] for f in fits]
    assert_standard_normal((values[1:] - values[0]) / np.sqrt(np.mean(variances, axis=0)))


@pytest.mark.parametrize(
    ("residual", "method", "is_free"),
    [
        ("logit", "likelihood", False),
        pytest.param("logit", "moments", False, marks=slow),
        pytest.param("logit", "likelihood", True, marks=slow),
        pytest.param("logit", "moments", True, marks=slow),
        pytest.param("normal", "likelihood", False, marks=slow),
    ],
)
def test_the_stated_noise_is_the_spread_over_seeds_under_a_wrong_model(residual, method, is_free):
    family = shocks([tm.Free(0.5), *SCALES[1:]] if is_free else SCALES, residual)
    points = 1024 if residual == "logit" else 64
    assert_truthful(*over_seeds(population(1e6, 0.1, residual), family, method, points))


def test_the_toll_on_the_log_likelihood_is_added_back():
    """A true model on exact shares can only lose by noise, and loses as much as its χ²."""
    exact, fits = over_seeds(population(1e6), shocks(), "likelihood", 256)
    best = likelihood(exact)[0]
    assert stats.ttest_1samp([f.value * f.sample_size for f in fits], best).pvalue < 1e-4
    assert stats.ttest_1samp([likelihood(f)[0] for f in fits], best).pvalue > 1e-4


@pytest.mark.parametrize("family", [tm.Logit(), tm.Probit()], ids=["closed form", "quadrature"])
@pytest.mark.parametrize("method", ["moments", "distance", "likelihood"])
def test_an_exact_method_has_no_error(family, method):
    fit = tm.large.estimate(population(1e4), FORMULA, family, method)
    assert likelihood(fit)[1] == 0 and "numerical error" not in fit.summary()


def test_points_grow_until_the_log_likelihood_is_steady():
    data = population(6e4, 0.3)
    few = tm.large.estimate(data, FORMULA, shocks(), "likelihood", points=8192)
    assert few.to_frame()["simulation_share"].max() < 0.1 and likelihood(few)[1] > 0.25
    assert "moves the log-likelihood" in few.notes[-1] and "numerical error" in few.summary()
    grown = tm.large.estimate(data, FORMULA, shocks(), "likelihood")
    assert grown.points > 8192 and likelihood(grown)[1] < 0.25 and not grown.notes


def test_a_note_says_when_noise_could_have_made_the_peak():
    shocks = [tm.NestedLogit([0, 0, 1], tm.Free(0.7, name)) for name in "ab"]
    data = tm.Matching([[40, 20, 3], [22, 40, 9], [2, 12, 30]], [20, 30, 25], [30, 15, 22])
    fit = tm.large.estimate(data, "I(abs(x - y))", tm.NestedLogit([0, 0, 1], 0.7))
    free = dataclasses.replace(fit, specification=tuple(shocks), shock_params=np.full(2, 0.7))
    model, point = model_of(free)
    for errors, count in (([0, 0, 0.1, 0.1], 1), ([9, 9, 0.1, 0.01], 0)):
        found = Estimate(point, 0, 0, [], np.eye(4), np.array([errors]), np.zeros(4), 1)
        assert len(notes.seed_notes(model, found)) == count


def test_a_note_says_when_points_can_grow_no_further(monkeypatch):
    monkeypatch.setattr(random_methods, "_points_within", lambda *limits: 4096)
    fit = tm.large.estimate(population(1e8, 0.1), FORMULA, shocks(), "likelihood")
    assert "of the variance and moves the log-likelihood" in fit.notes[-1]
    assert "grow no further" in fit.notes[-1]


@slow
def test_a_scale_that_noise_pushes_to_zero_is_not_called_certain():
    """Types of nearly equal size identify scales weakly, and few points hide what is left."""
    types, rng = crossed(3, 4, 5), np.random.default_rng(0)
    n, m = 5e4 * rng.lognormal(0, 0.15, (2, len(types)))
    surplus = market(types, types)[0]
    data = tm.large.solve(surplus, n, m, shocks(), seed=99, points=2**16).matching
    free = shocks([tm.Free(0.5) for _ in NAMES])
    fit = tm.large.estimate(data, FORMULA, free, "likelihood", points=512)
    assert any("raise points" in note for note in fit.notes)
    errors = np.sqrt(np.diag(fit.simulation_covariance))[-3:]
    assert (np.abs(fit.shock_params - SCALES) < stats.norm.isf(5e-5) * errors).all()


def test_a_comparison_names_the_families_that_noise_could_reorder():
    """The twin is the same distribution, on other coordinates of the points."""
    twin = tm.AttributeShocks(NAMES[::-1], SCALES[::-1]) + tm.Logit()
    families = {"one": shocks(), "its twin": twin, "logit": tm.Logit()}
    comparison = tm.compare(population(2e5), FORMULA, families, method="likelihood", points=256)
    assert comparison.ranking().astype(float).index[2] == "logit"
    assert "twin" in comparison.notes[0] and "logit" not in comparison.notes[0]
    assert "could change the order by AIC" in comparison.summary()
    del families["its twin"]
    assert not tm.compare(population(2e5), FORMULA, families, method="likelihood", points=256).notes


@slow
@pytest.mark.parametrize("method", ["likelihood", "moments"])
def test_noise_that_two_fits_share_cancels_in_their_difference(method):
    families = {"one": shocks(), "other": shocks(SCALES * [1.1, 1, 1])}
    compare = functools.partial(tm.compare, population(2e5, 0.1), FORMULA, families, method=method)
    rankings = [compare(seed=k, points=1024).ranking("log_likelihood") for k in range(16)]
    exact = compare(seed=98, points=2**16).ranking("log_likelihood")
    gaps = [np.diff(r["log_likelihood"][list(families)])[0] for r in [exact, *rankings]]
    stated = np.mean([r["behind_error"].max() ** 2 for r in rankings]) ** 0.5
    assert_standard_normal((np.array(gaps[1:]) - gaps[0])[:, None] / stated)


@slow
def test_couples_in_cells_that_no_point_reaches_are_owned_up_to():
    types = crossed(4, 6, 1)
    gaps = [np.abs(np.subtract.outer(codes, codes)) for codes in types.codes]
    basis, people = np.dstack([1 + 0 * gaps[0], gaps[0] ** 2, gaps[1]]), np.full(len(types), 1e5)
    one = tm.AttributeShocks(NAMES[:1], 1.0, 0.3)
    mu = tm.large.solve(pd.DataFrame(basis @ [-1, -1.5, -0.5], types, types), people, people, one)
    couples = mu.matching.couples.copy()
    couples.flat[np.argsort(couples, axis=None)[:20]] = 1
    data = tm.Matching(mu.matching.table(couples), mu.matching.x_singles, mu.matching.y_singles)

    exact = tm.large.estimate(data, basis, one, "likelihood")
    both = tm.AttributeShocks(NAMES[:2], [1.0, 1e-5], 0.3)
    fit = tm.large.estimate(data, basis, both, "likelihood", points=2048)
    assert any("too rare under the model" in note for note in fit.notes)
    assert 1 / 3 < (likelihood(exact)[0] - likelihood(fit)[0]) / likelihood(fit)[1] < 3
    assert (abs(fit.params - exact.params) < 3 * np.diag(fit.simulation_covariance) ** 0.5).all()


@slow
@pytest.mark.parametrize("method", ["likelihood", "moments"])
def test_a_scale_at_zero_has_no_standard_error_from_any_start(method):
    surplus, n, m = market(TYPES, TYPES, level=-2.0)
    truth = tm.large.solve(surplus, n, m, shocks([1.0, 0.7, 0.0]), points=2**16).matching
    family = shocks([1.0, 0.7, tm.Free(0.5)])
    fits = (
        tm.large.estimate(truth.sample(100_000, seed), FORMULA, family, method, points=2048)
        for seed in range(8)
    )
    fit = next(fit for fit in fits if fit.shock_params[0] == 0)
    again = tm.large.estimate(fit.data, FORMULA, family, method, points=2048, start=fit)
    assert np.isnan([*fit.shock_std_errors, *again.shock_std_errors]).all()
    assert again.std_errors == pytest.approx(fit.std_errors, rel=0.05)


def test_a_likelihood_ratio_says_when_noise_could_change_its_verdict():
    small, large = (random_points.fit(name) for name in random_points.FORMULAS)
    clear = tm.likelihood_ratio_test(small, large)
    assert 0 < clear.error < 2 * (likelihood(small)[1] + likelihood(large)[1])
    assert clear.p_range[1] < 0.01 and not clear.notes

    # The same fits, as if their statistic were 3.8.
    figures = large.statistics | {"log_likelihood": likelihood(small)[0] + 1.9}
    close = tm.likelihood_ratio_test(small, dataclasses.replace(large, statistics=figures))
    assert close.p_range[0] < close.p_value < close.p_range[1]
    assert close.p_range[0] == pytest.approx(stats.chi2.sf(3.8 + 2 * close.error, 1), rel=0.5)
    assert "could change the verdict at 5%" in close.notes[0]


def test_a_released_fit_at_other_points_still_gives_its_counterfactuals_and_tests():
    old = [tm.load(FOLDER / f"random_points_v2_{name}.tumatch") for name in random_points.FORMULAS]
    new = [random_points.fit(name, 2**14) for name in random_points.FORMULAS]
    assert "log_likelihood_error" not in old[1].statistics

    theirs, ours = (tm.counterfactual(f[1], surplus_change=-0.5).total.iloc[0] for f in (old, new))
    assert ours["std_error"] < theirs["std_error"]
    assert abs(theirs["change"] - ours["change"]) < 4 * theirs["std_error"]
    theirs, ours = (tm.likelihood_ratio_test(*fits) for fits in (old, new))
    assert abs(theirs.statistic - ours.statistic) < 4 * theirs.error
    assert tm.specification_test(old[0]).p_value < 0.01 < tm.specification_test(old[1]).p_value


@slow
def test_no_seed_decides_whether_race_matters_on_the_acs(acs):
    data, formula = acs

    def fitted(names, seed):
        family = tm.AttributeShocks(names, [tm.Free(0.5) for _ in names]) + tm.Logit()
        return tm.large.estimate(data, formula, family, "likelihood", seed=seed)

    exact = fitted(["race"], 0)  # by quadrature; the other two scales end at 0
    assert exact.shock_params == pytest.approx([0.85899], abs=1e-5)  # as in the release
    for fit in (fitted(NAMES, 0), fitted(NAMES, 2)):
        value, error = likelihood(fit)
        assert error < 0.25 and abs(value - likelihood(exact)[0]) < 4 * error
        noise = fit.simulation_covariance[-3, -3] ** 0.5
        assert abs(fit.shock_params[0] - exact.shock_params[0]) < 4 * noise
        assert noise**2 < 0.1 * fit.shock_std_errors[0] ** 2
        assert any("may overstate" in note for note in fit.notes)  # its z is over 3, its gain 0.84


@pytest.mark.parametrize("method", ["likelihood", pytest.param("distance", marks=slow)])
def test_shares_are_fitted_as_closely_as_counts(method):
    family = shocks([tm.Free(0.3), *SCALES[1:]])
    shares, counts = (
        tm.large.estimate(population(size), FORMULA, family, method, points=8192)
        for size in (1.0, 1e7)
    )
    assert shares.shock_params == pytest.approx(counts.shock_params, abs=0.02)
