"""A cohort in which everyone is given each value of a covariate in turn, and its means."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jmjax.api.arguments import check_times
from jmjax.api.derive import delta_se, from_draws
from jmjax.api.entrants import Entrants
from jmjax.api.fit import Fit
from jmjax.api.forecaster import report_error, without_reports
from jmjax.api.populations import check_profile
from jmjax.api.result import Result
from jmjax.binding.schema import Schema
from jmjax.errors import suggest
from jmjax.forecast.dynamic import settle_cells
from jmjax.forecast.grid import COARSEST_CELLS
from jmjax.forecast.standardised import (
    BLOCKS,
    BLOCKS_PER_CALL,
    Expectation,
    Profiles,
    among_weighted,
    by_profile,
)
from jmjax.model.joint import Joint
from jmjax.model.options import choose
from jmjax.numerics.arrays import Array, Key, ParameterVector
from jmjax.numerics.backend import HOST, take
from jmjax.report.estimates import limits
from jmjax.tables.data import Data
from jmjax.tables.labels import label_text

MOST_GROUPS = 8  # distinct values of a numeric covariate, for each to be a group by default
WIDTHS, MEAN_TOLERANCE = (1.0, 1.6, 2.4, 3.4), 1e-3  # as in `Expectation`; a relative error
CELLS = 40  # over time, at the least

# From the mean of an `Expectation`'s columns, on the last axis, to the quantities that are wanted.
Finish = Callable[[Array], Array]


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
            coded = {name: self._coded(name, x) for name, x in chosen.items()}
            check_profile(self.joint, coded)
            return entrants.profiles(coded)

        self.profiles = list(map(profiles, self.groups))
        # Where each group's `times` are counted from.
        self.origins = np.array([0.0 if ahead else each.start[0] for each in self.profiles])

    def checked(self, times: Any) -> Array:
        """Times at which everyone's follow-up has started."""
        return check_times(times, float(self.origins.max()), "the start of follow-up")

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

    def _coded(self, name: str, value: Hashable) -> float:
        if levels := self._schema.coding.levels.get(name):
            if label_text(value) not in (known := [label_text(each) for each in levels]):
                raise ValueError(f"{name!r} has no level {value!r}. {suggest(value, levels)}")
            return float(known.index(label_text(value)))
        number = np.array(value)
        if number.ndim or number.dtype.kind not in "biuf" or not np.isfinite(number):
            raise ValueError(f"{name!r} must be set to one number, not {value!r}.")
        return float(number)

    @property
    def labels(self) -> list[tuple[Hashable, Hashable]]:
        """The groups, and then each later one against the first."""
        return [(x, None) for x in self.groups] + [(x, self.groups[0]) for x in self.groups[1:]]

    def means(
        self, expectation: Expectation, finish: Finish, level: float, draws: int, key: Key
    ) -> dict[str, Float[Array, "labels times quantities"]]:
        """With the uncertainty of the parameters, and that of the sample of covariates."""
        fit, entrants = self.fit, self.entrants
        shares = entrants.shares(factors := entrants.stand_for(fit._vector))

        def results(means: Float[Array, "groups ... columns"]) -> Array:
            found = finish(means)
            return np.concatenate([found, found[1:] - found[:1]])

        # The uncertainty needs only a sample of the profiles, spread over their range of results.
        budget = BLOCKS_PER_CALL * (
            4 if isinstance(fit, Fit) and len(shares) > BLOCKS_PER_CALL else 1
        )
        some: Array = np.arange(len(shares))
        weights: Array = shares

        def rough(vector: ParameterVector, own: Expectation) -> Array:
            each = [by_profile(own, vector, take(x, some), budget) for x in self.profiles]
            return np.tensordot(weights, each, (0, 1))

        if len(shares) > budget:
            some, weights = _spread_sample(np.arange(len(shares)), shares, budget)
        expectation, finer = self._settled(expectation, rough)
        expectation, each = self._with_tails(expectation, shares)
        mean = np.tensordot(shares, each, (0, 1))
        if not np.all(np.isfinite(point := results(mean + finer))):
            raise ValueError(
                "The means are not finite. Check that every term is defined at those times and "
                "values, and that someone survives that long."
            )
        slopes = results(mean[:, None] + 1e-6 * (each - mean[:, None])) - results(mean)[:, None]
        slopes = slopes.swapaxes(0, 1).reshape(len(shares), -1) / 1e-6
        influence = slopes[entrants.which] * (factors / (entrants.units.weights @ factors))[:, None]
        sampling = np.sqrt(entrants.units.variance(influence)).reshape(point.shape)
        if len(shares) > budget:
            order = np.argsort(slopes[:, np.argmax(slopes.std(0))])
            some, weights = _spread_sample(order, shares, budget)

        def at(vector: ParameterVector) -> Array:
            found = rough(vector, expectation)
            if entrants.is_reweighted:
                change = entrants.shares(entrants.stand_for(vector)) - shares
                found = found + np.tensordot(change, each, (0, 1))
            return results(found)

        if isinstance(fit, Fit):
            se = np.hypot(delta_se(fit, at, central=False), sampling)
            lower, upper = limits(point, se, level, "identity")
            found = dict(estimate=point, se=se, lower=lower, upper=upper)
        else:
            values = HOST.map(at, fit._parameter_draws(draws, key)) + point - at(fit._vector)
            noise = np.random.default_rng(0).normal(size=(draws, 1, 1, 1))
            found = from_draws(values + (noise - noise.mean()) * sampling, level)
        entrants.refuse_unlike_entrants(slopes, found["se"].ravel())
        return found

    def _with_tails(self, expectation: Expectation, shares: Array) -> tuple[Expectation, Array]:
        """With its points spread as widely as the markers' means need; and each profile's columns.

        Two widths must agree, since points that all miss a tail would agree with more like them.
        """

        @cache
        def at(width: float, budget: int) -> Array:
            own = replace(expectation, width=np.array(width))
            return np.array([by_profile(own, self.fit._vector, x, budget) for x in self.profiles])

        def gap(pair: tuple[float, float], budget: int) -> float:
            one, other = (np.tensordot(shares, at(width, budget), (0, 1)) for width in pair)
            sizes = one[..., one.shape[-1] // 2 : -1] / one[..., -1:]
            gaps = np.abs(among_weighted(one) - among_weighted(other)) / (sizes + 1e-300)
            return float(np.max(np.nan_to_num(gaps, nan=np.inf)))

        if expectation.tails is None:
            return expectation, at(1.0, BLOCKS)
        pairs, budget = list(pairwise(WIDTHS)), BLOCKS
        best = next((each for each in pairs if gap(each, budget) < MEAN_TOLERANCE), None)
        if best is None:
            best, budget = min(pairs, key=partial(gap, budget=budget)), 16 * BLOCKS
            if gap(best, budget) > 10 * MEAN_TOLERANCE and np.isfinite(at(1.0, BLOCKS)).all():
                raise ValueError(
                    "A marker's mean comes from so few subjects with extreme effects that it "
                    "cannot be found to 1%, and it may be infinite. Choose earlier times, or "
                    "over='typical'."
                )
        return replace(expectation, width=np.array(best[0])), at(best[0], budget)

    def _settled(
        self, expectation: Expectation, rough: Callable[[ParameterVector, Expectation], Array]
    ) -> tuple[Expectation, Array]:
        """With cells that are fine enough, and what still finer ones would add."""
        if expectation.of == "markers":
            return expectation, np.zeros(1)
        scale: list[Array] = []

        def ask(splits: int) -> Array:
            found = rough(self.fit._vector, replace(expectation, splits=splits))
            scale.append(np.maximum(np.abs(found).max((0, 1)), 1))
            return np.asarray(np.nan_to_num(found / scale[0]))

        count = len(expectation.times)
        splits, answers, error = settle_cells(
            ask, self.joint, count, -(-CELLS // (COARSEST_CELLS + count))
        )
        report_error(error)
        # The error falls with the square of the cells' width.
        finer = np.asarray(4 / 3 * (answers[-1] - answers[-2]) * scale[0])
        return replace(expectation, splits=splits[-2]), finer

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


def _spread_sample(order: Array, shares: Array, count: int) -> tuple[Array, Array]:
    """A systematic sample of equal weights, along that order."""
    places = np.searchsorted(np.cumsum(shares[order]), (np.arange(count) + 0.5) / count)
    return order[places], np.full(count, 1 / count)
