"""The model's transition probabilities beside Aalen-Johansen's."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from jmjax.api.check import Z, by_pair, nonparametric, on_data
from jmjax.api.forecaster import bound_model, report_error
from jmjax.api.result import Result
from jmjax.binding.assemble_events import confusion_of
from jmjax.binding.records import Records
from jmjax.forecast.dynamic import settle_cells
from jmjax.forecast.histories import Histories
from jmjax.forecast.transition_curves import hazards_at_risk, own_chances, product_integral
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, Times
from jmjax.numerics.precision import on_host
from jmjax.passes.effect_posteriors import each_class
from jmjax.passes.objective import Objective
from jmjax.tables.data import Data

INTERVALS = 40  # of time, within which the intensities are averaged


def transition_check(
    fit: Result,
    data: Data | None = None,
    times: Sequence[float] | Times | None = None,
    origin: float | None = None,
    *,
    ferrer: bool = False,
) -> pd.DataFrame:
    """Compare Aalen-Johansen's transition probabilities with what the model expects of them.

    Args:
        fit: from `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        times: the default is 41, up to the last transition.
        origin: the time from which the probabilities run. The default is the first entry.
        ferrer: whether to add the curve of Ferrer et al., as the column `model`. It is the mean of
            the subjects' own probabilities, at the posterior means of their effects, over those who
            are in the `from` state at some time. It can part from Aalen-Johansen even under a true
            model, above all for a state that is entered later.

    Returns:
        The frame of `aalen_johansen`, and more columns. `expected` is the same estimator with the
        fitted intensities of those at risk in place of their transitions. Under a true model,
        `probability` is between `expected_lower` and `expected_upper` at least 95% of the time.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.transition_check(fit, times=[5])[["to", "probability", "expected"]].round(2)
                   to  probability  expected
        0  event-free         0.71       0.7
        1       event         0.29       0.3
    """
    bound_model(fit, "check its transition probabilities")
    with on_host():
        fit, joint, objective = on_data(fit, data, "the transition probabilities")
        graph, records = joint.events.graph, cast(Records, fit._bound.records)
        spells = records.spells
        first = spells.start.min() if origin is None else origin
        if times is None:
            last = spells.stop[spells.status >= 0].max(initial=float(first))
            times = np.linspace(first, last, INTERVALS + 1).tolist()
        origin, asked, columns, design = nonparametric(records.data, graph, times, origin, fit)
        times = np.maximum(asked, origin)
        columns |= {"model": _mean_of_own(fit, joint, objective, origin, times)} if ferrer else {}
        expected, variance = _like_for_like(fit, joint, objective, origin, times)
    variance = variance * design
    # With few at risk the estimate moves in large steps, so the band has half a step to spare,
    # unless even one step is unlikely.
    moved = np.maximum(np.minimum(expected, 1 - expected), 1e-12)
    step = np.minimum(variance / moved, 1)
    reach = Z * np.sqrt(variance) + np.minimum(step, moved / 0.05) / 2
    band = dict(
        zip(("lower", "upper"), np.clip([expected - reach, expected + reach], 0, 1), strict=True)
    )
    columns |= dict(expected=expected) | {f"expected_{k}": x for k, x in band.items()}
    return by_pair(graph, asked, **columns)


def _like_for_like(
    fit: Result, joint: Joint, objective: Objective, origin: float, times: Array
) -> tuple[Array, Array]:
    records, groups = cast(Records, fit._bound.records), objective.problem.groups
    data, spells = records.data, records.spells
    edges = np.union1d(np.linspace(origin, times.max(), INTERVALS + 1), times)
    edges = np.pad(edges, (0, -len(edges) % 16), "edge")  # so that like requests share a kernel
    seeds, level = np.zeros((records.size, 2), np.uint32), int(fit._maximum.time_level)
    histories = Histories(joint, fit._vector, level, groups, data._end, seeds)
    histories.groups = [
        cases._replace(spells=(own.start, own.stop, own.since, own.state))
        for cases, own in zip(histories.groups, (group.subjects for group in groups), strict=True)
    ]
    reported = confusion_of(joint) is not None
    if reported and records.schema.lasts:
        raise ValueError(
            "Aalen-Johansen has the causes as reported, and where that depends on last(), "
            "the model has no curve to match. Use jm.predictive_check or jm.calibration."
        )
    level = min(1, histories.quadrature.finest)
    (hazards,) = histories.ask(hazards_at_risk, reported, edges, level, fit._vector[None])
    rows = spells.start, spells.stop, spells.state, data._weights[spells.subject]
    found = product_integral(
        joint.events.graph, edges, np.tensordot(data._weights, hazards, 1), rows
    )
    return found[0][np.searchsorted(edges, times)], found[1][np.searchsorted(edges, times)]


def _mean_of_own(
    fit: Result, joint: Joint, objective: Objective, origin: float, times: Array
) -> Array:
    graph, classes = joint.events.graph, each_class(objective, fit._vector)
    sources, parts = np.flatnonzero(~graph.absorbing), []
    for group in objective.problem.groups:
        states = np.where(group.subjects.stop > origin, group.subjects.state, -1)
        among = np.any(states[..., None] == sources, 1) * group.weight[:, None]
        parts += [(group, each, among * each.posterior[group.index, None]) for each in classes]
    total = np.sum([weights.sum(0) for *_, weights in parts], 0)[:, None]

    def mean(splits: int) -> Array:
        found = np.zeros(())
        for group, each, weights in parts:
            at = each.params, origin, times, group.subjects, each.effects[group.index]
            among = weights[:, None, :, None]
            found = found + np.sum(
                own_chances(splits, joint.one_class, *at) * among, 0, where=among > 0
            )
        return found / np.where(total > 0, total, 1)

    _, means, error = settle_cells(mean, joint, len(times))
    report_error(error)
    model = np.zeros((len(times), len(graph.states), len(graph.states)))
    model[:, sources] = np.where(total > 0, means[-1], np.nan)
    return model
