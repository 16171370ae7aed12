"""Cross-tables of couples with their singles or margins."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..model.matching import Matching, stacked
from ..model.spelling import identity
from ..model.variables import Variable, unknown_notes
from ..support import inputs
from ..support.errors import InputError
from . import type_labels
from .cell_values import is_total
from .formats.columns import common_order
from .formats.opening import Source
from .formats.sizes import within_memory
from .layouts.shapes import count_notes
from .layouts.wide import type_lists
from .layouts.wide.margins import CrossTable
from .layouts.wide.sheets import read_sheet
from .model_inputs import read_vector
from .tally import declare, with_facts
from .variables.order import arranged, check_order


@within_memory
def read_matching(
    source: Source,
    *,
    singles: Any = None,
    margins: Any = None,
    x: Any = None,
    y: Any = None,
    blank: float | None = None,
    suppressed: Any = None,
    forbidden: Any = None,
    unreported: Any = None,
    variances: Any = None,
    order: Mapping[str, Sequence[Any]] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Matching:
    """Read a cross-table of couples: a row per x type, a column per y type, labelled or plain.

    Args:
        source: a DataFrame, or the path of a file in any format that the manual lists.
        singles, margins: give one. Singles are the unmatched; margins count everyone. Either is a
            pair (x side, y side) of files or vectors, one source with a column for each side, or
            the label of the table's own column and row that hold them (a pair if they differ).
            `singles=False` declares couples-only data.
        x, y: the names of the attributes down the side and across the top; `y` is `x` by default.
        blank: the count in a blank cell. Without it a blank is an error, unless a total shows that
            it is zero, or the cell is forbidden or unreported.
        suppressed: what stands in place of a count that was withheld, such as "x" or ["..", "<5"].
            Those cells are unreported.
        forbidden, unreported: as in `Matching`.
        variances: the counts' sampling variances: a table laid out like `source`, or a tuple of
            that table and the singles' variances, in one source or one for each side.
        order: the levels of some attributes from lowest to highest. Types keep the table's order.
        encoding, decimal, sheet: as in `read_households`. "book.xlsx#Singles" also names a sheet.

    >>> table = pd.DataFrame([[3, 1, 5], [0, 2, 4], [6, 7, 0]], *[["a", "b", "single"]] * 2)
    >>> read_matching(table, singles="single")
    Matching(2 x 2 types, 6 couples, 9 + 13 singles)
    """
    if singles is not None and margins is not None:
        raise InputError("give singles or margins, not both")
    if singles is True or isinstance(margins, bool):
        raise InputError("singles or margins is a bool; only singles=False means something")
    kind, given = ("singles", singles) if margins is None else ("margins", margins)
    options = {"encoding": encoding, "decimal": decimal}
    grid = read_sheet(source, "source", sheet=sheet, **options)
    table = CrossTable.read(grid, x, y, suppressed)
    name, passed = table.body.name, None if given is None or given is False else kind
    claimed = _claimed(table, given, passed)
    xs, ys = table.labels(claimed)
    people = (
        [] if passed is None else _people(table, given, kind, claimed, (xs, ys), blank, options)
    )
    coded = [] if grid.frame is None else grid.frame.attrs.get("aliases", {}).values()
    known = {
        f"{attribute}_{side}": Variable(tuple(xs.unique(k).tolist()), (), own)
        for k, (attribute, own) in enumerate(zip(xs.names, coded, strict=False))
        for side in "xy" * bool(own)
    }
    (xs, ys), notes = _ranked(table, [side.index for side in people] or [xs, ys], order, known)
    declared = forbidden, unreported
    forbidden, unreported, remarks = type_labels.declared_cells(xs, ys, {}, known, declared)
    unreported = unreported | (table.withheld[table.inner(claimed)] & ~forbidden)
    couples = pd.DataFrame(table.couples(claimed, passed, blank, forbidden, unreported), xs, ys)
    counts = [side.to_numpy() for side in people]
    if given is None:
        raise InputError(
            f"{name} holds couples; say who else there is with singles= (the unmatched) or "
            "margins= (everyone), or pass singles=False for couples-only data"
        )
    if singles is False:
        table.refuse_bare_totals()
    if kind == "margins" and unreported.any():
        raise InputError(
            f"{name}: margins less the reported couples would count the unreported ones as "
            "singles; give the singles themselves instead"
        )
    matching = Matching(couples, *counts) if margins is None else _of_margins(couples, counts, name)
    if variances is not None and not isinstance(variances, Matching):
        inside = given if kind == "singles" and None not in claimed else None
        variances = _variances(variances, matching, inside, (x, y, suppressed or ()), options)
    data = declare(matching, name, forbidden, unreported, variances)
    notes += remarks + count_notes(data, bool((stacked(data) % 1 > 1e-6).any()), False)
    return with_facts(
        data, notes=tuple(notes), variables=known, fates=table.fates(grid, claimed[0])
    )


def _ranked(
    table: CrossTable, labels: Sequence[pd.Index], order: Any, known: Mapping[str, Variable]
) -> tuple[list[pd.Index], list[str]]:
    """Both sides' labels in the same order, with ranked attributes as ordered categoricals."""
    if order is not None and not isinstance(order, Mapping):
        raise InputError(f"order is {order!r}; give a dict of levels by attribute")
    names = [name for index in labels for name in index.names if name is not None]
    if order and not names:
        raise InputError("order needs the attributes' names; name them in the corner or with x=")
    check_order(order, names)
    levels = [[index.get_level_values(k) for k in range(index.nlevels)] for index in labels]
    uses: dict[Any, list[tuple[int, int]]] = {}
    for side, index in enumerate(labels):
        for k, name in enumerate(index.names):
            uses.setdefault(k if name is None else name, []).append((side, k))
    notes = []
    for name, places in uses.items():
        found = [levels[side][k].unique().tolist() for side, k in places]
        declared = [dict(enumerate(table.axes[side].declared)).get(k, []) for side, k in places]
        both = replace(known.get(f"{name}_x", Variable(())), levels=tuple(itertools.chain(*found)))
        stated = [next(iter(both.named(own)), own) for own in (order or {}).get(name, ())]
        notes += unknown_notes("order=", name, stated, [both])
        for (side, k), own, given in zip(places, found, declared, strict=True):
            made = arranged(own, both.levels, stated or common_order(declared) or given)
            if stated and not made.ranked:
                odd = next(label for label in own if identity(label) not in map(identity, stated))
                raise InputError(f"{table.body.name}: {odd!r} is not in order[{name!r}]; add it")
            # Bands that a table lists in another order keep its first one as the reference level.
            if made.ranked and (
                stated or any(declared) or [v for v in made.labels if v in own] == own
            ):
                levels[side][k] = made.at([*map(made.labels.index, levels[side][k])])
    return [
        type_labels.joined_levels(own, i.names) for own, i in zip(levels, labels, strict=True)
    ], notes


def _pair(given: Any) -> list[Any] | None:
    return list(given) if isinstance(given, tuple | list) and len(given) == 2 else None


def _claimed(table: CrossTable, given: Any, passed: str | None) -> tuple[int | None, ...]:
    """The table's own row (y side) and column (x side) of singles or margins."""
    labels = _pair(given) or [given] * 2
    claimed = table.find(0, labels[1]), table.find(1, labels[0])
    table.refuse_unclaimed(claimed, passed)
    if (
        passed == "singles"
        and any(is_total(label) for label in labels if isinstance(label, str))
        and claimed != (None, None)
    ):
        raise InputError(
            f"{table.body.name}: {given!r} is a total; if it counts everyone, pass it as margins="
        )
    return claimed


def _people(
    table: CrossTable,
    given: Any,
    kind: str,
    claimed: tuple[int | None, ...],
    labels: tuple[pd.Index, pd.Index],
    blank: float | None,
    options: dict[str, Any],
) -> list[pd.Series]:
    """Each side's singles or margins in the table's order. They label a plain table's types."""
    name, pair = table.body.name, _pair(given)
    if pair is None and claimed == (None, None):
        if isinstance(given, str) and given.isalpha() and not os.path.exists(given):
            raise InputError(f"{name} has no row or column {given!r}, and no file has that name")
        sides: list[Any] = type_lists.two_columns(read_sheet(given, kind, **options), *labels)
        pair = [given] * 2
    elif pair is None and None in claimed:
        lacking = "row" if claimed[0] is None else "column"
        raise InputError(
            f"{name} has no {lacking} {given!r}; give {kind} as a pair (x side, y side)"
        )
    else:
        pair, sides = pair or [name] * 2, []
        for axis, (line, part) in enumerate(zip(claimed[::-1], pair, strict=True)):
            if line is not None:
                sides.append(table.line(axis, line, claimed[axis], blank))
                pair[axis] = name
            elif isinstance(part, str | os.PathLike | pd.DataFrame | pd.Series):
                like = labels[axis] if table.axes[axis].names else None
                sides.append(read_vector(part, kind, like=like, **options))
            else:
                sides.append(pd.Series(part) if isinstance(part, dict) else part)

    people = []
    for axis, (side, part) in enumerate(zip(sides, pair, strict=True)):
        file = f" in {part}" if isinstance(part, str | os.PathLike) else ""
        where, index = f"the {'xy'[axis]} side's {kind}{file}", labels[axis]
        if isinstance(part, pd.Series) and not isinstance(side, pd.Series):
            side = pd.Series(side)  # its labels are 0, 1, ...
        if (
            isinstance(side, pd.Series)
            and not table.axes[axis].names
            and set(side.index) != set(index)
        ):
            index = side.index if len(side) == len(index) else index
        elif isinstance(side, pd.Series):
            side = side.set_axis(type_labels.spelled_as(side.index, index))
        people.append(pd.Series(inputs.counts(side, where, index), index))
    return people


def _of_margins(couples: pd.DataFrame, people: list[np.ndarray], name: str) -> Matching:
    try:
        matching = Matching.from_margins(couples, *people)
    except InputError as error:
        raise InputError(f"{name}: {error}; if these are the unmatched, pass singles=") from None
    if not matching.x_singles.any() and not matching.y_singles.any():
        raise InputError(
            f"{name}: the margins are just the sums of the couples; give margins that count "
            "singles too, or pass singles=False for couples-only data"
        )
    return matching


def _variances(
    given: Any, data: Matching, inside: Any, layout: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Any, ...]:
    """As `Matching` takes them. `inside` labels the singles, if the main table holds them."""
    source, *rest = given if isinstance(given, tuple) and given else (given,)
    singles = tuple(rest) if len(rest) > 1 else rest[0] if rest else inside
    if len(rest) > 2 or (singles is not None) != data.has_singles:
        wanted = (
            "a tuple (couples, x side's singles, y side's)" if data.has_singles else "one table"
        )
        raise InputError(f"variances must be {wanted}, since the counts are")
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        source = pd.DataFrame(inputs.aligned(source, "variances", data.x_labels, data.y_labels))
        layout = None, None, ()
    table = CrossTable.read(read_sheet(source, "variances", **options), *layout)
    claimed = _claimed(table, singles, "variances")
    xs, ys = labels = table.labels(claimed)
    none = np.zeros((len(xs), len(ys)), dtype=bool)
    couples = table.couples(claimed, "singles", 0, none, none)
    people = (
        [] if singles is None else _people(table, singles, "variances", claimed, labels, 0, options)
    )
    own = (data.x_labels, data.y_labels)
    axes = [
        like
        if isinstance(found, pd.RangeIndex) and len(found) == len(like)
        else type_labels.spelled_as(found, like)
        for found, like in zip([side.index for side in people] or labels, own, strict=True)
    ]
    return pd.DataFrame(couples, *axes), *map(pd.Series.set_axis, people, axes)
