"""How a maximum answers a small change in one subject's weight."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.numerics.arrays import Array, FreeMatrix, FreeVector, Index
from jmjax.numerics.backend import Backend
from jmjax.optimise.settings import Settings
from jmjax.optimise.strengths import with_strengths
from jmjax.optimise.verdict import Maximum
from jmjax.optimise.weighting import penalty_factor
from jmjax.passes.problem import Problem, in_coordinates, penalised

TINY = 1e-12  # stands in for a weight of 0, so that a pass gives that subject's score too
NUDGE = 0.02  # standard errors, over which the score is differenced


class Sensitivity(NamedTuple):
    values: Float[Array, " subjects"]  # each one's log-likelihood, without their weight
    scores: Float[Array, "subjects coordinates"]  # likewise
    inverse: FreeMatrix  # of the penalised information, at the very estimate


def as_maximised(problem: Problem, settings: Settings, found: Maximum) -> Problem:
    """The problem in the maximum's coordinates, with its penalties at their full effect."""
    coordinates = replace(found.coordinates, held=problem.coordinates.held)
    problem = with_strengths(in_coordinates(problem, coordinates), found.strengths)
    return penalised(problem, penalty_factor(problem, settings.se))


def sensitivity(
    problem: Problem, settings: Settings, found: Maximum, backend: Backend
) -> Sensitivity:
    """`problem` is one `as_maximised`. The fit measured its information a little short of the top,
    so that is measured again, and the fit's inverse is corrected to suit."""
    xp, free, inverse = backend.xp, found.free, found.inverse
    groups = (replace(x, weight=xp.where(x.weight == 0, TINY, x.weight)) for x in problem.groups)
    problem = replace(problem, groups=tuple(groups))
    objective = settings.objective(problem, backend).anchored(free)
    rows, modes = objective.rows, objective.first_modes() if found.modes is None else found.modes
    # The fit did not refine the rules of those who had no weight.
    levels = xp.where(xp.abs(rows.weight) <= TINY, xp.max(found.levels), found.levels)
    finer = objective.finer(levels)
    if objective.gives_information:
        at, information = objective.informed(free, finer, modes, xp.max(finer))
        turned = objective.in_coordinates(free, information) @ inverse
    else:
        spread = xp.sqrt(xp.diagonal(inverse))
        lengths = NUDGE / xp.where(spread > 0, spread, 1)
        steps = xp.concatenate([lengths[:, None] * inverse, -lengths[:, None] * inverse])

        def slope(k: Index) -> FreeVector:
            point = (free + steps[k]).astype(free.dtype)
            return objective(point, levels, modes).scores.sum(0) - objective.ridge(point)[1]

        ups, downs = xp.split(objective.map(slope, np.arange(len(steps)), levels), 2)
        at, turned = objective(free, finer, modes), (downs - ups).T / (2 * lengths)
    # Its errors are cubed by this, and a direction that has no variance gains none.
    inverse = inverse @ (3 * np.eye(len(free), dtype=free.dtype) - 3 * turned + turned @ turned)
    weights = problem._weights
    values, scores = (rows.by_subject(x, problem.size) for x in (at.values, at.scores))
    return Sensitivity(values / weights, scores / weights[:, None], (inverse + inverse.T) / 2)
