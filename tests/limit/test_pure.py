import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tumatch_jax as tm
from tumatch_jax.limit.integration.integral import traced_demand
from tumatch_jax.limit.integration.tracing import traced_integral
from tumatch_jax.limit.pure import equilibrium
from tumatch_jax.model.shocks.free import free_parameters, substitute

from .test_integration import AGES, GROUPS, ONE, UTILITIES, Bell

SURPLUS = np.array([[1.0, -2, 0.5], [0, 2, -np.inf], [-12, 0.3, 14]])
N, M = np.array([1.0, 2, 0.5]), np.array([1, 1.5, 1])
GAPS = np.abs(np.r_[0, AGES][:, None] - np.r_[0, AGES])


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def outcome(solution):
    parts = solution.couples, solution.x_singles, solution.transfers, solution.u, solution.v
    return sum(jnp.sin(part).sum() for part in parts) + solution.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pair", "values", "singles"),
    [
        ((tm.NeighbourShocks(AGES, tm.Free(0.3)), tm.Logit(tm.Free(1.0))), [0.6, 0.8], True),
        ((tm.Logit(), tm.Probit(loadings=tm.Free(0.5, upper=1) * ONE) + tm.Logit()), [0.7], False),
    ],
    ids=["recursion", "a factor, without singles"],
)
def test_it_agrees_with_solve_and_its_gradients_with_differences(pair, values, singles):
    def solved(surplus, n, values):
        solution = equilibrium(surplus, n, M * n.sum() / M.sum(), pair, values, singles=singles)
        return outcome(solution), solution

    both = jax.jit(jax.value_and_grad(solved, (0, 1, 2), has_aux=True))
    point, rng = [SURPLUS, N, np.array(values)], np.random.default_rng(0)
    (_, solution), gradients = both(*point)
    expected = tm.large.solve(SURPLUS, N, M, substitute(pair, values), singles=singles)
    assert solution.converged
    np.testing.assert_allclose(solution.couples, expected.matching.couples, rtol=1e-4)
    np.testing.assert_allclose(solution.u, expected.u, atol=1e-5)
    np.testing.assert_allclose(solution.couples.sum(axis=1) + solution.x_singles, N, rtol=1e-9)
    for k, gradient in enumerate(gradients):
        move = 1e-4 * rng.normal(size=point[k].shape)
        up, down = (both(*point[:k], point[k] + s, *point[k + 1 :])[0][0] for s in (move, -move))
        assert float((gradient * move).sum()) == pytest.approx(float(up - down) / 2, rel=1e-4)
    # Out of bounds; and within them, but too sharp for the grid.
    for bad in [1.5, 0.98][: 1 + singles]:
        (_, failed), gradients = both(SURPLUS, N, np.r_[bad, values[1:]])
        assert not failed.converged and np.isnan(failed.couples).all()
        assert np.isnan(gradients[1]).all() and np.isnan(gradients[2]).any()


@pytest.mark.slow
def test_vmap_and_second_derivatives_in_a_market_with_a_closed_form():
    def welfare(surplus):  # one type a side: a share Φ(surplus / 2√2) marries
        solution = equilibrium(surplus.reshape(1, 1), [1], [1], tm.Probit())
        return solution.value, solution

    surplus = np.array([1, -20, 9, np.nan])
    curvature, solution = jax.jit(jax.vmap(jax.hessian(welfare, has_aux=True)))(surplus)
    law = stats.norm(scale=np.sqrt(8))
    assert solution.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(solution.couples.ravel(), law.cdf(surplus), rtol=1e-8)
    np.testing.assert_allclose(curvature[:3], law.pdf(surplus[:3]), rtol=1e-6)


@pytest.mark.parametrize(
    "shocks",
    [
        tm.Probit(np.exp(tm.Free(0.1) * pd.Series([1, 2, 3], [2, 0, 1]))),
        tm.Probit(cov=tm.Free(1.0), loadings=[0, tm.Free(0.5), 1, -1]),
        tm.AttributeShocks(GROUPS, [tm.Free(0.5)], 1.0),
        tm.Probit(loadings=ONE) + tm.NestedLogit([0, 0, 1], {1: tm.Free(0.5), 0: 0.9}),
        pytest.param(
            Bell(tm.Free(0.5)) + tm.NeighbourShocks(AGES, tm.Free(0.2)) + tm.Logit(),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_traced_values_land_where_numbers_would(shocks):
    parameters, types = free_parameters((shocks, shocks)), pd.RangeIndex(3)
    values = np.array([p.start for p in parameters]) + 0.1

    def integral(shocks, values):
        found = traced_integral(shocks, types, types, (0, 0), None, parameters, values)[0]
        # A grid's nodes follow its fineness, so they are not compared.
        return found.tastes[0], found.scale, getattr(found.tastes[1], "loadings", 0)

    traced = jax.jit(lambda values: integral(shocks, values))(values)
    plain = integral(substitute((shocks, shocks), values)[0], None)
    for ours, expected in zip(*map(jax.tree.leaves, (traced, plain)), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.slow
def test_ghk_is_differentiable_in_its_covariance():
    shocks = tm.Probit(cov=tm.Free(0.5) ** GAPS)
    side = pd.RangeIndex(1), pd.RangeIndex(3), (0, 0), None, free_parameters((shocks, shocks))

    @jax.jit
    @jax.value_and_grad
    def total(values):
        integral = traced_integral(shocks, *side, values)[0]
        answer = traced_demand(integral, jnp.array(UTILITIES[1:2]), None).choices
        return answer.log_shares.sum() + answer.utility.sum()

    (down, _), (_, slope), (up, _) = (total(np.array([0.6 + step])) for step in (-1e-5, 0, 1e-5))
    assert float(slope[0]) == pytest.approx(float(up - down) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_the_logit_family_takes_the_closed_form():
    pair = tm.NestedLogit([0, 0, 1], tm.Free(0.9)), tm.Logit([1, 2, 3])
    expected = tm.logit.solve(SURPLUS, N, M, substitute(pair, [0.4])).matching.couples
    with jax.enable_x64(False):
        np.testing.assert_allclose(equilibrium(SURPLUS, N, M, pair, [0.4]).couples, expected, 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SURPLUS, N[:2], M, tm.Probit()), "n has shape"),
        ((SURPLUS, N, M, tm.Probit(tm.Free(1.0)), [1, 2]), r"values \(for \['scale'\]\) has shape"),
        ((SURPLUS, N, M, tm.Probit(loadings=ONE)), "singular"),
    ],
)
def test_bad_arguments_raise(arguments, message):
    with pytest.raises(tm.InputError, match=message):
        equilibrium(*arguments)


def test_single_precision_is_refused_with_the_cure():
    with jax.enable_x64(False), pytest.raises(tm.InputError, match="enable_x64"):
        equilibrium(SURPLUS, N, M, tm.Probit())
