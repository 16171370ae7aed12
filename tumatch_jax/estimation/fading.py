"""Shock parameters whose effect fades towards their lower bound, as a scale's does towards 0.

There noise outweighs their true effect, and since noise grows with a scale, it pushes one down. So
the derivatives at an estimate near that bound say nothing of where other points would put it. The
likelihood is read at values further inside instead.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..support.errors import SolveError
from .model import Estimate, Model, Point
from .noise import likelihood_noise, likelihood_toll

# Shares of a parameter's squared effect at its start.
_FADED = 0.25
_FLAT = 1e-5
_FAINT = 0.05  # on a bound, where noise stands in for the effect, which therefore never vanishes
_MARGIN = 0.1  # of log-likelihood, within which two points are as good as each other
_NEAR_ZERO = 0.05  # of an estimate
_PLACES = 0.2, 1.0  # of the way from the bound to the start

# From θ to the point with the best coefficients for its shock parameters, and the log-likelihood
# that the shock parameters which have not faded could still add.
Settle = Callable[[np.ndarray], tuple[Point, float]]


class Reading(NamedTuple):
    theta: np.ndarray
    log_likelihood: float
    toll: float
    noise: np.ndarray  # as from `likelihood_noise`

    @classmethod
    def of(cls, model: Model, point: Point, gain: float = 0.0) -> "Reading":
        value = model.log_likelihood(point) + gain
        return cls(
            point.theta, value, likelihood_toll(model, point), likelihood_noise(model, point)
        )

    def doubt(self, there: "Reading") -> np.ndarray:
        """An error: the move there, by the chance that exact shares clearly swap their ranks."""
        rise = there.log_likelihood - self.log_likelihood
        spread = np.linalg.norm(there.noise - self.noise) + 1e-300
        reversal = -np.sign(rise) * (rise + there.toll - self.toll) - _MARGIN
        chance = np.nan_to_num(special.ndtr(reversal / spread)).round(3)
        return chance**0.5 * (there.theta - self.theta)


def way_inside(model: Model, theta: np.ndarray) -> np.ndarray:
    """(K + P,) how far each is from its lower bound to its start; NaN without such a way."""
    starts = np.append(np.zeros(model.size), [parameter.start for parameter in model.parameters])
    lower = np.where(np.isfinite(model.lower) & (model.lower < starts), model.lower, np.nan)
    return (theta - lower) / (starts - lower)


def has_faded(model: Model, point: Point) -> np.ndarray:
    if not point.is_noisy or not model.parameters:
        return np.zeros(model.count, bool)
    return (model.strength(point) < _FADED) & (way_inside(model, point.theta) < 0.5)


def has_vanished(model: Model, point: Point, least: float = 0.0) -> np.ndarray:
    """A parameter that enters as its square has no effect at 0, which acts as a bound."""
    is_masked = model.is_bound(point.theta) & point.is_noisy
    return model.strength(point) < np.where(is_masked, _FAINT, _FLAT + least)


def fades_at_zero(model: Model, point: Point, k: int) -> bool:
    """Whether parameter k loses its effect on the way to 0, as one that enters as its square."""
    theta = point.theta.copy()
    theta[k] = np.clip(_NEAR_ZERO * theta[k], model.lower[k], model.upper[k])
    try:
        there = model.effects(model.at(theta, point.states))
    except SolveError:  # the shocks are unusable there, so they have not faded away
        return False
    return bool(there[k] < _FADED * model.effects(point)[k])


def readings_inside(model: Model, point: Point, settle: Settle) -> Iterator[tuple[int, Reading]]:
    """With one faded parameter moved at a time, and which."""
    for k in np.flatnonzero(has_faded(model, point)).tolist():
        start = model.parameters[k - model.size].start
        for place in _PLACES:
            if place > 2 * way_inside(model, point.theta)[k]:
                theta = point.theta.copy()
                theta[k] = (1 - place) * model.lower[k] + place * start
                with contextlib.suppress(SolveError):  # the shocks may be unusable there
                    yield k, Reading.of(model, *settle(theta))


def with_doubt(model: Model, found: Estimate, inside: Sequence[tuple[int, Reading]]) -> Estimate:
    """`found` with one more error per faded parameter: a move inside, by the chance of it."""
    if not inside:
        return found
    here = Reading.of(model, found.point)
    errors: dict[int, np.ndarray] = {}
    for k, there in inside:
        error = here.doubt(there)
        if k not in errors or abs(error[k]) > abs(errors[k][k]):
            errors[k] = error
    return found._replace(errors=np.vstack([found.errors, *errors.values()]))
