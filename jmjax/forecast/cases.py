"""Whom a forecast is for: subjects at their landmarks, and what is known of their effects."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.model.density import Prepared
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.joint import Joint
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, EffectVector
from jmjax.numerics.backend import namespace
from jmjax.passes.problem import Group


class Scatter(NamedTuple):
    """The effects of someone who has no history, as weighted points around a centre."""

    centre: EffectVector
    points: Float[Array, "points effects"]  # standard normal
    weights: Float[Array, " points"]


class Case(NamedTuple):
    """A subject at the landmark. A cohort is the same with a leading axis."""

    known: Prepared | Scatter  # their history, or else their effects
    covariates: Covariates
    state: Array  # the last that was known
    since: Array
    first: Array  # the start of follow-up
    landmark: Array
    seed: Array | None = None  # [2] words, for draws
    spells: tuple[Array, ...] = ()  # each one's start, stop, since and state, where they are needed

    @property
    def has_history(self) -> bool:
        return not isinstance(self.known, Scatter)


def cases_of(joint: Joint, group: Group, landmarks: Array, level: int) -> Case:
    """A group whose histories end at their landmarks, in the states that they are then in."""
    xp, subjects = namespace(group), group.subjects
    prepared = joint.prepare(joint.rows(subjects)[0][1], TimeRule(level, capacity=group.capacity))
    last = xp.sum(subjects.state >= 0, 1, keepdims=True) - 1
    entries = joint.events.entries(subjects)
    state, status, since, stop, moved = (
        xp.take_along_axis(x, last, 1)[:, 0]
        for x in (subjects.state, subjects.status, subjects.since, subjects.stop, entries)
    )
    now = xp.where(moved, status, state), xp.where(moved, stop, since)
    return Case(prepared, subjects.covariates, *now, subjects.start[:, 0], landmarks)


def at_effects(effects: Float[Array, "subjects effects"]) -> Scatter:
    """For subjects whose effects are taken to be known."""
    return Scatter(effects, 0 * effects[:, None], np.ones((len(effects), 1)))
