"""Whatever our own parsers are given, they answer with a result or with an error of ours.

The examples are seeded. To explore, set TUMATCH_FUZZ to a multiple of their number.
"""

import contextlib
import csv
import datetime
import decimal
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

import tumatch_jax as tm
from tumatch_jax.model import spelling
from tumatch_jax.reading import cell_values, model_inputs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::SyntaxWarning")


def seeded(count):
    return settings(
        max_examples=count * int(os.environ.get("TUMATCH_FUZZ", 1)),
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def answers(function, *args, **options):
    with contextlib.suppress(tm.TumatchError):
        return function(*args, **options)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzzing") / "input"


# Hypothesis draws slowly, so most inputs are a valid one with a few drawn edits.
def edits(values, most=4):
    return st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 7), values), max_size=most)


# Cells

WORDS = [
    *["", " ", "a", "A", "b", "a|b", "|", "a|", "a/b", "educ", "educ_x", "Men", "single", "Single"],
    *["Total", "all", "total:", "x", "..", "<5", "-", ".", "NA", "nan", "None", "#REF!", "# note"],
    *["0", "1", "2", "-1", "01", "1.0", "1.5", "1,5", "1,234", "1.234", "1 234", "1e308", "1e999"],
    *[
        "inf",
        "-inf",
        "∞",
        "٣",
        "²",
        "½",
        "１",
        "9" * 30,
        "9" * 400,
        "20-29",
        "30+",
        "under 20",
        "5%",
    ],
    *[
        "Source: us.",
        "sep=;",
        '"',
        "a\nb",
        "\t",
        "\ufeff",
        "\u200b",
        "\ufffd",
        "\x1a",
        "{}",
        "{",
        "(",
    ],
]
TEXTS = st.sampled_from(WORDS) | st.text("0123456789.,-+e '|a∞٣", max_size=7)
VALUES = [
    *[None, np.nan, pd.NA, pd.NaT, True, 0, 1, -1, 2.5, np.inf, 1e308, 2**63, 10**400, 1j, b"a"],
    *[np.float32(0.1), np.uint8(255), decimal.Decimal("1.5"), decimal.Decimal("NaN"), (1, 2), [1]],
    *[datetime.date(2020, 1, 1), pd.Timestamp(0), datetime.time(1), pd.Interval(0, 1), {}, ()],
]
CELLS = TEXTS | st.sampled_from(VALUES)


@seeded(60)
@given(st.lists(CELLS, max_size=4), st.sampled_from([None, ".", ","]))
@example([1, 10**400], ".")
def test_any_cell_has_a_meaning(cells, mark):
    for cell in cells:
        assert isinstance(spelling.key(cell), str)
        spelling.identity(cell, mark)
        kinds = cell_values.is_blank(cell), cell_values.is_text(cell), spelling.readings(cell)
        assert sum(map(bool, kinds)) == 1
        cell_values.is_total(cell)
    assert cell_values.numbers_of(cells, mark, None, ",")[0].shape == (len(cells),)


# Tables


def edited(table, changes):
    rows = [line.split(",") for line in table.split(";")]
    for place, kind, cell in changes:
        row = rows[i := place % len(rows)]
        j = place // 10 % max(len(row), 1)
        if kind == 7:
            rows.insert(i, list(row) if place % 2 else [cell])
        elif kind == 6 and place % 2:
            rows = [own[:j] + own[j + 1 :] for own in rows]
        elif kind == 6:
            rows = rows[:i] + rows[i + 1 :] or [[]]
        elif kind == 5:
            row[j : j + place % 2] = [cell] * (1 - place % 2)
        elif kind == 4:
            for own in rows[place % 2 :]:
                own[j : j + 1] = [cell]
        else:
            row[j : j + 1] = [cell]
    return rows


def source(rows, form, path):
    """A text file with that delimiter, or a frame with that many columns of labels."""
    if isinstance(form, str):
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=form).writerows(rows)
        return path
    cells = np.full((len(rows), max(1, *map(len, rows))), None, object)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            cells[i, j] = cell
    index = pd.Index(cells[1:, 0], object, tupleize_cols=False) if form else None
    columns = pd.Index(cells[0, form:], object, tupleize_cols=False)
    return pd.DataFrame(cells[1:, form:], index, columns, object)


FORMS = st.sampled_from([",", ",", ";", " ", "\t", 0, 1])
CROSS_TABLES = [
    ("1,2,3;4,5,6;7,8,9", {"singles": False}),
    ("1,2;3,4", {"margins": ([9, 9], [9, 9])}),
    ("educ,a,b;a,1,2;b,3,4", {"singles": False, "order": {"educ": ["b", "a"]}}),
    (",20,30;20,1,2;30,3,4", {"singles": False, "x": "age", "forbidden": "age_x < age_y"}),
    (",a,b,single;a,1,2,5;b,3,x,6;single,7,8,", {"singles": "single", "suppressed": "x"}),
    (",a,b,all;a,1,2,9;b,3,4,9;all,9,9,", {"margins": "all", "blank": 0}),
    ("Title;,a,b,Total;a,1,2,3;b,3,4,7;Total,4,6,10;Source: us.", {"singles": False}),
    (",,Women,;,,a,b;Men,a,1,2;,b,3,4", {"singles": False}),
    (",,a,,b;,,1,2,1;a,1,1,2,3;,2,4,5,6;b,1,7,8,9", {"singles": False, "x": ["educ", "age"]}),
    (",educ,a,a,b;,age,1,2,1;educ,age,,,;a,1,1,2,3;a,2,4,5,6;b,1,7,8,9", {"singles": False}),
    ("educ|age,a|1,b|2;a|1,1,2;b|2,3,4", {"singles": False}),
]
OPTIONS = [{}] * 4 + [{"x": "educ"}, {"y": ["educ", "age"]}, {"decimal": ","}, {"blank": 0}]


@seeded(70)
@given(st.sampled_from(CROSS_TABLES), edits(CELLS), FORMS, st.sampled_from(OPTIONS))
@example((",a;a,1", {"singles": False}), [(10, 0, 10**400), (11, 0, 10**400)], 1, {})
@example(("a,3,b", {"singles": False}), [], ";", {"y": ["educ", "age"]})
@example(CROSS_TABLES[9], [(1, 7, "")], ",", {})  # two header rows name one attribute
@example(("1,2;3", {"singles": False}), [(10, 0, ())], 1, {})
def test_any_cross_table_is_read_or_refused(path, layout, changes, form, more):
    table, options = layout
    answers(tm.read_matching, source(edited(table, changes), form, path), **options | more)


LISTS = ["1;2", "a,1;b,2", "educ,n;a,1;b,2;Total,3", "educ,men,women;a,1,2;b,3,4", "a,b;1,2"]
BASIS = "educ_x,educ_y,k;a,a,1;a,b,2;b,a,3;b,b,4"
COUPLES = pd.DataFrame([[1, 2], [3, 4]], *[pd.Index(["a", "b"], name="educ")] * 2)


@seeded(20)
@given(st.sampled_from([*LISTS, BASIS]), edits(CELLS), FORMS)
def test_any_list_by_type_is_read_or_refused(path, table, changes, form):
    made = source(edited(table, changes), form, path)
    if table == BASIS:
        answers(model_inputs.read_basis, made, tm.Matching(COUPLES))
    else:
        answers(tm.read_matching, COUPLES, singles=made if "women" in table else (made, [1, 2]))


RECORDS = "educ_x,educ_y,age_x,age_y,w;a,b,20,30,1;b,a,30,20,2;a,,20,,1.5;,b,,30,1;b,b,30,30,3"
CONDITIONS = st.one_of(
    CELLS,
    st.lists(CELLS, max_size=2),
    st.builds(slice, CELLS, st.none() | CELLS),
    st.sampled_from([range(20, 30), lambda v: v > 20, lambda v: v == "a", lambda v: v in "ab"]),
)
REQUESTS = st.one_of(
    st.sampled_from(
        [{}, {"weight": "w"}, {"survey_weight": "w"}, {"market": "w"}, {"bands": {"age": [25]}}]
    ),
    st.builds(
        lambda name, rule: {"where": {name: rule}},
        st.sampled_from(["educ", "age", "age_x", "w", "other"]),
        CONDITIONS,
    ),
)


@seeded(35)
@given(edits(CELLS, 3), FORMS, REQUESTS)
@example([(25, 0, "∞")], ",", {"bands": {"age": [25]}})
@example([], ",", {"where": {"educ": ["a", [1]]}})
def test_any_records_and_condition_are_read_or_refused(path, changes, form, options):
    made = source(edited(RECORDS, changes), form, path)
    answers(tm.read_households, made, ["educ", "age"], **options)


# Formulas

TYPES = pd.MultiIndex.from_product([["a", "b"], [20, 30]], names=["educ", "age"])
TABLE = pd.DataFrame(np.arange(1, 17).reshape(4, 4), TYPES, TYPES)
DATA = tm.Matching(TABLE, [1] * 4, [1] * 4)
FORMULAS = [
    "C ( educ_x ) * C ( educ_y ) - 1",
    "I ( abs ( age_x - age_y ) ^ 2 ) + age_x : age_y",
    "( age_x + age_y + educ_x ) ** 2",
    "poly ( age_x , 1 ) / educ_y + scale ( age_y , over = 'people' )",
    "I ( educ_x . map ( { 'a' : 1 , 'b' : 2 } ) * age_y )",
    "Mult ( C ( educ_x ) , Exp ( age_y ) , dimensions = 1 ) + MultHomog ( educ )",
    "( educ_x == 'a' ) & ( age_x < age_y )",
    "age_x in [ 20 , 30 ] and not educ_y > 'a'",
]
TOKENS = sorted({*" ".join(FORMULAS).split(), *'~|%`"\\\n\0é', "%in%", "0", "1e999", "None", "''"})


@st.composite
def formulas(draw):
    tokens = draw(st.sampled_from(FORMULAS)).split()
    for place, kind, token in draw(edits(st.sampled_from(TOKENS), 3)):
        place %= len(tokens) + 1
        tokens[place : place + (kind < 5)] = [token] * (kind > 1)
    return " ".join(tokens)


@seeded(25)
@given(formulas())
def test_any_formula_is_evaluated_or_refused(text):
    answers(tm.make_basis, text, DATA)
    answers(tm.Matching, TABLE, unreported=text)


# Saved files

SAVED = sorted((Path(__file__).parent / "fixtures").glob("*.tumatch"))
SMALL = [file for file in SAVED if file.stat().st_size < 10_000]
NODES = [
    *[None, True, 0, -1, 10**400, 1.5, "", "0.npy", "U999999999", [], [[]], {}, {"kind": []}],
    {"kind": "array", "file": "0.npy"},
    {"kind": "array", "file": "result.json"},
    {"kind": "range_index", "start": 0, "stop": 10**12, "step": 1, "name": None},
    {"kind": "tuple", "items": []},
    {"kind": "float", "text": "nan"},
]


def spliced(content, changes):
    content = bytearray(content)
    for place, kind, piece in changes:
        place = place * len(content) // 10_000
        content[place : place + (len(piece) if kind < 6 else 9 * (kind - 6))] = piece
    return content


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def repacked(file, path, change):
    with zipfile.ZipFile(file) as old:
        members = {name: old.read(name) for name in old.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            new.writestr(name, content)
    return path


def loads_or_is_refused(path):
    """A small file is never too large, so that error would hide a declared size that is false."""
    try:
        tm.load(path)
    except tm.InputError as error:
        assert not isinstance(error, tm.TooLargeError)


@seeded(25)
@given(st.sampled_from(SMALL), edits(st.binary(max_size=4)), st.none() | st.integers(0, 99))
def test_a_saved_file_with_other_bytes_is_loaded_or_refused(path, file, changes, member):
    def change(members):  # under a right checksum
        name = list(members)[member % len(members)]
        members[name] = spliced(members[name], changes)

    if member is None:
        path.write_bytes(spliced(file.read_bytes(), changes))
    answers(tm.load, path if member is None else repacked(file, path, change))


@seeded(25)
@given(st.sampled_from(SMALL), edits(st.sampled_from(NODES), 2))
def test_a_saved_file_with_other_members_is_loaded_or_refused(path, file, changes):
    def change(members):
        document = json.loads(members["result.json"])
        for place, kind, node in changes:
            found = list(places(document))
            parent, key = found[place % len(found)]
            other, its_key = found[place // 7 % len(found)]
            if kind == 7:
                del parent[key]
            else:
                parent[key] = json.loads(json.dumps(other[its_key] if kind == 6 else node))
        members["result.json"] = json.dumps(document)

    loads_or_is_refused(repacked(file, path, change))
