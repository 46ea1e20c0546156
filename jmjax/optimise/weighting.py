"""Weights whose scale is arbitrary, as sampling weights' is.

A fit measures its tolerances in the standard errors of its likelihood, which follow that scale. So
such weights are brought to a mean of 1 for the search, and the result is then scaled back.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jmjax.numerics.arrays import Number
from jmjax.numerics.backend import namespace
from jmjax.optimise.verdict import Maximum
from jmjax.passes.problem import Problem, penalised


def with_unit_weight(problem: Problem, se: str) -> tuple[Problem, Number]:
    """And the scale taken out. Under the observed information, weights that average more than 1
    are counts, and stay. Under the sandwich, a penalty is set against weights that average 1."""
    if not problem._is_weighted or problem.density.shared:  # under centres, weights are counts
        return problem, 1.0
    xp, mean = namespace(problem.groups), _mean_weight(problem)
    scale = xp.asarray(mean if se == "sandwich" else xp.minimum(mean, 1), problem.dtype)[()]
    groups = tuple(replace(group, weight=group.weight / scale) for group in problem.groups)
    problem = replace(problem, groups=groups)
    return problem if se == "sandwich" else penalised(problem, 1 / scale), scale


def penalty_factor(problem: Problem, se: str) -> Number:
    """What the penalties are in effect multiplied by, against the weights as they are."""
    return (
        _mean_weight(problem)
        if problem._is_weighted and se == "sandwich" and not problem.density.shared
        else 1.0
    )


def at_unit_weight(problem: Problem, se: str, solve: Callable[[Problem], Maximum]) -> Maximum:
    if not problem._is_weighted:
        return solve(problem)
    problem, scale = with_unit_weight(problem, se)
    xp, found = namespace(problem.groups), solve(problem)
    if found.strengths is not None and found.choosing is not None and se != "sandwich":
        found = found._replace(strengths=found.strengths * scale, choosing=found.choosing / scale)
    return found._replace(
        log_likelihood=found.log_likelihood * scale,
        penalty=found.penalty * scale,
        gradient=found.gradient * scale,
        inverse=found.inverse / scale,
        outer=found.outer * scale**2,
        history=found.history * xp.where(np.arange(found.history.shape[1]) == 0, scale, 1),
    )


def criterion_terms(maximum: Maximum, mean_weight: Number | None) -> tuple[Number, Number]:
    """The deviance and the number of parameters in AIC and BIC.

    `mean_weight` is given for sampling weights or clusters. The deviance is then at weights that
    average 1, and each parameter counts by its design effect (Lumley and Scott, 2015).
    """
    if mean_weight is None:
        return -2 * maximum.log_likelihood, maximum.degrees
    design_effects = (maximum.inverse * maximum.outer).sum()
    return -2 * maximum.log_likelihood / mean_weight, design_effects / mean_weight


def mean_sampling_weight(problem: Problem, se: str) -> Number | None:
    designed = problem._is_weighted or problem._is_clustered
    return _mean_weight(problem) if designed and se == "sandwich" else None


def _mean_weight(problem: Problem) -> Number:
    count = sum((group.weight > 0).sum() for group in problem.groups)
    return problem._total_weight / namespace(count).asarray(count, problem.dtype)
