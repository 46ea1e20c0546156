"""Using the structure "Gaussian in the effects": those parts are integrated in closed form.

Given them, the effects are normal: b = mean + root z with z standard normal. Only the other parts
are left for quadrature, and only along the axes of z that they can see.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.axes import principal_axes
from jmjax.integrate.integrand import Integrand, SumOfFactors, frozen
from jmjax.model.density import Density, Prepared
from jmjax.model.structure import LOG_TWO_PI, NormalDensity, Quadratic, Reduction, Sums
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, Number, ParameterVector, Scalar
from jmjax.numerics.linalg import cholesky, product, weigh
from jmjax.numerics.record import Record, static

# `carried` may move a rule in any way at all, so these trade only the score's noise for its bias.
RIDGE_SHARE = 0.01  # of the variances, mixed into a covariance that may be all but singular
SHARPNESS = 50  # of the switch from holding z still to holding the data's fit still


def condition(prior: EffectMatrix, quadratic: Quadratic) -> tuple[Scalar, EffectVector, Array]:
    """A normal with the root `prior`, times a quadratic: the log integral, the mean and a root.

    With the prior's covariance L L' and the curvature A, the posterior's is L (I + L' A L)⁻¹ L'.
    That needs no inverse of the prior's, and so is sound on its boundary.
    """
    size, linear = len(prior), quadratic.linear
    if not size:
        return quadratic.constant, linear, prior
    unit = np.eye(size, dtype=prior.dtype)
    lower, inverse = cholesky(unit + product(prior.T, product(quadratic.curvature, prior)))
    root = product(prior, inverse.T)
    white = weigh(linear, root)
    log_pivots = reduce(jnp.add, (jnp.log(lower[k, k]) for k in range(size)))
    return quadratic.constant + weigh(white, white) / 2 - log_pivots, weigh(white, root.T), root


def integrand_of(
    density: Density,
    params: ParameterVector,
    prepared: Prepared,
    also: Callable[[EffectVector], Sums] | None = None,
) -> Integrand:
    """One subject's integrand, in the form that its parts' structure allows.

    Its axes span the sums of the effects that those read, and any that `also` gives.
    """
    factors = [part.factor(params, own) for part, own in density.each(prepared)]
    normals = [each for each in factors if isinstance(each, NormalDensity)]
    if len(normals) != 1:
        return SumOfFactors(tuple(factors))
    root = normals[0].root
    constant: Array = jnp.zeros((), root.dtype)
    mean: Array = jnp.zeros(len(root), root.dtype)
    if quadratics := [each for each in factors if isinstance(each, Quadratic)]:
        total = jax.tree.map(lambda *x: reduce(jnp.add, x), *quadratics)
        constant, mean, root = condition(root, total)
    rest = [each for each in factors if not isinstance(each, NormalDensity | Quadratic)]
    unseen, own = None, tuple(range(len(root)))
    if density.reduction is not None:
        own, still = density.reduction.own, frozen(mean)
        sums = [each.sums(still) for each in frozen(rest)] + [also and frozen(also(still))]
        axes = _axes(density.reduction, frozen(root), [each for each in sums if each])
        seen = product(root, axes.T)
        root, unseen = seen, root - product(seen, axes)
    moved = tuple(each.in_terms_of(mean, root) for each in rest)
    drift = None if density.near_normal else _Drift(density, params, prepared)
    return Conditioned(moved, constant, mean, root, unseen, own, drift)


def _axes(reduction: Reduction, root: EffectMatrix, sums: list[Sums]) -> Array:
    """They are held still under differentiation, which leaves the gradient exact: a change in the
    parameters opens a new direction only to second order. So the Hessian is not."""
    loadings = jnp.concatenate([root[:, :0], *(each.loadings for each in sums)], 1)
    importance = jnp.concatenate([root[0, :0], *(each.importance for each in sums)])
    own = root[np.array(reduction.own, int)].T
    return principal_axes(own, Sums(root.T @ loadings, importance), reduction.sums)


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
    root: Float[Array, "effects axes"]
    unseen: EffectMatrix | None
    own: tuple[int, ...] = static()  # the effects that the last axes stand for
    drift: _Drift | None  # None if the posterior of z is near normal

    def __call__(self, z: EffectVector) -> Scalar:
        return self.constant - jnp.sum(z**2 + LOG_TWO_PI) / 2 + super().__call__(z)

    def effects(self, z: EffectVector) -> EffectVector:
        return self.mean + product(self.root, z)

    @property
    def leftover(self) -> EffectMatrix | None:
        return self.unseen

    @property
    def near_normal(self) -> bool:
        return self.drift is None

    @property
    def is_ragged(self) -> bool:
        return self.drift is not None and not self.drift.density.is_regular

    @property
    def may_overflow(self) -> bool:
        return self.is_ragged

    def carried(self, centre: EffectVector, scale: EffectMatrix) -> tuple[Array, Array]:
        assert self.drift is not None
        still = jax.lax.stop_gradient
        own, first = np.array(self.own, int), len(centre) - len(self.own)
        root, b = still(self.root)[own, first:], self.effects(centre)
        spread = product(root, root.T)
        eased = (1 - RIDGE_SHARE) * spread + RIDGE_SHARE * jnp.diag(jnp.diagonal(spread))
        white = cholesky(eased)[1]
        inverse = product(product(white, root).T, white)
        # `known` is 0 along an effect of which the data say nothing, where z is best left still,
        # and 1 where they fix it. The switch is (1 + s) k² / (1 + s k²), with s the sharpness.
        unit = jnp.eye(len(own), dtype=centre.dtype)
        known = unit - product(scale.T, scale)[first:, first:]
        softly = cholesky(unit + SHARPNESS * product(known, known))[1]
        inverse = product((1 + 1 / SHARPNESS) * (unit - product(softly.T, softly)), inverse)
        inverse = jnp.pad(inverse, ((first, 0), (0, 0)))
        shift = product(inverse, (b - still(b) + self.drift(still(b)))[own])
        stretch = product(inverse, (self.root - still(self.root))[own])
        return centre - shift, scale - product(scale, stretch.T)
