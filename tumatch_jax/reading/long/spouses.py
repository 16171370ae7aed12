"""Give each row of a person file its spouse's columns, whichever way the file records them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...support.errors import InputError
from ..cell_values import column_key
from . import links
from .columns import Table
from .groups import Groups


@dataclass(frozen=True)
class People:
    """Groups of alike people who have alike spouses."""

    groups: Groups
    theirs: dict[str, str]  # for a column, the one that says the same of the spouse, if any
    link: np.ndarray | None = None  # (groups,) negative where `links` found no spouse


def spouse_column(spouse: str | Mapping[str, str], column: str, name: str) -> str | None:
    """What `spouse=` calls the spouse's column for `column`, which holds the attribute `name`."""
    if isinstance(spouse, str):
        return spouse.replace("{}", column) if "{}" in spouse else column + spouse
    given = {column_key(own): theirs for own, theirs in spouse.items()}
    return given.get(column_key(column), given.get(column_key(name)))


def check_layout(spouse: Any, link_columns: Any) -> None:
    if (spouse is None) == (link_columns is None):
        raise InputError(
            "say where the spouse is, in one way: spouse='_SP' if in columns such as EDUC_SP, or "
            "links=('SERIAL', 'PERNUM', 'SPLOC') if in another row"
        )
    if spouse is not None and not (spouse and isinstance(spouse, str | Mapping)):
        raise InputError(
            f"spouse is {spouse!r}; give a suffix such as '_SP', a pattern such as 'sp_{{}}', or "
            "a dict from each column to the spouse's"
        )
    if spouse is None and not (isinstance(link_columns, list | tuple) and len(link_columns) > 1):
        raise InputError(
            f"links is {link_columns!r}; list the columns that identify the household, then those "
            "of the person's number and of the spouse's"
        )


def by_columns(records: Table, columns: Sequence[str], theirs: Mapping[str, str]) -> People:
    found = {own: column for own, column in theirs.items() if column in records}
    return People(Groups.of(records, [*columns, *found.values()]), found)


def by_links(records: Table, columns: Sequence[str], spouses: np.ndarray) -> People:
    """`spouses` is each row's spouse, as `links.spouse_rows` gives it."""
    alike = Groups.of(records, columns)
    own, count = alike.spread(np.arange(2, len(alike) + 2), np.int32(0)), len(alike) + 2
    del alike
    # Positions -2 and -1, which stand for no spouse, land on the two added codes.
    other = np.append(own, np.arange(2, dtype=np.int32))[spouses]
    groups, first = Groups.by_codes(records, [(own, count), (other, count)])
    link, added = spouses[first], {}
    for name in columns:
        column = records[name][link.clip(0)]
        added[f"\0{name}"] = replace(column, codes=column.codes * (link > links.NOBODY))
    groups = replace(groups, table=groups.table.with_columns(added))
    return People(groups, {name: f"\0{name}" for name in columns}, link)
