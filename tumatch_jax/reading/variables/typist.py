"""From raw columns to typed ones: numbers, flags or categories, and their kinds of missing.

Typing refuses nothing. It records doubts, which a layout raises if a row that counts has one.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.spelling import identity, is_stored_number, key, readings, tidy
from ...model.variables import Aliases, Variable, is_flag, unknown_notes
from ...support.inputs import listed
from ..arguments import as_list, entry
from ..cell_values import is_total, may_be_missing, numbers_of
from ..formats.columns import Column, Table, common_order, objects
from .order import sorted_bands
from .typed import State, Typed
from .value_labels import worded

_FLAGS = {"true": True, "false": False}
_MARKS = {"missing": State.MARKED, "unanswered": State.UNANSWERED}


class Typist:
    """Types the columns of a table, whose rows stand for `sizes` rows each, and keeps `notes`.

    `given` are the readers' arguments `missing`, `unanswered`, `order` and `bands`, and whether
    the rows are `counted` by weights.
    """

    def __init__(self, table: Table, sizes: Any = None, **given: Any) -> None:
        self.table, self.sizes, self.notes, self.given = table, sizes, list(table.notes), given
        self.order = given["order"] if isinstance(given.get("order"), Mapping) else {}
        self.found: dict[tuple[str, Any], bool] = {}  # whether some cell has a mark
        self._spelled = {text for c in table.columns.values() for text in _among_numbers(c)}

    def variable(
        self, title: str, names: Sequence[str], also: Sequence[str] = (), codes: bool = False
    ) -> list[Typed]:
        """The columns that hold one variable, on either side.

        Marks are found by column, under `also`, or by `title`. With `codes`, labels make no texts.
        """
        marks = [self.marks(name, *also, title) for name in names]
        return self.typed(title, [self.table[name] for name in names], marks, codes)

    def marks(self, *keys: str, named_only: bool = False) -> list[tuple[str, Any]]:
        """(argument, mark) for a column that goes by those keys."""
        given = {k: self.given.get(k) for k in _MARKS}
        kinds = [k for k in given if isinstance(given[k], Mapping) or not named_only]
        return [(kind, mark) for kind in kinds for mark in as_list(entry(given[kind], *keys))]

    def typed(
        self, title: str, raw: Sequence[Column], marks: Sequence[Any] = (), codes: bool = False
    ) -> list[Typed]:
        raw = [column.compact() for column in raw]
        columns, aliases = zip(*worded(raw, title, codes, self.notes), strict=True)
        # An order without labels is the variable's, and holds on a side that declares none.
        shared = () if any(aliases) else common_order([column.order for column in columns])
        marks, spelling, found = marks or [()] * len(raw), self._spelling(columns), []
        is_text = self._is_text(title, columns, [mark for own in marks for _, mark in own])
        for k, column in enumerate(columns):
            column = replace(column, order=shared or column.order)
            typed = self._read(title, column, aliases[k], spelling, is_text)
            found.append(self._with_missing(typed, raw[k], marks[k]))
        stated, bands = list(self.order.get(title, ())), entry(self.given.get("bands"), title)
        is_for_bands = isinstance(bands, Mapping) and {*map(tidy, bands)} <= {*map(tidy, stated)}
        if is_for_bands or not any(own.variable.named(name) for own in found for name in stated):
            stated = []  # it is for the bands, or else the tally refuses it
        self.notes += unknown_notes("order=", title, stated, (own.variable for own in found))
        texts = (own.texts[own.states == State.VALUE] for own in found if not own.is_numeric)
        bands = sorted_bands({text for own in texts for text in own})
        return [self._ranked(own, stated, bands) for own in found]

    def _spelling(self, columns: Sequence[Column]) -> dict[str, str]:
        """For each text its commonest spelling, but levels that a source tells apart stay so."""
        uses: Counter[str] = Counter()
        for column in columns:
            counts = np.bincount(column.codes, self.sizes, len(column.values))
            for cell, count in zip(column.values, counts.tolist(), strict=True):
                uses[tidy(cell) if isinstance(cell, str) else ""] += count
        best: dict[str, str] = {}
        for text in sorted(uses, key=lambda text: (-uses[text], text.isupper(), len(text), text)):
            best.setdefault(key(text), text)
        apart = {k for c in columns for k, n in Counter(map(key, c.order)).items() if n > 1}
        return {k: text for k, text in best.items() if k not in apart}

    def _is_text(self, title: str, columns: Sequence[Column], marks: Sequence[Any]) -> bool:
        """Whether the format declares as text what numbers could not stand for.

        They would lose the zero of "01", or make one code of "2.1" and "2.10".
        """
        marked, seen = set(map(identity, marks)), dict[Any, set[str]]()
        for cell in (cell for own in columns for cell in own.values if isinstance(cell, str)):
            if re.fullmatch(r"\d+(\.\d+)?", text := cell.strip()) and float(text) not in marked:
                seen.setdefault(float(text), set()).add(re.sub(r"\.0+$", "", text))
        merged = next((sorted(texts) for texts in seen.values() if len(texts) > 1), None)
        if self.table.delimiter is None:
            return bool(merged) or any(re.match(r"0\d", min(texts)) for texts in seen.values())
        if merged:
            cure = "if they are two codes, load the column as text and pass the DataFrame"
            self.notes.append(f"In {title}, {listed(merged)} are read as one number; {cure}.")
        return False

    def _read(
        self, title: str, column: Column, aliases: Aliases, spelling: Any, is_text: bool
    ) -> Typed:
        """What each cell spells. The declared levels are read with them, as some have no cell."""
        table, count = self.table, len(column.values)
        cells = ["", *column.values[1:], *column.order]
        numbers, doubts = numbers_of(cells, table.decimal, column.decimal, table.delimiter)
        for k in np.flatnonzero(np.isinf(numbers)).tolist():  # integers may exceed any float
            cells[k] = float(numbers[k]) if type(cells[k]) is int else cells[k]
        words = [k for k, cell in enumerate(cells) if not (is_stored_number(cell) or is_flag(cell))]
        spelled = {k: float(numbers[k]) for k in words if not (is_text or np.isnan(numbers[k]))}
        texts, states = objects(cells), np.zeros(len(cells), np.int8)
        texts[words] = objects(spelling.get(key(cells[k]), tidy(cells[k])) for k in words)
        levels = texts.copy()
        levels[list(spelled)] = objects(int(v) if v.is_integer() else v for v in spelled.values())
        for k in set(words) - spelled.keys():
            is_sum = is_total(texts[k], self.given.get("counted", False))
            states[k] = State.DOUBTFUL if may_be_missing(texts[k]) else is_sum
        states[0], by_cell = State.BLANK, dict(zip(cells, levels, strict=True)) if aliases else {}
        aliases = tuple((name, by_cell.get(level, level)) for name, level in aliases)
        variable = Variable(tuple(levels[:count]), tuple(levels[count:]), aliases, table.decimal)
        parts = states[:count], texts[:count], {} if is_text else doubts, list(texts[count:])
        return Typed(table, title, variable, column.codes, *parts)

    def _with_missing(self, typed: Typed, raw: Column, marks: Sequence[Any]) -> Typed:
        """The kinds of missing, which settle whether the rest are numbers or flags."""
        variable, states, marked = typed.variable, typed.states, set()
        declared = np.array([False, *map(raw.is_unanswered, raw.values[1:])])
        states[declared] = State.UNANSWERED
        for kind, mark in marks:
            # missing=0 does not mean False.
            named = [v for v in variable.named(mark) if not is_flag(v) or key(mark) in _FLAGS]
            found = np.array([level in named for level in variable.levels])
            states[found & ((states != State.BLANK) | (kind != "missing"))] = _MARKS[kind]
            self.found[kind, mark] = bool(self.found.get((kind, mark)) or found.any())
            marked.update(named)
        codes = raw.values[declared & (states == State.UNANSWERED)]
        if len(codes) and all(self.given.get(kind) is None for kind in _MARKS):
            shown = listed([(k, raw.labels[k]) if k in raw.labels else k for k in codes])
            self.notes.append(
                f"The file declares {shown} as no answer in {typed.title}. If one of these means "
                f"that there is no partner, name it, as in missing={codes[0]!r}."
            )
        levels, answers = objects(variable.levels), states == State.VALUE
        is_numeric = answers.any() and all(map(is_stored_number, levels[answers]))
        if self.table.delimiter and all(key(text) in _FLAGS for text in levels[answers]):
            levels[answers] = [_FLAGS[key(text)] for text in levels[answers]]
        # "None" is a level wherever levels are declared. "N/A" is so only if order= says so.
        types = {"none"} & set(map(key, typed.declared)) | set(
            map(key, self.order.get(typed.title, ()))
        )
        for k in np.flatnonzero(states == State.DOUBTFUL):
            if key(levels[k]) in types:
                states[k] = State.VALUE
            elif self.given.get("missing") is not None:
                states[k] = State.SPELLED if is_numeric else State.VALUE
            elif is_numeric or levels[k] in self._spelled:
                states[k] = State.SPELLED
        ranked = [k for k, level in enumerate(variable.order) if level not in marked]
        order = tuple(variable.order[k] for k in ranked)
        variable = replace(variable, levels=tuple(levels), order=order)
        texts = [typed.declared[k] for k in ranked]
        return replace(typed, variable=variable, declared=texts, is_numeric=is_numeric)

    def _ranked(self, typed: Typed, stated: list[Any], bands: list[str]) -> Typed:
        """As `order` states it, else as the source declares, else as bands."""
        own, direct = typed.variable, replace(typed.variable, aliases=())
        stated = [name if direct.named(name) else (own.named(name) or [name])[0] for name in stated]
        if names := stated or (() if typed.declared else bands):
            own = replace(
                own, order=tuple(v for name in names for v in direct.named(name) or [name])
            )
        return replace(typed, variable=own, stated=stated or self.order.get(typed.title))

    def all_notes(self) -> list[str]:
        for kind in _MARKS:
            unseen = [mark for (own, mark), seen in self.found.items() if own == kind and not seen]
            self.notes += [f"No cell holds {listed(unseen)}, which {kind}= names."] * bool(unseen)
        return list(dict.fromkeys(self.notes))


def _among_numbers(column: Column) -> list[str]:
    """The texts such as "NA" in a column that otherwise holds numbers."""
    texts = [cell for cell in column.values if isinstance(cell, str) and not cell[-1:].isdigit()]
    words = [tidy(text) for text in texts if not (is_total(text) or readings(text))]
    if not (words and all(map(may_be_missing, words))):
        return []
    others = (cell for cell in column.values[1:] if not (is_total(cell) or may_be_missing(cell)))
    are_numbers = set(map(bool, map(readings, others)))
    return words if are_numbers == {True} or (not are_numbers and column.parsed is not None) else []
