"""The searches for shock parameters where they are hardest: on bounds and along valleys."""

import dataclasses

import numpy as np
import pytest

import tumatch_jax as tm

from ..limit.markets import BASIS, SURPLUS, M, N, nested, population


def test_a_parameter_on_its_bound_does_not_flatter_the_specification_test():
    data = population(nested()).sample(50_000)
    bounded, fixed = (
        tm.large.estimate(data, BASIS, nested(rho)) for rho in (tm.Free(0.95, lower=0.9), 0.9)
    )
    ours, theirs = tm.specification_test(bounded), tm.specification_test(fixed)
    assert bounded.shock_params[0] == 0.9 and ours.statistic == pytest.approx(theirs.statistic)


def test_the_likelihood_is_maximised_along_a_curved_valley(data_folder):
    data = tm.read_households(
        data_folder / "marriage_markets" / "households.csv",
        "age",
        weight="count",
        variance="squared_weights",
        market=["year", "states"],
        where={"age": slice(20, 25)},
    )

    def fit(rho):
        formula = "C(age_x):C(age_y) + C(year):C(states):(C(age_x) + C(age_y))"
        return tm.large.estimate(
            data, formula, tm.NestedLogit(np.arange(6) // 2, rho), "likelihood"
        )

    best = fit(tm.Free(0.3))
    nearby = np.clip(best.shock_params[0] + np.array([-0.05, 0.05]), 0.01, 1)
    assert best.history[0]["steps"] < 30
    assert all(fit(value).value <= best.value + 1e-12 for value in nearby)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moments", "likelihood"])
def test_a_loading_that_the_data_would_make_imaginary_ends_at_zero(method):
    data = tm.large.solve(SURPLUS, N, M, tm.Probit()).matching.sample(50_000, 0)
    shocks = tm.Probit(cov=1.0, loadings=tm.Free(0.5) * np.arange(4.0)), tm.Probit()
    fit, plain = (tm.large.estimate(data, BASIS, s, method) for s in (shocks, tm.Probit()))
    assert abs(fit.shock_params[0]) < 0.01 and np.isnan(fit.shock_std_errors[0])
    assert "effect vanishes" in fit.notes[0]
    assert (np.abs(fit.params - plain.params) < 0.01 * plain.std_errors).all()
    assert np.isfinite(tm.counterfactual(fit, surplus_change=0.1).total).all(axis=None)


GAPS = np.abs(np.subtract.outer(np.arange(4.0), np.arange(4.0)))
LINEAR = np.dstack([1 + 0 * GAPS, GAPS, np.arange(4.0)[:, None] + 0 * GAPS])
METHODS = ["moments", "distance", "likelihood"]


def sample(shocks, misfit=0.0, seed=0, size=100_000):
    surplus = LINEAR @ [1, -0.8, 0.2] + misfit * np.random.default_rng(seed).normal(size=(4, 4))
    return tm.large.solve(surplus, [8, 1, 3, 5], [2, 7, 5, 3], shocks).matching.sample(size, 0)


def nest_and_scale(rho, scale):
    return tm.NestedLogit([0, 0, 1, 1], rho), tm.Logit(scale)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("misfit", [0, 1])
def test_poor_starts_reach_the_same_answer(method, misfit):
    data = sample(nest_and_scale(0.6, 1.5), misfit, seed=1)
    best, *others = (
        tm.large.estimate(data, LINEAR, nest_and_scale(*map(tm.Free, start)), method)
        for start in [(0.5, 1), (1, 0.02), (0.1, 50), (0.02, 0.02)]
    )
    assert misfit or best.shock_params == pytest.approx([0.635, 1.482], abs=0.001)
    for fit in others:
        assert (abs(fit.shock_params - best.shock_params) < 0.01 * best.shock_std_errors).all()
        assert fit.shock_std_errors == pytest.approx(best.shock_std_errors, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_ridge_that_rises_for_ever_is_named(method):
    """These data want the x side's scale below 0, which is the y side's beyond infinity."""
    x, y = np.array([8e3, 1e3, 3e3, 5e3]), np.array([2e3, 7e3, 5e3, 3e3])
    data = tm.Matching(np.exp(-1 - 0.4 * GAPS) * np.outer(x**-0.1, y**1.1), x, y)
    fit = tm.large.estimate(data, LINEAR, (tm.Logit(), tm.Logit(tm.Free(1.0))), method)
    assert fit.shock_params[0] > 30 and any("flat ridge" in note for note in fit.notes)


AGES = np.arange(4.0)


def grouped(scale):
    return tm.AttributeShocks(np.array([[0], [0], [1], [1]]), scale) + tm.Logit()


def expected_counts(shocks, size):
    mu = tm.large.solve(LINEAR @ [1, -0.8, 0.2], [8, 1, 3, 5], [2, 7, 5, 3], shocks).matching
    parts = mu.couples, mu.x_singles, mu.y_singles
    return tm.Matching(*(size * part / mu.households for part in parts))


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, "drawn"])
def test_a_z_that_rejects_where_the_likelihood_ratio_does_not_is_named(method):
    for size, z_rejects, ratio_rejects in ((500, 0, 0), (2400, 1, 0), (20_000, 1, 1)):
        data, free = expected_counts(grouped(1), size), grouped(tm.Free(0.5))
        fits = [tm.large.estimate(data, LINEAR, s, "likelihood") for s in (tm.Logit(), free)]
        gain = np.diff([fit.statistics["log_likelihood"] for fit in fits])[0]
        assert (2 * gain > 2.71) == ratio_rejects
        if method == "drawn":
            fit = tm.estimate(data, LINEAR, free, draws=2**14)
        else:
            fit = tm.large.estimate(data, LINEAR, free, method)
        assert (fit.shock_params[0] > 1.96 * fit.shock_std_errors[0]) == z_rejects
        assert any("may overstate" in note for note in fit.notes) == (z_rejects > ratio_rejects)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "value", "free", "is_named"),
    [
        (grouped, 1, tm.Free(0.5, lower=0.01), True),
        (grouped, 1, tm.Free(0.5, upper=0.99), False),  # on a bound it has no z
        (
            lambda loading: tm.Probit(cov=1.0, loadings=loading * np.r_[0, AGES]),
            0.5,
            tm.Free(-0.3),
            True,
        ),
        (lambda slope: tm.Logit(np.exp(slope * AGES)), 0.1, tm.Free(0.01), False),
        (lambda scale: (tm.Logit(), tm.Logit(scale)), 1, tm.Free(0.5), False),
        (lambda rho: tm.NestedLogit([0, 0, 1, 1], rho), 0.6, tm.Free(0.5), False),
    ],
)
def test_only_a_parameter_that_enters_as_its_square_has_its_z_doubted(
    family, value, free, is_named
):
    def fitted(size, marker):
        data = expected_counts(family(value), size)
        return tm.large.estimate(data, LINEAR, family(marker), "likelihood")

    z = fitted(1e5, tm.Free(free.start)).to_frame()["z"].iloc[-1]
    fit = fitted(1e5 * (2.5 / z) ** 2, free)
    assert any("may overstate" in note for note in fit.notes) == is_named


def test_a_parameter_that_the_data_barely_move_is_named():
    data = sample(nest_and_scale(0.6, 1.0), size=150)
    data = tm.Matching(*(0.05 * part for part in (data.couples, data.x_singles, data.y_singles)))
    fit = tm.large.estimate(data, LINEAR, nest_and_scale(tm.Free(0.5), 1.0), "likelihood")
    assert any("flat ridge" in note and "tm.profile" in note for note in fit.notes)


@pytest.mark.parametrize("method", ["distance", "likelihood"])
def test_a_second_peak_is_named_and_the_higher_one_kept(method):
    """From 0 the scale first falls, away from the data's 1.5, and then rises to it."""
    data, place = sample((tm.Logit(), tm.Logit(1.5))), tm.Free(0.1, "place", 0, 1)
    shocks = tm.Logit(), tm.Logit(1.3 - 0.8 * place + 2 * place**2)
    fit = tm.large.estimate(data, LINEAR, shocks, method)
    best = tm.large.estimate(data, LINEAR, (tm.Logit(), tm.Logit(tm.Free(1.0))), method)
    assert fit.shocks[1].scale == pytest.approx(best.shock_params[0], abs=1e-3)
    assert any(note.startswith("A second peak, at place = 0,") for note in fit.notes)


def test_a_fit_that_ended_where_its_effect_vanishes_can_start_another():
    data = tm.large.solve(SURPLUS, N, M, tm.Logit()).matching.sample(50_000, 0)
    shocks = tm.Probit(loadings=tm.Free(0.5) * np.arange(4.0)[:, None]) + tm.Logit(), tm.Logit()
    fit = tm.large.estimate(data, BASIS, shocks, "likelihood")
    other = tm.large.solve(SURPLUS, N, M, shocks).matching.sample(5_000_000, 0)
    stuck = dataclasses.replace(fit, shock_params=np.zeros(1))
    again = tm.large.estimate(other, BASIS, shocks, "likelihood", start=stuck)
    assert abs(abs(again.shock_params[0]) - 0.5) < 4 * again.shock_std_errors[0]


def test_shares_give_the_moments_estimate_of_a_large_sample():
    wrong = SURPLUS + np.random.default_rng(0).normal(0, 0.3, SURPLUS.shape)
    mu = tm.large.solve(wrong, N, M, nested()).matching
    parts = [part / mu.households for part in (mu.couples, mu.x_singles, mu.y_singles)]
    shares, counts = (
        tm.large.estimate(tm.Matching(*(k * p for p in parts)), BASIS, nested(tm.Free(0.7)))
        for k in (1, 1e7)
    )
    assert shares.shock_params == pytest.approx(counts.shock_params, abs=2e-3)


def test_a_small_samples_noise_does_not_send_a_search_away_from_its_start():
    gaps, nests = np.abs(np.subtract.outer(range(4), range(4))), [0, 0, 1, 1]
    truth = tm.large.solve(
        -0.3 - 0.5 * gaps, [4, 2, 1, 3], [1, 2, 4, 2], tm.NestedLogit(nests, 0.5)
    )
    data, basis = truth.matching.sample(300, 35), np.dstack([1 + 0 * gaps, gaps])
    free, at_one = (
        tm.large.estimate(data, basis, tm.NestedLogit(nests, rho), "likelihood")
        for rho in (tm.Free(0.05), 1.0)
    )
    assert free.statistics["log_likelihood"] > at_one.statistics["log_likelihood"] + 0.5
