"""The plot of the centres' effects."""

import numpy as np

from jmjax.api.result import Result
from jmjax.plot.shared import Axes, one_or_all
from jmjax.report.charts import GREY, canvas, colour, finish, plain

MOST_LABELS = 60


def centres(fit: Result, *, ax: Axes | None = None) -> Axes:
    """A caterpillar plot: each centre's effects in order, with 1.96 posterior SDs on either side.

    Args:
        fit: the result of `fit`, `sample` or `load`, for a model with centres.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> patients["site"] = patients["age"].rank(method="first") // 40
        >>> data = jm.Data(visits, patients, id="id", time="year", stop="years", status="died")
        >>> marker = jm.Marker("albumin ~ year", {"id": "~ 1", "site": "~ 1"})
        >>> axes = jm.plot.centres(jm.fit(jm.Model(marker, None), data))
    """
    means, spreads = fit.centre_effects, fit.centre_effects_sd
    labelled, rows = len(means) <= MOST_LABELS, np.arange(len(means))
    height = 1.2 + 0.13 * len(means) if labelled else 4.0
    axes = canvas(ax, means.shape[1], 3, (3.4, max(height, 2.4)))
    for each, name in zip(axes, means, strict=True):
        mean = means[name].sort_values(kind="stable")
        reach = 1.96 * spreads[name][mean.index]
        each.hlines(rows, mean - reach, mean + reach, color=colour(0), lw=1 if labelled else 0.3)
        each.plot(mean, rows, "s" if labelled else "-", color=colour(0) if labelled else "k", ms=3)
        each.axvline(0, color=GREY, lw=0.8)
        if labelled:
            each.set_yticks(rows, [plain(str(x)) for x in mean.index], fontsize="x-small")
        each.set_ylim(-0.8, len(rows) - 0.2)
        what = str(means.index.name) + ", in order" * (not labelled)
        finish(each, "effect, with 95% interval", what, name)
    return one_or_all(axes)
