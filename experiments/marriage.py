"""Are tastes for a partner's age correlated, and why did marriage fall from 1970 to 1980?

The data are Choo and Siow's (2006) four US markets: two years, in the states that did and did not
reform abortion law early. Their counts come with sampling variances. Men are the x side.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import tumatch_jax as tm

from . import common

# Up to 35 every pair of ages has couples in some market, so every cell can have its own surplus.
AGES = np.arange(16, 36)
FORMULAS = {
    "smooth": "C(year) * (C(states) + bs(age_x, df=5) + bs(age_y, df=5)"
    " + abs(age_x - age_y - 1) + I((age_x - age_y) ** 2))",
    "free": "C(age_x):C(age_y) + C(year):C(states):(C(age_x) + C(age_y))",
}
FAMILIES = {
    "logit": tm.Logit(),
    "nested logit": tm.NestedLogit((AGES - 16) // 5, tm.Free(0.8)),
    "probit": tm.Probit(),
    "neighbours": tm.NeighbourShocks("age", tm.Free(0.3)),
}


def load(folder: Path) -> tm.Markets:
    return tm.read_households(
        common.data_file(folder, "marriage_markets/households.csv", common.MARKETS_SOURCE),
        "age",
        weight="count",
        variance="squared_weights",
        market=["year", "states"],
        where={"age": slice(AGES[0], AGES[-1])},
    )


def stand_in() -> tm.Markets:
    """Synthetic markets of the same shape, so that --quick runs without the data."""
    rng, ages, markets = np.random.default_rng(0), pd.Index(AGES, name="age"), {}
    for year, level in ((1970, -4), (1980, -5)):
        surplus = pd.DataFrame(level - 0.2 * np.abs(np.subtract.outer(AGES, AGES) - 1), ages, ages)
        for states in ("nonreform", "reform"):
            people = rng.uniform(1, 3, (2, len(AGES)))
            population = tm.large.solve(surplus, *people, FAMILIES["nested logit"]).matching
            markets[year, states] = population.sample(200_000, len(markets))
    return tm.Markets(markets, names=["year", "states"])


def tastes(fits: dict[tuple[str, str], tm.Fit]) -> pd.DataFrame:
    rows = {}
    for (basis, family), fit in fits.items():
        test = tm.specification_test(fit)
        row = fit.statistics | {"test statistic": test.statistic, "degrees of freedom": test.df}
        if len(fit.shock_params):
            row |= {"estimate": fit.shock_params[0], "std_error": fit.shock_std_errors[0]}
        if family == "nested logit":
            row["p of logit"] = tm.likelihood_ratio_test(fits[basis, "logit"], fit).p_value
        rows[basis, family] = row
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.assign(aic_behind=table["aic"] - table["aic"].min())


def plot(data: tm.Markets, change: Any) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    men, women, sorting = figure.subplots(1, 3, width_ratios=[3, 3, 2])
    tm.plots.decomposition(change, "x_marriage_rate", men).set(xlabel="man's age")
    tm.plots.decomposition(change, "y_marriage_rate", women).set(xlabel="woman's age")
    tm.plots.sorting(tm.sorting(data), sorting).set(xlabel="same age, over random matching")
    return figure


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help=common.MARKETS_SOURCE)
    options = parser.parse_args()
    if options.data is None and not options.quick:
        parser.error(f"give {common.MARKETS_SOURCE}")
    data = stand_in() if options.data is None else load(options.data)
    bases = ["smooth"] if options.quick else list(FORMULAS)
    families = ["logit", "nested logit"] if options.quick else list(FAMILIES)
    fits = {}
    for basis in bases:
        for family in families:
            fit = tm.large.estimate(data, FORMULAS[basis], FAMILIES[family], "likelihood")
            fits[basis, family] = fit
            print(basis, family, *fit.shock_params, *fit.shock_std_errors, flush=True)
    common.write(options.output, "marriage_tastes", tastes(fits))

    changes = {
        (family, states): tm.decompose(fits[bases[-1], family], (1970, states), (1980, states))
        for family in families
        for states in ("nonreform", "reform")
    }
    table = pd.concat({key: change.overall for key, change in changes.items()})
    table = table.loc[:, (slice(None), ["estimate", "std_error"])]
    common.write(options.output, "marriage", table, plot(data, changes["logit", "nonreform"]))


if __name__ == "__main__":
    main()
