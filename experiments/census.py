"""The 1970 US marriage market under logit, nested logit and probit with correlated ages.

The data are those of Choo and Siow (2006), as prepared by Galichon and Salanié (2022). Rows are
men, columns are women, and the survey weights rest on 75,265 households. With --schemes it also
measures how far each scheme of draws lands from the closed form.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tumatch_jax as tm

from . import common

SAMPLE_SIZE = 75_265
AGES = np.arange(16, 41)


def families() -> dict[str, tm.Shocks]:
    """All have the logit's variance. The correlations are assumed, not estimated."""
    cov = np.eye(26)
    cov[1:, 1:] = 0.8 ** np.abs(np.subtract.outer(AGES, AGES))
    return {
        "logit": tm.Logit(),
        "nested logit": tm.NestedLogit((AGES - 16) // 5, 0.6),
        "probit": tm.Probit(np.pi / np.sqrt(6), cov),
    }


def stand_in() -> tuple[tm.Matching, np.ndarray]:
    """A synthetic matching of the same shape, so that --quick runs without the data."""
    gap = np.subtract.outer(AGES, AGES) - 2.0
    basis = np.stack([np.ones_like(gap), np.abs(gap)], axis=-1)
    ages = pd.Index(AGES, name="age")
    surplus = pd.DataFrame(basis @ [-5, -0.3], ages, ages)
    return tm.logit.solve(surplus, np.full(25, 3e5), np.full(25, 3e5)).matching, basis


def schemes(data: tm.Matching, basis: np.ndarray, draws: int, seeds: int) -> pd.DataFrame:
    exact = tm.logit.estimate(data, basis).surplus

    def trial(seed: int, scheme: str) -> dict[str, float]:
        fit = tm.estimate(data, basis, tm.Logit(), seed, draws, scheme=scheme)
        variance = np.einsum("xyk,kl,xyl->xy", basis, fit.simulation_covariance, basis)
        return {
            "actual": common.surplus_error(fit.surplus, exact, data) ** 2,
            "reported": np.average(variance, weights=data.couples),
        }

    trials = tm.sweep(trial, {"scheme": ["plain", "sobol", "importance"]}, seeds)
    squares = trials.groupby("scheme", sort=False)
    table = squares[["actual", "reported"]].mean() ** 0.5
    table["actual_std_error"] = squares["actual"].sem() / (2 * table["actual"])
    return table.assign(share_of_plain=table["actual"] / table.loc["plain", "actual"])


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help=common.DATA_SOURCE)
    parser.add_argument("--schemes", type=int, default=0, metavar="SEEDS", help="seeds per scheme")
    options = parser.parse_args()
    if options.data is None and not options.quick:
        parser.error(f"give {common.DATA_SOURCE}")
    data, basis = stand_in() if options.data is None else common.load_census(options.data)
    draws = 512 if options.quick else 16_384
    comparison = tm.compare(data, basis, families(), draws=draws, sample_size=SAMPLE_SIZE)
    options.output.mkdir(parents=True, exist_ok=True)
    comparison.summary().save(options.output / "census_estimates.txt")

    # A baby boom: a fifth more women aged 16 to 20.
    changes = comparison.counterfactual(m=data.m * np.where(AGES <= 20, 1.2, 1))
    rows = {}
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(AGES, data.couples[25 - 16], "ko", markersize=4, label="observed")
    for name, fit in comparison.fits.items():
        test, total = comparison.tests[name], changes["total"][name].iloc[0]
        rates = changes["y_marriage_rate"][name] * 100
        rows[name] = {
            "couples misplaced, %": 50
            * np.abs(fit.fitted.couples - data.couples).sum()
            / data.couples.sum(),
            "test statistic": test.statistic,
            "degrees of freedom": test.df,
            "p-value": test.p_value,
            "boom: couples, %": 100 * total["change"] / total["before"],
            "its standard error": 100 * total["std_error"] / total["before"],
            "boom: marriage rate of women aged 22, points": rates["change"].loc[22],
            "that standard error": rates["std_error"].loc[22],
        }
        (line,) = left.plot(AGES, fit.fitted.couples[25 - 16], label=name)
        right.plot(AGES, rates["change"], color=line.get_color())
        right.fill_between(AGES, rates["lower"], rates["upper"], color=line.get_color(), alpha=0.2)
    left.set(title="Men aged 25", xlabel="wife's age", ylabel="couples")
    right.set(
        title="A fifth more women aged 16 to 20",
        xlabel="woman's age",
        ylabel="change in marriage rate, points",
    )
    left.legend()
    common.write(options.output, "census", pd.DataFrame(rows), figure)
    if options.schemes:
        common.write(options.output, "census_schemes", schemes(data, basis, draws, options.schemes))


if __name__ == "__main__":
    main()
