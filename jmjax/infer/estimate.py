"""A maximum, carried from the coordinates to the named parameters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmjax.infer.problem import Problem
from jmjax.infer.verdict import Maximum, Status
from jmjax.numerics.arrays import Array, Number, Scalar
from jmjax.numerics.backend import namespace


class Estimate(NamedTuple):
    """The result of a pure fit. Under `vmap`, every field gains a leading axis.

    Attributes:
        params, se: the estimates and their standard errors, by name. A standard error is `nan`
            where the likelihood is flat, and 0 for a held parameter.
        covariance: of the estimates, in the order of `Problem.names`.
        status: a `Status` code.
        effects_error, time_error: the measured integration errors, each a pair: in the
            log-likelihood, and in the estimates as a fraction of a standard error.
    """

    params: dict[str, Scalar]
    se: dict[str, Scalar]
    covariance: Float[Array, "parameters parameters"]
    log_likelihood: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    effects_error: tuple[Number, Number]
    time_error: tuple[Number, Number]

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)


def without_error(problem: Problem, maximum: Maximum) -> Array:
    """Which parameters have no standard error, as the likelihood is flat in them."""
    source = np.array(problem.coordinates.source)
    return namespace(maximum).append(maximum.flat, False)[source]


def estimate(problem: Problem, maximum: Maximum, se: str) -> Estimate:
    xp, layout = namespace(maximum), problem.density.layout
    params, jacobian = problem.coordinates.linearise(maximum.free)
    covariance = jacobian @ maximum.covariance(se) @ jacobian.T
    unknown = without_error(problem, maximum) | (maximum.status == int(Status.NOT_FINITE))
    covariance = xp.where(unknown[:, None] | unknown, np.nan, (covariance + covariance.T) / 2)
    return Estimate(
        layout.unpack(params),
        layout.unpack(xp.sqrt(xp.abs(xp.diagonal(covariance)))),
        covariance,
        maximum.log_likelihood,
        maximum.status,
        maximum.steps,
        maximum.effects_error,
        maximum.time_error,
    )
