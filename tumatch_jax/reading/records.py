"""Records for the models in which every record is its own type."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..model.spelling import is_stored_number, readings
from ..model.variables import Aliases
from ..support import inputs
from ..support.errors import InputError
from .arguments import as_list, by_name, entry
from .cell_values import column_key
from .formats.columns import Column, Table
from .formats.header import Request
from .formats.loading import load_table
from .formats.sizes import within_memory
from .layouts.ledger import Ledger
from .layouts.totals import grand_total
from .variables.conditions import meets
from .variables.typed import State, Typed
from .variables.types import aliases_of, levels_of
from .variables.typist import Typist


class Part(NamedTuple):
    """A source, its name in messages, and the columns that it must have, or None for all."""

    source: Any
    name: str
    columns: Sequence[str] | None
    has_labels: bool = True  # its rows' labels are the user's


class Records(NamedTuple):
    frames: list[pd.DataFrame]  # by part, under a frame's own index or a file's row numbers
    kept: pd.Series  # by row of the first source, whether it is among them
    notes: list[str]
    aliases: dict[str, Aliases]
    table: Table


@within_memory
def read_records(
    parts: Sequence[Part],
    optional: Sequence[str] = (),
    *,
    weight: Any = None,
    where: Mapping[str, Any] | None = None,
    missing: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Records:
    """The rows that meet `where`, paired across the parts. Labelled codes stay numbers.

    A missing value is NaN. With `missing`, its row is left out instead.
    """
    where = by_name(where, "where")
    selecting = [f"{name}{end}" for name in where for end in ("", "_x", "_y")]
    table, index = _side_by_side(parts, [*optional, *selecting], weight, encoding, decimal, sheet)
    by_title: dict[str, list[str]] = {}
    for name in table.columns:
        by_title.setdefault(name[1:], []).append(name)
    selected = {key: _selected(key, table) for key in where}
    by_name(missing if isinstance(missing, Mapping) else None, "missing", by_title)
    ledger = Ledger(table, [(np.arange(len(table)), len(table))])
    ledger.leave_out({"with a total": grand_total(table, False) > 0})
    typist, typed = Typist(table, missing=missing), dict[str, Typed]()
    for title, names in by_title.items():
        # Plain numbers have a level to a record, and are typed only if something may name one.
        is_named = any(name in own for own in selected.values() for name in names)
        is_named |= entry(missing, title, default=None) is not None
        if is_named or not all(_is_plain(table[name]) for name in names):
            typed.update(zip(names, typist.variable(title, names, codes=True), strict=True))
    for key, condition in where.items():
        uses = [(typed[name], ledger.live) for name in selected[key]]
        met = np.all(meets(typist, uses, condition, "where="), axis=0)
        ledger.leave_out({"not selected": ~met})
    wanted = parts[0].columns and (*parts[0].columns, *optional)  # those of where= may lack values
    used = [name for name in table.columns if not wanted or name[1:] in wanted]
    drops = missing is not None and len(as_list(missing)) > 0
    least, lacking = State.SPELLED if drops else State.UNANSWERED, np.zeros(len(table), dtype=bool)
    for name in used:
        lacking |= typed[name].state >= least if name in typed else table[name].blank & drops
    ledger.leave_out({"with a missing value": lacking})
    live, aliases = ledger.live, {}
    columns: list[dict[str, Any]] = [{} for _ in parts]
    for name in used:
        source, title, own = parts[int(name[0])].source, name[1:], typed.get(name)
        given = source.get(title) if isinstance(source, pd.DataFrame) else None
        if (
            given is not None
            and given.dtype != object
            and not isinstance(given.dtype, pd.StringDtype)
        ):
            values = given.array[live]  # a frame's numbers, categories and dates stay as they are
        else:
            values = (
                _values(own, live, given is None, missing)
                if own
                else table.numbers(name, "a number", live)[live]
            )
        columns[int(name[0])][title] = values
        if own and own.variable.aliases:
            labels = own.labels(live & ~own.lacking).values()
            aliases[title] = aliases_of(own, list(labels), typist.notes)
    frames = [pd.DataFrame(own, index[live]) for own in columns]
    notes = [*ledger.notes(), *typist.all_notes()]
    return Records(frames, pd.Series(live, index), notes, aliases, table)


def _selected(key: str, table: Table) -> list[str]:
    """The columns that a key of where= means: its own, both sides', or one part's."""
    wanted, titles = column_key(key), {name: column_key(name[1:]) for name in table.columns}
    found = [name for name, title in titles.items() if title == wanted]
    found = found or [
        name for name, title in titles.items() if title in (f"{wanted}_x", f"{wanted}_y")
    ]
    found = found or [
        name for name, title in titles.items() if f"{title}_{'xy'[int(name[0])]}" == wanted
    ]
    if not found:
        known = inputs.listed([*(name[1:] for name in titles), *table.unread], 30)
        raise InputError(f"{table.name} has no column {key!r} for where, only {known}")
    return found


def _side_by_side(
    parts: Sequence[Part], optional: list[str], weight: Any, encoding: Any, decimal: Any, sheet: Any
) -> tuple[Table, pd.Index]:
    """One table, whose columns' names begin with their part's number; and the first's index."""
    tables, indexes, places = [], [], []
    for k, (source, name, columns, _) in enumerate(parts):
        more = [own for own in optional if columns and own not in columns]
        request, given = Request((), columns or (), more, weight is None), source
        if is_frame := isinstance(source, pd.DataFrame):
            levels = [own for own in source.index.names if own in more and own not in source]
            given = source.reset_index(levels).reset_index(drop=True)
        tables.append(load_table(given, request, encoding, decimal, None if k else sheet, name))
        indexes.append(source.index if is_frame else pd.Index(tables[k].rows, int, name="row"))
        places.append(source.index if is_frame else indexes[k] - tables[k].top - 1)
    if not all(part.has_labels for part in parts):
        places = [pd.RangeIndex(len(own)) for own in places]
    check_same_rows(places[0], places[-1], (parts[0].name, parts[-1].name))
    both = {f"{k}{name}": own[name] for k, own in enumerate(tables) for name in own.columns}
    notes = [note for own in tables for note in own.notes]
    return replace(tables[0], columns=both, notes=notes), indexes[0]


def _is_plain(column: Column) -> bool:
    is_declared = column.labels or column.unanswered
    return column.parsed is not None and not is_declared and all(map(readings, column.values[1:]))


def _values(typed: Typed, live: np.ndarray, is_file: bool, missing: Any) -> Any:
    """A frame's texts stay texts, which is how it asks for dummies."""
    if not (rows := live & ~typed.lacking).any():
        return np.full(live.sum(), np.nan)
    if missing is None and (is_file or any(map(is_stored_number, typed.texts))):
        typed.refuse_stray_text(live, np.ones(len(live)))
    if typed.table.delimiter:
        typed.refuse_unclear(live & (typed.state == State.DOUBTFUL), "is missing")
    labels = typed.labels(rows) if is_file else {k: typed.texts[k] for k in typed.used(rows)}
    lookup = np.full(len(typed.states), np.nan, dtype=object)
    lookup[list(labels)] = list(labels.values())
    values = pd.Series(lookup[typed.codes[live]]).infer_objects()
    if typed.declared:
        return pd.Categorical(values, levels_of(typed, labels, [], rows).labels, ordered=True)
    return values.to_numpy(np.float64 if all(map(is_stored_number, labels.values())) else None)


def check_same_rows(first: pd.Index, second: pd.Index, names: tuple[str, str]) -> None:
    """Rows are paired by position, so refuse labels that suggest another pairing."""
    if len(first) != len(second):
        raise InputError(
            f"{names[0]} has {len(first):,} rows and {names[1]} has {len(second):,}; row i of each "
            "must describe the same match, so leave out those who have no partner"
        )
    if not first.equals(second) and (shared := first.isin(second)).mean() > 0.5:
        moved = np.flatnonzero(shared & (first.to_numpy() != second.to_numpy()))
        if len(moved):
            raise InputError(
                f"{names[0]} and {names[1]} have the same row labels in different orders, from "
                f"record {moved[0] + 1} on, as when one side has lost a row; drop the same rows of "
                "both and sort them alike, or pair them as they stand with reset_index(drop=True)"
            )
