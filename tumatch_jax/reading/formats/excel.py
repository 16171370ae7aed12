"""xlsx workbooks, through openpyxl's streaming reader.

Its other reader makes an object for every place up to a sheet's last cell, filled or not.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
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
_MERGED = re.compile(rb"""mergeCell\s[^<>]{0,200}?ref=["']([$\w:]{1,40})["']""")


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
        pages = _pages(content, False)
        found = _candidates(pages, sheet, columns or ())
        if len(found) != 1:
            titles = inputs.listed([page.title for page in pages], 20)
            cure = "pass one of them as sheet=" if sheet is None else f"none is {sheet!r}"
            raise InputError(f"{file.path} has the sheets {titles}; {cure}")
        page = pages[found[0]]
        name = f"{file.path}#{page.title}" if len(pages) > 1 else file.path
        part = page._worksheet_path  # openpyxl has no public name for it
        memory.require(parts[part], f"the cells of {name}", _AS_CSV)
        most = parts[part] // 4 + _MOST_EMPTY  # <c/> is the shortest cell
        values, formulas = {}, {}
        for number, row in _rows(page.values, name, most):
            values[number] = list(row)
            if any(map(_may_be_formula, filter(None, row))):
                formulas[number] = [k for k, cell in enumerate(row) if _may_be_formula(cell)]
        # Formulas are never evaluated: the workbook holds their last results.
        results = _pages(content, True)[found[0]].rows if formulas else ()
        for number, row in _rows(results, name, most):
            for k in formulas.get(number, ()):
                if row[k].value is None and row[k].data_type == "n":
                    raise InputError(
                        f"{name}, row {number}: a formula has no saved result; "
                        "open the file in a spreadsheet program and save it"
                    )
                values[number][k] = row[k].value
    if columns is not None:
        values = _unmerged(values, _merged_areas(book, part), name, most)
    return values, name


def _may_be_formula(cell: Any) -> bool:
    """Text that looks like one has itself for its result."""
    return cell[:1] == "=" if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _rows(page: Iterable[Any], name: str, most: int) -> Iterator[tuple[int, Any]]:
    """Those that hold a cell, with their numbers."""
    rows, places = iter(page), 0
    for number, row in enumerate(islice(rows, _MOST_ROWS), 1):
        if row:
            _check_extent(places := places + len(row), most, name)
            yield number, row
    if next(rows, None) is not None:
        raise TooLargeError(f"{name} goes on past row {_MOST_ROWS:,}; {_AS_CSV}")


def _check_extent(places: int, most: int, name: str) -> None:
    if places > most:
        raise TooLargeError(
            f"{name} spreads over more than {_MOST_EMPTY:,} empty cells; delete the stray or "
            "merged cells beside and below the table, or copy the table to a new sheet"
        )


def _merged_areas(book: zipfile.ZipFile, part: str) -> list[tuple[int, int, int, int]]:
    """Each one's first column and row, and its last. The streaming reader does not tell them."""
    bounds = import_extra("openpyxl.utils", "excel").range_boundaries
    found, before = set(), b""
    with book.open(part) as source:
        while piece := source.read(2**22):
            found.update(_MERGED.findall(before + piece))
            before = piece[-300:]  # a tag may straddle two pieces
    return sorted(bounds(area.decode()) for area in found)


def _unmerged(
    values: dict[int, Any], areas: list[tuple[int, int, int, int]], name: str, most: int
) -> dict[int, Any]:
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
    return dict(sorted(values.items())) if areas else values


def _pages(content: bytes, data_only: bool) -> list[Any]:
    openpyxl = import_extra("openpyxl", "excel")
    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False
    )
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
