"""Building the joint model and naming its parameters, from what was learnt of the data."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from jmjax.binding.assemble_classes import ties_within_classes, with_classes
from jmjax.binding.assemble_events import EventAssembly
from jmjax.binding.guesses import Guess
from jmjax.binding.learn import Learnt
from jmjax.errors import few
from jmjax.model.centres import MOST_SHARED, shared_name
from jmjax.model.density import Density
from jmjax.model.effects import NormalEffects
from jmjax.model.enumeration import Enumeration
from jmjax.model.events.entry import Entry, Truncation
from jmjax.model.events.event_spec import variance_name
from jmjax.model.events.hazard_terms import RandomTerms
from jmjax.model.extra import ExtraTerm
from jmjax.model.joint import Joint
from jmjax.model.likelihood import OwnDensity, OwnFunction
from jmjax.model.markers.curve_spec import AnyMarker, Curved, OdeMarker
from jmjax.model.markers.families import Gaussian
from jmjax.model.markers.linear import LinearMarker
from jmjax.model.markers.marker import BoundMarker
from jmjax.model.markers.marker_set import Markers
from jmjax.model.markers.marker_spec import Marker
from jmjax.model.markers.nonlinear import CurvedMarker, Shift
from jmjax.model.markers.ode import SolvedMarker
from jmjax.model.markers.ordinal import Ordinal
from jmjax.model.markers.serial import first_guesses
from jmjax.model.options import listed
from jmjax.model.parameters import penalties
from jmjax.model.parameters.coordinates import Coordinates, check_range
from jmjax.model.parameters.layout import Kind, Place, Real, Registry
from jmjax.model.parameters.trees import with_functions_fixed
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import Array
from jmjax.passes.problem import Problem

FIRST_FRAILTY = 0.5  # a frailty's starting variance
CENTRE_SHARE = 0.25  # of the variance between subjects, at which that between centres starts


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
        safe, layout = np.array(learnt.safe), registry.layout()
        part = OwnFunction(model.log_density, block, safe, tuple(model.discrete or ()))
        classes = Enumeration.of(layout, model.discrete) if model.discrete else None
        density = OwnDensity(layout, listed(model.effects), safe, part, classes=classes)
    if not registry.names and density.jumps is not None:
        raise ValueError(
            "A Cox baseline alone has no parameter to fit. Give it a covariate, or for the curve "
            "itself use jm.aalen_johansen."
        )
    density = with_functions_fixed(density) if registry.in_modules else density
    start: Array = np.array(registry.start)
    ties = list(listed(model.tie))
    if isinstance(model, Model) and model.classes is not None:
        density = with_classes(density, model.classes, learnt.terms["membership"])
        assert density.classes is not None
        start, ties = density.classes.all_alike(start), ties_within_classes(density.layout, ties)
    hold = density.layout.spelt_out(model.hold)
    coordinates = Coordinates.build(density.layout, ties, hold)
    coordinates = coordinates.holding(_idle_multipliers(model, registry, coordinates))
    kinds, roles = np.array(density.layout.kinds), np.array(density.layout.roles)
    late = [name.startswith(tuple(f"{x}:" for x in learnt.late)) for name in density.layout.names]
    shapes = np.flatnonzero((kinds == Kind.POSITIVE) & (roles == "baseline") & np.array(late, bool))
    coordinates = replace(coordinates, straight=tuple(shapes.tolist()))
    penalty = penalties.combine(listed(model.penalty), coordinates)
    check_range(density.layout, start)
    with np.errstate(all="ignore"):
        initial = coordinates.free(start)
        if not np.all(np.isfinite(coordinates.natural(initial))):
            # A guessed correlation can clash with held or structural ones; no correlation cannot.
            pairs = np.array(density.layout.kinds)[coordinates.leaders] >= Kind.COVARIANCE
            initial = np.where(pairs, 0, initial)
    return Problem(
        density, (), coordinates, penalty, initial, guessed=start if learnt.guesses else None
    )


def _idle_multipliers(
    model: Model | Likelihood, registry: Registry, coordinates: Coordinates
) -> dict[str, float]:
    """A penalised network sets its own scale. A free coefficient on it would grow without end, as
    the weights shrank, so that is held at 1."""
    layout, source = coordinates.layout, np.array(coordinates.source)
    penalised = {k for each in listed(model.penalty) for k in layout.match(each.parameters)}
    weights = {k for k in penalised & set(layout.in_modules) if source[k] >= 0}
    held = {}
    for place, own in registry.multipliers.items() if weights else ():
        copies = layout.match(registry.names[place])
        alone = all(source[k] >= 0 and np.sum(source == source[k]) == 1 for k in copies)
        scaled = weights & set(layout.match([registry.names[k] for k in own]))
        if scaled and alone:
            held[registry.names[place]] = 1.0
    return held


def _first_entry(state: Array, own: Any) -> Array:
    return state[0]


class Assembly:
    def __init__(self, model: Model, learnt: Learnt, given: Mapping[str, float]) -> None:
        """`given` are starting values, which the markers' other ones must suit."""
        self.model, self.learnt = model, learnt
        self.registry = Registry(given=given)
        self.markers: list[BoundMarker] = []
        self.effects: list[tuple[str | None, str]] = []  # each one's marker, if any, and name
        self.squares: list[Array] = []  # the blocks on the diagonal of the effects' covariance
        self.shared: list[int] = []  # the effects that are a centre's

    def build(self) -> Joint:
        model = self.model
        for marker in model._markers:
            self.markers.append(self.marker(marker))
        random = [each for k in model.proportional for each in self.random_terms(k)]
        for name in model.frailties:
            self.shared += [len(self.effects)] * (name == self.learnt.centre)
            start = FIRST_FRAILTY / (1 + (name == self.learnt.centre))
            variance = variance_name(name), "effects", start, Kind.VARIANCE
            self.effects.append((None, name))
            self.squares.append(np.array([[self.registry.scalar(*variance)]]))
        effects, safe = NormalEffects(self.covariance()), np.array(self.learnt.safe)
        markers = Markers(tuple(self.markers), self.correlation(), len(self.effects))
        events = EventAssembly(model, self.learnt, self.registry, markers, random).build()
        extra = tuple(
            ExtraTerm(term, self.registry.block(term.parameters(), "other"), markers, safe)
            for term in listed(model.extra)
        )
        names = tuple(f"{marker}:{name}" if marker else name for marker, name in self.effects)
        entry = Truncation() if model.entry == "truncated" else Entry()
        layout = self.registry.layout(effects.covariance)
        self.check_centres(names)
        parts = effects, markers, events, extra, entry
        return Joint(layout, names, safe, *parts, shared=tuple(self.shared)).reduced()

    def check_centres(self, names: tuple[str, ...]) -> None:
        if len(self.shared) > MOST_SHARED:
            raise ValueError(
                f"A centre can have at most {MOST_SHARED} effects, as each multiplies the work "
                f"by 5 or more. These are {few(names[k] for k in self.shared)}."
            )
        if self.shared and self.model.classes:
            raise ValueError(
                f"Effects for {self.learnt.centre!r} do not go with latent classes. For standard "
                "errors that allow for the centres, pass that column as cluster= to jm.Data."
            )

    def random_terms(self, k: int) -> Iterator[RandomTerms]:
        """Those of a hazard whose coefficients vary between subjects, and between centres."""
        owner = self.model.graph.owners[k]
        for key in (f"hazard-random {owner}", f"hazard-shared {owner}"):
            if terms := self.learnt.terms.get(key):
                yield RandomTerms(terms, k, len(self.effects))
                self.add_level(owner, "full", key, FIRST_FRAILTY / 2)

    def add_level(self, owner: str, form: str, key: str, variance: float) -> None:
        """Effects for the terms under a key, which between them start with that variance."""
        names, first = self.level_names(key), len(self.effects)
        squares = np.nan_to_num(self.learnt.squares.get(key, np.ones(len(names))))
        guess = np.diag(variance / len(names) / np.where(squares > 0, squares, 1))
        self.shared += range(first, first + len(names)) if "shared" in key.split()[0] else ()
        self.effects += [(owner, name) for name in names]
        self.squares.append(
            self.square(owner, "diagonal" if form == "scalar" else form, names, guess)
        )

    def level_names(self, key: str) -> tuple[str, ...]:
        names, centre = self.learnt.terms[key].names, str(self.learnt.centre)
        return tuple(shared_name(x, centre) for x in names) if "shared" in key.split()[0] else names

    def marker(self, spec: AnyMarker) -> BoundMarker:
        levels = self.learnt.levels.get(spec.name)
        family = Ordinal(levels) if levels else spec._family
        common = dict(name=spec.name, family=family, noise=(), first=len(self.effects))
        marker = self.linear(common) if isinstance(spec, Marker) else self.curved(spec, common)
        guess = self.learnt.guesses.get(
            spec.name, Guess(np.zeros(0), np.eye(len(marker.effects)), 1.0)
        )
        if isinstance(marker, CurvedMarker) and spec.name in self.learnt.guessers:
            guess = self.learnt.guessers[spec.name](marker, np.array(self.registry.start))
        own = {**family.parameters(guess.spread), **(guess.own or {})}
        if serial := isinstance(spec, Marker) and spec.serial:
            own |= first_guesses(serial, guess.spread, guess.memory)
        varying = {name: own.pop(name) for name in spec.predictors or ()}
        noise = self.registry.block(own, "marker", f"{spec.name}:")
        if marker.first == len(self.effects):
            self.effects += [(spec.name, effect) for effect in marker.effects]
            self.squares.append(
                self.square(spec.name, spec.covariance, marker.effects, guess.covariance)
            )
        if isinstance(marker, LinearMarker) and (
            shared := self.learnt.terms.get(key := f"shared {spec.name}")
        ):
            # The first effect is nearly always the intercept.
            variance = guess.spread**2 + np.diagonal(guess.covariance)[:1].sum()
            self.add_level(spec.name, spec.covariance, key, CENTRE_SHARE * variance)
            random = marker.random.beside(shared, self.level_names(key))
            marker = replace(marker, random=random, effects=random.names)
        starts = [x if isinstance(x, Real) else Real(x) for x in varying.values()]
        return replace(
            marker,
            noise=noise,
            serial=bool(serial),
            censored=spec.censoring is not None,
            varying=tuple(zip(varying, (x.kind for x in starts), strict=True)),
            others=tuple(map(self.other, spec._others, starts)),
        )

    def other(self, name: str, start: Real) -> BoundMarker:
        """The predictor of a family's parameter, which begins level at that one's usual start."""
        x = float(np.asarray(start.start))
        odds = x / (1 - x) if start.kind is Kind.PROBABILITY else x
        common = dict(name=name, family=Gaussian(), noise=(), first=len(self.effects))
        other = self.linear(common, x if start.kind is Kind.REAL else np.log(odds))
        guess = self.learnt.guesses.get(name)
        covariance = guess.covariance if guess else np.eye(len(other.effects))
        self.effects += [(name, effect) for effect in other.effects]
        self.squares.append(self.square(name, "full", other.effects, covariance))
        return other

    def linear(self, common: Any, scale: float = 1.0) -> BoundMarker:
        name = common["name"]
        fixed, random = (self.learnt.terms[f"{part} {name}"] for part in ("fixed", "random"))
        centre = self.learnt.centres[name]
        guess, offset = self.learnt.guesses.get(name), f"marker-offset {name}"
        places = tuple(
            self.registry.scalar(f"{name}:{term}", "marker", scale * value)
            for term, value in zip(fixed.names, guess.fixed if guess else centre, strict=True)
        )
        own: Any = dict(effects=random.names, fixed=fixed, random=random, places=places)
        return LinearMarker(**common, **own, centre=centre, offset=self.learnt.terms.get(offset))

    def curved(self, spec: Curved, common: Any) -> BoundMarker:
        kind: type[CurvedMarker] = CurvedMarker
        other = next((m for m in self.markers if m.name == spec.individual), None)
        common |= dict(corners=np.array(spec.kinks, float))
        if isinstance(spec, OdeMarker):
            kind, system = SolvedMarker, spec if spec.field else other
            common |= dict(curve=spec.observe or _first_entry)
            if isinstance(system, OdeMarker | SolvedMarker):
                doses = tuple(dict(system.doses or {}).items())
                common |= dict(field=system.field, initial=system.initial, doses=doses)
            if isinstance(system, SolvedMarker):
                common["corners"] = np.union1d(system.corners, spec.kinks)
        else:
            common |= dict(curve=spec.trajectory)
        if isinstance(spec.individual, str):
            if not isinstance(other, CurvedMarker if "field" in common else kind):
                raise ValueError(
                    f"{spec.name!r} shares the individual parameters of {spec.individual!r}, which "
                    "must be a nonlinear marker earlier in the list, and an OdeMarker if it is to "
                    "share its equation."
                )
            theirs = {each.name: getattr(other, each.name) for each in fields(CurvedMarker)}
            return kind(**theirs | common | dict(first=other.first, borrows=True))
        given = [p if isinstance(p, Real) else Real(p) for p in spec.parameters.values()]
        block, shifts = self.registry.block(spec.parameters, "marker", f"{spec.name}:"), []
        for name in spec.formulas or ():
            terms = self.learnt.terms[f"shift {spec.name}:{name}"]
            places = (
                self.registry.scalar(f"{spec.name}:{name}:{x}", "marker") for x in terms.names
            )
            shifts.append(Shift(name, terms, tuple(places)))
        read = sorted(set().union(*(each.terms.columns for each in shifts)) - set(spec.columns))
        return kind(
            **common,
            effects=listed(spec.random),
            individual=spec.individual,
            block=block,
            kinds=tuple(parameter.kind for parameter in given),
            covariates=(*spec.columns, *read),
            shifts=tuple(shifts),
        )

    def square(self, owner: str, form: str, effects: tuple[str, ...], guess: Array) -> Array:
        add = self.registry.scalar
        places = np.full(guess.shape, -1)
        if form == "scalar" and effects:
            variance = np.exp(np.mean(np.log(np.diagonal(guess))))
            np.fill_diagonal(places, add(f"{owner}:var", "effects", variance, Kind.VARIANCE))
            return places
        for i, name in enumerate(effects):
            for j in range(i) if form == "full" else ():
                pair = f"{owner}:cov({effects[j]}, {name})"
                places[i, j] = places[j, i] = add(pair, "effects", guess[i, j], Kind.COVARIANCE)
            places[i, i] = add(f"{owner}:var({name})", "effects", guess[i, i], Kind.VARIANCE)
        return places

    def covariance(self) -> Place:
        places = np.full((len(self.effects),) * 2, -1)
        owners, first = self.model._owners, 0
        groups = [
            (self.model._group_of(owners[name]), k in self.shared) if name in owners else object()
            for k, (name, _) in enumerate(self.effects)
        ]
        for square in self.squares:
            own = slice(first, first + len(square))
            places[own, own] = square
            for i in range(own.start, own.stop):
                for j in (j for j in range(first) if groups[i] == groups[j]):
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
