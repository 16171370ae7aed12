"""Column generation. The three methods differ only in where they start.

auto   at smoothed prices, with the options near each individual's best
rroa   with everyone single and no options: the paper's Algorithms 1 and 2
lp     with every option, so that the master is the whole LP
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ...support import memory
from ...support.errors import SolveError
from .certificate import Optimum, certify, read_choices
from .master import Master, column_bytes
from .pricing import screen, shock_spread
from .program import Program
from .smoothing import Report, find_start

METHODS = ("auto", "rroa", "lp")

_MOST_WIDENINGS = 25
# An option this many boxes behind (a surplus of -1e9, say) would only cost the LP its last digits.
# Pricing still brings it in if it is ever wanted.
_OUT_OF_REACH = 1e3


class Run(NamedTuple):
    optimum: Optimum
    timings: dict[str, float]
    history: list[dict[str, Any]]


def optimise(program: Program, method: str, start: np.ndarray | None, report: Report) -> Run:
    """Solve exactly, or raise. `start` is a guess at the prices; `report` is told of each step."""
    timings = dict.fromkeys(("smooth", "master", "price", "certify"), 0.0)
    history: list[dict[str, Any]] = []
    began = time.perf_counter()

    def record(step: dict[str, Any]) -> None:
        history.append({**step, "seconds": time.perf_counter() - began})
        report(history[-1])

    @contextmanager
    def timed(phase: str) -> Iterator[None]:
        entered = time.perf_counter()
        yield
        timings[phase] += time.perf_counter() - entered

    spread = shock_spread(program)
    scale = _utility_scale(program, spread)
    all_single = method == "rroa" and start is None and np.isfinite(program.base[0])
    if method == "auto":
        with timed("smooth"):
            centre, pool, held = find_start(program, spread, scale, start, record)
        unit, radius = float(np.clip(pool.band, 1e-3 * scale, scale)), pool.band / 2
    else:
        if method == "lp":
            options = sum(len(side) * side.options for side in program.people)
            size = options * column_bytes(program)
            memory.require(size, f"the whole LP, with {options:,} columns,", "use method='auto'")
        centre = np.zeros(len(program.target)) if start is None else start
        # With singles, no transfer need go past this, so a solve never uses a slack.
        reach = max(program.base.max(), 0) + max(side.shock_range for side in program.people)
        unit, radius = scale, scale + reach + np.abs(centre).max()
        with timed("price"):
            first = screen(
                program,
                program.utilities(centre),
                _OUT_OF_REACH * radius if method == "lp" else 0,
                [np.zeros(len(side), np.int32) for side in program.people] if all_single else None,
            )
        pool, held = first.pool, first.held()
    with timed("master"):
        most = program.crowd if method == "auto" else np.inf
        master = Master(program, pool, centre, unit, radius, most)
        if not all_single:
            master.add_options(pool)

    widenings = 0
    while True:
        with timed("master"):
            prices, moved, slack = master.solve()
        columns = master.columns
        # A slack shows that the start was too narrow, so look further than the favourites.
        look_around = slack and method == "auto"
        with timed("price"):
            latest = screen(program, program.utilities(prices), pool.band * look_around, held)
        with timed("master"):
            added = (master.add_options if look_around else master.add_violators)(latest.pool)
        record({"phase": "master", "options": len(columns.slot), "added": added, "slack": slack})
        if not slack and not added:
            break
        if look_around or not added:
            widenings += 1
            if widenings > _MOST_WIDENINGS:
                raise SolveError(
                    "no prices clear this market; check that its constraints can be met"
                )
            master.widen(3 if widenings <= 2 else 10)  # if it is not close, it may be far

    with timed("certify"):
        choices = read_choices(program, latest.best(), held, columns, moved)
        optimum = certify(program, prices, choices, scale)
    return Run(optimum, timings, history)


def _utility_scale(program: Program, spread: float) -> float:
    """A difference in utility that matters, unmoved by a few extreme entries of the surplus."""
    gains = program.base[program.base > 0]
    typical = float(np.quantile(gains, 0.25, method="lower")) if len(gains) else 0.0
    if spread:
        return max(spread, 1e-6 * typical)  # finer than this is lost in the surplus's rounding
    losses = -program.base[np.isfinite(program.base) & (program.base < 0)]
    return typical or float(losses.min() if len(losses) else 1)
