"""Running totals over time, as for the size of a risk set."""

import numpy as np

from jmjax.numerics.arrays import Array


def total_from(times: Array, weights: Array, limits: Array) -> Array:
    """For each limit, the total weight at that time or later."""
    order, nothing = np.argsort(times), np.zeros((1, *weights.shape[1:]))
    totals = np.cumsum(np.concatenate([nothing, weights[order[::-1]]]), 0)[::-1]
    return totals[np.searchsorted(times[order], limits)]
