"""Compare cells with what the user gives in missing=, where= and their like: by value."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError
from ..cell_values import column_key, evident_decimal, identity, may_be_missing, tidy
from .columns import Column, Table, objects


def meanings(table: Table, name: str) -> list[float | str]:
    """The number that each of a column's values spells, or else its key."""
    values = table[name].values
    decimal = table.decimal or evident_decimal(cell for cell in values if isinstance(cell, str))
    return [identity(value, decimal) for value in values]


def value_codes(table: Table, name: str) -> tuple[np.ndarray, int]:
    """(rows,) codes that two spellings of one value share, and their bound."""
    codes, values = pd.factorize(objects(meanings(table, name)))
    return codes[table[name].codes], len(values)


def quantities(table: Table, name: str) -> np.ndarray:
    """The number that each of a column's values spells, or else its Stata code, or else NaN."""
    column = table[name]
    codes = [column.aliases.get(value, (np.nan,))[0] for value in column.values]
    pairs = zip(meanings(table, name), codes, strict=True)
    return np.array([code if isinstance(number, str) else number for number, code in pairs], float)


def marked_values(table: Table, name: str, marks: Any) -> np.ndarray:
    """Which of a column's values are among the marks, as text, as a number or as a Stata code."""
    column = table[name]
    spellings: list[dict[Any, list[int]]] = [{}, {}, {}]
    for code, (value, meaning) in enumerate(zip(column.values, meanings(table, name), strict=True)):
        # Declared levels are distinct even if they look alike.
        exact: list[Any] = [tidy(value)] if column.declared else []
        others = [identity(alias) for alias in column.aliases.get(value, ())]
        for found, names in zip(spellings, (exact, [meaning], others), strict=True):
            for spelling in names:
                found.setdefault(spelling, []).append(code)
    chosen = np.zeros(len(column.values), dtype=bool)
    for mark in marks if pd.api.types.is_list_like(marks) else [marks]:
        meaning = identity(mark, table.decimal)
        tried = map(dict.get, spellings, (tidy(mark), meaning, meaning))
        chosen[next(filter(None, tried), [])] = True
    return chosen


def is_test(condition: Any) -> bool:
    """Whether a condition is a slice or a function, which a missing value never meets."""
    return isinstance(condition, slice) or callable(condition)


def meets(table: Table, name: str, condition: Any, rows: np.ndarray) -> np.ndarray:
    """Which of the `rows` hold a value, one of a list, one in a slice, or one a function likes."""
    column = table[name]
    if not is_test(condition):
        return marked_values(table, name, condition)[column.codes] & rows
    chosen, used = np.zeros(len(column.values), dtype=bool), column[rows].used()
    spelled, numbers = meanings(table, name), quantities(table, name)
    for code in used:
        text, number = tidy(column.values[code]), numbers[code]
        try:
            if not isinstance(condition, slice):
                chosen[code] = condition(text if isinstance(spelled[code], str) else number)
            elif condition.step is not None or np.isnan(number):
                raise ValueError("a slice takes numbers, and no step")
            else:
                low, high = condition.start, condition.stop
                chosen[code] = (low is None or low <= number) and (high is None or number <= high)
        except (TypeError, ValueError) as error:
            raise table.error(
                (rows & (column.codes == code)).argmax(),
                f"the condition on {name!r} fails on {text!r} ({error}); list the values to keep",
            ) from None
    return chosen[column.codes] & rows


def absent(table: Table, name: str, marks: Any = ()) -> np.ndarray:
    """(rows,) the cells that are blank, among the marks, or "NA" and its like among numbers."""
    column = table[name]
    chosen = marked_values(table, name, marks)
    chosen[0] = True
    unclear = np.array([may_be_missing(value) for value in column.values])
    if unclear.any() and is_numeric(table, name, ~(chosen | unclear)):
        chosen |= unclear
    return chosen[column.codes]


def is_numeric(table: Table, name: str, among: np.ndarray) -> bool:
    """Whether those of the column's values that occur, and there are some, are all numbers."""
    spelled, used = meanings(table, name), table[name].used()
    return {type(spelled[code]) for code in used[among[used]]} == {float}


def undeclared(table: Table, name: str, marks: Any) -> Column:
    """The column, whose declared levels no longer include the marks of a missing value."""
    column = table[name]
    if not column.declared:
        return column
    levels = replace(column, values=objects(column.declared))
    marked = marked_values(table.with_columns({name: levels}), name, marks)
    return replace(column, declared=list(levels.values[~marked]))


def by_name(given: Any, argument: str, known: Collection[str] | None = None) -> dict[str, Any]:
    """An argument that is a dict by attribute or column, checked."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} is {given!r}; give a dict by attribute or column")
    for name in given if known is not None else ():
        if column_key(name) not in map(column_key, known or ()):
            inputs.one_of(name, f"a key of {argument}", dict.fromkeys(known or ()))
    return dict(given)


def entry(given: Any, *names: str, default: Any = ()) -> Any:
    """An argument's value for the first of the names that it has, or for all if it is no dict."""
    if not isinstance(given, Mapping):
        return default if given is None else given
    entries = {column_key(name): value for name, value in given.items()}
    return next((entries[key] for key in map(column_key, names) if key in entries), default)
