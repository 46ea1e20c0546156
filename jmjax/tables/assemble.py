"""Binding each part of a model to the data: its formulas, its knots and its parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from jmjax.errors import DataError
from jmjax.model import expression
from jmjax.model.baselines import BSpline, Exponential, FollowUp, Piecewise, Proportional
from jmjax.model.causes import Causes, Confusion
from jmjax.model.families import Gaussian
from jmjax.model.hazards import Feature, Hazards, Transition
from jmjax.model.joint import Joint
from jmjax.model.links import Link
from jmjax.model.markers import BoundMarker, CurvedMarker, LinearMarker
from jmjax.model.measurements import Measurements
from jmjax.model.parameters import Kind, Place, Real, Registry
from jmjax.model.spec import Hazard, Marker, Model, NonlinearMarker
from jmjax.model.terms import Terms
from jmjax.numerics.backend import Array
from jmjax.tables import start
from jmjax.tables.formula import Sample, bind_terms, checked_columns
from jmjax.tables.records import Records
from jmjax.tables.schema import marker_formulas, strata_formula
from jmjax.tables.syntax import Formula, parse_formula


def safe_time(records: Records) -> float:
    """A typical time at risk, at which every term has been checked."""
    spells = records.spells
    at_risk = spells.stop[spells.stop > spells.start]
    times = at_risk if len(at_risk) and records.schema.graph.edges else records.time
    times = times if len(times) else np.ones(1)
    return float(np.partition(times, len(times) // 2)[len(times) // 2])


class Assembly:
    """Builds the joint model. With `learn` off, the data give only the covariates' coding."""

    def __init__(self, model: Model, records: Records, learn: bool) -> None:
        self.model, self.records, self.learn = model, records, learn
        self.time = records.data._columns.time
        self.registry = Registry()
        self.markers: list[BoundMarker] = []
        self.effects: list[tuple[str, str]] = []
        self.squares: list[Array] = []  # each marker's block of the effects' covariance
        self.visits, self.spells = records.at_visits(), records.at_spells()
        self.bound: dict[Any, Terms] = {}

    def build(self) -> Joint:
        model = self.model
        for marker in model.markers:
            self.markers.append(self.marker(marker))
        measurements = Measurements(tuple(self.markers), self.covariance(), self.correlation())
        hazards, confusion = self.hazards(), self.confusion()
        c = (
            np.array([each.c for each in model.hazards.values()], float)
            if model.incidence
            else None
        )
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
            points=_points(hazards, self.markers),
            safe=np.array(safe_time(self.records)),
        )

    def marker(self, spec: Marker | NonlinearMarker) -> BoundMarker:
        y = self.records.responses[spec.name]
        seen = ~np.isnan(y)
        if not seen.any() or self.learn and np.ptp(y[seen]) == 0:
            raise DataError(
                f"In the visits table, {spec.response!r} has no values, or only one value "
                "throughout. Give it measurements that vary, or take it out of the model."
            )
        sample, y = self.visits.where(seen), spec.family.linearise(y[seen])
        common = dict(name=spec.name, family=spec.family, noise=(), first=len(self.effects))
        if isinstance(spec, Marker):
            marker, guess = self.linear(spec, sample, y, common)
        else:
            marker, guess = self.curved(spec, sample, y, common)
        noise = self.registry.block(spec.family.parameters(guess.spread), "marker", f"{spec.name}:")
        if marker.first == len(self.effects):
            self.effects += [(spec.name, effect) for effect in marker.effects]
            self.squares.append(self.square(spec, marker.effects, guess.covariance))
        return replace(marker, noise=noise)

    def linear(self, spec: Marker, sample: Sample, y: Array, common: Any) -> Any:
        levels = self.records.levels
        fixed, random = (bind_terms(f, sample, levels) for f in marker_formulas(spec, self.time))
        guess = start.Guess(np.zeros(len(fixed)), np.eye(len(random)), 1.0)
        if self.learn:
            designs = checked_columns(fixed, sample), checked_columns(random, sample)
            guess = start.mixed_model(*designs, y, sample.table.subject[sample.rows])
        places = tuple(
            self.registry.scalar(f"{spec.name}:{term}", "marker", value)
            for term, value in zip(fixed.names, guess.fixed, strict=True)
        )
        own = dict(effects=random.names, fixed=fixed, random=random, places=places)
        return LinearMarker(**common, **own, centre=guess.fixed), guess

    def curved(self, spec: NonlinearMarker, sample: Sample, y: Array, common: Any) -> Any:
        common |= dict(curve=spec.trajectory, corners=np.array(spec.kinks, float))
        if isinstance(spec.individual, str):
            other = next((m for m in self.markers if m.name == spec.individual), None)
            if not isinstance(other, CurvedMarker):
                raise ValueError(
                    f"{spec.name!r} shares the individual parameters of {spec.individual!r}, which "
                    "must be a nonlinear marker earlier in the list."
                )
            marker = replace(other, **common | dict(first=other.first))
        else:
            given = [p if isinstance(p, Real) else Real(p) for p in spec.parameters.values()]
            marker = CurvedMarker(
                **common,
                effects=spec.random,
                individual=spec.individual,
                block=self.registry.block(spec.parameters, "marker", f"{spec.name}:"),
                kinds=tuple(parameter.kind for parameter in given),
                columns=tuple(spec.columns),
            )
        if not self.learn:
            return marker, start.Guess(np.zeros(0), np.eye(len(marker.effects)), 1.0)
        return marker, start.curved_marker(marker, np.array(self.registry.start), sample, y)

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

    def terms(self, formula: Formula, intercept: str, rows: Array | None = None) -> Terms:
        """A hazard's formula, coded on all the spells so that transitions agree on it."""
        key = formula, intercept, None if rows is None else rows.tobytes()
        if key not in self.bound:
            spells = self.records.spells
            rows = (spells.stop > spells.start) if rows is None else rows
            sample = self.spells.where(rows if rows.any() else ~rows)
            self.bound[key] = bind_terms(formula, sample, self.records.levels, intercept)
        return self.bound[key]

    def follow_up(self, members: list[int], reset: bool) -> tuple[FollowUp, float, Array]:
        """For transitions that share a baseline: its range, its crude rate and its rows."""
        graph, spells = self.model.graph, self.records.spells
        origin = spells.since if reset else 0
        start, stop = spells.start - origin, spells.stop - origin
        rows = np.isin(spells.state, [graph.edges[k][0] for k in members]) & (stop > start)
        if not self.learn:
            return FollowUp(np.zeros(0), 0.0, 0.0), 1.0, np.ones(len(rows), bool)
        made = np.isin(graph.transition[spells.state, spells.status], members)
        rate = max(made.sum(), 0.5) / np.sum((stop - start)[rows])
        if self.model.incidence:  # start well inside the bound on the all-cause incidence
            share = max(made.sum(), 0.5) / np.sum(spells.status >= 0)
            total = min(-np.expm1(-rate / share * stop.max()), 0.8)
            rate = -np.log1p(-share * total) / stop.max()
        start = np.minimum(start, 0) if self.model.entry == "truncated" else start
        span = (start[rows], stop[rows]) if reset else (start, stop)
        return FollowUp(stop[made], span[0].min(), span[1].max()), rate, rows

    def hazards(self) -> Hazards:
        graph, specs = self.model.graph, self.model.hazards
        keys = list(specs)
        leaders = [
            keys.index(spec.baseline.to) if isinstance(spec.baseline, Proportional) else k
            for k, spec in enumerate(specs.values())
        ]
        features: list[tuple[Any, Feature, dict[int, list[int]]]] = []
        baselines: dict[int, dict[str, Any]] = {}
        parts = []
        for k, (owner, spec) in enumerate(zip(graph.owners, specs.values(), strict=True)):
            formula = parse_formula(spec.formula, self.time)
            if leaders[k] == k:
                members = [j for j, leader in enumerate(leaders) if leader == k]
                baselines[k] = self.baseline(owner, spec, members)
                terms = self.terms(formula, "implied")
            else:
                terms = self.terms(Formula(((), *(term for term in formula.terms if term))), "keep")
            places = tuple(
                self.registry.scalar(
                    f"{owner}:{n}", "baseline" if n == "Intercept" else "covariate"
                )
                for n in terms.names
            )
            parts.append(dict(terms=terms, places=places))
            for link in spec.links:
                for index, marker in enumerate(self.markers):
                    if link.marker in (None, marker.name):
                        self.feature(features, k, link, index)
        transitions = [Transition(**p, **baselines[j]) for p, j in zip(parts, leaders, strict=True)]
        tabled = []
        for _, feature, used in features:
            unused = [-1] * len(next(iter(used.values())))
            table = tuple(tuple(used.get(k, unused)) for k in range(len(keys)))
            tabled.append(replace(feature, places=table))
        return Hazards(graph, tuple(transitions), tuple(tabled))

    def baseline(self, owner: str, spec: Hazard, members: list[int]) -> dict[str, Any]:
        assert not isinstance(spec.baseline, Proportional)
        reset = spec.clock == "reset"
        follow_up, rate, rows = self.follow_up(members, reset)
        baseline = spec.baseline.bind(follow_up if self.learn else None)
        strata, suffixes = None, [""]
        if spec.strata is not None:
            strata = self.terms(strata_formula(spec.strata, self.time), "keep", rows)
            suffixes = [f"[{spec.strata}={n.partition(')[')[2][:-1]}]" for n in strata.names]
        blocks = tuple(
            self.registry.block(baseline.parameters(rate), "baseline", f"{owner}:", suffix)
            for suffix in suffixes
        )
        return dict(baseline=baseline, blocks=blocks, strata=strata, reset=reset)

    def confusion(self) -> Confusion | None:
        if (spec := self.model.misclassification) is None:
            return None
        causes, formula = list(self.model.hazards), parse_formula(spec.formula, self.time)
        possible, terms = spec.possible(causes), None
        if formula.terms != ((),):
            terms = self.terms(formula, "keep", self.records.spells.status >= 0)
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
        return Confusion(possible, terms, _nested(places[..., 0] if terms is None else places))

    def feature(self, features: list[Any], k: int, link: Link, index: int) -> None:
        owner, marker = self.model.graph.owners[k], self.markers[index]
        own = link.parameters()
        key = (link, index, k if own else None)
        found = next((entry for entry in features if entry[0] == key), None)
        if found is None:
            by = (
                None
                if link.by is None
                else self.terms(parse_formula(link.by, self.time), "implied")
            )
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


def _points(hazards: Hazards, markers: list[BoundMarker]) -> int:
    """Nodes on a panel: enough that the check on the time integral seldom asks for more."""
    baselines = [each.baseline for each in hazards.transitions]
    formulas = [each.terms for each in hazards.transitions] + [
        f.by for f in hazards.features if f.by
    ]
    moving = any(expression.has_time(tree) for terms in formulas for tree in terms.factors)
    moving |= any(
        feature.link.reads_trajectory or not feature.linear for feature in hazards.features
    )
    if not moving and all(type(each) in (Exponential, Piecewise) for each in baselines):
        return 2
    if any(each.singular for each in baselines):
        return 15
    pieces = min(len(b.breaks()) + (-1 if isinstance(b, BSpline) else 1) for b in baselines)
    return 7 if pieces > 2 else 11
