import copy
import csv
import io
import json
import pickle
import re
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.results.rendering import Layout, Table

from ..fixtures import AWKWARD, made_up_fit


def cells(table, label):
    (line,) = [line for line in table.splitlines() if line.startswith(f"{label}  ")]
    return re.split(r"\s{2,}", line)[1:]


def test_the_summary_shows_the_figures_worked_out_by_hand():
    table = made_up_fit().summary()
    assert cells(table, "=1+1") == ["1.0000", "0.5000", "2.00", "0.046", "0.0200", "1.9800", "25%"]
    assert cells(table, AWKWARD[2])[:2] == ["0.000020", "0.000010"]
    assert cells(table, "rho_x")[:4] == ["0.6000", "0.0500", "12.00", "<0.001"]
    assert cells(made_up_fit().summary(0.9), "=1+1")[4:6] == ["0.1776", "1.8224"]
    facts = {"Seed": "7", "Draws per type": "2,048", "Scheme": "sobol", "Sample size": "660"}
    facts |= {"Log-likelihood": "-1,234.50", "Test of the model": "chi2(3) = 7.00, p-value 0.072"}
    assert {label: cells(table, label)[0] for label in facts} == facts
    assert table.endswith("Mind the 5% gap.")


def test_a_table_is_aligned_text():
    table = made_up_fit(names=["a", "two\nlines", "long name"]).summary()
    grid = table[table.index("====") : table.rindex("====") + 4].splitlines()
    assert len({len(line) for line in grid}) == 1
    assert repr(table) == str(table) == table
    for twin in (copy.deepcopy(table), pickle.loads(pickle.dumps(table))):
        assert twin.to_csv() == table.to_csv()


def test_a_closed_form_fit_says_nothing_of_simulation():
    table = made_up_fit(draws=None, seed=None, scheme=None, method="mle").summary()
    assert not re.search("Sim|Seed|Draws", table)
    assert cells(table, "Method") == ["mle"]


def test_missing_standard_errors_show_as_missing():
    table = made_up_fit(covariance=np.full((4, 4), np.nan)).summary()
    assert cells(table, "-5") == ["-0.5000", *["n/a"] * 6]
    assert json.loads(table.to_json())["rows"][0]["std_error"] is None


def test_labels_stay_text_in_html():
    fit = made_up_fit(notes=("<script>",))
    for markup in (fit._repr_html_(), tm.side_by_side({"<i>": fit}).to_html()):
        page = ElementTree.fromstring(markup)
        assert set(AWKWARD) <= {cell.text for cell in page.iter("td")}
        assert not [*page.iter("script"), *page.iter("i")]


def test_labels_stay_text_in_latex():
    latex = made_up_fit(names=["[a]&b_c", r"*\x{y}", "50%#$~^"]).summary().to_latex()
    rows = latex[latex.index(r"\toprule") : latex.index(r"\bottomrule")].splitlines()
    rows = [row.split(" & ") for row in rows if row.endswith(r"\\")]
    assert {len(row) for row in rows} == {8}
    assert [row[0] for row in rows[1:4]] == [
        r"{[}a]\&b\_c",
        r"{*}\textbackslash{}x\{y\}",
        r"50\%\#\$\textasciitilde{}\textasciicircum{}",
    ]
    assert rows[2][1] == "$-$0.5000"
    assert r"5\% gap" in latex
    assert made_up_fit().summary().to_latex(longtable=True).startswith(r"\begin{longtable}")


def test_latex_notes_wrap_to_the_tables_width():
    fit = made_up_fit(names=["a", "b", "c"], notes=("word " * 60,))

    def longest_note(table):
        lines = table.to_latex().splitlines()
        assert sum(line.count("word") for line in lines) == 60
        return max(line.count("word") for line in lines)

    assert longest_note(tm.side_by_side({"A": fit})) < longest_note(fit.summary()) < 60


def test_labels_are_never_formulas_and_numbers_keep_every_digit(tmp_path):
    fit = made_up_fit(params=np.array([np.pi, -1 / 3, -np.inf]), notes=("=A1",))
    rows = list(csv.reader(io.StringIO(fit.summary().to_csv())))[1:]
    assert [row[0] for row in rows] == ["'=1+1", "'-5", AWKWARD[2], "rho_x"]
    assert [float(row[1]) for row in rows[:3]] == list(fit.params)
    assert [row["parameter"] for row in json.loads(fit.summary().to_json())["rows"]][:3] == AWKWARD
    fit.summary().save(tmp_path / "fit.xlsx")
    book = openpyxl.load_workbook(tmp_path / "fit.xlsx")
    assert [cell.value for cell in book["table"]["A"]][1:4] == AWKWARD
    assert book["table"]["B3"].value == pytest.approx(-1 / 3, rel=1e-15)
    assert "f" not in {cell.data_type for sheet in book for row in sheet for cell in row}


@pytest.mark.parametrize("ending", ["\r", "\n", "\r\n", "\r\t "])
def test_a_line_break_in_a_label_starts_no_row_and_no_formula(ending):
    text = made_up_fit([f"a{ending}=1+1", f"{ending}@b", f"c{ending}d"]).summary().to_csv()
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert len(rows) == 5 and rows[3][0] == f"c{ending}d"
    assert not [line for line in text.splitlines() if line.lstrip().startswith(("=", "@"))]


@pytest.mark.parametrize(("shape", "word"), [((2**20, 1), "rows"), ((1, 2**14), "columns")])
def test_a_table_too_large_for_a_worksheet_is_refused(shape, word, tmp_path):
    table = Table(Layout("Title", [], ["a"], [], [], pd.DataFrame(np.zeros(shape))))
    with pytest.raises(tm.InputError, match=rf"{word}.*write a \.csv"):
        table.save(tmp_path / "table.xlsx")
    assert not list(tmp_path.iterdir())


def test_save_chooses_by_suffix_and_refuses_the_rest(tmp_path):
    table = made_up_fit().summary()
    forms = {"txt": table, "html": table.to_html(), "tex": table.to_latex()}
    forms |= {"CSV": table.to_csv(), "json": table.to_json()}
    for suffix, text in forms.items():
        table.save(tmp_path / f"fit.{suffix}")
        assert text in (tmp_path / f"fit.{suffix}").read_text()
    with pytest.raises(tm.InputError, match=r"fit\.doc.*\.tex"):
        table.save(tmp_path / "fit.doc")
    with pytest.raises(tm.InputError, match="cannot write"):
        table.save(tmp_path / "absent" / "fit.txt")
    assert len(list(tmp_path.iterdir())) == len(forms)


def test_fits_side_by_side_are_lined_up_by_name():
    fits = {"a": made_up_fit(["p", "q", "r"]), "b": made_up_fit(["q", "s", "p"])}
    table = tm.side_by_side(fits, {"Controls": {"b": "yes"}})
    assert cells(table, "q") == ["-0.5000", "1.0000"]
    lines = table.splitlines()
    row = next(k for k, line in enumerate(lines) if line.startswith("s "))
    assert lines[row + 1].split() == ["(0.1000)"]
    assert len(lines[row + 1]) == len(lines[1])  # under the last fit
    assert table.to_frame().loc[("b", "p"), "estimate"] == 2e-5
    assert json.loads(table.to_json())["facts"]["Controls"] == {"a": "", "b": "yes"}
    assert table.endswith("a, b: Mind the 5% gap.")
    assert tm.side_by_side(list(fits.values())).splitlines()[2].split() == ["(1)", "(2)"]


@pytest.mark.parametrize(
    ("fits", "rows", "message"),
    [
        ([], None, "at least one"),
        ({"a": 3}, None, r"fits\['a'\] is a int"),
        ({"a": made_up_fit()}, {"row": {"b": "yes"}}, "'b'; it must be one of 'a'"),
        ({"a": made_up_fit()}, {"row": "yes"}, "must be a dict"),
    ],
)
def test_side_by_side_refuses_bad_input(fits, rows, message):
    with pytest.raises(tm.InputError, match=message):
        tm.side_by_side(fits, rows)


def test_the_summary_of_an_equilibrium_is_short_but_its_frame_is_whole():
    surplus = pd.DataFrame(np.full((12, 1), 2.0), [f"t{k}" for k in range(12)], ["w"])
    market = tm.Market(surplus, ["t0", "t0"], ["w"], [[0, 0.5], [0, -0.5]], np.zeros((1, 13)))
    equilibrium = tm.solve(market)
    table = equilibrium.summary()
    assert cells(table, "Total surplus") == ["2.5"]
    assert re.search(r"x +t0 +2 +1 +50.0%", table)
    assert "(2 more)" in table and "t5" not in table and "t5" in equilibrium.summary(None)
    assert len(table.to_frame()) == 13
    assert "11 empty cells" in equilibrium._repr_html_()
