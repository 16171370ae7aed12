"""Random points: one scrambled Sobol set, whose digits each type and replicate flips at random."""

import jax
import jax.numpy as jnp
import numpy as np

from ...model.shocks import Shocks
from ...model.shocks.base import checked_draw
from ..side import REPLICATES
from .rest import Points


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


def normal_points(
    stream: tuple[int, int], sets: int, size: int, widths: np.ndarray, block: int
) -> Points:
    """Independent sets of `size` points, drawn `widths` times too wide and weighted back."""
    points, flips = sobol(stream, sets, size, len(widths), block)
    with jax.enable_x64(), jax.ensure_compile_time_eval():
        return _normal_points(points, flips, widths)


@jax.jit
def _normal_points(points: jax.Array, flips: jax.Array, widths: jax.Array) -> Points:
    """In float32, which halves their memory and makes them no less even."""
    fractions = (points[:, None] ^ flips[:, None, :, None]) >> 9
    centred = (fractions.astype(jnp.float32) + 0.5) / 2**22 - 1
    stretch = (np.sqrt(2) * widths).astype(jnp.float32)
    normals = (stretch * jax.lax.erf_inv(centred)).reshape(len(flips), -1, *points.shape[1:])
    return Points(normals, (normals.astype(float) ** 2 * (widths**-2 - 1) / 2).sum(axis=-1))


def widths(dimension: int, first: bool) -> np.ndarray:
    """How much to widen each coordinate; with `first`, that one stands for staying single.

    Rare choices happen far out, and a wider draw visits them more often. But its weights vary, and
    more so the more coordinates there are. Where few marry, couples lie far out along the first.
    """
    result = np.full(dimension, 1 + min(3.6 / dimension**2, 0.2))
    result[0] = 1 + min(15 / dimension**2, 0.5) * first
    return result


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
