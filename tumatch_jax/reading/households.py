"""Household records and long tables of counts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ..support import inputs
from ..support.errors import InputError
from . import type_labels
from .arguments import Columns, entry, name_list
from .cell_values import column_key
from .formats.header import Request
from .formats.loading import load_table
from .formats.opening import Source
from .formats.sizes import within_memory
from .layouts.ledger import Ledger, coded, without_unfilled
from .layouts.options import Options
from .layouts.partners import partners
from .layouts.totals import grand_total
from .tally import tally
from .variables.order import Order
from .variables.typed import Typed
from .variables.types import Side
from .variables.typist import Typist
from .variables.weights import Weights


def example_households() -> Path:
    """The path of a synthetic CSV file with the columns educ_x, age_x, educ_y and age_y."""
    return Path(__file__).resolve().parents[1] / "data" / "synthetic_households.csv"


@within_memory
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
    unanswered: Any = None,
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
        source: a DataFrame, or the path of a file in any format that the manual lists.
        x, y: each partner's columns, or a dict from attribute name to column. Without `y`, `x`
            lists the attributes, and the columns are `<name>_x` and `<name>_y`.
        weight: the column of counts in a long table. False counts each row once, even if a column
            is called `count`.
        survey_weight: the column of sampling weights. Each cell keeps the sum of their squares.
        variance: the column of the counts' sampling variances, beside `weight`.
        market: the columns that tell markets apart, or a dict from name to column.
        where: the rows to keep, as a dict from attribute or column to a value, a list of values,
            a slice (both ends included) or a function of one value. An attribute's condition must
            hold for each partner who is there; "age_x" means one of them.
        bands: by attribute or market variable, the values at which a band starts, or a dict from
            each band's label to a condition as in `where`. "age_x" bands one side.
        missing: what else stands for an absent partner, such as "NA" or -9, or a dict of that by
            attribute. `[]` makes every text a type.
        unanswered: likewise, what stands for a partner who gave no answer; "" if a blank does.
            Those rows are left out, and so are those with an incomplete partner.
        order: the levels of some attributes in order, as a dict, or "file" for the order in which
            types appear. By default levels are sorted, but for bands, ordered categoricals and
            value labels. The first level is a formula's reference.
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
    columns, weights = (
        _attribute_columns(x, y),
        Weights(weight, survey_weight, variance, suppressed),
    )
    given = market, where, bands, missing, unanswered, order, forbidden, unreported
    options = Options(list(columns[0] | columns[1]), weights, *given)
    own, variables = [*columns[0].values(), *columns[1].values()], list(options.market.values())
    inputs.check_unique(pd.Index(map(column_key, own + weights.columns)), "x, y and the weights")
    # A count that is compared with marks is read as a label.
    labels = [*own, *variables, *weights.columns[: suppressed is not None]]
    optional = [f"{name}{end}" for name in options.where for end in ("", "_x", "_y")]
    request = Request(labels, weights.columns, optional, refuse_counts=weight is None)
    records = without_unfilled(load_table(source, request, encoding, decimal, sheet))
    alike = coded(
        records, [*own, *variables, *(name for name in optional if name in records.columns)]
    )
    grand = grand_total(records, bool(weights.columns))
    ledger = Ledger(records, [*alike, (grand, 1 + int(grand.any()))])

    typist, sides = options.typist(ledger, [*own, *variables]), [{}, {}, {}]  # type: ignore[var-annotated]
    for name in options.attributes:
        owners = [k for k in (0, 1) if name in columns[k]]
        for k, typed in zip(
            owners, typist.variable(name, [columns[k][name] for k in owners]), strict=True
        ):
            sides[k][name] = typed
    sides[2] = {name: options.market_variable(typist, name)[0] for name in options.market}
    rules = [
        (rule, _selected(typist, name, columns, sides)) for name, rule in options.where.items()
    ]
    present = partners(ledger, typist, sides, rules, grand[ledger.first] > 0, options)
    return tally(ledger, typist, list(map(Side, sides, [*present, ledger.live])), options)


def _attribute_columns(x: Columns, y: Columns | None) -> list[dict[str, str]]:
    """For each side, the column of each attribute."""
    if y is None:
        if isinstance(x, Mapping):
            raise InputError("x names one partner's columns; give the other's as y")
        return [{name: f"{name}_{side}" for name in name_list(x, "x")} for side in "xy"]
    sides = []
    for side, given in (("x", x), ("y", y)):
        columns = name_list(list(given.values()) if isinstance(given, Mapping) else given, side)
        names = [type_labels.attribute_name(column, side) or side for column in columns]
        names = name_list(list(given) if isinstance(given, Mapping) else names, side)
        sides.append(dict(zip(names, columns, strict=True)))
    return sides


def _selected(
    typist: Typist, name: str, columns: list[dict[str, str]], sides: list[dict[str, Typed]]
) -> list[tuple[Typed, int | None]]:
    """The columns that a key of where= means, each with the side that it describes, if known."""
    table, wanted = typist.table, column_key(name)
    if found := [
        (sides[k][title], k)
        for k, side in enumerate(columns)
        for title, column in side.items()
        if wanted in map(column_key, (title, column, f"{title}_{'xy'[k]}"))
    ]:
        return [*found]
    if (variable := entry(sides[2], name, default=None)) is not None:
        return [(variable, None)]
    if name in table.columns:
        return [(typist.variable(name, [name])[0], {"_x": 0, "_y": 1}.get(wanted[-2:]))]
    if not (
        named := {
            f"{name}_{end}": k for k, end in enumerate("xy") if f"{name}_{end}" in table.columns
        }
    ):
        known = inputs.listed([*table.columns, *table.unread], 30)
        raise InputError(f"{table.name} has no column {name!r} for where, only {known}")
    return list(zip(typist.variable(name, list(named)), named.values(), strict=True))
