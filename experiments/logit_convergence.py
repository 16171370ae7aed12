"""The exact matching of a simulated market nears the closed form at the rate 1 / sqrt(N).

Writes logit_convergence.csv and logit_convergence.png. The market is synthetic.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import tumatch_jax as tm

X, Y = 6, 4
NESTED = tm.NestedLogit(np.arange(Y) // 2, 0.5), tm.NestedLogit(np.arange(X) // 2, 0.5)
CASES = {
    "logit": {},
    "nested logit": {"shocks": NESTED},
    # The same variance as the Gumbel's, so that only the shape is wrong.
    "probit against logit": {"simulated_shocks": tm.Probit(np.pi / np.sqrt(6))},
}


def measure(people_per_type: list[int], trials: int) -> pd.DataFrame:
    surplus = np.random.default_rng(0).normal(size=(X, Y))
    rows = []
    for case, options in CASES.items():
        for seed, size in enumerate(np.repeat(people_per_type, trials)):
            result = tm.logit.check(surplus, np.full(X, size), np.full(Y, size), seed, **options)
            rows.append(
                (case, size * (X + Y), seed, result.distance, result.p_value, result.passed)
            )
    return pd.DataFrame(rows, columns=["case", "people", "seed", "distance", "p_value", "passed"])


def plot(results: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    means = results.groupby(["case", "people"])["distance"].mean()
    for case in CASES:
        axes.loglog(means[case], "o-", label=case)
    people = means["logit"].index.to_numpy()
    guide = 0.7 * means["logit"].iloc[0] * np.sqrt(people[0] / people)
    axes.loglog(people, guide, "--", color="grey", label="slope -1/2")
    axes.set(xlabel="people, N", ylabel="distance to the closed form (share of couples)")
    axes.legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller markets and fewer trials")
    parser.add_argument("--output", type=Path, default=Path("results"), metavar="DIR")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    sizes, trials = ([200, 800], 3) if arguments.quick else ([200, 800, 3200, 12_800], 10)
    results = measure(sizes, trials)
    results.to_csv(arguments.output / "logit_convergence.csv", index=False)
    plot(results).savefig(arguments.output / "logit_convergence.png", dpi=120)
    for case, rows in results.groupby("case"):
        line = stats.linregress(np.log(rows["people"]), np.log(rows["distance"]))
        print(
            f"{case}: slope {line.slope:.2f} (standard error {line.stderr:.2f}), "
            f"{rows['passed'].sum()} of {len(rows)} checks passed"
        )


if __name__ == "__main__":
    main()
