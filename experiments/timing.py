"""Time one solver on several markets, in a fresh process that can be stopped."""

import contextlib
import multiprocessing
import resource
import sys
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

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
}


class Timing(NamedTuple):
    seconds: float
    value: float
    peak_gb: float


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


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
