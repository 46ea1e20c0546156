"""Observed against predicted probabilities."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive
from jmjax.api.check import warn_of_clusters
from jmjax.api.outcomes import Outcomes, model_of
from jmjax.api.result import Result
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Array, Times
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame


def _by_risk(risk: Array, copies: Array, groups: int) -> list[Array]:
    """The members of groups that are as equal in size as ties allow."""
    _, tie = np.unique(risk.round(10), return_inverse=True)
    counts = np.bincount(tie, copies)
    group = ((np.cumsum(counts) - counts / 2) * groups // copies.sum())[tie]
    return [np.flatnonzero(group == k) for k in np.unique(group)]


def calibration(
    fit: Result | Model,
    data: Data,
    times: Sequence[float] | Times,
    landmark: float,
    *,
    groups: int = 5,
    predictions: Frame | None = None,
    censoring: str | None = None,
) -> pd.DataFrame:
    """Observed against predicted probabilities, in groups of equal size by predicted risk.

    Equal risks stay in one group. The arguments are those of `score`. The frame has `time`,
    `state`, `group`, `subjects`, `predicted`, `observed`, and a 95% Wilson interval for that,
    `lower` and `upper`.
    """
    check_positive(groups=groups)
    model, source = model_of(fit, predictions), fit if predictions is None else predictions
    if landmark is None or np.ndim(landmark):
        raise ValueError("Calibration needs one landmark for everyone. Pass it as landmark=.")
    outcomes, rows = Outcomes(model, [source], data, times, landmark, censoring), []
    warn_of_clusters(data)
    for time in outcomes.times.tolist():
        (horizon, state), risk = outcomes.at(time), outcomes.risk(time)
        weights, copies = horizon.weights, horizon.copies
        for k, label in outcomes.states:
            for number, part in enumerate(_by_risk(risk[:, k], copies, groups), 1):
                w = (weights * copies)[part]
                with np.errstate(invalid="ignore", divide="ignore"):  # a wholly censored group
                    seen = w @ (state[part] == k) / w.sum()
                    z2 = 1.96**2 * (w @ weights[part]) / w.sum() ** 2
                    reach = np.sqrt(z2 * (np.abs(seen * (1 - seen)) + z2 / 4))
                ends = np.clip((seen + z2 / 2 + np.array([-reach, reach])) / (1 + z2), 0, 1)
                predicted = np.average(risk[part, k], weights=copies[part])
                rows.append((time, label, number, len(part), predicted, seen, *ends))
    return pd.DataFrame(
        rows,
        columns=["time", "state", "group", "subjects", "predicted", "observed", "lower", "upper"],
    )
