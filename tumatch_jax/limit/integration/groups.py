"""A normal shock to each group of options, plus an independent normal or Gumbel shock to each one.

Groups are independent, so the best utility is below t with probability

    F(t) = Π_groups ∫ φ(z) Π_{k in group} H(t - U_k - scale · z) dz,

where H is the distribution of an option's own shock. Option y's share is -∫ ∂F / ∂U_y dt. Both
integrals are one-dimensional, however many groups there are.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...model.shocks.terms import Grouping, Gumbel, Independent
from .integral import Form, Parts, anchored, stretched_grid
from .mixtures import BEST_NORMAL
from .special import log_cdf, log_density, log_sum

_BEST_GUMBEL = stretched_grid(-16, 30, 2, 6, 112)


def kernel(
    tastes: tuple[Independent | Gumbel, Grouping],
    nodes: tuple[jax.Array, jax.Array],
    utilities: jax.Array,
    form: Form,
) -> Parts:
    (own, (members, group_scale)), (z, log_weights) = tastes, nodes
    is_normal = isinstance(own, Independent)
    scale = jnp.sqrt(own.variance) if isinstance(own, Independent) else own.scale
    grid, log_steps = BEST_NORMAL if is_normal else _BEST_GUMBEL
    unit = jnp.sqrt(scale**2 + group_scale**2)
    best = utilities.max() + unit * grid
    x = (best[:, None, None] - group_scale * z - utilities) / scale  # (grid, z, options)
    if is_normal:
        below = log_cdf(x)
        log_hazard = log_density(x) - below
    else:
        log_hazard = jnp.minimum(-x - np.euler_gamma, 50)
        below = -jnp.exp(log_hazard)
    by_group = below @ members + log_weights[:, None]
    log_group, posterior = log_sum(by_group, 1)
    common = log_group.sum(axis=1) + log_steps + jnp.log(unit / scale)
    terms = log_hazard + (by_group - log_group[:, None]) @ members.T + common[:, None, None]
    log_mass, where = log_sum(terms.reshape(-1, len(utilities)), 0)
    by_best = where.reshape(x.shape).sum(axis=1)
    utility = best @ by_best @ jnp.exp(log_mass)
    if form is None:
        return Parts(log_mass, utility, None)
    hazard = jnp.exp(log_hazard)
    inside = where.T @ hazard.reshape(where.shape)
    outside = by_best.T @ (posterior @ members.T * hazard).sum(axis=1)
    own_slope = (where * (x + hazard).reshape(where.shape)).sum(axis=0) if is_normal else 1
    slopes = own_slope * jnp.eye(len(utilities)) - jnp.where(members @ members.T, inside, outside)
    return Parts(log_mass, utility, anchored(slopes, utilities) / scale)
