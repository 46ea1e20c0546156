"""Comparing two fits."""

import warnings

import numpy as np

from jmjax.api.arguments import check_positive
from jmjax.api.fit import ChiSquare, Fit, warn_unless_converged
from jmjax.api.frailty import at_boundary, new_frailties
from jmjax.errors import few
from jmjax.infer.problem import class_count
from jmjax.infer.verdict import Status
from jmjax.model.parameters.layout import split_class
from jmjax.numerics.arrays import Key
from jmjax.numerics.keys import check_key


def likelihood_ratio_test(
    first: Fit, second: Fit, *, key: Key | None = None, replicates: int = 199
) -> ChiSquare:
    """Compare two nested fits of the same data, given in either order.

    The result has `statistic`, `df` and `p`. A variance of 0 is on its boundary. For a frailty the
    p value allows for that: it is from a mixture of chi-squares if no loading is estimated, and
    otherwise from a parametric bootstrap with this `key` and this many `replicates`. If the fits
    differ by any other variance, the p value is too large.
    """
    check_positive(replicates=replicates)
    small, large = sorted((first, second), key=lambda each: each.df)
    if small._bound.cohort.fingerprint != large._bound.cohort.fingerprint:
        raise ValueError(
            "These fits are of different subjects, responses or events, so their likelihoods "
            "cannot be compared. Fit both to the same rows."
        )
    if class_count(small._bound.problem) != class_count(large._bound.problem):
        raise ValueError(
            "The test does not hold between different numbers of latent classes, as the smaller "
            "model leaves some of the larger's parameters undefined. Compare their BIC."
        )
    if small.model.penalty or large.model.penalty:
        raise ValueError(
            "The test does not hold under a penalty. Compare AIC, or refit without it."
        )
    cohort, robust = large._bound.cohort, "sandwich" in (small._settings.se, large._settings.se)
    if cohort.clusters or small._bound.cohort.clusters or cohort.weight and robust:
        raise ValueError(
            "The test does not hold with clusters or sampling weights. Use the larger fit's "
            "wald_test, which rests on the sandwich."
        )
    gain = large.log_likelihood - small.log_likelihood
    if small.df == large.df or gain < -0.05:
        raise ValueError(
            "These fits are not nested: the one with more parameters must fit at least as well. "
            "Compare their AIC instead."
        )
    # A constant hazard is a case of every baseline, under whatever name.
    known = {*large.params, *(split_class(name)[0] for name in large.params)}
    lost = [n for n in small.params if n not in known and not n.endswith(":Intercept")]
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
    if new_frailties(small, large):
        # A frailty that is not needed has no proper maximum, and that is no fault here.
        warn_unless_converged(small, *[large] * (large.status != Status.FLAT))
        return at_boundary(small, large, max(2 * gain, 0), check_key(key, default=True), replicates)
    warn_unless_converged(small, large)
    return ChiSquare.of(max(2 * gain, 0), round(large.df - small.df))
