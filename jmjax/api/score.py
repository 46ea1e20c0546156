"""The accuracy of forecasts under censoring: scores, their differences and ROC curves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_times, generative
from jmjax.api.observation import Causes
from jmjax.api.outcomes import (
    UNSEEN_REMEDY,
    Forecaster,
    Landmarks,
    Outcomes,
    each_horizon,
    followed_until,
    model_of,
    states_at,
)
from jmjax.api.predict import predict_states
from jmjax.api.result import Result
from jmjax.assess.accuracy import Flags, Horizon, Measure
from jmjax.model.options import Names, choose, listed
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Times
from jmjax.report.estimates import limits
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame
from jmjax.tables.spells import code_spells

# Each measure, with the scale on which its interval is symmetric.
MEASURES = {
    "auc": "logit",
    "brier": "logit",
    "skill": "identity",
    "concordance": "logit",
    "integrated_brier": "logit",
}
MOST_THRESHOLDS = 500


def _checked(measures: Names) -> list[str]:
    for name in listed(measures):
        choose("A measure", name, MEASURES)
    return list(dict.fromkeys(listed(measures)))


def _measured(name: str, outcomes: Outcomes, time: float, k: int, forecaster: int = 0) -> Measure:
    """One measure, for the state with the index k."""
    (horizon, state), graph = outcomes.at(time, k), outcomes.graph
    risk = outcomes.risk(time, forecaster)[:, k]
    if name == "integrated_brier":
        grid = outcomes.grid[outcomes.grid <= time]
        gaps = np.diff([outcomes.landmark, *grid, time]) / (time - outcomes.landmark or 1)
        values, influences = zip(
            *(_measured("brier", outcomes, each, k, forecaster) for each in grid.tolist()),
            strict=True,
        )
        weights = (gaps[1:] + gaps[:-1]) / 2  # the score is 0 at the landmark
        return Measure(float(weights @ values), weights @ influences)
    if name != "concordance":
        return getattr(horizon, name)(risk, state == k)
    if graph.form != "multi-state" and k == 0:  # the time to any event
        return horizon.concordance(-risk, outcomes.final != 0)
    return horizon.concordance(risk, (outcomes.final == k) & graph.absorbing[k])


def _with_limits(
    name: str, found: Measure, outcomes: Outcomes, level: float, scale: str
) -> dict[str, float]:
    se = found.se(outcomes.units)
    lower, upper = map(float, limits(np.array(found.value), np.array(se), level, scale))
    return {name: found.value, f"{name}_se": se, f"{name}_lower": lower, f"{name}_upper": upper}


def _frame(rows: list[dict[str, Any]], landmark: Landmarks) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    return frame if np.ndim(landmark) else frame.drop(columns="landmark")


def score(
    fit: Result | Model,
    data: Data,
    times: Sequence[float] | Times,
    landmark: Landmarks,
    *,
    predictions: Frame | None = None,
    ahead: bool = False,
    measures: Names = (),
    censoring: str | None = None,
    level: float = 0.95,
    verification: str | None = None,
) -> pd.DataFrame:
    """How well the forecasts from a landmark match what happened, by time and state.

    Censoring is met by inverse-probability weights. The standard errors allow for estimating those,
    and take the forecasts as fixed. For a cause, the controls are all who have not had it.

    On a state graph, those in each state at the landmark are scored on their own, and a column
    `from` names that state. If causes may be misclassified, only the verified ones are scored,
    weighted by one over their chance of being checked.

    Args:
        fit: the result of `fit`, `sample` or `load`. With `predictions`, a model will do.
        data: the subjects to forecast, with what became of them.
        times: the times at which the forecasts are scored.
        landmark: the time at which the forecasts are made, or a list of such times. Each is scored
            at the `times` that come after it.
        predictions: forecasts to score in place of the fit's own, in the layout of
            `predict_states`. They may leave states out. For several landmarks they need a column
            `landmark`.
        ahead: whether `times` are horizons from each landmark, and not on the data's scale.
        measures: besides the usual ones, "concordance" or "integrated_brier". Each runs from the
            landmark to the row's time. A state that can be entered and left has no concordance.
        censoring: a formula of the covariates on which censoring depends, for a Cox model. They are
            read at the landmark. The default is Kaplan-Meier's estimate, which has none.
        level: the coverage of the intervals.
        verification: with misclassified causes, a formula of the covariates on which the chance of
            a check depends, besides the cause that was reported. They are read at the landmark.

    Returns:
        A frame with `time`, `state`, `at_risk` at the landmark, the `cases` seen, `auc` (`nan` with
        no case or no control), `brier`, the `observed` and the mean `predicted` probability, and
        `accuracy`: how often the likeliest state was the true one. `null_brier` is the Brier score
        with no covariates, and `skill` is 1 - `brier` / `null_brier`. Each measure also has columns
        such as `auc_se`, `auc_lower` and `auc_upper`. Several landmarks add `landmark`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.score(fit, data, times=[7], landmark=4)[["state", "auc", "auc_se", "brier"]].round(3)
                state   auc  auc_se  brier
        0  event-free  0.86   0.035  0.097
        1       event  0.86   0.035  0.097
    """
    names, rows = _checked(["auc", "brier", "skill", *listed(measures)]), []
    model, source = model_of(fit, predictions), fit if predictions is None else predictions
    options = censoring, verification, "integrated_brier" in names
    for outcomes, time, keys in each_horizon(
        model, [source], data, times, landmark, ahead, *options
    ):
        (every, seen), risk = outcomes.at(time), outcomes.risk(time)
        right = np.where(np.isnan(risk.sum(1)), np.nan, risk.argmax(1) == seen)
        for k, label in outcomes.states:
            horizon, state = outcomes.at(time, k)
            case = state == k
            found: dict[str, float] = {}
            for name in names:
                measure = _measured(name, outcomes, time, k)
                found |= _with_limits(name, measure, outcomes, level, MEASURES[name])
            row = dict(
                state=label,
                at_risk=len(case),
                cases=int(np.sum(case & horizon.known)),
                auc=found["auc"],
                brier=found["brier"],
                observed=horizon.mean(case).value,
                predicted=np.average(risk[:, k], weights=horizon.copies),
                accuracy=every.mean(right).value,
                null_brier=horizon.null_brier(case).value,
            )
            rows.append(keys | row | found)
    return _frame(rows, landmark)


def compare_scores(
    first: Forecaster,
    second: Forecaster,
    data: Data,
    times: Sequence[float] | Times,
    landmark: Landmarks,
    *,
    model: Model | None = None,
    ahead: bool = False,
    measures: Names = ("auc", "brier"),
    censoring: str | None = None,
    level: float = 0.95,
    verification: str | None = None,
) -> pd.DataFrame:
    """The paired difference between two forecasts' scores, on the same subjects.

    Args:
        first: a fit, a posterior, or anyone's predictions in the layout of `predict_states`.
        second: another of those.
        data: the subjects to forecast, with what became of them.
        times: the times at which the forecasts are scored.
        landmark: the time at which the forecasts are made, or a list of such times.
        model: if neither is a fit, a model that names the states.
        ahead: whether `times` are horizons from each landmark, and not on the data's scale.
        measures: any of "auc", "brier", "skill", "concordance" and "integrated_brier".
        censoring: a formula of the covariates on which censoring depends, as for `score`.
        level: the coverage of the intervals.
        verification: with misclassified causes, as for `score`.

    Returns:
        A frame with `time`, `state`, `measure`, the `first` and the `second` score, the `estimate`
        of the first less the second, its `se`, `lower`, `upper` and `p`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> age_alone = jm.fit(jm.Model(None, jm.Hazard("~ age", link=None)), data)
        >>> gains = jm.compare_scores(fit, age_alone, data, times=[7], landmark=4)
        >>> gains.query("state == 'event'")[["measure", "estimate", "lower", "upper"]].round(2)
          measure  estimate  lower  upper
        2     auc      0.21   0.08   0.34
        3   brier     -0.04  -0.07  -0.01
    """
    names, rows = _checked(measures), []
    fits = [each.model for each in (first, second) if isinstance(each, Result)]
    if not fits and model is None:
        raise TypeError("To compare two sets of predictions, pass a model= that names the states.")
    # If either model knows that causes are misreported, both are scored on the verified ones.
    fullest = model or max(fits, key=lambda each: bool(getattr(each, "misclassification", None)))
    model = generative(fullest, "be scored")
    asked = data, times, landmark, ahead, censoring, verification, "integrated_brier" in names
    for outcomes, time, keys in each_horizon(model, [first, second], *asked):
        for (k, label), name in ((each, name) for each in outcomes.states for name in names):
            one, other = (_measured(name, outcomes, time, k, which) for which in (0, 1))
            gap = _with_limits("estimate", one.minus(other), outcomes, level, "identity")
            estimate, se = gap["estimate"], gap["estimate_se"]
            rows.append(
                keys
                | dict(state=label, measure=name, first=one.value, second=other.value)
                | {key.removeprefix("estimate_"): x for key, x in gap.items()}
                | dict(p=math.erfc(abs(estimate) / se / math.sqrt(2)) if se > 0 else np.nan)
            )
    return _frame(rows, landmark)


def _share(
    name: str, horizon: Horizon, chosen: Flags, among: Flags, outcomes: Outcomes, level: float
) -> dict[str, float]:
    """All or none has no standard error to speak of, so it gets the exact binomial limit."""
    found = _with_limits(name, horizon.share(chosen, among), outcomes, level, "logit")
    if len(set(chosen[known := among & horizon.known])) == 1 and np.isfinite(found[name]):
        end = float(((1 - level) / 2) ** (1 / outcomes.units.effective_size(known)))
        ends = (end, 1.0) if chosen[known][0] else (0.0, 1 - end)
        found |= dict(zip((f"{name}_lower", f"{name}_upper"), ends, strict=True))
    return found


def roc(
    fit: Result | Model,
    data: Data,
    times: Sequence[float] | Times,
    landmark: Landmarks,
    *,
    thresholds: Sequence[float] | None = None,
    predictions: Frame | None = None,
    ahead: bool = False,
    censoring: str | None = None,
    level: float = 0.95,
    verification: str | None = None,
) -> pd.DataFrame:
    """ROC curves: how well "the forecast is at least this threshold" picks out each state.

    Args:
        fit: the result of `fit`, `sample` or `load`. With `predictions`, a model will do.
        data: the subjects to forecast, with what became of them.
        times: the times at which the forecasts are scored.
        landmark: the time at which the forecasts are made, or a list of such times.
        thresholds: probabilities. The default is every forecast that was made, or 500 of them.
        predictions: forecasts to score in place of the fit's own, as for `score`.
        ahead: whether `times` are horizons from each landmark, and not on the data's scale.
        censoring: a formula of the covariates on which censoring depends, as for `score`.
        level: the coverage of the intervals.
        verification: with misclassified causes, as for `score`.

    Returns:
        A frame with `time`, `state`, `threshold`, and the `sensitivity`, `specificity`, and
        positive and negative predictive values `ppv` and `npv`, each with columns such as
        `sensitivity_se`, `sensitivity_lower` and `sensitivity_upper`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> curve = jm.roc(fit, data, times=[7], landmark=4, thresholds=[0.2])
        >>> curve.query("state == 'event'")[["sensitivity", "specificity", "ppv"]].round(2)
           sensitivity  specificity   ppv
        1         0.69          0.8  0.42
    """
    model, source = model_of(fit, predictions), fit if predictions is None else predictions
    cuts, rows = None if thresholds is None else np.atleast_1d(thresholds).astype(float), []
    if cuts is not None and not np.all((cuts >= 0) & (cuts <= 1)):
        raise ValueError(f"thresholds are probabilities, from 0 to 1, not {thresholds!r}.")
    asked = data, times, landmark, ahead, censoring, verification
    for outcomes, time, keys in each_horizon(model, [source], *asked):
        for k, label in outcomes.states:
            (horizon, state), risk = outcomes.at(time, k), outcomes.risk(time)[:, k]
            made = np.unique(risk)
            made = made[
                np.unique(np.linspace(0, len(made) - 1, MOST_THRESHOLDS).round().astype(int))
            ]
            for cut in np.append(made, np.inf) if cuts is None else cuts:
                case, flagged = state == k, risk >= cut
                row = keys | dict(state=label, threshold=cut)
                pairs = dict(sensitivity=(flagged, case), specificity=(~flagged, ~case))
                pairs |= dict(ppv=(case, flagged), npv=(~case, ~flagged))
                for name, (chosen, among) in pairs.items():
                    row |= _share(name, horizon, chosen, among, outcomes, level)
                rows.append(row)
    return _frame(rows, landmark)


def state_accuracy(
    fit: Result, data: Data, times: Sequence[float] | Times, landmark: float
) -> pd.Series:
    """How often the likeliest state is the true one: the measure of Laplante et al.

    A subject is judged at each time, or at their censoring if that is sooner. So it needs no
    weights, but it uses the censoring times.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: the subjects to forecast, with what became of them.
        times: the times at which the forecasts are scored.
        landmark: the time at which the forecasts are made.

    Returns:
        The share of subjects, by time.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.state_accuracy(fit, data, times=[7], landmark=4).round(2).tolist()
        [0.87]
    """
    if not isinstance(fit, Result) or landmark is None:
        raise TypeError("state_accuracy needs a fit or a posterior, and one landmark for everyone.")
    asked, graph = check_times(times, landmark), generative(fit.model, "be scored").graph
    data._refuse_unwatched("a score", UNSEEN_REMEDY)
    landmark = float(data._known(landmark))
    times = np.maximum(data._known(np.atleast_1d(times)), landmark)
    # The forecast at each censoring time is interpolated from a fine grid.
    grid = np.unique(np.concatenate([np.linspace(landmark, times.max(), 41), times]))
    forecast = predict_states(fit, data, grid.tolist(), landmark, level=None)
    spells, ids = code_spells(data, graph), pd.Index(forecast["id"].unique())
    place = pd.Index(data.ids).get_indexer(ids)
    end, broken = followed_until(data, spells, landmark)
    censored = broken | ~graph.absorbing[spells.reached[np.roll(data._first, -1)]]
    limit = np.where(censored, end, np.inf)[place]
    chances = forecast["probability"].to_numpy().reshape(len(ids), len(grid), -1)
    causes = Causes(generative(fit.model, "be scored"), data, spells, place, data, None)
    found, rows = {}, np.arange(len(ids))
    for name, time in zip(asked.tolist(), times, strict=True):
        position = np.interp(np.minimum(time, limit), grid, np.arange(len(grid)))
        low, part = position.astype(int), (position % 1)[:, None]
        likeliest = np.argmax(
            (1 - part) * chances[rows, low]
            + part * chances[rows, np.minimum(low + 1, len(grid) - 1)],
            1,
        )
        weights = data._weights[place]
        seen = states_at(data, spells, np.where(broken, np.minimum(end, time), time))[place]
        seen, checks = causes.by(time, seen, weights, True)
        found[name] = np.average(likeliest == seen, weights=weights * checks.weights)
    return pd.Series(found, name="accuracy").rename_axis("time")
