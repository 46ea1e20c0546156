"""Ties between the data's times and the model's own: its cuts, and thresholds such as `t > 2`.

A time that rounding has put just past a cut would fall in the wrong piece, so it is moved onto it.
"""

import numpy as np

from jmjax.model.events import timegrid
from jmjax.model.events.hazard_group import Clock
from jmjax.model.joint import Joint
from jmjax.model.subject import Step, Subject
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array


def _of_markers(joint: Joint, subjects: Subject) -> list[Array]:
    """For each marker, [subjects, K]: the times at which its formula changes course."""
    covariates, span = subjects.covariates, timegrid.span(subjects)
    return [timegrid.join(m.thresholds(covariates, span), span) for m in joint.markers.linkable]


def _clocks(joint: Joint) -> list[Clock]:
    return [each for group in joint.events.hazards.groups for each in group.clocks().values()]


def thresholds(joint: Joint, subjects: Subject) -> tuple[Array, Array]:
    """The model's own times on the data's clock: those of all subjects, sorted, and each one's."""
    span = timegrid.span(subjects)
    found = _of_markers(joint, subjects)
    found += [
        t
        for terms in joint.events.hazards.proportional.formulas
        for t in terms.thresholds(subjects.covariates, span)
    ]
    found += [np.asarray(each.breaks) for each in _clocks(joint) if not each.reset]
    every = timegrid.join(found, span)
    shared = np.all(every == every[0], 0)
    return np.unique(every[0, shared & np.isfinite(every[0])]), every[:, ~shared]


def onto_thresholds(joint: Joint, subjects: Subject, rounding: ties.Rounding) -> Subject:
    shared, own = thresholds(joint, subjects)

    def moved(times: Array) -> Array:
        tolerance = rounding.at(times)
        times = ties.onto(times, shared, tolerance)
        for mark in own.T[..., None]:
            times = np.where((np.abs(times - mark) <= tolerance) & np.isfinite(times), mark, times)
        return times

    if shared.size or own.size:
        steps = subjects.covariates.steps
        steps = {name: Step(moved(step.changes), step.values) for name, step in steps.items()}
        subjects = subjects._replace(
            covariates=subjects.covariates._replace(steps=steps),
            times=moved(subjects.times),
            start=moved(subjects.start),
            stop=moved(subjects.stop),
            since=moved(subjects.since),
            after=None if subjects.after is None else moved(subjects.after),
        )
    return _on_other_clocks(joint, subjects, rounding)


def _on_other_clocks(joint: Joint, subjects: Subject, rounding: ties.Rounding) -> Subject:
    """A reset clock and a lag both subtract from an event's time, and that can round upwards."""
    marks = [
        ties.later_by(cut, subjects.since)
        for each in _clocks(joint)
        if each.reset
        for cut in np.asarray(each.breaks)
    ]
    for feature in joint.events.hazards.proportional.features:
        if lag := getattr(feature.link, "lag", 0):
            changes = [step.changes for step in subjects.covariates.steps.values()]
            kinks = np.hstack([_of_markers(joint, subjects)[feature.marker], *changes])
            marks += list(ties.later_by(kinks, lag).T[..., None])
    stop = subjects.stop
    tolerance = rounding.at(stop) + rounding.at(subjects.since) if marks else 0
    for mark in marks:
        past = (stop > mark) & (stop - mark <= tolerance) & (mark > subjects.start)
        stop = np.where(past & (subjects.status >= 0), mark, stop)
    after = None if subjects.after is None else np.minimum(subjects.after, stop)
    return subjects._replace(stop=stop, after=after)
