"""Competing causes whose likelihood is not a sum of Poisson terms.

The last nodes of a subject's row are then one for each cause, at the event's time, and their
`event` flags say which causes it could have been.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jmjax.model.events import timegrid
from jmjax.model.events.hazards import Hazards
from jmjax.model.events.timegrid import Nodes
from jmjax.model.structure import OfTotals
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import namespace
from jmjax.numerics.elementary import log1p

IMPOSSIBLE = -1e30  # a log density that has no weight, but still a finite slope


class CauseSpecific(OfTotals):
    """The density of an event that may have been of any of several causes."""

    def log_damping(self, totals: Float[Array, "causes ..."]) -> Float[Array, "causes ..."]:
        """The log of each cause's density over its hazard."""
        return -jnp.sum(totals, 0) + 0 * totals

    def log_survival(self, totals: Float[Array, "causes ..."]) -> Array:
        return -jnp.sum(totals, 0)

    def by_cause(self, last: Array, event: Array, totals: Array) -> Float[Array, "causes ..."]:
        """The log density of the event if it was of each cause."""
        own = last[..., -self.count :, :] + jnp.moveaxis(self.log_damping(totals), 0, -2)
        return jnp.moveaxis(jnp.where(event[-self.count :] > 0, own, IMPOSSIBLE), -2, 0)

    def given_totals(self, last: Array, event: Array, totals: Float[Array, "causes ..."]) -> Array:
        logs = self.by_cause(last, event, totals)
        top = jax.lax.stop_gradient(jnp.max(logs, 0))
        density = top + log1p(jnp.sum(jnp.exp(logs - top), 0) - 1)
        return jnp.where(jnp.any(event[-self.count :] > 0, 0), density, self.log_survival(totals))


def cause_marks(
    hazards: Hazards, subjects: Subject, possible: Bool[Array, "*subjects causes"]
) -> Nodes:
    """A node for each cause at the time of the event, flagged if it could have been the one."""
    xp, clocks = namespace(subjects), hazards.clocks(subjects.stop)
    marks = timegrid.mark(
        timegrid.events(subjects, hazards.graph, clocks, rivals=True), hazards.safe
    )
    # The flags add up to 1, so that as Poisson terms they still place the quadrature rule well.
    flags = possible * marks.event
    return marks._replace(event=flags / xp.maximum(xp.sum(flags, -1, keepdims=True), 1))


def reported_cause(subjects: Subject) -> Int[Array, "*subjects"]:
    """Its index among the causes, or less than 0 for a subject who was censored."""
    return namespace(subjects).max(subjects.status, -1) - 1
