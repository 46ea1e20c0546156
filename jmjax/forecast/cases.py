"""Subjects at their landmarks, and what is asked about them."""

from typing import NamedTuple

import numpy as np

from jmjax.integrate.quadrature import Quadrature
from jmjax.model.density import Prepared
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.joint import Joint
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, Index
from jmjax.passes.problem import Group


class Case(NamedTuple):
    """A subject at the landmark."""

    prepared: Prepared
    covariates: Covariates
    state: Array  # the last that was known
    since: Array
    first: Array  # the start of follow-up
    landmark: Array
    seed: Array  # [2] words
    spells: tuple[Array, ...] = ()  # each one's start, stop, since and state, where they are needed


class Question(NamedTuple):
    joint: Joint
    quadrature: Quadrature
    times: Array
    level: Index


def cases_of(joint: Joint, group: Group, landmarks: Array, seeds: Array, level: int) -> Case:
    """A group whose histories end at their landmarks, in the states that they are then in."""
    subjects = group.subjects
    prepared = joint.prepare(joint.rows(subjects)[0][1], TimeRule(level, capacity=group.capacity))
    last = np.sum(subjects.state >= 0, 1, keepdims=True) - 1
    entries = joint.events.entries(subjects)
    state, status, since, stop, moved = (
        np.take_along_axis(x, last, 1)[:, 0]
        for x in (subjects.state, subjects.status, subjects.since, subjects.stop, entries)
    )
    now = np.where(moved, status, state), np.where(moved, stop, since)
    return Case(
        prepared,
        subjects.covariates,
        *now,
        subjects.start[:, 0],
        landmarks[group.index],
        seeds[group.index],
    )
