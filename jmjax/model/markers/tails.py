"""The chance of a value beyond a limit, for a density with one mode on the whole real line."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.numerics.arrays import Array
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
    return jnp.where(away == side, far, jnp.log1p(-jnp.exp(jnp.minimum(far, -1e-6))))
