"""The tables as they stood at a landmark."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from jmjax.errors import DataError, few
from jmjax.model.events.graph import Graph
from jmjax.numerics.arrays import Array
from jmjax.tables.calendar import cut_at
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
    marks = data._end if landmark is None else np.full(len(data.ids), data._known(landmark))
    late = later_visits(data, None if landmark is None else float(marks[0]))
    entered = data._start[data._first] <= marks
    followed = entered & (data._end >= marks - data._slack)
    # If nobody is followed that long, the message still needs to know why.
    chosen = followed if followed.any() else entered
    if chosen.any():
        cut = cut_at(data, marks, late, chosen)
        spells, last = code_spells(cut, graph), np.roll(cut._first, -1)
        state = spells.reached[last]
        absorbed = graph.absorbing[state] & bool(graph.edges)
        if followed.any() and not absorbed.all():
            return cut._keep(~absorbed) if absorbed.any() else cut
    when = "the end of their follow-up" if landmark is None else f"the landmark, {landmark:g}"
    who = "No subject in the events table is still"
    if len(data.ids) == 1:
        span = f"from {data._start[0]:g} to {data._end[0]:g}"
        who = f"Subject {data.ids.tolist()[0]!r}, followed {span}, is not"
    if chosen.all() and absorbed.all():
        ends = few(graph.states[k] for k in state)
        raise DataError(
            f"{who} at risk at {when}: follow-up had by then ended in an absorbing state ({ends}). "
            "Choose a landmark before that event."
        )
    if not entered.any():
        raise DataError(f"{who} at risk at {when}, which is before entry. Choose a later landmark.")
    raise DataError(
        f"{who} at risk at {when}. For a new subject, give a "
        f"censored row whose {data._columns.stop!r} is the landmark or later."
    )


def with_baseline(data: Data, names: Iterable[str], landmark: float | None) -> Data:
    """Some covariates never change, but are written only in the visits table. Copy those to the
    events table, if a cut at the landmark would lose them for anyone."""
    if not isinstance(data, Data):
        return data
    check_landmark(landmark)
    visits, events, late = data._visits, data._events, later_visits(data, landmark)
    moved = {}
    for name in (each for each in names if each in visits and each not in events):
        known = visits.frame[name].notna().to_numpy()
        if len(np.setdiff1d(visits.subject[known], visits.subject[known & ~late])):
            first = visits.frame[name].groupby(visits.subject).first()
            moved[name] = first.reindex(events.subject).set_axis(events.frame.index)
    if moved:
        data = copy.copy(data)
        data._events = events.with_frame(events.frame.assign(**moved))
    return data


def later_visits(data: Data, landmark: float | None) -> Array:
    """Which visits are after the landmark, or after the end of their subject's follow-up.

    A time that is exactly the landmark in single precision came from a column of that precision.
    """
    mark = data._end[data._visits.subject] if landmark is None else landmark
    return (data._late if landmark is None else data._time > mark) & (
        data._time != np.float32(mark)
    )
