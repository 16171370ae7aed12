"""Smoothing over more individuals than the host should hold: their best few options, on the device.

A fixed number of options keeps shapes static, so the same kernels serve both sides and every stage,
and only sums by slot cross to the host. Rounding and the options left out can cost only time.
"""

from typing import Any

import jax
import numpy as np

from . import kernels
from .pool import starts_of
from .pricing import sample_scale, sample_sizes, to_host
from .program import Program
from .smoothed import Curvature, Links

_PER_OPTION = 12  # individuals of a type; with fewer, many cells would be on no list
_DEAD = 1e-4  # of an individual; a cell with less demand on both sides is left as it is
_FEWEST_LINKS = 8192  # the table of links grows from here by factors of 8, to compile seldom


class Shortlists:
    """A pass over at least `per_type` of each type, who are reweighted to stand for the rest.

    `unit` is a typical utility, which keeps float32 in range.
    """

    def __init__(self, program: Program, utilities: np.ndarray, per_type: int, unit: float) -> None:
        self.program, self.anchor, self.unit = program, utilities, unit
        # A chunk costs the same however few of its rows count.
        wanted = sample_sizes(
            program, max(per_type, _PER_OPTION * max(p.options for p in program.people))
        )
        sizes = [min(len(p), n + -n % p.rows) for p, n in zip(program.people, wanted, strict=True)]
        scale = np.concatenate(list(map(sample_scale, program.people, sizes)))
        self._scale = program.by_slot(scale) / program.lightest_weight
        self._ranked, first_slot = [], 0
        for people, table, size in zip(
            program.people, program.sides(utilities), sizes, strict=True
        ):
            table = table - np.nan_to_num(table.max(axis=1, keepdims=True), neginf=0)
            side = first_slot, people.options, kernels.option_mask(people.options)
            for first, chunk in zip(range(0, size, people.rows), people.chunks, strict=False):
                with jax.enable_x64():
                    keys = kernels.rank(chunk, table, unit)
                layout = np.array([*side, size - first], np.int32)
                self._ranked.append((keys, chunk.types, chunk.weights, layout))
            first_slot = table.size

    def blocks(self, utilities: np.ndarray, temperature: float) -> list[kernels.Block]:
        moved = self.program.moves(self.anchor, utilities) / self.unit
        tables, coldness = (
            np.array([moved, self._scale], np.float32),
            np.float32(self.unit / temperature),
        )
        with jax.enable_x64():
            return [kernels.soften(*ranked, tables, coldness) for ranked in self._ranked]


class SmoothedShortlists:
    """As `SmoothedPool`, with the sums made by kernels. Nobody counts as decided."""

    def __init__(self, lists: Shortlists, utilities: np.ndarray, temperature: float) -> None:
        program, self._weight = lists.program, lists.program.lightest_weight
        self._blocks = lists.blocks(utilities, temperature)
        self.decided = np.zeros(len(utilities))
        self._at_anchor = self._sums(np.ones(len(utilities), np.float32))
        wanted = self._at_anchor[:-1] > _DEAD * self._weight
        # Moving a price moves both of its slots.
        priced = (program.sign != 0) & np.isfinite(utilities)
        is_live = wanted | priced & (program.by_cell(wanted & priced) > 0)[program.price_of]
        self.slots = np.flatnonzero(is_live)

        # Each live slot pairs with the earlier ones of its type. Other pairs go past the end.
        self._first = np.searchsorted(self.slots, program.by_slot(program.type_starts[:-1]))[
            is_live
        ]
        earlier = np.arange(len(self.slots)) - self._first
        self._starts = starts_of(earlier)
        self.links = int(self._starts[-1])
        self._places = np.full((2, len(utilities)), 2**29, np.int32)
        self._places[:, self.slots] = self._starts[:-1], earlier
        every_pair = sum(p.n_types * p.options * (p.options - 1) // 2 for p in program.people)
        self._room = _FEWEST_LINKS
        while self._room <= self.links:
            self._room *= 8
        self._room = min(self._room, every_pair + 1)

    def _boost(self, shift: np.ndarray) -> np.ndarray:
        boost = np.ones(len(self.decided), np.float32)
        boost[self.slots] = np.exp(shift)
        return boost

    def _added_up(self, kernel: Any, total: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        with jax.enable_x64():
            for block in self._blocks:
                total = kernel(block, *arguments, total)
        return to_host(total)

    def _sums(self, boost: np.ndarray) -> np.ndarray:
        return self._weight * self._added_up(kernels.add_demand, np.zeros(len(boost) + 1), boost)

    def sums(self, shift: np.ndarray) -> tuple[float, np.ndarray]:
        sums = self._sums(self._boost(shift)) if shift.any() else self._at_anchor
        return sums[-1], sums.take(self.slots)

    def curvature(self, shift: np.ndarray) -> Curvature:
        table = np.zeros(self._room, np.float32)
        table = self._added_up(kernels.add_links, table, self._boost(shift), self._places)
        found = np.flatnonzero(table[: self.links] > _DEAD**2)
        later = np.arange(len(self.slots)).repeat(np.diff(np.searchsorted(found, self._starts)))
        earlier = found + (self._first - self._starts[:-1]).take(later)
        strength = self._weight * table.take(found).astype(float)
        return Curvature.of(Links(later, earlier, strength), len(self.slots))
