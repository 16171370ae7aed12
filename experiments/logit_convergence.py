"""The exact matching of a synthetic market nears the closed form at the rate 1 / sqrt(N)."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import tumatch_jax as tm

from . import common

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
            rows.append((case, size * (X + Y), result.distance, result.passed))
    return pd.DataFrame(rows, columns=["case", "people", "distance", "passed"])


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
    options = common.parser(__doc__).parse_args()
    sizes, trials = ([200, 800], 3) if options.quick else ([200, 800, 3200, 12_800], 10)
    results = measure(sizes, trials)
    rows = {}
    for case, runs in results.groupby("case"):
        line = stats.linregress(np.log(runs["people"]), np.log(runs["distance"]))
        rows[case] = {
            "slope": line.slope,
            "std_error": line.stderr,
            "checks": len(runs),
            "passed": runs["passed"].sum(),
        }
    common.write(options.output, "logit_convergence", pd.DataFrame(rows).T, plot(results))


if __name__ == "__main__":
    main()
