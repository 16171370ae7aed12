"""The benchmark's parts that time the package against itself."""

import argparse
import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import pandas as pd

import tumatch_jax as tm

from . import common
from .designs import DESIGNS, Design, draw_market
from .timing import device_work, peak_gb, publish, timed


def _with_and_without(start: Any, task: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    return timed(task, *arguments, start=start)[0], timed(task, *arguments)[0]


def _restart(design: Design, uniform: bool, seed: int) -> tuple[float, float]:
    market = tm.Market(*draw_market(design, seed))
    earlier = tm.solve(market)
    signs = 1 if uniform else np.random.default_rng(seed).choice([-1, 1], design.shape)
    moved = market.with_surplus(market.surplus * (1 + 0.01 * signs))
    return _with_and_without(earlier, tm.solve, moved)


def _observed(
    design: Design, seed: int, growth: float = 1.0
) -> tuple[float, tm.Matching, np.ndarray]:
    """(seconds to solve, matching, basis) of a market whose surplus has five basis columns."""
    rng = np.random.default_rng(seed)
    basis = rng.normal(0, 0.1, (*design.shape, 5))
    surplus, individuals = growth * basis @ rng.normal(size=5), draw_market(design, seed)[1:]
    seconds, eq = timed(lambda: tm.solve(tm.Market(surplus, *individuals)))
    return seconds, eq.matching, basis


def _estimate(design: Design, seed: int) -> tuple[float, float]:
    solving, data, basis = _observed(design, seed)
    return timed(tm.estimate, data, basis, tm.Probit(0.1), seed)[0], solving


def _reestimate(design: Design, seed: int) -> tuple[float, float]:
    earlier = tm.estimate(*_observed(design, seed)[1:], tm.Probit(0.1), seed)
    arguments = (*_observed(design, seed, 1.01)[1:], tm.Probit(0.1), seed)
    return _with_and_without(earlier, tm.estimate, *arguments)


def run(options: argparse.Namespace) -> None:
    """Each row is a median time beside that of the task it should be compared with."""
    rows = {}

    def measure(name: str, task: Callable[[int], tuple[float, float]], repeats: int = 9) -> None:
        runs = np.array(
            [task(options.seed + k) for k in range(2 if options.quick else repeats + 1)]
        )[1:]
        rows[name] = [*np.median(runs, axis=0), np.median(runs[:, 0] / runs[:, 1])]

    def sized(name: str) -> Design:
        return DESIGNS[name]._replace(scale=2) if options.quick else DESIGNS[name]

    for name in ["15x10 sharp"] if options.quick else list(DESIGNS)[:4]:
        for change, uniform in (("all +1%", True), ("each ±1%", False)):
            task = functools.partial(_restart, sized(name), uniform)
            measure(f"solve with start / without: {name}, {change}", task)
    small = sized("15x10 sharp")
    measure("estimate with start / without: 15x10, all +1%", lambda seed: _reestimate(small, seed))
    measure("estimate / solve: 15x10, K = 5", lambda seed: _estimate(small, seed))
    measure(
        "estimate / solve: 15x10, K = 5, S = 1",
        lambda seed: _estimate(small._replace(scale=1), seed),
        15,
    )
    if options.data and not options.quick:
        data, basis = common.load_census(options.data)

        def census(seed: int) -> tuple[float, float]:
            seconds, fit = timed(tm.estimate, data, basis, tm.Logit(), seed, 20_000)
            return seconds, seconds - fit.timings["inference"]

        def recensus(seed: int) -> tuple[float, float]:
            earlier = tm.estimate(data, basis, tm.Logit(), seed, 20_000)
            moved = tm.logit.solve(data.table(1.01 * earlier.surplus), data.n, data.m).matching
            arguments = (moved, basis, tm.Logit(), seed, 20_000)
            return _with_and_without(earlier, tm.estimate, *arguments)

        measure("census, 20,000 draws: with standard errors / without", census, 3)
        measure("census, 20,000 draws: with start / without, all +1%", recensus, 1)
        measure("census, closed form", lambda _: (timed(tm.logit.estimate, data, basis)[0], np.nan))
    table = pd.DataFrame(rows, ["seconds", "compared_with", "ratio"]).T
    common.write(options.output, "benchmark_workflow", table)


@jax.jit
def _best_total(shocks: jax.Array, types: jax.Array, utilities: jax.Array) -> jax.Array:
    return (shocks + utilities[types]).max(axis=1).sum()


def _one_pass(market: tm.Market) -> float:
    """Seconds to find everyone's best utility at given prices, as any exact solver must."""

    def total() -> float:
        parts = []
        for side in market._people:
            utilities = jax.numpy.ones((side.n_types, side.options))
            parts += [_best_total(chunk.shocks, chunk.types, utilities) for chunk in side.chunks]
        return sum(jax.device_get(parts))

    with jax.enable_x64():
        return min(timed(total)[0] for _ in range(3))


def _solve_simulated(name: str, people: int, seed: int) -> dict[str, float]:
    """Medians over warm markets. A million people compile all that more of them need."""
    design, runs = DESIGNS[name], []
    for k, size in enumerate([min(people, 10**6)] + [people] * (2 if people > 10**6 else 3)):
        rng = np.random.default_rng(seed + k)
        n, m = (rng.multinomial(size * part // 7, np.ones(50) / 50) for part in (4, 3))
        surplus = rng.normal(0, design.surplus_sd, design.shape)
        drawing, market = timed(tm.Market.simulate, surplus, n, m, tm.Probit(design.shock_sd), k)
        solving = timed(tm.solve, market, progress=False)[0]
        passes = solving / _one_pass(market)
        runs.append({"drawing (s)": drawing, "solving (s)": solving, "in passes": passes})
        if size <= 10**6 or k == 1:
            runs[-1] |= device_work(functools.partial(tm.solve, market, progress=False))
        del market
    return {**pd.DataFrame(runs[1:]).median(), "peak (GB)": peak_gb()}


def scaling(options: argparse.Namespace) -> None:
    """Each size runs in a process of its own, so that the peak memory is its own."""
    names = ["50x50 sharp"] if options.quick else ["50x50 sharp", "50x50 noisy"]
    sizes = [10**3] if options.quick else [10**5, 10**6, 10**7]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = {
            (name, size): pool.submit(_solve_simulated, name, size, options.seed).result()
            for name in names
            for size in sizes
        }
    table = pd.DataFrame(rows).T.rename_axis(["market", "people"])
    for task in ("drawing", "solving"):
        seconds = table[f"{task} (s)"]
        table[f"{task}, times the row above"] = seconds / seconds.groupby("market").shift()
    publish(options.output, "benchmark_scaling", table)
