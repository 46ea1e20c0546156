"""What a fit does about the errors of its rules: it refines them, or goes back to where they held.

A likelihood can rise along a ridge for ever, as when a Weibull's shape and a frailty's loading grow
together. Far enough out, every rule has an error that is higher than any true value. So a leg that
has climbed such an error is taken back and tried under finer rules. If those fail too, the fit ends
where its rules were last right.
"""

import numpy as np

from jmjax.numerics.arrays import Flag, FreeMatrix, Scalar
from jmjax.numerics.backend import namespace
from jmjax.optimise.ascent import LEAST_INFORMATION, decrement, summarise
from jmjax.optimise.climbing import woken
from jmjax.optimise.fit_state import Answer, Goal, Safe, State, climbed, standing_at
from jmjax.optimise.limits import LIMITS
from jmjax.optimise.refine import MATERIAL, discounted, error_of, raised
from jmjax.passes.objective import Objective


def can_refine_time(objective: Objective) -> bool:
    return objective.may_refine_time and objective.rule.can_be_finer


def time_is_coarse(objective: Objective, goal: Goal, state: State) -> Flag:
    """The check has one point fewer than the rule, and so overstates its error."""
    allowed, size = 2 * goal.limits.tolerance, state.time_error.size(objective.xp)
    if objective.takes_an_anchor and objective.quadrature.finest:
        size = discounted(objective, state.refinement.levels, state.time_error, allowed)
    return size > allowed


def climbed_time_error(goal: Goal, state: State) -> Flag:
    """Whether the other rule over time moves the value by much of what the last leg gained."""
    xp, first = namespace(state.safe), state.checks == 0
    allowed = xp.maximum(_allowed(state), first * goal.limits.gross)
    return (first | _went_far(goal, state)) & ~(state.time_error.log_likelihood < allowed)


def _allowed(state: State) -> Scalar:
    gain = state.ascent.point.value - state.safe.value
    return namespace(gain).fmax(MATERIAL.log_likelihood, gain / 10)


def _went_far(goal: Goal, state: State) -> Flag:
    """From the safe point. Along a flat direction, one of Newton's steps can be enough."""
    steps = state.ascent.steps - state.safe.steps
    change = namespace(steps).abs(state.ascent.point.value - state.safe.value)
    leapt = change > goal.limits.leap + state.safe.error  # never at the start, where that is nan
    return (steps >= goal.limits.long_leg) | (steps > 0) & leapt


def taken_back(state: State, again: Flag) -> State:
    """At the safe point: to try `again` under the present rules, or else to end under its own,
    as if the checks had run out."""
    xp, safe = namespace(state.safe), state.safe
    levels = xp.where(again, state.refinement.levels, safe.levels)
    return standing_at(climbed(state, steps=safe.steps), safe.free)._replace(
        refinement=state.refinement._replace(levels=levels),
        retreats=state.retreats + 1,
        checks=xp.where(again, state.checks, LIMITS.most_checks),
        last=xp.logical_not(again),
    )


def with_time_error(
    objective: Objective, goal: Goal, inverse: FreeMatrix, answer: Answer, state: State
) -> State:
    error = error_of(objective, state.rows, answer.rows, inverse)[0]
    state = state._replace(time_error=error, time_error_at=state.ascent.point.free)
    if not can_refine_time(objective):
        return state
    # The first refinement is made at once, so that the curvature need be measured only after it.
    early = time_is_coarse(objective, goal, state) & (objective.rule.level < 1)
    needed = early | climbed_time_error(goal, state)
    return state._replace(needs_finer_time=objective.xp.where(state.last, False, needed))


def with_effects_error(
    objective: Objective, goal: Goal, inverse: FreeMatrix, answer: Answer, state: State
) -> State:
    """Some rows have been found at their next level. Those that need it take that level."""
    xp, ascent, density = objective.xp, state.ascent, objective.problem.density
    # A stall asks for a finer rule: much finer, unless that may be very costly.
    caution = xp.where(ascent.stalled, 3 if density.is_regular else 1.5, 1)
    distance = xp.sqrt(decrement(objective, ascent.point, inverse))
    # In some direction, the scores have all but lost the information that they began with.
    running_off = xp.sum(inverse * state.reference) > 0.9 / LEAST_INFORMATION
    facts = inverse, goal.limits.tolerance, distance / caution, running_off
    refinement, rows = raised(objective, state.refinement, state.rows, answer.rows, *facts)
    point = summarise(objective, ascent.point.free, rows)
    # What BFGS learnt from a rule that was far out is worth less than the new scores.
    misled = refinement.has_risen & (distance > 1)
    state = climbed(state, point=point, inverse=xp.where(misled, inverse, ascent.inverse))
    state = state._replace(refinement=refinement, rows=rows)
    return objective.backend.when(
        ~xp.any(refinement.pending), lambda state: _checked(objective, goal, distance, state), state
    )


def _checked(objective: Objective, goal: Goal, distance: Scalar, state: State) -> State:
    """The end of a check, at which no row needs a finer rule or can have one."""
    xp, limits, safe = objective.xp, goal.limits, state.safe
    ascent, (levels, _, _, _, risen, error) = state.ascent, state.refinement
    free, gain, allowed = ascent.point.free, ascent.point.value - safe.value, _allowed(state)
    fell = gain < -allowed - 2 * xp.nan_to_num(safe.error, nan=limits.gross)
    exhausted = xp.any((levels >= objective.finest) & (np.asarray(objective.finest) > 0))
    lost = exhausted & (safe.error < allowed) & (allowed < error.log_likelihood)
    astray = (fell | lost) & _went_far(goal, state) & objective.is_refinable & ~state.last

    def go_on(state: State) -> State:
        paused = (ascent.steps >= ascent.pause) & (gain > limits.creeping)
        checks = state.checks + (~paused | (state.checks == 0))
        placed = xp.all(state.anchor == free)
        news = risen | xp.isnan(safe.error) | placed & (ascent.steps > safe.steps)
        return woken(objective, goal, state, paused | news)._replace(
            anchor=xp.where(placed & (distance > limits.far), np.nan, state.anchor),
            error_at=free,
            shape_at=xp.where(risen, np.nan, state.shape_at),
            safe=Safe(free, ascent.point.value, error.log_likelihood, ascent.steps, levels),
            checks=checks,
            last=state.last | (checks >= limits.most_checks),
        )

    def go_back(state: State) -> State:
        return woken(objective, goal, taken_back(state, risen & (state.retreats == 0)))

    state = state._replace(refinement=state.refinement._replace(has_risen=np.False_))
    return objective.backend.switch(xp.int32(astray), [go_on, go_back], state)
