"""The tasks that `attribute_speed` times, each in a new process with one checkout on its path.

So this file imports no other experiment, and uses only names that every release since 2faa9ea has.
All markets are synthetic: types cross three attributes, and each attribute has a shock.
"""

import json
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
SCALES = [1.0, 0.7, 0.5]
FORMULA = (
    "I(race_x == race_y) + I(educ_x == educ_y) + I(abs(age_x - age_y)) + I(abs(educ_x - educ_y))"
    " + educ_x + educ_y"
)


def shocks(part: str, scales: list[Any]) -> tm.Shocks:
    if part == "logit":
        return tm.AttributeShocks(NAMES, scales) + tm.Logit()
    return tm.AttributeShocks(NAMES, scales, residual=1.0)


def market(size: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """(surplus, n, m, the coefficients of `FORMULA`), with about half of everyone married."""
    types = pd.MultiIndex.from_product(map(range, LEVELS[size]), names=NAMES)
    race, educ, age = (types.get_level_values(name).to_numpy() for name in NAMES)
    x, y = np.s_[:, None], np.s_[None]
    columns = [1, race[x] == race[y], educ[x] == educ[y], abs(age[x] - age[y])]
    columns += [abs(educ[x] - educ[y]), educ[x], educ[y]]
    params = np.array([1 - 1.5 * np.log(size), 2.0, 1.0, -0.6, -0.3, 0.2, 0.1])
    surplus = sum(weight * column for weight, column in zip(params, columns, strict=True))
    n, m = np.random.default_rng(size).lognormal(0, 0.5, (2, size))
    return pd.DataFrame(surplus, types, types), n, m, params


def solve(part: str, size: str, repeats: str) -> dict[str, Any]:
    """A cold solve and warm ones, each on its own seed, with the first two's log couples."""
    surplus, n, m, _ = market(int(size))
    seconds, tables = [], []
    for seed in range(1 + int(repeats)):
        began = time.perf_counter()
        couples = tm.large.solve(surplus, n, m, shocks(part, SCALES), seed=seed).matching.couples
        seconds.append(time.perf_counter() - began)
        tables.append(np.log(couples))
    error = np.sqrt(np.var(tables, axis=0, ddof=1).mean())
    return {"cold (s)": seconds[0], "warm (s)": np.median(seconds[1:]), "error": error}


def fit(part: str, size: str, households: str, path: str) -> dict[str, Any]:
    """Estimate from a default start and test, on a sample of the matching saved at `path`."""
    data, params = tm.load(path).sample(int(households), seed=0), market(int(size))[3]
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
    from timing import peak_gb  # type: ignore[import-not-found]

    result = {"solve": solve, "fit": fit}[sys.argv[1]](*sys.argv[2:])
    print(json.dumps(result | {"peak (GB)": peak_gb()}))
