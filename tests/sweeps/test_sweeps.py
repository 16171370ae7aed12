import collections
import contextlib
import functools
import hashlib
import importlib
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from pandas.testing import assert_frame_equal

import tumatch_jax as tm
from tumatch_jax.sweeps.trials import trial_seed

from ..sweep_fixtures import version1

FIXTURES = Path(__file__).parents[1] / "sweep_fixtures"
GRID = {"size": [5, 20, 0], "label": ["a", None]}
pytestmark = pytest.mark.filterwarnings("ignore:.*trials failed")


def mean_trial(seed, size, label=None, shift=0.0):
    if size == 0:
        raise ValueError("no data")
    sample = np.random.default_rng(seed).normal(shift, size=size)
    return [
        {"parameter": "mean", "estimate": sample.mean(), "truth": shift, "std_error": size**-0.5},
        {"parameter": "first", "estimate": sample[0], "truth": shift, "std_error": 1.0},
    ]


def awkward_trial(seed, size, label):
    extras = {"nan": np.nan, "low": -np.inf, "flag": np.True_, "big": 2**62 + 1, "none": None}
    return [row | extras | {"single": np.float32(0.1)} for row in mean_trial(seed, size)]


def fatal_trial(seed, k, folder, always):
    """Trial 5 kills the process that runs it: the first time, or always."""
    first = not list(folder.glob(f"{k}-*"))
    (folder / f"{k}-{uuid.uuid4().hex}").touch()
    if k == 5 and (first or always):
        saved = [json.loads(path.read_text()) for path in folder.glob("store/*-0.json")]
        if first:
            before = {json.loads(record["point"])["k"] for record in saved}
            (folder / "saved").write_text(json.dumps({k: starts(folder)[k] for k in before}))
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.05)
    return {"value": seed / 7 + k}


def starts(folder):
    return collections.Counter(int(path.name.split("-")[0]) for path in folder.glob("*-*"))


def unharmed(count):
    return tm.sweep(lambda seed, k: {"value": seed / 7 + k}, {"k": range(count)})


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    options["scheduler_kwargs"] = {"allowed_failures": 1, "dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"]["dashboard"] = False
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["processes", "dask"])
def workers(request):
    return 2 if request.param == "processes" else request.getfixturevalue("client")


def test_the_table_is_tidy_and_keeps_failures():
    with pytest.warns(UserWarning, match=r"4 of 12 trials failed.*size=0.*ValueError: no data"):
        table = tm.sweep(mean_trial, GRID, 2)
    assert " ".join(table) == "size label replication seed parameter estimate truth std_error error"
    assert table["size"].tolist() == [5] * 8 + [20] * 8 + [0] * 4
    assert table["error"].isna().tolist() == [True] * 16 + [False] * 4
    row = table.iloc[10]
    assert row["estimate"] == np.random.default_rng(row["seed"]).normal(size=20).mean()


def test_a_trial_may_return_a_frame_nothing_or_its_own_point():
    frame = pd.DataFrame({"estimate": [1.0, 2.0]}, pd.Index(["a", "b"], name="parameter"))
    assert tm.sweep(lambda seed: frame)["parameter"].tolist() == ["a", "b"]
    assert len(tm.sweep(lambda seed: [], replications=3)) == 3
    assert tm.sweep(lambda seed, k: {"k": k, "seed": seed}, {"k": [4]})["k"].tolist() == [4]
    assert tm.sweep(lambda seed: sys.exit(3))["error"].tolist() == ["SystemExit: 3"]


def test_seeds_depend_on_the_point_and_the_replication_alone():
    def seeds(grid, replications, seed=0):
        table = tm.sweep(lambda seed, a, b: {}, grid, replications, seed=seed)
        return table.set_index(["a", "b", "replication"])["seed"].to_dict()

    whole = seeds({"a": [1, 2, 3], "b": ["x", "y"]}, 4)
    assert len(set(whole.values())) == 24
    part = seeds([{"b": "y", "a": np.int64(3)}, {"a": 1.0, "b": np.str_("x")}], 2)
    assert len(part) == 4 and part.items() <= whole.items()
    assert not set(seeds({"a": [1, 2, 3], "b": ["x", "y"]}, 4, 1).values()) & set(whole.values())
    documented = hashlib.sha256(b'0 {"a": 2, "b": "y"} 3').hexdigest()[:8]
    assert whole[2, "y", 3] == int(documented, 16)


def test_the_table_is_the_same_on_any_workers_and_when_resumed(workers, tmp_path):
    expected = tm.sweep(awkward_trial, GRID, 3)
    tm.sweep(awkward_trial, GRID, 1, store=tmp_path)
    for where in (workers, None):
        table = tm.sweep(awkward_trial, GRID, 3, workers=where, store=tmp_path)
        assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("always", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_killed_worker_loses_and_repeats_no_saved_trial(workers, always, tmp_path):
    trial = functools.partial(fatal_trial, folder=tmp_path, always=always)
    # As on a slow machine, a cluster would give a worker up before it has restarted.
    hasty = {"distributed.deploy.lost-worker-timeout": "1ms"}
    with contextlib.nullcontext() if workers == 2 else sys.modules["dask"].config.set(hasty):
        table = tm.sweep(trial, {"k": range(9)}, workers=workers, store=tmp_path / "store")
    assert workers == 2 or len(workers.cluster.workers) == 2
    spared = table["k"] != 5 if always else table["k"] >= 0
    assert_frame_equal(table[spared], unharmed(9)[spared], check_exact=True)
    assert table["error"][~spared].str.startswith("WorkerDied").tolist() == [True] * always
    saved = json.loads((tmp_path / "saved").read_text())
    assert saved and all(starts(tmp_path)[int(k)] == count for k, count in saved.items())
    assert starts(tmp_path)[5] > 1
    assert len(list(tmp_path.glob("store/*-0*.json"))) == 9 - always  # a death is tried again


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("count", "ending"),
    [
        (0, "SIGKILL"),
        (2, "SIGINT"),
        pytest.param(2, "SIGKILL", marks=pytest.mark.slow),
        pytest.param(0, "SIGINT", marks=pytest.mark.slow),
    ],
)
def test_a_stopped_driver_resumes_and_leaves_no_workers(count, ending, tmp_path):
    started = tmp_path / "started"
    started.mkdir()
    command = [sys.executable, FIXTURES / "driver.py", tmp_path]
    driver = subprocess.Popen([*command, str(count)], stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: len(list(tmp_path.glob("store/*-0.json"))) == 4 and starts(started)[4])
        busy = [psutil.Process(int(path.name.split("-")[1])) for path in started.iterdir()]
        driver.send_signal(getattr(signal, ending))
        assert driver.wait(30) != 0
        wait_until(lambda: not any(map(is_alive, busy)))
    finally:
        (tmp_path / "go").touch()
        driver.kill()
    assert not (tmp_path / "table.csv").exists()
    subprocess.run([*command, "0"], check=True, timeout=60)
    assert (tmp_path / "table.csv").read_text() == unharmed(8).to_csv(index=False)
    assert [starts(started)[k] for k in range(5)] == [1, 1, 1, 1, 2]


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_ctrl_c_withdraws_the_trials_from_a_cluster(client, tmp_path):
    def trial(seed, k):
        (tmp_path / f"{k}-{uuid.uuid4().hex}").touch()
        time.sleep(0.05)
        return {}

    def interrupt():
        wait_until(lambda: len(list(tmp_path.glob("store/*-0.json"))) >= 3)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            tm.sweep(trial, {"k": range(500)}, workers=client, store=tmp_path / "store")
    finally:
        signal.signal(signal.SIGINT, previous)
    wait_until(lambda: not client.cluster.scheduler.tasks)
    assert len(starts(tmp_path)) < 500
    assert len(tm.sweep(lambda seed: {}, replications=2, workers=client)) == 2


def test_a_store_runs_only_what_it_lacks(tmp_path):
    calls = []

    def trial(seed, size):
        calls.append(size)
        return mean_trial(seed, size)

    tm.sweep(trial, {"size": [2, 0]}, 2, store=tmp_path)
    (tmp_path / ".0123.partial").write_text("{")  # what a kill during a write leaves
    with pytest.warns(UserWarning, match="3 of 9"):
        table = tm.sweep(trial, {"size": [0, 3, 2]}, 3, store=tmp_path)
    assert calls == [2, 2, 0, 0, 0, 3, 3, 3, 2]
    assert_frame_equal(table, tm.sweep(mean_trial, {"size": [0, 3, 2]}, 3))
    for path in tmp_path.glob("*.failed.json"):
        path.unlink()
    tm.sweep(trial, {"size": [0, 3, 2]}, 1, store=tmp_path)
    assert calls[9:] == [0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "its seed is 0"),
        ({"grid": {"size": [2, 4]}}, "its grid also has"),
        ({"grid": {"size": [2, 3], "label": ["a"]}}, "its grid also has"),
        ({"trial": functools.partial(mean_trial, shift=2.0)}, "argument shift differs"),
        ({"trial": lambda seed, size: {}}, "code differs"),
    ],
)
def test_a_store_from_another_design_is_refused_untouched(change, message, tmp_path):
    design = {"trial": functools.partial(mean_trial, shift=1.0), "grid": {"size": [2, 3]}}
    tm.sweep(**design, store=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(tm.InputError, match=message):
        tm.sweep(**design | change, store=tmp_path)
    assert contents(tmp_path) == before


SOURCE = """
SCALE = {"a": 2}
CACHE = {}
UNUSED = 1
class Model:
    def value(self):
        return 10
def helper(x):
    return x + 100
def trial(seed, power=3):
    CACHE[seed] = 1000
    return {"value": helper(SCALE["a"]) ** power + Model().value()}
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"a": 2', '"a": 5', "variable SCALE"),
        ("+ 100", "- 100", "variable helper"),
        ("return 10", "return 11", "variable Model"),
        ("power=3", "power=4", "code"),
        ("UNUSED = 1", "UNUSED = 2\n\n", None),
        ("CACHE = {}", "CACHE = {1: 2}", None),
        ("    CACHE[seed] = 1000", '    """Words."""\n    CACHE[seed] = (1000)  # more', None),
    ],
)
def test_edits_count_when_they_can_change_results(old, new, message, tmp_path, monkeypatch):
    def run(text):
        name = f"study_{uuid.uuid4().hex}"
        (tmp_path / f"{name}.py").write_text(text)
        monkeypatch.syspath_prepend(tmp_path)
        return tm.sweep(importlib.import_module(name).trial, store=tmp_path / "store")

    first = run(SOURCE)
    assert old in SOURCE
    if message is None:
        assert_frame_equal(run(SOURCE.replace(old, new)), first)
    else:
        with pytest.raises(tm.InputError, match=f"{message} differs"):
            run(SOURCE.replace(old, new))


@pytest.mark.parametrize(
    "make",
    [
        lambda k: np.r_[np.zeros(5000), k, np.zeros(5000)],
        lambda k: pd.DataFrame({"a": [1.0]}, index=[f"type {k}"]),
        lambda k: {"nested": [{k, "x"}]},
        lambda k: lambda: k,
        lambda k: np.random.default_rng(k),
        lambda k: tm.NestedLogit([0, 0, 1], tm.Free(0.5 / k)),
        lambda k: tm.Matching([[1, k]], [1], [1, 1]),
        lambda k: tm.Market([[1.0]], [0], [0], [[0, k]], [[0, 0]]),
        lambda k: importlib.import_module("jax").random.key(k),
    ],
)
def test_bound_and_captured_values_count_by_content(make, tmp_path):
    def bound(value):
        return functools.partial(lambda value, seed: {}, value)

    def captured(value):
        return lambda seed: {"kind": type(value).__name__}

    for wrap in (bound, captured):
        store = tmp_path / wrap.__name__
        tm.sweep(wrap(make(1)), store=store)
        tm.sweep(wrap(make(1)), store=store)
        with pytest.raises(tm.InputError, match=r"another design.*last bits"):
            tm.sweep(wrap(make(2)), store=store)
        with pytest.raises(tm.InputError, match=r"its seed is.*start again$"):
            tm.sweep(wrap(make(1)), store=store, seed=1)


def test_a_version_1_store_still_resumes(tmp_path):
    store = shutil.copytree(FIXTURES / "version1_store", tmp_path / "store")
    before = contents(store)
    version1.calls.clear()
    table = tm.sweep(version1.TRIAL, version1.GRID, 2, seed=7, store=store)
    assert not version1.calls and contents(store) == before
    assert_frame_equal(table, tm.sweep(version1.TRIAL, version1.GRID, 2, seed=7), check_exact=True)


@pytest.mark.parametrize(
    ("pattern", "old", "new", "message"),
    [
        ("design.json", '"version": 1', '"version": 2', "version 2.*upgrade"),
        ("design.json", '"grid"', '"other"', "does not describe a sweep"),
        ("*-0.json", "}", "", "cannot read .*-0.json.*delete it"),
        ("*-0.json", '"rows"', '"other"', "damaged"),
        ("*-0.json", '"design": "', '"design": "0', "another trial or design"),
    ],
)
def test_a_damaged_store_names_the_file(pattern, old, new, message, tmp_path):
    store = shutil.copytree(FIXTURES / "version1_store", tmp_path / "store")
    (path,) = store.glob(pattern)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(tm.InputError, match=message):
        tm.sweep(version1.TRIAL, version1.GRID, 2, seed=7, store=store)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"trial": 3}, "trial is a int"),
        ({"trial": lambda size: {}}, "keyword arguments 'seed', 'size'"),
        ({"trial": lambda seed, size: 1.0}, "returned a float"),
        ({"trial": lambda seed, size: {"a": np.ones(2)}}, "'a' is a ndarray"),
        ({"trial": lambda seed, size: {"error": 0.1}}, "column 'error'"),
        ({"trial": lambda seed, size: {"size": size + 1}}, "column 'size'"),
        ({"grid": {"size": 3}}, "must be a list"),
        ({"grid": {"size": "abc"}}, "must be a list"),
        ({"grid": {"size": []}}, "at least one point"),
        ({"grid": {"size": [1, 1.0]}}, "repeats"),
        ({"grid": {"size": [object()]}}, "inside the trial"),
        ({"grid": {"seed": [1]}}, "name 'seed'"),
        ({"grid": [{"size": 1}, {"label": 1}]}, "same names"),
        ({"replications": 0}, "replications"),
        ({"seed": -1}, "seed"),
        ({"workers": 0}, "workers"),
        ({"workers": "dask"}, "workers is a str"),
        ({"workers": 1, "trial": functools.partial(mean_trial, label=threading.Lock())}, "sent"),
        ({"store": 3}, "store is 3"),
        ({"store": __file__}, "as a folder"),
        ({"store": FIXTURES}, "holds other files"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(tm.InputError, match=message):
        tm.sweep(**{"trial": mean_trial, "grid": {"size": [2]}} | change)


def test_summaries_and_their_standard_errors_match_normal_theory():
    count = 2000
    table = tm.sweep(mean_trial, {"size": [4]}, count)
    row = tm.summarize(table.assign(truth=-0.5), level=0.9).iloc[0]  # errors are N(0.5, 0.5²)
    assert (row["parameter"], row["trials"], row["failures"]) == ("mean", count, 0)
    covered = 0.7364  # P(|Z + 1| < 1.645)
    for name, value, spread in (
        ("bias", 0.5, 0.5),
        ("rmse", 0.5**0.5, 0.375**0.5 / (2 * 0.5**0.5)),
        ("coverage", covered, (covered * (1 - covered)) ** 0.5),
    ):
        assert row[name] == pytest.approx(value, abs=4 * spread / count**0.5)
        assert row[f"{name}_se"] == pytest.approx(spread / count**0.5, rel=0.12)


def test_repeated_rows_of_a_trial_add_no_precision():
    table = tm.sweep(lambda seed: mean_trial(seed, 1), replications=30)  # both rows are equal
    once = tm.summarize(table[table["parameter"] == "mean"], by=[])
    assert_frame_equal(tm.summarize(table, by=[]), once)


def test_failures_count_in_groups_that_only_successes_name():
    def trial(seed, size, label):
        return mean_trial(seed, size if seed % 3 else 0)

    table = tm.sweep(trial, GRID, 10)
    failed = table.dropna(subset="error").groupby("size").size()
    assert 0 < failed[5] < 20
    summary = tm.summarize(table, by=["size", "parameter"])
    assert summary["size"].tolist() == [5, 5, 20, 20, 0] and (summary["trials"] == 20).all()
    assert summary["failures"].tolist() == failed[summary["size"]].tolist()
    assert summary["bias"].isna().tolist() == [False] * 4 + [True]
    assert tm.summarize(table, by="parameter")["failures"].tolist() == [failed.sum()] * 2
    assert tm.summarize(table)["trials"].tolist() == [10] * 10
    hopeless = tm.summarize(tm.sweep(mean_trial, {"size": [0]}, 3), by=["size", "parameter"])
    assert hopeless[["trials", "failures"]].to_numpy().tolist() == [[3, 3]]


def test_missing_numbers_do_not_flatter_a_summary():
    table = pd.DataFrame({"estimate": [0.1, 0.1, np.nan], "std_error": [1, np.nan, 1]})
    row = tm.summarize(table, truth=0).iloc[0]
    assert (row["trials"], row["failures"], row["coverage"]) == (3, 1, 0.5)
    assert tm.summarize(table[["estimate"]], truth=0)["coverage"].isna().all()
    for change in ({"by": "size"}, {"truth": "truth"}, {"std_error": "se"}, {"level": 95}):
        with pytest.raises(tm.InputError, match=next(iter(change))):
            tm.summarize(table, **{"truth": 0} | change)


def batch_trial(seed, size):
    """Like a table of `estimate_each`, in which the last of three samples failed."""
    if (seed, size) == (trial_seed(0, {"size": 2}, 1), 2):
        raise ValueError("the whole batch")
    estimates = np.append(np.random.default_rng(seed).normal(size=4), [np.nan] * 2)
    errors = pd.array([None] * 4 + ["SolveError: no"] * 2, dtype="string")
    rows = {"sample": [0, 0, 1, 1, 2, 2], "parameter": ["a", "b"] * 3, "estimate": estimates}
    return pd.DataFrame(rows | {"std_error": 1.0, "error": errors})


def test_a_batchs_samples_are_stored_and_summarised_as_trials(tmp_path):
    with pytest.warns(UserWarning, match="1 of 4 trials failed"):
        table, again = (
            tm.sweep(batch_trial, {"size": [1, 2]}, 2, store=tmp_path) for _ in range(2)
        )
    assert table.equals(again) and list(table)[-1] == "error" and table["error"].count() == 7
    summary = tm.summarize(table, truth=pd.Series({"b": 1.0, "a": 0.0}))
    expected = [[1, "a", 6, 2], [1, "b", 6, 2], [2, "a", 4, 2], [2, "b", 4, 2]]
    assert summary[["size", "parameter", "trials", "failures"]].to_numpy().tolist() == expected
    estimates = table.query("size == 1 and parameter == 'b'")["estimate"]
    found = summary.loc[1, ["bias", "bias_se"]].tolist()
    assert found == pytest.approx([estimates.mean() - 1, estimates.sem()])
    with pytest.raises(tm.InputError, match="truth lacks 'b'"):
        tm.summarize(table, truth={"a": 0.0})
    moved = table[["size", "replication", "estimate", "parameter", "sample", "error"]]
    assert tm.summarize(moved, truth={"b": 1.0, "a": 0.0})["bias_se"].equals(summary["bias_se"])
    assert tm.summarize(batch_trial(0, 1), by=[], truth=0)["trials"].item() == 3
    # A column of sample sizes is no batch, and outside a sweep each row is a trial.
    sizes = table.query("size == 1").assign(sample=lambda frame: 100 + frame["sample"])
    assert tm.summarize(sizes, truth=0)["trials"].tolist() == [2, 2]
    assert tm.summarize(sizes.drop(columns="replication"), truth=0)["trials"].tolist() == [6, 6]


def test_empty_text_is_no_error():
    table = tm.sweep(lambda seed, size: {"estimate": 1.0, "error": ""}, {"size": [1]}, 2)
    assert tm.summarize(table, truth=0)["failures"].item() == 0
