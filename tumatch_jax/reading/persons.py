"""Census and survey files with a row per person."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from ..support import inputs
from ..support.errors import InputError
from .arguments import Columns, by_name, name_list, named_columns
from .cell_values import column_key
from .formats.loading import load_table
from .formats.opening import Source
from .formats.sizes import within_memory
from .layouts.ledger import without_unfilled
from .layouts.links import Links
from .layouts.options import Options
from .layouts.people import countable, unmirrored
from .layouts.person_columns import PersonColumns
from .tally import tally
from .variables.order import Order
from .variables.types import Side
from .variables.weights import Weights


@within_memory
def read_persons(
    source: Source,
    attributes: Columns,
    *,
    side: str,
    sides: Sequence[Any] | None = None,
    spouse: str | Mapping[str, str] | None = None,
    links: Sequence[Any] | None = None,
    relationship: Mapping[str, Sequence[Any]] | None = None,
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
        source: a DataFrame, or the path of a file in any format that the manual lists.
        attributes: the person's columns, or a dict from attribute name to column.
        side, sides: the column that gives the side, such as "SEX", and its values for x and for y.
        spouse: if the spouse is in the same row, how those columns are named: a suffix such as
            "_SP", a pattern such as "sp_{}", or a dict from each column to the spouse's.
        links: if the spouse has a row, the columns that identify the household, then the person's
            number and the spouse's, such as ("SERIAL", "PERNUM", "SPLOC"). One column, or one
            tuple of them, is a number that the two partners share.
        relationship: the column of relationships, with its values for the householder and for that
            person's partner, such as {"RELATE": (1, 2)}. `links` then identifies the household.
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
    given = market, where, bands, missing, unanswered, order, forbidden, unreported
    options = Options(list(own), Weights(weight, survey_weight), *given)
    _check_layout(spouse, relationship if links is None else links)
    linking = Links.checked(links, relationship) if spouse is None else None
    inputs.one_of(couples_from, "couples_from", ["x", "y", "either"][: 2 if linking else 3])
    keys = map(column_key, [*own.values(), *name_list([side], "side"), *options.weights.columns])
    inputs.check_unique(pd.Index(keys), "attributes, side and the weights")
    columns = PersonColumns(own, side, spouse, linking, by_name(partnered, "partnered"), options)
    records = without_unfilled(load_table(source, columns.request(), encoding, decimal, sheet))
    ledger, typist, people = columns.typed(records)

    is_x, married = countable(ledger, typist, people, sides, options)
    pairs = people.attributes.items()
    x, y = ({name: a.where(rows, b) for name, (a, b) in pairs} for rows in (is_x, ~is_x))
    markets = {name: pair[0] for name, pair in people.markets.items()}
    if couples_from != "either":
        if not linking:
            named = [*x.values(), *y.values(), *markets.values()]
            typist.notes += unmirrored(ledger, named, is_x, married, couples_from)
        ledger.settle("the other partner in a couple", married & (is_x != (couples_from == "x")))
    parts = Side(x, is_x | married), Side(y, ~is_x | married), Side(markets, ledger.live)
    return tally(ledger, typist, parts, options)


def _check_layout(spouse: Any, links: Any) -> None:
    if (spouse is None) == (links is None):
        raise InputError(
            "say where the spouse is, in one way: spouse='_SP' if in columns such as EDUC_SP, or "
            "links=('SERIAL', 'PERNUM', 'SPLOC') if in another row"
        )
    if spouse is not None and not (spouse and isinstance(spouse, str | Mapping)):
        raise InputError(
            f"spouse is {spouse!r}; give a suffix such as '_SP', a pattern such as 'sp_{{}}', or "
            "a dict from each column to the spouse's"
        )
