"""Standard errors for any estimator that sets linear moments of the residuals to zero."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..demand.response import SAMPLINGS, Response, Sampling, Shifts
from ..model.matching import Matching
from ..support import inputs
from ..support.errors import InputError


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # (Q, Q), NaN if the moments do not respond to the parameters
    simulation_errors: np.ndarray  # (directions, Q)
    effects: np.ndarray  # (cells, Q), see `influence`


def sampling_of(data: Matching, sampling: str, sample_size: Any) -> Sampling:
    """Check the arguments that say where the data's randomness comes from."""
    inputs.one_of(sampling, "sampling", SAMPLINGS)
    if sample_size is None:
        return Sampling(sampling, 1.0)
    if (
        isinstance(sample_size, bool)
        or not isinstance(sample_size, Real)
        or not 0 < float(sample_size) < np.inf
    ):
        raise InputError(
            f"sample_size is {sample_size!r}; it must be a positive number of households"
        )
    return Sampling(sampling, data.households / float(sample_size))


def influence(moments: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """(cells, Q) the effect on the estimates of one more unit of residual in each cell.

    The estimates solve momentsᵀ(observed - fitted) = 0, and `jacobian` is ∂fitted/∂estimates.
    """
    # Powers of age make badly conditioned columns, and only their span matters.
    moments = np.linalg.qr(moments)[0]
    slopes = jacobian.T @ moments
    scale = np.linalg.norm(slopes, axis=1)
    if not (scale > 0).all() or np.linalg.cond(slopes / scale[:, None]) > 1e14:
        return np.full(moments.shape, np.nan)
    return moments @ np.linalg.inv(slopes / scale[:, None]) / scale


def sandwich(
    response: Response,
    moments: np.ndarray,
    jacobian: np.ndarray,
    data: Matching,
    sampling: Sampling,
    noise: Shifts,
) -> Uncertainty:
    effects = influence(moments, jacobian)
    if np.isnan(effects).any():
        shape = (noise.demand.shape[1], effects.shape[1])
        return Uncertainty(np.full((shape[1],) * 2, np.nan), np.full(shape, np.nan), effects)
    counts = data if sampling.kind == "households" else response.matching
    covariance, errors = response.residual_noise(effects, counts, sampling, noise)
    return Uncertainty(covariance + errors.T @ errors, errors, effects)
