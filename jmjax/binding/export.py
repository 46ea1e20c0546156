"""From a cohort's arrays back to the tables that `Data` takes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jmjax.binding.coding import Coding
from jmjax.model.events.graph import Graph
from jmjax.model.events.misclassified import VERIFIED
from jmjax.model.events.routes import Routes
from jmjax.model.subject import CENTRE, CLUSTER, WEIGHT, Subject, dose_name
from jmjax.numerics.arrays import Array
from jmjax.tables.data import Data, ExactData
from jmjax.tables.reshape import CENSORED, MADE


def _column(coding: Coding, name: Any, values: Array) -> Any:
    levels = coding.factors
    if name in coding.logical and np.all(np.isin(values, (0, 1)) | np.isnan(values)):
        return pd.array(values, "boolean") if np.isnan(values).any() else values == 1
    if name not in levels:
        return values
    known = ~np.isnan(values)
    if not np.all(np.isin(values[known], np.arange(len(levels[name])))):
        raise ValueError(f"The design must give {name!r} as indices into {list(levels[name])}.")
    factor = pd.Categorical.from_codes(np.where(known, values, -1).astype(int), list(levels[name]))
    return factor.set_categories(coding.orders[name], True) if name in coding.orders else factor


def _visits(
    subjects: Subject, time: str, responses: Mapping[str, str], flags: Mapping[str, str]
) -> pd.DataFrame:
    """A row for each visit that measures a marker, or that sets a carried covariate."""
    measured = np.any([np.zeros(subjects.times.shape, bool), *subjects.observed.values()], 0)
    times, end = subjects.times, np.max(subjects.stop, 1, keepdims=True)
    carried = {k: step for k, step in subjects.covariates.steps.items() if k in subjects.visits}
    sets = np.zeros_like(measured)
    for step in carried.values():
        sets |= np.any(times[..., None] == step.changes[:, None], -1) & (times <= end)
        sets[np.arange(len(times)), np.argmin(times, 1)] = True
    columns = {"id": np.indices(times.shape)[0] + 1, time: times}
    for name, text in responses.items():
        columns[text] = np.where(subjects.observed[name], subjects.values[name], np.nan)
    columns |= {flags[name]: side for name, side in (subjects.censoring or {}).items()}
    for name, x in subjects.visits.items():
        columns[name] = np.where(measured | (name in carried), x, np.nan)
    rows = np.concatenate([np.flatnonzero(measured), np.flatnonzero(sets & ~measured)])
    frame = pd.DataFrame({name: x.ravel()[rows] for name, x in columns.items()})
    # Padding shares its time with the last visit, and with other padding.
    keep = measured.ravel()[rows] | ~frame.duplicated(["id", time])
    return frame[keep].sort_values(["id", time], kind="stable", ignore_index=True)


def _with_doses(visits: pd.DataFrame, subjects: Subject, time: str, column: str) -> pd.DataFrame:
    """Each dose has a row of its own, until the subject's follow-up and their visits have ended."""
    changes, totals = subjects.covariates.steps[dose_name(column)]
    last = visits.groupby("id")[time].max().reindex(np.arange(len(changes)) + 1).to_numpy()
    who, which = np.nonzero(changes <= np.fmax(subjects.stop.max(1), last)[:, None])
    rows = {"id": who + 1, time: changes[who, which], column: np.diff(totals)[who, which]}
    both = pd.concat([visits, pd.DataFrame(rows)])
    return both.sort_values(["id", time], kind="stable", ignore_index=True)


def to_data(
    subjects: Subject,
    graph: Graph,
    time: str,
    responses: Mapping[str, str],
    coding: Coding,
    verified: str | None,
    routes: Routes | None = None,
    flags: Mapping[str, str] | None = None,
    dosed: Sequence[str] = (),
) -> Data:
    """Subjects are numbered from 1. A marker's column is named by its response, as written."""
    names = [time, *subjects.covariates.constant, *subjects.covariates.steps, *subjects.visits]
    constant, windows = subjects.covariates.constant, subjects.after is not None
    own = {"weights": (WEIGHT, "weight"), "cluster": (CLUSTER, "cluster")}
    extra: dict[str, Any] = {
        role: header for role, (name, header) in own.items() if name in constant
    }
    extra |= {"after": "after"} if windows else {}
    if clash := set(names) & {"id", "since", *MADE, *extra.values()}:
        raise ValueError(
            f"The simulated tables use the names {sorted(clash)}. Rename those columns."
        )

    column = partial(_column, coding)
    visits = _visits(subjects, time, responses, flags or {})
    visits = visits.assign(**{name: column(name, x.to_numpy()) for name, x in visits.items()})

    for name in dosed:
        visits = _with_doses(visits, subjects, time, name)

    # Each spell is split where a covariate changes.
    at_visits = {*subjects.visits, *map(dose_name, dosed)}
    steps = {k: step for k, step in subjects.covariates.steps.items() if k not in at_visits}
    start, stop = subjects.start[..., None], subjects.stop[..., None]
    changes = np.concatenate([subjects.start[:, :0], *(step.changes for step in steps.values())], 1)
    edges = np.concatenate([start, np.sort(np.clip(changes[:, None], start, stop)), stop], -1)
    pieces = np.diff(edges) > 0
    pieces[..., 0] |= ~pieces.any(-1)
    who, spell, piece = np.nonzero(pieces & (subjects.state >= 0)[..., None])
    high = edges[who, spell, piece + 1]
    status = np.where(high == subjects.stop[who, spell], subjects.status[who, spell], -1)
    labels = np.array([*graph.states, CENSORED], object)
    events = {"id": who + 1, "start": edges[who, spell, piece], "stop": high}
    several, exact = graph.form == "multi-state", []
    if windows and routes is not None:
        state, ending = subjects.state[who, spell], subjects.status[who, spell]
        if np.any(
            (events["start"] > subjects.start[who, spell])[:, None]
            & routes.ends[state, ending]
            & graph.absorbing
        ):
            raise ValueError(
                "A Step changes between examinations at which an absorbing state may be found, and "
                "a row that ended there would say that it had not been reached. Give that "
                "covariate at the visits, with carry_forward=."
            )
        status = status if several else np.where(status > 0, status, -1)
        events["after"] = events["start"]
        exact = [1 if graph.form == "single" else graph.states[k] for k in routes.exact]
    events |= {"state": labels[subjects.state[who, spell]]} if several else {}
    events["status"] = (status >= 0).astype(int) if graph.form == "single" else labels[status]
    earlier = bool(np.any(subjects.since[:, 0] < subjects.start[:, 0]))
    events |= {"since": np.asarray(subjects.since)[who, spell]} if earlier else {}
    for name, x in subjects.covariates.constant.items():
        if name not in (VERIFIED, CENTRE) and not name.startswith("last("):
            events[dict(own.values()).get(name, name)] = column(name, x[who])
    for name, step in steps.items():
        events[name] = column(name, step.values[who, np.sum(step.changes[who] < high[:, None], 1)])
    if verified is not None:
        true = subjects.covariates.constant.get(VERIFIED, np.full(len(edges), -1))[who].astype(int)
        events[verified] = labels[true + 1].astype(object)
        events[verified][(true < 0) | (status < 0)] = None
    return ExactData(
        visits,
        pd.DataFrame(events),
        id="id",
        time=time,
        start="start",
        stop="stop",
        status="status",
        state="state" if several else None,
        since="since" if earlier else None,
        censored=0 if graph.form == "single" else CENSORED,
        exact=exact,
        **extra,
    )
