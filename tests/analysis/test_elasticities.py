import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.support import memory

XS = pd.MultiIndex.from_product([["low", "high"], [20, 30]], names=["educ", "age"])
YS = pd.Index(["low", "high"], name="educ")
PAIRS = [(("high", 30), "low"), (("low", 20), "high")]


@pytest.fixture(scope="module")
def fit():
    couples = pd.DataFrame([[50, 10], [40, 20], [15, 60], [5, 70]], XS, YS)  # synthetic
    data = tm.Matching(couples, [20, 30, 25, 10], [40, 35])
    return tm.large.estimate(data, "I(educ_x == educ_y)")


def test_a_named_column_is_the_slope_of_the_equilibrium(fit):
    found = tm.elasticities(fit, cells=PAIRS)
    assert found.columns.tolist() == PAIRS
    nudge = np.zeros((4, 2))
    nudge[3, 0] = 1e-4
    up, down = (
        tm.large.solve(fit.surplus + sign * nudge, fit.data.n, fit.data.m).matching.to_frame()
        for sign in (1, -1)
    )
    slopes = np.log(up["count"] / down["count"]) / 2e-4
    np.testing.assert_allclose(found.iloc[:, 0], slopes, atol=1e-6)


def test_every_way_of_naming_cells_gives_those_columns_of_the_whole(fit):
    whole = tm.elasticities(fit)
    table = np.array([[1, 0], [1, 0], [0, 1], [0, 1]], bool)
    wanted = whole.loc[:, table.ravel()]
    pairs = wanted.columns.tolist()
    labelled = pd.DataFrame(table, XS, YS).iloc[::-1, ::-1]
    forms = ["educ_x == educ_y", table, table.tolist(), labelled, wanted.columns]
    for cells in (*forms, pairs, iter(pairs), pairs + pairs):
        pd.testing.assert_frame_equal(tm.elasticities(fit, cells=cells), wanted)


def test_named_cells_have_the_intervals_of_the_whole(fit):
    whole, part = (tm.elasticities(fit, level=0.9, cells=cells) for cells in (None, PAIRS))
    for name in ("estimate", "std_error", "lower", "upper"):
        np.testing.assert_allclose(part[name], whole[name].iloc[:, [6, 1]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([(("low", 25), "low")], r"cells has the unknown x labels \('low', 25\).*\('low', 20\)"),
        ([("low", "low")], "cells has the unknown x labels 'low'"),
        ([(["low", 20], "low")], "cells has the unknown x labels"),
        ([(("low", 20), "mid")], "cells has the unknown y labels 'mid'"),
        ([("low", 20, "low")], "must be a pair"),
        (PAIRS[0], "list of .x, y. tuples"),
        ([[0, 1]], "list of .x, y. tuples"),
        ([], "cells names no cell"),
        ("age_x > 99", "cells names no cell"),
        ("height_x > 1", "height_x"),
    ],
)
def test_bad_cells_are_refused(fit, cells, message):
    with pytest.raises(tm.InputError, match=message):
        tm.elasticities(fit, cells=cells)


def test_cells_do_not_go_with_populations(fit):
    with pytest.raises(tm.InputError, match='needs to="surplus"'):
        tm.elasticities(fit, "population", cells=PAIRS)


def test_too_many_columns_point_to_cells(fit, monkeypatch):
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "host_bytes", lambda: 0)
    with pytest.raises(tm.TooLargeError, match="cells="):
        tm.elasticities(fit)
