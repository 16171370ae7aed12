import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tumatch_jax as tm
from experiments import jobs
from experiments.continuous_designs import AMENITIES, PRODUCTIVITY, workers
from tumatch_jax.continuous import wages
from tumatch_jax.continuous.wage_formulas import formula_parts, record_cells
from tumatch_jax.model.formulas import Formula

from . import oracles

RECORDS, TRUTH = workers(2, 120)
RECORDS = RECORDS.assign(
    years=(RECORDS["skill"] + 12).round().astype(int),
    sex=["f", "m"] * 60,
    sector=np.where(RECORDS["risk"] > 0, "mine", "shop"),
)
X, Y = ["skill", "years", "sex"], ["risk", "sector"]
SPREAD = RECORDS["skill"].std()


def fitted(records=RECORDS, amenities=AMENITIES, productivity=PRODUCTIVITY, **options):
    return wages(records, X, Y, options.pop("wage", "wage"), amenities, productivity, **options)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_estimate_maximises_the_likelihood_as_the_paper_writes_it(weighted):
    # Uncentred, with ties, and with terms whose joint parts overlap.
    records = RECORDS.assign(skill=RECORDS["skill"].round(1) + 1, risk=RECORDS["risk"].round(1) - 1)
    weights = np.tile([1, 1 + weighted], 60) / (120 + 60 * weighted)
    fit = fitted(records, "risk + I((skill - risk)^2)", PRODUCTIVITY, survey_weight=weights)
    skill, risk = np.meshgrid(records["skill"], records["risk"], indexing="ij")
    data = [risk, (skill - risk) ** 2], [skill, skill * risk], records["wage"].to_numpy(), weights
    np.testing.assert_allclose(fit.params, oracles.best_wage_parameters(TRUTH, *data), atol=2e-5)
    value, expected = oracles.wage_likelihood(fit.params, *data)
    np.testing.assert_allclose(fit.fitted, expected, atol=1e-8)
    if not weighted:
        assert fit.statistics["log_likelihood"] == pytest.approx(120 * value)
        assert fit.r_squared == pytest.approx(1 - np.var(data[2] - expected) / np.var(data[2]))


def test_every_estimate_is_in_the_wages_unit_and_files_are_read(tmp_path):
    RECORDS.assign(pay=np.exp(RECORDS["wage"])).to_csv(tmp_path / "workers.csv", index=False)
    fit, scaled = fitted(), fitted(tmp_path / "workers.csv", wage="1e6 * log(pay)")
    np.testing.assert_allclose(scaled.params, 1e6 * fit.params, rtol=1e-6)
    np.testing.assert_allclose(scaled.std_errors, 1e6 * fit.std_errors, rtol=1e-6)
    assert list(fit.to_frame().index[-3:]) == [
        "productivity: skill:risk",
        "scale: workers",
        "scale: firms",
    ]


@pytest.mark.parametrize(
    "formula, expected",
    [
        ("scale(skill):risk", lambda w, j: (w.skill - RECORDS.skill.mean()) / SPREAD * j.risk),
        (
            "I(-(years - 2 * risk)^3 / exp(risk))",
            lambda w, j: (2 * j.risk - w.years) ** 3 / np.exp(j.risk),
        ),
        ("I(abs(years - 12 - risk))", lambda w, j: abs(w.years - 12 - j.risk)),
        (
            "I((sex == 'f') & (risk > 0)):skill",
            lambda w, j: (w.sex == "f") * (j.risk > 0) * w.skill,
        ),
        ("sex * sector", lambda w, j: (w.sex == "m") * (j.sector == "shop")),
        ("sex.map({'f': 2, 'm': 5}):`risk`", lambda w, j: np.where(w.sex == "f", 2, 5) * j.risk),
        (Formula("I(gap * skill * risk)", gap=3), lambda w, j: 3 * w.skill * j.risk),
    ],
)
def test_a_term_is_right_at_the_pairs_that_did_not_form(formula, expected):
    cells = record_cells(RECORDS, np.full(120, 1 / 120))
    parts = formula_parts(formula, "amenities", cells, X)[0][-1].parts
    worker, job = (RECORDS.iloc[k.ravel()].reset_index() for k in np.indices((120, 120)))
    np.testing.assert_allclose((parts.x @ parts.y.T).ravel(), expected(worker, job), 1e-9, 1e-9)


@pytest.mark.parametrize(
    "amenities, productivity, names",
    [
        ("skill", "risk", []),
        ("risk", "skill * risk + I(skill + risk)", ["productivity: I(skill + risk)"]),
        ("risk + I(2 * risk + 1)", PRODUCTIVITY, ["amenity: I(2 * risk + 1)"]),
        ("risk", "I(risk * skill) + skill:risk", ["productivity: skill:risk"]),
        ("risk + I(0 * risk)", PRODUCTIVITY, ["amenity: I(0 * risk)"]),
        ("risk", "skill", []),
        ("sector + skill:sector", "skill + skill:sector", ["scale: workers"]),
    ],
)
def test_what_the_data_cannot_identify_is_named(amenities, productivity, names):
    with pytest.raises(tm.IdentificationError) as raised:
        fitted(RECORDS, amenities, productivity)
    assert raised.value.columns == names


@pytest.mark.parametrize(
    "written, meant, absorbed",
    [
        (("risk", "skill * risk"), ("risk", PRODUCTIVITY), "'productivity: risk'"),
        (("skill * risk", PRODUCTIVITY), (AMENITIES, PRODUCTIVITY), "'amenity: skill'"),
        (
            ("skill * risk + sex + log(years)", "skill * risk + sector"),
            (AMENITIES, PRODUCTIVITY),
            "'amenity: skill', 'amenity: sex[T.m]', 'amenity: log(years)', 'productivity: risk', "
            "'productivity: sector[T.shop]'",
        ),
        (
            ("risk + sex:skill", "skill * risk * sector"),
            ("risk", "skill + skill:risk + (skill + skill:risk):I(sector == 'shop')"),
            "'productivity: risk:sector[T.shop]'",
        ),
    ],
)
def test_main_effects_that_move_nothing_are_absorbed(written, meant, absorbed):
    records = RECORDS.assign(sector=["mine", "mine", "shop"] * 40)
    fit, same = fitted(records, *written), fitted(records, *meant)
    np.testing.assert_allclose(fit.to_frame(), same.to_frame(), rtol=1e-5, atol=1e-8)
    assert fit.notes[0].endswith(f"{absorbed}.") and fit.notes[1:] == same.notes


def test_a_spare_dummy_becomes_its_terms_reference():
    fit = fitted(productivity="skill + skill:risk + sex:risk")
    same = fitted(productivity="skill + skill:risk + I(sex == 'm'):risk")
    np.testing.assert_allclose(fit.params, same.params, rtol=1e-6)
    assert "productivity: sex[f]:risk" in fit.notes[0]


def test_wages_with_no_trace_of_the_sorting_give_a_regression_and_a_note():
    skill, noise, error = np.random.default_rng(0).normal(size=(3, 300))
    job, pay = np.where(skill + noise > 0, "desk", "field"), 0.3 * skill + error
    fit = wages({"skill": skill, "job": job, "pay": pay}, "skill", "job", "pay", "job", "skill*job")
    design = np.column_stack([-1.0 * (job == "field"), skill, np.ones(300)])
    projection = np.linalg.pinv(design)
    whites = np.sqrt(projection**2 @ (pay - design @ projection @ pay) ** 2)
    np.testing.assert_allclose(fit.params, [*(projection @ pay)[:2], 0, 0, 0], rtol=1e-7)
    np.testing.assert_allclose(fit.std_errors, [*whites[:2], np.nan, np.nan, np.nan], rtol=1e-6)
    assert "'productivity: job[T.field]'" in fit.notes[0] and "Both scales" in fit.notes[1]


def test_a_scale_is_never_negative():
    records = RECORDS.assign(wage=RECORDS["wage"] + RECORDS["risk"] ** 2 / 4)
    fit = fitted(records)
    frame = fit.to_frame()
    assert frame.loc["scale: workers", "estimate"] == 0 and "bound of zero" in fit.notes[0]
    assert list(frame.index[frame["std_error"].isna()]) == ["scale: workers"]
    with pytest.raises(tm.IdentificationError, match="both scales"):
        fitted(records.assign(wage=records["wage"] - records["skill"] ** 2))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"amenities": "I(abs(skill - risk))"}, "cannot be written as a few products"),
        ({"amenities": "scale(years - risk)"}, "cannot be written as a few products"),
        ({"amenities": "C(skill > risk)"}, "cannot be written as a few products"),
        ({"amenities": "log(risk)"}, r"log\(risk\) is not a finite number"),
        ({"amenities": "danger"}, "'danger' is unknown"),
        ({"amenities": ["risk"]}, "amenities is a list"),
        ({"amenities": None, "productivity": None}, "give amenities="),
        ({"wage": "pay"}, "'pay'; it must be one of"),
        ({"wage": "sex"}, "the wage 'sex' must be"),
        ({"wage": "log(risk)"}, r"'log\(risk\)' is missing or infinite"),
        ({"wage": "skill"}, "fit the wages exactly"),
        ({"records": RECORDS.assign(wage=1)}, "is constant"),
        ({"records": RECORDS.assign(skill=RECORDS["skill"].shift())}, "'skill' is missing"),
        ({"records": RECORDS.assign(risk=RECORDS["skill"] ** 3)}, "perfect sorting"),
        ({"records": RECORDS[:6]}, "6 records are too few"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(tm.InputError, match=message):
        fitted(**options)


@pytest.mark.slow
def test_the_covariance_is_that_of_each_records_influence_even_under_a_wrong_model():
    records, weights = RECORDS[30:60], np.tile([1.0, 2.0], 15)
    records = records.assign(wage=records["wage"] + np.sin(3 * records["skill"]) / 5)
    model = "risk + skill:risk + I(skill^2):risk", PRODUCTIVITY
    fit = fitted(records, *model, survey_weight=weights)
    expected = oracles.jackknife_covariance(
        lambda w: fitted(records, *model, survey_weight=w).params, weights, 1e-3
    )
    np.testing.assert_allclose(fit.covariance, expected, atol=1e-4 * expected.max())


@pytest.mark.slow
def test_the_estimate_is_within_its_errors_of_the_closed_form():
    records, truth = workers(0, 3000)
    fit = wages(records, "skill", "risk", "wage", AMENITIES, PRODUCTIVITY)
    error = fit.params - truth
    assert stats.chi2.sf(error @ np.linalg.solve(fit.covariance, error), 6) > 0.001
    assert fit.std_errors.max() < 4 / np.sqrt(3000)


@pytest.mark.slow
def test_the_2022_papers_estimates(data_folder):
    fit = wages(jobs.load(data_folder), **jobs.MODEL)
    published = pd.Series(jobs.PUBLISHED, name="estimate").rename_axis("parameter")
    pd.testing.assert_series_equal(fit.to_frame()["estimate"].round(3), published)
    assert (round(fit.r_squared, 3), round(fit.statistics["residual_variance"], 3)) == (
        0.235,
        0.139,
    )
