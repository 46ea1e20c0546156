"""What a model expects of subjects with given covariates, over the population's effects.

A profile is one set of covariates with a starting state and time. Each has its own quasi-random
points over the effects, in opposite pairs, so a cohort's mean rests on all their points together.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jmjax.forecast.grid import state_chances_at
from jmjax.forecast.population import normal_points
from jmjax.model.events.rates import Rates
from jmjax.model.joint import Joint
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, EffectVector, Number, ParameterVector, Times
from jmjax.numerics.backend import Compiled, in_threads, take
from jmjax.numerics.record import Record, static

BLOCK, BLOCKS, BLOCKS_PER_CALL = 32, 2048, 128  # points in a block; all there are; at a time


class Profiles(NamedTuple):
    values: dict[str, Float[Array, " profiles"]]
    state: Int[Array, " profiles"]
    start: Float[Array, " profiles"]
    since: Float[Array, " profiles"]  # when that state was entered


class Expectation(Record):
    """Its columns are, for "states": each one's chance, and then its mean chance since the start.
    For "markers" and "survivors": each marker's forecasts times a weight, their sizes times that
    weight, and then the weight, which is 1 or the chance of not having been absorbed."""

    joint: Joint
    times: Times
    of: str = static()
    typical: bool = static(default=False)  # whether every effect is 0
    splits: int = static(default=1)  # as in `state_chances_at`
    ahead: bool = static(default=False)  # whether the times are counted from each profile's start
    # A mean such as exp(b) comes from far out in the effects' tails. So along these orthonormal
    # directions, the points are spread `width` times as widely, and weighted back.
    tails: Float[Array, "effects directions"] | None = None
    width: Number = 1.0

    @property
    def one_class(self) -> "Expectation":
        return replace(self, joint=self.joint.one_class)

    def at_block(
        self, params: ParameterVector, profile: Profiles, points: Array
    ) -> Float[Array, "times columns"]:
        joint, origin = self.joint, profile.start
        times = self.times + origin if self.ahead else self.times
        times = times if self.of == "markers" else jnp.maximum(times, origin)
        covariates = Covariates(profile.values, {})
        if self.of != "markers":
            rates = Rates.over(joint.events.hazards, covariates, origin, jnp.max(times))
            place = rates, profile.state, profile.since, origin
            occupancy, edges, horizons = state_chances_at(joint, params, *place, times, self.splits)

        def markers(b: EffectVector) -> Array:
            levels = joint.markers.predicted(params, b, times, covariates.at(times), False)
            pairs = zip(joint.markers.members, levels, strict=True)
            found = [
                y for marker, x in pairs for y in marker.family._forecasts(x.params, x.predictor)
            ]
            weight: Array = jnp.ones_like(times)
            if self.of == "survivors":
                weight = occupancy(b)[horizons] @ ~joint.events.graph.absorbing
            columns = jnp.stack([*found, *map(jnp.abs, found), jnp.ones_like(times)], 1)
            return jnp.where(weight[:, None] == 0, 0, weight[:, None] * columns)

        weights = jnp.ones(len(points))
        if self.tails is not None:
            along = points @ self.tails
            points = points + (self.width - 1) * along @ self.tails.T
            weights = jnp.prod(self.width * jnp.exp((1 - self.width**2) * along**2 / 2), 1)
        effects = joint.effects.from_standard(params, points)
        if self.of != "states":
            return jnp.tensordot(weights, jax.vmap(markers)(effects), 1) / len(points)
        path = jnp.mean(jax.vmap(occupancy)(effects), 0)
        widths = jnp.diff(edges) * (np.arange(len(edges) - 1) < horizons[:, None])
        span = jnp.sum(widths, 1, keepdims=True)
        mean = widths @ (path[1:] + path[:-1]) / 2 / jnp.where(span > 0, span, 1)
        return jnp.concatenate([path[horizons], mean], 1)


def among_weighted(columns: Array) -> Array:
    """From the mean of an `Expectation`'s columns."""
    return columns[..., : columns.shape[-1] // 2] / columns[..., -1:]


_blocks = Compiled(jax.vmap(Expectation.at_block, (None, None, 0, 0)))


@cache
def _points(dimension: int, blocks: int) -> Float[Array, "blocks points effects"]:
    if not dimension:
        return np.zeros((1, 1, 0))
    half = normal_points(blocks * BLOCK // 2, dimension).reshape(blocks, -1, dimension)
    return np.concatenate([half, -half], 1)


def by_profile(
    expectation: Expectation, params: ParameterVector, profiles: Profiles, budget: int = BLOCKS
) -> Float[Array, "profiles times columns"]:
    """With about `budget` blocks of points among them, and averaged over any latent classes."""
    joint, count = expectation.joint, len(profiles.state)
    if (classes := joint.classes) is not None:
        design = classes.design(Covariates(profiles.values, {}), np.zeros(count))
        shares, own = np.exp(classes.log_shares(params, design)), expectation.one_class
        each = [by_profile(own, vector, profiles, budget) for vector in classes.vectors(params)]
        return np.einsum("pk,kptc->ptc", shares, each)
    points = _points(joint.dimension, max(budget, BLOCKS))
    points = np.zeros((1, 1, joint.dimension)) if expectation.typical else points
    repeats = 1 << max(min(budget, len(points)) // count, 1).bit_length() - 1

    def call(first: int) -> Array:
        rows = np.minimum(first + np.arange(BLOCKS_PER_CALL), count * repeats - 1)
        inputs = take(profiles, rows // repeats), points[rows % len(points)]
        return np.asarray(_blocks.outermost(expectation, params, *inputs))

    found = np.concatenate(in_threads(call, range(0, count * repeats, BLOCKS_PER_CALL)))
    return found[: count * repeats].reshape(count, repeats, *found.shape[1:]).mean(1)
