"""A file's cells with their row numbers, less the title above the table and the notes below."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...model.spelling import key, tidy
from ...support.errors import InputError
from ..cell_values import (
    distinct,
    each,
    is_blank,
    is_spreadsheet_error,
    is_text,
    may_be_missing,
    numbers_of,
)
from . import sizes

_NOTE = re.compile(r"[#*©]|(sources?|notes?|quelle|fuente|fonte)\b.*[:.]|\w+( \w+)?: \S+ ")


def row_error(name: str, row: int, cause: str) -> InputError:
    if "\ufffd" in cause:
        shown = re.search(r"'[^']*\ufffd[^']*'", cause)
        cause = (
            f"{shown[0] if shown else 'this row'} is not UTF-8, and the file does not name its "
            "code page; pass encoding='cp1252' (Western Windows) or the one it was saved in"
        )
    return InputError(f"{name}, row {row}: {cause}")


@dataclass(frozen=True)
class Sheet:
    """Cells as they were saved, without the blank rows."""

    name: str
    cells: np.ndarray  # (rows, columns) objects; None is blank
    rows: np.ndarray  # each row's number, as an editor or a spreadsheet shows it
    lengths: np.ndarray  # the fields that each row had before padding
    decimal: str | None = None
    delimiter: str | None = None
    frame: pd.DataFrame | None = None  # a source that declares its header, which is row 0 here

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, kept: Any) -> "Sheet":
        return replace(
            self, cells=self.cells[kept], rows=self.rows[kept], lengths=self.lengths[kept]
        )

    @property
    def filled(self) -> np.ndarray:
        return np.not_equal(self.cells, np.array(None))

    def error(self, position: Any, cause: str) -> InputError:
        """A fault in the row at `position`."""
        return row_error(self.name, self.rows[position], cause)

    def numbers(self, columns: Any, what: str = "a number", mark: str | None = None) -> np.ndarray:
        """The cells of those columns as floats, under one decimal mark. Blanks become NaN.

        `mark` is the decimal mark that other cells have shown.
        """
        codes, values = distinct(self.cells[:, columns])
        numbers, doubts = numbers_of(values, self.decimal, mark, self.delimiter)
        for code in np.flatnonzero(np.isnan(numbers)).tolist():
            if not is_blank(values[code]):
                doubts = {code: f"{tidy(values[code])!r} is not {what}; correct the cell"}
                break
        for code, cause in doubts.items():
            raise self.error(np.argwhere(codes == code)[0, 0], cause)
        return numbers[codes]


def from_rows(
    rows: dict[int, Any], name: str, decimal: str | None, delimiter: str | None = None
) -> Sheet:
    """Rows of cells by row number, without the blank ones and the notes below the table."""
    lengths = np.array([len(row) for row in rows.values()], dtype=int)
    sizes.require_grid(name, len(rows), len(rows) * int(lengths.max(initial=1)), made=True)
    cells = np.full((len(rows), lengths.max(initial=1)), None, dtype=object)
    for position, row in enumerate(rows.values()):
        cells[position, : len(row)] = row
    if delimiter is None:
        lengths[:] = cells.shape[1]
    numbers = np.array(list(rows), dtype=int)
    return _without_notes(compact(Sheet(name, cells, numbers, lengths, decimal, delimiter)))


def compact(sheet: Sheet) -> Sheet:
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


def trimmed(sheet: Sheet) -> Sheet:
    """Without the title above the table and the blank columns in and around it."""
    if sheet.frame is not None:
        return sheet
    filled = sheet.filled
    used = np.flatnonzero(filled[len(sheet) // 2 :].any(0))
    by_spaces = sheet.delimiter == " "
    width = int(np.median(sheet.lengths[len(sheet) // 2 :])) if by_spaces else used[-1] + 1
    top = 0
    while top < len(sheet) - 1:
        row, length, places = sheet.cells[top], sheet.lengths[top], np.flatnonzero(filled[top])
        first = row[places[0]]
        if is_spreadsheet_error(first) or (len(used) == 1 and may_be_missing(first)):
            raise sheet.error(top, f"{tidy(first)!r} is not a number; correct the cell")
        lone = len(places) == 1 and (places[0] <= used[0] or len(used) > 2)
        if length == width - 1 and not lone and _lacks_corner(sheet[top:]):
            sheet.cells[top], sheet.lengths[top] = np.roll(row, 1), width
            break
        # A caption for each edge, or "Date:" beside a date, above the real header.
        caption = len(places) == 2 and len(used) > 2 and places[-1] == used[1]
        ragged = length < width or (by_spaces and length > width)
        is_title = any(map(is_text, row)) and (lone or ragged or (caption and _heads(sheet, top)))
        if not is_title and key(first).split()[0] != "#":
            break
        top += 1
    sheet = sheet[top:]
    return replace(sheet, cells=sheet.cells[:, sheet.filled.any(0)])


def _heads(sheet: Sheet, row: int) -> bool:
    """Whether the rows below `row` start with more captions or a header that needs no other."""
    below = sheet.cells[row + 1]
    return (not repeats(below[1:]) and any(map(is_text, below[1:]))) or key(
        sheet.cells[row, 0]
    ).endswith(":")


def _lacks_corner(sheet: Sheet) -> bool:
    """Whether the first row, a field short, is a header as R writes it, and not a title."""
    header = sheet.cells[0, : sheet.lengths[0]]
    if sheet.lengths[1] != len(header) + 1 or any(map(is_text, sheet.cells[1, 1:])):
        return False
    if set(map(key, header)) & set(map(key, sheet.cells[1:, 0])):
        return True
    if not is_text(sheet.cells[1, 0]):
        return False
    raise sheet.error(0, "it is a field short; delete it if it is a title, else add a corner cell")


def repeats(row: np.ndarray) -> bool:
    keys = [key(cell) for cell in row]
    return "" in keys or len(set(keys)) < len(keys)
