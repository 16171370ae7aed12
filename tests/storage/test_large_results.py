"""Results of the large market, on synthetic data, come back whole and still work."""

import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm

from .test_storage import assert_same, round_trip

AGES = pd.Index([20, 21, 23], name="age")
YEARS = pd.Series([0.0, 1.0, 3.0], AGES)
GAPS = np.abs(YEARS.to_numpy()[:, None] - YEARS.to_numpy())
SURPLUS = pd.DataFrame(0.5 - GAPS, AGES, AGES)
PEOPLE = {1970: ([4000, 3000, 2000], [3000, 3000, 3500]), 1980: ([2000, 5000, 4000], [4000] * 3)}
OPTION_GAPS = np.abs(np.subtract.outer(*[np.array([-9.0, 0, 1, 3])] * 2))
FAMILIES = {
    "logit": lambda: tm.Logit(np.exp(tm.Free(0.1) * YEARS)),
    "nested": lambda: tm.NestedLogit(["a", "a", "b"], 1 / (1 + np.exp(-tm.Free(0.5)))),
    "probit": lambda: tm.Probit(cov=tm.Free(0.5) ** OPTION_GAPS),
    "attributes": lambda: tm.AttributeShocks({"old": [0, 0, 1]}, np.sqrt(tm.Free(0.5)), 1.0),
    "neighbours": lambda: tm.NeighbourShocks("age", tm.Free(0.5), 1 + 0.1 * YEARS),
    "sum": lambda: tm.Probit(loadings=tm.Free(0.5) * np.array([0.0, 0, 1, 3])) + tm.Logit(),
}


@pytest.mark.parametrize(
    "family", [pytest.param(f, marks=[pytest.mark.slow] * (f != "logit")) for f in FAMILIES]
)
def test_equilibria_pooled_fits_and_views_survive_and_serve_counterfactuals(family, tmp_path):
    path, shocks, markets = tmp_path / "result.tumatch", FAMILIES[family](), {}
    for year, people in PEOPLE.items():
        equilibrium = tm.large.solve(SURPLUS, *people, shocks, points=64)
        assert round_trip(equilibrium, path).summary() == equilibrium.summary()
        markets[year] = equilibrium.matching
    fit = tm.large.estimate(tm.Markets(markets, "year"), "I(abs(age_x - age_y))", shocks, points=64)
    assert len(fit.shock_names) == 1
    wanted = tm.counterfactual(fit[1980], surplus_change=0.2).couples
    assert (wanted["std_error"] > 0).all()
    for view in (round_trip(fit, path)[1980], round_trip(fit[1980], path)):
        assert_same(tm.counterfactual(view, surplus_change=0.2).couples, wanted)
