"""Tell the rows of a person file apart: singles, partners, and those that cannot be counted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError
from ..cell_values import column_key, may_be_missing, tidy
from . import conditions, row_kinds
from .bands import banded
from .columns import Column, Table
from .groups import Groups
from .links import BROKEN
from .spouses import People
from .tally import Options


@dataclass(frozen=True)
class Answers:
    """Which cells of a person file say nothing, by `read_persons`' arguments of these names."""

    people: People
    attributes: Mapping[str, str]  # the column of each
    missing: Any
    unanswered: Any

    def marks(self, given: Any, own: str, column: str) -> list[Any]:
        """The marks for `column`, which is `own` or the spouse's."""
        names = [name for name, source in self.attributes.items() if source == own]
        marks = conditions.entry(given, column, own, *names)
        return list(marks) if pd.api.types.is_list_like(marks) else [marks]

    def refused(self, own: str, column: str) -> np.ndarray:
        table = self.people.groups.table
        marked = conditions.marked_values(table, column, self.marks(self.unanswered, own, column))
        return marked[table[column].codes]

    def lacking(self, own: str, column: str) -> np.ndarray:
        """(groups,) the cells that are blank, missing or unanswered."""
        table = self.people.groups.table
        lacking = conditions.absent(table, column, self._all_marks(own, column))
        unclear = table[column].each(may_be_missing) & ~lacking
        if own not in self.attributes.values():
            return lacking | unclear
        if self.missing is not None:
            return lacking
        row_kinds.refuse_stray_text(self.people.groups, own, ~lacking & ~unclear & (own == column))
        # "NA" in a text attribute is missing if the file writes it among numbers too.
        if (
            unclear := unclear & ~table[column].each(self._marks_among_numbers().__contains__)
        ).any():
            text = tidy(table.cell(column, unclear.argmax()))
            raise table.error(
                unclear.argmax(),
                f"{text!r} may be a type or a missing value; pass missing={text!r} if it is "
                "missing, or missing=[] if it is a type",
            )
        return lacking | table[column].each(may_be_missing)

    def levels(self, table: Table, own: str, column: str) -> Column:
        return conditions.undeclared(table, column, self._all_marks(own, column))

    def _all_marks(self, own: str, column: str) -> list[Any]:
        return self.marks(self.missing, own, column) + self.marks(self.unanswered, own, column)

    def _marks_among_numbers(self) -> set[Any]:
        table, found = self.people.groups.table, set()
        for name, column in table.columns.items():
            unclear = np.array([may_be_missing(value) for value in column.values])
            if unclear.any() and conditions.is_numeric(table, name, ~unclear):
                found |= set(column.values[unclear])
        return found


def countable(
    answers: Answers,
    side: str,
    sides: Any,
    options: Options,
    where: Mapping[str, Any],
    partnered: Mapping[str, Any],
) -> tuple[Groups, np.ndarray, np.ndarray, list[str]]:
    """The groups that count, which of them are on the x side, which have a partner, and notes."""
    people = answers.people
    table, theirs, link = people.groups.table, people.theirs, people.link
    nobody = np.zeros(len(table), dtype=bool)

    def any_of(masks: Any) -> np.ndarray:
        return np.logical_or.reduce([nobody, *masks])

    def fails(own: str, column: str, rule: Any, rows: np.ndarray) -> np.ndarray:
        tested = rows & ~answers.lacking(own, column) if conditions.is_test(rule) else rows
        return rows & ~conditions.meets(table, column, rule, tested)

    attributes = list(answers.attributes.values())
    incomplete = {own: answers.lacking(own, own) for own in attributes}
    unknown = {own: answers.lacking(own, theirs[own]) for own in attributes}
    mine = _sides(table, side, sides, required=True)
    other = _sides(table, theirs[side], sides) if side in theirs else np.full(len(table), -1)
    if link is None:
        for own in attributes:
            _refuse_other_coding(table, own, ~incomplete[own], theirs[own], ~unknown[own])
        married = (other >= 0) | any_of(
            ~unknown[own] | answers.refused(own, theirs[own]) for own in attributes
        )
        sideless = (other < 0) & ~answers.lacking(side, theirs[side]) if side in theirs else nobody
    else:
        married, sideless = link >= 0, other < 0
    # A condition on one of the spouse's own columns says nothing about singles.
    spousal = set(map(column_key, theirs.values()))
    unselected = any_of(
        fails(name, name, rule, married if column_key(name) in spousal else ~nobody)
        & ~incomplete.get(name, nobody)
        for name, rule in where.items()
    )
    split = any_of(
        fails(name, theirs[name], rule, married) for name, rule in where.items() if name in theirs
    )
    says_so = ~any_of(fails(name, name, rule, ~nobody) for name, rule in partnered.items())
    says_so &= bool(partnered)
    silent = any_of(answers.lacking(name, name) for name in partnered)
    market = options.market.values()
    homeless = any_of(conditions.absent(table, name) for name in market)
    apart = nobody
    if link is not None:
        apart = any_of(conditions.absent(table, theirs[name]) for name in market) & married
        apart |= _in_other_markets(
            people, options, married & ~(unselected | split | homeless | apart)
        )
    groups, kept = people.groups.without(
        {
            "not selected": unselected,
            f"on neither side by {side}": mine < 0,
            "with a broken link to the spouse": nobody if link is None else link == BROKEN,
            "in no market": homeless,
            "with a missing attribute": any_of(incomplete.values()),
            "whose partner is absent": ~married & says_so,
            "who did not say whether they have a partner": ~married & silent,
            "in same-side couples": married & (other == mine),
            "whose partner is on neither side": married & sideless,
            "whose partner has a missing attribute": married & any_of(unknown.values()),
            "whose partner is not selected": split,
            "whose partner is in another market": apart,
        }
    )
    notes = []
    if not partnered and not married[kept].all():
        notes.append(
            "Everyone without a partner in the file counts as single. If some have a partner who "
            "is absent or did not answer, say who with partnered=."
        )
    if partnered and (rows := groups.sizes[(married & ~says_so)[kept]].sum()):
        notes.append(f"{rows:,} rows have a partner in the file but fail partnered=; they count.")
    if side not in theirs:
        notes.append(f"No column gives the spouse's {side}, so no couple is seen to be same-side.")
    return groups, mine[kept] == 0, married[kept], notes


def _in_other_markets(people: People, options: Options, rows: np.ndarray) -> np.ndarray:
    """Which of the rows have a spouse in another market, once its variables are banded."""
    apart = np.zeros(len(rows), dtype=bool)
    for name, own in options.market.items():
        table, pair = people.groups.table, (own, people.theirs[own])
        if (bands := conditions.entry(options.bands, name, default=None)) is not None:
            table = table.with_columns(banded(table, name, bands, [(k, rows) for k in pair]))
        apart |= (
            conditions.value_codes(table, pair[0])[0] != conditions.value_codes(table, pair[1])[0]
        )
    return apart & rows


def _sides(table: Table, column: str, sides: Any, required: bool = False) -> np.ndarray:
    """(groups,) 0 for the x side, 1 for the y side, -1 for neither."""
    values = inputs.listed([tidy(cell) for cell in table[column].values[table[column].used()]])
    if not isinstance(sides, list | tuple) or len(sides) != 2:
        raise InputError(
            f"sides is {sides!r}; give the x side's and the y side's value of {column}, which "
            f"holds {values}"
        )
    x, y = (conditions.meets(table, column, rule, ~table[column].blank) for rule in sides)
    if (x & y).any() or (required and not (x.any() and y.any()) and (~(x | y)).any()):
        raise InputError(
            f"sides is {sides!r}, which does not split the values of {column}: {values}"
        )
    return np.select([x, y], [0, 1], -1)


def _refuse_other_coding(
    table: Table, own: str, own_rows: np.ndarray, theirs: str, their_rows: np.ndarray
) -> None:
    """Codes in one column and labels in the other would make two types of every one."""
    kinds = []
    for name, rows in ((own, own_rows), (theirs, their_rows)):
        spelled = conditions.meanings(table, name)
        kinds.append({type(spelled[code]) for code in table[name][rows].used()})
    if all(kinds) and not kinds[0] & kinds[1]:
        raise InputError(
            f"{table.name}: one of {own} and {theirs} holds numbers and the other text; code the "
            "two alike"
        )
