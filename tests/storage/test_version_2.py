import dataclasses
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.model.blocks import Block, View
from tumatch_jax.model.shocks import Shocks
from tumatch_jax.model.shocks.base import BuiltIn
from tumatch_jax.model.shocks.free import free_parameters, substitute
from tumatch_jax.storage import records

from ..fixtures import FOLDER, made_up_fit, matching, version2
from .test_storage import assert_same, rewrite, round_trip


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.tumatch"


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("result.json"))


@pytest.mark.parametrize("name", ["matching", "fit", "equilibrium"])
def test_what_version_1_can_hold_is_still_written_as_it_was(name, path):
    old = FOLDER / f"{name}_v1.tumatch"
    tm.save(tm.load(old), path)
    assert document(path)["version"] == 1
    if pd.Index(["text"]).dtype != object:  # pandas 2 has no type for text, and writes objects
        assert document(path) | {"written_by": ""} == document(old) | {"written_by": ""}


@pytest.mark.parametrize(
    "result",
    [
        matching().declare(forbidden=np.eye(3, k=2)),
        matching().declare(unreported=np.eye(3, k=2)),
        matching().declare(variances=matching()),
        tm.Markets({1970: matching()}, "year"),
        made_up_fit(specification=(tm.Logit(np.exp(tm.Free(0.0))), tm.Logit())),
        made_up_fit(shocks=version2.specification()[:1] * 2),
        made_up_fit(basis={(1970, "a"): Block(np.ones((3, 3, 1)), np.array([2]))}),
    ],
    ids=["forbidden", "unreported", "variances", "markets", "expression", "sum", "block"],
)
def test_each_new_kind_survives_and_raises_the_version(result, path):
    round_trip(result, path)
    assert document(path)["version"] == 2


def test_a_new_field_is_written_only_off_its_default(path, monkeypatch):
    added = [("points", int, None), ("sizes", list, dataclasses.field(default_factory=list))]
    grown = dataclasses.make_dataclass(
        "Grown", added, bases=(type(made_up_fit().test),), frozen=True
    )
    monkeypatch.setitem(records.KINDS, grown, "ChiSquaredTest")
    monkeypatch.setitem(records.RECORDS, "ChiSquaredTest", grown)
    for extra, version in (({}, 1), ({"points": 0}, 2), ({"sizes": [np.ones(2)]}, 2)):
        round_trip(made_up_fit(test=grown(7.0, 3.0, 0.072, **extra)), path)
        written = document(path)
        assert written["version"] == version
        assert written["result"]["test"].keys() == {"kind", "statistic", "df", "p_value", *extra}


def test_version_2_files_still_load():
    markets = tm.load(FOLDER / "markets_v2.tumatch")
    assert_same(markets, version2.markets())
    assert not markets[1970, "a"].forbidden.flags.writeable
    fit = tm.load(FOLDER / "shocks_v2.tumatch")
    assert_same(fit.specification[0], version2.specification()[0])
    assert len(free_parameters(fit.specification)) == 3  # the slope stays tied across the sides
    x_side, y_side = substitute(fit.specification, [0.6, 0.5, 0.3])
    ages = np.arange(3)
    assert x_side.parts[0].scale.to_numpy() == pytest.approx(np.exp(ages / 2) / (2 + ages / 2))
    assert y_side.parts[0].cov[0] == pytest.approx(0.3 ** np.arange(4))


def test_a_class_of_ones_own_inside_a_sum_is_described_until_it_is_supplied():
    file, given = FOLDER / "shocks_v2.tumatch", version2.specification()
    loaded = tm.load(file)
    assert repr(loaded.specification[1]) == repr(given[1])
    with pytest.raises(tm.InputError, match=r"Wide.*shocks=\.\.\."):
        tm.Market.simulate([[0] * 3] * 3, [1] * 3, [1] * 3, loaded.specification[1])
    whole = tm.load(file, shocks=given)
    assert whole.specification == given and whole.shocks[1].parts[1] == version2.Wide(1.0)
    with pytest.raises(tm.InputError, match="same class"):
        tm.load(file, shocks=(given[0], given[1].parts[0] + tm.Logit()))


def test_an_expression_can_name_only_the_listed_operations(path):
    tm.save(made_up_fit(specification=(tm.Logit(np.exp(tm.Free(0.0))),) * 2), path)
    rewrite(path, "result.json", lambda text: text.replace(b'"exp"', b'"floor"'))
    with pytest.raises(tm.InputError, match=r"damaged.*'floor'"):
        tm.load(path)


def test_nothing_of_ours_is_saved_as_less_than_it_is(path):
    assert {kind for kind in BuiltIn.__subclasses__() if "tumatch_jax" in kind.__module__} <= {
        kind for kind in records.KINDS if issubclass(kind, Shocks)
    }
    with pytest.raises(tm.InputError, match="cannot save View"):
        tm.save(made_up_fit(settings={"view": View(np.ones((1, 1), bool))}), path)


def test_a_saved_pooled_fit_still_loads_and_serves_its_markets(path):
    fit = round_trip(tm.load(FOLDER / "pooled_fit_v2.tumatch"), path)
    assert fit.data.names == ("year",) and fit[1970].surplus[0, 2] == -np.inf
    for year in (1970, 1980):
        mu = fit[year].fitted
        ratios = mu.couples**2 / np.outer(mu.x_singles, mu.y_singles)
        assert np.exp(fit[year].surplus) == pytest.approx(ratios)  # Choo and Siow's formula
    assert round_trip(fit[1980], path).summary() == fit[1980].summary()


def test_saved_continuous_results_still_load(path):
    affinity = round_trip(tm.load(FOLDER / "affinity_v2.tumatch"), path)
    assert affinity.matrix.loc["skill", "risk"] > 0 and affinity.rank_test(0).p_value < 0.01
    wages = round_trip(tm.load(FOLDER / "wages_v2.tumatch"), path)
    assert wages.wages.to_numpy() == pytest.approx(version2.records()["wage"])
    assert len(wages.to_frame()) == len(wages.params)


def test_saved_sorting_and_decompositions_still_load(path):
    sorting = round_trip(tm.load(FOLDER / "sorting_v2.tumatch"), path)
    assert sorting.diagonal.loc[1970, "estimate"] == pytest.approx(80 / 50)
    assert sorting.log_odds.loc[1980, "estimate"].item() == pytest.approx(np.log(3000 / 48))
    change = round_trip(tm.load(FOLDER / "decomposition_v2.tumatch"), path)
    assert change.overall.loc["couples", ("change", "estimate")] == pytest.approx(124 - 100)
    assert document(path)["version"] == 2 and "1980" in change.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimate", ["pooled_fit", "affinity", "wage_fit", "sorting", "decomposition"]
)
def test_fresh_results_survive_whole(estimate, path):
    result = getattr(version2, estimate)()
    assert round_trip(result, path).summary() == result.summary()


def test_a_series_keeps_its_name(path):
    shocks = tm.Logit(pd.Series([1.0, 2, 3], name=("scale", 1)))
    round_trip(made_up_fit(shocks=(shocks, shocks)), path)
    assert document(path)["version"] == 2
