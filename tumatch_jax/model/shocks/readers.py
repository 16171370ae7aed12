"""Read a distribution's terms at parameter values that are traced, or with their derivatives.

Aligning a field only rearranges its entries. So align their numbers, and look those up.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .base import numbers
from .free import Parameter, at_start, at_values, free_parameters, is_linear, traced
from .terms import Reader

# From its fields to the arrays that are integrated, a distribution takes only sums, products and
# powers. So a field of f + i·IMAGINARY·f' carries its derivative through them, to rounding.
IMAGINARY = 1e-40


def traced_reader(parameters: Sequence[Parameter], values: jax.Array | None) -> Reader:
    def read(value: Any, align: Callable[[Any], np.ndarray]) -> Any:
        if values is None or not free_parameters((value, None)):
            return align(value)
        return _traced_entries(value, parameters, values)[_places(value, align)]

    return read


def complex_readers(parameters: Sequence[Parameter], values: np.ndarray) -> list[Reader]:
    """A reader per parameter, whose imaginary parts are `IMAGINARY` times the slopes in it."""
    known: dict[int, tuple[Any, np.ndarray, np.ndarray]] = {}

    def reader(k: int) -> Reader:
        def read(value: Any, align: Callable[[Any], np.ndarray]) -> Any:
            if not free_parameters((value, None)):
                return align(value)
            if id(value) not in known:  # holding the field keeps its id from being used again
                known[id(value)] = value, *_with_slopes(value, parameters, values)
            _, entries, slopes = known[id(value)]
            return (entries + 1j * IMAGINARY * slopes[:, k])[_places(value, align)]

        return read

    return [reader(k) for k in range(len(parameters))]


def _places(value: Any, align: Callable[[Any], np.ndarray]) -> np.ndarray:
    start = at_start(value)
    numbered: Any = np.arange(numbers(start, "").size).reshape(numbers(start, "").shape)
    if isinstance(start, Mapping):
        numbered = dict(zip(start, numbered, strict=True))
    elif isinstance(start, pd.Series | pd.DataFrame):
        numbered = type(start)(numbered, *start.axes)
    return align(numbered).astype(int)


def _traced_entries(value: Any, parameters: Sequence[Parameter], values: jax.Array) -> jax.Array:
    entries = traced(value, parameters, values)
    entries = list(entries.values()) if isinstance(entries, Mapping) else entries
    return jnp.asarray(entries, float).ravel()


def _with_slopes(
    value: Any, parameters: Sequence[Parameter], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A field's (entries,) and their (entries, P) derivatives."""

    def entries(at: np.ndarray) -> np.ndarray:
        return numbers(at_values(value, parameters, at), "shocks").ravel()

    if is_linear(value):  # no need to wait for JAX
        constant = entries(0 * values)
        return entries(values), np.column_stack(
            [entries(u) - constant for u in np.eye(len(values))]
        )
    with jax.enable_x64():
        slopes = jax.jacfwd(lambda at: _traced_entries(value, parameters, at))(values)
    return entries(values), np.asarray(slopes)
