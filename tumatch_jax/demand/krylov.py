"""Linear equations on the device, from products alone.

These are generalised conjugate residuals, which take the same steps as GMRES. JAX's own GMRES
spends two further products on each solve and does not return its residual, and a Newton step needs
only three or four.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

_REMEMBERED = 40
_MOST_PRODUCTS = 480


def minimal_residual(
    product: Callable[[jax.Array], jax.Array], right: jax.Array, tolerance: jax.Array | float
) -> tuple[jax.Array, jax.Array]:
    """(z, right - product(z)), the second within `tolerance` of `right`'s length if it can be."""
    enough = tolerance * jnp.linalg.norm(right)

    def improve(state: tuple) -> tuple:
        found, residual, earlier, count = state
        place = count % _REMEMBERED

        def without(k: jax.Array, pair: jax.Array) -> jax.Array:
            return pair - (earlier[k, 1] @ pair[1]) * earlier[k]

        # A direction, and its product.
        pair = jax.lax.fori_loop(0, place, without, jnp.stack([residual, product(residual)]))
        length = jnp.linalg.norm(pair[1])
        pair /= jnp.where(length > 0, length, 1)
        move = (pair[1] @ residual) * pair
        return found + move[0], residual - move[1], earlier.at[place].set(pair), count + 1

    def goes_on(state: tuple) -> jax.Array:
        return (jnp.linalg.norm(state[1]) > enough) & (state[3] < _MOST_PRODUCTS)

    start = jnp.zeros_like(right), right, jnp.zeros((_REMEMBERED, 2, len(right)), right.dtype), 0
    return jax.lax.while_loop(goes_on, improve, start)[:2]
