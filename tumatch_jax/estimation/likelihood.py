"""Maximum likelihood. Each household is a draw from its market's shares of couples and singles.

The shares are the model's at the observed populations. Steps are Fisher's scoring steps, within the
bounds. Where the model is wrong, the information misses part of the curvature, and BFGS updates
from the latest steps supply it.
"""

from collections import deque

import numpy as np
import scipy.linalg
import scipy.optimize

from ..model.matching import stacked
from ..support.errors import SolveError
from .model import Estimate, Model, Point
from .uncertainty import sandwich

_MOST_STEPS = 150
_TOLERANCE = 1e-7  # of the score, in standard deviations of one household's
_WITHIN_NOISE = 0.01  # standard errors, where shares are integrated at random points
_GOOD_ENOUGH = 0.1  # standard errors, when no step improves the likelihood any further
_REMEMBERED = 6


def mean_log_likelihood(model: Model, point: Point) -> float:
    return sum(market.log_likelihood for market in point.markets) / model.households


def information(model: Model, point: Point) -> np.ndarray:
    """Fisher's, per household."""
    return model.total(market.information for market in point.markets) / model.households


def maximise_likelihood(model: Model, start: Point) -> Estimate:
    point, gap, steps = climb(model, start)
    # A parameter that enters as its square has no effect at 0, which acts as a bound.
    flat = np.diag(information(model, point)) < 1e-5 * np.diag(information(model, start))
    flat[: model.size] = False
    parts = sandwich(model, point, [market.score_moments for market in point.markets], ~flat)
    history = [{"phase": "likelihood", "steps": steps}]
    return Estimate(point, mean_log_likelihood(model, point), gap, history, *parts)


def climb(model: Model, point: Point) -> tuple[Point, float, int]:
    """The maximum, the size of the score there, and the steps taken."""
    error = model.sample_size**-0.5
    noisy = any(state.noise.directions for state in point.states)
    tolerance = max(_TOLERANCE, noisy * _WITHIN_NOISE * error)
    secants: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED)
    score = _score(model, point)
    for steps in range(_MOST_STEPS):
        curvature = information(model, point)
        for move, change in secants:
            pushed = curvature @ move
            curvature += np.outer(change, change) / (change @ move)
            curvature -= np.outer(pushed, pushed) / (pushed @ move)
        target, gap = _best_within_bounds(model, point.theta, score, curvature)
        if gap <= tolerance:
            return point, gap, steps
        trial = _search(model, point, target, score, 4 if gap < _GOOD_ENOUGH * error else 25)
        if trial is None and (gap < _GOOD_ENOUGH * error or not secants):
            break
        if trial is None:
            secants.clear()
            continue
        new_score = _score(model, trial)
        move, change = trial.theta - point.theta, score - new_score
        if move @ change > 1e-3 * move @ curvature @ move:
            secants.append((move, change))
        point, score = trial, new_score
    if gap <= _GOOD_ENOUGH * error:
        return point, gap, steps
    raise SolveError(
        f"maximum likelihood stopped with a score of {gap:.1e}; the data may not bound the free "
        "shock parameters, so free fewer of them or give them bounds"
    )


def _score(model: Model, point: Point) -> np.ndarray:
    return model.total(stacked(m.sample.data) @ m.scores for m in point.markets) / model.households


def _best_within_bounds(
    model: Model, theta: np.ndarray, score: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, float]:
    """The maximum of the quadratic model, and its distance in that model's metric."""
    size, lengths = model.size, np.sqrt(np.maximum(np.diag(curvature), 1e-300))
    scaled = curvature / lengths / lengths[:, None]
    triangle = scipy.linalg.cholesky(scaled + 1e-13 * len(theta) * np.eye(len(theta))) * lengths
    whitened = scipy.linalg.solve_triangular(triangle, score, trans="T")
    target, longest = theta.copy(), model.longest_step(theta)
    if model.parameters:
        # The coefficients are unbounded and come first, so the last rows concern α alone.
        lower = np.maximum(model.lower[size:], theta[size:] - longest)
        upper = np.minimum(model.upper[size:], theta[size:] + longest)
        unit = np.diag(triangle)[size:]
        room = unit * (lower - theta[size:]), unit * (upper - theta[size:])
        found = scipy.optimize.lsq_linear(
            triangle[size:, size:] / unit, whitened[size:], room, method="bvls", tol=1e-15
        )
        ends = found.active_mask < 0, found.active_mask > 0
        target[size:] = np.select(ends, [lower, upper], theta[size:] + found.x / unit)
    rest = whitened[:size] - triangle[:size, size:] @ (target - theta)[size:]
    target[:size] += scipy.linalg.solve_triangular(triangle[:size, :size], rest)
    return target, float(np.linalg.norm(triangle @ (target - theta)))


def _search(
    model: Model, point: Point, target: np.ndarray, score: np.ndarray, tries: int
) -> Point | None:
    """The first point towards `target` that raises the likelihood enough."""
    value, length = mean_log_likelihood(model, point), 1.0
    slope = score @ (target - point.theta)
    for _ in range(tries):
        theta = np.clip(target + (1 - length) * (point.theta - target), model.lower, model.upper)
        try:
            trial = model.at(theta, point.states)
        except SolveError:
            length /= 4
            continue
        rise = mean_log_likelihood(model, trial) - value
        if rise >= 0.05 * length * slope - 1e-12 * (1 + abs(value)):
            return trial
        length *= np.clip(np.nan_to_num(slope * length / (slope * length - rise) / 2), 0.1, 0.5)
    return None
