import jax
import numpy as np
import pytest
from scipy import special

from experiments.continuous_designs import couples
from tumatch_jax.continuous import affinity, transport
from tumatch_jax.continuous.transport import Margins, balanced


@pytest.mark.parametrize("kept", [0, 2**27], ids=["recomputed", "kept"])
@pytest.mark.parametrize("strength", [1, 60], ids=["mild", "overflowing"])
def test_blocks_give_the_dense_plan_and_its_regression(kept, strength, monkeypatch):
    monkeypatch.setattr(transport, "_KEPT_BYTES", kept)
    random = np.random.default_rng(0)
    factors = Margins(strength * random.normal(size=(300, 2)), random.normal(size=(70, 2)))
    factors.x[0] *= 30
    masses = Margins(random.dirichlet(np.full(300, 5)), random.dirichlet(np.full(70, 5)))
    surplus, f = factors.x @ factors.y.T, random.normal(size=(300, 70))
    assert (surplus.max() > np.log(np.finfo(float).max)) == (strength > 1)
    with jax.enable_x64(True):
        plan = balanced(factors, masses, np.zeros(70))
        dense = np.outer(*masses) * np.exp(surplus - plan.a[:, None] - plan.b)
        u, v = plan.additive_fit(Margins((dense * f).sum(1)[:, None], (dense * f).sum(0)[:, None]))
    np.testing.assert_allclose(plan.a, special.logsumexp(surplus - plan.b, 1, masses.y), atol=1e-10)
    np.testing.assert_allclose(dense.sum(0), masses.y, rtol=1e-9)
    residuals = dense * (f - u - v.T)
    assert np.abs(residuals.sum(0)).max() < 1e-10 and np.abs(residuals.sum(1)).max() < 1e-10


def test_sorting_like_a_surveys_takes_few_passes_over_the_pairs(monkeypatch):
    random, size = np.random.default_rng(0), 600
    x, noise = random.normal(size=(2, size, 3))
    group = random.choice(3, size, p=[0.7, 0.15, 0.15])
    other = np.where(np.arange(size) % 8 == 0, random.choice(3, size), group)
    y = np.hstack([x * [1.95, 0.8, 0.2] + noise, np.eye(3)[other, 1:]])
    passes = []
    for method in (transport.Plan.__init__, transport.Plan._hessian_times):

        def counted(*arguments, method=method):
            passes.append(method)
            return method(*arguments)

        monkeypatch.setattr(transport.Plan, method.__name__, counted)
    affinity(np.hstack([x, np.eye(3)[group, 1:]]), y)
    assert len(passes) < 100  # exact trial steps and separate columns take several times as many


@pytest.mark.slow
def test_pairs_that_match_only_each_other_do_not_stall_the_solver():
    x, y, truth = couples(0, 500, [0.999, 0.3])
    result = affinity(x, y, standardize=False)
    assert (np.abs(result.matrix - truth) < 4 * result.std_errors).all(axis=None)
