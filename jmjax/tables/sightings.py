"""Turning sightings, the times at which something was known of the state, into spells."""

import difflib
import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jmjax.errors import DataError, DataWarning, few
from jmjax.numerics.arrays import Array
from jmjax.tables.frames import Frame
from jmjax.tables.headers import check_name
from jmjax.tables.labels import label_text
from jmjax.tables.reshape import CENSORED, several, spells_frame, table_of, times_of
from jmjax.tables.table import Table


def spells_from_visits(
    visits: Frame,
    *,
    id: str,
    time: str,
    state: str,
    progressive: bool = False,
    absorbing: Sequence[Hashable] = (),
    keep: Sequence[str] = (),
    unwatched: bool | None = None,
) -> pd.DataFrame:
    """Make an events table from the state that was seen at each visit.

    Follow-up runs from the first visit at which the state is known to the last, or to a later one
    with the state "censored", at which the subject was followed but not examined. A subject whose
    state is never known has no spell, and a warning counts those. Rows may come in any order.

    Args:
        visits: the table of visits.
        id: the subject's column.
        time: the column of visit times.
        state: the column of states seen.
        progressive: take the highest state so far, in numeric or categorical order.
        absorbing: states that end follow-up once they are seen. One may be seen at the same time as
            another state, as when an illness is found on the day of death.
        keep: columns to copy to the spells. Each value holds from its visit until the next one that
            has a value, and a spell is split where one changes.
        unwatched: this must be given. True says that a change may have come at any time since the
            last visit, and writes a column `after` for `Data`. An exact state's row has its time of
            entry. False says that each change came at the very time of the row that first shows it.

    Returns:
        A frame with `start`, `stop`, `state` and `status`, in which censoring is "censored".

    Examples:
        >>> import pandas as pd
        >>> import jmjax as jm
        >>> seen = pd.DataFrame(dict(id=1, t=[0, 1, 2], grade=["mild", "mild", "severe"]))
        >>> jm.spells_from_visits(seen, id="id", time="t", state="grade", unwatched=True)
           id  start  stop state  status  after
        0   1    0.0   1.0  mild    mild    0.0
        1   1    1.0   2.0  mild  severe    1.0
    """
    if not isinstance(unwatched, bool | np.bool_):
        raise TypeError(
            "Say whether the changes of state were watched. Pass unwatched=True if one may have "
            "come at any time between two visits, and then after='after' to jm.Data. Pass "
            "unwatched=False only if each came at the very time of its row: dating a change at the "
            "visit that found it biases the hazards."
        )
    check_name("time", time)
    check_name("state", state)
    keep = [name for name in dict.fromkeys(several(keep)) if name != id]
    table = table_of(visits, "visits", id, [time, state, *keep])
    codes, labels = table.labels(state)
    (times,), precision = times_of(table, [time])
    table.refuse((codes >= 0) & np.isnan(times), time, "is missing", "Fill it in.")
    final = _final_states(table, state, labels, several(absorbing), progressive)

    rows = pd.DataFrame(dict(subject=table.subject, time=times, followed=codes >= 0))
    unseen = labels.index(CENSORED) if CENSORED in labels else -1
    rows["state"] = np.where((codes < 0) | (codes == unseen), np.nan, codes)
    rows = rows.dropna(subset="time").sort_values(["subject", "time"]).rename_axis("row")
    points = _in_follow_up(table, state, _in_order(table, state, rows, final, progressive), final)
    if len(lost := np.setdiff1d(table.subject, points["subject"])):
        ids = few(table.ids[lost].tolist())
        message = f"{len(lost)} subjects have no known state, and so no spell (ids {ids})."
        warnings.warn(message, DataWarning, stacklevel=2)
    kept = {name: _carried(table, name, rows, points) for name in keep}

    begins, ends, status = _cut(points, [changed for _, changed in kept.values()], bool(unwatched))
    sources = {id: points.index.to_numpy()} | {name: x for name, (x, _) in kept.items()}
    source = pd.DataFrame({name: table.frame[name].array[x[begins]] for name, x in sources.items()})
    when, held = points["time"].to_numpy(), points["state"].to_numpy(int)
    spells = spells_frame(
        source, [when[begins], when[ends], held[begins], status], labels, precision
    )
    if unwatched and "after" in spells:
        raise DataError("The spells get a column called 'after'. Rename the one that is kept.")
    return spells.assign(after=spells["start"]) if unwatched else spells


def _final_states(
    table: Table, column: str, labels: list[Hashable], absorbing: list[Hashable], progressive: bool
) -> list[int]:
    """The absorbing states' indices. One may be absent from the data, but not misspelt."""
    texts = [label_text(each) for each in labels]
    named = [label_text(each) for each in absorbing]
    others = {each.casefold(): each for each in texts if each not in named}
    for name in (each for each in named if each not in texts and not each.isdigit()):
        for like in difflib.get_close_matches(name.casefold(), others, 1, 0.85):
            raise DataError(f"absorbing names {name!r}. Did you mean {others[like]!r}?")
    final, series = [k for k, each in enumerate(texts) if each in named], table.series(column)
    living = [k for k, each in enumerate(texts) if k not in final and each != CENSORED]
    if progressive and any(isinstance(x, str) and x != CENSORED for x in labels):
        factor = isinstance(series.dtype, pd.CategoricalDtype)
        in_order = min(final, default=len(texts)) > max(living, default=-1)
        if not (factor and (series.cat.ordered or in_order)):
            raise DataError(
                f"In the visits table, column {column!r} has no order. Make it an ordered "
                "categorical."
            )
    return final


def _in_order(
    table: Table, column: str, rows: pd.DataFrame, final: list[int], progressive: bool
) -> pd.DataFrame:
    """One row for each subject and time, or two where a final state was seen with another."""
    moment = [rows["subject"], rows["time"]]
    rows = rows.assign(followed=rows["followed"].groupby(moment).transform("any"))
    known = rows["state"].notna()
    rows = rows[known | ~known.groupby(moment).transform("any")]
    # With no absorbing state named, a state that nothing ever follows must be the later of two.
    last = rows["time"].where(rows["state"].notna()).groupby(rows["subject"]).transform("max")
    ending = final or list(set(rows["state"].dropna()) - set(rows["state"][rows["time"] < last]))
    rows = rows.assign(later=rows["state"].isin(ending))
    rows = rows.sort_values(keys := ["subject", "time", "later", "state"]).drop_duplicates(keys)
    rivals = rows.duplicated(keys[:3], keep="last")
    if not progressive:
        remedy = "Keep one of them; or if one ends follow-up, name it in absorbing=."
        _refuse_rows(table, rows[rivals], column, "has two states at one time", remedy)
        return rows
    rows = rows[~rivals]
    above = rows["state"].max() + 1  # so that an absorbing state is higher than any other
    ranks = rows["state"] + above * rows["state"].isin(final)
    return rows.assign(state=ranks.groupby(rows["subject"]).cummax() % above)


def _in_follow_up(table: Table, column: str, rows: pd.DataFrame, final: list[int]) -> pd.DataFrame:
    """The rows from each subject's first known state to their end, with the last state `seen`."""
    rows = rows.assign(seen=rows["state"].notna(), state=rows.groupby("subject")["state"].ffill())
    end = rows["time"].where(rows["followed"]).groupby(rows["subject"]).transform("max")
    rows = rows[rows["state"].notna() & (rows["time"] <= end)]
    before = rows.groupby("subject")["state"].shift()
    left, remedy = before.isin(final), "Correct it, or pass progressive=True."
    _refuse_rows(
        table, rows[left & (rows["state"] != before)], column, "leaves an absorbing state", remedy
    )
    return rows.assign(final=rows["state"].isin(final))[~left]


def _carried(
    table: Table, name: str, rows: pd.DataFrame, points: pd.DataFrame
) -> tuple[Array, Array]:
    """For each point: the row of the table that has a column's value then, and whether that value
    is a new one. A value from the end of follow-up counts only if the subject could go on."""
    codes, ends = table.codes(name), points.assign(on=points["seen"] & ~points["later"])
    ends = ends.groupby("subject").agg(a=("time", "min"), b=("time", "max"), on=("on", "last"))
    first, last, going_on = ends.reindex(rows["subject"]).to_numpy(float).T
    in_time = (rows["time"] < last) | (rows["time"] <= np.where(going_on == 1, last, first))
    rows = rows.assign(value=codes[rows.index])[in_time & (codes[rows.index] >= 0)]
    rows = rows.drop_duplicates(["subject", "time", "value"])
    fault = "has two values at one time, so neither can be carried forward"
    _refuse_rows(
        table, rows[rows.duplicated(["subject", "time"])], name, fault, "Keep one of them."
    )
    places = [x["subject"].to_numpy() + 1j * x["time"].to_numpy() for x in (rows, points)]
    latest = np.searchsorted(places[0], places[1], "right") - 1  # by subject, and then by time
    found = np.append(rows["subject"], -1)[latest] == points["subject"].to_numpy()
    # Until a subject has a value, their own first row stands for its absence.
    own = points.index.to_series().groupby(points["subject"].to_numpy()).transform("first")
    source = np.where(found, np.append(rows.index, 0)[latest], own)
    return source, codes[source] != np.roll(codes[source], 1)


def _cut(points: pd.DataFrame, changes: list[Array], unwatched: bool) -> tuple[Array, Array, Array]:
    """The points at which each spell begins and ends, and its status, or -1 if it is censored."""
    state, first = points["state"].to_numpy(int), np.diff(points["subject"], prepend=-1) != 0
    last, moved = np.roll(first, -1), state != np.roll(state, 1)
    sighted = points["followed"].to_numpy() & unwatched
    (edges,) = np.nonzero(np.any([first, last, moved, sighted, *changes], 0))
    # A spell of no length says how things stood at the end, for a forecast. It also lets someone
    # who is seen only once inform the marker.
    news = np.any([first, moved & ~points["final"].to_numpy() & (not unwatched), *changes], 0)
    news &= first | (np.diff(points["time"], prepend=0) != 0)
    wanted = ~last[edges] | news[edges]
    begins, ends = edges[wanted], np.where(last[edges], edges, np.roll(edges, -1))[wanted]
    found = (moved | points["seen"].to_numpy() & unwatched)[ends] & (ends > begins)
    return begins, ends, np.where(found, state[ends], -1)


def _refuse_rows(table: Table, rows: pd.DataFrame, column: str, fault: str, remedy: str) -> None:
    table.refuse(np.isin(np.arange(len(table)), rows.index), column, fault, remedy)
