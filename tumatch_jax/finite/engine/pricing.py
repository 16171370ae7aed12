"""Price everyone on the device, and bring only the undecided to the host.

Per pass the host receives demand by slot, a flag per individual, and for the flagged their bit
masks and the shocks of the marked options. All of it goes through `to_host`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...support import memory
from ..people import People, padded_blocks
from . import kernels
from .kernels import Priced
from .pool import Pool, starts_of
from .program import Program

_BYTES_PER_OPTION = 100  # in a pool, with the work done on it

Held = tuple[list[Any], list[Any]]  # by side and chunk, each individual's default option


class Pass(NamedTuple):
    pool: Pool
    chunks: tuple[list[Priced], list[Priced]]  # still on the device

    @property
    def held(self) -> Held:
        x, y = ([priced.default for priced in side] for side in self.chunks)
        return x, y


def to_host(arrays: Any) -> Any:
    return jax.device_get(arrays)


def hold_everyone(program: Program, option: int) -> Held:
    x, y = ([np.full(side.rows, option, np.int32)] * len(side.chunks) for side in program.people)
    return x, y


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
    held = held or hold_everyone(program, -1)
    sizes = [len(p) if per_type is None else p.sample_size(per_type) for p in program.people]
    with jax.enable_x64():
        # Queue both sides before reading either, so that the device works while the host does.
        x, y = (
            [
                kernels.price(chunk, table, float(band), defaults[k], int(size - k * people.rows))
                for k, chunk in enumerate(people.chunks[: max(1, -(-size // people.rows))])
            ]
            for people, table, defaults, size in zip(
                program.people, program.sides(utilities), held, sizes, strict=True
            )
        )
        first_y_slot = int(program.type_starts[program.people[0].n_types])
        parts = (
            _fetch(program.people[0], x, sizes[0], 0, 0),
            _fetch(program.people[1], y, sizes[1], len(program.people[0]), first_y_slot),
        )
    person, weight, default, counts, slot, shock, decided = map(
        np.concatenate, zip(*parts, strict=True)
    )
    pool = Pool(person, weight, default, starts_of(counts), slot, shock, decided, utilities, band)
    return Pass(pool, (x, y))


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
    options = np.full(sum(map(len, program.people)), -1, np.int32)
    options[pool.person] = program.option_of(default)
    x, y = (
        [
            kernels.override(old, new)
            for old, new in zip(held, padded_blocks(side, people.rows), strict=True)
        ]
        for people, held, side in zip(
            program.people, earlier.held, np.split(options, [len(program.people[0])]), strict=True
        )
    )
    return dataclasses.replace(pool, default=default).narrowed(utilities, band), (x, y)


def _fetch(
    people: People, chunks: list[Priced], size: int, first_person: int, first_slot: int
) -> tuple[np.ndarray, ...]:
    """One side's share of a pool."""
    flags, demands = to_host(([c.undecided for c in chunks], [c.demand for c in chunks]))
    rows = np.flatnonzero(np.concatenate(flags))
    near, default = _gather(
        people, rows, lambda k, local: kernels.take_rows((chunks[k].near, chunks[k].default), local)
    )
    counts = np.bitwise_count(near).sum(axis=1, dtype=np.int64)
    memory.require(
        _BYTES_PER_OPTION * counts.sum(),
        f"the {counts.sum():,} options that individuals are weighing",
        "use method='auto', and merge individuals with equal shocks into one with a weight",
    )
    marks = np.unpackbits(near.view(np.uint8), axis=1, count=people.options, bitorder="little")
    owner = np.repeat(np.arange(len(rows)), counts)
    option = np.flatnonzero(marks.view(bool)) - owner * people.options
    shock = shocks_at(people, rows.take(owner), option)

    scale = np.ones(people.n_types)
    if size < len(people):
        sampled = np.bincount(people.types[:size], people.weights[:size], people.n_types)
        np.divide(people.mass, sampled, out=scale, where=sampled > 0)
    types = people.types.take(rows)
    own_slots = first_slot + types.astype(np.int64) * people.options
    return (
        first_person + rows,
        people.weights.take(rows) * scale.take(types),
        own_slots + default,
        counts,
        own_slots.take(owner) + option,
        shock,
        (functools.reduce(np.add, demands) * scale[:, None]).ravel(),
    )


def shocks_at(people: People, rows: np.ndarray, options: np.ndarray) -> np.ndarray:
    """The shocks at (stored row, option), for ascending rows."""

    def take(k: int, local: np.ndarray, columns: np.ndarray) -> tuple[jax.Array]:
        return (kernels.take_shocks(people.chunks[k].shocks, local, columns),)

    with jax.enable_x64():
        return _gather(people, rows, take, options)[0]


def _gather(
    people: People, rows: np.ndarray, take: Callable[..., tuple[jax.Array, ...]], *more: np.ndarray
) -> list[np.ndarray]:
    """Run `take(chunk, rows in it, *more)` in batches of one size, so that it compiles once."""
    batch = max(people.rows // 2, 4096)
    cuts = np.searchsorted(rows, np.arange(len(people.chunks) + 1) * people.rows)
    taken, lengths = [], []
    for k in np.flatnonzero(np.diff(cuts)) if len(rows) else [0]:
        part = slice(cuts[k], cuts[k + 1])
        columns = [rows[part] - k * people.rows, *(column[part] for column in more)]
        blocks = [padded_blocks(column.astype(np.int32), batch) for column in columns]
        for b, arguments in enumerate(zip(*blocks, strict=True)):
            taken.append(take(k, *arguments))
            lengths.append(len(columns[0]) - b * batch)
    return [
        np.concatenate([piece[:length] for piece, length in zip(pieces, lengths, strict=True)])
        for pieces in zip(*to_host(taken), strict=True)
    ]


def sample_shocks(people: People, size: int = 80) -> np.ndarray:
    """The first few stored rows, to gauge the scale of the shocks."""
    rows, options = np.indices((min(size, len(people)), people.options))
    return shocks_at(people, rows.ravel(), options.ravel()).reshape(rows.shape)


def shock_spread(program: Program) -> float:
    """The typical distance of a shock from its individual's median."""
    samples = [sample_shocks(people) for people in program.people]
    rows = np.concatenate(
        [np.abs(s - np.median(s, axis=1, keepdims=True)).mean(1) for s in samples]
    )
    return float(np.median(rows[rows > 0])) if rows.any() else 0.0
