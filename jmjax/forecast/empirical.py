"""What the event histories say without a model."""

import numpy as np

from jmjax.numerics.arrays import Array
from jmjax.numerics.running import total_from


def spread_of_mean(values: Array, weights: Array, clusters: Array | None) -> Array:
    """The standard error of each column's weighted mean. With no clusters, weights are counts."""
    centred = values - np.average(values, 0, weights)
    if clusters is None:
        return np.sqrt(weights @ centred**2) / weights.sum()
    totals = np.stack([np.bincount(clusters, weights * x) for x in centred.T], -1)
    return np.sqrt(np.sum(totals**2, 0)) / weights.sum()


def product_limit(
    start: Array, stop: Array, state: Array, status: Array, weights: Array, size: int, origin: float
) -> tuple[Array, Array, Array]:
    """The times of transitions after `origin`, P(origin, t) at each, and its Greenwood variance.

    The covariance of each row of P follows the recursion of Andersen, Borgan, Gill and Keiding.
    """
    moves = (status >= 0) & (status != state) & (stop > origin)
    times, when = np.unique(stop[moves], return_inverse=True)
    counts = np.zeros((len(times), size, size))
    np.add.at(counts, (when, state[moves], status[moves]), weights[moves])
    own = weights[:, None] * (state[:, None] == np.arange(size))
    at_risk = total_from(stop, own, times) - total_from(start, own, times)
    # In a state that someone leaves, they at least were at risk; in any other the count is unused.
    at_risk = np.maximum(at_risk, counts.sum(2))
    unit, share = np.eye(size), 1 / np.where(counts.any(2), at_risk, 1)
    matrix, covariance = unit, np.zeros((size, size, size))
    matrices, variances = [matrix], [0 * unit]
    for moved, weight in zip(counts, share, strict=True):
        step = unit + (moved - unit * moved.sum(1)) * weight[:, None]
        # Each row of the step is a multinomial proportion.
        noise = (step[:, :, None] * unit - step[:, :, None] * step[:, None]) * weight[:, None, None]
        covariance = step.T @ covariance @ step + np.tensordot(matrix**2, noise, 1)
        matrix = matrix @ step
        matrices.append(matrix)
        variances.append(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    return np.append(origin, times), np.array(matrices), np.array(variances)
