"""Plots of estimates, and of how they were reached."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jmjax.api.fit_result import Fit
from jmjax.api.posterior import Posterior
from jmjax.api.ratios import Per
from jmjax.api.result import Result
from jmjax.model.options import Names, choose
from jmjax.plot.shared import (
    Axes,
    check_table,
    one_or_all,
    split_by,
    with_moves,
    without_event_free,
)
from jmjax.report import charts
from jmjax.report.charts import GREY, canvas, colour, finish, plain


def estimates(table: pd.DataFrame, state: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """Draw some estimates with their intervals.

    Estimates at several times are curves with bands, and the differences between groups have their
    own panels.

    Args:
        table: the result of `derive`, `mean_trajectories`, `overall_effect` or `compare_scores`.
        state: the state to draw. With one event or competing causes, the default leaves
            "event-free" out of the probabilities, and shows it alone for the restricted mean.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.estimates(jm.mean_trajectories(fit, [0, 5, 10], by="drug"))
    """
    check_table(table, "jm.derive, jm.mean_trajectories or the like", "estimate", "lower", "upper")
    if table.index.name == "parameter":
        table = table.rename_axis("quantity").reset_index()
    shown = without_event_free(table, state)
    if state is None and "state" in table and "quantity" in table and shown is not table:
        free = table["state"] == "event-free"
        shown = table[free == (table["quantity"] == "restricted mean")] if free.any() else table
    shown = with_moves(shown)
    if "versus" in shown:
        gap = shown["versus"].notna()
        names = shown["group"].astype(str) + np.where(gap, " - " + shown["versus"].astype(str), "")
        shown = shown.assign(group=names, kind=gap.map({True: "difference", False: None}))
    keys = ["quantity", "measure", "marker", "state", "kind"]
    if "time" not in shown or shown["time"].nunique() == 1:
        return _intervals(shown, keys, ax)
    first = [name for name in keys[:-1] if name in shown]
    panels = [x for _, rows in shown.groupby(first, sort=False) for x in split_by(rows, "kind")]
    columns = 3 if "kind" not in shown else 4 if len(panels) > 6 else 2
    axes = canvas(ax, len(panels), columns=columns, size=(4, 2.9))
    for each, (_, rows) in zip(axes, panels, strict=True):
        curves = split_by(rows, "group", "level", "landmark")
        difference = "measure" in rows or "kind" in rows and rows["kind"].notna().all()
        for k, (label, own) in enumerate(curves):
            label = label or (own["group"].iloc[0] if "group" in own else "")
            shade = colour(k + (len(curves) + 1 if difference and "group" in rows else 0))
            charts.band(each, own.sort_values("time"), "estimate", shade, label or None)
        if difference:
            each.axhline(0, color=GREY, lw=0.8)
        what = ", ".join(f"{'state ' * (x == 'state')}{rows[x].iloc[0]}" for x in first)
        y = "difference" if difference else "mean" if "marker" in rows else "estimate"
        if "state" in rows and "quantity" in rows and not difference:
            y = rows["quantity"].iloc[0]
        finish(each, table.attrs.get("time", "time"), y, what)
        if len(curves) > 1 or "group" in rows:
            by = table.attrs.get("by")
            charts.legend_below(each, by and plain(by))
    return one_or_all(axes)


def _intervals(table: pd.DataFrame, keys: list[str], ax: Axes | None) -> Axes:
    """Estimates at one time, as a row each. Groups have a panel for each quantity."""
    panels = split_by(table, *keys) if "versus" in table or "marker" in table else [("", table)]
    axes = canvas(ax, len(panels), 2, (4.4, 1 + 0.25 * max(len(rows) for _, rows in panels)))
    for each, (title, rows) in zip(axes, panels, strict=True):
        labels = [
            x or str(own.iloc[0].get("group", own.iloc[0, 0]))
            for x, own in split_by(rows, *keys, "level", "group", "landmark")
        ]
        places = np.arange(len(rows))[::-1]
        each.hlines(places, rows["lower"], rows["upper"], color=colour(0))
        each.plot(rows["estimate"], places, "s", color=colour(0), ms=5)
        if "difference" in title or "measure" in rows:
            each.axvline(0, color=GREY, lw=0.8)
        each.set(yticks=places, yticklabels=map(plain, labels), ylim=(-0.6, len(rows) - 0.4))
        finish(
            each,
            "estimate, with its interval",
            "group" if "group" in rows else "quantity",
            title or None,
        )
    return one_or_all(axes)


def forest(
    fit: Fit | Posterior | pd.DataFrame,
    *,
    per: Per = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the hazard ratios with their 95% intervals, and write the numbers beside them.

    Args:
        fit: the result of `fit`, `sample` or `load`; or a frame of 95% ratios, from
            `Fit.hazard_ratios` or from `pool` with `per=`.
        per: the steps, as for `Fit.hazard_ratios`.
        labels: your own words for some coefficients, by name or pattern. A step other than 1 is
            added to them, unless they have the word "per".
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.forest(fit)
    """
    ratios = fit if isinstance(fit, pd.DataFrame) else fit.hazard_ratios(per=per)
    check_table(ratios, "hazard_ratios, or jm.pool with per=", "hazard_ratio", "lower", "upper")
    if ratios is fit and per is not None:
        raise ValueError("A frame's ratios have their steps already. Give per= where it is made.")
    if not len(ratios):
        raise ValueError("This model has no covariate or link in its hazards.")
    (axes,) = canvas(ax, size=(5.8, 0.9 + 0.22 * len(ratios)))
    rows = np.arange(len(ratios))[::-1]
    axes.hlines(rows, ratios["lower"], ratios["upper"], color=colour(0))
    axes.plot(ratios["hazard_ratio"], rows, "s", color=colour(0), ms=5)
    axes.axvline(1, color=GREY, lw=0.8)
    axes.set(
        xscale="log",
        yticks=rows,
        yticklabels=map(plain, _labels(ratios, labels or {})),
        ylim=(-0.6, len(rows) - 0.4),
    )
    numbers = ratios[["hazard_ratio", "lower", "upper"]].itertuples(index=False)
    right = axes.secondary_yaxis("right")
    right.set_yticks(rows, ["{:#.3g} ({:#.3g} to {:#.3g})".format(*each) for each in numbers])
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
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


def _labels(ratios: pd.DataFrame, given: Mapping[str, str]) -> list[str]:
    words = {name: str(name) for name in ratios.index}
    for pattern, text in given.items():
        wanted = re.compile(".*".join(map(re.escape, pattern.split("*"))))
        names = [pattern] if pattern in words else list(filter(wanted.fullmatch, words))
        if not names:
            choose("A name in labels", pattern, list(words))
        words |= dict.fromkeys(names, text)
    steps = ratios["per"] if "per" in ratios else np.ones(len(ratios))
    return [
        text + f", per {step:.3g}" * (not (step == 1 or re.search(r"\b[Pp]er\b", text)))
        for text, step in zip(words.values(), steps, strict=True)
    ]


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
    """Draw each chain's draws. Chains that have mixed overlap, and show no trend.

    Args:
        posterior: the result of `sample`.
        parameters: the names or patterns of the parameters to draw. The default is six of them.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> age_alone = jm.Model(None, jm.Hazard("~ age", link=None))
        >>> axes = jm.plot.traces(jm.sample(jax.random.key(0), age_alone, data))
    """
    names = _chosen(posterior, parameters)
    axes = canvas(ax, len(names), size=(3.6, 2.3))
    for each, name in zip(axes, names, strict=True):
        for k, chain in enumerate(posterior.draws[name]):
            each.plot(chain, color=colour(k), lw=0.4, alpha=0.7)
        finish(each, "draw", "value", name)
    return one_or_all(axes)


def history(fit: Fit, parameters: Names | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the optimiser's path: the log-likelihood, if it was computed, and some parameters.

    Args:
        fit: the result of `fit`.
        parameters: the names or patterns of the parameters to draw.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.history(fit, "event:*")
    """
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
    return one_or_all(axes)
