"""The large market, and the shocks that go beyond one family with fixed scales."""

from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import tumatch_jax as tm
from tumatch_jax.cli import estimating
from tumatch_jax.cli.wording import as_flags
from tumatch_jax.model.shocks.base import sampler_of
from tumatch_jax.model.shocks.free import free_parameters, substitute

from ..fixtures import made_up_fit
from .conftest import MARKET, SAME, TABLE, frame

EXAMPLE = f"estimate example --attributes educ age {SAME}"
AGES = np.tile([25.0, 35, 45], 3)
RISING = np.exp(0.02 * (AGES - 25))


@pytest.mark.parametrize(
    ("flags", "values", "shocks"),
    [
        (
            "--shocks neighbours --positions age --correlation free",
            {"correlation": 0.9},
            tm.NeighbourShocks(AGES, 0.9),
        ),
        (
            "--shocks neighbours --positions 1 2 4 1 2 4 1 2 4 --correlation 0.5 --scale 2",
            {},
            tm.NeighbourShocks([1, 2, 4] * 3, 0.5, 2),
        ),
        ("--scale-slope age=free", {"scale_slope[age]": 0.02}, tm.Logit(RISING)),
        (
            "--shocks probit --scale 2 --plus-logit free --scale-slope age=0.02",
            {"plus_logit": 0.3},
            tm.Probit(2 * RISING) + tm.Logit(0.3 * RISING),
        ),
        (
            "--shocks attributes --scale age=free educ=2 --residual 3 --scale-slope age=free",
            {"scale_slope[age]": 0.02, "scale[age]": 0.4},
            tm.AttributeShocks(["educ", "age"], np.outer(RISING, [2, 0.4]), 3 * RISING),
        ),
    ],
)
def test_flags_give_the_distribution_that_one_would_write(flags, values, shocks, passed):
    data, _, pair, *_ = passed(f"{EXAMPLE} {flags}")
    names = [parameter.name for parameter in free_parameters(pair)]
    assert sorted(names) == sorted(values)
    for side in substitute(pair, [values[name] for name in names]):
        found, wanted = (sampler_of(s, data.x_labels, data.y_labels) for s in (side, shocks))
        assert found.parameters.keys() == wanted.parameters.keys()
        for name, value in wanted.parameters.items():
            np.testing.assert_allclose(found.parameters[name], value, atol=1e-12)


def test_a_free_scale_stays_positive_beside_a_slope(passed):
    pair = passed(f"{EXAMPLE} --scale-y free --scale-slope-y age=free")[2]
    bounds = {parameter.name: parameter.lower for parameter in free_parameters(pair)}
    assert bounds == {"scale_y": 1e-6, "scale_slope_y[age]": -np.inf}


def test_points_and_seed_reach_the_large_market(run, monkeypatch):
    calls = []
    monkeypatch.setattr(
        estimating.large, "estimate", lambda *_, **options: calls.append(options) or made_up_fit()
    )
    run(f"{TABLE} {SAME} --shocks probit --cov cov.csv --method distance --points 64 --seed 3")
    assert [calls[0][name] for name in ("method", "points", "seed")] == ["distance", 64, 3]


@pytest.mark.slow
def test_probit_with_one_type_a_side_has_its_closed_form(run):
    Path("one.csv").write_text("educ,a\na,0.8\n")
    line = "solve one.csv --people 100 100 --shocks probit --method limit --show cells --format csv"
    assert frame(run(line))["couples"].item() == pytest.approx(100 * norm.cdf(0.4 / np.sqrt(2)))
    Path("one.csv").write_text("educ_x,educ_y,n\na,a,70\na,,30\n,a,30\n")
    line = "estimate one.csv --attributes educ --weight n --formula 1 --shocks probit --format csv"
    table = frame(run(f"{line} --method likelihood"))
    assert table["estimate"].item() == pytest.approx(2 * np.sqrt(2) * norm.ppf(0.7))


@pytest.mark.slow
def test_check_takes_any_family(run):
    assert "large_market" in run(f"check {MARKET} --shocks probit")
    assert "failed" in run(f"check {MARKET} --shocks probit --scale 4 --simulated-shocks probit", 1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--shocks neighbours --positions age", "need --correlation"),
        ("--shocks neighbours --correlation 0.5", "need --positions"),
        ("--correlation 0.5", "--correlation has no effect"),
        ("--scale-slope free", "as in age=free"),
        ("--scale-slope educ=free", "numeric attribute"),
        ("--scale-slope height=free", "'educ', 'age'"),
        ("--scale-slope age=1 --scale 1 2", "one value"),
        ("--scale-slope age=50", "far smaller"),
        ("--shocks neighbours --positions educ --correlation 0.5", "--positions holds 'basic'"),
        ("--points 64", "--points is for --method moments"),
        ("--points 64 --method moments", "no effect on a closed form"),
        ("--points 2 --shocks probit --method moments", "--points is 2"),
        ("--shocks attributes --method moments", "--plus-logit 0.2"),
    ],
)
def test_a_slip_gets_one_line_in_the_commands_terms(flags, message, run):
    assert not run(f"{EXAMPLE} {flags}", 2)
    assert message in run.stderr and "tm." not in run.stderr and run.stderr.count("\n") == 1


def test_a_noisy_fits_note_names_a_flag_and_the_saved_fit_the_call(run):
    text = " ".join(run(f"{TABLE} {SAME} --draws 64 --sample-size 9000 --save fit").split())
    assert "avoid the simulation: --method moments." in text and "tm." not in text
    assert "tm.large.estimate(" in " ".join(tm.load("fit").notes)


def test_lists_and_names_of_two_words_become_flags():
    message = "pass missing=['NA', 'no one'], survey_weight= or couples_from='either'"
    assert (
        as_flags(message)
        == "pass --missing NA 'no one', --survey-weight or --couples-from 'either'"
    )


def test_profile_puts_its_interval_in_the_table_and_its_curve_in_the_plot(run):
    line = f"{TABLE} {SAME} --shocks nested --nests nests.csv --rho free --method likelihood"
    table = frame(
        run(f"{line} --profile rho --level 0.9 --save f.tumatch --plot p.svg --format csv")
    )
    interval = tm.profile(tm.load("f.tumatch"), "rho", 0.9).interval
    assert table[["lower", "upper"]].iloc[-1].tolist() == pytest.approx(interval)
    assert "Profile likelihood" in Path("p.svg").read_text()
    assert "Intercept" in run(f"{line} --profile other", 2) and "--profile" in run.stderr
    run(f"{TABLE} {SAME} --profile rho", 2)
    assert "needs --method likelihood" in run.stderr
    assert as_flags("tm.profile(fit, 'rho') gives") == "--profile 'rho' gives"
