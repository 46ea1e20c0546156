"""The tables of a trial as they stood at a calendar time, or at its k-th event."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np

from jmjax.errors import DataError, few
from jmjax.numerics.arrays import Array
from jmjax.tables.labels import is_missing, label_text
from jmjax.tables.table import Table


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


def enrolment(events: Table, first: Array, column: str) -> Array:
    """For each row."""
    times = events.times(column)
    events.refuse_missing(np.isnan(times) & first, column)
    own = times[first][events.subject]
    remedy = "It is the calendar time at which the subject's follow-up starts."
    events.refuse(~np.isnan(times) & (times != own), column, "changes within a subject", remedy)
    return own


def rows_with_events(
    events: Table,
    status: str,
    state: str | None,
    censored: Hashable,
    of: Collection[Hashable],
    unwatched: Array,
    strict: bool,
) -> Array:
    """Those that end in one of some statuses, or if none is named, in any transition."""
    texts = events.series(status).astype(object).map(label_text).to_numpy()
    made = ~is_missing(events.series(status)) & (texts != label_text(censored))
    if strict and (unknown := [each for each in of if label_text(each) not in texts[made]]):
        raise DataError(f"No row of the events table has the status {few(unknown)}.")
    if of:
        made &= np.isin(texts, [label_text(each) for each in of])
    if state is None:
        before = np.where(np.diff(events.subject, prepend=-1) == 0, np.roll(texts, 1), "")
    else:
        before = events.series(state).astype(object).map(label_text).to_numpy()
    return made & ~(unwatched & (texts == before))  # a visit that finds no change is no event
