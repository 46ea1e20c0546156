"""Where an observed curve lies among those of simulated cohorts."""

import warnings
from collections.abc import Callable

import jax
import numpy as np

from jmjax.forecast.units import Units
from jmjax.numerics.arrays import Array, Key

MOST_COPIES = 1_000_000
NUDGE, NUDGES = 1e-3, 300  # to each weight, in proportion; and how many times


def one_row_for_each_copy(units: Units) -> tuple[Array, Units]:
    """Each of the subjects that a weight counts has outcomes of their own."""
    if units.clusters is not None:
        return np.arange(len(units.weights)), units
    copies = np.maximum(units.weights.round(), 1)
    if copies.sum() > max(MOST_COPIES, len(copies)):
        raise ValueError(
            f"The weights count {copies.sum():,.0f} subjects, and a predictive check simulates at "
            f"most {MOST_COPIES:,} copies. Check data.subset(...), or if they are sampling "
            "weights, fit with se='sandwich'."
        )
    rows = np.repeat(np.arange(len(copies)), copies.astype(int))
    return rows, Units((units.weights / copies)[rows])


def excess_variances(
    key: Key, describe: Callable[[Array], list[Array]], units: Units
) -> list[Array]:
    """What clusters add to the variance of each observed curve. The simulated subjects are
    independent, so their cohorts lack that. Each variance is from random nudges to the weights."""
    centre, size = describe(units.weights), len(units.weights)
    if units.clusters is None or units.independent == size:
        return [np.zeros_like(x) for x in centre]
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def variances(unit: Array) -> list[Array]:
        signs = (rng.choice([-1, 1], unit.max() + 1)[unit] for _ in range(NUDGES))
        nudged = zip(*(describe(units.weights * (1 + NUDGE * each)) for each in signs), strict=True)
        return [np.var(np.array(each), 0) / NUDGE**2 for each in nudged]

    pairs = zip(variances(units.clusters), variances(np.arange(size)), strict=True)
    return [np.maximum(between - within, 0) for between, within in pairs]


def compared(values: Array, excess: Array, level: float) -> dict[str, Array]:
    """The first row of `values` is the observed one. A simulated group may be empty."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        simulated = values[1:]
        stretch = np.sqrt(1 + excess / np.nanvar(simulated, 0, ddof=1)) - 1
        gaps = simulated - np.nanmedian(simulated, 0)
        table = np.vstack([values[0], simulated + gaps * np.nan_to_num(stretch, posinf=0)])
        shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
        lower, median, upper = np.nanquantile(table[1:], shares, 0)
        scores = (table - np.nanmean(table, 0)) / np.nanstd(table, 0, ddof=1)
        distances = np.nan_to_num(np.nanmean(scores**2, 1))
    columns = dict(observed=values[0], expected=median, lower=lower, upper=upper)
    return columns | dict(p=np.mean(distances >= distances[0]))
