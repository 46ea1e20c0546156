"""The average for people of whom only the covariates are known.

A profile is one set of covariates with a starting state and time. Each has its own quasi-random
points over the effects, in opposite pairs, so a cohort's mean rests on all their points together.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmjax.forecast.average import Average
from jmjax.forecast.cases import Case, Scatter
from jmjax.forecast.quantity import Quantity
from jmjax.model.joint import Joint
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import take

POINTS = 2**16  # that some profiles share, by default
LEAST_POINTS = 32  # for one profile
LARGE_BLOCK = 512  # points in one case, where each profile has several such blocks


@cache
def normal_points(count: int, dimension: int, seed: int = 0) -> Float[Array, "points dimension"]:
    """Scrambled Sobol points from a standard normal. With no dimension, there is one."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    if not dimension:
        return np.zeros((1, 0))
    return ndtri(qmc.Sobol(dimension, seed=seed).random(count) + 2.0**-31)


class Profiles(NamedTuple):
    values: Mapping[str, Float[Array, " profiles"]]
    state: Int[Array, " profiles"]
    start: Float[Array, " profiles"]
    since: Float[Array, " profiles"]  # when that state was entered

    def cases(self, scatter: Scatter) -> Case:
        place = self.state, self.since, self.start, self.start
        return Case(scatter, Covariates(dict(self.values), {}), *place)


class Population(NamedTuple):
    joint: Joint
    typical: bool = False  # whether every effect is 0
    # A mean such as exp(b) comes from far out in the effects' tails. So along these orthonormal
    # directions, the points are spread `width` times as widely, and weighted back.
    tails: Float[Array, "effects directions"] | None = None
    width: float = 1.0
    seed: int = 0  # of the points' scrambling

    def means(
        self,
        quantity: Quantity,
        vectors: Array,
        profiles: Profiles,
        points: int = POINTS,
    ) -> Float[Array, "vectors profiles ..."]:
        """With about that many `points` among the profiles."""
        count, size = len(profiles.state), self.joint.dimension
        each = 1 << max(points // count, LEAST_POINTS).bit_length() - 1
        block = LARGE_BLOCK if each >= LARGE_BLOCK else LEAST_POINTS
        if self.typical or not size:
            table, repeats = np.zeros((1, 1, size)), 1
        else:
            half = normal_points(max(points, POINTS) // 2, size, self.seed)
            half = half.reshape(-1, block // 2, size)
            table, repeats = np.concatenate([half, -half], 1), each // block
        rows = np.arange(count * repeats)
        scatter = take(self._weighted(table[: len(rows)]), rows % len(table))
        cases = take(profiles, rows // repeats).cases(scatter)
        found = Average.of(self.joint, cases).means(quantity, vectors)
        return found.reshape(len(found), count, repeats, *found.shape[2:]).mean(2)

    def _weighted(self, points: Float[Array, "blocks points effects"]) -> Scatter:
        weights = np.full(points.shape[:2], 1 / points.shape[1])
        if self.tails is not None:
            along = points @ self.tails
            points = points + (self.width - 1) * along @ self.tails.T
            weights *= np.prod(self.width * np.exp((1 - self.width**2) * along**2 / 2), -1)
        return Scatter(0 * points[:, 0], points, weights)
