"""Who a mean is over, and from when: the one description of a population.

Each subject keeps the covariates, the state and the time in that state that they had at entry.
Under truncation those who entered are survivors, so each stands for all those like them at time 0.
"""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from jmjax.api.forecaster import new_records, without_reports
from jmjax.api.result import Result
from jmjax.api.units_of import units_of
from jmjax.binding.cohort import Entrance, entrance_of
from jmjax.binding.records import Records
from jmjax.errors import few
from jmjax.forecast.population import Profiles
from jmjax.forecast.units import Units
from jmjax.model.joint import Joint
from jmjax.model.options import choose
from jmjax.model.spec import Model
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array, ParameterVector
from jmjax.passes.objective import Objective
from jmjax.tables.data import Data

LEVEL = 3  # of the rule behind the chance of surviving to entry
# Late entrants differ from early ones if the trend has this many standard errors, and if it would
# move a result by this many of its own.
CLEAR_TREND, MATERIAL_SHIFT = 4, 0.5
OTHER_ORIGINS = (
    "To follow each subject from their own entry, pass ahead=True. To have everyone enter at one "
    "time, pass start=."
)


def first_state(joint: Joint, state: Hashable, entrance: Entrance | None = None) -> int:
    """The index of the state named; or else of the one that everyone entered in, or the model's."""
    names, graph = [str(each) for each in joint.events.graph.states], joint.events.graph
    if state is not None:
        choose("state", str(state), names)
        return names.index(str(state))
    if entrance and len(entrance.states) == 1:
        return entrance.states[0]
    if len(graph.initial) != 1:
        raise ValueError("The model has no single starting state. Name one as state=.")
    return graph.initial[0]


def entrance_in(fit: Result) -> Entrance | None:
    """None for a result that an older release saved, if it was loaded without its data."""
    return entrance_of(fit._bound.records) if fit._bound.records else fit._bound.cohort.entry


def start_of(
    fit: Result, entrance: Entrance | None, start: float | None, known: Mapping[str, float]
) -> float:
    """When a population's follow-up starts. A `known` covariate may say when it enters."""
    given = np.asarray(0 if start is None else start)
    if given.ndim or given.dtype.kind not in "iuf" or not np.isfinite(given):
        raise ValueError(f"start must be one finite time, not {start!r}.")
    if cast(Model, fit.model).entry == "truncated":
        if start:
            raise ValueError(
                "Under entry='truncated', the population is defined at time 0. For those who reach "
                "a later time, use predict_states on a subject with no visits who enters then."
            )
        return 0.0
    for name, level, slope, rounding in entrance.columns if entrance else ():
        if name in known:
            entry = float(f"{(known[name] - level) / slope:.10g}")
            if rounding and (level, slope) != (0, 1):  # which are then known only so well
                entry = round(entry, -math.floor(math.log10(rounding)))
            if start is not None and ties.before(start + rounding, entry):
                raise ValueError(
                    f"{name}={known[name]:g} is an entry at time {entry:g}, so follow-up cannot "
                    f"start at {start:g}."
                )
            return entry if start is None else float(start)
    if start is None and entrance is None and fit._bound.cohort.follow_up[0][0]:
        fit._bound.with_data("the time of its first entry, unless you give start=")
    return float(start) if start is not None else entrance.first if entrance else 0.0


class Entrants:
    """A cohort as profiles, each of which has the covariates in `needed` that are not `given`."""

    def __init__(
        self,
        fit: Result,
        data: Data | None,
        needed: Collection[str],
        given: Collection[str],
        start: float | None,
        ahead: bool,
        events: bool,
    ) -> None:
        self.fit, self.start, self.ahead = without_reports(fit), start, ahead
        self.truncated = cast(Model, fit.model).entry == "truncated"
        if ahead and (start is not None or self.truncated):
            raise ValueError(
                "ahead=True follows each subject from their own entry, so it goes with neither "
                "start= nor entry='truncated'."
            )
        self.records = fit._bound.records
        if data is not None:
            self.records = new_records(self.fit, data._weighing())
        self.entrance = entrance_of(self.records) if self.records else entrance_in(fit)
        timing = {x[0] for x in self.entrance.columns} & set(needed) if self.entrance else set()
        # A covariate that is the time of entry must change with it.
        self.timing = set() if self.truncated or ahead and not timing & {*given} else timing
        self.moved = not ahead and start is None and not timing & {*given} and not self.truncated
        if self.timing and self.moved:
            raise ValueError(
                f"{few(sorted(timing))} is each subject's time of entry, so the model says nothing "
                f"of them before then. {OTHER_ORIGINS}"
            )
        self.free = sorted({*needed} - {*given} - self.timing)
        self.entry: Array
        if self.records is None:
            self._without_data(events)
        else:
            self._from(self.records, fit, events)
        self._survival: Objective | None = None
        if self.truncated and self.free and self.entry.any():
            cohort = self.fit if data is None else self.fit._on(data)
            objective = cohort._objective("a mean over its cohort", integrator=None)
            problem = replace(objective.problem, coordinates=fit._maximum.coordinates)
            self._survival = objective.with_problem(problem)

    def _without_data(self, events: bool) -> None:
        joint, entrance = cast(Joint, self.fit._bound.problem.density), self.entrance
        alike = joint.events.graph.form != "multi-state"
        if entrance:
            alike = len(entrance.states) == 1
            alike &= not (entrance.running and joint.events.hazards.resets)
        if self.free or self.ahead or events and not alike:
            self.fit._bound.with_data("a mean over its cohort")
        self.known: dict[str, Array] = {}
        self.units, self.entry, self.which = Units(np.ones(1)), np.zeros(1), np.zeros(1, int)
        self.table = np.array([[first_state(joint, None, entrance) if events else 0, 0, 0]], float)

    def _from(self, records: Records, fit: Result, events: bool) -> None:
        spells, first = records.spells, records.data._first
        self.units, self.entry = units_of(records.data, fit), spells.start[first]
        # Under truncation, the model takes the first values to have held since time 0.
        when = 0 * self.entry if self.truncated else self.entry
        known = records.values(np.arange(records.size), np.nextafter(when, np.inf))
        self.known = {name: x for name, x in known.items() if name not in records.unknown}
        if lacking := [name for name in self.free if name not in self.known]:
            raise ValueError(
                f"{few(lacking)} has no one value for each subject at entry. Set it, as in "
                f"covariates={{{lacking[0]!r}: ...}}."
            )
        resets = events and bool(cast(Joint, fit._bound.problem.density).events.hazards.resets)
        columns = [spells.state[first] * events, (when - spells.since[first]) * resets]
        columns += [self.entry * self.ahead, *(self.known[name] for name in self.free)]
        self.table, which = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        self.which = which.ravel()

    def profiles(self, given: Mapping[str, float]) -> Profiles:
        """With the `given` covariates at these values."""
        state, elapsed, entry, *columns = self.table.T
        values = dict(given)
        if self.timing or not self.ahead:
            start = start_of(self.fit, self.entrance, self.start, given)
            entry = np.full(len(entry), start)
            for name, level, slope, _ in self.entrance.columns if self.entrance else ():
                values = ({name: level + slope * start} if name in self.timing else {}) | values
        every: dict[str, Array] = {name: np.full(len(entry), x) for name, x in values.items()}
        every |= dict(zip(self.free, columns, strict=True))
        return Profiles(every, state.astype(int), entry, entry - elapsed)

    @property
    def is_reweighted(self) -> bool:
        return self._survival is not None

    def stand_for(self, params: ParameterVector) -> Array:
        """How many of the population each subject stands for, besides their own weight: under
        truncation, one over their chance of surviving to entry."""
        if (objective := self._survival) is None:
            return np.ones(len(self.which))
        rows = objective.rows
        before, free = (
            rows.weight < 0,
            objective.problem.coordinates.free(params[: len(self.fit.params)]),
        )
        levels = np.where(before, min(LEVEL, objective.quadrature.finest), -1).astype(np.int32)
        values = np.where(before, objective(free, levels, objective.first_modes()).values, 0)
        return np.exp(rows.by_subject(values, len(self.which)) / self.units.weights)

    def shares(self, factors: Array) -> Array:
        """Each profile's share of the population, given what `stand_for` gives."""
        weights = self.units.weights * factors
        return np.bincount(self.which, weights) / weights.sum()

    def refuse_unlike_entrants(self, own: Array, se: Array) -> None:
        """Refuse to start everyone at the first entry, if those who entered later are of another
        kind. `own` is [profiles, results], and `se` the standard error of each one's mean."""
        if not self.moved or not np.ptp(self.entry) > 0:
            return
        weights = self.units.weights / self.units.weights.sum()
        time, gaps = self.entry - weights @ self.entry, own[self.which] - weights @ own[self.which]
        products = time[:, None] * gaps
        trend = np.abs(weights @ products)
        shift = trend / (weights @ time**2) * -time.min()
        clear = trend > CLEAR_TREND * self.units.se_of_mean(products)
        if np.any(clear & (shift > MATERIAL_SHIFT * se) & (shift > 1e-6)):
            raise ValueError(
                f"Subjects entered from time {self.entry.min():g} to {self.entry.max():g}, and the "
                "later ones differ from the earlier in their covariates or their states. So they "
                f"stand for no population at the first of those times. {OTHER_ORIGINS} If they "
                "are the survivors of a population at time 0, fit with entry='truncated'."
            )
