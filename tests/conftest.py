import gc
import itertools
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import tumatch_jax as tm

from .costly import SLOW, THOROUGH

# Compilation is most of the tests' time. Share it between workers, subprocesses and runs.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache/jax")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
TESTS_RUN = itertools.count(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.endswith(SLOW) or item.name.partition("[")[0] in SLOW:
            item.add_marker(pytest.mark.slow)
        if item.name.endswith(THOROUGH):
            item.add_marker(pytest.mark.thorough)


@pytest.fixture(autouse=True)
def within_the_limit_on_memory_maps():
    """Each compiled kernel keeps some, and XLA aborts when a process reaches Linux's 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if next(TESTS_RUN) % 5 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data_folder():
    if not DATA.is_dir():
        pytest.skip("the census files are not in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def census(data_folder):
    """The 1970 matching and its (25, 25, 30) basis."""
    folder = data_folder / "census1970"
    tables = (np.loadtxt(folder / name) for name in ("muxy70nN.txt", "nx70n.txt", "my70n.txt"))
    basis = np.loadtxt(folder / "phibases24.txt").reshape(25, 25, 30)
    return tm.Matching.from_margins(*tables), basis


@pytest.fixture(scope="session")
def acs(data_folder):
    """The 2019 new marriages, and a formula of 36 columns."""
    names = ["race", "educ", "age"]
    data = tm.read_households(data_folder / "acs2019/households.csv", names, weight="count")
    formula = " + ".join(
        [f"C({name}_x) * C({name}_y)" for name in names]
        + [f"(C(race_{side}) + C(educ_{side}) + C(age_{side})) ** 2" for side in "xy"]
    )
    return data, formula
