"""The steps up a likelihood: where to aim, and whether to take the point that was tried.

Far from the top, the scores' outer product steers (Berndt, Hall, Hall and Hausman, 1974), since the
Hessian may point anywhere there. Nearer, it is Newton's method, with BFGS's update for as long as
the last Hessian serves. See chapters 3 and 6 of Nocedal and Wright, Numerical Optimization (2006).
"""

import numpy as np

from jmjax.model.parameters.singular import log_scale, near_boundary, shrinkage
from jmjax.numerics.arrays import Flag, FreeMatrix, FreeVector, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import inverse_root
from jmjax.optimise.ascent import Point, guarded, newton_step, record, within_reach
from jmjax.optimise.fit_state import Answer, Goal, Search, State, climbed
from jmjax.passes.objective import Objective

LEAST_GAIN = 1e-4  # of what the slope promises: Armijo's condition
LEAST_BEND = 1e-6  # of what the model expects, for the change in slope to be worth learning from
MOST_BEND = 1.8  # a step with more has overshot the top by nearly as much as it was short
VALUE_NOISE = 0.1  # the integration error in a gain, for each standard error moved
LEAST_DAMPING = 0.02
MOST_SHRINKAGE = 0.6  # of a standard deviation in one early step, in a model that is not regular


def aimed(objective: Objective, goal: Goal, metric: FreeMatrix, state: State) -> Search:
    """The search along the line to the top. One that has begun keeps its length.

    `metric` is the `guarded` outer product of the scores.
    """
    xp, ascent, search = objective.xp, state.ascent, state.search
    direction, gradient = newton_step(objective, ascent.point, ascent.inverse)
    distance = slope = gradient @ ascent.inverse @ gradient
    if objective.gives_information:

        def damped() -> tuple[FreeVector, Scalar]:
            extra = search.damping * ascent.inverse @ metric
            inverse = xp.linalg.solve(np.eye(len(extra), dtype=extra.dtype) + extra, ascent.inverse)
            direction, gradient = newton_step(objective, ascent.point, inverse)
            return direction, gradient @ direction

        direction, slope = objective.backend.cond(
            search.damping > 0, damped, lambda: (direction, slope)
        )
    length, coordinates = within_reach(objective, direction), objective.problem.coordinates
    if not objective.problem.density.is_regular:
        # There may be a local maximum with a variance near 0, into which that variance could fall
        # while the mean curve is still far off.
        lost = shrinkage(coordinates, ascent.point.free, direction) * xp.isnan(state.safe.error)
        length = xp.minimum(length, MOST_SHRINKAGE / xp.maximum(lost, MOST_SHRINKAGE))
    return search._replace(
        direction=direction,
        slope=slope,
        exactness=_exactness(objective, goal, metric, ascent.point),
        distance=distance,
        length=xp.where(search.tries > 0, search.length, length),
    )


def _exactness(objective: Objective, goal: Goal, metric: FreeMatrix, point: Point) -> Scalar:
    """How near the top the curvature must be measured. Beside a singular covariance it changes
    within a small share of a standard error."""
    limits, coordinates = goal.limits, objective.problem.coordinates
    if coordinates.unit is None or objective.dtype != np.float64 or goal.optimiser is not None:
        return objective.xp.asarray(limits.slack, objective.dtype)
    beside = near_boundary(coordinates, point.free, metric, limits.bending, np.inf).any()
    return limits.slack * objective.xp.where(beside, 0.1, 1)


def wanted_distance(objective: Objective, goal: Goal, state: State) -> Scalar:
    """Its square. There is no use in climbing more finely than the rule is known to be right."""
    xp, limits = objective.xp, goal.limits
    # The last step, which needs no pass, is the more exact the better the Hessian is.
    share = 3 if objective.gives_information or objective.dtype != np.float64 else 10
    finest = xp.minimum(limits.slack / share, state.search.exactness / 3)
    known = xp.nan_to_num(state.refinement.error.estimates / 3, nan=limits.first_goal)
    return xp.maximum(xp.minimum(known, limits.first_goal), finest) ** 2


def wants_hessian(objective: Objective, goal: Goal, state: State) -> Flag:
    """Whether the point that is tried next should come with one.

    It costs several plain passes, so slow steps must first have cost as much.
    """
    search, limits = state.search, goal.limits
    slow = (search.distance > limits.slow**2 * search.before) & (search.age >= limits.hessian_cost)
    wanted = slow | is_ending(objective, goal, state) | (state.verdicts > 0)
    offered = goal.newton and objective.gives_information
    return offered & wanted & ~state.nearly_flat & (search.distance < limits.remote**2)


def is_ending(objective: Objective, goal: Goal, state: State) -> Flag:
    """Whether the next step should be the last, so that its Hessian can give the standard errors.

    The distance is expected to shrink by the same share as it last did.
    """
    search, offered = state.search, goal.newton and objective.gives_information
    arrives = search.distance**2 < search.before * search.exactness**2 / 4
    near = (search.distance < goal.limits.first_goal**2) & (search.tries == 0)
    return offered & arrives & near & (state.checks > 0)


def is_better(objective: Objective, state: State, new: Point) -> Flag:
    xp, old, search = objective.xp, state.ascent.point, state.search
    gain, expected = new.value - old.value, search.length * search.slope
    bend = (new.free - old.free) @ (old.gradient - new.gradient)
    # Near the top, the value and the gradient disagree by the integration error, and the gradient
    # is the one to follow.
    rounding = 100 * np.finfo(objective.dtype).eps * xp.abs(old.value)
    noise = VALUE_NOISE * search.length * xp.sqrt(search.slope) + rounding
    level = (gain > -noise) & (expected < 1) & (bend < MOST_BEND * expected) & (bend > 0)
    return ((gain > LEAST_GAIN * expected) | level) & xp.isfinite(new.value + xp.sum(new.outer))


def advanced(objective: Objective, goal: Goal, answer: Answer, state: State) -> State:
    """At the point that was tried."""
    xp, limits, new = objective.xp, goal.limits, answer.point
    ascent, search = state.ascent, state.search
    moved, change = new.free - ascent.point.free, ascent.point.gradient - new.gradient
    early = (ascent.steps < limits.early_steps) & xp.isnan(state.shape.values[0])
    telling = moved @ change > LEAST_BEND * search.length**2 * search.slope
    far = search.distance > xp.where(early, limits.far, limits.remote) ** 2
    inverse = objective.backend.cond(
        far & ~(telling & _is_crawling(objective, goal, state)),
        lambda: _damped_inverse(objective, new, state.reference, search.distance),
        lambda: _updated(ascent.inverse, moved, change, telling),
    )
    trusted = new.value - ascent.point.value > search.length * search.slope / 4
    damping = xp.where(trusted, search.damping / 3, search.damping) * ~state.nearly_flat
    search = search._replace(damping=damping * (damping > LEAST_DAMPING / 100))
    return state._replace(
        ascent=record(objective, ascent, new, inverse),
        rows=answer.rows,
        search=search._replace(before=search.distance, tries=xp.int32(0)),
    )


def _is_crawling(objective: Objective, goal: Goal, state: State) -> Flag:
    """With many visits each, all the subjects can pull the same way for a long time. The outer
    product is then mostly the square of that pull, and its steps are far too short. BFGS's are not.
    The sign of it is a squared distance that stays near the number of subjects."""
    problem, limits = objective.problem, goal.limits
    alike = state.search.distance > max(problem.size / 5, limits.remote**2)
    safe = problem.density.is_regular and problem.density.classes is None
    return alike & (state.ascent.steps >= limits.early_steps // 2) & safe


def retreated(objective: Objective, goal: Goal, answer: Answer, state: State) -> State:
    """With a shorter step to try, or stalled. A stall may be a rule's fault, and calls for a check.

    Newton's step fails along the directions in which the Hessian is weak. So it is first damped
    there (Levenberg, 1944; Marquardt, 1963), and the rest of it is kept.
    """
    xp, search = objective.xp, state.search
    gain, expected = answer.point.value - state.ascent.point.value, search.length * search.slope
    best = expected / (2 * (expected - gain))  # the top of the parabola through both
    shorter = search.length * xp.clip(xp.where(xp.isfinite(best), best, 0), 0.1, 0.5)
    if objective.gives_information:
        damps = ~xp.isnan(state.shape.values[0]) & ~state.nearly_flat & (search.damping < 1)
        damping = xp.where(damps, xp.maximum(5 * search.damping, LEAST_DAMPING), search.damping)
        shorter = xp.where(damps, search.length, shorter)
        search = search._replace(damping=damping)
    # A step that fails though it is tiny has met the integration error.
    tiny = search.length**2 * search.slope < wanted_distance(objective, goal, state) / 10
    stalled = (search.tries >= goal.limits.halvings) | tiny & (search.tries > 0)
    tries = xp.where(stalled, 0, search.tries + 1)
    return climbed(state, stalled=stalled)._replace(
        search=search._replace(length=shorter, tries=tries, resting=stalled),
        error_at=xp.where(stalled, np.nan, state.error_at),
    )


def woken(objective: Objective, goal: Goal, state: State, wanted: Flag = np.True_) -> State:
    """Ready for another leg, if that is wanted."""
    xp, ascent = objective.xp, state.ascent
    pause = xp.minimum(ascent.steps + goal.limits.leg, goal.max_steps)
    state = climbed(
        state, pause=xp.where(wanted, pause, ascent.pause), stalled=ascent.stalled & ~wanted
    )
    return state._replace(
        search=state.search._replace(resting=xp.where(wanted, False, state.search.resting))
    )


def _damped_inverse(
    objective: Objective, point: Point, reference: FreeMatrix, distance: Scalar
) -> FreeMatrix:
    """While the means are far off, variances and correlations make up for it. Damping keeps them
    from a boundary, whence they would be slow to return."""
    coordinates = objective.problem.coordinates
    weights = coordinates.bounded.astype(objective.dtype) / log_scale(coordinates, point.free) ** 2
    root = inverse_root(
        guarded(objective, point, reference) + distance * objective.xp.diag(weights)
    )
    return root @ root.T


def _updated(
    inverse: FreeMatrix, moved: FreeVector, change: FreeVector, wanted: Flag
) -> FreeMatrix:
    xp, bend, pulled = namespace(inverse), moved @ change, inverse @ change
    cross = xp.outer(moved, pulled)
    grown = (1 + change @ pulled / bend) * xp.outer(moved, moved) - cross - cross.T
    return xp.where(wanted, grown / bend, 0) + inverse
