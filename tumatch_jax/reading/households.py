"""Household records and long tables of counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..support import inputs
from ..support.errors import InputError
from . import type_labels
from .cell_values import column_key
from .files.opening import Source
from .level_order import Order
from .long import conditions, row_kinds
from .long.attributes import Side
from .long.columns import Table
from .long.groups import Groups
from .long.header import LEADING, Request
from .long.loading import load_table
from .long.row_kinds import Sides
from .long.tally import Options, tally
from .long.weights import Weights
from .type_labels import Columns


def example_households() -> Path:
    """The path of a synthetic CSV file with the columns educ_x, age_x, educ_y and age_y."""
    return Path(__file__).resolve().parents[1] / "data" / "synthetic_households.csv"


def read_households(
    source: Source,
    x: Columns,
    y: Columns | None = None,
    *,
    weight: str | Literal[False] | None = None,
    survey_weight: str | None = None,
    variance: str | None = None,
    market: Columns | None = None,
    where: Mapping[str, Any] | None = None,
    bands: Mapping[str, Any] | None = None,
    missing: Any = None,
    order: Order = None,
    forbidden: Any = None,
    unreported: Any = None,
    suppressed: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Count records that have a row per couple or single. An absent partner's cells are blank.

    A file without any single is couples-only data.

    Args:
        source: a DataFrame, or the path of a text, xlsx, Stata or Parquet file.
        x, y: each partner's columns, or a dict from attribute name to column. Without `y`, `x`
            lists the attributes, and the columns are `<name>_x` and `<name>_y`.
        weight: the column of counts in a long table. False counts each row once, even if a column
            is called `count`.
        survey_weight: the column of sampling weights. Each cell keeps the sum of their squares.
        variance: the column of the counts' sampling variances, beside `weight`.
        market: the columns that tell markets apart, or a dict from name to column.
        where: the rows to keep, as a dict from attribute or column to a value, a list of values,
            a slice (both ends included) or a function of one value. An attribute's condition must
            hold for each partner who is there.
        bands: by attribute or market variable, the values at which a band starts, or a dict from
            each band's label to a condition as in `where`.
        missing: what else stands for an absent partner, such as "NA" or -9, or a dict of that by
            attribute. `[]` makes every text a type.
        order: the levels of some attributes in order, as a dict, or "file" for the order in which
            types appear. By default levels are sorted, but for bands, ordered categoricals and
            Stata's value labels. The first level is a formula's reference.
        forbidden, unreported: as in `Matching`, or a dict of that by market.
        suppressed: what stands in place of a count that was withheld, such as "x". Its cell is
            unreported.
        encoding, decimal, sheet: the code page, the decimal mark and the worksheet, where the file
            leaves them open.

    Returns:
        A `Matching`, or with `market` a `Markets`.

    >>> read_households(example_households(), ["educ", "age"]).x_labels[:2].tolist()
    [('basic', 25), ('basic', 35)]
    """
    sides = _attribute_columns(x, y)
    weights = Weights(weight, survey_weight, variance, suppressed)
    options = Options.checked(
        [*sides[0], *sides[1]], weights, market, order, bands, forbidden, unreported
    )
    own = [*sides[0].values(), *sides[1].values()]
    variables = list(options.market.values())
    keys = [column_key(name) for name in (*own, *variables, *weights.columns)]
    inputs.check_unique(pd.Index(keys), "x, y, market and the weights")
    where = conditions.by_name(where, "where")
    if isinstance(missing, Mapping):
        conditions.by_name(missing, "missing", [*sides[0], *sides[1], *own, *where])
    # A count that is compared with marks is read as a label.
    labels = [*own, *variables, *weights.columns[: suppressed is not None]]
    optional = [f"{name}{end}" for name in where for end in ("", "_x", "_y")]
    request = Request(labels, weights.columns, optional, refuse_counts=weight is None)
    records = load_table(source, request, encoding, decimal, sheet)
    rules = [
        (column, side, name, condition)
        for name, condition in where.items()
        for column, side in _selecting(records, name, sides, options.market)
    ]
    groups = Groups.of(records, [*own, *variables, *(rule[0] for rule in rules), LEADING])
    groups, present = _selected(groups, sides, rules, options, missing)
    table = groups.table
    for column in variables:
        if (blank := conditions.absent(table, column)).any():
            raise table.error(blank.argmax(), f"the market's {column!r} is missing; fill it in")
    marks = {
        column: conditions.entry(missing, column, name)
        for side in sides
        for name, column in side.items()
    }
    table = table.with_columns(
        {name: conditions.undeclared(table, name, marks[name]) for name in own}
    )
    notes = []
    if missing is not None and np.size(np.array(missing, object)) and not where and np.all(present):
        notes.append(f"No cell holds missing={missing!r}, so the data are couples only.")
    return tally(replace(groups, table=table), list(map(Side, sides, present)), options, notes)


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


def _selecting(
    records: Table, name: str, sides: Sides, market: Mapping[str, str]
) -> list[tuple[str, int | None]]:
    """The columns that a key of where= means, each with the side that it describes, if known."""
    found: list[tuple[str, int | None]] = [
        (column, k)
        for k, side in enumerate(sides)
        for attribute, column in side.items()
        if column_key(name) in (column_key(attribute), column_key(column))
    ]
    if found:
        return found
    if (column := conditions.entry(market, name, default=name)) in records:
        return [(column, {"_x": 0, "_y": 1}.get(column_key(column)[-2:]))]
    found = [(column, k) for k, end in enumerate("xy") if (column := f"{name}_{end}") in records]
    if not found:
        names = inputs.listed(list(filter(None, records.header)), 30)
        raise InputError(f"{records.name} has no column {name!r} for where, only {names}")
    return found


def _selected(
    groups: Groups,
    sides: Sides,
    rules: Sequence[tuple[str, int | None, str, Any]],
    options: Options,
    missing: Any,
) -> tuple[Groups, list[np.ndarray]]:
    """The households that meet the rules, and for each side those that have that partner."""
    variables = list(options.market.values())

    def judge(table: Table, column: str, name: str, rule: Any, rows: Any) -> list[np.ndarray]:
        """The rows that fail a rule by their value, and those that fail it for lack of one."""
        blank = conditions.absent(table, column, conditions.entry(missing, column, name))
        failed = rows & ~conditions.meets(
            table, column, rule, rows & ~(blank & conditions.is_test(rule))
        )
        return [failed & ~blank, failed & blank]

    # Rules on the household come first, so that faults in other years' rows do not matter.
    if shared := [rule for rule in rules if rule[1] is None]:
        columns = [*sides[0].values(), *sides[1].values(), *variables]
        is_sum, grand = row_kinds.totals(groups, columns, bool(options.weights.columns))
        failed = grand.copy()
        for column, _, name, rule in shared:
            wrong, lacking = judge(groups.table, column, name, rule, ~failed)
            failed |= wrong | (lacking & is_sum)
        groups, _ = groups.without({"not selected": failed})
    groups = row_kinds.without_totals(groups, sides, variables, options.weights)
    present = row_kinds.present(groups, sides, missing)
    out = np.zeros((3, len(groups)), dtype=bool)  # by partner x, by partner y, by the household
    for column, side, name, rule in rules:
        rows = np.ones(len(groups), dtype=bool) if side is None else present[side]
        wrong, lacking = judge(groups.table, column, name, rule, rows)
        for here in present if side is None else ():
            if lacking[~here].all():  # the column describes that partner
                lacking &= here
        out[2 if side is None else side] |= wrong | lacking
    split = present[0] & present[1] & (out[0] != out[1]) & ~out[2]
    groups, kept = groups.without(
        {"not selected": out.any(0) & ~split, "with only one partner selected": split}
    )
    return groups, [here[kept] for here in present]
