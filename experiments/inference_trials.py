"""The synthetic 6 x 6 market of the inference studies, and one trial of each."""

import functools
from typing import Any

import numpy as np
import pandas as pd

import tumatch_jax as tm

# A type is one of two schoolings and one of three ages.
SCHOOL, AGE = np.divmod(np.arange(6), 3)
BASIS = {
    "constant": np.ones((6, 6)),
    "same school": np.equal.outer(SCHOOL, SCHOOL) * 1.0,
    "age gap": np.abs(np.subtract.outer(AGE, AGE)) * 1.0,
}
PARAMS = np.array([-1.5, 1.2, -0.7])
SURPLUS = np.stack(list(BASIS.values()), axis=-1) @ PARAMS
X_SHARES = np.array([4, 2, 1, 1, 2, 3]) / 25
Y_SHARES = np.array([1, 2, 3, 3, 2, 1]) / 25
CORRELATION = np.pad(0.8 * np.equal.outer(SCHOOL, SCHOOL), (1, 0))
np.fill_diagonal(CORRELATION, 1)
FAMILIES = {
    "probit": tm.Probit(cov=CORRELATION),
    "nested": tm.NestedLogit(SCHOOL, 0.5),
    "attributes": tm.AttributeShocks(np.column_stack([SCHOOL, AGE]), [1.0, 0.7], residual=0.5),
}
FREE = {  # the model to estimate, and the true value of its free parameter
    "nested": (tm.NestedLogit(SCHOOL, tm.Free(0.8)), 0.5),
    "attributes": (
        tm.AttributeShocks(np.column_stack([SCHOOL, AGE]), [1.0, tm.Free(1.0)], residual=0.5),
        0.7,
    ),
}
# (sample size, draws per type), named for the larger source of noise. The third has thin cells.
REGIMES = {"sampling": (5_000, 1_024), "simulation": (50_000, 512), "sparse": (600, 512)}


@functools.cache
def population(family: str, x_growth: float = 1.0) -> tm.Equilibrium:
    """The large-market limit, to far within the studies' noise."""
    n = X_SHARES * np.where(SCHOOL == 1, x_growth, 1)
    return tm.solve(tm.Market.simulate(SURPLUS, n, Y_SHARES, FAMILIES[family], 0, 2**18))


def observe(family: str, sampling: str, size: int, seed: int) -> tm.Matching:
    if sampling == "households":
        return population(family).matching.sample(size, seed)
    return tm.solve(
        tm.Market.simulate(SURPLUS, size * X_SHARES, size * Y_SHARES, FAMILIES[family], seed)
    ).matching


def coverage_trial(seed: int, family: str, sampling: str, regime: str) -> pd.DataFrame:
    size, draws = REGIMES[regime]
    data = observe(family, sampling, size, seed)
    fit = tm.estimate(data, BASIS, FAMILIES[family], seed + 1, draws, sampling=sampling)
    rows = fit.to_frame()[["estimate", "std_error", "simulation_share"]].reset_index()
    return rows.assign(truth=PARAMS, rejected=tm.specification_test(fit).p_value < 0.05)


def power_trial(seed: int) -> dict[str, bool]:
    fit = tm.estimate(observe("probit", "households", 20_000, seed), BASIS, tm.Logit(), seed + 1)
    return {"rejected": tm.specification_test(fit).p_value < 0.05}


def shock_trial(seed: int, family: str) -> dict[str, float]:
    data = observe(family, "households", 50_000, seed)
    model, truth = FREE[family]
    fit = tm.estimate(data, BASIS, model, seed + 1, 4_096)
    row = {"estimate": fit.shock_params[0], "std_error": fit.shock_std_errors[0], "truth": truth}
    if family == "nested":
        row["closed_form"] = tm.logit.estimate(data, BASIS, model, "likelihood").shock_params[0]
    return row


def counterfactual_trial(seed: int, regime: str) -> list[dict[str, Any]]:
    """Half as many again of the schooled x types, in a whole market whose populations are known."""
    size, draws = REGIMES[regime]
    data = observe("probit", "market", size, seed)
    fit = tm.estimate(data, BASIS, FAMILIES["probit"], seed + 1, draws, sampling="market")
    result = tm.counterfactual(fit, n=data.n * np.where(SCHOOL == 1, 1.5, 1))
    before, after = population("probit"), population("probit", 1.5)
    outcomes = {
        "couples": (
            result.total.iloc[0],
            size * (after.matching.couples - before.matching.couples).sum(),
        ),
        "utility of x 5": (result.x_utility.iloc[5], after.x_utility[5] - before.x_utility[5]),
    }
    return [
        {"outcome": name, "estimate": row["change"], "std_error": row["std_error"], "truth": truth}
        for name, (row, truth) in outcomes.items()
    ]
