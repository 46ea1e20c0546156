"""Maximum likelihood: the driver, under ever finer rules over time where those can be had."""

from dataclasses import replace

import numpy as np

from jmjax.model.events.timegrid import FINEST_TIME, TimeRule
from jmjax.optimise import driver
from jmjax.optimise.fit_state import Goal
from jmjax.optimise.refine import error_of
from jmjax.optimise.rule_checks import (
    can_refine_time,
    climbed_time_error,
    taken_back,
    time_is_coarse,
)
from jmjax.optimise.verdict import Maximum, Status, judge
from jmjax.passes.objective import COSTLY, Objective


def find_maximum(objective: Objective, goal: Goal) -> Maximum:
    """Fit. It has converged if it ends within the goal's slack of a proper maximum."""
    goal = goal.suited(objective.problem)
    state = driver.init(objective, goal)
    while True:
        state = driver.drive(objective, goal, state)
        if not can_refine_time(objective):
            return _with_nuisance(objective, judge(objective, goal, state))
        finest = 1
        if not state.needs_finer_time:
            found = judge(objective, goal, state)
            # A fit that is running off to infinity has an integral that no rule would settle.
            finest = FINEST_TIME if found.status in (Status.CONVERGED, Status.TIME_ERROR) else 1
            if objective.rule.level >= finest or not time_is_coarse(objective, goal, state):
                return _with_nuisance(objective, found)
        elif climbed_time_error(goal, state) and not state.checks:
            objective = objective.with_rule(_next_rule(objective.rule, FINEST_TIME))
            state = driver.init(objective, goal)
            continue
        elif climbed_time_error(goal, state):
            finest = objective.rule.level if state.retreats else FINEST_TIME
            state = taken_back(state, state.retreats == 0)
        if objective.rule.level < finest:
            objective = objective.with_rule(_next_rule(objective.rule, finest))
            state = state._replace(last=np.False_, checks=np.int32(1), verdicts=np.int32(0))
        state = driver.resumed(objective, goal, state)


def _with_nuisance(objective: Objective, found: Maximum) -> Maximum:
    if objective.problem.density.is_separable or found.status == Status.NOT_FINITE:
        return found
    nuisance = objective.nuisance(found.free, found.levels, found.modes)
    assert nuisance is not None
    outer = found.outer if nuisance.outer is None else nuisance.outer
    return found._replace(outer=outer, nuisance=nuisance._replace(outer=None))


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


def _next_rule(rule: TimeRule, finest: int) -> TimeRule:
    """Each rule is a compilation, so after the first they go up two levels at a time."""
    return rule._replace(level=min(rule.level + 1 + (rule.level > 0), finest))
