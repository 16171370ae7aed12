import numpy as np
import pytest
from scipy.special import softmax

import tumatch_jax as tm
from tumatch_jax.finite.engine.curvature import curvature_blocks, smoothed_choices
from tumatch_jax.finite.engine.program import market_program


@pytest.mark.parametrize("singles", [True, False])
def test_smoothed_demand_and_its_derivative_are_those_of_a_softmax(singles):
    rng, temperature = np.random.default_rng(0), 0.3
    surplus = rng.normal(size=(4, 3))
    surplus[0, 1] = -np.inf
    market = tm.Market.simulate(
        surplus, [50, 0, 70, 30], [40, 50, 60], tm.Logit(), draws=400, singles=singles
    )
    program = market_program(market._people, surplus, singles)
    utilities = program.utilities(rng.normal(size=12))
    demand, means = smoothed_choices(program, utilities, temperature)
    for table, demands, mean, blocks, types, weights, shocks in zip(
        program.sides(utilities),
        program.sides(demand),
        np.split(means, [4]),
        curvature_blocks(program, utilities, temperature),
        (market.x_types, market.y_types),
        (market.x_weights, market.y_weights),
        (market.x_shocks, market.y_shocks),
        strict=True,
    ):
        for own, row in enumerate(table):
            values, w = row + shocks[types == own], weights[types == own]
            shares = softmax(values / temperature, axis=1)
            slope = (np.diag(w @ shares) - (shares.T * w) @ shares) / temperature
            # Options more than ten temperatures behind may be left out.
            np.testing.assert_allclose(demands[own], w @ shares, atol=1e-4 * w.sum())
            np.testing.assert_allclose(blocks[own], slope, atol=1e-4 * w.sum() / temperature)
            np.testing.assert_allclose(blocks[own].sum(axis=1), 0, atol=1e-10)
            assert mean[own] * w.sum() == pytest.approx(w @ values.max(axis=1))
