"""A cohort in which everyone is given each value of a covariate in turn, and its means."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jmjax.api.derive import delta_se, from_draws
from jmjax.api.fit import Fit
from jmjax.api.forecaster import new_records, report_error, without_reports
from jmjax.api.populations import check_profile, first_state
from jmjax.api.result import Result
from jmjax.binding.schema import Schema
from jmjax.errors import few, suggest
from jmjax.forecast.dynamic import settle_cells
from jmjax.forecast.empirical import spread_of_mean
from jmjax.forecast.grid import COARSEST_CELLS
from jmjax.forecast.standardised import BLOCKS_PER_CALL, Expectation, Profiles, by_profile
from jmjax.model.joint import Joint
from jmjax.model.options import choose
from jmjax.numerics.arrays import Array, Key, ParameterVector
from jmjax.numerics.backend import HOST, take
from jmjax.report.estimates import limits
from jmjax.tables.data import Data
from jmjax.tables.labels import label_text

MOST_GROUPS = 8  # distinct values of a numeric covariate, for each to be a group by default
CELLS = 40  # over time, at the least

# From the mean of an `Expectation`'s columns, on the last axis, to the quantities that are wanted.
Finish = Callable[[Array], Array]


class Standardised:
    """Everyone keeps the covariates and the state that they had at entry, but for `by` and `fixed`.

    `needed` are the covariates that will be read.
    """

    def __init__(
        self,
        fit: Result,
        data: Data | None,
        needed: set[str],
        by: str | None = None,
        values: Sequence[Hashable] | None = None,
        fixed: Mapping[str, Hashable] | None = None,
    ) -> None:
        self.fit, bound = fit, without_reports(fit)._bound
        self.joint, schema = cast(Joint, bound.problem.density), cast(Schema, bound.schema)
        fixed, self._schema = dict(fixed or {}), schema
        for name in [*fixed, *([] if by is None else [by])]:
            choose("A covariate", name, schema.covariates)
        needed = needed | (self.joint.classes.terms.columns if self.joint.classes else set())
        free = sorted(needed - {*fixed, by})
        state: Array
        self.weights: Array
        if data is None and bound.records is None and not free:
            known, state = {}, np.array([first_state(self.joint, None)])
            self.weights, self.clusters, entry = np.ones(1), None, bound.cohort.follow_up[0][0]
        else:
            own = bound.with_data("a mean over its cohort").records if data is None else None
            records = own or new_records(without_reports(fit), cast(Data, data)._weighing())
            data, everyone = records.data, np.arange(records.size)
            known = records.values(everyone, np.full(records.size, -np.inf))
            known = {name: x for name, x in known.items() if name not in records.unknown}
            state, entry = records.spells.state[data._first], float(records.spells.start.min())
            self.weights = data._weights
            self.clusters = data._clusters if data._columns.cluster else None
        if lacking := [name for name in free if name not in known]:
            raise ValueError(
                f"{few(lacking)} has no one value for each subject at entry. Set it, as in "
                f"covariates={{{lacking[0]!r}: ...}}."
            )
        self.origin = 0.0 if getattr(fit.model, "entry", None) == "truncated" else entry
        table = np.column_stack([state, *(known[name] for name in free)])
        table, which = np.unique(table, axis=0, return_inverse=True)
        self.which, self.shares = which.ravel(), np.bincount(which.ravel(), self.weights)
        self._by = by
        self.groups = [None] if by is None else self._values(by, values, known.get(by))

        def given(group: Hashable) -> Profiles:
            chosen = fixed | ({} if by is None else {by: group})
            coded = {name: self._coded(name, x) for name, x in chosen.items()}
            check_profile(self.joint, coded)
            columns = {name: np.full(len(table), x) for name, x in coded.items()}
            return Profiles(
                dict(zip(free, table.T[1:], strict=True)) | columns, table[:, 0].astype(int)
            )

        self.profiles = list(map(given, self.groups))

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
        fit, shares = self.fit, self.shares / self.shares.sum()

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
        each = np.array([by_profile(expectation, fit._vector, x) for x in self.profiles])
        mean = np.tensordot(shares, each, (0, 1))
        if not np.all(np.isfinite(point := results(mean + finer))):
            raise ValueError(
                "The means are not finite. Check that every term is defined at those times and "
                "values, and that someone survives that long."
            )
        slopes = results(mean[:, None] + 1e-6 * (each - mean[:, None])) - results(mean)[:, None]
        slopes = slopes.swapaxes(0, 1).reshape(len(shares), -1) / 1e-6
        sampling = spread_of_mean(slopes[self.which], self.weights, self.clusters)
        sampling = sampling.reshape(point.shape)
        if len(shares) > budget:
            order = np.argsort(slopes[:, np.argmax(slopes.std(0))])
            some, weights = _spread_sample(order, shares, budget)

        def at(vector: ParameterVector) -> Array:
            return results(rough(vector, expectation))

        if isinstance(fit, Fit):
            se = np.hypot(delta_se(fit, at, central=False), sampling)
            lower, upper = limits(point, se, level, "identity")
            return dict(estimate=point, se=se, lower=lower, upper=upper)
        values = HOST.map(at, fit._parameter_draws(draws, key)) + point - at(fit._vector)
        noise = np.random.default_rng(0).normal(size=(draws, 1, 1, 1))
        return from_draws(values + (noise - noise.mean()) * sampling, level)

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
