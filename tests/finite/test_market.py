import copy
import pickle

import cloudpickle
import numpy as np
import pytest

import tumatch_jax as tm

COPIES = {
    "pickle": lambda market: pickle.loads(pickle.dumps(market)),
    "cloudpickle": lambda market: pickle.loads(cloudpickle.dumps(market)),
    "deepcopy": copy.deepcopy,
}


@pytest.mark.parametrize("way", COPIES)
def test_a_copied_market_is_the_same_market(way):
    surplus = np.random.default_rng(0).normal(size=(4, 4))
    market = tm.Market.simulate(surplus, [400] * 4, [400] * 4, tm.Logit(), draws=30, singles=False)
    copied = COPIES[way](market)
    assert copied.x_shocks.dtype == np.float64
    np.testing.assert_array_equal(copied.y_shocks, market.y_shocks)
    assert tm.solve(copied).value == tm.solve(market).value
