"""Checking the information under finer rules than those that measured it.

Where the effects' posteriors are ragged, a rule can give the right estimates and the wrong standard
errors. Where nested rules are costly, far coarser ones usually give the right standard errors, and
so are tried first. The whole information would take a pass for each coordinate, so it is measured
again along only a few random directions. Their mean square discrepancy bounds the error in each
variance, on average (Hutchinson, 1990).
"""

import numpy as np
from jaxtyping import Float

from jmjax.numerics.arrays import Array, Flag, FreeMatrix, FreeVector, Levels
from jmjax.optimise import probing
from jmjax.optimise.curvature import LITTLE_INFORMATION, SOME_INFORMATION
from jmjax.optimise.fit_state import Answer, Goal, Opinion, State
from jmjax.optimise.refine import AFFORDABLE, MATERIAL, Refinement
from jmjax.passes.objective import Objective

DIRECTIONS = 3  # each takes two passes
MOST_RISES = 3  # of the rules, before the fit is judged not to have converged
FAR_OUT = 0.15  # an error for which costly rules do not rise again, as they seldom mend it
MANY_COORDINATES = 24  # for coarse rules and their check to take less time than the fit's rules
COARSE = 1  # the level that is then tried first


def is_sought(objective: Objective, goal: Goal) -> bool:
    quadrature, size = objective.quadrature, objective.problem.coordinates.size
    suited = objective.takes_an_anchor or quadrature.inner is not None and size >= MANY_COORDINATES
    return goal.checks_information and suited and quadrature.finest > 0


def coarsened(objective: Objective, state: State) -> Refinement:
    """With coarse rules for the information, if the present ones are nested and costly."""
    xp, old = objective.xp, state.refinement
    costly = xp.mean(objective.cost(old.for_information)) > AFFORDABLE[True]
    tried = costly & (state.opinion.rises == 0) & (not objective.takes_an_anchor)
    return old._replace(enough=xp.where(tried, xp.minimum(old.levels, COARSE), old.enough))


def no_opinion(objective: Objective) -> Opinion:
    xp, size = objective.xp, objective.problem.coordinates.size
    slopes = xp.zeros((2 * DIRECTIONS, size), objective.dtype)
    return Opinion(xp.int32(0), slopes, slopes[0, 0], slopes[0] * np.nan, xp.int32(0))


def is_due(objective: Objective, state: State) -> Flag:
    xp, refinement = objective.xp, state.refinement
    coarser = xp.any(refinement.for_information < refinement.levels) | (state.opinion.rises > 0)
    sound = refinement.error.estimates <= MATERIAL.estimates
    # Beside a singular covariance an axis can be flat, and the fit still have standard errors.
    flat = state.probes.flat & ~probing.in_the_root(objective, state.shape, state.reference)
    wanted = sound & (coarser | objective.takes_an_anchor) & ~xp.any(flat)
    return wanted & ~xp.all(state.opinion.at == state.shape_at)


def finer_levels(state: State) -> Levels:
    return state.refinement.for_information + 1


def _white_axes(objective: Objective, state: State) -> FreeMatrix:
    """The curvature's axes, a standard error long. Beside a singular covariance, some have next to
    no information and no bearing on the parameters. Those are left out."""
    xp, shape = objective.xp, state.shape
    in_root = probing.in_the_root(objective, shape, state.reference)
    kept = shape.values > xp.where(in_root, LITTLE_INFORMATION, SOME_INFORMATION)
    return shape.axes * kept / xp.sqrt(xp.where(kept, shape.values, 1))


def _signs(objective: Objective) -> Float[Array, "directions coordinates"]:
    shape = DIRECTIONS, objective.problem.coordinates.size
    return np.random.default_rng(0).choice([-1, 1], shape).astype(objective.dtype)


def _step_length(objective: Objective) -> float:
    return 1e-4 if objective.dtype == np.float64 else 0.05


def offset_for(objective: Objective, state: State) -> FreeVector:
    """From the point to where the next slope is wanted."""
    signs = objective.xp.asarray(np.vstack([_signs(objective), -_signs(objective)]))
    return _step_length(objective) * _white_axes(objective, state) @ signs[state.opinion.turn]


def with_opinion(objective: Objective, goal: Goal, answer: Answer, state: State) -> State:
    """After the last slope, the error is known. If it is too large, the curvature must be measured
    again under the finer rules."""
    xp, old, white = objective.xp, state.opinion, _white_axes(objective, state)
    here = np.arange(2 * DIRECTIONS)[:, None] == old.turn
    slopes, complete = xp.where(here, answer.point.gradient, old.slopes), here[-1, 0]
    bends = (slopes[DIRECTIONS:] - slopes[:DIRECTIONS]) @ white / (2 * _step_length(objective))
    spread = xp.sqrt(xp.sum(white**2, 1))
    gaps = (bends - _signs(objective)) @ white.T / xp.where(spread > 0, spread, 1)
    error = xp.max(xp.sqrt(xp.mean(gaps**2, 0))) / 2
    levels, finest = state.refinement.for_information, objective.finest
    costly = (old.rises > 0) & (xp.mean(objective.cost(levels)) > AFFORDABLE[True])
    may_rise = (old.rises < MOST_RISES) & xp.any(levels < finest) & ~(costly & (error > FAR_OUT))
    rises = complete & may_rise & ~(error <= goal.limits.standard_errors)
    enough = xp.where(rises, xp.minimum(levels + 1, finest), state.refinement.enough)
    return state._replace(
        opinion=Opinion(
            xp.where(complete, 0, old.turn + 1),
            slopes,
            xp.where(complete, error, old.error),
            xp.where(complete & ~rises, state.shape_at, np.nan),
            old.rises + rises,
        ),
        refinement=state.refinement._replace(enough=enough),
        shape_at=xp.where(rises, np.nan, state.shape_at),
    )
