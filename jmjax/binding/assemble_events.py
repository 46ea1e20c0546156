"""Building a model's events and naming their parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jmjax.binding.cox import first_lines
from jmjax.binding.learn import Learnt
from jmjax.model import expression
from jmjax.model.density import Density
from jmjax.model.events.baselines import BSpline, Cox, Exponential, Piecewise
from jmjax.model.events.event_spec import Hazard, Incidence, loading_name
from jmjax.model.events.hazard_group import HazardGroup
from jmjax.model.events.hazard_terms import Feature, Frailty, RandomTerms, Transition
from jmjax.model.events.hazards import Hazards
from jmjax.model.events.incidences import Incidences
from jmjax.model.events.intensity import Intensity, OwnHazard, OwnSurvival, is_survival
from jmjax.model.events.links import Link
from jmjax.model.events.misclassified import Confusion, Misclassified
from jmjax.model.events.proportional import ProportionalHazards
from jmjax.model.events.timegrid import CAREFUL_POINTS
from jmjax.model.events.transitions import Events
from jmjax.model.joint import Joint
from jmjax.model.markers.linear import LinearMarker
from jmjax.model.markers.marker_set import Markers
from jmjax.model.options import listed
from jmjax.model.parameters.layout import Kind, Place, Registry, positions
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Array


class EventAssembly:
    def __init__(
        self,
        model: Model,
        learnt: Learnt,
        registry: Registry,
        markers: Markers,
        random: Sequence[RandomTerms],
    ) -> None:
        self.random = tuple(random)
        self.model, self.learnt, self.registry, self.markers = model, learnt, registry, markers

    def build(self) -> Events:
        hazards, confusion = self.hazards(), self.confusion()
        events = Events(hazards)
        if c := [each.c for each in self.model.hazards.values() if isinstance(each, Incidence)]:
            events = Incidences(hazards, np.array(c, float))
        return events if confusion is None else Misclassified(hazards, events, confusion)

    def hazards(self) -> Hazards:
        graph, specs = self.model.graph, self.model.hazards
        features: list[tuple[Any, Feature, dict[int, list[int]]]] = []
        baselines: dict[int, dict[str, Any]] = {}
        parts: dict[int, dict[str, Any]] = {}
        others: list[HazardGroup] = []
        loadings: dict[str, dict[int, int | None]] = {name: {} for name in self.model.frailties}
        for k, (owner, spec) in enumerate(zip(graph.owners, specs.values(), strict=True)):
            if isinstance(spec, Intensity):
                block = self.registry.block(spec.parameters(), "transition", f"{owner}:")
                kind = OwnSurvival if is_survival(spec) else OwnHazard
                others.append(kind(self.markers, CAREFUL_POINTS, spec, k, block))
                continue
            if owner in self.learnt.baselines:
                baselines[k] = self.baseline(owner, spec)
            terms = self.learnt.terms[f"hazard {owner}"]
            places = tuple(
                self.registry.scalar(
                    f"{owner}:{n}", "baseline" if n == "Intercept" else "covariate"
                )
                for n in terms.names
            )
            offset = self.learnt.terms.get(f"hazard-offset {owner}")
            parts[k] = dict(terms=terms, places=places, offset=offset)
            for link in spec.links:
                for index, marker in enumerate(self.markers.linkable):
                    if marker.name in self.model._linked(link):
                        self.feature(features, k, link, index)
            for frailty in listed(spec.frailty):
                name, frail = loading_name(owner, frailty), loadings[frailty]
                frail[k] = self.registry.scalar(name, "link") if frail else None
        for k, line in first_lines(self.model, self.learnt.terms).items():
            baselines[k] |= dict(line=line) | self.centring(graph.owners[k])
        transitions = {
            k: Transition(**p, **baselines[self.model._leaders[k]]) for k, p in parts.items()
        }
        tabled = []
        for _, feature, used in features:
            unused = [-1] * len(next(iter(used.values())))
            table = tuple(tuple(used.get(k, unused)) for k in range(len(specs)))
            tabled.append(replace(feature, places=table))
        frailties = tuple(
            Frailty(effect, tuple(used.items()))
            for effect, used in enumerate(loadings.values(), self.markers.dimension - len(loadings))
        )
        group = ProportionalHazards(
            self.markers,
            1,
            transitions,
            tuple(tabled),
            len(specs),
            frailties,
            self.random,
            self.learnt.jumps,
        )
        group = replace(group, points=_points(group))
        return Hazards(graph, group, tuple(others), np.array(self.learnt.safe))

    def baseline(self, owner: str, spec: Hazard) -> dict[str, Any]:
        baseline, rate = self.learnt.baselines[owner], self.learnt.rates.get(owner, 1.0)
        strata, suffixes = self.learnt.terms.get(f"strata {owner}"), [""]
        if strata is not None:
            suffixes = [f"[{name}]" for name in strata.names]
        blocks = tuple(
            self.registry.block(baseline.parameters(rate), "baseline", f"{owner}:", suffix)
            for suffix in suffixes
        )
        return dict(baseline=baseline, blocks=blocks, strata=strata, reset=spec.clock == "reset")

    def centring(self, owner: str) -> dict[str, Any]:
        own = {k: x for k, x in self.learnt.typical.items() if k.startswith(f"{owner}:")}
        own = {k: x for k, x in own.items() if k in self.registry.names}
        places = tuple(map(self.registry.names.index, own))
        return dict(centred=places, typical=np.array(list(own.values()), float))

    def confusion(self) -> Confusion | None:
        if (spec := self.model.misclassification) is None:
            return None
        causes = list(self.model.hazards)
        possible, terms = spec.possible(causes), self.learnt.terms.get("report")
        places = np.full((len(causes), len(causes), 1 if terms is None else len(terms)), -1)
        for true, row in enumerate(possible):
            wrong = [j for j, can in enumerate(row) if can and j != true]
            for j in wrong if terms is not None else [true, *wrong][:-1]:
                pair = f"reported {causes[j]} | true {causes[true]}"
                if terms is None:
                    guess = 0.8 if j == true else 0.2 / len(wrong)
                    name = f"misclassification:P({pair})"
                    places[true, j] = self.registry.scalar(name, "other", guess, Kind.PROBABILITY)
                    continue
                places[true, j] = [
                    self.registry.scalar(f"{pair}:{term}", "other", -1.5 * (term == "Intercept"))
                    for term in terms.names
                ]
            if terms is None and wrong:
                self.registry.simplexes.append(tuple(int(k) for k in places[true, :, 0] if k >= 0))
        table = _nested(places[..., 0] if terms is None else places)
        return Confusion(possible, terms, table, self.learnt.terms.get("report-offset"))

    def feature(self, features: list[Any], k: int, link: Link, index: int) -> None:
        owner, marker = self.model.graph.owners[k], self.markers.linkable[index]
        own = link.parameters()
        key = (link, index, k if own else None)
        found: Any = next((entry for entry in features if entry[0] == key), None)
        if found is None:
            by = None if link.by is None else self.learnt.terms[f"by {link.by}"]
            block = self.registry.block(own, "other", f"{owner}:", f"({marker.name})")
            linear = link.linear and not own and isinstance(marker, LinearMarker)
            found = (key, Feature(link, index, by, block, (), linear), {})
            features.append(found)
        labels = link.labels(marker.name, marker.effects)
        if found[1].by is not None:
            # No formula gives a term that is blank or in angle brackets: see `drifting.py`.
            endings = [term if term[:1] in "<" else f":{term}" for term in found[1].by.names]
            labels = [label + ending for label in labels for ending in endings]
        found[2][k] = [self.registry.scalar(f"{owner}:{label}", "link") for label in labels]
        for place in found[2][k][:: 1 if found[1].by is None else len(found[1].by)]:
            self.registry.multipliers[place] = positions(found[1].block)


def _nested(array: Array) -> Place:
    return tuple(map(_nested, array)) if np.ndim(array) else int(array)


def _points(hazards: ProportionalHazards) -> int:
    """Nodes on an interval: enough that the check on the time integral seldom asks for more."""
    baselines = [each.baseline for each in hazards.transitions.values()]
    moving = any(expression.has_time(tree) for terms in hazards.formulas for tree in terms.factors)
    moving |= not all(feature.link.fixed_in_time for feature in hazards.features)
    if not moving and all(type(each) in (Exponential, Piecewise, Cox) for each in baselines):
        return 1
    if any(each.singular for each in baselines):
        return 15
    if hazards.jumps is not None:  # whose rule interpolates, and so has half the order
        return 9
    pieces = min(len(b.breaks()) + (-1 if isinstance(b, BSpline) else 1) for b in baselines)
    return 7 if pieces > 2 or not all(each.linear for each in hazards.features) else 11


def confusion_of(density: Density) -> Confusion | None:
    """A model's chances of wrong reports, if it has any."""
    events = density.events if isinstance(density, Joint) else None
    return events.confusion if isinstance(events, Misclassified) else None
