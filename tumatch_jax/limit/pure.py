"""The large-market equilibrium under any shocks, as a pure function of JAX arrays.

The transfers equate the logs of the two sides' demands, cell by cell. They are found by the damped
steps of `newton.py`, with a dense matrix, and differentiated by the implicit function theorem.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.linalg import lu_factor, lu_solve

from ..model.shocks import Logit, NestedLogit, ShocksLike, both_sides
from ..model.shocks.base import terms_of
from ..model.shocks.free import free_parameters
from ..model.shocks.terms import Nesting
from ..support import inputs, memory
from ..support.errors import InputError
from .gumbel import pure as closed_form
from .gumbel.pure import Solution, _floats
from .integration.integral import Answer, Integral, answers
from .integration.tracing import traced_integral, traced_reader

_HARMLESS = 1e-2  # a residual that the next step removes
_TOLERANCE = 1e-11


def equilibrium(
    surplus: Any,
    n: Any,
    m: Any,
    shocks: ShocksLike,
    values: Any = None,
    *,
    singles: bool = True,
    seed: int = 0,
    points: int | None = None,
    max_steps: int = 300,
) -> Solution:
    """`solve` for use under `jit`, `vmap` and `grad`.

    It is differentiable in the surplus, the populations and `values`. Bad shapes raise; bad values
    and non-convergence give `converged=False` and NaN.
    Shocks beyond the logit family need float64: work inside `with jax.enable_x64():`.

    Args:
        surplus, n, m: (X, Y), (X,) and (Y,), aligned by position; -inf forbids a pair.
        shocks: one distribution or a pair, over types labelled 0, 1, ... Not traced.
        values: a number for each `Free` in `shocks`, in order of appearance; by default their
            starts. Grids are laid out for the starts, with room for shocks twice as sharp (a
            correlation of 0.9 from a start of 0.5). Sharper values give `converged=False`, so
            start each marker near the highest correlation or loading that it will take.
        seed, points: the random points per type, where no exact method applies. Not traced.
        singles, max_steps: not traced.
    """
    surplus = _floats(surplus, "surplus")
    if surplus.ndim != 2 or not surplus.size:
        raise InputError(f"surplus has shape {surplus.shape}; it must be an (X, Y) table")
    n, m = _floats(n, "n", surplus.shape[:1]), _floats(m, "m", surplus.shape[1:])
    pair, labels = both_sides(shocks), [pd.RangeIndex(size) for size in surplus.shape]
    parameters = free_parameters(pair)
    seed = inputs.whole_number(seed, "seed", 0)
    max_steps = inputs.whole_number(max_steps, "max_steps", 1)
    if values is not None:
        name = f"values (for [{inputs.listed([p.name for p in parameters])}])"
        values = _floats(values, name, (len(parameters),))
        lower, upper = (
            jnp.array([getattr(p, bound) for p in parameters]) for bound in ("lower", "upper")
        )
        # A factor, so that the gradient is spoilt as well.
        values = values * jnp.where(((values >= lower) & (values <= upper)).all(), 1, jnp.nan)
    if all(isinstance(side, Logit | NestedLogit) for side in pair):
        read = traced_reader(parameters, values)
        terms = [terms_of(pair[k], labels[k], labels[1 - k], read)[0] for k in (0, 1)]
        arguments = _logit_arguments(terms[0], "x", len(n))
        arguments |= _logit_arguments(terms[1], "y", len(m))
        return closed_form.equilibrium(
            surplus, n, m, **arguments, singles=singles, max_steps=max_steps
        )
    cure = "use tm.large.solve, which forms no dense matrix"
    memory.require(40 * surplus.size**2, f"the derivatives of {surplus.size:,} cells", cure, True)
    if surplus.dtype != jnp.float64:
        raise InputError(
            "shocks other than tm.Logit and tm.NestedLogit are integrated in float64, which JAX "
            "has switched off; call this, and any jit, vmap or grad of it, inside "
            "`with jax.enable_x64():`"
        )
    (x, x_usable), (y, y_usable) = (
        traced_integral(pair[k], labels[k], labels[1 - k], (seed, k), points, parameters, values)
        for k in (0, 1)
    )
    usable = x_usable & y_usable & (jnp.append(n, m) >= 0).all() & (surplus < jnp.inf).all()
    if not singles:
        # Sides that differ by rounding are made equal; any more and there is no equilibrium.
        usable &= jnp.abs(n.sum() / m.sum() - 1) <= 1e-10
        m = m * n.sum() / m.sum()
    market = _Market(surplus, n, m, x, y, jnp.array(0.0 if singles else -np.inf))
    return _solution(market, usable, max_steps)


def _logit_arguments(term: Any, side: str, n_own: int) -> dict[str, Any]:
    arguments = {f"{side}_scale": jnp.broadcast_to(term.scale, n_own)}
    if isinstance(term, Nesting):
        rho = jnp.broadcast_to(term.rho, (n_own, term.rho.shape[1]))
        return arguments | {f"{side}_nests": term.nest[0], f"{side}_rho": rho}
    return arguments


class _Market(NamedTuple):
    surplus: jax.Array
    n: jax.Array
    m: jax.Array
    x: Integral
    y: Integral
    single: jax.Array  # the utility of staying single: 0, or -inf if nobody may

    @property
    def open(self) -> jax.Array:
        return (self.surplus != -jnp.inf) & (self.n > 0)[:, None] & (self.m > 0)

    @property
    def scale(self) -> jax.Array:
        return (self.x.scale.mean() + self.y.scale.mean()) / 2


class _Clearing(NamedTuple):
    excess: jax.Array  # (X, Y) log of the x side's demand over the y side's; 0 if closed
    log_couples: jax.Array  # (X, Y)
    x: Answer
    y: Answer


def _at(market: _Market, transfers: jax.Array, heat: Any, with_slopes: bool) -> _Clearing:
    """Demand at these transfers, if the shocks were `heat` times as large."""
    # Closed cells take finite stand-ins, or their infinities would reach the derivatives.
    half = jnp.where(market.open, market.surplus / 2, 0)
    sides, logs = [], []
    for integral, people, table, is_open in (
        (market.x, market.n, half - transfers, market.open),
        (market.y, market.m, (half + transfers).T, market.open.T),
    ):
        single = jnp.where(people > 0, market.single, 0)  # so that every row has an open option
        utilities = jnp.column_stack([single, jnp.where(is_open, table / heat, -jnp.inf)])
        sides.append(answers(integral, utilities, with_slopes))
        log_people = jnp.log(jnp.where(people > 0, people, 1))[:, None]
        logs.append(jnp.where(is_open, sides[-1].log_shares[:, 1:] + log_people, 0))
    log_couples = jnp.where(market.open, (logs[0] + logs[1].T) / 2, -jnp.inf)
    return _Clearing(logs[0] - logs[1].T, log_couples, *sides)


def _gauge(market: _Market, at: _Clearing) -> jax.Array:
    """Without singles, the weights of a sum of transfers that is held still; else zeros."""
    weights = jax.nn.softmax(at.log_couples.ravel()) / market.scale
    return jnp.where(market.single == 0, 0, weights)


def _factored(market: _Market, at: _Clearing, damping: Any) -> tuple[jax.Array, jax.Array]:
    """The LU factors of minus the excess's derivative in the transfers."""
    n_x, n_y = market.surplus.shape
    x, y = (jnp.asarray(side.slopes)[:, 1:, 1:] for side in (at.x, at.y))
    matrix = (
        x[:, :, None] * np.eye(n_x)[:, None, :, None]
        + y.swapaxes(0, 1)[..., None] * np.eye(n_y)[:, None]
    ).reshape(n_x * n_y, -1)
    diagonal = jnp.where(market.open, damping, 1).ravel()
    return lu_factor(matrix + jnp.diag(diagonal) + jnp.outer(market.open, _gauge(market, at)))


class _Search(NamedTuple):
    transfers: jax.Array
    at: _Clearing  # at these transfers, unless `is_stale`
    is_stale: jax.Array
    heat: jax.Array
    reach: jax.Array  # the longest step to try
    steps: jax.Array


def _search(market: _Market, usable: jax.Array, max_steps: int) -> tuple[_Search, jax.Array]:
    """The last state, and whether it is the equilibrium."""
    sizes = jnp.abs(jnp.where(market.open, market.surplus, 0))
    finest = jnp.minimum(market.x.scale.min(), market.y.scale.min())

    def is_done(state: _Search) -> jax.Array:
        terms = 1 + jnp.abs(jnp.where(market.open, state.at.log_couples, 0)) + sizes / finest
        return ~state.is_stale & (jnp.abs(state.at.excess) <= _TOLERANCE * terms).all()

    def goes_on(state: _Search) -> jax.Array:
        is_sound = usable & jnp.isfinite(state.at.excess).all()
        return is_sound & (state.steps < max_steps) & ~is_done(state)

    def advance(state: _Search) -> _Search:
        transfers, at, is_stale, heat, reach, steps = state
        error = jnp.abs(at.excess).max()
        damping = (jnp.abs(at.excess) + 1e-3 * error) / reach
        step = lu_solve(_factored(market, at, damping), at.excess.ravel()).reshape(sizes.shape)
        step = jnp.where(is_stale, 0, step)
        trial = _at(market, transfers + heat * step, heat, True)
        surprise = jnp.abs(trial.excess - damping * step).max() / jnp.maximum(error / 2, _HARMLESS)
        length = jnp.minimum(jnp.abs(step).max(), reach)
        accepted = is_stale | (surprise <= 1)
        transfers, at, reach = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (
                transfers + heat * step,
                trial,
                jnp.maximum(reach, jnp.where(surprise < 0.25, 3, 1) * length),
            ),
            (transfers, at, length / 2),
        )
        cools = (heat > 1) & (jnp.abs(at.excess).max() <= _HARMLESS)
        heat = jnp.where(cools, jnp.maximum(heat / 3, 1), heat)
        return _Search(
            transfers, at, cools, heat, jnp.where(cools, 8 * market.scale, reach), steps + 1
        )

    table = jnp.where(market.open, market.surplus, -jnp.inf)
    best = jnp.maximum(jnp.append(table.max(axis=1), table.max(axis=0)), market.single)
    gain = jnp.where(jnp.isfinite(best), jnp.abs(best), 0).max()
    blank = jax.eval_shape(lambda: _at(market, sizes, 1.0, True))
    start = _Search(
        jnp.zeros_like(sizes),
        jax.tree.map(jnp.zeros_like, blank),
        jnp.array(True),
        jnp.maximum(gain / (8 * market.scale), 1),
        8 * market.scale,
        jnp.array(0),
    )
    state = jax.lax.while_loop(goes_on, advance, start)
    return state, is_done(state)


@jax.jit(static_argnums=2)
def _solution(market: _Market, usable: jax.Array, max_steps: int) -> Solution:
    fixed = jax.lax.stop_gradient(market)
    state, converged = _search(fixed, usable, max_steps)
    factors, gauge = _factored(fixed, state.at, 0), _gauge(fixed, state.at)

    def residual(flat: jax.Array) -> jax.Array:
        transfers = flat.reshape(market.surplus.shape)
        excess = _at(market, transfers, 1.0, False).excess
        drift = gauge @ (flat - state.transfers.ravel())
        return jnp.where(market.open, drift - excess, transfers).ravel()

    def tangent_solve(product: Any, vector: jax.Array) -> jax.Array:
        solve, transposed = (lambda _, b, k=k: lu_solve(factors, b, k) for k in (0, 1))
        return jax.lax.custom_linear_solve(product, vector, solve, transposed)

    root = jax.lax.custom_root(residual, state.transfers.ravel(), lambda _, x: x, tangent_solve)
    transfers = root.reshape(market.surplus.shape)
    at, n, m = _at(market, transfers, 1.0, False), market.n, market.m
    converged &= jnp.isfinite(at.x.utility).all() & jnp.isfinite(at.y.utility).all()
    # Without singles only u + v is determined: give the two sides the same total.
    lead = (n @ at.x.utility - m @ at.y.utility) / jnp.maximum(n.sum() + m.sum(), 1e-300)
    shift = jnp.where(market.single == 0, 0, lead)
    u, v = jnp.where(n > 0, at.x.utility - shift, 0), jnp.where(m > 0, at.y.utility + shift, 0)
    numbers = (
        jnp.exp(at.log_couples),
        n * jnp.exp(at.x.log_shares[:, 0]),
        m * jnp.exp(at.y.log_shares[:, 0]),
        at.log_couples,
        jnp.where(market.open, transfers + shift, 0),
        u,
        v,
        n @ u + m @ v,
    )
    # Adding NaN times the arguments spoils the derivatives too.
    given = n, m, jnp.where(jnp.isinf(market.surplus), 0, market.surplus), market.scale
    spoil = jnp.where(converged, 0, jnp.nan) * sum(array.sum() for array in given)
    return Solution._make([*(number + spoil for number in numbers), converged, state.steps])
