"""The part of `louis.py`'s Hessian that passes through the log hazards.

A quantity changes the log hazard at a node by a column of some design, times a function that is
linear in u. There are three kinds.

- A baseline's or a covariate's coefficient has one column, times 1.
- A link's has that, and also a column for each effect that it reads, times that effect.
- Any other quantity moves the effects. The hazards read only a few sums of those, so it has their
  columns, times the velocity of each sum.

So the sums over the nodes are taken once for each column, however many quantities share it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.integrate.axes import principal_axes
from jmjax.integrate.chunks import ChunkIntegral
from jmjax.integrate.moves import (
    Moves,
    Outer,
    Written,
    abreast,
    each_product,
    gram,
    kept,
    short_product,
    subjects_first,
)
from jmjax.integrate.poisson import PoissonIntegrand
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.structure import LOG_TWO_PI, HazardSlopes, Sums
from jmjax.numerics.arrays import Array, Index, PyTree
from jmjax.numerics.backend import backend_of, namespace
from jmjax.numerics.linalg import capped_exp, cholesky


class _Nodes(NamedTuple):
    """A block of a rule's nodes."""

    chances: Float[Array, "subjects points"]
    position: Float[Array, "subjects points 1+axes"]  # (1, z)
    rates: Float[Array, "subjects points nodes"]  # the weighted hazards


def hessian_of_events(
    found: ChunkIntegral,
    slopes: HazardSlopes,
    effects: Float[Array, "subjects effects terms"],
    moves: Moves,
    quadrature: Quadrature,
    level: Index,
    weight: Array,
) -> Float[Array, "quantities quantities"]:
    """The quantities are the events' own, whose last are the links' coefficients, and then those
    that the effects' velocity `moves` has."""
    assert found.forms.events is not None
    xp, seen, event = namespace(effects), len(found.affine), found.forms.events.nodes.event.T
    of_sums, velocity = _sums_read(found, moves)
    design = kept(kept(xp.concatenate([slopes.offset, slopes.loadings, of_sums])).T)
    (count, nodes, _), own, sums = design.shape, len(slopes.offset), len(of_sums)
    # Each column of a link belongs to one coefficient, and multiplies one effect.
    owner = np.eye(slopes.links, dtype=effects.dtype)[slopes.link_of]
    read, plain, pairs = kept(effects[:, slopes.effect_of]), own - slopes.links, len(owner)
    linked, summed = slice(own, own + pairs), slice(own + pairs, None)

    def scores(by_columns: Array) -> Array:
        """From the scores in the columns times (1, z), as [subjects, points, terms, columns], to
        those in the events' quantities, and then in each term of each sum's velocity."""
        by_links = xp.sum(by_columns[..., linked] * read[..., :seen].mT[:, None], 2) @ owner
        by_sums = by_columns[..., summed].mT.reshape(*by_links.shape[:2], sums * seen)
        by_own = by_columns[:, :, 0, :own] + xp.pad(by_links, ((0, 0), (0, 0), (plain, 0)))
        return abreast(by_own, by_sums)

    in_columns = kept(found.slope.swapaxes(0, 1).T) @ design
    mean = scores(in_columns[:, None])

    def over_points(at: _Nodes) -> tuple[Array, ...]:
        """The mean of the weighted hazards times (1, z)(1, z)'; the scores' variance; and the mean
        products of the scores in the columns that multiply effects."""
        by_columns, root = (event[:, None] - at.rates) @ design, xp.sqrt(at.chances)[..., None]
        white = (scores(at.position[..., None] * by_columns[:, :, None]) - mean) * root
        products = (at.position[..., None] * at.position[:, :, None]).reshape(count, -1, seen**2)
        rest = by_columns[..., own:] * root
        variance = gram(white[..., :own], white[..., :own], weight), white[..., own:].mT @ white
        return at.rates.mT @ (products * root**2), *variance, rest.mT @ rest

    rates, in_own, in_sums, in_rest = _over_nodes(found, quadrature, level, over_points)

    # Less the mean of the hazard times the square of its change.
    of_links = (read[..., :seen, None] * owner[:, None]).reshape(count, pairs, seen * slopes.links)
    of_links = (design[..., linked] @ of_links).reshape(count, nodes, seen, slopes.links)
    of_links += (np.arange(seen) == 0)[:, None] * design[:, :, None, plain:own]
    offset, of_sums, hazards = design[..., :plain], design[..., summed], rates[..., :1]
    spread = short_product(
        rates.reshape(count * nodes, seen, seen), of_links.reshape(count * nodes, seen, -1)
    ).reshape(of_links.shape)
    upper = gram(offset, abreast(offset * hazards, 2 * spread[:, :, 0]), weight)
    lower = xp.pad(gram(of_links, spread, weight), ((0, 0), (plain, 0)))
    in_own -= xp.concatenate([upper, lower])
    spreads = of_sums[..., None] * rates[:, :, None, :seen]
    both = (of_sums[..., None] * of_sums[:, :, None]).reshape(count, nodes, sums**2).mT @ rates
    both = both.reshape(count, sums, sums, seen, seen).swapaxes(2, 3)
    in_sums -= abreast(
        spreads.reshape(count, nodes, sums * seen).mT @ offset,
        each_product(of_sums.mT, spread).reshape(count, sums * seen, slopes.links),
        both.reshape(count, sums * seen, sums * seen),
    )
    along = velocity[:, :, :seen].reshape(count, sums * seen, velocity.shape[-1])
    moved = gram(along, abreast(2 * in_sums[..., :own], in_sums[..., own:] @ along), weight)

    # A link's coefficient multiplies effects that the other quantities move.
    unit = np.eye(effects.shape[1], dtype=effects.dtype)[None]
    with_links = Outer(unit, slopes.effect_of, in_columns[..., linked], np.arange(pairs))
    crossed = moves.in_terms(slice(seen)).gram(Moves([with_links], pairs), weight) @ owner
    corner, of_pairs = 0 * moved[:, own:], xp.zeros((pairs, pairs), effects.dtype)
    if effects.shape[-1] > seen:  # beyond the axes, u is standard normal whatever the events
        in_rest -= (design[..., own:] * hazards).mT @ design[..., own:]
        rest, unseen = read[..., seen:], velocity[:, :, seen:]
        of_pairs = xp.tensordot(weight, in_rest[:, :pairs, :pairs] * (rest @ rest.mT), 1)
        by_pairs = in_rest[:, pairs:, None, :pairs] * rest.mT[:, None]
        crossed += gram(unseen, by_pairs @ owner, weight)
        corner = gram(unseen, each_product(in_rest[:, pairs:, pairs:], unseen), weight)
    within = xp.block([[owner.T @ of_pairs @ owner, 0 * crossed.T], [2 * crossed, corner]])
    return xp.concatenate([xp.pad(in_own, ((0, 0), (0, len(moved)))), moved]) + xp.pad(
        within, (plain, 0)
    )


def _sums_read(
    found: ChunkIntegral, moves: Moves
) -> tuple[Float[Array, "sums nodes subjects"], Written]:
    """The hazards' loadings on the fewest sums of the effects, and those sums' velocity."""
    assert found.forms.events is not None
    loadings, count = found.forms.events.loadings, len(found.axes)
    if count == len(loadings):
        return loadings, moves.written()
    xp, used = namespace(loadings), found.forms.events.nodes.transition >= 0
    size = xp.max(xp.abs(loadings), 1, keepdims=True)
    scaled = loadings / xp.where(size > 0, size, 1)
    axes = principal_axes(scaled[:, :0], Sums(scaled, used.astype(size.dtype)), count)
    turned = moves.turned(kept(subjects_first(axes * size[:, 0])))
    return (scaled.T @ axes.T).T, turned.written()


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
    affine, at_risk, event, scale = subjects_first((found.affine, nodes.weight, nodes.event, scale))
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
