"""One side's demand when types cross several attributes."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import tumatch_jax as tm
from tumatch_jax.limit.integration import integrated_demand, shared
from tumatch_jax.limit.integration.integral import answers, traced_demand
from tumatch_jax.model.shocks.free import free_parameters, substitute

from .attributes import NAMES, SCALES, crossed, tastes
from .test_integration import Bell, noise

OWN, PARTNERS = crossed(1, 2, 3), crossed(2, 3, 4)
CASES = tastes(OWN, PARTNERS)
QUICK = ("logit part", "residual")
GRID = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
UTILITIES = np.c_[np.zeros(6), np.random.default_rng(0).normal(-2, 1, (6, 24))]
UTILITIES[1, 0] = UTILITIES[2, 5:12] = -np.inf
UTILITIES[3, 1:] -= 2
IS_OPEN = np.isfinite(UTILITIES)


def demand(shocks, seed=0, points=2048, free=False):
    return integrated_demand(shocks, OWN, PARTNERS, stream=(seed, 0), points=points, free=free)


@pytest.mark.parametrize("name", GRID)
def test_shares_and_expected_utility_agree_with_drawn_people(name):
    case, draws, rng = CASES[name], 100_000, np.random.default_rng(1)
    side = demand(case.shocks)
    assert side.method == case.method
    (log_shares, utility), stated = side.choices(UTILITIES), noise(side, UTILITIES)
    for own_type, shares in enumerate(np.exp(log_shares)):
        values = UTILITIES[own_type] + case.drawn(own_type, draws, rng)
        chosen, best = np.bincount(values.argmax(axis=1), minlength=25) / draws, values.max(axis=1)
        variance = shares * (1 - shares) / draws + (shares * stated[0][own_type]) ** 2
        assert (np.abs(shares - chosen) <= 4.5 * np.sqrt(variance) + 2 / draws).all()
        error = np.hypot(stats.sem(best), stated[1][own_type])
        assert abs(utility[own_type] - best.mean()) < 4.5 * error


@pytest.mark.parametrize("name", GRID)
def test_slopes_are_those_of_the_shares_as_blocks_and_as_products(name):
    side, move = demand(CASES[name].shocks), np.random.default_rng(0).normal(size=(6, 25))
    move[:, 0] = 0
    for utilities in (UTILITIES, 4 * UTILITIES):
        up, down = (side.choices(utilities + step * move).log_shares for step in (1e-5, -1e-5))
        change = np.subtract(up, down, where=IS_OPEN, out=0 * move)[:, 1:] / 2e-5
        blocks = side.slopes(utilities)[:, 1:, 1:]
        with jax.enable_x64():
            slopes = side.demand(jax.numpy.asarray(utilities)).slopes
            products, diagonal, sums = jax.device_get(
                (slopes.times(move[:, 1:, None])[..., 0], slopes.diagonal(), slopes.row_sums())
            )
        np.testing.assert_allclose(np.einsum("xyk,xk->xy", blocks, move[:, 1:]), change, atol=1e-4)
        np.testing.assert_allclose(products, change, atol=1e-4)
        np.testing.assert_allclose(diagonal, blocks.diagonal(0, 1, 2), atol=1e-4)
        np.testing.assert_allclose(sums, blocks.sum(axis=2), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logit part", "residual", "nested part", "residual, by type"])
def test_the_stated_error_is_the_spread_over_seeds(name):
    found, stated = [], []
    for seed in range(40):
        side = demand(CASES[name].shocks, seed)
        found.append(side.choices(UTILITIES).log_shares[IS_OPEN])
        stated.append(noise(side, UTILITIES)[0][IS_OPEN])
    surplus = (40 / 39 * (found - np.mean(found, axis=0)) ** 2 - np.square(stated)).mean(axis=1)
    assert abs(surplus.mean()) < 4 * stats.sem(surplus)


def scales():
    return [tm.Free(scale) for scale in SCALES]


FREE = {
    "logit part": tm.AttributeShocks(NAMES, scales()) + tm.Logit(tm.Free(0.8)),
    "residual": tm.AttributeShocks(NAMES, scales(), tm.Free(0.8)),
    "nested part": tm.AttributeShocks(NAMES, scales()) + tm.NestedLogit("educ", tm.Free(0.5)),
    "by type": tm.AttributeShocks(NAMES, SCALES * np.exp(tm.Free(0.1) * np.arange(6)[:, None]), 1),
    "neighbours": tm.NeighbourShocks("age", tm.Free(0.7), tm.Free(1.0)) + tm.Logit(),
    "neighbours, residual": tm.NeighbourShocks("age", tm.Free(0.7))
    + tm.AttributeShocks(["race"], tm.Free(1.0), 1.0),
    "factors": tm.Probit(loadings=tm.Free(0.3) * np.cos(np.outer(range(25), [1, 2, 3])))
    + tm.Logit(),
    "one attribute": tm.AttributeShocks(["race"], tm.Free(1.0), tm.Free(0.8)),
    "five, in two batches": tm.AttributeShocks(NAMES, scales())
    + tm.NestedLogit("educ", tm.Free(0.5), tm.Free(0.8)),
    "scales alone": tm.Probit(tm.Free(0.8) * np.exp(tm.Free(0.1) * np.arange(6))),
    "a matrix": tm.Probit(
        tm.Free(1.2), cov=tm.Free(0.5) ** abs(np.subtract.outer(range(25), range(25)))
    ),
    "a chain": tm.NeighbourShocks(np.arange(24), tm.Free(0.7), tm.Free(1.2)),
    "own class": Bell(tm.Free(0.4)) + tm.AttributeShocks(NAMES, scales()) + tm.Logit(),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "logit part")) for name in FREE]
)
def test_slopes_in_the_shock_parameters_agree_with_differences(name):
    pair, side = (FREE[name], FREE[name]), demand(FREE[name], points=256, free=True)
    parameters = free_parameters(pair)
    values = np.array([parameter.start for parameter in parameters])
    slopes = side.shock_slopes(UTILITIES, parameters, values)
    for k, move in enumerate(1e-5 * np.eye(len(values))):
        up, down = (
            side.with_shocks(substitute(pair, values + step)[0]).choices(UTILITIES)
            for step in (move, -move)
        )
        change = np.subtract(up.log_shares, down.log_shares, where=IS_OPEN, out=0.0 * IS_OPEN)
        np.testing.assert_allclose(slopes.log_shares[..., k], change / 2e-5, atol=1e-5)
        np.testing.assert_allclose(slopes.utility[:, k], (up[1] - down[1]) / 2e-5, atol=1e-5)


def test_slopes_exist_where_a_small_step_would_make_a_scale_negative():
    ages = np.linspace(0, 1e4, 6)
    shocks = tm.Probit(tm.Free(1.0) + tm.Free(0.0) * ages)
    side, parameters = demand(shocks, free=True), free_parameters((shocks, shocks))
    slopes = side.shock_slopes(UTILITIES, parameters, np.array([1.0, 0.0])).utility
    assert (slopes[:, 0] > 0).all()
    np.testing.assert_allclose(slopes[:, 1], ages * slopes[:, 0])


@pytest.mark.parametrize("name", QUICK)
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**16), stretch=st.floats(0.1, 30), shift=st.floats(-1e3, 1e3))
def test_shares_sum_to_one_and_follow_differences_alone(name, seed, stretch, shift):
    rng, side = np.random.default_rng(seed), demand(CASES[name].shocks)
    utilities = np.where(rng.random((6, 25)) < 0.3, -np.inf, stretch * rng.normal(size=(6, 25)))
    utilities[np.arange(6), rng.integers(25, size=6)] = 0
    here, shifted = side.choices(utilities), side.choices(utilities + shift)
    assert (np.isfinite(here.log_shares) == np.isfinite(utilities)).all()
    np.testing.assert_allclose(special.logsumexp(here.log_shares, axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(shifted.log_shares, here.log_shares, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(shifted.utility, here.utility + shift, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logit part", "nested part"])
def test_the_route_in_logs_gives_what_the_matrix_products_give(name, monkeypatch):
    products = demand(CASES[name].shocks)
    monkeypatch.setattr(shared, "WIDEST_SPAN", 0)
    logs = demand(CASES[name].shocks)
    assert products._integral.kernel is not logs._integral.kernel
    for utilities in (UTILITIES, 200 * UTILITIES):
        for ours, theirs in zip(products.choices(utilities), logs.choices(utilities), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_a_tiny_logit_part_leaves_shares_finite():
    side = demand(tm.AttributeShocks(NAMES, SCALES) + tm.Logit(1e-3))
    assert (np.isfinite(side.choices(UTILITIES).log_shares) == IS_OPEN).all()


def test_markets_of_different_sizes_share_a_kernel():
    def fit(size, rng):
        counts = rng.poisson(100, (size, size)), *rng.poisson(200, (2, size))
        tm.large.estimate(tm.Matching(*counts), "I(abs(x - y))", tm.Probit())
        return answers._cache_size()

    assert len({fit(size, np.random.default_rng(size)) for size in range(3, 10)}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logit part", "residual", "nested part", "logit part, by type"])
@pytest.mark.parametrize("form", ["blocks", "products"])
def test_kernels_lower_for_cuda(name, form, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    integral = demand(CASES[name].shocks)._integral

    def product(utilities):
        found = traced_demand(integral, utilities, form)
        return *found.choices, found.slopes.times(utilities[:, 1:, None])

    with jax.enable_x64():
        exported = jax.export.export(jax.jit(product), platforms=["cuda"])(UTILITIES)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


@dataclasses.dataclass
class Rough(tm.Shocks):
    log_scale: float

    def draw(self, key, own_type, n_partners):
        return np.float32(np.exp(self.log_scale)) * jax.random.normal(key, (n_partners + 1,), "f4")


@pytest.mark.parametrize("value", [1e-9, 0.3])
def test_an_own_class_has_slopes_in_float32_and_at_a_bound_of_zero(value):
    pair = (Rough(tm.Free(0.0, lower=0.0)) + tm.Logit(),) * 2
    side = demand(pair[0], points=256, free=True)
    here, up, down = (side.with_shocks(Rough(value + h) + tm.Logit()) for h in (0, 0.01, -0.01))
    slopes = here.shock_slopes(UTILITIES, free_parameters(pair), np.array([value])).utility[:, 0]
    change = up.choices(UTILITIES).utility - down.choices(UTILITIES).utility
    np.testing.assert_allclose(slopes, change / 0.02, rtol=2e-3)


def test_a_fixed_side_keeps_its_exact_method_beside_a_free_one():
    fixed = tm.Probit(cov=np.eye(5) + 0.3)
    surplus = -abs(np.subtract.outer(range(4), range(4)))
    data = tm.large.solve(surplus, [8, 1, 3, 5], [2, 7, 5, 3], (tm.Logit(2.0), fixed)).matching
    fit = tm.large.estimate(data, "I(abs(x - y))", (tm.Logit(tm.Free(1.0)), fixed), sample_size=1e6)
    assert fit.seed is None and fit.shock_params == pytest.approx([2], abs=1e-3)
