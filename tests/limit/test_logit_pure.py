import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tumatch_jax as tm

from .markets import SURPLUS, X_NESTS, Y_NESTS, M, N


@pytest.mark.parametrize("singles", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_gradients_agree_with_finite_differences(singles):
    def outcome(surplus, n, m, x_scale, y_scale, x_rho, y_rho):
        m = m if singles else m * n.sum() / m.sum()
        nests = {"x_nests": X_NESTS, "x_rho": x_rho, "y_nests": Y_NESTS, "y_rho": y_rho}
        eq = tm.logit.equilibrium(surplus, n, m, x_scale, y_scale, **nests, singles=singles)
        parts = eq.couples, eq.x_singles, eq.y_singles, eq.transfers, eq.u, eq.v, eq.value
        return sum(jnp.sin(part).sum() for part in parts)

    rng = np.random.default_rng(0)
    surplus = SURPLUS.copy()
    surplus[0, :2] = -np.inf
    point = [surplus, N, M, np.linspace(0.5, 2, 4), np.array(0.8), np.array([0.4, 0.9])]
    point.append(rng.uniform(0.3, 0.9, (3, 2)))
    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(lambda point: outcome(*point)))
        for k, gradient in enumerate(both(point)[1]):
            move = 1e-6 * rng.normal(size=point[k].shape)
            up, down = (
                both([*point[:k], np.array(point[k] + step), *point[k + 1 :]])[0]
                for step in (move, -move)
            )
            assert float((gradient * move).sum()) == pytest.approx(float(up - down) / 2, rel=1e-5)


@pytest.mark.slow
def test_vmap_in_single_precision_flags_each_failure():
    surpluses = np.stack([SURPLUS, 3 * SURPLUS, SURPLUS * np.nan, SURPLUS])
    scales = np.array([1, 1, 1, -1.0])
    with jax.enable_x64(False):
        batch = jax.vmap(lambda s, scale: tm.logit.equilibrium(s, N, M, scale))(surpluses, scales)
    assert batch.converged.tolist() == [True, True, False, False]
    assert batch.couples.dtype == np.float32 and np.isnan(batch.couples[2:]).all()
    exact = tm.logit.solve(3 * SURPLUS, N, M).matching.couples
    np.testing.assert_allclose(batch.couples[1], exact, rtol=1e-4)


@pytest.mark.slow
def test_running_out_of_steps_spoils_the_gradient_too():
    def welfare(surplus):
        eq = tm.logit.equilibrium(surplus, N, M, max_steps=1)
        return eq.value, eq.converged

    gradient, converged = jax.jit(jax.grad(welfare, has_aux=True))(SURPLUS)
    assert not converged and np.isnan(gradient).all()


@pytest.mark.slow
def test_second_derivative():
    def welfare(surplus):  # one type a side: the couples are the logistic function of surplus / 2
        return tm.logit.equilibrium(surplus.reshape(1, 1), [1], [1]).value

    share = 1 / (1 + np.exp(-0.5))
    curvature = jax.jit(jax.hessian(welfare))(jnp.array(1.0))
    assert float(curvature) == pytest.approx(share * (1 - share) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x_scale": np.ones(3)}, "x_scale has shape"),
        ({"x_scale": tm.Logit()}, "array of numbers"),
        ({"x_rho": 0.5}, "both"),
        ({"x_nests": Y_NESTS, "x_rho": 0.5}, "3 partner types"),
        ({"x_nests": X_NESTS, "x_rho": np.ones(3)}, "x_rho has shape"),
    ],
)
def test_bad_shapes_raise(options, message):
    with pytest.raises(tm.InputError, match=message):
        tm.logit.equilibrium(SURPLUS, N, M, **options)
