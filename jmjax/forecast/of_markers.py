"""Quantities of the markers: their means, and the states into which their values divide people."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float

from jmjax.forecast.cases import Case, Scatter
from jmjax.forecast.grid import Splits
from jmjax.forecast.of_states import StateChances
from jmjax.forecast.quantity import AtPoints, LinearForm, Quantity, Reading
from jmjax.integrate.chunks import among_all
from jmjax.model.joint import Joint
from jmjax.model.markers.marker import Predicted, Visits
from jmjax.model.markers.serial import SerialMarker
from jmjax.model.parameters.layout import read
from jmjax.model.structure import ChunkVisits, side_by_side_in_memory
from jmjax.numerics.arrays import Array, EffectVector, Key, ParameterVector, Times
from jmjax.numerics.record import static


class MarkerMeans(Quantity):
    """[times, columns]: each marker's mean, or else the chance of each of its levels."""

    times: Times
    ahead: bool = static(default=False)  # whether the times are counted from each landmark
    noisy: bool = static(default=False)  # whether a draw is of a measurement

    def last_times(self, cases: Case) -> Array:
        return np.maximum(np.max(self.times) + self.ahead * cases.landmark, cases.landmark)

    def _levels(
        self, joint: Joint, params: ParameterVector, case: Case
    ) -> Callable[[EffectVector, Key | None], list[Predicted]]:
        """Given the effects. Any serial process is at its mean, or with a key, is drawn."""
        times = self.times + self.ahead * case.landmark
        processes = {
            part.marker.name: part.process(params, own, times)
            for part, own in (() if isinstance(case.known, Scatter) else joint.each(case.known))
            if isinstance(part, SerialMarker)
        }

        def at(b: EffectVector, key: Key | None) -> list[Predicted]:
            values = case.covariates.at(times)
            found = joint.markers.predicted(params, b, times, values, case.covariates, False)
            for k, marker in enumerate(joint.markers.members):
                if marker.name in processes:
                    mean, slopes, variance = processes[marker.name]
                    level = found[k].predictor + mean + b @ slopes
                    if key is not None:
                        noise = jax.random.normal(jax.random.fold_in(key, 2**30 + k), mean.shape)
                        level += jnp.sqrt(variance) * noise
                    found[k] = found[k]._replace(predictor=level)
            return found

        return at

    def of_effects(self, joint: Joint, params: ParameterVector, case: Case) -> Reading:
        levels = self._levels(joint, params, case)
        return Reading(lambda b: _as_columns(_expected(joint, levels(b, None))))

    def drawn(
        self, joint: Joint, params: ParameterVector, case: Case, b: EffectVector, key: Key
    ) -> Array:
        found = _expected(joint, levels := self._levels(joint, params, case)(b, key))
        if self.noisy:
            pairs = zip(joint.markers.sample(key, params, levels), found, strict=True)
            found = [[drawn] if len(own) == 1 else own for drawn, own in pairs]
        return _as_columns(found)

    def is_linear(self, joint: Joint) -> bool:
        plain = all(each.is_plain_gaussian and each.in_numpy for each in joint.markers.members)
        return plain and not self.noisy

    def in_chunks(self, joint: Joint, cases: Case) -> LinearForm:
        t = self.times + self.ahead * cases.landmark[:, None]
        visits = side_by_side_in_memory(Visits(t, cases.covariates.at(t), t, t == t))

        def predictors(rooted: ParameterVector) -> tuple[Array, Array]:
            forms = [marker.in_chunks(rooted, visits) for marker in joint.markers.members]
            own = [each for each in forms if isinstance(each, ChunkVisits)]
            loadings = np.hstack([among_all(each, joint.dimension) for each in own])
            return np.vstack([each.offset for each in own]), loadings

        def mean(levels: AtPoints, who: Array, weights: Array) -> Array:
            found = np.einsum("vrp,rp->vr", levels.each(), weights)
            return found.reshape(-1, len(self.times), len(who)).T

        return LinearForm(predictors, mean, len(self.times) * len(joint.markers.members))


def _expected(joint: Joint, levels: list[Predicted]) -> list[list[Array]]:
    pairs = zip(joint.markers.members, levels, strict=True)
    return [marker.family._forecasts(x.params, x.predictor) for marker, x in pairs]


def _as_columns(forecasts: list[list[Array]]) -> Array:
    return jnp.stack([column for own in forecasts for column in own], 1)


class WeightedMarkers(Quantity):
    """[times, columns]: the `MarkerMeans` times a weight, their sizes times that weight, and then
    the weight. That is 1; or given `splits`, the chance of not having been absorbed."""

    times: Times
    splits: Splits | None
    ahead: bool = static(default=False)

    def last_times(self, cases: Case) -> Array:
        return np.maximum(np.max(self.times) + self.ahead * cases.landmark, cases.landmark)

    def split(self, splits: Splits) -> "WeightedMarkers":
        return replace(self, splits=splits)

    def of_effects(self, joint: Joint, params: ParameterVector, case: Case) -> Reading:
        means, chances = MarkerMeans(self.times, self.ahead), None
        if self.splits is not None:
            states = StateChances(self.times, self.splits, self.ahead)
            means = MarkerMeans(states.times_for(case))
            chances = states.of_effects(joint, params, case).value
        markers = means.of_effects(joint, params, case).value

        def value(b: EffectVector) -> Array:
            found = markers(b)
            columns = jnp.hstack([found, jnp.abs(found), jnp.ones_like(found[:, :1])])
            if chances is None:
                return columns
            weight = (chances(b) @ ~joint.events.graph.absorbing)[:, None]
            return jnp.where(weight == 0, 0, weight * columns)

        return Reading(value)

    def is_linear(self, joint: Joint) -> bool:
        return self.splits is None and MarkerMeans(self.times).is_linear(joint)

    def in_chunks(self, joint: Joint, cases: Case) -> LinearForm:
        form = MarkerMeans(self.times, self.ahead).in_chunks(joint, cases)

        def mean(levels: AtPoints, who: Array, weights: Array) -> Array:
            parts = levels.each(), np.abs(levels.each()), np.ones_like(levels.each())
            *means, total = (form.mean(AtPoints(each), who, weights) for each in parts)
            return np.concatenate([*means, total[..., :1]], -1)

        return form._replace(mean=mean)


def among_weighted(columns: Array) -> Array:
    """The markers' means, from the mean of the columns of `WeightedMarkers`."""
    return columns[..., : columns.shape[-1] // 2] / columns[..., -1:]


class MarkerStates(Quantity):
    """[groups, times, states]: section 4 of Thomadakis et al. The marker's states, if any, replace
    the first state. Each group's chances are times that of being in the group."""

    times: Times
    splits: Splits
    cuts: Array | None  # of the marker; None for no marker states
    landmark: Array | None  # at which the observed state is also given; or None
    marker: int = static()
    given: str | None = static()  # "latent" or "observed": the marker's state at the start
    reported: bool = static()

    def last_times(self, cases: Case) -> Array:
        return np.maximum(np.max(self.times), cases.landmark)

    def split(self, splits: Splits) -> "MarkerStates":
        return replace(self, splits=splits)

    def of_effects(self, joint: Joint, params: ParameterVector, case: Case) -> Reading:
        times = self.times if self.landmark is None else jnp.append(self.times, self.landmark)
        cells, horizons = StateChances(times, self.splits).cells(joint, case)
        occupancy, mixing = joint.events.as_they_happen().occupancy(params, cells), None
        if self.reported:
            middles = (cells.edges[1:] + cells.edges[:-1]) / 2
            mixing = joint.events.report_chances(params, case.covariates, middles)

        def value(b: EffectVector) -> Array:
            path = occupancy(b)
            if mixing is not None:
                gains = jnp.einsum("ck,ckr->cr", jnp.diff(path[:, 1:], axis=0), mixing)
                path = jnp.asarray(path).at[1:, 1:].set(jnp.cumsum(gains, 0))
            found = path[horizons]
            if self.landmark is not None:  # only what befalls those still free of events then
                found = found[:-1] - found[-1].at[0].set(0)
            if self.cuts is None:
                return found[None]
            at, marker = jnp.append(case.landmark, times), joint.markers.members[self.marker]
            level = marker.predictor(
                params, b, at, marker.with_past(case.covariates.at(at), case.covariates)
            )
            inside = self._states(level[1 : 1 + len(found)], None)
            found = jnp.concatenate([found[:, :1] * inside, found[:, 1:]], 1)
            if self.given is None:
                return found[None]
            sigma = read(marker.noise, params)["sigma"] if self.given == "observed" else None
            seen = self._states(level[jnp.array([0, -1])], sigma)
            groups = seen[0] if self.landmark is None else jnp.outer(*seen).ravel()
            return groups[:, None, None] * found

        return Reading(value)

    def _states(self, level: Array, sigma: Array | None) -> Float[Array, "levels states"]:
        """The chance of each of the marker's states, for the true or for a measured value."""
        assert self.cuts is not None
        gaps = self.cuts - level[:, None]
        below = (gaps > 0).astype(level.dtype) if sigma is None else ndtr(gaps / sigma)
        return jnp.diff(below, prepend=0, append=1)
