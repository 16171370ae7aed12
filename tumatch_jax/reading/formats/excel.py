"""xlsx workbooks, through openpyxl's streaming reader.

Its other reader makes an object for every place up to a sheet's last cell, filled or not.
"""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

from ...model.spelling import key, readings
from ...support import inputs, memory
from ...support.errors import InputError, TooLargeError, import_extra
from ..cell_values import column_key
from . import sizes
from .opening import File

_MOST_ROWS = 10_000_000  # Excel ends at a tenth of this
_MOST_EMPTY = 50_000_000  # places that the file does not spell out, before a cell or in a merge
_AS_CSV = "save the sheet as CSV, which is read in chunks"
_STREAMED = re.compile("worksheets/|calcChain|pivot|drawings/|externalLinks/|comments")  # or unread
_UNSAVED = object()
Area = tuple[int, int, int, int]  # the first column and row, and the last


def worksheet(file: File, columns: Collection[str] | None = None) -> tuple[dict[int, Any], str]:
    """A sheet's values by row number, without the empty rows, and its name for messages.

    For a long table, whose `columns` are given, a merged cell's value holds over its range.
    """
    import_extra("openpyxl", "excel")
    memory.require(file.size, f"the workbook {file.path}", _AS_CSV)
    content, sheet = file.stream.read(file.size), file.sheet
    book = zipfile.ZipFile(io.BytesIO(content))
    parts = {part.filename: part.file_size for part in book.infolist()}
    sizes.check_unpacked(file.path, sum(parts.values()), file.size, is_workbook=True)
    shared = [own for own in parts if own.endswith(".xml") and not _STREAMED.search(own)]
    memory.require(3 * sum(map(parts.__getitem__, shared)), f"the texts of {file.path}", _AS_CSV)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        pages = _pages(content)
        found = _candidates(pages, sheet, columns or ())
        if len(found) != 1:
            titles = inputs.listed([page.title for page in pages], 20)
            cure = "pass one of them as sheet=" if sheet is None else f"none is {sheet!r}"
            raise InputError(f"{file.path} has the sheets {titles}; {cure}")
        page = pages[found[0]]
        name = f"{file.path}#{page.title}" if len(pages) > 1 else file.path
        size = parts[page._worksheet_path]
        memory.require(size, f"the cells of {name}", _AS_CSV)
        most = size // 4 + _MOST_EMPTY  # <c/> is the shortest cell
        values, areas = _values(page, name, most)
    if columns is not None:
        _unmerge(values, areas, name, most)
    for number, row in values.items():
        if _UNSAVED in row:
            raise InputError(
                f"{name}, row {number}: a formula has no saved result; "
                "open the file in a spreadsheet program and save it"
            )
    return dict(sorted(values.items())), name


def _values(page: Any, name: str, most: int) -> tuple[dict[int, Any], list[Area]]:
    """Each row up to its last value, and the merged areas."""
    values: dict[int, Any] = {}
    formulas, places = set(), 0
    with _parser(page, False) as parser:
        for cell in _cells(parser):
            if cell["value"] is None:
                continue
            number, column = cell["row"], cell["column"]
            if number > _MOST_ROWS:
                raise TooLargeError(f"{name} goes on past row {_MOST_ROWS:,}; {_AS_CSV}")
            row = values.setdefault(number, [])
            if (more := column - len(row)) > 0:
                _check_extent(places := places + more, most, name)
                row += [None] * more
            row[column - 1] = cell["value"]
            if cell["data_type"] == "f":
                formulas.add((number, column))
        merged = parser.merged_cells.mergeCell if parser.merged_cells else ()
    if formulas:  # never evaluated: the workbook holds their last results
        with _parser(page, True) as parser:
            for cell in _cells(parser):
                if (cell["row"], cell["column"]) in formulas:
                    lacks = cell["value"] is None and cell["data_type"] == "n"
                    values[cell["row"]][cell["column"] - 1] = _UNSAVED if lacks else cell["value"]
    return values, sorted(area.bounds for area in merged)


@contextlib.contextmanager
def _parser(page: Any, data_only: bool) -> Iterator[Any]:
    """openpyxl has no public way to the cells' own places, or to the merges of a streamed sheet."""
    book = page.parent
    with page._get_source() as source:
        yield import_extra("openpyxl.worksheet._reader", "excel").WorkSheetParser(
            source,
            page._shared_strings,
            data_only,
            book.epoch,
            book._date_formats,
            book._timedelta_formats,
        )


def _cells(parser: Any) -> Iterator[dict[str, Any]]:
    return (cell for _, row in parser.parse() for cell in row)


def _check_extent(places: int, most: int, name: str) -> None:
    if places > most:
        raise TooLargeError(
            f"{name} spreads over more than {_MOST_EMPTY:,} empty cells; delete the stray or "
            "merged cells beside and below the table, or copy the table to a new sheet"
        )


def _unmerge(values: dict[int, Any], areas: list[Area], name: str, most: int) -> None:
    # A new row costs as much as some twenty cells.
    _check_extent(sum((end - top + 1) * (right + 20) for _, top, right, end in areas), most, name)
    for left, top, right, end in areas:
        for number in range(top, end + 1):
            row = values.setdefault(number, [])
            row += [None] * (right - len(row))
            start = left - (number > top)  # some programs keep values under a merged cell
            row[start:right] = [None] * (right - start)
    for left, top, right, end in areas:
        first = values[top]
        if end > top or len(first) - first.count(None) > 1:  # else it is a title
            for number in range(top, end + 1):
                values[number][left - 1 : right] = [first[left - 1]] * (right - left + 1)


def _pages(content: bytes) -> list[Any]:
    openpyxl = import_extra("openpyxl", "excel")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs state a wrong size
    return book.worksheets


def _candidates(pages: list[Any], sheet: str | int | None, columns: Collection[str]) -> list[int]:
    """The sheet that was named, else the visible ones that have the columns, or any numbers."""
    if isinstance(sheet, str):
        return [k for k, page in enumerate(pages) if key(page.title) == key(sheet)]
    if sheet is not None or len(pages) == 1:
        return [k for k in range(len(pages)) if sheet in (k, None)]

    def holds_data(page: Any) -> bool:
        cells = [cell for row in islice(page.values, 100) for cell in row if cell is not None]
        if columns:
            return set(map(column_key, columns)) <= set(map(column_key, cells))
        return any(readings(cell) or str(cell).startswith("=") for cell in cells)

    return [k for k, page in enumerate(pages) if page.sheet_state == "visible" and holds_data(page)]
