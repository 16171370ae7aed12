"""JAX's default random numbers, bit for bit, written out.

On a CPU `jax.random` keeps Threefry's rounds in a loop, which XLA can neither fuse nor vectorise.
Written out they are several times faster, and they also run on NumPy arrays with no compilation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Words = tuple[Any, Any]  # two uint32 arrays, NumPy's or JAX's

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def fold_in(key: Words, counter: Any) -> Words:
    """Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011) of a uint32 counter. It broadcasts."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = schedule[0], counter + schedule[1]
    for step in range(1, 6):
        for turn in _ROTATIONS[(step - 1) % 2]:
            left = left + right
            right = left ^ ((right << turn) | (right >> (32 - turn)))
        left, right = left + schedule[step % 3], right + schedule[(step + 1) % 3] + step
    return left, right


def bits(key: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """As `jax.random.bits` in uint32."""
    left, right = fold_in((key[:1], key[1:]), np.arange(np.prod(shape), dtype=np.uint32))
    return (left ^ right).reshape(shape)


def uniforms(key: Words, count: int) -> jax.Array:
    """As `jax.random.uniform` in float64, from 2⁻⁵³."""
    left, right = (w.astype(jnp.uint64) for w in fold_in(key, jnp.arange(count, dtype=jnp.uint32)))
    one_to_two = (left << 20) | (right >> 12) | np.float64(1).view(np.uint64)
    return (jax.lax.bitcast_convert_type(one_to_two, jnp.float64) - 1) * (1 - 2.0**-53) + 2.0**-53
