"""One subject's hazards at times of our choosing, for simulation and prediction."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.model.events import timegrid
from jmjax.model.events.hazard_group import HazardGroup, NodeRule
from jmjax.model.events.hazards import Hazards
from jmjax.model.events.timegrid import Intervals, Nodes, TimeRule
from jmjax.model.markers.trajectory import Context
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, PyTree, Scalar, Times
from jmjax.numerics.backend import namespace, take
from jmjax.numerics.linalg import capped_exp
from jmjax.numerics.record import Record

# For the integrals of trajectories inside a hazard, which nothing here checks.
INNER_RULE = TimeRule(level=1)

OfEffects = Callable[[EffectVector], Array]


class Rates(Record):
    """`transitions` below is a vector in which -1 has no hazard.

    The methods that take no parameters also serve a cohort, with its subjects on a first axis.
    """

    hazards: Hazards
    context: Context
    kinks: Float[Array, "*subjects kinks"]

    @classmethod
    def over(cls, hazards: Hazards, covariates: Covariates, start: Array, stop: Array) -> "Rates":
        xp = namespace(hazards, covariates, start, stop)
        span = xp.stack(xp.broadcast_arrays(xp.minimum(start, 0), stop), -1)
        context = hazards.context(covariates, span, INNER_RULE)._replace(levels=None)
        return cls(hazards, context, hazards.kinks(context, span))

    def _origins(self, transitions: Array, since: Array) -> Float[Array, "*subjects transitions 1"]:
        xp = namespace(self.kinks, transitions, since)
        reset = xp.asarray(self.hazards.clocks(self.kinks).reset)[transitions]
        return xp.where(reset, xp.asarray(since)[..., None], 0)[..., None]

    def edges(self, transitions: Array, since: Array, low: Array, high: Array) -> Array:
        """From `low` to `high`, split wherever one of the hazards is not smooth."""
        xp, lead = namespace(self.kinks, transitions, since), self.kinks.shape[:-1]
        breaks = self.hazards.clocks(self.kinks).breaks[transitions]
        breaks = (breaks + self._origins(transitions, since)).reshape(*lead, breaks.size)
        low, high = (xp.broadcast_to(end, lead)[..., None] for end in (low, high))
        inner = xp.clip(xp.concatenate([breaks, self.kinks], -1), low, high)
        return xp.concatenate([low, xp.sort(inner), high], -1)

    def _intervals(self, transitions: Array, since: Array, low: Times, high: Times) -> Intervals:
        ends = low[..., None, :], high[..., None, :]
        fields = *ends, self._origins(transitions, since), transitions[:, None]
        fields = namespace(*fields).broadcast_arrays(*fields)
        return Intervals(*(field.reshape(*field.shape[:-2], -1) for field in fields))

    def nodes(
        self, transitions: Array, since: Array, edges: Times, unit: tuple[Array, Array]
    ) -> list[tuple[Nodes, PyTree]]:
        """For each group of hazards, a rule for [0, 1] between consecutive edges, and what the
        group has prepared there. The nodes go by transition, and then by interval."""
        hazards = self.hazards
        every = self._intervals(transitions, since, edges[..., :-1], edges[..., 1:])
        active = namespace(every).where(every.stop > every.start, every.transition, -1)
        rule = NodeRule(hazards.clocks(edges), unit, 0, hazards.safe)
        no_marks = timegrid.mark(take(every, np.s_[..., :0]), hazards.safe)
        return [
            group.prepare(
                every._replace(transition=hazards.among(group, active)),
                no_marks,
                self.context,
                rule,
            )
            for group in hazards.groups
        ]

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
        count = len(transitions) * (len(edges) - 1)

        def of_group(group: HazardGroup, nodes: Nodes, prepared: PyTree) -> OfEffects:
            eta, empty = group.log_hazard(params, prepared), nodes.weight == 0
            # The cap is on the product, as a singular hazard is huge where its weight is tiny.
            logs = jnp.log(jnp.where(empty, 1, nodes.weight))

            def shares(b: EffectVector) -> Array:
                found = jnp.where(empty, 0, capped_exp(eta(b) + logs))
                return group.spread_over(found.reshape(count, -1), unit[1])

            return shares

        rows = zip(self.hazards.groups, self.nodes(transitions, since, edges, unit), strict=True)
        groups = [of_group(group, *row) for group, row in rows]
        shape = len(transitions), -1, len(unit[0])
        return lambda b: reduce(jnp.add, (each(b) for each in groups)).reshape(shape)
