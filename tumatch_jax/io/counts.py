"""Cross-tables of couples with their singles or margins, and other tables over types."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import inputs
from ..errors import InputError
from ..matching import Matching
from . import labels, layouts, text, totals
from .cells import column_key, each, is_text, is_total, key, tidy
from .layouts import Axis
from .sheets import Sheet, Source, read_bytes, read_sheet

_NOT_A_TYPE = re.compile(r"(singles?|unmatched|unmarried|no partner|available|margins?)( \w+)?")
Vector = pd.Series | np.ndarray


def read_matching(
    source: Source,
    *,
    singles: Any = None,
    margins: Any = None,
    x: Any = None,
    y: Any = None,
    blank: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Matching:
    """Read a cross-table of couples: a row per x type, a column per y type, labelled or plain.

    Args:
        source: a DataFrame, or the path of a text, xlsx, Stata or Parquet file.
        singles, margins: give one. Singles are the unmatched; margins count everyone. Either is a
            pair (x side, y side) of files or vectors, one source with a column for each side, or
            the label of the table's own column and row that hold them (a pair if they differ).
            `singles=False` declares couples-only data.
        x, y: the names of the attributes down the side and across the top; `y` is `x` by default.
        blank: the count in a blank cell. Without it a blank is an error, unless a total shows that
            it is zero.
        encoding, decimal, sheet: as in `read_households`. "book.xlsx#Singles" also names a sheet.

    >>> table = pd.DataFrame([[3, 1, 5], [0, 2, 4], [6, 7, 0]], *[["a", "b", "single"]] * 2)
    >>> read_matching(table, singles="single")
    Matching(2 x 2 types, 6 couples, 9 + 13 singles)
    """
    if singles is not None and margins is not None:
        raise InputError("give singles or margins, not both")
    kind, given = ("singles", singles) if margins is None else ("margins", margins)
    table = _Table.read(read_sheet(source, "source", encoding, decimal, sheet), x, y)
    name = table.body.name
    pair = list(given) if isinstance(given, tuple | list) and len(given) == 2 else None
    # The x side's singles stand in a column, the y side's in a row.
    column, row = (
        table.find(axis, label) for axis, label in zip((1, 0), pair or [given] * 2, strict=True)
    )
    if singles is not False:
        table.refuse_unclaimed(row, column)
    couples = table.types(row, column, kind == "singles", blank, counts=True)
    xs, ys = couples.axes
    if given is None:
        raise InputError(
            f"{name} holds couples; say who else there is with singles= (the unmatched) or "
            "margins= (everyone), or pass singles=False for couples-only data"
        )
    if singles is False:
        return Matching(couples)
    if pair is None and row is None and column is None:
        sides: list[Any] = _two_columns(read_sheet(given, kind, encoding, decimal), xs, ys)
        pair = [given] * 2
    elif pair is None and (row is None or column is None):
        lacking = "row" if row is None else "column"
        raise InputError(
            f"{name} has no {lacking} {given!r}; give {kind} as a pair (x side, y side)"
        )
    else:
        pair, sides = pair or [name] * 2, []
        for axis, (line, part) in enumerate(zip((column, row), pair, strict=True)):
            if line is not None:
                sides.append(table.line(axis, line, (row, column)[axis], blank))
                pair[axis] = name
            elif isinstance(part, str | os.PathLike | pd.DataFrame | pd.Series):
                sides.append(read_vector(part, kind, encoding=encoding, decimal=decimal))
            else:
                sides.append(pd.Series(part) if isinstance(part, dict) else part)

    indexes, people = [], []
    for axis, (side, part) in enumerate(zip(sides, pair, strict=True)):
        file = f" in {part}" if isinstance(part, str | os.PathLike) else ""
        where, index = f"the {'xy'[axis]} side's {kind}{file}", couples.axes[axis]
        if isinstance(side, pd.Series) and not table.axes[axis].names:
            index = side.index if len(side) == len(index) else index
        elif isinstance(side, pd.Series):
            side = side.set_axis(labels.spelled_as(side.index, index))
        indexes.append(index)
        people.append(pd.Series(inputs.counts(side, where, index), index))
    couples = couples.set_axis(indexes[0]).set_axis(indexes[1], axis=1)
    if kind == "singles":
        return Matching(couples, *people)
    try:
        matching = Matching.from_margins(couples, *people)
    except InputError as error:
        raise InputError(f"{name}: {error}; if these are the unmatched, pass singles=") from None
    if not matching.x_singles.any() and not matching.y_singles.any():
        raise InputError(
            f"{name}: the margins are just the sums of the couples; give margins that count "
            "singles too, or pass singles=False for couples-only data"
        )
    return matching


def read_table(
    source: Source, name: str, *, x: Any = None, y: Any = None, **options: Any
) -> pd.DataFrame | np.ndarray:
    """An (X, Y) table such as a surplus: a frame if it has labels. `options` open the file."""
    table = _Table.read(read_sheet(source, name, **options), x, y)
    frame = table.types(None, None, False, None, counts=False)
    return frame if any(axis.names for axis in table.axes) else frame.to_numpy()


def read_vector(
    source: Source | pd.Series, name: str, *, like: pd.Index | None = None, **options: Any
) -> Vector:
    """A number per type: a series if it has labels, which take the spelling of those in `like`."""
    body, axis, _ = layouts.value_columns(read_sheet(source, name, **options), 1)
    vector = _vector(body, axis, body.numbers(0), np.ones(len(body), dtype=bool))
    if like is not None and isinstance(vector, pd.Series):
        return vector.set_axis(labels.spelled_as(vector.index, like))
    return vector


def read_basis(
    source: Source, data: Matching, *, names: Any = None, **options: Any
) -> pd.DataFrame | np.ndarray:
    """A basis with a column per coefficient and a row per pair of types.

    Rows align by label if there are columns such as `educ_x` and `educ_y`; otherwise y runs
    fastest. `names`, a list or a file with a name per line, replaces the header.
    """
    sheet = layouts.trimmed(read_sheet(source, "basis", **options))
    cells = inputs.cell_index(data.x_labels, data.y_labels)
    headed = sheet.frame is not None or any(map(is_text, sheet.cells[0]))
    header = [tidy(cell) for cell in sheet.cells[0]] if headed else []
    body = sheet[1:] if headed else sheet
    keys, wanted = list(map(column_key, header)), list(map(column_key, cells.names))
    label_columns = [keys.index(name) for name in wanted] if set(wanted) <= set(keys) else []
    # A column without a name is the row numbers that pandas and R write.
    columns = [
        k
        for k in range(body.cells.shape[1])
        if k not in label_columns and (not headed or header[k] or k)
    ]
    if len(body) != len(cells) or not columns:
        raise InputError(
            f"{sheet.name} has {len(body)} rows and {len(columns)} columns of numbers; a basis "
            f"needs a row for each of the {len(data.x_labels)} x {len(data.y_labels)} pairs of types"
        )
    values = body.numbers(columns)
    if not np.isfinite(values).all():
        raise body.error(
            (~np.isfinite(values)).any(1).argmax(), "a value is blank or infinite; correct it"
        )
    if label_columns:
        given = labels.make_index([labels.read_levels(body, k) for k in label_columns], cells.names)
        values = values[inputs.positions(labels.spelled_as(given, cells), cells, sheet.name)]
    if isinstance(names, str | os.PathLike):
        lines = text.decode(read_bytes(names), options.get("encoding"), str(names)).split("\n")
        names = list(filter(None, map(tidy, lines)))
    if names is None and not headed:
        return values.reshape(*data.couples.shape, -1)
    names = [header[k] for k in columns] if names is None else list(names)
    if len(names) != len(columns) or len(set(names) - {""}) != len(names) or "\ufffd" in str(names):
        raise sheet.error(
            0, f"its {len(columns)} columns need a name each, not {inputs.listed(names, 99)}"
        )
    return pd.DataFrame(values, cells, names)


@dataclass(frozen=True)
class _Table:
    """A cross-table before its totals, singles and margins are set apart."""

    body: Sheet
    axes: tuple[Axis, Axis]
    values: np.ndarray

    @classmethod
    def read(cls, sheet: Sheet, x: Any, y: Any) -> "_Table":
        body, down, across = layouts.cross_table(sheet, x, y)
        body.cells[each(lambda cell: key(cell) in ("-", "."), body.cells)] = None
        return cls(body, (down, across), body.numbers(slice(None)))

    def find(self, axis: int, label: Any) -> int | None:
        """The row (axis 0) or column that has this label."""
        if not isinstance(label, str) or not self.axes[axis].names:
            return None
        keys = each(key, self.axes[axis].sheet.cells, object)
        found = np.flatnonzero((keys == key(label)).any(1) & np.isin(keys, ["", key(label)]).all(1))
        return int(found[0]) if len(found) else None

    def refuse_unclaimed(self, *claimed: int | None) -> None:
        for axis, line in zip(self.axes, claimed, strict=True):
            for position, cells in enumerate(axis.sheet.cells if axis.names else ()):
                if (
                    line is None
                    and len(set(map(key, cells)) - {""}) == 1
                    and _NOT_A_TYPE.fullmatch(key(cells[0]))
                ):
                    label = tidy(cells[0])
                    raise axis.sheet.error(
                        position,
                        f"{label!r} does not look like a type; pass singles={label!r} if it holds "
                        f"the unmatched or margins={label!r} if it counts everyone, or rename it",
                    )

    def kept(self, axis: int, claimed: int | None) -> np.ndarray:
        """The rows (axis 0) or columns that are types."""
        edge = self.axes[axis]
        kept = (
            ~each(is_total, edge.sheet.cells).any(1)
            if edge.names
            else np.ones(self.values.shape[axis], dtype=bool)
        )
        if claimed is not None:
            kept[claimed] = False
        return kept

    def line(self, axis: int, line: int, claimed: int | None, blank: float | None) -> np.ndarray:
        """A side's singles or margins, from the column (x side) or row `line`."""
        kept = self.kept(axis, claimed)
        values = self.values.take(line, 1 - axis)
        values = values if blank is None else np.where(np.isnan(values), blank, values)
        if (bad := kept & ~(values >= 0)).any():
            raise self.body.error(
                line if axis else bad.argmax(), "a count is blank or negative; correct it"
            )
        return values[kept]

    def types(
        self,
        row: int | None,
        column: int | None,
        are_singles: bool,
        blank: float | None,
        counts: bool,
    ) -> pd.DataFrame:
        """The table over types alone, once every total has been checked."""
        claimed = row, column
        kept = [self.kept(axis, claimed[axis]) for axis in (0, 1)]
        values = self.values.copy()
        if blank is not None:
            values[np.isnan(values) & np.outer(*kept)] = inputs.counts(blank, "blank")
        vouched = np.zeros(values.shape, dtype=bool)
        for axis in (0, 1):
            lines, seen = (values.T, vouched.T) if axis else (values, vouched)
            for total in np.flatnonzero(~kept[axis]):
                if total == claimed[axis]:
                    continue
                summed = totals.members(self.axes[axis].sheet.cells, total, kept[axis])
                everyone = summed | ((np.arange(len(lines)) == claimed[axis]) & are_singles)
                for k in np.flatnonzero(kept[1 - axis] & ~np.isnan(lines[total])):
                    if not any(
                        totals.adds_up(lines[total, k], lines[part, k])
                        for part in (summed, everyone)
                    ):
                        label = next(filter(is_total, self.axes[axis].sheet.cells[total]))
                        raise self.body.error(
                            k if axis else total,
                            f"{tidy(label)!r} is {lines[total, k]:.12g} but its cells add up to "
                            f"{np.nansum(lines[summed, k]):.12g}; correct it, or pass "
                            f"margins={tidy(label)!r} if it counts singles too",
                        )
                    seen[summed, k] = counts
        values[vouched & np.isnan(values)] = 0
        inside = np.outer(*kept)
        if (bad := inside & np.isnan(values)).any():
            cure = "fill it in, or pass blank=0 if it means nobody" if counts else "fill it in"
            raise self.body.error(bad.any(1).argmax(), f"a cell is blank; {cure}")
        if counts and (bad := inside & (np.isinf(values) | (values < 0))).any():
            cause = f"a count is {values[bad][0]:g}; it must be a finite number, zero or more"
            raise self.body.error(bad.any(1).argmax(), cause)
        xs, ys = (axis.index(own) for axis, own in zip(self.axes, kept, strict=True))
        if xs.nlevels == ys.nlevels and all(axis.names for axis in self.axes):
            ys = _same_case(ys, xs)
        return pd.DataFrame(values[np.ix_(*kept)], xs, ys)


def _same_case(ys: pd.Index, xs: pd.Index) -> pd.Index:
    """The y labels in the x side's spelling, so that a formula can compare the two."""
    levels = []
    for k in range(ys.nlevels):
        spelling = {key(label): label for label in xs.get_level_values(k) if is_text(label)}
        levels.append(
            np.array(
                [spelling.get(key(label), label) for label in ys.get_level_values(k)], dtype=object
            )
        )
    return labels.make_index(levels, ys.names)


def _vector(body: Sheet, axis: Axis, values: np.ndarray, used: np.ndarray) -> Vector:
    sums = (
        each(is_total, axis.sheet.cells).any(1) if axis.names else np.zeros(len(body), dtype=bool)
    )
    kept = used & ~sums
    if np.isnan(values[kept]).any():
        raise body.error((kept & np.isnan(values)).argmax(), "a value is blank; fill it in")
    for total in np.flatnonzero(sums & ~np.isnan(values)):
        terms = values[totals.members(axis.sheet.cells, total, kept)]
        if not totals.adds_up(values[total], terms):
            cause = f"the total is {values[total]:.12g} but its rows add up to {terms.sum():.12g}"
            raise body.error(total, f"{cause}; correct or delete it")
    index = axis.index(kept)
    return pd.Series(values[kept], index) if axis.names else values[kept]


def _two_columns(sheet: Sheet, xs: pd.Index, ys: pd.Index) -> list[Vector]:
    """Both sides from one list. A side's column is blank where it has no such type."""
    body, axis, header = layouts.value_columns(sheet, 2)
    if column_key(header[0]) in {column_key(name) for name in [*xs.names, *ys.names] if name} - {
        "x",
        "y",
    }:
        raise sheet.error(0, "it lists one side only; give a pair (x side, y side)")
    values = body.numbers(slice(None))
    if [column_key(name).rpartition("_")[2] for name in header] == ["y", "x"]:
        values = values[:, ::-1]
    vectors = []
    for column in values.T:
        used = ~np.isnan(column)
        vectors.append(
            _vector(
                body, axis, column, used if axis.names else np.maximum.accumulate(used[::-1])[::-1]
            )
        )
    return vectors
