"""Plots. Each is one call that returns matplotlib axes, and draws on `ax` if you pass some."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jmjax.api import check, marker_residuals
from jmjax.api.check import transition_table
from jmjax.api.fit import Fit
from jmjax.api.forecaster import without_reports
from jmjax.api.predict import predict_markers, predict_states
from jmjax.api.prevalence import prevalence_check as prevalence_table
from jmjax.api.result import Result
from jmjax.api.sample import Posterior
from jmjax.build.records import first_records, read_records
from jmjax.errors import DataError, suggest
from jmjax.model.joint import Joint
from jmjax.model.options import Names, choose
from jmjax.model.parameters.layout import read
from jmjax.model.spec import Model
from jmjax.numerics.keys import check_key
from jmjax.numerics.precision import on_host
from jmjax.report import charts
from jmjax.report.charts import GREY, canvas, colour, finish, plain
from jmjax.tables.data import Data
from jmjax.tables.landmark import until
from jmjax.tables.spells import observed_graph

Axes: TypeAlias = Any  # matplotlib's, or an array of them; it is imported only when a plot is made

__all__ = [
    "baselines", "calibration", "forest", "graph", "history", "marker_check", "patient",
    "prevalence_check", "residuals", "states", "traces", "trajectories", "transition_check",
]  # fmt: skip


def _one(axes: Any) -> Axes:
    return axes[0] if len(axes) == 1 else axes


def _model(model: Model | Result) -> Model:
    found = model.model if isinstance(model, Result) else model
    if not isinstance(found, Model):
        raise TypeError(
            f"This plot needs a jm.Model, or a fit or a posterior of one, where it got a "
            f"{type(found).__name__}. Check the order of the arguments."
        )
    return found


def _check_table(table: Any, source: str) -> None:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"This plot takes the table from {source}, not a {type(table).__name__}.")


def _marker(model: Model, name: str | None) -> str:
    names = [marker.name for marker in model._markers]
    choose("marker", name or next(iter(names), None), names)
    return name or names[0]


def patient(
    fit: Result,
    data: Data,
    id: Hashable,
    horizon: float,
    landmark: float | None = None,
    *,
    marker: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One subject's marker and risks from a landmark to the time `horizon`, side by side."""
    model, data = _model(fit), data.subset([id])
    name, time = _marker(model, marker), data._columns.time
    schema = without_reports(fit)._bound.schema
    assert schema is not None
    records = read_records(schema, until(data, landmark, model.graph))
    landmark = float(records.data._end[0]) if landmark is None else landmark
    if not horizon > landmark:
        raise ValueError(f"horizon is a time on the data's scale, after the landmark {landmark:g}.")
    first = min(records.spells.start[0], records.time.min(initial=np.inf))
    levels = predict_markers(fit, data, np.linspace(first, horizon, 40).tolist(), landmark)
    risks = predict_states(fit, data, np.linspace(landmark, horizon, 20).tolist(), landmark)
    left, right = canvas(ax, 2)
    y, family = records.responses[name], schema.responses[name].family
    if family is not None and family._columns:  # a forecast is then for one trial
        y = y / np.maximum(family._known(records.at_visits().values)["trials"], 1)
    own = levels[levels["marker"] == name]
    charts.forecast_marker(left, own, records.time, y, records.censoring.get(name))
    left.axvline(landmark, color=GREY, ls=":", label="landmark")
    shown = model.graph.states[model.graph.form != "multi-state" :]
    for k, state in enumerate(shown, 1):
        charts.band(right, risks[risks["state"] == state], "probability", colour(k), str(state))
    right.set_ylim(0, 1)
    finish(left, time, name, f"Subject {id}", legend=True)
    finish(right, time, "probability", f"Given the history to {landmark:.3g}", legend=True)
    return np.array([left, right])


def states(probabilities: pd.DataFrame, *, time: str = "time", ax: Axes | None = None) -> Axes:
    """Stacked probabilities from `predict_states`, averaged over its subjects, or from
    `population_states`, with a panel for each group. `time` labels the axis."""
    _check_table(probabilities, "jm.predict_states or jm.population_states")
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
    return _one(axes)


def graph(data: Data, model: Model | Result | None = None, *, ax: Axes | None = None) -> Axes:
    """The state graph, with the number of each transition."""
    model = None if model is None else _model(model)
    (axes,) = canvas(ax)
    charts.state_graph(
        axes, transition_table(data, model), (model.graph if model else observed_graph(data)).edges
    )
    axes.set_title(
        "Ends of spells" if data._columns.after else "Transitions observed", fontsize="medium"
    )
    return axes


def trajectories(
    data: Data,
    model: Model | Result,
    *,
    marker: str | None = None,
    most: int = 150,
    ax: Axes | None = None,
) -> Axes:
    """A marker's measurements by the state in which follow-up ends, for `most` subjects each."""
    model = _model(model)
    name = _marker(model, marker)
    records = first_records(model, data)
    spells, y = records.spells, records.responses[name]
    final = np.where(spells.status >= 0, spells.status, spells.state)[
        np.roll(records.data._first, -1)
    ]
    rows = pd.DataFrame(
        {"id": records.subject, "t": records.time, "y": y, "end": final[records.subject]}
    ).dropna()
    axes = canvas(ax, rows["end"].nunique(), sharex=True, sharey=True)
    for each, (end, own) in zip(axes, rows.groupby("end"), strict=True):
        for _, one in own[own["id"].isin(own["id"].unique()[:most])].groupby("id"):
            each.plot(one["t"], one["y"], color=colour(end), alpha=0.25, lw=0.8)
        each.plot(*charts.smooth(own["t"].to_numpy(), own["y"].to_numpy()), color="black", lw=2)
        finish(
            each,
            data._columns.time,
            name,
            f"Last state: {model.graph.states[end]} ({own['id'].nunique():,})",
        )
    return _one(axes)


def baselines(fit: Result, times: Sequence[float] | None = None, *, ax: Axes | None = None) -> Axes:
    """Each baseline hazard, where all covariates and links are 0, with a 95% band."""
    joint, cohort, schema = fit._bound.problem.density, fit._bound.cohort, fit._bound.schema
    if (
        not isinstance(joint, Joint)
        or not joint.events.hazards.proportional.transitions
        or schema is None
    ):
        raise ValueError("This model has no baseline hazards.")
    joint.check_unchanged()
    transitions = joint.events.hazards.proportional.transitions
    axes, owners = canvas(ax, len(transitions)), [joint.events.graph.owners[k] for k in transitions]
    vectors = np.vstack([fit._vector, fit._parameter_draws(400, check_key(None, default=True))])
    for each, owner, transition in zip(axes, owners, transitions.values(), strict=True):
        low, high = cohort.follow_up[transition.reset]
        t = np.linspace(low, high, 201)[1:] if times is None else np.asarray(times, float)
        level = dict(zip(transition.terms.names, transition.places, strict=True)).get("Intercept")
        for k, block in enumerate(transition.blocks):
            with on_host():
                logs = np.array(
                    jax.vmap(
                        lambda v, b=block, f=transition.baseline, t=t: f.log_hazard(
                            read(b, v), jnp.asarray(t)
                        )
                    )(vectors)
                )
                hazard = np.exp(logs + (0 if level is None else vectors[:, level, None]))
            lower, upper = np.quantile(hazard[1:], [0.025, 0.975], 0)
            label = transition.strata and transition.strata.names[k]
            charts.band(
                each,
                pd.DataFrame({"time": t, "y": hazard[0], "lower": lower, "upper": upper}),
                "y",
                colour(k),
                label,
            )
        each.set_yscale("log")
        clock = "time in the state" if transition.reset else schema.time
        finish(each, clock, "baseline hazard", owner, legend=transition.strata is not None)
    return _one(axes)


def forest(fit: Fit | Posterior, *, ax: Axes | None = None) -> Axes:
    """The hazard ratios with their 95% intervals."""
    ratios = fit.hazard_ratios()
    if not len(ratios):
        raise ValueError("This model has no covariate or link in its hazards.")
    (axes,) = canvas(ax, size=(4.6, 0.9 + 0.22 * len(ratios)))
    rows = np.arange(len(ratios))[::-1]
    axes.hlines(rows, ratios["lower"], ratios["upper"], color=colour(0))
    axes.plot(ratios["hazard_ratio"], rows, "s", color=colour(0), ms=5)
    axes.axvline(1, color=GREY, lw=0.8)
    axes.set(
        xscale="log",
        yticks=rows,
        yticklabels=map(plain, ratios.index),
        ylim=(-0.6, len(rows) - 0.4),
    )
    low, high = axes.get_xlim()
    if high < 100 * low:  # too narrow for the powers of 10 to make a scale
        from matplotlib.ticker import MaxNLocator

        wide = np.outer(10.0 ** np.arange(-2, 3), [1, 2, 5] if high > 12 * low else [1, 2, 3, 5, 7])
        even = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
        ticks = wide.ravel() if high > 4 * low else even
        axes.set_xticks(ticks[(ticks >= low) & (ticks <= high)])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    return finish(axes, "hazard ratio, with 95% interval", "term")


def residuals(fit: Result, data: Data | None = None, *, ax: Axes | None = None) -> Axes:
    """For each marker, quantile residuals against fitted values and against a normal's."""
    from scipy.special import ndtri

    markers = list(marker_residuals.residuals(fit, data).groupby("marker", sort=False))
    axes = canvas(ax, 2 * len(markers), columns=2)
    for (left, right), (name, rows) in zip(axes.reshape(-1, 2), markers, strict=True):
        x, y = rows["fitted"].to_numpy(), rows["quantile"].fillna(rows["standardised"]).to_numpy()
        kind = "standardised" if np.array_equal(y, rows["standardised"]) else "quantile"
        left.plot(x, y, ".", color=colour(0), alpha=0.3, ms=3, rasterized=True)
        left.axhline(0, color=GREY, lw=0.8)
        left.plot(*charts.smooth(x, y), color=colour(1), lw=2, label="local mean")
        right.plot(
            ndtri((np.arange(len(y)) + 0.5) / len(y)), np.sort(y), ".", color=colour(0), ms=3
        )
        right.axline((0, 0), slope=1, color=GREY, lw=0.8)
        finish(left, f"fitted {name}", f"{kind} residual", legend=True)
        finish(right, "normal quantile", f"{kind} residual")
    return axes


def marker_check(
    fit: Result, data: Data | None = None, *, groups: int = 10, ax: Axes | None = None
) -> Axes:
    """Each marker's observed and fitted means, in groups of visits by time."""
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
        finish(each, _time(fit), f"mean {name}", legend=True)
    return _one(axes)


def transition_check(
    fit: Result,
    data: Data | None = None,
    times: Sequence[float] | None = None,
    origin: float | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The model's mean transition probabilities against Aalen-Johansen's, with Greenwood bands."""
    table = check.transition_check(fit, data, times, origin)
    pairs = list(table.groupby(["from", "to"], sort=False))
    axes = canvas(ax, len(pairs), size=(3.5, 2.7))
    for k, (each, ((source, target), rows)) in enumerate(zip(axes, pairs, strict=True)):
        charts.band(each, rows, "probability", GREY, "Aalen-Johansen")
        each.plot(rows["time"], rows["model"], color=colour(1), label="model")
        finish(each, _time(fit), "probability", f"From {source} to {target}", legend=not k)
    return _one(axes)


def prevalence_check(
    fit: Result,
    data: Data | None = None,
    times: Sequence[float] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The observed and the expected share of the cohort in each state."""
    states = list(prevalence_table(fit, data, times).groupby("state", sort=False))
    axes = canvas(ax, len(states), size=(3.5, 2.7))
    for k, (each, (state, rows)) in enumerate(zip(axes, states, strict=True)):
        charts.band(each, rows, "observed", GREY, "observed, with 95% band")
        each.plot(rows["time"], rows["expected"], color=colour(1), label="expected")
        finish(each, _time(fit), "prevalence", f"State {state}", legend=not k)
    return _one(axes)


def calibration(table: pd.DataFrame, state: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """The table from `jm.calibration`, with a panel for each time. With one event or competing
    causes, "event-free" is left out unless it is the `state` asked for."""
    _check_table(table, "jm.calibration")
    shown = (
        table[table["state"] != "event-free"] if state is None else table[table["state"] == state]
    )
    if not len(shown):
        raise DataError(f"The table has no state {state!r}. {suggest(state, table['state'])}")
    axes = canvas(ax, shown["time"].nunique(), size=(3.6, 3.4))
    for each, (time, own) in zip(axes, shown.groupby("time"), strict=True):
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
            f"At time {time:g}",
            legend=True,
        )
    return _one(axes)


def _chosen(fit: Result, parameters: Names | None) -> list[str]:
    layout = fit._layout
    if parameters is not None:
        return [layout.names[k] for k in layout.match(parameters)]
    free = fit._bound.problem.coordinates.leaders.tolist()
    first = sorted(
        free, key=lambda k: ("link", "covariate", layout.roles[k]).index(layout.roles[k])
    )
    return [layout.names[k] for k in first[:6]]


def traces(
    posterior: Posterior, parameters: Names | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each chain's draws of some parameters, by name or pattern. The default is six of them."""
    names = _chosen(posterior, parameters)
    axes = canvas(ax, len(names), size=(3.6, 2.3))
    for each, name in zip(axes, names, strict=True):
        for k, chain in enumerate(posterior.draws[name]):
            each.plot(chain, color=colour(k), lw=0.4, alpha=0.7)
        finish(each, "draw", "value", name)
    return _one(axes)


def history(fit: Fit, parameters: Names | None = None, *, ax: Axes | None = None) -> Axes:
    """The optimiser's path: the log-likelihood, if it was computed, and some parameters."""
    path = fit.history
    names = _chosen(fit, parameters)
    if path["log_likelihood"].count() > len(path) / 2:
        names = ["log_likelihood", *(names[:5] if parameters is None else names)]
    axes = canvas(ax, len(names), size=(3.6, 2.3))
    for each, name in zip(axes, names, strict=True):
        each.plot(path.index, path[name], color=colour(0))
        each.axhline(fit.params.get(name, fit.log_likelihood), color=GREY, ls=":")
        each.xaxis.get_major_locator().set_params(integer=True)
        finish(each, "step", "value", name)
    return _one(axes)


def _time(fit: Result) -> str:
    return fit._bound.schema.time if fit._bound.schema else "time"
