"""The equilibrium conditions of the logit family, in logarithms.

With scale σ, an x individual's systematic utility from a partner of type y in nest g is

    U_xy = u_x + σ ρ log(μ_xy / n_x) + σ (1 - ρ) log(μ_xg / n_x),

and μ_x0 = n_x exp(-u_x / σ). Likewise for V, and U + V = Φ then gives each log μ_xy from a few
unknowns, all in units of utility: -u and -v by type, then σ log(μ_xg / n_x) by type and nest on a
side that has nests. Each unknown has one equation: the people of its type, or of its nest, add up.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .family import Side


class Problem(NamedTuple):
    surplus: Any  # (X, Y) NumPy or JAX, like the rest
    n: Any  # (X,)
    m: Any  # (Y,)
    x: Side
    y: Side

    @property
    def n_types(self) -> int:
        return len(self.n) + len(self.m)

    @property
    def n_unknowns(self) -> int:
        return self.n_types + sum(s.rho.size for s in (self.x, self.y) if s.nest is not None)

    @property
    def open(self) -> jax.Array:
        """(X, Y) the pairs that can form."""
        return (self.surplus != -jnp.inf) & (self.n > 0)[:, None] & (self.m > 0)


class Equations(NamedTuple):
    """The conditions at some value of the unknowns. A cell enters L of them: 2, 3 or 4."""

    residual: jax.Array  # (unknowns,) log of a ratio that should be 1
    rounding: jax.Array  # (unknowns,) how much of the residual rounding could explain
    log_couples: jax.Array  # (X, Y)
    transfers: jax.Array  # (X, Y)
    places: jax.Array  # (L, X, Y) the unknowns, and equations, of each cell
    slopes: jax.Array  # (L, X, Y) derivative of log couples in those unknowns
    shares: jax.Array  # (L, X, Y) derivative of those equations in log couples
    diagonal: jax.Array  # (unknowns,) each equation's direct derivative in its own unknown

    def jacobian(self) -> jax.Array:
        products = self.shares[:, None] * self.slopes
        return jnp.diag(self.diagonal).at[self.places[:, None], self.places].add(products)


class _Terms(NamedTuple):
    """One side's part: its utility is Σ weight · unknown[places] + heat · (log μ - log people)."""

    places: list[jax.Array]  # each (X, Y)
    weight: list[jax.Array]  # each (X, Y)
    heat: jax.Array  # (X, Y)


def _terms(problem: Problem) -> tuple[_Terms, _Terms, jax.Array]:
    """Each side's terms, and the type that each unknown belongs to."""
    owners, found, first_type = [np.arange(problem.n_types)], [], 0
    shape = problem.surplus.shape
    for side, turn in ((problem.x, (0, 1)), (problem.y, (1, 0))):
        own = np.arange(len(side.scale))
        index, weight, heat = [first_type + own[:, None]], [-np.ones((1, 1))], side.scale[:, None]
        if side.nest is not None:
            nests, rho = side.rho.shape[1], side.rho[:, side.nest]
            index.append(sum(map(len, owners)) + own[:, None] * nests + side.nest)
            weight.append(1 - rho)
            heat = heat * rho
            owners.append(np.repeat(first_type + own, nests))
        indexes, weights, (heat,) = (
            [jnp.broadcast_to(table.transpose(turn), shape) for table in tables]
            for tables in (index, weight, [heat])
        )
        found.append(_Terms(indexes, [w.astype(heat.dtype) for w in weights], heat))
        first_type += len(own)
    return found[0], found[1], jnp.asarray(np.concatenate(owners))


def equations(unknowns: jax.Array, problem: Problem, singles: bool) -> Equations:
    x, y, owner = _terms(problem)
    people = jnp.concatenate([problem.n, problem.m])[owner]
    scale = jnp.concatenate([problem.x.scale, problem.y.scale])[owner]
    log_people = jnp.log(jnp.where(people > 0, people, 1))
    is_type = jnp.arange(len(unknowns)) < problem.n_types

    # Closed cells take finite stand-ins, or their infinities would reach the derivatives.
    surplus = jnp.where(problem.open, problem.surplus, 0)
    x_level, y_level = (
        sum(w * unknowns[i] for i, w in zip(side.places, side.weight, strict=True))
        - side.heat * log_people[side.places[0]]
        for side in (x, y)
    )
    heat = x.heat + y.heat
    log_couples = (surplus - x_level - y_level) / heat
    transfers = jnp.where(problem.open, surplus / 2 - x_level - x.heat * log_couples, 0)
    log_couples = jnp.where(problem.open, log_couples, -jnp.inf)

    index = jnp.stack(x.places + y.places)
    slopes = -jnp.stack(x.weight + y.weight) / heat
    own = unknowns / scale
    log_singles = jnp.where(is_type & (people > 0) & singles, own + log_people, -jnp.inf)
    peak = jax.lax.stop_gradient(log_singles).at[index].max(jax.lax.stop_gradient(log_couples))
    # An empty type or a closed nest has nothing to add up; its equation holds its unknown at 0.
    idle = peak == -jnp.inf
    peak = jnp.where(idle, 0, peak)
    single_part, cell_parts = jnp.exp(log_singles - peak), jnp.exp(log_couples - peak[index])
    total = jnp.where(idle, 1, single_part.at[index].add(cell_parts))
    log_share = peak + jnp.log(total) - log_people
    residual = jnp.where(idle, own, jnp.where(is_type, log_share, own - log_share))
    direct = jnp.where(is_type & ~idle, single_part / total, 1)
    shares = cell_parts / total[index]

    size = jnp.abs(surplus) / heat + jnp.abs(slopes * unknowns[index]).sum(axis=0)
    size = (direct * jnp.abs(own) + 2 * jnp.abs(log_people) + 4).at[index].add(shares * size)
    return Equations(
        residual,
        4 * jnp.finfo(size.dtype).eps * size,
        log_couples,
        transfers,
        index,
        slopes,
        jnp.where(is_type[index], shares, -shares),
        direct / scale,
    )
