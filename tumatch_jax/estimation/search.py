"""The search for the top of an objective in θ, within the bounds.

Steps are Fisher's scoring steps. Where the model is wrong, the information misses part of the
curvature, and BFGS updates from the latest steps supply it. Shock parameters often lie along a
curved valley, which straight steps leave at once, so after each of their steps the coefficients
alone climb back to its floor.
"""

import copy
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
import scipy.optimize

from ..support.errors import SolveError
from .model import Model, Peaks

_MOST_STEPS, _MOST_INNER_STEPS = 150, 15
_TOLERANCE = 1e-7  # of the score, in standard deviations of one household's
_WITHIN_NOISE = 0.05  # standard errors, where shares are integrated at random points
_GOOD_ENOUGH = 0.1  # standard errors, when no step improves the objective any further
_WIDEST = 1e-3  # of those standard errors, since counts may be shares of a large sample
_REMEMBERED = 6
_PAUSE = 0.1  # the log-likelihood that a step expects to gain, where a search has all but stopped
_APART = 2  # standard errors


class Objective(ABC):
    """A log-likelihood per household, or what stands for one. Its points have a `theta`.

    `count` picks the first parameters: all of them, or the coefficients.
    """

    name: str

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def at(self, theta: np.ndarray, near: Any) -> Any:
        """The point at θ, or `SolveError`."""

    @abstractmethod
    def value(self, point: Any) -> float: ...

    @abstractmethod
    def score(self, point: Any, count: int) -> np.ndarray: ...

    @abstractmethod
    def information(self, point: Any, count: int) -> np.ndarray: ...

    def holding(self, held: np.ndarray, theta: np.ndarray) -> Self:
        """With the `held` shock parameters bound to their values in `theta`."""
        other = copy.copy(self)
        other.model = self.model.holding(held, theta)
        return other


class Top(NamedTuple):
    point: Any
    gap: float  # the size of the score there
    steps: int
    others: Peaks = ()
    # A θ far from the top at which the search paused. At other random points it may be a peak.
    shelf: np.ndarray | None = None


def climb(objective: Objective, point: Any) -> Top:
    """The nearest maximum."""
    model = objective.model
    error = model.sample_size**-0.5
    tolerance = max(_TOLERANCE, point.is_noisy * _WITHIN_NOISE * min(error, _WIDEST))
    found = _climb(objective, point, tolerance, model.count)
    if found.gap <= max(_TOLERANCE, _GOOD_ENOUGH * error):
        return found
    raise SolveError(
        f"{objective.name} stopped with a score of {found.gap:.1e}; the data may not bound the "
        "free shock parameters, so free fewer of them or give them bounds"
    )


def valley_floor(objective: Objective, theta: np.ndarray, near: Any) -> Any:
    """The point with about the best coefficients for the shock parameters of θ."""
    tolerance = _GOOD_ENOUGH * min(objective.model.sample_size**-0.5, _WIDEST)
    return _climb(objective, objective.at(theta, near), tolerance, objective.model.size).point


def promise(objective: Objective, point: Any) -> float:
    """The log-likelihood that one more step expects to gain."""
    model = objective.model
    return model.sample_size * _climb(objective, point, np.inf, model.count).gap ** 2 / 2


def _climb(objective: Objective, point: Any, tolerance: float, count: int) -> Top:
    model = objective.model
    size, near = model.size, _GOOD_ENOUGH * model.sample_size**-0.5
    # The updates concern the shock parameters if they move, the coefficients being profiled out.
    first = size if count > size else 0
    secants: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=min(_REMEMBERED, count - first))
    last = pause = None
    for steps in range(_MOST_STEPS if count == model.count else _MOST_INNER_STEPS):  # noqa: B007
        score = objective.score(point, count)
        triangle = _root(objective.information(point, count))
        whitened = scipy.linalg.solve_triangular(triangle, score, trans="T")
        corner = triangle[first:, first:]
        per_error = model.sample_size**0.5 * corner
        here = point.theta[first:count], corner.T @ whitened[first:]
        if last is not None and (here[0] != last[0]).any():
            secants.append((here[0] - last[0], last[1] - here[1]))
        if secants:
            corner[...] = _root(_updated(corner.T @ corner, secants))
            whitened[first:] = scipy.linalg.solve_triangular(corner, here[1], trans="T")
        target, gap = _best_within_bounds(model, point.theta, triangle, whitened)
        if gap <= tolerance:
            break
        if first and pause is None and point.is_noisy and model.sample_size * gap**2 < 2 * _PAUSE:
            pause = point.theta, per_error
        slope = score @ (target - point.theta)[:count]
        floor = max(gap / 10, tolerance / 2) if first else None
        trial = _line_search(objective, point, target, slope, 4 if gap < near else 25, floor)
        if trial is None and (gap < near or not secants):
            break
        if trial is None:
            secants.clear()
        point, last = (point, None) if trial is None else (trial, here)
    if pause and np.linalg.norm(pause[1] @ (point.theta - pause[0])[first:]) > _APART:
        return Top(point, gap, steps, shelf=pause[0])
    return Top(point, gap, steps)


def _root(curvature: np.ndarray) -> np.ndarray:
    """The upper Cholesky factor, whatever the parameters' units."""
    lengths = np.sqrt(np.maximum(np.diag(curvature), 1e-300))
    ridge = 1e-13 * len(lengths) * np.eye(len(lengths))
    try:
        return scipy.linalg.cholesky(curvature / lengths / lengths[:, None] + ridge) * lengths
    except (np.linalg.LinAlgError, ValueError):
        raise SolveError(
            "the search came to parameters at which the matching no longer responds; start the "
            "free shock parameters elsewhere, or give them bounds"
        ) from None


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


def _line_search(
    objective: Objective,
    point: Any,
    target: np.ndarray,
    slope: float,
    tries: int,
    floor: float | None,
) -> Any:
    """The first point towards `target` that raises the objective enough, or None.

    With `floor`, the coefficients first climb until their score is that small.
    """
    model, value, length = objective.model, objective.value(point), 1.0
    for _ in range(tries):
        theta = np.clip(target + (1 - length) * (point.theta - target), model.lower, model.upper)
        try:
            trial = objective.at(theta, point)
            if floor is not None:
                tolerance = max(length * floor, _TOLERANCE / 2)
                trial = _climb(objective, trial, tolerance, model.size).point
        except SolveError:
            length /= 4
            continue
        rise = objective.value(trial) - value
        if rise >= 0.05 * length * slope - 1e-12 * (1 + abs(value)):
            return trial
        length *= np.clip(np.nan_to_num(slope * length / (slope * length - rise) / 2), 0.1, 0.5)
    return None
