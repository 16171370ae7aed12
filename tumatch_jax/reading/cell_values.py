"""What one cell says: its tidy text, the number it spells, whether it announces a total."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_LOOKALIKES = _FULL_WIDTH | str.maketrans("‐‑–—−’", "-----'")
_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "none", "null", "\\n", ".", "-"}
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # all that a float holds exactly
_SPREADSHEET_ERROR = re.compile(r"#(ref!|value!|div/0!|name\?|num!|null!|##+)")
_TOTAL = re.compile(
    r"((grand|sub|row|column|col)[ -]?)?(totals?|sum)|all|totaa?l|totale|totaux|total g[eé]n[eé]ral"
    r"|gesamt|gesamtergebnis|insgesamt|summe|suma|ensemble|total[ :(].*|.* total"
)


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(?P<gap>[{thousands} '’])\d{{3}}((?P=gap)\d{{3}})*)"
    point = re.escape(decimal)
    return re.compile(rf"[+-]?(({whole}({point}\d*)?|{point}\d+)(e[+-]?\d+)?|inf|infinity)")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def tidy(cell: Any) -> str:
    """The cell as text without stray spaces; empty if it is blank."""
    if isinstance(cell, str):
        return " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).split())
    if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return ""
    return str(cell).removesuffix(".0") if is_stored_number(cell) else str(cell)


def is_blank(cell: Any) -> bool:
    return not (isinstance(cell, str) and cell[:1].isalnum()) and not tidy(cell)


def key(cell: Any) -> str:
    """What two spellings of one label share."""
    text = tidy(cell).translate(_LOOKALIKES).casefold()
    return text[:-1] if text.endswith(".") and text[-2:-1].isalpha() else text


def column_key(cell: Any) -> str:
    return re.sub("[ _-]+", "_", key(cell))


def is_stored_number(cell: Any) -> bool:
    return isinstance(cell, int | float | np.integer | np.floating) and not isinstance(cell, bool)


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if not isinstance(cell, str):
        try:  # through text, so that Stata's single-precision 0.1 is 0.1
            return dict.fromkeys(".,", float(tidy(cell)))
        except ValueError:
            return {}
    text = key(cell).replace("∞", "inf")
    return {
        mark: float(re.sub(f"[ '’{other}]", "", text).replace(",", "."))
        for mark, other in (".,", ",.")
        if _SPELLINGS[mark].fullmatch(text)
    }


def identity(cell: Any, decimal: str | None = None) -> float | str:
    """What two spellings of one value share: the number if it is one, else the key."""
    options = readings(cell) if tidy(cell) else {}
    return options.get(decimal or ".", next(iter(options.values()), key(cell)))


def evident_decimal(cells: Iterable[Any]) -> str | None:
    """The decimal mark of the first cell that is a number under one mark only."""
    return next((next(iter(option)) for option in map(readings, cells) if len(option) == 1), None)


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


def is_total(cell: Any) -> bool:
    return bool(_TOTAL.fullmatch(key(cell).rstrip(":")))


def distinct(cells: Any) -> tuple[np.ndarray, list[Any]]:
    """A code per cell, and the value of each code: long files hold few different cells."""
    codes, values = pd.factorize(np.asarray(cells, dtype=object).ravel(), use_na_sentinel=False)
    return codes.reshape(np.shape(cells)), list(values)


def each(function: Any, cells: Any, kind: type = bool) -> np.ndarray:
    """`function` of every cell."""
    codes, values = distinct(cells)
    return np.array([function(value) for value in values], dtype=kind)[codes]
