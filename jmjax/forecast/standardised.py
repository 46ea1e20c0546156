"""What a model expects of subjects with given covariates, over the population's effects.

A profile is one set of covariates with a starting state. Each has its own quasi-random points over
the effects, in opposite pairs, so a cohort's mean rests on all their points together.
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
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, Scalar, Times
from jmjax.numerics.backend import Compiled, in_threads, take
from jmjax.numerics.record import Record, static

BLOCK, BLOCKS, BLOCKS_PER_CALL = 32, 2048, 128  # points in a block; all there are; at a time


class Profiles(NamedTuple):
    values: dict[str, Float[Array, " profiles"]]
    state: Int[Array, " profiles"]


class Expectation(Record):
    """Its columns are, for "states": each one's chance, and then its mean chance since the origin.
    For "markers" and "survivors": each marker's forecasts times a weight, and then that weight,
    which is 1 or the chance of not having been absorbed."""

    joint: Joint
    times: Times
    origin: Scalar
    of: str = static()
    typical: bool = static(default=False)  # whether every effect is 0
    splits: int = static(default=1)  # as in `state_chances_at`

    @property
    def one_class(self) -> "Expectation":
        return replace(self, joint=self.joint.one_class)

    def at_block(
        self, params: ParameterVector, profile: Profiles, points: Array
    ) -> Float[Array, "times columns"]:
        joint, times, origin = self.joint, self.times, self.origin
        covariates = Covariates(profile.values, {})
        if self.of != "markers":
            rates = Rates.over(joint.events.hazards, covariates, origin, jnp.max(times))
            place = rates, profile.state, origin, origin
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
            return jnp.stack([*(y * weight for y in found), weight], 1)

        effects = joint.effects.from_standard(params, points)
        if self.of != "states":
            return jnp.mean(jax.vmap(markers)(effects), 0)
        path = jnp.mean(jax.vmap(occupancy)(effects), 0)
        widths = jnp.diff(edges) * (np.arange(len(edges) - 1) < horizons[:, None])
        span = jnp.sum(widths, 1, keepdims=True)
        mean = widths @ (path[1:] + path[:-1]) / 2 / jnp.where(span > 0, span, 1)
        return jnp.concatenate([path[horizons], mean], 1)


_blocks = Compiled(jax.vmap(Expectation.at_block, (None, None, 0, 0)))


@cache
def _points(dimension: int) -> Float[Array, "blocks points effects"]:
    if not dimension:
        return np.zeros((1, 1, 0))
    half = normal_points(BLOCKS * BLOCK // 2, dimension).reshape(BLOCKS, -1, dimension)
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
    points = np.zeros((1, 1, joint.dimension)) if expectation.typical else _points(joint.dimension)
    repeats = 1 << max(min(budget, len(points)) // count, 1).bit_length() - 1

    def call(first: int) -> Array:
        rows = np.minimum(first + np.arange(BLOCKS_PER_CALL), count * repeats - 1)
        inputs = take(profiles, rows // repeats), points[rows % len(points)]
        return np.asarray(_blocks.outermost(expectation, params, *inputs))

    found = np.concatenate(in_threads(call, range(0, count * repeats, BLOCKS_PER_CALL)))
    return found[: count * repeats].reshape(count, repeats, *found.shape[1:]).mean(1)
