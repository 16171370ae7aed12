"""Probed tests against dense ones and their level, and analyses in batches."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tumatch_jax as tm
from tumatch_jax.analysis import batches, cell_covariance, probes
from tumatch_jax.analysis.outcomes import state_at
from tumatch_jax.model.matching import stacked, unstacked

FORMULA = "I(abs(x - y))"
slow = pytest.mark.slow


def market(types, people=1000):
    """A synthetic surplus under which about half marry, and the two populations."""
    places, rng = np.arange(types), np.random.default_rng(0)
    surplus = 2 - 2 * np.log(types) - 3 * abs(places[:, None] - places) / types
    return surplus, *rng.integers(people // 2, 3 * people // 2, (2, types))


def population(types, shocks=None):
    return tm.large.solve(*market(types), shocks or tm.Logit()).matching


def survey(whole, households, seed):
    rng, shares = np.random.default_rng(seed), stacked(whole)
    kinds = rng.choice(len(shares), households, p=shares / shares.sum())
    weights = rng.lognormal(0, 0.5, households)
    counts, squares = (
        unstacked(np.bincount(kinds, w, len(shares)), whole.couples.shape)
        for w in (weights, weights**2)
    )
    return tm.Matching(*counts, variances=squares)


def score(test):
    return stats.norm.isf(test.p_value)


def assert_level(tests):
    z = np.array([score(test) for test in tests])
    assert abs(z.mean()) < 3.5 / np.sqrt(len(z)) and z.std() < 1 + 3.5 / np.sqrt(2 * len(z))


@settings(derandomize=True, deadline=None, max_examples=8)
@given(fixed=st.integers(0, 5), directions=st.integers(0, 6), seed=st.integers(0, 999))
def test_probes_measure_a_trace_and_a_norm_without_bias(fixed, directions, seed):
    rng = np.random.default_rng(seed)
    root, known = rng.normal(size=(20, 200)) / 10, rng.normal(size=(directions, 200))
    matrix = np.diag(rng.uniform(0.5, 1, 200)) + root.T @ root + known.T @ known
    exact, found = rng.normal(size=(200, fixed)), []
    for k in range(60):
        drawn = probes.Probes((1, 10**6), exact, k)
        z = drawn.vectors
        np.testing.assert_allclose(z @ (z.T @ exact), exact, atol=1e-10)
        found.append(drawn.norms(z.T @ matrix @ z, known))
    errors = np.array(found) - [np.trace(matrix), (matrix**2).sum()]
    assert (np.abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()


def fit_of(case):
    whole = population(20)
    data = whole.sample(20_000)
    options = {"sampling": "market"} if case == "market" else {}
    if case == "simulated":
        return tm.estimate(data, FORMULA, tm.Logit(), draws=512)
    if case == "free":
        options = {"shocks": tm.NestedLogit(np.arange(20) // 5, tm.Free(0.8))}
        data = population(20, tm.NestedLogit(np.arange(20) // 5, 0.5)).sample(20_000)
    elif case == "market":
        data = tm.solve(tm.Market.simulate(*market(20), tm.Logit(), scheme="plain")).matching
    elif case == "pool":
        data = tm.Markets({k: whole.sample(20_000, k) for k in range(3)})
    elif case == "weights":
        data = survey(whole, 20_000, 0)
    elif case == "no singles":
        data = tm.Matching(data.couples)
    elif case == "unreported":
        couples = data.couples * (1 - np.eye(20))
        data = tm.Matching(couples, data.x_singles, data.y_singles, unreported="x == y")
    return tm.large.estimate(data, FORMULA, **options)


@pytest.mark.parametrize(
    "case", ["pool", "weights", "no singles", "unreported", "free", "market", "simulated"]
)
def test_the_probed_test_agrees_with_the_dense_one(case, monkeypatch):
    fit = fit_of(case)
    dense = tm.specification_test(fit)
    monkeypatch.setattr(probes, "FEW_CELLS", 0)
    probed = tm.specification_test(fit)
    # The probes' own standard error is about 1/32 of the statistic's.
    assert 0 < abs(score(probed) - score(dense)) < 4 / 32
    assert probed.df == pytest.approx(dense.df, rel=0.03)


@slow
def test_a_probed_test_has_its_level_and_power():
    def run(data):
        return tm.specification_test(tm.large.estimate(data, FORMULA))

    whole, nested = population(60), population(60, tm.NestedLogit(np.arange(60) // 15, 0.5))
    assert_level(run(whole.sample(50_000, seed)) for seed in range(30))
    assert run(nested.sample(10**6)).p_value < 1e-4


def test_many_thin_cells_of_a_survey_do_not_reject_a_true_model():
    whole = population(24)
    fits = (tm.large.estimate(survey(whole, 8000, seed), FORMULA) for seed in range(15))
    assert_level(map(tm.specification_test, fits))


@slow
def test_a_table_of_many_cells_is_tested_in_little_memory():
    fit = tm.large.estimate(population(120).sample(10**6), FORMULA)
    tracemalloc.start()
    try:
        test, peak = tm.specification_test(fit), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert abs(score(test)) < 4 and peak < 4 * 120**4


@pytest.mark.parametrize("singles", [True, False])
def test_probed_variances_are_those_of_the_whole_covariance(singles, monkeypatch):
    whole = population(20)
    state = state_at(tm.large.estimate(whole if singles else tm.Matching(whole.couples), FORMULA))
    weights = np.linspace(0.05, 0.2, 20), np.full(20, 0.1)
    matrix = cell_covariance.CellCovariance(state, *weights).matrix
    monkeypatch.setattr(cell_covariance, "FEW_CELLS", 0)
    probed, scales = cell_covariance.CellCovariance(state, *weights), np.diag(matrix) ** -0.5
    np.testing.assert_allclose(probed.variances(), np.diag(matrix), rtol=0.03)
    squares = ((matrix * np.outer(scales, scales)) ** 2).sum()
    assert probed.squared_norm(scales) == pytest.approx(squares, rel=0.03)


@slow
def test_a_probed_check_has_its_level_and_power(monkeypatch):
    monkeypatch.setattr(cell_covariance, "FEW_CELLS", 0)
    results = [tm.logit.check(*market(20), seed) for seed in range(25)]
    assert_level(result.test for result in results)
    z = np.concatenate([result.z[np.isfinite(result.z)] for result in results])
    assert abs(z.std() - 1) < 4 / np.sqrt(2 * len(z))
    assert not tm.logit.check(*market(20), simulated_shocks=tm.Logit(1.2)).passed


def test_batches_change_no_answer(monkeypatch):
    whole = population(5)
    pool = tm.Markets({k: whole.sample(5000, k) for k in range(2)})
    fit = tm.large.estimate(pool, FORMULA)

    def frames():
        slopes = [tm.elasticities(fit[0], to) for to in ("surplus", "population")]
        return [*slopes, tm.decompose(fit, 0, 1).couples, tm.decompose(fit, 0, 1).overall]

    at_once = frames()
    monkeypatch.setattr(batches, "_ENTRIES", 75)
    for ours, theirs in zip(frames(), at_once, strict=True):
        pd.testing.assert_frame_equal(ours, theirs)


@pytest.mark.parametrize("runs", [(1, 1), (2, 3)])
def test_noise_in_batches_keeps_the_order_of_its_directions(runs, monkeypatch):
    state, rng = state_at(tm.large.estimate(population(5), FORMULA)), np.random.default_rng(0)
    x, y = rng.normal(size=(5, 3, 5)), rng.normal(size=(5, 4, 5))
    state.noise = state.noise._replace(
        x=x, y=y, x_utility=x[..., 0], y_utility=y[..., 0], runs=runs
    )
    response = state.response
    whole = response.weights * response.propagate(shifts=response.shifts_of(state.noise))[0]
    monkeypatch.setattr(batches, "_ENTRIES", 160)
    found = np.full(whole.shape, np.nan)
    for directions, effects in batches.noise_effects(state):
        found[:, directions] = effects
    np.testing.assert_allclose(found, whole, atol=1e-10)


def test_a_whole_market_may_not_overfill_the_cells_that_expect_no_couple():
    surplus, n, m = market(24)
    mu = tm.solve(tm.Market.simulate(4 * surplus + 16, n, m, tm.Logit(), scheme="plain")).matching
    fit = tm.large.estimate(mu, FORMULA, sampling="market")
    assert tm.specification_test(fit).p_value > 1e-3
    stray = mu.couples.copy()
    stray.flat[fit.fitted.couples.argmin()] += 40
    fit = tm.large.estimate(
        tm.Matching(stray, mu.x_singles, mu.y_singles), FORMULA, sampling="market"
    )
    assert fit.fitted.couples.min() < 1 and tm.specification_test(fit).p_value < 1e-6
