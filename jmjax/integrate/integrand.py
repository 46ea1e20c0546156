"""What a quadrature rule is applied to: one subject's log density at given parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jmjax.model.structure import Factor
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, Scalar
from jmjax.numerics.record import Record, static


class Integrand(Record):
    """A function of `z`, which is the effects in whatever affine coordinates suit the integral."""

    def __call__(self, z: EffectVector) -> Scalar:
        raise NotImplementedError

    def effects(self, z: EffectVector) -> Array:
        return z

    @property
    def leftover(self) -> EffectMatrix | None:
        """A root of the effects' covariance given z, if z does not determine them."""
        return None

    def at_nodes(self, z: Float[Array, "effects nodes"]) -> Float[Array, " nodes"]:
        return jax.vmap(self.__call__, 1)(z)

    def expand(self, z: EffectVector) -> tuple[Scalar, EffectVector, EffectMatrix]:
        """The value, the gradient and minus the Hessian."""

        def gradient(z: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(self.__call__)(z)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(z)
        return value, slope, -hessian

    @property
    def near_normal(self) -> bool:
        """Whether the parameters barely move the posterior of z, as in `Density.near_normal`."""
        return False

    @property
    def is_ragged(self) -> bool:
        """Whether z has a standard normal prior, and a posterior that may be of any shape."""
        return False

    @property
    def has_boundary(self) -> bool:
        """As for a `Factor`; and likewise the next two."""
        return False

    def excess(self, z: Float[Array, "effects nodes"]) -> Float[Array, " nodes"]:
        raise NotImplementedError

    def relaxed(self) -> "Integrand":
        return self

    def carried(self, centre: EffectVector, scale: EffectMatrix) -> tuple[Array, Array]:
        """The same rule, moving with the parameters so that the data's fit at each node does not.

        Any such movement leaves the integral alone; this one keeps the score's integrand smooth.
        """
        return centre, scale


class SumOfFactors(Integrand):
    factors: tuple[Factor, ...]

    def __call__(self, z: EffectVector) -> Scalar:
        return sum((factor(z) for factor in self.factors), jnp.zeros((), z.dtype))

    @property
    def has_boundary(self) -> bool:
        return any(factor.has_boundary for factor in self.factors)

    def excess(self, z: Float[Array, "effects nodes"]) -> Float[Array, " nodes"]:
        each = (jax.vmap(f.excess, 1)(z) for f in self.factors if f.has_boundary)
        return reduce(jnp.maximum, each)

    def relaxed(self) -> Integrand:
        return replace(self, factors=tuple(factor.relaxed() for factor in self.factors))


class OfFunction(Integrand):
    """`function(z, *captured)`"""

    function: Callable[..., Scalar] = static()
    captured: Sequence[Array]

    def __call__(self, z: EffectVector) -> Scalar:
        return self.function(z, *self.captured)
