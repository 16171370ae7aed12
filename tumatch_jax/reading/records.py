"""A file of records as a plain frame, for models in which every record is its own type."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import type_labels
from .cell_values import is_text, may_be_missing, readings, tidy
from .files.opening import Source
from .long.columns import Table
from .long.header import Request
from .long.loading import load_table


def read_records(
    source: Source,
    columns: str | Sequence[str] | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """The `columns`, or all that have a name, indexed by the file's row numbers.

    A column of numbers is float64, with NaN for blanks and for "NA" and its like. Any other column
    is text, with NaN for blanks.
    """
    names = None if columns is None else type_labels.name_list(columns, "columns")
    table = load_table(source, Request(numbers=names or ()), encoding, decimal, sheet)
    values = {name: _plain(table, name) for name in names or filter(None, table.header)}
    return pd.DataFrame(values, pd.Index(table.rows.astype(np.int64), name="row"))


def _plain(table: Table, name: str) -> np.ndarray:
    column = table[name]
    filled = ~column.each(may_be_missing)
    if all(map(readings, column.values[column[filled].used()])):
        return table.numbers(name, "a number", filled)
    is_word = column.each(is_text) & filled
    if is_word.sum() == 1 and (filled & ~column.blank).sum() > 20:
        cause = f"{tidy(table.cell(name, is_word.argmax()))!r} is the only text in {name!r}"
        raise table.error(is_word.argmax(), f"{cause}, a column of numbers; correct it")
    sheet, codes = table.distinct(name, np.ones(len(table), dtype=bool))
    labels = np.full(len(column.values), np.nan, dtype=object)
    labels[codes] = type_labels.read_levels(sheet, 0)
    texts = labels[column.codes]
    if column.parsed is not None:
        numbers = ~column.blank & (column.codes == 0)
        texts[numbers] = [tidy(number) for number in column.parsed[numbers]]
    return texts
