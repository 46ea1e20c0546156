"""A maximum, carried from the coordinates to the named parameters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmjax.numerics.arrays import Array, Flag, Number, Scalar
from jmjax.numerics.backend import namespace
from jmjax.optimise.verdict import Maximum, Status
from jmjax.passes.problem import Problem


class Estimate(NamedTuple):
    """The result of a pure fit. Under `vmap`, every field gains a leading axis.

    Attributes:
        covariance: the covariance of the estimates, in the order of `Problem.names`.
        status: a `Status` code.
        singular: whether it converged to a singular covariance of the effects.
        params: the estimates, by name.
        se: their standard errors, by name. One is `nan` where the likelihood is flat or a variance
            is 0, and 0 for a held parameter.
        log_likelihood: its value at the estimate.
        converged: whether `status` is `Status.CONVERGED`.
        steps: how many steps the optimiser took.
        effects_error: the measured error of the integral over the effects, as a pair: in the
            log-likelihood, and in the estimates as a fraction of a standard error.
        time_error: likewise, of the integral over time.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> jax.config.update("jax_enable_x64", True)
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> problem = jm.prepare(jm.Model(None, jm.Hazard("~ age", link=None)), data)
        >>> found = jax.jit(jm.maximize)(problem)
        >>> bool(found.converged), round(float(found.se["event:age"]), 4)
        (True, 0.0082)
    """

    params: dict[str, Scalar]
    se: dict[str, Scalar]
    covariance: Float[Array, "parameters parameters"]
    log_likelihood: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    effects_error: tuple[Number, Number]
    time_error: tuple[Number, Number]
    singular: Flag

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)


def without_error(problem: Problem, maximum: Maximum) -> Array:
    """Which parameters have no standard error, as the likelihood is flat in them."""
    source = np.array(problem.coordinates.source)
    return namespace(maximum).append(maximum.flat, False)[source]


def estimate(
    problem: Problem, maximum: Maximum, se: str, relabelling: Array | None = None
) -> Estimate:
    """`relabelling` puts any latent classes in another order."""
    xp, layout, plan = namespace(maximum), problem.density.layout, maximum.coordinates.plan
    params, jacobian = maximum.coordinates.linearise(maximum.free)
    covariance = jacobian @ maximum.covariance(se) @ jacobian.T
    unknown = without_error(problem, maximum) | (maximum.status == int(Status.NOT_FINITE))
    # A parameter that the boundary fixes, such as a variance of 0, has no standard error.
    fixed = (xp.diagonal(covariance) == 0) & xp.any(maximum.boundary)
    unknown |= fixed & np.isin(np.arange(len(params)), layout.effects) & (plan.source >= 0)
    if relabelling is not None:
        params, covariance = relabelling @ params, relabelling @ covariance @ relabelling.T
        unknown = xp.any((relabelling != 0) & unknown, 1)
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
        maximum.singular,
    )
