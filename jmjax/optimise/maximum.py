"""Maximum likelihood: rounds until they are done, under ever finer rules over time."""

from dataclasses import replace
from functools import partial

import numpy as np

from jmjax.model.events.timegrid import FINEST_TIME, TimeRule
from jmjax.numerics.backend import HOST
from jmjax.optimise import bfgs, rounds
from jmjax.optimise.ascent import Optimiser, Progress, rough_inverse, visit
from jmjax.optimise.refine import MATERIAL, TOLERANCE, Error, discounted, error_of, time_error
from jmjax.optimise.rounds import MOST_ROUNDS, Goal, Round
from jmjax.optimise.verdict import GROSS, Maximum, Status, judge
from jmjax.passes.objective import COSTLY, Objective

RETRIES = 1  # of rounds that climbed an error
LONG_ROUND = 8  # steps; fewer do not get far from where the rules were checked
SINGLE_SLACK = 0.03  # standard errors: as near the top as single precision can tell


def find_maximum(
    objective: Objective,
    max_steps: int,
    optimiser: Optimiser = bfgs.ascend,
    progress: Progress | None = None,
    slack: float = 0.01,
    tolerance: float = TOLERANCE,
    doubt_time: bool = True,
) -> Maximum:
    """Fit. It has converged if it ends within `slack` standard errors of a proper maximum.

    The rule over time is checked at the end, and with `doubt_time` also near the start. A finer one
    changes the arrays' shapes, so only the host can move to it.
    """
    slack = slack if objective.dtype == np.float64 else max(slack, SINGLE_SLACK)
    patience = 3 if optimiser is bfgs.ascend else MOST_ROUNDS
    goal, host = Goal(optimiser, progress, slack, tolerance, patience), objective.backend is HOST
    over_time = 2 * tolerance  # its check has one point fewer, and so overstates the error
    state = rounds.init(objective, max_steps)
    finite = ~state.done
    timed = any(group.timed for group in objective.problem.groups)
    if host and finite and doubt_time and timed and objective.rule.level < FINEST_TIME:
        state = rounds.step(objective, goal, state)
        error = _rough_time_error(objective, state)
        gained = state.ascent.point.value - state.ascent.history[0, 0]
        # If another rule moves the value by much of what was gained, the ascent climbed the error.
        if not error.log_likelihood < max(GROSS, gained / 10):
            again = objective.with_rule(_next_rule(objective.rule, FINEST_TIME))
            return find_maximum(again, max_steps, optimiser, progress, slack, tolerance)
        # Mend now what the last check would, so that the curvature is measured only once.
        if objective.rule.level < 1 and error.size(np) > over_time:
            objective, state = _with_finer_time(objective, state, 1)
    while True:
        if not host:
            one = partial(rounds.step, objective, goal)
            state = objective.backend.while_loop(rounds.unfinished, one, state)
            return judge(objective, state, finite, slack, tolerance, max_steps)
        objective, state = _within_checked_region(objective, goal, state)
        result = judge(objective, state, finite, slack, tolerance, max_steps)
        # A fit that is running off to infinity has an integral that no rule would settle.
        finest = FINEST_TIME if result.status in (Status.CONVERGED, Status.TIME_ERROR) else 1
        size = result.time_error.size(np)
        if objective.takes_an_anchor and objective.quadrature.finest:
            size = discounted(objective, state.levels, result.time_error, over_time)
        if objective.rule.level >= finest or not size > over_time:
            return result
        objective, state = _with_finer_time(objective, state, finest)


def _within_checked_region(
    objective: Objective, goal: Goal, state: Round
) -> tuple[Objective, Round]:
    """Rounds until they are done. One that has climbed the error of a rule is taken back, and tried
    again under finer rules. If those fail too, the fit ends where its rules were last right.

    A likelihood can rise along a ridge for ever, as when a Weibull's shape and a frailty's loading
    grow together. Far enough out, every rule has an error that is higher than any true value.
    """
    retries = RETRIES
    while not state.done:
        new = rounds.step(objective, goal, state)
        over_effects, over_time = _climbed_errors(objective, state, new)
        if not (over_effects or over_time):
            state = new
        elif retries and (over_time or np.any(new.levels > state.levels)):
            retries -= 1
            levels = new.levels if over_effects else state.levels
            if over_time:
                objective = objective.with_rule(_next_rule(objective.rule, FINEST_TIME))
            state = _afresh(objective, state._replace(levels=levels))
        else:
            state = rounds.refined(objective, goal, state)
            return objective, rounds.measured_at(objective, goal, state, np.asarray(True))
    return objective, state


def _climbed_errors(objective: Objective, old: Round, new: Round) -> tuple[bool, bool]:
    """Whether a long round has climbed the error over the effects, and that over time."""
    if new.ascent.steps - old.ascent.steps < LONG_ROUND or not objective.quadrature.finest:
        return False, False
    point = new.ascent.point
    gain = point.value - old.ascent.point.value
    allowed = max(MATERIAL.log_likelihood, gain / 10)
    fell = gain < -allowed - 2 * np.nan_to_num(old.error.log_likelihood, nan=GROSS)
    exhausted = new.levels.max() >= objective.quadrature.finest
    lost = exhausted and old.error.log_likelihood < allowed < new.error.log_likelihood
    timed = any(group.timed for group in objective.problem.groups)
    return bool(fell or lost), timed and not _rough_time_error(objective, new)[0] < allowed


def economise(objective: Objective, found: Maximum, tolerance: float) -> Maximum:
    """The same maximum under a coarser rule over time, if passes are costly and one will do."""
    if objective.work(found.levels) < COSTLY or found.time_level:
        return found
    objective = objective.with_problem(replace(objective.problem, coordinates=found.coordinates))
    fine = objective(found.free, found.levels, found.modes)
    for level in (-2, -1):
        coarse = objective.with_rule(objective.rule._replace(level=level))
        rough = coarse(found.free, found.levels, found.modes)
        if (error := error_of(objective, rough, fine, found.inverse)[0]).size(np) < tolerance:
            return found._replace(time_level=np.int32(level), time_error=error)
    return found


def _rough_time_error(objective: Objective, state: Round) -> Error:
    point, levels = state.ascent.point, objective.first_levels()
    inverse = rough_inverse(objective, point, state.reference)
    rows = objective(point.free, levels, point.modes)
    return time_error(objective, point.free, levels, rows, inverse)


def _with_finer_time(objective: Objective, state: Round, finest: int) -> tuple[Objective, Round]:
    objective = objective.with_rule(_next_rule(objective.rule, finest))
    return objective, _afresh(objective, state)


def _afresh(objective: Objective, state: Round) -> Round:
    """At the same point, under rules that have changed."""
    old = state.ascent.point
    point = visit(objective.anchored(state.anchor), old.free, state.levels, old.modes)
    return state._replace(
        ascent=state.ascent._replace(point=point),
        checked=np.nan * state.checked,
        distance=np.nan * state.distance,
        rounds=np.int32(1),
        measured=np.int32(0),
        done=np.asarray(False),
    )


def _next_rule(rule: TimeRule, finest: int) -> TimeRule:
    """Each rule is a compilation, so after the first they go up two levels at a time."""
    return rule._replace(level=min(rule.level + 1 + (rule.level > 0), finest))
