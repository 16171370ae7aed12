"""Standard errors and notes under heavy tails."""

import numpy as np
import pandas as pd
import pytest

from experiments.continuous_designs import AMENITIES, PRODUCTIVITY, couples, incomes, workers
from tumatch_jax.continuous import affinity, wages
from tumatch_jax.continuous.jackknife import heavy_tails

from . import oracles

LABELS = [f"home{k}" for k in range(60)]


def with_a_rich_husband():
    x, y, _ = couples(3, 60, [0.6])
    x.iloc[7], y.iloc[7] = 9, -0.5
    return x.set_axis(LABELS), y.set_axis(LABELS)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"standardize": False}, {"symmetric": True}], ids=str)
def test_the_errors_are_those_of_leaving_each_couple_out(options):
    (x, y), weights = with_a_rich_husband(), np.tile([1.0, 2.0], 30)
    result = affinity(x, y, survey_weight=weights, **options)
    x, y = x.to_numpy()[:, 0], y.to_numpy()[:, 0]
    expected = oracles.deletion_errors(
        lambda kept: oracles.one_affinity(x[kept], y[kept], weights[kept], **options), weights
    )
    # The other 59 couples enter to first order.
    np.testing.assert_allclose(result.std_errors.iloc[0], expected, rtol=0.03)


@pytest.mark.slow
def test_the_errors_of_wages_are_those_of_leaving_each_worker_out():
    records = workers(2, 60)[0]
    records.loc[7, ["skill", "risk", "wage"]] = 7, 0, 9

    def fit(kept):
        return wages(records[kept], "skill", "risk", "wage", "risk", PRODUCTIVITY)

    whole = fit(np.ones(60, bool))
    expected = oracles.deletion_errors(lambda kept: fit(kept).params, np.ones(60))
    np.testing.assert_allclose(whole.std_errors, expected, rtol=0.15)
    assert "labelled 7, far out in 'skill'" in whole.notes[-1]


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_note_names_the_record_by_its_label_and_the_cure(symmetric):
    x, y = with_a_rich_husband()
    weights = np.arange(60) > 2  # positions shift when records are left out
    result = affinity(y.add_suffix("_f"), x, survey_weight=weights, symmetric=symmetric)
    assert "labelled 'home7', far out in 'trait1" in result.notes[-1]
    assert "logs or ranks" in result.notes[-1]
    assert not affinity(x.rank(), y.rank(), symmetric=symmetric).notes


def test_saliency_and_the_rank_test_ignore_the_units_under_heavy_tails_too():
    x, y = with_a_rich_husband()
    scaled, raw = affinity(x, y), affinity(100 * x, y, standardize=False)
    np.testing.assert_allclose(raw.standardized_covariance, scaled.covariance, rtol=1e-4)


def test_a_record_without_which_sorting_is_perfect_is_named():
    x = pd.Series(np.linspace(-1, 1, 40), LABELS[:40])
    y = x.copy()
    x["home7"] = 12
    assert any("fails without" in n and "'home7'" in n for n in affinity(x, y).notes)


def test_normal_attributes_and_rare_dummies_have_no_heavy_tails():
    random = np.random.default_rng(0)
    for size in (3, 20, 300, 20_000):
        frame = pd.DataFrame(random.normal(size=(size, 20))).assign(rare=np.eye(1, size)[0])
        assert heavy_tails(frame.assign(text="a")).empty


def test_wages_look_at_tails_as_the_formulas_leave_them():
    records = workers(2, 120)[0]
    records = records.assign(skill=np.exp(1.5 * records["skill"]))
    fit = wages(records, "skill", "risk", "wage", "risk", "log(skill) + log(skill):risk")
    assert not any("carry" in note for note in fit.notes)
    records = workers(2, 120)[0]
    records.loc[5, "wage"] += 6  # a slip of the pen
    fit = wages(records, "skill", "risk", "wage", AMENITIES, PRODUCTIVITY)
    assert "labelled 5, far out in 'wage'" in fit.notes[-1]


@pytest.mark.slow
def test_with_lognormal_incomes_the_errors_match_the_spread_or_a_note_warns():
    fits = [affinity(*incomes(seed, 120), standardize=False) for seed in range(100)]
    estimates, errors = np.array([(f.params[0], f.std_errors.iloc[0, 0]) for f in fits]).T
    missed = np.abs(estimates - np.median(estimates)) > 1.96 * errors
    silent = missed & [not fit.notes for fit in fits]
    assert silent.mean() < 0.05 + 2 * np.sqrt(0.05 * 0.95 / 100)
    draws = np.random.default_rng(0).integers(100, size=(500, 100))
    ratios = np.log(errors[draws].mean(axis=1) / estimates[draws].std(axis=1))
    assert abs(np.log(errors.mean() / estimates.std())) < 2.5 * ratios.std()
