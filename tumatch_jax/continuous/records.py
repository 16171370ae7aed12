"""Users' records, from frames or files, as checked columns and weights."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..reading.records import read_records
from ..support import inputs
from ..support.errors import InputError

_RANK_TOLERANCE = 1e-6  # the information squares it


def as_frame(
    source: Any, name: str, columns: Sequence[str] | None = None, **file_options: Any
) -> pd.DataFrame:
    """The `columns`, or all, of a file, frame, series, dict or array. An array's are x1, x2, ..."""
    if isinstance(source, str | os.PathLike):
        source = read_records(source, columns, **file_options)
    elif isinstance(source, pd.Series):
        source = source.to_frame(name if source.name is None else source.name)
    elif isinstance(source, Mapping):
        try:
            source = pd.DataFrame(source)
        except ValueError as error:
            raise InputError(f"{name} must hold columns of equal length: {error}") from None
    elif not isinstance(source, pd.DataFrame):
        array = inputs.as_floats(source, name)
        if array.ndim not in (1, 2):
            raise InputError(f"{name} has shape {array.shape}; give it a row per match")
        source = pd.DataFrame(array).rename(columns=lambda k: f"{name}{k + 1}")
    frame = source.set_axis(list(map(str, source.columns)), axis=1)
    if columns is not None:
        frame = frame[[inputs.one_of(c, f"a column of {name}", frame.columns) for c in columns]]
    if frame.columns.has_duplicates:
        repeated = inputs.listed(frame.columns[frame.columns.duplicated()].unique())
        raise InputError(f"{name} has several columns named {repeated}; rename them")
    if frame.empty:
        raise InputError(f"{name} is empty; give it a row per match and a column per attribute")
    return frame.infer_objects()


def side_columns(x: Any, y: Any) -> tuple[list[str], list[str]]:
    """The names of each side's columns in one frame of records."""
    x, y = _column_names(x, "x"), _column_names(y, "y")
    if shared := [name for name in x if name in y]:
        raise InputError(f"x and y both name {inputs.listed(shared)}; give each to one side")
    return x, y


def _column_names(value: Any, name: str) -> list[str]:
    names = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if isinstance(value, pd.DataFrame) or not names or not all(isinstance(n, str) for n in names):
        raise InputError(f"{name} must be the names of columns of records, such as ['age', 'educ']")
    if len(set(names)) < len(names):
        raise InputError(f"{name} names a column twice: {inputs.listed(names)}; name each once")
    return names


def check_same_rows(first: pd.Index, second: pd.Index, names: tuple[str, str]) -> None:
    """Rows are paired by position, so refuse labels that suggest another pairing."""
    if len(first) != len(second):
        raise InputError(
            f"{names[0]} has {len(first):,} rows and {names[1]} has {len(second):,}; row i of each "
            "must describe the same match, so leave out those who have no partner"
        )
    if not first.equals(second) and set(first) == set(second):
        raise InputError(
            f"{names[0]} and {names[1]} have the same row labels in different orders; sort both by "
            "their index, or pair them as they stand with reset_index(drop=True)"
        )


def survey_weights(given: Any, index: pd.Index) -> np.ndarray:
    """A weight per row, summing to one."""
    if given is None:
        return np.full(len(index), 1 / len(index))
    weights = inputs.as_floats(given, "survey_weight")
    if weights.shape != (len(index),):
        raise InputError(
            f"survey_weight has shape {weights.shape}; name a column, or give a number for each "
            f"of the {len(index):,} records"
        )
    if isinstance(given, pd.Series):
        check_same_rows(index, given.index, ("the records", "survey_weight"))
    bad = ~np.isfinite(weights) | (weights < 0)
    inputs.refuse(bad, weights, "survey_weight", "it must be a finite number, zero or more", index)
    if not weights.any():
        raise InputError("survey_weight is zero on every record; some must count")
    weights /= weights.max()
    return weights / weights.sum()


def weight_notes(weights: np.ndarray) -> list[str]:
    if np.ptp(weights) == 0:
        return []
    note = f"With the survey weights the effective sample size is {1 / (weights @ weights):,.0f}."
    unused = np.count_nonzero(weights == 0)
    return [note + f" Records of weight zero are left out: {unused:,}." * bool(unused)]


def check_complete(frame: pd.DataFrame, name: str) -> None:
    for label, column in frame.items():
        bad = column.isna() | column.isin([np.inf, -np.inf, ""])
        if bad.any():
            raise InputError(
                f"{name}: {label!r} is missing or infinite in {bad.sum():,} of {len(bad):,} rows "
                f"({inputs.listed(frame.index[bad], 5)}); drop those matches whole, or fill them in"
            )


def redundant(columns: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """Which columns add nothing to the span of those before them, next to their `sizes`."""
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    kept: list[int] = []
    for k, column in enumerate(triangle.T):
        span = np.linalg.qr(triangle[:, kept]).Q
        if np.linalg.norm(column - span @ (span.T @ column)) > _RANK_TOLERANCE * sizes[k]:
            kept.append(k)
    return ~np.isin(np.arange(len(sizes)), kept)
