"""Where a fit ended, and whether that is a proper maximum."""

import enum
from typing import Any, NamedTuple

from jmjax.model.events.timegrid import FINEST_TIME
from jmjax.model.parameters import singular
from jmjax.model.parameters.coordinates import Coordinates
from jmjax.numerics.arrays import Array, FreeMatrix, FreeVector, Index, Levels, Modes
from jmjax.numerics.backend import HOST
from jmjax.optimise import curvature
from jmjax.optimise.ascent import newton_step, summarise
from jmjax.optimise.refine import MATERIAL, Error, time_error
from jmjax.optimise.rounds import Round, near_enough
from jmjax.passes.objective import Objective

GROSS = (
    5.0  # an error over time, in the log-likelihood, that no other diagnosis can be trusted past
)


class Status(enum.IntEnum):
    """How a fit ended.

    Attributes:
        CONVERGED: it found a proper maximum.
        STEP_LIMIT: the optimiser ran out of steps.
        STALLED: no step improved the likelihood, though this is not its maximum.
        NOT_FINITE: the log-likelihood or its gradient is not finite at the starting values.
        FLAT: the likelihood has no maximum inside the range of some parameters.
        EFFECTS_ERROR: the integral over the effects is inaccurate even at the finest rule.
        TIME_ERROR: the integral over time is inaccurate.
        message: a sentence that says what happened and what to try.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit.status.message
        'The fit converged.'
    """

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

    coordinates: Coordinates
    free: FreeVector
    log_likelihood: Array
    penalty: Array
    inverse: FreeMatrix  # of the penalised information, with no variance where it is flat
    outer: FreeMatrix  # of the weighted scores, summed within clusters
    gradient: Array
    degrees: Array  # the effective number of parameters
    flat: Array  # [coordinates]: no proper maximum
    zeroed: Array  # [coordinates]: set to 0 by the lasso
    boundary: Array  # [coordinates]: where the effects' covariance is singular
    status: Array
    distance: Array  # to the top, in standard errors
    steps: Array
    history: Array
    effects_error: Error
    time_error: Error
    time_level: Index
    levels: Levels
    modes: Modes | Any  # None after loading

    @property
    def params(self) -> Array:
        return self.coordinates.natural(self.free)

    @property
    def singular(self) -> Array:
        """Whether it is a proper maximum, with a singular covariance of the effects."""
        return self.boundary.any() & (self.status == int(Status.CONVERGED))

    def covariance(self, se: str) -> Array:
        return self.inverse @ self.outer @ self.inverse if se == "sandwich" else self.inverse


def judge(
    objective: Objective, state: Round, finite: Array, slack: float, tolerance: float, most: int
) -> Maximum:
    xp, problem = objective.xp, objective.problem
    point, levels, shape = state.ascent.point, state.levels, state.shape
    objective = objective.anchored(state.anchor)
    near = state.distance <= near_enough(slack, state.error)
    axes = objective.backend.cond(
        finite,
        lambda: curvature.flat_directions(objective, point, levels, shape, state.reference),
        lambda: xp.zeros(len(point.free), bool),
    )
    inverse, whole = shape.inverse(xp, ~axes), ~xp.any(axes)
    boundary, axes = _boundary(objective, state, axes)
    lasso = problem.penalties.lasso
    zeroed = xp.zeros(len(point.free), bool)
    step, _ = newton_step(objective, point, shape.inverse(xp))
    if lasso is not None:
        zeroed = (lasso > 0) & (step == -point.free)
        inverse = _given_zeros(xp, inverse, zeroed)
    # A last Newton step, too short to change the curvature, sharpens the estimate for free.
    polish = (state.distance <= 0.03) & whole
    free = xp.where(zeroed, 0, point.free + xp.where(polish, step, 0))
    if problem.coordinates.unit is not None:
        free = singular.onto_boundary(problem.coordinates, free, boundary)
        inverse = inverse * ~(boundary[:, None] | boundary)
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
        Status.STEP_LIMIT: trusted & ~near & (state.ascent.steps >= most),
        Status.STALLED: trusted & ~near,
        # A rule that the user fixed is reported on, not overruled.
        Status.EFFECTS_ERROR: trusted
        & spoilt(state.error, MATERIAL)
        & (objective.quadrature.finest > 0),
        Status.TIME_ERROR: spoilt(over_time, strict if refinable else MATERIAL),
    }
    _, _, ridge = objective.ridge(free)
    return Maximum(
        coordinates=problem.coordinates,
        free=free,
        log_likelihood=log_likelihood,
        penalty=log_likelihood - end.value,
        inverse=inverse,
        outer=objective.scatter(rows.scores),
        gradient=end.gradient,
        degrees=xp.sum(~zeroed) - xp.sum(inverse * ridge),
        flat=curvature.unidentified(xp, shape, axes),
        zeroed=zeroed,
        boundary=boundary,
        status=xp.select(list(faults.values()), [int(code) for code in faults], 0),
        distance=state.distance,
        steps=state.ascent.steps,
        history=state.ascent.history,
        effects_error=state.error,
        time_error=over_time,
        time_level=xp.int32(objective.rule.level),
        levels=levels,
        modes=rows.modes,
    )


def _boundary(objective: Objective, state: Round, flat: Array) -> tuple[Array, Array]:
    """The coordinates on the boundary of the covariance, and the flat axes that remain.

    Beside that boundary the likelihood goes with a coordinate's fourth power, which is no ridge.
    """
    xp, coordinates = objective.xp, objective.problem.coordinates
    if coordinates.unit is None:
        return xp.zeros(coordinates.size, bool), flat
    place = coordinates, state.ascent.point.free, state.shape.information(xp)
    beside = singular.near_boundary(*place, singular.BESIDE_BOUNDARY)
    reach = xp.clip(1.5 * state.distance, singular.ON_BOUNDARY, 2 * MATERIAL.estimates)
    remaining = flat & ~(state.shape.share_of(beside, state.reference) > 0.9)
    return singular.near_boundary(*place, reach), remaining


def _given_zeros(xp: Any, covariance: Array, zeroed: Array) -> Array:
    """The covariance when some coordinates are known."""
    both = zeroed[:, None] & zeroed
    block = xp.where(both, covariance, xp.eye(len(zeroed), dtype=covariance.dtype))
    across = covariance * zeroed
    kept = ~zeroed[:, None] & ~zeroed
    return kept * (covariance - across @ xp.linalg.solve(block, across.T))
