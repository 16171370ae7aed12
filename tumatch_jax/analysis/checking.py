"""Check the exact solver and the draws against the large market."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..finite import solving
from ..finite.market import Market
from ..limit.economy import Large
from ..limit.gumbel.family import STANDARD
from ..limit.solving import checked_market
from ..model.matching import Matching
from ..model.shocks import ShocksLike, both_sides
from ..results.fit import ChiSquaredTest
from ..support.errors import InputError
from ..support.threads import one_blas_thread
from .cell_covariance import LATTICE, CellCovariance

_LEAST_VARIANCE = 5.0  # in simulated individuals squared; below it a count is far from normal


@dataclass(frozen=True, eq=False, repr=False)
class LogitCheck:
    """A simulated market's exact matching beside the large market's.

    Attributes:
        simulated, expected: the two matchings.
        z: (X, Y) simulated minus expected couples, over the standard error of simulation; NaN in
            cells with too few simulated individuals to judge.
        test: the χ² test of all the other cells together.
        significance: the chance of failing when the shocks are the stated ones.
        reference: what `expected` came from, for the verdict.
    """

    simulated: Matching
    expected: Matching
    z: np.ndarray
    test: ChiSquaredTest
    significance: float
    reference: str = "the closed form"

    @property
    def p_value(self) -> float:
        return self.test.p_value

    @property
    def passed(self) -> bool:
        return self.p_value >= self.significance

    @property
    def distance(self) -> float:
        """Σ |simulated - expected| couples, over the expected number of couples."""
        couples = self.expected.couples
        return float(np.abs(self.simulated.couples - couples).sum() / couples.sum())

    @property
    def verdict(self) -> str:
        finding = (
            f"Passed: the simulated matching is within simulation noise of {self.reference}"
            if self.passed
            else f"Failed: the simulated matching is too far from {self.reference} to be noise"
        )
        return (
            f"{finding} (chi-squared {self.test.statistic:,.1f} on {self.test.df:,.0f} degrees of "
            f"freedom, p = {self.p_value:.3g}). Largest |z| {np.nanmax(np.abs(self.z)):.1f} in the "
            f"{np.isfinite(self.z).sum():,} of {self.z.size:,} cells full enough to judge."
        )

    def __repr__(self) -> str:
        return self.verdict


@one_blas_thread
def check(
    surplus: Any,
    n: Any,
    m: Any,
    seed: int = 0,
    *,
    shocks: ShocksLike = STANDARD,
    draws: int | None = None,
    simulated_shocks: ShocksLike | None = None,
    singles: bool = True,
    significance: float = 0.01,
    points: int | None = None,
) -> LogitCheck:
    """Simulate a market, solve it exactly, and test its matching against the large market's.

    Args:
        seed, draws, singles: as in `Market.simulate`. The draws are independent.
        shocks: a built-in distribution, or a pair of them.
        simulated_shocks: any distribution to draw from in place of `shocks`.
        significance: the check fails when the p-value is below this.
        points: as in `large.solve`. The noise of integration is allowed for.

    >>> check([[1.0, 0.0], [0.0, 1.0]], [2000, 2000], [2000, 2000]).passed
    True
    """
    if not isinstance(significance, Real) or not 0 < significance < 1:
        raise InputError(f"significance is {significance!r}; it must be between 0 and 1")
    provider = Large.checked(seed, points)
    economy, *given = checked_market(surplus, n, m, provider, both_sides(shocks), bool(singles))
    limit = economy.solve(given[0], given[1], given[2], economy.starting_values)
    drawn = shocks if simulated_shocks is None else simulated_shocks
    market = Market.simulate(surplus, n, m, drawn, seed, draws, scheme="plain", singles=singles)
    x_weight, y_weight = (
        np.ones(len(people)) if draws is None else people / draws for people in (market.n, market.m)
    )
    covariance = CellCovariance(limit, x_weight, y_weight)
    variance, step = covariance.variances(), covariance.step
    judged = variance > _LEAST_VARIANCE * step**2
    if not judged.any():
        raise InputError(
            "no cell has enough simulated individuals to judge; raise n and m, or raise draws"
        )
    simulated = solving.solve(market).matching
    difference = (simulated.couples - limit.matching.couples).ravel()[judged]
    z = np.full(len(judged), np.nan)
    z[judged] = difference / np.sqrt(variance[judged])

    if covariance.matrix is None:
        test = _by_cells(z[judged], covariance, np.where(judged, variance, np.inf))
    else:
        matrix = covariance.matrix[np.ix_(judged, judged)] / np.outer(step[judged], step[judged])
        test = _by_axes(difference / step[judged], matrix)
    reference = "the large market" if provider.recorded([economy]) else "the closed form"
    z = z.reshape(limit.surplus.shape)
    return LogitCheck(simulated, limit.matching, z, test, float(significance), reference)


def _by_axes(difference: np.ndarray, covariance: np.ndarray) -> ChiSquaredTest:
    """Sum the squared z along the covariance's axes. Both arguments are in steps."""
    # The margins all but fix some sums of cells, which are then as lumpy as a sparse cell.
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _LEAST_VARIANCE
    return ChiSquaredTest.of(
        ((difference @ axes[:, kept]) ** 2 / variances[kept]).sum(), int(kept.sum())
    )


def _by_cells(z: np.ndarray, covariance: CellCovariance, variance: np.ndarray) -> ChiSquaredTest:
    """Scale Σ z² to the chi-squared law of its mean and variance. Cells left out have inf."""
    mean = len(z) + LATTICE * (covariance.small_step**2 / variance).sum()
    df = len(z) ** 2 / covariance.squared_norm(variance**-0.5)
    return ChiSquaredTest.of(z @ z * df / mean, df)
