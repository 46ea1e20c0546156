"""Curves that describe a cohort, to compare the one observed with simulated ones.

The observed cohort fixes each curve's points, and every cohort is then treated alike.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jmjax.model.events.routes import Routes
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array
from jmjax.numerics.running import total_from

POINTS = 25  # of a distribution or a cumulative hazard
MOST_OFFSETS = 24  # differences in visit number that a variogram looks at
MOST_PAIRS = 50_000  # beyond which a variogram thins each subject's, if they are many
ANY = -2  # stands for every state


class Curve(NamedTuple):
    check: str
    of: str
    x: Array


class Measurements(NamedTuple):
    """One marker's, by subject and then by time."""

    subject: Array
    t: Array
    y: Array


class MarkerCurves:
    """A marker's distribution, its mean and SD over time, and its variogram."""

    def __init__(self, observed: Subject, name: str, groups: int, followed_only: bool) -> None:
        self.name, self.followed_only = name, followed_only
        # Every cohort is cut off at the tightest detection limits that the observed one shows.
        side, y = (observed.censoring or {}).get(name, 0 * observed.times), observed.values[name]
        self.limits = (
            np.max(y, where=side < 0, initial=-np.inf),
            np.min(y, where=side > 0, initial=np.inf),
        )
        own = self._measurements(observed)
        self.levels = np.unique(
            np.quantile(own.y, np.linspace(0, 1, POINTS + 2)[:-1], method="lower")
        )
        self.time_cuts, self.times = _bins(own.t, groups)
        most = np.bincount(own.subject).max()
        spaced = np.geomspace(1, max(most - 1, 1), MOST_OFFSETS).round().astype(int)
        self.offsets = np.union1d(spaced, np.arange(1, min(most, MOST_OFFSETS // 2)))
        counts = np.bincount(own.subject)
        pairs = sum(np.maximum(counts - k, 0).sum() for k in self.offsets)
        self.stride = int(max(min(pairs // MOST_PAIRS, np.median(counts[counts > 0]) // 4), 1))
        first, second = self._pairs(own)
        self.lag_cuts, lags = _bins(own.t[second] - own.t[first], groups)
        points = dict(distribution=self.levels, mean=self.times, sd=self.times, variogram=lags)
        self.curves = [Curve(check, name, x) for check, x in points.items()]

    def _measurements(self, cohort: Subject) -> Measurements:
        seen = cohort.observed[self.name]
        if self.followed_only:
            seen = seen & (cohort.times <= cohort.stop.max(1, keepdims=True))
        places = np.flatnonzero(seen)
        subject = places // seen.shape[1]
        t, y = cohort.times.take(places), cohort.values[self.name].take(places)
        in_order = np.all((np.diff(t) >= 0) | (np.diff(subject) > 0))
        order = slice(None) if in_order else np.lexsort((t, subject))
        return Measurements(subject, t[order], np.clip(y[order], *self.limits))

    def _pairs(self, own: Measurements) -> tuple[Array, Array]:
        counts = np.bincount(own.subject)
        ends = np.cumsum(counts)[own.subject]
        place = np.arange(len(ends)) - ends + counts[own.subject]  # among the subject's own
        starts = np.flatnonzero(place % self.stride == 0)
        room = ends[starts] - starts
        shifts = (np.arange(len(self.offsets)) % self.stride).tolist()
        firsts = [starts[room > j + k] + j for j, k in zip(shifts, self.offsets, strict=True)]
        seconds = [x + k for x, k in zip(firsts, self.offsets, strict=True)]
        return np.concatenate(firsts), np.concatenate(seconds)

    def __call__(self, cohort: Subject, weights: Array) -> list[Array]:
        own = self._measurements(cohort)
        weight = weights[own.subject]
        below = np.bincount(_below(self.levels, own.y), weight, len(self.levels) + 1)
        over_time = _means(self.time_cuts, own.t, weight)
        mean = over_time(own.y)
        known = np.isfinite(mean)
        gaps = own.y - (np.interp(own.t, self.times[known], mean[known]) if known.any() else 0)
        first, second = self._pairs(own)
        lags, halves = own.t[second] - own.t[first], (gaps[second] - gaps[first]) ** 2 / 2
        return [
            np.cumsum(below)[:-1] / below.sum(),
            mean,
            np.sqrt(over_time(gaps**2)),
            _means(self.lag_cuts, lags, weight[first])(halves),
        ]


def _bins(x: Array, groups: int) -> tuple[Array, Array]:
    """Groups of about equal size, none of them empty: their upper ends, and their means."""
    if not len(x):
        return x, x
    ends = np.unique(np.quantile(x, np.arange(1, groups + 1) / groups, method="lower"))
    return ends, _means(ends, x, np.ones(len(x)))(x)


def _below(cuts: Array, x: Array) -> Array:
    """How many cuts are below each value. For so few, this is far quicker than a search."""
    return np.sum(cuts[:, None] < x, 0, dtype=np.uint16).astype(int)


def _means(ends: Array, x: Array, weights: Array) -> Callable[[Array], Array]:
    """From some values to their means in the groups of `x`."""
    if not len(ends):
        return lambda values: ends
    group = _below(ends[:-1], x)
    totals = np.bincount(group, weights, len(ends))
    return lambda values: np.bincount(group, weights * values, len(ends)) / totals


def _in_state(cohort: Subject, state: int) -> Array:
    return cohort.state >= 0 if state == ANY else cohort.state == state


def lacks_examinations(observed: Subject) -> bool:
    """Whether unwatched spells seem to keep only the examinations on either side of a change.

    Which those are depends on the outcome, so they are no schedule for a simulated cohort.
    """
    if observed.after is None:
        return False
    unchanged = (observed.status == observed.state) & (observed.after < observed.stop)
    again = unchanged[:, 1:] & unchanged[:, :-1]
    return bool(np.any(observed.after < observed.stop) and not again.any())


class EventCurves:
    """The Nelson-Aalen estimate of each transition. An unwatched spell counts by its two ends.

    If the examinations are unknown, there are only the entries into exact states, from `ANY` state.
    """

    def __init__(self, observed: Subject, routes: Routes) -> None:
        graph = routes.graph
        self.pairs, self.curves = [], []
        pairs: Iterable[tuple[int, ...]] = np.ndindex(len(graph.states), len(graph.states))
        if lacks_examinations(observed):
            pairs = [(ANY, target) for target in routes.exact]
        for source, target in pairs:
            times = observed.stop[_in_state(observed, source) & (observed.status == target)]
            stayed = observed.after is not None and source == target
            if len(times) and not (stayed and not routes.enters[source, target]):
                k = -1 if source == ANY else graph.transition[source, target]
                name = f"{'any' if source == ANY else graph.states[source]}->{graph.states[target]}"
                x = np.quantile(times, np.linspace(0, 0.96, POINTS), method="lower")
                self.pairs.append((source, target))
                self.curves.append(
                    Curve("events", graph.owners[k] if k >= 0 else name, np.unique(x))
                )

    def __call__(self, cohort: Subject, by_subject: Array) -> Iterator[Array]:
        for (source, target), curve in zip(self.pairs, self.curves, strict=True):
            here = _in_state(cohort, source)
            start, stop = cohort.start[here], cohort.stop[here]
            weights = by_subject[np.nonzero(here)[0]]
            made = cohort.status[here] == target
            at_risk = total_from(stop, weights, stop[made]) - total_from(start, weights, stop[made])
            at_risk += weights[made] * (start == stop)[made]  # who entered it at that very time
            steps = weights[made] / np.maximum(at_risk, weights[made])
            yield total_from(-stop[made], steps, -curve.x)  # the steps up to each time
