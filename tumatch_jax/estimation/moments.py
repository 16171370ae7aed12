"""Moment matching: maximise the concave Σ μ̂·Φ - W(Φ), so that Σ basisᵀ μ = Σ basisᵀ μ̂.

For logit this is the Poisson regression of the household counts with an effect for each market
and type, the effects being solved out by the equilibrium.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..demand.interface import Guess, State
from ..model.matching import Matching
from ..support.errors import SolveError
from .model import Model, Point
from .sample import Fitted

_MOST_STEPS = 200
_TOLERANCE = 1e-11  # of the moments, per couple
_WITHIN_NOISE = 0.1  # of a standard deviation of the numerical noise

Starts = Sequence[State | Guess] | None


class Matched(NamedTuple):
    point: Point
    gap: float
    history: list[dict[str, Any]]


def moment_objective(point: Point) -> float:
    """Σ W(Φ) - μ̂·Φ, with the model's own couples in unreported cells."""
    total = 0.0
    for market in point.markets:
        couples = market.state.matching.couples.ravel() + market.residuals
        total += (
            market.state.value - couples @ np.nan_to_num(market.state.surplus, neginf=0).ravel()
        )
    return float(total)


def type_effects(data: Matching) -> np.ndarray:
    """(cells with couples, effects) a basis for the a_x + b_y that the data leave free."""
    xs, ys = np.nonzero(data.couples)
    if data.has_singles:
        return np.empty((len(xs), 0))
    return scipy.linalg.orth(np.hstack([np.eye(len(data.n))[xs], np.eye(len(data.m))[ys]]))


def rough_coefficients(model: Model, surpluses: Sequence[np.ndarray]) -> np.ndarray:
    """A regression of guesses at each market's surplus on its basis, weighted by couples."""
    grams, moments = [], []
    for sample, surplus in zip(model.samples, surpluses, strict=True):
        filled = sample.data.couples > 0
        table = np.column_stack(
            [sample.basis[filled.ravel()], np.nan_to_num(surplus[filled], neginf=0)]
        )
        weights = np.sqrt(sample.data.couples[filled])[:, None]
        effects = np.linalg.qr(weights * type_effects(sample.data))[0]
        table = weights * table - effects @ (effects.T @ (weights * table))
        grams.append(table[:, :-1].T @ table[:, :-1])
        moments.append(table[:, :-1].T @ table[:, -1])
    gram = model.total(grams, model.size)
    ridge = 1e-13 * np.trace(gram) + 1e-300
    return np.linalg.solve(gram + ridge * np.eye(model.size), model.total(moments, model.size))


def first_point(model: Model, values: np.ndarray, starts: Starts) -> Point:
    """The model near earlier results, or else near what the data reveal."""
    starts = starts or [economy.guess(values) for economy in model.economies]
    params = rough_coefficients(model, [start.surplus for start in starts])
    return model.at(np.append(params, values), starts)


def match_moments(model: Model, values: np.ndarray, starts: Starts) -> Matched:
    """Fit the coefficients, holding the shock parameters at `values`."""
    only = model.samples[0]
    if len(model.samples) == 1 and not len(only.hidden):
        basis = only.basis.reshape(*only.data.couples.shape, -1)
        if direct := only.economy.match_moments(basis, values, starts[0] if starts else None):
            params, state = direct
            point = Point(np.append(params, values), [Fitted(only, state)])
            return Matched(point, state.gap, state.history)
    return _newton(model, first_point(model, values, starts))


def _newton(model: Model, point: Point) -> Matched:
    """Markets meet only here, in sums, so a step costs in proportion to their number."""
    size, couples = model.size, sum(sample.data.couples.sum() for sample in model.samples)

    def excess_at(point: Point) -> np.ndarray:
        return model.total((m.residuals @ m.sample.basis for m in point.markets), size)

    for steps in range(_MOST_STEPS):
        excess = excess_at(point)
        gap = float(np.abs(excess).max() / couples)
        found = Matched(point, gap, [{"phase": "moments", "steps": steps}])
        if gap <= _TOLERANCE:
            return found
        hessian = model.total((m.sample.basis.T @ m.by_surplus for m in point.markets), size)
        # The ridge bounds the step where the model predicts almost no couples.
        ridge = np.abs(excess).max() / (300 * max(state.scale for state in point.states) + 1e-9)
        factors = scipy.linalg.lu_factor(hessian + ridge * np.eye(size))
        step = scipy.linalg.lu_solve(factors, excess)
        slope = step @ excess
        noise = _noise(model, point, factors) if gap < 1e-2 or steps > 5 else 0
        if slope <= _WITHIN_NOISE**2 * noise / size:
            return found
        move = np.append(step, np.zeros(len(model.parameters)))
        for length in 0.5 ** np.arange(30):
            try:
                trial = model.at(point.theta + length * move, point.states)
            except SolveError:
                continue
            # The objective is concave, so its slope tells whether the step went too far.
            if step @ excess_at(trial) >= -slope / 2:
                break
            if length < 0.2 and slope <= noise:
                return found  # a kink of drawn demand
        else:
            break
        point = trial
        if steps > 15 and slope <= noise:
            return found
    if gap <= 100 * _TOLERANCE:
        return found  # as near as the equilibria's own rounding allows
    raise SolveError(
        f"moment matching stopped with the moments off by {gap:.1e} per couple; drop basis "
        "columns that act only on nearly empty cells"
    )


def _noise(model: Model, point: Point, factors: Any) -> float:
    """The slope of a Newton step that numerical noise alone would cause, on average."""
    if not point.is_noisy:
        return 0.0
    parts = (m.pass_through(m.sample.basis).errors(m.state.noise) for m in point.markets)
    covariance = model.total((errors.T @ errors for errors in parts), model.size)
    return float(np.trace(scipy.linalg.lu_solve(factors, covariance)))
