"""Forecasts from fits that have not seen their subjects."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from jmjax.api.arguments import generative
from jmjax.api.fit import fit as fit_model
from jmjax.api.outcomes import Landmarks, each_landmark
from jmjax.api.predict import predict_states
from jmjax.api.result import Result
from jmjax.api.sample import sample
from jmjax.api.units_of import centres_of
from jmjax.errors import DataError
from jmjax.model.options import choose
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Key, Option, Times
from jmjax.numerics.keys import check_key
from jmjax.tables.data import Data
from jmjax.tables.landmark import until
from jmjax.tables.spells import code_spells


def cross_predict(
    key: Key,
    model: Model,
    data: Data,
    times: Sequence[float] | Times,
    landmark: Landmarks,
    *,
    folds: int = 5,
    method: str = "fit",
    ahead: bool = False,
    **options: Option,
) -> pd.DataFrame:
    """Forecast each subject from a fit that has not seen them.

    Pass the result to `score`, `roc` or `calibration` as `predictions=`, or to `compare_scores`.

    Args:
        key: a `jax.random.key`.
        model: the model to fit, once for each fold.
        data: the subjects.
        times: the times to forecast.
        landmark: the time at which the forecasts are made, or a list of such times.
        folds: how many groups to hold out in turn. Subjects are dealt into them evenly by their
            last status, or in whole clusters or centres.
        method: "fit" or "sample".
        ahead: whether `times` are horizons from each landmark, and not on the data's scale.
        **options: passed to that function.

    Returns:
        A frame with `id`, `time`, `state`, `probability` and `fold`. Several landmarks add
        `landmark`.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> held_out = jm.cross_predict(jax.random.key(0), model, data, times=[7], landmark=4)
        >>> jm.score(model, data, [7], 4, predictions=held_out)[["state", "auc"]].round(2)
                state   auc
        0  event-free  0.86
        1       event  0.86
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
    clusters = centres_of(data, model) if data._columns.cluster is None else data._clusters
    if clusters is not None:
        _, leaders, cluster = np.unique(clusters, return_index=True, return_inverse=True)
        if len(leaders) < folds:
            raise ValueError(f"There are only {len(leaders)} clusters, so choose fewer folds.")
        fold = (np.argsort(np.argsort(shuffle[leaders])) % folds)[cluster]
    asked = [(None, times)] if landmark is None else list(each_landmark(times, landmark, ahead))
    at_risk = np.array([pd.Index(data.ids).isin(until(data, x, graph).ids) for x, _ in asked])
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
            for (start, own), there in zip(asked, at_risk, strict=True):
                if np.any(there & (fold == k)):
                    found = predict_states(fitted, test, own, start, level=None).assign(fold=k + 1)
                    parts.append(found.assign(landmark=start) if np.ndim(landmark) else found)
        except DataError as error:
            raise DataError(
                f"With fold {k + 1} held out: {error} A rare level or event can fall wholly in one "
                "fold; if so, merge it with another."
            ) from error
    return pd.concat(parts, ignore_index=True)
