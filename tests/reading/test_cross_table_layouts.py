import re

import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm

PLAIN = "educ,low,high,Single\nlow,9,3,5\nhigh,2,8,4\nSingle,6,7,\n"
BANNERS = [
    ",,Women,,\n,Year 1,low,high,Single\nMen,low,9,3,5\n,high,2,8,4\n,Single,6,7,\n",
    ",,Women,,Single\n,,low,high,\nMen,low,9,3,5\n,high,2,8,4\nSingle,,6,7,\n",
    "Table 3\nHusband,Wife,,Single,Total\n,low,high,,\nlow,9,3,5,17\nhigh,2,8,4,14\nSingle,6,7,,\n",
    ",,Women,Women,Women\n,,low,high,Single\nMen,low,9,3,5\nMen,high,2,8,4\nMen,Single,6,7,\n",
    ",,low,high,Single\n,low,9,3,5\nMen,high,2,8,4\n,Single,6,7,\n",
]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_text(content, "utf-8")
        return tm.read_matching(tmp_path / "t.csv", **{"singles": "Single"} | options)

    return read


@pytest.mark.parametrize("names", [{}, {"x": "educ", "y": "educ"}])
@pytest.mark.parametrize("labels", [("low", "high"), (20, 30)])
@pytest.mark.parametrize("content", BANNERS, ids=lambda content: "")
def test_banners_are_skipped(content, labels, names, read):
    data = read(content.replace("low", str(labels[0])).replace("high", str(labels[1])), **names)
    assert data == tm.Matching(pd.DataFrame([[9, 3], [2, 8]], labels, labels), [5, 4], [6, 7])


def test_banners_over_two_attributes(read):
    content = ",,,Women,,,\n,,,low,,high,\n,,,20,30,20,30\nMen,low,20,1,2,3,4\n,,30,5,6,7,8\n"
    data = read(content + ",high,20,9,10,11,12\n", singles=False, x=["educ", "age"])
    assert data.x_labels.tolist() == data.y_labels.tolist()[:3] and data.y_labels[3] == ("high", 30)
    assert data.couples.ravel().tolist() == list(range(1, 13))


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (BANNERS[0], {"x": ["sex", "educ"], "y": ["sex", "educ"]}),
        (PLAIN.replace("\nlow", "\nunit,people,people,people\nlow"), {}),
        (PLAIN.replace("\nlow", "\nMen,,,\nlow").replace("Single,6,7,", "Single,6,7,0"), {}),
        (PLAIN + PLAIN, {"x": "educ", "y": "educ"}),
        ("e,f,low,high\na,low,1,2\na,high,3,4\nb,low,5,6\nb,high,7,8\n", {"x": "e"}),
    ],
    ids=lambda value: "",
)
def test_an_unreadable_layout_is_blamed_as_one(content, names, read):
    with pytest.raises(tm.InputError, match="has a layout that cannot be read") as caught:
        read(content, **names)
    assert not any(re.search(rf"\b{name}=", str(caught.value)) for name in [*names, "singles"])


def test_suppressed_cells_are_unreported(read):
    content = "educ,low,high,Single,Total\nlow,9,x,5,17\nhigh,,8,4,12\nSingle,6,7,,\n"
    with pytest.raises(tm.InputError, match=r"row 2: 'x' is not a number.*suppressed='x'"):
        read(content)
    data = read(content, suppressed="x")
    assert data.unreported.tolist() == [[False, True], [False, False]]
    assert data.couples.tolist() == [[9, 0], [0, 8]]
    with pytest.raises(tm.InputError, match="'Total' is 8 but"):
        read(content.replace("17", "8"), suppressed="x")
    with pytest.raises(tm.InputError, match="row 2: a count of people is suppressed"):
        read(content.replace("5", "x"), suppressed="x")
    with pytest.raises(tm.InputError, match="would count the unreported ones as singles"):
        read("e,a,b\na,9,x\nb,1,8\n", singles=None, margins=([20, 20], [20, 20]), suppressed="x")


@pytest.mark.parametrize("kind", ["forbidden", "unreported"])
def test_declared_cells_may_be_blank(kind, read):
    data = read("g,a,b\na,-,3\nb,2,\n", singles=False, **{kind: "g_x == g_y"})
    assert np.array_equal(getattr(data, kind), np.eye(2)) and data.couples.sum() == 5


def test_variances_in_every_place(read, tmp_path):
    squares = "educ,HIGH,low,Single\nhigh,80,20,40\nlow,30,90,50\nSingle,70,60,\n"
    (tmp_path / "v.csv").write_text(squares)
    data = read(PLAIN)
    expected = tm.Matching(10 * data.table(), [50, 40], [60, 70])
    both = pd.DataFrame({"men": [40, 50], "women": [70, 60]}, ["high", "low"])
    for variances in (
        tmp_path / "v.csv",
        expected,
        (expected.couples, [50, 40], [60, 70]),
        (expected.table()[::-1], both),
    ):
        assert read(PLAIN, variances=variances).variances == expected
    with pytest.raises(tm.InputError, match="variances must be a tuple"):
        tm.read_matching(data.table(), singles=([5, 4], [6, 7]), variances=expected.table())


def test_totals_agree_to_single_precision():
    table = pd.DataFrame(np.random.default_rng(0).random((9, 9), np.float32), *[[*"abcdefghi"]] * 2)
    data = tm.read_matching(table.assign(Total=table.sum(axis=1)), singles=False)
    np.testing.assert_allclose(data.couples, table, rtol=1e-7)
