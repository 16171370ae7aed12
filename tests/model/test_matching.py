import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm

COUPLES = np.array([[0.0, 4], [5, 6]])


def test_margins_in_single_precision_leave_no_singles():
    couples = np.random.default_rng(0).random((6, 5))
    data = tm.Matching.from_margins(couples, couples.sum(1, dtype=np.float32), couples.sum(0) + 1)
    assert not data.x_singles.any() and data.y_singles == pytest.approx(1)


def test_declared_cells_and_variances_are_aligned_by_label():
    table = pd.DataFrame(COUPLES, ["a", "b"], ["a", "b"])
    data = tm.Matching(
        table.replace(0, np.nan), unreported=(table == 0)[::-1], variances=2 * table[::-1]
    )
    assert data.unreported.tolist() == [[True, False], [False, False]]
    np.testing.assert_array_equal(data.to_frame()["variance"], 2 * COUPLES.ravel())
    assert data.to_frame()["count"].isna().tolist() == [True, False, False, False]
    assert data != tm.Matching(table) and data.sample(10).unreported[0, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forbidden": "x == y"}, "declared forbidden"),
        ({"forbidden": COUPLES}, "True or False"),
        ({"forbidden": COUPLES == 0, "unreported": COUPLES == 0}, "one or the other"),
        ({"variances": COUPLES + 1}, "positive exactly where"),
        ({"variances": (COUPLES, [1, 1], [1, 1])}, "one table"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(tm.InputError, match=message):
        tm.Matching(COUPLES, **options)


@pytest.mark.parametrize(
    ("key", "names"), [((1970, "a"), "year"), (1970, ["year", "state"]), (np.nan, "year")]
)
def test_a_key_needs_a_value_per_name(key, names):
    with pytest.raises(tm.InputError, match="one value for each"):
        tm.Markets({key: tm.Matching(COUPLES)}, names)
