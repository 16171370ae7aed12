"""Load the wanted columns of a long table from any source, a chunk at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ...model.spelling import tidy
from ...support import inputs
from ...support.errors import InputError
from ..cell_values import is_total
from . import excel, opening, parquet, sizes, stata, surveys, text_rows
from .columns import Column, Table, gather, row_numbers
from .grid import row_error
from .header import DataSet, Request
from .lookahead import worked_ahead

DATA_SETS = {
    opening.PARQUET: parquet.data_set,
    opening.STATA: stata.data_set,
    opening.R: surveys.r_data,
    opening.IPUMS: surveys.ipums,
    **dict.fromkeys((opening.SPSS, opening.SAS, opening.XPORT), surveys.spss_or_sas),
}


def load_table(
    source: Any, request: Request, encoding: Any, decimal: Any, sheet: Any, name: str = "source"
) -> Table:
    """The rows below the header."""
    inputs.one_of(decimal or ".", "decimal", (".", ","))
    if isinstance(source, pd.DataFrame | pd.Series):
        renumbered = source.index.names == [None] and source.index.dtype.kind in "iu"
        return table_of(DataSet.of(pd.DataFrame(source), not renumbered), name, request, decimal)
    with opening.opened(source, name, encoding, sheet) as file:
        if file.kind in DATA_SETS:
            return table_of(DATA_SETS[file.kind](file), file.path, request, decimal)
        if file.kind == opening.TEXT:
            return text_rows.from_text(file.stream, file.path, request, encoding, decimal)
        rows, name = excel.worksheet(file, request.required)
    return text_rows.from_worksheet(rows, name, request, decimal)


def table_of(data: DataSet, name: str, request: Request, decimal: str | None) -> Table:
    if not any(map(tidy, data.header)):
        raise InputError(f"{name} is empty; check that it is the right file")
    places, unread = request.places(data.header, name, 0)
    wanted = sorted({0, *places.values()})  # a total row says so in the first column
    sizes.require_records(name, data.rows, 8 + 2 * len(places))

    def encode(chunk: Sequence[pd.Series]) -> tuple[dict[str, Column], pd.Series]:
        try:
            own = {key: chunk[wanted.index(place)] for key, place in places.items()}
            return {key: Column.of(own[key], request.as_numbers(key)) for key in own}, chunk[0]
        except TypeError as error:
            raise InputError(f"{name} must hold one value in each cell ({error})") from None

    parts: list[Table] = []
    count, totals, notes = 0, dict[int, str](), list[str]()
    for columns, leading in worked_ahead(encode, data.chunks(wanted)):
        rows, count = row_numbers(count + 1, len(leading)), count + len(leading)
        ends = [0, 1, -2, -1] if len(rows) > 1 else []
        totals |= {rows[k]: cell for k in ends if is_total(cell := leading.iloc[k])}
        gather(parts, Table(name, rows, columns, unread, decimal))
    if not count:
        raise row_error(name, 0, text_rows.NO_ROWS)
    table = Table.joined(parts)
    for key, place in places.items():
        facts = dict(data.facts(place))
        notes += filter(None, [facts.pop("note", None)])
        table.columns[key] = replace(table[key], **facts)
    return replace(table, totals=totals, notes=notes)
