"""A side's integral at parameter values that may be tracers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...model.shocks import Shocks
from ...model.shocks.base import numbers
from ...model.shocks.free import Parameter, at_start, free_parameters, traced
from ...model.shocks.terms import Chain, Gumbel, Nesting, Reader
from .family import STEP, Family
from .integral import Integral


def traced_reader(parameters: Sequence[Parameter], values: jax.Array | None) -> Reader:
    """Aligning a field only rearranges its entries. So align their numbers, and look those up."""

    def read(value: Any, align: Callable[[Any], np.ndarray]) -> Any:
        if values is None or not free_parameters((value, None)):
            return align(value)
        start, entries = at_start(value), traced(value, parameters, values)
        numbered: Any = np.arange(numbers(start, "").size).reshape(numbers(start, "").shape)
        if isinstance(start, Mapping):
            numbered, entries = dict(zip(start, numbered, strict=True)), list(entries.values())
        elif isinstance(start, pd.Series | pd.DataFrame):
            numbered = type(start)(numbered, *start.axes)
        return jnp.asarray(entries, float).ravel()[align(numbered).astype(int)]

    return read


def traced_integral(
    shocks: Shocks,
    own: pd.Index,
    partners: pd.Index,
    stream: tuple[int, int],
    points: int | None,
    parameters: Sequence[Parameter],
    values: jax.Array | None,
) -> tuple[Integral, jax.Array]:
    """The integral, and whether the values are admissible and its grids fine enough for them."""
    free = values is not None and bool(free_parameters((shocks, shocks)))
    family = Family(shocks, own, partners, stream, points, free)
    tastes = family.tastes(at_start(shocks))
    fineness = np.array(family.fineness(shocks, tastes))
    if values is None or not free:
        return family.method.integral(tastes, fineness.tolist()), jnp.array(True)
    fineness *= STEP**2
    tastes = family.tastes(shocks, traced_reader(parameters, values))
    classes = [traced(part, parameters, values) for part in tastes.classes]
    tastes = dataclasses.replace(tastes, classes=classes)
    checks = [jnp.array(family.method.roughness(tastes)) <= fineness]
    checks += [term.scale > 0 for term in tastes.of_kind(Gumbel, Nesting, Chain)]
    checks += [(term.rho > 0) & (term.rho <= 1) for term in tastes.of_kind(Nesting)]
    usable = jnp.stack([check.all() for check in checks]).all()
    return family.method.integral(tastes, fineness.tolist()), usable
