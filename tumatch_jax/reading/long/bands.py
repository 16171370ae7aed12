"""Group an attribute's values into bands while reading."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ...support import inputs
from ...support.errors import InputError
from ..cell_values import tidy
from . import conditions
from .columns import Column, Table, objects


def banded(
    table: Table, name: str, bands: Any, columns: Sequence[tuple[str, np.ndarray]]
) -> dict[str, Column]:
    """The attribute's columns, each with the rows that count, as ordered bands.

    `bands` is the values at which a new band starts, or a dict from a band's label to a condition.
    """
    if isinstance(bands, Mapping) and bands:
        labels = list(bands)
        codes = [_by_conditions(table, column, rows, name, bands) for column, rows in columns]
    else:
        cuts = _cuts(bands, name)
        values = [_numbers(table, column, rows, name) for column, rows in columns]
        labels = _labels(cuts, all((part % 1 == 0).all() for part in (cuts, *values)))
        codes = [np.searchsorted(cuts, part, side="right") for part in values]
    return {
        column: Column((code + 1) * rows, objects([None, *labels]), declared=labels)
        for (column, rows), code in zip(columns, codes, strict=True)
    }


def _cuts(bands: Any, name: str) -> np.ndarray:
    try:
        cuts = inputs.as_floats(bands, name)
    except InputError:
        cuts = np.array([])
    if cuts.ndim != 1 or not (np.diff(cuts) > 0).all() or not np.isfinite(cuts).any():
        raise InputError(
            f"bands[{name!r}] is {bands!r}; give the rising values at which a band starts, such "
            "as [25, 35], or a dict from each band's label to its values"
        )
    return cuts[np.isfinite(cuts)]


def _numbers(table: Table, column: str, rows: np.ndarray, name: str) -> np.ndarray:
    numbers = np.where(rows, conditions.quantities(table, column)[table[column].codes], 0)
    if (bad := np.isnan(numbers)).any():
        raise table.error(
            bad.argmax(),
            f"{tidy(table.cell(column, bad.argmax()))!r} is no number, so bands[{name!r}] cannot "
            "place it; correct the cell, or give the bands as a dict of their values",
        )
    if not table[column].aliases:
        table.numbers(column, "a number", rows)  # refuses an unclear decimal mark
    return numbers


def _labels(cuts: np.ndarray, whole: bool) -> list[str]:
    def between(low: float, high: float) -> str:
        if not whole:
            return f"{tidy(low)} to under {tidy(high)}"
        joint = " to " if low < 0 else "-"
        return tidy(low) if high == low + 1 else f"{tidy(low)}{joint}{tidy(high - 1)}"

    inner = [between(low, high) for low, high in pairwise(cuts)]
    return [f"under {tidy(cuts[0])}", *inner, f"{tidy(cuts[-1])}+"]


def _by_conditions(
    table: Table, column: str, rows: np.ndarray, name: str, bands: Mapping[Any, Any]
) -> np.ndarray:
    met = np.array([conditions.meets(table, column, rule, rows) for rule in bands.values()])
    if (bad := rows & (met.sum(0) != 1)).any():
        raise table.error(
            bad.argmax(),
            f"{tidy(table.cell(column, bad.argmax()))!r} is in {met[:, bad.argmax()].sum()} of "
            f"bands[{name!r}]; put each value in one band",
        )
    return met.argmax(0)
