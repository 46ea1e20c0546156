"""Accuracy under censoring, calibration and cross-validation."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive, check_times, generative
from jmjax.api.check import warn_of_clusters
from jmjax.api.fit import fit as fit_model
from jmjax.api.predict import predict_states
from jmjax.api.result import Result
from jmjax.api.sample import sample
from jmjax.errors import DataError, DataWarning, few
from jmjax.forecast.empirical import auc, censoring_weights
from jmjax.model.events.graph import Graph
from jmjax.model.options import choose
from jmjax.model.spec import Model
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array, Key, Option, Times
from jmjax.numerics.keys import check_key
from jmjax.tables.data import Data
from jmjax.tables.frames import to_pandas
from jmjax.tables.labels import label_text
from jmjax.tables.landmark import until
from jmjax.tables.spells import code_spells

VERIFIED_NOTE = "The causes may be misclassified, and these scores take them as reported."
UNSEEN_REMEDY = (
    "Check the fit with jm.prevalence_check. To score an exact state such as death, pass a model "
    "and data of that event alone, with this fit's forecasts as predictions=."
)


class Outcome(NamedTuple):
    """The predicted subjects at one time."""

    time: float
    risk: Array  # [subjects, states]
    state: Array  # the last one seen by then
    weights: Array  # for censoring
    copies: Array  # the subjects' own weights


def _outcomes(
    fit: Any, data: Data, times: Any, landmark: float, predictions: Any
) -> tuple[Graph, Iterator[Outcome]]:
    model = generative(fit.model if isinstance(fit, Result) else fit, "be scored")
    if landmark is None:
        raise ValueError("Scores need one landmark for everyone. Pass landmark=.")
    asked, times = times, check_times(times, landmark)
    if predictions is None and not isinstance(fit, Result):
        raise TypeError("A model makes no forecasts. Pass a fit, or give predictions=.")
    data._refuse_unwatched("a score", UNSEEN_REMEDY)
    given = predictions is not None
    if not given:
        predictions = predict_states(fit, data, asked, landmark, level=None)
    if model.misclassification:
        warnings.warn(VERIFIED_NOTE, DataWarning, stacklevel=3)
    graph = model.graph
    spells = code_spells(data, graph)
    table = _wide(predictions, graph, times, ties.is_single(np.asarray(asked)))
    place = pd.Index([label_text(each) for each in data.ids.tolist()]).get_indexer(
        table.index.map(label_text)
    )
    at_risk = pd.Index(data.ids).isin(until(data, landmark, graph).ids)
    if np.any(place < 0) or not at_risk[place].all():
        raise DataError(
            "The predictions are for subjects whom the events table does not have at risk at "
            "the landmark. Check that they were made from the same landmark."
        )
    if given and len(place) < at_risk.sum():
        message = (
            f"Only {len(place):,} of the {at_risk.sum():,} subjects at risk have predictions. "
            "Check that they are from this landmark. To score a subgroup, pass data.subset(...)."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    wanted = data._weights[place] > 0
    table, place = table[wanted], place[wanted]
    last, copies = np.flatnonzero(np.roll(data._first, -1)), data._weights[place]
    after = np.where(spells.status >= 0, spells.status, spells.state)
    absorbed = graph.absorbing[after[last]]

    def at(time: float, known: float) -> Outcome:
        state, end = states_at(data, spells, known), data._end[place]
        if known > end.max() and not np.all(absorbed[place][end == end.max()]):
            raise DataError(
                f"Nobody is followed beyond time {end.max():g}, so {time:g} cannot be scored. "
                "Choose that time or an earlier one."
            )
        weights = censoring_weights(end, absorbed[place], copies, known)
        return Outcome(time, table[time].to_numpy(), state[place], weights, copies)

    return graph, map(at, times.tolist(), data._known(np.atleast_1d(asked)))


def _wide(predictions: pd.DataFrame, graph: Graph, times: Array, single: bool) -> pd.DataFrame:
    if not isinstance(predictions, pd.DataFrame):
        predictions = to_pandas(predictions, "predictions")
    if missing := {"id", "time", "state", "probability"} - set(predictions.columns):
        raise DataError(
            f"The predictions have no column {few(sorted(missing))}. "
            "Use the layout of predict_states."
        )
    keys = ["id", "time", "state"]
    when = predictions["time"].to_numpy(float)
    relative = ties.SINGLE if single or ties.is_single(predictions["time"]) else ties.DOUBLE
    when = ties.onto(when, np.unique(times), relative * np.max(np.abs(times)))
    rows = predictions.assign(state=predictions["state"].map(label_text), time=when)
    rows = rows.drop_duplicates([*keys, "probability"])
    if rows.duplicated(keys).any():
        raise DataError(
            "The predictions give a subject two probabilities for one time and state. Keep those "
            "of one model and one landmark."
        )
    if ((rows["probability"] - 0.5).abs() > 0.5 + 1e-6).any():
        raise DataError("The predictions' probabilities must be from 0 to 1, not percentages.")
    table = rows.pivot(index="id", columns=["time", "state"], values="probability")
    wanted = pd.MultiIndex.from_product([np.unique(times), [label_text(s) for s in graph.states]])
    table = table.reindex(columns=wanted)
    if table.isna().any().any():
        raise DataError(
            "The predictions must give every state at every time, for each of their subjects."
        )
    return table


def score(
    fit: Result | Model,
    data: Data,
    times: Sequence[float] | Times,
    landmark: float,
    *,
    predictions: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """How well the forecasts from a landmark match what happened, by time and state.

    Censoring is met by inverse-probability weights from the Kaplan-Meier estimate, so it is taken
    to be independent of the subjects' risk. For a cause, the controls are all who have not had it.

    Args:
        fit, data, times, landmark: as for `predict_states`, but with one landmark for everyone.
        predictions: score these, in the layout of `predict_states`. A model will then do for `fit`.

    Returns:
        A frame with `time`, `state`, `at_risk` at the landmark, the `cases` seen, `auc` (`nan` with
        no case or no control), `brier`, the `observed` and the mean `predicted` probability, and
        `accuracy`: how often the likeliest state was the true one.
    """
    graph, outcomes = _outcomes(fit, data, times, landmark, predictions)
    rows = []
    for time, risk, state, weights, copies in outcomes:
        mean = partial(np.average, weights=copies)
        for k, label in enumerate(graph.states):
            case = state == k
            rows.append(
                dict(
                    time=time,
                    state=label,
                    at_risk=len(case),
                    cases=int(np.sum(case & (weights > 0))),
                    auc=auc(risk[:, k], case, weights * copies),
                    brier=mean(weights * (case - risk[:, k]) ** 2),
                    observed=mean(weights * case),
                    predicted=mean(risk[:, k]),
                    accuracy=mean(weights * (risk.argmax(1) == state)),
                )
            )
    return pd.DataFrame(rows)


def state_accuracy(
    fit: Result, data: Data, times: Sequence[float] | Times, landmark: float
) -> pd.Series:
    """Laplante et al.'s measure: how often the likeliest state is the true one at each time, or at
    the subject's censoring if that is sooner. It needs no weights, but uses censoring times."""
    if not isinstance(fit, Result) or landmark is None:
        raise TypeError("state_accuracy needs a fit or a posterior, and one landmark for everyone.")
    asked, graph = check_times(times, landmark), generative(fit.model, "be scored").graph
    data._refuse_unwatched("a score", UNSEEN_REMEDY)
    landmark = float(data._known(landmark))
    times = np.maximum(data._known(np.atleast_1d(times)), landmark)
    # The forecast at each censoring time is interpolated from a fine grid.
    grid = np.unique(np.concatenate([np.linspace(landmark, times.max(), 41), times]))
    forecast = predict_states(fit, data, grid.tolist(), landmark, level=None)
    spells, ids = code_spells(data, graph), pd.Index(forecast["id"].unique())
    after = np.where(spells.status >= 0, spells.status, spells.state)
    place = pd.Index(data.ids).get_indexer(ids)
    censored = ~graph.absorbing[after[np.roll(data._first, -1)]]
    limit = np.where(censored, data._end, np.inf)[place]
    chances = forecast["probability"].to_numpy().reshape(len(ids), len(grid), -1)
    found, rows = {}, np.arange(len(ids))
    for name, time in zip(asked.tolist(), times, strict=True):
        position = np.interp(np.minimum(time, limit), grid, np.arange(len(grid)))
        low, part = position.astype(int), (position % 1)[:, None]
        likeliest = np.argmax(
            (1 - part) * chances[rows, low]
            + part * chances[rows, np.minimum(low + 1, len(grid) - 1)],
            1,
        )
        found[name] = np.average(
            likeliest == states_at(data, spells, time)[place], weights=data._weights[place]
        )
    return pd.Series(found, name="accuracy").rename_axis("time")


def states_at(data: Data, spells: Any, time: float) -> Array:
    """Each subject's last state seen by `time`."""
    after = np.where(spells.status >= 0, spells.status, spells.state)
    done, first = (
        np.bincount(spells.subject, spells.stop <= time).astype(int),
        np.flatnonzero(data._first),
    )
    return np.where(done > 0, after[first + done - 1], spells.state[first])


def _by_risk(risk: Array, copies: Array, groups: int) -> list[Array]:
    """The members of groups that are as equal in size as ties allow."""
    _, tie = np.unique(risk.round(10), return_inverse=True)
    counts = np.bincount(tie, copies)
    group = ((np.cumsum(counts) - counts / 2) * groups // copies.sum())[tie]
    return [np.flatnonzero(group == k) for k in np.unique(group)]


def calibration(
    fit: Result | Model,
    data: Data,
    times: Sequence[float] | Times,
    landmark: float,
    *,
    groups: int = 5,
    predictions: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Observed against predicted probabilities, in groups of equal size by predicted risk.

    Equal risks stay in one group. The arguments are those of `score`. The frame has `time`,
    `state`, `group`, `subjects`, `predicted`, `observed`, and a 95% Wilson interval for that,
    `lower` and `upper`.
    """
    check_positive(groups=groups)
    graph, outcomes = _outcomes(fit, data, times, landmark, predictions)
    warn_of_clusters(data)
    rows = []
    for time, risk, state, weights, copies in outcomes:
        for k, label in enumerate(graph.states):
            for number, part in enumerate(_by_risk(risk[:, k], copies, groups), 1):
                w = (weights * copies)[part]
                with np.errstate(invalid="ignore", divide="ignore"):  # a wholly censored group
                    seen = w @ (state[part] == k) / w.sum()
                    z2 = 1.96**2 * (w @ weights[part]) / w.sum() ** 2
                    reach = np.sqrt(z2 * (np.abs(seen * (1 - seen)) + z2 / 4))
                ends = np.clip((seen + z2 / 2 + np.array([-reach, reach])) / (1 + z2), 0, 1)
                predicted = np.average(risk[part, k], weights=copies[part])
                rows.append((time, label, number, len(part), predicted, seen, *ends))
    return pd.DataFrame(
        rows,
        columns=["time", "state", "group", "subjects", "predicted", "observed", "lower", "upper"],
    )


def cross_predict(
    key: Key,
    model: Model,
    data: Data,
    times: Sequence[float] | Times,
    landmark: float,
    *,
    folds: int = 5,
    method: str = "fit",
    **options: Option,
) -> pd.DataFrame:
    """Forecast each subject from a fit that has not seen them. Pass the result to `score` or
    `calibration` as `predictions=`.

    Subjects are dealt into `folds`, evenly by their last status, or in whole clusters. `method`
    is "fit" or "sample", and gets the `options`. The frame has `id`, `time`, `state`, `probability`
    and `fold`.
    """
    graph, key = generative(model, "be cross-validated").graph, check_key(key)
    choose("method", method, ["fit", "sample"])
    if not isinstance(folds, int | np.integer) or not 2 <= folds <= len(data.ids):
        raise ValueError(
            f"folds must be a whole number from 2 to the number of subjects, not {folds!r}."
        )
    last = code_spells(data, graph).status[np.roll(data._first, -1)]
    shuffle = np.random.default_rng(np.asarray(jax.random.key_data(key))).permutation(len(last))
    fold = np.argsort(np.lexsort((shuffle, last))) % folds
    if data._columns.cluster is not None:
        if len(leaders := np.unique(data._clusters, return_index=True)[1]) < folds:
            raise ValueError(f"There are only {len(leaders)} clusters, so choose fewer folds.")
        cluster = np.unique(data._clusters, return_inverse=True)[1]
        fold = (np.argsort(np.argsort(shuffle[leaders])) % folds)[cluster]
    at_risk = pd.Index(data.ids).isin(until(data, landmark, graph).ids)
    parts = []
    for k in range(folds):
        if not np.any(at_risk & (fold == k)):
            continue
        train, test = data.subset(data.ids[fold != k]), data.subset(data.ids[fold == k])
        try:
            fitted: Result = (
                sample(jax.random.fold_in(key, k), model, train, **options)
                if method == "sample"
                else fit_model(model, train, **options)
            )
            found = predict_states(fitted, test, times, landmark, level=None)
        except DataError as error:
            raise DataError(
                f"With fold {k + 1} held out: {error} A rare level or event can fall wholly in one "
                "fold; if so, merge it with another."
            ) from error
        parts.append(found.assign(fold=k + 1))
    return pd.concat(parts, ignore_index=True)
