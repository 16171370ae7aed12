import numpy as np
import pytest
from scipy.stats import qmc

from tumatch_jax.finite import sobol


@pytest.mark.parametrize("dimension, digits", [(1, 1), (2, 15), (300, 12)])
def test_the_points_are_scipys_with_its_file_or_without(dimension, digits, monkeypatch, tmp_path):
    expected = qmc.Sobol(dimension, scramble=False).random_base2(digits) * 2**32
    with monkeypatch.context() as patch:
        patch.setattr(qmc, "Sobol", None)
        np.testing.assert_array_equal(sobol.first_points(dimension, digits), expected)
    monkeypatch.setattr(sobol.resources, "files", lambda _: tmp_path)
    np.testing.assert_array_equal(sobol.first_points(dimension, digits), expected)
