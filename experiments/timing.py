"""Time one solver on several markets in a fresh process, and see where a solve's time goes."""

import contextlib
import importlib
import multiprocessing
import resource
import sys
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import pandas as pd
from tqdm import tqdm

import tumatch_jax as tm

from . import peers
from .designs import Design, draw_market

SOLVERS: dict[str, Callable[[peers.Arrays], float]] = {
    "auto": lambda arrays: tm.solve(tm.Market(*arrays), "auto", progress=False).value,
    "rroa": lambda arrays: tm.solve(tm.Market(*arrays), "rroa", progress=False).value,
    "lp": lambda arrays: tm.solve(tm.Market(*arrays), "lp", progress=False).value,
    "HiGHS simplex": lambda arrays: peers.whole_lp(arrays, "highs-ds"),
    "HiGHS interior point": lambda arrays: peers.whole_lp(arrays, "highs-ipm"),
    "OR-Tools": peers.min_cost_flow,
    "LEMON simplex": lambda arrays: peers.lemon(arrays, "lmcf"),
    "LEMON cost scaling": lambda arrays: peers.lemon(arrays, "lmcf_cost_scaling"),
}

KERNEL_MODULES = [
    f"tumatch_jax.{name}"
    for name in ("finite.engine.kernels", "limit.clearing", "limit.integration.demand")
]


class Timing(NamedTuple):
    seconds: float
    value: float
    peak_gb: float


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def device_work(solve: Callable[[], Any]) -> dict[str, float]:
    """The share of a warm solve spent in JAX kernels, each waited for, and its transfers.

    The shocks are fetched as from an accelerator, though a CPU's could be read in place.
    """
    import jax

    from tumatch_jax.finite.people import People

    spells, sizes, get = [], [], jax.device_get

    def waited_for(kernel: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            seconds, result = timed(lambda: jax.block_until_ready(kernel(*arguments)))
            spells.append(seconds)
            return result

        return call

    def counted(arrays: Any) -> Any:
        sizes.append(sum(array.nbytes for array in jax.tree.leaves(arrays)))
        return get(arrays)

    with contextlib.ExitStack() as patches:
        fetching = property(lambda people: people.on_host)
        patches.enter_context(mock.patch.object(People, "in_host_memory", fetching))
        solve()  # compiles
        for module in map(importlib.import_module, KERNEL_MODULES):
            for name, value in vars(module).items():
                if isinstance(value, jax.stages.Wrapped):
                    patches.enter_context(mock.patch.object(module, name, waited_for(value)))
        patches.enter_context(mock.patch.object(jax, "device_get", counted))
        total = timed(solve)[0]
    return {
        "in JAX (%)": 100 * sum(spells) / total,
        "transfers": len(sizes),
        "MB moved": sum(sizes) / 1e6,
    }


def peak_gb() -> float:
    """This process's peak resident memory on the host."""
    with contextlib.suppress(FileNotFoundError), open("/proc/self/status") as status:
        # Linux's getrusage would count the parent's peak too.
        return (
            next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
        )
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def _work(solver: str, markets: list[tuple[Design, int]], pipe: Connection) -> None:
    tqdm.set_lock(threading.RLock())  # its default is a semaphore, which a killed process leaks
    if solver in ("auto", "rroa", "lp"):
        tm.solve  # noqa: B018  (imports are not timed, for any solver; compilation is)
    if solver == "OR-Tools":
        import ortools.graph.python.min_cost_flow  # noqa: F401
    if solver.startswith("LEMON"):
        import pylmcf  # noqa: F401
    for design, seed in markets:
        arrays = draw_market(design, seed)
        pipe.send(None)
        pipe.send(Timing(*timed(SOLVERS[solver], arrays), peak_gb()))


def time_solver(solver: str, markets: list[tuple[Design, int]], limit: float) -> Iterator[Timing]:
    """A timing per (design, seed), from NumPy arrays to the value, until one takes over `limit`."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(solver, markets, theirs))
    process.start()
    theirs.close()
    try:
        for _ in markets:
            ours.recv()  # the market is drawn and the clock has started
            if not ours.poll(limit):
                return
            yield ours.recv()
    finally:
        process.kill()
        process.join()


def publish(folder: Path, name: str, table: pd.DataFrame) -> None:
    """Save the table, and print it in Markdown."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv")
    flat = table.reset_index()
    lines = [list(flat), ["---"] * flat.shape[1], *flat.itertuples(index=False)]
    print(
        f"\n{name}\n",
        *(f"| {' | '.join(map(cell, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )
