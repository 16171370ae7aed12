"""What numerical noise does to a fit where the residuals are not small.

`uncertainty.sandwich` counts the noise in the fitted couples. A wrong model's residuals also
multiply that noise into its log-likelihood, and the noise in the slopes into its scores. The second
matters for shock parameters, whose effect the coefficients nearly mimic.

Under any model, noise also takes a toll: it lowers the log-likelihood by half its own χ². That is
added back. The toll grows with the shocks that are drawn, so it biases their scales down.

A wrong model may also meet couples in cells that it finds too rare for any point to reach. Their
log shares are too low and too steep, by an amount that is known only roughly.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..model.matching import stacked, unstacked
from .model import Estimate, Model, Point
from .sample import Fitted
from .uncertainty import bread_of, inverse, moment_slopes

_LARGEST_WEIGHT = 1e6  # beyond which one cell would drown the others in a linear solve
_DEEP = 10  # a shortfall in the log share at which its slope is mostly an artefact
_STEP = 0.01  # standard errors, over which the estimating equations are differenced

Moments = Callable[[Point], Sequence[np.ndarray]]


def likelihood_weights(market: Fitted) -> np.ndarray:
    """(cells,) the log-likelihood's slopes in the couples, each of whom is two singles fewer."""
    data = market.sample.data
    fitted = data.households * np.exp(market.log_shares)
    ratios = np.divide(stacked(data), fitted, out=np.ones(len(fitted)), where=fitted > 1e-290)
    couples, x, y = unstacked(ratios - 1, market.shape)
    return (couples - data.has_singles * (x[:, None] + y)).ravel()


def _noise_in(market: Fitted, weights: np.ndarray) -> np.ndarray:
    """(directions,) in the fitted couples, summed with these (cells,) weights."""
    noise = market.state.noise
    if not noise.directions:
        return np.zeros(0)
    # A cell that the model all but rules out moves no other, so its noise can carry its weight.
    excess = np.maximum(np.abs(weights) / _LARGEST_WEIGHT, 1)
    table = excess.reshape(market.shape)
    noise = noise._replace(x=noise.x * table[:, None], y=noise.y * table.T[:, None])
    return -market.pass_through((weights / excess)[:, None]).errors(noise)[:, 0]


def likelihood_noise(model: Model, point: Point) -> np.ndarray:
    """(directions + 1,) in the log-likelihood at fixed parameters; last, from unreached cells."""
    parts = [_noise_in(market, likelihood_weights(market)) for market in point.markets]
    lost = sum((m.sample.data.couples * m.state.shortfall).sum() for m in point.markets)
    return np.concatenate([*parts, [-lost]]) * model.sample_size / model.households


def error_of_difference(first: np.ndarray, second: np.ndarray) -> float:
    """Between two log-likelihoods with this noise. On the same points, much of it cancels."""
    return float(
        np.linalg.norm(first - second if len(first) == len(second) else np.append(first, second))
    )


def likelihood_toll(model: Model, point: Point) -> float:
    """How far integration lowers the log-likelihood, on average. Drawn people are left alone."""
    total = 0.0
    for market in point.markets:
        state = market.state
        if state.noise.directions and not state.grain.any():
            # Groups err independently, so their cross terms have no mean and they may be merged.
            merged = state.noise._replace(runs=(market.shape[0], market.shape[1]))
            scores = market.scores_of(state.response.shifts_of(merged))
            total += stacked(market.sample.data) @ (scores**2).sum(axis=1) / 2
    return total * model.sample_size / model.households


def fitted_likelihood_noise(
    model: Model, point: Point, errors: np.ndarray, is_maximum: bool
) -> np.ndarray:
    """`likelihood_noise` of a fit. Away from the maximum, the `errors` of θ move it too."""
    noise = likelihood_noise(model, point)
    if point.is_noisy and not is_maximum:
        score = model.total(likelihood_weights(m) @ m.jacobian for m in point.markets)
        moves = np.nan_to_num(errors[: len(noise) - 1])
        noise[:-1] += moves @ score * model.sample_size / model.households
    return noise


def unreached_couples(market: Fitted) -> np.ndarray:
    """(cells,) the observed couples, by the part of their scores that may be an artefact."""
    return (market.sample.data.couples * np.minimum(market.state.shortfall / _DEEP, 1)).ravel()


def with_unreached(model: Model, found: Estimate, kept: np.ndarray) -> Estimate:
    """A likelihood's estimate with one more error: the pull of the couples in unreached cells."""
    markets = found.point.markets
    if not any(unreached_couples(market).any() for market in markets):
        return found
    push = model.total(unreached_couples(m) @ m.scores[: len(m.residuals)] for m in markets)
    bread = bread_of(model, found.point, [market.score_moments for market in markets], kept)
    return found._replace(errors=np.vstack([found.errors, bread @ push]))


def with_noise_in_slopes(
    model: Model,
    found: Estimate,
    moments_at: Moments,
    weights: Sequence[np.ndarray],
    is_gradient: bool,
) -> Estimate:
    """`found` with its errors measured again, from one more point per shock parameter.

    Each point lies a little along the valley in which the coefficients follow that parameter. It
    shows how the noise and its toll change there, and how fast the estimating equations really
    change. The bias from the toll becomes a last row of the errors.

    Args:
        moments_at: each market's (cells, k + P) moments of the residuals, which are set to zero.
        weights: each market's (cells,) residuals, weighted as the shock parameters' moments do.
        is_gradient: whether the equations are a gradient, so that their derivative is symmetric.
    """
    point, size = found.point, model.size
    errors = np.sqrt(np.diag(found.sampling_covariance))
    moves = (model.lower < point.theta) & (point.theta < model.upper) & (errors > 0)
    if not point.is_noisy or not model.parameters or not moves[:size].all():
        return found

    def equations(at: Point, moments: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        pairs = zip(at.markets, moments, weights, strict=True)
        values, noise = zip(*((m.residuals @ w, _noise_in(m, v)) for m, w, v in pairs), strict=True)
        toll = likelihood_toll(model, at) * model.households / model.sample_size
        return model.total(values), np.concatenate([*noise, [-toll]])

    moments = moments_at(point)
    slopes, (values, noise) = moment_slopes(model, point, moments), equations(point, moments)
    # The errors of the equations, and their derivative, along the coefficients and the valleys.
    axes = np.eye(model.count)
    axes[:size, size:] = -inverse(slopes[:size, :size]) @ slopes[:size, size:]
    turn = axes.T if is_gradient else np.eye(model.count)
    pushes, slopes = np.pad(found.pushes @ turn.T, ((0, 1), (0, 0))), turn @ slopes @ axes
    for k in size + np.flatnonzero(moves[size:]):
        room = model.upper[k] - point.theta[k], model.lower[k] - point.theta[k]
        step = _STEP * min(errors[k], model.longest_step(point.theta)[k - size])
        step = np.clip(step * np.sign(max(room, key=abs)), room[1], room[0])
        there = model.at(point.theta + step * axes[:, k], point.states)
        new_values, new_noise = equations(there, moments_at(there))
        pushes[:, k] += (new_noise - noise) / step
        slopes[:, k] = turn @ (values - new_values) / step
    if is_gradient:
        slopes[size:, :size] = slopes[:size, size:].T
    measured = pushes[:, moves] @ (axes[:, moves] @ inverse(slopes[np.ix_(moves, moves)])).T
    return found._replace(errors=measured) if np.isfinite(measured).all() else found
