"""The two tables, with every check that does not depend on the model."""

import copy
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jmjax.errors import DataError, few
from jmjax.numerics.backend import Array
from jmjax.tables.frames import Incomplete, Table, is_missing, label, match_ids, to_pandas

T = TypeVar("T")


class Columns(NamedTuple):
    id: str
    time: str
    stop: str
    status: str
    start: str | None
    state: str | None
    since: str | None


class Data:
    """Measurements and event histories, in the counting-process layout.

    Args:
        visits: a row for each visit; None if the model has no marker.
        events: a row for each subject, or for each spell.
        id: the subject's column, in both tables.
        time: the column of visit times. In a formula, this name means the current time.
        stop: the column of times at which each spell ends.
        status: the column of states or causes entered at `stop`, or the `censored` value.
        start: the column of times at which each spell begins. The default is 0.
        state: the column of states occupied. The default is what the row before entered.
        censored: the status that means no transition. None lets a missing status mean it.
        since: the column of times at which the state was entered, for a reset clock, if that
            was before the first row in the state.
        drop_incomplete: drop subjects with a missing time, status or covariate, and count them.
        drop_late_visits: drop visits after the subject's last `stop`, and count them.

    Attributes:
        ids: the subjects, in the order of every result.
        visits, events: the tables, sorted by subject and time.
    """

    def __init__(
        self,
        visits: Any,
        events: Any,
        *,
        id: str,
        time: str,
        stop: str,
        status: str,
        start: str | None = None,
        state: str | None = None,
        censored: Hashable = 0,
        since: str | None = None,
        drop_incomplete: bool = False,
        drop_late_visits: bool = False,
    ) -> None:
        self._columns = Columns(id, time, stop, status, start, state, since)
        self._censored = label(censored)
        self._drop_incomplete, self._drop_late = drop_incomplete, drop_late_visits
        self._dropped: dict[str, int] = {}
        events = to_pandas(events, "events")
        if not len(events):
            raise DataError("The events table has no rows. Give it a row for each subject.")
        visits = pd.DataFrame({id: [], time: []}) if visits is None else to_pandas(visits, "visits")
        if stop not in events.columns and stop in visits.columns and time in events.columns:
            raise DataError(
                f"The events table has no column {stop!r}, but the visits table has. If they are "
                "swapped, pass them as jm.Data(visits, events, ...)."
            )
        self.ids, own, theirs = match_ids(events, visits, id)
        if (theirs < 0).any():
            raise DataError(
                f"In the visits table, column {id!r} has subjects with no row in the events table "
                f"(ids {few(map(label, visits[id][theirs < 0]))}). Add their event rows, or remove "
                "their visits."
            )
        self._events = Table("events", events, own, self.ids)
        self._visits = Table("visits", visits, theirs, self.ids)
        self.__dict__ = complete(self, Data._read)[0].__dict__

    @property
    def visits(self) -> pd.DataFrame:
        return self._visits.frame.copy()

    @property
    def events(self) -> pd.DataFrame:
        return self._events.frame.copy()

    def subset(self, ids: Iterable[Hashable]) -> "Data":
        """The data of some subjects."""
        wanted = [str(label(each)) for each in ids]
        known = pd.Index([str(label(each)) for each in self.ids.tolist()])
        if unknown := [
            each for each, k in zip(wanted, known.get_indexer(wanted), strict=True) if k < 0
        ]:
            raise DataError(f"The events table has no subject {few(unknown)}.")
        kept = self._keep(known.isin(wanted))
        kept._read()
        return kept

    def __repr__(self) -> str:
        counts = len(self.ids), len(self._visits), len(self._events)
        return "Data({:,} subjects, {:,} visits, {:,} spells)".format(*counts)

    def _read(self) -> None:
        """Sort the tables, read their times and check the spells."""
        names, events = self._columns, self._events

        def times(column: str | None) -> Array:
            values = np.zeros(len(events)) if column is None else events.numbers(column)
            events.refuse_missing(np.isnan(values), str(column))
            return values

        start, stop = times(names.start), times(names.stop)
        for column in (names.state, None if self._censored is None else names.status):
            if column is not None:
                events.refuse_missing(is_missing(events.series(column)), column)
        events.series(names.status)
        order = np.lexsort((stop, start, events.subject))
        self._events, self._start, self._stop = events.rows(order), start[order], stop[order]
        self._first = np.diff(self._events.subject, prepend=-1) != 0
        self._check_spells()

        time = self._visits.numbers(names.time)
        late = time > self._end[self._visits.subject] + self._rounding
        subject = self._visits.subject
        step = np.diff(subject)
        in_order = np.all((step > 0) | (step == 0) & (np.diff(time) >= 0))
        order = np.arange(len(time)) if in_order else np.lexsort((time, subject))
        if self._drop_late and late.any():
            order = order[~late[order]]
            self._dropped = self._dropped | {"visits after the end of follow-up": int(late.sum())}
        self._visits, self._time = self._visits.rows(order), time[order]

    @property
    def _end(self) -> Array:
        """Each subject's last time of follow-up."""
        return self._stop[np.roll(self._first, -1)]

    @property
    def _rounding(self) -> float:
        """Times this close are the same time, written twice."""
        return 1e-9 * float(np.max(np.abs(self._stop)))

    def _check_spells(self) -> None:
        names, events, later = self._columns, self._events, ~self._first
        start, stop = self._start, self._stop
        if names.start is None:
            remedy = "Keep one row for each subject; if the rows are spells, name a start= column."
            events.refuse(later, names.id, "is repeated", remedy)
            remedy = "Follow-up starts at 0 unless you name a start= column."
            events.refuse(stop < 0, names.stop, "is negative", remedy)
            return
        before = np.roll(stop, 1)
        repeated = later & (start == np.roll(start, 1)) & (stop == before)
        events.refuse(repeated, names.stop, "has the same spell twice", "Remove the repeated rows.")
        fault = f"is before {names.start!r}, so a spell runs backwards"
        events.refuse(stop < start, names.stop, fault, "Correct the times.")
        joined = later & (np.abs(start - before) <= self._rounding) & (stop >= before)
        self._start = start = np.where(joined, before, start)
        remedy = "A subject is in one spell at a time: correct the times."
        events.refuse(later & (start < before), names.start, "has spells that overlap", remedy)

    def _keep(self, wanted: Array) -> "Data":
        """The data of some subjects, given by a mask. Call `_read` on the result."""
        if not wanted.any():
            raise DataError(
                "No subject is left, of those chosen or once those with missing values are dropped."
            )
        kept = copy.copy(self)
        kept.ids, place = self.ids[wanted], np.cumsum(wanted) - 1
        kept._events, kept._visits = (
            Table(t.name, t.frame[wanted[t.subject]], place[t.subject[wanted[t.subject]]], kept.ids)
            for t in (self._events, self._visits)
        )
        return kept


def complete(data: Data, read: Callable[[Data], T]) -> tuple[Data, T]:
    """Read the data; if the user allows it, drop the subjects with missing values and try again."""
    while True:
        try:
            return data, read(data)
        except Incomplete as fault:
            if not data._drop_incomplete:
                raise DataError(str(fault)) from None
            wanted = np.ones(len(data.ids), bool)
            wanted[fault.subjects] = False
            reason = "subjects with missing values"
            dropped = data._dropped.get(reason, 0) + int(np.sum(~wanted))
            data = data._keep(wanted)
            data._dropped = data._dropped | {reason: dropped}
            if read is not Data._read:
                data._read()
