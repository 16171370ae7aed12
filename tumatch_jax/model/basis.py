"""The basis φ of a linear surplus Φ = φλ, from an array, named tables or a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..support import inputs
from ..support.errors import InputError
from .matching import Matching


def make_basis(formula: str, data: Matching) -> pd.DataFrame:
    """Evaluate a formula on every pair of types: a row per pair, a column per coefficient.

    The attribute `age` is `age_x` for one partner and `age_y` for the other; types without named
    attributes are `x` and `y`. A formula is Python code: use only formulas you trust.

    >>> data = Matching(np.ones((2, 2)), [1, 1], [1, 1])
    >>> list(make_basis("I((x - y)**2)", data))
    ['Intercept', 'I((x - y) ** 2)']
    """
    import formulaic  # slow to import, and most calls pass arrays

    inputs.instance(data, "data", Matching)
    cells = inputs.cell_index(data.x_labels, data.y_labels)
    frame = cells.to_frame(index=False)
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            # The first type gives the reference level, as it does in the user's table.
            frame[name] = pd.Categorical(column.astype(object), categories=list(column.unique()))
        elif pd.api.types.is_integer_dtype(column):
            frame[name] = column.astype(np.int64)  # Stata's int8 would overflow when squared
        elif pd.api.types.is_float_dtype(column):
            frame[name] = column.astype(np.float64)
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(formula, frame, context={}, na_action="ignore")
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f"the formula {formula!r} failed: {reason}. It may use {inputs.listed(cells.names, 20)}"
        ) from error
    if not isinstance(matrix, pd.DataFrame):
        raise InputError(f"the formula {formula!r} must be a sum of terms, without `~` or `|`")
    values = inputs.as_floats(matrix, f"the formula {formula!r}")
    return pd.DataFrame(values, index=cells, columns=list(matrix.columns))


def resolve_basis(basis: Any, data: Matching) -> tuple[np.ndarray, tuple[str, ...]]:
    """Any accepted form of basis as a finite (X, Y, K) array and K names."""
    xs, ys = data.x_labels, data.y_labels
    if isinstance(basis, str):
        basis = make_basis(basis, data)
    if isinstance(basis, Mapping) and basis:
        names = tuple(map(str, basis))
        tables = [inputs.aligned(table, f"basis[{key!r}]", xs, ys) for key, table in basis.items()]
        array = np.stack(tables, axis=-1)
    elif isinstance(basis, pd.DataFrame):
        names = tuple(map(str, basis.columns))
        cells = inputs.cell_index(xs, ys)
        rows = basis if isinstance(basis.index, pd.MultiIndex) else inputs.as_floats(basis, "basis")
        inputs.check_unique(basis.columns, "basis")
        array = inputs.aligned(rows, "basis", cells, basis.columns)
        array = array.reshape(len(xs), len(ys), len(names))
    else:
        array = inputs.as_floats(basis, "basis")
        names = tuple(f"basis[{k}]" for k in range(array.shape[-1] if array.ndim else 0))
    if array.ndim != 3 or array.shape[:2] != data.couples.shape or not names:
        raise InputError(
            f"basis has shape {array.shape}; it must be ({len(xs)}, {len(ys)}, K) with K >= 1, "
            "a dict of tables, or a formula"
        )
    cure = "every entry must be finite"
    inputs.refuse(~np.isfinite(array), array, "basis", cure, xs, ys, pd.Index(names))
    return array, names
