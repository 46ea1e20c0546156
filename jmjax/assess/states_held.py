"""The state that each subject was in at some time, as far as their data tell."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jmjax.forecast.units import Units
from jmjax.model.events.unwatched import Unwatched
from jmjax.model.joint import Joint
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Index
from jmjax.passes.problem import Group


def shares_beside(units: Units, observed: Array, expected: Array, z: float) -> dict[str, Array]:
    """The means of two arrays [subjects, states], and the band in which the second should lie."""
    seen, due = (np.average(x, 0, units.weights) for x in (observed, expected))
    reach = z * units.se_of_mean(observed - expected)
    lower, upper = np.clip([seen - reach, seen + reach], 0, 1)
    return dict(observed=seen, expected=due, lower=lower, upper=upper)


def at_entry(subjects: Subject) -> Subject:
    """What was known before any measurement."""
    entry, first = (
        subjects.start[:, :1] + 0 * subjects.start,
        np.arange(subjects.start.shape[1]) < 1,
    )
    return subjects._replace(
        observed={name: np.zeros_like(seen) for name, seen in subjects.observed.items()},
        start=entry,
        stop=entry,
        state=np.where(first, subjects.state, -1),
        status=np.full_like(subjects.status, -1),
        after=None,
    )


def during_follow_up(
    joint: Joint, group: Group, time: float, log_likelihoods: Callable[[Group], Array]
) -> tuple[Array, Float[Array, "rows states"]]:
    """The subjects whose follow-up goes beyond a time, and the chance of each state then."""
    subjects, states = group.subjects, np.arange(len(joint.events.graph.states))
    spell = np.argmax(subjects.stop > time, 1)
    rows = np.flatnonzero(subjects.stop[:, -1] > time)
    here = rows, spell[rows]
    chances = 1.0 * (subjects.state[here][:, None] == states)
    if not isinstance(joint.events, Unwatched) or not np.any(unseen := subjects.after[here] < time):
        return rows, chances
    routes, state = joint.events.routes, subjects.state[here]
    if np.any(unseen & routes.enters[state, state]):
        raise ValueError(
            "prevalence_check does not cover unwatched spells in a state that has a recurrent "
            "event with exact times."
        )
    # Bayes's rule: the likelihood with one more visit at that time, which finds each state in turn.
    logs = np.stack([log_likelihoods(_with_visit(group, spell, time, k))[rows] for k in states], 1)
    logs = np.where(routes.passes[state, subjects.status[here]], logs, -np.inf)[unseen]
    odds = np.exp(logs - logs.max(1, keepdims=True))
    chances[unseen] = odds / odds.sum(1, keepdims=True)
    return rows, chances


def _with_visit(group: Group, spell: Array, time: float, found: Index) -> Group:
    """Each subject with a spell cut in two, if its window holds the time."""
    subjects, places = group.subjects, np.arange(group.subjects.stop.shape[1] + 1)
    source = places - (places > spell[:, None])
    names = "start", "stop", "since", "state", "status", "after"
    old = {name: np.take_along_axis(getattr(subjects, name), source, 1) for name in names}
    inside = (old["after"] < time) & (time < old["stop"])
    before, later = (inside & (places == spell[:, None] + k) for k in (0, 1))
    copy = ~inside & (places == spell[:, None] + 1)  # which becomes padding
    new = subjects._replace(
        start=np.select([later, copy], [time, old["stop"]], old["start"]),
        after=np.select([later, copy], [time, old["stop"]], old["after"]),
        stop=np.where(before, time, old["stop"]),
        since=old["since"],
        state=np.select([later, copy], [found, -1], old["state"]).astype(np.int32),
        status=np.select([before, copy], [found, -1], old["status"]).astype(np.int32),
    )
    assert group.capacity is not None
    size, room = len(group), (group.capacity[0], group.capacity[1] + 1)
    return Group(new, np.arange(size), np.ones(size), room)
