"""Household records and long tables of counts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import inputs
from ..errors import InputError
from ..matching import Matching, labelled_matching
from . import labels, totals
from .cells import column_key, distinct, each, is_total, key, readings, tidy
from .sheets import Sheet, Source, read_sheet

Columns = str | Sequence[str] | Mapping[str, str]
Order = Mapping[str, Sequence[Any]] | str | None
_MARKERS = {"na", "n/a", "#n/a", "<na>", "nan", "none", "null", "\\n", ".", "-"}


def example_households() -> Path:
    """The path of a synthetic CSV file with the columns educ_x, age_x, educ_y and age_y."""
    return Path(__file__).resolve().parents[1] / "data" / "synthetic_households.csv"


def read_households(
    source: Source,
    x: Columns,
    y: Columns | None = None,
    *,
    weight: str | None = None,
    missing: Any = None,
    order: Order = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Matching:
    """Count records that have a row per couple or single. An absent partner's cells are blank.

    A file without any single is couples-only data.

    Args:
        source: a DataFrame, or the path of a text, xlsx, Stata or Parquet file.
        x, y: each partner's columns, or a dict from attribute name to column. Without `y`, `x`
            lists the attributes, and the columns are `<name>_x` and `<name>_y`.
        weight: the column of weights, or of counts in a long table.
        missing: what else stands for an absent partner, such as "NA" or -9. `[]` makes every
            text a type.
        order: the levels of some attributes in order, as a dict, or "file" for the order in which
            types appear. By default levels are sorted, but for ordered categoricals and Stata's
            value labels. The first level is a formula's reference.
        encoding, decimal, sheet: the code page, the decimal mark and the worksheet, where the file
            leaves them open.

    >>> read_households(example_households(), ["educ", "age"]).x_labels[:2].tolist()
    [('basic', 25), ('basic', 35)]
    """
    sides = _attribute_columns(x, y)
    _check_order(order, [name for side in sides for name in side])
    wanted = [*sides[0].values(), *sides[1].values(), *([] if weight is None else [weight])]
    inputs.check_unique(pd.Index([column_key(name) for name in wanted]), "x, y and weight")
    records = read_sheet(source, "source", encoding, decimal, sheet, wanted)
    records, found = _below_header(records, wanted)
    places = found[: len(sides[0])], found[len(sides[0]) : len(sides[0]) + len(sides[1])]
    records, weights = _weighed(records, places, None if weight is None else found[-1])
    present = _present(records, places, missing)
    nobody = ~present[0] & ~present[1]
    if nobody.any():
        raise records.error(nobody.argmax(), "neither partner is given; fill in or delete the row")
    for side, here in zip("xy", present, strict=True):
        if not here.any():
            raise InputError(f"{records.name} has nobody on the {side} side; check the columns")

    levels = [
        labels.read_levels(records[here], k)
        for here, side in zip(present, places, strict=True)
        for k in side
    ]
    levels = labels.respell(levels)
    types, indexes = [], []
    for names, side, here in zip(sides, places, present, strict=True):
        own, levels = levels[: len(side)], levels[len(side) :]
        ranks = [
            _ranks(records[here], values, name, order, records.orders.get(column))
            for name, column, values in zip(names, side, own, strict=True)
        ]
        grouped = pd.DataFrame(dict(enumerate(ranks))).groupby(
            list(range(len(ranks))), sort=order != "file"
        )
        codes = grouped.ngroup().to_numpy()
        first = np.unique(codes, return_index=True)[1]
        indexes.append(labels.make_index([values[first] for values in own], list(names)))
        types.append(np.zeros(len(records), dtype=np.int64))
        types[-1][here] = codes + 1  # 0 is no partner

    shape = len(indexes[0]) + 1, len(indexes[1]) + 1
    if shape[0] * shape[1] > 10**8:
        raise InputError(
            f"{records.name} has {shape[0] - 1:,} x {shape[1] - 1:,} types; "
            "group continuous attributes into a few levels"
        )
    by_size = np.argsort(weights)  # so that rounding does not depend on the order of the rows
    cells = np.ravel_multi_index(tuple(types), shape)[by_size]
    table = np.bincount(cells, weights[by_size], shape[0] * shape[1]).reshape(shape)
    has_singles = not (present[0] & present[1]).all()
    return labelled_matching(
        table[1:, 1:], table[1:, 0], table[0, 1:], indexes[0], indexes[1], has_singles
    )


def _attribute_columns(x: Columns, y: Columns | None) -> list[dict[str, str]]:
    """For each side, the column of each attribute."""
    if y is None:
        if isinstance(x, Mapping):
            raise InputError("x names one partner's columns; give the other's as y")
        return [{name: f"{name}_{side}" for name in labels.name_list(x, "x")} for side in "xy"]
    sides = []
    for side, given in (("x", x), ("y", y)):
        columns = labels.name_list(
            list(given.values()) if isinstance(given, Mapping) else given, side
        )
        names = [labels.attribute_name(column, side) or side for column in columns]
        names = labels.name_list(list(given) if isinstance(given, Mapping) else names, side)
        sides.append(dict(zip(names, columns, strict=True)))
    return sides


def _check_order(order: Order, attributes: list[str]) -> None:
    if isinstance(order, Mapping):
        for name in order:
            inputs.one_of(name, "a key of order", dict.fromkeys(attributes))
    elif order is not None and not (isinstance(order, str) and order == "file"):
        raise InputError(f"order is {order!r}; give a dict of levels by attribute, or 'file'")


def _below_header(sheet: Sheet, wanted: list[str]) -> tuple[Sheet, list[int]]:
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


def _weighed(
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
    married = np.logical_and(*(sheet.filled[:, side].any(1) for side in places))
    for row in np.flatnonzero(is_sum & ~np.isnan(weights)):
        summed = ~is_sum if grand[row] else totals.members(attributes, row, ~is_sum)
        if not any(
            totals.adds_up(weights[row], weights[rows]) for rows in (summed, summed & married)
        ):
            raise sheet.error(
                row,
                f"the total is {weights[row]:.12g} but its rows add up to "
                f"{weights[summed].sum():.12g}; correct or delete it (or rename it, if it is a type)",
            )
    return sheet[~is_sum], weights[~is_sum]


def _present(sheet: Sheet, places: tuple[list[int], list[int]], missing: Any) -> list[np.ndarray]:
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
    marked = [each(lambda cell: key(cell) in _MARKERS, side) for side in cells]
    uses_blanks = any(blank.all(1).any() for blank in blanks)
    both = (marked[0].all(1) & marked[1].all(1)).any()  # a household has at least one member
    for side, blank, mark in zip(cells, blanks, marked, strict=True):
        number = each(lambda cell: bool(readings(cell)), side)
        numeric = (number | blank | mark).all(0) & number.any(0)
        whole = (mark | blank).all(1) & mark.any(1)
        if numeric.any() and not uses_blanks:
            blank |= whole[:, None]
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


def _ranks(
    sheet: Sheet, values: np.ndarray, name: str, order: Order, declared: Sequence[Any] | None
) -> np.ndarray:
    """Each value's place among the levels of its attribute."""
    codes, levels = distinct(values)
    stated = order.get(name) if isinstance(order, Mapping) else None
    if stated is None and (declared is None or values.dtype != object):
        stated = sorted(levels, key=labels.natural)
    place = {key(level): k for k, level in enumerate(declared or () if stated is None else stated)}
    for code, level in enumerate(levels):
        if key(level) not in place:
            raise sheet.error(
                np.argmax(codes == code), f"{level!r} is not in order[{name!r}]; add it"
            )
    return np.array([place[key(level)] for level in levels])[codes]
