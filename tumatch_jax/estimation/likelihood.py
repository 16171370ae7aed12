"""Maximum likelihood. Each household is a draw from its market's shares of couples and singles.

The shares are the model's at the observed populations. Steps are Fisher's scoring steps, within the
bounds. Where the model is wrong, the information misses part of the curvature, and BFGS updates
from the latest steps supply it. Shock parameters often lie along a curved valley, which straight
steps leave at once, so after each of their steps the coefficients alone climb back to its floor.
"""

import contextlib
from collections import deque
from collections.abc import Iterable

import numpy as np
import scipy.linalg
import scipy.optimize

from ..model.matching import stacked
from ..support.errors import SolveError
from .fading import Reading, has_faded, has_vanished, readings_inside, way_inside, with_doubt
from .model import Estimate, Model, Point
from .noise import likelihood_noise, likelihood_weights, with_noise_in_slopes, with_unreached
from .sample import Fitted
from .uncertainty import sandwich

_MOST_STEPS = 150
_TOLERANCE = 1e-7  # of the score, in standard deviations of one household's
_NEGLIGIBLE = 0.01  # of the log-likelihood
_WITHIN_NOISE = 0.003  # standard errors, where shares are integrated at random points
_GOOD_ENOUGH = 0.1  # standard errors, when no step improves the likelihood any further
_REMEMBERED = 6


def mean_log_likelihood(model: Model, point: Point) -> float:
    return model.log_likelihood(point) / model.sample_size


def information(model: Model, point: Point, count: int | None = None) -> np.ndarray:
    """Fisher's, per household, in the first `count` parameters: all, or the coefficients."""
    parts = (market.information(_scores(model, market, count)) for market in point.markets)
    return model.total(parts, count) / model.households


def _scores(model: Model, market: Fitted, count: int | None) -> np.ndarray:
    return market.surplus_scores if count == model.size else market.scores


def maximise_likelihood(model: Model, start: Point) -> Estimate:
    model.strength(start)
    point, gap, steps = climb(model, start)
    inside = _readings_inside(model, point)
    for _ in model.parameters:  # noise may have made a peak at each one's bound
        best = max((there for _, there in inside), key=lambda r: r.log_likelihood, default=None)
        if best is None or best.log_likelihood < model.log_likelihood(point) + _NEGLIGIBLE:
            break
        other = climb(model, model.at(best.theta, point.states))
        if model.log_likelihood(other[0]) < model.log_likelihood(point) + _NEGLIGIBLE:
            break
        point, gap, steps = other[0], other[1], steps + other[2]
        inside = _readings_inside(model, point)
    point, gap, steps = _onto_bounds(model, point, gap, steps)
    kept = ~has_vanished(model, point)

    def moments_at(point: Point) -> list[np.ndarray]:
        return [market.score_moments for market in point.markets]

    parts = sandwich(model, point, moments_at(point), kept)
    history = [{"phase": "likelihood", "steps": steps}]
    found = Estimate(point, mean_log_likelihood(model, point), gap, history, *parts)
    weights = [likelihood_weights(market) for market in point.markets]
    found = with_noise_in_slopes(model, found, moments_at, weights, is_gradient=True)
    return with_doubt(model, with_unreached(model, found, kept), inside)


def _readings_inside(model: Model, point: Point) -> list[tuple[int, Reading]]:
    faded, near = has_faded(model, point), _GOOD_ENOUGH * model.sample_size**-0.5

    def settle(theta: np.ndarray) -> tuple[Point, float]:
        there = _climb(model, model.at(theta, point.states), near, model.size)[0]
        gap = _climb(model.holding(faded, theta), there, np.inf, model.count)[1]
        return there, model.sample_size * gap**2 / 2

    return list(readings_inside(model, point, settle))


def _onto_bounds(model: Model, point: Point, gap: float, steps: int) -> tuple[Point, float, int]:
    """Put on their bounds the parameters that only noise keeps just off them."""
    held = has_faded(model, point) & (way_inside(model, point.theta) < 0.2)
    if ((theta := np.where(held, model.lower, point.theta)) != point.theta).any():
        with contextlib.suppress(SolveError):  # the shocks may be unusable there
            bound = climb(model.holding(held, theta), model.at(theta, point.states))
            noise = likelihood_noise(model, bound[0]) - likelihood_noise(model, point)
            fall = model.log_likelihood(point) - model.log_likelihood(bound[0])
            if fall < _NEGLIGIBLE + 3 * np.linalg.norm(noise):
                return bound[0], bound[1], steps + bound[2]
    return point, gap, steps


def climb(model: Model, point: Point) -> tuple[Point, float, int]:
    """The maximum, the size of the score there, and the steps taken."""
    error = model.sample_size**-0.5
    found = _climb(
        model, point, max(_TOLERANCE, point.is_noisy * _WITHIN_NOISE * error), model.count
    )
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
        score = _score(model, point, count)
        triangle = _root(information(model, point, count))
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


def _score(model: Model, point: Point, count: int) -> np.ndarray:
    parts = (stacked(m.sample.data) @ _scores(model, m, count) for m in point.markets)
    return model.total(parts, count) / model.households


def _best_within_bounds(
    model: Model, theta: np.ndarray, triangle: np.ndarray, whitened: np.ndarray
) -> tuple[np.ndarray, float]:
    """The maximum of the quadratic model, and its distance in that model's metric."""
    size, count = model.size, len(triangle)
    target, longest = theta.copy(), model.longest_step(theta)
    if len(free := size + np.flatnonzero((model.lower < model.upper)[size:count])):
        # The coefficients are unbounded and come first, so the last rows concern α alone.
        lower = np.maximum(model.lower[free], theta[free] - longest[free - size])
        upper = np.minimum(model.upper[free], theta[free] + longest[free - size])
        unit = np.diag(triangle)[free]
        room = unit * (lower - theta[free]), unit * (upper - theta[free])
        found = scipy.optimize.lsq_linear(
            triangle[size:, free] / unit, whitened[size:], room, method="bvls", tol=1e-15
        )
        ends = found.active_mask < 0, found.active_mask > 0
        target[free] = np.select(ends, [lower, upper], theta[free] + found.x / unit)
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
