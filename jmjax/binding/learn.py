"""All that a model takes from its data before it is fitted: coding, knots and first guesses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from jmjax.binding.algebra import Formula
from jmjax.binding.contrasts import Sample, bind_strata, bind_terms, checked_columns
from jmjax.binding.cox import jumps_of, typical_terms
from jmjax.binding.guesses import Guess, curved_marker, level_predictor, memory_of, mixed_model
from jmjax.binding.records import Records
from jmjax.binding.responses import ordinal_key
from jmjax.binding.schema import formulas
from jmjax.binding.windows import dated_events, may_be_in
from jmjax.errors import DataError
from jmjax.model.events.baselines import Baseline, FollowUp, Proportional, Weibull
from jmjax.model.events.jumps import Jumps
from jmjax.model.markers.marker_spec import Marker
from jmjax.model.markers.nonlinear import CurvedMarker
from jmjax.model.markers.ordinal import Ordinal
from jmjax.model.options import listed
from jmjax.model.regressors import Regressors
from jmjax.model.spec import Model
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array

MOST_COPIES = 5_000_000  # rows, beyond which whole-number weights are scaled down
LATE = 12  # standard deviations of the log event times, between their mean and 0


@dataclass
class Learnt:
    """Saved fits hold the fields before `guesses`."""

    safe: float  # a typical time at risk, at which every term has been checked
    terms: dict[str, Regressors] = field(default_factory=dict)  # keyed as in `formulas`
    baselines: dict[str, Baseline] = field(default_factory=dict)
    centres: dict[str, Array] = field(default_factory=dict)  # a first fit of each linear marker
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each ordinal marker
    late: tuple[str, ...] = ()  # the Weibulls whose events are all far from time 0, as with ages
    centre: str | None = None  # the column of the grouping above the subject
    jumps: Jumps | None = None
    typical: dict[str, float] = field(default_factory=dict)  # see `typical_terms`
    guesses: dict[str, Guess] = field(default_factory=dict)
    # The mean squares of the terms whose coefficients are a centre's effects or a hazard's.
    squares: dict[str, Array] = field(default_factory=dict)
    # For a nonlinear marker, from the marker and the starting values so far to its guess.
    guessers: dict[str, Callable[[CurvedMarker, Array], Guess]] = field(default_factory=dict)
    rates: dict[str, float] = field(default_factory=dict)


def safe_time(records: Records) -> float:
    spells = records.spells
    at_risk = spells.stop[spells.stop > spells.start]
    times = at_risk if len(at_risk) and records.schema.graph.edges else records.time
    times = times if len(times) else np.ones(1)
    return float(np.partition(times, len(times) // 2)[len(times) // 2])


def learn(model: Model, records: Records, terms: dict[str, Regressors], outcomes: bool) -> Learnt:
    """Without `outcomes`, the data give nothing but the `terms`."""
    learnt = Learnt(safe_time(records), terms, centre=records.schema.scope.centre)
    for k, spec in model.proportional.items():
        owner = model.graph.owners[k]
        if not isinstance(spec.baseline, Proportional):
            follow_up = None
            if outcomes:
                follow_up, learnt.rates[owner] = _follow_up(model, records, k)
                if isinstance(spec.baseline, Weibull) and _are_late(follow_up.events):
                    learnt.late += (owner,)
            learnt.baselines[owner] = spec.baseline.bind(follow_up)
    for name, response in records.schema.responses.items():
        if isinstance(response.family, Ordinal):
            levels = records.schema.coding.factors[ordinal_key(response.text)]
            learnt.levels[name] = tuple(map(str, levels))
    if outcomes:
        learnt.jumps = jumps_of(model, records, terms)
        if learnt.jumps is not None:
            learnt.typical = typical_terms(model, records, terms)
        for key in (x for x in terms if x.startswith(("shared", "hazard-random", "hazard-shared"))):
            sample = records.at_visits() if key.startswith("shared") else records.at_spells()
            learnt.squares[key] = np.nanmean(terms[key](sample.time, sample.values) ** 2, 1)
        learnt = with_guesses(model, records, learnt, {})
    for name in (name for name in model._owners if f"fixed {name}" in terms):
        blank = np.zeros(len(terms[f"fixed {name}"]))
        learnt.centres[name] = learnt.guesses[name].fixed if outcomes else blank
    return learnt


def _are_late(times: Array) -> bool:
    logs = np.log(times[times > 0])
    return len(logs) > 2 and bool(abs(logs.mean()) > LATE * logs.std())


def check_measured(model: Model, records: Records, outcomes: bool) -> None:
    for spec in model._markers:
        y = records.responses[spec.name]
        if np.isnan(y).all() or outcomes and np.nanmin(y) == np.nanmax(y):
            raise DataError(
                f"In the visits table, {spec.response!r} has no values, or only one value "
                "throughout. Give it measurements that vary, or take it out of the model."
            )


def designs(
    model: Model, records: Records, outcomes: bool, like: Mapping[str, Regressors]
) -> dict[str, Regressors]:
    """Each formula with its levels, contrasts and knots.

    A term that is also in `like`, another model's, keeps its knots and scales from there.
    """
    coding, spells = records.schema.coding, records.spells
    visits, ends, at_risk = records.at_visits(), records.at_spells(), spells.stop > spells.start
    owners, specs, counts = model.graph.owners, model.proportional, copies(records)
    # Hazards are coded on all the spells, so that transitions agree and share their kinks.
    shared: dict[tuple[Formula, bool, tuple[str, ...]], Regressors] = {}

    def among(rows: Array) -> Sample:
        return ends.where(rows if rows.any() else ~rows).repeated(counts)

    def design(key: str, formula: Formula) -> Regressors:
        kind, _, owner = key.partition(" ")
        if kind in ("fixed", "random", "shared", "marker-offset"):
            measured = visits.where(~np.isnan(records.responses[model._owners[owner]]))
            family = getattr(records.schema.responses.get(owner), "family", None)
            if kind == "fixed" and isinstance(family, Ordinal):  # whose cuts are its intercepts
                formula = formula._replace(terms=((), *filter(None, formula.terms)))
                return bind_terms(formula, measured.repeated(counts), coding, False)
            return bind_terms(formula, measured.repeated(counts), coding)
        if kind == "shift":  # whose parameter is its intercept
            name = max((x for x in model._owners if owner.startswith(f"{x}:")), key=len)
            measured = visits.where(~np.isnan(records.responses[name])).repeated(counts)
            formula = formula._replace(terms=((), *filter(None, formula.terms)))
            return bind_terms(formula, measured, coding, False)
        if kind in ("report", "report-offset"):
            return bind_terms(formula, among(spells.status >= 0), coding)
        if kind in ("hazard-random", "hazard-shared"):
            return bind_terms(formula, among(at_risk), coding)
        if kind == "membership":
            return bind_terms(formula, among(records.data._first), coding)
        intercept = False
        strata: tuple[str, ...] = ()
        if kind in ("hazard", "strata"):
            k = owners.index(owner)
            if intercept := isinstance(specs[k].baseline, Proportional):
                formula = formula._replace(terms=((), *filter(None, formula.terms)))
            else:
                strata = tuple(dict.fromkeys(listed(specs[k].strata)))
        if kind == "strata":
            rows = _at_risk(model, records, k) if outcomes else at_risk
            return bind_strata(formula, among(rows), coding, list(strata))
        if (entry := (formula, intercept, strata)) not in shared:
            shared[entry] = bind_terms(formula, among(at_risk), coding, intercept, strata)
        return shared[entry]

    found = {key: design(key, each) for key, each in formulas(model, records.schema.scope).items()}
    for key in found:
        for other, theirs in like.items():
            if other == key or other[:3] == key[:3] == "by ":
                found[key] = found[key].coded_like(theirs)
    return found


def with_guesses(
    model: Model, records: Records, learnt: Learnt, given: Mapping[str, float]
) -> Learnt:
    """With a first fit of each marker, in which the `given` coefficients keep their values."""
    visits, learnt = records.at_visits(), replace(learnt, guesses={}, guessers={})
    for spec in model._markers:
        seen = ~np.isnan(records.responses[spec.name])
        sample, measured = visits.where(seen), records.responses[spec.name][seen]
        for name in spec._others:
            parts = (learnt.terms[f"{part} {name}"] for part in ("fixed", "random"))
            learnt.guesses[name] = level_predictor(*(checked_columns(x, sample) for x in parts))
        y = spec._family.linearise(measured, **spec._family._known(sample.values))
        sample, y = sample.where(~np.isnan(y)), y[~np.isnan(y)]
        if not isinstance(spec, Marker):
            learnt.guessers[spec.name] = partial(curved_marker, records=records, sample=sample, y=y)
            continue
        terms = learnt.terms[f"fixed {spec.name}"]
        fixed = checked_columns(terms, sample)
        random = checked_columns(learnt.terms[f"random {spec.name}"], sample)
        if offset := learnt.terms.get(f"marker-offset {spec.name}"):
            y = y - checked_columns(offset, sample)[0]
        beta = np.array([given.get(f"{spec.name}:{name}", np.nan) for name in terms.names])
        if not (free := np.isnan(beta)).all():
            fixed, y = fixed[free], y - beta[~free] @ fixed[~free]
        levels = learnt.levels.get(spec.name)
        fixed = np.vstack([fixed, np.ones(len(y))]) if levels else fixed
        guess = mixed_model(fixed, random, y, subject := sample.table.subject[sample.rows])
        if spec.serial:
            residual = y - guess.fixed @ fixed
            guess = guess._replace(memory=memory_of(residual, sample.time, subject, guess.spread))
        if levels:
            beta[free] = guess.fixed[:-1]
            fitted = beta @ checked_columns(terms, sample)
            fitted = fitted + (checked_columns(offset, sample)[0] if offset else 0)
            spread = fitted.var() + np.sum(guess.covariance * (random @ random.T)) / len(y)
            cuts = Ordinal(levels).first_cuts(measured, fitted.mean(), spread)
            guess = guess._replace(fixed=beta[free], own=cuts)
        beta[free] = guess.fixed
        learnt.guesses[spec.name] = guess._replace(fixed=beta)
    return learnt


def _sharing(model: Model, leader: int) -> list[int]:
    return [k for k, each in enumerate(model._leaders) if each == leader]


def _at_risk(model: Model, records: Records, leader: int) -> Array:
    """The spells that are at risk of some transition with this one's baseline."""
    return may_be_in(records, [model.graph.edges[k][0] for k in _sharing(model, leader)])


def _follow_up(model: Model, records: Records, leader: int) -> tuple[FollowUp, float]:
    """For transitions that share a baseline: its range and its crude rate."""
    spells, rows, data = records.spells, _at_risk(model, records, leader), records.data
    reset, sharing = model.proportional[leader].clock == "reset", _sharing(model, leader)
    origin, weight = spells.since if reset else 0, data._weights[spells.subject]
    start, stop = spells.start - origin, spells.stop - origin
    if reset and data._settles:  # equal stays differ by the rounding of their two ends
        (stop,) = ties.settle([stop], [data._rounding.single], 2 * data._rounding.typical)
    every, transitions, times = dated_events(records)
    own = np.isin(transitions, sharing)
    # A transition that no window needs may still have been made in one.
    count, own = (weight[every[own]].sum(), own) if own.any() else (weight.mean() / 2, ~own)
    made, times = every[own], stop[every[own]] - (spells.stop[every] - times)[own]
    rate = count / (weight * (stop - start))[rows].sum()
    if model.incidence:  # start well inside the bound on the all-cause incidence
        share = count / weight[every].sum()
        rate = (
            -np.log1p(-share * np.minimum(-np.expm1(-rate / share * stop.max()), 0.8)) / stop.max()
        )
    start = np.minimum(start, 0) if model.entry == "truncated" else start
    span = (start[rows], stop[rows]) if reset else (start, stop)
    times = np.repeat(times, copies(records)[spells.subject[made]])
    return FollowUp(times, float(span[0].min()), float(span[1].max())), float(rate)


def copies(records: Records) -> Array:
    """How often each subject counts towards knots and scales: their weight, if that is a count."""
    weights, rows = records.data._weights, len(records.rows) + len(records.spells.stop)
    if records.data._has_sampling_weights:
        return np.ones(len(weights), int)
    return np.ceil(weights.round() * min(MOST_COPIES / rows / weights.mean(), 1)).astype(int)
