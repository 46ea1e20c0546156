"""A marker whose trajectory is the user's own function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jmjax.model.markers.marker import BoundMarker, Values, Visits
from jmjax.model.parameters.layout import Block, Kind, pick, read
from jmjax.model.regressors import Regressors
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, EffectVector, Number, ParameterVector, Times
from jmjax.numerics.linalg import cholesky, product
from jmjax.numerics.record import Record, static

# Added, in proportion, to the normal equations of `drift`, in case two effects act alike.
RIDGE = 1e-9


class Shift(Record):
    """Covariates on one parameter."""

    name: str = static()
    terms: Regressors
    places: tuple[int, ...] = static()


def _shifted(x: Array, kind: Kind, shift: Array) -> Array:
    """On the scale on which a parameter of that kind is unbounded."""
    if kind is Kind.PROBABILITY:
        return jax.nn.sigmoid(jnp.log(x / (1 - x)) + shift)
    return x * jnp.exp(shift) if kind is Kind.POSITIVE else x + shift


class CurvedMarker(BoundMarker):
    """A marker from the user's own functions."""

    curve: Callable[[Array, Any], Array] = static()
    individual: Callable[..., Any] | None = static()
    block: Block = static()
    kinds: tuple[Kind, ...] = static()  # of the block's parameters
    covariates: tuple[str, ...] = static()
    corners: Float[Array, " kinks"]
    borrows: bool = static(default=False)  # whether the individual parameters are another marker's
    shifts: tuple[Shift, ...] = ()

    @property
    def columns(self) -> set[str]:
        return set(self.covariates)

    @property
    def has_own_code(self) -> bool:
        return True

    def thresholds(self, covariates: Covariates, span: Array) -> list[Array]:
        return [self.corners]

    def individual_parameters(
        self, params: ParameterVector, b: EffectVector, values: Values
    ) -> Any:
        population = read(self.block, params)
        kinds = dict(zip(population, self.kinds, strict=True))
        for each in self.shifts:
            own = {name: values[name][None] for name in each.terms.columns}
            shift = pick(params, each.places) @ each.terms(jnp.zeros(1, params.dtype), own)[:, 0]
            population[each.name] = _shifted(population[each.name], kinds[each.name], shift)
        effects = dict(zip(self.effects, b[self.slots], strict=True))
        if self.individual is not None:
            return self.individual(population, effects, values)
        return population | {k: _shifted(population[k], kinds[k], x) for k, x in effects.items()}

    def level(
        self,
        params: ParameterVector,
        b: EffectVector,
        t: Times,
        values: Values,
        slope: bool = False,
    ) -> Array:
        constant = {name: values[name][0] for name in self.covariates if values[name].shape == (1,)}
        varying = {name: values[name] for name in self.covariates if name not in constant}

        def at(t: Times, varying: Values) -> Array:
            individual = self.individual_parameters(params, b, {**constant, **varying})

            def value(t: Times) -> Array:
                return jnp.asarray(self.curve(t, individual), t.dtype).reshape(())

            return jax.jvp(value, (t,), (jnp.ones_like(t),))[1] if slope else value(t)

        return jax.vmap(at)(t, varying)

    def drift(self, params: ParameterVector, b: EffectVector, visits: Visits | None) -> Array:
        """By least squares on the individual parameters, at the first visit."""
        if self.borrows or not self.effects or visits is None:
            return jnp.zeros_like(b)

        def flat(params: ParameterVector, b: EffectVector) -> Array:
            own = {name: visits.values[name][0] for name in self.covariates}
            return ravel_pytree(self.individual_parameters(params, b, own))[0]

        still = jax.lax.stop_gradient
        slopes = jax.jacfwd(flat, 1)(still(params), b)[:, self.slots]
        normal = product(slopes.T, slopes)
        white = cholesky(normal + RIDGE * jnp.diag(jnp.diagonal(normal)))[1]
        change = flat(params, b) - still(flat(params, b))
        shift = product(white.T, product(white, product(slopes.T, change)))
        return jnp.zeros_like(b).at[self.slots].set(shift)

    def kinks(self, covariates: Covariates, span: Array) -> list[Array]:
        steps = covariates.steps
        return [self.corners, *(steps[name].changes for name in self.covariates if name in steps)]

    def means(self, params: ParameterVector) -> list[Number]:
        population = read(self.block, params)
        real = {n for n, kind in zip(population, self.kinds, strict=True) if kind is Kind.REAL}
        return [population[name] if name in real else 0.0 for name in self.effects]
