"""The synthetic market of `demo`, and of `check` and `simulate` when they are given no surplus."""

import numpy as np
import pandas as pd

PEOPLE = 4000  # of each type
TYPES = pd.MultiIndex.from_product([["low", "mid", "high"], [25, 35, 45]], names=["educ", "age"])
TRUTH = {"constant": -1.0, "same education": 1.5, "both high": 0.5, "age gap (decades)": -0.8}


def basis() -> dict[str, np.ndarray]:
    educ, age = (TYPES.get_level_values(name).to_numpy() for name in TYPES.names)
    tables = (
        np.ones((len(TYPES), len(TYPES))),
        educ[:, None] == educ,
        np.outer(educ == "high", educ == "high"),
        np.abs(age[:, None] - age) / 10,
    )
    return {name: table.astype(float) for name, table in zip(TRUTH, tables, strict=True)}


def surplus() -> pd.DataFrame:
    table = sum(TRUTH[name] * column for name, column in basis().items())
    return pd.DataFrame(table, TYPES, TYPES)
