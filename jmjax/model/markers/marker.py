"""What every kind of marker shares: a trajectory, and measurements that scatter around it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jmjax.model.events.timegrid import TimeRule
from jmjax.model.markers.families import Family, Gaussian
from jmjax.model.markers.trajectory import Context, Trajectory
from jmjax.model.parameters.layout import Block, Kind, Params, read
from jmjax.model.part import Part
from jmjax.model.subject import Covariates, Subject
from jmjax.numerics.arrays import Array, EffectVector, Number, ParameterVector, Scalar, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.keys import check_key
from jmjax.numerics.record import Record, describes, is_users, static

Values = Mapping[str, Array]  # covariates at some times, or one value each to broadcast
HISTORY = "(history)"  # among those, for a marker that depends on all that came before
ANY_VALUES = np.array([-1e3 - 0.5, -0.5, 0.5, 1e3 + 0.5])
# From a predictor to a parameter of each kind.
FROM_PREDICTOR = {Kind.REAL: lambda x: x, Kind.POSITIVE: jnp.exp, Kind.PROBABILITY: jax.nn.sigmoid}


class Visits(NamedTuple):
    """One marker's visits. A missed one borrows from another, so that nothing overflows."""

    times: Float[Array, "*subjects visits"]
    values: dict[str, Array]
    y: Float[Array, "*subjects visits"]
    seen: Bool[Array, "*subjects visits"]
    # With censoring: -1 where the true measurement is at most y, and 1 where it is at least y.
    side: Float[Array, "*subjects visits"] | None = None


class Predicted(NamedTuple):
    """What a family needs to give the distribution of some measurements."""

    predictor: Times
    params: dict[str, Array]  # each is one value for all, or one for each


class Recorded(NamedTuple):
    """What the data say at some visits."""

    y: Array
    side: Array | None  # as in `Visits`
    known: dict[str, Array]  # the family's parameters that the data give


def has_tails(family: Family) -> bool:
    """Whether the chance beyond a limit is known, or can be found over the whole real line."""
    own = describes(type(family), "log_tail", "log_density")
    return not family.is_discrete and bool(own or np.all(family.supports(ANY_VALUES)))


def log_tail_of(family: Family, params: Params, y: Array, predictor: Array, side: Array) -> Array:
    """A tail that a family has inherited along with another density is not used."""
    kind = type(family) if describes(type(family), "log_tail", "log_density") else Family
    return kind.log_tail(family, params, y, predictor, side)


def visit_terms(family: Family, predicted: Predicted, recorded: Recorded, seen: Array) -> Array:
    """Each measurement's log density, or if it is censored, the log of its tail."""
    params, (y, side, known) = predicted.params, recorded
    params, predictor = params | known, jnp.where(seen, predicted.predictor, family.idle_predictor)
    terms = family.log_density(params, y, predictor)
    if side is not None:
        tails = log_tail_of(family, params, y, predictor, jnp.where(side == 0, 1, side))
        terms = jnp.where(side == 0, terms, tails)
    return jnp.where(seen, terms, 0)


class VisitTerms(Record):
    """`visit_terms`, for a family whose parameters are the same at every visit."""

    family: Family
    noise: Block = static()  # where they are in the vector that it is given

    def __call__(self, vector: Array, predictor: Array, recorded: Recorded, seen: Array) -> Array:
        predicted = Predicted(predictor, read(self.noise, vector))
        return visit_terms(self.family, predicted, recorded, seen)


class BoundMarker(Part):
    """A marker with its formulas and parameters. A kind of marker defines `columns`, `level`,
    `kinks` and `means`."""

    name: str = static()
    family: Family
    noise: Block = static()  # the family's parameters
    first: int = static()  # where its effects begin among the model's
    effects: tuple[str, ...] = static()
    censored: bool = static(default=False, kw_only=True)
    serial: bool = static(default=False, kw_only=True)  # whether `noise` has a process's parameters
    # The family's parameters that have a formula: each one's name and kind, and then its predictor,
    # which is a linear marker with no measurements of its own.
    varying: tuple[tuple[str, Kind], ...] = static(default=(), kw_only=True)
    others: tuple["BoundMarker", ...] = field(default=(), kw_only=True)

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

    def with_past(
        self, values: Values, covariates: Covariates, levels: Array | None = None
    ) -> Values:
        """What `level` must be given, if the covariates at its own times are not enough."""
        return values

    def solver_error(
        self,
        params: ParameterVector,
        b: EffectVector,
        t: Times,
        covariates: Covariates,
        until: Number,
    ) -> Scalar:
        """Of its finest solution at those of the times that are up to `until`, as a share of its
        range there. It is 0 for a marker in closed form."""
        return jnp.zeros((), params.dtype)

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
        return {k for each in (self, *self.others) for k in range(dimension)[each.slots]}

    @property
    def is_plain_gaussian(self) -> bool:
        return type(self.family) is Gaussian and not (self.censored or self.others or self.serial)

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + len(self.effects))

    def predictor(
        self, params: ParameterVector, b: EffectVector, t: Times, values: Values
    ) -> Times:
        """What a measurement depends on: the trajectory, and any offset."""
        return self.level(params, b, t, values)

    def varying_parameters(
        self, params: ParameterVector, b: EffectVector, t: Times, values: Values
    ) -> dict[str, Times]:
        pairs = zip(self.varying, self.others, strict=True)
        return {
            name: FROM_PREDICTOR[kind](other.predictor(params, b, t, values))
            for (name, kind), other in pairs
        }

    def predicted(
        self, params: ParameterVector, b: EffectVector, t: Times, values: Values, known: bool = True
    ) -> Predicted:
        """Without the parameters that are `known` from the data, the family uses its defaults."""
        found = read(self.noise, params) | self.varying_parameters(params, b, t, values)
        found |= self.family._known(values if known else {})
        return Predicted(self.predictor(params, b, t, values), found)

    def recorded(self, visits: Visits) -> Recorded:
        known = self.family._known(visits.values)
        return Recorded(visits.y, visits.side, {k: x + 0 * visits.y for k, x in known.items()})

    def trajectory(
        self, params: ParameterVector, b: EffectVector, context: Context, index: int
    ) -> Trajectory:
        def at(t: Times, slope: bool = False) -> Times:
            times = jnp.ravel(t) * jnp.ones((), params.dtype)
            values = self.with_past(
                context.covariates.at(times), context.covariates, context.levels
            )
            found = self.level(params, b, times, values, slope)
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
        side = (subjects.censoring or {})[self.name] if self.censored else None
        return Visits(times, values, subjects.values[self.name], seen, side)

    def log_density(self, params: ParameterVector, b: EffectVector, visits: Visits) -> Scalar:
        predicted = self.predicted(params, b, visits.times, visits.values)
        return jnp.sum(visit_terms(self.family, predicted, self.recorded(visits), visits.seen))

    def drift(
        self, params: ParameterVector, b: EffectVector, visits: Visits | None
    ) -> EffectVector:
        means = jnp.array(self.means(params), params.dtype)
        own = jnp.zeros_like(b).at[self.slots].set(means - jax.lax.stop_gradient(means))
        return sum((other.drift(params, b, None) for other in self.others), own)

    @property
    def has_own_code(self) -> bool:
        return is_users(self.family)

    def family_methods(self, params: ParameterVector, predictor: Array) -> list[Array]:
        """The results of whichever optional methods the user's family has."""
        found, family, key = [], self.family, check_key(None, default=True)
        own = read(self.noise, params) | {name: 0.5 + 0 * predictor for name, _ in self.varying}
        for method in (family.mean, family.variance, partial(family.sample, key)):
            with suppress(NotImplementedError):
                found += [method(own, predictor)] if is_users(family) else []
        return found
