"""The hazards of all of a graph's transitions, whatever kind each one is."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events import timegrid
from jmjax.model.events.graph import Graph
from jmjax.model.events.hazard_group import Clock, HazardGroup, NodeRule
from jmjax.model.events.proportional import ProportionalHazards
from jmjax.model.events.timegrid import Clocks, Intervals, Nodes, TimeRule
from jmjax.model.markers.trajectory import Context
from jmjax.model.structure import Factor
from jmjax.model.subject import Covariates, Subject
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, ParameterVector, PyTree, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import Record, static

LEAST_POINTS = 5  # on each piece of the integral of a trajectory, as in an area link


class Hazards(Record):
    graph: Graph = static()
    proportional: ProportionalHazards
    others: tuple[HazardGroup, ...]
    safe: Scalar

    @property
    def groups(self) -> tuple[HazardGroup, ...]:
        return (self.proportional,) * bool(self.proportional.transitions) + self.others

    @property
    def points(self) -> int:
        return max((group.points for group in self.groups), default=1)

    def clocks(self, like: Array) -> Clocks:
        xp = namespace(self, like)
        own: dict[int, Clock] = {}
        for group in self.groups:
            own |= group.clocks()
        every = [*(own[k] for k in range(len(own))), Clock(False, False, np.zeros(0))]
        rows = [xp.asarray(each.breaks, like.dtype) for each in every]
        width = max(map(len, rows))
        return Clocks(
            np.array([each.reset for each in every]),
            np.array([each.singular for each in every]),
            xp.stack([xp.pad(row, (0, width - len(row)), constant_values=np.inf) for row in rows]),
        )

    @property
    def resets(self) -> list[int]:
        """The transitions that run on the time in their state."""
        return sorted(k for group in self.groups for k, x in group.clocks().items() if x.reset)

    @property
    def renewed(self) -> list[int]:
        """Those of them whose state can be entered, and so whose clock may start later."""
        entered = {target for _, target in self.graph.edges}
        return [k for k in self.resets if self.graph.edges[k][0] in entered]

    def context(self, covariates: Covariates, span: Array, rule: TimeRule) -> Context:
        read = set().union(*(group.markers_read() for group in self.groups))
        unit = timegrid.unit_rule(max(self.points, LEAST_POINTS), rule, span)
        return self.proportional.markers.context(covariates, span, unit, read, rule)

    def kinks(self, context: Context, span: Array) -> Array:
        found = [each for group in self.groups for each in group.kinks(context, span)]
        return timegrid.join(list({id(kinks): kinks for kinks in found}.values()), span)

    def among(self, group: HazardGroup, transitions: Int[Array, "..."]) -> Int[Array, "..."]:
        """The transitions, with -1 for those of other groups."""
        if len(self.groups) == 1:
            return transitions
        xp = namespace(transitions)
        return xp.where(xp.isin(transitions, np.array(list(group.clocks()))), transitions, -1)

    def at_risk(self, subjects: Subject, context: Context) -> list[Intervals]:
        """For each group, the intervals that could hold time at risk."""
        clocks, kinks = self.clocks(subjects.stop), self.kinks(context, timegrid.span(subjects))
        found = []
        for group in self.groups:
            leaving = -np.sort(-self.among(group, self.graph.leaving), 1)
            leaving = leaving[:, : np.max(np.sum(leaving >= 0, 1))]
            found.append(timegrid.intervals(subjects, leaving, clocks, kinks))
        return found

    def prepare(
        self, at_risk: Sequence[Intervals], marks: Nodes, context: Context, rule: TimeRule
    ) -> tuple[Nodes, tuple[PyTree, ...]]:
        """One row of nodes for all the groups, with the events last, and what each has prepared."""
        clocks, rows, prepared = self.clocks(marks.time), [], []
        for group, intervals in zip(self.groups, at_risk, strict=True):
            unit = timegrid.unit_rule(group.points, rule, marks.time)
            own = marks._replace(transition=self.among(group, marks.transition))
            row, made = group.prepare(
                intervals, own, context, NodeRule(clocks, unit, rule.level, self.safe, rule.check)
            )
            rows.append(row)
            prepared.append(made)
        if len(rows) > 1:
            count = marks.time.shape[-1]
            rows = [jax.tree.map(lambda x: x[..., : x.shape[-1] - count], row) for row in rows]
            rows = [timegrid.concatenate_nodes(*rows, marks)]
        return rows[0], tuple(prepared)

    def log_hazard(
        self, params: ParameterVector, prepared: tuple[PyTree, ...], size: int
    ) -> Factor:
        """From the effects to η at a row of `size` nodes."""
        own = tuple(
            g.log_hazard(params, each) for g, each in zip(self.groups, prepared, strict=True)
        )
        return own[0] if len(own) == 1 else _SideBySide(own, size)


class _SideBySide(Factor):
    """Each group's time at risk in turn, and then the events, which they all have last."""

    groups: tuple[Factor, ...]
    size: int = static()

    def __call__(self, b: EffectVector) -> Float[Array, " nodes"]:
        rows = [group(b) for group in self.groups]
        events = (sum(map(len, rows)) - self.size) // (len(rows) - 1)
        parts = [jnp.split(row, [len(row) - events]) for row in rows]
        return jnp.concatenate([*(at_risk for at_risk, _ in parts), sum(last for _, last in parts)])

    def in_terms_of(self, mean: EffectVector, root: EffectMatrix) -> Factor:
        return replace(self, groups=tuple(group.in_terms_of(mean, root) for group in self.groups))
