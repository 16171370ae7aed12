"""From one person's uniform numbers to their shocks. Released draws depend on these maps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy


def _gumbel(uniforms: jax.Array) -> jax.Array:
    return -jnp.log(-jnp.log(uniforms))


def logit(uniforms: jax.Array, scale: jax.Array) -> jax.Array:
    return scale * (_gumbel(uniforms) - np.euler_gamma)


def nested_logit(
    uniforms: jax.Array, scale: jax.Array, nest: jax.Array, rho: jax.Array
) -> jax.Array:
    """ε = rho·(g + log S), with one positive rho-stable S per nest, by Kanter's formula.

    S itself overflows for small rho, so only rho·log S is ever formed.
    """
    own, of_nests = _gumbel(uniforms[: len(nest) + 1]), _gumbel(uniforms[len(nest) + 1 : -len(rho)])
    angle = jnp.pi * uniforms[-len(rho) :]
    shared = (
        rho * jnp.log(jnp.sin(rho * angle))
        - jnp.log(jnp.sin(angle))
        + xlogy(1 - rho, jnp.sin((1 - rho) * angle))
        + (1 - rho) * of_nests
    )
    # XLA would fuse an indexing, and work out a nest's sines again for each of its partners.
    by_option = shared @ (jnp.arange(len(rho))[:, None] == jnp.append(-1, nest))
    return scale * (jnp.append(1, jnp.asarray(rho)[nest]) * own + by_option - np.euler_gamma)


def independent(uniforms: jax.Array, scale: jax.Array) -> jax.Array:
    return scale * np.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


def correlated(uniforms: jax.Array, scale: jax.Array, loadings: jax.Array) -> jax.Array:
    return loadings @ independent(uniforms, scale)
