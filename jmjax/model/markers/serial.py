"""A linear Gaussian marker whose measurements also carry a process that wanders in time.

The process is Markov, so a Kalman filter whitens the response and the designs, at a cost that is
linear in the visits. The marker is then a quadratic in the effects, as any Gaussian one is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jmjax.model.events.timegrid import TimeRule
from jmjax.model.markers.linear import LinearMarker
from jmjax.model.parameters.layout import Parameters, Params, Positive, pick, read
from jmjax.model.part import Part
from jmjax.model.structure import LOG_TWO_PI, Quadratic
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, Key, Number, ParameterVector, Scalar, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import static

KINDS = ("ou", "brownian")
VARIANCE, RANGE = "serial variance", "serial range"

Columns = Float[Array, "columns visits"]


def first_guesses(kind: str, spread: float, memory: float) -> Parameters:
    """The errors' `spread` is shared with the process."""
    sigma = {"sigma": Positive(0.7 * spread)}
    if kind == "brownian":
        return sigma | {VARIANCE: Positive(spread**2 / memory)}
    return sigma | {VARIANCE: Positive(spread**2), RANGE: Positive(memory)}


def covariance(own: Params, s: Times, t: Times) -> Array:
    """Of the process. `own` has the marker's parameters, which say what kind it is."""
    xp = namespace(dict(own), s, t)
    return own[VARIANCE] * (
        xp.exp(-xp.abs(s - t) / own[RANGE]) if RANGE in own else xp.minimum(s, t)
    )


def _moves(own: Params, times: Times) -> tuple[Times, Times]:
    """From each visit to the next, in order: how much of the process is kept, and the variance
    that is added."""
    if RANGE not in own:
        return jnp.ones_like(times), own[VARIANCE] * jnp.diff(times, prepend=0)
    fading, later = jnp.diff(times, prepend=times[:1]) / own[RANGE], np.arange(len(times)) > 0
    return later * jnp.exp(-fading), own[VARIANCE] * jnp.where(later, -jnp.expm1(-2 * fading), 1)


def whitened(
    own: Params, times: Times, seen: Bool[Array, " visits"], columns: Columns
) -> tuple[Columns, Times]:
    """Each column's innovations over their standard deviations, and their variances. The times
    are in order."""

    def step(state: tuple[Array, Scalar], visit: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (mean, variance), (kept, added, here, values) = state, visit
        mean, variance = kept * mean, kept**2 * variance + added
        total, news = variance + own["sigma"] ** 2, here * (values - mean)
        after = jnp.where(here, variance * own["sigma"] ** 2 / total, variance)
        return (mean + variance / total * news, after), (news, total)

    start = jnp.zeros(len(columns), columns.dtype), jnp.zeros((), columns.dtype)
    news, variances = jax.lax.scan(step, start, (*_moves(own, times), seen, columns.T))[1]
    return news.T / jnp.sqrt(variances), variances


def drawn_process(key: Key, own: Params, times: Times) -> Times:
    """At a subject's planned visits, in any order."""
    times = jnp.where(jnp.isfinite(times), times, 0)
    order = jnp.argsort(times)
    kept, added = _moves(own, times[order])

    def step(last: jax.Array, move: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (now := move[0] * last + move[1]), now

    moves = jnp.stack([kept, jnp.sqrt(added) * jax.random.normal(key, times.shape, added.dtype)], 1)
    return jax.lax.scan(step, 0 * moves[0, 0], moves)[1][jnp.argsort(order)]


class Series(NamedTuple):
    """A marker's measurements in order. The padding comes last, at the last one's time."""

    times: Float[Array, "*subjects visits"]
    seen: Bool[Array, "*subjects visits"]
    columns: Float[Array, "*subjects columns visits"]  # [Z, X, y - X centre]
    order: Array  # each one's place among the subject's visits


class SerialMarker(Part):
    marker: LinearMarker
    dimension: int = static()  # of all the model's effects

    @property
    def near_normal(self) -> bool:
        return True

    def effects_read(self, dimension: int) -> set[int]:
        return set()

    def prepare(self, subjects: Subject, rule: TimeRule) -> Series:
        xp, marker = namespace(subjects, self), self.marker
        times, values, seen = subjects.times, subjects.at_visits(), subjects.observed[marker.name]
        fixed = marker.fixed(times, values)
        rest = subjects.values[marker.name] - xp.tensordot(marker.centre, fixed, 1)
        rest = rest if marker.offset is None else rest - marker.offset(times, values)[0]
        columns = xp.where(
            seen, xp.concatenate([marker.random(times, values), fixed, rest[None]]), 0
        )
        last = xp.max(xp.where(seen, times, -np.inf), -1, keepdims=True)
        times = xp.where(seen, times, xp.where(xp.isfinite(last), last, 0))
        order = xp.argsort(xp.where(seen, times, np.inf), axis=-1, stable=True).astype(np.int32)
        columns = xp.moveaxis(xp.take_along_axis(columns, order[None], -1), 0, -2)
        times, seen = (xp.take_along_axis(x, order, -1) for x in (times, seen))
        return Series(times, seen, columns, order)

    def _white(
        self, params: ParameterVector, series: Series, more: Columns
    ) -> tuple[Columns, Times]:
        """The whitened columns [Z, y - X β, more], and the innovations' variances."""
        marker, count = self.marker, len(self.marker.effects)
        shifts = marker.centre - pick(params, marker.places)
        residual = series.columns[-1] + shifts @ series.columns[count:-1]
        columns = jnp.vstack([series.columns[:count], residual, more])
        return whitened(read(marker.noise, params), series.times, series.seen, columns)

    def factor(self, params: ParameterVector, series: Series) -> Quadratic:
        white, variances = self._white(params, series, series.columns[:0])
        among = np.eye(self.dimension, dtype=params.dtype)[:, self.marker.slots]
        gram, logs = white @ white.T, jnp.where(series.seen, jnp.log(variances) + LOG_TWO_PI, 0)
        constant = -(gram[-1, -1] + jnp.sum(logs)) / 2
        return Quadratic(constant, among @ gram[:-1, -1], among @ gram[:-1, :-1] @ among.T)

    def log_density(self, params: ParameterVector, b: EffectVector, series: Series) -> Scalar:
        return self.factor(params, series)(b)

    def drift(self, params: ParameterVector, b: EffectVector, series: Series) -> Number:
        return self.marker.drift(params, b, None)

    def innovations(self, params: ParameterVector, b: EffectVector, series: Series) -> Times:
        """At the subject's own visits. Given the effects, they are independent standard normals."""
        white = self._white(params, series, series.columns[:0])[0]
        return (white[-1] - b[self.marker.slots] @ white[:-1])[jnp.argsort(series.order)]

    def process(
        self, params: ParameterVector, series: Series, times: Times
    ) -> tuple[Times, Float[Array, "effects times"], Times]:
        """The process at any times, given the measurements and the effects: its mean at effects of
        0, the slopes of that in them, and its variance."""
        own, count = read(self.marker.noise, params), len(self.marker.effects)
        times = times if RANGE in own else jnp.maximum(times, 0)
        white = self._white(params, series, covariance(own, times[:, None], series.times))[0]
        design, residual, reach = white[:count], white[count], white[count + 1 :]
        among = np.eye(self.dimension, dtype=params.dtype)[:, self.marker.slots]
        variance = covariance(own, times, times) - jnp.sum(reach**2, 1)
        return reach @ residual, -among @ design @ reach.T, jnp.maximum(variance, 0)
