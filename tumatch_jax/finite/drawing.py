"""Draw one side of a market on the device.

An individual's random numbers depend on the seed, the side, the type, the rank within the type
and (for Sobol sets) the draws per type. They do not depend on the chunk size, the populations or
the shock parameters, so changing those keeps them common.

Schemes:
    plain: independent draws.
    sobol: each type is a few independently scrambled Sobol sets ("replicates"), interleaved.
        Their spread measures the simulation noise.
    importance: as sobol, but with more points in the upper tail of each coordinate, and weights
        that undo this. Rare partner types then get draws of their own.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..model.shocks.base import BuiltIn, Sampler, Shocks, sampler_of
from ..support.errors import InputError
from .people import SMALLEST_CHUNK, People, assemble, padded_blocks, round_robin, to_device

SCHEMES = ("plain", "sobol", "importance")

_STRETCHED = 0.25  # coordinates per importance point that fall in a stretched tail, on average
_TAIL_POWER = 2


def replicate_count(n_types: int, n_partners: int) -> int:
    """Fewer replicates are more accurate; some 200 in the market measure the noise well."""
    return int(np.clip(200 // (n_types + n_partners), 4, 32))


def draw_people(
    shocks: Shocks,
    own: pd.Index,
    partners: pd.Index,
    mass: np.ndarray,
    counts: np.ndarray,
    stream: tuple[int, int],
    scheme: str,
    rows: int,
) -> People:
    """`counts[x]` individuals of each type, together weighing `mass[x]`.

    `stream` is (seed, side). A user's own distribution has no uniforms to arrange, so it is
    always drawn plainly.
    """
    types, ranks, order = round_robin(counts)
    # An explicit generator keeps the draws apart from the caller's JAX configuration.
    key_data = np.random.SeedSequence(stream).generate_state(2)
    with jax.enable_x64(), jax.threefry_partitionable(True):
        if not isinstance(shocks, BuiltIn):
            draw = _own_distribution(shocks, len(partners), key_data)
        elif scheme == "plain":
            sampler = sampler_of(shocks, own, partners)
            draw = functools.partial(
                _plain, sampler.transform, sampler.dimension, sampler.parameters, key_data
            )
        else:
            replicates = replicate_count(len(own), len(partners))
            draw = _sobol_draws(
                sampler_of(shocks, own, partners), key_data, counts, replicates, scheme
            )
        blocks = zip(padded_blocks(types, rows), padded_blocks(ranks, rows), strict=True)
        drawn = [(to_device(s), w, e) for s, w, e in (draw(*block) for block in blocks)]
        placed = [block for block, _, _ in drawn]
        weights = np.concatenate([np.asarray(weight) for _, weight, _ in drawn])[: len(types)]
        extremes = np.array([np.asarray(extreme) for _, _, extreme in drawn])
    if not np.isfinite(extremes).all():
        raise InputError(
            f"shocks: {type(shocks).__name__} drew NaN or infinity; all must be finite"
        )
    weights = weights * mass[types] / np.bincount(types, weights, len(own))[types]
    return assemble(placed, types, weights, order, len(own), float(np.ptp(extremes)))


Drawn = tuple[jax.Array, jax.Array, jax.Array]  # shocks, relative weights, (lowest, highest)


def _each_person(person: Callable[..., tuple[jax.Array, Any]], *columns: jax.Array) -> Drawn:
    # One batch size for every chunk size keeps even the rounding the same. Each chunk has at least
    # two batches, because XLA inlines a loop of one and may then round otherwise.
    shocks, weights = jax.lax.map(lambda row: person(*row), columns, batch_size=SMALLEST_CHUNK // 2)
    lowest = jnp.where(jnp.isnan(shocks), -jnp.inf, shocks).min()
    return shocks, weights, jnp.stack([lowest, shocks.max()])


def _person_key(key_data: jax.Array, own_type: jax.Array, rank: jax.Array) -> jax.Array:
    key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, own_type), rank)


def _of_type(parameters: dict[str, jax.Array], own_type: jax.Array) -> dict[str, jax.Array]:
    return {name: p[0] if len(p) == 1 else p[own_type] for name, p in parameters.items()}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _plain(
    transform: Callable[..., jax.Array],
    dimension: int,
    parameters: dict[str, jax.Array],
    key_data: jax.Array,
    types: jax.Array,
    ranks: jax.Array,
) -> Drawn:
    def person(own_type: jax.Array, rank: jax.Array) -> tuple[jax.Array, float]:
        key = _person_key(key_data, own_type, rank)
        uniforms = jax.random.uniform(key, (dimension,), jnp.float64, minval=2.0**-53)
        return transform(uniforms, **_of_type(parameters, own_type)), 1.0

    return _each_person(person, types, ranks)


def _own_distribution(shocks: Shocks, n_partners: int, key_data: Any) -> Callable[..., Drawn]:
    def person(own_type: jax.Array, rank: jax.Array) -> tuple[jax.Array, float]:
        name = f"shocks: {type(shocks).__name__}.draw"
        try:
            drawn = shocks.draw(_person_key(key_data, own_type, rank), own_type, n_partners)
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
        return jnp.asarray(drawn, jnp.float64), 1.0

    # Compiled afresh each time, because the user's object may have changed since the last call.
    return jax.jit(functools.partial(_each_person, person))


@functools.lru_cache(maxsize=4)
def _sobol_points(dimension: int, size: int) -> np.ndarray:
    """Points as 32-bit fractions, shuffled so that any prefix is a fair sample.

    Every choice is weighed against staying single, whose coordinate comes first. Making it k / size
    spreads it perfectly against each Sobol coordinate, which no Sobol coordinate would be.
    """
    from scipy.stats import qmc  # slow to import

    sobol = qmc.Sobol(dimension, scramble=False).random_base2(size.bit_length())[:size]
    points = np.column_stack([np.arange(size) / size, sobol[:, :-1]])
    return np.random.RandomState(0).permutation(points * 2**32).astype(np.uint32)


def _sobol_draws(
    sampler: Sampler, key_data: Any, counts: np.ndarray, replicates: int, scheme: str
) -> Callable[..., Drawn]:
    stretch, dimension = scheme == "importance", sampler.dimension
    points = _sobol_points(dimension, max(1, -(-int(counts.max()) // replicates)))
    seeds = _scrambling_seeds(key_data, (len(counts), replicates, 2, dimension))

    def draw(types: np.ndarray, ranks: np.ndarray) -> Drawn:
        index, replicate = np.divmod(ranks, replicates)
        return _sobol(
            sampler.transform, stretch, sampler.parameters, seeds, types, replicate, points[index]
        )

    return draw


@functools.partial(jax.jit, static_argnums=1)
def _scrambling_seeds(key_data: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    return jax.random.bits(key, shape, jnp.uint32)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sobol(
    transform: Callable[..., jax.Array],
    stretch: bool,
    parameters: dict[str, jax.Array],
    seeds: jax.Array,
    types: jax.Array,
    replicates: jax.Array,
    points: jax.Array,
) -> Drawn:
    def person(
        own_type: jax.Array, replicate: jax.Array, point: jax.Array
    ) -> tuple[jax.Array, Any]:
        uniforms = (_scramble(point, seeds[own_type, replicate]) + 0.5) / 2**32
        uniforms, weight = _stretch_upper_tails(uniforms) if stretch else (uniforms, 1.0)
        return transform(uniforms, **_of_type(parameters, own_type)), weight

    return _each_person(person, types, replicates, points)


def _reverse_bits(bits: jax.Array) -> jax.Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = ((bits & mask) << width) | ((bits >> width) & mask)
    return (bits << 16) | (bits >> 16)


def _scramble(point: jax.Array, seeds: jax.Array) -> jax.Array:
    """Owen's nested scrambling by hashing (the method of Laine and Karras), as float64.

    Sums and products carry only upwards, so on the reversed word each digit is flipped according
    to the digits before it. Every step is a bijection, and the random sum makes the result uniform.
    """
    bits = _reverse_bits(point)
    bits ^= bits * jnp.uint32(0x6C50B47C)
    bits = (bits + seeds[0]) * (seeds[1] | 1)
    for even in (0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        bits ^= bits * jnp.uint32(even)
    return _reverse_bits(bits).astype(jnp.float64)


def _stretch_upper_tails(uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Spread the top slice of each coordinate over a thinner tail; the weight is the Jacobian.

    The slice shrinks with the dimension, so that the product of the weights stays tame. The map is
    smooth and acts on each coordinate alone, so the points stay as even as they were.
    """
    width = min(_STRETCHED / len(uniforms), 0.25)
    slope = 1 / (1 - width + width / _TAIL_POWER)
    depth = jnp.minimum((1 - uniforms) / width, 1)
    tail = jnp.maximum(slope * width / _TAIL_POWER * depth**_TAIL_POWER, 2.0**-53)
    weight = jnp.prod(slope * depth ** (_TAIL_POWER - 1))
    return jnp.where(depth < 1, 1 - tail, slope * uniforms), weight
