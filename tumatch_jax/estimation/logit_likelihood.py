"""Maximum likelihood, by L-BFGS through the differentiable equilibrium.

Each household is a draw from the model's shares of couples and singles at the observed populations.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

from ..support.errors import SolveError
from .logit_model import Arrays, Estimate, Model, Point, log_households

_ROUNDS = 20
_STEPS_PER_ROUND = 50
_TOLERANCE = 1e-7  # of the score, in standard deviations of one household's


class _Chart(NamedTuple):
    """Coordinates z around a point, in which the likelihood is about round."""

    centre: np.ndarray
    axes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def theta(self, z: jax.Array) -> jax.Array:
        theta = self.centre + self.axes @ z
        # Unlike `clip`, this keeps the whole derivative on a bound.
        theta = jnp.where(theta < self.lower, self.lower, theta)
        return jnp.where(theta > self.upper, self.upper, theta)


def maximise_likelihood(model: Model, start: Point) -> Estimate:
    """Each round rescales by the information matrix, and fixes what presses on its bound."""
    point, steps = start, 0
    for _ in range(_ROUNDS):
        weighted = point.scores * np.exp(point.log_shares / 2)[:, None]
        lengths = np.maximum(np.linalg.norm(weighted, axis=0), 1e-150)
        damped = np.vstack([weighted, 1e-7 * np.diag(lengths)])
        triangle = np.linalg.qr(damped).R
        score = model.arrays.shares @ point.scores
        room = model.lower - point.theta, model.upper - point.theta
        target = np.linalg.solve(triangle.T, score)
        scoring = scipy.optimize.lsq_linear(triangle, target, room, method="bvls", tol=1e-14)
        gap = float(np.linalg.norm(triangle @ scoring.x))
        if gap <= _TOLERANCE:
            return Estimate(point, model.log_likelihood(point), gap, steps)

        free = ~((scoring.active_mask != 0) & ((room[0] == 0) | (room[1] == 0)))
        axes = np.zeros(triangle.shape)
        axes[np.ix_(free, free)] = np.linalg.inv(np.linalg.qr(damped[:, free]).R)
        chart = _Chart(point.theta, axes, model.lower, model.upper)
        theta, taken = _climb(chart, model.arrays, model.data.has_singles)
        point, steps = model.solved_at(np.array(theta)), steps + int(taken)
    raise SolveError(
        f"maximum likelihood stopped with a score of {gap:.1e}; the data may not bound the free "
        "shock parameters, so free fewer of them or give them bounds"
    )


@functools.partial(jax.jit, static_argnums=2)
def _climb(chart: _Chart, arrays: Arrays, singles: bool) -> tuple[jax.Array, jax.Array]:
    """L-BFGS from the chart's centre, until it converges or crosses a bound."""

    def loss(z: jax.Array) -> jax.Array:
        logs = log_households(chart.theta(z), arrays, singles)[0]
        return jax.nn.logsumexp(logs) - arrays.shares @ jnp.where(arrays.shares > 0, logs, 0)

    # The chart has done the scaling, so the first step is Fisher's scoring step.
    optimiser = optax.lbfgs(scale_init_precond=False)

    def advance(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        z, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(z, state=state)
        step, state = optimiser.update(
            gradient, state, z, value=value, grad=gradient, value_fn=loss
        )
        return z + step, state

    def unfinished(carry: tuple[jax.Array, Any]) -> jax.Array:
        z, state = carry
        count, gradient = (optax.tree.get(state, name) for name in ("count", "grad"))
        theta = chart.centre + chart.axes @ z
        inside = ((chart.lower <= theta) & (theta <= chart.upper)).all()
        steep = jnp.linalg.norm(gradient) > _TOLERANCE / 4
        return (count == 0) | ((count < _STEPS_PER_ROUND) & steep & inside)

    zero = jnp.zeros(len(chart.centre))
    z, state = jax.lax.while_loop(unfinished, advance, (zero, optimiser.init(zero)))
    return chart.theta(z), optax.tree.get(state, "count")


def score_moments(point: Point, singles: bool) -> np.ndarray:
    """(cells, K + P) the score as moments of the couples: each couple is two singles fewer."""
    n_x, n_y = point.solution.couples.shape
    couples, x_singles, y_singles = np.split(point.scores, [n_x * n_y, n_x * n_y + n_x])
    return couples - singles * (x_singles[:, None] + y_singles).reshape(couples.shape)
