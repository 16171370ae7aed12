"""From the columns of partners' attributes, or of the markets' variables, to types."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError
from .. import level_order, type_labels
from ..cell_values import identity, key
from ..level_order import Levels, Order
from . import conditions
from .bands import banded
from .columns import Table, combined
from .groups import Groups


@dataclass(frozen=True)
class Side:
    """The column of each attribute, and the rows that have this partner."""

    columns: Mapping[str, str]
    present: np.ndarray


@dataclass(frozen=True)
class Types:
    """The types of a side in order, and each row's position among them; -1 if it has none."""

    labels: pd.Index
    codes: np.ndarray


def read_types(
    groups: Groups, sides: Sequence[Side], order: Order, bands: Mapping[str, Any]
) -> tuple[list[Types], list[str]]:
    """Each side's types, and notes."""
    table = groups.table
    uses: dict[str, list[tuple[str, np.ndarray]]] = {}
    for side in sides:
        for name, column in side.columns.items():
            uses.setdefault(name, []).append((column, side.present))
    notes = [note for name in uses if (note := _labelled_numbers(table, name, uses[name]))]
    banded_names = [
        name for name in uses if conditions.entry(bands, name, default=None) is not None
    ]
    for name in banded_names:
        table = table.with_columns(banded(table, name, conditions.entry(bands, name), uses[name]))
    labels = _labels(table, groups.sizes, dict(use for own in uses.values() for use in own))
    levels, ranks = {}, {}
    for name, own in uses.items():
        columns = [column for column, _ in own]
        arranged = level_order.arrange(
            [list(dict.fromkeys(labels[column].values())) for column in columns],
            [table[column].declared for column in columns],
            order.get(name) if isinstance(order, Mapping) else None,
            partial(_unstated, table, name, own, labels),
            lend=not any(table[column].aliases for column in columns),  # labels are per variable
        )
        for column, found in zip(columns, arranged, strict=True):
            place = {label: k for k, label in enumerate(found.labels)}
            lookup = np.zeros(len(table[column].values), dtype=np.intp)
            lookup[list(labels[column])] = [place[label] for label in labels[column].values()]
            ranks[column] = lookup[table[column].codes]
            ranked = found.ranked and (order != "file" or name in banded_names)
            levels[column] = Levels(found.labels, ranked)
    return [_types(side, levels, ranks, sort=order != "file") for side in sides], notes


def _labels(
    table: Table, sizes: np.ndarray, columns: Mapping[str, np.ndarray]
) -> dict[str, dict[int, Any]]:
    """For each column, the label of each code that occurs in its rows."""
    codes, found, counts, apart = [], [], [], set()
    for column, rows in columns.items():
        sheet, used = table.distinct(column, rows)
        codes.append(used.tolist())
        found.append(type_labels.read_levels(sheet, 0))
        counts.append(np.bincount(table[column].codes[rows], sizes[rows])[used])
        keys = pd.Index([key(level) for level in table[column].declared or ()])
        apart |= set(keys[keys.duplicated()])  # declared levels never merge
    return {
        column: {
            code: old if apart and key(old) in apart else new
            for code, old, new in zip(used, before.tolist(), after.tolist(), strict=True)
        }
        for column, used, before, after in zip(
            columns, codes, found, type_labels.respell(found, counts), strict=True
        )
    }


def _unstated(
    table: Table,
    name: str,
    uses: Sequence[tuple[str, np.ndarray]],
    labels: Mapping[str, Mapping[int, Any]],
    side: int,
    label: Any,
) -> InputError:
    column, rows = uses[side]
    codes = [code for code, own in labels[column].items() if own == label]
    position = (rows & np.isin(table[column].codes, codes)).argmax()
    return table.error(position, f"{label!r} is not in order[{name!r}]; add it")


def _types(
    side: Side, levels: Mapping[str, Levels], ranks: Mapping[str, np.ndarray], sort: bool
) -> Types:
    columns = list(side.columns.values())
    joint, _ = combined((ranks[name][side.present], len(levels[name].labels)) for name in columns)
    own, distinct = pd.factorize(joint, sort=sort)
    example = np.empty(len(distinct), dtype=np.intp)
    example[own] = np.flatnonzero(side.present)
    parts = [levels[name].at(ranks[name][example]) for name in columns]
    codes = np.full(len(side.present), -1)
    codes[side.present] = own
    return Types(type_labels.joined_levels(parts, list(side.columns)), codes)


def _labelled_numbers(table: Table, name: str, uses: Sequence[tuple[str, np.ndarray]]) -> str:
    """A note on the Stata labels of a quantity, which may mark codes that are no values."""
    labelled = {}
    for column in (table[column][rows] for column, rows in uses):
        for value in column.values[column.used()] if column.aliases and not column.declared else ():
            code, label = column.aliases.get(value, (value, value))
            if identity(label) != code:
                labelled[code] = label
    if not labelled:
        return ""
    return (
        f"{name!r} is read as a number, including its labelled codes "
        f"{inputs.listed(sorted(labelled.items()))}. Leave out any that is not a value."
    )
