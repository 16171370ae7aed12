"""Census and survey files with a row per person."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..support import inputs
from ..support.errors import InputError
from .cell_values import column_key
from .files.opening import Source
from .level_order import Order
from .long import conditions, spouses
from .long.attributes import Side
from .long.columns import Column, combined
from .long.groups import Groups
from .long.header import Request
from .long.links import spouse_rows
from .long.loading import load_table
from .long.person_kinds import Answers, countable
from .long.tally import Options, tally
from .long.weights import Weights
from .type_labels import Columns, name_list, named_columns


def read_persons(
    source: Source,
    attributes: Columns,
    *,
    side: str,
    sides: Sequence[Any] | None = None,
    spouse: str | Mapping[str, str] | None = None,
    links: Sequence[str] | None = None,
    partnered: Mapping[str, Any] | None = None,
    couples_from: Literal["x", "y", "either"] = "x",
    weight: str | Literal[False] | None = None,
    survey_weight: str | None = None,
    market: Columns | None = None,
    where: Mapping[str, Any] | None = None,
    bands: Mapping[str, Any] | None = None,
    missing: Any = None,
    unanswered: Any = None,
    order: Order = None,
    forbidden: Any = None,
    unreported: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Count a file with a row per person, each couple once. `notes` says which rows were left out.

    Args:
        source: a DataFrame, or the path of a text, xlsx, Stata or Parquet file.
        attributes: the person's columns, or a dict from attribute name to column.
        side, sides: the column that gives the side, such as "SEX", and its values for x and for y.
        spouse: if the spouse is in the same row, how those columns are named: a suffix such as
            "_SP", a pattern such as "sp_{}", or a dict from each column to the spouse's.
        links: if the spouse has a row, the columns that identify the household, then the person's
            number and the spouse's, such as ("SERIAL", "PERNUM", "SPLOC").
        partnered: who has a partner, in the form of `where`, such as {"MARST": [1, 2]}. Those whose
            partner the file lacks are left out. Without it they count as singles.
        couples_from: whose row counts a couple, and gives its weight. "either" is for a file that
            lists each couple once, under either partner.
        where: as in `read_households`. A couple is kept if both partners meet it.
        missing: what else stands for a blank, such as -9, or a dict of that by attribute or column.
        unanswered: likewise, what stands for a person who is there and gave no answer.
        weight, survey_weight, market, bands, order, forbidden, unreported, encoding, decimal,
            sheet: as in `read_households`.

    Returns:
        A `Matching`, or with `market` a `Markets`.

    >>> people = pd.DataFrame({"sex": [*"mfmf"], "age": [30, 25, 40, 25], "age_sp": [25, 30, 0, 0]})
    >>> read_persons(people, "age", side="sex", sides=("m", "f"), spouse="_sp", missing=0)
    Matching(2 x 1 types, 1 couples, 1 + 1 singles)
    """
    own = named_columns(attributes, "attributes")
    weights = Weights(weight, survey_weight)
    options = Options.checked(list(own), weights, market, order, bands, forbidden, unreported)
    spouses.check_layout(spouse, links)
    inputs.one_of(couples_from, "couples_from", ["x", "y", "either"][: 2 if links else 3])
    variables = list(options.market.values())
    keys = map(
        column_key, [*own.values(), *name_list([side], "side"), *variables, *weights.columns]
    )
    inputs.check_unique(pd.Index(keys), "attributes, side, market and the weights")

    def by_column(given: Any, argument: str) -> dict[str, Any]:
        rules = conditions.by_name(given, argument).items()
        named = {column: column for column in (side, *own.values(), *variables)} | own
        named |= options.market
        return {conditions.entry(named, name, default=name): rule for name, rule in rules}

    where, partnered = by_column(where, "where"), by_column(partnered, "partnered")
    columns = list(dict.fromkeys([*own.values(), side, *variables, *where, *partnered]))
    names = {column: column for column in columns} | {column: name for name, column in own.items()}
    theirs = {
        column: found
        for column in (*own.values(), side, *where)
        if spouse and (found := spouses.spouse_column(spouse, column, names[column]))
    }
    if spouse and (lacking := [column for column in own.values() if column not in theirs]):
        raise InputError(
            f"spouse has no entry for {inputs.listed(lacking)}; add the spouse's column"
        )
    for argument, given in (("missing", missing), ("unanswered", unanswered)):
        if isinstance(given, Mapping):
            conditions.by_name(given, argument, [*own, *columns, *theirs.values(), *(links or ())])
    needed = [
        theirs[name] for name in theirs if name in own.values() or isinstance(spouse, Mapping)
    ]
    numbers = [*weights.columns, *(name_list(links, "links") if links else ())]
    request = Request([*columns, *needed], numbers, list(theirs.values()), weight is None)
    records = load_table(source, request, encoding, decimal, sheet)
    if links:
        found_rows = spouse_rows(records, links, variables, missing)
        for name in set(map(column_key, links)) - set(map(column_key, columns + weights.columns)):
            del records.columns[name]  # they are the largest
        people = spouses.by_links(records, columns, found_rows)
        del found_rows
    else:
        people = spouses.by_columns(records, columns, theirs)
    answers = Answers(people, own, missing, unanswered)
    groups, is_x, married, notes = countable(answers, side, sides, options, where, partnered)
    table = groups.table
    for column in own.values():  # the rows' own columns become the x side's
        both = Column.joined(
            [answers.levels(table, column, name) for name in (column, people.theirs[column])]
        )
        rows = np.arange(len(table))
        x_part, y_part = (both[rows + len(table) * other] for other in (~is_x, is_x))
        table = table.with_columns({column: x_part, people.theirs[column]: y_part})
    groups = replace(groups, table=table)
    y_columns = {name: people.theirs[column] for name, column in own.items()}
    if couples_from != "either":
        if not links:
            named = [*own.values(), *y_columns.values(), *variables]
            notes += _unmirrored(groups, named, is_x, married, couples_from)
        counted = ~married | (is_x == (couples_from == "x"))
        groups, is_x, married = groups.keep(counted), is_x[counted], married[counted]
    partners = [Side(own, is_x | married), Side(y_columns, ~is_x | married)]
    return tally(groups, partners, options, notes)


def _unmirrored(
    groups: Groups, columns: list[str], is_x: np.ndarray, married: np.ndarray, couples_from: str
) -> list[str]:
    """A note if the two sides' rows do not list the same couples."""
    table = groups.table
    kinds, _ = combined(conditions.value_codes(table, name) for name in columns)
    x_rows, y_rows = (groups.sizes * (married & rows) for rows in (is_x, ~is_x))
    if not (unpaired := np.abs(np.bincount(pd.factorize(kinds)[0], x_rows - y_rows)).sum()):
        return []
    if not {"x": x_rows, "y": y_rows}[couples_from].any():
        raise InputError(
            f"{table.name} lists no couple on the {couples_from} side's rows; count them from the "
            "other side's, with couples_from='either'"
        )
    return [
        f"The x side's rows list {x_rows.sum():,} couples and the y side's {y_rows.sum():,}, and "
        f"{unpaired:,.0f} have no counterpart. Only the {couples_from} side's were counted. If the "
        "file lists each couple once, under either partner, pass couples_from='either'."
    ]
