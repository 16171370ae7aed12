"""Random points: one scrambled Sobol set, whose digits each type and replicate flips at random."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...model.shocks import Shocks, transforms
from ...model.shocks.base import checked_draw
from ...model.shocks.terms import Factors, Gumbel, Independent, Nesting, Term
from .integral import REPLICATES, of_type
from .special import log, quantile


def sobol(
    stream: tuple[int, int], n_own: int, size: int, dimension: int, block: int
) -> tuple[np.ndarray, np.ndarray]:
    """`size` points a type, as 32-bit fractions.

    Returns the points of one replicate, as (blocks, at most `block`, dimension), and the digits to
    flip, as (own, replicates, dimension).
    """
    from scipy.stats import qmc  # slow to import

    rng = np.random.default_rng(stream)
    flips = rng.integers(2**32, size=(n_own, REPLICATES, dimension), dtype=np.uint32)
    points = qmc.Sobol(dimension, bits=32, seed=rng).random(size // REPLICATES) * 2**32
    return points.astype(np.uint32).reshape(-1, min(block, len(points)), dimension), flips


def uniforms(points: jax.Array, flips: jax.Array) -> jax.Array:
    """(..., replicates, points, dimension) from one type's flips and (..., points, dimension)."""
    return ((points[..., None, :, :] ^ flips[:, None]).astype(float) + 0.5) / 2**32


def dimension_of(term: Term, options: int) -> int:
    """How many uniforms make one draw."""
    if isinstance(term, Factors):
        return term.loadings.shape[-1]
    return options + 2 * term.rho.shape[-1] if isinstance(term, Nesting) else options


@jax.jit(static_argnums=1)
def drawn_terms(
    terms: Sequence[Term], options: int, points: jax.Array, flips: jax.Array
) -> jax.Array:
    """(own, blocks · replicates, points, options) draws of the sum of some terms."""

    def one_type(own_type: jax.Array) -> jax.Array:
        unit = uniforms(points, flips[own_type]).reshape(-1, points.shape[-1])
        total = jnp.zeros((len(unit), options))
        for term in of_type(terms, own_type):
            mine, unit = jnp.split(unit, [dimension_of(term, options)], axis=1)
            total += _drawn(term, mine)
        return total.reshape(-1, points.shape[1], options)

    return jax.lax.map(one_type, jnp.arange(len(flips)))


def _drawn(term: Term, unit: jax.Array) -> jax.Array:
    if isinstance(term, Gumbel):
        return transforms.logit(unit, term.scale)
    if isinstance(term, Nesting):
        return jax.vmap(lambda row: transforms.nested_logit(row, *term))(unit)
    normal = quantile(log(unit))
    if isinstance(term, Factors):
        return normal @ term.loadings.T
    if isinstance(term, Independent):
        return jnp.sqrt(term.variance) * normal
    return normal @ _root(jax.tree.map(lambda a: a[None], term).covariance(unit.shape[1])[0])


def _spectrum(cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(cov)
    return jnp.sqrt(jnp.where(values > 1e-14 * values[-1], values, 0)), vectors


@jax.custom_jvp
def _root(cov: jax.Array) -> jax.Array:
    """The symmetric square root, with a derivative that holds at repeated eigenvalues too."""
    roots, vectors = _spectrum(cov)
    return vectors * roots @ vectors.T


@_root.defjvp
def _root_slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    roots, vectors = _spectrum(*primals)
    sums = roots[:, None] + roots
    turned = vectors.T @ tangents[0] @ vectors / jnp.where(sums > 0, sums, jnp.inf)
    return _root(*primals), vectors @ turned @ vectors.T


def drawn_plainly(shocks: Shocks, stream: tuple[int, ...], shape: tuple[int, ...]) -> jax.Array:
    """Independent draws from a user's own class, in an array of `shape`: (own, ..., options).

    It runs operation by operation, so that new parameter values compile nothing.
    """
    seed = jnp.asarray(np.random.SeedSequence(stream).generate_state(2))
    with jax.threefry_partitionable(True):
        keys = jax.random.split(
            jax.random.wrap_key_data(seed, impl="threefry2x32"), int(np.prod(shape[:-1]))
        )
        types = jnp.repeat(jnp.arange(shape[0]), len(keys) // shape[0])
        draw = jax.vmap(lambda key, own_type: checked_draw(shocks, key, own_type, shape[-1] - 1))
        return draw(keys, types).reshape(shape)
