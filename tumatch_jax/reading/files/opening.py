"""The one place that opens a data file. A wide table becomes a grid of cells with row numbers."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError, TumatchError, import_extra
from ..cell_values import each, is_text, tidy, widened
from . import delimited_text, excel, stata
from .grid import Sheet

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
TEXT, EXCEL, PARQUET, STATA = "text", "an xlsx workbook", "Parquet", "a Stata file"
_SIGNATURES = {EXCEL: b"PK\3\4", PARQUET: b"PAR1", STATA: b"<stata_dta>|[\x66-\x73][\1\2]\1"}
_NOTE = re.compile(r"[#*©]|(sources?|notes?|quelle|fuente|fonte)\b.*[:.]|\w+( \w+)?: \S+ ")


@dataclass(frozen=True)
class File:
    """An open data file. `kind` is as messages name it."""

    stream: IO[bytes]
    kind: str
    path: str
    sheet: str | int | None


def read_sheet(
    source: Any,
    name: str,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Sheet:
    """All the cells of a source."""
    check_decimal(decimal)
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(pd.DataFrame(source), name, decimal)
    with opened(source, name, sheet) as file:
        if file.kind == EXCEL:
            return from_rows(*excel.worksheet(file.stream.read(), file.path, file.sheet), decimal)
        if file.kind == PARQUET:
            return _from_frame(pd.read_parquet(file.stream), file.path, decimal)
        if file.kind == STATA:
            return _from_frame(stata.whole(file.stream), file.path, decimal)
        text = delimited_text.decode(file.stream.read(), encoding, file.path)
    delimiter, text = delimited_text.find_delimiter(text, decimal)
    rows, _ = delimited_text.split(text, delimiter, file.path)
    return from_rows(rows, file.path, decimal, delimiter)


def check_decimal(decimal: str | None) -> None:
    if decimal is not None:
        inputs.one_of(decimal, "decimal", (".", ","))


@contextmanager
def opened(source: Any, name: str, sheet: str | int | None) -> Iterator[File]:
    """Open a file by its content, whatever its extension. Failures to read it become our errors."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{name} is a {type(source).__name__}; pass a path or a DataFrame")
    path = os.fspath(source)
    book, _, page = path.rpartition("#")
    if os.path.isfile(os.path.expanduser(book)) and not os.path.exists(os.path.expanduser(path)):
        path, sheet = book, page
    with _unzipped(path) as stream:
        start = stream.read(16)
        stream.seek(0)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old or encrypted Excel file; save it as plain xlsx")
        kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), TEXT)
        if sheet is not None and kind != EXCEL:
            raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {sheet!r}")
        if kind == PARQUET:
            import_extra("pyarrow", "parquet")
        try:
            yield File(stream, kind, path, sheet)
        except Exception as error:  # each library has its own ways to fail on a damaged file
            if kind == TEXT or isinstance(error, TumatchError | MemoryError):
                raise
            reason = " ".join(str(error).split())[:200]
            raise InputError(
                f"{path} cannot be read as {kind} ({reason}); save it again"
            ) from error


@contextmanager
def _unzipped(path: str | os.PathLike[str]) -> Iterator[Any]:
    try:
        with Path(path).expanduser().open("rb") as file:
            stream = file if file.seekable() else io.BytesIO(file.read())
            zipped = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield gzip.GzipFile(fileobj=stream) if zipped else stream
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}; check the path and the file") from error


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    with _unzipped(path) as stream:
        return stream.read()


def from_rows(
    rows: dict[int, Any], name: str, decimal: str | None, delimiter: str | None = None
) -> Sheet:
    """Rows of cells by row number, without the blank ones and the notes below the table."""
    lengths = np.array([len(row) for row in rows.values()], dtype=int)
    cells = np.full((len(rows), lengths.max(initial=1)), None, dtype=object)
    for position, row in enumerate(rows.values()):
        cells[position, : len(row)] = row
    if delimiter is None:
        lengths[:] = cells.shape[1]
    numbers = np.array(list(rows), dtype=int)
    return _without_notes(_compact(Sheet(name, cells, numbers, lengths, decimal, delimiter)))


def _from_frame(frame: pd.DataFrame, name: str, decimal: str | None) -> Sheet:
    """A frame's header and values, with its index in the first columns if that holds labels."""
    names, parts = frame_columns(frame, has_row_labels(frame))
    cells = np.full((len(frame) + 1, len(parts)), None, dtype=object)
    for k, part in enumerate(parts):
        cells[0, k] = names[k]
        values = widened(part.to_numpy()) if part.dtype == np.float32 else part
        cells[1:, k] = np.asarray(values.astype(object))
    rows, lengths = np.arange(len(cells)), np.full(len(cells), len(parts))
    orders = {k: order for k, part in enumerate(parts) if (order := declared_order(part))}
    return _compact(Sheet(name, cells, rows, lengths, decimal, None, frame, orders))


def frame_columns(frame: pd.DataFrame, with_index: bool) -> tuple[list[Any], list[pd.Series]]:
    """The names and the values of a frame's columns, after the levels of its index if wanted."""
    levels = range(frame.index.nlevels if with_index else 0)
    parts = [pd.Series(frame.index.get_level_values(k)) for k in levels]
    parts += [part for _, part in frame.items()]
    return [part.name for part in parts], parts


def declared_order(values: pd.Series | pd.Index) -> list[Any] | None:
    """The levels of an ordered categorical."""
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
    return values.dtype.categories.tolist() if ordered else None


def has_row_labels(frame: pd.DataFrame) -> bool:
    return frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame)))


def _compact(sheet: Sheet) -> Sheet:
    try:
        filled = each(lambda cell: bool(tidy(cell)), sheet.cells)
    except TypeError as error:
        raise InputError(f"{sheet.name} must hold one value in each cell ({error})") from None
    sheet.cells[~filled] = None
    if not filled.any():
        raise InputError(f"{sheet.name} is empty; check that it is the right file")
    if sheet.frame is not None and not each(is_text, sheet.cells[1:, 0]).any():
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
