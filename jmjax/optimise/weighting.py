"""Weights whose scale is arbitrary, as sampling weights' is.

A fit measures its tolerances in the standard errors of its likelihood, which follow that scale. So
such weights are brought to a mean of 1 for the search, and the result is then scaled back.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jmjax.model.parameters.penalties import Penalties
from jmjax.model.subject import CLUSTER, WEIGHT
from jmjax.numerics.arrays import Number
from jmjax.numerics.backend import namespace
from jmjax.optimise.verdict import Maximum
from jmjax.passes.problem import Problem


def with_unit_weight(problem: Problem, se: str) -> tuple[Problem, Number]:
    """And the scale taken out. Under the observed information, weights that average more than 1
    are counts, and stay. Under the sandwich, a penalty is set against weights that average 1."""
    if not _is_weighted(problem):
        return problem, 1.0
    xp, (rows, lasso) = namespace(problem.groups), (problem.penalties.rows, problem.penalties.lasso)
    mean = _mean_weight(problem)
    scale = xp.asarray(mean if se == "sandwich" else xp.minimum(mean, 1), problem.dtype)[()]
    groups = tuple(replace(group, weight=group.weight / scale) for group in problem.groups)
    if se == "sandwich":
        return replace(problem, groups=groups), scale
    penalties = Penalties(
        rows=None if rows is None else rows / xp.sqrt(scale),
        lasso=None if lasso is None else lasso / scale,
    )
    return replace(problem, groups=groups, penalties=penalties), scale


def _is_weighted(problem: Problem) -> bool:
    return any(group.carries(WEIGHT) for group in problem.groups)


def at_unit_weight(problem: Problem, se: str, solve: Callable[[Problem], Maximum]) -> Maximum:
    if not _is_weighted(problem):
        return solve(problem)
    problem, scale = with_unit_weight(problem, se)
    xp, found = namespace(problem.groups), solve(problem)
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
    designed = any(group.carries(name) for group in problem.groups for name in (WEIGHT, CLUSTER))
    return _mean_weight(problem) if designed and se == "sandwich" else None


def _mean_weight(problem: Problem) -> Number:
    return problem._total_weight / sum((group.weight > 0).sum() for group in problem.groups)
