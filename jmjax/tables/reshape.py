"""Turning other layouts of an event history into spells."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmjax.errors import DataError, DataWarning, few
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array
from jmjax.tables.frames import Frame, to_pandas
from jmjax.tables.headers import check_name, respelt
from jmjax.tables.ids import match_ids
from jmjax.tables.labels import holds_labels, label_text
from jmjax.tables.table import Table

CENSORED = "censored"
MADE = ("start", "stop", "state", "status")
SINCE = "since"  # made too, if a state was entered before follow-up began


def table_of(frame: Any, name: str, id: str, columns: Sequence[str]) -> Table:
    check_name("id", id)
    frame, wanted = to_pandas(frame, name), [id, *columns]
    frame = frame.rename(columns={respelt(each, frame.columns, wanted): each for each in wanted})
    ids, subject, _ = match_ids(frame, frame, id)
    return Table(name, frame, subject, ids)


def several(labels: Any) -> list[Any]:
    """One label needs no list."""
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]


def times_of(table: Table, columns: Sequence[str]) -> tuple[list[Array], type]:
    """Some columns of times with their ties settled, and the precision that holds them all.

    Spells keep that precision, so that `Data` can match them with the visits' times.
    """
    times = [table.times(name) for name in columns]
    single = [ties.is_single(table.series(name)) for name in columns]
    settled = ties.settle(times, single, ties.typical_size(np.concatenate(times)))
    return settled, np.float32 if all(single) else np.float64


def spells_frame(
    source: pd.DataFrame, columns: Sequence[Array], labels: Sequence[Any], precision: type
) -> pd.DataFrame:
    start: Array = columns[0].astype(precision)
    stop: Array = columns[1].astype(precision)
    state, status = columns[2:]
    if clash := [name for name in MADE if name in source.columns]:
        raise DataError(
            f"The spells get columns called {few(MADE)}. Rename the column {few(clash)}."
        )
    names = np.array([*labels, CENSORED], object)
    made = dict(start=start, stop=stop, state=names[state], status=names[status])
    return source.reset_index(drop=True).assign(**made)


def spells_from_wide(
    table: Frame,
    *,
    id: str,
    states: Mapping[Hashable, tuple[str, str]],
    initial: Hashable,
    start: str | None = None,
    absorbing: Sequence[Hashable] | None = None,
    unwatched: bool | None = None,
) -> pd.DataFrame:
    """Make an events table from a row for each subject, with a time and a status for each state.

    Args:
        table: the wide table. Its other columns are copied to every spell.
        id: the subject's column.
        states: for each state that can be entered, its (time, status) columns. Where the status is
            0, the time is the end of follow-up for that state.
        initial: the state of those who have entered no other by the time of their entry.
        start: the column of entry times. The default is 0.
        absorbing: the states that end follow-up. The default is the last of `states`. One may be
            entered at the same time as another state, and then comes after it.
        unwatched: this must be given if anyone's follow-up for a state ends before the rest. True
            says that they may have entered it unseen, and writes a column `after` for `Data`.
            False says that they did not.

    Returns:
        A frame with `start`, `stop`, `state` and `status`, in which censoring is "censored". If
        anyone entered their first state before their follow-up, `since` has that time, for `Data`.

    Examples:
        >>> import pandas as pd
        >>> import jmjax as jm
        >>> wide = pd.DataFrame(dict(id=[1, 2], t1=[2, 5], ill=[1, 0], t2=[3, 5], dead=[1, 0]))
        >>> states = {"ill": ("t1", "ill"), "dead": ("t2", "dead")}
        >>> spells = jm.spells_from_wide(wide, id="id", states=states, initial="well")
        >>> spells[["id", "start", "stop", "state", "status"]]
           id  start  stop state    status
        0   1    0.0   2.0  well       ill
        1   1    2.0   3.0   ill      dead
        2   2    0.0   5.0  well  censored
    """
    for name, pair in states.items():
        if isinstance(pair, str) or len(pair) != 2 or not all(map(pd.api.types.is_scalar, pair)):
            raise DataError(
                f"The state {name!r} needs one time and one status column, not {pair!r}. For "
                "interval censoring, write spells with a column for jm.Data(after=)."
            )
    check_name("start", start)
    timed = [time for time, _ in states.values()] + ([] if start is None else [start])
    wide = table_of(table, "wide", id, [*timed, *(status for _, status in states.values())])
    remedy = "Give one row for each subject."
    wide.refuse(np.bincount(wide.subject)[wide.subject] > 1, id, "is repeated", remedy)
    labels = [*states, initial]
    final = list(map(label_text, labels[-2:-1] if absorbing is None else several(absorbing)))
    if set(final) - set(map(label_text, states)):
        raise ValueError(f"absorbing must name some of {few(states)}, not {absorbing!r}.")
    times, precision = times_of(wide, timed)
    entry = np.zeros(len(wide)) if start is None else times.pop()
    wide.refuse(np.isnan(entry), str(start), "is missing", "Fill it in.")
    reached = []
    for when, (time, status) in zip(times, states.values(), strict=True):
        flags = wide.numbers(status)
        wide.refuse(~np.isin(flags, (0, 1)), status, "is not 0 or 1", "Code a state entered as 1.")
        reached.append(flags == 1)
        wide.refuse(
            reached[-1] & np.isnan(when), time, "is missing for a state entered", "Fill it in."
        )
    entered = np.where(reached, times, np.inf).T
    is_final = np.array([label_text(each) in final for each in labels])
    order = np.lexsort((np.broadcast_to(is_final[:-1], entered.shape), entered))
    stops = np.take_along_axis(entered, order, 1)
    starts = np.column_stack([np.full(len(wide), -np.inf), stops])
    first = next(iter(states.values()))[0]
    wide.refuse(
        np.any(np.isfinite(stops) & (stops == starts[:, :-1]) & ~is_final[order], 1),
        first,
        "and the other times have two states entered at once",
        "Separate the times a little, in the order in which the states were entered.",
    )
    wide.refuse(
        np.any((stops <= entry[:, None]) & is_final[order], 1),
        first,
        "and the other times enter an absorbing state no later than entry",
        "Correct the times, or remove the subject.",
    )
    state = np.column_stack([np.full(len(wide), len(states)), order])
    moves = np.isfinite(np.column_stack([stops, np.full(len(wide), np.inf)]))
    ended = is_final[state]
    wide.refuse(
        np.any(ended & moves, 1),
        first,
        "and the other times enter a state after an absorbing one",
        "Correct the times, or absorbing=.",
    )
    end = np.max(np.nan_to_num(times, nan=-np.inf), 0)
    wide.refuse(
        np.isinf(end), first, "and the other times are all missing", "Give the end of follow-up."
    )
    ends = np.where(moves, np.column_stack([stops, end]), end[:, None])
    row, slot = np.nonzero((starts < np.inf) & ~ended & ~(moves & (ends <= entry[:, None])))
    entered = np.where(moves, np.roll(state, -1, 1), -1)
    used = {column for pair in states.values() for column in pair} | {start}
    source = wide.frame.drop(columns=list(used & set(MADE))).iloc[row]
    begins = np.maximum(since := starts[row, slot], entry[row])
    columns = [begins, *(x[row, slot] for x in (ends, state, entered))]
    spells = spells_frame(source, columns, labels, precision)
    more = {}
    if (running := np.isfinite(since) & (since < begins)).any():
        more[SINCE] = np.where(running, since, np.nan)
    # A state that was not entered may have been watched for only a part of a spell.
    watched = np.where(reached, np.nan, times)[:, row]
    inside = (watched > since) & (watched < ends[row, slot])
    if unwatched is None:
        for (time, _), short in zip(states.values(), inside, strict=True):
            wide.refuse(
                np.isin(np.arange(len(wide)), row[short]),
                time,
                "ends the follow-up for its state before that for the others",
                "If the state may have been entered unseen after that, pass unwatched=True, and "
                "then after='after' and exact= to jm.Data. If it was not, pass unwatched=False.",
            )
    if unwatched:
        after = np.maximum(np.min(watched, 0, where=inside, initial=np.inf), begins)
        more["after"] = np.where(inside.any(0), after, np.nan)
    for name in more.keys() & set(spells.columns):
        raise DataError(f"The spells get a column called {name!r}. Rename the table's own.")
    return spells.assign(**{name: x.astype(precision) for name, x in more.items()})


def spells_from_long(
    table: Frame,
    *,
    id: str = "id",
    source: str = "from",
    target: str = "to",
    start: str = "Tstart",
    stop: str = "Tstop",
    status: str = "status",
) -> pd.DataFrame:
    """Make an events table from mstate's long layout, with its row for each possible transition.

    Args:
        table: the long table. Its other columns are kept if they are the same in all of a spell's
            rows. A warning names any that are not, apart from mstate's `trans`.
        id: the subject's column.
        source: the column of states occupied.
        target: the column of states that could be entered.
        start: the column of times at which each spell begins.
        stop: the column of times at which each spell ends.
        status: the column that is 1 for the transition made, and otherwise 0.

    Returns:
        A frame with `start`, `stop`, `state` and `status`, in which censoring is "censored".

    Examples:
        >>> import pandas as pd
        >>> import jmjax as jm
        >>> long = {"id": 1, "from": 1, "to": [2, 3], "Tstart": 0, "Tstop": 4, "status": [0, 1]}
        >>> jm.spells_from_long(pd.DataFrame(long))
           id  start  stop state status
        0   1    0.0   4.0     1      3
    """
    used = [source, target, start, stop, status]
    long = table_of(table, "long", id, used)
    (begin, end), precision = times_of(long, [start, stop])
    (state, sources), (goal, targets) = long.labels(source), long.labels(target)
    made = long.numbers(status)
    for name, missing in zip(
        used, (state < 0, goal < 0, *np.isnan([begin, end, made])), strict=True
    ):
        long.refuse(missing, name, "is missing", "Fill it in.")
    long.refuse(~np.isin(made, (0, 1)), status, "is not 0 or 1", "Code the transition made as 1.")
    keys = np.column_stack([long.subject, begin, end, state])
    _, leaders, spell = np.unique(keys, True, True, axis=0)
    risked = np.zeros((len(leaders), len(targets)), int)
    np.add.at(risked, (spell, goal), 1)
    usual = np.zeros((len(sources), len(targets)), int)
    usual[state, goal] = 1
    long.refuse(
        np.any(risked[spell] != usual[state], 1),
        target,
        "does not list each transition out of the spell's state just once",
        "A spell is at risk of them all, so give each a row with the spell's times.",
    )
    several = np.bincount(spell, made)[spell] > 1
    long.refuse(several, status, "has two transitions in one spell", "Keep one of them.")
    entered = np.full(len(leaders), -1)
    entered[spell[made == 1]] = len(sources) + goal[made == 1]
    others = long.frame.drop(columns=used)
    varying = [name for name, x in others.items() if _varies(x, leaders[spell])]
    if lost := [name for name in varying if name != "trans"]:
        message = (
            f"The columns {few(lost)} differ between a spell's rows, and were left out. Each "
            "Hazard has its own coefficients, so covariates need not be expanded."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    columns = begin[leaders], end[leaders], state[leaders], entered
    kept = others.drop(columns=varying).iloc[leaders]
    return spells_frame(kept, columns, [*sources, *targets], precision)


def _varies(series: pd.Series, leader: Array) -> bool:
    """Whether any row differs from its leader. Lists and the like are compared as text."""
    codes = pd.factorize(series if holds_labels(series) else series.map(repr))[0]
    return bool(np.any(codes != codes[leader]))
