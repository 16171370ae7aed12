import numpy as np
import pytest
from scipy import stats

import tumatch_jax as tm

from ..limit.markets import FAMILIES, SURPLUS, M, N


@pytest.mark.parametrize("family", ["logit", pytest.param("nested", marks=pytest.mark.slow)])
def test_the_true_shocks_pass(family):
    result = tm.logit.check(SURPLUS, 500 * N, 500 * M, shocks=FAMILIES[family])
    assert result.passed and str(result).startswith("Passed") and result.test.df == 12


def test_probit_of_the_same_variance_fails():
    probit = tm.Probit(np.pi / np.sqrt(6))
    result = tm.logit.check(SURPLUS, 3000 * N, 3000 * M, simulated_shocks=probit)
    assert result.p_value < 1e-6 and not result.passed and str(result).startswith("Failed")


def test_sparse_cells_are_not_judged():
    surplus = SURPLUS.copy()
    surplus[0, 0], surplus[1, 1] = -np.inf, -20
    result = tm.logit.check(surplus, 500 * N, 500 * M)
    np.testing.assert_array_equal(np.isnan(result.z), surplus <= -20)
    with pytest.raises(tm.InputError, match="enough simulated individuals"):
        tm.logit.check(SURPLUS, N, M)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("surplus", "size", "options"),
    [
        (4 * SURPLUS, 50, {}),
        (SURPLUS, 50, {"singles": False}),
        (SURPLUS, 0.3, {"shocks": FAMILIES["nested by type"], "draws": 500}),
    ],
    ids=["sparse", "no singles", "weighted nested"],
)
def test_p_values_are_uniform(surplus, size, options):
    results = [tm.logit.check(surplus, size * N, size * M, k, **options) for k in range(150)]
    assert stats.kstest([result.p_value for result in results], "uniform").pvalue > 1e-3
    z = np.array([result.z[np.isfinite(result.z)] for result in results])
    assert np.abs(z.std(axis=0) - 1).max() < 4 / np.sqrt(2 * len(z))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logit", "nested"])
def test_the_distance_falls_as_the_root_of_the_size(family):
    sizes, shocks = np.repeat([50, 200, 800, 3200], 8), FAMILIES[family]
    distances = [
        tm.logit.check(SURPLUS, size * N, size * M, seed, shocks=shocks).distance
        for seed, size in enumerate(sizes)
    ]
    line = stats.linregress(np.log(sizes), np.log(distances))
    assert abs(line.slope + 0.5) < 3.5 * line.stderr < 0.2
