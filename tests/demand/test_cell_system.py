import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.demand import cell_system
from tumatch_jax.limit.gumbel.demand import GumbelDemand


@pytest.mark.parametrize("largest_dense", [0, 5000], ids=["iterated", "factored"])
@pytest.mark.parametrize("seed", range(4))
def test_solutions_are_those_of_the_written_out_matrix(seed, largest_dense, monkeypatch):
    monkeypatch.setattr(cell_system, "_LARGEST_DENSE", largest_dense)
    rng = np.random.default_rng(seed)
    n_x, n_y = rng.integers(2, 9, 2)
    closed, blocks = rng.random((n_x, n_y)) < 0.2, []
    for shut in (closed, closed.T):
        own, partners = map(pd.RangeIndex, shut.shape)
        side = GumbelDemand(tm.NestedLogit(partners % 3, 0.3), own, partners)
        utilities = np.where(shut, -np.inf, rng.normal(-5, 5, shut.shape))  # shares down to 1e-20
        blocks.append(side.slopes(np.insert(utilities, 0, 0, axis=1))[:, 1:, 1:])
    matrix = np.einsum("xyk,xl->xylk", blocks[0], np.eye(n_x))
    matrix += np.einsum("yxl,yk->xylk", blocks[1], np.eye(n_y))
    live, right = ~closed.ravel(), rng.normal(size=(n_x * n_y, 3))
    weights = rng.random(closed.shape) * ~closed
    found = cell_system.CellSystem(*map(cell_system.Blocks, blocks), weights, True).solve(right)
    wanted = np.linalg.solve(matrix.reshape(len(live), -1)[np.ix_(live, live)], right[live])
    np.testing.assert_allclose(found[live], wanted, rtol=1e-6, atol=1e-8)
    assert not found[~live].any()
