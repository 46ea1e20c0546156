"""What a model expects of each measurement of a marker, and the residuals from that."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jmjax.forecast.population import normal_points
from jmjax.integrate.chunks import among_all
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.joint import Joint
from jmjax.model.markers import serial
from jmjax.model.markers.marker import BoundMarker, Predicted, Visits
from jmjax.model.markers.quantiles import shares_around
from jmjax.model.parameters.layout import read
from jmjax.model.structure import ChunkVisits
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Key, ParameterVector
from jmjax.numerics.backend import take
from jmjax.numerics.linalg import contract, weigh
from jmjax.passes.effect_posteriors import InClass
from jmjax.passes.problem import Group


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
        prior = from_standard(normal_points(2048, size))
        every = np.concatenate([effects[None], prior[:, None] + 0 * effects])
        predictors, varying = jax.tree.map(np.asarray, _predictors(marker, params, every, visits))
        weights = np.ones(len(prior))
    shared = read(marker.noise, params) | marker.recorded(visits).known
    means = np.asarray(marker.family.mean(shared | varying, predictors))
    variances = np.asarray(marker.family.variance(shared | varying, predictors)) + 0 * means
    if marker.serial:
        variances = variances + serial.covariance(shared, visits.times, visits.times)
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


@eqx.filter_jit
def _serial_shares(
    part: serial.SerialMarker, params: ParameterVector, effects: Array, series: serial.Series
) -> Float[Array, "subjects visits"]:
    """The chance of a lower measurement, given the effects and the earlier ones."""
    return jax.scipy.special.ndtr(jax.vmap(partial(part.innovations, params))(effects, series))


def _over_classes(
    joint: Joint, marker: BoundMarker, classes: list[InClass], group: Group
) -> Float[Array, "6 subjects visits"]:
    """What `_fitted` gives, and then the shares below and up to each measurement, averaged over
    the latent classes."""
    subjects, own, marginal = group.subjects, [], []
    y, side = subjects.values[marker.name], _sides(subjects, marker)
    for each in classes:
        fitted, predicted = _fitted(joint, marker, each.params, subjects, each.effects[group.index])
        shares = 0 * y, 0 * y
        if isinstance(part := joint.markers.alone(marker), serial.SerialMarker):
            series = part.prepare(subjects, TimeRule())
            share = np.asarray(_serial_shares(part, each.params, each.effects[group.index], series))
            shares = share, share
        elif not marker.is_plain_gaussian:
            shares = shares_around(marker.family, predicted, y, side)
        own.append(np.stack([*fitted[:2], *shares]) * each.posterior[group.index, None])
        marginal.append((*fitted[2:], each.prior[group.index, None]))
    mean = sum(share * level for level, _, share in marginal)
    variance = sum(share * (spread + (level - mean) ** 2) for level, spread, share in marginal)
    total = np.sum(own, 0)
    return np.stack([*total[:2], mean, variance, *total[2:]])


def _sides(subjects: Subject, marker: BoundMarker) -> Array:
    return (subjects.censoring or {}).get(marker.name, 0 * subjects.times)


def residual_columns(
    joint: Joint, marker: BoundMarker, classes: list[InClass], group: Group
) -> dict[str, Any]:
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
    return columns


def normal_scores(key: Key, low: Array, high: Array) -> Array:
    """Of a place that is drawn between the shares below and up to each measurement."""
    from scipy.special import ndtri

    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return ndtri(np.clip(low + (high - low) * rng.random(len(low)), 1e-15, 1 - 1e-15))
