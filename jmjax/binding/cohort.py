"""What a result remembers of its data when it does not keep them."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmjax.binding import checks
from jmjax.binding.records import Records
from jmjax.model.subject import CENTRE, CLUSTER, MEMBER, WEIGHT
from jmjax.numerics.arrays import Array
from jmjax.tables.spells import routes_of

# Of a covariate's SD, the most that rounding leaves unexplained; and entries enough to tell.
ROUNDED, MANY_ENTRIES = 0.2, 10


class Entrance(NamedTuple):
    """How a cohort's follow-up began."""

    first: float  # the earliest entry
    states: tuple[int, ...]  # those that anyone entered in
    running: bool  # whether anyone's first state began before their entry
    # The covariates that are a level plus a slope times the time of entry, each with those two and
    # with how far rounding, as to whole years, has moved that time.
    columns: tuple[tuple[str, float, float, float], ...]


@dataclass(frozen=True)
class Cohort:
    """What a summary says of the data."""

    size: int
    measurements: dict[str, int]
    transitions: dict[str, int]
    notes: dict[str, int]
    follow_up: tuple[tuple[float, float], ...]  # roughly, on the forward and the reset clock
    only_at_visits: tuple[str, ...]  # covariates that have no value at other times
    fingerprint: str  # of the outcomes, to tell whether two likelihoods can be compared
    covariates: str  # likewise of the covariates, to tell whether these are the very data
    remarks: tuple[str, ...] = ()  # on how the tables were read
    settled: bool = False  # whether times that differ only by rounding were made equal
    weight: float | None = None  # the subjects' total, if they have weights
    clusters: int | None = None
    sampled: bool = False  # whether the weights are sampling weights
    # These are None if an older release did not keep them.
    entry: Entrance | None = None
    moves: str | None = None  # a fingerprint of which transition each event was
    typical: tuple[tuple[str, float], ...] | None = None  # a value of each covariate


def cohort_of(records: Records) -> Cohort:
    graph, spells = records.schema.graph, records.spells
    clocks = [(spells.start.min(), spells.stop.max()), (0, np.max(spells.stop - spells.since))]
    return Cohort(
        records.size,
        {name: int(np.sum(~np.isnan(y))) for name, y in records.responses.items()},
        dict(zip(graph.owners, checks.transitions_made(records).tolist(), strict=True)),
        checks.tally(records),
        tuple((float(f"{low:.3g}"), float(f"{high:.3g}")) for low, high in clocks),
        tuple(sorted(set(records.by_visit) - set(records.steps))),
        fingerprint(
            *records.responses.values(),
            *_censored(records),
            *_outcomes(records),
            *_weights(records),
        ),
        fingerprint(*_covariates(records)),
        checks.remarks(records),
        records.data._settles,
        float(records.data._weights.sum()) if WEIGHT in records.constant else None,
        int(records.data._clusters.max()) + 1 if CLUSTER in records.constant else None,
        records.data._has_sampling_weights,
        entrance_of(records),
        moves_of(records),
        typical_values(records),
    )


def typical_values(records: Records) -> tuple[tuple[str, float], ...]:
    """Of the covariates at entry: a number's median, and a factor's commonest level. And of the
    time, the median of the middles of the subjects' follow-up."""
    entry, found = records.spells.start[records.data._first], []
    known = records.values(np.arange(records.size), np.nextafter(entry, np.inf))
    for name in (x for x in records.schema.covariates if x in known):
        values, which = np.unique(known[name], return_inverse=True)
        counts = np.bincount(which, records.data._weights)
        median = np.searchsorted(np.cumsum(counts), counts.sum() / 2)
        is_factor = name in records.schema.coding.factors or name in records.schema.factors
        found.append((name, float(values[np.argmax(counts) if is_factor else median])))
    middles, weights = (entry + records.data._end) / 2, records.data._weights
    middle = np.quantile(middles, 0.5, weights=weights, method="inverted_cdf")
    return (*found, (records.schema.time, float(middle)))


def moves_of(records: Records) -> str:
    """Whatever the states are called."""
    spells = records.spells
    moved = (spells.status >= 0) & (spells.status != spells.state)
    kinds = (spells.state * len(records.schema.graph.states) + spells.status)[moved]
    return fingerprint(*(spells.stop[moved][kinds == k] for k in np.unique(kinds)))


def entrance_of(records: Records) -> Entrance:
    spells, first = records.spells, records.data._first
    entry, states = spells.start[first], np.unique(spells.state[first]).tolist()
    columns, distinct = [], len(np.unique(entry))
    for name, x in records.constant.items() if distinct > 2 else ():
        slope, level = np.polyfit(entry, x, 1)
        left = x - level - slope * entry
        rounded = min(distinct, 2 * len(np.unique(x))) >= MANY_ENTRIES
        if (
            name not in (WEIGHT, CLUSTER, CENTRE, MEMBER)
            and left.std() < (ROUNDED if rounded else 1e-6) * x.std()
        ):
            if np.abs(x - entry).max() <= 1.5 * np.ptp(left):
                level, slope, left = 0, 1, x - entry
            columns.append((name, float(level), float(slope), float(np.abs(left / slope).max())))
    running = np.any(spells.since[first] < entry)
    return Entrance(float(entry.min()), tuple(states), bool(running), tuple(columns))


def _covariates(records: Records) -> list[Array]:
    """Each weighted by its subject's follow-up, so that one moved between subjects shows."""
    weight = 1 + np.bincount(records.spells.subject, records.spells.stop, records.size) ** 2
    return [
        *(x * weight for name, x in records.constant.items() if name not in (CLUSTER, MEMBER)),
        *(x * weight[records.subject] for x in (records.time, *records.by_visit.values())),
        *(step.value * weight[step.subject] for step in records.steps.values()),
    ]


def _outcomes(records: Records) -> list[Array]:
    """The event times and the time at risk, however the spells are split."""
    spells = records.spells
    if not records.schema.graph.edges:
        return []
    found = [
        spells.stop[spells.status >= 0],
        np.bincount(spells.subject, spells.stop - spells.start),
    ]
    if spells.unwatched.any():
        exact = np.array(routes_of(records.data, records.schema.graph).exact)
        found += [
            np.bincount(spells.subject, (spells.stop - spells.after) * ~spells.continued),
            exact + 1,
        ]
    return found


def _censored(records: Records) -> list[Array]:
    return [side * (1 + records.time**2) for side in records.censoring.values() if side.any()]


def _weights(records: Records) -> list[Array]:
    weights = records.data._weights
    return [] if np.all(weights == 1) else [weights * (1 + records.data._end**2)]


def fingerprint(*arrays: Array) -> str:
    """A digest of the arrays' counts and sums, so of no patient's row and of no order."""
    sums = sorted(
        f"{np.sum(x == x)} {np.nansum(x):.7g} {np.nansum(x * 1.0 * x):.7g}" for x in arrays
    )
    return hashlib.sha256(" ".join(sums).encode()).hexdigest()[:16]
