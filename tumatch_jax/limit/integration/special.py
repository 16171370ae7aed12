"""The normal distribution in logs, as branch-free polynomials.

In float64 on a CPU, XLA calls `log` and `erfc` one number at a time. These versions vectorise, and
hold however far out in a tail. Their coefficients are interpolated from SciPy at import.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


def _interpolant(function: Callable[[Any], Any], degree: int) -> list[float]:
    """Coefficients on [-1, 1], lowest power first."""
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)).tolist()


def _polynomial(coefficients: list[float], x: jax.Array) -> jax.Array:
    """By Estrin's scheme, whose chains of dependence are shorter than Horner's."""
    terms: list[Any] = coefficients
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


_ATANH = [2 / power for power in range(1, 20, 2)]
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    """The logarithm of positive, finite, normal numbers."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    # A product, so that second derivatives are right where JAX drops the rule below, as in loops.
    mantissa = x * jax.lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    whole = exponent.astype(jnp.int32).astype(jnp.float64)
    return whole * float(np.log(2)) + ratio * _polynomial(_ATANH, ratio * ratio)


log.defjvps(lambda tangent, _, x: tangent / x)

_BEND = 5.0


def _scaled_tail(v: np.ndarray) -> np.ndarray:
    x = _BEND * (1 + v) / (1 - v)
    return special.erfcx(x / np.sqrt(2)) / 2 * (x + _BEND)


_TAIL = _interpolant(_scaled_tail, 19)


def _tail(x: jax.Array) -> jax.Array:
    """Φ(-|x|) exp(x² / 2)."""
    inverse = 1 / (jnp.abs(x) + _BEND)
    return inverse * _polynomial(_TAIL, 1 - 2 * _BEND * inverse)


@jax.custom_jvp
def cdf_from_density(x: jax.Array, density: jax.Array) -> jax.Array:
    """Φ(x), where it does not underflow, given φ(x)."""
    tail = _tail(x) * density * float(np.exp(LOG_ROOT_2PI))
    return jnp.where(x < 0, tail, 1 - tail)


cdf_from_density.defjvps(lambda tangent, _, x, density: tangent * density, None)


@jax.custom_jvp
def log_cdf(x: jax.Array) -> jax.Array:
    """log Φ(x), to about 1e-14."""
    tail, square = _tail(x), x * x / 2
    body = log(jnp.where(x < 0, tail, 1 - tail * jnp.exp(-square)))
    return body - jnp.where(x < 0, square, 0)


def log_density(x: jax.Array) -> jax.Array:
    return -x * x / 2 - LOG_ROOT_2PI


log_cdf.defjvps(lambda tangent, value, x: tangent * jnp.exp(log_density(x) - value))


# The quantile below the median is -r times a polynomial in a function of r = sqrt(-2 log p).
_MEDIAN_RADIUS = float(np.sqrt(2 * np.log(2)))
_REACH = 0.8


def _quantile_over_radius(v: np.ndarray) -> np.ndarray:
    radius = _MEDIAN_RADIUS * np.exp(4 * _REACH * (1 + v) / (1 - _REACH * v) / (1 + _REACH))
    return special.ndtri_exp(-(radius**2) / 2) / radius


_QUANTILE = _interpolant(_quantile_over_radius, 24)


@jax.custom_jvp
def quantile(log_p: jax.Array) -> jax.Array:
    """Φ⁻¹(exp(log_p)), for p up to 1 - 1e-12."""
    upper = log_p > -np.log(2)
    square = -2 * jnp.where(upper, log(1 - jnp.exp(jnp.maximum(log_p, -1))), log_p)
    depth = log(square / _MEDIAN_RADIUS**2) * ((1 + _REACH) / (8 * _REACH))
    v = jnp.minimum((depth - 1) / (1 + _REACH * depth), 1)
    return jnp.where(upper, -1, 1) * jnp.sqrt(square) * _polynomial(_QUANTILE, v)


quantile.defjvps(lambda tangent, x, log_p: tangent * jnp.exp(log_p - log_density(x)))


def log_sum(terms: jax.Array, axis: int | tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """(log Σ exp(terms), each term's part of the sum), for finite terms."""
    peak = jax.lax.stop_gradient(terms.max(axis, keepdims=True))
    parts = jnp.exp(terms - peak)
    total = parts.sum(axis, keepdims=True)
    return jnp.squeeze(peak + log(total), axis), parts * (1 / total)
