"""Do the continuous estimators converge, and are their intervals and tests honest?

The data are synthetic and jointly normal, so the truth is known in closed form. With --tails the
attributes are lognormal. With --memory it measures the peak memory of fits with ten attributes a
side instead.
"""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tumatch_jax as tm
from tumatch_jax import continuous

from . import common, timing
from .continuous_designs import AMENITIES, PRODUCTIVITY, couples, incomes, workers

SIZE = 500
CASES = ["3 attributes", "10 attributes", "survey weights", "symmetric", "wages"]
HEAVY_CASES = ["own units", "standardised", "survey weights", "symmetric", "wages"]


def trial(seed: int, case: str, size: int = SIZE) -> pd.DataFrame:
    if case == "wages":
        records, truth = workers(seed, size)
        fit = continuous.wages(records, "skill", "risk", "wage", AMENITIES, PRODUCTIVITY)
        return fit.to_frame()[["estimate", "std_error"]].assign(truth=truth, rejected=np.nan)
    correlations = [0.5] + [0.0] * (9 if case == "10 attributes" else 2)
    x, y, truth = couples(seed, 2 * size, correlations)
    # The weighted survey misses half of the couples who are unlike in the first attribute.
    weights = np.where((case == "survey weights") & (x["trait1"] * y["trait1"] < 0), 2, 1)
    kept = np.flatnonzero((weights == 1) | (np.arange(len(x)) % 2 == 0))[:size]
    result = continuous.affinity(
        x.iloc[kept], y.iloc[kept], survey_weight=weights[kept], symmetric=case == "symmetric"
    )
    figures = {"estimate": result.matrix, "std_error": result.std_errors, "truth": truth}
    frame = pd.DataFrame({name: np.ravel(values) for name, values in figures.items()})
    return frame.assign(rejected=float(result.rank_test(1).p_value < 0.05))


def summarized(trials: pd.DataFrame, by: str) -> pd.DataFrame:
    """Means over trials, with standard errors that take each trial as one observation."""
    error = trials["estimate"] - trials["truth"]
    covered = (error.abs() < 1.96 * trials["std_error"]).astype(float)
    figures = trials.assign(squared_error=error**2, coverage=covered)
    columns = ["squared_error", "coverage", "rejected"]
    means = figures.groupby([by, "replication"], sort=False)[columns].mean().groupby(by, sort=False)
    table = means.mean().join(means.sem().add_suffix("_se")).assign(trials=means.size())
    table["rmse"] = table.pop("squared_error") ** 0.5
    table["rmse_se"] = table.pop("squared_error_se") / (2 * table["rmse"])
    return table.assign(failures=trials["estimate"].isna().groupby(trials[by]).sum())


def heavy_trial(seed: int, case: str, size: int = 300) -> pd.DataFrame:
    if case == "wages":
        records = workers(seed, size)[0]
        records[["skill", "risk"]] = np.exp(records[["skill", "risk"]])
        records["wage"] += 0.1 * records["skill"] * records["risk"]
        fit = continuous.wages(records, "skill", "risk", "wage", "risk", PRODUCTIVITY)
    else:
        weights = 1 + np.arange(size) % 3 if case == "survey weights" else None
        options = {"symmetric": case == "symmetric", "standardize": case != "own units"}
        fit = continuous.affinity(*incomes(seed, size), survey_weight=weights, **options)
    noted = any("rows labelled" in note for note in fit.notes)
    return fit.to_frame()[["estimate", "std_error"]].reset_index().assign(noted=noted)


def heavy_summary(trials: pd.DataFrame) -> pd.DataFrame:
    """With no closed form, intervals are held against the median estimate."""
    trials = trials.dropna(subset="std_error")
    estimates = trials.groupby(["case", "parameter"])["estimate"]
    covered = (trials["estimate"] - estimates.transform("median")).abs() < 1.96 * trials.std_error
    figures = {
        "error_over_spread": trials["std_error"] / estimates.transform("std"),
        "coverage": covered,
        "noted": trials["noted"],
    }
    return pd.DataFrame(figures).astype(float).groupby(trials["case"], sort=False).mean()


def peak_memory(size: int) -> dict[str, float]:
    x, y, truth = couples(0, size, [0.5, 0.3] + [0.0] * 8)
    seconds, result = timing.timed(continuous.affinity, x, y)
    largest = np.abs(result.matrix.to_numpy() - truth).max()
    return {"peak_gb": timing.peak_gb(), "seconds": seconds, "largest_error": largest}


def memory(sizes: list[int]) -> tuple[pd.DataFrame, plt.Figure]:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        table = pd.DataFrame(pool.map(peak_memory, sizes), pd.Index(sizes, name="couples"))
    return table, table["peak_gb"].plot(marker="o", ylabel="peak memory, GB", ylim=0).figure


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--workers", type=int, help="local processes")
    parser.add_argument("--memory", type=int, nargs="+", metavar="COUPLES", help="sizes to measure")
    parser.add_argument("--tails", action="store_true", help="lognormal attributes")
    options = parser.parse_args()
    if options.memory:
        return common.write(options.output, "continuous_memory", *memory(options.memory))

    def run(
        name: str, trials: int, trial: Callable[..., object] = trial, **grid: list[object]
    ) -> pd.DataFrame:
        store = None if options.quick else options.output / "trials" / name
        count = 2 if options.quick else trials
        return tm.sweep(trial, grid, count, workers=options.workers, store=store)

    if options.tails:
        table = heavy_summary(run("continuous_tails", 100, heavy_trial, case=[*HEAVY_CASES]))
        return common.write(options.output, "continuous_tails", table)

    cases = ["3 attributes", "wages"] if options.quick else CASES
    coverage = summarized(run("continuous_coverage", 300, case=[*cases]), "case")
    sizes = [400, SIZE] if options.quick else [200, 800, 3200]
    trials = run("continuous_convergence", 20, case=["3 attributes"], size=[*sizes])
    convergence = summarized(trials, "size")[["trials", "failures", "rmse", "rmse_se"]]

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.axvline(0.95, color="0.6")
    left.errorbar(coverage["coverage"], cases, xerr=2 * coverage["coverage_se"], fmt="o")
    left.set(xlabel="coverage of 95% intervals, ± 2 standard errors")
    right.loglog(sizes, convergence["rmse"], "o", label="error against the closed form")
    rate = convergence["rmse"].iloc[-1] * np.sqrt(sizes[-1] / np.array(sizes))
    right.loglog(sizes, rate, color="0.6", label="1 / √couples")
    right.set(xlabel="couples", ylabel="root mean square error")
    right.legend()
    common.write(options.output, "continuous_coverage", coverage, figure)
    return common.write(options.output, "continuous_convergence", convergence)


if __name__ == "__main__":
    main()
