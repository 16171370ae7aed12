"""Do tastes for a partner's race, education and age change what US marriages say?

The data are new marriages in the 2019 American Community Survey, as tabulated by Cheng, Dagsvik,
Han and Jia (2026). Men are the x side. Families of shocks are ranked by likelihood, and each
answers two counterfactuals. --seeds checks the noise that the fits report.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import tumatch_jax as tm

from . import common

SOURCE = (
    "the folder holding acs2019/households.csv, a long table of the unweighted 2019 counts, "
    "which are public in the GitHub repository GuoguomaFD/Matching"
)
SCORES = {
    "race": {"black": 1, "other": 0, "white": -1},
    "educ": {"college": 1, "school": -1},
    "age": {"middle": 0, "older": 1, "young": -1},
}
ATTRIBUTES = list(SCORES)
FORMULA = " + ".join(
    [f"C({name}_x) * C({name}_y)" for name in ATTRIBUTES]
    + [f"(C(race_{side}) + C(educ_{side}) + C(age_{side})) ** 2" for side in "xy"]
)
RESIDUALS = ["logit", "normal"]
QUICK = ["nested by race"]


def load(folder: Path) -> tm.Matching:
    path = common.data_file(folder, "acs2019/households.csv", SOURCE)
    return tm.read_households(path, ATTRIBUTES, weight="count")


def attribute_shocks(names: list[str], residual: str) -> tm.Shocks:
    scales = [tm.Free(0.5, name) for name in names]
    if residual == "logit":
        return tm.AttributeShocks(names, scales) + tm.Logit()
    return tm.AttributeShocks(names, scales, residual=1.0)


def factor_loadings(types: pd.Index) -> Any:
    """A random coefficient on one score of each attribute; staying single has none."""
    return sum(
        tm.Free(0.3, name) * np.outer(np.append(0, types.to_frame()[name].map(SCORES[name])), axis)
        for name, axis in zip(ATTRIBUTES, np.eye(len(ATTRIBUTES)), strict=True)
    )


def families(types: pd.Index) -> dict[str, tm.Shocks]:
    """Both sides have the same types, and the same shock parameters."""
    return {
        "logit": tm.Logit(),
        **{f"nested by {name}": tm.NestedLogit(name, tm.Free(0.8, "rho")) for name in ATTRIBUTES},
        "race + logit": attribute_shocks(["race"], "logit"),
        "factors + logit": tm.Probit(loadings=factor_loadings(types)) + tm.Logit(),
        "probit": tm.Probit(),
        "race + normal": attribute_shocks(["race"], "normal"),
        "factors + normal": tm.Probit(cov=1.0, loadings=factor_loadings(types)),
        "attributes + logit": attribute_shocks(ATTRIBUTES, "logit"),
        "attributes + normal": attribute_shocks(ATTRIBUTES, "normal"),
    }


def stand_in() -> tm.Matching:
    """A synthetic matching of the same types, so that --quick runs without the data."""
    types = pd.MultiIndex.from_product(map(list, SCORES.values()), names=ATTRIBUTES)
    alike = sum(np.equal.outer(codes, codes) * 1.0 for codes in types.codes)
    n, m = np.random.default_rng(0).lognormal(0, 1, (2, len(types)))
    surplus = pd.DataFrame(2 * alike - 9, types, types)
    return tm.logit.solve(surplus, n, m).matching.sample(200_000, seed=0)


def changes(fit: tm.Fit) -> dict[str, Any]:
    """Neither names a size of surplus, since each family has its own unit of utility."""
    data = fit.data
    x_race, y_race = (types.get_level_values("race") for types in (data.x_labels, data.y_labels))
    # A fifth of the women without a degree get one.
    women = pd.Series(data.m, data.y_labels).unstack("educ")
    women += 0.2 * np.outer(women["school"], np.where(women.columns == "college", 1, -1))
    m = women.stack().reorder_levels(ATTRIBUTES)
    apart = np.not_equal.outer(x_race.to_numpy(), y_race.to_numpy())
    return {
        "degrees": tm.counterfactual(fit, m=m),
        "no mixed couples": tm.counterfactual(fit, surplus_change=np.where(apart, -np.inf, 0)),
    }


def describe(fit: tm.Fit) -> dict[str, Any]:
    shocks = zip(fit.shock_names, fit.shock_params, fit.shock_std_errors, strict=True)
    row = fit.statistics | {
        "estimates": ", ".join(
            f"{name} {value:.2f} ({error:.2f})" for name, value, error in shocks
        ),
        "points": fit.points,
        "test's p": tm.specification_test(fit).p_value,
    }
    for name, change in changes(fit).items():
        total = change.total.iloc[0]
        row[f"{name}: couples, %"] = 100 * total["change"] / total["before"]
        row[f"{name}: its standard error"] = 100 * total["std_error"] / total["before"]
    return row


def plot(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, *others = figure.subplots(1, 3, sharey=True)
    table = table[::-1]
    left.barh(table.index, table["over logit"])
    left.set(title="Fit", xlabel="log-likelihood less logit's")
    titles = {"degrees": "More women have degrees", "no mixed couples": "No couples across races"}
    for axes, (name, title) in zip(others, titles.items(), strict=True):
        change, error = table[f"{name}: couples, %"], table[f"{name}: its standard error"]
        axes.errorbar(change, table.index, xerr=1.96 * error, fmt="o")
        axes.set(title=title, xlabel="change in couples, %")
    return figure


def rank(data: tm.Matching, names: list[str], folder: Path) -> None:
    rows = {}
    for name in names:
        try:
            rows[name] = describe(
                tm.large.estimate(data, FORMULA, families(data.x_labels)[name], "likelihood")
            )
        except tm.TumatchError as error:
            rows[name] = {"estimates": f"Refused: {error}"}
        print(name, *map(rows[name].get, ["log_likelihood", "estimates"]), flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("aic")
    table.insert(0, "over logit", table["log_likelihood"] - table["log_likelihood"]["logit"])
    common.write(folder, "acs", table, plot(table))


def seed_trial(data: tm.Matching, seed: int, residual: str, points: int | None) -> pd.DataFrame:
    """Every estimate and the log-likelihood, each with the numerical error that the fit reports."""
    shocks = attribute_shocks(ATTRIBUTES, residual)
    fit = tm.large.estimate(data, FORMULA, shocks, "likelihood", seed=seed, points=points)
    value, error = (fit.statistics[key] for key in ("log_likelihood", "log_likelihood_error"))
    return pd.DataFrame(
        {
            "quantity": [*fit.names, *fit.shock_names, "log-likelihood"],
            "value": [*fit.params, *fit.shock_params, value],
            "reported": [*np.sqrt(np.diag(fit.simulation_covariance)), error],
        }
    )


def spreads(trials: pd.DataFrame) -> pd.DataFrame:
    if (failed := trials["error"].dropna()).size:
        raise SystemExit(f"{len(failed)} fits were refused: {failed.iloc[0]}")
    groups = trials.assign(reported=trials["reported"] ** 2).groupby(["residual", "quantity"])
    table = groups["value"].agg(["mean", "std"]).assign(reported=groups["reported"].mean() ** 0.5)
    return table.assign(ratio=table["std"] / table["reported"])


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help=SOURCE)
    parser.add_argument("--families", nargs="*", choices=families(stand_in().x_labels))
    parser.add_argument("--seeds", type=int, default=0, help="measure the noise instead of ranking")
    parser.add_argument("--residuals", nargs="+", choices=RESIDUALS, default=RESIDUALS)
    parser.add_argument("--points", type=int, help="for --seeds; by default they grow as needed")
    parser.add_argument("--workers", type=int, help="processes for --seeds")
    options = parser.parse_args()
    if options.data is None and not options.quick:
        parser.error(f"give {SOURCE}")
    if options.seeds == 1:
        parser.error("--seeds needs at least 2")
    data = stand_in() if options.data is None else load(options.data)
    if options.seeds:
        trials = [
            tm.sweep(
                functools.partial(seed_trial, data),
                {"residual": [residual], "points": [options.points]},
                options.seeds,
                workers=options.workers,
                store=options.output / "trials" / f"acs_{residual}",
            )
            for residual in options.residuals
        ]
        common.write(options.output, "acs_seeds", spreads(pd.concat(trials)))
        return
    names = options.families
    if names is None:
        names = QUICK if options.quick else families(data.x_labels)
    rank(data, list(dict.fromkeys(["logit", *names])), options.output)


if __name__ == "__main__":
    main()
