"""Tables of parameters, and the parts of a summary that fits and posteriors share."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd

from jmjax.model.parameters.layout import RANGES, Kind, Layout
from jmjax.numerics.arrays import Array
from jmjax.report.summary import Section

SCALES = {"identity": Kind.REAL, "log": Kind.POSITIVE, "logit": Kind.PROBABILITY}


def parameter_index(names: Sequence[str]) -> pd.Index:
    return pd.Index(names, name="parameter")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def wald_intervals(
    kinds: Array, estimate: Array, se: Array, quantile: float
) -> tuple[Array, Array]:
    """Intervals that respect each parameter's range: on the log, logit or inverse tanh scale."""
    x, reach = estimate, np.multiply.outer([-quantile, quantile], se)
    with np.errstate(all="ignore"):
        ends = np.select(
            [
                np.isin(kinds, [Kind.POSITIVE, Kind.VARIANCE]),
                kinds == Kind.PROBABILITY,
                kinds == Kind.CORRELATION,
            ],
            [
                x * np.exp(reach / x),
                1 / (1 + (1 - x) / x * np.exp(-reach / (x * (1 - x)))),
                np.tanh(np.arctanh(x) + reach / (1 - x**2)),
            ],
            x + reach,
        )
    return ends[0], ends[1]


def limits(estimate: Array, se: Array, level: float, scale: str) -> tuple[Array, Array]:
    """A Wald interval that is symmetric on the "identity", "log" or "logit" scale. At the end of
    that one's range it is a plain one, cut off there."""
    check_level(level)
    kind, z = SCALES[scale], NormalDist().inv_cdf((1 + level) / 2)
    low, high = RANGES[kind]
    kinds = np.where((estimate > low) & (estimate < high), kind, Kind.REAL)
    lower, upper = np.clip(wald_intervals(kinds, estimate, se, z), low, high)
    return lower, upper


def wald_table(layout: Layout, estimate: Array, se: Array, level: float = 0.95) -> pd.DataFrame:
    """A p value tests for 0, so a parameter that cannot be 0 has none."""
    check_level(level)
    kinds = np.array(layout.kinds)
    lower, upper = wald_intervals(kinds, estimate, se, NormalDist().inv_cdf((1 + level) / 2))
    testable = ~np.isin(kinds, [Kind.POSITIVE, Kind.VARIANCE, Kind.PROBABILITY]) & (se > 0)
    z = np.abs(estimate) / np.where(testable, se, np.nan)
    p = [math.erfc(each / math.sqrt(2)) for each in z]
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "p": p}
    return pd.DataFrame(columns, parameter_index(layout.names))


def in_roles(layout: Layout, *roles: str) -> Array:
    return np.isin(layout.roles, roles)


def hazard_ratios(layout: Layout, table: pd.DataFrame, centre: str) -> pd.DataFrame:
    loadings = table.index.str.contains(":frailty(", regex=False)  # a frailty has no unit
    rows = in_roles(layout, "covariate", "link") & ~loadings
    with np.errstate(over="ignore"):
        ratios = np.exp(table.loc[rows, [centre, "lower", "upper"]])
    return ratios.rename(columns={centre: "hazard_ratio"})


def parameter_sections(
    layout: Layout, table: pd.DataFrame, ratios: pd.Series | None, unshown: Sequence[int]
) -> list[Section]:
    """The table in blocks: markers, effects, events, and anything else."""
    table = table.rename_axis(None)
    blocks = {
        "Markers": table[in_roles(layout, "marker")],
        "Variances and covariances": table[in_roles(layout, "effects")],
        "Events": table[in_roles(layout, "baseline", "covariate", "link", "transition")],
        "Log odds of each class against the first": table[in_roles(layout, "membership")],
        "Other parameters" if set(layout.roles) != {"other"} else "Parameters": table[
            in_roles(layout, "other")
        ],
    }
    left_out = table.index[list(unshown)]
    blocks = {title: block.drop(left_out, errors="ignore") for title, block in blocks.items()}
    if ratios is not None and len(ratios):
        blocks["Events"] = blocks["Events"].assign(**{str(ratios.name): ratios})
    return [Section(title, block) for title, block in blocks.items() if len(block)]


def data_lines(size: int, measurements: Mapping[str, int], events: Mapping[str, int]) -> list[str]:
    lines = [f"Subjects: {size:,}"]
    for title, counts in (("Measurements", measurements), ("Events", events)):
        if list(counts) == ["event"]:
            lines.append(f"{title}: {counts['event']:,}")
        elif counts:
            parts = (f"{n:,} of {'cause ' * name.isdigit()}{name}" for name, n in counts.items())
            lines.append(f"{title}: " + ", ".join(parts))
    return lines


def note_sections(notes: Mapping[str, int], more: Sequence[str] = ()) -> list[Section]:
    lines = [*(f"{what[0].upper()}{what[1:]}: {count:,}" for what, count in notes.items()), *more]
    return [Section("Notes", lines=lines)] if lines else []
