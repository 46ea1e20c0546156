"""The macro's two tables, whose columns go by position, and its options."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmjax.errors import DataError
from jmjax.integrate.integrators import GaussHermite
from jmjax.model.events.polynomial import FADE, HELD_FROM
from jmjax.numerics import ties
from jmjax.optimise.settings import Settings
from jmjax.tables.data import Data, ExactData
from jmjax.tables.frames import to_pandas
from jmjax.tables.headers import misread
from jmjax.tables.ids import match_ids
from jmjax.tables.table import Table


class Inputs(NamedTuple):
    """The subjects in both tables. The columns have the names in `visits` and `events`."""

    visits: pd.DataFrame  # id, measurement, time, covariates
    events: pd.DataFrame  # id, survival time, indicator, covariates
    counts: dict[str, int]
    late: int  # measurements after the survival time

    def data(self, events: pd.DataFrame | None = None, visits: pd.DataFrame | None = None) -> Data:
        id, stop, status = self.events.columns[:3]
        visits, events = (
            self.visits if visits is None else visits,
            self.events if events is None else events,
        )
        return ExactData(
            visits, events, id=id, time=self.visits.columns[2], stop=stop, status=status
        )

    def with_t_max(self, tmaxi: int, weight: float) -> pd.DataFrame:
        """The events table, with the time at which each trajectory is held and how it fades."""
        id, y, time = self.visits.columns[:3]
        last = self.visits.dropna(subset=[y]).groupby(id)[time].max()
        last = last.reindex(self.events[id]).fillna(0).to_numpy()
        stop = self.events.iloc[:, 1].to_numpy()
        held = last + weight * np.maximum(stop - last, 0)
        left = stop.max() - held
        fade = (tmaxi == 2) / np.where(left > 0, left, np.inf)
        return self.events.assign(**{HELD_FROM: held, FADE: fade})


def read_inputs(long: Any, surv: Any) -> Inputs:
    frames = {"long": to_pandas(long, "long"), "surv": to_pandas(surv, "surv")}
    order = {
        "long": "the id, the measurement and its time",
        "surv": "the id, the survival time and the 0/1 indicator",
    }
    for name, frame in frames.items():
        if frame.shape[1] < 3:
            message = f"The {name} table's first three columns must be {order[name]}."
            raise DataError(f"{message} {misread(frame, name)}".strip())
        # A backtick would end a name in a formula, and a tilde a response.
        frames[name] = frame.rename(columns=lambda c: str(c).replace("`", "'").replace("~", "-"))
    visits, events = frames.values()
    id = events.columns[0]
    if id in visits.columns[1:]:
        raise DataError(f"In the long table, the id column {id!r} must come first.")
    visits = visits.rename(columns={visits.columns[0]: id})
    ids, own, theirs = match_ids(events, visits, id)
    counts = {"Subjects in long": visits[id].nunique(), "Subjects in surv": len(ids)}
    shared = np.isin(own, theirs)
    if not shared.any():
        raise DataError(f"The long and surv tables have no subject in common in column {id!r}.")
    first = Table("long", visits, theirs, ids).rows(np.flatnonzero(theirs >= 0))
    second = Table("surv", events, own, ids).rows(np.flatnonzero(shared))
    y, time = visits.columns[1:3]
    stop, status = events.columns[1:3]
    flags = second.numbers(status)
    second.refuse(
        ~np.isin(flags, (0, 1)), status, "is not 0 or 1", "Code an event as 1 and censoring as 0."
    )
    times = [second.times(stop), first.times(time)]
    single = [ties.is_single(events[stop]), ties.is_single(visits[time])]
    times = ties.settle(times, single, ties.typical_size(*times))
    visits = first.frame.assign(**{id: ids[first.subject], y: first.numbers(y), time: times[1]})
    events = second.frame.assign(**{id: ids[second.subject], stop: times[0], status: flags})
    end = np.zeros(len(ids))
    end[second.subject] = events[stop]
    late = int(np.sum((visits[time] > end[first.subject]) & visits[y].notna()))
    counts["Subjects used"] = len(np.unique(second.subject))

    # The macro keeps the tables' covariates apart, so one name may mean two things.
    at_visits = events.drop_duplicates(id).set_index(id).reindex(visits[id])
    for name in events.columns[3:].intersection(visits.columns[1:]):
        same = name not in (y, time) and np.array_equal(
            at_visits[name].astype(object), visits[name].astype(object)
        )
        if not same:
            events = events.rename(columns={name: f"{name} (surv)"})
    for name in events.columns[1:3].intersection(visits.columns[1:]):
        events = events.rename(columns={name: f"{name} (surv)"})
    return Inputs(visits, events, counts, late)


NEWTON_LIKE = ("QUANEW", "NEWRAP", "NRRIDG", "TRUREG", "DBLDOG", "CONGRA", "NMSIMP")
CRITERIA = ("GCONV", "ABSGCONV", "FCONV", "ABSFCONV", "XCONV", "ABSXCONV", "QTOL", "MAXFUNC")


def read_options(options: Any) -> tuple[Settings, list[str]]:
    """Settings from a mapping of `fit`'s options or from PROC NLMIXED's, with a note for each of
    those that is met in another way."""
    if not isinstance(options, str):
        if unknown := set(options or {}) - {"integrator", "optimizer", "se", "max_steps"}:
            raise ValueError(
                f"options takes integrator, optimizer, se and max_steps, not {sorted(unknown)}."
            )
        return Settings(**(options or {})), []
    given: dict[str, Any] = {}
    notes = []
    text = re.sub(r"^\s*%\s*STR\((.*)\)\s*$", r"\1", options.upper())
    for word in re.sub(r"\s*=\s*", "=", text).split():
        name, _, value = word.partition("=")
        if name == "QPOINTS" and value.isdigit():
            given["integrator"] = GaussHermite(int(value))
        elif name in ("MAXITER", "MAXIT") and value.isdigit():
            given["max_steps"] = int(value)
        elif name == "EMPIRICAL":
            given["se"] = "sandwich"
        elif name in ("TECH", "TECHNIQUE") and value in NEWTON_LIKE:
            notes += [f"{word}: the same maximum was found by quasi-Newton steps."] * (
                value != "QUANEW"
            )
        elif name in CRITERIA:
            notes.append(
                f"{word} was not used: the fit stops within 0.01 standard errors of the maximum."
            )
        elif word != "METHOD=GAUSS":
            raise ValueError(
                f"The option {word!r} has no counterpart here. Use QPOINTS, MAXITER, EMPIRICAL or "
                "TECH, or pass a dict such as {'integrator': jm.ImportanceSampling()}."
            )
    return Settings(**given), notes
