"""Logarithms for the innermost loops.

On a processor, XLA takes a logarithm in double precision by calling the C library, one number at a
time. The same in plain arithmetic runs along the processor's vectors, about four times as fast.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmjax.numerics.arrays import Array

MANTISSA_BITS, EXPONENT_BIAS = 52, 1023  # of a double
LARGEST = 2.0**1020  # beyond which a number counts as infinite
SERIES_TERMS = 10  # which leave an error below 1e-17

STIRLING = -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12


def _bits(x: float) -> np.int64:
    return np.float64(x).view(np.int64)


def _by_series(x: Array) -> Array:
    """With 1 + x = 2ᵏ (1 + f) and √½ ≤ 1 + f < √2, it is k log 2 + 2 artanh(f / (2 + f))."""
    least = _bits(math.sqrt(0.5))
    bits = lax.bitcast_convert_type(lax.stop_gradient(1 + x), np.int64) + (_bits(1.0) - least)
    exponent = lax.shift_right_logical(bits, np.int64(MANTISSA_BITS))
    # It becomes a float by being written into the last places of 2⁵².
    k = lax.bitcast_convert_type(exponent | _bits(2.0**MANTISSA_BITS), np.float64)
    k -= 2.0**MANTISSA_BITS + EXPONENT_BIAS
    # By a product with 2⁻ᵏ, so that the slope is right where JAX drops the rule below, as it does
    # in the second derivative of a loop.
    halving = lax.bitcast_convert_type((2 * EXPONENT_BIAS - exponent) << MANTISSA_BITS, np.float64)
    f = jnp.where(k == 0, x, (1 + x) * halving - 1)
    s = f / (2 + f)
    series: Array | float = 2 / (2 * SERIES_TERMS - 1)
    for odd in range(2 * SERIES_TERMS - 3, 0, -2):
        series = series * (s * s) + 2 / odd
    return jnp.where(x < LARGEST, k * math.log(2) + s * series, x + np.inf)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x), for x of 0 or more."""
    if jnp.result_type(x) != np.float64:
        return jnp.log1p(x)
    return lax.platform_dependent(x, cpu=_by_series, default=jnp.log1p)


log1p.defjvps(lambda change, _, x: change / (1 + x))


def log(x: Array) -> Array:
    """log x, for x above 0. Near 1, its error is that of rounding x."""
    if jnp.result_type(x) != np.float64:
        return jnp.log(x)
    return jnp.where(x < 1, -1, 1) * log1p(jnp.where(x < 1, 1 / x, x) - 1)


def normalise(terms: Array, axis: int = 0) -> tuple[Array, Array]:
    """The log of the sum of exp(terms) over an axis, and each one's share."""
    # With a finite floor, a block that has no weight at all still has a finite slope.
    terms = jnp.maximum(terms, jnp.finfo(terms.dtype).min / 4)
    top = jax.lax.stop_gradient(jnp.max(terms, axis, keepdims=True))
    weights = jnp.exp(terms - top)
    total = jnp.sum(weights, axis, keepdims=True)
    return jnp.squeeze(top + jnp.log(total), axis), weights / total


def softplus(x: Array) -> Array:
    """log(1 + exp x)"""
    return jnp.where(x > 0, x, 0) + log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def log_gamma(x: Array) -> Array:
    """By Stirling's series at x + 6, to about 1e-12. It and its slope cost far less than XLA's."""
    shifted = jnp.asarray(x + 6)
    r = 1 / shifted
    series = r * jnp.polyval(jnp.array(STIRLING, r.dtype), r * r)
    product = x * r * math.prod((x + k) * r for k in range(1, 6))
    return (x - 0.5) * jnp.log(shifted) - shifted + series - jnp.log(product / math.sqrt(math.tau))
