import numpy as np
import pytest
from scipy import stats

import tumatch_jax as tm
from tumatch_jax.analysis.likelihood_ratio import _p_values

from ..limit.markets import BASIS, nested, population


def fit(data, basis=BASIS, shocks=None, method="likelihood"):
    return tm.large.estimate(data, basis, shocks or tm.Logit(), method)


def test_the_null_law_is_the_known_mixture():
    tails = stats.chi2.sf(3.0, [1, 2])
    three = np.array([3.0])
    assert _p_values(three, np.eye(1), np.ones((1, 1)))[0] == pytest.approx(tails[0] / 2)
    assert _p_values(2 * three, 2 * np.eye(2), np.empty((0, 2)))[0] == pytest.approx(tails[1])
    # Each of 10,000 pairs of directions contributes between 0 and the two-sided tail.
    quadrant = _p_values(three, np.eye(2), np.eye(2))[0]
    assert quadrant == pytest.approx(tails @ [0.5, 0.25], abs=4 * tails[1] / 2 / 100)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.5, 1.0], ids=["inside", "on the bound"])
def test_p_values_are_uniform_under_the_null(rho):
    whole = population(nested(rho))
    samples = (whole.sample(200_000, seed) for seed in range(60))
    models = nested(rho), nested(tm.Free(0.8))
    p = np.array(
        [tm.likelihood_ratio_test(*(fit(d, shocks=s) for s in models)).p_value for d in samples]
    )
    if rho == 1:  # half the estimates are on the bound
        assert stats.binomtest(int((p == 1).sum()), len(p)).pvalue > 1e-3
        p = 2 * p[p < 1]
    assert stats.kstest(p, "uniform").pvalue > 1e-3


def test_a_false_restriction_is_rejected():
    data = population(nested(0.9, 1.0, 1.0, 1.0)).sample(100_000)
    small, large = fit(data), fit(data, shocks=nested(tm.Free(0.7), 1.0, 1.0, 1.0))
    test = tm.likelihood_ratio_test(small, large)
    rise = large.statistics["log_likelihood"] - small.statistics["log_likelihood"]
    assert test.df == 1 and test.statistic == pytest.approx(2 * rise) and test.p_value < 0.05
    assert tm.likelihood_ratio_test(fit(data, BASIS[..., :2]), small).p_value < 1e-9


def test_fits_that_cannot_be_compared():
    data = population(tm.Logit()).sample(20_000)
    whole, other = fit(data), np.dstack([BASIS[..., 0], np.ones((4, 3))])
    for first, second, message in [
        (fit(data, other), whole, "not nested"),
        (whole, fit(data, other), "smaller fit first"),
        (fit(data, other, method="moments"), whole, "method='likelihood'"),
        (fit(data.sample(500), BASIS[..., :2]), whole, "same data"),
    ]:
        with pytest.raises(tm.InputError, match=message):
            tm.likelihood_ratio_test(first, second)


def test_compare_ranks_families_by_likelihood():
    data = population(nested()).sample(50_000)
    families = {"logit": tm.Logit(), "nested": nested(tm.Free(0.8))}
    ranking = tm.compare(data, BASIS, families, method="likelihood").ranking("bic")
    assert list(ranking.index) == ["nested", "logit"] and ranking["behind"].iloc[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("to", ["surplus", "population"])
def test_elasticities_have_the_intervals_of_the_delta_method(to):
    whole = population(nested())
    fits = [fit(whole.sample(10**6, k), shocks=nested(tm.Free(0.6))) for k in range(30)]
    truth = tm.elasticities(fit(whole, shocks=nested()), to)
    results = [tm.elasticities(each, to, level=0.9) for each in fits]
    z = np.array([((r["estimate"] - truth) / r["std_error"]).iloc[0, 0] for r in results])
    assert 5e-5 < stats.chi2.cdf(z @ z, len(z)) < 1 - 5e-5
