"""What a fit knows between one pass and the next."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jmjax.numerics.arrays import Array, Flag, FreeMatrix, FreeVector, Index, Levels, Number, Scalar
from jmjax.optimise.ascent import Ascent, Optimiser, Point, Progress
from jmjax.optimise.curvature import Curvature, Differences
from jmjax.optimise.limits import LIMITS, Limits
from jmjax.optimise.refine import Error, Refinement
from jmjax.passes.objective import Evaluation
from jmjax.passes.problem import Problem


class Goal(NamedTuple):
    """What stays the same throughout a fit."""

    max_steps: int
    limits: Limits = LIMITS
    newton: bool = True  # whether an exact Hessian steers, where a pass can give one
    optimiser: Optimiser | None = None  # the user's, which takes whole legs in place of the steps
    rough: bool = False  # whether to stop at the first goal, with no checks and no curvature
    progress: Progress | None = None
    checks_information: bool = False  # as a fit must, which reports standard errors

    def within(self, **limits: float) -> "Goal":
        return self._replace(limits=self.limits._replace(**limits))  # type: ignore[arg-type]

    def suited(self, problem: Problem) -> "Goal":
        """Rounding blurs the top in single precision, and so may the corners of a network."""
        least = 0 if problem.dtype == np.float64 else self.limits.single_slack
        least = max(least, self.limits.network_slack * problem._has_network)
        # Under Cox baselines, the information costs several passes for each coordinate.
        newton = self.newton and problem.density.jumps is None
        return self.within(slack=max(self.limits.slack, least))._replace(newton=newton)


class Purpose(enum.IntEnum):
    """Of the next pass."""

    VISIT = 0  # to stand at a point, whatever its value
    STEP = 1  # to try a point on the way up
    TIME = 2  # to measure the error over time
    EFFECTS = 3  # to measure the error over the effects, and refine those rules
    CURVATURE = 4  # to find the information
    PROBE = 5  # to see whether a doubtful direction is flat, or leads further up
    OPINION = 6  # to see whether finer rules give the same information
    NONE = 7


class Request(NamedTuple):
    purpose: Index
    free: FreeVector
    levels: Levels  # -1 for a row that is not wanted
    anchor: FreeVector
    finest: Index  # as in `Objective.informed`


class Answer(NamedTuple):
    rows: Evaluation
    point: Point  # their sum
    information: Array  # as `Objective.informed` gives it


class Search(NamedTuple):
    """Along a line from the point."""

    direction: FreeVector  # to the top of the quadratic model, as far as that is trusted
    slope: Scalar  # of the likelihood along that
    damping: Scalar  # the multiple of the scores' outer product that is added to the Hessian
    distance: Scalar  # the square of that to the model's top, in standard errors
    before: Scalar  # the same, before the last step
    exactness: Scalar  # how near the top the curvature must be measured
    length: Scalar  # the share of `direction` to try
    tries: Index
    age: Index  # the points that have been tried since the last that came with a Hessian
    resting: Flag  # whether more steps must wait until something new is known


class Safe(NamedTuple):
    """The last point at which the rules were checked, or else the start."""

    free: FreeVector
    value: Scalar
    error: Number  # in that value; nan at the start
    steps: Index
    levels: Levels


class Probes(NamedTuple):
    """Points that the curvature calls for: ways off a saddle, then two along each of its axes."""

    points: Float[Array, "probes coordinates"]
    untried: Bool[Array, " probes"]
    flat: Bool[Array, " coordinates"]  # which axes have no proper maximum


class Opinion(NamedTuple):
    """Of the information, by finer rules."""

    turn: Index  # the next of the slopes
    slopes: Float[Array, "passes coordinates"]
    error: Scalar  # the largest relative one in a standard error; 0 until it has been measured
    at: FreeVector  # the place of the curvature that it is of
    rises: Index  # how often the rules for the information have been refined


class State(NamedTuple):
    """Each measurement is kept with the place where it was made, which is nan if there is none."""

    request: Request
    ascent: Ascent
    rows: Evaluation  # at the ascent's point
    stale: Flag  # whether those must be found again, as the point or the rules were changed
    reference: FreeMatrix  # the scores' outer product at the start, which gives the units
    search: Search

    refinement: Refinement
    anchor: FreeVector  # where the rules are placed; nan while they go along with the ascent
    error_at: FreeVector
    time_error: Error
    time_error_at: FreeVector
    safe: Safe
    checks: Index  # how many there have been
    retreats: Index  # to the safe point

    differences: Differences
    shape: Curvature
    shape_at: FreeVector
    nearly_flat: Flag  # as on the way to infinity, where BFGS strides and Newton creeps
    probes: Probes
    opinion: Opinion
    verdicts: Index  # how often the curvature has been measured to see whether the fit is done
    verdict_step: Index  # the step at which it last was

    finite: Flag  # whether the likelihood was so at the start; False until that is known
    last: Flag  # whether there will be no more steps
    needs_finer_time: Flag  # whether the fit has stopped for its caller to refine that rule


def climbed(state: State, **changes: object) -> State:
    return state._replace(ascent=state.ascent._replace(**changes))  # type: ignore[arg-type]


def standing_at(state: State, free: FreeVector) -> State:
    """At another point, or at the same one under other rules. Nothing is yet known there."""
    unknown = np.nan * free
    state = climbed(state, point=state.ascent.point._replace(free=free))
    return state._replace(stale=np.True_, error_at=unknown, time_error_at=unknown, shape_at=unknown)
