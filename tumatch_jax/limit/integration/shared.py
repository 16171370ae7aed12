"""A logit part, averaged over points that a group of types shares: two matrix products.

In units of the logit's scale, let A = exp(U) by type and E = exp(S) by point, where S is the rest
of the shocks. With weights w on the points,

    D = A Eᵀ,    shares = A ∘ ((w / D) E),    utility = log(D) w.

No exponential is taken per type, point and option. Nested logit has one such pair of products per
nest, with w times the nest's share in place of w. Rows are shifted by their maxima, so this holds
while a point's shocks span less than `WIDEST_SPAN`; utilities may span anything.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.shocks.terms import Gumbel, Nesting
from ...support.arrays import widened
from ..side import REPLICATES
from .integral import Form, Parts, rough_product, with_rows_summing_to_zero
from .layout import padded
from .rest import Rest
from .special import log, log_sum

WIDEST_SPAN = 300
_ABSENT = -1e14  # below any closed option


class Seats(NamedTuple):
    """The options in a table with a row per nest. Staying single has the first to itself."""

    option: Any  # (nests, width); a seat that nobody has repeats the first of its row
    is_taken: Any  # (nests, width)
    place: Any  # (options,) in that table, flattened


def seats_of(nest: np.ndarray, options: int) -> Seats:
    """For the partner types' nests. The options that pad the table get a seat that nobody has."""
    nest = np.append(0, nest + 1)
    members = [np.flatnonzero(nest == k) for k in range(nest.max() + 1)]
    width = padded(max(map(len, members)))
    option = np.array([widened(row, (width,), int(row[0])) for row in members])
    is_taken = np.arange(width) < np.bincount(nest)[:, None]
    place = np.flatnonzero(is_taken)[np.argsort(option[is_taken])]
    return Seats(option, is_taken, widened(place, (options,), 1))


class Products(NamedTuple):
    """The slopes of a group of types, as the factors of the shares. g is over nests."""

    a: jax.Array  # (g, types, width)
    e: jax.Array  # (g, points, width)
    w: jax.Array  # (g, types, points) each point's weight, times the nest's share, over D
    odds: jax.Array  # (g, types, points) 1 / D
    nest_shares: jax.Array | None  # (g, types, points); None for plain logit
    mass: jax.Array  # (g, types, width) w E
    rho: jax.Array  # (g, 1, 1)
    scale: jax.Array
    seats: Seats | None

    def among(self, utilities: jax.Array) -> "SharedSlopes":
        return SharedSlopes(self, utilities)

    @property
    def chances(self) -> jax.Array:
        """(g, types, points) an option's share at a point, over its a · e."""
        return self.odds if self.nest_shares is None else self.nest_shares * self.odds

    def times(self, change: jax.Array) -> jax.Array:
        """(types, options) changes in log shares, for changes in utility."""
        change = _seated(change, self.seats) / (self.scale * self.rho)
        mean = (self.a * change) @ self.e.swapaxes(1, 2) * self.odds  # within the nest
        fall = mean
        if self.nest_shares is not None:
            fall = (1 - self.rho) * mean + (self.nest_shares * self.rho * mean).sum(axis=0)
        return _unseated(change - (self.w * fall) @ self.e / self.mass, self.seats)

    def diagonal(self) -> jax.Array:
        fall = (1 - self.rho) * self.odds + self.rho * self.chances
        rivalry = self.a * ((self.w * fall) @ (self.e * self.e)) / self.mass
        return _unseated(jnp.maximum(1 - rivalry, 0) / (self.scale * self.rho), self.seats)

    def by_single(self) -> jax.Array:
        """(types, options) how fast the log shares fall as staying single gains."""
        single = self.a[0, :, :1] * self.e[0, :, 0] * self.chances[0]
        return _unseated((self.w * single) @ self.e / self.mass, self.seats) / self.scale

    def blocks(self) -> jax.Array:
        """(types, options, options)"""

        def by_option(table: jax.Array) -> jax.Array:
            """(options, points) from (g, points, width)."""
            return _unseated(table, self.seats).T

        def of_type(row: tuple[jax.Array, ...]) -> jax.Array:
            a, w, odds, chances, mass = row
            where = w[..., None] * self.e / mass[:, None]
            shares = a[:, None] * self.e * chances[..., None]
            rivalry = rough_product(by_option(where), by_option(shares))
            if self.seats is not None:
                within = (a[:, None] * self.e * odds[..., None]).swapaxes(1, 2)
                close = jax.vmap(rough_product)(where.swapaxes(1, 2), within) * (1 / self.rho - 1)
                nest, seat = jnp.divmod(self.seats.place, close.shape[1])
                rivalry += (nest[:, None] == nest) * close[nest[:, None], seat[:, None], seat]
            return with_rows_summing_to_zero(-rivalry) / self.scale

        rows = self.a, self.w, self.odds, self.chances, self.mass
        return jax.lax.map(of_type, tuple(part.swapaxes(0, 1) for part in rows))


class SharedSlopes(NamedTuple):
    """`Slopes` of a whole side, from its groups' `Products` on a leading axis."""

    groups: Products
    utilities: jax.Array  # (own, options) not padded; they tell which options are open

    def times(self, change: jax.Array) -> jax.Array:
        count, _, types, width = self.groups.a.shape
        options = width if self.groups.seats is None else self.groups.seats.place.shape[1]

        def one(column: jax.Array) -> jax.Array:
            table = widened(jnp.pad(column, ((0, 0), (1, 0))), (count * types, options))
            by_group = table.reshape(count, types, options)
            return self._trimmed(jax.vmap(Products.times)(self.groups, by_group))

        return jax.vmap(one, 2, 2)(change)

    def diagonal(self) -> jax.Array:
        return self._trimmed(jax.vmap(Products.diagonal)(self.groups))

    def row_sums(self) -> jax.Array:
        return self._trimmed(jax.vmap(Products.by_single)(self.groups))

    def _trimmed(self, by_group: jax.Array) -> jax.Array:
        (own, options), table = self.utilities.shape, by_group.reshape(-1, by_group.shape[2])
        return jnp.where(jnp.isfinite(self.utilities), table[:own, :options], 0)[:, 1:]


def kernel(
    tastes: tuple[Gumbel | Nesting, Rest], seats: Seats | None, utilities: jax.Array, form: Form
) -> Parts:
    """`Parts` with a leading axis over the group's types, and a block per replicate."""
    (simple, rest), types = tastes, len(utilities)
    rho = jnp.append(1.0, simple.rho if isinstance(simple, Nesting) else jnp.zeros(0))
    rho = rho[:, None, None]

    def by_replicate(array: jax.Array) -> jax.Array:
        blocks = array.reshape(-1, REPLICATES, *array.shape[1:]).swapaxes(0, 1)
        return blocks.reshape(-1, *array.shape[2:])

    points = jax.tree.map(by_replicate, rest.points)
    logs = [_seated(t, seats) / (simple.scale * rho) for t in (utilities, rest.shifter()(points))]
    if seats is not None:
        logs[0] = jnp.where(seats.is_taken[:, None], logs[0], _ABSENT)
    a_peak, e_peak = (jax.lax.stop_gradient(t.max(axis=2, keepdims=True)) for t in logs)
    log_a, e = logs[0] - a_peak, jnp.exp(logs[1] - e_peak)
    a, weights = jnp.exp(log_a), jnp.exp(points.log_weights)
    totals = a @ e.swapaxes(1, 2)
    odds, inclusive = 1 / totals, rho * (log(totals) + a_peak + e_peak.swapaxes(1, 2))
    best, w, nest_shares = inclusive[0], weights * odds, None
    if seats is not None:
        best, nest_shares = log_sum(inclusive, 0)
        peak = jax.lax.stop_gradient((inclusive - best).max(axis=2, keepdims=True))
        log_a, w = log_a + peak, w * jnp.exp(inclusive - best - peak)
    mass = jnp.einsum(
        "gtbr,gbrk->gtbk",
        w.reshape(len(w), types, REPLICATES, -1),
        e.reshape(len(e), REPLICATES, -1, e.shape[2]),
    )
    log_mass = (log_a[:, :, None] + log(mass + 1e-300)).reshape(len(e), types * REPLICATES, -1)
    utility = simple.scale * (weights * best).reshape(types, REPLICATES, -1).sum(axis=2)
    slopes = Products(a, e, w, odds, nest_shares, mass.sum(axis=2), rho, simple.scale, seats)
    return Parts(
        _unseated(log_mass, seats).reshape(types, REPLICATES, -1),
        utility,
        slopes.blocks() if form == "blocks" else slopes if form else None,
    )


def _seated(table: jax.Array, seats: Seats | None) -> jax.Array:
    """(g, rows, width) from (rows, options)."""
    return table[None] if seats is None else table[:, seats.option].swapaxes(0, 1)


def _unseated(table: jax.Array, seats: Seats | None) -> jax.Array:
    if seats is None:
        return table[0]
    return table.swapaxes(0, 1).reshape(table.shape[1], -1)[:, seats.place]
