"""A test of the restrictions that a basis and a distribution of shocks put on the matching."""

import numpy as np

from ..demand.response import Sampling
from ..estimation.shock_parameters import score_weights, shock_effects
from ..estimation.states import fitted_state
from ..estimation.uncertainty import influence
from ..model.matching import Matching
from ..results.fit import ChiSquaredTest, Fit
from ..support import inputs, memory
from ..support.errors import InputError
from ..support.threads import one_blas_thread

_FEWEST_EXPECTED = 5.0  # effective couples in a group of cells


class NothingToTestError(InputError):
    """The fit leaves no restriction that could be tested."""


@one_blas_thread
def specification_test(fit: Fit) -> ChiSquaredTest:
    """Test that observed and fitted couples differ only by sampling and simulation noise.

    The statistic is Pearson's, after pooling neighbouring cells until each group expects five
    couples. Its null distribution is a weighted sum of chi-squares, which allows for the estimated
    parameters, the populations and both kinds of noise. It is rescaled to the chi-squared law with
    the same mean and variance, so the degrees of freedom are fractional.
    """
    inputs.instance(fit, "fit", Fit)
    data = fit.data
    cells = data.couples.size
    memory.require(100 * cells**2, f"a test on {cells:,} cells", "merge types")
    state = fitted_state(fit)
    sampling = Sampling(fit.sampling, data.households / fit.sample_size)

    # Variance per couple from the sample and from the draws. Blending the two matchings in inverse
    # proportion gives counts that are uncorrelated with their difference, so safe to pool on.
    simulated = (data.n[:, None] + data.m) / (4 * (fit.draws or np.inf))
    unit = sampling.unit + simulated
    expected = (fit.fitted.couples * sampling.unit + data.couples * simulated) / unit
    groups = _pooled((expected / unit).ravel())
    groups /= np.sqrt((expected * unit).ravel() @ groups)

    basis = (fit.basis * np.outer(data.n > 0, data.m > 0)[..., None]).reshape(cells, -1)
    by_shocks, net, by_surplus = shock_effects(state.response, basis, state.shock_slopes)
    jacobian = np.hstack([by_surplus, by_shocks])
    moments = np.hstack([basis, score_weights(fit.fitted, net, unit.mean())])
    # Take out what a change of parameters could absorb; the estimator used then drops out.
    groups = groups - influence(moments, jacobian) @ (jacobian.T @ groups)
    if np.isnan(groups).any():
        raise NothingToTestError(
            "fit has no standard errors, so it cannot be tested; see fit.notes"
        )
    counts = Matching(expected, fit.fitted.x_singles, fit.fitted.y_singles)
    covariance, errors = state.response.residual_noise(groups, counts, sampling, state.noise)
    covariance += errors.T @ errors

    mean, half_variance = np.trace(covariance), (covariance**2).sum()
    if mean < 1e-6:
        raise NothingToTestError(
            "fit has as many parameters as the data have usable cells, so nothing is left to test; "
            "use a smaller basis"
        )
    if len(errors):
        # The covariance of each type's draws is itself estimated, which inflates its square.
        by_type = (errors**2).sum(axis=1).reshape(sum(data.couples.shape), -1)
        half_variance -= (by_type.sum(axis=1) ** 2).sum() / by_type.shape[1]
    half_variance = max(half_variance, mean**2 / groups.shape[1])
    statistic = (((data.couples - fit.fitted.couples).ravel() @ groups) ** 2).sum()
    return ChiSquaredTest.of(statistic * mean / half_variance, mean**2 / half_variance)


def _pooled(counts: np.ndarray) -> np.ndarray:
    """(cells, groups) indicators: a full cell stands alone, and thin ones join in order."""
    full = counts >= _FEWEST_EXPECTED
    group = np.cumsum(full) - 1
    current, running = int(full.sum()), 0.0
    for cell in np.flatnonzero(~full):
        group[cell] = current
        running += counts[cell]
        if running >= _FEWEST_EXPECTED:
            current, running = current + 1, 0.0
    # What is left over joins the last group.
    return (np.minimum(group, max(current - 1, 0))[:, None] == np.arange(max(current, 1))).astype(
        float
    )
