"""Posteriors with several modes, which a user's own density or trajectory can give.

Two rules around the same mode agree with each other however much mass lies elsewhere. So a coarse
grid is searched for the slopes of other hills, and each is climbed. The integrand is then shared
out among the modes by weights that add up to 1, and each share is an ordinary integral.
"""

from functools import reduce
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
GRID_POINTS = {1: 49, 2: 13}  # on each axis
PRIOR_REACH, OWN_REACH = 4, 150  # standard deviations: of the prior, or else of the first mode
APART = 4  # standard deviations; the usual rules cover a mode that is any nearer
NEGLIGIBLE = 20  # a mode's log mass below the first's
LEAK = 25  # minus the log of the share that one mode leaves to another, where that can be small


class Hills(NamedTuple):
    """The first `found` are real, and the rest repeat the first with no mass."""

    peaks: Peak  # stacked
    roots: Float[Array, "modes axes axes"]  # each takes a step from its mode to a standard normal
    heights: Float[Array, " modes"]  # the log of the integrand
    found: Index

    def squared_distances(self, z: EffectVector) -> Float[Array, " modes"]:
        """From each mode, in its own standard deviations."""
        white = sum(
            self.roots[..., k] * (x - self.peaks.centre[:, k, None]) for k, x in enumerate(z)
        )
        return jnp.sum(white**2, 1)


def _root(peak: Peak) -> EffectMatrix:
    return cholesky(product(peak.scale.T, peak.scale))[1]


def _grid(integrand: Integrand, first: Peak) -> Float[Array, "axes points"]:
    """Over the prior's range if that is known, and otherwise ever more thinly from the mode."""
    axes = len(first.centre)
    even = np.stack(np.meshgrid(*[np.linspace(-1, 1, GRID_POINTS[axes])] * axes)).reshape(axes, -1)
    if integrand.is_ragged:
        return jnp.asarray(PRIOR_REACH * even, first.centre.dtype)
    return first.locate((3 * np.sinh(np.arcsinh(OWN_REACH / 3) * even)).astype(first.centre.dtype))


def _summits(values: Float[Array, " points"], axes: int) -> Float[Array, " points"]:
    """The values that are at least as high as all their neighbours, and otherwise -inf.

    None is compared with itself, as a compiler may compute it twice and round it differently.
    """
    values, side = jnp.where(jnp.isfinite(values), values, -jnp.inf), GRID_POINTS[axes]
    framed = jnp.pad(values.reshape((side,) * axes), 1, constant_values=-jnp.inf)
    shifts = (each for each in np.ndindex((3,) * axes) if set(each) != {1})
    around = reduce(jnp.maximum, (framed[tuple(slice(k, k + side) for k in x)] for x in shifts))
    return jnp.where(values >= around.ravel(), values, -jnp.inf)


def find_hills(integrand: Integrand, first: Peak, wanted: Flag) -> Hills:
    """With no gradient. Unless others are `wanted`, the first mode is the only one."""
    points = _grid(integrand, first)

    def survey(_: Index, none: Array) -> Array:
        """The first mode's height, and then each summit's that is not simply that mode's."""
        values = integrand.at_nodes(jnp.column_stack([first.centre, points]))
        step = 2 * PRIOR_REACH / (GRID_POINTS[len(points)] - 1) if integrand.is_ragged else 0
        own = jnp.all(jnp.abs(points - first.centre[:, None]) <= step, 0)
        return jnp.append(values[0], jnp.where(own, -jnp.inf, _summits(values[1:], len(points))))

    def climb(k: Index, hills: Hills) -> Hills:
        peak = find_peak(integrand, points[:, starts[k]])
        root, height = _root(peak), integrand(peak.centre)
        back = jnp.sum(((hills.peaks.centre - peak.centre) @ root.T) ** 2, 1)
        nearest = jnp.min(jnp.maximum(hills.squared_distances(peak.centre), back))
        mass = height + peak.log_volume(True) - hills.heights[0] - first.log_volume(True)
        new = (nearest > APART**2) & (mass > -NEGLIGIBLE) & jnp.isfinite(mass)
        here = new & (np.arange(MOST_MODES) == hills.found)

        def stored(every: Array, own: Array) -> Array:
            return jnp.where(here.reshape(-1, *(1,) * own.ndim), own, every)

        peaks, roots, heights = jax.tree.map(stored, hills[:3], (peak, root, height))
        return Hills(peaks, roots, heights, hills.found + here.any())

    # A loop of one turn or none, since under `vmap` a conditional would always take both branches.
    nothing = jnp.full(1 + points.shape[1], -jnp.inf, points.dtype)
    values = jax.lax.fori_loop(0, 1 * wanted, survey, nothing)
    summits, starts = jax.lax.top_k(values[1:], MOST_MODES)
    alone = jax.tree.map(lambda x: jnp.stack([x] * MOST_MODES), (first, _root(first), values[0]))
    hills = Hills._make((*alone, jnp.int32(1)))
    return jax.lax.fori_loop(0, jnp.sum(summits > -jnp.inf), climb, hills)


def softened(hills: Hills) -> Hills:
    """The hills that share an integrand out. Where they are far apart they are widened, so that
    the change of hands is spread over the whole valley."""
    real, several = np.arange(MOST_MODES) < hills.found, hills.found > 1
    gaps = jax.vmap(hills.squared_distances)(hills.peaks.centre)
    least = jnp.min(jnp.where(real & real[:, None] & (gaps > 0), gaps, jnp.inf))
    roots = several * hills.roots / jnp.sqrt(jnp.maximum(least / (2 * LEAK), 1))
    heights = jnp.where(several, hills.heights - hills.heights[0], 0)
    return hills._replace(roots=roots, heights=jnp.where(real, heights, -1e30))


class Shared(Integrand):
    """One mode's share of an integrand, as its hill is of all the hills."""

    whole: Integrand
    hills: Hills
    index: Index

    def __call__(self, z: EffectVector) -> Scalar:
        logs = self.hills.heights - self.hills.squared_distances(z) / 2
        return self.whole(z) + jax.nn.log_softmax(logs)[self.index]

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
