"""What a quadrature rule is applied to: one subject's log density at given parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jmjax.model.structure import Factor
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, PyTree, Scalar
from jmjax.numerics.linalg import largest_exponent
from jmjax.numerics.record import Record, static


def frozen(tree: PyTree) -> PyTree:
    """The tree with no gradient through it."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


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

    def where_defined(self, z: Float[Array, "effects nodes"], centre: EffectVector) -> Array:
        """`at_nodes`, but with no mass and no slope at nodes so far from the `centre` that a user's
        function may overflow there. A slope of `nan` would survive a weight of 0."""
        if not self.may_overflow:
            return self.at_nodes(z)
        still, centre = frozen((self, centre))
        values = still.at_nodes(jnp.column_stack([frozen(z), centre]))
        kept = values[:-1] > values[-1] - largest_exponent(values.dtype)
        kept &= jnp.isfinite(values[:-1])
        # If the centre itself is not defined, then neither is the integral.
        nothing = jnp.where(jnp.isnan(values[-1]), jnp.nan, -jnp.inf)
        return jnp.where(kept, self.at_nodes(jnp.where(kept, z, centre[:, None])), nothing)

    @property
    def may_overflow(self) -> bool:
        return False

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

    @property
    def may_overflow(self) -> bool:
        return True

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

    @property
    def may_overflow(self) -> bool:
        return True

    def __call__(self, z: EffectVector) -> Scalar:
        return self.function(z, *self.captured)
