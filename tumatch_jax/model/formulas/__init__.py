"""Formulas and conditions over both partners' attributes."""

import numpy as np
import pandas as pd

from ...support import inputs


def evaluate_condition(text: str, name: str, xs: pd.Index, ys: pd.Index) -> np.ndarray:
    """(X, Y) the value of an expression such as "age_x < age_y". `name` is for messages."""
    cells = inputs.cell_index(xs, ys).to_frame(index=False)
    return np.reshape(cells.eval(text), (len(xs), len(ys)))
