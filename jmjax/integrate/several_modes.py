"""Posteriors with several modes, which a user's own density or trajectory can give.

Two rules around the same mode agree with each other however much mass lies elsewhere. So a coarse
grid is searched for the slopes of other hills, and each is climbed. The integrand is then shared
out among the modes by weights that add up to 1, and each share is an ordinary integral.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.integrand import Integrand
from jmjax.integrate.mode import Peak, find_peak
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, Flag, Index, Scalar
from jmjax.numerics.linalg import cholesky, product

MOST_MODES, MOST_AXES = 4, 2
GRID_POINTS = {1: 49, 2: 15}  # on each axis
PRIOR_REACH, OWN_REACH = 4, 150  # standard deviations: of the prior, or else of the first mode
APART = 4  # standard deviations; the usual rules cover a mode that is any nearer
NEGLIGIBLE = 20  # a mode's log mass below the first's
LEAK = 25  # minus the log of the share that one mode leaves to another, where that can be small


class Hills(NamedTuple):
    """The first `found` are real, and the rest repeat the first with no mass."""

    peaks: Peak  # stacked
    log_mass: Float[Array, " modes"]
    found: Index

    def squared_distances(self, z: EffectVector) -> Float[Array, " modes"]:
        """From each mode, in its own standard deviations."""
        return jax.vmap(_squared_distance, (0, None))(self.peaks, z)


def _squared_distance(peak: Peak, z: EffectVector) -> Scalar:
    white = product(cholesky(product(peak.scale.T, peak.scale))[1], z - peak.centre)
    return jnp.sum(white**2)


def _grid(integrand: Integrand, first: Peak) -> Float[Array, "axes points"]:
    """Over the prior's range if that is known, and otherwise ever more thinly from the mode."""
    axes = len(first.centre)
    even = np.stack(np.meshgrid(*[np.linspace(-1, 1, GRID_POINTS[axes])] * axes)).reshape(axes, -1)
    if integrand.is_ragged:
        return jnp.asarray(PRIOR_REACH * even, first.centre.dtype)
    return first.locate((3 * np.sinh(np.arcsinh(OWN_REACH / 3) * even)).astype(first.centre.dtype))


def _summits(values: Float[Array, " points"], axes: int) -> Float[Array, " points"]:
    """The values that are at least as high as all their neighbours, and otherwise -inf."""
    values = jnp.where(jnp.isfinite(values), values, -jnp.inf)
    around = square = values.reshape((GRID_POINTS[axes],) * axes)
    for _ in range(axes):
        around = jnp.maximum(around, jnp.concatenate([around[1:], around[-1:]]))
        around = jnp.maximum(around, jnp.concatenate([around[:1], around[:-1]])).T
    return jnp.where(square >= around, square, -jnp.inf).ravel()


def find_hills(integrand: Integrand, first: Peak, wanted: Flag) -> Hills:
    """With no gradient. Unless others are `wanted`, the first mode is the only one."""
    points = _grid(integrand, first)

    def log_mass(peak: Peak) -> Scalar:
        return integrand(peak.centre) + peak.log_volume(triangular=True)

    def survey(_: Index, none: Array) -> Array:
        return _summits(integrand.at_nodes(points), len(points))

    def climb(k: Index, hills: Hills) -> Hills:
        peak = find_peak(integrand, points[:, starts[k]])
        mass = log_mass(peak)
        back = jax.vmap(_squared_distance, (None, 0))(peak, hills.peaks.centre)
        nearest = jnp.min(jnp.maximum(hills.squared_distances(peak.centre), back))
        new = (nearest > APART**2) & (mass > hills.log_mass[0] - NEGLIGIBLE) & jnp.isfinite(mass)
        place = jnp.where(new, hills.found, MOST_MODES)  # which drops it
        peaks, masses = jax.tree.map(
            lambda every, own: every.at[place].set(own, mode="drop"), hills[:2], (peak, mass)
        )
        return Hills(peaks, masses, jnp.minimum(hills.found + new, MOST_MODES))

    # A loop of one turn or none, since under `vmap` a conditional would always take both branches.
    heights = jax.lax.fori_loop(0, 1 * wanted, survey, jnp.full_like(points[0], -jnp.inf))
    heights, starts = jax.lax.top_k(heights, MOST_MODES + 1)
    alone = Hills(
        jax.tree.map(lambda x: jnp.stack([x] * MOST_MODES), first),
        jnp.where(np.arange(MOST_MODES) == 0, log_mass(first), -jnp.inf),
        jnp.int32(1),
    )
    return jax.lax.fori_loop(0, jnp.sum(heights > -jnp.inf), climb, alone)


class Shared(Integrand):
    """One mode's share of an integrand, as its normal approximation is of all of theirs."""

    whole: Integrand
    hills: Hills
    index: Index

    def __call__(self, z: EffectVector) -> Scalar:
        hills, volumes = self.hills, jax.vmap(lambda x: x.log_volume(True))(self.hills.peaks)
        # Between modes that are far apart, the change of hands is spread over the whole valley.
        real = np.arange(MOST_MODES) < hills.found
        gaps = jax.vmap(hills.squared_distances)(hills.peaks.centre)
        least = jnp.min(jnp.where(real & real[:, None] & (gaps > 0), gaps, jnp.inf))
        spread = jnp.where(hills.found > 1, jnp.maximum(least / (2 * LEAK), 1), 1)
        logs = hills.log_mass - volumes - hills.squared_distances(z) / (2 * spread)
        share = jax.nn.log_softmax(jnp.where(real, logs, -1e30))[self.index]
        return self.whole(z) + jnp.where(hills.found > 1, share, 0)

    def effects(self, z: EffectVector) -> Array:
        return self.whole.effects(z)

    @property
    def is_ragged(self) -> bool:
        return self.whole.is_ragged

    @property
    def may_overflow(self) -> bool:
        return self.whole.may_overflow

    def carried(self, centre: EffectVector, scale: EffectMatrix) -> tuple[Array, Array]:
        return self.whole.carried(centre, scale)
