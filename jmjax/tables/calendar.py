"""The tables of a trial as they stood at a calendar time, or at its k-th event."""

import copy
from collections.abc import Collection, Hashable
from typing import NamedTuple, TypeVar

import numpy as np

from jmjax.errors import DataError, few
from jmjax.numerics.arrays import Array
from jmjax.tables.labels import is_missing, label_text
from jmjax.tables.sorted_tables import SortedTables
from jmjax.tables.table import Table

Tables = TypeVar("Tables", bound=SortedTables)


class Calendar(NamedTuple):
    """For each row of an events table."""

    subject: Array
    enrolled: Array  # the calendar time of the subject's entry
    entry: Array  # the same on the data's scale
    stop: Array

    @property
    def ends(self) -> Array:
        return self.enrolled + (self.stop - self.entry)

    def time_of_event(self, count: int, counts: Array) -> float | None:
        """`counts` is how many events each row stands for. None if there are too few."""
        order = np.argsort(self.ends)
        place = np.searchsorted(np.cumsum(counts[order]), count - 1e-9)
        return float(self.ends[order[place]]) if place < len(order) else None

    def marks(self, time: float) -> Array:
        """How far each subject has got by then, on the data's scale. Rounding must not lose the
        event that set the time."""
        first = np.diff(self.subject, prepend=-1) != 0
        marks = np.asarray(self.entry + (time - self.enrolled))[first]
        ended = self.ends <= time
        np.maximum.at(marks, self.subject[ended], self.stop[ended])
        return marks


def as_at(
    data: Tables,
    time: float | None,
    events: int | None,
    enrolled: str | None,
    of: Collection[Hashable],
) -> Tables:
    """As `Data.until`."""
    if (time is None) == (events is None):
        raise TypeError("Give a calendar time or a number of events, and not both.")
    given, calendar = np.asarray(time if events is None else events), calendar_of(data, enrolled)
    whole = events is None or given.dtype.kind in "iu" and given > 0
    if given.ndim or given.dtype.kind not in "iuf" or np.isnan(given) or not whole:
        raise ValueError(f"Give one time, or one whole number of events, not {given.tolist()!r}.")
    if events is not None:
        counts = events_in_rows(data, of, strict=True)
        if (time := calendar.time_of_event(events, counts)) is None:
            raise DataError(f"The data have only {counts.sum():,.0f} events, not {events:,}.")
    assert time is not None
    if not (begun := calendar.enrolled[data._first] <= time).any():
        raise DataError(
            f"Nobody is enrolled by {time:g}; the first is at {calendar.enrolled.min():g}."
        )
    marks = calendar.marks(time)
    marks = data._known(marks) if data._settles else marks
    if not data._exact:  # nothing is known of a window until the visit that ends it
        own = marks[data._events.subject]
        within = (data._after < own) & (own < data._stop)
        marks[data._events.subject[within]] = data._after[within]
    late = data._time > marks[data._visits.subject]
    return cut_at(data, marks, late, begun, empty_rows=False)


def calendar_of(data: SortedTables, enrolled: str | None) -> Calendar:
    subject = data._events.subject
    entry = data._start[data._first][subject]
    began = entry if enrolled is None else _enrolment(data._events, data._first, enrolled)
    return Calendar(subject, began, entry, data._stop)


def events_in_rows(data: SortedTables, of: Collection[Hashable], strict: bool) -> Array:
    """How many events each row stands for. If `strict`, each status in `of` must occur."""
    made = _rows_with_events(data, of, strict)
    return made * (1.0 if data._has_sampling_weights else data._weights[data._events.subject])


def cut_at(
    data: Tables, marks: Array, late: Array, chosen: Array, empty_rows: bool = True
) -> Tables:
    """The chosen subjects up to their marks, without the late visits. A row that starts at its
    mark has no time at risk yet, but for a forecast its covariates hold from then."""
    names, cut, mark = data._columns, copy.copy(data), marks[data._events.subject]
    begun = data._start <= mark if empty_rows else (data._start < mark) | (data._stop <= mark)
    cut._take_spells(np.flatnonzero(begun | data._first))
    cut._take_visits(np.flatnonzero(~late))
    mark, frame = marks[cut._events.subject], cut._events.frame.copy()
    frame[names.status] = (
        frame[names.status].astype(object).where(cut._stop <= mark, data._censored)
    )
    cut._open = (cut._stop > mark) & (cut._after < mark)
    frame[names.stop] = cut._stop = np.clip(mark, cut._start, cut._stop)
    if names.after is not None:
        frame[names.after] = cut._after = np.minimum(cut._after, cut._stop)
    cut._events = cut._events.with_frame(frame)
    return cut._keep(chosen)


def _enrolment(events: Table, first: Array, column: str) -> Array:
    """For each row."""
    times = events.times(column)
    events.refuse_missing(np.isnan(times) & first, column)
    own = times[first][events.subject]
    remedy = "It is the calendar time at which the subject's follow-up starts."
    events.refuse(~np.isnan(times) & (times != own), column, "changes within a subject", remedy)
    return own


def _rows_with_events(data: SortedTables, of: Collection[Hashable], strict: bool) -> Array:
    """Those that end in one of some statuses, or if none is named, in any transition."""
    events, status, state = data._events, data._columns.status, data._columns.state
    texts = events.series(status).astype(object).map(label_text).to_numpy()
    made = ~is_missing(events.series(status)) & (texts != label_text(data._censored))
    if strict and (unknown := [each for each in of if label_text(each) not in texts[made]]):
        raise DataError(f"No row of the events table has the status {few(unknown)}.")
    if of:
        made &= np.isin(texts, [label_text(each) for each in of])
    if state is None:
        before = np.where(np.diff(events.subject, prepend=-1) == 0, np.roll(texts, 1), "")
    else:
        before = events.series(state).astype(object).map(label_text).to_numpy()
    unwatched = data._after < data._stop
    return made & ~(unwatched & (texts == before))  # a visit that finds no change is no event
