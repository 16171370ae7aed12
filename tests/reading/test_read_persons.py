import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.reading.persons import read_persons

SIDES = {"side": "SEX", "sides": (1, 2)}
LAYOUTS = [{"spouse": "_SP"}, {"links": ("SERIAL", "PERNUM", "SPLOC")}]
ATTRIBUTES = {"educ": "EDUC", "age": "AGE"}


def population(seed, size=150):
    """Synthetic households, and their members with both ways to find a spouse."""
    rng = np.random.default_rng(seed)
    homes, people = [], []
    for k in range(size):
        year, weight = 1970 + 10 * (k % 2), rng.lognormal(3)
        sexes = [[1, 2], [2, 1], [1], [2]][rng.integers(4)]
        members = [
            {"SEX": sex, "EDUC": rng.choice(["low", "high"]), "AGE": rng.integers(20, 26)}
            for sex in sexes
        ]
        homes.append({"YEAR": year, "w": weight})
        for number, member in enumerate(members):
            letter, spouse = "xy"[member["SEX"] - 1], members[1 - number] if sexes[1:] else {}
            homes[-1] |= {f"educ_{letter}": member["EDUC"], f"age_{letter}": member["AGE"]}
            link = {"SERIAL": k // 2, "PERNUM": number + 1, "SPLOC": (2 - number) * bool(spouse)}
            theirs = {f"{name}_SP": value for name, value in spouse.items()}
            people.append({"YEAR": year, "w": weight} | link | member | theirs)
    return pd.DataFrame(homes), pd.DataFrame(people).sample(frac=1, random_state=seed)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("seed", "form"), list(enumerate(["csv", "stata", "parquet"])))
def test_households_and_both_layouts_give_the_same_markets(
    seed, form, layout, tmp_path, small_chunks
):
    homes, people = population(seed)
    getattr(people, f"to_{form}")(path := tmp_path / "people")
    options = {"market": {"year": "YEAR"}, "survey_weight": "w"}
    if seed:
        options |= {"where": {"age": slice(21, None)}, "bands": {"age": [23, 25]}}
    data = read_persons(path, ATTRIBUTES, **SIDES, **layout, **options)
    assert data == tm.read_households(homes, ["educ", "age"], **options)
    assert data.names == ("year",) and list(data) == [1970, 1980]
    kept = homes[~(homes[["age_x", "age_y"]] < 20 + bool(seed)).any(axis=1)]
    assert data.households == pytest.approx(kept["w"].sum())
    assert sum(m.variances.households for m in data.values()) == pytest.approx(sum(kept["w"] ** 2))


ODD = pd.DataFrame(
    [
        (1, 1, 2, 1, 1, 1, 2, 2, 10),  # a couple
        (1, 2, 1, 2, 2, 1, 1, 1, 20),
        (2, 1, 0, 1, 1, 6, None, None, 3),  # singles
        (2, 2, 0, 2, 2, 6, None, None, 4),
        (3, 1, 0, 1, 1, 2, None, None, 1),  # married, spouse absent
        (4, 1, 2, 1, 1, 1, 1, 2, 1),  # two men
        (4, 2, 1, 1, 2, 1, 1, 1, 1),
        (5, 1, 2, 1, 1, 1, 2, 99, 1),  # she did not answer
        (5, 2, 1, 2, 99, 1, 1, 1, 1),
        (6, 1, 0, 9, 1, 6, None, None, 1),  # no side
        (7, 1, 0, 2, 1, None, None, None, 1),  # no marital status
    ],
    columns=["SERIAL", "PERNUM", "SPLOC", "SEX", "EDUC", "MARST", "SEX_SP", "EDUC_SP", "w"],
)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_row_is_counted_or_reported(layout):
    options = SIDES | layout | {"unanswered": 99, "survey_weight": "w"}
    data = read_persons(ODD, "EDUC", partnered={"MARST": [1, 2]}, **options)
    assert (data.couples.tolist(), *data.x_singles, *data.y_singles) == ([[10]], 3, 4)
    assert data.notes == (
        "Of 11 rows, these were left out: 1 on neither side by SEX (first in row 10); "
        "1 with a missing attribute (first in row 9); 1 whose partner is absent (first in row 5); "
        "1 who did not say whether they have a partner (first in row 11); "
        "2 in same-side couples (first in row 6); "
        "1 whose partner has a missing attribute (first in row 8).",
    )
    data = read_persons(ODD, "EDUC", couples_from="y", **options)
    assert (data.couples.tolist(), *data.x_singles) == ([[0, 20]], 4)
    assert "counts as single" in data.notes[1]


@pytest.mark.parametrize("spell", [int, "{}HU".format, lambda k: 2**60 + k])
def test_links_must_be_mutual(spell):
    rows = [(1, 1, 2, 1), (1, 2, 1, 2), (1, 3, 1, 2), (2, 1, 5, 1), (3, 1, 1, 1), (4, 1, 2, 1)]
    rows += [(4, 2, 0, 2), (5, 1, 0, 1), (5, 2, 0, 2)]
    frame = pd.DataFrame(rows, columns=["SERIAL", "PERNUM", "SPLOC", "SEX"]).assign(EDUC=1)
    frame["SERIAL"] = [spell(number) for number in frame["SERIAL"]]
    data = read_persons(frame, "EDUC", **SIDES, **LAYOUTS[1])
    assert (*data.couples[0], *data.x_singles, *data.y_singles) == (1, 1, 1)
    assert "5 with a broken link to the spouse (first in row 3)" in data.notes[0]
    with pytest.raises(tm.InputError, match="row 10: it has the SERIAL and PERNUM of row 1"):
        read_persons(pd.concat([frame, frame]), "EDUC", **SIDES, **LAYOUTS[1])


def test_person_identifiers_need_no_household():
    frame = pd.DataFrame({"id": [*"abcd"], "to": ["c", None, "a", None], "SEX": [1, 1, 2, 2]})
    data = read_persons(frame.assign(AGE=[30, 40, 25, 25]), "AGE", **SIDES, links=("id", "to"))
    assert data.couples.tolist() == [[1], [0]] and data.x_singles.tolist() == [0, 1]


def test_partners_must_share_their_market():
    frame = ODD[:4].assign(born=[1951, 1958, 1950, 1959])
    options = SIDES | LAYOUTS[1] | {"market": "born"}
    data = read_persons(frame, "EDUC", bands={"born": [1950, 1960]}, **options)["1950-1959"]
    assert data.couples.sum() == 1 and data.households == 3
    data = read_persons(frame.assign(born=[1, 2, 1, 1]), "EDUC", **options)[1]
    assert "2 whose partner is in another market" in data.notes[0] and data.households == 2


def test_couples_that_are_listed_once():
    homes, people = population(0)
    heads = people[people["PERNUM"] == 1]
    data = read_persons(heads, ATTRIBUTES, **SIDES, spouse="{}_SP", couples_from="either")
    assert data == tm.read_households(homes, ["educ", "age"])
    assert "couples_from='either'" in read_persons(heads, "AGE", **SIDES, spouse="_SP").notes[-1]


def test_missing_values_as_r_writes_them(tmp_path):
    homes, people = population(0)
    people.to_csv(path := tmp_path / "people.csv", na_rep="NA")
    data = read_persons(path, ATTRIBUTES, **SIDES, spouse="_SP")
    assert data == tm.read_households(homes, ["educ", "age"])
    with pytest.raises(tm.InputError, match="'NA' may be a type"):
        read_persons(path, "EDUC", **SIDES, spouse={"EDUC": "EDUC_SP"})


def test_stata_labels_and_codes_both_select(tmp_path):
    labels = {"SEX": {1: "Male", 2: "Female"}, "EDUC": {1: "low", 2: "high", 99: "Refused"}}
    labels |= {f"{name}_SP": dict(own) for name, own in labels.items()}
    ODD.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels=labels)
    for layout in LAYOUTS:
        data = read_persons(path, "EDUC", side="sex", sides=("male", 2), unanswered=99, **layout)
        assert data.couples.tolist() == [[0, 1]] and data.y_labels.tolist() == ["low", "high"]
        assert data.x_labels.categories.tolist() == ["low", "high"] and data.x_labels.ordered


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spouse": None}, "say where the spouse is"),
        ({"sides": None}, "which holds '1', '2', '9'"),
        ({"sides": ("m", "f")}, "does not split the values of SEX"),
        ({"spouse": "_S"}, "no column 'EDUC_S'"),
        ({"spouse": {"EDUC": "word"}}, "numbers and the other text"),
        ({"where": {"MARST": 3}}, "no row left: 11 not selected"),
        ({"missing": {"EDU": 9}}, "a key of missing"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(tm.InputError, match=message):
        read_persons(ODD.assign(word="low"), "EDUC", **SIDES | LAYOUTS[0] | options)
