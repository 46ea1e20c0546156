"""A chunk's exact information, for Gaussian markers and Poisson terms over time.

By Louis's identity (1982), the Hessian of a log integral is the posterior mean of the integrand's
second derivative, plus the variance of its score. With precise markers those two nearly cancel, and
a rule's error in either would swamp the difference. So each change in a parameter carries the
standardised effects w along, at the `velocity` that keeps their distribution given the Gaussian
markers in place. That leaves the integral alone, and takes those markers out of the variance.

Here w = frame (1, u), with u standard normal given those markers. The first entries of u are the
rule's axes, and the events cannot see the rest. Anything linear in u is an array whose axis `terms`
holds its coefficients on (1, u). For the sake of matrix products, the subjects come first here, and
the quantities in which the derivatives are taken come last.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jmjax.integrate.chunks import ChunkIntegral
from jmjax.integrate.moves import Moves, Outer, abreast, each_product, gram, kept, short_product
from jmjax.integrate.poisson import PoissonIntegrand
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.structure import LOG_TWO_PI, HazardSlopes
from jmjax.numerics.arrays import Array, Index, PyTree
from jmjax.numerics.backend import backend_of, namespace
from jmjax.numerics.linalg import capped_exp, cholesky, transposed_product, weigh


class _Gaussian(NamedTuple):
    """The quantities are the Gaussian markers' parameters, and then the root's entries."""

    hessian: Float[Array, "quantities quantities"]
    velocity: Moves  # of the effects b
    chain: Float[Array, "quantities parameters"]


class _Nodes(NamedTuple):
    """A block of a rule's nodes."""

    chances: Float[Array, "subjects points"]
    position: Float[Array, "subjects points 1+axes"]  # (1, z)
    rates: Float[Array, "subjects points nodes"]  # the weighted hazards


def chunk_information(
    found: ChunkIntegral, quadrature: Quadrature, level: Index, weight: Float[Array, " subjects"]
) -> Float[Array, "parameters parameters"]:
    """Minus the Hessian of the weighted sum of the log integrals, by the rule at that level.

    Each of the matrices that add up to it matters only through its symmetric part.
    """
    forms, xp = found.forms, namespace(found.score, weight)
    frame = kept(_frame(found).T)
    gaussian = _of_gaussian_parts(found, frame, weight)
    hessian = gaussian.chain.T @ gaussian.hessian @ gaussian.chain
    if forms.events is not None:
        slopes, effects = forms.events.slopes(), short_product(forms.normal.root[None], frame)
        chain = xp.concatenate([slopes.chain, gaussian.chain])
        own = _of_events(found, slopes, effects, gaussian.velocity, quadrature, level, weight)
        hessian += chain.T @ own @ chain + slopes.bend(found.slope[0] * weight)
    return -(hessian + hessian.T) / 2


def _first(tree: PyTree) -> PyTree:
    """With the subjects moved from the last axis to the first."""
    return jax.tree.map(lambda x: namespace(x).moveaxis(x, -1, 0), tree)


def _after(count: int, array: Array) -> Array:
    """With that many zeros before its quantities."""
    return namespace(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(count, 0)])


def _frame(found: ChunkIntegral) -> Float[Array, "terms effects subjects"]:
    """The mean, the axes, and if those are fewer than the effects, a root of what they leave."""
    xp, axes = namespace(found.axes), found.axes
    rows = [found.given.mean[None], axes]
    if len(axes) < len(found.given.mean):
        lower, inverse = cholesky(found.given.covariance)
        along = transposed_product(axes.swapaxes(0, 1), inverse.swapaxes(0, 1))
        rows.append(lower.swapaxes(0, 1) - transposed_product(along, axes))
    return xp.concatenate(rows)


def _of_gaussian_parts(
    found: ChunkIntegral, frame: Float[Array, "subjects effects terms"], weight: Array
) -> _Gaussian:
    """All that does not pass through the log hazards."""
    xp, (normal, markers, _, _) = namespace(frame), found.forms
    root, (count, size, terms) = normal.root[None], frame.shape
    rows, columns = np.nonzero(normal.places >= 0)  # an entry moves its row's b by its column's w
    unit, chain = (np.eye(n, dtype=frame.dtype) for n in (size, len(found.score)))
    direct = Outer(unit[None], rows, frame.mT, columns)
    if markers is None or found.of_markers is None:
        velocity = Moves.of(xp.zeros((*frame.shape, 0), frame.dtype), [direct])
        return _Gaussian(xp.zeros((len(rows),) * 2, frame.dtype), velocity, chain[normal.entries])

    first, unseen = np.arange(terms) == 0, (0, terms - len(found.excess))
    half = np.where(first, 1, 0.5).astype(frame.dtype)
    excess = xp.pad(_first(found.excess), ((0, 0), unseen, unseen))
    moments = np.eye(terms, dtype=frame.dtype) + excess  # of (1, u), given all the data
    curvature, linear, covariance = _first(
        (markers.curvature, markers.linear, found.given.covariance)
    )
    slope = first * linear[..., None] - short_product(
        curvature, short_product(root, frame)
    )  # the markers', in b
    assert markers.bends is not None
    own = markers.bends(slope, found.of_markers.slopes)

    def force(matrix: Array, frame: Array, slope: Array, in_effects: Array, *more: Outer) -> Moves:
        """A matrix times each quantity's change in the markers' slope in w, plus any more."""
        turned = short_product(matrix, xp.broadcast_to(root.mT, curvature.shape))
        by_column = Outer(matrix, columns, slope.mT, rows)
        by_row = Outer(-short_product(turned, curvature), rows, frame.mT, columns)
        return Moves.of(each_product(turned, in_effects), [by_column, by_row, *more])

    # The terms in two velocities, less one from the Jacobian of that movement. The events' slope in
    # b meets a velocity too, since the root that turns it into b is itself changing.
    mixing = moments * (2 - half) - np.diag(1 - half)
    by_events = xp.pad(_first(found.by_effects), ((0, 0), (0, 0), unseen))
    mixed = (
        each_product(mixing, x.swapaxes(1, 2)).swapaxes(1, 2)
        for x in (frame, slope, own.in_effects)
    )
    opposed = force(unit[None], next(mixed), next(mixed) + 2 * by_events, next(mixed))
    halved = frame * half, slope * half, own.in_effects * half[:, None]
    hessian = force(covariance, *halved).gram(opposed, weight)

    # The second derivatives with w held still.
    weighted = short_product(moments, frame.mT)
    across = own.in_effects.swapaxes(1, 2).reshape(count, terms, -1)
    across = gram(weighted, across, weight).reshape(size, size, -1)[columns, rows]
    squares = short_product(frame, weighted)
    within = gram(curvature.reshape(count, -1), squares.reshape(count, -1), weight)
    within = within[size * rows[:, None] + rows, size * columns[:, None] + columns]
    still = [
        xp.pad(own.in_own @ weight, ((0, 0), (0, len(rows)))),
        xp.hstack([2 * across, -within]),
    ]
    return _Gaussian(
        hessian + xp.concatenate(still),
        force(short_product(root, covariance), *halved, direct),
        chain[[*found.of_markers.chain, *normal.entries]],
    )


def _of_events(
    found: ChunkIntegral,
    slopes: HazardSlopes,
    effects: Float[Array, "subjects effects terms"],
    moves: Moves,
    quadrature: Quadrature,
    level: Index,
    weight: Array,
) -> Float[Array, "quantities quantities"]:
    """All that does. The quantities are the events' own, whose last are the links' coefficients,
    and then those that the effects' velocity `moves` has."""
    assert found.forms.events is not None
    xp, seen, event = namespace(effects), len(found.affine), found.forms.events.nodes.event.T
    velocity, unseen = moves.in_terms(slice(seen)).written(), moves.in_terms(slice(seen, None))
    offset, loadings, slope = kept(
        (kept(slopes.offset).T, found.forms.events.loadings.T, found.slope.T)
    )
    links = kept(kept(slopes.loadings).transpose(3, 1, 2, 0))  # [subjects, effects, nodes, links]
    (count, nodes, size), linked, moved = loadings.shape, links.shape[-1], velocity.shape[-1]
    plain, moving = offset.shape[-1] - linked, linked + moved

    # Each quantity's change in the log hazards, at the mean of w and for a step along each axis.
    by_links = each_product(effects.mT, links).swapaxes(1, 2)
    at_mean = offset[..., plain:] + by_links[:, :, 0], loadings @ velocity[:, :, 0]
    levels = abreast(offset[..., :plain], *at_mean)
    tilts = abreast(by_links[:, :, 1:seen], each_product(loadings, velocity[:, :, 1:]))
    # Beyond the axes, the change is the loadings times the velocity, or else a link's own.
    by_links, beyond = by_links[:, :, seen:], loadings[..., :0]
    if by_links.shape[2]:
        beyond = abreast(loadings, by_links.reshape(count, nodes, -1))
    along = slope[:, :, 1:].reshape(count, 1, -1) @ tilts.reshape(count, -1, moving)
    mean = slope[:, None, :, 0] @ levels + _after(plain, along)

    def sums(at: _Nodes) -> tuple[Array, ...]:
        """The mean of the weighted hazards times (1, z)(1, z)'; and the scores' variance."""
        residuals, root = event[:, None] - at.rates, xp.sqrt(at.chances)[..., None]
        tilted = weigh(
            at.position.T[1:, ..., None], each_product(residuals, tilts).transpose(2, 1, 0, 3)
        )
        white = (residuals @ levels + _after(plain, tilted.swapaxes(0, 1)) - mean) * root
        pairs = (at.position[..., None] * at.position[:, :, None]).reshape(count, -1, seen**2)
        rest = residuals @ beyond * root
        by_rest = rest[..., size:].reshape(
            count, rest.shape[1] * (effects.shape[-1] - seen), linked
        )
        variance = gram(white, white, weight), gram(by_rest, by_rest, weight)
        return at.rates.mT @ (pairs * root**2), *variance, rest[..., :size].mT @ rest

    rates, variance, of_links, of_rest = _over_nodes(found, quadrature, level, sums)
    rates = rates.reshape(count, nodes, seen, seen)

    # The mean of the hazard times the square of its change.
    spread = short_product(
        rates[..., 1:].reshape(-1, seen, seen - 1), tilts.reshape(-1, seen - 1, moving)
    )
    spread = spread.reshape(count, nodes, seen, moving)
    squares = gram(levels, levels * rates[:, :, 0, :1], weight)
    squares += _after(plain, 2 * gram(levels, spread[:, :, 0], weight))
    # A link's coefficient multiplies effects that the other quantities move.
    crossed = gram(slope.mT[:, None] @ links, velocity, weight)
    corner = xp.zeros((moved, moved), crossed.dtype)
    if beyond.shape[-1]:
        hazards = rates[:, :, 0, :1]
        of_rest -= (loadings * hazards).mT @ beyond
        of_links -= gram(by_links, by_links * hazards[..., None], weight)
        with_links = of_rest[..., size:].reshape(*unseen.first.shape[:-1], linked)
        crossed += Moves(with_links).gram(unseen, weight)
        corner = unseen.gram(unseen.turned(of_rest[..., :size]), weight)
    within = xp.concatenate([xp.hstack([of_links, 2 * crossed]), _after(linked, corner)])
    within -= gram(tilts, spread[:, :, 1:], weight)
    return variance - squares + xp.pad(within, (plain, 0))


def _over_nodes(
    found: ChunkIntegral, quadrature: Quadrature, level: Index, sums: Callable[[_Nodes], PyTree]
) -> PyTree:
    """Add up what `sums` makes of each block of the rule's nodes."""
    assert found.forms.events is not None
    backend, nodes, axes = backend_of(found.affine), found.forms.events.nodes, len(found.axes)
    xp = backend.xp
    integrand = PoissonIntegrand(found.affine, nodes.weight, 0 * found.affine[:, 0])
    scale = cholesky(integrand.expand(found.modes)[2])[1]
    volume = xp.log(math.prod(scale[k, k] for k in range(axes))) - axes * LOG_TWO_PI / 2
    constant = volume + found.given.log_likelihood - found.log_value
    affine, at_risk, event, scale = _first((found.affine, nodes.weight, nodes.event, scale))
    points, log_weights, edges = (
        xp.asarray(x) for x in (quadrature.nodes, quadrature.log_weights, quadrature.edges)
    )

    def block(k: Index) -> PyTree:
        z = found.modes.T[:, None] + short_product(points[k][None], scale)
        log_hazards = affine[:, :1] + short_product(z, affine[:, 1:])
        rates = at_risk[:, None] * capped_exp(log_hazards)
        logs = xp.sum(event[:, None] * log_hazards - rates, 2) - xp.sum(z**2, 2) / 2
        chances = xp.exp(logs + log_weights[k] + constant[:, None])
        position = xp.pad(z, ((0, 0), (0, 0), (1, 0)), constant_values=1)
        # A node far out can have an immense hazard, whose square must not meet its chance of 0.
        return sums(_Nodes(chances, position, rates * (chances[..., None] > 0)))

    return backend.total(block, edges[level], edges[level + 1])
