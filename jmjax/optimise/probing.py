"""Passes beside the point where a fit has ended, where the curvature leaves a doubt.

At a singular covariance the gradient is 0 whether or not it is the top, so the ways off that
boundary are tried. And along a ridge, or under separation, the information all but vanishes: a
tenth of a standard error away, the slope is then nothing like what that information predicts.
"""

import numpy as np

from jmjax.model.parameters import singular
from jmjax.numerics.arrays import Array, Flag, FreeMatrix, FreeVector
from jmjax.optimise.ascent import within_reach
from jmjax.optimise.curvature import LITTLE_INFORMATION, NO_INFORMATION, SOME_INFORMATION, Curvature
from jmjax.optimise.fit_state import Answer, Goal, Probes, State, standing_at
from jmjax.passes.objective import Objective

LONGEST_ESCAPE = 6.0  # in the standard errors at the start
FROM_NOTHING = 0.3  # the longest step of a pivot
SHARES = 3.0 ** -np.arange(5)  # of the longest step, which are tried in turn
MOST_WAYS = 5
LEAST_RISE = 1e-4  # in the log-likelihood: with less, the boundary is as good as the top
PROBE = 0.1  # standard errors


def _escapes(objective: Objective) -> int:
    return MOST_WAYS * len(SHARES) * (objective.problem.coordinates.unit is not None)


def no_probes(objective: Objective) -> Probes:
    xp, size = objective.xp, objective.problem.coordinates.size
    count = _escapes(objective) + 2 * size
    return Probes(
        xp.zeros((count, size), objective.dtype), *(xp.zeros(n, bool) for n in (count, size))
    )


def may_escape(objective: Objective, state: State) -> Flag:
    """Whether a verdict has left some way off the boundary to try, before any more steps."""
    untried = objective.xp.any(state.probes.untried[: _escapes(objective)])
    return untried & (state.verdict_step == state.ascent.steps)


def in_the_root(objective: Objective, shape: Curvature, reference: FreeMatrix) -> Array:
    """Which axes lie mostly in the root of the effects' covariance."""
    if (coordinates := objective.problem.coordinates).unit is None:
        return np.zeros(coordinates.size, bool)
    return shape.share_of(singular.roles_of(coordinates).closed, reference) > 0.5


def probes_for(objective: Objective, goal: Goal, state: State, shape: Curvature) -> Probes:
    xp, free = objective.xp, state.ascent.point.free
    flat = shape.values < NO_INFORMATION
    doubtful = (shape.values < LITTLE_INFORMATION) & ~flat
    # A ridge bounds a network's weights, though they need not be identified or near to quadratic.
    if (bounded := objective.problem.penalties.in_networks(objective.problem.coordinates)).any():
        sound = shape.share_of(bounded, state.reference) > 0.05
        flat, doubtful = flat & ~sound, doubtful & ~sound
    doubtful = xp.repeat(doubtful, 2)
    steps = (PROBE * shape.axes / xp.sqrt(xp.abs(shape.values))).T
    points = xp.stack([free + steps, free - steps], 1).reshape(-1, len(free))
    if not _escapes(objective):
        return Probes(points, doubtful, flat)
    wanted, origins, steps = (
        xp.stack(each) for each in zip(*_ways(objective, state, shape), strict=True)
    )
    wanted &= (state.checks < goal.limits.most_checks) & (state.ascent.steps < goal.max_steps)
    escapes = origins[:, None] + SHARES.astype(objective.dtype)[:, None] * steps[:, None]
    return Probes(
        xp.concatenate([escapes.reshape(-1, len(free)), points]),
        xp.concatenate([xp.repeat(wanted, len(SHARES)), doubtful]),
        flat,
    )


def _ways(
    objective: Objective, state: State, shape: Curvature
) -> list[tuple[Flag, FreeVector, FreeVector]]:
    """Each way off the boundary: whether to try it, where it starts, and its longest step."""
    xp, coordinates, point = objective.xp, objective.problem.coordinates, state.ascent.point
    rising = (shape.values < -NO_INFORMATION) & in_the_root(objective, shape, state.reference)
    axis = LONGEST_ESCAPE * shape.axes[:, xp.argmax(rising)]
    axis = xp.where(axis @ point.gradient < 0, -axis, axis) * within_reach(objective, axis)
    place = coordinates, point.free, shape.information(xp), singular.BESIDE_BOUNDARY
    near = singular.near_boundary(*place)
    # An effect with no variance may gain some by moving with a later one. The likelihood is flat
    # in that to second order, but has a slope once the later effect's column comes first.
    possible, same, pivot = singular.exchanged(coordinates, point.free, near)
    # The curvature in a row's length depends on its angles, which are idle while that is 0.
    idle = singular.idle(coordinates, near)
    step = FROM_NOTHING * (near & ~idle).astype(objective.dtype)
    return [
        (xp.any(rising), point.free, axis),
        *((possible, same, x * pivot.astype(same.dtype)) for x in (-FROM_NOTHING, FROM_NOTHING)),
        *((xp.any(idle), xp.where(idle, x, point.free), step) for x in (-1.5, 1.5)),
    ]


def probed(objective: Objective, answer: Answer, state: State) -> State:
    """A way off the boundary that leads up is taken, and the fit goes on from there."""
    xp, (_, untried, flat) = objective.xp, state.probes
    old, new, which = state.ascent.point, answer.point, xp.argmax(untried)
    axis = (which - _escapes(objective)) // 2
    ratio = (old.gradient - new.gradient) @ (new.free - old.free) / PROBE**2
    flat = flat | (np.arange(len(flat)) == axis) & ~((ratio > 0.4) & (ratio < 2.5))
    least = old.value + LEAST_RISE + 100 * np.finfo(objective.dtype).eps * xp.abs(old.value)
    rises = (axis < 0) & (new.value > least)
    untried = untried & (np.arange(len(untried)) != which)
    state = state._replace(probes=state.probes._replace(untried=untried, flat=flat))

    def left(state: State) -> State:
        return standing_at(state, new.free)._replace(
            search=state.search._replace(resting=np.False_),
            verdicts=0 * state.verdicts,
            verdict_step=0 * state.verdict_step - 1,
            last=np.False_,
        )

    return objective.backend.when(rises, left, state)


def flat_axes(objective: Objective, state: State) -> Array:
    """Which of the curvature's axes the data do not identify, once all have been probed.

    Where a variance is near 0, some moves of the covariance's root hardly change the covariance,
    so the likelihood looks flat along them. Unlike a ridge, they have as much information by the
    scores as any other change of that size in the parameters themselves.
    """
    xp, shape, point, problem = objective.xp, state.shape, state.ascent.point, objective.problem
    if (coordinates := problem.coordinates).unit is None:
        return state.probes.flat
    now, first = (
        coordinates.linearise(x)[1][coordinates.leaders] for x in (point.free, problem.initial)
    )
    # A start on the boundary itself has a singular Jacobian.
    as_at_first = xp.linalg.solve(
        first + 1e-30 * np.eye(len(first), dtype=first.dtype), now @ shape.axes
    )
    by_scores = xp.sum(shape.axes * (point.outer @ shape.axes), 0)
    informed = by_scores > SOME_INFORMATION * xp.sum(
        as_at_first * (state.reference @ as_at_first), 0
    )
    return state.probes.flat & ~(informed & in_the_root(objective, shape, state.reference))
