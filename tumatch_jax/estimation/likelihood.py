"""Maximum likelihood. Each household is a draw from its market's shares of couples and singles.

The shares are the model's at the observed populations.
"""

import contextlib
from functools import partial

import numpy as np

from ..model.matching import stacked
from ..support.errors import SolveError
from .fading import Reading, has_faded, has_vanished, readings_inside, way_inside, with_doubt
from .misfit import likelihood_sandwich
from .model import Estimate, Model, Point
from .noise import likelihood_noise, with_unreached
from .peaks import NEGLIGIBLE, higher, summit
from .sample import Fitted
from .search import Objective, Top, climb, promise, valley_floor
from .uncertainty import pressed_by_moments


class Likelihood(Objective):
    name = "maximum likelihood"

    def at(self, theta: np.ndarray, near: Point) -> Point:
        return self.model.at(theta, near.states)

    def value(self, point: Point) -> float:
        return self.model.log_likelihood(point) / self.model.sample_size

    def score(self, point: Point, count: int) -> np.ndarray:
        parts = (stacked(m.sample.data) @ self._scores(m, count) for m in point.markets)
        return self.model.total(parts, count) / self.model.households

    def information(self, point: Point, count: int) -> np.ndarray:
        parts = (market.information(self._scores(market, count)) for market in point.markets)
        return self.model.total(parts, count) / self.model.households

    def _scores(self, market: Fitted, count: int) -> np.ndarray:
        return market.surplus_scores if count == self.model.size else market.scores


def information(model: Model, point: Point) -> np.ndarray:
    """Fisher's, per household."""
    return Likelihood(model).information(point, model.count)


def maximise_likelihood(model: Model, start: Point, rival: np.ndarray | None = None) -> Estimate:
    """`rival` is that of an earlier estimate, on fewer points."""
    likelihood = Likelihood(model)
    model.strength(start)
    top, others = _among_rivals(likelihood, start, rival)
    inside = _readings_inside(likelihood, top.point)
    for _ in model.parameters:  # noise may have made a peak at each one's bound
        height = _height(model, top)
        best = max((there for _, there in inside), key=lambda r: r.log_likelihood, default=None)
        if best is None or best.log_likelihood < height:
            break
        other = climb(likelihood, likelihood.at(best.theta, top.point))
        if model.log_likelihood(other.point) < height:
            break
        top = other._replace(steps=top.steps + other.steps)
        inside = _readings_inside(likelihood, top.point)
    point, gap, steps, *_ = _onto_bounds(likelihood, top)
    kept = ~has_vanished(model, point)
    kept &= ~pressed_by_moments(model, point, [m.score_moments for m in point.markets], kept)
    history = [{"phase": "likelihood", "steps": steps}]
    parts = likelihood_sandwich(model, point, kept)
    found = Estimate(point, likelihood.value(point), gap, history, *parts, peaks=top.others)
    found = with_doubt(model, with_unreached(model, found, kept), inside)
    return _with_rival(model, found, others)


def _among_rivals(
    likelihood: Likelihood, start: Point, rival: np.ndarray | None
) -> tuple[Top, list[Reading]]:
    """The climb from the better of two places, and readings of those that stay in the running.

    On a plateau, the noise of few points decides where a search ends. So a place where it paused
    on the way stays in the running, for more points to judge.
    """
    model, others = likelihood.model, []
    if rival is not None:
        with contextlib.suppress(SolveError):
            ends = [_settle(likelihood, start, theta) for theta in (start.theta, rival)]
            *others, (start, _) = sorted(ends, key=lambda e: model.log_likelihood(e[0]) + e[1])
    top = summit(likelihood, start)
    # The promise that ranked them may not have been kept.
    if others and Reading.of(model, *others[0]).log_likelihood > _height(model, top):
        with contextlib.suppress(SolveError):
            tops = top, climb(likelihood, others[0][0])
            top = higher(likelihood, *tops)
            others = [(end.point, 0.0) for end in tops if end.point is not top.point]
    if top.shelf is not None:
        with contextlib.suppress(SolveError):
            others.append(_settle(likelihood, top.point, top.shelf))
    return top, [Reading.of(model, *end) for end in others]


def _with_rival(model: Model, found: Estimate, others: list[Reading]) -> Estimate:
    """`found` with the place that casts most doubt on it, and that doubt as one more error."""
    if not others:
        return found
    here = Reading.of(model, found.point)

    def threat(there: Reading) -> tuple[float, float]:
        return float(np.linalg.norm(here.doubt(there)[model.size :])), there.log_likelihood

    rival = max(others, key=threat)
    return found._replace(errors=np.vstack([found.errors, here.doubt(rival)]), rival=rival.theta)


def _height(model: Model, top: Top) -> float:
    """The log-likelihood that another place must pass to count as higher."""
    return model.log_likelihood(top.point) + NEGLIGIBLE


def _settle(likelihood: Likelihood, near: Point, theta: np.ndarray) -> tuple[Point, float]:
    there = valley_floor(likelihood, theta, near)
    return there, promise(likelihood.holding(has_faded(likelihood.model, near), theta), there)


def _readings_inside(likelihood: Likelihood, point: Point) -> list[tuple[int, Reading]]:
    return list(readings_inside(likelihood.model, point, partial(_settle, likelihood, point)))


def _onto_bounds(likelihood: Likelihood, top: Top) -> Top:
    """Put on their bounds the parameters that only noise keeps just off them."""
    model, point = likelihood.model, top.point
    held = has_faded(model, point) & (way_inside(model, point.theta) < 0.2)
    if ((theta := np.where(held, model.lower, point.theta)) != point.theta).any():
        with contextlib.suppress(SolveError):  # the shocks may be unusable there
            bound = climb(likelihood.holding(held, theta), likelihood.at(theta, point))
            noise = likelihood_noise(model, bound.point) - likelihood_noise(model, point)
            fall = model.log_likelihood(point) - model.log_likelihood(bound.point)
            if fall < NEGLIGIBLE + 3 * np.linalg.norm(noise):
                return bound._replace(steps=top.steps + bound.steps)
    return top
