"""The columns that a model needs, checked and read into flat arrays."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmjax.binding.contrasts import Sample, refuse_infinite
from jmjax.binding.grouping import centre_column, read_centres
from jmjax.binding.responses import as_levels, check_support, labelled_levels, read_censoring
from jmjax.binding.schema import Response, Schema, describe, scope_of
from jmjax.errors import DataError, few, suggest
from jmjax.model import expression
from jmjax.model.events.graph import Graph
from jmjax.model.events.misclassified import VERIFIED
from jmjax.model.expression import columns
from jmjax.model.markers.families import Bernoulli
from jmjax.model.markers.ordinal import Ordinal
from jmjax.model.spec import Likelihood, Model
from jmjax.model.subject import CLUSTER, WEIGHT, dose_name
from jmjax.numerics.arrays import Array
from jmjax.tables.data import Data, complete
from jmjax.tables.headers import misread
from jmjax.tables.labels import label_text
from jmjax.tables.spells import (
    Spells,
    code_spells,
    complete_graph,
    observed_states,
    verified_causes,
)
from jmjax.tables.table import Incomplete, Table

STATES = "(states)"  # among a coding's levels


class Changes(NamedTuple):
    """A step function for each subject: `value` holds just after `time`, and before the first."""

    subject: Array
    time: Array
    value: Array

    @classmethod
    def of_doses(cls, subject: Array, time: Array, amount: Array, size: int) -> "Changes":
        """Their total so far, for each of `size` subjects."""
        given, blank = amount != 0, np.zeros(size)
        rows = pd.DataFrame(dict(subject=np.append(np.arange(size), subject[given])))
        rows = rows.assign(
            time=np.append(blank - 1, time[given]), amount=np.append(blank, amount[given])
        )
        total = rows.groupby(["subject", "time"])["amount"].sum().groupby("subject").cumsum()
        return cls(*(x.to_numpy() for _, x in total.reset_index().items()))

    def at(self, subject: Array, time: Array) -> Array:
        first = np.searchsorted(self.subject, subject)
        # Complex numbers sort by their real part and then by their imaginary part.
        row = np.searchsorted(self.subject + 1j * self.time, subject + 1j * time) - 1
        return self.value[np.maximum(row, first)]


@dataclass
class Records:
    data: Data
    schema: Schema  # with its coding filled in
    spells: Spells
    rows: Array  # of the visits table: those that measure something
    responses: dict[str, Array]  # at those rows; nan where not measured
    constant: dict[str, Array] = field(default_factory=dict)  # by subject
    steps: dict[str, Changes] = field(default_factory=dict)
    by_visit: dict[str, Array] = field(default_factory=dict)
    unknown: list[str] = field(default_factory=list)  # covariates that some subject lacks
    censoring: dict[str, Array] = field(default_factory=dict)  # by marker, at `rows`

    @property
    def size(self) -> int:
        return len(self.data.ids)

    @property
    def subject(self) -> Array:
        return self.at_rows(self.data._visits.subject)

    @property
    def time(self) -> Array:
        return self.at_rows(self.data._time)

    def at_rows(self, column: Array) -> Array:
        """A column of the visits table, which is not copied if every row measures something."""
        return column if len(column) == len(self.rows) else column[self.rows]

    def values(self, subject: Array, time: Array) -> dict[str, Array]:
        values = {name: x[subject] for name, x in self.constant.items()}
        return values | {name: step.at(subject, time) for name, step in self.steps.items()}

    def at_visits(self) -> Sample:
        subject, time = self.subject, self.time
        return Sample(
            self.data._visits, self.rows, time, self.values(subject, time) | self.by_visit
        )

    def at_spells(self, fraction: float = 1.0) -> Sample:
        """At the same fraction of the way through each spell."""
        spells = self.spells
        time = spells.stop - (1 - fraction) * (spells.stop - spells.start)
        rows = np.arange(len(time))
        return Sample(self.data._events, rows, time, self.values(spells.subject, time))


def read_records(schema: Schema, data: Data) -> Records:
    if not isinstance(data, Data):
        raise TypeError(f"data must be a jm.Data, not {type(data).__name__}.")
    data = data._with_headers(schema.columns)
    with np.errstate(all="ignore"):
        return complete(data, lambda data: _Reader(schema, data).read())[1]


def first_records(model: Model | Likelihood, data: Data) -> Records:
    """The records of a model that meets data for the first time."""
    headers = [*data._visits.frame.columns, *data._events.frame.columns]
    centre = centre_column(model, data) if isinstance(model, Model) else None
    return read_records(describe(model, scope_of(model, data._columns.time, headers, centre)), data)


class _Reader:
    def __init__(self, schema: Schema, data: Data) -> None:
        self.schema, self.data = replace(schema, coding=schema.coding.copy()), data

    def read(self) -> Records:
        data, schema = self.data, self.schema
        if data._columns.time != schema.time and schema.time in [
            *data._visits.frame,
            *data._events.frame,
        ]:
            raise DataError(
                f"The model's time is the column {schema.time!r}, but these data have "
                f"time={data._columns.time!r}. Use the same column, or rename the other."
            )
        spells = code_spells(data, self.graph())
        responses = {name: self.response(each) for name, each in schema.responses.items()}
        self.seen = {name: ~np.isnan(y) for name, y in responses.items()}
        self.used = np.any([np.zeros(len(data._visits), bool), *self.seen.values()], 0)
        data._visits.refuse_missing(self.used & np.isnan(data._time), data._columns.time)
        rows = np.flatnonzero(self.used)
        self.records = Records(
            data, schema, spells, rows, {n: y[rows] for n, y in responses.items()}
        )
        for name in schema.covariates:
            if source := schema.lasts.get(name):
                inner = name[5:-1]
                own = source in responses and inner not in data._visits
                self.last(name, responses[source] if own else data._visits.numbers(inner))
            elif name in data._events and name not in schema.carried:
                self.from_events(name)
            elif name in data._visits or name in schema.carried and name not in data._events:
                self.from_visits(name)
            elif name in data._events:  # a new subject with no visits yet
                self.from_events(name)
            elif (
                not len(data._visits)
                and name not in schema.at_any_time | schema.at_event
                and schema.coding.levels
            ):
                self.records.constant[name] = np.zeros(self.records.size)  # it is never read
                self.records.unknown.append(name)
            else:
                self.absent(name)
        for name, each in schema.responses.items():
            if each.censoring is not None:
                side = read_censoring(data._visits, each.censoring, self.seen[name])
                self.records.censoring[name] = side[rows]
            if each.family is not None and each.family._columns:
                seen, y = self.seen[name][rows], self.records.responses[name]
                check_support(each, self.records.at_visits().where(seen), y[seen])
        if schema.verified is not None:
            self.records.constant[VERIFIED] = verified_causes(
                data, schema.graph, spells, schema.verified
            )
        if data._columns.weights is not None:
            self.records.constant[WEIGHT] = data._weights
        if data._columns.cluster is not None:
            self.records.constant[CLUSTER] = data._clusters.astype(float)
        for column in schema.doses:
            self.records.steps[dose_name(column)] = self.doses(column)
        if schema.scope.centre is not None:
            self.records.constant |= read_centres(data, schema.scope.centre, schema.coding)
        return self.records

    def doses(self, column: str) -> Changes:
        visits, time = self.data._visits, self.data._time
        if column not in visits and len(visits):
            raise DataError(
                f"The visits table has no column {column!r} of doses. Give each dose a row there, "
                "at its time. " + suggest(column, visits.frame.columns)
            )
        amount = np.nan_to_num(visits.numbers(column)) if len(visits) else np.zeros(0)
        visits.refuse_missing((amount != 0) & np.isnan(time), self.data._columns.time)
        remedy = "The equation starts at time 0, so shift the times."
        visits.refuse((amount != 0) & (time < 0), column, "has a dose at a negative time", remedy)
        return Changes.of_doses(visits.subject, time, amount, self.records.size)

    def graph(self) -> Graph:
        """The model's own; or for a `Term` with no events, one of the states that it first met."""
        levels = self.schema.coding.levels
        if self.schema.free_states and not levels:
            levels[STATES] = observed_states(self.data)
        states = levels.get(STATES)
        return complete_graph(states) if states else self.schema.graph

    def last(self, name: str, values: Array) -> None:
        """A column's last value up to the end of follow-up. Only those with an event need one."""
        data, visits, spells = self.data, self.data._visits, self.records.spells
        known = ~np.isnan(values) & ~np.isnan(data._time) & ~data._late
        last = np.full(self.records.size, np.nan)
        last[visits.subject[known]] = values[known]
        data._events.refuse_missing((spells.status >= 0) & np.isnan(last[spells.subject]), name)
        self.records.constant[name] = np.nan_to_num(
            last, nan=float(values[np.argmax(known)]) if known.any() else 1
        )

    def absent(self, name: str) -> None:
        known = [*self.data._events.frame.columns, *self.data._visits.frame.columns]
        hints = (misread(t.frame, t.name) for t in (self.data._events, self.data._visits))
        raise DataError(
            f"Neither the visits table nor the events table has a column {name!r}. "
            + (next(filter(None, hints), "") or suggest(name, known))
        )

    def column(self, table: Table, name: str) -> Array:
        """A column's numbers, with a factor's levels as the model first saw them."""
        coding = self.schema.coding
        levels = coding.levels
        if name in levels and levels[name] is None:
            return table.numbers(name)
        if name not in levels:
            values, levels[name], logical, order = table.read(name, name in self.schema.factors)
            coding.logical |= {name} if logical else set()
            coding.orders |= {name: order} if order else {}
            return values
        codes, labels = table.labels(name)
        known = [label_text(level) for level in levels[name] or ()]
        for k, each in enumerate(labels):
            if label_text(each) not in known:
                fault = f"has the level {each!r}, which the fit or the other table never saw"
                table.refuse(codes == k, name, fault, suggest(each, levels[name] or ()))
        return np.array([*(known.index(label_text(each)) for each in labels), np.nan])[codes]

    def response(self, response: Response) -> Array:
        visits, tree = self.data._visits, response.tree
        if not len(visits):
            return np.zeros(0)
        if response.text in visits and not all(name in visits for name in expression.columns(tree)):
            tree = ("column", response.text)  # already transformed, as the simulator leaves it
        values = {}
        for name in sorted(expression.columns(tree)):
            if name in visits or name not in self.data._events:
                values[name] = self.column(visits, name)
            else:
                own = self.column(self.data._events, name)
                values[name] = own[self.spell_of_visit("left")]
        coding = self.schema.coding
        binary = isinstance(response.family, Bernoulli) and tree[0] == "column"
        binary = binary and len(coding.factors.get(tree[1], ())) == 2  # as in R, the second is 1
        ordinal, response = isinstance(response.family, Ordinal), replace(response, tree=tree)
        if not (binary or ordinal and labelled_levels(response, coding)):
            tree = coding.numeric(tree, response.text)
        if any(node[0] == "scale" for node in expression.walk(tree)):
            raise ValueError(f"Standardise {response.text!r} as a column, not in the formula.")
        time = self.data._time
        y = np.broadcast_to(expression.evaluate(tree, time, values, (), np)[0], time.shape)
        seen = ~np.isnan(sum(values.values(), np.zeros(len(time))))
        sample = Sample(visits, np.flatnonzero(seen), time, {})
        refuse_infinite(sample, response.text, y[seen])
        check_support(response, sample, y[seen])
        y = np.where(seen, y, np.nan)
        if ordinal:
            y[seen] = as_levels(response, coding, sample, y[seen])
        return y

    def spell_of_visit(self, side: str) -> Array:
        """Each visit's row in the events table; at a boundary, the one on that side."""
        data = self.data
        rows = np.arange(len(data._events))
        time = np.nan_to_num(data._time) + data._slack * (1 if side == "right" else -1)
        return Changes(data._events.subject, data._start, rows).at(
            data._visits.subject, np.asarray(time)
        )

    def from_events(self, name: str) -> None:
        data, events = self.data, self.data._events
        values = self.column(events, name)
        events.refuse_missing(np.isnan(values), name)
        changed = ~data._first & (values != np.roll(values, 1))
        if changed.any():
            keep = changed | data._first
            self.records.steps[name] = Changes(
                events.subject[keep], data._start[keep], values[keep]
            )
        else:
            self.records.constant[name] = values[data._first]
        if name not in data._visits:
            return
        theirs = self.column(data._visits, name)
        sides = (
            [values[self.spell_of_visit(side)] for side in ("left", "right")]
            if changed.any()
            else [values[data._first][data._visits.subject]]
        )
        close = [np.isclose(theirs, ours, rtol=1e-6, atol=0) for ours in sides]
        data._visits.refuse(
            ~np.isnan(theirs) & ~np.any(close, 0),
            name,
            "disagrees with the same column of the events table",
            "Keep it in one table, or rename one if they are different things.",
        )
        if changed.any():  # at a boundary between spells, the visit says which side it is on
            self.records.by_visit[name] = np.where(close[1], sides[1], sides[0])[self.used]

    def from_visits(self, name: str) -> None:
        data, schema, records, visits = self.data, self.schema, self.records, self.data._visits
        values = self.column(visits, name)
        known = ~np.isnan(values) & ~np.isnan(data._time)
        subject, time, found = visits.subject[known], data._time[known], values[known]
        first = np.diff(subject, prepend=-1) != 0
        changed = ~first & (found != np.roll(found, 1))
        if name not in schema.carried:
            for marker, response in schema.responses.items():
                if name in response.columns or name in schema.loose:
                    visits.refuse_missing(self.seen[marker] & ~known, name)
        lacking = np.setdiff1d(np.arange(records.size), subject[first], assume_unique=True)
        if len(lacking) and (
            name in schema.at_any_time | schema.at_event | schema.carried
            or not changed.any()
            and name in schema.loose
        ):
            raise Incomplete(
                f"In the visits table, column {name!r} has no value for some subjects (ids "
                f"{few(data.ids[lacking].tolist())}). Give it in the events table, or pass "
                "drop_incomplete=True to jm.Data to drop those subjects.",
                lacking,
            )
        if len(lacking):
            records.unknown.append(name)
        filler = found[0] if len(found) else 0.0
        if not changed.any():
            records.constant[name] = np.full(records.size, filler)
            records.constant[name][subject[first]] = found[first]
        elif name in schema.carried:
            fault = "has two values at one time, so neither can be carried forward"
            tied = np.flatnonzero(known)[changed & (time == np.roll(time, 1))]
            visits.refuse(np.isin(np.arange(len(visits)), tied), name, fault, "Keep one of them.")
            keep = first | changed
            records.steps[name] = step = Changes(subject[keep], time[keep], found[keep])
            records.by_visit[name] = step.at(records.subject, np.nextafter(records.time, np.inf))
        else:
            if name in schema.at_any_time | schema.at_event:
                visits.refuse(
                    np.isin(np.arange(len(visits)), np.flatnonzero(known)[changed]),
                    name,
                    "changes between visits, and a hazard needs it at every time",
                    f"{name!r} is a marker, which enters a hazard through link=. Take it out of "
                    "the formula."
                    if any(name in columns(each.tree) for each in schema.responses.values())
                    else f"Pass carry_forward=[{name!r}] to jm.Model to keep its last value, or "
                    "give it by spell in the events table.",
                )
            records.by_visit[name] = np.where(known, values, filler)[self.used]
