"""The events table against a model's state graph."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jmjax.errors import DataError, few, suggest
from jmjax.model.events.graph import EVENT_FREE, Graph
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


def code_spells(data: Data, graph: Graph) -> Spells:
    events, names, first = data._events, data._columns, data._first
    status = _status(data, graph)
    events.refuse(
        (status >= 0) & (data._stop <= data._start),
        names.stop,
        "has an event at the instant of entry, with no time at risk",
        "Move the event a little later, or remove the subject.",
    )
    state = _states(data, graph, status)
    if graph.edges:
        events.refuse(
            graph.absorbing[state] & (~first | (status >= 0)),
            names.status,
            "has a row after an absorbing state was entered",
            "Remove that row; for recurrent events, give the model a transition out of the state.",
        )
    outside = (status >= 0) & (graph.transition[state, status] < 0)
    if outside.any():
        pairs = zip(state[outside], status[outside], strict=True)
        moves = few(f"{graph.states[a]}->{graph.states[b]}" for a, b in pairs)
        fault = f"has transitions that are not in the model: {moves}"
        events.refuse(outside, names.status, fault, "Add their hazards, or correct the rows.")

    fresh = first | (np.roll(status, 1) >= 0)
    since = np.where(first, data._start, np.roll(data._stop, 1))
    if names.since is not None:
        given = data._since
        remedy = "It is when the row's state was entered; leave it empty if that is the start."
        events.refuse(given > data._start, names.since, "is after the spell's start", remedy)
        since = np.where(first & ~np.isnan(given), given, since)
    since = since[_latest(fresh)]
    if names.since is not None:
        fault = "disagrees with the rows before it"
        events.refuse(np.abs(given - since) > data._slack, names.since, fault, remedy)
    return Spells(events.subject, data._start, data._stop, since, state, status)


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
    made = np.unique(complete.transition[spells.state, spells.status])
    edges = tuple(complete.edges[k] for k in made if k >= 0)
    return Graph(
        tuple(found), edges, tuple(f"{found[a]}->{found[b]}" for a, b in edges), "multi-state"
    )
