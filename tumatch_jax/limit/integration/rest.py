"""The part of the shocks that is averaged over, as a function of a few standard normals.

Normal terms are drawn in their own dimension, not in that of the options. Choices depend on
differences alone, so whatever a term adds to all partner types alike is taken from staying single
instead, where all such parts merge into one normal shock.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

from ...model.shocks import transforms
from ...model.shocks.terms import Chain, Dense, Factors, Grouping, Gumbel, Nesting, Term
from ...support.arrays import namespace, widened

STRUCTURED = Factors, Grouping, Chain


class Points(NamedTuple):
    """Nodes of a grid or random points, in blocks."""

    normals: Any  # (..., points, dimension)
    log_weights: Any  # (..., points) up to a constant
    drawn: Any = None  # (..., points, options) from users' own classes


class Rest(NamedTuple):
    points: Points
    loadings: Any  # (·, options, factors) on the first normals
    others: tuple[Term, ...] = ()  # each takes its `dimension_of` the further normals

    def shifter(self) -> Callable[[Points], jax.Array]:
        """For one type: from a block of its points to their (points, options) shocks."""
        options, factors = self.loadings.shape
        # A root is taken here, once for all blocks.
        others = [Factors(_root(t.cov)) if isinstance(t, Dense) else t for t in self.others]

        def shifts(points: Points) -> jax.Array:
            mine, normals = jnp.split(points.normals.astype(float), [factors], axis=1)
            total = mine @ self.loadings.T
            for term in others:
                mine, normals = jnp.split(normals, [dimension_of(term, options)], axis=1)
                total += _drawn(term, mine)
            return total if points.drawn is None else total + points.drawn

        return shifts


def dimension_of(term: Term, options: int) -> int:
    """How many normals make one draw of a term that is not structured."""
    return options + 2 * term.rho.shape[-1] if isinstance(term, Nesting) else options


def _drawn(term: Any, normals: jax.Array) -> jax.Array:
    if isinstance(term, Gumbel):
        return transforms.logit(jax.scipy.special.ndtr(normals), term.scale)
    if isinstance(term, Nesting):
        return jax.vmap(lambda row: transforms.nested_logit(row, *term))(
            jax.scipy.special.ndtr(normals)
        )
    if isinstance(term, Factors):
        return normals @ term.loadings.T
    return jnp.sqrt(term.variance) * normals


def factors_of(terms: Sequence[Any], options: int) -> tuple[Any, Any]:
    """Structured terms as (·, options, factors) loadings, and the (·,) variance of staying single.

    The single's row is zero. The terms' broadest factors come first, where Sobol points are best.
    """
    parts = [_factors(term) for term in terms]
    xp, sizes = namespace(*jax.tree.leaves(parts)), [part[0].shape[2] for part in parts]
    shape = max((len(part[0]) for part in parts), default=1), options
    blocks = [xp.broadcast_to(part[0], (*shape, part[0].shape[2])) for part in parts]
    loadings = xp.concatenate([np.zeros((*shape, 0)), *blocks], axis=2)
    ranks = np.concatenate([np.zeros(0), *map(np.arange, sizes)])
    variance = sum((part[1] for part in parts), np.zeros(1))
    return loadings[..., np.argsort(ranks, kind="stable")], variance


def _factors(term: Factors | Grouping | Chain) -> tuple[Any, Any]:
    if isinstance(term, Factors):
        return term.loadings - term.loadings[:, :1], 0
    if isinstance(term, Grouping):
        members = term.members[0, :, 1:]
        root, common = _cosines(members.shape[1])[None, :, :-1], 1 / members.shape[1]
    else:
        levels, level = np.unique(term.positions[0], return_inverse=True)
        members = np.eye(len(levels) + 1)[np.append(0, level + 1), 1:]
        root, common = _chain_root(levels, term.correlation)
    return term.scale[:, None, None] * (members @ root), term.scale**2 * (1 + common)


def _cosines(size: int) -> np.ndarray:
    """An orthonormal basis in columns, from the slowest wave to the fastest; then the constant."""
    return np.roll(fft.dct(np.eye(size), norm="ortho", axis=0).T, -1, axis=1)


def _chain_root(levels: np.ndarray, correlation: Any) -> tuple[Any, Any]:
    """A root of the chain's covariance less the most that is common to all levels, and that."""
    gaps = np.maximum(levels[:, None] - levels, 0)
    # Raising to the power 0 is avoided, since its derivative at a correlation of 0 is NaN.
    below = correlation[:, None, None] ** (gaps + (gaps == 0)) * (gaps > 0)
    link = (below * np.eye(len(levels), k=-1)).sum(axis=2)  # with the level before; 0 for the first
    news = (1 - link**2) ** 0.5
    root = (below + np.eye(len(levels))) * news[:, None]
    constant = (1 - link) / news  # the innovations that raise every level by one
    common = 1 / (constant**2).sum(axis=1)
    return (root - (common[:, None] * constant)[:, None]) @ _cosines(len(levels)), common


def with_single_first(loadings: Any, variance: Any) -> Any:
    """The loadings with a first factor that moves staying single alone."""
    xp, (_, options, _) = namespace(loadings, variance), loadings.shape
    # The margin keeps the derivative finite where every scale is 0.
    single = widened(((variance + 1e-300) ** 0.5)[:, None, None], (None, options))
    shape = max(len(loadings), len(single)), options
    return xp.concatenate([xp.broadcast_to(a, (*shape, a.shape[2])) for a in (single, loadings)], 2)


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
