"""Time and peak memory of laying out and checking large bases, on synthetic data.

Each case runs in a process of its own, with its memory capped (Linux).
"""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil

import tumatch_jax as tm
from tumatch_jax.model.design import resolve_design


def continuous(singles: int, noise: float = 1.0) -> tm.Matching:
    """1,000 households over 900 x 900 heights."""
    rng, heights = np.random.default_rng(0), pd.Index(np.linspace(-2, 2, 900), name="height")
    counts = np.zeros((900, 900))
    xs = np.sort(np.concatenate([np.arange(900), rng.integers(900, size=100 - 2 * singles)]))
    np.add.at(
        counts, (xs, xs[np.argsort(np.argsort(xs + 300 * noise * rng.normal(size=len(xs))))]), 1
    )
    alone = [np.bincount(rng.integers(900, size=singles), minlength=900) for _ in "xy"]
    return tm.Matching(pd.DataFrame(counts, heights, heights), *alone[: 2 * bool(singles)])


def table(types: int, singles: bool = True, mean: float = 30, seed: int = 0) -> tm.Matching:
    counts = np.random.default_rng(seed).poisson(mean, (types, types))
    return tm.Matching(counts, *[np.full(types, 50)] * (2 * singles))


def pool(markets: int, singles: bool = True, mean: float = 30) -> tm.Markets:
    return tm.Markets({key: table(10, singles, mean, key) for key in range(markets)})


SMOOTH, FREE = "height_x:height_y + I(abs(height_x - height_y))", "C(x):C(y)"
EFFECTS = "C(market):(C(x) + C(y) + I(x == y)) + x:y"
CASES = {
    "900 x 900": lambda: (SMOOTH, continuous(25)),
    "900 x 900, couples only": lambda: (SMOOTH, continuous(0)),
    "900 x 900, sorted perfectly": lambda: ("height_x:height_y", continuous(0, noise=0)),
    "900 x 900, an effect per type": lambda: ("C(height_x) + C(height_y)", continuous(25)),
    "60 x 60, free": lambda: (FREE, table(60)),
    "60 x 60, free, couples only": lambda: (FREE, table(60, False)),
    "60 x 60, free, empty cells": lambda: (FREE, table(60, mean=1)),
    "60 x 60, free, empty cells, couples only": lambda: (FREE, table(60, False, mean=1)),
    "150 x 150, free": lambda: (FREE, table(150)),
    "20 markets": lambda: (EFFECTS, pool(20)),
    "200 markets": lambda: (EFFECTS, pool(200)),
    "200 markets, couples only": lambda: (EFFECTS, pool(200, False)),
    "200 markets, empty cells": lambda: (EFFECTS, pool(200, mean=0.5)),
    "200 markets, free": lambda: (f"C(market):{FREE}", pool(200)),
}


def run(case: str, cap: float) -> None:
    resolve_design("x:y", table(3))  # imports are not the job
    used = psutil.Process().memory_info()
    # Arrow and BLAS reserve over 1 GB of addresses that they never fill.
    resource.setrlimit(resource.RLIMIT_AS, (int(cap * 1e9) + used.vms - used.rss,) * 2)
    formula, data = CASES[case]()
    began = time.perf_counter(), time.process_time()
    try:
        outcome = f"{len(resolve_design(formula, data).names):,} columns"
    except tm.InputError as error:
        outcome = type(error).__name__
    wall, cpu = time.perf_counter() - began[0], time.process_time() - began[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{case:42} {wall:6.1f} s (CPU {cpu:4.1f} s) {peak:5.2f} GB  {outcome}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=2.0, help="in GB")
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        run(args.case, args.cap)
    for name in [] if args.case else [name for name in CASES if args.only in name]:
        command = ["-m", "experiments.basis_limits", "--case", name, "--cap", str(args.cap)]
        subprocess.run([sys.executable, *command], check=True)
