"""The drawing behind `jm.plot`, from plain frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmjax.numerics.arrays import Array

# Okabe and Ito's palette, which stays distinct to readers with any kind of colour vision.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#F0E442")
GREY = "#777777"
LEGEND_DROP, LEGEND_WIDTH = 30, 52  # points below the axes, and characters in a row


def colour(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def plain(text: Any) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def canvas(
    ax: Any,
    count: int = 1,
    columns: int = 3,
    size: tuple[float, float] = (4.2, 3.2),
    **sharing: Any,
) -> Any:
    """An array of `count` axes: the user's, or new ones."""
    if ax is not None:
        axes = np.ravel(np.array(ax, dtype=object))
        if len(axes) != count:
            raise ValueError(f"This plot needs {count} axes, not {len(axes)}.")
        return axes
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib: install jmjax with the extra [plot].") from None
    columns = min(columns, count)
    rows = -(-count // columns)
    scale = 1.35 if count == 1 else 1
    shape = size[0] * columns * scale, size[1] * rows * scale
    _, axes = plt.subplots(
        rows, columns, figsize=shape, squeeze=False, layout="constrained", **sharing
    )
    for spare in axes.ravel()[count:]:
        spare.remove()
    for each in axes.ravel()[:count]:
        each.spines[["top", "right"]].set_visible(False)
    return axes.ravel()[:count]


def finish(ax: Any, x: Any, y: Any, title: Any = None, legend: bool = False) -> Any:
    ax.set(xlabel=plain(x), ylabel=plain(y))
    if title is not None:
        ax.set_title(plain(title), fontsize="medium")
    if legend:
        legend_below(ax)
    return ax


def legend_below(ax: Any, title: str | None = None) -> None:
    """Under the axis's label, where it covers no data."""
    from matplotlib.transforms import offset_copy

    longest = max(map(len, ax.get_legend_handles_labels()[1]), default=0)
    under = offset_copy(ax.transAxes, ax.figure, y=-LEGEND_DROP, units="points")
    place = dict(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=under)
    sizes = dict(fontsize="small", title_fontsize="small", columnspacing=1)
    ax.legend(
        ncols=max(LEGEND_WIDTH // (longest + 7), 1), title=title, frameon=False, **place, **sizes
    )


def band(
    ax: Any, rows: pd.DataFrame, y: str, shade: str, label: Any = None, step: bool = False
) -> None:
    """A curve over time with its interval."""
    style = {"drawstyle": "steps-post"} if step else {}
    ax.plot(rows["time"], rows[y], color=shade, label=label and plain(label), **style)
    ax.fill_between(
        rows["time"],
        rows["lower"],
        rows["upper"],
        color=shade,
        alpha=0.18,
        lw=0,
        step="post" if step else None,
    )


def points(ax: Any, x: Any, y: Any, lower: Any, upper: Any, shade: str, label: Any = None) -> None:
    ax.vlines(x, lower, upper, color=shade, lw=1.2)
    ax.plot(x, y, "o", color=shade, ms=4, label=label and plain(label))


def forecast_marker(ax: Any, rows: pd.DataFrame, t: Array, y: Array, side: Array | None) -> None:
    """A marker's forecast with its measurements. An ordinal one has a curve for each level, and its
    measurements run along the top in their levels' colours."""
    if "level" in rows and rows["level"].notna().any():
        for k, (level, own) in enumerate(rows.groupby("level", sort=False)):
            band(ax, own, "mean", colour(k), f"chance of {level}")
            ax.plot(t[y == k], np.full(np.sum(y == k), 1.05), "o", color=colour(k), ms=4)
        return
    band(ax, rows, "mean", colour(0), "fitted, with 95% band")
    side = np.zeros(len(y)) if side is None else side
    for k, (shape, label) in enumerate(
        {"v": "at most", "o": "measured", "^": "at least"}.items(), -1
    ):
        if k == 0 or np.any(side == k):
            ax.plot(t[side == k], y[side == k], shape, color="black", ms=4, label=label)


def layers(ax: Any, rows: pd.DataFrame) -> None:
    """State probabilities as layers that add up to 1."""
    states = list(dict.fromkeys(rows["state"]))
    heights = [
        rows[rows["state"] == state].groupby("time")["probability"].mean() for state in states
    ]
    shades = [colour(k) for k in range(len(states))]
    ax.stackplot(
        heights[0].index,
        *heights,
        labels=map(plain, states),
        colors=shades,
        alpha=0.85,
        edgecolor="white",
        lw=0.5,
    )
    ax.set(ylim=(0, 1), xlim=(rows["time"].min(), rows["time"].max()))


def smooth(x: Array, y: Array) -> Array:
    """A local mean, with a normal kernel on the ranks of x."""
    _, place, ties = np.unique(x, return_inverse=True, return_counts=True)
    rank = ((np.cumsum(ties) - ties / 2) / len(x))[place]  # equal values share a rank
    at = np.linspace(max(rank.min(), 0.01), min(rank.max(), 0.99), 50)
    weights = (np.exp(-0.5 * ((rank - each) / 0.06) ** 2) + 1e-300 for each in at)
    return np.array([(w @ x / w.sum(), w @ y / w.sum()) for w in weights]).T


def state_graph(ax: Any, counts: pd.DataFrame, edges: Sequence[tuple[int, int]]) -> None:
    """States around a circle, with an arrow and a count for each transition."""
    size = len(counts)
    angles = np.pi * (1 + (size > 2) / size) - 2 * np.pi * np.arange(size) / size
    angles = (
        angles - (size > 2) * (np.pi / size + (size == 3) * np.pi / 6) + (size == 3) * np.pi / 3
    )
    centres = np.column_stack([1.3 * np.cos(angles), np.sin(angles)])
    boxes = []
    for k, (state, centre) in enumerate(zip(counts.index, centres, strict=True)):
        left = counts.iloc[k, -1]
        text = plain(state) + (f"\n{left:,} censored" if left else "")
        style = dict(boxstyle="round,pad=0.6", fc="white", ec=colour(k), lw=1.8)
        boxes.append(ax.text(*centre, text, ha="center", va="center", bbox=style, zorder=3))
    tag = dict(ha="center", va="center", bbox=dict(fc="white", ec="none", pad=1.5), zorder=4)
    for a, b in edges:
        start, end, bend = centres[a], centres[b], 0.18 * ((b, a) in edges)
        if a == b:  # a loop on the side that faces away from the middle
            side = np.array([0, 1 if centres[a][1] >= -1e-9 else -1])
            start, end = (centres[a] + 0.16 * side + [x * side[1], 0] for x in (0.12, -0.12))
            bend = 2.2
        arrow = dict(
            arrowstyle="-|>",
            color=GREY,
            lw=1.2,
            mutation_scale=16,
            connectionstyle=f"arc3,rad={bend}",
        )
        ends = (
            {}
            if a == b
            else dict(patchA=boxes[a].get_bbox_patch(), patchB=boxes[b].get_bbox_patch())
        )
        ax.annotate("", end, start, arrowprops=arrow | ends, zorder=5 if a == b else 3.5)
        along = 0.5 if bend or size < 4 else 0.42
        middle = (
            start
            + along * (end - start)
            + bend / 2 * np.array([(end - start)[1], -(end - start)[0]])
        )
        ax.text(*middle, f"{counts.iloc[a, b]:,}", **tag | {"zorder": 6})
    ax.set(
        xlim=(-1.9, 1.9),
        ylim=(centres[:, 1].min() - 0.55, centres[:, 1].max() + 0.55),
        aspect="equal",
    )
    ax.set_axis_off()
