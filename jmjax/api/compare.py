"""Comparing two fits."""

import warnings

import numpy as np

from jmjax.api.fit import ChiSquare, Fit, warn_unless_converged
from jmjax.errors import few


def likelihood_ratio_test(first: Fit, second: Fit) -> ChiSquare:
    """Compare two nested fits of the same data, given in either order.

    The result has `statistic`, `df` and `p`. If the fits differ by a variance, 0 is on its
    boundary and the p value is too large.
    """
    small, large = sorted((first, second), key=lambda each: each.df)
    if small._bound.cohort.fingerprint != large._bound.cohort.fingerprint:
        raise ValueError(
            "These fits are of different subjects, responses or events, so their likelihoods "
            "cannot be compared. Fit both to the same rows."
        )
    if small.model.penalty or large.model.penalty:
        raise ValueError(
            "The test does not hold under a penalty. Compare AIC, or refit without it."
        )
    gain = large.log_likelihood - small.log_likelihood
    if small.df == large.df or gain < -0.05:
        raise ValueError(
            "These fits are not nested: the one with more parameters must fit at least as well. "
            "Compare their AIC instead."
        )
    # A constant hazard is a case of every baseline, under whatever name.
    lost = [n for n in small.params if n not in large.params and not n.endswith(":Intercept")]
    lost += [
        f"the knots of {owner}"
        for owner, knots in small.knots.items()
        if not all(np.isclose(knot, large.knots.get(owner, [])).any() for knot in knots)
    ]
    if lost:
        warnings.warn(
            f"These fits may not be nested: the larger lacks {few(lost)}. Unless it can "
            "reproduce the smaller all the same, the p value is wrong; compare their AIC instead.",
            stacklevel=2,
        )
    warn_unless_converged(small, large)
    return ChiSquare.of(max(2 * gain, 0), round(large.df - small.df))
