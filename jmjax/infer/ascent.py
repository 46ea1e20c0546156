"""Climbing the likelihood: outer-product steps far from the top, and BFGS near it.

Every quantity that steers the climb is free of units. It stops on the Newton decrement, the
squared distance to the top in standard errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmjax.infer.objective import Evaluation, Objective
from jmjax.numerics.backend import Array
from jmjax.numerics.linalg import inverse_root

Report = Callable[[int, float, float], None]  # steps, log-likelihood, decrement

FAR = 4.0  # the decrement above which the scores' outer product beats BFGS
LONGEST = 1.5  # step in a log, logit or correlation
HALVINGS = 25


class Point(NamedTuple):
    free: Array
    value: Array  # the penalised log-likelihood
    gradient: Array  # of its smooth part
    outer: Array  # of the scores, plus the penalty's curvature
    modes: Array


class Climb(NamedTuple):
    point: Point
    inverse: Array  # an estimate of the inverse of minus the Hessian
    steps: Array
    history: Array  # [most steps + 1, 1 + coordinates]: the value and coordinates after each step
    stalled: Array


def summarise(objective: Objective, free: Array, rows: Evaluation) -> Point:
    xp, lasso = objective.xp, objective.problem.penalties.lasso
    penalty, slope, curvature = objective.ridge(free)
    value = xp.sum(rows.values) - penalty - (0 if lasso is None else lasso @ xp.abs(free))
    gradient = xp.sum(rows.scores, 0) - slope
    return Point(free, value, gradient, objective.outer(rows.scores) + curvature, rows.modes)


def visit(objective: Objective, free: Array, levels: Array, modes: Array) -> Point:
    return summarise(objective, free, objective(free, levels, modes))


def guarded(objective: Objective, point: Point, reference: Array) -> Array:
    """The scores' outer product, kept from collapsing where the likelihood flattens out."""
    bounded = np.diag(objective.problem.coordinates.bounded).astype(objective.dtype)
    return point.outer + 1e-4 * reference + bounded / 4


def rough_inverse(objective: Objective, point: Point, reference: Array) -> Array:
    """The estimates' covariance as the scores alone would have it."""
    root = inverse_root(guarded(objective, point, reference))
    return root @ root.T


def newton_step(objective: Objective, point: Point, inverse: Array) -> tuple[Array, Array]:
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


def decrement(objective: Objective, point: Point, inverse: Array) -> Array:
    _, gradient = newton_step(objective, point, inverse)
    return gradient @ inverse @ gradient


def record(objective: Objective, climb: Climb, point: Point, inverse: Array) -> Climb:
    """The climb after one more step."""
    xp = objective.xp
    row = xp.concatenate([xp.reshape(point.value, 1), point.free])
    if xp is np:
        history = climb.history
        history[climb.steps + 1] = row
    else:
        history = climb.history.at[climb.steps + 1].set(row)
    return Climb(point, inverse, climb.steps + 1, history, climb.stalled)


def within_reach(objective: Objective, step: Array) -> Array:
    """The fraction of a step that keeps every log, logit and correlation from leaping."""
    reach = objective.xp.abs(step * objective.problem.coordinates.bounded)
    return LONGEST / objective.xp.max(reach, initial=LONGEST)


def bfgs(
    objective: Objective,
    climb: Climb,
    levels: Array,
    reference: Array,
    tolerance: Array,
    report: Report | None,
) -> Climb:
    """Climb until the decrement is below `tolerance`, the steps run out or no step helps."""
    backend, xp = objective.backend, objective.xp
    bounded = np.diag(objective.problem.coordinates.bounded).astype(objective.dtype)
    rounding = 100 * np.finfo(objective.dtype).eps

    def aim(climb: Climb) -> tuple[Climb, Array, Array, Array, Any]:
        step, gradient = newton_step(objective, climb.point, climb.inverse)
        distance = gradient @ climb.inverse @ gradient
        if report is not None:
            report(int(climb.steps), float(climb.point.value), float(distance))
        return climb, step, distance, within_reach(objective, step), xp.int32(0)

    def attempt(state: Any) -> Any:
        climb, step, distance, length, tries = state
        old = climb.point
        new = visit(objective, old.free + length * step, levels, old.modes)
        gain, expected = new.value - old.value, length * distance
        change = old.gradient - new.gradient
        bend = length * step @ change
        # Near the top, the value and the gradient disagree by the integration error, and the
        # gradient is the one to follow.
        noise = 0.1 * length * xp.sqrt(distance) + rounding * xp.abs(old.value)
        level = (gain > -noise) & (expected < 1) & (bend < 1.8 * expected) & (bend > 0)
        accept = ((gain > 1e-4 * expected) | level) & xp.isfinite(new.value + xp.sum(new.outer))

        def restart() -> Array:
            # While the means are far off, variances and correlations make up for it. Damping keeps
            # them from a boundary, whence they would be slow to return.
            root = inverse_root(guarded(objective, new, reference) + distance * bounded)
            return root @ root.T

        def update() -> Array:
            moved, pulled = length * step, climb.inverse @ change
            cross = xp.outer(moved, pulled)
            grown = (1 + change @ pulled / bend) * xp.outer(moved, moved) - cross - cross.T
            return xp.where(bend > 1e-6 * length * expected, grown / bend, 0) + climb.inverse

        def advance() -> Any:
            far = distance > xp.where(climb.steps < 12, FAR, 10 * FAR)
            return aim(record(objective, climb, new, backend.cond(far, restart, update)))

        def retreat() -> Any:
            best = expected / (2 * (expected - gain))  # the top of the parabola through both
            shorter = length * xp.clip(xp.where(xp.isfinite(best), best, 0), 0.1, 0.5)
            # A step that fails though it is tiny has met the integration error.
            tiny = (tries > 0) & (length**2 * distance < tolerance / 10)
            stalled = climb._replace(stalled=(tries >= HALVINGS) | tiny)
            return stalled, step, distance, shorter, tries + 1

        return backend.cond(accept, advance, retreat)

    def going(state: Any) -> Array:
        climb, _, distance, *_ = state
        return (distance > tolerance) & (climb.steps + 1 < len(climb.history)) & ~climb.stalled

    return backend.while_loop(going, attempt, aim(climb._replace(stalled=xp.asarray(False))))[0]
