import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

import tumatch_jax as tm
from tumatch_jax.cli import estimating
from tumatch_jax.cli.examples import EXAMPLES, FORMULA
from tumatch_jax.cli.parser import make_parser
from tumatch_jax.cli.wording import as_flags
from tumatch_jax.reading.households import example_households

from .conftest import FILES, MARKET, SAME, TABLE, frame


def test_help_loads_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "tumatch_jax", "estimate", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    loaded = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & {"jax", "pandas", "numpy"}
    assert "examples:" in done.stdout


def test_every_example_in_the_help_and_the_manual_parses():
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text()
    text = "\n".join([*EXAMPLES.values(), manual]).replace("\\\n", "")
    lines = [line for line in re.findall(r"^ *tumatch (.*)", text, re.M) if "--help" not in line]
    parsed = [make_parser().parse_args(shlex.split(line, comments=True)) for line in lines]
    assert {args.command for args in parsed} == set(EXAMPLES) - {"tumatch"}


def test_the_shipped_households_become_a_table_in_one_command(run):
    text = run(
        f"estimate {shlex.quote(str(example_households()))} --attributes educ age "
        f"--formula '{FORMULA}' --save fit.tumatch -o fit.tex -o fit.csv --plot fit.png"
    )
    fit = tm.load("fit.tumatch")
    assert text == f"{fit.summary()}\n" and not run.stderr
    assert Path("fit.tex").read_text() == fit.summary().to_latex()
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(pd.read_csv("fit.csv")["std_error"], fit.std_errors)
    # Logit's closed form, cell by cell, regressed on the basis.
    data = fit.data
    revealed = np.log(np.maximum(data.couples, 0.5) ** 2 / np.outer(data.x_singles, data.y_singles))
    root = np.sqrt(data.couples.ravel())
    design = fit.basis.reshape(len(root), -1) * root[:, None]
    rough = np.linalg.lstsq(design, revealed.ravel() * root)[0]
    assert (np.abs(fit.params - rough) < 3 * fit.std_errors).all()


def test_singles_and_margins_give_the_same_data_and_a_basis_file_its_names(passed):
    data, basis, *_ = passed(f"{TABLE} --basis basis.txt --names one same")
    assert data.x_singles.tolist() == [250, 250, 100]
    assert basis["same"].tolist() == np.eye(3).ravel().tolist()
    other = passed(f"estimate couples.csv --margins men.csv women.txt {SAME} --seed 4 --draws 9")
    assert other[0] == data and other[3:] == (4, 9)
    assert not passed(f"estimate couples.csv --no-singles {SAME}")[0].has_singles
    long = passed(f"estimate long.csv --attributes educ --weight n --order educ=b,a {SAME}")[0]
    assert long.couples.tolist() == [[7, 0], [2, 5]]


SINGLE_FIRST = [[1, 0, 0, 0], [0, 2, 0, 0], [0, 0, 3, 1], [0, 0, 1, 4]]
NESTED = tm.NestedLogit([0, 0, 1], [0.3, 0.6])


@pytest.mark.parametrize(
    ("flags", "shocks"),
    [
        ("--scale 2 --scale-y c=3 a=1 b=2", (tm.Logit(2), tm.Logit([1, 2, 3]))),
        ("--shocks-y probit --cov cov.csv", (tm.Logit(), tm.Probit(cov=SINGLE_FIRST))),
        ("--shocks nested --nests nests.csv --rho high=0.6 low=0.3", (NESTED,) * 2),
        ("--shocks nested --nests nests.txt --rho high=0.6 low=0.3", (NESTED,) * 2),
        ("--shocks nested --nests p p q --rho 0.3 0.6", (NESTED,) * 2),
        ("--shocks nested --nest-sizes 2 1 --rho 2=0.6 1=0.3", (NESTED,) * 2),
        ("--shocks nested --nests educ --rho 0.5", (tm.NestedLogit([0, 1, 2], 0.5),) * 2),
        ("--shocks attributes --scale 2 --residual 1", (tm.AttributeShocks("educ", 2, 1),) * 2),
    ],
)
def test_shock_flags_mean_what_the_library_means(flags, shocks, passed):
    data, _, pair, *_ = passed(f"{TABLE} {SAME} {flags}")

    def parameters(side):
        found = side._sampler(data.x_labels, data.y_labels).parameters
        if "rho" in found:  # nests may be numbered in another order
            nest = found["nest"][0]
            return {**found, "nest": nest[:, None] == nest, "rho": found["rho"][:, nest]}
        return found

    np.testing.assert_equal([*map(parameters, pair)], [*map(parameters, shocks)])


def test_free_is_shared_unless_a_side_is_named(passed):
    flags = "--shocks nested --nests nests.csv --rho free:0.4 --scale-y free"
    x, y = passed(f"{TABLE} {SAME} {flags}")[2]
    assert x.rho is y.rho and x.rho.start == 0.4
    assert x.scale == 1 and isinstance(y.scale, tm.Free)


@pytest.mark.parametrize("sample", ["", "--households 1500"])
def test_estimate_recovers_what_simulate_wrote(sample, run):
    assert not run(f"simulate {MARKET} {sample} -o data.csv")
    hint = run.stderr.partition("with: tumatch ")[2].replace("--formula ...", SAME)
    table = frame(run(f"{hint} --method moments --format csv"))
    assert (np.abs(table["estimate"] - [-1, 1.5]) < 4 * table["std_error"]).all()
    assert run(f"simulate {MARKET} {sample}") == Path("data.csv").read_text()


def test_solve_keeps_results_on_stdout_and_progress_on_stderr(run):
    rows = json.loads(run(f"solve {MARKET} --format json --progress --save eq.tumatch"))["rows"]
    assert "Solving" in run.stderr
    assert [row["people"] for row in rows] == [780, 840, 500, 770, 780, 540]
    pairs = frame(run(f"solve {MARKET} --show pairs --format csv"))
    assert len(pairs) == tm.load("eq.tumatch").matching.couples.sum()


def test_the_limit_satisfies_the_closed_form(run):
    cells = frame(run(f"solve {MARKET} --method limit --show cells --format csv"))
    couples = cells["couples"].to_numpy().reshape(3, 3)
    singles = np.outer([780, 840, 500] - couples.sum(1), [770, 780, 540] - couples.sum(0))
    np.testing.assert_allclose(np.log(couples**2 / singles).ravel(), cells["surplus"])


@pytest.mark.parametrize("labelled", [False, True])
def test_given_individuals_reach_the_optimal_assignment(labelled, run):
    rng = np.random.default_rng(0)
    surplus = 1.5 * np.eye(3) - 1
    (x, y), (eps, eta) = rng.integers(3, size=(2, 12)), rng.normal(size=(2, 12, 4))
    for name, table in {"phi": surplus, "x": x, "y": y, "eps": eps, "eta": eta}.items():
        if not labelled:
            np.savetxt(name, table)
        elif name == "phi":
            Path(name).write_text(FILES["surplus.csv"])
        elif table.ndim == 1:
            pd.DataFrame({"educ": np.array([*"ABC"])[table]}).to_csv(name, index=False)
        else:
            shuffled = pd.DataFrame(table, columns=["single", *"abc"])[["b", "single", "c", "a"]]
            shuffled.to_csv(name, index=False)
    people = frame(
        run("solve phi --types x y --given-shocks eps eta --show individuals --format csv")
    )
    gain = surplus[np.ix_(x, y)] + (eps[:, y + 1] - eps[:, :1]) + (eta[:, x + 1] - eta[:, :1]).T
    gain = np.maximum(gain, 0)
    best = gain[linear_sum_assignment(gain, maximize=True)].sum() + (eps + eta)[:, 0].sum()
    assert people["utility"].sum() == pytest.approx(best, rel=1e-9)


def test_check_exits_with_its_verdict(run):
    assert re.search("Verdict +passed", run(f"check {MARKET}"))
    assert re.search(
        "Verdict +failed", run(f"check {MARKET} --scale 4 --simulated-shocks logit", 1)
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        (TABLE, "--formula --basis"),
        (f"estimate absent.csv --no-singles {SAME}", "cannot read absent.csv"),
        (f"estimate couples.csv {SAME}", "--singles (the unmatched), --margins"),
        (f"estimate blank.csv --no-singles {SAME}", "pass --blank 0"),
        (f"estimate couples.csv --margins singles.csv {SAME}", "pass --singles"),
        (f"estimate long.csv --attributes educ {SAME}", "--weight COLUMN"),
        (f"estimate example --attributes height {SAME}", "no column 'height_x'"),
        (f"{TABLE} --formula age_x", "'educ_x', 'educ_y'"),
        (f"{TABLE} {SAME} --rho 0.5", "--rho has no effect"),
        (f"{TABLE} {SAME} --shocks nested --rho 0.5", "--nests"),
        (f"{TABLE} {SAME} --shocks nested --nests educ", "--rho"),
        (f"{TABLE} {SAME} --shocks nested --nests women.txt --rho 2", "(0, 1]"),
        (f"{TABLE} {SAME} --shocks nested --nest-sizes 2 2 --rho 1", "add up to the 3"),
        (f"{TABLE} {SAME} --scale wide", "give a number"),
        (f"{TABLE} {SAME} --shocks probit --method moments --draws 9", "--draws has no effect"),
        (f"{TABLE} {SAME} --method moments --seed 0", "--seed has no effect"),
        (f"{TABLE} {SAME} --sample-size -3", "--sample-size is -3"),
        (f"{TABLE} {SAME} --level 95", "between 0 and 1"),
        ("solve surplus.csv", "--people"),
        ("solve surplus.csv --people 1,2 3", "--people (x side) has shape (2,)"),
        ("solve surplus.csv --people 1.5 3", "pass --draws"),
        (f"solve {MARKET} --scale free", "only in `tumatch estimate`"),
        ("solve surplus.csv --types men.csv men.csv", "--given-shocks"),
        # The surplus is missing too: outputs are checked first.
        ("solve absent -o out.doc", "cannot tell the format"),
        ("solve absent --save nowhere/eq.tumatch", "cannot write"),
        ("solve absent --save .", "folder"),
        ("solve absent --plot eq.txt", "must end in"),
        ("solve absent --people men.csv 3 -o ./men.csv", "also an input"),
        ("simulate -o data.dta", "must end in .csv"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(line, message, run):
    assert not run(line, 2)
    assert message in run.stderr and run.stderr.count("\n") == 1
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES


def test_keywords_become_flags_but_formulas_stay():
    assert as_flags("pass x= and y=, or singles=False") == "pass --x and --y, or --no-singles"
    assert as_flags("'I(1 + x==y)' with decimal=','") == "'I(1 + x==y)' with --decimal ','"


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (tm.SolveError, 3)])
def test_a_run_that_stops_leaves_old_results_alone(error, status, run, monkeypatch):
    def stop(*args, **options):
        raise error

    monkeypatch.setattr(estimating.estimator, "estimate", stop)
    Path("old.txt").write_text("old")
    assert not run(f"{TABLE} {SAME} -o old.txt", status)
    assert Path("old.txt").read_text() == "old" and run.stderr.count("\n") == 1


@pytest.mark.slow
def test_the_demo_finds_the_truth(run):
    table = frame(run("demo --format csv"))
    assert (np.abs(table["estimate"] - table["truth"]) < 4 * table["std_error"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("shocks", ["logit", "probit", "nested --nest-sizes 5 5 15 --rho 0.7"])
def test_one_command_fits_the_census(shocks, run, data_folder):
    folder = shlex.quote(str(data_folder / "census1970"))
    run(
        f"estimate {folder}/muxy70nN.txt --margins {folder}/nx70n.txt {folder}/my70n.txt --basis "
        f"{folder}/phibases24.txt --names {folder}/names_bases24.txt --shocks {shocks} --save fit"
    )
    fit = tm.load("fit")
    assert fit.names[1] == "X^0 Y^0 D" and (fit.std_errors > 0).all()
    moments = [np.tensordot(mu.couples, fit.basis) for mu in (fit.data, fit.fitted)]
    np.testing.assert_allclose(*moments, atol=1e-7 * np.abs(moments[0]).max())
    if shocks == "logit":
        exact = np.loadtxt(data_folder / "census1970/fits/logit_moment_matching.txt")[:, 0]
        squares = (fit.surplus - fit.basis @ exact) ** 2
        assert np.sqrt(np.average(squares, weights=fit.data.couples)) < 0.04


@pytest.mark.slow
def test_one_command_fits_choo_and_siow_with_a_formula_in_the_ages(run, data_folder):
    folder = shlex.quote(str(data_folder / "choo_siow"))
    line = (
        f"estimate {folder}/marr.txt --margins {folder}/n_avail.txt --format csv "
        "--formula 'x + y + I(x**2) + I(y**2) + I(abs(x - y - 2))'"
    )
    simulated, exact = frame(run(line)), frame(run(f"{line} --method moments"))
    assert (np.abs(simulated["estimate"] - exact["estimate"]) < 4 * simulated["std_error"]).all()
