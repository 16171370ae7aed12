"""What a cell of text may be: blank, a number, a missing value or a total."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..model.spelling import is_stored_number, key, readings, tidy

_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "none", "null", "\\n", ".", "-"}
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # all that a float holds exactly
_SPREADSHEET_ERROR = re.compile(r"#(ref!|value!|div/0!|name\?|num!|null!|##+)")
_TOTAL = re.compile(
    r"((grand|sub|row|column|col)[ -]?)?(totals?|sum)|all|totaa?l|totale|totaux|total g[eé]n[eé]ral"
    r"|gesamt|gesamtergebnis|insgesamt|summe|suma|ensemble|total[ :(].*|.* total"
)


def is_blank(cell: Any) -> bool:
    if is_stored_number(cell):
        return bool(cell != cell)
    return not (isinstance(cell, str) and cell[:1].isalnum()) and not tidy(cell)


def column_key(cell: Any) -> str:
    return re.sub("[ _-]+", "_", key(cell))


def evident_decimal(cells: Iterable[Any]) -> str | None:
    """The decimal mark of the first cell that is a number under one mark only."""
    return next((next(iter(option)) for option in map(readings, cells) if len(option) == 1), None)


def numbers_of(
    cells: Sequence[Any], decimal: str | None, shown: str | None, delimiter: str | None
) -> tuple[np.ndarray, dict[int, str]]:
    """The cells as floats under one decimal mark, else NaN; and by position, doubts of that mark.

    `decimal` is the user's, and `shown` the mark of cells that were read before.
    """
    options = {k: readings(cell) for k, cell in enumerate(cells) if type(cell) not in (int, float)}
    mark = decimal or shown or next((min(own) for own in options.values() if len(own) == 1), None)
    # Commas between fields go with decimal points, unless the points look like 1.234 and 567.
    pointed = delimiter == "," and all("." in tidy(cells[k]) for k in options if options[k])
    numbers, doubts = list(cells), {}
    for k, own in options.items():
        numbers[k] = own.get(mark or ".", next(iter(own.values()), np.nan))
        if own and mark and mark not in own:
            reason = "as decimal= says" if decimal else "as in other cells"
            cause = f"is no number if {mark!r} is the decimal mark, {reason}; use one decimal mark"
            doubts[k] = f"{tidy(cells[k])!r} {cause} throughout"
        elif own and not mark and not pointed and own["."] != own[","]:
            cause = f"is {own['.']:g} with decimal='.' and {own[',']:g} with decimal=','"
            doubts[k] = f"{tidy(cells[k])!r} {cause}; pass the one that the file uses"
    try:
        return np.array(numbers, np.float64), doubts
    except OverflowError:  # Python's integers have no bound; as text they are infinite too
        return np.array([_as_float(number) for number in numbers]), doubts


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return np.inf if number > 0 else -np.inf


def widened(single: np.ndarray) -> np.ndarray:
    """Single-precision numbers as the decimals that they print as: 0.1, not 0.10000000149."""
    result = single.astype(np.float64)
    left = np.flatnonzero(np.isfinite(single) & (single != np.rint(single)))
    magnitude = np.floor(np.log10(np.abs(result[left]))).astype(int)
    for digits in (6, 7, 8, 9):
        scale = _POWERS_OF_TEN[np.clip(digits - 1 - magnitude, 0, 22)]
        rounded = np.rint(result[left] * scale) / scale
        same = rounded.astype(np.float32) == single[left]
        result[left[same]] = rounded[same]
        left, magnitude = left[~same], magnitude[~same]
    return result


def is_text(cell: Any) -> bool:
    return bool(tidy(cell)) and not readings(cell)


def may_be_missing(cell: Any) -> bool:
    """Whether some program writes this for a missing value. It may also be a type's name."""
    return key(cell) in _MISSING


def is_spreadsheet_error(cell: Any) -> bool:
    return bool(_SPREADSHEET_ERROR.fullmatch(key(cell)))


def is_total(cell: Any, counted: bool = True) -> bool:
    """Among rows that are not `counted` by weights, "all" is more likely an answer."""
    return bool(_TOTAL.fullmatch(key(cell).rstrip(":"))) and (counted or key(cell) != "all")


def distinct(cells: Any) -> tuple[np.ndarray, list[Any]]:
    """A code per cell, and the value of each code: long files hold few different cells."""
    codes, values = pd.factorize(np.asarray(cells, dtype=object).ravel(), use_na_sentinel=False)
    return codes.reshape(np.shape(cells)), list(values)


def each(function: Any, cells: Any, kind: type = bool) -> np.ndarray:
    """`function` of every cell."""
    codes, values = distinct(cells)
    return np.array([function(value) for value in values], dtype=kind)[codes]
