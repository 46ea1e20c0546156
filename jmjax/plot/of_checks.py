"""Plots that check a fit against its data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmjax.api import check, marker_residuals
from jmjax.api.fit_result import Fit
from jmjax.api.prevalence import prevalence_check as prevalence_table
from jmjax.api.proportionality import Drifts
from jmjax.api.result import Result
from jmjax.api.transition_check import transition_check as transition_table
from jmjax.plot.shared import Axes, check_table, model_in, one_or_all, time_of
from jmjax.report import charts
from jmjax.report.charts import GREY, canvas, colour, finish
from jmjax.report.progress import working
from jmjax.tables.data import Data

AXES_OF_CHECKS = {
    "distribution": (None, "share at or below"),
    "mean": ("time", "mean"),
    "sd": ("time", "standard deviation"),
    "variogram": ("time between visits", "variogram"),
    "events": ("time", "cumulative hazard"),
}


def residuals(
    fit: Result, data: Data | None = None, *, effects: str = "draw", ax: Axes | None = None
) -> Axes:
    """Draw each marker's quantile residuals against its fitted values, and against a normal's.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        effects: as for `jm.residuals`.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.residuals(fit, effects="draw")
    """
    from scipy.special import ndtri

    table = marker_residuals.residuals(fit, data, effects=effects)
    markers = list(table.groupby("marker", sort=False))
    shrunk = effects == "mean" and fit._bound.problem.effects
    caution = "Shrinkage can add a rising trend here.\nTo remove it, leave out effects=."
    axes = canvas(ax, 2 * len(markers), columns=2)
    for (left, right), (name, rows) in zip(axes.reshape(-1, 2), markers, strict=True):
        x, y = rows["fitted"].to_numpy(), rows["quantile"].fillna(rows["standardised"]).to_numpy()
        alike = effects == "mean" and np.array_equal(y, rows["standardised"])
        kind = "standardised" if alike else "quantile"
        left.plot(x, y, ".", color=colour(0), alpha=0.3, ms=3, rasterized=True)
        left.axhline(0, color=GREY, lw=0.8)
        left.plot(*charts.smooth(x, y), color=colour(1), lw=2, label="local mean")
        right.plot(
            ndtri((np.arange(len(y)) + 0.5) / len(y)), np.sort(y), ".", color=colour(0), ms=3
        )
        right.axline((0, 0), slope=1, color=GREY, lw=0.8)
        finish(left, f"fitted {name}", f"{kind} residual", caution if shrunk else None, True)
        finish(right, "normal quantile", f"{kind} residual")
    return axes


def marker_check(
    fit: Result, data: Data | None = None, *, groups: int = 10, ax: Axes | None = None
) -> Axes:
    """Draw each marker's observed and fitted means over time.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        groups: how many groups of equal size to make of the visits, by their time.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.marker_check(fit)
    """
    markers = list(
        marker_residuals.marker_check(fit, data, groups=groups).groupby("marker", sort=False)
    )
    axes = canvas(ax, len(markers))
    for each, (name, rows) in zip(axes, markers, strict=True):
        charts.points(
            each,
            rows["time"],
            rows["observed"],
            rows["lower"],
            rows["upper"],
            "black",
            "observed, with 95% interval",
        )
        each.plot(rows["time"], rows["fitted"], "x-", color=colour(1), label="fitted")
        finish(each, time_of(fit), f"mean {name}", legend=True)
    return one_or_all(axes)


def transition_check(
    fit: Result,
    data: Data | None = None,
    times: Sequence[float] | None = None,
    origin: float | None = None,
    *,
    ferrer: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Aalen-Johansen's steps, against the curve and the band that the model expects of them.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        times: the times at which to draw. The default covers the follow-up.
        origin: the time from which the probabilities run. The default is the first entry.
        ferrer: whether to add the curve of Ferrer et al., dashed: see `jm.transition_check`.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.transition_check(fit)
    """
    table = transition_table(fit, data, times, origin, ferrer=ferrer)
    own = (fit if data is None else fit._on(data))._bound.records
    assert own is not None
    steps = check.aalen_johansen(own.data, model_in(fit), None, origin).set_index(["from", "to"])
    pairs = list(table.groupby(["from", "to"], sort=False))
    axes = canvas(ax, len(pairs), size=(3.5, 2.7))
    for k, (each, ((source, target), rows)) in enumerate(zip(axes, pairs, strict=True)):
        band = rows.assign(lower=rows["expected_lower"], upper=rows["expected_upper"])
        charts.band(
            each, band.sort_values("time"), "expected", colour(1), "expected, with 95% band"
        )
        seen = steps[steps.index.isin([(source, target)])]
        seen = pd.concat([seen[seen["time"] < rows["time"].max()], rows.nlargest(1, "time")])
        each.step(
            seen["time"], seen["probability"], "k", lw=1, where="post", label="Aalen-Johansen"
        )
        if ferrer:
            style = dict(color=colour(0), lw=0.9, label="subjects' mean")
            each.plot(rows["time"], rows["model"], "--", **style)
        finish(each, time_of(fit), "probability", f"From {source} to {target}", legend=not k)
    return one_or_all(axes)


def predictive_check(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the data's curves over the bands of simulated cohorts, with a panel for each.

    Args:
        table: the result of `jm.predictive_check`.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.predictive_check(jm.predictive_check(jax.random.key(0), fit))
    """
    check_table(table, "jm.predictive_check", "check", "expected")
    panels = list(table.groupby(["check", "of"], sort=False))
    axes = canvas(ax, len(panels), columns=4 if len(panels) > 6 else 3, size=(3.3, 2.6))
    for k, (each, ((kind, name), rows)) in enumerate(zip(axes, panels, strict=True)):
        charts.band(each, rows.assign(time=rows["x"]), "expected", colour(1), "simulated")
        each.plot(rows["x"], rows["observed"], "k.-", lw=0.8, ms=4, label="observed")
        x, y = AXES_OF_CHECKS[kind]
        x = table.attrs.get("time", x) if x == "time" else x or name
        finish(each, x, y, f"{name}: p = {rows['p'].iloc[0]:.2g}", legend=not k)
    return one_or_all(axes)


def prevalence_check(
    fit: Result,
    data: Data | None = None,
    times: Sequence[float] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the observed and the expected share of the cohort in each state.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        times: the times at which to draw. The default covers the follow-up.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.prevalence_check(fit)
    """
    states = list(prevalence_table(fit, data, times).groupby("state", sort=False))
    axes = canvas(ax, len(states), size=(3.5, 2.7))
    for k, (each, (state, rows)) in enumerate(zip(axes, states, strict=True)):
        charts.band(each, rows, "observed", GREY, "observed, with 95% band")
        each.plot(rows["time"], rows["expected"], color=colour(1), label="expected")
        finish(each, time_of(fit), "prevalence", f"State {state}", legend=not k)
    return one_or_all(axes)


def proportionality(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw each hazard's coefficients and links against time, with 95% bands.

    A curve is a spline, one Newton step from the fit. The dotted line is the fit's constant.

    Args:
        fit: from `fit`, or from `load` with its data.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.proportionality(fit)
    """
    with working("Checking proportionality"):
        drifts = Drifts(fit, "spline")
    axes, schema = canvas(ax, len(drifts.coefficients), size=(3.6, 2.7)), fit._bound.schema
    for each, name in zip(axes, drifts.coefficients, strict=True):
        charts.band(
            each,
            drifts.curve(name, np.linspace(drifts.span[0], drifts.span[1], 100)),
            "estimate",
            colour(0),
        )
        each.axhline(fit.params[name], color=GREY, ls=":")
        finish(each, schema and schema.time, "coefficient", name)
    return one_or_all(axes)
