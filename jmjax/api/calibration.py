"""Observed against predicted probabilities."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive
from jmjax.api.check import Z
from jmjax.api.outcomes import Landmarks, each_horizon, model_of
from jmjax.api.result import Result
from jmjax.assess.risk_groups import by_risk, wilson
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Times
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame


def calibration(
    fit: Result | Model,
    data: Data,
    times: Sequence[float] | Times,
    landmark: Landmarks,
    *,
    groups: int = 5,
    predictions: Frame | None = None,
    censoring: str | None = None,
    verification: str | None = None,
    ahead: bool = False,
) -> pd.DataFrame:
    """Compare observed with predicted probabilities, in groups by predicted risk.

    Args:
        fit: the result of `fit`, `sample` or `load`. With `predictions`, a model will do.
        data: the subjects to forecast, with what became of them.
        times: the times at which the forecasts are scored.
        landmark: the time at which the forecasts are made, or a list of such times.
        groups: how many groups of equal size to make. Equal risks stay in one group.
        predictions: forecasts to score in place of the fit's own, as for `score`.
        censoring: a formula of the covariates on which censoring depends, as for `score`.
        verification: with misclassified causes, as for `score`.
        ahead: whether `times` are horizons from each landmark, and not on the data's scale.

    Returns:
        A frame with `time`, `state`, `group`, `subjects`, `predicted`, `observed`, and a 95% Wilson
        interval for that, `lower` and `upper`. As for `score`, a state graph adds `from`, and a
        list of landmarks adds `landmark`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> table = jm.calibration(fit, data, times=[7], landmark=4, groups=3)
        >>> table.query("state == 'event'")[["predicted", "observed"]].round(2)
           predicted  observed
        3       0.02      0.02
        4       0.10      0.12
        5       0.50      0.42
    """
    check_positive(groups=groups)
    model, source = model_of(fit, predictions), fit if predictions is None else predictions
    rows, asked = [], (data, times, landmark, ahead, censoring, verification)
    for outcomes, time, keys in each_horizon(model, [source], *asked):
        for k, label in outcomes.states:
            (horizon, state), risk = outcomes.at(time, k), outcomes.risk(time)[:, k]
            for number, part in enumerate(by_risk(risk, horizon.copies, groups), 1):
                predicted = np.average(risk[part], weights=horizon.copies[part])
                row = dict(state=label, group=number, subjects=int(part.sum()), predicted=predicted)
                rows.append(keys | row | wilson(horizon, outcomes.units, state == k, part, Z))
    table = pd.DataFrame(rows)
    if np.ndim(landmark):
        return table
    table.attrs["landmark"] = float(np.asarray(landmark))
    return table.drop(columns="landmark")
