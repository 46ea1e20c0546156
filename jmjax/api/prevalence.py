"""Observed against expected prevalence: the check of fit that needs no times of transitions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_times
from jmjax.api.check import Z, on_data
from jmjax.api.forecaster import bound_model, report_error, without_reports
from jmjax.api.result import Result
from jmjax.api.units_of import units_of
from jmjax.assess.states_held import at_entry, during_follow_up, shares_beside
from jmjax.binding.windows import without_windows
from jmjax.forecast.histories import given_histories, refined_states
from jmjax.numerics.arrays import Array, Times
from jmjax.passes.problem import Group
from jmjax.report.progress import working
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
    with working("Checking"):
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
            average = given_histories(joint, groups, landmarks, int(fit._maximum.time_level))
            found = refined_states(average, times, fit._vector)
            report_error(found.error)
            return found.mean

        blank = [replace(group, subjects=at_entry(group.subjects)) for group in groups]
        expected = forecast(without_windows(joint), blank, entry)
        observed = forecast(joint, groups, end)
        for group in groups:
            for k, time in enumerate(times):
                rows, chances = during_follow_up(joint, group, time, partial(_log_likelihoods, fit))
                observed[group.index[rows], k] = chances
    graph = joint.events.graph
    absorbed = graph.absorbing[spells.reached[np.roll(data._first, -1)]]
    parts = []
    for k, time in enumerate(times):
        weights = units.weights * (entry <= time)
        shares = shares_beside(units._replace(weights=weights), observed[:, k], expected[:, k], Z)
        counts = dict(subjects=weights.sum(), followed=weights[absorbed | (end >= time)].sum())
        parts.append(pd.DataFrame(dict(time=asked[k], state=list(graph.states)) | counts | shares))
    return pd.concat(parts, ignore_index=True)


def _log_likelihoods(fit: Result, group: Group) -> Array:
    problem = replace(fit._bound.problem, groups=(group,))
    objective = fit._with(replace(fit._bound, problem=problem))._objective("", integrator=None)
    levels = objective.first_levels() + min(LEVEL, objective.quadrature.finest)
    rows = objective(problem.coordinates.free(fit._vector), levels, objective.first_modes())
    return objective.rows.by_subject(rows.values, len(group))
