"""Cross-tables of couples with their singles or margins."""

import os
from typing import Any

import pandas as pd

from ..model.matching import Matching
from ..support import inputs
from ..support.errors import InputError
from . import type_labels
from .cell_values import is_total
from .files.opening import Source, read_sheet
from .model_inputs import read_vector
from .wide import type_lists
from .wide.margins import CrossTable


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
    if singles is True or isinstance(margins, bool):
        raise InputError("singles or margins is a bool; only singles=False means something")
    kind, given = ("singles", singles) if margins is None else ("margins", margins)
    table = CrossTable.read(read_sheet(source, "source", encoding, decimal, sheet), x, y)
    name = table.body.name
    pair = list(given) if isinstance(given, tuple | list) and len(given) == 2 else None
    # The x side's singles stand in a column, the y side's in a row.
    column, row = (
        table.find(axis, label) for axis, label in zip((1, 0), pair or [given] * 2, strict=True)
    )
    table.refuse_unclaimed(row, column)
    if (
        kind == "singles"
        and any(is_total(label) for label in pair or [given] if isinstance(label, str))
        and (row, column) != (None, None)
    ):
        raise InputError(
            f"{name}: {given!r} is a total; if it counts everyone, pass it as margins="
        )
    couples = table.types(row, column, kind == "singles", blank, counts=True)
    xs, ys = couples.axes
    if given is None:
        raise InputError(
            f"{name} holds couples; say who else there is with singles= (the unmatched) or "
            "margins= (everyone), or pass singles=False for couples-only data"
        )
    if singles is False:
        table.refuse_bare_totals()
        return Matching(couples)
    if pair is None and row is None and column is None:
        sides: list[Any] = type_lists.two_columns(
            read_sheet(given, kind, encoding, decimal), xs, ys
        )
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
                like = couples.axes[axis] if table.axes[axis].names else None
                sides.append(read_vector(part, kind, like=like, encoding=encoding, decimal=decimal))
            else:
                sides.append(pd.Series(part) if isinstance(part, dict) else part)

    indexes, people = [], []
    for axis, (side, part) in enumerate(zip(sides, pair, strict=True)):
        file = f" in {part}" if isinstance(part, str | os.PathLike) else ""
        where, index = f"the {'xy'[axis]} side's {kind}{file}", couples.axes[axis]
        if isinstance(part, pd.Series) and not isinstance(side, pd.Series):
            side = pd.Series(side)  # its labels are 0, 1, ...
        if (
            isinstance(side, pd.Series)
            and not table.axes[axis].names
            and set(side.index) != set(index)
        ):
            index = side.index if len(side) == len(index) else index
        elif isinstance(side, pd.Series):
            side = side.set_axis(type_labels.spelled_as(side.index, index))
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
