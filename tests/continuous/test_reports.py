"""Tables, plots, progress and the two verbs."""

import io
import json
import shlex

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tumatch_jax as tm
from experiments.continuous_designs import AMENITIES, PRODUCTIVITY, couples, workers
from tumatch_jax.cli import main
from tumatch_jax.continuous import affinity, wages
from tumatch_jax.reports import continuous_plots as plots

X, Y, _ = couples(0, 120, [0.5, 0.3])
RECORDS, _ = workers(1, 120)


@pytest.fixture(scope="module")
def result():
    return affinity(X, Y)


@pytest.fixture(scope="module")
def fit():
    return wages(RECORDS, "skill", "risk", "wage", AMENITIES, PRODUCTIVITY)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    both = X.add_suffix("_m").join(Y.add_suffix("_f"))
    for name, frame in {"x": X, "y": Y, "both": both, "workers": RECORDS}.items():
        frame.to_csv(f"{name}.csv", index=False)

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return run


def test_tables_show_the_numbers_in_every_form(result, fit):
    entry, share = result.matrix.iloc[0, 1], result.saliency().shares[2]
    for table, text in (
        (result.summary(), f"{entry:.4f}"),
        (result.matrix_table(), f"({result.std_errors.iloc[1, 0]:.4f})"),
        (result.saliency().summary(), f"{share:.3f}"),
        (result.rank_tests(), f"{result.rank_test(1).statistic:.2f}"),
        (fit.summary(), f"{fit.params[-1]:.4f}"),
    ):
        assert all(text.lstrip("-") in form for form in (table, table.to_html(), table.to_latex()))
        assert len(json.loads(table.to_json())["rows"]) == len(table.to_frame())


def test_plots_draw_the_results_own_numbers(result, fit):
    axes = Figure().subplots(1, 3)
    np.testing.assert_array_equal(
        plots.affinity(result, axes[0]).images[0].get_array(), result.matrix
    )
    marked = [text.get_text().endswith("*") for text in axes[0].texts]
    assert marked == list(result.to_frame()["p_value"] < 0.05)
    widths = [bar.get_width() for bar in plots.saliency(result, axes[1]).patches]
    np.testing.assert_allclose(widths, 100 * result.saliency().shares)
    points = plots.wages(fit, axes[2]).collections[0].get_offsets()
    np.testing.assert_array_equal(points, np.column_stack([fit.fitted, RECORDS["wage"]]))
    with pytest.raises(tm.InputError, match=r"pass the result of tm\.continuous\.wages"):
        plots.wages(result)


@pytest.mark.parametrize(
    "files", ["x.csv y.csv", "both.csv --x trait1_m trait2_m --y trait1_f trait2_f"]
)
def test_the_verb_affinity_gives_the_librarys_numbers(run, result, files):
    printed = run(f"affinity {files} --format csv --level 0.9 --progress")
    table = pd.read_csv(io.StringIO(printed.out), index_col=0)
    np.testing.assert_allclose(table, result.to_frame(0.9), rtol=1e-7)
    assert "Estimating affinities" in printed.err


def test_the_verb_affinity_takes_its_options(run):
    printed = run("affinity x.csv y.csv --symmetric --show ranks --format csv").out
    assert list(pd.read_csv(io.StringIO(printed))["df"]) == [3, 1]
    assert "in their own units" in run("affinity x.csv y.csv --no-standardize --show entries").out
    assert "share" in run("affinity x.csv y.csv --show saliency").out
    assert "--x and --y" in run("affinity both.csv", status=2).err
    assert "leave out --x" in run("affinity x.csv y.csv --x trait1", status=2).err


def test_the_verb_wages_writes_the_librarys_numbers_and_a_plot(run, fit, tmp_path):
    line = "wages workers.csv --x skill --y risk --wage wage"
    run(f"{line} --amenities '{AMENITIES}' --productivity '{PRODUCTIVITY}' -o t.csv --plot p.png")
    np.testing.assert_allclose(pd.read_csv("t.csv")["estimate"], fit.params, rtol=1e-7)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert "--amenities" in run(line, status=2).err


def test_the_verb_wages_absorbs_a_main_effect_and_says_so(run):
    random = np.random.default_rng(0)
    skill, noise, error = random.normal(size=(3, 300))
    job = np.where(skill + noise > 0, "desk", "field")
    pd.DataFrame({"skill": skill, "job": job, "pay": 0.3 * skill + error}).to_csv("jobs.csv")
    line = "wages jobs.csv --x skill --y job --wage pay --amenities job --productivity"
    assert "zero: 'productivity: job[T.field]'" in " ".join(run(f"{line} skill*job").out.split())
    star, plain = (run(f"{line} {f} --format csv").out for f in ("skill*job", "skill+skill:job"))
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(text)) for text in (star, plain)))


def test_saved_results_open_whole(result, fit, tmp_path):
    for name, saved in (("affinity", result), ("wages", fit)):
        tm.save(saved, tmp_path / name)
        assert tm.load(tmp_path / name).summary() == saved.summary()
    assert tm.load(tmp_path / "affinity").rank_test(1) == result.rank_test(1)
    pd.testing.assert_series_equal(tm.load(tmp_path / "wages").fitted, fit.fitted)
