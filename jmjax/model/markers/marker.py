"""What every kind of marker shares: a trajectory, and measurements that scatter around it."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jmjax.model.events.timegrid import TimeRule
from jmjax.model.markers.families import Family
from jmjax.model.markers.trajectory import Context, Trajectory
from jmjax.model.parameters.layout import Block, read
from jmjax.model.part import Part
from jmjax.model.subject import Covariates, Subject
from jmjax.numerics.arrays import Array, EffectVector, Number, ParameterVector, Scalar, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.keys import check_key
from jmjax.numerics.record import Record, is_users, static

Values = Mapping[str, Array]  # covariates at some times, or one value each to broadcast


class Visits(NamedTuple):
    """One marker's visits. A missed one borrows from another, so that nothing overflows."""

    times: Float[Array, "*subjects visits"]
    values: dict[str, Array]
    y: Float[Array, "*subjects visits"]
    seen: Bool[Array, "*subjects visits"]


class VisitTerms(Record):
    """Each measurement's log density."""

    family: Family
    noise: Block = static()  # where its parameters are in the vector that it is given

    def __call__(self, vector: Array, predictor: Array, y: Array, seen: Array) -> Array:
        terms = self.family.log_density(read(self.noise, vector), y, jnp.where(seen, predictor, 0))
        return jnp.where(seen, terms, 0)


class BoundMarker(Part):
    """A marker with its formulas and parameters. A kind of marker defines `columns`, `level`,
    `kinks` and `means`."""

    name: str = static()
    family: Family
    noise: Block = static()  # the family's parameters
    first: int = static()  # where its effects begin among the model's
    effects: tuple[str, ...] = static()

    @property
    def columns(self) -> set[str]:
        """The covariates that the trajectory reads."""
        raise NotImplementedError

    def level(
        self,
        params: ParameterVector,
        b: EffectVector,
        t: Times,
        values: Values,
        slope: bool = False,
    ) -> Times:
        """The trajectory, or its slope, at a vector of times with covariates `values` there."""
        raise NotImplementedError

    def kinks(self, covariates: Covariates, span: Array) -> list[Array]:
        """The times at which the trajectory is not smooth."""
        raise NotImplementedError

    def thresholds(self, covariates: Covariates, span: Array) -> list[Array]:
        """Those kinks of the predictor that the user has stated outright."""
        return []

    def means(self, params: ParameterVector) -> list[Number]:
        """The fixed coefficient that goes with each effect."""
        raise NotImplementedError

    def basis_trajectory(self, context: Context, index: int) -> Trajectory | None:
        """If the trajectory is linear in its coefficients and effects: that of each of them at
        once, on a first axis. A linear link maps it to its own columns of a design."""
        return None

    def effects_read(self, dimension: int) -> set[int]:
        return set(range(dimension)[self.slots])

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + len(self.effects))

    def predictor(
        self, params: ParameterVector, b: EffectVector, t: Times, values: Values
    ) -> Times:
        """What a measurement depends on: the trajectory, and any offset."""
        return self.level(params, b, t, values)

    def mean(self, params: ParameterVector, predictor: Array) -> Array:
        return self.family.mean(read(self.noise, params), predictor)

    def trajectory(
        self, params: ParameterVector, b: EffectVector, context: Context, index: int
    ) -> Trajectory:
        def at(t: Times, slope: bool = False) -> Times:
            times = jnp.ravel(t) * jnp.ones((), params.dtype)
            found = self.level(params, b, times, context.covariates.at(times), slope)
            return found.reshape(jnp.shape(t))

        own = dict(zip(self.effects, b[self.slots], strict=True))
        whole = {name: own[name] + mean for name, mean in zip(own, self.means(params), strict=True)}
        shared = context.covariates, context.kinks[index], context.rule
        return Trajectory(at, partial(at, slope=True), own, whole, *shared)

    def prepare(self, subjects: Subject, rule: TimeRule) -> Visits:
        xp, seen = namespace(subjects), subjects.observed[self.name]
        visit = xp.where(seen, np.arange(seen.shape[-1]), xp.argmax(seen, -1, keepdims=True))

        def borrowed(x: Array) -> Array:
            return xp.take_along_axis(x, visit, -1) if x.shape[-1] > 1 else x

        times, values = jax.tree.map(borrowed, (subjects.times, subjects.at_visits()))
        return Visits(times, values, subjects.values[self.name], seen)

    def log_density(self, params: ParameterVector, b: EffectVector, visits: Visits) -> Scalar:
        predictor = self.predictor(params, b, visits.times, visits.values)
        return jnp.sum(
            VisitTerms(self.family, self.noise)(params, predictor, visits.y, visits.seen)
        )

    def drift(
        self, params: ParameterVector, b: EffectVector, visits: Visits | None
    ) -> EffectVector:
        means = jnp.array(self.means(params), params.dtype)
        return jnp.zeros_like(b).at[self.slots].set(means - jax.lax.stop_gradient(means))

    @property
    def has_own_code(self) -> bool:
        return is_users(self.family)

    def family_methods(self, params: ParameterVector, predictor: Array) -> list[Array]:
        """The results of whichever optional methods the user's family has."""
        found, family, key = [], self.family, check_key(None, default=True)
        for method in (family.mean, family.variance, partial(family.sample, key)):
            with suppress(NotImplementedError):
                found += [method(read(self.noise, params), predictor)] if is_users(family) else []
        return found
