"""Dynamic prediction: states and markers, from a history up to a landmark."""

import warnings
import zlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmjax.errors import ConvergenceWarning, DataError, DataWarning, few
from jmjax.forecast import dynamic
from jmjax.forecast.dynamic import Question, answer, settle, settle_cells
from jmjax.integrate.integrators import ladder_for
from jmjax.model import moments
from jmjax.model.joint import Joint
from jmjax.numerics import ties
from jmjax.numerics.backend import Array
from jmjax.numerics.keys import check_key
from jmjax.numerics.precision import on_host
from jmjax.posteriors import Posterior
from jmjax.report.tables import check_level
from jmjax.results import Result
from jmjax.simulating import generative
from jmjax.tables.bind import groups
from jmjax.tables.checks import check_future_levels
from jmjax.tables.data import Data
from jmjax.tables.labels import label_text
from jmjax.tables.landmark import check_landmark, later_visits, until
from jmjax.tables.records import Records
from jmjax.tables.thresholds import thresholds

NUMBERS = ("integer", "floating", "mixed-integer-float")  # as pandas calls them


def bound_model(fit: Any, purpose: str, events: bool = True) -> Joint:
    """The model behind a fit or a posterior, if it can forecast."""
    if not isinstance(fit, Result):
        hint = " Pass its .fit." if hasattr(fit, "fit") else ""
        raise TypeError(
            f"To {purpose}, pass what jm.fit or jm.sample returns, not {type(fit).__name__}.{hint}"
        )
    model, joint = generative(fit.model, purpose), fit._bound.problem.density
    if not (model.hazards if events else model.markers):
        raise ValueError(
            f"This model has no {'events' if events else 'marker'}, so it cannot {purpose}."
        )
    joint.check_unchanged()
    if not fit.converged:
        message = "This rests on a fit that has not converged; see its summary."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    assert isinstance(joint, Joint)
    return joint


def new_records(fit: Result, data: Data) -> Records:
    records, joint = fit._bound.read(data), fit._bound.problem.density
    assert isinstance(joint, Joint)
    check_future_levels(joint, records)
    if dropped := len(data.ids) - records.size:
        warnings.warn(
            f"{dropped} subjects with missing values were dropped.", DataWarning, stacklevel=4
        )
    return records


def check_count(name: str, count: Any) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"{name} must be a positive whole number, not {count!r}.")


def check_times(times: Any, earliest: float | None) -> Array:
    check_landmark(earliest)
    given = np.atleast_1d(np.asarray(times))
    numbers = given.dtype.kind in "biuf" or pd.api.types.infer_dtype(given) in NUMBERS
    if given.ndim != 1 or not len(given) or not numbers or not np.isfinite(1.0 * given.sum()):
        raise ValueError("times must be a list of finite numbers, on the data's scale.")
    times = given.astype(float)
    if earliest is not None and np.any(ties.before(given, earliest)):
        raise ValueError(
            "times are on the data's scale, so none can be before the landmark, "
            f"{earliest:g}. For a "
            "horizon h, pass landmark + h."
        )
    return times


def without_reports(fit: Result) -> Result:
    """The fit without its model for reported causes, on which a forecast does not depend."""
    bound = fit._bound
    if bound.schema is None or bound.schema.verified is None:
        return fit
    joint: Any = bound.problem.density
    joint = replace(joint, confusion=None, causes=joint.causes if joint.walled else None)
    schema = replace(bound.schema, verified=None, at_event=frozenset())
    model: Any = bound.model
    problem = replace(bound.problem, density=joint)
    return fit._with(
        replace(bound, model=replace(model, misclassification=None), schema=schema, problem=problem)
    )


class Forecast:
    """Subjects at their landmarks, ready to be asked."""

    def __init__(
        self,
        fit: Result,
        data: Data,
        landmark: float | None,
        key: Any,
        purpose: str,
        events: bool = True,
    ) -> None:
        bound_model(fit, purpose, events)
        self.fit, self.key = without_reports(fit), check_key(key, default=True)
        joint = self.fit._bound.problem.density
        assert isinstance(joint, Joint)
        self.joint = joint
        self.records = new_records(self.fit, until(data, landmark, self.joint.hazards.graph))
        cut = self.records.data
        if landmark is None:
            late = data._visits.subject[later_visits(data, None)]
            if len(late := pd.Index(data.ids[np.unique(late)]).intersection(cut.ids)):
                message = (
                    f"Visits after the end of follow-up were left out (ids {few(late.tolist())}). "
                    f"To use them, extend {data._columns.stop!r} to the last visit."
                )
                warnings.warn(message, DataWarning, stacklevel=3)
        self.ids, self.landmarks = (
            cut.ids,
            cut._end if landmark is None else np.full(len(cut.ids), data._known(landmark)),
        )
        # A subject's random numbers depend on the key and the id, not on who else is predicted.
        words = np.array(
            [zlib.crc32(label_text(each).encode()) for each in self.ids.tolist()], np.uint32
        )
        mixed = words[:, None] * np.array([1, 2654435761], np.uint32)
        seeds = np.asarray(jax.random.key_data(self.key))[-2:] ^ mixed
        self.data, parts = data, groups(self.joint, self.records)
        self.thresholds = thresholds(self.joint, parts[0].subjects)[0]
        level = max(int(fit._maximum.time_level), 0) + 1  # one finer than the fit found enough
        self.groups = [
            dynamic.cases(self.joint, group, self.landmarks * 1.0, seeds, level) for group in parts
        ]
        self.members = [group.index for group in parts]
        self.order = np.argsort(np.concatenate(self.members))
        self.ladder = ladder_for(None, len(self.joint.effects), np.dtype(float))

    def known(self, times: Any) -> Array:
        """A caller's times, each as the data or the model has it if only rounding parts them."""
        found = self.data._known(np.atleast_1d(times))
        rounding = self.data._rounding
        found = ties.onto(found, self.thresholds, rounding.at(found))
        return ties.onto(found, np.unique(self.landmarks), rounding.at(found))

    def ask(
        self, kind: Any, option: Any, times: Array, level: Array, vectors: Array, reduce: Any = None
    ) -> Any:
        """`level` is one for all, or one for each subject."""
        question = Question(self.joint, self.ladder, times, level)
        return answer(kind, option, question, self.groups, self.members, vectors, reduce)

    def refine(
        self, kind: Any, option: Any, times: Array, relative: bool = False
    ) -> tuple[Array, Array, float]:
        """The answer at the estimate, each subject's level for its spread, and its error."""
        costs = self.ladder.cost(np.arange(self.ladder.finest + 2))
        levels = range(max(int(np.sum(costs <= 20_000)), 2))
        first = self.ask(kind, option, times, 0, self.fit._vector[None])[0]
        scale = np.abs(first).max((0, 1)) + 1e-300 if relative else 1.0
        answers, gap = settle(
            lambda k: self.ask(kind, option, times, k, self.fit._vector[None])[0] if k else first,
            levels,
            scale,
        )
        gaps = np.max(np.abs(np.array(answers) - answers[-1]) / scale, (2, 3))
        # A coarse rule can agree by chance, so every finer one must agree too.
        near = np.logical_and.accumulate(gaps[::-1] <= 4 * dynamic.TOLERANCE)[::-1]
        return answers[-1], np.argmax(near, 0), gap

    def frame(
        self, times: Array, name: str, labels: Sequence[Hashable], columns: dict[str, Array]
    ) -> pd.DataFrame:
        if not all(np.all(np.isfinite(x)) for x in columns.values()):
            bad = ~np.all(np.isfinite(sum(columns.values())), (1, 2))
            raise ValueError(
                "The forecast is not finite for subjects "
                f"{few(self.ids[bad].tolist())}. Check that "
                "every term is defined at those times, "
                "and that their history is possible under the fit."
            )
        who, when, what = np.indices((len(self.ids), len(times), len(labels))).reshape(3, -1)
        keys = {
            "id": self.ids[who],
            "time": times[when],
            name: pd.Series(list(labels)).to_numpy()[what],
        }
        return pd.DataFrame(keys | {column: x.ravel() for column, x in columns.items()})


def spread(level: float) -> Callable[[Array], Array]:
    """The mean and the interval's ends, over a first axis of draws."""
    check_level(level)
    return lambda x: np.concatenate(
        [x.mean(0)[None], np.quantile(x, [(1 - level) / 2, (1 + level) / 2], 0)]
    )


def with_interval(
    fit: Result, point: Array, rough: Array, summary: Array | None
) -> dict[str, Array]:
    """Probabilities with intervals, from draws summarised under a rule that gives `rough` where a
    finer one gives `point`. A posterior's point is its mean."""
    if summary is None:
        return {"probability": point}
    mean, lower, upper = np.clip(summary + (point - rough), 0, 1)
    if isinstance(fit, Posterior):
        point = mean / mean.sum(-1, keepdims=True)
    return {
        "probability": point,
        "lower": np.minimum(lower, point),
        "upper": np.maximum(upper, point),
    }


def report_error(gap: float) -> None:
    if gap > 10 * dynamic.TOLERANCE:
        message = f"The forecast's integrals are only accurate to about {gap:.1g}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def predict_states(
    fit: Result,
    data: Data,
    times: Sequence[float],
    landmark: float | None = None,
    *,
    level: float | None = 0.95,
    draws: int = 200,
    key: Any = None,
) -> pd.DataFrame:
    """Each subject's chance of being in each state at later times.

    With one event or competing causes, these are the survival and the cumulative incidences.
    Covariates keep the value that they have at the landmark.

    Args:
        fit: from `fit`, `sample` or `load`.
        data: known or new subjects. Only what it holds up to the landmark is used, and only for
            those still followed then and not in an absorbing state.
        times: on the data's scale.
        landmark: None predicts each subject from the end of their own follow-up, and leaves out
            their rows for earlier times.
        level: of the intervals, which carry the parameters' uncertainty. None leaves them out.
        draws, key: the draws of the parameters behind the intervals.

    Returns:
        A frame with `id`, `time`, `state`, `probability`, `lower` and `upper`.
    """
    asked = check_times(times, landmark)
    check_count("draws", draws)
    with on_host():
        forecast = Forecast(fit, data, landmark, key, "predict")
        times = forecast.known(times)
        check_times([times.max()], forecast.landmarks.min())
        padded = np.resize(times, -(-len(times) // 4) * 4)  # so that like requests share a kernel
        at = partial(forecast.ask, dynamic.states, times=padded)
        splits, by_cells, error = settle_cells(
            lambda k: at(k, level=0, vectors=fit._vector[None])[0], forecast.joint, len(padded)
        )
        point, good, other = forecast.refine(dynamic.states, splits[-2], padded)
        point = np.maximum(point + by_cells[-1] - by_cells[-2], 0)
        point /= point.sum(-1, keepdims=True)
        report_error(max(error, other))
        rough = summary = None
        if level is not None or isinstance(fit, Posterior):
            near = [
                np.max(np.abs(each - by_cells[-1])) <= 10 * dynamic.TOLERANCE for each in by_cells
            ]
            cells = splits[int(np.argmax(near))]
            rough = at(cells, level=good, vectors=fit._vector[None])[0]
            vectors = fit._parameter_draws(draws, forecast.key)
            summary = at(cells, level=good, vectors=vectors, reduce=spread(level or 0.95))
        columns = with_interval(fit, point, rough, summary)
    columns = {k: x[:, : len(times)] for k, x in columns.items() if level or k == "probability"}
    states = forecast.joint.hazards.graph.states
    past = (forecast.landmarks[:, None] > times) & (landmark is None)
    frame = forecast.frame(asked, "state", states, columns)
    return frame[~np.repeat(past, len(states))].reset_index(drop=True)


def predict_markers(
    fit: Result,
    data: Data,
    times: Sequence[float],
    landmark: float | None = None,
    *,
    measurement: bool = False,
    level: float | None = 0.95,
    draws: int = 1000,
    key: Any = None,
) -> pd.DataFrame:
    """Each subject's markers at any times, given their history up to the landmark.

    The arguments are those of `predict_states`. The interval is for the true marker (for a
    non-Gaussian one, its mean); with `measurement`, it is for a new measurement. It takes no
    account of whether the subject lives that long.

    Returns:
        A frame with `id`, `time`, `marker`, `mean`, `lower` and `upper`.
    """
    asked = check_times(times, None)
    check_count("draws", draws)
    with on_host():
        forecast = Forecast(fit, data, landmark, key, "predict its markers", events=False)
        times = forecast.known(times)
        for marker in forecast.joint.measurements.markers:
            moments.require(marker.family, "predict", "mean", *["sample"] * bool(measurement))
        moving = set(forecast.records.by_visit) - set(forecast.records.steps)
        if changing := sorted(moving.union(fit._bound.cohort.only_at_visits)):
            raise ValueError(
                f"The markers depend on {few(changing)}, known only at the visits, so they have no "
                "value at other times. Fit with carry_forward= to keep the last value."
            )
        if unknown := forecast.records.unknown:
            raise DataError(
                f"The markers need {few(unknown)} for every subject. Give it in the events table."
            )
        mean, good, gap = forecast.refine(dynamic.marker_means, None, times, relative=True)
        report_error(gap)
        if isinstance(fit, Posterior):
            average = partial(np.mean, axis=0, keepdims=True)
            mean = forecast.ask(
                dynamic.marker_means, None, times, good, fit._posterior_vectors(), average
            )[0]
        columns = {"mean": mean}
        if level is not None:
            vectors = fit._parameter_draws(draws, forecast.key)
            _, columns["lower"], columns["upper"] = forecast.ask(
                dynamic.marker_draws, bool(measurement), times, 0, vectors, spread(level)
            )
    names = [marker.name for marker in forecast.joint.measurements.markers]
    return forecast.frame(asked, "marker", names, columns)
