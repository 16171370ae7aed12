"""Load the wanted columns of a long table from any source, a chunk at a time."""

import importlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from ...support.errors import InputError
from ..cell_values import is_total, tidy
from ..files import excel, opening, stata
from ..files.grid import row_error
from . import text_rows
from .columns import Column, Table, gather, objects, row_numbers
from .header import LEADING, Request
from .lookahead import worked_ahead

_PARQUET_ROWS = 2**18
_STATA_CELLS = 2**21
_EDGE = 100  # rows at each end of a chunk in which an unused first column may say "Total"


def load_table(
    source: Any,
    request: Request,
    encoding: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> Table:
    """The rows below the header, other than the blank ones."""
    opening.check_decimal(decimal)
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(pd.DataFrame(source), request, decimal)
    with opening.opened(source, "source", sheet) as file:
        if file.kind == opening.PARQUET:
            return _from_parquet(file.stream, file.path, request, decimal)
        if file.kind == opening.STATA:
            return _from_stata(file.stream, file.path, request, decimal)
        if file.kind == opening.TEXT:
            return text_rows.from_text(file.stream, file.path, request, encoding, decimal)
        rows, name = excel.worksheet(file.stream.read(), file.path, file.sheet, request.required)
    return text_rows.from_worksheet(rows, name, request, decimal)


def _from_frame(frame: pd.DataFrame, request: Request, decimal: str | None) -> Table:
    renumbered = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    header, parts = opening.frame_columns(frame, with_index=not renumbered)
    places = _places(request, header, "source")
    chunk = {key: parts[k] for key, k in places.items()} | {LEADING: parts[0]}
    return _from_chunks([chunk], "source", header, places, request, decimal)


def _from_parquet(stream: IO[bytes], name: str, request: Request, decimal: str | None) -> Table:
    arrow, parquet = map(importlib.import_module, ("pyarrow", "pyarrow.parquet"))
    file = parquet.ParquetFile(stream)
    schema, header = file.schema_arrow, file.schema_arrow.names
    places = _places(request, header, name)
    used = {key: header[k] for key, k in places.items()}
    texts = [part.name for part in schema if part.type in (arrow.string(), arrow.large_string())]
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    statistics = [group.column(0).statistics for group in groups]
    if header[0] in texts or any(known is None or known.null_count for known in statistics):
        used[LEADING] = header[0]
    coded = [used[key] for key in places if used[key] in texts]
    file = parquet.ParquetFile(stream, metadata=file.metadata, read_dictionary=coded)
    batches = file.iter_batches(_PARQUET_ROWS, columns=list(dict.fromkeys(used.values())))
    chunks = ({key: batch[name].to_pandas() for key, name in used.items()} for batch in batches)
    return _from_chunks(chunks, name, header, places, request, decimal)


def _from_stata(stream: IO[bytes], name: str, request: Request, decimal: str | None) -> Table:
    with stata.open_reader(stream) as reader:
        data = stata.DataSet(reader)
        places = _places(request, data.names, name)
        used = {key: data.names[k] for key, k in (places | {LEADING: 0}).items()}
        frames = data.chunks(list(dict.fromkeys(used.values())), _STATA_CELLS)
        chunks = ({key: frame[name] for key, name in used.items()} for frame in frames)
        table = _from_chunks(chunks, name, data.names, places, request, decimal)
        coded = {used[key]: table[key] for key in places if table[key].parsed is None}
        shown = data.shown({name: column.values[column.used()] for name, column in coded.items()})
    table = table.with_columns({name: _labelled(coded[name], *shown[name]) for name in shown})
    return table.with_columns({LEADING: table[data.names[0]]} if 0 in places.values() else {})


def _labelled(column: Column, labels: stata.Labels, texts: stata.Labels) -> Column:
    if not texts:
        return replace(column, aliases={code: (code, label) for code, label in labels.items()})
    return replace(
        column,
        values=objects(texts.get(code, code) for code in column.values),
        declared=list(texts.values()),
        aliases={text: (code, labels.get(code, text)) for code, text in texts.items()},
    )


def _places(request: Request, header: Sequence[Any], name: str) -> dict[str, int]:
    if not any(map(tidy, header)):
        raise InputError(f"{name} is empty; check that it is the right file")
    return request.places(header, lambda cause: row_error(name, 0, cause))


def _from_chunks(
    chunks: Iterable[dict[str, pd.Series]],
    name: str,
    header: Sequence[Any],
    places: dict[str, int],
    request: Request,
    decimal: str | None,
) -> Table:
    def encode(chunk: dict[str, pd.Series]) -> tuple[Table, int]:
        try:
            columns = {key: Column.of(chunk[key], request.as_numbers(key)) for key in places}
        except TypeError as error:
            raise InputError(f"{name} must hold one value in each cell ({error})") from None
        rows, leading = row_numbers(1, len(next(iter(chunk.values())))), chunk.get(LEADING)
        part = Table(name, rows, columns, list(map(tidy, header)), decimal)
        part = text_rows.with_leading(part, places, {} if leading is None else _totals(leading))
        if leading is not None and (blank := text_rows.blank_rows(columns.values())).any():
            blank[blank] = Column.of(leading[blank].map(tidy)).blank
            part = part.take(~blank)
        return part, len(rows)

    parts: list[Table] = []
    count = 0
    for part, length in worked_ahead(encode, chunks):
        gather(parts, replace(part, rows=row_numbers(count, length + 1)[part.rows]))
        count += length
    if not sum(map(len, parts)):
        raise row_error(name, 0, text_rows.NO_ROWS)
    return Table.joined(parts)


def _totals(leading: pd.Series) -> dict[int, Any]:
    if leading.dtype.kind in "iuf":
        return {}
    ends = np.unique(np.r_[:_EDGE, -_EDGE:0] % max(len(leading), 1))[: len(leading)]
    return {k: cell for k, cell in zip(ends, leading.iloc[ends], strict=True) if is_total(cell)}
