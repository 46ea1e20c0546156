"""Observed against expected prevalence: the check of fit that needs no times of transitions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jmjax.api.arguments import check_times
from jmjax.api.check import Z, on_data
from jmjax.api.forecaster import bound_model, report_error, without_reports
from jmjax.api.result import Result
from jmjax.api.units_of import units_of
from jmjax.binding.windows import without_windows
from jmjax.forecast.histories import Histories
from jmjax.model.events.unwatched import Unwatched
from jmjax.model.joint import Joint
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Times
from jmjax.numerics.precision import on_host
from jmjax.passes.problem import Group
from jmjax.tables.data import Data

LEVEL = 2  # of the rule over the effects, whose error nearly cancels in a ratio of likelihoods


def prevalence_check(
    fit: Result, data: Data | None = None, times: Sequence[float] | Times | None = None
) -> pd.DataFrame:
    """The share of the cohort in each state over time, as observed and as the model expects.

    `expected` forecasts each subject from their state and covariates at entry. `observed` takes
    their state where it is known, and elsewhere its chance given all their data, so a true model
    makes the two agree however far apart the visits are. Once a subject is censored, their state
    comes from the model alone, so the check says little where `followed` is small.

    Args:
        fit: from `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        times: the default is 12, up to where a tenth of the subjects are still followed.

    Returns:
        A frame with `time`, `state`, the `subjects` who have entered, those still `followed` or
        absorbed, `observed` and `expected`. Under a true model `expected` is between `lower` and
        `upper` at least 95% of the time.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.prevalence_check(fit, times=[5])[["state", "observed", "expected"]].round(2)
                state  observed  expected
        0  event-free       0.7      0.69
        1       event       0.3      0.31
    """
    bound_model(fit, "check its prevalence")
    with on_host():
        fit, joint, objective = on_data(fit, data, "the prevalence")
        if without_reports(fit) is not fit:
            raise ValueError("The true causes are not observed. Use calibration instead.")
        assert fit._bound.records is not None
        data, groups = fit._bound.records.data, objective.problem.groups
        entry, end = data._start[data._first], data._end
        spells, units = fit._bound.records.spells, units_of(data, fit)
        if times is None:
            times = np.linspace(entry.min(), units.quantiles(end, np.array(0.9)), 13)[1:]
        asked = check_times(times, float(entry.min()))
        times = np.maximum(data._known(asked), entry.min())
        data._events.refuse(
            spells.lost & (spells.stop < times.max()),
            data._columns.stop,
            "is followed by time off risk, through which the expected shares cannot be carried",
            "Check earlier times, or use transition_check or predictive_check.",
        )

        def forecast(joint: Any, groups: Sequence[Group], landmarks: Array) -> Array:
            level, seeds = int(fit._maximum.time_level), np.zeros((len(end), 2), np.uint32)
            found = Histories(joint, fit._vector, level, groups, landmarks, seeds).states(times)
            report_error(found.error)
            return found.chances

        blank = [replace(group, subjects=_at_entry(group.subjects)) for group in groups]
        expected = forecast(without_windows(joint), blank, entry)
        observed = forecast(joint, groups, end)
        for group in groups:
            for k, time in enumerate(times):
                rows, chances = _during_follow_up(fit, joint, group, time)
                observed[group.index[rows], k] = chances
    graph = joint.events.graph
    absorbed = graph.absorbing[spells.reached[np.roll(data._first, -1)]]
    parts = []
    for k, time in enumerate(times):
        weights = units.weights * (entry <= time)
        seen, due = (np.average(x[:, k], 0, weights) for x in (observed, expected))
        reach = Z * units._replace(weights=weights).se_of_mean(observed[:, k] - expected[:, k])
        counts = dict(subjects=weights.sum(), followed=weights @ (absorbed | (end >= time)))
        band = dict(lower=np.maximum(seen - reach, 0), upper=np.minimum(seen + reach, 1))
        columns = dict(time=asked[k], state=list(graph.states), **counts, observed=seen)
        parts.append(pd.DataFrame(columns | dict(expected=due) | band))
    return pd.concat(parts, ignore_index=True)


def _at_entry(subjects: Subject) -> Subject:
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


def _during_follow_up(
    fit: Result, joint: Joint, group: Group, time: float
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
    logs = np.stack([_with_visit(fit, group, spell, time, k)[rows] for k in range(len(states))], 1)
    logs = np.where(routes.passes[state, subjects.status[here]], logs, -np.inf)[unseen]
    odds = np.exp(logs - logs.max(1, keepdims=True))
    chances[unseen] = odds / odds.sum(1, keepdims=True)
    return rows, chances


def _with_visit(fit: Result, group: Group, spell: Array, time: float, found: int) -> Array:
    """Each subject's log-likelihood with a spell cut in two, if its window holds the time."""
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
    problem = replace(
        fit._bound.problem, groups=(Group(new, np.arange(size), np.ones(size), room),)
    )
    objective = fit._with(replace(fit._bound, problem=problem))._objective("", integrator=None)
    levels = objective.first_levels() + min(LEVEL, objective.quadrature.finest)
    free = objective.problem.coordinates.free(fit._vector)
    rows = objective(free, levels, objective.first_modes())
    return objective.rows.by_subject(rows.values, size)
