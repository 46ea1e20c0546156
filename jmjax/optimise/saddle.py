"""Leaving a singular covariance that is no maximum, though the gradient there is 0."""

import numpy as np

from jmjax.model.parameters import singular
from jmjax.numerics.arrays import Flag, FreeMatrix, FreeVector, Index, Levels
from jmjax.optimise.ascent import Point, visit, within_reach
from jmjax.optimise.curvature import NO_INFORMATION, Curvature
from jmjax.passes.objective import Objective

LONGEST_ESCAPE = 6.0  # in the standard errors at the start
FROM_NOTHING = 0.3  # the longest step of a pivot
SHARES = 3.0 ** -np.arange(5)  # of the longest step, which are tried in turn
LEAST_RISE = 1e-4  # in the log-likelihood: with less, the boundary is as good as the top


def leave_saddle(
    objective: Objective, point: Point, levels: Levels, shape: Curvature, reference: FreeMatrix
) -> tuple[Flag, Point]:
    """Whether the likelihood rises away from the boundary, and if so a higher point."""
    xp, coordinates = objective.xp, objective.problem.coordinates
    roles = singular.roles_of(coordinates)
    rising = (shape.values < -NO_INFORMATION) & (shape.share_of(roles.closed, reference) > 0.5)
    axis = LONGEST_ESCAPE * shape.axes[:, xp.argmax(rising)]
    axis = xp.where(axis @ point.gradient < 0, -axis, axis) * within_reach(objective, axis)
    # Each way out is whether to try it, where it starts, and its longest step.
    ways: list[tuple[Flag, FreeVector, FreeVector]] = [(xp.any(rising), point.free, axis)]
    place = coordinates, point.free, shape.information(xp), singular.BESIDE_BOUNDARY
    near = singular.near_boundary(*place)
    # An effect with no variance may gain some by moving with a later one. The likelihood is flat
    # in that to second order, but has a slope once the later effect's column comes first.
    possible, same, pivot = singular.exchanged(coordinates, point.free, near)
    ways += [(possible, same, x * pivot.astype(same.dtype)) for x in (-FROM_NOTHING, FROM_NOTHING)]
    if roles.after.any():
        # The curvature in a row's length depends on its angles, which are idle while that is 0.
        idle = singular.idle(coordinates, near)
        step = FROM_NOTHING * (near & ~idle).astype(objective.dtype)
        ways += [(xp.any(idle), xp.where(idle, x, point.free), step) for x in (-1.5, 1.5)]
    wanted, origins, steps = (xp.stack(each) for each in zip(*ways, strict=True))
    order = xp.argsort(~wanted, stable=True)
    least = point.value + LEAST_RISE + 100 * np.finfo(objective.dtype).eps * xp.abs(point.value)

    def attempt(tried: tuple[Index, Point]) -> tuple[Index, Point]:
        way, share = order[tried[0] // len(SHARES)], tried[0] % len(SHARES)
        free = origins[way] + xp.asarray(SHARES, objective.dtype)[share] * steps[way]
        return tried[0] + 1, visit(objective, free, levels, point.modes)

    def going(tried: tuple[Index, Point]) -> Flag:
        return (tried[0] < len(SHARES) * xp.sum(wanted)) & ~(tried[1].value > least)

    last = objective.backend.while_loop(going, attempt, (xp.int32(0), point))[1]
    return last.value > least, last
