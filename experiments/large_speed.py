"""How long the large market's estimators take, on real tables and on many synthetic markets.

A first call includes compiling. Without the data, only the synthetic markets are timed.
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import tumatch_jax as tm

from . import census, common
from .timing import peak_gb, timed

SOURCE = "the folder holding census1970/, choo_siow/ and marriage_markets/"
QUADRATIC = (
    "I((age_x - 30) / 10) + I((age_y - 30) / 10) + I((age_x - 30) ** 2 / 100)"
    " + I((age_y - 30) ** 2 / 100) + I((age_x - 30) * (age_y - 30) / 100)"
)
# The first coefficients under independent probit, from a separate program's quadrature in NumPy.
REFERENCE = {
    "census": [-5.14887, -0.08727, -1.05404],
    "60 x 60": [-5.3059, 0.7432, -1.4122, -1.2086, -1.2177, 2.3622],
}
Rows = Iterator[tuple[str, dict[str, Any]]]


def load_all_ages(folder: Path) -> tm.Matching:
    couples, singles = (
        np.loadtxt(common.data_file(folder, f"choo_siow/{name}.txt", SOURCE))
        for name in ("marr", "n_singles")
    )
    ages = pd.Index(range(16, 76), name="age")
    return tm.Matching(pd.DataFrame(couples, ages, ages), *singles.T)


def probit(folder: Path) -> Rows:
    tables = {"census": common.load_census(folder), "60 x 60": (load_all_ages(folder), QUADRATIC)}
    for name, (data, basis) in tables.items():
        runs = [timed(tm.large.estimate, data, basis, tm.Probit()) for _ in range(4)]
        error = np.abs(runs[0][1].params[: len(REFERENCE[name])] - REFERENCE[name]).max()
        warm = np.median([seconds for seconds, _ in runs[1:]])
        yield f"{name}, probit", {"seconds": runs[0][0], "warm": warm, "from reference": error}


def correlated(folder: Path) -> Rows:
    data, basis = common.load_census(folder)
    families = census.families() | {"the same as a matrix": census.neighbours_as_matrix(0.8)}
    for method, names in (
        ("moments", ["neighbours at 0.8", "the same as a matrix"]),
        ("likelihood", ["neighbours", "probit with a factor", "probit, scales by age"]),
    ):
        for name in names:
            seconds, _ = timed(
                tm.large.estimate, data, basis, families[name], method, sample_size=75_265
            )
            yield f"census by {method}, {name}", {"seconds": seconds}


def command(folder: Path) -> Rows:
    path = common.data_file(folder, "marriage_markets/households.csv", SOURCE)
    flags = "--attributes age --weight count --variance squared_weights --market year states"
    line = [sys.executable, "-m", "tumatch_jax", "estimate", path, *flags.split()]
    line += ["--method", "moments", "--formula", f"C(year) * (C(states) + {QUADRATIC})"]
    seconds, _ = timed(subprocess.run, line, check=True, stdout=subprocess.DEVNULL)
    yield "four markets of 60 x 60, logit, the whole command", {"seconds": seconds}


def many_markets(counts: tuple[int, int], draws: int) -> Rows:
    rng, formula = np.random.default_rng(0), "abs(x - y)"
    surplus = -1 - 0.3 * np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    markets = [
        tm.large.solve(surplus, *rng.uniform(1, 3, (2, 10))).matching.sample(5_000, seed)
        for seed in range(counts[1])
    ]
    estimators = {
        "tm.large.estimate": lambda data: tm.large.estimate(data, formula),
        "tm.estimate": lambda data: tm.estimate(data, formula, tm.Logit(), draws=draws),
    }
    few, many = (tm.Markets(dict(enumerate(markets[:count]))) for count in counts)
    for name, estimate in estimators.items():
        estimate(tm.Markets({0: markets[0]}))  # compiling is not timed
        # Taking turns spreads the machine's changes of speed over both.
        runs = [[timed(estimate, data)[0] for data in (few, many)] for _ in range(3)]
        short, long = np.median(runs, axis=0)
        yield f"{len(few)} markets, {name}", {"seconds": short}
        yield f"{len(many)} markets, {name}", {"seconds": long, "over the few": long / short}


def main() -> None:
    parts = {"probit": probit, "correlated": correlated, "command": command}
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help=SOURCE)
    parser.add_argument("--parts", nargs="+", choices=[*parts, "markets"], help="by default, all")
    options = parser.parse_args()
    chosen = options.parts or [*(parts if options.data else ()), "markets"]
    if options.data is None and chosen != ["markets"]:
        parser.error(f"give {SOURCE}")
    sizes = ((1, 2), 64) if options.quick else ((20, 200), 512)
    rows = {}
    for part in chosen:
        for name, row in many_markets(*sizes) if part == "markets" else parts[part](options.data):
            rows[name] = row | {"peak GB so far": peak_gb()}
            print(f"{name}: {row['seconds']:.2f} s", flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    axes.barh(table.index[::-1], table["seconds"][::-1], log=True)
    axes.set(xlabel="seconds")
    common.write(options.output, "large_speed", table, figure)


if __name__ == "__main__":
    main()
