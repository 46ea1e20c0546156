"""Using the structure "Poisson terms at nodes over time", for a chunk of subjects."""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.boundary import NEAR
from jmjax.integrate.integrand import Integrand
from jmjax.integrate.mode import Peak, find_peak
from jmjax.integrate.product_rules import Laid, sum_product_rules
from jmjax.integrate.quadrature import Quadrature, locate_boundary, sum_with_slope
from jmjax.model.events.timegrid import Nodes
from jmjax.model.structure import OfTotals
from jmjax.numerics.arrays import Array, Index, Levels
from jmjax.numerics.backend import namespace, stored
from jmjax.numerics.elementary import normalise
from jmjax.numerics.linalg import capped_exp, folded_sum_of_products, sum_of_products, weigh


class PoissonTerms(NamedTuple):
    """The integrands N(z; 0, I) p(events | η), with the log hazards η = (1, z) · affine."""

    affine: Float[Array, "1+effects nodes subjects"]
    nodes: Nodes
    of_totals: OfTotals | None  # as in `ChunkEvents`


class PoissonIntegrand(Integrand):
    affine: Array
    weight: Array
    observed: Array  # [1 + effects, subjects]: the events' log hazards add up to (1, z) · observed

    def _terms(self, z: Array) -> tuple[Array, Array]:
        rates = self.weight * capped_exp(self.affine[0] + weigh(z, self.affine[1:]))
        return weigh(z, self.observed[1:] - z / 2) - rates.sum(0), rates

    def __call__(self, z: Array) -> Array:
        return self._terms(z)[0]

    def expand(self, z: Array) -> tuple[Array, Array, Array]:
        (value, rates), loadings = self._terms(z), self.affine[1:]
        pulls = rates * loadings
        slope = self.observed[1:] - z - pulls.sum(1)
        unit = np.eye(len(z), dtype=z.dtype)[..., None]
        return value, slope, unit + sum_of_products(pulls, loadings[:, None], -2)


class _Bounded(Integrand):
    affine: Array
    nodes: Nodes
    of_totals: OfTotals

    def _eta(self, z: Array) -> Array:
        return self.affine[0] + weigh(z[:, :, None], self.affine[1:])

    def at_nodes(self, z: Array) -> Array:
        return self.of_totals.log_density(self._eta(z), self.nodes) - weigh(z, z) / 2

    @property
    def has_boundary(self) -> bool:
        return True

    def excess(self, z: Array) -> Array:
        return self.of_totals.excess(self.of_totals.totals(self._eta(z), self.nodes))


def poisson_peak(
    affine: Array, weight: Array, event: Array, guess: Array
) -> tuple[Peak, PoissonIntegrand]:
    observed = sum_of_products(affine, event, -2)
    integrand = PoissonIntegrand(affine, weight, observed)
    return find_peak(integrand, guess), integrand


def integrate_poisson(
    terms: PoissonTerms, quadrature: Quadrature, guess: Array, level: Index | Levels
) -> tuple[Array, Array, Array]:
    """The log integrals, their gradients in `terms.affine` with the nodes held, and the modes.

    If there is a boundary, a last row after the modes says how close each is, from 0 to 1/2.
    """
    peak, poisson = poisson_peak(terms.affine, terms.nodes.weight, terms.nodes.event, guess)
    volume = namespace(guess).log(
        math.prod(peak.scale[k, k] / math.sqrt(2 * math.pi) for k in range(len(guess)))
    )
    plain = partial(_sum, terms, poisson.observed, peak, quadrature, level)
    if terms.of_totals is None or not terms.of_totals.has_boundary:
        total, slope = plain()
        return total + volume, slope, peak.centre
    if not quadrature.slides:  # every subject is taken to be far from it
        total, slope = plain()
        return total + volume, slope, jnp.pad(peak.centre, ((0, 1), (0, 0)))

    integrand = _Bounded(terms.affine, terms.nodes, terms.of_totals)

    def to_the_boundary() -> tuple[Array, Array]:
        total, slope = sum_with_slope(
            *eqx.partition((integrand, peak), lambda x: x is terms.affine), quadrature, level
        )
        return total, slope[0].affine

    distance = locate_boundary(integrand, peak)[1]
    total, slope = jax.lax.cond(jnp.any(distance < NEAR), to_the_boundary, plain)
    closeness = 1 / (2 + jnp.fmax(distance, 0))
    return total + volume, slope, jnp.concatenate([peak.centre, closeness])


def _sum(
    terms: PoissonTerms, observed: Array, peak: Peak, quadrature: Quadrature, level: Index | Levels
) -> tuple[Array, Array]:
    affine, nodes, (centre, scale) = terms.affine, terms.nodes, peak
    xp, (top, *moved) = namespace(affine), peak.moved(affine)
    if xp is np:
        laid = Laid(np.array([top, *moved]), nodes.weight, observed, peak)
        total, means, rates = sum_product_rules(laid, quadrature, np.asarray(level))
    else:
        total, (means, rates) = _by_blocks(terms, top, moved, observed, peak, quadrature, level)
    if terms.of_totals is None:
        total, slope = total + observed[0], means[:, None] * nodes.event - rates
    else:
        slope = jnp.pad(means, ((0, 0), (len(top) - terms.of_totals.count, 0), (0, 0))) - rates
    turned = centre[:, None] * slope[0] + weigh(slope[1:], scale[:, :, None])
    return total, xp.concatenate([slope[:1], turned])


def _by_blocks(
    terms: PoissonTerms,
    top: Array,
    moved: list[Array],
    observed: Array,
    peak: Peak,
    quadrature: Quadrature,
    level: Index,
) -> tuple[Array, tuple[Array, Array]]:
    """The rule's sum under a trace, where every block of nodes must have one shape."""
    nodes, of_totals = terms.nodes, terms.of_totals
    top, *moved = stored(jnp.stack([top, *moved]))
    count = 1 if of_totals is None else of_totals.count
    own = (nodes.transition == np.arange(count)[:, None, None, None]).astype(top.dtype)

    def block(points: Array, log_weights: Array) -> tuple[Array, tuple[Array, ...]]:
        """The means of (1, x) times the slope in the events' η, and times minus it in the rest."""
        x, extended = points.T[..., None], jnp.pad(points, ((0, 0), (1, 0)), constant_values=1)
        z = peak.locate(x)
        rates = stored(nodes.weight * capped_exp(top + weigh(x[..., None], moved)))
        if of_totals is None:
            logs = weigh(z, observed[1:, None] - z / 2) - jnp.sum(rates, 1)
            total, by_event = normalise(log_weights[:, None] + logs)
            pulls = by_event[:, None]
        else:

            def log_sum(last: Array, cumulative: Array) -> Array:
                logs = of_totals.given_totals(last, nodes.event, cumulative) - weigh(z, z) / 2
                return normalise(log_weights[:, None] + logs)[0]

            last = top[-count:] + weigh(x[..., None], [row[-count:] for row in moved])
            total, pullback = jax.vjp(log_sum, last, folded_sum_of_products(own, rates, -2))
            by_event, by_total = pullback(jnp.ones_like(total))
            # Negated by a matrix product, or XLA would redo the pullback at each node over time.
            by_total = jnp.tensordot(-np.eye(count, dtype=top.dtype), by_total, 1)
            pulls = weigh(own, by_total[:, :, None])
        return total, tuple(jnp.tensordot(extended.T, y, 1) for y in (by_event, pulls * rates))

    return quadrature.stream(block, level)
