"""Plots of the data."""

import numpy as np
import pandas as pd

from jmjax.api.check import transition_table
from jmjax.api.result import Result
from jmjax.binding.records import first_records
from jmjax.model.spec import Model
from jmjax.plot.shared import Axes, marker_in, model_in, one_or_all
from jmjax.report import charts
from jmjax.report.charts import canvas, colour, finish
from jmjax.tables.data import Data
from jmjax.tables.spells import observed_graph


def graph(data: Data, model: Model | Result | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the state graph, with the number of each transition.

    Args:
        data: the subjects.
        model: a model or a fit, which names the states. The default is those in the data.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> columns = dict(id="id", time="year", stop="years", status="status", censored="alive")
        >>> data = jm.Data(visits, patients, **columns)
        >>> axes = jm.plot.graph(data)
    """
    model = None if model is None else model_in(model)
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
    """Draw a marker's measurements, with a panel for each state in which follow-up ends.

    Args:
        data: the subjects.
        model: a model or a fit, which names the marker and the states.
        marker: the marker to draw, if there are several. The default is the first.
        most: how many subjects a panel shows at most.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.trajectories(data, model)
    """
    model = model_in(model)
    name = marker_in(model, marker)
    records = first_records(model, data)
    spells, y = records.spells, records.responses[name]
    final = spells.reached[np.roll(records.data._first, -1)]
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
    return one_or_all(axes)
