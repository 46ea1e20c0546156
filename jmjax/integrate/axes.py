"""Using the structure "reads only these sums of the effects": the few axes that a rule must cover.

Given the Gaussian parts the effects are normal. The other parts read them only through some linear
combinations, so the integral is exactly one over a basis of those. What is left of the effects is
independent of that basis, and stays normal.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from jaxtyping import Float

from jmjax.model.structure import Sums
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import backend_of
from jmjax.numerics.linalg import cholesky, inverse_sqrt, sum_of_products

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
    backend = backend_of(own, sums)
    xp, first, dtype = backend.xp, own.shape[1], own.dtype
    if first + count == len(own) < len(sums.importance):
        sums = _compressed(sums)
    columns: Array = xp.concatenate([own, sums.loadings], 1)
    batch, index = (1,) * (own.ndim - 2), np.arange(columns.shape[1])
    if not len(index):
        return xp.zeros((count, len(own), *own.shape[2:]), dtype)
    importance = xp.concatenate([xp.zeros(own.shape[1:], dtype), sums.importance])
    sizes = _squares(columns)
    steps, starts = (
        np.arange(first + count, dtype=np.int32),
        _starts(first, count, len(index), dtype),
    )
    negligible = float(np.finfo(dtype).eps) ** (4 / 3)
    down = -1 - len(batch)  # the axis of a vector's entries

    def step(rest: Array, j: Array) -> tuple[Array, Array]:
        weight = xp.where(j < first, index.reshape(-1, *batch) == j, importance)
        left, whole = (sum_of_products(weight, each, down) for each in (_squares(rest), sizes))
        wanted = left > negligible * whole

        def direction(shares: Array) -> tuple[Array, Array, Array]:
            v = sum_of_products(rest, weight * shares, down)
            moved = covariance_times(v)
            square = sum_of_products(v, moved, down)
            scale = inverse_sqrt(xp.where(wanted & (square > 0), square, np.inf))
            axis = moved * scale
            return v * scale, axis, sum_of_products(axis[:, None], rest, down - 1)

        blank = xp.zeros_like(rest[:, 0])
        v, axis, shares = backend.fori_loop(
            0,
            1 + POWER_STEPS * ((j >= first) & (j + 1 < len(steps))),
            lambda _, last: direction(last[2]),
            (blank, blank, xp.asarray(starts)[j].reshape(-1, *batch) + 0 * sizes),
        )
        return rest - v[:, None] * shares, axis

    rest, axes = backend.scan(step, columns, steps)
    # A part that reads more directions than it has declared must not get an answer.
    left, whole = (sum_of_products(importance, each, down) for each in (_squares(rest), sizes))
    axes = xp.where(left > np.finfo(dtype).eps ** 0.5 * whole, np.nan, axes)
    return xp.concatenate([axes[first:], axes[:first]])


@cache
def _starts(first: int, count: int, columns: int, dtype: np.dtype) -> Array:
    """For each axis, weights on the columns. Any will do that leave some of what is left."""
    steps = np.arange(first + count)[:, None]
    return (np.cos((steps + 1) * np.arange(columns) ** 2) + 3 * (steps <= first)).astype(dtype)


def _squares(columns: Array) -> Array:
    return sum_of_products(columns, columns, -columns.ndim)


def _compressed(sums: Sums) -> Sums:
    """As many sums as there are effects, with the same curvature but for a slight ridge.

    The ridge hides which directions the sums span, so this is only for axes that span them all.
    """
    loadings, down = sums.loadings, -sums.importance.ndim
    curvature = sum_of_products((loadings * sums.importance)[:, None], loadings, down)
    unit = np.eye(len(loadings), dtype=loadings.dtype).reshape(*curvature.shape[:2], *(1,) * ~down)
    ridge = float(np.finfo(loadings.dtype).eps) ** 0.6 * curvature.trace()
    root = cholesky(curvature + ridge * unit)[0]
    return Sums(root, 1 + 0 * root[0])
