"""Plots of a simulation study, after Morris, White and Crowther (2019)."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jmjax.model.options import choose
from jmjax.plot.shared import Axes, one_or_all
from jmjax.report.charts import GREY, canvas, colour, finish, plain
from jmjax.studies.measures import performance, tidied
from jmjax.studies.results import Study
from jmjax.tables.frames import Frame

Z = 1.959964
MOST_PANELS = 60
DASHES = ("-", "--", ":", "-.")  # so that methods which tie can still be seen


def _rows(study: Study | Frame, parameter: str) -> tuple[pd.DataFrame, list[str], float]:
    """One parameter's rows, the scenarios' factors, and the intervals' coverage."""
    frame = study.long() if isinstance(study, Study) else study
    rows, keys = tidied(frame)
    choose("parameter", parameter, rows["parameter"].unique().tolist())
    rows = rows[rows["parameter"] == parameter].assign(method=rows.get("method", ""))
    rows.attrs = getattr(frame, "attrs", {})
    factors = [name for name in keys if name not in ("method", "parameter")]
    return rows, factors, study._level if isinstance(study, Study) else 0.95


def _measure(
    study: Study | Frame, parameter: str, measure: str
) -> tuple[pd.DataFrame, list[str], float | None]:
    """Its `value` and `error` by scenario and method; the factors; and the value to hope for."""
    rows, factors, level = _rows(study, parameter)
    table = performance(rows, by=factors).reset_index()
    choose("measure", measure, [x.removesuffix("_mcse") for x in table if x.endswith("_mcse")])
    if table[measure].isna().all():
        raise ValueError(f"{parameter!r} has no {measure}. It may need its truth= or its null=.")
    aim = 0.0 if measure in ("bias", "model_se_error") else level if "coverage" in measure else None
    return table.assign(value=table[measure], error=table[f"{measure}_mcse"]), factors, aim


def _scenarios(rows: pd.DataFrame, factors: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's scenario, numbered in order of appearance, and their names."""
    names = [", ".join(f"{k} = {rows[k].iloc[j]}" for k in factors) for j in range(len(rows))]
    place, found = pd.factorize(np.array(names, object))
    return place, list(found)


def _legend_above(ax: Any, methods: list[Hashable]) -> None:
    if len(methods) > 1:
        place = dict(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(methods), 4))
        ax.legend(frameon=False, fontsize="small", **place)


def _ends(rows: pd.DataFrame, measure: str) -> np.ndarray:
    """The lower ends, and then the upper. A share's are Wilson's, which hold near 0 and 1."""
    middle, reach = rows["value"], Z * rows["error"]
    if "coverage" in measure or measure == "power":
        pull = Z**2 / (rows["replicates"] - rows["undefined"])
        middle, reach = (middle + pull / 2) / (1 + pull), np.hypot(reach, pull / 2) / (1 + pull)
    return np.r_[middle - reach, middle + reach]


def lollipop(
    study: Study | Frame, parameter: str, measure: str = "bias", *, ax: Axes | None = None
) -> Axes:
    """Draw one measure for each scenario and method, with its 95% Monte Carlo interval.

    Args:
        study: a `Study`, or a frame as its `long` gives.
        parameter: the quantity.
        measure: a column of the study's table, such as "coverage".
        ax: matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib axes.

    Examples:
        >>> import pandas as pd
        >>> import jmjax as jm
        >>> frame = pd.DataFrame(dict(parameter="b", truth=1, estimate=[0.9, 1.0, 1.4], se=0.2))
        >>> axes = jm.plot.lollipop(frame, "b")
    """
    table, factors, aim = _measure(study, parameter, measure)
    (place, names), methods = _scenarios(table, factors), table["method"].unique().tolist()
    (ax,) = canvas(ax, size=(5, max(0.8 + 0.11 * len(names) * (len(methods) + 1), 1.6)))
    for k, method in enumerate(methods):
        own = (table["method"] == method).to_numpy()
        y, x = place[own] * (len(methods) + 1) + k, table["value"][own]
        ax.hlines(y, aim or 0, x, color=colour(k), lw=1)
        ax.plot(x, y, "o", color=colour(k), ms=4, label=plain(method))
        ax.plot(_ends(table[own], measure), np.r_[y, y], "|", color=colour(k), ms=6)
    ax.axvline(aim or 0, color=GREY, lw=0.8)
    middles = np.arange(len(names)) * (len(methods) + 1) + (len(methods) - 1) / 2
    ax.set_yticks(middles, list(map(plain, names)), fontsize="small")
    ax.set_ylim(middles[-1] + len(methods) / 2 + 0.5, -1)
    _legend_above(ax, methods)
    return finish(ax, f"{measure.replace('_', ' ')} of {parameter}", "")


def nested_loop(
    study: Study | Frame, parameter: str, measure: str = "bias", *, ax: Axes | None = None
) -> Axes:
    """Draw one measure across all the scenarios, with the factors' values below (Rücker and
    Schwarzer, 2014).

    Args:
        study: a `Study`, or a frame as its `long` gives.
        parameter: the quantity.
        measure: a column of the study's table, such as "coverage".
        ax: matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib axes.

    Examples:
        >>> import pandas as pd
        >>> import jmjax as jm
        >>> frame = pd.DataFrame(dict(n=[5, 5, 9, 9], parameter="b", estimate=[0.9, 1.4, 1, 1.1]))
        >>> axes = jm.plot.nested_loop(frame.assign(truth=1), "b")
    """
    table, factors, aim = _measure(study, parameter, measure)
    if not factors:
        raise ValueError("A nested-loop plot needs scenarios. For one, use plot.lollipop.")
    codes = pd.DataFrame(
        {name: pd.factorize(table[name], use_na_sentinel=False)[0] for name in factors}
    )
    place, grid = codes.groupby(factors).ngroup(), codes.drop_duplicates().sort_values(factors)
    methods, edges = table["method"].unique().tolist(), np.arange(len(grid) + 1)
    (ax,) = canvas(ax, size=(5.2, 2.6 + 0.3 * len(factors)))
    for k, method in enumerate(methods):
        own = table["method"] == method
        values = table["value"][own].set_axis(place[own]).reindex(edges[:-1])
        style = dict(color=colour(k), lw=1.6, ls=DASHES[k % len(DASHES)])
        ax.stairs(values, edges, baseline=None, label=plain(method), **style)
    if aim is not None:
        ax.axhline(aim, color=GREY, lw=0.8, zorder=0)
    low, high = ax.get_ylim()
    ticks, unit = [x for x in ax.get_yticks() if low <= x <= high], (high - low) / 7
    for k, name in enumerate(factors, 1):
        floor, levels = low - k * unit, ", ".join(map(str, table[name].unique()))
        steps = floor + 0.35 * unit * grid[name] / max(grid[name].max(), 1)
        ax.stairs(steps, edges, baseline=None, color=GREY, lw=1)
        ax.text(0.05, floor + 0.45 * unit, plain(f"{name}: {levels}"), fontsize="small", color=GREY)
    ax.set(
        xticks=[], yticks=ticks, xlim=(0, len(grid)), ylim=(low - (len(factors) + 0.2) * unit, high)
    )
    _legend_above(ax, methods)
    return finish(ax, "scenario", f"{measure.replace('_', ' ')} of {parameter}")


def zipper(study: Study | Frame, parameter: str, *, ax: Axes | None = None) -> Axes:
    """Draw the zip plot: every replicate's interval, ranked by how far it is from the truth.

    Those that miss are at the top, in another colour. They should begin at the dashed line.

    Args:
        study: a `Study`, or a frame as its `long` gives. To draw some scenarios, pass their rows.
        parameter: the quantity.
        ax: matplotlib axes to draw on, one for each scenario and method.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import pandas as pd
        >>> import jmjax as jm
        >>> frame = pd.DataFrame(dict(parameter="b", truth=1, estimate=[0.9, 1.0, 1.4], se=0.2))
        >>> axes = jm.plot.zipper(frame, "b")
    """
    rows, factors, level = _rows(study, parameter)
    rows = rows[rows["converged"]].dropna(subset=["truth", "estimate", "lower"])
    if not len(rows):
        raise ValueError(f"{parameter!r} has no intervals, or no truth for them to hold.")
    factors, methods = [x for x in factors if rows[x].nunique() > 1], rows["method"].unique()
    groups = (
        [own for _, own in rows.groupby(factors, sort=False, dropna=False)] if factors else [rows]
    )
    if len(groups) * len(methods) > MOST_PANELS:
        raise ValueError(f"That is over {MOST_PANELS} panels. Pass some of the rows of long().")
    columns = len(methods) if len(methods) > 1 else 3
    axes = canvas(ax, len(groups) * len(methods), columns, (2.9, 2.2), sharex=True, sharey=True)
    panels = ((own, own[own["method"] == method], method) for own in groups for method in methods)
    for each, (scenario, own, method) in zip(axes, panels, strict=True):
        gap = own["estimate"] - own["truth"]
        reach = np.where(gap > 0, own["estimate"] - own["lower"], own["upper"] - own["estimate"])
        rank = 100 * (gap.abs() / reach).rank(method="first") / len(own)
        misses = (own["lower"] > own["truth"]) | (own["upper"] < own["truth"])
        ends = own["lower"] - own["truth"], own["upper"] - own["truth"]
        shades = np.where(misses, colour(1), colour(5))
        each.hlines(rank, *ends, colors=shades, lw=0.7, rasterized=True)
        each.axvline(0, color="black", lw=0.8)
        each.axhline(100 * level, color="black", lw=0.8, ls="--")
        title = f"{method}: {1 - misses.mean():.1%} cover".removeprefix(": ")
        title = "\n".join([*filter(None, _scenarios(scenario[:1], factors)[1]), title])
        finish(each, f"{parameter} less its truth", "centile", title).title.set_fontsize("small")
        each.label_outer() if ax is None and len(axes) % columns == 0 else None
    return one_or_all(axes)
