"""The events table against a model's state graph."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jmjax.errors import DataError, few, suggest
from jmjax.model.events.graph import EVENT_FREE, Graph
from jmjax.model.events.routes import OPEN, Routes
from jmjax.numerics.arrays import Array
from jmjax.tables.data import Data
from jmjax.tables.labels import label, label_text, sort_key


class Spells(NamedTuple):
    """The rows of the events table, with states as indices. No transition is -1."""

    subject: Array
    start: Array
    stop: Array
    since: Array
    state: Array
    status: Array
    # When the row's window began, which may be in an earlier row; `stop` if it has none.
    after: Array
    continued: Array  # whether its window goes on in the next row, as the state was not seen
    open: Array  # whether a landmark has cut its window short

    @property
    def unwatched(self) -> Array:
        return self.after < self.stop

    @property
    def reached(self) -> Array:
        """The state that is last known at each row's end."""
        return np.where(self.status >= 0, self.status, self.state)

    @property
    def lost(self) -> Array:
        """Which rows are censored, and then followed by a gap in which nothing could be seen."""
        goes_on = np.append(np.diff(self.subject) == 0, False)
        return goes_on & (self.status < 0) & (np.roll(self.start, -1) > self.stop)

    def joined(self) -> "Spells":
        """With one row for each window."""
        begins = ~np.roll(self.continued, 1)
        return Spells(*(x[~self.continued] for x in self))._replace(start=self.start[begins])

    def one_move_at_a_time(self) -> "Spells":
        """A subject who makes two transitions at one time goes straight to the second state."""
        second = (self.stop <= self.start) & (self.status >= 0)
        status = np.where(np.roll(second, -1), np.roll(self.status, -1), self.status)
        return Spells(*(x[~second] for x in self._replace(status=status)))


_known_routes = lru_cache(16)(Routes)  # so that its tables are worked out once


def routes_of(data: Data, graph: Graph) -> Routes:
    known = {label_text(state): k for k, state in enumerate(graph.states)}
    if graph.form == "single":  # whose one event has any label but that of censoring
        labels = map(label_text, [1, *data._events.labels(data._columns.status)[1]])
        known |= {each: 1 for each in labels if each != label_text(data._censored)}
    if unknown := [each for each in data._exact if label_text(each) not in known]:
        raise DataError(
            f"exact= names {few(unknown)}, but the model has no such state. "
            + suggest(unknown[0], graph.states)
        )
    return _known_routes(graph, tuple(sorted({known[label_text(each)] for each in data._exact})))


def code_spells(data: Data, graph: Graph) -> Spells:
    events, names, first = data._events, data._columns, data._first
    status = _status(data, graph)
    state = _states(data, graph, status)
    continued: Array = np.zeros(len(first), bool)
    after, moved = data._stop, status >= 0
    if names.after is not None and graph.edges:
        status, after, continued, moved = _windows(data, routes_of(data, graph), state, status)
    watched = after == data._stop
    instant = watched & moved & (data._stop <= data._start)
    # A history may end at the very time that its last state was entered or found.
    joined = ~first & (data._start == np.roll(data._stop, 1))
    ending = joined & np.roll(data._stop > data._start, 1) & np.roll(first, -1) & (status != state)
    events.refuse(
        instant & ~ending,
        names.stop,
        "has an event at the instant of entry, with no time at risk",
        "Move the event a little later, or remove the subject.",
    )
    if names.after is not None and instant.any():
        events.refuse(
            instant & ~np.isnan(data._after) & ~np.isin(status, routes_of(data, graph).exact),
            names.status,
            "has two states found at one time",
            "Keep one of them; or if the time of entry to the second is known, name it in exact=.",
        )
    if graph.edges:
        empty = joined & (data._stop == data._start) & (graph.form == "multi-state")
        events.refuse(
            graph.absorbing[state] & (~first & ~empty | moved),
            names.status,
            "has a row after an absorbing state was entered",
            "Remove that row; for recurrent events, give the model a transition out of the state.",
        )
    outside = watched & moved & (graph.transition[state, status] < 0)
    if outside.any():
        fault = (
            f"has transitions that are not in the model: {_moves(graph, state, status, outside)}"
        )
        events.refuse(outside, names.status, fault, "Add their hazards, or correct the rows.")

    since = _clock_starts(data, moved)
    times = data._start, data._stop, since
    return Spells(events.subject, *times, state, status, after, continued, data._open & ~watched)


def _clock_starts(data: Data, moved: Array) -> Array:
    """When each row's reset clock started: at the last transition, unless `since` says that it was
    before the first row, or on a return to risk."""
    events, column, first, before = (
        data._events,
        data._columns.since,
        data._first,
        np.roll(data._stop, 1),
    )
    fresh, since = first | np.roll(moved, 1), np.where(first, data._start, before)
    if column is None:
        return since[_latest(fresh)]
    given, slack = data._since, data._slack
    remedy = "It is when the row's state was entered; leave it empty if that is the start."
    events.refuse(given > data._start + slack, column, "is after the spell's start", remedy)
    told = ~np.isnan(given) & (first | (data._start > before) & (given > before + slack))
    since = np.where(told, np.minimum(given, data._start), since)[_latest(fresh | told)]
    remedy += " A clock can restart only at a transition, or in a gap between rows."
    events.refuse(
        np.abs(given - since) > slack, column, "disagrees with the rows before it", remedy
    )
    return since


def _moves(graph: Graph, state: Array, status: Array, rows: Array) -> str:
    pairs = zip(state[rows], status[rows], strict=True)
    return few(f"{graph.states[a]}->{graph.states[b]}" for a, b in pairs)


def _windows(data: Data, routes: Routes, state: Array, status: Array) -> tuple[Array, ...]:
    """The rows' statuses, the starts of their windows, which are `continued`, and which moved."""
    events, names, start, stop = data._events, data._columns, data._start, data._stop
    given = ~np.isnan(data._after)
    after = np.where(given & ~routes.graph.absorbing[state], data._after, stop)
    # A censored window may leave the state unknown, and the next row cannot then know it.
    unsure = (after < stop) & (status < 0) & (routes.ends[state, -1].sum(1) > 1)
    follows = ~data._first & (start == np.roll(stop, 1)) & np.roll(unsure, 1)
    goes_on = follows & given & (after == start)
    after, continued = after[_latest(~goes_on)], np.roll(goes_on, -1)
    ending = np.where(data._open, OPEN, status)
    events.refuse(
        goes_on & np.any(routes.ends[state, ending] & routes.graph.absorbing, 1),
        names.status,
        "is censored in an unknown state, and in the next row an absorbing state may be found",
        "That combination is not supported. Join the two rows, or name the absorbing state in "
        "exact= if its time is known.",
    )
    events.refuse(
        np.roll(follows, -1) & ~continued,
        names.status,
        "is censored after an unwatched stretch, yet the next row begins in a known state",
        f"Give the state that was found as the status. If it was not seen, the next row's "
        f"{names.after!r} must be its start.",
    )
    stayed = given & (status == state) & ~routes.enters[state, status]
    unreachable = (after < stop) & (status >= 0) & ~routes.ends[state, status].any(1)
    if unreachable.any():
        moves = _moves(routes.graph, state, status, unreachable)
        events.refuse(
            unreachable,
            names.status,
            f"has a state that cannot be reached from the spell's own: {moves}",
            "Add the transitions or correct the rows. A way through an exact state does not "
            "count, as entering it would have ended the spell.",
        )
    return np.where(stayed & (after == stop), -1, status), after, continued, (status >= 0) & ~stayed


def _latest(marked: Array) -> Array:
    """For each row, the last marked row up to it."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def _status(data: Data, graph: Graph) -> Array:
    events, column, censored = data._events, data._columns.status, data._censored
    if graph.form == "none":
        return np.full(len(events), -1)
    if label_text(censored) in map(label_text, graph.states) and graph.form != "single":
        raise DataError(
            f"In the events table, column {column!r} uses {censored!r} for censoring, but that is "
            "also a state of the model. Give censoring a label of its own, "
            "and pass it as censored=."
        )
    codes, labels = events.labels(column)
    happened = [k for k, each in enumerate(labels) if label_text(each) != label_text(censored)]
    if graph.form != "single":
        remedy = "Pass the label of censoring as censored=, or give the model a hazard for it."
        allowed = range(graph.form == "competing", len(graph.states))
        return code_labels(data, column, graph, allowed, happened, remedy)
    uncensored = len(happened) == len(labels)
    # With no censored row in sight, a lone label other than 1 may itself mean censoring.
    doubtful = uncensored and censored == 0 and labels not in ([], [1])
    if len(happened) > 1 or doubtful:
        by_cause = "give the model a hazard for each cause, as in "
        by_cause += "{" + ", ".join(f"{labels[k]!r}: jm.Hazard(...)" for k in happened[:2]) + "}"
        coding = " (for 1/2 coding, censored=1)" * (
            set(map(label_text, labels)) == {label_text(1), label_text(2)}
        )
        events.refuse(
            np.isin(codes, happened[-1:]),
            column,
            f"has the values {few(labels)}, but the model has one event and censored={censored!r}",
            f"Pass the label of censoring as censored={coding}, or {by_cause}."
            if uncensored
            else f"Merge them into one, or {by_cause}.",
        )
    return np.where(np.isin(codes, happened), 1, -1)


def code_labels(
    data: Data,
    column: str,
    graph: Graph,
    allowed: Sequence[int],
    wanted: Sequence[int] | None,
    remedy: str,
) -> Array:
    """A column of states as indices. Missing labels, and those not `wanted`, are -1."""
    codes, labels = data._events.labels(column)
    known = {label_text(graph.states[k]): k for k in allowed}
    index = np.full(len(labels) + 1, -1)
    for k in range(len(labels)) if wanted is None else wanted:
        if label_text(labels[k]) not in known:
            fault = f"has the value {labels[k]!r}, which the model has no place for"
            hint = suggest(labels[k], [graph.states[j] for j in allowed])
            data._events.refuse(codes == k, column, fault, f"{remedy} {hint}")
        index[k] = known[label_text(labels[k])]
    return index[codes]


def _states(data: Data, graph: Graph, status: Array) -> Array:
    events, column, first = data._events, data._columns.state, data._first
    entered = np.roll(status, 1)
    if column is None or graph.form != "multi-state":
        if column is not None and len(events.labels(column)[1]) > 1:
            raise DataError(
                f"In the events table, column {column!r} has several states, but the model has one "
                "starting state. Key its hazards by (source, target)."
            )
        if len(graph.initial) != 1:
            raise DataError(
                "The model has no single state that nothing enters, so the events table must say "
                "where each subject starts. Name a column of the states occupied as state=."
            )
        return np.where(first, graph.initial[0], entered)[_latest(first | (entered >= 0))]
    every = range(len(graph.states))
    state = code_labels(data, column, graph, every, None, "Add its transitions to the model.")
    events.refuse(
        ~first & (state != np.where(entered >= 0, entered, np.roll(state, 1))),
        column,
        "does not join up with the row before",
        "A spell's state is what the row before entered, or its state if it was censored.",
    )
    return state


def verified_causes(data: Data, graph: Graph, spells: Spells, column: str) -> Array:
    """Each subject's true cause as an index among the causes, or -1 if it was not checked."""
    labels = data._events.labels(column)[1]
    wanted = [k for k, each in enumerate(labels) if label_text(each) != label_text(data._censored)]
    remedy = "Leave it empty where the cause was not checked."
    true = code_labels(data, column, graph, range(1, len(graph.states)), wanted, remedy)
    last = np.roll(data._first, -1)
    fault = "gives a cause for a subject who was censored"
    data._events.refuse(last & (true >= 0) & (spells.status < 0), column, fault, remedy)
    return np.maximum(true[last] - 1.0, -1)


def observed_states(data: Data) -> tuple[Hashable, ...]:
    events, names = data._events, data._columns
    states = {
        each
        for each in events.labels(names.status)[1]
        if label_text(each) != label_text(data._censored)
    }
    states |= set(events.labels(names.state)[1] if names.state else [])
    found = sorted({label_text(each): label(each) for each in states}.values(), key=sort_key)
    return tuple(found if names.state else [EVENT_FREE, *found])


def complete_graph(states: tuple[Hashable, ...]) -> Graph:
    """With every transition, but for any into a first state that stands for no event yet."""
    first, count = states[0] == EVENT_FREE, len(states)
    edges = tuple((a, b) for a in range(count) for b in range(first, count))
    return Graph(states, edges, (), "multi-state")


def observed_graph(data: Data) -> Graph:
    """The graph of the transitions that the data hold."""
    complete = complete_graph(found := observed_states(data))
    spells = code_spells(data, complete)
    moved = (spells.status != spells.state) | ~spells.unwatched
    made = np.unique(complete.transition[spells.state, spells.status][moved])
    edges = tuple(complete.edges[k] for k in made if k >= 0)
    return Graph(
        tuple(found), edges, tuple(f"{found[a]}->{found[b]}" for a, b in edges), "multi-state"
    )
