"""Find prices close to the optimum, by lowering the temperature τ of the smoothed dual.

As τ falls the sample grows, so that its noise stays near τ, and the band of options that matter
narrows, so that the pool stays small. Smoothing only chooses where the exact solver starts: the
constants here change the time and never the answer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import newton
from .pool import Pool
from .pricing import Held, Pass, rescreen, screen
from .program import Program

Report = Callable[[dict[str, Any]], None]

_COOLING = 3.0
_MOST_STAGES = 150
_SAMPLE = 12.0  # individuals per type when τ equals the shocks' spread; it grows as 1/τ²
_SMALL_MARKET = 1000  # individuals; not worth sampling
# Bands, in temperatures.
_NARROWEST, _WIDEST = 9.0, 40.0
_KEEP_CLEAR = 4.0  # how close to the band's edge Newton may take an option
_MASTER_BAND = 12.0
# A warm start is cold at once, yet a few prices may have far to go. So its passes are this wide.
_WARM_BAND = 0.7  # in scales of utility
_FREE_COLUMNS = 10_000  # a pool this small costs no more than Newton's overhead


class _Pools:
    """Nested pools, widest first. Narrowing one on the host is cheaper than a device pass."""

    def __init__(self, program: Program, least_band: float) -> None:
        self.program = program
        self.least_band = least_band  # of a device pass
        self.stack: list[Pool] = []
        self.root: Pass | None = None  # the device pass behind the widest pool
        self.per_type = 0
        self.density = 0.0  # columns per individual and unit of band, at the last screen

    def at(self, prices: np.ndarray, temperature: float, per_type: int, width: float) -> Pool:
        """A pool at least `width` temperatures wide, and wider if that is cheap."""
        program, utilities = self.program, self.program.utilities(prices)
        if per_type != self.per_type:
            self.stack, self.per_type = [], per_type
        # The outer part of a band is room to move in, so a pool may have used up a little of it.
        while self.stack and self._room(self.stack[-1], utilities) < (width - 3) * temperature:
            self.stack.pop()

        sizes = [side.sample_size(per_type) for side in program.people]
        budget = float(_FREE_COLUMNS)
        if not self.stack:  # a wider pool may spare the next device pass
            entries = sum(n * side.options for n, side in zip(sizes, program.people, strict=True))
            budget = max(budget, 0.02 * entries)
        affordable = budget / (self.density * sum(sizes)) if self.density else np.inf
        band = float(np.clip(affordable, width * temperature, _WIDEST * temperature))
        if not self.stack:
            pool = self.open(prices, max(band, self.least_band), per_type)
            if pool.band == band:
                return pool
        return self._push(self.stack[-1].narrowed(utilities, band))

    def open(self, prices: np.ndarray, band: float, per_type: int) -> Pool:
        """Start again from a pass on the device."""
        self.root = screen(self.program, self.program.utilities(prices), band, per_type=per_type)
        self.stack, self.per_type = [], per_type
        return self._push(self.root.pool)

    def close(self, prices: np.ndarray, temperature: float, everyone: int) -> tuple[Pool, Held]:
        """Everyone's options near their best, and the defaults that go with them."""
        utilities, root, band = (
            self.program.utilities(prices),
            self.root,
            _MASTER_BAND * temperature,
        )
        if not root or self.per_type != everyone or self._room(root.pool, utilities) < band / 2:
            root = screen(self.program, utilities, band)
        return rescreen(self.program, root, utilities, band, temperature)

    def _push(self, pool: Pool) -> Pool:
        self.stack.append(pool)
        sampled = sum(side.sample_size(self.per_type) for side in self.program.people)
        self.density = max(pool.columns, 1) / sampled / pool.band
        return pool

    def _room(self, pool: Pool, utilities: np.ndarray) -> float:
        """The band, less the most that any option has gained on another since the screen."""
        is_open = np.isfinite(utilities)
        moved = np.subtract(utilities, pool.anchor, out=np.zeros_like(utilities), where=is_open)
        starts = self.program.type_starts[:-1]
        drift = np.maximum.reduceat(moved, starts) - np.minimum.reduceat(moved, starts)
        return pool.band - drift.max()


def find_start(
    program: Program, spread: float, scale: float, start: np.ndarray | None, report: Report
) -> tuple[np.ndarray, Pool, Held]:
    """Prices near the optimum, the options that the master should get, and everyone's default.

    `spread` is the size of the shocks, and `scale` a typical utility, which is never zero.
    """
    everyone = int(max(side.counts.max() for side in program.people))
    small = sum(map(len, program.people)) <= _SMALL_MARKET
    negligible = 1e-3 * _lightest_weights(program)
    open_base = program.base[np.isfinite(program.base)]
    hottest: float = max(
        scale, float(open_base.max() - np.quantile(open_base, 0.5, method="higher")) / 4
    )
    pools = _Pools(program, 0 if start is None else _WARM_BAND * scale)
    if start is None:
        prices, temperature = np.zeros(len(program.target)), hottest
    else:
        # This pool gauges the start and, if the start is good, serves every stage.
        pool = pools.open(start, pools.least_band, everyone)
        prices, temperature = start, scale * max(_misplaced(program, pool), 1e-5)

    per_type, width, failures, tied = 1, _NARROWEST, 0, False
    for _ in range(_MOST_STAGES):
        wanted = everyone if small else min(_SAMPLE * (spread / temperature) ** 2, everyone)
        # Each new sample moves the prices of thin cells far. If they are moving, take fewer.
        if wanted > everyone / (4 if width > _WIDEST / 2 else 2):
            per_type = everyone
        elif not per_type / 8 < wanted < per_type * 2:
            per_type = max(1, int(wanted))
        pool = pools.at(prices, temperature, per_type, width)
        width = pool.band / temperature
        # Away from ties a band this far inside the shocks' spread holds few options.
        tied = tied or (pool.band < spread / 10 and pool.columns > len(pool.person) * 1.5)
        change, moved, converged, steps = newton.minimise(
            program, pool, temperature, negligible, width - _KEEP_CLEAR, tied
        )
        prices = prices + change
        stage = {"temperature": temperature, "per_type": per_type, "steps": steps}
        report({"phase": "smooth", "options": len(pool.slot), **stage})

        if not converged:
            # Prices ran out of the band. Give them more room and, failing that, more heat.
            failures += 1
            if failures > 4:
                temperature = min(2 * temperature, hottest)
            width = min(2 * width, _WIDEST)
            continue
        columns = pool.columns * _MASTER_BAND / width
        most_columns = max(1200, 3 * int(np.count_nonzero(pool.decided)))
        small_master = temperature <= scale and columns <= most_columns
        if (small_master and per_type == everyone) or temperature < 1e-6 * scale:  # ties never thin
            break
        # The next stage's prices will move about as many temperatures as this one's did.
        width, failures = float(np.clip(moved + _KEEP_CLEAR + 1, _NARROWEST, _WIDEST)), 0
        temperature /= _COOLING
    return prices, *pools.close(prices, temperature, everyone)


def _lightest_weights(program: Program) -> np.ndarray:
    """By price, the mean weight of an individual of the lightest type that it moves."""
    mass = np.concatenate([side.mass for side in program.people])
    counts = np.concatenate([side.counts for side in program.people])
    weight = mass / np.maximum(counts, 1)
    typical = weight[mass > 0].mean()
    lightest = np.full(len(program.target), typical)
    moved = (program.sign != 0) & program.by_slot(mass > 0)
    np.minimum.at(lightest, program.price_of[moved], program.by_slot(weight)[moved])
    return lightest


def _misplaced(program: Program, pool: Pool) -> float:
    """Excess demand at the pool's anchor, as a share of the demand for partners."""
    demand = pool.narrowed(pool.anchor, 0).default_demand
    cells, moments = np.split(np.abs(program.moments(demand) - program.target), [program.n_cells])
    excess = cells.sum() + moments.max(initial=0)
    return float(excess / max(demand @ np.abs(program.sign), excess, np.finfo(float).tiny))
