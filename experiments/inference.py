"""Are the intervals and tests honest? Monte Carlo studies on a synthetic 6 x 6 market."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tumatch_jax as tm

from . import common
from .inference_trials import FREE, counterfactual_trial, coverage_trial, power_trial, shock_trial


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--workers", type=int, help="local processes")
    arguments = parser.parse_args()
    folder = arguments.output

    def run(name: str, trial: Callable[..., Any], trials: int, **grid: list[str]) -> pd.DataFrame:
        store = None if arguments.quick else folder / "trials" / name
        count = 2 if arguments.quick else trials
        return tm.sweep(trial, grid or None, count, workers=arguments.workers, store=store)

    design = {"family": ["probit", "nested"], "sampling": ["households", "market"]}
    cases = [*design, "regime"]
    trials = run("coverage", coverage_trial, 500, **design, regime=["sampling", "simulation"])
    coverage = tm.summarize(trials, [*cases, "parameter"])
    figure, axis = plt.subplots(figsize=(8, 4), layout="constrained")
    axis.axvspan(0.925, 0.975, color="0.9")
    for parameter, rows in coverage.reset_index().groupby("parameter"):
        axis.plot(rows["coverage"], rows[cases].agg(", ".join, axis=1), "o", label=parameter)
    axis.set(xlabel="coverage of 95% intervals")
    axis.legend()
    common.write(folder, "inference_coverage", coverage, figure)

    sparse = run(
        "sparse", coverage_trial, 500, family=["probit"], sampling=["households"], regime=["sparse"]
    )
    columns = ["rejected", "simulation_share"]
    size = (
        pd.concat([trials, sparse])
        .astype(dict.fromkeys(columns, float))
        .groupby(cases)[columns]
        .mean()
    )
    size.loc["logit fitted to probit", "households", "large"] = (
        run("power", power_trial, 100)["rejected"].mean(),
        np.nan,
    )
    common.write(folder, "inference_test", size)

    shocks = run("shock", shock_trial, 100, family=list(FREE))
    common.write(folder, "inference_shocks", tm.summarize(shocks, ["family"]))
    apart = (shocks["estimate"] - shocks["closed_form"]).dropna()
    print(f"rho, simulated less closed form: mean {apart.mean():.4f}, spread {apart.std():.4f}")
    changes = run("counterfactual", counterfactual_trial, 200, regime=["sampling", "simulation"])
    common.write(folder, "inference_counterfactual", tm.summarize(changes, ["regime", "outcome"]))


if __name__ == "__main__":
    main()
