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
from jmjax.numerics.backend import namespace


def at_unit_weight(problem: Problem, se: str, solve: Callable[[Problem], Maximum]) -> Maximum:
    """Under the observed information, weights that average more than 1 are counts, and stay."""
    if not any(group.carries(WEIGHT) for group in problem.groups):
        return solve(problem)
    xp, (rows, lasso) = namespace(problem.groups), (problem.penalties.rows, problem.penalties.lasso)
    mean = problem._total_weight / sum(xp.sum(group.weight > 0) for group in problem.groups)
    scale = xp.asarray(mean if se == "sandwich" else xp.minimum(mean, 1), problem.dtype)[()]
    groups = tuple(replace(group, weight=group.weight / scale) for group in problem.groups)
    penalties = Penalties(
        rows=None if rows is None else rows / xp.sqrt(scale),
        lasso=None if lasso is None else lasso / scale,
    )
    found = solve(replace(problem, groups=groups, penalties=penalties))
    return found._replace(
        log_likelihood=found.log_likelihood * scale,
        penalty=found.penalty * scale,
        gradient=found.gradient * scale,
        inverse=found.inverse / scale,
        outer=found.outer * scale**2,
        history=found.history * xp.where(np.arange(found.history.shape[1]) == 0, scale, 1),
    )
