"""One subject's hazards at times of our choosing, for simulation and prediction."""

from collections.abc import Callable

import jax.numpy as jnp

from jmjax.model import timegrid
from jmjax.model.density import TimeRule
from jmjax.model.joint import Context, Joint
from jmjax.model.subject import Covariates
from jmjax.model.timegrid import Panels
from jmjax.numerics.backend import Array
from jmjax.numerics.linalg import capped_exp
from jmjax.numerics.record import Record

RULE = TimeRule(level=1)

OfEffects = Callable[[Array], Array]


class Intensities(Record):
    """`transitions` below is an array [K] in which -1 has no hazard."""

    joint: Joint
    context: Context
    kinks: Array

    @classmethod
    def over(cls, joint: Joint, covariates: Covariates, start: Array, stop: Array) -> "Intensities":
        span = jnp.stack([jnp.minimum(start, 0), stop])
        context = joint.context(covariates, span, RULE)
        return cls(joint, context, joint.hazards.kinks(context.kinks, covariates, span))

    def _origins(self, transitions: Array, since: Array) -> Array:
        return jnp.where(
            jnp.asarray(self.joint.hazards.clocks(self.kinks).reset)[transitions], since, 0
        )

    def edges(self, transitions: Array, since: Array, low: Array, high: Array) -> Array:
        """From `low` to `high`, split wherever one of the hazards is not smooth."""
        breaks = self.joint.hazards.clocks(self.kinks).breaks[transitions]
        inner = jnp.append(breaks + self._origins(transitions, since)[:, None], self.kinks)
        return jnp.hstack([low, jnp.sort(jnp.clip(inner, low, high)), high])

    def _panels(self, transitions: Array, since: Array, low: Array, high: Array) -> Panels:
        origins = self._origins(transitions, since)[:, None]
        fields = jnp.broadcast_arrays(low, high, origins, transitions[:, None])
        return Panels(*(field.ravel() for field in fields))

    def log_rates(self, params: Array, transitions: Array, since: Array, t: Array) -> OfEffects:
        """[K, times]"""
        nodes = timegrid.mark(self._panels(transitions, since, t, t), self.joint.safe)
        eta = self.joint.log_hazard(params, nodes, self.context)
        return lambda b: jnp.where(nodes.transition >= 0, eta(b), -jnp.inf).reshape(-1, len(t))

    def integrals(
        self, params: Array, transitions: Array, since: Array, edges: Array, points: int
    ) -> OfEffects:
        """[K, panels]: each hazard's integral between consecutive edges."""
        unit = timegrid.unit_rule(points, TimeRule(), edges)
        terms = self.summands(params, transitions, since, edges, unit)
        return lambda b: jnp.sum(terms(b), -1)

    def summands(
        self, params: Array, transitions: Array, since: Array, edges: Array, unit: tuple[Array, ...]
    ) -> OfEffects:
        """[K, panels, nodes]: the weighted hazards, given nodes and weights for [0, 1]."""
        panels = self._panels(transitions, since, edges[:-1], edges[1:])
        panels = panels._replace(
            transition=jnp.where(panels.stop > panels.start, panels.transition, -1)
        )
        clocks = self.joint.hazards.clocks(edges)
        nodes = timegrid.place(panels, clocks, unit, 0, self.joint.safe)
        eta = self.joint.log_hazard(params, nodes, self.context)
        shape = len(transitions), -1, len(unit[0])
        # The cap is on the product, as a singular hazard is huge where its weight is tiny.
        empty = nodes.weight == 0
        logs = jnp.log(jnp.where(empty, 1, nodes.weight))
        return lambda b: jnp.where(empty, 0, capped_exp(eta(b) + logs)).reshape(shape)

    def lost(self, cumulative: Array) -> Array:
        """-log of the chance of no transition, given each one's integral on the first axis."""
        if not self.joint.walled:
            return jnp.sum(cumulative, 0)
        assert self.joint.causes is not None
        return -jnp.log1p(-jnp.minimum(jnp.sum(self.joint.causes.incidence(cumulative), 0), 1))
