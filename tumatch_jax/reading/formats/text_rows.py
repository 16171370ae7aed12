"""The rows of a text file or a worksheet, in which the header must be found.

A text file is read in blocks of lines. Its two ends, where titles, totals and notes stand, and any
block with an odd line are split line by line. pandas parses the other blocks.
"""

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from itertools import islice
from typing import IO, Any

import numpy as np
import pandas as pd

from ...model.spelling import readings
from ...support.errors import InputError, TooLargeError
from ..cell_values import column_key, each, evident_decimal, is_blank, is_total
from . import delimited_text
from .columns import Column, Table, gather, record, row_numbers
from .grid import from_rows, row_error, trimmed
from .header import Request
from .lookahead import worked_ahead
from .regular_lines import LineParser

Rows = dict[int, list[Any]]  # cells by row number
NO_ROWS = "no household follows the header; check that it is the right file"
_HEAD, _BLOCK, _TAIL = delimited_text.SAMPLE, 2**22, 2**14  # characters
_LONGEST_ROW = 50_000_000
_MOST_IDLE = 2_000_000  # lines that hold no record, beyond ten for each that does


def from_worksheet(rows: Rows, name: str, request: Request, decimal: str | None) -> Table:
    body = _Body(rows, name, request, decimal, None)
    body.add(rows, is_last=True)
    return body.table()


def from_text(
    stream: IO[bytes], name: str, request: Request, encoding: str | None, decimal: str | None
) -> Table:
    blocks = _blocks(delimited_text.decoded(stream, encoding, name, _BLOCK), name)
    text, is_last = next(blocks)
    delimiter, text = delimited_text.find_delimiter(text, decimal, request.required)
    rows, unfinished = delimited_text.split(text, delimiter, name, 1, is_last)
    body = _Body(rows, name, request, decimal, delimiter)
    body.add(rows, is_last)
    line = 1 + text.count("\n") - unfinished.count("\n")
    parser, idle = body.parser(), 0

    def parse(block: tuple[str, bool]) -> tuple[str, bool, dict[str, Column] | None]:
        return *block, None if block[1] else parser.parse(block[0])

    for block, is_last, columns in worked_ahead(parse, blocks):
        if columns and not unfinished and (count := body.add_regular(columns, line)):
            line += count
            continue
        _check_row(len(unfinished), name)
        text = unfinished + block
        records = sum(map(len, body.parts))
        _check_idle(idle + _blank_lines(text, delimiter), records, name)
        rows, unfinished = delimited_text.split(text, delimiter, name, line, is_last)
        body.add(rows, is_last)
        idle += len(rows) + records - sum(map(len, body.parts))
        line += text.count("\n") - unfinished.count("\n")
    return body.table()


def _blocks(pieces: Iterable[str], name: str) -> Iterator[tuple[str, bool]]:
    """Whole lines, and whether they are the last. The first and the last block are short."""
    pending, is_first = "", True
    for piece in pieces:
        pending += piece
        _check_row(len(pending) - pending.rfind("\n"), name)
        end = pending.rfind("\n", 0, max(len(pending) - _TAIL, 0)) + 1
        start = pending.find("\n", _HEAD, end) + 1 if is_first else 0
        if is_first and not start:
            continue
        for block in filter(None, (pending[:start], pending[start:end])):
            yield block, False
        pending, is_first = pending[end:], False
    yield pending, True


def _check_row(length: int, name: str) -> None:
    if length > _LONGEST_ROW:
        raise TooLargeError(
            f"{name} has a row of over {_LONGEST_ROW:,} characters; check that it is a table, and "
            "that its quotes are closed"
        )


def _blank_lines(text: str, delimiter: str) -> int:
    """About as many as there are. Splitting a block of them would take seconds."""
    bare = text.replace(delimiter, "").replace(" ", "")
    return bare.count("\n\n") + 3 * bare.count("\n\n\n") // 2


def _check_idle(idle: int, records: int, name: str) -> None:
    """Such lines take no memory, so nothing else would stop them."""
    if idle > 10 * records + _MOST_IDLE:
        raise TooLargeError(
            f"{name} has over {_MOST_IDLE:,} lines that are blank or repeat the header; check that "
            "it is the right file, and if so delete them"
        )


def blank_rows(columns: Iterable[Column]) -> np.ndarray:
    return np.logical_and.reduce([column.blank for column in columns])


class _Body:
    """The rows below the header, as they come in."""

    def __init__(
        self, head: Rows, name: str, request: Request, decimal: str | None, delimiter: str | None
    ) -> None:
        self.request, self.head = request, dict(islice(_filled(head), 200))
        sheet = from_rows(self.head, name, decimal, delimiter)
        if request.required:
            wanted = set(map(column_key, request.required))
            keys = [list(map(column_key, row)) for row in sheet.cells[:100]]
            top = max(range(len(keys)), key=lambda k: (len(wanted & set(keys[k])), all(keys[k])))
        elif sheet.filled.any(0).sum() == 1:  # nothing tells a title from the header but numbers
            top = max(
                int(each(lambda cell: bool(readings(cell)), sheet.cells).any(1).argmax()) - 1, 0
            )
        else:
            top = int(np.searchsorted(sheet.rows, trimmed(deepcopy(sheet)).rows[0]))
        header, below = sheet.cells[top], sheet[top + 1 :]
        self.top, self.width = int(sheet.rows[top]), sheet.lengths[top]
        places, unread = request.places(header, name, self.top)
        self.names = [header[place] for place in places.values()]
        # R writes row names without a header.
        shift = int(delimiter == " " and len(below) and (below.lengths == self.width + 1).all())
        self.places = {key: place + shift for key, place in places.items()}
        self.width += shift
        self.first = int(below.filled.any(0).argmax())
        self.empty = Table(name, np.arange(0), {}, unread, decimal, delimiter, self.top)
        record(self.empty.skipped, "above the header", sheet.rows[:top])
        if not request.required and all(map(readings, self.names)):
            note = f"Row {self.top} of {name} holds numbers, but is taken for its header."
            self.empty = replace(self.empty, notes=[note])
        self.parts: list[Table] = []
        self.short: list[np.ndarray] = []  # the number and the length of rows that end early
        self.is_padded = False  # whether some row spells out its trailing blank

    def add(self, rows: Rows, is_last: bool) -> None:
        """Take rows of any kind."""
        given, rows, blank = rows, dict(_filled(rows)), self.empty
        if blank.delimiter is not None:
            spelled = [k for k in given.keys() - rows.keys() if k > self.top and len(given[k]) > 1]
            record(blank.skipped, "blank", spelled)
        if is_last and rows:
            ends = self.head | dict(list(rows.items())[-200:])
            end = from_rows(ends, blank.name, blank.decimal, blank.delimiter).rows[-1]
            record(blank.skipped, "below the table", [number for number in rows if number > end])
            rows = {number: row for number, row in rows.items() if number <= end}
        rows = {number: row for number, row in rows.items() if number > self.top}
        numbers = np.fromiter(rows, row_numbers(max(rows, default=0), 0).dtype)
        lengths = np.fromiter(map(len, rows.values()), int)
        cells = {key: _column(rows, place) for key, place in self.places.items()}
        columns = {key: Column.of(column) for key, column in cells.items()}
        leading = Column.of(_column(rows, self.first))
        is_sum = leading.each(lambda cell: isinstance(cell, str) and is_total(cell))
        blank.totals.update(
            zip(numbers[is_sum], leading.values[leading.codes[is_sum]], strict=True)
        )
        kept = ~self._repeats_header(columns)
        record(blank.skipped, "the header again", numbers[~kept])
        if blank.delimiter is not None:
            for k in np.flatnonzero(kept & (lengths > self.width)):
                if not all(map(is_blank, rows[numbers[k]][self.width :])):
                    raise self._ragged(numbers[k], lengths[k])
            last = max(self.places, key=self.places.__getitem__)
            is_short = lengths <= self.places[last]
            self.short.append(np.column_stack([numbers, lengths])[is_short & ~is_sum])
            self.is_padded |= bool((columns[last].blank & ~is_short).any())
        gather(self.parts, replace(blank, rows=numbers, columns=columns).take(kept))

    def add_regular(self, columns: dict[str, Column], line: int) -> int:
        """Take parsed lines, and count them. A blank row or a header among them makes that 0."""
        if (blank_rows(columns.values()) | self._repeats_header(columns)).any():
            return 0
        last = columns[max(self.places, key=self.places.__getitem__)]
        self.is_padded |= bool(last.blank.any())
        table = replace(self.empty, rows=row_numbers(line, len(last.codes)), columns={**columns})
        gather(self.parts, table)
        return len(table)

    def table(self) -> Table:
        if not sum(map(len, self.parts)):
            raise row_error(self.empty.name, self.top, NO_ROWS)
        table = Table.joined(self.parts)
        short = np.concatenate(self.short) if self.short else np.empty((0, 2))
        # A short row is a single only if its writer always leaves trailing blanks out.
        if len(short) and (
            table.delimiter == " " or self.is_padded or short[0][0] == table.rows[-1]
        ):
            raise self._ragged(*short[0])
        return table

    def parser(self) -> LineParser:
        """A parser for lines that are like the first rows."""
        blank, decimals, short = self.empty, {}, set()
        for key in self.places:
            cells = self.parts[0][key].compact().values[1:]
            if self.request.as_numbers(key) and all(map(readings, cells)):
                pointed = blank.delimiter == "," and all("." in cell for cell in cells)
                shown = evident_decimal(cells) or ("." if pointed and len(cells) else None)
                decimals[key] = blank.decimal or shown
            elif all(len(cell.encode()) < 8 for cell in cells):
                short.add(key)
        return LineParser(blank.delimiter or " ", self.width, self.places, decimals, short)

    def _repeats_header(self, columns: Mapping[str, Column]) -> np.ndarray:
        """Files joined end to end do."""
        same = np.ones(len(next(iter(columns.values())).codes), dtype=bool)
        for column, name in zip(columns.values(), self.names, strict=True):
            found = np.flatnonzero(column.values == name)
            same &= column.codes == found[0] if len(found) else False
        return same

    def _ragged(self, row: int, length: int) -> InputError:
        return row_error(
            self.empty.name,
            row,
            f"it has {length} fields and the header has {self.width}; quote fields that hold "
            "the delimiter, and give an absent partner's fields too (NA in a file split by spaces)",
        )


def _filled(rows: Rows) -> Iterator[tuple[int, list[Any]]]:
    return ((number, row) for number, row in rows.items() if not all(map(is_blank, row)))


def _column(rows: Rows, place: int) -> pd.Series:
    return pd.Series([row[place] if place < len(row) else None for row in rows.values()], dtype="O")
