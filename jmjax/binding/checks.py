"""The checks that need both the bound model and the data, and the counts for the summary."""

import numpy as np
import pandas as pd

from jmjax.binding.assemble_events import confusion_of
from jmjax.binding.contrasts import (
    checked_columns,
    condensed_columns,
    refuse_collinear,
    refuse_unknown_levels,
)
from jmjax.binding.records import Records
from jmjax.binding.windows import may_be_in, may_be_made
from jmjax.errors import DataError, few
from jmjax.model.events.intensity import is_survival
from jmjax.model.events.links import Slope
from jmjax.model.events.misclassified import VERIFIED
from jmjax.model.joint import Joint
from jmjax.model.markers.linear import LinearMarker
from jmjax.model.markers.marker_spec import Marker
from jmjax.model.markers.nonlinear import CurvedMarker
from jmjax.model.markers.ordinal import Ordinal
from jmjax.model.parameters.coordinates import Coordinates
from jmjax.model.regressors import Regressors
from jmjax.model.spec import Model
from jmjax.model.subject import CENTRE
from jmjax.numerics.arrays import Array
from jmjax.tables.several import TABLE

FEW_CLUSTERS = 10


def transitions_made(records: Records) -> Array:
    graph, spells = records.schema.graph, records.spells
    if not graph.edges:
        return np.zeros(0, int)
    stayed = spells.unwatched & (spells.status == spells.state)
    made = graph.transition[spells.state, spells.status][~stayed]
    return np.bincount(made[made >= 0], minlength=len(graph.edges))


def refuse_unmade(records: Records) -> None:
    graph = records.schema.graph
    made = (transitions_made(records) > 0) | may_be_made(records)
    unmade = [owner for owner, seen in zip(graph.owners, made, strict=True) if not seen]
    if unmade:
        raise DataError(
            f"In the events table, column {records.data._columns.status!r} never records "
            f"{few(unmade)}, so that hazard cannot be estimated. "
            "Take it out of the model, or check "
            "the labels and censored=."
        )


def check_follow_up(model: Model, records: Records) -> None:
    spells, events, names = records.spells, records.data._events, records.data._columns
    start = names.start or names.stop
    if model.incidence:
        before = np.where(records.data._first, 0, np.roll(spells.stop, 1))
        excused = records.data._first & (model.entry == "truncated")
        remedy = "Cumulative incidence runs unbroken from time 0; for delayed entry, pass "
        fault = "has delayed entry or a gap"
        events.refuse(
            (spells.start != before) & ~excused, start, fault, remedy + "entry='truncated'."
        )
    if (wrong := model.misclassification) is not None:
        true = records.constant[VERIFIED].astype(int)[spells.subject]
        possible = np.array(wrong.possible(list(model.hazards)))[
            true, np.maximum(spells.status - 1, 0)
        ]
        fault = "has a misclassification that the model calls impossible"
        bad = (true >= 0) & (spells.status >= 0) & ~possible
        events.refuse(bad, wrong.verified, fault, "Correct the rows, or change impossible=.")
    if model.entry == "truncated":
        remedy = "entry='truncated' conditions on survival from time 0; shift the times."
        events.refuse(spells.start < 0, start, "is negative", remedy)
    for k, each in model.proportional.items():
        if each.clock == "reset" and getattr(each.baseline, "singular", False):
            made = model.graph.transition[spells.state, spells.status] == k
            events.refuse(
                made & (spells.stop <= spells.since),
                names.stop,
                f"has {model.graph.owners[k]!r} at the very time that its reset clock starts, "
                f"where a {type(each.baseline).__name__} hazard is 0 or infinite",
                "Give it another baseline or the forward clock, or separate the times.",
            )
    for marker in (x for x in model._markers if isinstance(x, Marker) and x.serial == "brownian"):
        visits = records.at_visits().where(~np.isnan(records.responses[marker.name]))
        remedy = "A Brownian process starts at time 0: shift the times, or use serial='ou'."
        visits.refuse(visits.time < 0, marker.name, "is measured at a negative time", remedy)
    from_zero = {
        k: f"A {type(each.baseline).__name__} baseline starts at 0: shift the times, or choose "
        "another baseline."
        for k, each in model.proportional.items()
        if getattr(each.baseline, "singular", False) and each.clock == "forward"
    }
    for k, own in model.intensities.items():
        if own.singular or is_survival(own):
            from_zero[k] = (
                f"{type(own).__name__} starts at time 0: shift the times, or write it as a "
                "log_hazard with singular = False."
            )
    for k, remedy in from_zero.items():
        source = model.graph.edges[k][0]
        began = np.where(spells.state == source, spells.start, spells.after)
        early = ((spells.state == source) | may_be_in(records, [source])) & (began < 0)
        events.refuse(early, start, "is negative", remedy)


def check_terms(joint: Joint, records: Records, free: Array | None = None) -> None:
    """Every term must be finite where it is needed; with `free`, those must not be collinear."""
    visits, spells = records.at_visits(), records.spells
    markers, hazards = joint.markers.linkable, joint.events.hazards.proportional

    def independent(names: list[str], columns: Array, keep: Array, table: str, owner: str) -> None:
        if free is not None:
            names = [n for n, k in zip(names, keep, strict=True) if k]
            refuse_collinear(names, columns if keep.all() else columns[keep], table, owner)

    loose = np.ones(len(joint.layout.names), bool) if free is None else free
    if (classes := joint.classes) is not None:
        keep, loose = loose[classes.odds_table].any(0), loose[classes.table].any(0)
        columns = _membership(classes.terms, records)
        independent(list(classes.terms.names), columns, keep, "events", "membership")
    for owner, marker in ((m, each) for m in joint.markers.members for each in (m, *m.others)):
        if isinstance(marker, CurvedMarker) and marker.shifts:
            sample = visits.where(~np.isnan(records.responses[owner.name]))
            for shift in marker.shifts:
                columns = np.vstack([0 * sample.time + 1, checked_columns(shift.terms, sample)])
                keep = loose[[dict(marker.block)[shift.name], *shift.places]]
                if not marker.borrows:
                    independent(
                        [shift.name, *shift.terms.names], columns, keep, "visits", owner.name
                    )
        if isinstance(marker, LinearMarker):
            sample = visits.where(~np.isnan(records.responses[owner.name]))
            fixed, random = (condensed_columns(t, sample) for t in (marker.fixed, marker.random))
            if marker.offset is not None:
                checked_columns(marker.offset, sample)
            keep = np.append(isinstance(marker.family, Ordinal), loose[list(marker.places)])
            independent(["the cuts", *marker.fixed.names], fixed, keep, "visits", marker.name)
            shared = np.isin(np.arange(joint.dimension)[marker.slots], joint.shared)
            for level in (shared, ~shared):
                independent(list(marker.effects), random[1:], level, "visits", marker.name)

    samples = (
        [records.at_spells(fraction) for fraction in (1.0, 1e-6)] if hazards.transitions else []
    )
    for k, transition in hazards.transitions.items():
        at_risk = may_be_in(records, [joint.events.graph.edges[k][0]])
        designs = []
        for sample in (each.where(at_risk) for each in samples):
            designs.append(checked_columns(transition.terms, sample))
            for each in (x for x in hazards.random if x.transition == k):
                checked_columns(each.terms, sample)
            if transition.offset is not None:
                checked_columns(transition.offset, sample)
            if transition.strata is not None:
                designs[-1] = np.concatenate(
                    [checked_columns(transition.strata, sample), designs[-1]]
                )
            for feature in hazards.features:
                marker = markers[feature.marker]
                if feature.places[k][0] >= 0 and feature.by is not None:
                    checked_columns(feature.by, sample)
                if feature.places[k][0] >= 0 and feature.link.reads_trajectory:
                    for terms in (
                        (marker.fixed, marker.random) if isinstance(marker, LinearMarker) else ()
                    ):
                        checked_columns(terms, sample, isinstance(feature.link, Slope))
        columns, names = np.concatenate(designs, 1), list(transition.terms.names)
        keep = loose[list(transition.places)]
        if "Intercept" in names:  # a proportional baseline, whose level comes from another
            columns = columns[len(columns) - len(names) :]
        else:
            names = [*(transition.strata.names if transition.strata else ["the baseline"]), *names]
            keep = np.append(np.ones(len(names) - len(keep), bool), keep)
            if transition.strata is None:
                columns = np.concatenate([np.ones((1, columns.shape[1])), columns])
        independent(names, columns, keep, "events", joint.events.graph.owners[k])
    if (confusion := confusion_of(joint)) and confusion.terms is not None:
        sample = records.at_spells().where(spells.status >= 0)
        for terms in filter(None, (confusion.terms, confusion.offset)):
            checked_columns(terms, sample)


def _membership(terms: Regressors, records: Records) -> Array:
    for name in sorted(terms.columns & set(records.steps)):
        step = records.steps[name]
        changed = records.data.ids[np.unique(step.subject[1:][np.diff(step.subject) == 0])]
        raise DataError(
            f"A subject's class does not change, but membership uses {name!r}, which does (ids "
            f"{few(changed.tolist())}). Put its value at entry in a column of its own."
        )
    return checked_columns(terms, records.at_spells().where(records.data._first))


def check_future_levels(joint: Joint, records: Records) -> None:
    """A forecast needs the factors' levels at the landmark, even with no time at risk before it."""
    spells, last = records.spells, np.roll(records.data._first, -1)
    sample = records.at_spells()
    sample = sample._replace(
        values=records.values(spells.subject, np.nextafter(spells.stop, np.inf))
    )
    now, hazards = (
        spells.reached,
        joint.events.hazards.proportional,
    )
    for k, transition in hazards.transitions.items():
        source = joint.events.graph.edges[k][0]
        refuse_unknown_levels(transition.terms, sample.where(last))
        if transition.strata is not None:
            refuse_unknown_levels(transition.strata, sample.where(last & (now == source)))
    formulas = [feature.by for feature in hazards.features] + [x.terms for x in hazards.random]
    for marker in joint.markers.linkable:
        formulas += [getattr(marker, part, None) for part in ("fixed", "random")]
    for terms in filter(None, formulas):
        if terms.columns <= set(sample.values) - set(records.unknown):
            refuse_unknown_levels(terms, sample.where(last))


def unrestricted(coordinates: Coordinates, penalised: list[int]) -> Array:
    """Which parameters the data must identify alone: not held, tied or penalised."""
    source = np.array(coordinates.source)
    free = (source >= 0) & (np.bincount(source + 1)[source + 1] == 1)
    free[penalised] = False
    return free


def late_visits(records: Records) -> int:
    return int(np.sum(records.at_rows(records.data._late)))


def remarks(records: Records) -> tuple[str, ...]:
    """How the tables were read, where a reader of the summary could not otherwise tell."""
    schema = records.schema
    found = [
        f"The header {old!r} was read as {new!r}." for old, new in records.data._respelt.items()
    ]
    found += [f"{name!r} was read as the time, {schema.time!r}." for name in schema.scope.synonyms]
    data = records.data
    if records.spells.unwatched.any():
        found.append(
            "The counts of events go by the states seen before and after. A subject may have "
            "passed through another state unseen, which the fit allows for. "
            + (f"Exact times are known for: {few(data._exact, 20)}." if data._exact else "")
        )
    if data._columns.weights is not None:
        found.append(
            f"The weights in {data._columns.weights!r} add up to {data._weights.sum():,.6g}. "
            "The counts above are not weighted."
        )
    if data._columns.cluster is not None:
        found.append(f"Clusters in {data._columns.cluster!r}: {data._clusters.max() + 1:,}")
    if schema.scope.centre is not None:
        sizes = np.unique(records.constant[CENTRE], return_counts=True)[1]
        found.append(
            f"Centres in {schema.scope.centre!r}: {len(sizes):,}, with {sizes.min():,} to "
            f"{sizes.max():,} subjects each."
        )
    return tuple(found)


def tally(records: Records) -> dict[str, int]:
    """Counts of all that is allowed but worth knowing, without the zeros."""
    data, spells, subject = records.data, records.spells, records.subject
    found = {f"{what}, dropped": count for what, count in data._dropped.items()}
    if records.responses:
        visits = np.bincount(subject, minlength=records.size)
        every: Array = np.zeros(len(data._visits), np.int8)
        every = data._visits.numbers(TABLE) if TABLE in data._visits else every
        tables = records.at_rows(every)
        for name, y in records.responses.items():
            theirs = np.isin(every, pd.unique(tables[~np.isnan(y)]))
            found[f"visits with {name} missing"] = np.sum(theirs) - np.sum(~np.isnan(y))
        for name, side in records.censoring.items():
            found[f"measurements of {name} below a limit"] = int(np.sum(side < 0))
            found[f"measurements of {name} above a limit"] = int(np.sum(side > 0))
        found["subjects with no measurement"] = np.sum(visits == 0)
        found["subjects with one visit"] = np.sum(visits == 1)
        repeats = (np.diff(subject) == 0) & (np.diff(records.time) == 0) & (np.diff(tables) == 0)
        found["visits at the same time as another"] = np.sum(repeats)
    if records.schema.graph.edges:
        found["visits after the end of follow-up, kept"] = late_visits(records)
        exposed = ~records.schema.graph.absorbing[spells.state] * (spells.stop - spells.start)
        found["subjects with no time at risk"] = np.sum(np.bincount(spells.subject, exposed) == 0)
        found["subjects with delayed entry"] = np.sum(spells.start[data._first] > 0)
        found["subjects who enter before time 0"] = np.sum(spells.start[data._first] < 0)
        gaps = ~data._first & (spells.start > np.roll(spells.stop, 1))
        found["gaps between spells, not at risk"] = np.sum(gaps)
        found["unwatched spells"] = np.sum(spells.joined().unwatched)
        times = spells.stop[(spells.status >= 0) & ~spells.unwatched]
        found["event times tied with an earlier one"] = len(times) - len(np.unique(times))
    if records.schema.verified is not None:
        found["events with a verified cause"] = int(np.sum(records.constant[VERIFIED] >= 0))
    return {what: int(count) for what, count in found.items() if count}


def doubts(records: Records, se: str) -> list[str]:
    """What is allowed, but is more often a slip than meant."""
    names, schema, found = records.data._columns, records.schema, []
    if schema.graph.edges and (late := late_visits(records)):
        ids = records.data.ids[np.unique(records.subject[records.data._late[records.rows]])]
        found.append(
            f"{late} visits are after their subject's event or end of follow-up, and were kept "
            f"(ids {few(ids.tolist())}). "
            + "Check that both tables have the same unit of time. " * (3 * late > len(records.time))
            + "To drop them, pass drop_late_visits=True to jm.Data."
        )
    if names.cluster is not None and (count := records.data._clusters.max() + 1) < FEW_CLUSTERS:
        found.append(
            f"{names.cluster!r} has only {count} clusters. With fewer than {FEW_CLUSTERS}, the "
            "sandwich's standard errors are too small; consider it as a covariate or as strata."
        )
    if se == "sandwich" and 0 < (count := len(schema.coding.centres)) < FEW_CLUSTERS:
        found.append(
            f"{schema.scope.centre!r} has only {count} centres. With fewer than {FEW_CLUSTERS}, "
            "the sandwich's standard errors are too small; leave out se=."
        )
    for role, column in {"stop": names.stop, "status": names.status, "after": names.after}.items():
        if schema.graph.edges and column in schema.covariates and column != schema.time:
            found.append(
                f"A formula uses {column!r}, the events' {role}= column, as a covariate. It is not "
                "known in advance, so the estimates are conditional on the outcome. For the "
                f"current time, write {schema.time!r}."
            )
    return found
