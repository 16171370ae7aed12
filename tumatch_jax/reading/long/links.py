"""Find each person's spouse from the household, person and spouse numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..cell_values import identity, key, may_be_missing, readings, tidy
from . import conditions
from .columns import Table, code_type, combined, row_numbers

NOBODY, BROKEN = -1, -2
_TEXT = -(2**53)  # identifiers that are no numbers count up from here


def spouse_rows(
    table: Table, links: Sequence[str], market: Sequence[str], missing: Any
) -> np.ndarray:
    """(rows,) the position of each person's spouse, else `NOBODY` or `BROKEN`.

    A link holds if the two point at each other. Household numbers may start again in each `market`.
    """
    *household, person, spouse = links
    texts: dict[str, int] = {}
    people = _numbers(table, person, texts)
    pointers, is_blank = _identifiers(table, spouse, texts, conditions.entry(missing, spouse))
    if people.all():  # 0 is no spouse, unless somebody has that number
        is_blank |= pointers == 0
    married = np.flatnonzero(~is_blank).astype(row_numbers(len(table), 0).dtype)
    codes, count = _dense(np.concatenate([people, pointers[married]]))
    own, targets = codes[: len(table)], codes[len(table) :]
    homes = [_dense(_numbers(table, name, {})) for name in household]
    markets = [(table[name].codes, len(table[name].values)) for name in market]
    for parts in (homes, markets + homes) if markets else (homes,):
        keys = combined([*parts, (own, count)])[0]
        order = None if (keys[1:] > keys[:-1]).all() else np.argsort(keys, kind="stable")
        ordered = keys if order is None else keys[order]
        if order is None or not (repeated := ordered[1:] == ordered[:-1]).any():
            break
    else:
        assert order is not None
        k = repeated.argmax()
        raise table.error(
            order[k + 1],
            f"it has the {' and '.join(links[:-1])} of row {table.rows[order[k]]}; if the file "
            "pools samples, start links= with the column that tells them apart",
        )
    wanted = keys[married] - own[married] + targets
    del keys, homes, parts
    found = np.searchsorted(ordered, wanted).astype(married.dtype).clip(max=len(table) - 1)
    exists = ordered[found] == wanted
    del ordered, wanted
    found = found if order is None else order[found]
    spouses = np.full(len(table), NOBODY, married.dtype)
    spouses[married] = found
    holds = exists & (found != married)
    spouses[married[~holds]] = BROKEN
    holds &= spouses[found] == married
    spouses[married[~holds]] = BROKEN
    claimed = found[exists & ~holds]  # whoever is called a spouse may not be single
    spouses[claimed[spouses[claimed] == NOBODY]] = BROKEN
    return spouses


def _numbers(table: Table, name: str, texts: dict[str, int]) -> np.ndarray:
    numbers, is_blank = _identifiers(table, name, texts, ())
    if is_blank.any():
        raise table.error(is_blank.argmax(), f"{name} is missing; fill it in, or delete the row")
    return numbers


def _identifiers(
    table: Table, name: str, texts: dict[str, int], marks: Any
) -> tuple[np.ndarray, np.ndarray]:
    """A column as whole numbers, and where it is blank. `texts` numbers those that are text."""
    column = table[name]
    lookup = np.zeros(len(column.values), dtype=np.int64)
    blank = np.array([len(str(value)) < 9 and may_be_missing(value) for value in column.values])
    if marks := list(marks) if pd.api.types.is_list_like(marks) else [marks]:
        blank |= conditions.marked_values(table, name, marks)
    used = np.flatnonzero(~blank[1:]) + 1
    values = (column.aliases.get(value, (value,))[0] for value in column.values[used])
    lookup[used] = [_identifier(value, texts) for value in values]
    lookup = lookup.astype(code_type(int(np.abs(lookup).max())))
    if column.parsed is None:
        blank[0] = True
        return lookup[column.codes], blank[column.codes]
    parsed, is_blank = column.parsed, column.blank
    if parsed.dtype.kind == "f":
        parsed = np.where(np.isnan(parsed), 0, parsed)
        if (bad := (np.abs(parsed) >= 2**53) | (parsed != np.rint(parsed))).any():
            cause = f"{name} is {tidy(parsed[bad.argmax()])}, which is no exact whole number"
            raise table.error(bad.argmax(), f"{cause}; store the column as integers or text")
        parsed = parsed.astype(code_type(int(np.abs(parsed).max())))
    for number in map(identity, marks):
        is_blank |= (parsed == number) & (column.codes == 0) if isinstance(number, float) else False
    if len(lookup) == 1:
        return parsed, is_blank
    blank[0], coded = False, np.flatnonzero(column.codes)
    numbers = parsed.astype(np.promote_types(parsed.dtype, lookup.dtype))
    numbers[coded] = lookup[column.codes[coded]]
    is_blank[coded] = blank[column.codes[coded]]
    return numbers, is_blank


def _identifier(value: Any, texts: dict[str, int]) -> int:
    if isinstance(value, str) and value.isascii() and value.isalnum():  # the quick, usual case
        number, text = float(value) if value.isdecimal() else None, value.lower()
    else:  # 1,001 and 1.001 are both a thousand and one
        number, text = max(readings(value).values(), default=None), key(value)
    if number is not None and abs(number) < 2**53 and number % 1 == 0:
        return int(number)
    return texts.setdefault(text, _TEXT - len(texts))


def _dense(numbers: np.ndarray) -> tuple[np.ndarray, int]:
    """Codes from 0 up, and their bound."""
    low, high = int(numbers.min()), int(numbers.max())
    if low >= 0 and high < 2**31:
        return numbers, high + 1
    codes, values = pd.factorize(numbers)
    return codes.astype(code_type(len(values))), len(values)
