"""Unscrambled Sobol points, the same as SciPy's.

Importing `scipy.stats` for them would take longer than a small estimate, so they are built from the
direction numbers (Joe and Kuo's) in SciPy's own file, for as long as it is where we expect.
"""

from importlib import resources

import numpy as np


def first_points(dimension: int, digits: int) -> np.ndarray:
    """The first 2**digits points, as 32-bit fractions."""
    try:
        directions = _directions(dimension, digits)
    except (OSError, LookupError):
        from scipy.stats import qmc

        return (qmc.Sobol(dimension, scramble=False).random_base2(digits) * 2**32).astype(np.uint32)
    points = np.zeros((1, dimension), np.uint32)
    for direction in directions:  # in Gray-code order, each half mirrors the one before
        points = np.concatenate([points, points[::-1] ^ direction])
    return points


def _directions(dimension: int, digits: int) -> np.ndarray:
    """(digits, dimension), by Sobol's recurrence on each coordinate's primitive polynomial."""
    file = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with file.open("rb") as stream, np.load(stream) as tables:
        polynomials, initial = tables["poly"], tables["vinit"]
    odd = [[1] * digits]
    for k in range(1, dimension):
        polynomial = int(polynomials[k])
        degree = polynomial.bit_length() - 1
        numbers = initial[k, :degree].tolist()
        while len(numbers) < digits:
            new = numbers[-degree]
            for lag in range(1, degree + 1):
                new ^= (polynomial >> (degree - lag) & 1) * numbers[-lag] << lag
            numbers.append(new)
        odd.append(numbers[:digits])
    return (np.array(odd) << (31 - np.arange(digits))).T.astype(np.uint32)
