"""Using the structure "reads only these sums of the effects": the few axes that a rule must cover.

Given the Gaussian parts the effects are normal. The other parts read them only through some linear
combinations, so the integral is exactly one over a basis of those. What is left of the effects is
independent of that basis, and stays normal.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.model.structure import Sums
from jmjax.numerics.arrays import Array, PyTree

POWER_STEPS = 2  # towards the direction in which the curvature is greatest


def principal_axes(
    own: Float[Array, "effects own ..."],
    sums: Sums,
    count: int,
    covariance_times: Callable[[Array], Array] = lambda v: v,
) -> Float[Array, "axes effects ..."]:
    """The change in a normal vector for a unit step along each of some independent axes.

    The first `count` span the `sums`, from the most important down. The last span the combinations
    in `own`, which the first leave alone. An axis that is not needed is 0. Later axes are a batch.

    This is Gram and Schmidt's process, with power steps where it would usually pivot. The axes
    then move smoothly with the parameters, as they must if the score is to be differenced.
    """
    first, dtype = own.shape[1], own.dtype
    columns: Array = jnp.concatenate([own, sums.loadings], 1)
    batch, index = (1,) * (own.ndim - 2), np.arange(columns.shape[1])
    importance = jnp.pad(sums.importance, ((first, 0), *((0, 0),) * len(batch)))
    sizes = jnp.sum(columns**2, 0)
    # Any start will do that is not orthogonal to what is left.
    steps = np.arange(first + count)
    starts = (np.cos(np.outer(steps + 1, index**2)) + 3 * (steps <= first)[:, None]).astype(dtype)
    negligible = float(np.finfo(dtype).eps) ** (4 / 3)

    def step(rest: Array, inputs: PyTree) -> tuple[Array, Array]:
        j, start = inputs
        weight = jnp.where(j < first, index.reshape(-1, *batch) == j, importance)
        left = jnp.sum(weight * jnp.sum(rest**2, 0), 0)
        wanted = left > negligible * jnp.sum(weight * sizes, 0)

        def direction(shares: Array) -> tuple[Array, Array, Array]:
            v = jnp.sum(rest * (weight * shares), 1)
            moved = covariance_times(v)
            square = jnp.sum(v * moved, 0)
            scale = jnp.where(wanted & (square > 0), jax.lax.rsqrt(square), 0)
            return v * scale, moved * scale, jnp.sum((moved * scale)[:, None] * rest, 0)

        blank = jnp.zeros_like(rest[:, 0])
        v, axis, shares = jax.lax.fori_loop(
            0,
            jnp.where(j < first, 1, 1 + POWER_STEPS * (j + 1 < len(steps))),
            lambda _, last: direction(last[2]),
            (blank, blank, start.reshape(-1, *batch) + 0 * sizes),
        )
        return rest - v[:, None] * shares, axis

    if not columns.shape[1]:
        return jnp.zeros((count, len(own), *own.shape[2:]), dtype)
    rest, axes = jax.lax.scan(step, columns, (steps.astype(np.int32), starts))
    # A part that reads more directions than it has declared must not get an answer.
    left, whole = (jnp.sum(importance * each, 0) for each in (jnp.sum(rest**2, 0), sizes))
    axes = jnp.where(left > np.finfo(dtype).eps ** 0.5 * whole, np.nan, axes)
    return jnp.concatenate([axes[first:], axes[:first]])
