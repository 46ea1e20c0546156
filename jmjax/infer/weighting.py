"""Weights whose scale is arbitrary, as sampling weights' is.

A fit measures its tolerances in the standard errors of its likelihood, which follow that scale. So
such weights are brought to a mean of 1 for the search, and the result is then scaled back.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jmjax.infer.problem import Problem
from jmjax.infer.verdict import Maximum
from jmjax.model.parameters.penalties import Penalties
from jmjax.model.subject import WEIGHT
from jmjax.numerics.arrays import Number
from jmjax.numerics.backend import namespace


def with_unit_weight(problem: Problem, se: str) -> tuple[Problem, Number]:
    """And the scale taken out. Under the observed information, weights that average more than 1
    are counts, and stay."""
    if not _is_weighted(problem):
        return problem, 1.0
    xp, (rows, lasso) = namespace(problem.groups), (problem.penalties.rows, problem.penalties.lasso)
    mean = problem._total_weight / sum(xp.sum(group.weight > 0) for group in problem.groups)
    scale = xp.asarray(mean if se == "sandwich" else xp.minimum(mean, 1), problem.dtype)[()]
    groups = tuple(replace(group, weight=group.weight / scale) for group in problem.groups)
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
