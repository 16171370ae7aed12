"""The jitted passes over one chunk. Call them inside `jax.enable_x64`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..people import Chunk

WORD = 64  # options per word of a bit mask


class Priced(NamedTuple):
    best: jax.Array  # (rows,) utility of the best option
    default: jax.Array  # (rows,) the option that each individual is held to
    near: jax.Array  # (rows, words) a bit for the default and for each option near the best
    undecided: jax.Array  # (rows,) more than one bit is set
    demand: jax.Array  # (types, options) of the decided individuals


@jax.jit
def price(
    chunk: Chunk, utilities: jax.Array, band: jax.Array, held: jax.Array, limit: jax.Array
) -> Priced:
    """Find each individual's options within `band` of the best.

    Args:
        utilities: (types, options) before shocks.
        held: (rows,) an option to count as the default, or -1 to take one near the best.
        limit: rows from here on are ignored.
    """
    rows, options = chunk.shocks.shape
    values = chunk.shocks + utilities.at[chunk.types].get(mode="promise_in_bounds")
    best = values.max(axis=1)
    close = values >= (best - band)[:, None]
    # Summing bits fuses with the comparison, and is cheaper on a CPU than argmax.
    starts = range(0, options, WORD)
    bits = jnp.uint64(1) << (jnp.arange(options, dtype=jnp.uint64) % WORD)
    near = jnp.stack([(close * bits)[:, k : k + WORD].sum(axis=1) for k in starts], axis=1)

    offsets = jnp.array(starts, jnp.int32)
    last_bit = offsets + WORD - 1 - jax.lax.clz(near).astype(jnp.int32)
    default = jnp.where(held >= 0, held, jnp.where(near > 0, last_bit, 0).max(axis=1))
    in_word = (default[:, None] - offsets).astype(jnp.uint64)
    near |= jnp.where(in_word < WORD, jnp.uint64(1) << in_word, 0)

    counted = (jnp.arange(rows) < limit) & (chunk.weights > 0)
    undecided = counted & (jax.lax.population_count(near).sum(axis=1) > 1)
    decided_weights = jnp.where(counted & ~undecided, chunk.weights, 0)
    demand = jnp.zeros(utilities.size).at[chunk.types * options + default].add(decided_weights)
    return Priced(best, default, near, undecided, demand.reshape(utilities.shape))


@jax.jit
def override(default: jax.Array, new: jax.Array) -> jax.Array:
    return jnp.where(new >= 0, new, default)


@jax.jit
def take_rows(arrays: tuple[jax.Array, ...], rows: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(array[rows] for array in arrays)


@jax.jit
def take_shocks(shocks: jax.Array, rows: jax.Array, options: jax.Array) -> jax.Array:
    return shocks.at[rows, options].get(mode="promise_in_bounds")
