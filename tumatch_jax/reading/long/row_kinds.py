"""Tell the rows of a household file apart: header, totals, couples and singles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...support import inputs
from .. import total_checks
from ..cell_values import column_key, each, is_total, key, may_be_missing, readings, tidy
from ..files.grid import Sheet


def below_header(sheet: Sheet, wanted: list[str], counts: Sequence[str]) -> tuple[Sheet, list[int]]:
    """The rows under the one that names the wanted columns, and where those columns are."""
    keys = [column_key(name) for name in wanted]
    above = [[column_key(cell) for cell in row] for row in sheet.cells[:100]]
    top = max(
        range(len(above)), key=lambda row: (len(set(keys) & set(above[row])), all(above[row]))
    )
    header = above[top]
    if lacking := [name for name in wanted if column_key(name) not in header]:
        names = inputs.listed([tidy(cell) for cell in sheet.cells[top] if tidy(cell)], 30)
        raise sheet.error(top, f"the header has no column {inputs.listed(lacking)}, only {names}")
    if repeated := [name for name in wanted if header.count(column_key(name)) > 1]:
        raise sheet.error(top, f"the header repeats {inputs.listed(repeated)}; rename a column")
    for name, cell in zip(header, sheet.cells[top], strict=True):
        if name in counts and name not in keys:
            cure = f"pass weight={tidy(cell)!r}, or weight=False if each row is one household"
            raise sheet.error(top, f"the rows seem to be counts; {cure}")
    found, width = [header.index(name) for name in keys], sheet.lengths[top]
    body = sheet[top + 1 :]
    # Files joined end to end repeat their header.
    body = body[~(body.cells[:, found] == sheet.cells[top, found]).all(1)]
    if not len(body):
        raise sheet.error(top, "no household follows the header; check that it is the right file")
    filled = body.filled
    if sheet.delimiter == " " and (body.lengths == width + 1).all():  # R's row names have no header
        return body, [column + 1 for column in found]
    # A short row is a single only if its writer always leaves trailing blanks out.
    short = (body.lengths <= max(found)) & ~each(is_total, body.cells[:, 0])
    padded = (~filled[:, max(found)] & (body.lengths > max(found))).any()
    trimmed = sheet.delimiter != " " and not padded and short[:-1].any()
    ragged = filled[:, width:].any(1) | (short & (not trimmed))
    if ragged.any():
        row = ragged.argmax()
        raise body.error(
            row,
            f"it has {body.lengths[row]} fields and the header has {width}; quote fields that hold "
            "the delimiter, and give an absent partner's fields too (NA in a file split by spaces)",
        )
    return body, found


def weighed(
    sheet: Sheet, places: tuple[list[int], list[int]], column: int | None
) -> tuple[Sheet, np.ndarray]:
    """The households and their weights, without the total rows, which must add up."""
    attributes = sheet.cells[:, places[0] + places[1]]
    is_sum = each(is_total, attributes).any(1)
    first = sheet.cells[:, sheet.filled.any(0).argmax()]
    leading = each(is_total, first)
    # A spreadsheet's one total row may also sum columns such as age.
    grand = leading & (leading.sum() == 1) & np.isin(np.arange(len(sheet)), [0, len(sheet) - 1])
    if column is None:
        named = each(lambda cell: is_total(cell) and key(cell) != "all", attributes).any(1)
        grand &= each(key, first, object) != "all"
        if (named & ~grand).any():
            cause = "it is a total, not a household; if the rows are counts, pass weight="
            raise sheet.error((named & ~grand).argmax(), cause)
        return sheet[~grand], np.ones(len(sheet) - grand.sum())
    is_sum |= grand
    weights = sheet.numbers(column, "a weight")
    bad = ~is_sum & ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        shown = tidy(sheet.cells[bad.argmax(), column]) or "blank"
        raise sheet.error(bad.argmax(), f"the weight is {shown}; it must be finite, zero or more")
    married = sheet.filled[:, places[0]].any(1) & sheet.filled[:, places[1]].any(1)
    for row in np.flatnonzero(is_sum & ~np.isnan(weights)):
        summed = ~is_sum if grand[row] else total_checks.members(attributes, row, ~is_sum)
        if not any(
            total_checks.adds_up(weights[row], weights[rows]) for rows in (summed, summed & married)
        ):
            raise sheet.error(
                row,
                f"the total is {weights[row]:.12g} but its rows add up to "
                f"{weights[summed].sum():.12g}; correct or delete it, or rename it if a type",
            )
    return sheet[~is_sum], weights[~is_sum]


def present(sheet: Sheet, places: tuple[list[int], list[int]], missing: Any) -> list[np.ndarray]:
    """For each side, the rows that have that partner."""
    if missing is None:
        absent = _evident_blanks(sheet, places)
    else:
        marks = {"", *map(key, missing if pd.api.types.is_list_like(missing) else [missing])}
        absent = [each(lambda cell: key(cell) in marks, sheet.cells[:, side]) for side in places]
    for side, blank in zip("xy", absent, strict=True):
        half = blank.any(1) & ~blank.all(1)
        if half.any():
            raise sheet.error(
                half.argmax(),
                f"partner {side} has some attributes and lacks others; fill them in, "
                "blank them all for a single, or delete the row",
            )
    return [~blank[:, 0] for blank in absent]


def _evident_blanks(sheet: Sheet, places: tuple[list[int], list[int]]) -> list[np.ndarray]:
    """Blank cells, and "NA" and its like where they cannot be a type."""
    cells = [sheet.cells[:, side] for side in places]
    blanks = [~sheet.filled[:, side] for side in places]
    marked = [each(may_be_missing, side) for side in cells]
    uses_blanks = any(blank.all(1).any() for blank in blanks)
    both = (marked[0].all(1) & marked[1].all(1)).any()  # a household has at least one member
    for side, blank, mark in zip(cells, blanks, marked, strict=True):
        number = each(lambda cell: bool(readings(cell)), side)
        numeric = (number | blank | mark).all(0) & number.any(0)
        whole = (mark | blank).all(1) & mark.any(1)
        if numeric.any() and not uses_blanks:
            blank |= whole[:, None]
        _refuse_stray_text(sheet, side, number, ~(number | blank | mark))
        unclear = mark & ~blank & (numeric | (whole & (not uses_blanks and not both))[:, None])
        if unclear.any():
            row, column = np.argwhere(unclear)[0]
            text = tidy(side[row, column])
            raise sheet.error(
                row,
                f"{text!r} may be a type or a missing value; pass missing={text!r} if it marks an "
                "absent partner, or missing=[] if it is a type",
            )
    return blanks


def _refuse_stray_text(
    sheet: Sheet, cells: np.ndarray, number: np.ndarray, text: np.ndarray
) -> None:
    """One slip such as "3O" would turn a whole column of numbers into text labels."""
    for column in np.flatnonzero((text.sum(0) == 1) & (number.sum(0) >= 20)):
        row = text[:, column].argmax()
        raise sheet.error(
            row,
            f"{tidy(cells[row, column])!r} is the only text in a column of numbers; correct it, "
            "or pass missing=[] if it is a type",
        )
