"""What a distribution of tastes is, and the checks its parameters share."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError
from .free import at_start
from .terms import Reader, Term, read_plainly


class Sampler(NamedTuple):
    """A built-in distribution, fitted to one side of a market.

    `transform(uniforms, **parameters)` maps `dimension` uniforms to one person's shocks. Each
    parameter has a leading axis over own types, of length 1 when all types share it. Shocks rise
    with the uniforms wherever the distribution allows, which importance draws rely on.
    """

    transform: Callable[..., jax.Array]
    parameters: dict[str, np.ndarray]
    dimension: int


class Shocks:
    """A distribution of tastes. For your own, subclass this and write `draw`.

    >>> class Student(Shocks):
    ...     def draw(self, key, own_type, n_partners):
    ...         return jax.random.t(key, df=5, shape=(n_partners + 1,))

    Make the subclass a dataclass if a field should accept `Free`. `a + b` is the sum of
    independent shocks from two distributions.
    """

    def draw(self, key: jax.Array, own_type: jax.Array, n_partners: int) -> jax.Array:
        """One person's (n_partners + 1,) shocks, staying single first.

        It runs under `jit` and `vmap` in float64. `own_type` is a traced position, so index JAX
        arrays with it.
        """
        raise InputError(
            f"shocks: {type(self).__name__} must define draw(key, own_type, n_partners)"
        )

    def __add__(self, other: "Shocks") -> "Sum":
        return Sum((self, other))

    def __radd__(self, other: Any) -> "Shocks":
        return self if isinstance(other, int) and other == 0 else Sum((other, self))  # for sum()


def checked_draw(shocks: Shocks, key: jax.Array, own_type: jax.Array, n_partners: int) -> jax.Array:
    """One person's shocks from a user's own class, with its mistakes explained."""
    name = f"shocks: {type(shocks).__name__}.draw"
    try:
        drawn = shocks.draw(key, own_type, n_partners)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced; write it with jax.numpy and jax.random, and use "
            "own_type only to index JAX arrays"
        ) from error
    if jnp.shape(drawn) != (n_partners + 1,):
        raise InputError(
            f"{name} returned shape {jnp.shape(drawn)}; it must return ({n_partners + 1},): "
            "staying single, then each partner type"
        )
    return jnp.asarray(drawn, float)


class BuiltIn(Shocks):
    """A dataclass of parameters that can be drawn from uniforms, hence from Sobol points."""

    def __post_init__(self) -> None:
        self._check()

    def _check(self) -> None:
        """Refuse parameter values that no market could use."""
        raise NotImplementedError

    def _sampler(self, own: pd.Index, partners: pd.Index) -> Sampler:
        raise NotImplementedError

    def _terms(self, own: pd.Index, partners: pd.Index, read: Reader) -> list[Term]:
        raise NotImplementedError

    def draw(self, key: jax.Array, own_type: jax.Array, n_partners: int) -> jax.Array:
        """One person's shocks, for use inside your own `draw`; parameters must not vary by type."""
        sampler = self._sampler(pd.RangeIndex(1), pd.RangeIndex(n_partners))
        uniforms = jax.random.uniform(key, (sampler.dimension,), minval=2.0**-53)
        return sampler.transform(uniforms, **{k: v[0] for k, v in sampler.parameters.items()})

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if value is not None:
                text = f"{value:.6g}" if isinstance(value, float) else repr(value)
                shown.append(
                    f"{field.name}={text if len(text) < 40 and text.isprintable() else '...'}"
                )
        return f"{type(self).__name__}({', '.join(shown)})"


def sampler_of(shocks: BuiltIn, own: pd.Index, partners: pd.Index) -> Sampler:
    """A built-in distribution, fitted to one side's types."""
    return shocks._sampler(own, partners)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sum(BuiltIn):
    """The sum of independent shocks, written `a + b`. Parts may be of your own classes."""

    parts: tuple[Shocks, ...]

    def _check(self) -> None:
        given = self.parts if isinstance(self.parts, list | tuple) else [self.parts]
        if not given or not all(isinstance(part, Shocks) for part in given):
            raise InputError(
                f"shocks: cannot add [{inputs.listed(given)}]; add distributions only, as in "
                "tm.Probit() + tm.Logit(0.5), and put a constant in the surplus"
            )
        object.__setattr__(self, "parts", tuple(p for part in given for p in parts_of(part)))

    def _sampler(self, own: pd.Index, partners: pd.Index) -> Sampler:
        samplers = [
            sampler_of(part, own, partners)
            if isinstance(part, BuiltIn)
            else _keyed_sampler(part, len(own), len(partners))
            for part in self.parts
        ]
        return Sampler(
            _added(tuple((s.transform, s.dimension, tuple(s.parameters)) for s in samplers)),
            {f"{name}{k}": p for k, s in enumerate(samplers) for name, p in s.parameters.items()},
            sum(sampler.dimension for sampler in samplers),
        )

    def draw(self, key: jax.Array, own_type: jax.Array, n_partners: int) -> jax.Array:
        keys = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return jnp.stack([part.draw(k, own_type, n_partners) for part, k in keys]).sum(axis=0)

    def __repr__(self) -> str:
        return " + ".join(
            type(part).__name__ if type(part).__repr__ is object.__repr__ else repr(part)
            for part in self.parts
        )


def parts_of(shocks: Shocks) -> tuple[Shocks, ...]:
    return shocks.parts if isinstance(shocks, Sum) else (shocks,)


def terms_of(
    shocks: Shocks, own: pd.Index, partners: pd.Index, read: Reader = read_plainly
) -> list[Term]:
    """The independent terms of the built-in parts of a distribution, over one side's types."""
    built_in = [part for part in parts_of(shocks) if isinstance(part, BuiltIn)]
    return [term for part in built_in for term in part._terms(own, partners, read)]


@functools.lru_cache(maxsize=64)  # the same function for the same families, so jit compiles once
def _added(parts: tuple[tuple[Callable, int, tuple[str, ...]], ...]) -> Callable[..., jax.Array]:
    def transform(uniforms: jax.Array, **parameters: jax.Array) -> jax.Array:
        shocks, start = [], 0
        for k, (part, dimension, names) in enumerate(parts):
            mine = {name: parameters[f"{name}{k}"] for name in names}
            shocks.append(part(uniforms[start : start + dimension], **mine))
            start += dimension
        return functools.reduce(jnp.add, shocks)

    return transform


def _keyed_sampler(shocks: Shocks, n_own: int, n_partners: int) -> Sampler:
    """A user's class, drawn plainly from a key that is made of two uniforms."""

    def transform(uniforms: jax.Array, own_type: jax.Array) -> jax.Array:
        key = jax.random.wrap_key_data((uniforms * 2.0**32).astype("uint32"), impl="threefry2x32")
        return checked_draw(shocks, key, own_type, n_partners)

    return Sampler(transform, {"own_type": np.arange(n_own)}, 2)


ShocksLike = Shocks | tuple[Shocks, Shocks] | list[Shocks]


def both_sides(shocks: ShocksLike) -> tuple[Shocks, Shocks]:
    """(x side, y side) from one distribution or a pair."""
    pair = tuple(shocks) if isinstance(shocks, tuple | list) else (shocks, shocks)
    if len(pair) != 2 or not all(isinstance(side, Shocks) for side in pair):
        raise InputError(
            f"shocks is {shocks!r}; pass a distribution such as tm.Logit(), an instance of your "
            "subclass of tm.Shocks, or a pair of them (x side, y side)"
        )
    return pair[0], pair[1]


def numbers(value: Any, name: str) -> np.ndarray:
    """A parameter's finite values, whatever their labels."""
    value = at_start(value)
    array = inputs.as_floats(list(value.values()) if isinstance(value, Mapping) else value, name)
    inputs.refuse(~np.isfinite(array), array, name, "it must be finite")
    return array


def check_scale(value: Any, name: str) -> None:
    array = numbers(value, name)
    inputs.refuse(array < 0, array, name, "it must be zero or more")


def _within(value: Any, labels: pd.Index) -> Any:
    """A labelled parameter less the labels that this market lacks, which others in a pool have."""
    value = pd.Series(value) if isinstance(value, Mapping) else value
    if isinstance(value, pd.Series | pd.DataFrame):
        kept = value.index.to_flat_index().isin(labels.to_flat_index())
        return value[kept] if kept.sum() >= len(labels) else value
    return value


def by_own_type(value: Any, name: str, own: pd.Index) -> np.ndarray:
    """A number or one number per own type, as (1,) or (own,)."""
    if numbers(value, name).ndim == 0:
        return numbers(value, name).reshape(1)
    return inputs.aligned(_within(at_start(value), own), f"{name} (one per own type)", own)


def per_type(value: Any, name: str, own: pd.Index, read: Reader) -> Any:
    """`by_own_type` through a reader."""
    return read(value, lambda entries: by_own_type(entries, name, own))


def by_group(value: Any, name: str, groups: pd.Index, own: pd.Index, noun: str) -> np.ndarray:
    """A number, one per group (nest, attribute), or one per own type and group: (1 or own, G)."""
    array = numbers(value, name)
    value = at_start(value)
    if isinstance(value, pd.DataFrame):
        return inputs.aligned(_within(value, own), name, own, groups)
    if isinstance(value, Mapping | pd.Series):
        return inputs.aligned(_within(value, groups), name, groups)[None]
    if array.shape not in ((), (len(groups),), (len(own), 1), (len(own), len(groups))):
        raise InputError(
            f"{name} has shape {array.shape}; give one number, one per {noun} {(len(groups),)}, or "
            f"vary it by own type with shape {(len(own), 1)} or {(len(own), len(groups))}"
        )
    return np.atleast_2d(array) * np.ones(len(groups))


def partner_column(value: Any, name: str, partners: pd.Index) -> pd.Index:
    """A label for each partner type, from a sequence, a labelled one or an attribute's name."""
    if isinstance(value, str):
        known = [level for level in partners.names if level is not None]
        matches = [level for level in known if level in (value, f"{value}_x", f"{value}_y")]
        if not matches:
            raise InputError(
                f"{name} names the attribute {value!r}, but the partners' attributes are "
                f"[{inputs.listed(known)}]; use one of them, or give a label per partner type"
            )
        return partners.get_level_values(matches[0])
    if isinstance(value, Mapping | pd.Series):
        series = _within(value, partners)
        value = series.iloc[inputs.positions(series.index, partners, name)]
    if np.shape(value) != (len(partners),):
        raise InputError(
            f"{name} has shape {np.shape(value)}; give one label for each of the {len(partners)} "
            "partner types (none for staying single)"
        )
    column = pd.Index(np.asarray(value) if isinstance(value, jax.Array) else value)
    if column.hasnans:
        raise InputError(f"{name} has no label for types {inputs.listed(partners[column.isna()])}")
    return column
