"""One round of a fit: ascend, refine the integrals, and if they held, measure the curvature."""

from typing import NamedTuple

import numpy as np

from jmjax.numerics.arrays import Array, Flag, FreeMatrix, FreeVector, Index, Levels, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import inverse_root
from jmjax.optimise import curvature, saddle
from jmjax.optimise.ascent import (
    Ascent,
    Optimiser,
    Progress,
    decrement,
    guarded,
    newton_step,
    rough_inverse,
    summarise,
    visit,
)
from jmjax.optimise.curvature import NO_INFORMATION, Curvature
from jmjax.optimise.refine import FAR, MATERIAL, Error, refine
from jmjax.passes.objective import Evaluation, Objective

MOST_ROUNDS = 20
FIRST_GOAL = 0.22  # standard errors from the top, while the integration error is unknown
LEG = 25  # steps, after which the rules are checked even if the top has not been reached
CREEPING = 0.1  # a gain in a whole leg, below which it is time to look at the curvature
ADRIFT = 9e3  # times the first variance: nearly all that `guarded` allows
TETHER = 0.7  # standard errors from an anchor, past which the rules are placed afresh
# A move within both of these leaves the integration error of a near-normal posterior as it was.
SAME_ERROR = 0.5  # standard errors of the cohort's estimates
SAME_ERROR_EACH = 0.01  # standard errors of one average subject's, as if fitted alone


class Goal(NamedTuple):
    """What stays the same from round to round."""

    optimiser: Optimiser
    progress: Progress | None
    slack: float  # in standard errors from the top
    tolerance: float  # of the integration error
    patience: int  # how often to measure the curvature before giving up


class Round(NamedTuple):
    ascent: Ascent
    reference: FreeMatrix  # the scores' outer product at the start
    levels: Levels
    enough: Levels  # as in `Refined`
    anchor: FreeVector  # where the rules are placed; nan while they go along with the ascent
    error: Error
    checked: FreeVector  # where that was measured; nan until it has been
    shape: Curvature
    distance: Scalar  # to the top; nan until the curvature has been measured
    rounds: Index
    measured: Index  # how often it has been
    done: Flag


def init(objective: Objective, max_steps: int, levels: Levels | None = None) -> Round:
    """It is `done` at once if the likelihood is not finite at the start."""
    xp, problem = objective.xp, objective.problem
    levels = objective.first_levels() if levels is None else levels
    point = visit(objective, problem.initial, levels, objective.first_modes())
    reference = guarded(objective, point, 0)
    if problem.density.classes and problem.guessed is not None:
        # These start near the top, where a parameter on its way to infinity has no scores left.
        early = visit(objective, problem.coordinates.free(problem.guessed), levels, point.modes)
        reference = (reference + xp.where(xp.isfinite(early.outer.sum()), early.outer, 0)) / 2
        root = inverse_root(guarded(objective, point, reference))
    else:
        root = inverse_root(reference)
    row = xp.concatenate([xp.reshape(point.value, 1), point.free])
    history = xp.where(np.arange(max_steps + 1)[:, None] == 0, row, np.nan)
    unknown, zero = xp.full((), np.nan, objective.dtype), xp.int32(0)
    return Round(
        ascent=Ascent(point, root @ root.T, zero, history, xp.asarray(False), xp.int32(max_steps)),
        reference=reference,
        levels=levels,
        enough=levels - 1,
        anchor=unknown * point.free,
        error=Error(unknown, unknown),
        checked=unknown * point.free,
        shape=Curvature(root, unknown * point.free),
        distance=unknown,
        rounds=zero,
        measured=zero,
        done=~xp.isfinite(point.value + xp.sum(point.outer)),
    )


def step(objective: Objective, goal: Goal, state: Round) -> Round:
    xp = objective.xp
    finest = (goal.slack / (10 if objective.dtype == np.float64 else 3)) ** 2
    # There is no use in ascending more finely than the rule is known to be right.
    known = xp.nan_to_num(state.error.estimates / 3, nan=FIRST_GOAL)
    wanted = xp.maximum(xp.minimum(known, FIRST_GOAL) ** 2, finest).astype(objective.dtype)
    held, most = objective.anchored(state.anchor), len(state.ascent.history) - 1
    leg = state.ascent._replace(pause=xp.minimum(state.ascent.steps + LEG, most).astype(np.int32))
    ascent = goal.optimiser(held, leg, state.levels, state.reference, wanted, goal.progress)
    paused = (ascent.steps == leg.pause) & (ascent.point.value > leg.point.value + CREEPING)
    new = state._replace(ascent=ascent, rounds=state.rounds + ~paused)
    new = _refined_if_need_be(objective, goal, new)
    last = (ascent.steps >= most) | (new.rounds >= MOST_ROUNDS)
    could_be_finer = (known > 2 * new.error.estimates) & (wanted > 4 * finest)
    stuck = (ascent.steps == state.ascent.steps) & xp.isfinite(state.distance)
    again = xp.any(new.levels > state.levels) | could_be_finer | paused
    if objective.takes_an_anchor:
        # Rules that are placed afresh have another top, within their error.
        afresh = xp.all(new.anchor == ascent.point.free) & (ascent.steps > state.ascent.steps)
        again |= afresh & (decrement(objective, new.ascent.point, new.ascent.inverse) > wanted)
    return objective.backend.cond(
        again & ~last,
        lambda: new._replace(distance=np.nan * new.distance, done=xp.asarray(False)),
        lambda: measured_at(objective, goal, new, last | stuck),
    )


def unfinished(state: Round) -> Flag:
    return ~state.done


def near_enough(slack: float, error: Error) -> Scalar:
    """How near the top is near enough: it is only known to within the integration error."""
    xp = namespace(error)
    return xp.maximum(slack, xp.minimum(2 * error.estimates, MATERIAL.estimates))


def _announce(goal: Goal, state: Round, doing: str) -> None:
    if goal.progress is not None:
        goal.progress(int(state.ascent.steps), float(state.ascent.point.value), doing)


def _refined_if_need_be(objective: Objective, goal: Goal, state: Round) -> Round:
    """Measuring the error takes the costliest passes of a fit, so a short move keeps the last."""
    problem, ascent = objective.problem, state.ascent
    if not problem.density.near_normal or problem.density.has_boundary:
        return refined(objective, goal, state)
    moved = ascent.point.free - state.checked
    reach = min(SAME_ERROR**2, SAME_ERROR_EACH**2 * problem.size)
    near = moved @ guarded(objective, ascent.point, state.reference) @ moved < reach
    sound = (state.error.size(objective.xp) <= goal.tolerance) & ~ascent.stalled
    return objective.backend.cond(
        near & sound, lambda: state, lambda: refined(objective, goal, state)
    )


def refined(objective: Objective, goal: Goal, state: Round) -> Round:
    _announce(goal, state, "checking the integrals")
    xp, ascent, reference = objective.xp, state.ascent, state.reference
    free, metric = ascent.point.free, guarded(objective, ascent.point, reference)
    root = inverse_root(metric)
    inverse, anchor = root @ root.T, state.anchor
    if objective.takes_an_anchor:
        moved = xp.nan_to_num(free - anchor)
        kept = xp.all(xp.isfinite(anchor)) & (moved @ metric @ moved < TETHER**2)
        anchor = xp.where(kept, anchor, free)
        objective = objective.anchored(anchor)

    def remaining(rows: Evaluation) -> Array:
        squared = decrement(objective, summarise(objective, free, rows), inverse)
        # A stall asks for a finer rule: much finer, unless that may be very costly.
        caution = 3 if objective.problem.density.is_regular else 1.5
        return xp.sqrt(squared) / xp.where(ascent.stalled, caution, 1)

    # In some direction, the scores have all but lost the information that they began with.
    adrift = xp.linalg.eigvalsh(xp.nan_to_num(root.T @ reference @ root))[-1] > ADRIFT
    so_far = state.levels, state.enough, ascent.point.modes
    levels, rows, error, enough = refine(
        objective, free, *so_far, inverse, goal.tolerance, remaining, adrift
    )
    point = summarise(objective, free, rows)
    # What BFGS learnt from a rule that was far out is worth less than the new scores.
    misled = xp.any(levels > state.levels) & (decrement(objective, point, inverse) > 1)
    learnt = xp.where(misled, rough_inverse(objective, point, reference), ascent.inverse)
    ascent = ascent._replace(point=point, inverse=learnt)
    if objective.takes_an_anchor:
        anchor = xp.where(~kept & (decrement(objective, point, inverse) > FAR**2), np.nan, anchor)
    return state._replace(
        ascent=ascent, levels=levels, enough=enough, anchor=anchor, error=error, checked=free
    )


def measured_at(objective: Objective, goal: Goal, state: Round, last: Flag) -> Round:
    """With the curvature, and from it the distance to the top and whether to stop."""
    _announce(goal, state, "finding the standard errors")
    xp, point, error = objective.xp, state.ascent.point, state.error
    objective = objective.anchored(state.anchor)
    cheaper = xp.where(state.enough < 0, state.levels, state.enough)
    shape = curvature.observe(objective, point, cheaper, state.reference, error.estimates)
    # Where there is no information at all, a gradient of rounding errors is no distance.
    seen = shape.inverse(xp, xp.abs(shape.values) > NO_INFORMATION)
    _, gradient = newton_step(objective, point, shape.inverse(xp))
    distance = xp.sqrt(xp.abs(gradient @ seen @ gradient))
    # More rounds at the costliest rules would not make a fit with this error a sound one.
    ragged = objective.quadrature.finest > 0 and not objective.problem.density.near_normal
    hopeless = (error.estimates > MATERIAL.estimates) & ragged | (state.measured >= goal.patience)
    state = state._replace(
        ascent=state.ascent._replace(inverse=seen),
        shape=shape,
        distance=distance,
        measured=state.measured + 1,
        done=(distance <= near_enough(goal.slack, error)) | hopeless | last,
    )
    if objective.problem.coordinates.unit is None:
        return state
    left, point = saddle.leave_saddle(objective, point, state.levels, shape, state.reference)

    def moved() -> Round:
        inverse = rough_inverse(objective, point, state.reference)
        return state._replace(
            ascent=state.ascent._replace(point=point, inverse=inverse),
            distance=np.nan * distance,
            measured=state.measured - 1,
            done=xp.asarray(state.rounds >= MOST_ROUNDS),
        )

    return objective.backend.cond(left, moved, lambda: state)
