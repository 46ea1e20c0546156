"""Markers bound to their formulas and parameters."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jmjax.model.families import Family
from jmjax.model.links import Trajectory
from jmjax.model.parameters import Block, Kind, pick, read
from jmjax.model.subject import Covariates
from jmjax.model.terms import Terms
from jmjax.numerics.backend import Array, namespace
from jmjax.numerics.keys import check_key
from jmjax.numerics.linalg import cholesky, product
from jmjax.numerics.record import Record, static

Values = Mapping[str, Array]


class BoundMarker(Record):
    name: str = static()
    family: Family
    noise: Block = static()  # the family's parameters
    first: int = static()  # where its effects begin among the model's
    effects: tuple[str, ...] = static()

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + len(self.effects))

    def level(
        self, params: Array, b: Array, t: Array, values: Values, slope: bool = False
    ) -> Array:
        """The trajectory, or its slope, at times [M] with covariates `values` there."""
        raise NotImplementedError

    def predictor(self, params: Array, b: Array, t: Array, values: Values) -> Array:
        """What a measurement depends on: the trajectory, and any offset."""
        return self.level(params, b, t, values)

    def kinks(self, covariates: Covariates, span: Array) -> list[Array]:
        raise NotImplementedError

    def means(self, params: Array) -> list[Array]:
        """The fixed coefficient that goes with each effect."""
        raise NotImplementedError

    def mean(self, params: Array, predictor: Array) -> Array:
        return self.family.mean(read(self.noise, params), predictor)

    def everything(self, params: Array, predictor: Array) -> list[Array]:
        """The result of each method that the family has."""
        own, family, key = read(self.noise, params), self.family, check_key(None, default=True)
        found = [family.log_density(own, predictor, predictor)]
        for method in (family.mean, family.variance, partial(family.sample, key)):
            with suppress(NotImplementedError):
                found.append(method(own, predictor))
        return found

    def drift(self, params: Array, b: Array, values: Values) -> Array:
        means = jnp.array(self.means(params), params.dtype)
        return means - jax.lax.stop_gradient(means)

    def trajectory(
        self, params: Array, b: Array, covariates: Covariates, kinks: Array, rule: Array
    ) -> Trajectory:
        own = dict(zip(self.effects, b[self.slots], strict=True))
        return Trajectory(
            lambda t: self.level(params, b, t, covariates.at(t)),
            lambda t: self.level(params, b, t, covariates.at(t), slope=True),
            own,
            {name: own[name] + mean for name, mean in zip(own, self.means(params), strict=True)},
            covariates,
            kinks,
            rule,
        )


class LinearMarker(BoundMarker):
    fixed: Terms
    random: Terms
    places: tuple[int, ...] = static()  # of the fixed coefficients
    centre: Array  # a first fit of those, taken off the response before it is squared
    offset: Terms | None  # one column

    def basis(self, t: Array, values: Values, slope: bool = False) -> Array:
        """The fixed columns, then the random ones."""
        parts = [self.fixed(t, values, slope), self.random(t, values, slope)]
        return namespace(parts).concatenate(parts)

    def predictor(self, params: Array, b: Array, t: Array, values: Values) -> Array:
        level = self.level(params, b, t, values)
        return level if self.offset is None else level + self.offset(t, values)[0]

    def level(
        self, params: Array, b: Array, t: Array, values: Values, slope: bool = False
    ) -> Array:
        fixed = pick(params, self.places) @ self.fixed(t, values, slope)
        return fixed + b[self.slots] @ self.random(t, values, slope)

    def kinks(self, covariates: Covariates, span: Array) -> list[Array]:
        extra = () if self.random.factors == self.fixed.factors else (self.random,)
        return [k for terms in (self.fixed, *extra) for k in terms.kinks(covariates, span)]

    def means(self, params: Array) -> list[Array]:
        places = dict(zip(self.fixed.names, self.places, strict=True))
        return [params[places[name]] if name in places else 0.0 for name in self.effects]

    def basis_trajectory(self, covariates: Covariates, kinks: Array, rule: Array) -> Trajectory:
        """The trajectory of each coefficient at once, on a first axis. A linear link maps it to
        its own design columns."""
        xp = namespace(kinks)
        names = [*self.fixed.names, *self.effects]
        unit = xp.eye(len(names), dtype=kinks.dtype).reshape(-1, len(names), *(1,) * kinks.ndim)
        own = dict(zip(self.effects, unit[len(self.fixed) :], strict=True))
        means = dict(zip(self.fixed.names, unit, strict=False))
        return Trajectory(
            lambda t: self.basis(t, covariates.at(t)),
            lambda t: self.basis(t, covariates.at(t), slope=True),
            own,
            {name: effect + means.get(name, 0) for name, effect in own.items()},
            covariates,
            kinks,
            rule,
        )


class CurvedMarker(BoundMarker):
    """A marker from the user's own functions."""

    curve: Callable[[Array, Any], Array] = static()
    individual: Callable[..., Any] | None = static()
    block: Block = static()
    kinds: tuple[Kind, ...] = static()  # of the block's parameters
    columns: tuple[str, ...] = static()
    corners: Array

    def individual_parameters(self, params: Array, b: Array, values: Values) -> Any:
        population = read(self.block, params)
        effects = dict(zip(self.effects, b[self.slots], strict=True))
        if self.individual is not None:
            return self.individual(population, effects, values)
        shift: dict[Kind, Callable[[Array, Array], Array]] = {
            Kind.REAL: lambda x, e: x + e,
            Kind.POSITIVE: lambda x, e: x * jnp.exp(e),
            Kind.PROBABILITY: lambda x, e: jax.nn.sigmoid(jnp.log(x / (1 - x)) + e),
        }
        return {
            name: shift[kind](x, effects[name]) if name in effects else x
            for (name, x), kind in zip(population.items(), self.kinds, strict=True)
        }

    def level(
        self, params: Array, b: Array, t: Array, values: Values, slope: bool = False
    ) -> Array:
        constant = {name: values[name][0] for name in self.columns if values[name].shape == (1,)}
        varying = {name: values[name] for name in self.columns if name not in constant}

        def at(t: Array, varying: Values) -> Array:
            individual = self.individual_parameters(params, b, {**constant, **varying})

            def value(t: Array) -> Array:
                return jnp.asarray(self.curve(t, individual), t.dtype).reshape(())

            return jax.jvp(value, (t,), (jnp.ones_like(t),))[1] if slope else value(t)

        return jax.vmap(at)(t, varying)

    def drift(self, params: Array, b: Array, values: Values) -> Array:
        def flat(params: Array, b: Array) -> Array:
            own = {name: values[name] for name in self.columns}
            return ravel_pytree(self.individual_parameters(params, b, own))[0]

        still = jax.lax.stop_gradient
        slopes = jax.jacfwd(flat, 1)(still(params), b)[:, self.slots]
        normal = product(slopes.T, slopes)
        white = cholesky(normal + 1e-9 * jnp.diag(jnp.diagonal(normal)))[1]
        change = flat(params, b) - still(flat(params, b))
        return product(white.T, product(white, product(slopes.T, change)))

    def kinks(self, covariates: Covariates, span: Array) -> list[Array]:
        steps = covariates.steps
        return [self.corners, *(steps[name].changes for name in self.columns if name in steps)]

    def means(self, params: Array) -> list[Array]:
        population = read(self.block, params)
        real = {n for n, kind in zip(population, self.kinds, strict=True) if kind is Kind.REAL}
        return [population[name] if name in real else 0.0 for name in self.effects]
