"""The two tables as the user gives them, and what can be asked of them."""

import copy
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from jmjax.errors import DataError, few
from jmjax.model.options import listed
from jmjax.tables import calendar
from jmjax.tables.frames import Frame, to_pandas
from jmjax.tables.headers import check_name, respelt
from jmjax.tables.ids import match_ids
from jmjax.tables.labels import label, label_text
from jmjax.tables.several import stacked
from jmjax.tables.sorted_tables import Roles, SortedTables
from jmjax.tables.table import Incomplete, Table

Read = TypeVar("Read")


class Data(SortedTables):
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
        self._dropped = {}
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
        return calendar.as_at(self, time, events, enrolled, listed(of))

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
