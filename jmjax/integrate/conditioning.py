"""Using the structure "Gaussian in the effects": those parts are integrated in closed form.

Given them, the effects are normal: b = mean + root z with z standard normal. Only the other parts
are left for quadrature, in z.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.integrand import Integrand, SumOfFactors
from jmjax.model.density import Density, Prepared
from jmjax.model.structure import LOG_TWO_PI, NormalDensity, Quadratic
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, Number, ParameterVector, Scalar
from jmjax.numerics.linalg import cholesky, matmul_first, product, weigh
from jmjax.numerics.record import Record

# `carried` may move a rule in any way at all, so these trade only the score's noise for its bias.
RIDGE_SHARE = 0.01  # of the variances, mixed into a covariance that may be all but singular
SHARPNESS = 50  # of the switch from holding z still to holding the data's fit still


class Given(NamedTuple):
    """The effects given the Gaussian parts. Axes after the effects' are subjects."""

    log_likelihood: Array  # of those parts
    mean: Float[Array, "effects ..."]
    root: Float[Array, "effects effects ..."]
    white: Float[Array, "effects ..."]  # mean = root white
    inverse: Float[Array, "effects effects ..."]  # root = L inverse', with L the prior's root


def condition(prior: Array, constant: Array, linear: Array, curvature: Array) -> Given:
    """A normal with the root `prior`, times a quadratic.

    With the prior's covariance L L' and the curvature A, the posterior's is L (I + L' A L)⁻¹ L'.
    That needs no inverse of the prior's, and so is sound near its boundary.
    """
    size = len(prior)
    unit = np.eye(size, dtype=prior.dtype).reshape(size, size, *(1,) * (prior.ndim - 2))
    times = product if prior.ndim == 2 else matmul_first
    lower, inverse = cholesky(unit + times(prior.swapaxes(0, 1), times(curvature, prior)))
    root = times(prior, inverse.swapaxes(0, 1))
    if not size:
        return Given(constant, linear, root, linear, inverse)
    white = weigh(linear, root)
    log_pivots = reduce(jnp.add, (jnp.log(lower[k, k]) for k in range(size)))
    log_likelihood = constant + weigh(white, white) / 2 - log_pivots
    return Given(log_likelihood, weigh(white, root.swapaxes(0, 1)), root, white, inverse)


def integrand_of(density: Density, params: ParameterVector, prepared: Prepared) -> Integrand:
    """One subject's integrand, in the form that its parts' structure allows."""
    factors = [part.factor(params, own) for part, own in density.each(prepared)]
    normals = [each for each in factors if isinstance(each, NormalDensity)]
    if len(normals) != 1:
        return SumOfFactors(tuple(factors))
    root = normals[0].root
    given: tuple[Array, Array, Array]
    given = jnp.zeros((), root.dtype), jnp.zeros(len(root), root.dtype), root
    if quadratics := [each for each in factors if isinstance(each, Quadratic)]:
        total = jax.tree.map(lambda *x: reduce(jnp.add, x), *quadratics)
        given = condition(root, total.constant, total.linear, total.curvature)[:3]
    rest = (each for each in factors if not isinstance(each, NormalDensity | Quadratic))
    moved = tuple(each.in_terms_of(*given[1:]) for each in rest)
    drift = None if density.near_normal else _Drift(density, params, prepared)
    return Conditioned(moved, *given, drift)


class _Drift(Record):
    density: Density
    params: ParameterVector
    prepared: Prepared

    def __call__(self, b: EffectVector) -> Number:
        return sum(
            part.drift(self.params, b, own) for part, own in self.density.each(self.prepared)
        )


class Conditioned(SumOfFactors):
    """A standard normal in z, times the factors that have no closed form."""

    constant: Scalar  # the log-likelihood of the Gaussian parts
    mean: EffectVector
    root: EffectMatrix
    drift: _Drift | None  # None if the posterior of z is near normal

    def __call__(self, z: EffectVector) -> Scalar:
        return self.constant - jnp.sum(z**2 + LOG_TWO_PI) / 2 + super().__call__(z)

    def effects(self, z: EffectVector) -> EffectVector:
        return self.mean + product(self.root, z)

    @property
    def near_normal(self) -> bool:
        return self.drift is None

    def carried(self, centre: EffectVector, scale: EffectMatrix) -> tuple[Array, Array]:
        assert self.drift is not None
        still = jax.lax.stop_gradient
        root, b = still(self.root), self.effects(centre)
        spread = product(root, root.T)
        eased = (1 - RIDGE_SHARE) * spread + RIDGE_SHARE * jnp.diag(jnp.diagonal(spread))
        white = cholesky(eased)[1]
        inverse = product(product(white, root).T, white)
        # `known` is 0 along an effect of which the data say nothing, where z is best left still,
        # and 1 where they fix it. The switch is (1 + s) k² / (1 + s k²), with s the sharpness.
        unit = jnp.eye(len(centre), dtype=centre.dtype)
        known = unit - product(scale.T, scale)
        softly = cholesky(unit + SHARPNESS * product(known, known))[1]
        inverse = product((1 + 1 / SHARPNESS) * (unit - product(softly.T, softly)), inverse)
        shift = product(inverse, b - still(b) + self.drift(still(b)))
        return centre - shift, scale - product(scale, product(inverse, self.root - root).T)
