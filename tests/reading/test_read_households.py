import gzip
import sys
from collections import Counter

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tumatch_jax as tm
from experiments import make_households
from tumatch_jax.reading.households import example_households

ATTRIBUTES = ["educ", "age"]
CLEAN = """educ_x,age_x,educ_y,age_y,weight
lycée,25,lycée,25,1200.5
lycée,25,college,35,30
college,35,college,35,4500
college,35,,,7.25
,,lycée,25,2000
lycée,25,lycée,25,100
"""
TYPES = pd.MultiIndex.from_tuples([("college", 35), ("lycée", 25)], names=ATTRIBUTES)
EXPECTED = tm.Matching(pd.DataFrame([[4500, 0], [30, 1300.5]], TYPES, TYPES), [7.25, 0], [0, 2000])
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, x=ATTRIBUTES, **options):
        path = tmp_path / "people.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tm.read_households(path, x, **{"weight": "weight"} | options)

    return read


@pytest.fixture(scope="module")
def records():
    return pd.read_csv(example_households())


def test_counts_equal_a_tally_of_the_lines():
    data = tm.read_households(example_households(), ATTRIBUTES)
    tally = Counter(example_households().read_text().splitlines()[1:])
    xs, ys = ([f"{educ},{age}" for educ, age in side] for side in (data.x_labels, data.y_labels))
    assert data.couples.tolist() == [[tally[f"{x},{y}"] for y in ys] for x in xs]
    assert data.x_singles.tolist() == [tally[f"{x},,"] for x in xs]
    assert data.y_singles.tolist() == [tally[f",,{y}"] for y in ys]
    assert data.households == tally.total() and data.couples.min() > 0
    assert data.x_labels.names == ATTRIBUTES and data.x_labels.dtypes["age"] == np.int64


@pytest.mark.slow
def test_the_example_recovers_the_surplus_it_was_made_from():
    data = tm.read_households(example_households(), ATTRIBUTES)
    formula = "0 + C(educ_x):C(educ_y) + I((age_x - age_y)**2)"
    truth = np.linalg.lstsq(tm.make_basis(formula, data), make_households.surplus().values.ravel())
    fit = tm.estimate(data, formula, make_households.TASTES, draws=1024)
    assert np.all(np.abs(fit.params - truth[0]) < 3.5 * fit.std_errors)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path),
    "tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "spaces": lambda frame, path: frame.to_csv(path, sep=" ", na_rep="NA", index=False),
    "r": lambda frame, path: frame.to_csv(path, sep=" ", na_rep="NA", index_label=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "118.dta": lambda frame, path: frame.astype(
        {"educ_x": "category", "age_y": "float32"}
    ).to_stata(path, version=118),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("extension", WRITERS)
def test_every_format_and_row_order_gives_the_same_matching(extension, records, tmp_path):
    frame, path = records.head(300), tmp_path / f"households.{extension}"
    WRITERS[extension](frame.sample(frac=1, random_state=0), path)
    found, expected = (tm.read_households(source, ATTRIBUTES) for source in (path, frame))
    assert found == expected and found.households == 300
    assert found.y_labels.dtypes.equals(expected.y_labels.dtypes)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("lycée", " LYCÉE\u00a0", 1).replace("college", "College.", 1),
        CLEAN.replace("é", "e\u0301", 1),
        CLEAN.replace("educ_x", "Educ X"),
        CLEAN.replace("1200.5", '"1,200.5"').replace("4500", '"4,500"'),
        SEMICOLONS,
        SEMICOLONS.replace("1200", "1.200").replace("4500", "4.500"),
        SEMICOLONS.replace("1200", "1\u202f200").replace("4500", "4'500"),
        "sep=;\n" + SEMICOLONS,
        "Households, by age and education\n\n" + SEMICOLONS,
        "Ménages\n".encode("cp1252") + CLEAN.encode(),
        CLEAN + "Total,145,,145,7837.75\n,,,,\nSource: synthetic data\n",
        CLEAN + "lycée,Total,Total,,1330.5\n",
        CLEAN.replace(",,lycée", CLEAN.splitlines()[0] + "\n,,lycée"),
        CLEAN.replace("35,,,", "35,NA,NA,").replace("\n,,", "\nNA,NA,"),
    ],
    ids=lambda content: "",
)
def test_files_as_people_save_them(content, read):
    assert read(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "row 2: .* not UTF-8.*encoding="),
        (CLEAN.replace("35,,,", "35,college,,"), "row 5: partner y has some attributes"),
        (CLEAN.replace("college,35,,,", ",,,,"), "row 5: neither partner"),
        (CLEAN.replace("4500", "-1"), "row 4: the weight is -1"),
        (CLEAN.replace("4500", ""), "row 4: the weight is blank"),
        (CLEAN.replace("4500", "2**3"), r"row 4: '2\*\*3' is not a weight"),
        (CLEAN.replace("7.25", "7,25"), "row 5: it has 6 fields"),
        (CLEAN.replace("7.25", '"7,25"'), "row 5: .*one decimal mark"),
        (CLEAN + "college,35", "row 8: it has 2 fields"),
        (CLEAN.replace("college,35,,", '"college,35,,'), "row 5: .*quot"),
        (CLEAN + "Total,,,,8000\n", "row 8: the total is 8000 but its rows add up to 7837.75"),
        (CLEAN.replace("college,35,,", "college,n/a,,"), "row 5: 'n/a' may be a type"),
        (CLEAN.replace("college,35,,", "#REF!,35,,"), "row 5: '#REF!' is no label"),
        (CLEAN.replace("age_y", "agey"), "row 1: the header has no column 'age_y', only"),
        (CLEAN.replace("weight", "weight,age_y"), "row 1: the header repeats 'age_y'"),
        (CLEAN.splitlines()[0], "no household follows"),
        ("\n", "is empty"),
        (b"PK\3\4 cut short", "cannot be read as an xlsx workbook"),
        (b"PAR1 cut short", "cannot be read as Parquet"),
        (b"<stata_dta> cut short", "cannot be read as a Stata file"),
    ],
    ids=lambda value: "",
)
def test_faults_name_the_file_the_row_and_the_cause(content, message, read):
    with pytest.raises(tm.InputError, match=f"people.csv.*{message}"):
        read(content)


def test_a_stated_code_page_is_used(read):
    assert read(CLEAN.encode("cp1252"), encoding="cp1252") == EXPECTED
    with pytest.raises(tm.InputError, match="name a code page"):
        read(CLEAN, encoding="windows")


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_an_ambiguous_number_needs_the_decimal_mark(cell, point, comma, read):
    content = f"x;y;weight\na;a;5\na;b;{cell}\n"
    with pytest.raises(tm.InputError, match=r"row 3: .*decimal='\.'.*decimal=','"):
        read(content, "x", y="y")
    assert read(content, "x", y="y", decimal=".").couples[0, 1] == point
    assert read(content, "x", y="y", decimal=",").couples[0, 1] == comma


@pytest.mark.parametrize("name", ["NA", "None", "null"])
def test_a_type_may_be_called_like_a_missing_value(name, read):
    couples = f"educ_x,educ_y\n{name},a\na,{name}\n"
    assert read(couples + "a,\n", "educ", weight=None).x_labels.tolist() == ["a", name]
    with pytest.raises(tm.InputError, match=r"row 2: .*missing="):
        read(couples, "educ", weight=None)
    assert read(couples, "educ", weight=None, missing=[]).couples.sum() == 2
    assert read(couples, "educ", weight=None, missing=name).couples.sum() == 0


def test_one_text_among_numbers_is_refused(records):
    frame = records.head(50).astype(object)
    frame.loc[0, "age_x"] = "2S"
    with pytest.raises(tm.InputError, match="row 1: '2S' is the only text"):
        tm.read_households(frame, ATTRIBUTES)
    assert "2S" in tm.read_households(frame, ATTRIBUTES, missing=[]).x_labels.levels[1]


def test_columns_by_name_and_couples_only(records):
    frame = records.dropna().set_axis(["his", "h_age", "hers", "w_age"], axis=1)
    data = tm.read_households(frame, {"educ": "his", "age": "h_age"}, {"educ": "hers"})
    assert not data.has_singles and data.y_labels.name == "educ"
    assert np.array_equal(data.couples, pd.crosstab([frame.his, frame.h_age], frame.hers))


@pytest.mark.parametrize(
    "labels", [None, pd.Index(["z", "NA", "b"], name="educ"), make_households.TYPES[:-4:-1]]
)
@pytest.mark.parametrize("singles", [(), ([0, 1, 2], [3, 0.5, 0])])
def test_a_long_table_reads_back(labels, singles, tmp_path):
    couples = np.random.default_rng(0).exponential(1000, (3, 3)) * [1, 0, 1]
    data = tm.Matching(pd.DataFrame(couples, labels, labels), *singles)
    data.to_frame().to_csv(tmp_path / "long.csv", index=False)
    columns = ("x", "y") if labels is None else (labels.names,)
    for source in (data.to_frame(), tmp_path / "long.csv"):
        assert tm.read_households(source, *columns, weight="count", order="file") == data
        with pytest.raises(tm.InputError, match="pass weight='count'"):
            tm.read_households(source, *columns)


def test_declared_order_is_kept(records, tmp_path):
    levels = ["graduate", "basic", "college"]
    declared = pd.CategoricalDtype([*levels, "unused"], ordered=True)
    records.astype({"educ_x": declared, "educ_y": declared}).to_stata(tmp_path / "a.dta")
    stata = tm.read_households(tmp_path / "a.dta", "educ")
    assert stata.x_labels.tolist() == levels
    assert stata == tm.read_households(records, "educ", order={"educ": levels})
    with pytest.raises(tm.InputError, match="'college' is not in order"):
        tm.read_households(records, "educ", order={"educ": levels[:2]})


@pytest.mark.slow
def test_estimates_agree_by_name_whatever_the_order_of_the_types(records):
    estimates = []
    for order in (None, {"educ": ["graduate", "basic", "college"]}):
        data = tm.read_households(records, "educ", order=order)
        fit = tm.logit.estimate(data, "0 + C(educ_x):C(educ_y)")
        estimates.append(dict(zip(fit.names, fit.params, strict=True)))
    assert estimates[0] == pytest.approx(estimates[1], abs=1e-7)


def test_text_sorts_by_the_numbers_in_it():
    frame = pd.DataFrame({"x": ["12 years", "9 years"], "y": ["10", "9"]})
    data = tm.read_households(frame, "x", "y")
    assert data.x_labels.tolist() == ["9 years", "12 years"] and data.y_labels.tolist() == [9, 10]


def test_sheets_are_chosen_and_formulas_never_evaluated(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me first"])
    for title, weight in (("1970", 2), ("1980", "=1+2")):
        page = book.create_sheet(title)
        page.append(["x", "y", "w"])
        page.append(["a", "b", weight])
    book.save(path)
    assert tm.read_households(path, "x", "y", weight="w", sheet="1970").households == 2
    assert tm.read_households(f"{path}#1970", "x", "y", weight="w").households == 2
    with pytest.raises(tm.InputError, match="'1970', '1980'; pass one of them as sheet="):
        tm.read_households(path, "x", "y", weight="w")
    with pytest.raises(tm.InputError, match="row 2: a formula has no saved result"):
        tm.read_households(path, "x", "y", weight="w", sheet=2)


@pytest.mark.parametrize(
    ("module", "start", "extra"),
    [("openpyxl", b"PK\3\4", "excel"), ("pyarrow", b"PAR1", "parquet")],
)
def test_a_missing_extra_says_what_to_install(module, start, extra, read, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(tm.MissingExtraError, match=extra):
        read(start)
