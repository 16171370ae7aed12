"""What numerical noise does to a fit where the residuals are not small.

`uncertainty.sandwich` counts the noise in the fitted couples. A wrong model's residuals also
multiply that noise into its log-likelihood, and the noise in the slopes into its scores, which
`misfit.py` measures.

Under any model, noise also takes a toll: it lowers the log-likelihood by half its own χ². That is
added back. The toll grows with the shocks that are drawn, so it biases their scales down.

A wrong model may also meet couples in cells that it finds too rare for any point to reach. Their
log shares are too low and too steep, by an amount that is known only roughly.
"""

import numpy as np

from ..model.matching import stacked
from .model import Estimate, Model, Point
from .sample import Fitted
from .uncertainty import bread_of

_DEEP = 10  # a shortfall in the log share at which its slope is mostly an artefact


def likelihood_weights(market: Fitted) -> np.ndarray:
    """(cells,) the log-likelihood's slopes in the couples."""
    data = market.sample.data
    fitted = data.households * np.exp(market.log_shares)
    ratios = np.divide(stacked(data), fitted, out=np.ones(len(fitted)), where=fitted > 1e-250)
    return market.by_couple(ratios - 1)[0]


def _noise_in_likelihood(market: Fitted) -> np.ndarray:
    if not market.state.noise.directions:
        return np.zeros(0)
    passed = market.pass_through(likelihood_weights(market)[:, None], is_heavy=True)
    return -passed.errors(market.state.noise)[:, 0]


def likelihood_noise(model: Model, point: Point) -> np.ndarray:
    """(directions + 1,) in the log-likelihood at fixed parameters; last, from unreached cells."""
    parts = [_noise_in_likelihood(market) for market in point.markets]
    lost = sum((m.sample.data.couples * m.state.shortfall).sum() for m in point.markets)
    return np.concatenate([*parts, [-lost]]) * model.sample_size / model.households


def error_of_difference(first: np.ndarray, second: np.ndarray) -> float:
    """Between two log-likelihoods with this noise. On the same points, much of it cancels."""
    return float(
        np.linalg.norm(first - second if len(first) == len(second) else np.append(first, second))
    )


def toll_of(market: Fitted) -> float:
    """How far integration lowers its log-likelihood, on average. Drawn people are left alone."""
    state = market.state
    if not state.noise.directions or state.grain.any():
        return 0.0
    # Groups err independently, so their cross terms have no mean and they may be merged.
    merged = state.noise._replace(runs=(market.shape[0], market.shape[1]))
    scores = market.scores_of(state.response.shifts_of(merged))
    return stacked(market.sample.data) @ (scores**2).sum(axis=1) / 2


def likelihood_toll(model: Model, point: Point) -> float:
    return sum(map(toll_of, point.markets)) * model.sample_size / model.households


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
