"""The model's transition probabilities beside Aalen-Johansen's."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from jmjax.api.check import Z, by_pair, nonparametric, on_data
from jmjax.api.forecaster import bound_model, report_error
from jmjax.api.result import Result
from jmjax.assess.transition_curves import (
    INTERVALS,
    expected_band,
    expected_curves,
    mean_of_own_curves,
)
from jmjax.binding.assemble_events import confusion_of
from jmjax.binding.records import Records
from jmjax.forecast.histories import given_histories
from jmjax.numerics.arrays import Times
from jmjax.passes.effect_posteriors import each_class
from jmjax.report.progress import working
from jmjax.tables.data import Data


def transition_check(
    fit: Result,
    data: Data | None = None,
    times: Sequence[float] | Times | None = None,
    origin: float | None = None,
    *,
    ferrer: bool = False,
) -> pd.DataFrame:
    """Compare Aalen-Johansen's transition probabilities with what the model expects of them.

    Args:
        fit: from `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        times: the default is 41, up to the last transition.
        origin: the time from which the probabilities run. The default is the first entry.
        ferrer: whether to add the curve of Ferrer et al., as the column `model`. It is the mean of
            the subjects' own probabilities, at the posterior means of their effects, over those who
            are in the `from` state at some time. It can part from Aalen-Johansen even under a true
            model, above all for a state that is entered later.

    Returns:
        The frame of `aalen_johansen`, and more columns. `expected` is the same estimator with the
        fitted intensities of those at risk in place of their transitions. Under a true model,
        `probability` is between `expected_lower` and `expected_upper` at least 95% of the time.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.transition_check(fit, times=[5])[["to", "probability", "expected"]].round(2)
                   to  probability  expected
        0  event-free         0.71       0.7
        1       event         0.29       0.3
    """
    bound_model(fit, "check its transition probabilities")
    with working("Checking"):
        fit, joint, objective = on_data(fit, data, "the transition probabilities")
        graph, records = joint.events.graph, cast(Records, fit._bound.records)
        spells = records.spells
        first = spells.start.min() if origin is None else origin
        if times is None:
            last = spells.stop[spells.status >= 0].max(initial=float(first))
            times = np.linspace(first, last, INTERVALS + 1).tolist()
        origin, asked, columns, design = nonparametric(records.data, graph, times, origin, fit)
        times = np.maximum(asked, origin)
        reported, groups = confusion_of(joint) is not None, fit._bound.problem.groups
        if reported and records.schema.lasts:
            raise ValueError(
                "Aalen-Johansen has the causes as reported, and where that depends on last(), "
                "the model has no curve to match. Use jm.predictive_check or jm.calibration."
            )
        if ferrer:
            classes = each_class(objective, fit._vector)
            columns["model"], error = mean_of_own_curves(joint, groups, classes, origin, times)
            report_error(error)
        histories = given_histories(joint, groups, records.data._end, int(fit._maximum.time_level))
        expected, variance = expected_curves(
            histories, groups, fit._vector, origin, times, reported
        )
    lower, upper = expected_band(expected, variance * design, Z)
    columns |= dict(expected=expected, expected_lower=lower, expected_upper=upper)
    return by_pair(graph, asked, **columns)
