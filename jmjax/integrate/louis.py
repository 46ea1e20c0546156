"""A chunk's exact information, for Gaussian markers and Poisson terms over time.

By Louis's identity (1982), the Hessian of a log integral is the posterior mean of the integrand's
second derivative, plus the variance of its score. With precise markers those two nearly cancel, and
a rule's error in either would swamp the difference. So each change in a parameter carries the
standardised effects w along, at the `velocity` that keeps their distribution given the Gaussian
markers in place. That leaves the integral alone, and takes those markers out of the variance.

Here w = frame (1, u), with u standard normal given those markers. The first entries of u are the
rule's axes, and the events cannot see the rest. Anything linear in u is an array whose axis `terms`
holds its coefficients on (1, u). Unlike elsewhere, the subjects come first, for matrix products.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jmjax.integrate.chunks import ChunkIntegral
from jmjax.integrate.poisson import PoissonIntegrand
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.structure import LOG_TWO_PI, HazardSlopes
from jmjax.numerics.arrays import Array, Index, PyTree
from jmjax.numerics.backend import backend_of, namespace
from jmjax.numerics.linalg import capped_exp, cholesky, sum_of_products, transposed_product

Moves = Float[Array, "subjects quantities terms effects"]  # one vector, linear in u, for each


class _Gaussian(NamedTuple):
    """The quantities are the Gaussian markers' parameters, and then the root's entries."""

    hessian: Float[Array, "quantities quantities"]
    velocity: Moves  # of the effects b
    chain: Float[Array, "quantities parameters"]


def chunk_information(
    found: ChunkIntegral, quadrature: Quadrature, level: Index, weight: Float[Array, " subjects"]
) -> Float[Array, "parameters parameters"]:
    """Minus the Hessian of the weighted sum of the log integrals, by the rule at that level."""
    forms, xp = found.forms, namespace(found.score, weight)
    frame = _first(_frame(found))
    gaussian = _of_gaussian_parts(found, frame, weight)
    hessian = gaussian.chain.T @ gaussian.hessian @ gaussian.chain
    if forms.events is not None:
        slopes = forms.events.slopes()
        chain = xp.concatenate([slopes.chain, gaussian.chain])
        effects = frame @ forms.normal.root.T
        own = _of_events(found, slopes, effects, gaussian.velocity, quadrature, level, weight)
        hessian += chain.T @ own @ chain + slopes.bend(found.slope[0] * weight)
    return -(hessian + hessian.T) / 2


def _first(tree: PyTree) -> PyTree:
    """With the subjects moved from the last axis to the first."""
    moved = jax.tree.map(lambda x: namespace(x).moveaxis(x, -1, 0), tree)
    return jax.tree.map(np.ascontiguousarray, moved) if namespace(moved) is np else moved


def _gram(left: Array, right: Array, weight: Array) -> Float[Array, "left right"]:
    """For arrays [subjects, quantities, ...]: the weighted sum of products over all but those."""
    xp, others = namespace(left, right), (0, *range(2, left.ndim))
    return xp.tensordot(left * weight.reshape(-1, *(1,) * (left.ndim - 1)), right, (others, others))


def _times(moves: Array, matrices: Float[Array, "subjects rows columns"]) -> Array:
    """Each subject's vectors on the last axis, times that subject's matrix."""
    flat = moves.reshape(len(moves), -1, moves.shape[-1])
    return (flat @ matrices).reshape(*moves.shape[:-1], matrices.shape[-1])


def _frame(found: ChunkIntegral) -> Float[Array, "terms effects subjects"]:
    """The mean, the axes, and if those are fewer than the effects, a root of what they leave."""
    xp, axes = namespace(found.axes), found.axes
    rows = [found.given.mean[None], axes]
    if len(axes) < len(found.given.mean):
        lower, inverse = cholesky(found.given.covariance)
        along = transposed_product(axes.swapaxes(0, 1), inverse.swapaxes(0, 1))
        rows.append(lower.swapaxes(0, 1) - transposed_product(along, axes))
    return xp.concatenate(rows)


def _on_terms(array: Array, terms: int) -> Array:
    """A slope or a moment along (1, axes), with 0 for the terms that the events cannot see."""
    return namespace(array).pad(array, ((0, 0), (0, terms - array.shape[1]), (0, 0)))


def _of_gaussian_parts(found: ChunkIntegral, frame: Array, weight: Array) -> _Gaussian:
    """All that does not pass through the log hazards. Only its symmetric part has a meaning."""
    xp, (normal, markers, _, _) = namespace(frame), found.forms
    root, (_, terms, size) = normal.root, frame.shape
    unit, first = np.eye(size, dtype=frame.dtype), np.arange(terms) == 0
    rows, columns = np.nonzero(normal.places >= 0)
    chain = np.eye(len(found.score), dtype=frame.dtype)

    excess = _on_terms(_on_terms(_first(found.excess), terms).mT, terms)
    moments = (np.eye(terms, dtype=frame.dtype) + excess)[:, None]  # of (1, u), given all the data
    # An entry of the root moves one effect, by one entry of w.
    direct = frame.mT[:, columns, :, None] * unit[rows, None]
    by_events = _on_terms(_first(found.by_effects).mT, terms).mT[:, rows, :, None]
    turning = by_events * unit[columns, None]
    if markers is None:
        return _Gaussian(xp.zeros((len(rows),) * 2, frame.dtype), direct, chain[normal.entries])

    # The markers' slope in b; its change with each quantity; and the same for their slope in w.
    curvature = _first(markers.curvature)
    slope = first[:, None] * _first(markers.linear)[:, None] - frame @ root.T @ curvature
    own = markers.bends(slope, found.of_markers.slopes)
    pulled = _times(direct, curvature)
    changes = xp.concatenate([own.in_effects, -pulled], 1)
    turned = slope.mT[:, rows, :, None] * unit[columns, None]

    def after_own(moves: Array) -> Array:
        return xp.concatenate([xp.zeros_like(own.in_effects), moves], 1)

    force = (changes.reshape(-1, size) @ root).reshape(changes.shape) + after_own(turned)
    half = np.where(first, 1, 0.5).astype(frame.dtype)[:, None]
    velocity = _times(force, _first(found.given.covariance)) * half
    # The last term but one is from the Jacobian of that movement.
    opposed = moments @ (force * (2 - half)) - force * (1 - half) + 2 * after_own(turning)
    hessian = _gram(velocity, opposed, weight)
    by_root = _gram(direct, moments @ xp.concatenate([2 * own.in_effects, -pulled], 1), weight)
    by_own = xp.pad(own.in_own @ weight, ((0, 0), (0, len(rows))))
    return _Gaussian(
        hessian + xp.concatenate([by_own, by_root]),
        (velocity.reshape(-1, size) @ root.T).reshape(velocity.shape) + after_own(direct),
        chain[[*found.of_markers.chain, *normal.entries]],
    )


def _of_events(
    found: ChunkIntegral,
    slopes: HazardSlopes,
    effects: Float[Array, "subjects terms effects"],
    velocity: Moves,
    quadrature: Quadrature,
    level: Index,
    weight: Array,
) -> Float[Array, "quantities quantities"]:
    """All that does. The quantities are the events' own, whose last are the links' coefficients,
    and then those that `velocity` has. Only the symmetric part has a meaning."""
    xp, seen = namespace(velocity), len(found.affine)
    assert found.forms.events is not None
    offset, links, loadings = _first((slopes.offset, slopes.loadings, found.forms.events.loadings))
    plain, moving = offset.shape[1] - links.shape[1], links.shape[1] + velocity.shape[1]

    # Each quantity's change in the log hazards: [subjects, quantities, terms, nodes].
    tilts = xp.concatenate([effects[:, None] @ links, _times(velocity, loadings)], 1)
    levels = xp.concatenate([offset[:, :plain], tilts[:, :, 0]], 1)
    levels += xp.pad(offset[:, plain:], ((0, 0), (plain, velocity.shape[1]), (0, 0)))
    rates, variance = _over_nodes(found, levels, tilts, quadrature, level, weight)

    # The mean of the hazard times the square of its change.
    along, beyond = tilts[:, :, 1:seen], tilts[:, :, seen:]
    mixed = sum_of_products(along, rates[:, None, 0, 1:], -2)
    spread = sum_of_products(along[:, :, None], rates[:, None, 1:, 1:], -2)
    spread = xp.concatenate([spread, beyond * rates[:, None, :1, 0]], 2)
    squares = levels * rates[:, :1, 0] + xp.pad(2 * mixed, ((0, 0), (plain, 0), (0, 0)))
    within = -_gram(tilts[:, :, 1:], spread, weight)
    # A link's coefficient multiplies effects that the other quantities move.
    pulls = _first(found.slope)[:, None] @ links.mT
    crossed = 2 * _gram(pulls, velocity[:, :, :seen], weight)
    within += xp.pad(crossed, ((0, moving - len(crossed)), (len(crossed), 0)))
    return variance - _gram(levels, squares, weight) + xp.pad(within, (plain, 0))


def _over_nodes(
    found: ChunkIntegral,
    levels: Float[Array, "subjects quantities nodes"],
    tilts: Float[Array, "subjects moving terms nodes"],
    quadrature: Quadrature,
    level: Index,
    weight: Array,
) -> tuple[Float[Array, "subjects 1+axes 1+axes nodes"], Float[Array, "quantities quantities"]]:
    """The posterior mean of the weighted hazards times (1, z)(1, z)', and the scores' variance."""
    backend, seen = backend_of(levels), len(found.affine)
    xp, (count, size, _), plain = backend.xp, levels.shape, levels.shape[1] - tilts.shape[1]
    assert found.forms.events is not None
    nodes = found.forms.events.nodes
    integrand = PoissonIntegrand(found.affine, nodes.weight, 0 * found.affine[:, 0])
    scale = cholesky(integrand.expand(found.modes)[2])[1]
    volume = xp.log(math.prod(scale[k, k] for k in range(seen - 1))) - (seen - 1) * LOG_TWO_PI / 2
    constant = volume + found.given.log_likelihood - found.log_value
    affine, at_risk, event, slope, scale = _first(
        (found.affine, nodes.weight, nodes.event, found.slope, scale)
    )
    points, log_weights, edges = map(
        xp.asarray, (quadrature.nodes, quadrature.log_weights, quadrature.edges)
    )

    def scores(residuals: Array, z: Array) -> tuple[Array, Array]:
        """At each node: the scores, and their slopes along what the events cannot see."""
        slopes = _times(tilts[:, :, 1:], residuals.mT)
        tilted = sum_of_products(slopes[:, :, : seen - 1], z.mT[:, None], -2)
        return levels @ residuals.mT + xp.pad(tilted, ((0, 0), (plain, 0), (0, 0))), slopes

    moved = tilts[:, :, 1:seen].reshape(count, size - plain, -1) @ slope[:, 1:].reshape(
        count, -1, 1
    )
    mean = levels @ slope[:, 0, :, None] + xp.pad(moved, ((0, 0), (plain, 0), (0, 0)))

    def add(k: Index, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        z = found.modes.T[:, None] + points[k] @ scale
        extended = xp.pad(z, ((0, 0), (0, 0), (1, 0)), constant_values=1)
        log_hazards = extended @ affine
        rates = at_risk[:, None] * capped_exp(log_hazards)
        logs = xp.sum(event[:, None] * log_hazards - rates, 2) - xp.sum(z**2, 2) / 2
        chances = xp.exp(logs + log_weights[k] + constant[:, None])
        # A node far out can have an immense hazard, whose square must not meet its chance of 0.
        rates *= chances[..., None] > 0
        pairs = (extended.mT[:, :, None] * extended.mT[:, None]).reshape(count, seen**2, -1)
        at_nodes, slopes = scores(event[:, None] - rates, z)
        white = (at_nodes - mean) * xp.sqrt(chances)[:, None]
        unseen = slopes[:, :, seen - 1 :] * xp.sqrt(chances)[:, None, None]
        variance = _gram(white, white, weight) + xp.pad(_gram(unseen, unseen, weight), (plain, 0))
        return sums[0] + pairs * chances[:, None] @ rates, sums[1] + variance

    blank = xp.zeros((count, seen**2, levels.shape[2]), levels.dtype)
    nothing = blank, xp.zeros((size, size), levels.dtype)
    rates, variance = backend.fori_loop(edges[level], edges[level + 1], add, nothing)
    return rates.reshape(count, seen, seen, -1), variance
