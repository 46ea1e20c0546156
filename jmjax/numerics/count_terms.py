"""Log probabilities of counts that keep their digits in single precision (Loader, 2000).

The usual forms are differences of terms like y log y, which for a count of 25,000 are wrong by 0.02
in single precision. These have no term much larger than the result, and cost more.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln

from jmjax.numerics.arrays import Array, Number
from jmjax.numerics.elementary import softplus
from jmjax.numerics.linalg import largest_exponent

SERIES_FROM = 8  # where three terms of Stirling's series are right to 3e-10


def in_single_precision(*arrays: Array) -> bool:
    return jnp.result_type(*arrays) == jnp.float32


def _remainder(y: Array) -> Array:
    """log y! - y log y + y"""
    large, small = jnp.maximum(y, SERIES_FROM), jnp.where((y > 0) & (y < SERIES_FROM), y, 1)
    r = 1 / large
    series = jnp.log(math.tau * large) / 2 + r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))
    direct = gammaln(small + 1) - small * jnp.log(small) + small
    return jnp.where(y >= SERIES_FROM, series, jnp.where(y > 0, direct, 0))


def log_poisson(y: Array, log_mean: Array, log_ratio: Array | None = None) -> Array:
    """`log_ratio` is the log of the mean over `y`, if that is known to more digits."""
    gap = log_mean - jnp.log(jnp.where(y > 0, y, 1)) if log_ratio is None else log_ratio
    gap, log_mean = (jnp.minimum(x, 2 * largest_exponent(gap.dtype)) for x in (gap, log_mean))
    return -jnp.where(y > 0, y * (jnp.expm1(gap) - gap), jnp.exp(log_mean)) - _remainder(y)


def log_binomial(successes: Array, failures: Number, log_odds: Array) -> Array:
    """As two Poisson counts, given their total. They need not be whole."""
    total = successes + failures

    def term(y: Array, log_chance: Array) -> Array:
        share = jnp.where(y > 0, y / jnp.where(total > 0, total, 1), 1)
        log_mean = jnp.log(jnp.where(total > 0, total, 1e-30)) + log_chance
        return log_poisson(y, log_mean, log_chance - jnp.log(share))

    both = term(successes, -softplus(-log_odds)) + term(failures + 0 * total, -softplus(log_odds))
    return both + _remainder(total)
