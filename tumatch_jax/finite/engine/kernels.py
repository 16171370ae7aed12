"""The jitted passes over one chunk. Call them inside `jax.enable_x64`.

`price`, `take_rows` and `tally` are exact. The rest serve the smoothing, in float32, and look only
at each individual's `DEPTH` best options.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..people import Chunk

DEPTH = 4

_STRIP = 8  # options ranked at once; on a CPU, XLA vectorises over individuals only for so few
_LOWEST = np.int32(np.iinfo(np.int32).min)

Arrays = Sequence[jax.Array]


def _at(array: jax.Array, index: Any) -> jax.Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _added(totals: jax.Array, index: jax.Array, amounts: jax.Array) -> jax.Array:
    places = totals.at[index.ravel()]
    return places.add(amounts.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)


class Priced(NamedTuple):
    """In JAX's arrays, or NumPy's from the host."""

    best: Any  # (rows,) utility of the best option
    default: Any  # (rows,) the option that each individual is held to
    undecided: Any  # (rows,) another option is near the best
    demand: Any  # (types * options,) of the decided individuals; None from the host


@jax.jit
def price(
    chunk: Chunk, utilities: jax.Array, bands: jax.Array, held: jax.Array, limit: jax.Array
) -> Priced:
    """Find who has an option, other than their default, within the band of the best.

    Args:
        utilities: (types, options) before shocks.
        bands: (types, options) the band of those whose best option this is.
        held: (rows,) an option to count as the default, or -1 to take the best.
        limit: rows from here on are ignored.
    """
    rows, options = chunk.shocks.shape
    values = chunk.shocks + _at(utilities, chunk.types)
    columns = lax.broadcasted_iota(jnp.int32, values.shape, 1)
    operands = values, jnp.full_like(values, -np.inf), columns
    best, second, favourite = lax.reduce(operands, (-np.inf, -np.inf, np.int32(0)), _top_two, (1,))
    default = jnp.where(held >= 0, held, favourite)
    counted = (lax.iota(jnp.int32, rows) < limit) & (chunk.weights > 0)
    band = _at(bands, (chunk.types, favourite))
    undecided = counted & ((second >= best - band) | (default != favourite))
    weights = jnp.where(counted & ~undecided, chunk.weights, 0)
    demand = _added(jnp.zeros(utilities.size), chunk.types * options + default, weights)
    return Priced(best, default, undecided, demand)


def _top_two(one: Arrays, other: Arrays) -> Arrays:
    """Merge two (best, second, the best's option)."""
    leads = one[0] > other[0]
    beaten = lax.select(leads, other[0], one[0])
    second = lax.select(one[1] > other[1], one[1], other[1])
    second = lax.select(beaten > second, beaten, second)
    return lax.select(leads, one[0], other[0]), second, lax.select(leads, one[2], other[2])


@jax.jit
def take_rows(shocks: jax.Array, rows: jax.Array) -> jax.Array:
    return _at(shocks, rows)


@functools.partial(jax.jit, static_argnums=2)
def tally(chunk: Chunk, chosen: jax.Array, n_types: int) -> tuple[jax.Array, jax.Array]:
    """(demand by slot, the weighted sum of the chosen shocks)."""
    rows, options = chunk.shocks.shape
    demand = _added(jnp.zeros(n_types * options), chunk.types * options + chosen, chunk.weights)
    return demand, chunk.weights @ _at(chunk.shocks, (lax.iota(jnp.int32, rows), chosen))


@jax.jit
def rank(chunk: Chunk, utilities: jax.Array, unit: jax.Array) -> jax.Array:
    """(DEPTH, rows) the best values, as integers that sort alike and end in the option's bits.

    Reducing such keys is many times faster on a CPU than `top_k`. They keep some 17 bits of
    the value, so each type's utilities should have a maximum of zero.
    """
    rows, options = chunk.shocks.shape
    width = min(_STRIP, options)

    def add_strip(strip: jax.Array, top: jax.Array) -> jax.Array:
        first = jnp.minimum(strip * width, options - width)  # the last may overlap the one before
        shocks, table = (
            lax.dynamic_slice_in_dim(a, first, width, 1) for a in (chunk[0], utilities)
        )
        values = ((shocks + _at(table, chunk.types)) * (1 / unit)).astype(jnp.float32)
        option = first + lax.iota(jnp.int32, width)
        keys = _flip_negatives(values.view(jnp.int32)) & ~option_mask(options) | option
        keys = jnp.where(option >= strip * width, keys, _LOWEST)
        lists = keys, *[jnp.full_like(keys, _LOWEST)] * (DEPTH - 1)
        return jnp.stack(_merge(list(top), lax.reduce(lists, (_LOWEST,) * DEPTH, _merge, (1,))))

    strips = np.int32(0), np.int32(-(-options // width))
    return lax.fori_loop(*strips, add_strip, jnp.full((DEPTH, rows), _LOWEST))


def option_mask(options: int) -> int:
    return 2 ** (options - 1).bit_length() - 1


def _flip_negatives(bits: jax.Array) -> jax.Array:
    """Between the bits of floats and integers in the same order, either way."""
    return bits ^ ((bits >> 31) & ~_LOWEST)


def _merge(one: Arrays, other: Arrays) -> Arrays:
    """The head of two descending lists."""
    merged = list(one)
    for first, key in enumerate(other):
        for k in range(first, DEPTH):
            merged[k], key = lax.max(merged[k], key), lax.min(merged[k], key)
    return tuple(merged)


class Block(NamedTuple):
    """A chunk's shortlists at one temperature. Its shapes are the same on both sides."""

    slots: jax.Array  # (DEPTH, rows)
    kernel: jax.Array  # (DEPTH, rows) exp(-regret / temperature)
    weights: jax.Array  # (rows,)


@jax.jit
def soften(
    keys: jax.Array,
    types: jax.Array,
    weights: jax.Array,
    layout: jax.Array,
    tables: jax.Array,
    coldness: jax.Array,
) -> Block:
    """Read the keys of `rank`.

    Args:
        layout: the side's first slot, its options, their `option_mask`, and the rows that count.
        tables: (2, slots) how far utilities have moved since `rank`, and a factor on weights.
        coldness: the unit of the keys and of those moves, over the temperature.
    """
    first_slot, options, mask, limit = layout
    own_slots = first_slot + types * options
    slots = own_slots + (keys & mask)
    # Closed options, and the places left empty on a side with few options, read as NaN or -inf.
    values = _flip_negatives(keys & ~mask).view(jnp.float32) + _at(tables[0], slots)
    values = jnp.where(values > -np.inf, values, -np.inf)
    kernel = jnp.exp((values - functools.reduce(jnp.maximum, values)) * coldness)
    counted = (lax.iota(jnp.int32, len(types)) < limit) & (weights > 0)
    weights = (weights * _at(tables[1], own_slots)).astype(jnp.float32)
    return Block(slots, jnp.where(counted, kernel, 1), jnp.where(counted, weights, 0))


@functools.partial(jax.jit, donate_argnums=2)
def add_demand(block: Block, boost: jax.Array, sums: jax.Array) -> jax.Array:
    """Add smoothed demand by slot to `sums`, and the smoothed value to its last entry."""
    terms = block.kernel * _at(boost, block.slots)
    total = functools.reduce(jnp.add, terms)
    sums = _added(sums, block.slots, terms * (block.weights / total))
    return sums.at[-1].add((block.weights * jnp.log(total)).sum(dtype=sums.dtype))


@functools.partial(jax.jit, donate_argnums=3)
def add_links(block: Block, boost: jax.Array, places: jax.Array, links: jax.Array) -> jax.Array:
    """Add weight times the shares of each two slots a > b, at `places[0, a] + places[1, b]`."""
    terms = block.kernel * _at(boost, block.slots)
    shares = terms * (jnp.sqrt(block.weights) / functools.reduce(jnp.add, terms))
    slots, pairs = list(block.slots), list(itertools.combinations(range(DEPTH), 2))
    later = jnp.concatenate([lax.max(slots[a], slots[b]) for a, b in pairs])
    earlier = jnp.concatenate([lax.min(slots[a], slots[b]) for a, b in pairs])
    index = jnp.minimum(_at(places[0], later) + _at(places[1], earlier), len(links) - 1)
    return _added(links, index, jnp.concatenate([shares[a] * shares[b] for a, b in pairs]))
