"""Shocks with a part that is simple once the rest is known.

The rest shifts the utilities, by one vector per node. Shares are the weighted sum over nodes of the
simple part's shares at the shifted utilities. Nodes are a grid over a few factors, or draws.

With independent normal shocks, option y's share is an integral over the best utility t,

    ∫ φ(t - U_y) Π_{k≠y} Φ(t - U_k) dt,

and one grid around the highest U serves all options. Logit and nested logit are in closed form.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ...model.shocks.terms import Gumbel, Independent, Nesting
from .integral import Form, Parts, stretched_grid, with_rows_summing_to_zero
from .rest import Points, Rest
from .special import log, log_cdf, log_density, log_sum

# An option d below the best is chosen with t near -d / 2, so this reaches log shares of -600.
BEST_NORMAL = stretched_grid(-30, 8.5, 1.5, 5, 96)


def kernel(tastes: tuple[Any, Rest], _: None, utilities: jax.Array, form: Form) -> Parts:
    """`tastes` are the simple part and the rest."""
    simple, rest = tastes
    inner, shifts = _normal if isinstance(simple, Independent) else _logit, rest.shifter()

    def block(points: Points) -> Parts:
        return inner(simple, utilities + shifts(points), points.log_weights, form is not None)

    return over_blocks(block, rest.points)


def grid_size(simple: Independent | Gumbel | Nesting) -> int:
    """How many values the simple part takes per node and option."""
    return len(BEST_NORMAL[0]) if isinstance(simple, Independent) else 1


def over_blocks(block: Callable[[Points], Parts], points: Points) -> Parts:
    """The parts of each block of points in turn, with the slopes of their sum."""
    log_mass, utility, slopes = jax.lax.map(jax.checkpoint(block), points)
    if slopes is not None:
        slopes = (log_sum(log_mass, 0)[1][..., None] * slopes).sum(axis=0)
    return Parts(log_mass, utility, slopes)


def _normal(
    shocks: Independent, utilities: jax.Array, log_weights: jax.Array, with_slopes: bool
) -> Parts:
    scale, options = jnp.sqrt(shocks.variance), utilities.shape[1]
    grid, log_steps = BEST_NORMAL
    best = utilities.max(axis=1, keepdims=True) + scale * grid  # (nodes, grid)
    x = (best[..., None] - utilities[:, None]) / scale
    below = log_cdf(x)
    log_hazard = log_density(x) - below
    common = below.sum(axis=2) + log_steps + log_weights[:, None]
    log_mass, where = log_sum((log_hazard + common[..., None]).reshape(-1, options), 0)
    utility = best.ravel() @ where @ jnp.exp(log_mass)
    if not with_slopes:
        return Parts(log_mass, utility, None)
    hazard = jnp.exp(log_hazard)
    own = where.reshape(x.shape) * (x + hazard)
    slopes = jnp.diag(own.sum(axis=(0, 1))) - where.T @ hazard.reshape(-1, options)
    # As in `anchored`, but each node's grid moves with its own highest utility.
    drift = (where.reshape(x.shape) * hazard.sum(axis=2, keepdims=True) - own).sum(axis=1)
    slopes += drift.T @ jax.nn.one_hot(utilities.argmax(axis=1), options)
    return Parts(log_mass, utility, slopes / scale)


def _logit(
    shocks: Gumbel | Nesting, utilities: jax.Array, log_weights: jax.Array, with_slopes: bool
) -> Parts:
    values = utilities / shocks.scale
    if isinstance(shocks, Gumbel):
        best, shares = log_sum(values, 1)
        log_shares = values - best[:, None]
    else:
        nest, nests = jnp.append(0, shocks.nest + 1), len(shocks.rho) + 1
        rho = jnp.append(1.0, shocks.rho)
        values = values / rho[nest]
        peak = jax.ops.segment_max(jax.lax.stop_gradient(values).T, nest, nests).T
        inclusive = peak + log(jnp.exp(values - peak[:, nest]) @ jax.nn.one_hot(nest, nests))
        log_within = values - inclusive[:, nest]
        best, _ = log_sum(rho * inclusive, 1)
        log_shares = log_within + (rho * inclusive)[:, nest] - best[:, None]
        shares = jnp.exp(log_shares)
    log_mass, where = log_sum(log_shares + log_weights[:, None], 0)
    utility = shocks.scale * jnp.exp(log_weights) @ best
    if not with_slopes:
        return Parts(log_mass, utility, None)
    rivalry = where.T @ shares
    if isinstance(shocks, Nesting):
        rivalry += (nest[:, None] == nest) * (1 / rho[nest] - 1) * (where.T @ jnp.exp(log_within))
    return Parts(log_mass, utility, with_rows_summing_to_zero(-rivalry) / shocks.scale)
