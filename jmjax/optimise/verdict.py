"""Where a fit ended, and whether that is a proper maximum."""

import enum
from typing import Any, NamedTuple

from jmjax.model.parameters import singular
from jmjax.model.parameters.coordinates import Coordinates
from jmjax.numerics.arrays import Array, FreeMatrix, FreeVector, Index, Levels, Modes
from jmjax.optimise.ascent import newton_step
from jmjax.optimise.curvature import NO_INFORMATION, unidentified
from jmjax.optimise.driver import near_enough
from jmjax.optimise.fit_state import Goal, State
from jmjax.optimise.probing import flat_axes
from jmjax.optimise.refine import MATERIAL, Error
from jmjax.passes.nuisance import Nuisance
from jmjax.passes.objective import Objective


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
            "baseline is not smooth, or where a differential equation changes quickly, as with "
            "kinks=; in a pure fit, raise time_level.",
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
    strengths: Array | None = None  # of the penalties' terms, if the fit chose any
    # The variance that stands for those penalties' bias. `inverse` has it, and a sandwich not.
    smoothing: FreeMatrix | None = None
    choosing: FreeMatrix | None = None  # the variance that comes from not knowing their strengths
    nuisance: Nuisance | None = None

    @property
    def params(self) -> Array:
        return self.coordinates.natural(self.free)

    @property
    def singular(self) -> Array:
        """Whether it is a proper maximum, with a singular covariance of the effects."""
        return self.boundary.any() & (self.status == int(Status.CONVERGED))

    def covariance(self, se: str) -> Array:
        own = self.inverse @ self.outer @ self.inverse if se == "sandwich" else self.inverse
        if self.smoothing is None or self.choosing is None:
            return own
        return own + self.choosing + self.smoothing * (se == "sandwich")


def judge(objective: Objective, goal: Goal, state: State) -> Maximum:
    """The result of a state that is done. It takes no pass."""
    xp, problem, limits = objective.xp, objective.problem, goal.limits
    point, shape, finite = state.ascent.point, state.shape, state.finite
    error, over_time = state.refinement.error, state.time_error
    distance = xp.sqrt(xp.abs(state.search.distance))
    near, axes = distance <= near_enough(limits.slack, error), flat_axes(objective, state) & finite
    kept = ~axes & (shape.values > NO_INFORMATION)
    inverse, information = shape.inverse(xp, kept), shape.information(xp)
    boundary, axes = _boundary(objective, state, information, distance, axes)
    lasso = problem.penalties.lasso
    zeroed = xp.zeros(len(point.free), bool)
    step, _ = newton_step(objective, point, shape.inverse(xp))
    if lasso is not None:
        zeroed = (lasso > 0) & (step == -point.free)
        inverse = _given_zeros(xp, inverse, zeroed)
    # A last Newton step, so short that the quadratic model gives its gain, sharpens the estimate.
    step = xp.where(
        zeroed,
        -point.free,
        xp.where((distance <= 0.03) & ~xp.any(state.probes.flat) & finite, step, 0),
    )
    gradient = point.gradient - xp.nan_to_num(information @ step)
    free = point.free + step
    ridge_before, (ridge, _, ridge_curvature) = (
        objective.ridge(point.free)[0],
        objective.ridge(free),
    )
    gain = (point.gradient + gradient) @ step / 2 + ridge - ridge_before
    if problem.coordinates.unit is not None:
        free = singular.onto_boundary(problem.coordinates, free, boundary)
        inverse = inverse * ~(boundary[:, None] | boundary)

    shrunk = xp.sum(inverse * ridge_curvature)
    if problem.coordinates.layout.in_modules and (own := problem.penalties).strengths is not None:
        shrunk = xp.trace(own.shrinkage(problem.coordinates, inverse, own.strengths))

    def spoilt(error: Error, bound: Error) -> Any:
        return ~((error.log_likelihood <= bound[0]) & (error.estimates <= bound[1]))

    # A rule that this fit could not refine is held to the standard of one that it could have.
    refinable = not objective.may_refine_time and objective.rule.can_be_finer
    strict = Error(*(min(4 * limits.tolerance, bound) for bound in MATERIAL))
    trusted = ~(over_time.log_likelihood > limits.gross)
    inexact = spoilt(error, MATERIAL) | ~(state.opinion.error <= limits.standard_errors)
    faults = {
        Status.NOT_FINITE: ~finite,
        Status.FLAT: trusted & xp.any(axes) & (distance <= max(limits.slack, 0.3)),
        Status.STEP_LIMIT: trusted & ~near & (state.ascent.steps >= goal.max_steps),
        Status.STALLED: trusted & ~near,
        # A rule that the user fixed is reported on, not overruled.
        Status.EFFECTS_ERROR: trusted & inexact & objective.is_refinable,
        Status.TIME_ERROR: spoilt(over_time, strict if refinable else MATERIAL),
    }
    return Maximum(
        coordinates=problem.coordinates,
        free=free,
        log_likelihood=xp.sum(state.rows.values) + xp.nan_to_num(gain),
        penalty=ridge + (0 if lasso is None else lasso @ xp.abs(free)),
        inverse=inverse,
        outer=objective.scatter(state.rows.scores),
        gradient=gradient,
        degrees=xp.sum(~zeroed) - shrunk,
        flat=unidentified(xp, shape, axes),
        zeroed=zeroed,
        boundary=boundary,
        status=xp.select(list(faults.values()), [int(code) for code in faults], 0),
        distance=distance,
        steps=state.ascent.steps,
        history=state.ascent.history,
        effects_error=error,
        time_error=over_time,
        time_level=xp.int32(objective.rule.level),
        levels=state.refinement.levels,
        modes=state.rows.modes,
    )


def _boundary(
    objective: Objective, state: State, information: FreeMatrix, distance: Array, flat: Array
) -> tuple[Array, Array]:
    """The coordinates on the boundary of the covariance, and the flat axes that remain.

    Beside that boundary the likelihood goes with a coordinate's fourth power, which is no ridge.
    """
    xp, coordinates = objective.xp, objective.problem.coordinates
    if coordinates.unit is None:
        return xp.zeros(coordinates.size, bool), flat
    place = coordinates, state.ascent.point.free, information
    beside = singular.near_boundary(*place, singular.BESIDE_BOUNDARY)
    reach = xp.clip(1.5 * distance, singular.ON_BOUNDARY, 2 * MATERIAL.estimates)
    remaining = flat & ~(state.shape.share_of(beside, state.reference) > 0.9)
    return singular.near_boundary(*place, reach), remaining


def _given_zeros(xp: Any, covariance: Array, zeroed: Array) -> Array:
    """The covariance when some coordinates are known."""
    both = zeroed[:, None] & zeroed
    block = xp.where(both, covariance, xp.eye(len(zeroed), dtype=covariance.dtype))
    across = covariance * zeroed
    kept = ~zeroed[:, None] & ~zeroed
    return kept * (covariance - across @ xp.linalg.solve(block, across.T))
