"""Events as a part of a model, and their simplest kind: transitions watched as they happen.

Another way to observe or to model events is a subclass of `Events`, in a file of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jmjax.model.events import occupancy, timegrid
from jmjax.model.events.graph import Graph
from jmjax.model.events.hazards import Hazards
from jmjax.model.events.occupancy import Cells
from jmjax.model.events.timegrid import Nodes, TimeRule
from jmjax.model.part import Part, Room
from jmjax.model.structure import ChunkEvents, Factor, OfTotals, Sums
from jmjax.model.subject import Covariates, Subject
from jmjax.numerics.arrays import (
    Array,
    EffectMatrix,
    EffectVector,
    Flag,
    Index,
    Key,
    ParameterVector,
    PyTree,
    Scalar,
    Times,
)
from jmjax.numerics.linalg import capped_exp, with_slopes


class History(NamedTuple):
    """A subject's events, as a row of nodes over time."""

    nodes: Nodes
    hazards: tuple[PyTree, ...]  # what each group of hazards has prepared


def _is_history(tree: PyTree) -> bool:
    return isinstance(tree, History)


def history_in(prepared: PyTree) -> History:
    return next(filter(_is_history, jax.tree.leaves(prepared, _is_history)))


def with_node_weights(prepared: PyTree, weight: Array) -> PyTree:
    def changed(x: PyTree) -> PyTree:
        return x._replace(nodes=x.nodes._replace(weight=weight)) if _is_history(x) else x

    return jax.tree.map(changed, prepared, is_leaf=_is_history)


class EventFactor(Factor):
    log_hazard: Factor  # from the effects to η at each node
    nodes: Nodes
    of_totals: OfTotals | None  # None for a Poisson term at each node

    def __call__(self, b: EffectVector) -> Scalar:
        eta, nodes = self.log_hazard(b), self.nodes
        if self.of_totals is None:
            return poisson_terms(eta, nodes.event, nodes.weight)
        return self.of_totals.log_density(*as_chunk((eta, nodes)))[0]

    def sums(self, b: EffectVector) -> Sums:
        eta, loadings = with_slopes(self.log_hazard, b)
        return Sums.of_hazards(loadings, eta, self.nodes.weight, self.nodes.transition >= 0)

    def in_terms_of(self, mean: EffectVector, root: EffectMatrix) -> Factor:
        return replace(self, log_hazard=self.log_hazard.in_terms_of(mean, root))

    @property
    def has_boundary(self) -> bool:
        return self.of_totals is not None and self.of_totals.has_boundary

    def excess(self, b: EffectVector) -> Scalar:
        assert self.of_totals is not None
        totals = self.of_totals.totals(*as_chunk((self.log_hazard(b), self.nodes)))
        return self.of_totals.excess(totals)[0]

    def relaxed(self) -> Factor:
        return replace(self, of_totals=None) if self.has_boundary else self


def poisson_terms(eta: Array, event: Array, weight: Array) -> Scalar:
    """The log hazards at the events, less the cumulative hazard."""
    return jnp.sum(event * eta - weight * capped_exp(eta))


def as_chunk(tree: PyTree) -> PyTree:
    """One subject's rows of nodes as a chunk of one."""
    return jax.tree.map(lambda x: x[:, None], tree)


class Events(Part):
    """Watched transitions. The methods come in three sets: the likelihood, the chance of each
    state at a later time, and what the simulator needs. A subclass replaces those that differ."""

    hazards: Hazards

    @property
    def graph(self) -> Graph:
        return self.hazards.graph

    # The likelihood

    @property
    def of_totals(self) -> OfTotals | None:
        """How the log hazards at the nodes give the density; None for a Poisson term at each."""
        return None

    def marks(self, subjects: Subject, rule: TimeRule) -> Nodes:
        """A node for each event."""
        made = timegrid.events(subjects, self.graph, self.hazards.clocks(subjects.stop))
        made = made if rule.capacity is None else timegrid.compact(made, rule.capacity[1])
        return timegrid.mark(made, self.hazards.safe)

    def room(self, subjects: Subject) -> Room:
        context = self.hazards.context(subjects.covariates, timegrid.span(subjects), TimeRule())
        made = timegrid.events(subjects, self.graph, self.hazards.clocks(subjects.stop))
        at_risk = self.hazards.at_risk(subjects, context)
        return np.max([timegrid.count(each) for each in at_risk], 0), timegrid.count(made)

    def prepare(self, subjects: Subject, rule: TimeRule) -> PyTree:
        nodes, prepared = self.with_times(subjects, rule)
        return History(nodes.without_times(), prepared)

    def with_times(self, subjects: Subject, rule: TimeRule) -> History:
        """What `prepare` gives, with the nodes' times, which a pass has no use for."""
        context = self.hazards.context(subjects.covariates, timegrid.span(subjects), rule)
        at_risk = self.hazards.at_risk(subjects, context)
        if rule.capacity is not None:
            at_risk = [timegrid.compact(each, rule.capacity[0]) for each in at_risk]
        return History(*self.hazards.prepare(at_risk, self.marks(subjects, rule), context, rule))

    def log_density(self, params: ParameterVector, b: EffectVector, prepared: PyTree) -> Scalar:
        return self.factor(params, prepared)(b)

    def factor(self, params: ParameterVector, prepared: PyTree) -> EventFactor:
        nodes, hazards = prepared
        eta = self.hazards.log_hazard(params, hazards, len(nodes.weight))
        return EventFactor(eta, nodes, self.of_totals)

    @property
    def in_numpy(self) -> bool:
        return len(self.hazards.groups) == 1 and self.hazards.groups[0].in_numpy

    @property
    def gives_information(self) -> bool:
        return self.in_numpy and self.of_totals is None

    def in_chunks(self, params: ParameterVector, prepared: PyTree) -> ChunkEvents | None:
        (group, *others), (nodes, hazards) = self.hazards.groups, prepared
        form = None if others else group.in_chunks(params, hazards[0], nodes)
        return form and form._replace(of_totals=self.of_totals)

    def effects_read(self, dimension: int) -> set[int]:
        return set().union(*(group.effects_read() for group in self.hazards.groups))

    def sums_read(self, own: set[int]) -> int:
        return sum(group.sums_read(own) for group in self.hazards.groups)

    @property
    def near_normal(self) -> bool:
        return True

    @property
    def has_boundary(self) -> bool:
        return self.of_totals is not None and self.of_totals.has_boundary

    @property
    def has_own_code(self) -> bool:
        return any(group.has_own_code for group in self.hazards.groups)

    def counts(
        self, params: ParameterVector, b: EffectVector, prepared: PyTree
    ) -> Float[Array, "2 transitions"]:
        """The events of each transition and its cumulative hazard, given the effects."""
        factor = self.factor(params, prepared)
        nodes, rates = factor.nodes, capped_exp(factor.log_hazard(b))
        own = nodes.transition == np.arange(len(self.graph.edges))[:, None]
        return jnp.stack([own @ nodes.event, own @ (nodes.weight * rates)])

    # The chance of each state at a later time

    def as_they_happen(self) -> "Events":
        """The events themselves, without any model for how they are observed.

        `occupancy`, and all that draws a true history, are asked of this. So a subclass that only
        changes what is observed returns the events that it wraps, and need not define those.
        """
        return self

    def entries(self, subjects: Subject) -> Bool[Array, "*subjects spells"]:
        """Which spells end with an entry into their `status`."""
        return subjects.status >= 0

    def unknown_state(
        self, params: ParameterVector, prepared: PyTree
    ) -> Callable[[EffectVector], Array] | None:
        """If a history can end with its state unknown: from the effects to the chance of each
        state then, which are all 0 for a subject whose state is known."""
        return None

    def occupancy(self, params: ParameterVector, cells: Cells) -> Callable[[EffectVector], Array]:
        """From the effects to the chance of each state at each edge of the cells."""
        return occupancy.of_hazards(params, cells)

    def cumulative_hazards(
        self, params: ParameterVector, cells: Cells
    ) -> Callable[[EffectVector], Array]:
        """From the effects to each transition's intensity, integrated over each cell."""
        return cells.integrals(params)

    def report_chances(
        self, params: ParameterVector, covariates: Covariates, t: Times
    ) -> Float[Array, "times true reported"]:
        """The chance that an event of each cause at each time is reported as each."""
        return jnp.tile(jnp.eye(len(self.graph.edges), dtype=params.dtype), (len(t), 1, 1))

    # Simulation

    def leaving(self, state: Index) -> Int[Array, " ways"]:
        """The transitions out of a state, padded with -1."""
        return jnp.asarray(self.graph.leaving)[state]

    def remembered_from(self, now: Scalar) -> Scalar | None:
        """From when the hazards' integrals bear on what happens after `now`, if before it."""
        return None

    def lost(self, cumulative: Float[Array, " ways"]) -> Scalar:
        """-log of the chance of no transition, given each one's integral."""
        return jnp.sum(cumulative, 0)

    def log_odds(
        self, log_hazards: Float[Array, " ways"], cumulative: Float[Array, " ways"]
    ) -> Array:
        """Of each transition, given that one happens now."""
        return log_hazards

    def as_reported(
        self, key: Key, params: ParameterVector, subject: Subject, verified: Flag
    ) -> tuple[Subject, Flag]:
        """What is recorded of a true history, and whether that could not be drawn."""
        return subject, jnp.asarray(False)
