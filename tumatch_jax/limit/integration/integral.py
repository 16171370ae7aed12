"""What all methods share: a kernel for one type, and the sum over its blocks of nodes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .special import log_sum

REPLICATES = 8
_CLOSED = 1e6  # scales below the best option, at which one is as good as closed


class Parts(NamedTuple):
    """One type's integrals over blocks of nodes, on a leading axis if there are several blocks."""

    log_mass: jax.Array  # (..., options) of the people who choose each option
    utility: jax.Array  # (...) summed over those people
    slopes: jax.Array | None  # (options, options) of the log mass of all blocks, if asked for


class Answer(NamedTuple):
    log_shares: jax.Array
    utility: jax.Array
    slopes: jax.Array | None
    log_share_errors: jax.Array  # (blocks, options) each block's deviation, to first order
    utility_errors: jax.Array  # (blocks,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Integral:
    """A method at some parameter values, as a pytree.

    `kernel(tastes, nodes, utilities, with_slopes)` gives one type's `Parts`. Its utilities are
    finite and at most 0. A random method's block b belongs to replicate b % REPLICATES.
    """

    kernel: Callable[..., Parts] = dataclasses.field(metadata={"static": True})
    tastes: Any  # arrays with a leading axis over own types, of length 1 if all share it
    nodes: Any  # arrays that all types share
    scale: Any  # (1 or own,) about the standard deviation of a shock


def of_type(arrays: Any, own_type: jax.Array) -> Any:
    return jax.tree.map(lambda a: a[0] if len(a) == 1 else jnp.asarray(a)[own_type], arrays)


def _one_type(
    integral: Integral, own_type: jax.Array, utilities: jax.Array, with_slopes: bool
) -> Answer:
    """Shares that sum to one, whatever the error of the kernel. Closed options are at -inf."""
    tastes, scale = of_type((integral.tastes, integral.scale), own_type)
    closed = jnp.isneginf(utilities)
    best, floor = jax.lax.stop_gradient((utilities.max(), -_CLOSED * scale))
    below = jnp.maximum(jnp.where(closed, floor, utilities - best), floor)
    parts = integral.kernel(tastes, integral.nodes, below, with_slopes)
    by_block = jnp.where(closed, -(_CLOSED**2), jnp.atleast_2d(parts.log_mass))
    log_mass, portions = log_sum(by_block, 0)
    log_total, shares = log_sum(log_mass, 0)
    utilities_by_block = jnp.atleast_1d(parts.utility) * jnp.exp(-log_total)
    utility = utilities_by_block.sum()
    slopes = parts.slopes
    if slopes is not None:
        slopes = jnp.where(closed | closed[:, None], 0, slopes)
        slopes = jnp.where(closed[:, None], 0, slopes - shares @ slopes)
    weights = portions @ shares
    return Answer(
        jnp.where(closed, -jnp.inf, log_mass - log_total),
        best + utility,
        slopes,
        jnp.where(closed, 0, portions - weights[:, None]),
        utilities_by_block - weights * utility,
    )


@jax.jit(static_argnums=2)
def answers(integral: Integral, utilities: jax.Array, with_slopes: bool, first: int = 0) -> Answer:
    """A row for each type from `first` on. They go in turn, so memory does not grow with them."""
    each = jax.checkpoint(lambda row: _one_type(integral, row[0], row[1], with_slopes))
    return jax.lax.map(each, (first + jnp.arange(len(utilities)), utilities))


def anchored(slopes: jax.Array, utilities: jax.Array) -> jax.Array:
    """Slopes on a grid that moves with the highest utility, from those on a fixed one.

    They differ only for shares so small that the grid is too short for them.
    """
    return slopes.at[:, utilities.argmax()].add(-slopes.sum(axis=1))


def stretched_grid(
    low: float, high: float, centre: float, width: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, log weights) of a trapezoid rule whose steps grow beyond `width` from `centre`."""
    ends = np.arcsinh((np.array([low, high]) - centre) / width)
    even, step = np.linspace(ends[0], ends[1], size, retstep=True)
    return centre + width * np.sinh(even), np.log(width * step * np.cosh(even))


def normal_grid(roughness: np.ndarray, multiple: int) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, log weights) over standard normal factors, with steps of 1 / roughness in each.

    The nodes lie in a ball, widened until their number is a multiple of `multiple`.
    """
    reach = 8.5
    counts = np.ceil(reach * roughness).astype(int) + multiple
    axes = [(np.arange(-n, n) + 0.5) / r for n, r in zip(counts, roughness, strict=True)]
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    squares = (nodes**2).sum(axis=1)
    kept = np.argsort(squares)[: -(-(squares <= reach**2).sum() // multiple) * multiple]
    return nodes[kept], -squares[kept] / 2 - np.log(np.exp(-squares[kept] / 2).sum())
