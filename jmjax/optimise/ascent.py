"""What every optimiser shares: a point, its Newton step, and the record of an ascent.

Every quantity that steers the ascent is free of units. It stops on the Newton decrement, the
squared distance to the top in standard errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmjax.model.parameters.singular import missed_curvature
from jmjax.numerics.arrays import Array, FreeMatrix, FreeVector, Levels, Modes, Scalar
from jmjax.numerics.linalg import inverse_root
from jmjax.optimise.limits import LIMITS
from jmjax.passes.objective import Evaluation, Objective

# Of the steps, the log-likelihood, and the decrement or else what is being done.
Progress = Callable[[int, float, float | str], None]

LEAST_INFORMATION = 1e-4  # as a share of that at the start
LARGEST_VARIANCE = 4  # of a log, logit or correlation, while steering


class Point(NamedTuple):
    free: FreeVector
    value: Array  # the penalised log-likelihood
    gradient: Array  # of its smooth part
    outer: FreeMatrix  # of the scores, plus the penalty's curvature
    modes: Modes


class Ascent(NamedTuple):
    point: Point
    inverse: FreeMatrix  # an estimate of the inverse of minus the Hessian
    steps: Array
    history: Array  # [most steps + 1, 1 + coordinates]: the value and coordinates after each step
    stalled: Array
    pause: Array  # the step at which the climb must stop, for its rules to be checked


# From the objective, the ascent so far, the rows' levels, the scores' outer product at the start
# and the decrement to stop at.
Optimiser = Callable[[Objective, Ascent, Levels, FreeMatrix, Scalar, Progress | None], Ascent]


def summarise(objective: Objective, free: FreeVector, rows: Evaluation) -> Point:
    xp, lasso = objective.xp, objective.problem.penalties.lasso
    penalty, slope, curvature = objective.ridge(free)
    value = xp.sum(rows.values) - penalty - (0 if lasso is None else lasso @ xp.abs(free))
    gradient = xp.sum(rows.scores, 0) - slope
    return Point(free, value, gradient, objective.outer(rows.scores) + curvature, rows.modes)


def visit(objective: Objective, free: FreeVector, levels: Levels, modes: Modes) -> Point:
    return summarise(objective, free, objective(free, levels, modes))


def guarded(objective: Objective, point: Point, reference: FreeMatrix | float) -> Array:
    """The scores' outer product, kept from collapsing where the likelihood flattens out."""
    coordinates = objective.problem.coordinates
    bounded = np.diag(coordinates.bounded).astype(objective.dtype)
    outer = point.outer + missed_curvature(coordinates, point.free, point.gradient)
    return outer + LEAST_INFORMATION * reference + bounded / LARGEST_VARIANCE


def rough_inverse(objective: Objective, point: Point, reference: FreeMatrix | float) -> Array:
    """The estimates' covariance as the scores alone would have it."""
    root = inverse_root(guarded(objective, point, reference))
    return root @ root.T


def newton_step(objective: Objective, point: Point, inverse: FreeMatrix) -> tuple[Array, Array]:
    """The step to the top of the quadratic model, and the gradient that the lasso leaves."""
    xp, lasso = objective.xp, objective.problem.penalties.lasso
    if lasso is None:
        return inverse @ point.gradient, point.gradient

    # The lasso takes `pull`, at most `lasso` in size, off the gradient: a box-constrained
    # quadratic, solved a coordinate at a time.
    size = len(lasso)

    def update(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, quiet, pull = state
        k = count % size
        target = point.free[k] + inverse[k] @ (point.gradient - pull)
        new = xp.clip(pull[k] + target / inverse[k, k], -lasso[k], lasso[k])
        still = (new - pull[k]) ** 2 * inverse[k, k] < 1e-20
        return count + 1, xp.where(still, quiet + 1, 0), xp.where(np.arange(size) == k, new, pull)

    def going(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] < size) & (state[0] < 300 * size)

    *_, pull = objective.backend.while_loop(going, update, (0, 0, lasso * xp.sign(point.free)))
    gradient = point.gradient - pull
    return xp.where(xp.abs(pull) < lasso, -point.free, inverse @ gradient), gradient


def decrement(objective: Objective, point: Point, inverse: FreeMatrix) -> Array:
    _, gradient = newton_step(objective, point, inverse)
    return gradient @ inverse @ gradient


def record(objective: Objective, ascent: Ascent, point: Point, inverse: FreeMatrix) -> Ascent:
    """The ascent after one more step."""
    xp = objective.xp
    row = xp.concatenate([xp.reshape(point.value, 1), point.free])
    if xp is np:
        history = ascent.history
        history[ascent.steps + 1] = row
    else:
        history = xp.asarray(ascent.history).at[ascent.steps + 1].set(row)
    return ascent._replace(point=point, inverse=inverse, steps=ascent.steps + 1, history=history)


def within_reach(objective: Objective, step: Array) -> Array:
    """The fraction of a step that keeps every log, logit and correlation from leaping."""
    reach = objective.xp.abs(step * objective.problem.coordinates.bounded)
    return LIMITS.longest / objective.xp.max(reach, initial=LIMITS.longest)
