"""The markers' residuals, and their means over time."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jmjax.api.arguments import check_positive
from jmjax.api.check import Z, on_data
from jmjax.api.result import Result
from jmjax.api.units_of import units_of
from jmjax.forecast.population import normal_points
from jmjax.integrate.chunks import among_all
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.joint import Joint
from jmjax.model.markers import moments
from jmjax.model.markers.marker import BoundMarker, Predicted, Visits
from jmjax.model.markers.quantiles import shares_around
from jmjax.model.options import choose
from jmjax.model.parameters.layout import read
from jmjax.model.structure import ChunkVisits
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Key, ParameterVector
from jmjax.numerics.backend import take
from jmjax.numerics.keys import check_key
from jmjax.numerics.linalg import contract, weigh
from jmjax.numerics.precision import on_host
from jmjax.passes.effect_posteriors import InClass, each_class
from jmjax.passes.problem import Group
from jmjax.tables.data import Data

AT_ONCE = 512  # subjects whose residuals are found together


def _fitted(
    joint: Joint, marker: BoundMarker, params: ParameterVector, subjects: Subject, effects: Array
) -> tuple[Float[Array, "4 subjects visits"], Predicted]:
    """The mean and variance given each subject's effects, and then over their prior; and what the
    family is given at those effects."""
    visits, size = marker.prepare(subjects, TimeRule()), joint.dimension
    from_standard = partial(joint.effects.from_standard, params)
    predictors: Array
    varying: dict[str, Array] = {}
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
        predictors, varying = jax.tree.map(np.asarray, _predictors(marker, params, every, visits))
        weights = np.ones(len(prior))
    shared = read(marker.noise, params) | marker.recorded(visits).known
    means = np.asarray(marker.family.mean(shared | varying, predictors))
    variances = np.asarray(marker.family.variance(shared | varying, predictors)) + 0 * means
    mean = np.average(means[1:], 0, weights)
    variance = np.average(variances[1:] + (means[1:] - mean) ** 2, 0, weights)
    at_own = Predicted(predictors[0], shared | take(varying, 0))
    return np.stack([means[0], variances[0], mean, variance]), at_own


@eqx.filter_jit
def _predictors(
    marker: BoundMarker, params: ParameterVector, effects: Array, visits: Visits
) -> tuple[Float[Array, "draws subjects visits"], dict[str, Array]]:
    def one(*at: Any) -> tuple[Array, dict[str, Array]]:
        return marker.predictor(params, *at), marker.varying_parameters(params, *at)

    return jax.lax.map(lambda b: jax.vmap(one)(b, visits.times, visits.values), effects)


def _over_classes(
    joint: Joint, marker: BoundMarker, classes: list[InClass], group: Group
) -> Float[Array, "6 subjects visits"]:
    """What `_fitted` gives, and then the shares below and up to each measurement, averaged over
    the latent classes."""
    subjects, own, marginal = group.subjects, [], []
    y, side = subjects.values[marker.name], _sides(subjects, marker)
    for each in classes:
        fitted, predicted = _fitted(joint, marker, each.params, subjects, each.effects[group.index])
        plain = marker.is_plain_gaussian
        shares = (0 * y, 0 * y) if plain else shares_around(marker.family, predicted, y, side)
        own.append(np.stack([*fitted[:2], *shares]) * each.posterior[group.index, None])
        marginal.append((*fitted[2:], each.prior[group.index, None]))
    mean = sum(share * level for level, _, share in marginal)
    variance = sum(share * (spread + (level - mean) ** 2) for level, spread, share in marginal)
    total = np.sum(own, 0)
    return np.stack([*total[:2], mean, variance, *total[2:]])


def _sides(subjects: Subject, marker: BoundMarker) -> Array:
    return (subjects.censoring or {}).get(marker.name, 0 * subjects.times)


def _residual_rows(
    joint: Joint, marker: BoundMarker, classes: list[InClass], group: Group
) -> pd.DataFrame:
    subjects, fitted = group.subjects, _over_classes(joint, marker, classes, group)
    row, visit = np.nonzero(subjects.observed[marker.name])
    y = subjects.values[marker.name][row, visit]
    columns = {
        "id": group.index[row],
        "time": subjects.times[row, visit],
        "marker": marker.name,
        "observed": y,
    }
    exact = np.where(_sides(subjects, marker)[row, visit] == 0, y, np.nan)
    *halves, (low, high) = np.split(fitted[:, row, visit], 3)
    for prefix, (mean, variance) in zip(("", "marginal_"), halves, strict=True):
        columns |= {f"{prefix}fitted": mean, f"{prefix}residual": exact - mean}
        columns[f"{prefix}standardised"] = (exact - mean) / np.sqrt(variance)
    if not marker.is_plain_gaussian:
        columns |= {"low": low, "high": high}
    return pd.DataFrame(columns)


def residuals(
    fit: Result, data: Data | None = None, *, effects: str = "draw", key: Key | None = None
) -> pd.DataFrame:
    """Compare each measurement of a marker with its fitted value.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        effects: "draw" takes one draw of each subject's random effects given the data, and the
            quantile residuals of a true model are then independent standard normals. "mean" takes
            their mean. That is shrunk, so even under a true model the residuals are too small and
            rise with the fitted values.
        key: for that draw, and for the quantile residuals of discrete or censored measurements,
            which are drawn from the range that they could have. The default is fixed.

    Returns:
        A frame with `id`, `time`, `marker` and `observed`. `fitted`, `residual` and `standardised`
        are at the subject's own effects. `marginal_fitted`, `marginal_residual` and
        `marginal_standardised` average the effects over the population; subjects who drop out are
        not typical, so these can drift over time under a true model. `quantile` is the normal score
        of the measurement's place in its distribution, at the subject's own effects. A censored
        measurement has no other residual.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.residuals(fit)[["id", "time", "observed", "fitted", "quantile"]].head(2).round(2)
           id  time  observed  fitted  quantile
        0   1  0.00      2.67    3.04     -1.06
        1   1  0.53      3.06    3.35     -0.84
    """
    choose("effects", effects, ("mean", "draw"))
    key = check_key(key, default=True)
    with on_host():
        fit, joint, objective = on_data(fit, data, "residuals")
        if not joint.markers.members:
            raise ValueError("This model has no marker. Use martingale_residuals.")
        for marker in joint.markers.members:
            moments.require_methods(marker.family, "give residuals", "mean", "variance")
        drawing = jax.random.fold_in(key, 1) if effects == "draw" else None
        groups, classes = objective.problem.groups, each_class(objective, fit._vector, drawing)
        parts = [
            _residual_rows(joint, marker, classes, take(group, slice(k, k + AT_ONCE)))
            for group in groups
            for marker in joint.markers.members
            for k in range(0, len(group), AT_ONCE)
        ]
    frame = pd.concat(parts).sort_values(["id", "time"], kind="stable", ignore_index=True)
    frame["quantile"] = frame["standardised"]
    if "low" in frame:
        from scipy.special import ndtri

        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        low, high = frame.pop("low"), frame.pop("high")
        place = np.clip(low + (high - low) * rng.random(len(frame)), 1e-15, 1 - 1e-15)
        plain = [marker.name for marker in joint.markers.members if marker.is_plain_gaussian]
        frame["quantile"] = frame["quantile"].where(frame["marker"].isin(plain), ndtri(place))
    return frame.assign(id=fit._bound.index[frame["id"]])


def marker_check(fit: Result, data: Data | None = None, *, groups: int = 10) -> pd.DataFrame:
    """Compare each marker's observed and fitted means over time.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        groups: how many groups of equal size to make of the visits, by their time.

    Returns:
        A frame with `marker`, the mean `time`, `visits`, `observed` with its 95% interval `lower`
        and `upper` (which allows for repeated visits of a subject), `fitted` and `marginal_fitted`.
        Under a good model, `fitted` is within the interval.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.marker_check(fit, groups=3)[["time", "observed", "fitted"]].round(2)
           time  observed  fitted
        0  0.33      0.53    0.51
        1  2.23      0.65    0.66
        2  6.87      0.63    0.64
    """
    check_positive(groups=groups)
    rows, frame = [], residuals(fit, data, effects="mean")
    if (censored := frame["marker"][frame["residual"].isna()]).size:
        raise ValueError(
            f"Some measurements of {censored.iloc[0]!r} are censored, so its mean is not observed. "
            "Check its quantile residuals, from jm.residuals."
        )
    records = (fit if data is None else fit._on(data))._bound.records
    assert records is not None
    data, names = records.data, ["time", "observed", "fitted", "marginal_fitted"]
    who, units = pd.Index(data.ids).get_indexer(frame["id"]), units_of(data, fit)
    frame = frame.assign(who=who, weight=data._weights[who])
    for marker, own in frame.groupby("marker", sort=False):
        at_visits, shares = units.among(own["who"].to_numpy()), np.arange(1, groups) / groups
        cuts = np.unique(at_visits.quantiles(own["time"].to_numpy(), shares))
        for _, part in own.groupby(np.searchsorted(cuts, own["time"])):
            weights = part["weight"]
            means = weights @ part[names] / weights.sum()
            gaps = np.bincount(part["who"], part["observed"] - means["observed"], len(data.ids))
            reach = Z * np.sqrt(units.variance(gaps)) / weights.sum()
            ends = {"lower": means["observed"] - reach, "upper": means["observed"] + reach}
            rows.append({"marker": marker, "visits": len(part), **means, **ends})
    return pd.DataFrame(rows)[
        ["marker", "time", "visits", "observed", "lower", "upper", "fitted", "marginal_fitted"]
    ]
