"""Maximum likelihood. Each household is a draw from its market's shares of couples and singles.

The shares are the model's at the observed populations. Steps are Fisher's scoring steps, within the
bounds. Where the model is wrong, the information misses part of the curvature, and BFGS updates
from the latest steps supply it. Shock parameters often lie along a curved valley, which straight
steps leave at once, so after each of their steps the coefficients alone climb back to its floor.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np
import scipy.linalg
import scipy.optimize

from ..model.matching import stacked
from ..support.errors import SolveError
from .model import Estimate, Model, Point
from .uncertainty import FLAT, sandwich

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
    flat = np.diag(information(model, point)) < FLAT * np.diag(information(model, start))
    flat[: model.size] = False
    parts = sandwich(model, point, [market.score_moments for market in point.markets], ~flat)
    history = [{"phase": "likelihood", "steps": steps}]
    return Estimate(point, mean_log_likelihood(model, point), gap, history, *parts)


def climb(model: Model, point: Point) -> tuple[Point, float, int]:
    """The maximum, the size of the score there, and the steps taken."""
    noisy = any(state.noise.directions for state in point.states)
    error = model.sample_size**-0.5
    found = _climb(model, point, max(_TOLERANCE, noisy * _WITHIN_NOISE * error), model.count)
    if found[1] <= max(_TOLERANCE, _GOOD_ENOUGH * error):
        return found
    raise SolveError(
        f"maximum likelihood stopped with a score of {found[1]:.1e}; the data may not bound the "
        "free shock parameters, so free fewer of them or give them bounds"
    )


def _climb(model: Model, point: Point, tolerance: float, count: int) -> tuple[Point, float, int]:
    """Over the first `count` parameters: all of them, or the coefficients."""
    size, near = model.size, _GOOD_ENOUGH * model.sample_size**-0.5
    # The updates concern the shock parameters if they move, the coefficients being profiled out.
    first = size if count > size else 0
    secants: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=min(_REMEMBERED, count - first))
    last = None
    for steps in range(_MOST_STEPS):  # noqa: B007
        score = _score(model, point)[:count]
        triangle = _root(information(model, point)[:count, :count])
        whitened = scipy.linalg.solve_triangular(triangle, score, trans="T")
        corner = triangle[first:, first:]
        here = point.theta[first:count], corner.T @ whitened[first:]
        if last is not None and (here[0] != last[0]).any():
            secants.append((here[0] - last[0], last[1] - here[1]))
        if secants:
            corner[...] = _root(_updated(corner.T @ corner, secants))
            whitened[first:] = scipy.linalg.solve_triangular(corner, here[1], trans="T")
        target, gap = _best_within_bounds(model, point.theta, triangle, whitened)
        if gap <= tolerance:
            break
        slope = score @ (target - point.theta)[:count]
        floor = max(gap / 10, tolerance / 2) if first else None
        trial = _search(model, point, target, slope, 4 if gap < near else 25, floor)
        if trial is None and (gap < near or not secants):
            break
        if trial is None:
            secants.clear()
        point, last = (point, None) if trial is None else (trial, here)
    return point, gap, steps


def _root(curvature: np.ndarray) -> np.ndarray:
    """The upper Cholesky factor, whatever the parameters' units."""
    lengths = np.sqrt(np.maximum(np.diag(curvature), 1e-300))
    ridge = 1e-13 * len(lengths) * np.eye(len(lengths))
    return scipy.linalg.cholesky(curvature / lengths / lengths[:, None] + ridge) * lengths


def _updated(curvature: np.ndarray, secants: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """BFGS, with Powell's damping where the likelihood is flat or convex along a step."""
    for move, change in secants:
        pushed = curvature @ move
        expected, seen = pushed @ move, change @ move
        if seen < 0.1 * expected:
            change = pushed + 0.9 * expected / (expected - seen) * (change - pushed)
        curvature = curvature - np.outer(pushed, pushed) / expected
        curvature += np.outer(change, change) / (change @ move)
    return curvature


def _score(model: Model, point: Point) -> np.ndarray:
    return model.total(stacked(m.sample.data) @ m.scores for m in point.markets) / model.households


def _best_within_bounds(
    model: Model, theta: np.ndarray, triangle: np.ndarray, whitened: np.ndarray
) -> tuple[np.ndarray, float]:
    """The maximum of the quadratic model, and its distance in that model's metric."""
    size, count = model.size, len(triangle)
    target, longest = theta.copy(), model.longest_step(theta)
    if count > size:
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
    rest = whitened[:size] - triangle[:size, size:] @ (target - theta)[size:count]
    target[:size] += scipy.linalg.solve_triangular(triangle[:size, :size], rest)
    return target, float(np.linalg.norm(triangle @ (target - theta)[:count]))


def _search(
    model: Model, point: Point, target: np.ndarray, slope: float, tries: int, floor: float | None
) -> Point | None:
    """The first point towards `target` that raises the likelihood enough.

    With `floor`, the coefficients first climb until their score is that small.
    """
    value, length = mean_log_likelihood(model, point), 1.0
    for _ in range(tries):
        theta = np.clip(target + (1 - length) * (point.theta - target), model.lower, model.upper)
        try:
            trial = model.at(theta, point.states)
            if floor is not None:
                trial = _climb(model, trial, max(length * floor, _TOLERANCE / 2), model.size)[0]
        except SolveError:
            length /= 4
            continue
        rise = mean_log_likelihood(model, trial) - value
        if rise >= 0.05 * length * slope - 1e-12 * (1 + abs(value)):
            return trial
        length *= np.clip(np.nan_to_num(slope * length / (slope * length - rise) / 2), 0.1, 0.5)
    return None
