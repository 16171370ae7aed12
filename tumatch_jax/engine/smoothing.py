"""Find prices close to the optimum, by lowering the temperature of the smoothed dual.

Smoothing only chooses where the exact solver starts; it never touches the answer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import newton
from .pool import Pool
from .pricing import screen
from .program import Program

Report = Callable[[dict[str, Any]], None]
Q = dict(band=12.0, need=7.0, cool=3.0, sample=2.0, columns=4.0, mincol=600, reach=6.0, extra=0.0, retries=4, final=12., warm=0.5)


def _drift(program: Program, pool: Pool, shift: np.ndarray) -> float:
    """The most that any option has gained on another since the pool was screened."""
    open_ = np.isfinite(shift)
    moved = np.subtract(shift, pool.anchor, out=np.zeros_like(shift), where=open_)
    starts = program.type_starts[:-1]
    return float((np.maximum.reduceat(moved, starts) - np.minimum.reduceat(moved, starts)).max())


class _Pools:
    """Nested pools, widest first. Narrowing one on the host is cheaper than a pass on the device."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.stack: list[Pool] = []
        self.per_type = 0

    def at(self, prices: np.ndarray, temperature: float, per_type: int) -> Pool:
        utilities = self.program.utilities(prices)
        if per_type != self.per_type:
            self.stack, self.per_type = [], per_type
        while self.stack and self.stack[-1].band < Q["need"] * temperature + _drift(self.program, self.stack[-1], utilities):
            self.stack.pop()
        band = Q["band"] * temperature
        if self.stack:
            pool = self.stack[-1].narrowed(utilities, band)
        else:
            pool = screen(self.program, utilities, band, per_type=per_type).pool
        self.stack.append(pool)
        return pool


def _grain(program: Program, per_type: int) -> np.ndarray:
    """By cell price, the weight of a sampled individual of the lighter type."""
    mass = np.concatenate([side.mass for side in program.people])
    counts = np.minimum(np.concatenate([side.counts for side in program.people]), per_type)
    weight = np.where(mass > 0, mass, mass.max()) / np.maximum(counts, 1)
    grain = np.full(program.n_cells, weight.max())
    moved = program.sign != 0
    np.minimum.at(grain, program.price_of[moved], program.by_slot(weight)[moved])
    return grain


def _options_in_use(program: Program, pool: Pool) -> float:
    demand = pool.decided + np.bincount(pool.slot, (pool.weight / pool.sizes).take(pool.owner), len(pool.decided))
    return np.count_nonzero(demand) / (len(program.type_starts) - 1)


def find_start(
    program: Program, spread: float, scale: float, start: np.ndarray | None, report: Report
) -> tuple[np.ndarray, float]:
    """Prices near the optimum, and the band around each best option that the master should get."""
    everyone = int(max(side.counts.max() for side in program.people))
    pools = _Pools(program)
    open_base = program.base[np.isfinite(program.base)]
    hottest = max(scale, (open_base.max() - np.median(open_base)) / 4)
    options = len(program.base) / (len(program.type_starts) - 1)
    if start is None:
        prices, temperature = np.zeros(len(program.target)), hottest
    else:
        prices = start
        pool = screen(program, program.utilities(prices), 0).pool
        demand = pool.decided + np.bincount(pool.default, pool.weight, len(pool.decided))
        excess = np.abs(program.moments(demand) - program.target)
        misplaced = (excess[: program.n_cells].sum() + excess[program.n_cells :].max(initial=0)) / max(demand @ np.abs(program.sign), 1e-300)
        temperature = scale * np.clip(Q["warm"] * misplaced, 1e-5, 1)
        options = _options_in_use(program, pool)
    per_type, previous, last_columns, stalled = 1, None, np.inf, 0
    for _ in range(200):
        wanted = Q["sample"] * options * (spread / temperature) ** 2
        if wanted > per_type * 2:
            per_type = everyone if wanted > everyone / 2 else int(wanted)
        steps = 0
        for attempt in range(Q["retries"]):
            pool = pools.at(prices, temperature, per_type)
            change, converged, taken = newton.minimise(program, pool, temperature, _grain(program, per_type), Q["reach"])
            prices, steps = prices + change, steps + taken
            if converged:
                break
        columns = len(pool.slot) - len(pool.person)
        options = _options_in_use(program, pool)
        report({"phase": "smooth", "temperature": temperature, "per_type": per_type, "options": len(pool.slot), "steps": steps, "screens": attempt + 1, "depth": len(pools.stack), "converged": converged})
        if per_type == everyone and columns <= max(Q["mincol"], Q["columns"] * options * (len(program.type_starts) - 1) / 2):
            break
        if temperature < 1e-7 * scale:
            break
        colder = temperature / Q["cool"]
        settled = prices
        if previous is not None and previous[1] == per_type:
            prices = prices + Q["extra"] * (prices - previous[0]) / Q["cool"]
        previous, temperature = (settled, per_type), colder
    return prices, Q["final"] * temperature
