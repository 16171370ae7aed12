import pandas as pd
import pytest

import tumatch_jax as tm

CODES = pd.DataFrame({"a_x": [1, 2, 3, -9, 1], "a_y": [1, 3, -9, 2, 2]})
PLAIN = tm.read_households(CODES.replace(-9, None), "a")


def stata(path, labels, **options):
    CODES.to_stata(path / "a.dta", value_labels={name: dict(labels) for name in CODES})
    return tm.read_households(path / "a.dta", "a", **{"missing": -9} | options)


@pytest.mark.parametrize("spelling", ["-9", "-9.0", "-9,00", " −9 "])
@pytest.mark.parametrize("missing", [-9, "-9", [-9.0, "."], {"a": -9}])
def test_missing_matches_by_value(spelling, missing, tmp_path):
    (path := tmp_path / "a.csv").write_text(CODES.to_csv(sep=";").replace("-9", spelling), "utf-8")
    assert tm.read_households(path, "a", missing=missing) == PLAIN


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        ({1: "low", 2: "mid", 3: "high"}, ["low", "mid", "high"]),
        ({1: "low", 2: "Other", 3: "other"}, ["low", "Other", "other"]),
        ({1: "low", 2: "other", 3: "other"}, ["low", "other (2)", "other (3)"]),
        ({1: "low", 2: "mid"}, ["low", "mid", "3"]),
        ({1: "25", 2: "35", 3: "45"}, [25, 35, 45]),
    ],
)
def test_each_stata_code_is_a_level_of_its_own(labels, levels, tmp_path):
    for missing in (-9, "No partner"):
        data = stata(tmp_path, labels | {-9: "no partner"}, missing=missing)
        assert data.couples.tolist() == PLAIN.couples.tolist()
        for side in (data.x_labels, data.y_labels):
            assert side.tolist() == side.categories.tolist() == levels and side.ordered


@pytest.mark.parametrize("labels", [{3: "3 or more"}, {1: "1", 2: "2", 3: "many"}])
def test_a_labelled_top_code_stays_a_number(labels, tmp_path):
    data = stata(tmp_path, labels)
    assert data == PLAIN and data.x_labels.dtype == "int64" and labels[3] in data.notes[0]


@pytest.mark.parametrize(
    "bands",
    [
        ["Under 20", "20-39", "40-59", "60+"],
        ["<5", "5–9", "10", ">10"],
        ["19 years or younger", "20 to 24 years", "100 years and over"],
        ["Less than $10,000", "$10,000 to $99,999", "$100,000 or more"],
        ["up to 900", "900-5k", "5-20k", "over 1m"],
        ["below -5", "-5 to -1", "0 - 4", "at least 5"],
        ["unter 20", "20 bis unter 30", "30 und mehr"],
    ],
)
def test_bands_are_ordered(bands):
    data = tm.read_households(pd.DataFrame({"a_x": bands[::-1], "a_y": bands[1]}), "a")
    assert data.x_labels.tolist() == data.y_labels.categories.tolist() == bands
    assert data.x_labels.ordered


@pytest.mark.parametrize(
    "labels",
    [["1-2 years", "6 months"], ["10-30", "20-40"], ["group 1", "group 2"], ["<5", "5+", "other"]],
)
def test_other_texts_have_no_rank(labels):
    data = tm.read_households(pd.DataFrame({"a_x": labels[::-1], "a_y": labels}), "a")
    assert data.x_labels.tolist() == labels and not isinstance(data.x_labels, pd.CategoricalIndex)


def test_declared_levels_are_whole_on_both_sides(tmp_path):
    frame = pd.DataFrame({"age_x": [20, 30], "e_x": "low", "age_y": 20, "e_y": ["HIGH", "low"]})
    order = {"age": ["40", "30", "20"], "e": ["low", "mid", "high"]}
    ranked = frame.assign(e_y=pd.Categorical(frame["e_y"], ["low", "mid", "HIGH"], ordered=True))
    ranked.to_parquet(tmp_path / "a.parquet")
    data = tm.read_households(frame, ["age", "e"], order=order)
    assert data.x_labels.tolist() == [(30, "low"), (20, "low")]
    assert data.y_labels.dtypes["age"] == pd.CategoricalDtype([40, 30, 20], ordered=True)
    for source in (None, ranked, tmp_path / "a.parquet"):
        data = data if source is None else tm.read_households(source, ["age", "e"])
        assert data.x_labels.dtypes["e"] == data.y_labels.dtypes["e"] == ranked["e_y"].dtype
    plain = pd.Series([1, 2], pd.MultiIndex.from_tuples([(30, "low"), (20, "low")]))
    assert tm.Matching(data.table(), plain, [0, 0]).x_singles.tolist() == [2, 1]


def test_a_cross_table_keeps_its_order_and_takes_a_ranking():
    table = pd.DataFrame([[1, 2], [3, 4]], pd.Index(["high", "low"], name="e"), ["high", "low"])
    data = tm.read_matching(table, singles=False, order={"e": ["low", "mid", "high"]})
    assert data.table().to_dict() == table.to_dict()
    assert data.y_labels.categories.tolist() == ["low", "mid", "high"]
    assert tm.read_matching(data.table(), singles=False).y_labels.dtype == data.y_labels.dtype
    bands = table.rename({"high": "<20", "low": "20+"}).set_axis(["<20", "20+"], axis=1)
    assert tm.read_matching(bands, singles=False).x_labels.ordered


def test_a_stata_cross_table_with_repeated_labels(tmp_path):
    frame = pd.DataFrame({"e": [1, 2, 3], "low": [1, 2, 3], "high": [4, 5, 6]})
    labels = {"e": {1: "low", 2: "other", 3: "other"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    data = tm.read_matching(tmp_path / "a.dta", singles=False)
    assert data.x_labels.tolist() == ["low", "other (2)", "other (3)"] and data.x_labels.ordered


def test_the_reference_is_the_first_level_that_occurs():
    data = tm.read_households(CODES, "a", missing=-9, order={"a": [4, 3, 2, 1]})
    assert list(tm.make_basis("C(a_x)", data)) == ["Intercept", "C(a_x)[T.2]", "C(a_x)[T.1]"]
