"""Time and memory of the large market when types cross three attributes, each with a shock.

Every task has a process of its own. With --against, another checkout solves the same markets.
"""

import functools
import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import tumatch_jax as tm

from . import attribute_tasks, common, versions
from .timing import device_work, publish

HERE = Path(tm.__file__).resolve().parents[1]
SIZES = {"logit": [20, 60, 100, 200, 400], "normal": [20, 60, 100, 200]}
HEADLINE = [("logit", 200), ("normal", 60)]
Case = tuple[str, int]


def run(checkout: Path, *task: Any) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as home:
        result = json.loads(versions.run_python(checkout, home, attribute_tasks.__file__, *task)[1])
    print(checkout, *task, result, flush=True)
    return result


def fitted(case: Case, households: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sample.tumatch"
        run(HERE, "draw", *case, households, path)
        return run(HERE, "fit", *case, path)


def by_case(rows: dict[Case, dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["residual", "types"])


def beside(other: Path, solves: pd.DataFrame, fits: pd.DataFrame) -> pd.DataFrame:
    theirs = by_case({case: run(other, "solve", *case, 1) for case in fits.index})
    seconds = theirs["warm (s)"]
    return theirs.assign(
        **{
            "speed-up": seconds / solves["warm (s)"],
            "its error over ours": theirs["error"] / solves["error"],
            "our fit and test, in its solves": (fits["fit (s)"] + fits["test (s)"]) / seconds,
        }
    )


def on_the_device(case: Case) -> dict[str, float]:
    market, shocks = attribute_tasks.market(case[1]), attribute_tasks.shocks
    solve = functools.partial(tm.large.solve, *market[:3], shocks(case[0], attribute_tasks.SCALES))
    return device_work(solve)


def plot(solves: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, column in zip(figure.subplots(1, 2), ["warm (s)", "peak (GB)"], strict=True):
        for part, rows in solves.groupby("residual"):
            axes.loglog(rows.index.get_level_values("types"), rows[column], "o-", label=part)
        axes.set(xlabel="types a side", ylabel=column)
        axes.legend(title="residual")
    return figure


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--against", type=versions.checkout, help="a checkout, such as 2faa9ea's")
    parser.add_argument("--fit-all", action="store_true", help="fit from 60 types, not just twice")
    options = parser.parse_args()
    cases = [(part, size) for part, sizes in SIZES.items() for size in sizes]
    cases, headline = ([("logit", 60)],) * 2 if options.quick else (cases, HEADLINE)
    repeats, households = (1, 20_000) if options.quick else (3, 2_000_000)

    solves = by_case({case: run(HERE, "solve", *case, repeats) for case in cases})
    publish(options.output, "attribute_solves", solves)
    plot(solves).savefig(options.output / "attribute_solves.png", dpi=110)
    # At 20 types education has two levels, too few for the formula.
    fittable = [case for case in cases if case[1] > 20] if options.fit_all else headline
    fits = by_case({case: fitted(case, households) for case in fittable})
    publish(options.output, "attribute_fits", fits)
    if options.against:
        table = beside(options.against.resolve(), solves, fits.loc[headline])
        publish(options.output, "attribute_against", table)
    # Last, since a process counts its parent's memory in its own peak.
    publish(options.output, "attribute_device", by_case({headline[0]: on_the_device(headline[0])}))


if __name__ == "__main__":
    main()
