"""Forecasts from a landmark, side by side with what then happened."""

import copy
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_times, generative
from jmjax.api.observation import Causes, terms_at_landmark
from jmjax.api.predict import predict_states
from jmjax.api.result import Result
from jmjax.api.units_of import units_of
from jmjax.assess.accuracy import Horizon
from jmjax.assess.censoring import Censoring
from jmjax.errors import DataError, DataWarning, few
from jmjax.model.events.graph import Graph
from jmjax.model.spec import Model
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array, Times
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame, to_pandas
from jmjax.tables.labels import label_text
from jmjax.tables.landmark import check_landmark, until
from jmjax.tables.spells import Spells, code_spells

Forecaster: TypeAlias = Result | Frame  # a fit, or predictions in the layout of `predict_states`
Landmarks: TypeAlias = float | Sequence[float] | Times
GRID, LEAST_GRID = 40, 5  # times over which a score is integrated
UNSEEN_REMEDY = (
    "Check the fit with jm.prevalence_check. To score an exact state such as death, pass a model "
    "and data of that event alone, with this fit's forecasts as predictions=."
)


def each_landmark(times: Any, landmark: Any, ahead: bool) -> Iterator[tuple[float, Any]]:
    """Each landmark with its times, on the data's scale."""
    if landmark is None:
        raise ValueError("Scores need one landmark for everyone. Pass landmark=.")
    if not np.ndim(landmark) and not ahead:
        yield landmark, times
        return
    given = check_times(times, 0 if ahead else None)
    for each in np.atleast_1d(landmark):
        check_landmark(each)
        if not len(own := each + given if ahead else np.atleast_1d(times)[given > each]):
            raise ValueError(
                f"No time is after the landmark {each:g}. For horizons from each landmark, pass "
                "ahead=True."
            )
        yield each, own


def model_of(fit: Result | Model, predictions: Frame | None) -> Model:
    model = generative(fit.model if isinstance(fit, Result) else fit, "be scored")
    if predictions is None and not isinstance(fit, Result):
        raise TypeError("A model makes no forecasts. Pass a fit, or give predictions=.")
    return model


class Outcomes:
    """The subjects at risk at a landmark whom every forecaster has predicted.

    With `dense`, there are also forecasts at a `grid` of times in between. `censoring` and
    `verification` are formulas for the chances of those.
    """

    def __init__(
        self,
        model: Model,
        forecasters: Sequence[Forecaster],
        data: Data,
        times: Any,
        landmark: float,
        censoring: str | None = None,
        verification: str | None = None,
        dense: bool = False,
    ) -> None:
        self.data, self.graph, self.times = data, model.graph, check_times(times, landmark)
        data._refuse_unwatched("a score", UNSEEN_REMEDY)
        self.landmark, single = float(landmark), ties.is_single(np.asarray(times))
        self._known = dict(zip(self.times.tolist(), data._known(np.atleast_1d(times)), strict=True))
        given = [_rows(x, landmark) for x in forecasters if not isinstance(x, Result)]
        self.grid = self._grid(given) if dense else np.unique(self.times)
        asked = self.grid.tolist() if dense else times
        frames = [
            predict_states(x, data, asked, landmark, level=None)
            if isinstance(x, Result)
            else _rows(x, landmark)
            for x in forecasters
        ]
        self._spells = spells = code_spells(data, self.graph)
        tables = [_wide(frame, self.graph, self.grid, single) for frame in frames]
        cut = until(data, landmark, self.graph)
        self._place, self._tables = self._matched(tables, cut, bool(given))
        self._held = states_at(data, spells, float(data._known(landmark)))
        self._followed = followed_until(data, spells, float(data._known(landmark)))
        self._terms = terms_at_landmark(model, "censoring", censoring, cut, data.ids[self._place])
        self._causes = Causes(model, data, spells, self._place, cut, verification)
        self.final, self.units = self._causes.final, units_of(data, *forecasters).among(self._place)
        self.censoring, self.keys = self._censoring(), dict[str, Any]()
        # The states that every forecaster has given.
        known = np.all(
            [~np.isnan(self.risk(float(self.grid[0]), k)[0]) for k in range(len(tables))], 0
        )
        self.states = [(k, state) for k, state in enumerate(self.graph.states) if known[k]]
        if not self.censoring.reaches(self._known[last := self.times.max()]):
            raise DataError(
                f"Nobody is followed beyond time {self.censoring.end.max():g}, so {last:g} cannot "
                "be scored. Choose that time or an earlier one."
            )

    def _censoring(self) -> Censoring:
        end, broken = (x[self._place] for x in self._followed)
        censored = broken | ~self.graph.absorbing[self.final]
        return Censoring(end, censored, self.units.weights, self._terms)

    def by_state_held(self) -> Iterator["Outcomes"]:
        """On a state graph, each state's subjects on their own. Together they would flatter any
        forecast, as it is easy to say that the ill will still be ill. `keys` names the state."""
        if self.graph.form != "multi-state":
            yield self
            return
        for state in np.unique(held := self._held[self._place]):
            own, rows = copy.copy(self), np.flatnonzero(held == state)
            own._place, own._terms, own.final = (
                x[rows] for x in (self._place, self._terms, self.final)
            )
            own._tables, own.units = [x.iloc[rows] for x in self._tables], self.units.among(rows)
            own.censoring, own.keys = own._censoring(), {"from": self.graph.states[state]}
            own.states = [each for each in self.states if self.graph.reach[state, each[0]]]
            yield own

    def _grid(self, given: list[pd.DataFrame]) -> Array:
        grid: Array
        if not given:
            grid = np.linspace(self.landmark, self.times.max(), GRID + 1)
        else:
            grid = np.array(sorted(set.intersection(*(set(x["time"]) for x in given))), float)
        grid = ties.onto(grid, np.unique(self.times), ties.SINGLE * np.max(np.abs(self.times)))
        grid = np.union1d(grid[(grid > self.landmark) & (grid < self.times.max())], self.times)
        if given and np.sum(grid <= self.times.min()) < LEAST_GRID:
            raise DataError(
                f"The integrated Brier score needs predictions at {LEAST_GRID} or more times from "
                f"the landmark to {self.times.min():g}. Predict at more, or leave that measure out."
            )
        return grid

    def _matched(
        self, tables: list[pd.DataFrame], cut: Data, given: bool
    ) -> tuple[Array, list[pd.DataFrame]]:
        ids = pd.Index([label_text(each) for each in self.data.ids.tolist()])
        at_risk = ids[pd.Index(self.data.ids).isin(cut.ids)]
        tables = [table.set_axis(table.index.map(label_text)) for table in tables]
        shared = tables[0].index
        for table in tables:
            if not table.index.isin(at_risk).all():
                raise DataError(
                    "The predictions are for subjects whom the events table does not have at risk "
                    "at the landmark. Check that they were made from the same landmark."
                )
            shared = shared[shared.isin(table.index)]
        if given and len(shared) < len(at_risk):
            message = (
                f"Only {len(shared):,} of the {len(at_risk):,} subjects at risk have predictions. "
                "Check that they are from this landmark. For a subgroup, pass data.subset(...)."
            )
            if not len(shared):
                raise DataError(message)
            warnings.warn(message, DataWarning, stacklevel=5)
        shared = shared[self.data._weights[ids.get_indexer(shared)] > 0]
        return ids.get_indexer(shared), [table.loc[shared] for table in tables]

    def risk(self, time: float, forecaster: int = 0) -> Array:
        """[subjects, states]"""
        return self._tables[forecaster][time].to_numpy()

    def at(self, time: float, state: int | None = None) -> tuple[Horizon, Array]:
        """For the score of one state, or of all; and the last state seen by then."""
        known = self._known.get(time, time)
        seen = states_at(self.data, self._spells, known)[self._place]
        seen, verification = self._causes.by(time, seen, self.units.weights, state != 0)
        return Horizon(self.censoring, verification, known), seen


def each_horizon(
    model: Model,
    forecasters: Sequence[Forecaster],
    data: Data,
    times: Any,
    landmark: Any,
    ahead: bool,
    *options: Any,
) -> Iterator[tuple[Outcomes, float, dict[str, Any]]]:
    """Each group of subjects and time to be scored, with the first columns of its rows. The
    `options` are those of `Outcomes`."""
    for start, own in each_landmark(times, landmark, ahead):
        everyone = Outcomes(model, forecasters, data, own, start, *options)
        groups = list(everyone.by_state_held())
        for time, outcomes in itertools.product(everyone.times.tolist(), groups):
            yield outcomes, time, dict(landmark=float(start), time=time) | outcomes.keys


def followed_until(data: Data, spells: Spells, landmark: float) -> tuple[Array, Array]:
    """When each subject's unbroken follow-up from a landmark ends, and whether a gap ends it. A
    forecast runs on through a gap, in which no event could be seen."""
    end, rows = np.array(data._end), spells.lost & (np.roll(spells.start, -1) > landmark)
    np.minimum.at(end, spells.subject[rows], np.maximum(spells.stop[rows], landmark))
    return end, end < data._end


def states_at(data: Data, spells: Spells, time: float | Array) -> Array:
    """Each subject's last state seen by `time`, which may be each one's own."""
    time = np.broadcast_to(time, len(data.ids))[spells.subject]
    after = spells.reached
    done, first = (
        np.bincount(spells.subject, spells.stop <= time).astype(int),
        np.flatnonzero(data._first),
    )
    return np.where(done > 0, after[first + done - 1], spells.state[first])


def _rows(predictions: Frame, landmark: float) -> pd.DataFrame:
    """Those from this landmark, if they say which they are from."""
    rows = predictions
    rows = rows if isinstance(rows, pd.DataFrame) else to_pandas(rows, "predictions")
    if missing := {"id", "time", "state", "probability"} - set(rows.columns):
        raise DataError(
            f"The predictions have no column {few(sorted(missing))}. "
            "Use the layout of predict_states."
        )
    if "landmark" in rows:
        rows = rows[np.isclose(rows["landmark"], landmark, ties.SINGLE, 0)]
        if not len(rows):
            raise DataError(f"The predictions' column 'landmark' never has {landmark:g}.")
    return rows


def _wide(predictions: pd.DataFrame, graph: Graph, times: Array, single: bool) -> pd.DataFrame:
    keys = ["id", "time", "state"]
    when = predictions["time"].to_numpy(float)
    relative = ties.SINGLE if single or ties.is_single(predictions["time"]) else ties.DOUBLE
    when = ties.onto(when, np.unique(times), relative * np.max(np.abs(times)))
    texts = {each: label_text(each) for each in predictions["state"].unique()}
    rows = predictions.assign(state=predictions["state"].astype(object).map(texts), time=when)
    rows = rows.drop_duplicates([*keys, "probability"])
    if rows.duplicated(keys).any():
        raise DataError(
            "The predictions give a subject two probabilities for one time and state. Keep those "
            "of one model and one landmark."
        )
    if ((rows["probability"] - 0.5).abs() > 0.5 + 1e-6).any():
        raise DataError("The predictions' probabilities must be from 0 to 1, not percentages.")
    if len(lacking := np.setdiff1d(times, when)):
        raise DataError(
            f"The predictions have none at the times {few(lacking.tolist())}, but only at "
            f"{few(np.unique(when).tolist())}. For horizons from the landmark, pass ahead=True."
        )
    table = rows.pivot(index="id", columns=["time", "state"], values="probability")
    labels = [label_text(each) for each in graph.states]
    table = table.reindex(columns=pd.MultiIndex.from_product([times, labels]))
    values = table.to_numpy(float).reshape(len(table), len(times), -1).copy()
    absent = ~np.isin(labels, list(texts.values()))
    if absent.all() or np.isnan(values[..., ~absent]).any():
        raise DataError(
            "The predictions must give every state that they have at every time, for each of their "
            f"subjects. The states are {few(graph.states, 20)}."
        )
    if absent.sum() == 1:
        values[..., absent] = 1 - np.nansum(values, -1, keepdims=True)
    return pd.DataFrame(values.reshape(len(table), -1), table.index, table.columns)
