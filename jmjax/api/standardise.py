"""A cohort in which everyone is given each value of a covariate in turn, and its means."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jmjax.api.arguments import check_times, refuse_beyond_events
from jmjax.api.derive import delta_se, from_draws
from jmjax.api.entrants import Entrants
from jmjax.api.fit_result import Fit
from jmjax.api.forecaster import report_error, without_reports
from jmjax.api.populations import check_profile
from jmjax.api.result import Result
from jmjax.binding.schema import Schema
from jmjax.forecast.of_markers import WeightedMarkers
from jmjax.forecast.of_states import StateChances
from jmjax.forecast.population import Population, Profiles
from jmjax.forecast.population_means import CohortMeans
from jmjax.model.joint import Joint
from jmjax.model.options import choose
from jmjax.numerics.arrays import Array, Key, ParameterVector
from jmjax.report.estimates import limits
from jmjax.tables.data import Data

MOST_GROUPS = 8  # distinct values of a numeric covariate, for each to be a group by default


class Standardised:
    """The `Entrants`, with the covariates in `fixed` set, and with `by` at each of its values.

    `needed` are the covariates that will be read, and `events` says whether the hazards will be.
    """

    def __init__(
        self,
        fit: Result,
        data: Data | None,
        needed: set[str],
        by: str | None = None,
        values: Sequence[Hashable] | None = None,
        fixed: Mapping[str, Hashable] | None = None,
        start: float | None = None,
        ahead: bool = False,
        events: bool = True,
    ) -> None:
        self.fit, bound = fit, without_reports(fit)._bound
        self.joint, schema = cast(Joint, bound.problem.density), cast(Schema, bound.schema)
        fixed, self._schema, self._by = dict(fixed or {}), schema, by
        for name in (given := [*fixed, *([] if by is None else [by])]):
            choose("A covariate", name, schema.covariates)
        needed = needed | (self.joint.classes.terms.columns if self.joint.classes else set())
        self.entrants = entrants = Entrants(fit, data, needed, given, start, ahead, events)
        self.groups = [None] if by is None else self._values(by, values, entrants.known.get(by))

        def profiles(group: Hashable) -> Profiles:
            chosen = fixed | ({} if by is None else {by: group})
            coded = {name: schema.coding.number(name, x) for name, x in chosen.items()}
            check_profile(self.joint, coded)
            return entrants.profiles(coded)

        self.profiles = list(map(profiles, self.groups))
        # Where each group's `times` are counted from.
        self.origins = np.array([0.0 if ahead else each.start[0] for each in self.profiles])

    def checked(self, times: Any) -> Array:
        """Times at which everyone's follow-up has started."""
        times = check_times(times, float(self.origins.max()), "the start of follow-up")
        refuse_beyond_events(self.joint, times + self.entrants.ahead * self.entrants.entry.min())
        return times

    def _values(self, by: str, given: Sequence[Hashable] | None, seen: Array | None) -> list[Any]:
        if given is not None:
            if not pd.api.types.is_list_like(given) or not 0 < len(given) == len(set(given)):
                raise ValueError(f"values must be a list of different values, not {given!r}.")
            return list(given)
        if by in self._schema.coding.logical:
            return [False, True]
        if levels := self._schema.coding.levels.get(by):
            return list(levels)
        if seen is None or not 1 < len(found := np.unique(seen)) <= MOST_GROUPS:
            raise ValueError(f"Say which values of {by!r} to compare, as in values=[0, 1].")
        return [int(x) if x % 1 == 0 else x for x in found.tolist()]

    @property
    def labels(self) -> list[tuple[Hashable, Hashable]]:
        """The groups, and then each later one against the first."""
        return [(x, None) for x in self.groups] + [(x, self.groups[0]) for x in self.groups[1:]]

    def means(
        self,
        population: Population,
        quantity: StateChances | WeightedMarkers,
        level: float,
        draws: int,
        key: Key,
    ) -> dict[str, Float[Array, "labels times quantities"]]:
        """With the uncertainty of the parameters, and that of the sample of covariates."""
        fit, entrants = self.fit, self.entrants
        shares = entrants.shares(factors := entrants.stand_for(fit._vector))
        asked = population, quantity, fit._vector, self.profiles, shares
        means = CohortMeans(*asked, thrifty=not isinstance(fit, Fit))
        report_error(means.error)
        sampling = means.sampling_error(entrants.units, entrants.which, factors)

        def at(vector: ParameterVector) -> Array:
            moved = entrants.is_reweighted
            return means.at(vector, entrants.shares(entrants.stand_for(vector)) if moved else None)

        if isinstance(fit, Fit):
            se = np.hypot(delta_se(fit, at, central=False, jumps=True), sampling)
            lower, upper = limits(means.point, se, level, "identity")
            found = dict(estimate=means.point, se=se, lower=lower, upper=upper)
        else:
            found = from_draws(
                means.at_draws(at, fit._parameter_draws(draws, key), sampling), level
            )
        entrants.refuse_unlike_entrants(means.slopes, found["se"].ravel())
        return found

    def frame(self, times: Array, what: pd.DataFrame, columns: dict[str, Array]) -> pd.DataFrame:
        """`what` has a row for each quantity."""
        order = np.indices(columns["estimate"].shape).transpose(0, 3, 1, 2).reshape(3, -1)
        group, when, quantity = order
        labels = pd.DataFrame(self.labels, columns=["group", "versus"], dtype=object).iloc[group]
        parts = [what.iloc[quantity], *([labels] if self.groups != [None] else [])]
        frame = pd.concat([each.reset_index(drop=True) for each in parts], axis=1)
        frame = frame.assign(time=times[when], **{k: x[tuple(order)] for k, x in columns.items()})
        frame.attrs = {"by": self._by, "time": self._schema.time}  # for a plot's labels
        return frame
