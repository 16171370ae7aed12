import dataclasses
import functools
import io
import json
import zipfile
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.model.shocks.free import free_parameters

from ..fixtures import AWKWARD, FOLDER, made_up_fit, matching


@dataclasses.dataclass(frozen=True)
class Uniform(tm.Shocks):
    width: float = 4.0

    def draw(self, key, own_type, n_partners):
        return self.width * jax.random.uniform(key, (n_partners + 1,))


def state(record):
    """Its attributes by name, less those that it only caches."""
    cached = [k for k, v in vars(type(record)).items() if isinstance(v, functools.cached_property)]
    return {name: vars(record)[name] for name in sorted(vars(record)) if name not in cached}


def assert_same(found, wanted):
    if isinstance(wanted, np.ndarray | jax.Array):
        np.testing.assert_array_equal(found, np.asarray(wanted), strict=True)
    elif isinstance(wanted, pd.Index):
        pd.testing.assert_index_equal(found, wanted, exact=True)
    elif isinstance(wanted, pd.Series):
        pd.testing.assert_series_equal(found, wanted, check_exact=True)
    elif isinstance(wanted, pd.DataFrame):
        pd.testing.assert_frame_equal(found, wanted, check_exact=True)
    elif dataclasses.is_dataclass(wanted) or isinstance(wanted, tm.Matching):
        assert type(found) is type(wanted)
        assert_same(state(found), state(wanted))
    elif isinstance(wanted, tm.Markets):
        assert_same((found.names, dict(found)), (wanted.names, dict(wanted)))
    elif isinstance(wanted, Mapping):
        assert_same(list(found.items()), list(wanted.items()))
    elif isinstance(wanted, list | tuple):
        assert type(found) is type(wanted)
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    else:
        assert found == wanted or (found != found and wanted != wanted)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.tumatch"


def round_trip(result, path):
    tm.save(result, path)
    loaded = tm.load(path)
    assert_same(loaded, result)
    return loaded


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)


AGES = pd.cut([20, 30, 40], [15, 25, 35, 45])
LABELS = [
    pd.RangeIndex(16, 19, name="age"),
    pd.Index([3, 1, 2], dtype="int8"),
    pd.Index([0.5, np.inf, np.nan]),
    pd.Index(["NA", "None", "née 日本"], name=("a", 1)),
    pd.Index([1, "1", (1, 2)], dtype=object),
    pd.Index([1, None, 3], dtype="Int64"),
    pd.Index(["a", None, "c"], dtype="string"),
    pd.CategoricalIndex(["b", "a", "c"], ["c", "b", "a", "unused"], ordered=True, name="educ"),
    pd.CategoricalIndex(AGES),
    pd.MultiIndex.from_arrays([["hs", "hs", None], AGES, [True, False, True]], names=[*"ab", None]),
    pd.DatetimeIndex(["1970-01-01", "1980-01-01", "1991-01-01"]),
    pd.DatetimeIndex(["1970-01-01", "1980-01-01", "1991-01-01"], tz="Europe/Paris"),
    pd.PeriodIndex(["1970", "1971", "1980"], freq="Y"),
]


@pytest.mark.parametrize("labels", LABELS, ids=lambda labels: str(labels.dtype))
def test_labels_keep_their_values_names_and_dtypes(labels, path):
    round_trip(matching(labels), path)


def test_couples_only_data_stay_so(path):
    assert not round_trip(tm.Matching([[1.5, 2]]), path).has_singles


@pytest.mark.parametrize(
    "shocks",
    [
        tm.Logit(pd.Series([1.0, 2, 3], AWKWARD)),
        tm.Logit(jnp.ones(3)),
        tm.Probit(cov=pd.DataFrame(np.eye(4), ["single", *AWKWARD], ["single", *AWKWARD])),
        tm.Probit(tm.Free(1.0, "s", 0.1, np.inf), 0.5, tm.Free(0.5) * np.ones((4, 2))),
        tm.NestedLogit(np.array(["a", "a", "b"]), {"a": tm.Free(0.5), "b": np.float32(0.3)}),
        tm.NestedLogit(pd.Series(AGES), dict.fromkeys(AGES, 0.5)),
        tm.AttributeShocks(pd.DataFrame({"a": [*"uuv"], 2: AGES}), (0.5, tm.Free(1.0))),
        tm.AttributeShocks(np.array([["u", 1], ["v", 1], ["v", 2]], object), 1, residual=0.1),
    ],
)
def test_every_form_of_shock_parameter_survives(shocks, path):
    round_trip(made_up_fit(specification=(shocks, shocks)), path)


def test_tied_markers_stay_tied_and_equal_ones_stay_apart(path):
    tied = tm.Free(0.5)
    pair = tuple(tm.NestedLogit("educ", [tied, tm.Free(0.5), 1], tied * np.ones(3)) for _ in "xy")
    loaded = round_trip(made_up_fit(specification=pair), path)
    names = [parameter.name for parameter in free_parameters(loaded.specification)]
    assert names == ["rho[0]", "rho[1]_x", "rho[1]_y"]


def test_a_loaded_fit_can_be_run_again(path):
    fit = tm.estimate(matching(), "I(1 * (educ_x == educ_y))", tm.Probit(), seed=3, draws=256)
    old = round_trip(fit, path)
    assert old.summary() == fit.summary()
    again = tm.estimate(
        old.data, old.basis, old.specification, old.seed, old.draws, scheme=old.scheme
    )
    np.testing.assert_allclose(again.params, fit.params, rtol=1e-9)


def test_an_equilibrium_survives_with_its_nan_and_inf(path):
    surplus = matching().table([[1, -np.inf, 0], [0, 1, 0], [0, 0, 1]])
    market = tm.Market.simulate(surplus, [9, 7, 0], [5, 6, 7], tm.Probit(), seed=3, draws=256)
    equilibrium = dataclasses.replace(tm.solve(market), timings={"a": np.nan, "b": -np.inf})
    assert np.isnan(equilibrium.x_utility[2])
    assert_same(round_trip(equilibrium, path).pairs(), equilibrium.pairs())


def test_a_class_of_ones_own_is_described_until_it_is_supplied(path):
    given = Uniform(tm.Free(2.0))
    shocks = {"shocks": (Uniform(0.6), tm.Logit()), "specification": (given, tm.Logit())}
    fit = made_up_fit(**shocks, shock_names=("width_x",), scheme="plain")
    tm.save(fit, path)
    loaded = tm.load(path)
    assert loaded.summary() == fit.summary()
    with pytest.raises(tm.InputError, match=r"Uniform.*shocks=\.\.\."):
        tm.Market.simulate(loaded.surplus, loaded.data.n, loaded.data.m, loaded.shocks)
    with pytest.raises(tm.InputError, match=r"Uniform.*shocks=\.\.\."):
        tm.counterfactual(loaded, n=2 * loaded.data.n)
    tm.save(loaded, path)
    assert_same(tm.load(path, shocks=given), fit)
    assert_same(tm.load(path, shocks=(given, tm.Logit())), fit)
    with pytest.raises(tm.InputError, match="same class"):
        tm.load(path, shocks=tm.Probit())
    with pytest.warns(UserWarning, match="made with"), pytest.raises(tm.InputError, match="free"):
        tm.load(path, shocks=Uniform(3.0))
    with pytest.raises(tm.InputError, match="leave out shocks"):
        tm.load(FOLDER / "fit_v1.tumatch", shocks=given)


def test_version_1_files_still_load():
    fit = tm.load(FOLDER / "fit_v1.tumatch")
    assert_same(fit, made_up_fit())
    assert_same(tm.load(FOLDER / "matching_v1.tumatch"), matching(LABELS[9]))
    equilibrium = tm.load(FOLDER / "equilibrium_v1.tumatch")
    settings, mu = equilibrium.settings, equilibrium.matching
    assert (settings["seed"], settings["draws"], settings["scheme"]) == (3, 8, "sobol")
    assert_same(settings["shocks"][1], tm.Probit(0.5, cov=np.eye(4) + 1))
    assert "jax" in settings["versions"] and list(mu.x_labels) == AWKWARD
    utilities = (equilibrium.x_assignment.weights, equilibrium.u)
    total = np.dot(*utilities) + equilibrium.y_assignment.weights @ equilibrium.v
    assert total == pytest.approx(equilibrium.value)
    assert equilibrium.pairs()["mass"].sum() == pytest.approx(mu.couples.sum())


def test_a_truncated_file_is_refused_wherever_it_ends(path):
    whole = (FOLDER / "fit_v1.tumatch").read_bytes()
    for size in (0, 2, *range(10, len(whole), 97), len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(tm.InputError, match="truncated or damaged"):
            tm.load(path)


def test_a_damaged_file_is_refused_or_unharmed(path):
    whole = (FOLDER / "fit_v1.tumatch").read_bytes()
    refused = 0
    for place in range(0, len(whole), 37):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            assert_same(tm.load(path), made_up_fit())
        except tm.InputError:
            refused += 1
    assert refused > 20


def test_foreign_missing_and_newer_files_are_refused(path):
    with pytest.raises(tm.InputError, match="cannot read"):
        tm.load(path)
    path.write_text("a,b\n1,2\n")
    np.savez(path.with_suffix(".npz"), a=np.ones(2))
    for foreign in (path, path.with_suffix(".npz")):
        with pytest.raises(tm.InputError, match="not a result saved by"):
            tm.load(foreign)
    tm.save(matching(), path)
    rewrite(path, "result.json", lambda text: json.dumps({**json.loads(text), "version": 99}))
    with pytest.raises(tm.InputError, match=r"version 99.*upgrade"):
        tm.load(path)


def test_pickles_and_unknown_kinds_are_not_loaded(path):
    pickled = io.BytesIO()
    np.save(pickled, np.ones((3, 3), object))
    tm.save(matching(), path)
    rewrite(path, "0.npy", lambda _: pickled.getvalue())
    with pytest.raises(tm.InputError, match="allow_pickle"):
        tm.load(path)
    tm.save(matching(), path)
    rewrite(path, "result.json", lambda text: text.replace(b'"Matching"', b'"Other"'))
    with pytest.raises(tm.InputError, match="unknown kind 'Other'"):
        tm.load(path)


def test_a_failed_save_leaves_the_old_file(path):
    tm.save(matching(), path)
    with pytest.raises(tm.InputError, match="cannot save"):
        tm.save(matching([object(), 1, 2]), path)
    with pytest.raises(tm.InputError, match=r"tm.save\(result, path\)"):
        tm.save(path, matching())
    assert tm.load(path) == matching()
    assert list(path.parent.iterdir()) == [path]
