"""The searches for shock parameters where they are hardest: on bounds and along valleys."""

import numpy as np
import pytest

import tumatch_jax as tm

from ..limit.markets import BASIS, SURPLUS, M, N, nested, population


def test_a_parameter_on_its_bound_does_not_flatter_the_specification_test():
    data = population(nested()).sample(50_000)
    bounded, fixed = (
        tm.large.estimate(data, BASIS, nested(rho)) for rho in (tm.Free(0.95, lower=0.9), 0.9)
    )
    ours, theirs = tm.specification_test(bounded), tm.specification_test(fixed)
    assert bounded.shock_params[0] == 0.9 and ours.statistic == pytest.approx(theirs.statistic)


def test_the_likelihood_is_maximised_along_a_curved_valley(data_folder):
    data = tm.read_households(
        data_folder / "marriage_markets" / "households.csv",
        "age",
        weight="count",
        variance="squared_weights",
        market=["year", "states"],
        where={"age": slice(20, 25)},
    )

    def fit(rho):
        formula = "C(age_x):C(age_y) + C(year):C(states):(C(age_x) + C(age_y))"
        return tm.large.estimate(
            data, formula, tm.NestedLogit(np.arange(6) // 2, rho), "likelihood"
        )

    best = fit(tm.Free(0.3))
    nearby = np.clip(best.shock_params[0] + np.array([-0.05, 0.05]), 0.01, 1)
    assert best.history[0]["steps"] < 30
    assert all(fit(value).value <= best.value + 1e-12 for value in nearby)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moments", "likelihood"])
def test_a_loading_that_the_data_would_make_imaginary_ends_at_zero(method):
    data = tm.large.solve(SURPLUS, N, M, tm.Probit()).matching.sample(50_000, 0)
    shocks = tm.Probit(cov=1.0, loadings=tm.Free(0.5) * np.arange(4.0)), tm.Probit()
    fit, plain = (tm.large.estimate(data, BASIS, s, method) for s in (shocks, tm.Probit()))
    assert abs(fit.shock_params[0]) < 0.01 and np.isnan(fit.shock_std_errors[0])
    assert "effect vanishes" in fit.notes[0]
    assert (np.abs(fit.params - plain.params) < 0.01 * plain.std_errors).all()
    assert np.isfinite(tm.counterfactual(fit, surplus_change=0.1).total).all(axis=None)
