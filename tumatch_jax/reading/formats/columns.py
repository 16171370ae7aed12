"""A long table as a small code per row and column. Python only ever sees the distinct values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...model.spelling import identity
from ...support.errors import InputError
from ..cell_values import is_blank, widened
from . import sizes
from .grid import Sheet, row_error

BLOCK = 2**15  # rows whose temporaries stay in the processor's cache
_LOOSE_ROWS = 2**22
_FEW = 1024  # whole numbers within this span are their own codes, which needs no hashing


@dataclass(frozen=True)
class Column:
    """Row i holds `values[codes[i]]`. Code 0 is a blank, and some values may be unused.

    Weights and identifiers have too many values for that. There code 0 stands for `parsed[i]`,
    and only the cells that the parser could not read have other codes.
    """

    codes: np.ndarray
    values: np.ndarray
    parsed: np.ndarray | None = None
    decimal: str | None = None  # the mark under which `parsed` was read
    # What the format declares:
    order: Sequence[Any] = ()  # the levels, if it ranks them
    labels: Mapping[Any, str] = field(default_factory=dict)  # by code
    unanswered: Sequence[tuple[Any, Any]] = ()  # ranges of codes, such as 97 to 99 or .a to .z

    @classmethod
    def of(cls, cells: pd.Series, as_numbers: bool = False) -> "Column":
        if isinstance(cells.dtype, pd.CategoricalDtype):
            column = cls.coded(cells.array.codes, cells.dtype.categories)
            return replace(column, order=declared_order(cells))
        if not (isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iuf" and len(cells)):
            if as_numbers and cells.dtype.kind in "iuf" and not (cells.abs() >= 2**53).any():
                return cls.of_numbers(cells.to_numpy(np.float64, na_value=np.nan))
            # From a Series of objects, pandas 2 infers a type, and overflows on huge integers.
            return cls.coded(*pd.factorize(cells.to_numpy() if cells.dtype == object else cells))
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, which derails fmin
            numbers = cells.to_numpy() + 0
        low, high = np.fmin.reduce(numbers).item(), np.fmax.reduce(numbers).item()
        is_float = numbers.dtype.kind == "f"
        if as_numbers and is_float:
            return cls.of_numbers(widened(numbers) if numbers.dtype == np.float32 else numbers)
        if as_numbers and max(-low, high) < 2**53:
            return cls.of_numbers(numbers.astype(np.min_scalar_type(-max(-low, high) - 1)))
        if max(-low, high) < 2**23 and high - low < _FEW and low % 1 == 0:
            shifted = np.fmax(numbers - (low - 1), 0) if is_float else numbers
            codes = shifted.astype(np.int16 if is_float else np.int32)
            if not is_float or np.array_equal(codes, shifted):
                codes = codes if is_float else (codes - (low - 1)).astype(np.int16)
                return cls(codes, objects([None, *range(int(low), int(high) + 1)]))
        codes, values = pd.factorize(numbers)
        return cls.coded(codes, widened(values) if values.dtype == np.float32 else values)

    @classmethod
    def of_numbers(cls, numbers: np.ndarray) -> "Column":
        return cls(np.zeros(len(numbers), np.int8), objects([None]), numbers)

    @classmethod
    def coded(cls, codes: np.ndarray, values: Any) -> "Column":
        """From positions in `values`, in which -1 is a blank."""
        values = objects([None, *values.tolist()])
        codes = np.add(codes, 1, dtype=code_type(len(values)), casting="unsafe")
        for blank in np.flatnonzero([is_blank(value) for value in values])[1:]:
            codes[codes == blank] = 0
        return cls(codes, values)

    @classmethod
    def joined(cls, parts: Sequence["Column"]) -> "Column":
        """The parts, one below the other."""
        if len(parts) == 1:
            return parts[0]
        merged, values = pd.factorize(np.concatenate([part.values for part in parts]))
        merged = (merged + 1).astype(code_type(len(values) + 1))
        lookups = np.split(merged, np.cumsum([len(part.values) for part in parts])[:-1])
        codes = [
            part.codes if np.array_equal(new, np.arange(len(new))) else new.take(part.codes)
            for part, new in zip(parts, lookups, strict=True)
        ]
        has_numbers = any(part.parsed is not None for part in parts)
        return cls(
            np.concatenate(codes),
            objects([None, *values]),
            np.concatenate([part._parsed() for part in parts]) if has_numbers else None,
            next((part.decimal for part in parts if part.decimal), None),
            common_order([part.order for part in parts]),
        )

    def _parsed(self) -> np.ndarray:
        if self.parsed is not None:
            return self.parsed
        if self.codes.all():
            return np.zeros(len(self.codes), np.int8)
        return np.full(len(self.codes), np.nan, np.float32)

    def __getitem__(self, rows: Any) -> "Column":
        parsed = None if self.parsed is None else self.parsed[rows]
        return replace(self, codes=self.codes[rows], parsed=parsed)

    @property
    def blank(self) -> np.ndarray:
        uncoded = self.codes == 0
        return uncoded if self.parsed is None else uncoded & np.isnan(self.parsed)

    def is_unanswered(self, values: Any) -> Any:
        """Of one code, or of an array of numbers."""
        if not self.unanswered:
            return False
        spans = (
            span for span in self.unanswered if isinstance(span[0], str) == isinstance(values, str)
        )
        return np.any([(low <= values) & (values <= high) for low, high in spans], axis=0)

    def compact(self) -> "Column":
        """With a code for every number too, and no value that does not occur."""
        codes, values = self.codes, self.values
        if self.parsed is not None:
            more, numbers = pd.factorize(np.where(codes == 0, self.parsed, np.nan))
            codes = np.where(more < 0, codes, more + len(values))
            values = np.append(values, objects(numbers.tolist()))
        used = np.bincount(codes, minlength=len(values)) > 0
        used[0] = True
        return replace(self, codes=(np.cumsum(used) - 1)[codes], values=values[used], parsed=None)

    def each(self, function: Callable[[Any], Any]) -> np.ndarray:
        """(rows,) whether `function` holds of each cell."""
        return np.array([bool(function(value)) for value in self.values]).take(self.codes)


@dataclass(frozen=True)
class Table:
    """Some columns of a file, under the names by which they were asked for."""

    name: str
    rows: np.ndarray  # each row's number, as an editor or a spreadsheet shows it
    columns: dict[str, Column]
    unread: Sequence[str] = ()  # the other columns
    decimal: str | None = None
    delimiter: str | None = None  # None if the format declares what is text
    top: int = 0  # the header's row
    skipped: dict[str, tuple[int, int]] = field(default_factory=dict)  # rows and the first, by fate
    totals: dict[int, str] = field(default_factory=dict)  # the rows whose first cell says "Total"
    notes: Sequence[str] = ()

    @classmethod
    def joined(cls, parts: list["Table"]) -> "Table":
        """The parts, one below the other. They are emptied, so that memory is not held twice."""
        columns = {
            name: Column.joined([part.columns.pop(name) for part in parts])
            for name in list(parts[0].columns)
        }
        rows = np.concatenate([part.rows for part in parts])
        return replace(parts[0], rows=rows, columns=columns)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def take(self, rows: Any) -> "Table":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, rows=self.rows[rows], columns=columns)

    def error(self, position: Any, cause: str) -> InputError:
        """A fault in the row at `position`."""
        return row_error(self.name, self.rows[position], cause)

    def cell(self, name: str, position: Any) -> Any:
        column = self[name]
        code = column.codes[position]
        return column.values[code] if code or column.parsed is None else column.parsed[position]

    def numbers(self, name: str, what: str, rows: np.ndarray) -> np.ndarray:
        """(rows,) a column as floats, NaN for blanks. Text outside `rows` is NaN too."""
        column = self[name]
        if len(column.values) == 1 and column.parsed is not None:
            return column.parsed.astype(np.float64, copy=False)
        places = np.flatnonzero(rows & (column.codes != 0))
        first = places[first_rows(column.codes[places], len(column.values))]
        codes, numbers = column.codes[first], self.rows[first]
        cells, lookup = column.values[codes, None], np.full(len(column.values), np.nan)
        sheet = Sheet(self.name, cells, numbers, numbers, self.decimal, self.delimiter)
        lookup[codes] = sheet.numbers(0, what, column.decimal)
        if column.parsed is None:
            return lookup[column.codes]
        # No copy is needed: `parsed` is our own, and means nothing where there is a code.
        numbers, coded = column.parsed.astype(np.float64, copy=False), column.codes != 0
        numbers[coded] = lookup[column.codes[coded]]
        return numbers


def declared_order(values: pd.Series | pd.Index) -> list[Any]:
    """The levels of an ordered categorical."""
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
    return values.dtype.categories.tolist() if ordered else []


def common_order(orders: Sequence[Sequence[Any]]) -> Sequence[Any]:
    """The longest of the declared orders, if the others are parts of it."""
    longest = max(orders, key=len)
    for order in orders:
        rest = map(identity, longest)
        if order != longest and not all(identity(level) in rest for level in order):
            return ()
    return longest


def record(fates: dict[str, tuple[int, int]], fate: str, rows: Any, count: Any = None) -> None:
    """Add rows to an account. They may stand for a `count` of rows, of which they are the first."""
    if len(rows):
        before, first = fates.get(fate, (0, min(rows)))
        fates[fate] = before + int(len(rows) if count is None else count), int(min(first, *rows))


def gather(parts: list[Table], part: Table) -> None:
    """Add a part. Join them now and then: small arrays' memory is reused but never returned."""
    parts.append(part)
    if sum(map(len, parts[1:])) > _LOOSE_ROWS:
        arrays = [a for c in part.columns.values() for a in (c.codes, c.parsed) if a is not None]
        each = sum(array.itemsize for array in (part.rows, *arrays))
        sizes.require_records(part.name, sum(map(len, parts)), each)  # the copy that joining makes
        parts[:] = [Table.joined(parts)]


def objects(values: Iterable[Any]) -> np.ndarray:
    return np.fromiter(values, dtype=object)


def code_type(count: int) -> np.dtype:
    """The smallest signed type that holds 0 to `count`."""
    return np.min_scalar_type(-count - 1)


def row_numbers(first: int, count: int) -> np.ndarray:
    return np.arange(first, first + count, dtype=np.promote_types(code_type(first + count), "i4"))


def first_rows(codes: np.ndarray, size: int) -> np.ndarray:
    """The rows, in order, at which each code below `size` first occurs."""
    first = np.full(size, len(codes))
    for start in range(0, len(codes), BLOCK):
        own = codes[start : start + BLOCK].astype(np.intp)
        np.minimum.at(first, own, np.arange(start, start + len(own)))
    return np.sort(first[first < len(codes)])


def combined(parts: Iterable[tuple[np.ndarray, int]]) -> tuple[np.ndarray, int]:
    """One code for several, each with its bound. They sort as the tuples of codes would."""
    parts = iter(parts)
    codes, size = next(parts)
    for more, count in parts:
        if size * count >= 2**63:
            codes, values = pd.factorize(codes, sort=True)
            size = len(values)
        size *= count
        codes = np.multiply(codes, count, dtype=code_type(size), casting="unsafe")
        np.add(codes, more, out=codes, casting="unsafe")
    return codes, size
