"""Intervals for an average, from its values at draws of the parameters."""

from collections.abc import Callable

import numpy as np

from jmjax.numerics.arrays import Array


def summarising(level: float | None) -> Callable[[Array], Array]:
    """The mean and the interval's ends, over a first axis of draws."""
    tail = (1 - (level or 0.95)) / 2
    return lambda x: np.concatenate([x.mean(0)[None], np.quantile(x, [tail, 1 - tail], 0)])


def with_interval(point: Array, rough: Array, summary: Array, posterior: bool) -> dict[str, Array]:
    """Probabilities with intervals, from draws summarised under a rule that gives `rough` where a
    finer one gives `point`. A posterior's point is its mean."""
    mean, lower, upper = np.clip(summary + (point - rough), 0, 1)
    point = as_shares(mean) if posterior else point
    return around(point, lower, upper)


def around(point: Array, lower: Array, upper: Array) -> dict[str, Array]:
    """A risk with a long tail can have its mean outside most of its draws."""
    return dict(probability=point, lower=np.minimum(lower, point), upper=np.maximum(upper, point))


def as_shares(totals: Array) -> Array:
    """Of the states, on the last axis."""
    totals = np.maximum(totals, 0)
    return totals / totals.sum(-1, keepdims=True)
