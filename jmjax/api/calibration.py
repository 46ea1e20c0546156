"""Observed against predicted probabilities."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive
from jmjax.api.check import Z
from jmjax.api.outcomes import each_horizon, model_of
from jmjax.api.result import Result
from jmjax.forecast.accuracy import Flags, Horizon
from jmjax.forecast.units import Units
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Array, Times
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame


def _by_risk(risk: Array, copies: Array, groups: int) -> list[Array]:
    """The members of groups that are as equal in size as ties allow."""
    _, tie = np.unique(risk.round(10), return_inverse=True)
    counts = np.bincount(tie, copies)
    group = (np.floor((np.cumsum(counts) - counts / 2) * groups / copies.sum() + 1e-9))[tie]
    return [group == k for k in np.unique(group)]


def calibration(
    fit: Result | Model,
    data: Data,
    times: Sequence[float] | Times,
    landmark: float,
    *,
    groups: int = 5,
    predictions: Frame | None = None,
    censoring: str | None = None,
    verification: str | None = None,
) -> pd.DataFrame:
    """Compare observed with predicted probabilities, in groups by predicted risk.

    Args:
        fit: the result of `fit`, `sample` or `load`. With `predictions`, a model will do.
        data: the subjects to forecast, with what became of them.
        times: the times at which the forecasts are scored.
        landmark: the time at which the forecasts are made.
        groups: how many groups of equal size to make. Equal risks stay in one group.
        predictions: forecasts to score in place of the fit's own, as for `score`.
        censoring: a formula of the covariates on which censoring depends, as for `score`.
        verification: with misclassified causes, as for `score`.

    Returns:
        A frame with `time`, `state`, `group`, `subjects`, `predicted`, `observed`, and a 95% Wilson
        interval for that, `lower` and `upper`. A state graph adds `from`, as for `score`.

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
    if landmark is None or np.ndim(landmark):
        raise ValueError("Calibration needs one landmark for everyone. Pass it as landmark=.")
    rows, asked = [], (data, times, landmark, False, censoring, verification)
    for outcomes, time, keys in each_horizon(model, [source], *asked):
        for k, label in outcomes.states:
            (horizon, state), risk = outcomes.at(time, k), outcomes.risk(time)[:, k]
            for number, part in enumerate(_by_risk(risk, horizon.copies, groups), 1):
                predicted = np.average(risk[part], weights=horizon.copies[part])
                row = dict(state=label, group=number, subjects=int(part.sum()), predicted=predicted)
                rows.append(keys | row | _wilson(horizon, outcomes.units, state == k, part))
    return pd.DataFrame(rows).drop(columns="landmark")


def _wilson(horizon: Horizon, units: Units, case: Flags, among: Flags) -> dict[str, float]:
    """The interval of as many plain subjects as would give the share the same variance."""
    seen, influence = horizon.share(case, among)
    with np.errstate(invalid="ignore", divide="ignore"):  # a wholly censored group
        if (variance := units.variance(influence)) > 1e-20 and 0 < seen < 1:
            size = float(seen * (1 - seen) / variance)
        else:
            size = units.effective_size(horizon.weights * among)
        z2 = Z**2 / np.float64(size)
        reach = np.sqrt(z2 * (abs(seen * (1 - seen)) + z2 / 4))
    lower, upper = np.clip((seen + z2 / 2 + np.array([-reach, reach])) / (1 + z2), 0, 1)
    return dict(observed=seen, lower=lower, upper=upper)
