"""The sweep that wrote `version1_store`. Change neither: every release must resume it."""

import functools
import math

import numpy as np
import pandas as pd

OFFSET = 0.5
calls = []


def shifted(value):
    return value + OFFSET


def trial(seed, size, shape, weights, labels, power=2):
    calls.append(seed)
    if size == 3:
        raise ValueError(f"size {size} is unlucky")
    return [
        {"parameter": labels["name"].iloc[0], "estimate": shifted(seed % 100), "fine": True},
        {"parameter": "β", "estimate": math.inf, "count": weights.sum() * shape[0] ** power},
    ]


TRIAL = functools.partial(trial, weights=np.array([1.0, 2.0]), labels=pd.DataFrame({"name": ["α"]}))
GRID = {"size": [0.25, 3], "shape": [(2, "wide")]}
