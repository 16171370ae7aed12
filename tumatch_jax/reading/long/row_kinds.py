"""Tell the rows of a household file apart: totals, couples and singles."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import total_checks
from ..cell_values import is_total, key, may_be_missing, readings, tidy
from . import conditions
from .columns import Table
from .groups import Groups
from .header import LEADING
from .weights import Weights, checked

Sides = Sequence[Mapping[str, str]]  # for each side, the column of each attribute


def totals(groups: Groups, columns: Sequence[str], weighted: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which groups are totals by those columns, and which is the total of the whole file."""
    table = groups.table

    def says_total(cell: Any) -> bool:
        return isinstance(cell, str) and is_total(cell) and (weighted or key(cell) != "all")

    leading = table[LEADING].each(says_total)
    # A spreadsheet's one total row may also sum columns such as age.
    at_an_end = np.isin(table.rows, groups.records.rows[[0, -1]])
    grand = leading & (groups.sizes[leading].sum() == 1) & at_an_end
    return grand | _cells(table, columns, says_total).any(1), grand


def without_totals(groups: Groups, sides: Sides, market: Sequence[str], weights: Weights) -> Groups:
    """The households, once each total row is seen to add up."""
    table, records = groups.table, groups.records
    columns = [*sides[0].values(), *sides[1].values(), *market]
    is_sum, grand = totals(groups, columns, bool(weights.columns))
    if not weights.columns and (is_sum & ~grand).any():
        cure = "if the rows are counts, pass weight=" if weights.weight is None else "delete it"
        raise table.error((is_sum & ~grand).argmax(), f"it is a total, not a household; {cure}")
    if not weights.columns or not is_sum.any():
        return groups.keep(~is_sum)
    name, group = weights.columns[0], groups.spread(np.arange(len(groups)), -1)
    withheld = weights.withheld(records)
    counts, blank = checked(records, name, "weight", (group >= 0) & ~withheld, True)
    counts = np.where(withheld, 0, counts)
    unknown = withheld if blank is None else withheld | blank
    labels = np.column_stack([table[column].values[table[column].codes] for column in columns])
    filled = np.column_stack([~table[column].blank for column in columns])
    married = np.all([_cells(table, side.values(), tidy).any(1) for side in sides], axis=0)
    members = total_checks.Members(labels)
    for row in np.flatnonzero(groups.spread(is_sum, False) & ~unknown):
        own = group[row]
        summed = ~is_sum if grand[own] else members.of(own, ~is_sum)
        alike = summed & (filled <= filled[own]).all(1)  # where a blank is an absent partner
        choices = [np.append(part, False)[group] for part in (summed, summed & married, alike)]
        if not any(
            total_checks.adds_up(counts[row], counts[rows], unknown[rows].any()) for rows in choices
        ):
            raise records.error(
                row,
                f"the total is {counts[row]:.12g} but its rows add up to "
                f"{counts[choices[0]].sum():.12g}; correct or delete it, or rename it if a type",
            )
    return groups.keep(~is_sum)


def present(groups: Groups, sides: Sides, missing: Any) -> list[np.ndarray]:
    """For each side, the groups that have that partner."""
    table = groups.table
    if missing is None:
        absent = _evident_blanks(groups, sides)
    else:
        absent = [
            np.column_stack([_is_marked(table, *pair, missing) for pair in side.items()])
            for side in sides
        ]
    for letter, blank in zip("xy", absent, strict=True):
        half = blank.any(1) & ~blank.all(1)
        if half.any():
            raise table.error(
                half.argmax(),
                f"partner {letter} has some attributes and lacks others; fill them in, "
                "blank them all for a single, or delete the row",
            )
    if (nobody := absent[0][:, 0] & absent[1][:, 0]).any():
        raise table.error(nobody.argmax(), "neither partner is given; fill in or delete the row")
    return [~blank[:, 0] for blank in absent]


def _is_marked(table: Table, attribute: str, column: str, missing: Any) -> np.ndarray:
    marks = conditions.marked_values(table, column, conditions.entry(missing, column, attribute))
    return table[column].blank | marks[table[column].codes]


def _cells(table: Table, columns: Any, function: Callable[[Any], Any]) -> np.ndarray:
    """(rows, columns) whether `function` holds of each cell."""
    return np.array([table[column].each(function) for column in columns]).T


def _evident_blanks(groups: Groups, sides: Sides) -> list[np.ndarray]:
    """Blank cells, and "NA" and its like where they cannot be a type."""
    table, names = groups.table, [list(side.values()) for side in sides]
    blanks = [~_cells(table, side, tidy) for side in names]
    marked = [_cells(table, side, may_be_missing) for side in names]
    uses_blanks = any(blank.all(1).any() for blank in blanks)
    both = (marked[0].all(1) & marked[1].all(1)).any()  # a household has at least one member
    for side, blank, mark in zip(names, blanks, marked, strict=True):
        number = _cells(table, side, lambda cell: bool(readings(cell)))
        numeric = (number | blank | mark).all(0) & number.any(0)
        whole = (mark | blank).all(1) & mark.any(1)
        if numeric.any() and not uses_blanks:
            blank |= whole[:, None]
        for k, column in enumerate(side):
            refuse_stray_text(groups, column, ~(blank | mark)[:, k])
        unclear = mark & ~blank & (numeric | (whole & (not uses_blanks and not both))[:, None])
        if unclear.any():
            row, k = np.argwhere(unclear)[0]
            text = tidy(table.cell(side[k], row))
            raise table.error(
                row,
                f"{text!r} may be a type or a missing value; pass missing={text!r} if it marks an "
                "absent partner, or missing=[] if it is a type",
            )
    return blanks


def refuse_stray_text(groups: Groups, column: str, rows: np.ndarray) -> None:
    """One slip such as "3O" would turn a whole column of numbers into text labels."""
    number = groups.table[column].each(lambda cell: bool(readings(cell)))
    text = rows & ~number
    if groups.sizes[text].sum() == 1 and groups.sizes[number].sum() >= 20:
        raise groups.table.error(
            text.argmax(),
            f"{tidy(groups.table.cell(column, text.argmax()))!r} is the only text in a column of "
            "numbers; correct it, or pass missing=[] if it is a type",
        )
