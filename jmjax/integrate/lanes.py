"""The fast integrator, for a normal density times Poisson terms, with its gradient by hand."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jmjax.integrate.mode import Peak, find_peak
from jmjax.integrate.quadrature import Ladder, locate_wall, normalise, sum_with_slope
from jmjax.integrate.wall import NEAR
from jmjax.model.density import Integrand, Lanes
from jmjax.numerics.backend import Array
from jmjax.numerics.linalg import capped_exp, weigh


class _Poisson(Integrand):
    affine: Array
    weight: Array
    observed: Array  # [1 + effects, subjects]: the events' log hazards add up to (1, z) · observed

    def expand(self, z: Array) -> tuple[Array, Array, Array]:
        loadings = self.affine[1:]
        rates = self.weight * capped_exp(self.affine[0] + weigh(z, loadings))
        value = weigh(z, self.observed[1:] - z / 2) - jnp.sum(rates, 0)
        slope = self.observed[1:] - z - jnp.sum(rates * loadings, 1)
        unit = np.eye(len(z), dtype=z.dtype)[..., None]
        return value, slope, unit + jnp.sum(rates * loadings * loadings[:, None], 2)


class _Competing(Integrand):
    affine: Array
    nodes: Any
    causes: Any

    def _eta(self, z: Array) -> Array:
        return self.affine[0] + weigh(z[:, :, None], self.affine[1:])

    def at_nodes(self, z: Array) -> Array:
        return self.causes.log_density(self._eta(z), self.nodes) - weigh(z, z) / 2

    @property
    def walled(self) -> bool:
        return self.causes.c is not None

    def excess(self, z: Array) -> Array:
        return self.causes.excess(self._eta(z), self.nodes)


def integrate_lanes(
    lanes: Lanes, ladder: Ladder, guess: Array, level: Array
) -> tuple[Array, Array, Array]:
    """The log integrals, their gradients in `lanes.affine` with the nodes held, and the modes."""
    observed = jnp.sum(lanes.affine * lanes.nodes.event, 1)
    poisson = _Poisson(lanes.affine, lanes.nodes.weight, observed)
    peak = find_peak(poisson, guess)
    if lanes.causes is None:
        total, slope = _sum_poisson(poisson, lanes.nodes.event, peak, ladder, level)
    else:
        total, slope = _sum_competing(lanes, peak, ladder, level)
    volume = math.prod(peak.scale[k, k] / math.sqrt(2 * math.pi) for k in range(len(guess)))
    return total + jnp.log(volume), slope, peak.centre


def _sum_competing(lanes: Lanes, peak: Peak, ladder: Ladder, level: Array) -> tuple[Array, Array]:
    integrand = _Competing(lanes.affine, lanes.nodes, lanes.causes)
    parts = eqx.partition((integrand, peak), lambda x: x is lanes.affine)

    def run(wall: bool) -> tuple[Array, Array]:
        total, slope = sum_with_slope(*parts, ladder, level, wall)
        return total, slope[0].affine

    if not integrand.walled:
        return run(False)
    near = jnp.any(locate_wall(integrand, peak)[1] < NEAR)
    return jax.lax.cond(near, lambda: run(True), lambda: run(False))


def _sum_poisson(
    poisson: _Poisson, event: Array, peak: Peak, ladder: Ladder, level: Array
) -> tuple[Array, Array]:
    affine, observed, (centre, scale) = poisson.affine, poisson.observed, peak
    # The log rates as (1, x) · moved, where z = centre + scale' x.
    top = affine[0] + weigh(centre, affine[1:]) + jnp.log(poisson.weight)
    moved = [top, *(weigh(row, affine[1:]) for row in scale)]

    def block(nodes: Array, log_weights: Array) -> tuple[Array, tuple[Array, Array]]:
        x = nodes.T[..., None]
        z = peak.locate(x)
        rates = capped_exp(top + weigh(x[..., None], moved[1:]))
        terms = log_weights[:, None] + weigh(z, observed[1:, None] - z / 2) - jnp.sum(rates, 1)
        total, shares = normalise(terms)
        extended = jnp.pad(nodes, ((0, 0), (1, 0)), constant_values=1).T
        return total, (extended @ shares, jnp.tensordot(extended, shares[:, None] * rates, 1))

    total, (means, rates) = ladder.stream(block, level)
    slope = means[:, None] * event - rates  # in `moved`
    slope = jnp.concatenate(
        [slope[:1], centre[:, None] * slope[0] + weigh(slope[1:], scale[:, :, None])]
    )
    return total + observed[0], slope
