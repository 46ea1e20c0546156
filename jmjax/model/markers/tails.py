"""The chance of a value beyond a limit, for a density with one mode on the whole real line."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.numerics.arrays import Array
from jmjax.numerics.elementary import log1p
from jmjax.numerics.rules import legendre

TAIL_POINTS = 28  # right to about 1e-6, from normal tails to a Student's with 2 degrees of freedom


def integrated_tail(log_density: Callable[[Array], Array], limit: Array, side: Array) -> Array:
    """The log of the mass below the limit where `side` is -1, and above it where that is 1.

    The rule runs from the limit away from the mode, so that its integrand only falls. The other
    side has the rest. Unlike the special functions, this has a derivative in every parameter.
    """

    def slope_at(x: Array) -> Array:
        return jax.jvp(log_density, (x,), (jnp.ones_like(x),))[1]

    like = jax.eval_shape(log_density, limit)
    limit = jnp.broadcast_to(limit, like.shape).astype(like.dtype)
    slope, bend = jax.lax.stop_gradient(jax.jvp(slope_at, (limit,), (jnp.ones_like(limit),)))
    away, width = jnp.where(slope < 0, 1, -1), 2 / jnp.sqrt(slope**2 + jnp.abs(bend))
    x, w = (np.asarray(each, like.dtype) for each in legendre(TAIL_POINTS))
    top = jax.lax.stop_gradient(log_density(limit))
    logs = jax.vmap(lambda step: log_density(limit + away * width * step))(x / (1 - x))
    far = top + jnp.log(width * jnp.tensordot(w / (1 - x) ** 2, jnp.exp(logs - top), 1))
    return _on_side(away == side, far)


def _on_side(is_far: Array, far: Array) -> Array:
    mass = jnp.exp(jnp.minimum(far, -1e-6))
    return jnp.where(is_far, far, -log1p(mass / (1 - mass)))


def shifted_tail(
    log_density: Callable[[Array], Array],
    limit: Array,
    side: Array,
    width: Array,
    reach: tuple[float, float],
    length: int,
) -> Array:
    """The same at far less cost, for one density with its mode at 0 and about this `width`.

    On each side of the mode, the log of the far tail over the density is smooth in
    asinh(limit / width). So it is a Chebyshev series of this `length` out to the `reach` below and
    above, and a line beyond.
    """
    dtype, angles = jnp.result_type(limit), np.pi * (np.arange(length) + 0.5) / length
    transform = (np.cos(np.outer(angles, np.arange(length))) * 2 / length).astype(dtype)
    width, sides = jax.lax.stop_gradient(width), np.array([[-1], [1]], np.int8)
    span = jnp.arcsinh(np.array(reach, dtype) / width)
    at = sides * width * jnp.sinh(span[:, None] * (1 + np.cos(angles)).astype(dtype) / 2)
    series = (integrated_tail(log_density, at, sides) - log_density(at)) @ transform
    above = limit > 0

    def own(pair: Array) -> Array:
        return jnp.where(above, pair[1], pair[0])

    x = jnp.where(above, limit, -limit) / width
    x = own(2 / span) * log1p(x + x * x / (1 + jnp.sqrt(1 + x * x))) - 1
    slope = own(series @ np.arange(length, dtype=dtype) ** 2)  # at the reach
    x, beyond = jnp.minimum(x, 1), jnp.maximum(x - 1, 0) * slope
    last = later = jnp.zeros_like(x)
    for k in range(length - 1, 0, -1):  # Clenshaw's recurrence
        last, later = own(series[:, k]) + 2 * x * last - later, last
    ratio = own(series[:, 0]) / 2 + x * last - later + beyond
    return _on_side(above == (side > 0), ratio + log_density(limit))
