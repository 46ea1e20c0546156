"""The plot of latent classes."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jmjax.api.arguments import check_times
from jmjax.api.forecaster import bound_model
from jmjax.api.group_means import read_by_hazards
from jmjax.api.predict import forecast_labels, read_by_markers
from jmjax.api.result import Result
from jmjax.api.standardise import Standardised
from jmjax.binding.records import Records
from jmjax.forecast.grid import Splits
from jmjax.forecast.of_markers import MarkerMeans
from jmjax.forecast.of_states import StateChances
from jmjax.forecast.population import POINTS, Population
from jmjax.forecast.quantity import Quantity
from jmjax.model.mixture import Mixture
from jmjax.numerics.arrays import Array
from jmjax.numerics.precision import on_host
from jmjax.plot.shared import Axes, model_in, one_or_all, time_of
from jmjax.report.charts import canvas, colour, finish
from jmjax.tables.data import Data


def classes(
    fit: Result,
    data: Data | None = None,
    times: Sequence[float] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Each latent class's mean trajectory of each marker, and its chance of each state.

    They are averaged over the population's effects, and over the covariates of the class's members.
    A trajectory is as if nobody left, so by default it ends where 95% of the class's visits have
    been made.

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
        >>> classes = jm.Classes(2, vary=["albumin:Intercept", "albumin:year", "event:Intercept"])
        >>> model = jm.Model(jm.Marker("albumin ~ year"), jm.Hazard(link=None), classes=classes)
        >>> axes = jm.plot.classes(jm.fit(model, data))
    """
    model = model_in(fit)
    joint = bound_model(fit, "describe its classes", bool(model.hazards))
    chances = fit.class_probabilities(data).to_numpy()
    records = cast(Records, (fit if data is None else fit._on(data))._bound.records)
    labels, graph = forecast_labels(joint) if model.markers else None, joint.events.graph
    states = list(enumerate(graph.states))[graph.form != "multi-state" :]
    axes = canvas(ax, len(joint.markers.members) + len(states), size=(3.9, 3))
    first = min(records.spells.start.min(), records.time.min(initial=np.inf))
    last = max(records.spells.stop.max() * bool(graph.edges), records.time.max(initial=-np.inf))
    t = np.linspace(first, last, 41) if times is None else check_times(times, None)
    with on_host():
        start = None if model.entry == "truncated" else float(records.spells.start.min())
        needed = read_by_markers(joint) | read_by_hazards(fit)
        cohort = Standardised(fit, data, needed, start=start, events=bool(states))
        entrants, later = cohort.entrants, np.maximum(t, cohort.origins[0])
        members = chances * entrants.units.weights[:, None]

        population = Population(cohort.joint.one_class)

        def mean(quantity: Quantity, k: int) -> Array:
            vector = cast(Mixture, joint.classes).vectors(fit._vector)[k]
            each = population.means(quantity, vector[None], cohort.profiles[0], POINTS // 4)[0]
            return np.average(each, 0, np.bincount(entrants.which, members[:, k]))

        for k, share in enumerate(members.sum(0) / members.sum()):
            style = dict(color=colour(k), label=f"class {k + 1} ({share:.0%})")
            if labels is not None:
                order = np.argsort(records.time)
                made = np.cumsum(members[records.subject[order], k])
                end = records.time[order][np.searchsorted(made, 0.95 * made[-1])]
                shown, means = (
                    (t <= end) | (times is not None),
                    mean(MarkerMeans(t), k),
                )
                for each, (_, rows) in zip(
                    axes, labels.groupby("marker", sort=False), strict=False
                ):
                    # An ordinal marker is drawn as its mean level, from 0.
                    scores = np.arange(len(rows)) if len(rows) > 1 else np.ones(1)
                    each.plot(t[shown], means[shown][:, rows.index] @ scores, **style)
            risks = mean(StateChances(later, Splits.of(1)), k) if states else t
            for each, (column, _) in zip(axes[len(joint.markers.members) :], states, strict=True):
                each.plot(later, risks[:, column], **style)
    titles = [("mean", x.name) for x in joint.markers.members] + [
        ("probability", x) for _, x in states
    ]
    for each, (y, title) in zip(axes, titles, strict=True):
        finish(each, time_of(fit), y, title, legend=each is axes[0])
    return one_or_all(axes)
