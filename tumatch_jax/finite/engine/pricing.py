"""Price everyone exactly, and pool the undecided.

From a pass on the device the host receives demand by slot, a flag per individual, and the shocks of
the flagged. All of it goes through `to_host`. A small market or sample needs no such pass.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ...support import memory
from ..people import People, padded_blocks
from . import kernels
from .pool import Pool, starts_of
from .program import Program

_BYTES_PER_OPTION = 100  # in a pool, with the work done on it
_SMALL_SAMPLE = 1024  # individuals of a side; fetching them all is quicker than a pass
_SLAB = 2**18  # shocks that the host looks at in one go

Held = list[np.ndarray]  # by side and stored row, each individual's default option


class Pass(NamedTuple):
    pool: Pool
    sizes: list[int]
    pieces: list[list[kernels.Priced]]  # by side, left where they were made

    def best(self) -> list[np.ndarray]:
        """By side and stored row, the utility of the best option."""
        return self._joined([[piece.best for piece in side] for side in self.pieces])

    def held(self) -> Held:
        return self._joined([[piece.default for piece in side] for side in self.pieces])

    def _joined(self, pieces: list[list[Any]]) -> list[np.ndarray]:
        return [np.concatenate(p)[:n] for p, n in zip(to_host(pieces), self.sizes, strict=True)]


def to_host(arrays: Any) -> Any:
    return jax.device_get(arrays)


def sample_sizes(program: Program, per_type: int | None) -> list[int]:
    return [len(p) if per_type is None else p.sample_size(per_type) for p in program.people]


def sample_scale(people: People, size: int) -> np.ndarray:
    """(types,) the factor that makes the first `size` rows weigh as much as everyone."""
    scale = np.ones(people.n_types)
    if size < len(people):
        sampled = np.bincount(people.types[:size], people.weights[:size], people.n_types)
        np.divide(people.mass, sampled, out=scale, where=sampled > 0)
    return scale


def screen(
    program: Program,
    utilities: np.ndarray,
    band: float,
    held: Held | None = None,
    per_type: int | None = None,
) -> Pass:
    """Pool those who have an option, other than their default, within `band` of their best.

    Without `held`, the default is one of those options. With `per_type`, only that many of each
    type are looked at, and they are reweighted to stand for the rest.
    """
    sizes = sample_sizes(program, per_type)
    tasks = list(
        zip(program.people, program.sides(utilities), sizes, held or [None] * 2, strict=True)
    )
    # Queue both sides before reading either, so that the device works while the host does.
    pieces = [_queue(band, *task) for task in tasks]
    parts, decided, first_person, first_slot, options = [], [], 0, 0, 0
    for (people, table, size, defaults), priced in zip(tasks, pieces, strict=True):
        rows, demand = np.arange(size), np.zeros(table.size)
        if on_device := bool(priced):
            flags, demands = to_host(([p.undecided for p in priced], [p.demand for p in priced]))
            rows, demand = np.flatnonzero(np.concatenate(flags)), sum(demands)
        scale = sample_scale(people, size)
        for slab, shocks in _slabs(people, rows):
            types, weights = people.types.take(slab), people.weights.take(slab)
            default = None if defaults is None else defaults.take(slab)
            near, piece = _weigh(shocks, table, types, weights, band, default)
            if not on_device:
                priced.append(piece)
                demand += piece.demand
            kept, counts = np.flatnonzero(piece.undecided), near.counts
            types, options = types.take(kept), options + len(near.option)
            _require_room(options)
            own_slots = first_slot + types.astype(np.int64) * people.options
            person, weight = first_person + slab.take(kept), weights.take(kept) * scale.take(types)
            slot = own_slots.repeat(counts) + near.option
            parts.append(
                (person, weight, own_slots + piece.default.take(kept), counts, slot, near.shock)
            )
        decided.append(demand * scale.repeat(people.options))
        first_person, first_slot = len(people), table.size
    person, weight, default, counts, slot, shock = map(np.concatenate, zip(*parts, strict=True))
    pool = Pool(
        person,
        weight,
        default,
        starts_of(counts),
        slot,
        shock,
        np.concatenate(decided),
        utilities,
        band,
    )
    return Pass(pool, sizes, pieces)


def rescreen(
    program: Program, earlier: Pass, utilities: np.ndarray, band: float, temperature: float
) -> tuple[Pool, Held]:
    """Screen within an earlier pass over everyone, moving its people's defaults to their best."""
    pool = earlier.pool
    regrets = pool.regrets(utilities)
    if np.count_nonzero(regrets <= band) - len(pool.person) > program.crowd:
        # Tied individuals would all pick alike. Drawing their defaults with the smoothed
        # probabilities nearly clears the market, and leaves the master few of them to move.
        noise = temperature * np.random.default_rng(0).gumbel(size=len(regrets))
        regrets = pool.shortfalls(np.where(regrets <= band, noise - regrets, -np.inf))
    best = np.flatnonzero(regrets == 0)
    default = pool.default.copy()
    default[pool.owner[best]] = pool.slot[best]
    held = np.concatenate(earlier.held())
    held[pool.person] = program.option_of(default)
    pool = dataclasses.replace(pool, default=default).narrowed(utilities, band)
    return pool, np.split(held, earlier.sizes[:1])


def _require_room(options: int) -> None:
    memory.require(
        _BYTES_PER_OPTION * options,
        f"the {options:,} options that individuals are weighing",
        "use method='auto', and merge individuals with equal shocks into one with a weight",
    )


def _queue(
    band: float, people: People, table: np.ndarray, size: int, held: np.ndarray | None
) -> list[kernels.Priced]:
    if people.on_host or size <= _SMALL_SAMPLE:
        return []
    chunks, rows = people.chunks[: -(-size // people.rows)], people.rows
    free = [np.full(rows, -1, np.int32)] * len(chunks)
    defaults = free if held is None else padded_blocks(held, rows)
    with jax.enable_x64():
        return [
            kernels.price(chunk, table, float(band), defaults[k], int(size - k * rows))
            for k, chunk in enumerate(chunks)
        ]


class _Near(NamedTuple):
    """The options of the undecided."""

    counts: np.ndarray
    option: np.ndarray
    shock: np.ndarray


def _weigh(
    shocks: np.ndarray,
    table: np.ndarray,
    types: np.ndarray,
    weights: np.ndarray,
    band: float,
    held: np.ndarray | None,
) -> tuple[_Near, Any]:
    """List the options near the best, which tells on the way what `kernels.price` does."""
    people, options = shocks.shape
    values = table.take(types, axis=0)
    values += shocks
    starts, favourite = np.arange(people) * options, values.argmax(axis=1).astype(np.int32)
    best, default = values.take(starts + favourite), favourite if held is None else held
    near = values >= np.where(weights > 0, best - band, np.inf)[:, None]
    near.put(starts + default, True)
    places = np.flatnonzero(near)
    owner = places // options
    counts = np.bincount(owner, minlength=people)
    undecided = counts > 1
    demand = np.bincount(types * options + default, weights * ~undecided, table.size)
    places, counts = places.compress(undecided.take(owner)), counts.compress(undecided)
    found = _Near(counts, places - starts.compress(undecided).repeat(counts), shocks.take(places))
    return found, kernels.Priced(best, default, undecided, demand)


def _slabs(people: People, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(some of the rows, their shocks), at least once."""
    step = _SLAB // people.options + 1
    for first in range(0, max(1, len(rows)), step):
        yield (slab := rows[first : first + step]), shocks_of(people, slab)


def shocks_of(people: People, rows: np.ndarray) -> np.ndarray:
    """All the shocks of ascending stored rows."""
    batch = max(people.rows // 32, 256)  # one size, so that the kernel compiles once
    cuts = np.searchsorted(rows, np.arange(len(people.chunks) + 1) * people.rows)
    taken, lengths = [np.empty((0, people.options))], [0]
    for k in np.flatnonzero(np.diff(cuts)):
        shocks, local = people.chunks[k].shocks, rows[cuts[k] : cuts[k + 1]] - k * people.rows
        if people.on_host:
            taken.append(shocks.take(local, axis=0))
            continue
        with jax.enable_x64():
            taken += [kernels.take_rows(shocks, b) for b in padded_blocks(np.int32(local), batch)]
        lengths += range(len(local), 0, -batch)
    if people.on_host:
        return np.concatenate(taken)
    return np.concatenate([a[:n] for a, n in zip(to_host(taken), lengths, strict=True)])


def sample_shocks(people: People, size: int = 80) -> np.ndarray:
    """The first few stored rows, to gauge the scale of the shocks."""
    return shocks_of(people, np.arange(min(size, len(people))))


def shock_spread(program: Program) -> float:
    """The typical distance of a shock from its individual's median."""
    samples = [np.sort(sample_shocks(people), axis=1) for people in program.people]
    # Any point between the two middle shocks is at the same mean distance.
    rows = np.concatenate([np.abs(s - s[:, s.shape[1] // 2, None]).mean(1) for s in samples])
    return float(np.median(rows[rows > 0])) if rows.any() else 0.0
