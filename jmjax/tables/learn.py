"""All that a model takes from its data before it is fitted: coding, knots and first guesses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from jmjax.errors import DataError
from jmjax.model.baselines import Baseline, FollowUp, Proportional
from jmjax.model.markers import CurvedMarker
from jmjax.model.spec import Marker, Model
from jmjax.model.terms import Terms
from jmjax.numerics.backend import Array
from jmjax.tables import start
from jmjax.tables.formula import bind_terms, checked_columns
from jmjax.tables.records import Records
from jmjax.tables.schema import marker_formulas, strata_formula
from jmjax.tables.syntax import Formula, parse_formula


@dataclass
class Learnt:
    """Saved fits hold the first four fields, under these keys."""

    safe: float  # a typical time at risk, at which every term has been checked
    # "fixed MARKER", "random MARKER", "hazard OWNER", "strata OWNER", "by FORMULA" or "report"
    terms: dict[str, Terms] = field(default_factory=dict)
    baselines: dict[str, Baseline] = field(default_factory=dict)
    centres: dict[str, Array] = field(default_factory=dict)  # a first fit of each linear marker
    guesses: dict[str, start.Guess] = field(default_factory=dict)
    # For a nonlinear marker, from the marker and the starting values so far to its guess.
    guessers: dict[str, Callable[[CurvedMarker, Array], start.Guess]] = field(default_factory=dict)
    rates: dict[str, float] = field(default_factory=dict)


def safe_time(records: Records) -> float:
    spells = records.spells
    at_risk = spells.stop[spells.stop > spells.start]
    times = at_risk if len(at_risk) and records.schema.graph.edges else records.time
    times = times if len(times) else np.ones(1)
    return float(np.partition(times, len(times) // 2)[len(times) // 2])


def leaders(model: Model) -> list[int]:
    """For each transition, the one whose baseline it uses."""
    keys = list(model.hazards)
    return [
        keys.index(hazard.baseline.to) if isinstance(hazard.baseline, Proportional) else k
        for k, hazard in enumerate(model.hazards.values())
    ]


def learn(model: Model, records: Records, outcomes: bool, like: Mapping[str, Terms]) -> Learnt:
    """Without `outcomes`, the data give only the coding of the covariates.

    A term that is also in `like`, another model's, keeps its knots and scales from there.
    """
    learnt = Learnt(safe_time(records))
    _markers(model, records, outcomes, learnt, like)
    _events(model, records, outcomes, learnt)
    learnt.terms = {key: _recoded(key, terms, like) for key, terms in learnt.terms.items()}
    return learnt


def _recoded(key: str, terms: Terms, like: Mapping[str, Terms]) -> Terms:
    for other, theirs in like.items():
        if other == key or other[:3] == key[:3] == "by ":
            terms = terms.coded_like(theirs)
    return terms


def _markers(
    model: Model, records: Records, outcomes: bool, learnt: Learnt, like: Mapping[str, Terms]
) -> None:
    visits = records.at_visits()
    for spec in model.markers:
        y = records.responses[spec.name]
        seen = ~np.isnan(y)
        if not seen.any() or outcomes and np.ptp(y[seen]) == 0:
            raise DataError(
                f"In the visits table, {spec.response!r} has no values, or only one value "
                "throughout. Give it measurements that vary, or take it out of the model."
            )
        sample, y = visits.where(seen), spec.family.linearise(y[seen])
        if not isinstance(spec, Marker):
            if outcomes:
                learnt.guessers[spec.name] = partial(start.curved_marker, sample=sample, y=y)
            continue
        keys = f"fixed {spec.name}", f"random {spec.name}"
        for key, formula in zip(keys, marker_formulas(spec, records.schema.time), strict=True):
            learnt.terms[key] = _recoded(key, bind_terms(formula, sample, records.levels), like)
        fixed, random = (learnt.terms[key] for key in keys)
        learnt.centres[spec.name] = np.zeros(len(fixed))
        if outcomes:
            designs = checked_columns(fixed, sample), checked_columns(random, sample)
            guess = start.mixed_model(*designs, y, sample.table.subject[sample.rows])
            learnt.guesses[spec.name], learnt.centres[spec.name] = guess, guess.fixed


def _events(model: Model, records: Records, outcomes: bool, learnt: Learnt) -> None:
    spells, sample, time = records.spells, records.at_spells(), records.schema.time
    at_risk, shared = spells.stop > spells.start, {}

    def on(rows: Array, formula: Formula, intercept: str) -> Terms:
        return bind_terms(
            formula, sample.where(rows if rows.any() else ~rows), records.levels, intercept
        )

    def common(formula: Formula, intercept: str) -> Terms:
        """Coded on all the spells, so that transitions agree on it."""
        if (formula, intercept) not in shared:
            shared[formula, intercept] = on(at_risk, formula, intercept)
        return shared[formula, intercept]

    led = leaders(model)
    for k, (owner, spec) in enumerate(zip(model.graph.owners, model.hazards.values(), strict=True)):
        formula = parse_formula(spec.formula, time)
        for by in (link.by for link in spec.links if link.by is not None):
            learnt.terms[f"by {by}"] = common(parse_formula(by, time), "implied")
        if isinstance(spec.baseline, Proportional):
            learnt.terms[f"hazard {owner}"] = common(
                Formula(((), *filter(None, formula.terms))), "keep"
            )
            continue
        learnt.terms[f"hazard {owner}"] = common(formula, "implied")
        follow_up, rows = None, at_risk
        if outcomes:
            members = [j for j, leader in enumerate(led) if leader == k]
            follow_up, learnt.rates[owner], rows = _follow_up(
                model, records, members, spec.clock == "reset"
            )
        learnt.baselines[owner] = spec.baseline.bind(follow_up)
        if spec.strata is not None:
            learnt.terms[f"strata {owner}"] = on(rows, strata_formula(spec.strata, time), "keep")
    if (wrong := model.misclassification) and (
        formula := parse_formula(wrong.formula, time)
    ).terms != ((),):
        learnt.terms["report"] = on(spells.status >= 0, formula, "keep")


def _follow_up(
    model: Model, records: Records, members: list[int], reset: bool
) -> tuple[FollowUp, float, Array]:
    """For transitions that share a baseline: its range, its crude rate and its rows."""
    graph, spells = model.graph, records.spells
    origin = spells.since if reset else 0
    start, stop = spells.start - origin, spells.stop - origin
    rows = np.isin(spells.state, [graph.edges[k][0] for k in members]) & (stop > start)
    made = np.isin(graph.transition[spells.state, spells.status], members)
    rate = made.sum() / np.sum((stop - start)[rows])
    if model.incidence:  # start well inside the bound on the all-cause incidence
        share = made.sum() / np.sum(spells.status >= 0)
        rate = -np.log1p(-share * min(-np.expm1(-rate / share * stop.max()), 0.8)) / stop.max()
    start = np.minimum(start, 0) if model.entry == "truncated" else start
    span = (start[rows], stop[rows]) if reset else (start, stop)
    return FollowUp(stop[made], span[0].min(), span[1].max()), rate, rows
