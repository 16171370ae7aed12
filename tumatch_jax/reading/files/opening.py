"""The one place that opens a data file. Every format becomes a grid of cells with row numbers."""

import gzip
import io
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError, TumatchError, import_extra
from ..cell_values import column_key, each, is_text, tidy
from . import delimited_text, excel, stata
from .grid import Sheet

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_NOTE = re.compile(r"[#*©]|(sources?|notes?|quelle|fuente|fonte)\b.*[:.]|\w+( \w+)?: \S+ ")


def read_sheet(
    source: Any,
    name: str,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    columns: Collection[str] | None = None,
) -> Sheet:
    """Open a source by its content, whatever its extension. `columns` are all that will be used."""
    if decimal is not None:
        inputs.one_of(decimal, "decimal", (".", ","))
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(pd.DataFrame(source), name, decimal, columns)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{name} is a {type(source).__name__}; pass a path or a DataFrame")
    file = path = os.fspath(source)
    book, _, page = path.rpartition("#")
    if os.path.isfile(os.path.expanduser(book)) and not os.path.exists(os.path.expanduser(path)):
        path, sheet = book, page
    content = read_bytes(path)
    kind = "text"
    try:
        if content.startswith(b"PK\3\4"):
            kind = "an xlsx workbook"
            return _from_rows(*excel.worksheet(content, path, sheet, columns), decimal)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old or encrypted Excel file; save it as plain xlsx")
        if sheet is not None:
            raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {sheet!r}")
        if content.startswith(b"PAR1"):
            kind = "Parquet"
            import_extra("pyarrow", "parquet")
            return _from_frame(pd.read_parquet(io.BytesIO(content)), file, decimal, columns)
        if re.match(b"<stata_dta>|[\x66-\x73][\1\2]\1", content):
            kind = "a Stata file"
            return _from_frame(stata.stata(content, columns), file, decimal, columns)
    except TumatchError:
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{file} cannot be read as {kind} ({reason}); save it again") from error
    rows, delimiter = delimited_text.split(
        delimited_text.decode(content, encoding, file), file, decimal
    )
    return _from_rows(rows, file, decimal, delimiter)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        content = Path(path).expanduser().read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}; check the path and the file") from error


def _from_rows(
    rows: dict[int, Any], name: str, decimal: str | None, delimiter: str | None = None
) -> Sheet:
    lengths = np.array([len(row) for row in rows.values()], dtype=int)
    cells = np.full((len(rows), lengths.max(initial=1)), None, dtype=object)
    for position, row in enumerate(rows.values()):
        cells[position, : len(row)] = row
    if delimiter is None:
        lengths[:] = cells.shape[1]
    numbers = np.array(list(rows), dtype=int)
    return _without_notes(_compact(Sheet(name, cells, numbers, lengths, decimal, delimiter)))


def _from_frame(
    frame: pd.DataFrame, name: str, decimal: str | None, columns: Collection[str] | None
) -> Sheet:
    """A frame's header and values, with its index in the first columns if that holds labels."""
    parts = [part for _, part in frame.items()]
    names = list(frame.columns)
    renumbered = columns and frame.index.names == [None] and frame.index.dtype.kind in "iu"
    if has_row_labels(frame) and not renumbered:
        parts = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)] + parts
        names = [*frame.index.names, *names]
    cells = np.full((len(frame) + 1, len(parts)), None, dtype=object)
    orders = {}
    wanted = None if columns is None else {column_key(column) for column in columns}
    for k, part in enumerate(parts):
        cells[0, k] = names[k]
        if k and wanted is not None and column_key(names[k]) not in wanted:
            continue
        if part.dtype == np.float32:
            part = part.to_numpy().astype(str).astype(np.float64)
        cells[1:, k] = np.asarray(part.astype(object))
        if isinstance(part.dtype, pd.CategoricalDtype) and part.dtype.ordered:
            orders[k] = list(part.dtype.categories)
    rows, lengths = np.arange(len(cells)), np.full(len(cells), len(parts))
    return _compact(
        Sheet(name, cells, rows, lengths, decimal, None, frame, orders), records=columns is not None
    )


def has_row_labels(frame: pd.DataFrame) -> bool:
    return frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame)))


def _compact(sheet: Sheet, records: bool = False) -> Sheet:
    try:
        filled = each(lambda cell: bool(tidy(cell)), sheet.cells)
    except TypeError as error:
        raise InputError(f"{sheet.name} must hold one value in each cell ({error})") from None
    sheet.cells[~filled] = None
    if not filled.any():
        raise InputError(f"{sheet.name} is empty; check that it is the right file")
    if sheet.frame is not None and not records and not each(is_text, sheet.cells[1:, 0]).any():
        return sheet  # a row of NaN in an unlabelled frame is a type, not a spacer
    return sheet[filled.any(1)]


def _without_notes(sheet: Sheet) -> Sheet:
    """Drop a source or footnotes below the table."""
    end = len(sheet)
    filled = sheet.filled
    for position in range(len(sheet) - 1, max(0, len(sheet) - 20), -1):
        column = int(filled[position].argmax())
        first = sheet.cells[position, column]
        if not is_text(first) or (sheet.cells[:position, column] == first).any():
            continue
        lone = filled[position].sum() == 1 or sheet.delimiter == " "
        line = " ".join(map(tidy, sheet.cells[position])).strip().casefold()
        apart = sheet.rows[position] > sheet.rows[position - 1] + 1
        prose = apart and filled[position].sum() == 1 and len(line.split()) > 3
        short = lone or sheet.lengths[position] != sheet.lengths[position - 1]
        if position == end - 1 and (prose or (short and _NOTE.match(line))):
            end = position
    return sheet[:end]
