"""What keeps a poor start from deciding where a search for shock parameters ends."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..model.matching import stacked
from ..support.errors import SolveError
from .model import Model, Point
from .moments import match_moments
from .search import Objective, Top, climb, valley_floor

_FAR_OFF = 0.02  # of log-likelihood per household, below that of the data's own shares
_STRIDE = 4  # the factor by which a scale is moved while it is far off
NEGLIGIBLE = 0.01  # of the log-likelihood


def within_reach(model: Model, point: Point) -> Point:
    """Long strides in one shock parameter at a time, for as long as the fit is far off.

    There the model all but rules out many households, and its derivatives are no guide. The
    coefficients follow by matching moments, which is a concave problem.
    """
    counts = [stacked(sample.data) for sample in model.samples]
    best = model.saturated_log_likelihood / model.sample_size
    size = model.sample_size if model.has_counts else 1e4
    best -= sum(map(len, counts)) / size  # sampling alone costs up to that

    def shortfall(at: Point) -> float:
        return best - model.log_likelihood(at) / model.sample_size

    while shortfall(point) > _FAR_OFF:
        for values in _strides(model, point):
            with contextlib.suppress(SolveError):
                there = match_moments(model, values, None).point
                if shortfall(there) < shortfall(point) - NEGLIGIBLE / size:
                    point = there
                    break
        else:
            break
    return point


def _strides(model: Model, point: Point) -> Iterator[np.ndarray]:
    values, scale = point.theta[model.size :], max(state.scale for state in point.states)
    for k, (parameter, value) in enumerate(zip(model.parameters, values, strict=True)):
        if np.isfinite(parameter.upper - parameter.lower):
            targets = [(parameter.lower + parameter.upper) / 2]
        else:  # no further than the search can easily come back from
            targets = [value / _STRIDE] * bool(abs(value) > abs(min(scale, 1)) / 10)
            targets += [value * _STRIDE] * bool(abs(value) < scale)
        for target in targets:
            if target != value and parameter.lower < target < parameter.upper:
                yield np.where(np.arange(len(values)) == k, target, values)


def summit(objective: Objective, start: Any) -> Top:
    """`climb`; but if it ends on a bound that it began near, it looks further inside too."""
    model, top = objective.model, climb(objective, start)
    for k, parameter in enumerate(model.parameters, model.size):
        ends = np.array([parameter.lower, parameter.upper])
        if np.isfinite(ends).all():
            inside, edge = ends.mean(), ends[np.abs(ends - top.point.theta[k]).argmin()]
        else:  # a loading's 0 acts as a bound
            inside, edge = parameter.start, ends[0] if np.isfinite(ends[0]) else 0.0
        began, ended = (abs(point.theta[k] - edge) for point in (start, top.point))
        way = abs(inside - edge) * (model.lower[k] < model.upper[k])
        if began >= way / 2 or ended > way / 100:
            continue
        with contextlib.suppress(SolveError):  # the shocks may be unusable there
            theta = np.where(np.arange(model.count) == k, inside, top.point.theta)
            there = valley_floor(objective, theta, top.point)
            rises = objective.score(there, model.count)[k] * (inside - edge) > 0
            if rises or objective.value(there) > objective.value(top.point):
                top = higher(objective, top, climb(objective, there))
    return top


def higher(objective: Objective, first: Top, second: Top) -> Top:
    """The higher of two ends, which remembers the other if that is another peak."""
    model = objective.model
    gain = model.sample_size * (objective.value(second.point) - objective.value(first.point))
    high, low = (second, first) if gain > NEGLIGIBLE else (first, second)
    high = high._replace(steps=first.steps + second.steps, others=first.others)
    with contextlib.suppress(SolveError):
        if abs(gain) > NEGLIGIBLE:
            between = valley_floor(
                objective, 0.9 * low.point.theta + 0.1 * high.point.theta, low.point
            )
            dip = model.sample_size * (objective.value(low.point) - objective.value(between))
            if dip > NEGLIGIBLE:
                return high._replace(others=(*high.others, (low.point.theta, abs(gain))))
    return high
