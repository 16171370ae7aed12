"""Neighbour shocks, which are a Markov chain along their positions.

Let the best utility be t, so that each option k has the barrier c_k = t - U_k. Given its own shock,
the options to the left of y and those to its right are independent. Its share is therefore

    ∫ left_y(t) · right_y(t) / φ(c_y) · Φ(c_single) dt,

where left_y is the density of y's shock at c_y jointly with all to its left being below their
barriers. One pass in each direction gives these for every y. A pass carries the log density of the
current shock on Gauss nodes that hang from its barrier, so that no rule straddles a jump.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .integral import Parts, stretched_grid
from .special import LOG_ROOT_2PI, log, log_cdf, log_density, log_sum

_BEST = stretched_grid(-12, 7.5, 1.5, 4.5, 48)
_CEILING = 10.0  # a barrier above this is as good as none
_DEPTH = 17.0  # how far the nodes reach below a barrier


class Links(NamedTuple):
    """The partner types in the order of their positions."""

    order: jax.Array  # (·, partners)
    correlations: jax.Array  # (·, partners - 1) between one and the next
    scale: jax.Array


def hanging_nodes(roughness: float) -> tuple[np.ndarray, np.ndarray]:
    """(depths below the barrier, log weights), in panels, for details as fine as 1 / roughness."""
    size = 8 * int(np.ceil((0.95 * _DEPTH * roughness + 10) / 8))
    x, weights = np.polynomial.legendre.leggauss(size)
    # Kosloff and Tal-Ezer's map spreads Gauss nodes almost evenly, which takes a third fewer.
    bend = 1 / np.cosh(10 / size)
    depths = _DEPTH / 2 * (1 + np.arcsin(bend * x) / np.arcsin(bend))
    weights = weights * _DEPTH / 2 * bend / np.arcsin(bend) / np.sqrt(1 - (bend * x) ** 2)
    # Panels are as few as keeps the matrix in `_step` within the range of float64.
    panels = next(
        n
        for n in range(1, size + 1)
        if size % n == 0
        and np.ptp(depths.reshape(n, -1), axis=1).max() * _DEPTH * (1 + roughness**2) / 8 < 320
    )
    return depths.reshape(panels, -1), np.log(weights)


def kernel(
    links: Links, nodes: tuple[jax.Array, jax.Array], utilities: jax.Array, with_slopes: bool
) -> Parts:
    def integrate(utilities: jax.Array) -> tuple[jax.Array, Parts]:
        grid, log_steps = _BEST
        best = utilities.max() + links.scale * grid
        barriers = (best - utilities[:, None]) / links.scale
        single, line = barriers[0], barriers[1:][links.order]
        ways = jnp.stack([line, line[::-1]])
        correlations = jnp.stack([links.correlations, links.correlations[::-1]])
        everyone, (left, right) = jax.lax.map(lambda way: _pass(*way, *nodes), (ways, correlations))
        partners = left + right[::-1] - log_density(line) + log_cdf(single)
        terms = jnp.vstack([log_density(single) + everyone[0], partners[jnp.argsort(links.order)]])
        log_mass, where = log_sum(terms + log_steps, 1)
        return log_mass, Parts(log_mass, jnp.exp(log_mass) @ where @ best, None)

    if not with_slopes:
        return integrate(utilities)[1]
    slopes, parts = jax.jacfwd(integrate, has_aux=True)(utilities)
    return parts._replace(slopes=slopes)


def _pass(
    barriers: jax.Array, correlations: jax.Array, depths: jax.Array, log_weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """In logs: the chance that all are below their barriers (grid,), and left (partners, grid)."""
    over = jnp.clip((barriers - _CEILING + 1) / 2, 0, 1)
    tops = jnp.where(over < 1, barriers - 2 * over**3 + over**4, _CEILING)  # a smooth minimum

    def advance(log_mass: jax.Array, link: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        rho, top, next_top, next_barrier = link
        variance = 1 - rho**2
        log_mass = log_mass - jnp.log(variance) / 2 - LOG_ROOT_2PI
        means = rho * (top[:, None] - depths.ravel())
        left, _ = log_sum(log_mass - (next_barrier[:, None] - means) ** 2 / (2 * variance), 1)
        return _step(log_mass, next_top - rho * top, rho, depths) + log_weights, left

    first = log_density(tops[0][:, None] - depths.ravel()) + log_weights
    last, left = jax.lax.scan(advance, first, (correlations, tops[:-1], tops[1:], barriers[1:]))
    return log_sum(last, 1)[0], jnp.vstack([log_density(barriers[:1]), left])


def _step(log_mass: jax.Array, offset: jax.Array, rho: jax.Array, depths: jax.Array) -> jax.Array:
    """log Σ_j exp(log_mass[t, j] - (offset[t] + rho · depth_j - depth_i)² / (2 - 2 rho²)).

    Expanding the square around the middle of i's panel leaves a matrix that is the same for all t.
    """
    variance = 1 - rho**2
    middle = (depths[:, :1] + depths[:, -1:]) / 2
    across = (depths - middle)[:, None]  # (panels, 1, i)
    source = rho * (depths.ravel() - _DEPTH / 2)
    distance = (offset + rho * _DEPTH / 2 - middle)[..., None]  # (panels, t, 1)
    terms = log_mass - (distance + source) ** 2 / (2 * variance)
    peak = jax.lax.stop_gradient(terms.max(axis=2, keepdims=True))
    summed = jnp.exp(terms - peak) @ jnp.exp(source[:, None] * across / variance)
    result = peak + log(summed) + across * (distance - across / 2) / variance
    return result.swapaxes(0, 1).reshape(log_mass.shape)
