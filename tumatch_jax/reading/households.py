"""Household records and long tables of counts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..model.matching import Matching, labelled_matching
from ..support import inputs
from ..support.errors import InputError
from . import type_labels
from .cell_values import column_key, distinct, key
from .files.grid import Sheet
from .files.opening import Source, read_sheet
from .long import row_kinds

Columns = str | Sequence[str] | Mapping[str, str]
Order = Mapping[str, Sequence[Any]] | str | None
_COUNTS = ("count", "counts", "freq", "_freq", "frequency")


def example_households() -> Path:
    """The path of a synthetic CSV file with the columns educ_x, age_x, educ_y and age_y."""
    return Path(__file__).resolve().parents[1] / "data" / "synthetic_households.csv"


def read_households(
    source: Source,
    x: Columns,
    y: Columns | None = None,
    *,
    weight: str | Literal[False] | None = None,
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
        weight: the column of weights, or of counts in a long table. False counts each row once,
            even if a column is called `count`.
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
    wanted = [*sides[0].values(), *sides[1].values(), *([weight] if weight else [])]
    inputs.check_unique(pd.Index([column_key(name) for name in wanted]), "x, y and weight")
    records = read_sheet(source, "source", encoding, decimal, sheet, wanted)
    records, found = row_kinds.below_header(records, wanted, _COUNTS if weight is None else ())
    places = found[: len(sides[0])], found[len(sides[0]) : len(sides[0]) + len(sides[1])]
    records, weights = row_kinds.weighed(records, places, found[-1] if weight else None)
    present = row_kinds.present(records, places, missing)
    nobody = ~present[0] & ~present[1]
    if nobody.any():
        raise records.error(nobody.argmax(), "neither partner is given; fill in or delete the row")
    for letter, here in zip("xy", present, strict=True):
        if not here.any():
            raise InputError(f"{records.name} has nobody on the {letter} side; check the columns")

    levels = [
        type_labels.read_levels(records[here], k)
        for here, side in zip(present, places, strict=True)
        for k in side
    ]
    levels = type_labels.respell(levels)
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
        indexes.append(type_labels.make_index([values[first] for values in own], list(names)))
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
        return [{name: f"{name}_{side}" for name in type_labels.name_list(x, "x")} for side in "xy"]
    sides = []
    for side, given in (("x", x), ("y", y)):
        columns = type_labels.name_list(
            list(given.values()) if isinstance(given, Mapping) else given, side
        )
        names = [type_labels.attribute_name(column, side) or side for column in columns]
        names = type_labels.name_list(list(given) if isinstance(given, Mapping) else names, side)
        sides.append(dict(zip(names, columns, strict=True)))
    return sides


def _check_order(order: Order, attributes: list[str]) -> None:
    if isinstance(order, Mapping):
        for name in order:
            inputs.one_of(name, "a key of order", dict.fromkeys(attributes))
    elif order is not None and not (isinstance(order, str) and order == "file"):
        raise InputError(f"order is {order!r}; give a dict of levels by attribute, or 'file'")


def _ranks(
    sheet: Sheet, values: np.ndarray, name: str, order: Order, declared: Sequence[Any] | None
) -> np.ndarray:
    """Each value's place among the levels of its attribute."""
    codes, levels = distinct(values)
    stated = order.get(name) if isinstance(order, Mapping) else None
    if stated is None and (declared is None or values.dtype != object):
        stated = sorted(levels, key=type_labels.natural)
    place = {key(level): k for k, level in enumerate(declared or () if stated is None else stated)}
    for code, level in enumerate(levels):
        if key(level) not in place:
            raise sheet.error(
                np.argmax(codes == code), f"{level!r} is not in order[{name!r}]; add it"
            )
    return np.array([place[key(level)] for level in levels])[codes]
