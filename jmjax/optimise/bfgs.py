"""The default optimiser: outer-product steps far from the top, and BFGS near it.

The first are those of Berndt, Hall, Hall and Hausman (1974). For the update and the backtracking,
see chapters 3 and 6 of Nocedal and Wright, Numerical Optimization (2006).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jmjax.model.parameters.singular import log_scale
from jmjax.numerics.arrays import Flag, FreeMatrix, FreeVector, Index, Levels, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import inverse_root
from jmjax.optimise.ascent import (
    Ascent,
    Point,
    Progress,
    guarded,
    newton_step,
    record,
    visit,
    within_reach,
)
from jmjax.passes.objective import Objective

FAR_DECREMENT = 4.0  # above which the scores' outer product beats BFGS
EARLY_STEPS = 12  # after these the outer product has had its chance, and needs ten times that
HALVINGS = 25  # of one step, before the search has stalled
LEAST_GAIN = 1e-4  # of what the slope promises: Armijo's condition
LEAST_BEND = 1e-6  # of what the model expects, for the change in slope to be worth learning from
MOST_BEND = 1.8  # a step with more has overshot the top by nearly as much as it was short
VALUE_NOISE = 0.1  # the integration error in a gain, for each standard error moved


class Search(NamedTuple):
    ascent: Ascent
    direction: FreeVector  # Newton's step
    distance: Scalar  # the decrement
    length: Scalar  # the share of that step to try next
    tries: Index


def init(objective: Objective, ascent: Ascent, progress: Progress | None) -> Search:
    """Aim from where the ascent has reached."""
    direction, gradient = newton_step(objective, ascent.point, ascent.inverse)
    distance = gradient @ ascent.inverse @ gradient
    if progress is not None:
        progress(int(ascent.steps), float(ascent.point.value), float(distance))
    length = within_reach(objective, direction)
    return Search(ascent, direction, distance, length, objective.xp.int32(0))


def step(
    objective: Objective,
    levels: Levels,
    reference: FreeMatrix,
    tolerance: Scalar,
    progress: Progress | None,
    search: Search,
) -> Search:
    """Try one point. Move there and aim again, or else shorten the step."""
    backend, xp = objective.backend, objective.xp
    ascent, direction, distance, length, tries = search
    old, moved = ascent.point, length * direction
    new = visit(objective, old.free + moved, levels, old.modes)
    gain, expected = new.value - old.value, length * distance
    change = old.gradient - new.gradient
    bend = moved @ change
    # Near the top, the value and the gradient disagree by the integration error, and the gradient
    # is the one to follow.
    rounding = 100 * np.finfo(objective.dtype).eps * xp.abs(old.value)
    noise = VALUE_NOISE * length * xp.sqrt(distance) + rounding
    level = (gain > -noise) & (expected < 1) & (bend < MOST_BEND * expected) & (bend > 0)
    accept = ((gain > LEAST_GAIN * expected) | level) & xp.isfinite(new.value + xp.sum(new.outer))

    def advance() -> Search:
        far = distance > xp.where(ascent.steps < EARLY_STEPS, FAR_DECREMENT, 10 * FAR_DECREMENT)
        inverse = backend.cond(
            far,
            lambda: _damped_inverse(objective, new, reference, distance),
            lambda: _updated(ascent.inverse, moved, change, bend > LEAST_BEND * length * expected),
        )
        return init(objective, record(objective, ascent, new, inverse), progress)

    def retreat() -> Search:
        best = expected / (2 * (expected - gain))  # the top of the parabola through both
        shorter = length * xp.clip(xp.where(xp.isfinite(best), best, 0), 0.1, 0.5)
        # A step that fails though it is tiny has met the integration error.
        tiny = (tries > 0) & (length**2 * distance < tolerance / 10)
        stalled = ascent._replace(stalled=(tries >= HALVINGS) | tiny)
        return Search(stalled, direction, distance, shorter, tries + 1)

    return backend.cond(accept, advance, retreat)


def unfinished(tolerance: Scalar, search: Search) -> Flag:
    """Go on until the decrement is below `tolerance`, the steps run out or no step helps."""
    ascent = search.ascent
    return (search.distance > tolerance) & (ascent.steps < ascent.pause) & ~ascent.stalled


def ascend(
    objective: Objective,
    ascent: Ascent,
    levels: Levels,
    reference: FreeMatrix,
    tolerance: Scalar,
    progress: Progress | None,
) -> Ascent:
    first = init(objective, ascent._replace(stalled=objective.xp.asarray(False)), progress)
    one = partial(step, objective, levels, reference, tolerance, progress)
    return objective.backend.while_loop(partial(unfinished, tolerance), one, first).ascent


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
