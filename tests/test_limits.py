"""Oversized input is refused with its cause, and large ordinary input is not."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.model.formulas import grammar
from tumatch_jax.reading.formats import columns, delimited_text, excel, sizes, text_rows
from tumatch_jax.support import memory
from tumatch_jax.sweeps.store import Store
from tumatch_jax.sweeps.trials import Job, Outcome

from .reading import populations

DATA = tm.Matching(np.ones((3, 3)), [1] * 3, [1] * 3)
FACTORS = [f"I(x + {k})" for k in range(30)]


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("(x + y)**40", "terms"),
        ("*".join(FACTORS), "terms"),
        (f"Mult({'*'.join(FACTORS)}, C(y))", "terms"),
        ("x + " * 30_000 + "y", "characters"),
        ("I(" + "-" * 5000 + "x)", "nests"),
        ("I" + "(" * 60 + "x" + ")" * 60, "nests"),
        ("I(" + "x + " * 3000 + "y)", "chains"),
        ("x + " * 1100 + "y", "chains"),
        ("(x + y)**(40 + 40)", "terms"),
        (":".join(f"C(x + {k} > 1.5 + {k})" for k in range(10)), "crosses 10"),
        ("I(x * 9**9**9)", "power"),
        ("poly(x, 10**9)", "degrees"),
        ("I(x + np.ones(10**17))", "out of memory"),
    ],
    ids=range(13),
)
def test_an_oversized_formula_is_refused(formula, cause):
    with pytest.raises(tm.TooLargeError, match=cause):
        tm.large.estimate(DATA, formula)


@pytest.mark.slow
def test_a_long_formula_and_many_interactions_still_run():
    assert tm.make_basis(f"({' + '.join(FACTORS)})**2", DATA).shape[1] == 1 + 30 + 30 * 29 // 2
    assert tm.make_basis(f"({' + '.join(FACTORS[:6])})**6", DATA).shape[1] == 2**6
    assert tm.make_basis("*".join(FACTORS[:7]), DATA).shape[1] == 2**7


def test_a_sum_of_800_terms_is_read_and_checked_to_its_innermost_term():
    names = [f"a{k}" for k in range(800)]
    terms, _ = grammar.parse(" + ".join(names), names)
    assert list(map(str, terms)) == ["1", *names]
    with pytest.raises(tm.InputError, match="no b to remove"):
        grammar.parse(" + ".join(["a0 - b", *names]), names)


def test_text_that_unpacks_past_its_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited_text, "MOST_BYTES", 1000)
    monkeypatch.setattr(text_rows, "_LONGEST_ROW", 1000)
    path = tmp_path / "packed.gz"
    path.write_bytes(gzip.compress(b"1,2\n" * 250))
    assert tm.read_matching(path, singles=False).couples.shape == (250, 2)
    path.write_bytes(gzip.compress(b"1,2\n" * 251))
    with pytest.raises(tm.TooLargeError, match="table by type"):
        tm.read_matching(path, singles=False)
    path.write_bytes(gzip.compress(b"educ_x,educ_y\n" + b"a" * 2000))
    with pytest.raises(tm.TooLargeError, match="a row of over"):
        tm.read_households(path, "educ")


def test_a_saved_file_that_would_not_fit_is_not_called_damaged(tmp_path, monkeypatch):
    tm.save(tm.Matching(np.ones((100, 100))), tmp_path / "large.tumatch")
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "host_bytes", lambda: 100_000)
    with pytest.raises(tm.TooLargeError, match="more memory"):
        tm.load(tmp_path / "large.tumatch")


def leave(monkeypatch, free):
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "host_bytes", lambda: free)


def rewrite(path, member, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members[member]
    members[member] = members[member].replace(old, new, 1)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", content)
    return buffer.getvalue()


HOMES = populations.households(0)


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("117.dta", gzip.compress),
        ("a.sav", bz2.compress),
        ("a.xpt", lzma.compress),
        ("a.parquet", zipped),
        ("a.csv", gzip.compress),
    ],
)
def test_a_packed_file_is_read_unless_it_swells_too_far(name, pack, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "_ANY_FILE", 10**5)
    monkeypatch.setattr(sizes, "_PIECE", 1000)
    path = populations.written(HOMES, name, tmp_path)
    content, plain = path.read_bytes(), tm.read_households(path, "educ")
    path.write_bytes(pack(content))
    assert tm.read_households(path, "educ") == plain
    path.write_bytes(pack(content + b" " * 2 * 10**6))
    with pytest.raises(tm.TooLargeError, match=r"200 times its size.*unpack it first"):
        tm.read_households(path, "educ")


@pytest.mark.parametrize(
    "name", ["a.xlsx", "a.xpt", "a.rds", "folder", "117.dta", "a.sav", "a.csv"]
)
def test_a_file_that_would_not_fit_is_refused(name, tmp_path, monkeypatch):
    path = populations.written(HOMES, name, tmp_path)
    leave(monkeypatch, 300)
    monkeypatch.setattr(columns, "_LOOSE_ROWS", 10)
    for constant in ("_HEAD", "_BLOCK", "_TAIL"):
        monkeypatch.setattr(text_rows, constant, 30)
    for read in (tm.read_households, lambda path, _: tm.read_matching(path, singles=False)):
        with pytest.raises(tm.TooLargeError, match="would take about"):
            read(path, "educ")


def test_memory_that_runs_out_unforeseen_is_an_error_of_ours(monkeypatch):
    monkeypatch.setattr(columns.Column, "of", lambda *_: bytes(2**60))
    with pytest.raises(tm.TooLargeError, match="ran out of memory"):
        tm.read_households(HOMES, "educ")


def test_text_without_records_or_line_ends_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text_rows, "_MOST_IDLE", 1000)
    monkeypatch.setattr(text_rows, "_HEAD", 100)
    monkeypatch.setattr(delimited_text, "_MOST_FIELDS", 1000)
    for rest, cause in ((",\n" * 20_000, "blank"), ("1," * 2000, "row 3: it has over 1,000 f")):
        (tmp_path / "a.csv").write_text("educ_x,educ_y\n1,2\n" + rest)
        with pytest.raises(tm.TooLargeError, match=cause):
            tm.read_households(tmp_path / "a.csv", "educ")


def test_a_sheet_costs_what_it_holds_and_not_what_it_spans(tmp_path, monkeypatch):
    def read(rows="", merged="A2:A2"):
        pd.DataFrame({"educ_x": [1, 2], "educ_y": [1, 2]}).to_excel(path, index=False)
        more = f'{rows}</sheetData><mergeCells><mergeCell ref="{merged}"/></mergeCells>'
        rewrite(path, "xl/worksheets/sheet1.xml", b"</sheetData>", more.encode())
        return tm.read_households(path, "educ")

    path, far = tmp_path / "a.xlsx", '<row r="{0}"><c r="XFD{0}"><v>1</v></c></row>'.format
    for name, most in (("_MOST_ROWS", 10**5), ("_MOST_EMPTY", 10**5)):
        monkeypatch.setattr(excel, name, most)
    monkeypatch.setattr(sizes, "_ANY_WORKBOOK", 0)
    assert read(far(10**5), "A2:A3").couples.tolist() == [[1, 1]]
    for cause, options in (
        ("past row", {"rows": far(4 * 10**9)}),
        ("empty cells", {"rows": "".join(map(far, range(4, 20)))}),
        ("empty cells", {"merged": "A5:XFD1048576"}),
        ("200 times its size", {"rows": "<row/>" * 10**6}),
    ):
        with pytest.raises(tm.TooLargeError, match=cause):
            read(**options)


def test_a_sheets_cells_go_where_they_say_and_styles_cost_nothing(tmp_path, monkeypatch):
    def row(number, *values):
        cells = [f'<c r="{"AB"[k]}{number}">{value}</c>' for k, value in enumerate(values)]
        return f'<row r="{number}"><c r="XFD{number}" s="0"/>{"".join(cells[::-1])}</row>'

    one, two, unsaved = "<v>1</v>", "<v>2</v>", "<f>A4</f>"
    rows = row(5, unsaved, one) + row(4, two, two) + row(3, one, two)
    more = f'{rows}</sheetData><mergeCells><mergeCell ref = "A4:A5"/></mergeCells>'
    pd.DataFrame({"educ_x": [1], "educ_y": [1]}).to_excel(path := tmp_path / "a.xlsx", index=False)
    rewrite(path, "xl/worksheets/sheet1.xml", b"</sheetData>", more.encode())
    monkeypatch.setattr(excel, "_MOST_EMPTY", 1000)
    assert tm.read_households(path, "educ").couples.tolist() == [[1, 1], [1, 1]]


def test_impossible_sizes_in_a_header_are_refused(tmp_path, monkeypatch):
    leave(monkeypatch, 2 * 10**9)
    path = populations.written(HOMES, "117.dta", tmp_path)
    path.write_bytes(path.read_bytes().replace(b"<N><\0\0\0", b"<N>\0\0\0\x7f"))
    with pytest.raises(tm.InputError, match="too short for the 2,130,706,432 rows"):
        tm.read_households(path, "educ")

    def words(*values):
        return struct.pack(f">{len(values)}i", *values)

    kind = words(238, 2, 1, 0x40009, 14) + b"compact_intseq" + words(254)  # R's 1:2e9
    sequence = kind + words(14, 3) + struct.pack(">3d", 2e9, 1, 1) + words(254)
    path.write_bytes(b"X\n" + words(2, 0x40000, 0x20300) + sequence)
    with pytest.raises(tm.TooLargeError, match="2,000,000,000 rows"):
        tm.read_households(path, "educ")


@pytest.mark.parametrize(
    ("member", "old", "new", "cause"),
    [
        ("result.json", b"{", b"[" * 10**5, "nests deeper"),
        ("result.json", b'"stop": 3', b'"stop": 3000000000000', "fewer values"),
        ("result.json", b'"stop": 3', b'"stop": 4', "should have the shape"),
        ("result.json", b'"2.npy"', b'"1.npy"', "twice"),
        ("0.npy", b"(3, 3), }" + b" " * 12, b"(3, 3000000000000), }", "too short"),
    ],
    ids=range(5),
)
def test_a_saved_file_with_false_sizes_is_damaged(member, old, new, cause, tmp_path):
    tm.save(DATA, path := tmp_path / "a.tumatch")
    rewrite(path, member, old, new)
    with pytest.raises(tm.InputError, match=f"damaged.*{cause}"):
        tm.load(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [("{", "[" * 10**5), ("1.5", "[1]"), ("1.5", f'{{"float": {10**400}}}'), ("null", "[]")],
    ids=range(4),
)
def test_a_stored_trial_of_another_shape_is_refused(old, new, tmp_path):
    job, outcome = Job({}, 0, 1), Outcome([{"value": 1.5}])
    Store(tmp_path, 0, {}, [{}]).save(job, outcome)
    (path,) = tmp_path.glob("*-0.json")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(tm.InputError, match="delete it to run that trial again"):
        Store(tmp_path, 0, {}, [{}]).load(job)
