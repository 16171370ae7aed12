"""From cells to type labels: one spelling per level, numbers as numbers, a fixed order."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..support import inputs
from ..support.errors import InputError
from .cell_values import (
    column_key,
    distinct,
    identity,
    is_spreadsheet_error,
    key,
    readings,
    tidy,
)
from .files.grid import Sheet

Columns = str | Sequence[str] | Mapping[str, str]


def read_levels(sheet: Sheet, column: int) -> np.ndarray:
    """A column without blanks as numbers if it holds nothing else, else as tidy text."""
    codes, values = distinct(sheet.cells[:, column])
    if all(map(readings, values)):
        numbers = sheet.numbers(column)
        if np.isinf(numbers).any():
            raise sheet.error(np.isinf(numbers).argmax(), "a label is infinite; correct the cell")
        whole = np.all(np.abs(numbers) < 2**53) and np.all(numbers % 1 == 0)
        return numbers.astype(np.int64) if whole else numbers
    texts = np.array([tidy(value) for value in values], dtype=object)
    for code, label in enumerate(texts):
        if "\ufffd" in label or is_spreadsheet_error(label):
            raise sheet.error(np.argmax(codes == code), f"{label!r} is no label; correct the cell")
    return texts[codes]


def respell(
    columns: Sequence[np.ndarray], counts: Sequence[np.ndarray] | None = None
) -> list[np.ndarray]:
    """Give labels that differ only in case their commonest spelling, across all the columns.

    `counts` says how often each entry occurs, if not once.
    """
    uses: Counter[str] = Counter()
    for k, column in enumerate(columns):
        for position, label in enumerate(column if column.dtype == object else ()):
            uses[label] += 1 if counts is None else counts[k][position]
    best: dict[str, str] = {}
    for label in sorted(uses, key=lambda label: (-uses[label], label.isupper(), len(label), label)):
        best.setdefault(key(label), label)
    spelling = {label: best[key(label)] for label in uses}
    return [
        np.array([spelling[label] for label in column], dtype=object)
        if column.dtype == object
        else column
        for column in columns
    ]


def natural(label: Any) -> Any:
    """A sort key under which "9 years" comes before "12 years"."""
    if not isinstance(label, str):
        return label
    parts = re.split(r"(\d+)", key(label))
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], label


def make_index(levels: Sequence[np.ndarray], names: Sequence[str | None]) -> pd.Index:
    return joined_levels([pd.Index(level.tolist()) for level in levels], names)


def joined_levels(levels: Sequence[pd.Index], names: Sequence[str | None]) -> pd.Index:
    if len(levels) == 1:
        return levels[0].rename(names[0])
    return pd.MultiIndex.from_arrays(levels, names=names)


def attribute_name(cell: Any, side: str) -> str | None:
    """`educ` for a column or corner that says `educ_x`."""
    return re.sub(f"(?<=.)_{side}$", "", tidy(cell), flags=re.IGNORECASE) or None


def name_list(value: Any, name: str) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple | pd.Index) or not len(names):
        raise InputError(f"{name} is {value!r}; give a list of names, such as ['educ', 'age']")
    inputs.check_unique(pd.Index([column_key(item) for item in names]), name)
    return list(names)


def named_columns(given: Columns, argument: str) -> dict[str, str]:
    """The column of each name. A list names the columns after themselves."""
    if not isinstance(given, Mapping):
        return {name: name for name in name_list(given, argument)}
    names, columns = name_list(list(given), argument), name_list(list(given.values()), argument)
    return dict(zip(names, columns, strict=True))


def spelled_as(given: pd.Index, wanted: pd.Index) -> pd.Index:
    """`given` in the spelling and attribute order of `wanted`, as far as it has the same types."""
    if given.nlevels != wanted.nlevels:
        return given
    mine, theirs = (
        [column_key(re.sub("_[xy]$", "", tidy(name))) for name in index.names]
        for index in (given, wanted)
    )
    if given.nlevels > 1 and len(set(mine)) == len(mine) and set(mine) == set(theirs):
        given = given.reorder_levels([mine.index(name) for name in theirs])
    levels = []
    for k in range(wanted.nlevels):
        spelling = {identity(label): label for label in wanted.get_level_values(k)}
        labels = [spelling.get(identity(label), label) for label in given.get_level_values(k)]
        levels.append(np.array(labels, dtype=object))
    return make_index(levels, wanted.names)
