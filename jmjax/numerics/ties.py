"""Times that differ only by rounding, and how to make them equal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmjax.numerics.arrays import Array, Number, Times
from jmjax.numerics.backend import in_slices

# Double precision keeps 16 digits, but a duration is often the difference of two far larger
# numbers, such as calendar years, and so has lost several of them.
DOUBLE = 1e-11
SINGLE = 2 * float(np.finfo(np.float32).eps)


class Rounding(NamedTuple):
    """How far rounding may have moved the times of a data set."""

    typical: float = 0.0  # a time's usual size, which sets the tolerance near 0
    single: bool = False  # whether any of the times came in single precision

    def at(self, times: Array) -> Array:
        """The tolerance at each time. Only a single-precision number gets that precision's."""
        with np.errstate(over="ignore"):
            coarse = self.single and np.float32(times) == times
        return np.where(coarse, SINGLE, DOUBLE) * np.maximum(np.abs(times), self.typical)


def is_single(values: object) -> bool:
    """Whether an array, a column or a number is stored in less than double precision."""
    dtype = getattr(values, "dtype", None)
    dtype = getattr(dtype, "numpy_dtype", dtype)
    return isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8


def typical_size(*columns: Array) -> float:
    """The least of the columns' median sizes, so that a placeholder such as 1e9 has no say."""

    def least_median(sizes: Sequence[Array], floor: float) -> float:
        above = (x[x > floor] for x in sizes)
        return float(min((np.median(x, overwrite_input=True) for x in above if len(x)), default=0))

    sizes = [np.abs(x) for x in columns]
    return least_median(sizes, SINGLE * least_median(sizes[:1], 0))


def nearest(times: Array, known: Array) -> Array:
    """The nearest to each time among some sorted ones."""
    after = np.minimum(np.searchsorted(known, times), len(known) - 1)
    below, above = known[np.maximum(after - 1, 0)], known[after]
    return np.where(np.abs(times - below) <= np.abs(above - times), below, above)


def onto(times: Array, known: Array, tolerance: Array) -> Array:
    """Each time, or the nearest of the sorted `known` times if that is within the tolerance."""
    if not len(known):
        return times
    with np.errstate(invalid="ignore"):
        found = nearest(times, known)
        return np.where((np.abs(found - times) <= tolerance) & np.isfinite(times), found, times)


def settle(columns: Sequence[Array], single: Sequence[bool], typical: float) -> list[Array]:
    """The columns, with times that differ only by rounding made equal, within and across them.

    The double-precision columns are settled first, among themselves. A single-precision time then
    joins one of theirs if it can. Time 0 is always known.
    """
    settled, known = list(columns), np.zeros(1)
    for coarse, relative in ((False, DOUBLE), (True, SINGLE)):
        if not (members := [k for k, flag in enumerate(single) if flag == coarse]):
            continue
        values = np.concatenate([[0.0], *(columns[k] for k in members if columns[k].any())])
        values.sort()
        distinct, counts = np.unique(_crowded(values, known, relative, typical), return_counts=True)
        tolerance = relative * np.maximum(np.abs(distinct), typical)
        closest = nearest(distinct, known)
        joins = np.abs(closest - distinct) <= tolerance
        targets = np.where(joins, closest, distinct)
        targets[~joins] = _merge(distinct[~joins], counts[~joins], tolerance[~joins])
        moved = targets != distinct
        for k in members if moved.any() else ():
            settled[k] = _replaced(columns[k], distinct[moved], targets[moved])
        if any(single) and not coarse:
            others = np.concatenate([settled[k] for k in members])
            known = np.union1d(known, others[~np.isnan(others)])
    return settled


def _replaced(values: Array, old: Array, new: Array) -> Array:
    """With each of some sorted `old` values made the `new` one."""

    def replace(rows: slice) -> None:
        place = np.minimum(np.searchsorted(old, values[rows]), len(old) - 1)
        found[rows] = np.where(old[place] == values[rows], new[place], values[rows])

    found = np.empty_like(values)
    in_slices(np, replace, len(values))
    return found


def _crowded(values: Array, known: Array, relative: float, typical: float) -> Array:
    """The sorted values that have a different one nearby, or a `known` one. No others can move."""
    values, reach = values[: np.searchsorted(values, np.nan)], 2 * relative * typical
    if len(known) > 1:
        return values

    def close_to_the_next(rows: slice) -> Array:
        gaps = (later := values[1:][rows]) - values[:-1][rows]
        close = (gaps > 0) & (gaps <= reach + 2 * relative * np.abs(later))
        return rows.start + np.flatnonzero(close)

    close = np.concatenate(in_slices(np, close_to_the_next, len(values) - 1))
    beside = values[slice(*np.searchsorted(values, [-reach, reach]))]
    chosen = np.unique(np.concatenate([values[close], values[close + 1], beside[beside != 0]]))
    counts = np.searchsorted(values, chosen, "right") - np.searchsorted(values, chosen)
    return np.repeat(chosen, counts)


def _merge(distinct: Array, counts: Array, tolerance: Array) -> Array:
    """For each of some sorted times, the commonest time of its tie.

    A tie reaches one tolerance beyond its first time and no further, so ties never form a chain.
    """
    close = np.flatnonzero(np.diff(distinct) <= tolerance[:-1])
    ends = np.searchsorted(distinct, distinct[close] + tolerance[close], "right")
    targets, free = distinct.copy(), 0
    for first, end in zip(close.tolist(), ends.tolist(), strict=True):
        if first >= free:
            targets[first:end], free = distinct[first + counts[first:end].argmax()], end
    return targets


def before(times: Number | Times, limit: Number) -> Array:
    """Which of a caller's times are before a limit, by more than the rounding of either."""
    relative = SINGLE if is_single(np.asarray(times)) or is_single(np.asarray(limit)) else DOUBLE
    times, limit = np.asarray(times, float), np.asarray(limit, float)
    return times < limit - relative * max(np.max(np.abs(times)), np.max(np.abs(limit)))


def later_by(times: Array, delay: Number) -> Array:
    """`times + delay`, rounded down if taking the delay off again would overshoot."""
    with np.errstate(invalid="ignore"):
        later = times + delay
        return np.where(later - delay > times, np.nextafter(later, -np.inf), later)
