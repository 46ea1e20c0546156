"""The joint model: markers and an event history that share a subject's effects.

log p(subject, b) = log p(b) + Σ log p(a marker's measurements | b) + log p(events | b)
"""

from dataclasses import replace
from typing import Self

from jmjax.model.centres import CentreMessages, KnownCentres
from jmjax.model.density import Density, Prepared
from jmjax.model.effects import NormalEffects
from jmjax.model.events.entry import Entry
from jmjax.model.events.jumps import Jumps
from jmjax.model.events.transitions import Events
from jmjax.model.events.unwatched import Unwatched
from jmjax.model.extra import ExtraTerm
from jmjax.model.markers.marker_set import Markers
from jmjax.model.part import Part
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, PyTree


class Joint(Density):
    effects: NormalEffects
    markers: Markers
    events: Events
    extra: tuple[ExtraTerm, ...]
    entry: Entry
    known: KnownCentres | None = None

    def own_parts(self) -> tuple[Part, ...]:
        events = (self.events,) if self.events.graph.edges else ()
        known = () if self.known is None else (self.known,)
        return (self.effects, *self.markers.parts(), *known, *events, *self.extra)

    def rows(self, subjects: Subject) -> list[tuple[float, Subject]]:
        return self.entry.rows(subjects)

    @property
    def has_frailty(self) -> bool:
        return bool(self.events.hazards.proportional.hazard_effects)

    @property
    def jumps(self) -> Jumps | None:
        return self.events.hazards.proportional.jumps

    def knowing(self, sizes: Array | None, messages: CentreMessages | None) -> Self:
        """With what a fit has found of any jumps and centres."""
        joint, hazards = self, self.events.hazards
        if sizes is not None and self.jumps is not None:
            jumps = self.jumps.with_sizes(sizes, self.layout.rooted_size)
            hazards = replace(hazards, proportional=replace(hazards.proportional, jumps=jumps))
            joint = replace(joint, events=replace(self.events, hazards=hazards))
        if messages is not None:
            known = KnownCentres(messages, joint.jumps, self.shared, self.dimension)
            joint = replace(joint, known=known)
        return joint

    @property
    def has_varying_windows(self) -> bool:
        return isinstance(self.events, Unwatched) and self.events.hazards.points > 1

    def rooted(self) -> Self:
        return replace(self, effects=replace(self.effects, root=self.layout.root_places))

    def of_events(self, prepared: Prepared) -> PyTree:
        return prepared[-1 - len(self.extra)]

    def run_own_code(
        self, params: ParameterVector, b: EffectVector, subject: Subject
    ) -> list[PyTree]:
        families = [m.family_methods(params, subject.times) for m in self.markers.members]
        return [*super().run_own_code(params, b, subject), families]
