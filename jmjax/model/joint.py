"""The joint model: markers and an event history that share a subject's effects.

log p(subject, b) = log p(b) + Σ log p(a marker's measurements | b) + log p(events | b)
"""

from dataclasses import replace
from typing import Self

from jmjax.model.density import Density, Prepared
from jmjax.model.effects import NormalEffects
from jmjax.model.events.entry import Entry
from jmjax.model.events.transitions import Events
from jmjax.model.events.unwatched import Unwatched
from jmjax.model.extra import ExtraTerm
from jmjax.model.markers.marker_set import Markers
from jmjax.model.part import Part
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import EffectVector, ParameterVector, PyTree


class Joint(Density):
    effects: NormalEffects
    markers: Markers
    events: Events
    extra: tuple[ExtraTerm, ...]
    entry: Entry

    def own_parts(self) -> tuple[Part, ...]:
        events = (self.events,) if self.events.graph.edges else ()
        return (self.effects, *self.markers.parts(), *events, *self.extra)

    def rows(self, subjects: Subject) -> list[tuple[float, Subject]]:
        return self.entry.rows(subjects)

    @property
    def has_frailty(self) -> bool:
        return bool(self.events.hazards.proportional.frailties)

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
