"""The fast integrator, for a normal density times Poisson terms, with its gradient by hand."""

import math

import jax.numpy as jnp
import numpy as np

from jmjax.integrate.mode import find_peak
from jmjax.integrate.quadrature import Ladder, normalise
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


def integrate_lanes(
    lanes: Lanes, ladder: Ladder, guess: Array, level: Array
) -> tuple[Array, Array, Array]:
    """The log integrals, their gradients in `lanes.affine` with the nodes held, and the modes."""
    affine, size = lanes.affine, len(guess)
    observed = jnp.sum(affine * lanes.event, 1)
    centre, scale = find_peak(_Poisson(affine, lanes.weight, observed), guess)
    # The log rates as (1, x) · moved, where z = centre + scale' x.
    top = affine[0] + weigh(centre, affine[1:]) + jnp.log(lanes.weight)
    moved = [top, *(weigh(row, affine[1:]) for row in scale)]

    def block(nodes: Array, log_weights: Array) -> tuple[Array, tuple[Array, Array]]:
        x = nodes.T[..., None]
        z = centre[:, None] + weigh(x, scale[:, :, None])
        rates = capped_exp(top + weigh(x[..., None], moved[1:]))
        terms = log_weights[:, None] + weigh(z, observed[1:, None] - z / 2) - jnp.sum(rates, 1)
        total, shares = normalise(terms)
        extended = jnp.pad(nodes, ((0, 0), (1, 0)), constant_values=1).T
        return total, (extended @ shares, jnp.tensordot(extended, shares[:, None] * rates, 1))

    total, (means, rates) = ladder.stream(block, level)
    slope = means[:, None] * lanes.event - rates  # in `moved`
    slope = jnp.concatenate(
        [slope[:1], centre[:, None] * slope[0] + weigh(slope[1:], scale[:, :, None])]
    )
    volume = jnp.log(math.prod(scale[k, k] for k in range(size)))
    return total + observed[0] + volume - size * math.log(2 * math.pi) / 2, slope, centre
