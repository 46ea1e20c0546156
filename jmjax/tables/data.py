"""The two tables, with every check that does not depend on the model."""

import copy
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from jmjax.errors import DataError, few
from jmjax.model.options import listed
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array
from jmjax.tables import calendar, subject_columns
from jmjax.tables.frames import Frame, to_pandas
from jmjax.tables.headers import check_name, respelt
from jmjax.tables.ids import match_ids
from jmjax.tables.labels import is_missing, label, label_text
from jmjax.tables.several import stacked
from jmjax.tables.table import Incomplete, Table

Read = TypeVar("Read")


class Roles(NamedTuple):
    id: str
    time: str
    stop: str
    status: str
    start: str | None
    state: str | None
    since: str | None
    after: str | None = None
    weights: str | None = None
    cluster: str | None = None


class Data:
    """Measurements and event histories, in the counting-process layout.

    Times that differ only by rounding are taken as one time.

    Args:
        visits: a row for each visit; None if the model has no marker. A list of tables may each
            have their own times and markers.
        events: a row for each subject, or for each spell.
        id: the subject's column, in both tables.
        time: the column of visit times. In a formula, this name means the current time.
        stop: the column of times at which each spell ends.
        status: the column of states or causes entered at `stop`, or the `censored` value.
        start: the column of times at which each spell begins. The default is 0.
        state: the column of states occupied. The default is what the row before entered.
        censored: the status that means no transition. None lets a missing status mean it.
        since: the column of times at which the state was entered, for a reset clock, if that was
            before the first row in the state. After a gap between rows, it can restart the clock.
        drop_incomplete: drop subjects with a missing time, status or covariate, and count them.
        drop_late_visits: drop visits after the subject's last `stop`, and count them.
        after: the column of times up to which the subject is known to have stayed in the spell's
            state. From then until `stop` they were not watched, and `status` is the state found at
            `stop`, by any route. Where it is empty, the spell was watched throughout.
        exact: with `after`, the states whose time of entry is always known, such as death.
        weights: the column of the subjects' weights. Whole numbers count identical subjects. Others
            are sampling weights, which make the sandwich the default for standard errors.
        cluster: the column of groups, such as centres, within which subjects may be dependent. It
            makes the sandwich the default for standard errors.

    Attributes:
        ids: the subjects, in the order of every result.
        visits: the table of visits, sorted by subject and time.
        events: the table of events, sorted likewise.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> jm.Data(visits, patients, id="id", time="year", stop="years", status="died")
        Data(312 subjects, 1,945 visits, 312 spells)
    """

    _settles = True  # whether times that differ only by rounding are made equal
    _sampled = False  # whether the weights are known to be sampling weights, even if whole

    def __init__(
        self,
        visits: Frame | Sequence[Frame] | None,
        events: Frame,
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
        after: str | None = None,
        exact: Hashable | Collection[Hashable] = (),
        weights: str | None = None,
        cluster: str | None = None,
    ) -> None:
        self._columns = Roles(id, time, stop, status, start, state, since, after, weights, cluster)
        for role, name in self._columns._asdict().items():
            check_name(role, name)
        if not pd.api.types.is_scalar(censored):
            raise DataError(
                f"censored= takes one label, not {censored!r}. Give every kind of censoring the "
                "same label in the status column."
            )
        self._censored = label(censored)
        several: Any = pd.api.types.is_list_like(exact)
        self._exact = tuple(
            map(label, cast(Collection[Hashable], exact) if several else listed(exact))
        )
        if self._exact and after is None:
            raise DataError(
                "exact= says which states are timed in unwatched spells, but there are none. "
                "Name the column of times at which watching stopped as after=."
            )
        self._drop_incomplete, self._drop_late = drop_incomplete, drop_late_visits
        self._dropped: dict[str, int] = {}
        self._respelt: dict[Hashable, str] = {}  # headers, and the names that they were taken for
        events = to_pandas(events, "events")
        if not len(events):
            raise DataError("The events table has no rows. Give it a row for each subject.")
        rows = stacked(visits, id, time) if isinstance(visits, list | tuple) else visits
        rows = pd.DataFrame({id: [], time: []}) if rows is None else to_pandas(rows, "visits")
        rows, events = self._with_roles(rows, events)
        if stop not in events.columns and stop in rows.columns and time in events.columns:
            raise DataError(
                f"The events table has no column {stop!r}, but the visits table has. If they are "
                "swapped, pass them as jm.Data(visits, events, ...)."
            )
        self.ids, own, theirs = match_ids(events, rows, id)
        if (theirs < 0).any():
            raise DataError(
                f"In the visits table, column {id!r} has subjects with no row in the events table "
                f"(ids {few(map(label, rows[id][theirs < 0]))}). Add their event rows, or remove "
                "their visits."
            )
        self._events = Table("events", events, own, self.ids)
        self._visits = Table("visits", rows, theirs, self.ids)
        self.__dict__ = complete(self, Data._read)[0].__dict__

    @property
    def visits(self) -> pd.DataFrame:
        return self._visits.frame.copy()

    @property
    def events(self) -> pd.DataFrame:
        return self._events.frame.copy()

    def subset(self, ids: Iterable[Hashable]) -> "Data":
        """The data of some subjects.

        Args:
            ids: the subjects to keep.

        Returns:
            A new `Data`, with the same columns.
        """
        wanted = [label_text(each) for each in ids]
        known = pd.Index([label_text(each) for each in self.ids.tolist()])
        if unknown := [
            each for each, k in zip(wanted, known.get_indexer(wanted), strict=True) if k < 0
        ]:
            raise DataError(f"The events table has no subject {few(unknown)}.")
        return self._keep(known.isin(wanted))

    def until(
        self,
        time: float | None = None,
        *,
        events: int | None = None,
        enrolled: str | None = None,
        of: Hashable | Collection[Hashable] = (),
    ) -> "Data":
        """The data as they stood at a calendar time, or at the k-th event.

        Later subjects and visits are left out, and follow-up that went on is censored then.

        Args:
            time: the calendar time.
            events: or else, how many events to wait for. Any that are tied with the last count too.
            enrolled: the events table's column of the calendar times at which follow-up starts, in
                the data's unit of time. With none, the data's own time is the calendar's.
            of: the states or causes that count as events. The default is every transition.

        Returns:
            A new `Data`, with the same columns.
        """
        return calendar.until(self, time, events, enrolled, listed(of))

    def __repr__(self) -> str:
        counts = len(self.ids), len(self._visits), len(self._events)
        return "Data({:,} subjects, {:,} visits, {:,} spells)".format(*counts)

    def _with_roles(self, *frames: pd.DataFrame) -> list[pd.DataFrame]:
        """The visits and the events, with the headers of their id, times and status as asked."""
        names, headers = self._columns, {header for frame in frames for header in frame.columns}
        found = []
        for frame, own in zip(frames, (names[1:2], names[2:]), strict=True):
            wanted = [names.id, *(name for name in own if name and name not in headers)]
            others = {h: name for name in wanted if (h := respelt(name, frame.columns, names))}
            found.append(frame.rename(columns=others) if others else frame)
            self._respelt |= others
        return found

    def _with_headers(self, names: Collection[str]) -> "Data":
        """The data, with each header that differs from one of `names` only in case or spaces
        renamed, unless either table has that very name."""
        headers = [*self._visits.frame.columns, *self._events.frame.columns]
        taken = {*names, *self._columns}
        others = {h: name for name in names if (h := respelt(name, headers, taken))}
        if not others:
            return self
        renamed = copy.copy(self)
        renamed._visits, renamed._events = (
            table.with_frame(table.frame.rename(columns=others))
            for table in (self._visits, self._events)
        )
        renamed._respelt = self._respelt | others
        return renamed

    def _read(self) -> None:
        """Read the times and settle their ties, sort the tables and check the spells."""
        names, events, visits = self._columns, self._events, self._visits
        sources = [(events, names.start), (events, names.stop), (events, names.since)]
        sources += [(visits, names.time), (events, names.after)]
        times = [np.zeros(len(t)) if name is None else t.times(name) for t, name in sources]
        for values, name in zip(times, (names.start, names.stop), strict=False):
            events.refuse_missing(np.isnan(values), str(name))
        for column in (names.state, None if self._censored is None else names.status):
            if column is not None:
                events.refuse_missing(is_missing(events.series(column)), column)
        events.series(names.status)
        single = [name is not None and ties.is_single(t.series(name)) for t, name in sources]
        self._rounding = ties.Rounding(ties.typical_size(times[1], times[3]), any(single))
        if self._settles:
            times = ties.settle(times, single, self._rounding.typical)
        self._start, self._stop, self._since, self._time, self._after = times
        self._after = self._after if names.after else np.full(len(events), np.nan)
        self._open: Array = np.zeros(len(events), bool)  # whether a landmark cut a window short

        self._take_spells(np.lexsort((self._stop, self._start, events.subject)))
        self._check_spells()
        self._check_windows()
        subject_columns.check_weights(self._events, self._first, names.weights, names.cluster)
        step = np.diff(visits.subject)
        if not np.all((step > 0) | (step == 0) & (np.diff(self._time) >= 0)):
            self._take_visits(np.lexsort((self._time, visits.subject)))
        if self._drop_late and (late := self._late).any():
            self._take_visits(np.flatnonzero(~late))
            self._dropped = self._dropped | {"visits after the end of follow-up": int(late.sum())}

    def _take_spells(self, rows: Array) -> None:
        self._events = self._events.rows(rows)
        for name in ("_start", "_stop", "_since", "_after", "_open"):
            setattr(self, name, getattr(self, name)[rows])
        self._first = np.diff(self._events.subject, prepend=-1) != 0

    def _take_visits(self, rows: Array) -> None:
        self._visits, self._time = self._visits.rows(rows), self._time[rows]

    def _known(self, times: Any) -> Array:
        """A caller's times, each as the data have it if they differ only by rounding."""
        asked, own = np.asarray(times, float), (self._start, self._stop, self._time, self._after)
        known = np.unique(np.concatenate([[0], *own]))
        known = known[~np.isnan(known)]
        tolerance = np.maximum(
            self._rounding.at(ties.nearest(asked, known)),
            self._rounding._replace(single=ties.is_single(np.asarray(times))).at(asked),
        )
        return ties.onto(asked, known, tolerance)

    @property
    def _end(self) -> Array:
        """Each subject's last time of follow-up."""
        return self._stop[np.roll(self._first, -1)]

    @property
    def _slack(self) -> float:
        """Spells that miss each other by this much still join up, and a visit this late is not
        late, as tables are often written with only 10 digits."""
        return 1e-9 * float(np.max(np.abs(self._stop)))

    @property
    def _late(self) -> Array:
        """Which visits are after the end of their subject's follow-up."""
        return self._time > self._end[self._visits.subject] + self._slack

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
        joined = later & (np.abs(start - before) <= self._slack) & (stop >= before)
        self._start = start = np.where(joined, before, start)
        remedy = "A subject is in one spell at a time: correct the times."
        events.refuse(later & (start < before), names.start, "has spells that overlap", remedy)

    def _check_windows(self) -> None:
        names, after = self._columns, self._after
        if names.after is not None:
            self._events.refuse(
                (after < self._start - self._slack) | (after > self._stop + self._slack),
                names.after,
                "is outside its spell",
                f"It is the last time known to be in the spell's state: from the spell's start to "
                f"{names.stop!r}, or empty if the spell was watched throughout.",
            )
            self._after = np.clip(after, self._start, self._stop)

    def _refuse_unwatched(self, what: str, remedy: str) -> None:
        self._events.refuse(
            self._after < self._stop,
            str(self._columns.after),
            f"marks unwatched spells, and {what} needs the time of every transition",
            remedy,
        )

    @property
    def _weights(self) -> Array:
        """Each subject's."""
        if self._columns.weights is None:
            return np.ones(len(self.ids))
        return self._events.numbers(self._columns.weights)[self._first]

    @property
    def _has_sampling_weights(self) -> bool:
        weights = self._weights
        return self._sampled or not np.allclose(weights, np.round(weights), 1e-12, 0)

    def _as_sampled(self) -> "Data":
        sampled = copy.copy(self)
        sampled._sampled = self._columns.weights is not None
        return sampled

    @property
    def _clusters(self) -> Array:
        """Each subject's, numbered from 0. With no such column, each subject is their own."""
        if self._columns.cluster is None:
            return np.arange(len(self.ids))
        return self._events.labels(self._columns.cluster)[0][self._first]

    def _weighing(self) -> "Data":
        """Without the subjects whose weight is 0, who are counted."""
        if (wanted := self._weights > 0).all():
            return self
        kept = self._keep(wanted)
        kept._dropped = self._dropped | {"subjects with a weight of 0": int(np.sum(~wanted))}
        return kept

    def _keep(self, wanted: Array) -> "Data":
        """The data of some subjects, given by a mask."""
        if not wanted.any():
            raise DataError(
                "No subject is left, of those chosen or once those with missing values are dropped."
            )
        kept = copy.copy(self)
        spells, visits = (np.flatnonzero(wanted[t.subject]) for t in (self._events, self._visits))
        if hasattr(self, "_time"):
            kept._take_spells(spells)
            kept._take_visits(visits)
        else:  # the times could not be read yet, as some are missing
            kept._events, kept._visits = self._events.rows(spells), self._visits.rows(visits)
        kept.ids, place = self.ids[wanted], np.cumsum(wanted) - 1
        kept._events, kept._visits = (
            Table(t.name, t.frame, place[t.subject], kept.ids) for t in (kept._events, kept._visits)
        )
        return kept


class ExactData(Data):
    """Data whose times were simulated or are already settled, so that any difference is real."""

    _settles = False


def complete(data: Data, read: Callable[[Data], Read]) -> tuple[Data, Read]:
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
