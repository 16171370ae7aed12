"""Which rows of a variable meet a condition, and the bands that conditions or cuts make of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...model.spelling import is_stored_number, tidy
from ...model.variables import Caller, alphabet_notes, unknown_notes
from ...support import inputs
from ...support.errors import InputError
from ..arguments import as_list
from ..formats.columns import Column, objects
from .typed import Typed
from .typist import Typist

Uses = Sequence[tuple[Typed, np.ndarray]]  # one variable's columns, each with the rows that count


def meets(typist: Typist, uses: Uses, condition: Any, argument: str) -> list[np.ndarray]:
    """Which rows hold a value, one of a list, one in a slice, or one that a function likes.

    A missing value meets no slice and no function.
    """
    title, variables = uses[0][0].title, [typed.variable for typed, _ in uses]
    if not (isinstance(condition, slice) or callable(condition)):
        names = as_list(condition)
        found = [typed.variable.among(names)[typed.codes] & rows for typed, rows in uses]
        names = [] if isinstance(condition, range) else names
    else:
        callers = list(map(Caller, variables))
        found = [
            _tested(*use, condition, caller) for use, caller in zip(uses, callers, strict=True)
        ]
        names = [name for caller in callers for name in caller.names]
        typist.notes += [n for caller in callers for n in alphabet_notes(argument, title, caller)]
    typist.notes += unknown_notes(argument, title, names, variables)
    return found


def _tested(typed: Typed, rows: np.ndarray, condition: Any, caller: Caller) -> np.ndarray:
    variable, rows = typed.variable, rows & ~typed.lacking
    typed.refuse_doubts(rows)
    chosen = np.zeros(len(variable.levels), dtype=bool)
    for code in typed.used(rows):
        level = variable.levels[code]
        try:
            if callable(condition):
                chosen[code] = caller(
                    condition, np.float64(level) if is_stored_number(level) else level
                )
            elif condition.step is not None:
                raise ValueError("a slice takes no step")
            else:
                ends = ("ge", condition.start), ("le", condition.stop)
                chosen[code] = all(
                    variable.compares(level, *end) for end in ends if end[1] is not None
                )
        except (TypeError, ValueError, KeyError, AttributeError, ArithmeticError) as error:
            cause = f"the condition on {typed.title!r} fails on {{}} ({error})"
            typed.refuse(rows & (typed.codes == code), f"{cause}; list the values, or pass order=")
    return chosen[typed.codes] & rows


def banded(typist: Typist, uses: Uses, bands: Any) -> list[Typed]:
    """`bands` is the values at which a new band starts, or a dict from its label to a condition."""
    if bands is None:
        return [typed for typed, _ in uses]
    name = uses[0][0].title
    if isinstance(bands, Mapping) and bands:
        labels, codes = list(bands), []
        by_band = [meets(typist, uses, rule, "bands=") for rule in bands.values()]
        for (typed, rows), met in zip(uses, np.swapaxes(by_band, 0, 1), strict=True):
            bad = rows & (met.sum(0) != 1)
            cause = f"is in {met[:, bad.argmax()].sum()} of bands[{name!r}]"
            typed.refuse(bad, f"{{}} {cause}; put each value in one band")
            codes.append(met.argmax(0))
    else:
        cuts, values = _cuts(bands, name), [_numbers(*use) for use in uses]
        whole = all(np.isfinite(part).all() and not (part % 1).any() for part in (cuts, *values))
        labels = _labels(cuts, whole)
        codes = [np.searchsorted(cuts, part, side="right") for part in values]
    columns = [
        Column((code + 1) * rows, objects([None, *labels]), order=labels)
        for (_, rows), code in zip(uses, codes, strict=True)
    ]
    stated = typist.order.get(name)
    stated = stated if stated and set(map(tidy, stated)) & set(map(tidy, labels)) else None
    return [replace(typed, stated=stated) for typed in Typist(typist.table).typed(name, columns)]


def _cuts(bands: Any, name: str) -> np.ndarray:
    try:
        cuts = inputs.as_floats(bands, name)
    except InputError:
        cuts = np.array([])
    if cuts.ndim != 1 or not (np.diff(cuts) > 0).all() or not np.isfinite(cuts).any():
        raise InputError(
            f"bands[{name!r}] is {bands!r}; give the rising values at which a band starts, such "
            "as [25, 35], or a dict from each band's label to its values"
        )
    return cuts[np.isfinite(cuts)]


def _numbers(typed: Typed, rows: np.ndarray) -> np.ndarray:
    by_level = np.array([typed.variable.number(level) for level in typed.variable.levels], float)
    numbers = np.where(rows, by_level[typed.codes], 0)
    cure = "correct the cell, or give the bands as a dict of their values"
    typed.refuse(
        np.isnan(numbers), f"{{}} is no number, so bands[{typed.title!r}] cannot place it; {cure}"
    )
    typed.refuse_doubts(rows)
    return numbers


def _labels(cuts: np.ndarray, whole: bool) -> list[str]:
    def between(low: float, high: float) -> str:
        if not whole:
            return f"{tidy(low)} to under {tidy(high)}"
        joint = " to " if low < 0 else "-"
        return tidy(low) if high == low + 1 else f"{tidy(low)}{joint}{tidy(high - 1)}"

    inner = [between(low, high) for low, high in pairwise(cuts)]
    return [f"under {tidy(cuts[0])}", *inner, f"{tidy(cuts[-1])}+"]
