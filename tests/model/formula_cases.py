"""Formulas that the first release got right, and the synthetic types that they run on."""

import numpy as np
import pandas as pd

import tumatch_jax as tm


def matching():
    def types(rows):
        return pd.MultiIndex.from_tuples(rows, names=["age", "educ", "pay", "urban", "own car"])

    xs = types(
        [
            (30, "mid", 1.5, True, 0),
            (20, "low", 0.25, False, 1),
            (45, "high", 3.0, True, 1),
            (30, "low", 2.0, False, 0),
            (52, "mid", 4.5, False, 1),
        ]
    )
    ys = types([(20, "mid", 0.5, False, 1), (33, "low", 1.5, True, 0), (45, "high", 2.5, True, 1)])
    return tm.Matching(pd.DataFrame(np.ones((5, 3)), xs, ys), np.ones(5), np.ones(3))


def digest(frame):
    """Each column's name, with two sums that any change of its values would move."""
    weights = np.stack([np.sqrt(np.arange(2, 17)), np.cos(np.arange(15))])
    return [[name, *(float(f"{v:.12g}") for v in weights @ frame[name])] for name in frame]
