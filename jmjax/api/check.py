"""Goodness of fit, after section 5.4 and Appendix B of Ferrer et al."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jmjax.api.arguments import check_positive, check_times
from jmjax.api.forecaster import bound_model, report_error
from jmjax.api.result import Result
from jmjax.errors import DataWarning
from jmjax.forecast import empirical
from jmjax.forecast.dynamic import settle_cells
from jmjax.forecast.grid import state_chances_at
from jmjax.forecast.population import normal_points
from jmjax.infer.effect_posteriors import average, effect_moments
from jmjax.infer.objective import Objective
from jmjax.infer.problem import Group
from jmjax.integrate.chunks import among_all
from jmjax.model.density import Prepared
from jmjax.model.events.entry import Truncation
from jmjax.model.events.graph import Graph
from jmjax.model.events.rates import Rates
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.joint import Joint
from jmjax.model.markers import moments
from jmjax.model.markers.marker import BoundMarker, Visits
from jmjax.model.parameters.layout import read
from jmjax.model.spec import Model
from jmjax.model.structure import ChunkVisits
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, Times
from jmjax.numerics.backend import take
from jmjax.numerics.linalg import contract, weigh
from jmjax.numerics.precision import on_host
from jmjax.tables.data import Data
from jmjax.tables.landmark import check_landmark
from jmjax.tables.reshape import CENSORED
from jmjax.tables.spells import code_spells, observed_graph

Z = 1.959964
AT_ONCE = 512  # subjects whose residuals are found together
USE_PREVALENCE = "Check the fit with jm.prevalence_check."


def warn_of_clusters(data: Data) -> None:
    if data._columns.cluster is not None:
        message = "These intervals take the subjects as independent, and ignore the clusters."
        warnings.warn(message, DataWarning, stacklevel=4)


def on_data(fit: Result, data: Data | None, purpose: str) -> tuple[Result, Joint, Objective]:
    """The fit on its own data or on others."""
    if not isinstance(fit, Result) or not isinstance(fit._bound.problem.density, Joint):
        raise TypeError(f"For {purpose}, pass a fit or a posterior of a jm.Model.")
    joint = fit._bound.problem.density
    fit = fit if data is None else fit._on(data)
    return fit, joint, fit._objective(purpose, integrator=None)


def _each(function: Any, groups: Sequence[Group], *by_subject: Array) -> list[Any]:
    """A function of one subject, over each group."""
    run = jax.jit(lambda *inputs: jax.lax.map(lambda x: function(*x), inputs, batch_size=64))
    return [
        jax.tree.map(np.asarray, run(group.subjects, *(x[group.index] for x in by_subject)))
        for group in groups
    ]


def _fitted(
    joint: Joint, marker: BoundMarker, params: ParameterVector, subjects: Subject, effects: Array
) -> Float[Array, "4 subjects visits"]:
    """The mean and variance given each subject's effects, and then over their prior."""
    visits, size = marker.prepare(subjects, TimeRule()), joint.dimension
    from_standard = partial(joint.effects.from_standard, params)
    predictors: Array
    if isinstance(form := marker.in_numpy and marker.in_chunks(params, visits), ChunkVisits):
        # The predictor is normal, whatever the effects' number.
        loadings = among_all(form, size)
        spread = np.linalg.norm(contract(from_standard(np.eye(size)), loadings), axis=0)
        z, weights = np.polynomial.hermite_e.hermegauss(60)
        own = form.offset + weigh(effects.T, loadings)
        predictors = np.vstack([own[None], form.offset + z[:, None, None] * spread]).swapaxes(1, 2)
    else:
        prior = from_standard(normal_points(2048, size).reshape(2048 if size else 1, size))
        every = np.concatenate([effects[None], prior[:, None] + 0 * effects])
        predictors, weights = _predictors(marker, params, every, visits), np.ones(len(prior))
    means = np.asarray(marker.mean(params, predictors))
    variances = (
        np.asarray(marker.family.variance(read(marker.noise, params), predictors)) + 0 * means
    )
    mean = np.average(means[1:], 0, weights)
    variance = np.average(variances[1:] + (means[1:] - mean) ** 2, 0, weights)
    return np.stack([means[0], variances[0], mean, variance])


@eqx.filter_jit
def _predictors(
    marker: BoundMarker, params: ParameterVector, effects: Array, visits: Visits
) -> Float[Array, "draws subjects visits"]:
    each = jax.vmap(marker.predictor, (None, 0, 0, 0))
    return jax.lax.map(lambda b: each(params, b, visits.times, visits.values), effects)


def _residual_rows(
    joint: Joint, marker: BoundMarker, params: ParameterVector, group: Group, effects: Array
) -> pd.DataFrame:
    subjects = group.subjects
    fitted = _fitted(joint, marker, params, subjects, effects[group.index])
    row, visit = np.nonzero(subjects.observed[marker.name])
    y = subjects.values[marker.name][row, visit]
    columns = {
        "id": group.index[row],
        "time": subjects.times[row, visit],
        "marker": marker.name,
        "observed": y,
    }
    halves = np.split(fitted[:, row, visit], 2)
    for prefix, (mean, variance) in zip(("", "marginal_"), halves, strict=True):
        columns |= {f"{prefix}fitted": mean, f"{prefix}residual": y - mean}
        columns[f"{prefix}standardised"] = (y - mean) / np.sqrt(variance)
    return pd.DataFrame(columns)


def residuals(fit: Result, data: Data | None = None) -> pd.DataFrame:
    """The markers' residuals, for the fit's own data or for others.

    The frame has `id`, `time`, `marker` and `observed`; `fitted`, `residual` and `standardised` at
    the subject's own effects; and `marginal_fitted`, `marginal_residual` and
    `marginal_standardised` with the effects averaged over the population. Subjects who drop out
    are not typical, so marginal residuals can drift over time under a true model.
    """
    with on_host():
        fit, joint, objective = on_data(fit, data, "residuals")
        if not joint.markers.members:
            raise ValueError("This model has no marker. Use martingale_residuals.")
        for marker in joint.markers.members:
            moments.require_methods(marker.family, "give residuals", "mean", "variance")
        groups, effects = objective.problem.groups, effect_moments(objective, fit._vector[None])[0]
        parts = [
            _residual_rows(joint, marker, fit._vector, take(group, slice(k, k + AT_ONCE)), effects)
            for group in groups
            for marker in joint.markers.members
            for k in range(0, len(group), AT_ONCE)
        ]
    frame = pd.concat(parts).sort_values(["id", "time"], kind="stable", ignore_index=True)
    return frame.assign(id=fit._bound.index[frame["id"]])


def marker_check(fit: Result, data: Data | None = None, *, groups: int = 10) -> pd.DataFrame:
    """Each marker's mean, observed and fitted, in groups of equal size by visit time.

    The frame has `marker`, the mean `time`, `visits`, `observed` with its 95% interval `lower` and
    `upper` (which allows for repeated visits of a subject), `fitted` and `marginal_fitted`.
    """
    check_positive(groups=groups)
    rows, frame = [], residuals(fit, data)
    records = (fit if data is None else fit._on(data))._bound.records
    assert records is not None
    data, names = records.data, ["time", "observed", "fitted", "marginal_fitted"]
    who = pd.Index(data.ids).get_indexer(frame["id"])
    frame = frame.assign(weight=data._weights[who], cluster=data._clusters[who])
    for marker, own in frame.groupby("marker", sort=False):
        cuts = np.unique(np.quantile(own["time"], np.arange(1, groups) / groups))
        for _, part in own.groupby(np.searchsorted(cuts, own["time"])):
            weights = part["weight"]
            means = weights @ part[names] / weights.sum()
            totals = (
                (weights * (part["observed"] - means["observed"])).groupby(part["cluster"]).sum()
            )
            copies = 1 if data._columns.cluster else weights.groupby(part["cluster"]).first()
            reach = Z * np.sqrt(np.sum(totals**2 / copies)) / weights.sum()
            ends = {"lower": means["observed"] - reach, "upper": means["observed"] + reach}
            rows.append({"marker": marker, "visits": len(part), **means, **ends})
    return pd.DataFrame(rows)[
        ["marker", "time", "visits", "observed", "lower", "upper", "fitted", "marginal_fitted"]
    ]


def _counts(joint: Joint, params: ParameterVector, b: EffectVector, prepared: Prepared) -> Array:
    return joint.events.counts(params, b, joint.of_events(prepared))


def martingale_residuals(fit: Result, data: Data | None = None) -> pd.DataFrame:
    """For each subject and transition: the `events`, the number `expected` and the `residual`.

    The cumulative hazard is averaged over the subject's posterior, so at a maximum the residuals
    of a transition add up to 0. Under misclassification, `events` are posterior probabilities.
    """
    with on_host():
        fit, joint, objective = on_data(fit, data, "martingale residuals")
        assert fit._bound.records is not None
        fit._bound.records.data._refuse_unwatched("a martingale residual", USE_PREVALENCE)
        if (
            joint.has_boundary
            or isinstance(joint.entry, Truncation)
            or not joint.events.graph.edges
        ):
            raise ValueError(
                "Martingale residuals need hazards that run from entry, "
                "which an incidence model and "
                "entry='truncated' do not give. Use transition_check or calibration."
            )
        counts = average(objective, fit._vector[None], _counts, lambda x: 0.1 + x)
    index = pd.MultiIndex.from_product(
        [fit._bound.index, joint.events.graph.owners], names=["id", "transition"]
    )
    frame = pd.DataFrame(counts.swapaxes(1, 2).reshape(-1, 2), index, ["events", "expected"])
    return frame.assign(residual=frame["events"] - frame["expected"]).reset_index()


def _long(graph: Graph, times: Array, **columns: Array) -> pd.DataFrame:
    """From arrays [times, from, to], for the states that can be left and reached."""
    reach = np.linalg.matrix_power(
        np.eye(len(graph.states), dtype=bool) | (graph.transition[:-1, :-1] >= 0), len(graph.states)
    )
    wanted = np.broadcast_to(
        (reach & ~graph.absorbing[:, None])[..., None], (*reach.shape, len(times))
    )
    source, target, when = np.nonzero(wanted)
    labels = pd.Series(list(graph.states)).to_numpy()
    keys = {"from": labels[source], "to": labels[target], "time": times[when]}
    return pd.DataFrame(keys | {name: x[when, source, target] for name, x in columns.items()})


def _empirical(
    data: Data, graph: Graph, times: Any, origin: float | None
) -> tuple[float, Array, dict[str, Array]]:
    data._refuse_unwatched("Aalen-Johansen", USE_PREVALENCE)
    data = data._weighing()
    spells = code_spells(data, graph)
    warn_of_clusters(data)
    check_landmark(origin)
    origin = float(spells.start.min() if origin is None else data._known(origin))
    rows = spells.start, spells.stop, spells.state, spells.status, data._weights[spells.subject]
    steps, matrix, variance = empirical.product_limit(*rows, len(graph.states), origin)
    known = steps
    if times is not None:
        check_times(times, origin)
        known = np.maximum(data._known(np.atleast_1d(times)), origin)
    times = steps if times is None else check_times(times, None)
    if known.max() > spells.stop.max():
        message = (
            f"Nobody is followed beyond time {spells.stop.max():g}, so Aalen-Johansen's estimate "
            "is only carried forward from there."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    at = np.searchsorted(steps, known, "right") - 1
    p, se = matrix[at], np.sqrt(variance[at])
    factor = np.exp(Z * se / np.where(p > 0, p, np.inf))
    return (
        origin,
        times,
        dict(probability=p, se=se, lower=p / factor, upper=np.minimum(p * factor, 1)),
    )


def aalen_johansen(
    data: Data,
    model: Model | None = None,
    times: Sequence[float] | Times | None = None,
    origin: float | None = None,
) -> pd.DataFrame:
    """The nonparametric transition probabilities from `origin`, by default the first entry.

    The frame has `from`, `to`, `time`, `probability`, Greenwood's `se`, and a 95% band on the log
    scale, `lower` and `upper`. With no `times`, it has every time of a transition. The model only
    names the states and transitions.
    """
    if not isinstance(data, Data) or not isinstance(model, Model | None):
        raise TypeError("Call aalen_johansen(data, model, times=...), with a jm.Model or None.")
    graph = observed_graph(data) if model is None else model.graph
    _, times, columns = _empirical(data, graph, times, origin)
    return _long(graph, times, **columns)


def transition_check(
    fit: Result,
    data: Data | None = None,
    times: Sequence[float] | Times | None = None,
    origin: float | None = None,
) -> pd.DataFrame:
    """`aalen_johansen` with the column `model`: the mean of the subjects' own fitted probabilities.

    Each subject is taken at the posterior mean of their effects. A row's mean is over the subjects
    who are in its `from` state at some time after `origin`. Those who enter it later are taken to
    have done so at `origin`.
    """
    bound_model(fit, "check its transition probabilities")
    with on_host():
        fit, joint, objective = on_data(fit, data, "the transition probabilities")
        graph, records = joint.events.graph, fit._bound.records
        assert records is not None
        spells = records.spells
        first = spells.start.min() if origin is None else origin
        if times is None:
            last = spells.stop[spells.status >= 0].max(initial=float(first))
            times = np.linspace(first, last, 41).tolist()
        origin, times, columns = _empirical(records.data, graph, times, origin)
        sources = np.flatnonzero(~graph.absorbing)

        def own(splits: int, subject: Subject, b: EffectVector) -> Array:
            start, horizon = jnp.asarray(origin), jnp.maximum(times, origin)
            rates = Rates.over(
                joint.events.hazards,
                subject.covariates,
                jnp.minimum(start, subject.start[0]),
                horizon.max(),
            )

            def row(state: Array) -> Array:
                there = (subject.state == state) & (subject.start <= start) & (start < subject.stop)
                since = jnp.min(jnp.where(there, subject.since, start))
                place, params = (rates, state, since, start), jnp.asarray(fit._vector)
                chances, _, horizons = state_chances_at(joint, params, *place, horizon, splits)
                return chances(b)[horizons]

            return jax.vmap(row, out_axes=1)(sources)

        groups, effects = objective.problem.groups, effect_moments(objective, fit._vector[None])[0]
        states = [np.where(g.subjects.stop > origin, g.subjects.state, -1) for g in groups]
        among = np.concatenate([np.any(x[..., None] == sources, 1) for x in states])
        among = (among * np.concatenate([g.weight for g in groups])[:, None])[:, None, :, None]

        def mean(splits: int) -> Array:
            found = np.concatenate(_each(partial(own, splits), groups, effects))
            return np.sum(found * among, 0, where=among > 0) / np.where(
                among.any(0), among.sum(0), 1
            )

        _, means, error = settle_cells(mean, joint, len(times))
    report_error(error)
    model = np.zeros_like(columns["se"])
    model[:, sources] = np.where(among.any(0), means[-1], np.nan)
    return _long(graph, times, **columns, model=model)


def transition_table(data: Data, model: Model | None = None) -> pd.DataFrame:
    """How often each state was left for each other, and how many histories end censored in it.

    With no model, the states are those in the data; with no `state` column either, subjects start
    in a state called "event-free". Rows are counted without their weights, and an unwatched spell
    counts by its two ends.
    """
    graph = observed_graph(data) if model is None else model.graph
    spells = code_spells(data, graph)
    counts = np.zeros((len(graph.states), len(graph.states) + 1), int)
    counted = (spells.status >= 0) | np.roll(data._first, -1)
    np.add.at(counts, (spells.state[counted], spells.status[counted]), 1)
    index = pd.Index(graph.states, name="from")
    return pd.DataFrame(counts, index, pd.Index([*graph.states, CENSORED], name="to"))
