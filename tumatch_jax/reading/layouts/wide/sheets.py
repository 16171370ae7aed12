"""All the cells of a small source, as a grid."""

from typing import Any

import numpy as np
import pandas as pd

from ....support import inputs
from ...cell_values import widened
from ...formats import delimited_text, excel, opening, parquet, sizes
from ...formats.grid import Sheet, compact, from_rows
from ...formats.header import DataSet, Request
from ...formats.loading import DATA_SETS, table_of
from ...variables.types import aliases_of
from ...variables.typist import Typist


def read_sheet(
    source: Any, name: str, encoding: Any = None, decimal: Any = None, sheet: Any = None
) -> Sheet:
    inputs.one_of(decimal or ".", "decimal", (".", ","))
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(pd.DataFrame(source), name, decimal)
    with opening.opened(source, name, encoding, sheet) as file:
        if file.kind == opening.EXCEL:
            return from_rows(*excel.worksheet(file), decimal)
        if file.kind == opening.PARQUET:
            return _from_frame(parquet.frame(file), file.path, decimal)
        if file.kind in DATA_SETS:
            return _from_frame(_labelled(DATA_SETS[file.kind](file), file.path), file.path, decimal)
        text = delimited_text.decode(file.stream, encoding, file.path)
    delimiter, text = delimited_text.find_delimiter(text, decimal)
    return from_rows(
        delimited_text.split(text, delimiter, file.path)[0], file.path, decimal, delimiter
    )


def _labelled(data: DataSet, name: str) -> pd.DataFrame:
    """A frame whose ranked variables are ordered categoricals, with their aliases in `attrs`."""
    header = [own or " " for own in data.header]  # R's row names have none
    sizes.require_grid(name, data.rows, data.rows * len(header))
    table = table_of(
        data._replace(header=[f"c{k}" for k in range(len(header))]), name, Request(), None
    )
    columns, aliases = {}, {}
    for title, column in zip(header, table.columns, strict=True):
        (typed,) = Typist(table).variable(title, [column])
        cells = np.where(typed.lacking, np.array(None), typed.texts[typed.codes])
        columns[title] = pd.Categorical(cells, typed.declared, True) if typed.declared else cells
        aliases[title] = aliases_of(typed, typed.variable.order or typed.variable.levels, [])
    frame = pd.DataFrame(columns)
    frame.attrs["aliases"] = aliases
    return frame


def _from_frame(frame: pd.DataFrame, name: str, decimal: str | None) -> Sheet:
    """A frame's header and values, with its index in the first columns if that holds labels."""
    sizes.require_grid(name, len(frame), frame.size)
    data = DataSet.of(frame, has_row_labels(frame))
    (parts,) = data.chunks(list(range(len(data.header))))
    cells = np.full((len(frame) + 1, len(parts)), None, dtype=object)
    for k, part in enumerate(parts):
        values = widened(part.to_numpy()) if part.dtype == np.float32 else part
        cells[0, k], cells[1:, k] = data.header[k], np.asarray(values.astype(object))
    rows, lengths = np.arange(len(cells)), np.full(len(cells), len(parts))
    return compact(Sheet(name, cells, rows, lengths, decimal, None, frame))


def has_row_labels(frame: pd.DataFrame) -> bool:
    return frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame)))
