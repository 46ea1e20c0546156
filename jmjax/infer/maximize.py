"""Maximum likelihood: climb, refine the integrals, measure the curvature, and judge the result."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmjax.infer import curvature
from jmjax.infer.ascent import (
    Climb,
    Report,
    bfgs,
    decrement,
    guarded,
    newton_step,
    rough_inverse,
    summarise,
    visit,
)
from jmjax.infer.curvature import Curvature
from jmjax.infer.objective import Evaluation, Objective
from jmjax.infer.refine import MATERIAL, TOLERANCE, Error, refine, time_error
from jmjax.model.density import TimeRule
from jmjax.numerics.backend import HOST, Array
from jmjax.numerics.linalg import inverse_root

MOST_ROUNDS = 20
FINEST_TIME = 6
GROSS = (
    5.0  # an error over time, in the log-likelihood, that no other diagnosis can be trusted past
)

Ascent = Callable[[Objective, Climb, Array, Array, Array, Report | None], Climb]


class Status(enum.IntEnum):
    """How a fit ended. `Status(code).message` says what to try."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    FLAT = 4
    EFFECTS_ERROR = 5
    TIME_ERROR = 6

    @property
    def message(self) -> str:
        return {
            0: "The fit converged.",
            1: "The optimiser ran out of steps. Raise max_steps, pass better values as start=, or "
            "simplify the model.",
            2: "No step improved the likelihood, though this is not its maximum. Pass other values "
            "as start=, or simplify the model.",
            3: "The log-likelihood or its gradient is not finite at the starting values. Pass "
            "other values as start=, and check that every function is defined for all effects.",
            4: "The likelihood has no maximum inside the range of some parameters. Hold them, tie "
            "them, penalise them or take them out of the model.",
            5: "The integral over the effects is inaccurate even at the finest rule. Try another "
            "integrator, or fewer effects.",
            6: "The integral over time is inaccurate. Declare where a custom trajectory, link or "
            "baseline is not smooth; in a pure fit, raise time_level.",
        }[self]


class Maximum(NamedTuple):
    """Where a fit ended, in coordinates."""

    free: Array
    log_likelihood: Array
    penalty: Array
    inverse: Array  # of the penalised information, with no variance where it is flat
    outer: Array  # of the scores
    gradient: Array
    degrees: Array  # the effective number of parameters
    flat: Array  # [coordinates]: no proper maximum
    zeroed: Array  # [coordinates]: set to 0 by the lasso
    status: Array
    distance: Array  # to the top, in standard errors
    steps: Array
    history: Array
    effects_error: Error
    time_error: Error
    time_level: Array
    levels: Array
    modes: Array

    def covariance(self, se: str) -> Array:
        return self.inverse @ self.outer @ self.inverse if se == "sandwich" else self.inverse


class _Round(NamedTuple):
    climb: Climb
    levels: Array
    enough: Array
    error: Error
    shape: Curvature
    distance: Array
    count: Array
    measured: Array  # how often the curvature has been
    done: Array


def maximize(
    objective: Objective,
    max_steps: int,
    ascend: Ascent = bfgs,
    report: Report | None = None,
    slack: float = 0.01,
    tolerance: float = TOLERANCE,
    doubt_time: bool = True,
) -> Maximum:
    """Fit. It has converged if it ends within `slack` standard errors of a proper maximum.

    The rule over time is checked at the end, and with `doubt_time` also near the start.
    """
    backend, xp = objective.backend, objective.xp
    levels = objective.first_levels()
    point = visit(objective, objective.problem.initial, levels, objective.first_modes())
    finite = xp.isfinite(point.value + xp.sum(point.outer))
    reference = guarded(objective, point, 0)
    root = inverse_root(reference)
    row = xp.concatenate([xp.reshape(point.value, 1), point.free])
    history = xp.where(np.arange(max_steps + 1)[:, None] == 0, row, np.nan)
    climb = Climb(point, root @ root.T, xp.int32(0), history, xp.asarray(False))
    unknown = xp.full((), np.nan, objective.dtype)
    shape = Curvature(root, unknown * point.free)
    error = Error(unknown, unknown)
    state = _Round(
        climb, levels, levels - 1, error, shape, unknown, xp.int32(0), xp.int32(0), ~finite
    )
    if objective.dtype != np.float64:
        slack = max(slack, 0.03)
    target = (slack / 10) ** 2 if objective.dtype == np.float64 else (slack / 3) ** 2

    patience = 3 if ascend is bfgs else MOST_ROUNDS
    ragged = objective.ladder.finest > 0 and not objective.problem.density.steady

    def one_round(state: _Round) -> _Round:
        # There is no use in climbing more finely than the rule is known to be right.
        known = xp.nan_to_num(state.error.estimates / 3, nan=0.22)
        goal = xp.maximum(xp.minimum(known, 0.22) ** 2, target).astype(objective.dtype)
        climb = ascend(objective, state.climb, state.levels, reference, goal, report)
        free, modes = climb.point.free, climb.point.modes
        root = inverse_root(guarded(objective, climb.point, reference))
        inverse = root @ root.T

        def remaining(rows: Evaluation) -> Array:
            squared = decrement(objective, summarise(objective, free, rows), inverse)
            return xp.sqrt(squared) / xp.where(climb.stalled, 3, 1)  # a stall asks for a finer rule

        # In some direction, the scores have all but lost the information that they began with.
        adrift = xp.linalg.eigvalsh(xp.nan_to_num(root.T @ reference @ root))[-1] > 9e3
        levels, rows, error, enough = refine(
            objective,
            free,
            state.levels,
            state.enough,
            modes,
            inverse,
            tolerance,
            remaining,
            adrift,
        )
        climb = climb._replace(point=summarise(objective, free, rows))
        # What BFGS learnt from a rule that was far out is worth less than the new scores.
        misled = xp.any(levels > state.levels) & (decrement(objective, climb.point, inverse) > 1)
        afresh = rough_inverse(objective, climb.point, reference)
        climb = climb._replace(inverse=xp.where(misled, afresh, climb.inverse))
        count, spent = state.count + 1, climb.steps >= max_steps
        last = spent | (count >= MOST_ROUNDS)
        unsettled = xp.any(levels > state.levels) | (known > 2 * error.estimates) & (
            goal > 4 * target
        )

        def again() -> _Round:
            return _Round(
                climb,
                levels,
                enough,
                error,
                state.shape,
                unknown,
                count,
                state.measured,
                xp.asarray(False),
            )

        def finish() -> _Round:
            cheaper = xp.where(enough < 0, levels, enough)
            shape = curvature.observe(objective, climb.point, cheaper, reference, error.estimates)
            inverse = shape.inverse(xp)
            # Where there is no information at all, a gradient of rounding errors is no distance.
            seen = shape.inverse(xp, xp.abs(shape.values) > 1e-9)
            _, gradient = newton_step(objective, climb.point, inverse)
            distance = xp.sqrt(xp.abs(gradient @ seen @ gradient))
            stuck = (climb.steps == state.climb.steps) & xp.isfinite(state.distance)
            # More rounds at the dearest rules would not make a fit with this error a sound one.
            done = (
                (error.estimates > MATERIAL.estimates) & ragged
                | (distance <= _allowed(xp, slack, error))
                | last
                | stuck
                | (state.measured >= patience)
            )
            return _Round(
                climb._replace(inverse=seen),
                levels,
                enough,
                error,
                shape,
                distance,
                count,
                state.measured + 1,
                done,
            )

        return backend.cond(unsettled & ~last, again, finish)

    def finer(state: _Round, error: Error, bound: float, finest: int) -> _Round | None:
        """Move to a finer time rule if need be. It changes shapes, so only the host can."""
        nonlocal objective
        level = objective.rule.level
        if backend is not HOST or not error.size(xp) > bound or level >= finest:
            return None
        objective = objective.with_rule(_next_rule(objective.rule, finest))
        old = state.climb.point
        climb = state.climb._replace(point=visit(objective, old.free, state.levels, old.modes))
        return state._replace(
            climb=climb, distance=unknown, count=np.int32(1), measured=np.int32(0), done=np.False_
        )

    if backend is HOST and finite and doubt_time:
        state, rough = one_round(state), objective.first_levels()
        if objective.rule.level < FINEST_TIME and _climbed_the_error(objective, state.climb):
            again = objective.with_rule(_next_rule(objective.rule, FINEST_TIME))
            return maximize(again, max_steps, ascend, report, slack, tolerance)
        # Mend a poor time rule early, where it is cheap, so the curvature is measured only once.
        while True:
            free, modes = state.climb.point.free, state.climb.point.modes
            inverse = rough_inverse(objective, state.climb.point, reference)
            rows = objective(free, rough, modes)
            error = time_error(objective, free, rough, rows, inverse)
            if not (moved := finer(state, error, 4 * tolerance, 1)):
                break
            state = moved
    while True:
        state = backend.while_loop(lambda state: ~state.done, one_round, state)
        result = _judge(objective, state, finite, slack, tolerance, max_steps)
        # A fit that is running off to infinity has an integral that no rule would settle.
        sound = result.status in (Status.CONVERGED, Status.TIME_ERROR) if backend is HOST else False
        # The check measures a rule with one point fewer, and so overstates the error.
        if not (
            moved := finer(state, result.time_error, 2 * tolerance, FINEST_TIME if sound else 1)
        ):
            return result
        state = moved


def _next_rule(rule: TimeRule, finest: int) -> TimeRule:
    """Each rule is a compilation, so after the first they go up two levels at a time."""
    return rule._replace(level=min(rule.level + 1 + (rule.level > 0), finest))


def _climbed_the_error(objective: Objective, climb: Climb) -> bool:
    """Whether another rule over time moves the value by much of what the climb has gained."""
    if not any(group.timed for group in objective.problem.groups):
        return False
    end, levels = climb.point, objective.first_levels()
    own, other = (
        visit(each, end.free, levels, end.modes) for each in (objective, objective.checker)
    )
    return not abs(own.value - other.value) < max(GROSS, (end.value - climb.history[0, 0]) / 10)


def _allowed(xp: Any, slack: float, error: Error) -> Array:
    """How near the top is near enough: it is only known to within the integration error."""
    return xp.maximum(slack, xp.minimum(2 * error.estimates, MATERIAL.estimates))


def _judge(
    objective: Objective, state: _Round, finite: Array, slack: float, tolerance: float, most: int
) -> Maximum:
    xp, problem = objective.xp, objective.problem
    point, levels, shape = state.climb.point, state.levels, state.shape
    near = state.distance <= _allowed(xp, slack, state.error)
    axes = objective.backend.cond(
        finite,
        lambda: curvature.flat_directions(objective, point, levels, shape),
        lambda: xp.zeros(len(point.free), bool),
    )
    inverse = shape.inverse(xp, ~axes)
    lasso = problem.penalties.lasso
    zeroed = xp.zeros(len(point.free), bool)
    step, _ = newton_step(objective, point, shape.inverse(xp))
    if lasso is not None:
        zeroed = (lasso > 0) & (step == -point.free)
        inverse = _given_zeros(xp, inverse, zeroed)
    # A last Newton step, too short to change the curvature, sharpens the estimate for free.
    polish = (state.distance <= 0.03) & ~xp.any(axes)
    free = xp.where(zeroed, 0, point.free + xp.where(polish, step, 0))
    rows = objective(free, levels, point.modes)
    end = summarise(objective, free, rows)
    log_likelihood = xp.sum(rows.values)
    over_time = time_error(objective, free, levels, rows, inverse)

    def spoilt(error: Error, bound: Error) -> Any:
        return ~((error.log_likelihood <= bound[0]) & (error.estimates <= bound[1]))

    refinable = objective.backend is not HOST and objective.rule.level < FINEST_TIME
    strict = Error(*(min(4 * tolerance, bound) for bound in MATERIAL))
    trusted = ~(over_time.log_likelihood > GROSS)
    faults = {
        Status.NOT_FINITE: ~finite,
        Status.FLAT: trusted & xp.any(axes) & (state.distance <= max(slack, 0.3)),
        Status.STEP_LIMIT: trusted & ~near & (state.climb.steps >= most),
        Status.STALLED: trusted & ~near,
        # A rule that the user fixed is reported on, not overruled.
        Status.EFFECTS_ERROR: trusted & spoilt(state.error, MATERIAL) & (objective.ladder.finest > 0),
        Status.TIME_ERROR: spoilt(over_time, strict if refinable else MATERIAL),
    }
    _, _, ridge = objective.ridge(free)
    return Maximum(
        free=free,
        log_likelihood=log_likelihood,
        penalty=log_likelihood - end.value,
        inverse=inverse,
        outer=end.outer - ridge,
        gradient=end.gradient,
        degrees=xp.sum(~zeroed) - xp.sum(inverse * ridge),
        flat=curvature.unidentified(xp, shape, axes),
        zeroed=zeroed,
        status=xp.select(list(faults.values()), [int(code) for code in faults], 0),
        distance=state.distance,
        steps=state.climb.steps,
        history=state.climb.history,
        effects_error=state.error,
        time_error=over_time,
        time_level=xp.int32(objective.rule.level),
        levels=levels,
        modes=rows.modes,
    )


def _given_zeros(xp: Any, covariance: Array, zeroed: Array) -> Array:
    """The covariance when some coordinates are known."""
    both = zeroed[:, None] & zeroed
    block = xp.where(both, covariance, xp.eye(len(zeroed), dtype=covariance.dtype))
    across = covariance * zeroed
    kept = ~zeroed[:, None] & ~zeroed
    return kept * (covariance - across @ xp.linalg.solve(block, across.T))
