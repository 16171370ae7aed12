"""In every family, a synthetic market's exact matching nears the large market's as 1 / sqrt(N)."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import tumatch_jax as tm

from . import common

X, Y = 6, 4


def families(partners: int) -> dict[str, tm.Shocks]:
    """One side's shocks over that many types of partner."""
    types = np.arange(partners)
    loadings = np.append(0, np.linspace(-1, 1, partners))[:, None]
    root = np.random.default_rng(partners).normal(size=(partners + 1,) * 2)
    return {
        "logit": tm.Logit(),
        "nested logit": tm.NestedLogit(types // 2, 0.5),
        "independent probit": tm.Probit(),
        "probit with a factor": tm.Probit(cov=1, loadings=loadings),
        "probit with any covariance": tm.Probit(cov=0.3 * np.eye(partners + 1) + np.cov(root)),
        "attributes": tm.AttributeShocks(np.column_stack(np.divmod(types, 2)), [0.8, 0.5], 0.5),
        "neighbours": tm.NeighbourShocks(types, 0.7),
        "random-coefficient logit": tm.Probit(loadings=loadings) + tm.Logit(0.5),
    }


CASES: dict[str, dict[str, Any]] = {
    **{name: {"shocks": (x_side, families(X)[name])} for name, x_side in families(Y).items()},
    # The same variance as the Gumbel's, so that only the shape is wrong.
    "probit against logit": {"simulated_shocks": tm.Probit(np.pi / np.sqrt(6))},
}
QUICK = ["logit", "nested logit", "probit against logit"]


def measure(cases: list[str], people_per_type: list[int], trials: int) -> pd.DataFrame:
    surplus = np.random.default_rng(0).normal(size=(X, Y))
    rows = []
    for case in cases:
        for seed, size in enumerate(np.repeat(people_per_type, trials)):
            people = np.full(X, size), np.full(Y, size)
            result = tm.large.check(surplus, *people, seed, points=4096, **CASES[case])
            rows.append((case, size * (X + Y), result.distance, result.passed))
    return pd.DataFrame(rows, columns=["case", "people", "distance", "passed"])


def plot(results: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    means = results.groupby(["case", "people"])["distance"].mean()
    for case in results["case"].unique():
        axes.loglog(means[case], "o-", label=case)
    people = means["logit"].index.to_numpy()
    guide = 0.6 * means["logit"].iloc[0] * np.sqrt(people[0] / people)
    axes.loglog(people, guide, "--", color="grey", label="slope -1/2")
    axes.set(xlabel="people, N", ylabel="distance to the large market (share of couples)")
    figure.legend(frameon=False, loc="outside right center")
    return figure


def main() -> None:
    options = common.parser(__doc__).parse_args()
    if options.quick:
        results = measure(QUICK, [200, 800], 3)
    else:
        results = measure(list(CASES), [200, 800, 3200, 12_800], 10)
    rows = {}
    for case, runs in results.groupby("case", sort=False):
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
