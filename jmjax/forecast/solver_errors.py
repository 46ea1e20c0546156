"""Whether a marker's differential equation can be solved as far ahead as a forecast reads it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.forecast.cases import Case, Scatter
from jmjax.forecast.quantity import Quantity, Reading
from jmjax.model.joint import Joint
from jmjax.model.markers.marker_set import SOLVER_TOLERANCE
from jmjax.numerics.arrays import Array, ParameterVector

POINTS = 4  # of a population's, in each case


class SolverErrors(Quantity):
    """[markers]: each one's `solver_error`, from time 0 to the case's landmark."""

    def of_effects(self, joint: Joint, params: ParameterVector, case: Case) -> Reading:
        last = jnp.asarray(case.landmark)[None]
        return Reading(lambda b: joint.markers.solver_errors(params, b, last, case.covariates))


def as_far_as(quantity: Quantity, cases: Case) -> Case:
    """With each landmark moved to the last time that the quantity reads."""
    cases = cases._replace(landmark=quantity.last_times(cases))
    if not isinstance(cases.known, Scatter):
        return cases
    centre, points, weights = cases.known
    shares = weights[:, :POINTS] * (weights.sum(1) / weights[:, :POINTS].sum(1))[:, None]
    return cases._replace(known=Scatter(centre, points[:, :POINTS], shares))


def refuse_unsolved(joint: Joint, errors: Float[Array, "cases markers"], each: bool) -> None:
    """If `each`, every case is an answer of its own. Otherwise only their mean is."""
    overall = np.max(errors, 0) if each else np.mean(errors, 0)
    for marker, error in zip(joint.markers.members, overall, strict=True):
        if error > SOLVER_TOLERANCE:
            raise ValueError(
                f"The equation of {marker.name!r} changes too quickly to be solved that far "
                f"ahead: its error may be {error:.1%} of its range. Choose earlier times, or give "
                "the marker kinks= that cut time into shorter pieces."
            )
