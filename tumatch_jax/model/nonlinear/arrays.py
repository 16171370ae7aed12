"""A pool's variables as the arrays that a user's function sees."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError
from ..formulas.cells import Cells, merged_order
from ..formulas.values import is_categorical, kind_of, level_key, plain


class _Levels(np.ndarray):
    """Levels by number. A plain array would equal no label, and rank them all, without a word."""

    labels: tuple[Any, ...] = ()
    is_ranked = False

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, _Levels):
            self.labels, self.is_ranked = source.labels, source.is_ranked

    def __array_ufunc__(self, ufunc: Any, method: Any, *operands: Any, **options: Any) -> Any:
        if not self.is_ranked and ufunc not in (np.equal, np.not_equal):
            raise InputError(
                f"the surplus takes {ufunc.__name__} of the levels {inputs.listed(self.labels)}, "
                "which have no order; declare one with order= when reading the data, or take "
                "their numbers with np.asarray"
            )
        others = (operand for operand in operands if isinstance(operand, _Levels))
        if ufunc in _COMPARISONS and any(other.labels != self.labels for other in others):
            raise InputError(
                "the surplus compares variables whose levels differ; compare each with a label"
            )
        result = getattr(ufunc, method)(*map(self._numbers, operands), **options)
        if ufunc in (np.minimum, np.maximum) and isinstance(result, np.ndarray):
            return _labelled(result, self.labels, True)
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.isin:
            return np.isin(self._numbers(args[0]), list(map(self._numbers, args[1])), **options)
        return super().__array_function__(function, types, args, options)

    def _numbers(self, value: Any) -> Any:
        if isinstance(value, str):
            return self.labels.index(inputs.one_of(level_key(value), "a level", self.labels))
        return np.asarray(value) if isinstance(value, _Levels) else value


_COMPARISONS = np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal


def _labelled(numbers: np.ndarray, labels: tuple[Any, ...], is_ranked: bool) -> _Levels:
    result = numbers.view(_Levels)
    result.labels, result.is_ranked = labels, is_ranked
    return result


def as_arrays(cells: Cells) -> dict[str, np.ndarray]:
    """Each variable over all the cells of a pool."""
    arrays = {name: np.asarray(plain(column)) for name, column in cells.variables.items()}
    for name in [name for name, array in arrays.items() if kind_of(array) == "O"]:
        pair = [f"{name[:-1]}{side}" for side in "xy"]
        pair = pair if name in pair and (len(name) == 1 or name[-2] == "_") else [name]
        arrays |= _numbered({own: cells.variables[own] for own in pair if own in arrays})
    return arrays


def _numbered(columns: Mapping[str, pd.Series]) -> dict[str, _Levels]:
    """By the levels that any of them has."""
    orders = [
        [level_key(v) for v in (c.cat.categories if is_categorical(c) else sorted(c.unique()))]
        for c in columns.values()
    ]
    is_ranked = all(not is_categorical(c) or c.dtype.ordered for c in columns.values())
    order = merged_order(orders) if is_ranked else []
    present = {level_key(level) for column in columns.values() for level in column.unique()}
    labels = tuple(v for v in dict.fromkeys(order or itertools.chain(*orders)) if v in present)
    result = {}
    for name, column in columns.items():
        codes, found = column.factorize()
        numbers = np.array([*(labels.index(level_key(level)) for level in found), -1])[codes]
        result[name] = _labelled(numbers, labels, bool(order))
    return result
