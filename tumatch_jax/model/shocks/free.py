"""Shock parameters to estimate: markers that stand where a number would."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...support.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Free:
    """A shock parameter to estimate along with the surplus, starting from `start`.

    Put it in place of a number, alone or inside a list or dict: `NestedLogit(nests, Free(0.7))`.
    One object used twice is one parameter. `Free(0.5) * pattern` is an array with a free
    multiplier. Bounds default to the parameter's own range. Outside estimation it means `start`.
    """

    start: float
    name: str | None = None
    lower: float | None = None
    upper: float | None = None

    __array_ufunc__ = None  # makes `array * Free(...)` reach __rmul__
    __pandas_priority__ = 10_000

    def __post_init__(self) -> None:
        if not isinstance(self.start, Real) or not math.isfinite(self.start):
            raise InputError(f"Free: start is {self.start!r}; it must be one finite number")

    def __mul__(self, pattern: Any) -> "Multiple":
        return Multiple(
            self,
            pattern
            if isinstance(pattern, pd.Series | pd.DataFrame)
            else np.asarray(pattern, float),
        )

    __rmul__ = __mul__


@dataclasses.dataclass(frozen=True, eq=False)
class Multiple:
    """A fixed pattern times a free parameter."""

    factor: Free
    pattern: Any


class Parameter(NamedTuple):
    """A `Free` found in a pair of distributions, with its name and bounds settled."""

    marker: Free
    name: str
    start: float
    lower: float
    upper: float


def ranged(lower: float, upper: float = math.inf, **field: Any) -> Any:
    """A dataclass field that tells a `Free` placed in it how far it may go."""
    return dataclasses.field(metadata={"range": (lower, upper)}, **field)


def _replace(value: Any, path: str, number: Callable[[Free, str], float]) -> Any:
    if isinstance(value, Free):
        return number(value, path)
    if isinstance(value, Multiple):
        return number(value.factor, path) * value.pattern
    if isinstance(value, Mapping):
        return {key: _replace(item, f"{path}[{key}]", number) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_replace(item, f"{path}[{k}]", number) for k, item in enumerate(value)]
    return value


def at_start(value: Any) -> Any:
    """A parameter with every marker replaced by its starting value."""
    return _replace(value, "", lambda marker, _: float(marker.start))


def _markers(shocks: Any) -> list[tuple[dataclasses.Field, Free, str]]:
    found: list[tuple[dataclasses.Field, Free, str]] = []
    for field in dataclasses.fields(shocks) if dataclasses.is_dataclass(shocks) else ():

        def record(marker: Free, path: str, field: dataclasses.Field = field) -> float:
            found.append((field, marker, path))
            return marker.start

        _replace(getattr(shocks, field.name), field.name, record)
    return found


def free_parameters(pair: Sequence[Any]) -> list[Parameter]:
    """The distinct markers of (x side, y side), in order of appearance."""
    by_side = [_markers(shocks) for shocks in pair]
    shared = {marker for _, marker, _ in by_side[0]} & {marker for _, marker, _ in by_side[1]}
    parameters: dict[Free, Parameter] = {}
    for side, found in zip("xy", by_side, strict=True):
        for field, marker, path in found:
            lower, upper = field.metadata.get("range", (-math.inf, math.inf))
            lower = lower if marker.lower is None else marker.lower
            upper = upper if marker.upper is None else marker.upper
            name = marker.name or (path if marker in shared else f"{path}_{side}")
            if not lower <= marker.start <= upper or lower == upper:
                raise InputError(
                    f"shocks: {name} starts at {marker.start:g}; it must start within its bounds "
                    f"[{lower:g}, {upper:g}], and they must differ"
                )
            parameters.setdefault(
                marker, Parameter(marker, name, float(marker.start), lower, upper)
            )
    names = [parameter.name for parameter in parameters.values()]
    if len(set(names)) < len(names):
        raise InputError(
            f"shocks: the free parameters {names} repeat a name; reuse one Free object to tie "
            "them, or name them apart"
        )
    return list(parameters.values())


def substitute(pair: Sequence[Any], values: Sequence[float] | np.ndarray) -> tuple[Any, Any]:
    """(x side, y side) with numbers for the markers, given in the order of `free_parameters`."""
    known = {p.marker: float(v) for p, v in zip(free_parameters(pair), values, strict=True)}

    def fill(shocks: Any) -> Any:
        changes = {
            field.name: _replace(getattr(shocks, field.name), "", lambda marker, _: known[marker])
            for field, _, _ in _markers(shocks)
        }
        return dataclasses.replace(shocks, **changes) if changes else shocks

    return fill(pair[0]), fill(pair[1])


def nudged(parameters: Sequence[Parameter], values: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """For each parameter: the values with it moved a little within its bounds, and the move."""
    result = []
    for k, parameter in enumerate(parameters):
        step = 1e-3 * min(
            abs(values[k]) or abs(parameter.start) or 1.0, parameter.upper - parameter.lower
        )
        step = step if values[k] + step <= parameter.upper else -step
        result.append((values + step * np.eye(len(values))[k], step))
    return result


def bound_notes(parameters: Sequence[Parameter], values: np.ndarray) -> list[str]:
    """What a summary must say about estimated shock parameters."""
    notes = [
        f"{p.name} is at its bound {value:g}, where normal intervals and tests do not apply."
        for p, value in zip(parameters, values, strict=True)
        if not p.lower < value < p.upper
    ]
    unit = "The shock parameters that are not estimated set the unit of utility."
    return [*notes, unit] if parameters else []
