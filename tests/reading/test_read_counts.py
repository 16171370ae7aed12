import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.model.basis import lay_out
from tumatch_jax.reading.households import example_households
from tumatch_jax.reading.model_inputs import read_basis, read_table, read_vector

TYPES = pd.Index(["NA", "low", "high"], name="educ")
COUPLES = pd.DataFrame([[1200, 30, 0], [45, 2500, 60], [7, 80, 900.5]], TYPES, TYPES)
EXPECTED = tm.Matching(COUPLES, [10, 20, 30], [4, 5, 6])
CROSS = "educ,NA,low,high\nNA,1200,30,0\nlow,45,2500,60\nhigh,7,80,900.5\n"
INSIDE = (
    "educ,NA,low,high,Single\nNA,1200,30,0,10\nlow,45,2500,60,20\nhigh,7,80,900.5,30\n"
    "Single,4,5,6,\n"
)
TOTALS = (
    "educ,NA,low,high,Total\nNA,1200,30,0,1230\nlow,45,2500,60,2605\nhigh,7,80,900.5,987.5\n"
    "Total,1252,2610,960.5,4822.5\n"
)
MARGINS = (
    "educ,NA,low,high,Total\nNA,1200,30,0,1240\nlow,45,2500,60,2625\nhigh,7,80,900.5,1017.5\n"
    "Total,1256,2615,966.5,\n"
)
SINGLES = "educ,men,women\nHigh,30,6\nNA,10,4\n low ,20,5\nTotal,60,15\n"


def laid_out(basis, data):
    layout = lay_out(basis, data)
    return layout.blocks[0].table, layout.names


@pytest.fixture
def file(tmp_path):
    def file(content, name="table.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return file


def test_the_census_files_load_as_they_are(data_folder, census):
    folder = data_folder / "census1970"
    margins = folder / "nx70n.txt", folder / "my70n.txt"
    data = tm.read_matching(folder / "muxy70nN.txt", margins=margins)
    assert data == census[0]
    assert np.array_equal(read_basis(folder / "phibases24.txt", data), census[1])
    named = read_basis(folder / "phibases24.txt", data, names=folder / "names_bases24.txt")
    array, names = laid_out(named, data)
    assert np.array_equal(array, census[1]) and len(set(names)) == 30


def test_choo_siow_singles_and_margins_agree(data_folder):
    folder = data_folder / "choo_siow"
    data = tm.read_matching(folder / "marr.txt", singles=folder / "n_singles.txt")
    assert data == tm.Matching(
        np.loadtxt(folder / "marr.txt"), *np.loadtxt(folder / "n_singles.txt").T
    )
    assert data == tm.read_matching(folder / "marr.txt", margins=folder / "n_avail.txt")


@pytest.mark.parametrize(
    "content",
    [
        CROSS,
        TOTALS,
        TOTALS.replace(",0,", ",,"),
        TOTALS.replace("Total", "Grand total").replace(",0,", ",-,"),
        CROSS.replace(",", "\t"),
        CROSS.replace(",", "   "),
        CROSS.replace(",", ";").replace(".", ",").replace("2500", "2.500"),
        CROSS.replace(",", " ").replace(".", ","),
        CROSS.replace("educ", "educ_x \\ educ_y"),
        CROSS.replace("educ,", ""),
        CROSS.replace("educ", ""),
        CROSS.replace("0\n", "0,\n").replace(".5\n", ".5,\n"),
        CROSS.replace("low", "LOW ", 1),
        "Couples, 1970\n\n,Her education,,\n" + CROSS + "\nSource: synthetic data\n",
        "Couples by education and year\n" + CROSS.replace(",", " "),
        "".join(f",{line}\n" for line in CROSS.splitlines()),
    ],
    ids=lambda content: "",
)
def test_cross_tables_as_people_save_them(content, file):
    assert tm.read_matching(file(content), singles=file(SINGLES, "singles.csv")) == EXPECTED


def test_singles_and_margins_in_every_place(file):
    men, women = file("high,30\nlow,20\nna,10\n", "men.csv"), file("4 5 6\n", "women.txt")
    assert tm.read_matching(file(CROSS), singles=(men, women)) == EXPECTED
    assert tm.read_matching(file(INSIDE), singles="single") == EXPECTED
    assert tm.read_matching(file(MARGINS), margins="Total") == EXPECTED
    renamed = file(INSIDE.replace("Single", "No wife", 1).replace("Single", "No husband"))
    assert tm.read_matching(renamed, singles=("No wife", "No husband")) == EXPECTED
    margins = pd.Series(EXPECTED.n, TYPES)[::-1], dict(zip(TYPES, EXPECTED.m, strict=True))
    assert tm.read_matching(COUPLES, margins=margins) == EXPECTED
    assert tm.read_matching(file(TOTALS), singles=False) == tm.Matching(COUPLES)


def test_totals_may_include_the_singles():
    table = COUPLES.assign(single=[10, 20, 30])
    table.loc["single"] = [4, 5, 6, 0]
    table["All"] = table.sum(axis=1)
    table.loc["All"] = table.sum()
    assert tm.read_matching(table, singles="single") == EXPECTED


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CROSS, {}, "singles= .*margins= .*singles=False"),
        (TOTALS, {}, "singles= .*margins= .*singles=False"),
        (INSIDE, {}, "row 5: 'Single' does not look like a type"),
        (INSIDE, {"singles": False}, "row 5: 'Single' does not look like a type"),
        (MARGINS, {"singles": False}, "row 5: 'Total' is 1256 .* 1252.*margins='Total'"),
        (TOTALS, {"margins": "Total"}, "just the sums of the couples"),
        (TOTALS, {"singles": "Total"}, "is a total"),
        (INSIDE, {"margins": "Single"}, "more couples than people.*singles="),
        (CROSS.replace(",0", ","), {"singles": False}, "row 2: a cell is blank.*blank=0"),
        (CROSS.replace("45", "-45"), {"singles": False}, "row 3: a count is -45"),
        (CROSS.replace("45", "4S"), {"singles": False}, "row 3: '4S' is not a number"),
        (CROSS.replace("\nhigh", "\nLow"), {"singles": False}, "row 4: the label .* is repeated"),
        ("1 2 3\n4 5\n7 8 9\n", {"singles": False, "blank": 0}, "row 2: it has too few fields"),
        ("1 2 3\n4 5 9\n5 7 12\n", {"singles": False}, "row 3: the last row and column are totals"),
        (",20,3\n40,5,6\n7,8,9\n", {"singles": False}, "row 1: .*labels or values"),
        ("a,b,c\n1,2,3\n4,5,6\n", {"singles": False}, "row 1: .*labels or values"),
        ("a,1,2\nb,3,4\nc,5,6\n", {"singles": False}, "row 1: .*labels or values"),
    ],
    ids=lambda value: "",
)
def test_nothing_is_guessed(content, options, message, file):
    with pytest.raises(tm.InputError, match=f"table.csv.*{message}"):
        tm.read_matching(file(content), **options)


def test_companions_must_match_the_table(file):
    for content, message in (
        (SINGLES.replace("High", "top"), "singles.csv lacks labels 'high' and has unknown .*'top'"),
        (SINGLES.replace("60", "61"), "singles.csv, row 5: the total is 61"),
        ("1 2\n3 4\n", r"singles.csv has shape \(2,\)"),
    ):
        with pytest.raises(tm.InputError, match=message):
            tm.read_matching(COUPLES, singles=file(content, "singles.csv"))
    with pytest.raises(tm.InputError, match="not both"):
        tm.read_matching(COUPLES, singles=False, margins="Total")


def test_single_is_a_type_where_two_of_them_marry(file):
    data = tm.read_matching(file("was,single,widowed\nsingle,9,1\nwidowed,2,3\n"), singles=False)
    assert data.couples.tolist() == [[9, 1], [2, 3]]


def test_integer_labels_align_by_label():
    shuffled, couples = pd.Series([30, 10, 20], [2, 0, 1]), pd.DataFrame(np.ones((3, 3)))
    assert tm.read_matching(couples, singles=(shuffled, shuffled)).x_singles.tolist() == [
        10,
        20,
        30,
    ]
    data = tm.read_matching(couples.iloc[[2, 0, 1]], singles=(pd.Series([10, 20, 30]), shuffled))
    assert data.x_singles.tolist() == [30, 10, 20]


def test_sides_of_different_lengths(file):
    data = tm.read_matching(file("1,2\n3,4\n5,6\n"), singles=file("7,8\n9,10\n11,\n", "s.csv"))
    assert data == tm.Matching([[1, 2], [3, 4], [5, 6]], [7, 9, 11], [8, 10])


def joined(table):
    xs, ys = ([f"{educ}|{age}" for educ, age in axis] for axis in table.axes)
    return pd.DataFrame(table.to_numpy(), pd.Index(xs, name="educ|age"), ys)


def by_hand(table, path):
    lines = table.to_csv().splitlines()
    path.write_text("\n".join([lines[0][4:], "educ,age" + lines[1][4:], *lines[3:]]))


WRITERS = {
    "csv": lambda table, path: table.to_csv(path),
    "hand.csv": by_hand,
    "xlsx": lambda table, path: table.to_excel(path, startrow=1),
    "parquet": lambda table, path: table.to_parquet(path),
    "joined.tsv": lambda table, path: joined(table).to_csv(path, sep="\t"),
    "joined.parquet": lambda table, path: joined(table).reset_index().to_parquet(path),
}


@pytest.mark.parametrize("extension", WRITERS)
def test_wide_tables_give_the_estimates_of_the_records(extension, tmp_path):
    records = tm.read_households(example_households(), ["educ", "age"])
    path = tmp_path / f"wide.{extension}"
    WRITERS[extension](records.table(), path)
    margins = pd.DataFrame({"men": records.n, "women": records.m}, records.x_labels)
    margins.swaplevel().sample(frac=1, random_state=0).to_csv(tmp_path / "margins.csv")
    data = tm.read_matching(path, margins=tmp_path / "margins.csv")
    assert data == records
    formula = "C(educ_x):C(educ_y) + I((age_x - age_y)**2)"
    pd.testing.assert_frame_equal(tm.make_basis(formula, data), tm.make_basis(formula, records))


def test_a_pandas_crosstab_with_totals_and_subtotals():
    records = pd.read_csv(example_households()).dropna()
    table = pd.crosstab([records.educ_x, records.age_x], records.educ_y, margins=True)
    table.loc[("basic", "Total"), :] = table.loc["basic"].sum()
    expected = tm.read_households(records, ["educ_x", "age_x"], ["educ_y"])
    data = tm.read_matching(table, singles=False)
    assert data == expected and data.x_labels.names == ["educ", "age"]


def test_a_stata_table_with_numeric_labels(tmp_path):
    frame = pd.DataFrame({"age": [25, 35, 45], "low": [1, 2, 3], "high": [4, 5, 6]})
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    with pytest.raises(tm.InputError, match="pass x='age'"):
        tm.read_matching(tmp_path / "a.dta", singles=False)
    data = tm.read_matching(tmp_path / "a.dta", singles=False, x="age", y="educ")
    assert data == tm.Matching(frame.set_index("age")) and data.y_labels.name == "educ"


@pytest.mark.parametrize("seed", range(20))
def test_plain_tables_read_back_exactly(seed, tmp_path):
    rng = np.random.default_rng(seed)
    table = rng.normal(0, 10.0 ** rng.integers(-3, 6), rng.integers(1, 5, 2))
    table[rng.random(table.shape) < 0.2] = -np.inf
    np.savetxt(tmp_path / "a", table, delimiter=" ,\t;"[seed % 4], header="a title" * (seed % 3))
    assert np.array_equal(read_table(tmp_path / "a", "surplus"), table)


def test_a_labelled_surplus(file):
    table = read_table(file("age;25;35\n25;1,5;-Inf\n35;−0,25;2\n"), "surplus")
    ages = pd.Index([25, 35], name="age")
    pd.testing.assert_frame_equal(table, pd.DataFrame([[1.5, -np.inf], [-0.25, 2]], ages, ages))


@pytest.mark.parametrize(
    "content",
    ["1050961\n977\n", "1,050,961\n977\n", "1 050 961\n977\n", "n\n1050961\n977", "1050961,977\n"],
)
def test_plain_vectors(content, file):
    assert read_vector(file(content), "n").tolist() == [1050961, 977]


@pytest.mark.parametrize(
    "content",
    ["educ,n\nlow,1\nHIGH,2\n", "low 1\nhigh 2\n", "educ,0\nlow,1\nhigh,2\n", "low,high\n1,2\n"],
)
def test_labelled_vectors(content, file):
    assert read_vector(file(content), "n", like=TYPES).to_dict() == {"low": 1, "high": 2}


def test_two_columns_of_numbers_are_no_vector(file):
    for content in ("1 2\n3 4\n", "men,women\n900,800\n700,750\n"):
        with pytest.raises(tm.InputError, match="2 columns of numbers"):
            read_vector(file(content), "n")
    assert read_vector(file("age,n\n25,8\n35,7\n"), "n").to_dict() == {25: 8, 35: 7}


def test_a_row_of_nan_in_a_frame_is_not_skipped():
    with pytest.raises(tm.InputError, match="row 2: a cell is blank"):
        tm.read_matching(pd.DataFrame([[1, 2], [np.nan, np.nan], [3, 4]]), singles=False)


def test_a_basis_aligns_by_label_or_by_position(tmp_path):
    basis, path = tm.make_basis("C(educ_x) + C(educ_y)", EXPECTED), tmp_path / "basis.csv"
    expected = laid_out(basis, EXPECTED)
    for written, index in (
        (basis[::-1], True),
        (basis, False),
        (basis.reset_index(drop=True), True),
    ):
        written.to_csv(path, index=index)
        array, names = laid_out(read_basis(path, EXPECTED), EXPECTED)
        assert np.array_equal(array, expected[0]) and names == expected[1]
    basis[1:].to_csv(path)
    with pytest.raises(tm.InputError, match=r"has 8 rows.* 9 pairs"):
        read_basis(path, EXPECTED)
