"""One subject's hazards at times of our choosing, for simulation and prediction."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
from jaxtyping import Float

from jmjax.model.events import timegrid
from jmjax.model.events.hazard_group import HazardGroup, NodeRule
from jmjax.model.events.hazards import Hazards
from jmjax.model.events.timegrid import Intervals, TimeRule
from jmjax.model.markers.trajectory import Context
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, Scalar, Times
from jmjax.numerics.backend import take
from jmjax.numerics.linalg import capped_exp
from jmjax.numerics.record import Record

# For the integrals of trajectories inside a hazard, which nothing here checks.
INNER_RULE = TimeRule(level=1)

OfEffects = Callable[[EffectVector], Array]


class Rates(Record):
    """`transitions` below is a vector in which -1 has no hazard."""

    hazards: Hazards
    context: Context
    kinks: Float[Array, " kinks"]

    @classmethod
    def over(cls, hazards: Hazards, covariates: Covariates, start: Scalar, stop: Scalar) -> "Rates":
        span = jnp.stack([jnp.minimum(start, 0), stop])
        context = hazards.context(covariates, span, INNER_RULE)
        return cls(hazards, context, hazards.kinks(context, span))

    def _origins(self, transitions: Array, since: Scalar) -> Array:
        return jnp.where(jnp.asarray(self.hazards.clocks(self.kinks).reset)[transitions], since, 0)

    def edges(self, transitions: Array, since: Scalar, low: Scalar, high: Scalar) -> Array:
        """From `low` to `high`, split wherever one of the hazards is not smooth."""
        breaks = self.hazards.clocks(self.kinks).breaks[transitions]
        inner = jnp.append(breaks + self._origins(transitions, since)[:, None], self.kinks)
        return jnp.hstack([low, jnp.sort(jnp.clip(inner, low, high)), high])

    def _intervals(self, transitions: Array, since: Scalar, low: Times, high: Times) -> Intervals:
        origins = self._origins(transitions, since)[:, None]
        fields = jnp.broadcast_arrays(low, high, origins, transitions[:, None])
        return Intervals(*(field.ravel() for field in fields))

    def log_rates(
        self, params: ParameterVector, transitions: Array, since: Scalar, t: Times
    ) -> OfEffects:
        """[transitions, times]"""
        hazards, moments = self.hazards, self._intervals(transitions, since, t, t)
        none = [take(moments, slice(0))] * len(hazards.groups)
        marks = timegrid.mark(moments, hazards.safe)
        _, prepared = hazards.prepare(none, marks, self.context, TimeRule())
        eta = hazards.log_hazard(params, prepared, len(marks.time))
        return lambda b: jnp.where(marks.transition >= 0, eta(b), -jnp.inf).reshape(-1, len(t))

    def integrals(
        self, params: ParameterVector, transitions: Array, since: Scalar, edges: Times, points: int
    ) -> OfEffects:
        """[transitions, intervals]: each hazard's integral between consecutive edges."""
        unit = timegrid.unit_rule(points, TimeRule(), edges)
        terms = self.summands(params, transitions, since, edges, unit)
        return lambda b: jnp.sum(terms(b), -1)

    def summands(
        self,
        params: ParameterVector,
        transitions: Array,
        since: Scalar,
        edges: Times,
        unit: tuple[Array, Array],
    ) -> OfEffects:
        """[transitions, intervals, nodes]: the weighted hazards, given a rule for [0, 1]."""
        hazards, every = self.hazards, self._intervals(transitions, since, edges[:-1], edges[1:])
        active = jnp.where(every.stop > every.start, every.transition, -1)
        rule = NodeRule(hazards.clocks(edges), unit, 0, hazards.safe)
        no_marks = timegrid.mark(take(every, slice(0)), hazards.safe)

        def of_group(group: HazardGroup) -> OfEffects:
            own = every._replace(transition=hazards.among(group, active))
            nodes, prepared = group.prepare(own, no_marks, self.context, rule)
            eta, empty = group.log_hazard(params, prepared), nodes.weight == 0
            # The cap is on the product, as a singular hazard is huge where its weight is tiny.
            logs = jnp.log(jnp.where(empty, 1, nodes.weight))

            def shares(b: EffectVector) -> Array:
                found = jnp.where(empty, 0, capped_exp(eta(b) + logs))
                return group.spread_over(found.reshape(len(active), -1), unit[1])

            return shares

        groups = [of_group(group) for group in hazards.groups]
        shape = len(transitions), -1, len(unit[0])
        return lambda b: reduce(jnp.add, (each(b) for each in groups)).reshape(shape)
