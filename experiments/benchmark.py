"""Speed and memory against other exact solvers, on the same synthetic markets in one run.

Parts: "peers" (the large markets), "paper" (the paper's speed-up figures), "workflow" (warm starts,
small markets, estimation) and "scaling" (up to ten million people; needs 8 GB).
"""

import argparse
import os
import platform
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from . import common, workflow
from .designs import DESIGNS, Design
from .timing import SOLVERS, Timing, time_solver


def check_agreement(values: Iterable[float], market: Any) -> None:
    found = np.array(list(values))
    if len(found) and np.ptp(found) > 1e-9 * np.abs(found).max():
        raise SystemExit(f"the solvers disagree on {market}: {found}")


def peers(options: argparse.Namespace) -> None:
    """The first market of each process is the cold time; the median of the others is the warm."""
    rows = []
    for name, design in list(DESIGNS.items())[1:2] if options.quick else DESIGNS.items():
        design = design._replace(scale=2) if options.quick else design
        markets = [(design, options.seed + k) for k in range(1 + options.repeats)]
        runs = {
            s: list(
                time_solver(
                    s, markets, options.time_limit if s not in ("auto", "OR-Tools") else 3600
                )
            )
            for s in options.solvers
        }
        for k, market in enumerate(markets):
            check_agreement((run[k].value for run in runs.values() if len(run) > k), market)
        one_pass = workflow.pricing_pass(design)
        for solver, run in runs.items():
            row: dict[str, Any] = {
                "market": name,
                "solver": solver,
                "status": f"over {options.time_limit:g} s",
            }
            if len(run) == len(markets):
                warm = np.median([timing.seconds for timing in run[1:]])
                row |= {
                    "status": "ok",
                    "cold_s": run[0].seconds,
                    "warm_s": warm,
                    "peak_gb": run[-1].peak_gb,
                }
                row["passes"] = warm / one_pass
            rows.append(row)
    table = pd.DataFrame(rows).set_index(["market", "solver"])
    warm = table["warm_s"].unstack(sort=False)
    table["times_auto"] = warm.div(warm["auto"], axis=0).stack()

    figure, axis = plt.subplots(figsize=(8, 4), layout="constrained")
    finished = warm.dropna(axis=1, how="all")
    finished.iloc[::-1].plot.barh(ax=axis, logx=True, width=0.8)
    axis.set(xlabel="seconds, warm (median)", ylabel="", xlim=(finished.min().min() / 3, None))
    axis.set_title(f"Solvers without a bar took over {options.time_limit:g} s", fontsize=10)
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    common.write(options.output, "benchmark_peers", table, figure)


def paper(options: argparse.Namespace) -> None:
    """Time against S. A solver that exceeds the limit is not tried on larger markets."""
    shapes = [(15, 10)] if options.quick else [(5, 5), (15, 10), (50, 50)]
    scales = [1, 2] if options.quick else [2**k for k in range(9)]
    solvers = ["auto", "rroa", "HiGHS simplex", "HiGHS interior point"]
    figure, axes = plt.subplots(
        2,
        len(shapes),
        figsize=(4 * len(shapes), 7),
        sharex=True,
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    tables = {}
    for shape, (top, bottom) in zip(shapes, axes.T, strict=True):
        markets = [
            (Design(shape, 5, 0.1, s), options.seed + k)
            for s in scales
            for k in range(options.repeats)
        ]
        runs: dict[str, list[Timing]] = {
            s: list(time_solver(s, markets, options.time_limit)) for s in solvers
        }
        for k, market in enumerate(markets):
            check_agreement((run[k].value for run in runs.values() if len(run) > k), market)
        times = pd.DataFrame(
            {s: pd.Series([t.seconds for t in run], dtype=float) for s, run in runs.items()}
        )
        by_scale = times.reindex(range(len(markets))).groupby(np.repeat(scales, options.repeats))
        table = by_scale.median().where(by_scale.count() == options.repeats).rename_axis("S")
        title = f"{shape[0]} x {shape[1]} types"
        tables[title] = table.astype(object).fillna(f"over {options.time_limit:g} s")
        for solver, seconds in table.items():
            (line,) = top.loglog(seconds, "o-", label=solver)
            late = seconds.index[seconds.isna()][:1]
            top.plot(
                late, [options.time_limit] * len(late), "x", color=line.get_color(), markersize=9
            )
        for ours, colour in (("auto", "C0"), ("rroa", "C1")):
            for theirs, style in (("simplex", "o-"), ("interior point", "s--")):
                ratio = table[f"HiGHS {theirs}"] / table[ours]
                bottom.loglog(ratio, style, color=colour, label=f"{ours} over {theirs}")
        bottom.axhline(1, color="0.6", linewidth=0.8)
        top.set_title(title)
        bottom.set_xscale("log", base=2)
        bottom.set_xlabel("S  (700 S individuals)")
    for row, label in zip(axes, ("seconds (x: timed out)", "speed-up"), strict=True):
        row[0].set_ylabel(label)
        row[-1].legend(*row[0].get_legend_handles_labels(), loc=(1.03, 0.5), fontsize=8)
    common.write(options.output, "benchmark_paper", pd.concat(tables), figure)


PARTS = {"peers": peers, "paper": paper, "workflow": workflow.run, "scaling": workflow.scaling}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--repeats", type=int, default=3, help="warm markets per case")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--time-limit", type=float, default=20, help="seconds for an LP solver")
    parser.add_argument("--data", type=Path, help=f"to time the census: {common.DATA_SOURCE}")
    options = parser.parse_args()
    options.solvers = list(dict.fromkeys(["auto", *options.solvers]))
    options.repeats = 1 if options.quick else options.repeats
    # Several processes share the device, so none may reserve most of a GPU for itself.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    print(
        f"{platform.platform()}, {os.cpu_count()} cores, JAX {jax.__version__} on {jax.devices()}"
    )
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
