"""Normal shocks of any full-rank covariance, by the GHK simulator with Botev's minimax tilt.

Option y is chosen if every rival's shock, less y's, is below U_y - U_k. With these differences as
L·η for a triangular L, each η is drawn in turn from the normal truncated to what its own inequality
allows. The share is the mean product of the probabilities of those truncations.

Early draws know nothing of later inequalities, which ruins rare shares. So each η is drawn around a
mean that anticipates them, and weighted back. The means solve a convex problem, so they are smooth
in the utilities, and so is the estimate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from ...support.arrays import widened
from ..side import REPLICATES
from .integral import Form, Parts
from .points import uniforms
from .special import log, log_cdf, log_density, log_sum, quantile

Tilt = tuple[jax.Array, jax.Array]  # the inequalities' limits net of the means, and those means


class Tastes(NamedTuple):
    cov: jax.Array  # (·, options, options)
    rivals: jax.Array  # (·, options, options - 1) each option's, in the order they are drawn
    flips: jax.Array  # (own, replicates, options - 1) the type's own scrambling


def rival_order(cov: np.ndarray, options: int) -> np.ndarray:
    """Staying single, which is usually the strongest rival, and then the closest substitutes."""
    variances = np.diagonal(cov, axis1=1, axis2=2)
    apart = variances[:, None] + variances[..., None] - 2 * cov
    apart = np.round(apart / apart.max(axis=(1, 2), keepdims=True), 9)  # ties go by position
    apart = widened(apart, (None, options, options), 2)  # the options that pad the table come last
    apart[..., 0] = -1
    return np.argsort(apart + 9 * np.eye(options), kind="stable")[..., :-1]


def kernel(tastes: Tastes, points: jax.Array, utilities: jax.Array, form: Form) -> Parts:
    """`points` are Sobol points of shape (blocks, points, options - 1)."""
    logs = log(uniforms(points, tastes.flips)).reshape(len(points), -1, points.shape[2]).mT
    option = functools.partial(_option, tastes, logs, utilities, form)
    # One option's draws fit in a CPU's cache; an accelerator wants them all at once.
    batch = None if jax.default_backend() == "cpu" else len(utilities)
    each = jax.lax.map(jax.checkpoint(option), jnp.arange(len(utilities)), batch_size=batch)
    return Parts(each.log_mass.T, each.utility.sum(axis=0), each.slopes)


def _option(
    tastes: Tastes, logs: jax.Array, utilities: jax.Array, form: Form, chosen: jax.Array
) -> Parts:
    """`logs` are those of uniform numbers, of shape (blocks, options - 1, points)."""
    cov, rivals = tastes.cov, tastes.rivals[chosen]
    with_own = cov[chosen, rivals] - cov[chosen, chosen]
    root = jnp.linalg.cholesky(cov[rivals][:, rivals] - cov[chosen, rivals] - with_own[:, None])
    own_shock = solve_triangular(root, with_own, lower=True)  # its mean given η is own_shock · η
    unit = root / jnp.diag(root)[:, None]
    earlier = jnp.tril(unit, -1)

    def tilted(utilities: jax.Array) -> Tilt:
        limits = (utilities[chosen] - utilities[rivals]) / jnp.diag(root)
        means = -earlier.T @ _pressures(unit @ unit.T - jnp.eye(len(unit)), limits)
        return limits - unit @ means, means

    def mass(tilt: Tilt, logs: jax.Array) -> tuple[jax.Array, Parts]:
        def draw(drawn: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            k, weights, limit, log_uniform = row
            log_chance = log_cdf(limit - weights @ drawn)
            return drawn.at[k].set(quantile(log_uniform + log_chance)), log_chance

        limits, means = tilt
        rows = jnp.arange(len(limits)), earlier, limits, logs
        drawn, log_chances = jax.lax.scan(draw, jnp.zeros_like(logs), rows)
        log_weights = log_chances.sum(axis=0) - means @ drawn - means @ means / 2
        log_mass, portions = log_sum(log_weights.reshape(REPLICATES, -1), 1)
        best = utilities[chosen] + own_shock @ means + own_shock @ drawn
        best = (portions * best.reshape(REPLICATES, -1)).sum(axis=1)
        return log_sum(log_mass, 0)[0], Parts(log_mass, best, None)

    # Each block is differentiated on its own, since a pass back over all would draw them again.
    def block(logs: jax.Array) -> Parts:
        if form is None:
            return mass(tilt, logs)[1]
        slopes, parts = jax.grad(mass, has_aux=True)(tilt, logs)
        return parts._replace(slopes=slopes)

    tilt, to_utilities = jax.vjp(tilted, utilities)
    log_mass, best, slopes = jax.lax.map(jax.checkpoint(block) if len(logs) > 1 else block, logs)
    if form is not None:
        portions = log_sum(log_mass, (0, 1))[1].sum(axis=1)
        (slopes,) = to_utilities(tuple(portions @ part for part in slopes))
    log_mass = log_mass.ravel() - np.log(len(logs) * logs.shape[2])
    return Parts(log_mass, jnp.exp(log_mass) * best.ravel(), slopes)


def _hazard(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """φ / Φ, and minus its derivative. Far down, their series avoid a cancellation."""
    near, far = jnp.maximum(x, -100), 1 / jnp.minimum(x, -100)
    hazard = jnp.exp(log_density(near) - log_cdf(near))
    return (
        jnp.where(x > -100, hazard, -x - far + 2 * far**3),
        jnp.where(x > -100, hazard * (near + hazard), 1 - far**2),
    )


def _pressures(coupling: jax.Array, limits: jax.Array) -> jax.Array:
    """How hard each inequality presses: hazard(a), where a = limits + coupling · hazard(a)."""

    def newton(a: jax.Array, coupling: jax.Array, limits: jax.Array) -> jax.Array:
        hazard, bend = _hazard(a)
        gap, fixed = limits + coupling @ hazard - a, jax.lax.stop_gradient(coupling)
        weight = jnp.sqrt(bend)
        root = jnp.linalg.cholesky(jnp.eye(len(a)) + weight[:, None] * fixed * weight)
        return a + gap - fixed @ (weight * cho_solve((root, True), weight * gap))

    def improve(state: tuple) -> tuple:
        a, _, steps = state
        better = newton(a, *constants)
        return better, (jnp.abs(better - a) / (1 + jnp.abs(a))).max(), steps + 1

    constants = jax.lax.stop_gradient((coupling, limits))
    a, _, _ = jax.lax.while_loop(
        lambda state: (state[1] > 1e-5) & (state[2] < 50), improve, (constants[1], jnp.inf, 0)
    )
    # A last step from the root carries its derivative. Any tilt at all leaves the mean right.
    return _hazard(newton(a, coupling, limits))[0]
