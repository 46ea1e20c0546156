"""The tables as they stood at a landmark."""

import copy
from typing import Any

import numpy as np

from jmjax.errors import DataError
from jmjax.model.graph import Graph
from jmjax.numerics.backend import Array
from jmjax.tables.data import Data
from jmjax.tables.spells import code_spells


def check_landmark(landmark: Any) -> None:
    number = np.ndim(landmark) == 0 and np.asarray(landmark).dtype.kind in "iuf"
    if landmark is not None and not (number and np.isfinite(landmark)):
        raise ValueError(f"landmark must be one finite time, or None, not {landmark!r}.")


def until(data: Data, landmark: float | None, graph: Graph) -> Data:
    """The histories of those still followed at the landmark.

    With no landmark, each subject's is the end of their own follow-up. Whatever came later is
    taken out before anything reads it, so it can neither leak in nor be found at fault.
    """
    if not isinstance(data, Data):
        raise TypeError(f"data must be a jm.Data, not {type(data).__name__}.")
    check_landmark(landmark)
    marks = data._end if landmark is None else np.full(len(data.ids), float(landmark))
    followed = (data._start[data._first] <= marks) & (data._end >= marks - data._rounding)
    if followed.any():
        cut = _cut(data, marks, followed)
        spells, last = code_spells(cut, graph), np.roll(cut._first, -1)
        state = np.where(spells.status >= 0, spells.status, spells.state)[last]
        followed[followed] = ~graph.absorbing[state] | (not graph.edges)
    if not followed.any():
        when = "the end of their follow-up" if landmark is None else f"the landmark, {landmark}"
        who = "No subject in the events table is still"
        if len(data.ids) == 1:
            span = f"from {data._start[0]:g} to {data._end[0]:g}"
            who = f"Subject {data.ids.tolist()[0]!r}, followed {span}, is not"
        raise DataError(
            f"{who} at risk at {when}. For a new subject, give a "
            f"censored row whose {data._columns.stop!r} is the landmark or later."
        )
    return cut if len(cut.ids) == followed.sum() else _cut(data, marks, followed)


def later_visits(data: Data, marks: Array) -> Array:
    """Which visits are after their subject's landmark, by more than single precision's rounding."""
    slack = data._rounding + 2e-7 * np.abs(marks)
    return data._time > (marks + slack)[data._visits.subject]


def _cut(data: Data, marks: Array, followed: Array) -> Data:
    names, events, visits = data._columns, data._events, data._visits
    mark = marks[events.subject]
    # A row that starts at the landmark has no time at risk yet, but its covariates hold from then.
    rows = np.flatnonzero((data._start <= mark + data._rounding) | data._first)
    cut = copy.copy(data)
    cut._events = events.rows(rows)
    frame, open_ended = cut._events.frame, (data._stop > mark + data._rounding)[rows]
    status = frame[names.status].astype(object).where(~open_ended, data._censored)
    changes = {names.stop: np.clip(mark, data._start, data._stop)[rows], names.status: status}
    cut._events.frame = frame.assign(**changes)
    cut._visits = visits.rows(np.flatnonzero(~later_visits(data, marks)))
    cut = cut._keep(followed)
    cut._read()
    return cut
