"""What the 1970 US marriage market says of each family of shocks, by likelihood.

The data are those of Choo and Siow (2006), as prepared by Galichon and Salanié (2022). Rows are
men, columns are women, and the survey weights rest on 75,265 households. --seeds measures the noise
of integration, and --schemes how far each scheme of draws lands from the closed form.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import tumatch_jax as tm

from . import common

SAMPLE_SIZE = 75_265
AGES = np.arange(16, 41)
DECADES = (AGES - 28) / 10
BANDS = (AGES - 16) // 5
PLOTTED = ["logit", "logit, scales by age", "nested logit at 0.6", "neighbours at 0.8"]
QUICK = ["logit", "logit, scales by age", "nested logit", "nested logit at 0.6"]


def families() -> dict[str, Any]:
    """A correlation or a loading is the same on both sides. Each side has its own age slope."""
    slopes = [np.exp(tm.Free(0.0, f"{side}'s slope") * DECADES) for side in ("men", "women")]
    loadings = tm.Free(0.3, "loading") * np.append(0, DECADES)[:, None]
    return {
        "logit": tm.Logit(),
        "logit, women's scale": (tm.Logit(), tm.Logit(tm.Free(1.0, "scale"))),
        "logit, scales by age": tuple(map(tm.Logit, slopes)),
        "nested logit": tm.NestedLogit(BANDS, tm.Free(0.8)),
        "nested logit at 0.6": tm.NestedLogit(BANDS, 0.6),
        "random-coefficient logit": tm.Probit(loadings=loadings) + tm.Logit(),
        "probit": tm.Probit(),
        "probit, scales by age": tuple(map(tm.Probit, slopes)),
        "probit with a factor": tm.Probit(cov=1, loadings=loadings),
        "probit with bands": tm.AttributeShocks(BANDS[:, None], tm.Free(0.5, "scale"), residual=1),
        "neighbours": tm.NeighbourShocks("age", tm.Free(0.3)),
        "neighbours at 0.8": tm.NeighbourShocks("age", 0.8),
    }


def neighbours_as_matrix(correlation: float) -> tm.Probit:
    cov = np.eye(26)
    cov[1:, 1:] = correlation ** np.abs(np.subtract.outer(AGES, AGES))
    return tm.Probit(cov=cov)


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


def seeds(data: tm.Matching, basis: np.ndarray, count: int) -> pd.DataFrame:
    """Neighbours at 0.8, fitted by moments under several seeds."""
    ways = {"NeighbourShocks": tm.NeighbourShocks("age", 0.8), "matrix": neighbours_as_matrix(0.8)}
    fits = {
        way: [
            tm.large.estimate(data, basis, shocks, sample_size=SAMPLE_SIZE, seed=seed)
            for seed in range(count if way == "matrix" else 2)
        ]
        for way, shocks in ways.items()
    }
    exact, rows = fits["NeighbourShocks"][0].surplus, {}
    for way, runs in fits.items():
        surpluses = np.array([fit.surplus for fit in runs])
        noise = np.mean([fit.simulation_covariance for fit in runs], axis=0)
        squares = {
            "between two seeds": 2 * surpluses.var(axis=0, ddof=1),
            "from the recursion": ((surpluses - exact) ** 2).mean(axis=0),
            "reported": np.einsum("xyk,kl,xyl->xy", basis, noise, basis),
        }
        rows[way] = {"integration": runs[0].integration} | {
            name: np.average(table, weights=data.couples) ** 0.5 for name, table in squares.items()
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def profiled(fit: tm.Fit) -> str:
    """For the parameter that correlates tastes across ages, if there is one."""
    if len(fit.shock_names) != 1 or fit.specification[0] is not fit.specification[1]:
        return ""
    return "{:.3f} to {:.3f}".format(*tm.profile(fit, fit.shock_names[0]).interval)


def describe(fit: tm.Fit, boom: Any) -> dict[str, Any]:
    data, test, total = fit.data, tm.specification_test(fit), boom.total.iloc[0]
    shocks = zip(fit.shock_names, fit.shock_params, fit.shock_std_errors, strict=True)
    return fit.statistics | {
        "estimates": ", ".join(
            f"{name} {value:.3f} ({error:.3f})" for name, value, error in shocks
        ),
        "profile interval": profiled(fit),
        "couples misplaced, %": 50
        * np.abs(fit.fitted.couples - data.couples).sum()
        / data.couples.sum(),
        "test statistic": test.statistic,
        "degrees of freedom": test.df,
        "boom: couples, %": 100 * total["change"] / total["before"],
        "its standard error": 100 * total["std_error"] / total["before"],
        "boom: marriage rate of women aged 22, points": 100 * boom.y_marriage_rate["change"][22],
        "that standard error": 100 * boom.y_marriage_rate["std_error"][22],
        "notes": " ".join(note for note in fit.notes if "bound" in note),
    }


def plot(table: pd.DataFrame, booms: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.barh(table.index[::-1], table["over logit"][::-1])
    left.set(title="Fit", xlabel="log-likelihood less logit's")
    for name in filter(booms.get, PLOTTED):
        rates = 100 * booms[name].y_marriage_rate
        right.plot(AGES, rates["change"], label=name)
        right.fill_between(AGES, rates["lower"], rates["upper"], alpha=0.2)
    right.set(
        title="A fifth more women aged 16 to 20",
        xlabel="woman's age",
        ylabel="change in marriage rate, points",
    )
    right.legend()
    return figure


def rank(data: tm.Matching, basis: np.ndarray, names: list[str], folder: Path) -> None:
    fits, booms, rows = {}, {}, {}
    for name in names:
        try:
            fit = tm.large.estimate(
                data, basis, families()[name], "likelihood", sample_size=SAMPLE_SIZE
            )
        except tm.TumatchError as error:
            rows[name] = {"notes": f"Refused: {error}"}
        else:
            # A baby boom: a fifth more women aged 16 to 20.
            booms[name] = tm.counterfactual(fit, m=data.m * np.where(AGES <= 20, 1.2, 1))
            fits[name], rows[name] = fit, describe(fit, booms[name])
        print(
            name,
            *map(rows[name].get, ["log_likelihood", "estimates", "profile interval"]),
            flush=True,
        )
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("aic")
    table.insert(0, "over logit", table["log_likelihood"] - table["log_likelihood"]["logit"])
    common.write(folder, "census", table, plot(table, booms))
    tm.side_by_side(fits).save(folder / "census_estimates.txt")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help=common.DATA_SOURCE)
    parser.add_argument("--families", nargs="*", choices=families(), help="besides logit")
    parser.add_argument("--seeds", type=int, default=0, help="seeds for neighbours at 0.8")
    parser.add_argument("--schemes", type=int, default=0, metavar="SEEDS", help="seeds per scheme")
    options = parser.parse_args()
    if options.data is None and not options.quick:
        parser.error(f"give {common.DATA_SOURCE}")
    if options.seeds == 1:
        parser.error("--seeds needs at least 2")
    data, basis = stand_in() if options.data is None else common.load_census(options.data)
    names = options.families
    if names is None:
        names = QUICK if options.quick else families()
    rank(data, basis, list(dict.fromkeys(["logit", *names])), options.output)
    if options.seeds:
        common.write(options.output, "census_seeds", seeds(data, basis, options.seeds))
    if options.schemes:
        draws = 512 if options.quick else 16_384
        common.write(options.output, "census_schemes", schemes(data, basis, draws, options.schemes))


if __name__ == "__main__":
    main()
