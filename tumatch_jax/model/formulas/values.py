"""What operators mean in a formula: arithmetic on real numbers, and comparison by level."""

import contextlib
import math
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import InputError, TooLargeError
from ...support.inputs import listed

_MOST_BITS = 100_000
ORDER_CURE = "declare one with order= when reading the data, or recode the levels with .map({...})"


def is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_)


def is_column(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.Categorical | pd.Index | np.ndarray) and value.ndim > 0


def is_categorical(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def kind_of(value: Any) -> str:
    """NumPy's letter for a column or a number: b, i, u or f. Anything else is O."""
    if is_number(value):
        return "b" if isinstance(value, bool | np.bool_) else "i" if isinstance(value, int) else "f"
    return value.dtype.kind if is_column(value) and value.dtype.kind in "biuf" else "O"


def level_key(level: Any) -> Any:
    """The number that a text such as "20" spells, or else the level itself."""
    if isinstance(level, str) and "_" not in level:
        with contextlib.suppress(ValueError):
            if math.isfinite(number := float(level)):
                return int(number) if number.is_integer() else number
    return level


def plain(value: Any) -> Any:
    """Numbers that are held as categories or as objects, as numbers. The rest is untouched."""
    if not is_column(value) or value.ndim > 1:
        return value
    if is_categorical(value):
        numeric = kind_of(plain(value.dtype.categories)) != "O"
        return plain(pd.Series(np.asarray(value))) if numeric else value
    if value.dtype != object:
        return value
    inferred = pd.Series(value).infer_objects()
    too_large = inferred.dtype == object and all(map(is_number, inferred))  # Python's integers
    return inferred.astype(np.float64) if too_large else inferred


def on_reals(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call on floats, in which nothing wraps around and True + True is 2.

    The answer on the integers and conditions as given is kept where it is the same, so levels keep
    their names, and where floats will not do, as in indexing.
    """
    args = tuple(map(plain, args))
    if isinstance(function, np.ufunc):
        args = tuple(np.int64(a) if type(a) is int and abs(a) < 2**63 else a for a in args)
    options = {name: plain(value) for name, value in options.items()}
    if not any(map(_needs_floats, (*args, *options.values()))):
        return function(*args, **options)
    try:
        real = function(*map(_floats, args), **{k: _floats(v) for k, v in options.items()})
    except Exception:
        return function(*args, **options)
    try:
        given = function(*args, **options)
    except Exception:
        return real
    if "O" in (kind_of(real), kind_of(given)):
        return real if kind_of(real) != "O" else given
    same = np.array_equal(np.asarray(given, float), np.asarray(real, float), equal_nan=True)
    return given if same else real


def _needs_floats(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_needs_floats, value))
    if isinstance(value, np.integer | np.bool_):
        return True
    return is_column(value) and kind_of(plain(value)) != "O" and value.dtype != np.float64


def _floats(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_floats, value))
    return plain(value).astype(np.float64) if _needs_floats(value) else value


def _check_power(base: int, power: int) -> None:
    """Python would work out every digit of 9**9**9."""
    if (abs(base).bit_length() - 1) * power > _MOST_BITS and base:
        raise TooLargeError("a power in the formula is far beyond any float; lower its exponent")


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """`operator.<name>`, with conditions as 0 and 1."""
    function, sides = getattr(operator, name), [plain(left), plain(right)]
    if not any(map(is_column, sides)):
        sides = [side.item() if isinstance(side, np.generic) else side for side in sides]
        if name == "pow" and all(isinstance(side, int) for side in sides):
            _check_power(*sides)
        return function(*sides)
    kinds = [kind_of(side) for side in sides]
    if "O" in kinds:
        if name == "add" and kinds == ["O", "O"] and not any(map(is_categorical, sides)):
            return function(*sides)  # joins text made by .astype(str)
        text = sides[kinds.index("O")]
        levels = [v for v in _levels(text)[1] if not is_number(level_key(v))] or _levels(text)[1]
        raise InputError(
            f"arithmetic needs numbers, but {_title(text)} holds {listed(levels)}; give each "
            "level a score with .map({...})"
        )
    if kinds != ["b", "b"] or name != "mul":  # a product of conditions is still a condition
        sides = [side * 1 if kind == "b" else side for side, kind in zip(sides, kinds, strict=True)]
    result = on_reals(function, *(np.asarray(s) if is_column(s) else s for s in sides))
    return pd.Series(result) if np.ndim(result) == 1 else result


def logic(name: str, *operands: Any) -> Any:
    """`np.logical_<name>` of conditions, or of attributes that are 0 or 1."""
    sides = [plain(operand) for operand in operands]
    for side in sides:
        if name == "xor" and kind_of(side) != "b":
            raise InputError("^ is a power only before a plain number; write ** in its place")
        is_dummy = is_column(side) and kind_of(side) != "O" and np.isin(side, (0, 1)).all()
        if kind_of(side) != "b" and not is_dummy:
            raise InputError(
                "&, | and ~ work on conditions; put each comparison in brackets, as in "
                "(a > 1) & (b > 1)"
            )
    result = getattr(np, f"logical_{name}")(*map(np.asarray, sides))
    if name != "not" and all(kind_of(side) != "b" for side in sides):
        result = result * 1
    return pd.Series(result) if np.ndim(result) == 1 else result


def compare(name: str, left: Any, right: Any) -> Any:
    """`operator.<name>` on numbers, or on text by its levels and their declared order."""
    function, sides = getattr(operator, name), [plain(left), plain(right)]
    if not any(map(is_column, sides)):
        return function(*sides)
    if "O" not in map(kind_of, sides):
        result = function(*(np.asarray(side, np.float64) for side in sides))
        return pd.Series(result) if result.ndim == 1 else result
    codes, levels = zip(*map(_levels, sides), strict=True)
    key = level_key if any(is_number(v) for v in [*levels[0], *levels[1]]) else _itself
    keys = [[key(level) for level in side] for side in levels]
    if name in ("eq", "ne"):
        rank = {level: i for i, level in enumerate([*keys[0], *keys[1]])}
    else:
        rank = _declared_ranks(sides, [*keys[0], *keys[1]], key)
    ranks = [np.array([*map(rank.get, k), np.nan])[c] for k, c in zip(keys, codes, strict=True)]
    return pd.Series(function(*ranks))


def extreme(pairwise: np.ufunc, left: Any, right: Any) -> Any:
    """`np.minimum` or `np.maximum`, which take ranked levels by their order."""
    if not (is_categorical(plain(left)) or is_categorical(plain(right))):
        return on_reals(pairwise, left, right)
    keeps = compare("le" if pairwise is np.minimum else "ge", left, right)
    kinds = [side.dtype for side in (left, right) if is_categorical(side) and side.dtype.ordered]
    chosen = np.where(keeps, np.asarray(left, object), np.asarray(right, object))
    kind = max(kinds, key=lambda kind: len(kind.categories))
    place = {level_key(level): k for k, level in enumerate(kind.categories)}
    codes = [place.get(level_key(level), -1) for level in chosen]
    return pd.Series(pd.Categorical.from_codes(codes, dtype=kind))


def _declared_ranks(sides: list[Any], keys: list[Any], key: Callable[[Any], Any]) -> dict[Any, int]:
    ordered = [side for side in sides if is_categorical(side) and side.dtype.ordered]
    orders = [[key(level) for level in side.dtype.categories] for side in ordered]
    if not orders:
        text = next(side for side in sides if kind_of(side) == "O")
        raise InputError(f"< and > need an order, and {_title(text)} has none; {ORDER_CURE}")
    order = max(orders, key=lambda levels: len(set(keys).intersection(levels)))
    rank = {level: i for i, level in enumerate(order)}
    if unknown := [level for level in dict.fromkeys(keys) if level not in rank]:
        raise InputError(
            f"{listed(unknown)} has no place in the order {listed(order)}; {ORDER_CURE}"
        )
    for other in orders:
        if (np.diff([rank[level] for level in other if level in rank]) < 0).any():
            raise InputError(f"the orders {listed(order)} and {listed(other)} clash; {ORDER_CURE}")
    return rank


def _levels(value: Any) -> tuple[Any, list[Any]]:
    """Each entry's code, -1 if it is missing, and the distinct values."""
    if not is_column(value):
        return 0, [value]
    codes, levels = pd.Series(value).factorize()
    return codes, list(levels)


def _itself(level: Any) -> Any:
    return level


def _title(value: Any) -> str:
    return str(getattr(value, "name", None) or "one side")
