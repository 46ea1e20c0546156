"""Plots of forecasts and of their accuracy."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jmjax.api.forecaster import known_at, without_reports
from jmjax.api.predict import predict_markers, predict_states
from jmjax.api.result import Result
from jmjax.binding.records import read_records
from jmjax.plot.shared import (
    Axes,
    check_table,
    marker_in,
    model_in,
    one_or_all,
    split_by,
    with_moves,
    without_event_free,
)
from jmjax.report import charts
from jmjax.report.charts import GREY, canvas, colour, finish
from jmjax.tables.data import Data

MEASURE_NAMES = {
    "auc": "AUC",
    "brier": "Brier score",
    "skill": "Brier skill",
    "concordance": "concordance",
    "integrated_brier": "integrated Brier score",
}


def patient(
    fit: Result,
    data: Data,
    id: Hashable,
    horizon: float,
    landmark: float | None = None,
    *,
    marker: str | None = None,
    ax: Axes | None = None,
    interval: str = "parameters",
) -> Axes:
    """Draw one subject's marker and risks from a landmark onwards, side by side.

    A model with no marker has only the risks.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: the subject's history, alone or among others'.
        id: the subject.
        horizon: the time up to which to forecast.
        landmark: the time at which the forecast is made. The default is the end of their follow-up.
        marker: the marker to draw, if there are several. The default is the first.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.
        interval: "parameters" or "subject", as for `predict_states`. The plot says which it is.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.patient(fit, data, id=2, horizon=12, landmark=4)
    """
    model, data = model_in(fit), data.subset([id])
    name = marker_in(model, marker) if model._markers or marker else None
    plain, time = without_reports(fit), data._columns.time
    schema = plain._bound.schema
    assert schema is not None
    records = read_records(schema, known_at(plain, data, landmark))
    landmark = float(records.data._end[0]) if landmark is None else landmark
    if not horizon > landmark:
        raise ValueError(f"horizon is a time on the data's scale, after the landmark {landmark:g}.")
    risks = predict_states(
        fit, data, np.linspace(landmark, horizon, 20).tolist(), landmark, interval=interval
    )
    axes = canvas(ax, 1 + (name is not None))
    left, right = axes[0], axes[-1]
    if name is not None:
        first = min(records.spells.start[0], records.time.min(initial=np.inf))
        levels = predict_markers(fit, data, np.linspace(first, horizon, 40).tolist(), landmark)
        y, family = records.responses[name], schema.responses[name].family
        if family is not None and family._columns:  # a forecast is then for one trial
            y = y / np.maximum(family._known(records.at_visits().values)["trials"], 1)
        own = levels[levels["marker"] == name]
        charts.forecast_marker(left, own, records.time, y, records.censoring.get(name))
        left.axvline(landmark, color=GREY, ls=":", label="landmark")
        finish(left, time, name, f"Subject {id}", legend=True)
    shown = model.graph.states[model.graph.form != "multi-state" :]
    for k, state in enumerate(shown, 1):
        charts.band(right, risks[risks["state"] == state], "probability", colour(k), str(state))
    right.set_ylim(0, np.clip(1.2 * risks["upper"][risks["state"].isin(shown)].max(), 0.1, 1))
    doubt = (
        "the parameters' uncertainty only"
        if interval == "parameters"
        else "with the subject's own uncertainty"
    )
    title = f"Given the history to {landmark:.3g}\n95% band: {doubt}"
    finish(right, time, "probability", title, legend=True)
    return one_or_all(axes)


def states(probabilities: pd.DataFrame, *, time: str = "time", ax: Axes | None = None) -> Axes:
    """Draw state probabilities over time, stacked.

    Args:
        probabilities: the result of `predict_states`, which is averaged over its subjects, or of
            `population_states`, which gets a panel for each group.
        time: the label of the time axis.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.states(jm.predict_states(fit, data, [4, 6, 8], landmark=4, level=None))
    """
    check_table(probabilities, "jm.predict_states or jm.population_states")
    names = probabilities.columns[: list(probabilities.columns).index("time")]
    by = [name for name in names if name != "id" and probabilities[name].nunique() > 1]
    panels = list(probabilities.groupby(by, sort=False)) if by else [((), probabilities)]
    axes = canvas(ax, len(panels))
    for each, (values, rows) in zip(axes, panels, strict=True):
        charts.layers(each, rows)
        title = ", ".join(f"{name}: {value}" for name, value in zip(by, values, strict=True))
        finish(each, time, "probability", title or None)
    axes[min(len(axes), 3) - 1].legend(
        frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), reverse=True
    )
    return one_or_all(axes)


def calibration(table: pd.DataFrame, state: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """Draw observed against predicted probabilities, with a panel for each landmark and time.

    Args:
        table: the result of `jm.calibration`.
        state: the state to draw. With one event or competing causes, the default leaves out
            "event-free".
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.calibration(jm.calibration(fit, data, times=[7], landmark=4))
    """
    check_table(table, "jm.calibration")
    shown = with_moves(without_event_free(table, state))
    starts = shown.get("landmark", table.attrs.get("landmark", np.nan))
    panels = list(shown.assign(landmark=starts).groupby(["landmark", "time"], dropna=False))
    axes = canvas(ax, len(panels), size=(3.6, 3.4))
    for each, ((landmark, time), own) in zip(axes, panels, strict=True):
        each.axline((0, 0), slope=1, color=GREY, lw=0.8)
        for k, (name, rows) in enumerate(own.groupby("state", sort=False)):
            charts.points(
                each,
                rows["predicted"],
                rows["observed"],
                rows["lower"],
                rows["upper"],
                colour(k),
                str(name),
            )
        each.set(xlim=(-0.02, 1), ylim=(-0.02, 1.02))
        finish(
            each,
            "predicted probability",
            "observed, with 95% interval",
            f"At time {time:g}" + f", from {landmark:g}" * pd.notna(landmark),
            legend=True,
        )
    return one_or_all(axes)


def scores(table: pd.DataFrame, state: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """Draw the scores of forecasts with their intervals, with a panel for each measure.

    Args:
        table: the result of `jm.score`.
        state: the state to draw. With one event or competing causes, the default leaves out
            "event-free".
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.scores(jm.score(fit, data, times=[5, 6, 7], landmark=4))
    """
    check_table(table, "jm.score", "auc_se")
    measures = [name.removesuffix("_se") for name in table if name.endswith("_se")]
    shown = with_moves(without_event_free(table, state))
    axes = canvas(ax, len(measures), size=(3.7, 3))
    # With one horizon from each landmark, there is a curve over the landmarks.
    x = (
        "landmark"
        if "landmark" in table and table.groupby("landmark")["time"].nunique().max() == 1
        else "time"
    )
    curves = split_by(shown, "state", *{"landmark"} - {x})
    for each, name in zip(axes, measures, strict=True):
        for k, (label, rows) in enumerate(curves):
            at = rows[x] + (k - (len(curves) - 1) / 2) * 0.015 * np.ptp(shown[x])
            each.plot(at, rows[name], color=colour(k), lw=0.8)
            ends = rows[f"{name}_lower"], rows[f"{name}_upper"]
            charts.points(each, at, rows[name], *ends, colour(k), label or None)
        finish(each, x, MEASURE_NAMES[name], legend=len(curves) > 1 and each is axes[0])
    return one_or_all(axes)


def roc(table: pd.DataFrame, state: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """Draw ROC curves, with a panel for each state and some thresholds marked.

    Args:
        table: the result of `jm.roc`.
        state: the state to draw. With one event or competing causes, the default leaves out
            "event-free".
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.roc(jm.roc(fit, data, times=[7], landmark=4))
    """
    check_table(table, "jm.roc", "sensitivity")
    panels = list(with_moves(without_event_free(table, state)).groupby("state", sort=False))
    axes = canvas(ax, len(panels), size=(3.7, 3.6))
    for each, (name, own) in zip(axes, panels, strict=True):
        each.axline((0, 0), slope=1, color=GREY, lw=0.8)
        curves = split_by(own, "landmark", "time")
        for k, (label, rows) in enumerate(curves):
            rows = rows.sort_values("threshold")
            x, y, cuts = rows[["specificity", "sensitivity", "threshold"]].to_numpy().T
            x = 1 - x
            each.plot(x, y, color=colour(k), label=label or f"at {rows['time'].iloc[0]:g}")
            # Evenly along the curve, and at other places on each.
            places = 2 * (np.arange(3) + (k + 1) / (len(curves) + 1)) / 3
            for j in np.unique(np.argmin(np.abs((x + y)[:, None] - places), 0)):
                if np.isfinite(cuts[j] + x[j] + y[j]):
                    each.plot(x[j], y[j], "o", color=colour(k), ms=4)
                    style = dict(textcoords="offset points", fontsize="x-small", color=colour(k))
                    each.annotate(f"{cuts[j]:.2g}", (x[j], y[j]), (4, -9), **style)
        each.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
        finish(each, "1 - specificity", "sensitivity", name, legend=True)
    return one_or_all(axes)
