"""From flat records to padded subjects, in groups of similar size."""

import math
from collections.abc import Sequence

import numpy as np

from jmjax.binding.records import Records
from jmjax.binding.schema import Schema
from jmjax.model.density import Density
from jmjax.model.events.routes import OPEN
from jmjax.model.subject import Covariates, Step, Subject, dose_name
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import take
from jmjax.passes.problem import Group, Problem

WORTH_A_GROUP = 4000  # windows of padding saved, to be worth another compilation


def bucket(size: int) -> int:
    """The next of 1, ..., 8, 10, 12, 14, 16, 20, ...: similar data then share a compiled kernel."""
    step = 1 << max(size.bit_length() - 3, 0)
    return -(-size // step) * step


def counts(records: Records) -> Array:
    """[kinds, subjects]: how many visits, spells and values of each step covariate."""
    owners = [
        records.subject,
        records.spells.joined().subject,
        *(s.subject for s in records.steps.values()),
    ]
    return np.stack([np.bincount(owner, minlength=records.size) for owner in owners])


def split_by_size(sizes: Array, windows: bool = False) -> list[Array]:
    """Groups of subjects, such that one long history does not pad the rest.

    With `windows`, a spell of padding costs as much as a real one, so there may be one group more.
    """
    floor = np.where(np.arange(len(sizes)) == 0, 32, 6)
    usual = np.maximum(4 * sizes.mean(1), floor)[:, None]
    tier = np.ceil(np.log(np.maximum(sizes / usual, 1).max(0)) / np.log(4))
    if windows:
        spells = sizes[1, tier == 0]
        saved = (spells.max(initial=0) - spells) * np.searchsorted(np.sort(spells), spells, "right")
        if saved.max(initial=0) > WORTH_A_GROUP:
            tier[(tier == 0) & (sizes[1] <= spells[saved.argmax()])] = -1
    return [np.flatnonzero(tier == each) for each in np.unique(tier)]


def pad(
    records: Records, sizes: Array, members: Array, widths: Sequence[int], safe: float
) -> Subject:
    """The arrays of some subjects. Padding repeats real values, so every term stays finite."""
    firsts = np.cumsum(sizes, 1) - sizes

    def rows(kind: int) -> tuple[Array, Array]:
        count, slot = sizes[kind, members, None], np.arange(bucket(max(widths[kind], 1)))
        index = firsts[kind, members, None] + np.minimum(slot, count - 1)
        return np.maximum(index, 0), slot < count

    def visit(values: Array, filler: float) -> Array:
        return values[index] if len(values) else np.full(index.shape, filler)

    index, real = rows(0)
    values, observed = {}, {}
    for name, y in records.responses.items():
        padded = visit(y, np.nan)
        observed[name] = real & ~np.isnan(padded)
        filler = y[np.argmax(~np.isnan(y))] if len(y) else 0.0
        values[name] = np.where(observed[name], padded, np.nan_to_num(filler))
    times = np.where(sizes[0, members, None] > 0, visit(records.time, safe), safe)
    by_visit = {name: visit(x, 0.0) for name, x in records.by_visit.items()}
    censoring = {name: visit(x, 0.0) * observed[name] for name, x in records.censoring.items()}

    spells, (spell, real) = records.spells.joined(), rows(1)
    stop = spells.stop[spell]
    start = np.where(real, spells.start[spell], stop)
    state, status = (np.where(real, x[spell], -1) for x in (spells.state, spells.status))
    after = None
    if spells.unwatched.any():
        after, status = (
            np.where(real, spells.after[spell], stop),
            np.where(real & spells.open[spell], OPEN, status),
        )

    steps = {}
    for kind, (name, step) in enumerate(records.steps.items(), 2):
        piece, real = rows(kind)
        steps[name] = Step(np.where(real, step.time[piece], np.inf)[:, 1:], step.value[piece])
    covariates = Covariates({name: x[members] for name, x in records.constant.items()}, steps)
    return Subject(
        times,
        values,
        observed,
        by_visit,
        start,
        stop,
        spells.since[spell],
        state.astype(np.int32),
        status.astype(np.int32),
        covariates,
        after=after,
        censoring=censoring or None,
    )


def covariates_of(records: Records, subjects: Array) -> Covariates:
    sizes = counts(records)
    return pad(records, sizes, subjects, sizes.max(1).tolist(), 0.0).covariates


def stand_in(schema: Schema) -> Subject:
    """A subject with one visit and one spell, for a model that has been loaded without data."""
    one, index = np.ones(1), np.zeros(1, np.int32)
    values, seen = (dict.fromkeys(schema.responses, x) for x in (one, one > 0))
    doses = {dose_name(column): Step(one, np.arange(2.0)) for column in schema.doses}
    covariates = Covariates(dict.fromkeys(schema.covariates, np.ones(())), doses)
    flags = {name: 0 * one for name, each in schema.responses.items() if each.censoring} or None
    return Subject(one, values, seen, {}, one, one, one, index, index, covariates, censoring=flags)


def mostly_padding(problem: Problem) -> bool:
    """Whether the typical history is so much shorter than the longest that `by_room` pays."""
    if problem.groups[0].capacity is None:
        return False
    density = problem.density
    rows = (own for group in problem.groups for _, own in density.rows(group.subjects))
    intervals = np.concatenate([density.room(each)[0] for each in rows])
    return bool(intervals.mean() < 0.45 * intervals.max())


def by_room(
    density: Density, subjects: Subject, usual: tuple[int, int], shares: Sequence[float]
) -> tuple[Group, ...]:
    """A cohort in groups with room for these shares of the usual intervals of time.

    Like cohorts then have groups of the same shapes. The last grows if anyone needs more.
    """
    intervals, events = np.max([density.room(rows) for _, rows in density.rows(subjects)], 0)
    rooms = [math.ceil(share * usual[0]) for share in shares]
    rooms[-1] = max(rooms[-1], bucket(int(intervals.max())))
    tier, groups = np.searchsorted(rooms, intervals), []
    for k in np.unique(tier):
        members, room = np.flatnonzero(tier == k), (rooms[k], max(usual[1], int(events.max())))
        groups.append(Group.of(take(subjects, members), members, room))
    return tuple(groups)
