"""The tasks that `attribute_speed` times, each in a new process with one checkout on its path.

So this file imports no other experiment, and uses only names that every release since 2faa9ea has.
All markets are synthetic: types cross three attributes, and each attribute has a shock.
"""

import json
import resource
import sys
import time
from typing import Any

import numpy as np
import pandas as pd

import tumatch_jax as tm

LEVELS = {
    20: (2, 2, 5),
    60: (3, 4, 5),
    100: (4, 5, 5),
    200: (5, 5, 8),
    400: (5, 8, 10),
}
NAMES = ["race", "educ", "age"]
SCALES = [1.0, 0.7, 0.4]
FORMULA = (
    "I(race_x == race_y) + I(educ_x == educ_y) + I(abs(age_x - age_y)) + I(abs(educ_x - educ_y))"
    " + educ_x + educ_y"
)


def shocks(part: str, scales: list[Any]) -> tm.Shocks:
    if part == "logit":
        return tm.AttributeShocks(NAMES, scales) + tm.Logit()
    return tm.AttributeShocks(NAMES, scales, residual=1.0)


def market(size: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """(surplus, n, m, the coefficients of `FORMULA`)"""
    types = pd.MultiIndex.from_product(map(range, LEVELS[size]), names=NAMES)
    race, educ, age = (types.get_level_values(name).to_numpy() for name in NAMES)
    x, y = np.s_[:, None], np.s_[None]
    columns = [1, race[x] == race[y], educ[x] == educ[y], abs(age[x] - age[y])]
    columns += [abs(educ[x] - educ[y]), educ[x], educ[y]]
    params = np.array([-1.5 * np.log(size), 2.0, 1.0, -0.6, -0.3, 0.2, 0.1])
    surplus = sum(weight * column for weight, column in zip(params, columns, strict=True))
    # As in real populations, some levels are rare, and the sexes differ in which.
    rng = np.random.default_rng(size)
    logs = sum(rng.normal(0, 0.7, (2, level.max() + 1))[:, level] for level in (race, educ, age))
    people = np.exp(logs + rng.normal(0, 0.3, (2, size)))
    n, m = people / people.mean(axis=1, keepdims=True)
    return pd.DataFrame(surplus, types, types), n, m, params


def solve(part: str, size: str, repeats: str) -> dict[str, Any]:
    """A cold solve and warm ones. The error is the spread of log couples over their seeds."""
    surplus, n, m, _ = market(int(size))
    seconds, tables = [], []
    for seed in range(1 + int(repeats)):
        began = time.perf_counter()
        couples = tm.large.solve(surplus, n, m, shocks(part, SCALES), seed=seed).matching.couples
        seconds.append(time.perf_counter() - began)
        tables.append(np.log(couples))
    error = np.sqrt(np.var(tables, axis=0, ddof=1).mean())
    return {"cold (s)": seconds[0], "warm (s)": np.median(seconds[1:]), "error": error}


def draw(part: str, size: str, households: str, path: str) -> dict[str, Any]:
    """Save a sample of the market, solved on more points than a fit has and on other ones."""
    surplus, n, m, _ = market(int(size))
    points = 2**15 if part == "logit" else 2**21 // int(size)
    truth = tm.large.solve(surplus, n, m, shocks(part, SCALES), seed=99, points=points).matching
    tm.save(truth.sample(int(households), seed=0), path)
    return {}


def fit(part: str, size: str, path: str) -> dict[str, Any]:
    """Estimate from a default start and test, in a cold process."""
    data, params = tm.load(path), market(int(size))[3]
    began = time.perf_counter()
    free = shocks(part, [tm.Free(0.5) for _ in NAMES])
    found = tm.large.estimate(data, FORMULA, free, "likelihood")
    fitted = time.perf_counter()
    test, frame = tm.specification_test(found), found.to_frame()
    z = (frame["estimate"] - np.append(params, SCALES)) / frame["std_error"]
    return {
        "fit (s)": fitted - began,
        "test (s)": time.perf_counter() - fitted,
        "points": found.points,
        "largest |z|": z.abs().max(),
        "largest sim. share": frame["simulation_share"].max(),
        "test's p": test.p_value,
    }


if __name__ == "__main__":
    result = {"solve": solve, "draw": draw, "fit": fit}[sys.argv[1]](*sys.argv[2:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(result | {"peak (GB)": peak / (1e9 if sys.platform == "darwin" else 1e6)}))
