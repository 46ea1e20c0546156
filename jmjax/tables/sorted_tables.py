"""What a `Data` holds: both tables in order, with every check that does not depend on the model."""

import copy
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np

from jmjax.errors import DataError
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array
from jmjax.tables import subject_columns
from jmjax.tables.labels import is_missing
from jmjax.tables.table import Table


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


class SortedTables:
    """`Data` sets these from its arguments, and `_read` then finds the times."""

    ids: Any
    _visits: Table
    _events: Table
    _columns: Roles
    _censored: Hashable
    _exact: tuple[Hashable, ...]
    _drop_late: bool
    _dropped: dict[str, int]  # how many were left out, for each reason
    _open: Array  # for each spell, whether a landmark cut its window short
    _settles = True  # whether times that differ only by rounding are made equal
    _sampled = False  # whether the weights are known to be sampling weights, even if whole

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
        self._open = np.zeros(len(events), bool)

        within = (self._stop, self._start) if len(events) > len(self.ids) else ()
        self._take_spells(np.lexsort((*within, events.subject)))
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

    def _as_sampled(self) -> Self:
        sampled = copy.copy(self)
        sampled._sampled = self._columns.weights is not None
        return sampled

    @property
    def _clusters(self) -> Array:
        """Each subject's, numbered from 0. With no such column, each subject is their own."""
        if self._columns.cluster is None:
            return np.arange(len(self.ids))
        return self._events.labels(self._columns.cluster)[0][self._first]

    def _weighing(self) -> Self:
        """Without the subjects whose weight is 0, who are counted."""
        if (wanted := self._weights > 0).all():
            return self
        kept = self._keep(wanted)
        kept._dropped = self._dropped | {"subjects with a weight of 0": int(np.sum(~wanted))}
        return kept

    def _keep(self, wanted: Array) -> Self:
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
