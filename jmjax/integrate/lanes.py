"""The fast integrator, for a normal density times Poisson terms, with its gradient by hand."""

import math
from functools import partial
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


class _Walled(Integrand):
    affine: Array
    nodes: Any
    causes: Any

    def _eta(self, z: Array) -> Array:
        return self.affine[0] + weigh(z[:, :, None], self.affine[1:])

    def at_nodes(self, z: Array) -> Array:
        return self.causes.log_density(self._eta(z), self.nodes) - weigh(z, z) / 2

    @property
    def walled(self) -> bool:
        return True

    def excess(self, z: Array) -> Array:
        return self.causes.excess(self._eta(z), self.nodes)


def integrate_lanes(
    lanes: Lanes, ladder: Ladder, guess: Array, level: Array
) -> tuple[Array, Array, Array]:
    """The log integrals, their gradients in `lanes.affine` with the nodes held, and the modes.

    If there is a wall, a last row after the modes says how close each is, from 0 to 1/2.
    """
    observed = jnp.sum(lanes.affine * lanes.nodes.event, 1)
    peak = find_peak(_Poisson(lanes.affine, lanes.nodes.weight, observed), guess)
    volume = jnp.log(
        math.prod(peak.scale[k, k] / math.sqrt(2 * math.pi) for k in range(len(guess)))
    )
    plain = partial(_sum, lanes, observed, peak, ladder, level)
    integrand = _Walled(lanes.affine, lanes.nodes, lanes.causes)
    if lanes.causes is None or lanes.causes.c is None:
        total, slope = plain()
        return total + volume, slope, peak.centre

    def to_the_wall() -> tuple[Array, Array]:
        total, slope = sum_with_slope(
            *eqx.partition((integrand, peak), lambda x: x is lanes.affine), ladder, level
        )
        return total, slope[0].affine

    distance = locate_wall(integrand, peak)[1]
    total, slope = jax.lax.cond(jnp.any(distance < NEAR), to_the_wall, plain)
    closeness = 1 / (2 + jnp.fmax(distance, 0))
    return total + volume, slope, jnp.concatenate([peak.centre, closeness])


def _sum(
    lanes: Lanes, observed: Array, peak: Peak, ladder: Ladder, level: Array
) -> tuple[Array, Array]:
    affine, nodes, causes, (centre, scale) = lanes.affine, lanes.nodes, lanes.causes, peak
    # The log hazards are (1, x) · moved, where z = centre + scale' x.
    top = affine[0] + weigh(centre, affine[1:])
    moved = [weigh(row, affine[1:]) for row in scale]
    weighted = jnp.stack([top + jnp.log(nodes.weight), *moved])
    count = 1 if causes is None else causes.count
    own = (nodes.transition == np.arange(count)[:, None, None, None]).astype(top.dtype)

    def block(points: Array, log_weights: Array) -> tuple[Array, tuple[Array, ...]]:
        """The means of (1, x) times the slope in the events' η, and times minus it in the rest."""
        x, extended = points.T[..., None], jnp.pad(points, ((0, 0), (1, 0)), constant_values=1)
        z = peak.locate(x)
        rates = capped_exp(weighted[0] + weigh(x[..., None], weighted[1:]))
        if causes is None:
            terms = weigh(z, observed[1:, None] - z / 2) - jnp.sum(rates, 1)
            total, by_event = normalise(log_weights[:, None] + terms)
            pulls = by_event[:, None]
        else:

            def log_sum(last: Array, cumulative: Array) -> Array:
                terms = causes.given_totals(last, nodes, cumulative) - weigh(z, z) / 2
                return normalise(log_weights[:, None] + terms)[0]

            last = top[-count:] + weigh(x[..., None], [row[-count:] for row in moved])
            total, pullback = jax.vjp(log_sum, last, jnp.sum(own * rates, 2))
            by_event, by_total = pullback(jnp.ones_like(total))
            # Negated by a matrix product, or XLA would redo the pullback at each node over time.
            by_total = jnp.tensordot(-np.eye(count, dtype=top.dtype), by_total, 1)
            pulls = weigh(own, by_total[:, :, None])
        return total, tuple(jnp.tensordot(extended.T, y, 1) for y in (by_event, pulls * rates))

    total, (means, rates) = ladder.stream(block, level)
    if causes is None:
        total, slope = total + observed[0], means[:, None] * nodes.event - rates
    else:
        slope = jnp.pad(means, ((0, 0), (len(top) - count, 0), (0, 0))) - rates
    turned = centre[:, None] * slope[0] + weigh(slope[1:], scale[:, :, None])
    return total, jnp.concatenate([slope[:1], turned])
