"""Building the joint model and naming its parameters, from what was learnt of the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jmjax.infer.problem import Problem
from jmjax.model import expression, penalties
from jmjax.model.baselines import BSpline, Exponential, Piecewise
from jmjax.model.causes import Causes, Confusion
from jmjax.model.coordinates import Coordinates, check_range
from jmjax.model.custom import Custom
from jmjax.model.density import Density
from jmjax.model.families import Gaussian
from jmjax.model.hazards import Feature, Hazards, Transition
from jmjax.model.joint import Joint
from jmjax.model.links import Link
from jmjax.model.markers import BoundMarker, CurvedMarker, LinearMarker
from jmjax.model.measurements import Measurements
from jmjax.model.parameters import Kind, Place, Real, Registry
from jmjax.model.spec import Hazard, Likelihood, Marker, Model, NonlinearMarker
from jmjax.numerics.backend import Array
from jmjax.tables.learn import Learnt, leaders
from jmjax.tables.start import Guess


def unfitted(
    model: Model | Likelihood, learnt: Learnt, given: Mapping[str, float] | None = None
) -> Problem:
    """The problem at its starting values, with no subjects yet."""
    density: Density
    if isinstance(model, Model):
        assembly = Assembly(model, learnt, given or {})
        density, registry = assembly.build(), assembly.registry
    else:
        registry = Registry()
        block = registry.block(model.parameters, "other")
        density = Custom(
            registry.layout(), model.effects, model.log_density, block, np.array(learnt.safe)
        )
    start = np.array(registry.start)
    coordinates = Coordinates.build(density.layout, model.tie, model.hold)
    penalty = penalties.combine(model.penalty, coordinates)
    check_range(density.layout, start)
    with np.errstate(all="ignore"):
        initial = coordinates.free(start)
        if not np.all(np.isfinite(coordinates.natural(initial))):
            # A guessed correlation can clash with held or structural ones; no correlation cannot.
            pairs = np.array(density.layout.kinds)[coordinates.leaders] >= Kind.COVARIANCE
            initial = np.where(pairs, 0, initial)
    return Problem(density, (), coordinates, penalty, initial)


class Assembly:
    def __init__(self, model: Model, learnt: Learnt, given: Mapping[str, float]) -> None:
        """`given` are starting values, which the markers' other ones must suit."""
        self.model, self.learnt = model, learnt
        self.registry = Registry(given=given)
        self.markers: list[BoundMarker] = []
        self.effects: list[tuple[str, str]] = []
        self.squares: list[Array] = []  # each marker's block of the effects' covariance

    def build(self) -> Joint:
        model = self.model
        for marker in model.markers:
            self.markers.append(self.marker(marker))
        measurements = Measurements(tuple(self.markers), self.covariance(), self.correlation())
        hazards, confusion = self.hazards(), self.confusion()
        specs: list[Any] = list(model.hazards.values())
        c = np.array([each.c for each in specs], float) if model.incidence else None
        blocks = tuple(self.registry.block(term.parameters(), "other") for term in model.extra)
        return Joint(
            layout=self.registry.layout(),
            effects=tuple(f"{marker}:{effect}" for marker, effect in self.effects),
            measurements=measurements,
            hazards=hazards,
            causes=Causes(len(model.hazards), c) if model.incidence or confusion else None,
            confusion=confusion,
            extra=model.extra,
            extra_blocks=blocks,
            truncated=model.entry == "truncated",
            points=_points(hazards),
            safe=np.array(self.learnt.safe),
        )

    def marker(self, spec: Marker | NonlinearMarker) -> BoundMarker:
        common = dict(name=spec.name, family=spec.family, noise=(), first=len(self.effects))
        marker = (
            self.linear(spec, common) if isinstance(spec, Marker) else self.curved(spec, common)
        )
        guess = self.learnt.guesses.get(spec.name, Guess(None, np.eye(len(marker.effects)), 1.0))
        if isinstance(marker, CurvedMarker) and spec.name in self.learnt.guessers:
            guess = self.learnt.guessers[spec.name](marker, np.array(self.registry.start))
        noise = self.registry.block(spec.family.parameters(guess.spread), "marker", f"{spec.name}:")
        if marker.first == len(self.effects):
            self.effects += [(spec.name, effect) for effect in marker.effects]
            self.squares.append(self.square(spec, marker.effects, guess.covariance))
        return replace(marker, noise=noise)

    def linear(self, spec: Marker, common: Any) -> BoundMarker:
        fixed, random = (self.learnt.terms[f"{part} {spec.name}"] for part in ("fixed", "random"))
        centre = self.learnt.centres[spec.name]
        guess, offset = self.learnt.guesses.get(spec.name), f"marker-offset {spec.name}"
        places = tuple(
            self.registry.scalar(f"{spec.name}:{term}", "marker", value)
            for term, value in zip(fixed.names, guess.fixed if guess else centre, strict=True)
        )
        own: Any = dict(effects=random.names, fixed=fixed, random=random, places=places)
        return LinearMarker(**common, **own, centre=centre, offset=self.learnt.terms.get(offset))

    def curved(self, spec: NonlinearMarker, common: Any) -> BoundMarker:
        common |= dict(curve=spec.trajectory, corners=np.array(spec.kinks, float))
        if isinstance(spec.individual, str):
            other = next((m for m in self.markers if m.name == spec.individual), None)
            if not isinstance(other, CurvedMarker):
                raise ValueError(
                    f"{spec.name!r} shares the individual parameters of {spec.individual!r}, which "
                    "must be a nonlinear marker earlier in the list."
                )
            return replace(other, **common | dict(first=other.first))
        given = [p if isinstance(p, Real) else Real(p) for p in spec.parameters.values()]
        return CurvedMarker(
            **common,
            effects=spec.random,
            individual=spec.individual,
            block=self.registry.block(spec.parameters, "marker", f"{spec.name}:"),
            kinds=tuple(parameter.kind for parameter in given),
            columns=tuple(spec.columns),
        )

    def square(self, spec: Any, effects: tuple[str, ...], guess: Array) -> Array:
        add, owner = self.registry.scalar, spec.name
        places = np.full(guess.shape, -1)
        if spec.covariance == "scalar" and effects:
            variance = np.exp(np.mean(np.log(np.diagonal(guess))))
            np.fill_diagonal(places, add(f"{owner}:var", "effects", variance, Kind.VARIANCE))
            return places
        for i, name in enumerate(effects):
            for j in range(i) if spec.covariance == "full" else ():
                pair = f"{owner}:cov({effects[j]}, {name})"
                places[i, j] = places[j, i] = add(pair, "effects", guess[i, j], Kind.COVARIANCE)
            places[i, i] = add(f"{owner}:var({name})", "effects", guess[i, i], Kind.VARIANCE)
        return places

    def covariance(self) -> Place:
        places = np.full((len(self.effects),) * 2, -1)
        first = 0
        for square in self.squares:
            own = slice(first, first + len(square))
            places[own, own] = square
            for i in range(own.start, own.stop) if self.model.correlated_effects else ():
                for j in range(first):
                    name = "effects:cov({}:{}, {}:{})".format(*self.effects[j], *self.effects[i])
                    places[i, j] = places[j, i] = self.registry.scalar(
                        name, "effects", 0, Kind.COVARIANCE
                    )
            first = own.stop
        return self.registry.matrix(places.tolist())

    def correlation(self) -> Place:
        if not self.model.correlated_errors:
            return ()
        names = [marker.name for marker in self.markers if type(marker.family) is Gaussian]
        places = np.full((len(names),) * 2, -1)
        for i, j in zip(*np.tril_indices(len(names), -1), strict=True):
            name = f"errors:cor({names[j]}, {names[i]})"
            places[i, j] = places[j, i] = self.registry.scalar(name, "effects", 0, Kind.CORRELATION)
        return self.registry.matrix(places.tolist())

    def hazards(self) -> Hazards:
        graph, specs = self.model.graph, self.model.hazards
        features: list[tuple[Any, Feature, dict[int, list[int]]]] = []
        baselines: dict[int, dict[str, Any]] = {}
        parts: list[dict[str, Any]] = []
        for k, (owner, spec) in enumerate(zip(graph.owners, specs.values(), strict=True)):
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
            parts.append(dict(terms=terms, places=places, offset=offset))
            for link in spec.links:
                for index, marker in enumerate(self.markers):
                    if link.marker in (None, marker.name):
                        self.feature(features, k, link, index)
        transitions = [
            Transition(**p, **baselines[j]) for p, j in zip(parts, leaders(self.model), strict=True)
        ]
        tabled = []
        for _, feature, used in features:
            unused = [-1] * len(next(iter(used.values())))
            table = tuple(tuple(used.get(k, unused)) for k in range(len(specs)))
            tabled.append(replace(feature, places=table))
        return Hazards(graph, tuple(transitions), tuple(tabled))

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
        owner, marker = self.model.graph.owners[k], self.markers[index]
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
            labels = [f"{label}:{term}" for label in labels for term in found[1].by.names]
        found[2][k] = [self.registry.scalar(f"{owner}:{label}", "link") for label in labels]


def _nested(array: Array) -> Place:
    return tuple(map(_nested, array)) if np.ndim(array) else int(array)


def _points(hazards: Hazards) -> int:
    """Nodes on a panel: enough that the check on the time integral seldom asks for more."""
    baselines = [each.baseline for each in hazards.transitions]
    moving = any(expression.has_time(tree) for terms in hazards.formulas for tree in terms.factors)
    moving |= not all(feature.link.fixed_in_time for feature in hazards.features)
    if not moving and all(type(each) in (Exponential, Piecewise) for each in baselines):
        return 1
    if any(each.singular for each in baselines):
        return 15
    pieces = min(len(b.breaks()) + (-1 if isinstance(b, BSpline) else 1) for b in baselines)
    return 7 if pieces > 2 or not hazards.affine else 11
