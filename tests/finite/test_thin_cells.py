"""Markets with few individuals to a cell: margins, stragglers and small samples."""

import numpy as np
import pytest
from scipy.special import softmax

import tumatch_jax as tm
from tumatch_jax.finite import market as market_module
from tumatch_jax.finite.engine import newton, pricing
from tumatch_jax.finite.engine.program import market_program
from tumatch_jax.finite.engine.sampling import Sample
from tumatch_jax.finite.engine.smoothed import SmoothedPool

from ..oracles import assert_stable, best_value


def random_market(shape, people, surplus_sd=1.0, shock_sd=1.0, seed=0):
    rng = np.random.default_rng(seed)
    types = [rng.integers(k, size=people) for k in shape]
    shocks = [rng.normal(0, shock_sd, (people, k + 1)) for k in shape[::-1]]
    return tm.Market(rng.normal(0, surplus_sd, shape), *types, *shocks)


def program_of(market):
    return market_program(market._people, market.surplus, market.singles)


def demand_of(market, utilities, choose):
    """By slot, from everyone's shocks. `choose` maps values to shares."""
    demand = np.zeros(len(utilities))
    for slots, types, shocks in zip(
        program_of(market).sides(np.arange(len(utilities))),
        (market.x_types, market.y_types),
        (market.x_shocks, market.y_shocks),
        strict=True,
    ):
        np.add.at(demand, slots[types], choose(utilities[slots[types]] + shocks))
    return demand


@pytest.mark.parametrize("rows", [1024, 2048], ids=["host", "device"])
@pytest.mark.parametrize("narrowed", [False, True])
def test_a_pool_serves_any_utilities_within_its_margins(rows, narrowed, monkeypatch):
    monkeypatch.setattr(market_module, "chunk_rows", lambda _: rows)
    market, rng, band = random_market((6, 5), 2500), np.random.default_rng(1), 0.05
    program = program_of(market)
    margin = rng.uniform(0, 1, len(program.base)) * (rng.random(len(program.base)) < 0.1)
    if narrowed:
        pool = pricing.screen(program, program.base, 100).pool.narrowed(program.base, band, margin)
    else:
        pool = pricing.screen(program, program.base, band, margin=margin).pool
    assert pool.options < pricing.screen(program, program.base, margin.max()).pool.options

    for _ in range(10):
        utilities = program.base + margin * rng.choice([-1, 1], len(margin))
        near = pool.slot[pool.regrets(utilities) <= band]
        expected = demand_of(market, utilities, lambda v: v >= v.max(1, keepdims=True) - band)
        found = pool.decided + np.bincount(near, minlength=len(margin))
        np.testing.assert_array_equal(found, expected)


def test_newton_clears_every_cell_that_its_box_does_not_stop():
    market, temperature, reach = random_market((5, 4), 2000), 0.1, 6.0
    program = program_of(market)
    start, margin = tm.solve(market).transfers.ravel().copy(), np.zeros(20)
    start[[3, 8, 14]] += temperature * np.array([15, -15, 15])
    margin[14] = 20
    pool = pricing.screen(program, program.utilities(start), 100).pool
    progress = newton.minimise(
        program, SmoothedPool(pool, temperature), np.full(20, 1e-3), reach, margin, True, True
    )
    assert progress.converged and progress.stragglers.tolist() == [3, 8]
    assert progress.change[[3, 8]].tolist() == [-reach, reach] and progress.change[14] < -reach

    utilities = program.utilities(start + temperature * progress.change)
    slope = program.moments(demand_of(market, utilities, lambda v: softmax(v / temperature, 1)))
    assert slope[3] > 1 and slope[8] < -1
    np.testing.assert_allclose(np.delete(slope, [3, 8]), 0, atol=0.01)


@pytest.mark.parametrize("cells_differ", [False, True])
def test_a_thin_samples_transfers_are_pooled_only_where_that_helps(cells_differ):
    rng, types = np.random.default_rng(0), np.arange(12_000) % 30
    shocks, truth = rng.gumbel(size=(2, len(types), 31)), np.zeros((30, 30))
    if cells_differ:  # these transfers offset a shift in the shocks, and the market is as before
        truth = rng.normal(0, 2, truth.shape)
        shocks[0, :, 1:] += truth[types]
        shocks[1, :, 1:] -= truth.T[types]
    program = program_of(tm.Market(np.zeros((30, 30)), types, types, *shocks))
    noisy = (truth + rng.normal(0, 0.5, truth.shape)).ravel()
    sample, demand = Sample(program, 1.0), np.full(len(program.base), 400 / 31)
    sample.per_type = 12
    pooled = sample.resize(0.01, noisy, demand, restless=False)
    assert sample.complete
    if cells_differ:
        assert pooled is None
    else:  # the two sides mirror each other, so the large market's transfers are zero
        assert np.abs(pooled).mean() < np.abs(noisy).mean() / 2


@pytest.mark.parametrize(("surplus_sd", "shock_sd"), [(1, 1), (5, 0.1)])
def test_thin_cells_reach_the_optimum(surplus_sd, shock_sd):
    market = random_market((30, 25), 700, surplus_sd, shock_sd)
    eq = tm.solve(market)
    assert_stable(market, eq, 1e-7)
    assert eq.value == pytest.approx(best_value(market), rel=1e-9)


def test_many_types_need_no_wide_pool():
    eq = tm.solve(random_market((100, 100), 20_000))
    assert max(step["options"] for step in eq.history) < 0.1 * 40_000 * 101


@pytest.mark.slow
def test_a_cluster_of_thick_cells_is_not_left_behind():
    rng = np.random.default_rng(1000)
    n, m = (rng.multinomial(10**6 * part // 7, np.ones(50) / 50) for part in (4, 3))
    market = tm.Market.simulate(rng.normal(0, 5, (50, 50)), n, m, tm.Probit(0.1))
    assert len(tm.solve(market).history) < 22


def test_no_price_is_left_behind_under_ties():
    assert len(tm.solve(random_market((20, 20), 8000, shock_sd=0, seed=2)).history) < 50
