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


class _Design(NamedTuple):
    """The columns are the events' own, of which the last are the links'; then one for each pair of
    a link and an effect that it reads; and then one for each sum of the effects."""

    columns: Float[Array, "subjects nodes columns"]
    own: int
    seen: int  # of the terms (1, u): those that the events can see, which are (1, z)
    owner: Float[np.ndarray, "pairs links"]  # 1 for each pair's link
    read: Float[Array, "subjects pairs terms"]  # each pair's effect

    @property
    def plain(self) -> int:
        """How many of the own columns are not a link's."""
        return self.own - self.owner.shape[1]

    @property
    def pairs(self) -> slice:
        return slice(self.own, self.own + len(self.owner))

    @property
    def sums(self) -> slice:
        return slice(self.pairs.stop, None)

    def scores(self, by_columns: Float[Array, "subjects points seen columns"]) -> Array:
        """From the scores in the columns times (1, z), to those in the events' own quantities and
        then in each seen term of each sum's velocity."""
        xp, read = namespace(by_columns), self.read[..., : self.seen].mT[:, None]
        by_links = xp.sum(by_columns[..., self.pairs] * read, 2) @ self.owner
        by_own = xp.pad(by_links, ((0, 0), (0, 0), (self.plain, 0)))
        by_sums = by_columns[..., self.sums].mT
        by_sums = by_sums.reshape(*by_sums.shape[:2], math.prod(by_sums.shape[2:]))
        return abreast(by_own + by_columns[:, :, 0, : self.own], by_sums)


def hessian_of_events(
    found: ChunkIntegral,
    slopes: HazardSlopes,
    effects: Float[Array, "subjects effects terms"],
    moves: Moves,
    quadrature: Quadrature,
    level: Index,
    weight: Array,
) -> Float[Array, "quantities quantities"]:
    """The quantities are the events' own, and then those that the effects' velocity `moves` has."""
    assert found.forms.events is not None
    xp, seen, event = namespace(effects), len(found.affine), found.forms.events.nodes.event.T
    (of_sums, velocity), count, own = _sums_read(found, moves), len(effects), len(slopes.offset)
    columns = kept(kept(xp.concatenate([slopes.offset, slopes.loadings, of_sums])).T)
    owner = np.eye(slopes.links, dtype=effects.dtype)[slopes.link_of]
    design = _Design(columns, own, seen, owner, kept(effects[:, slopes.effect_of]))
    in_columns = kept(found.slope.swapaxes(0, 1).T) @ columns
    mean = design.scores(in_columns[:, None])

    def over_points(at: _Nodes) -> tuple[Array, ...]:
        """The mean of the weighted hazards times (1, z)(1, z)'; the scores' variance; and the mean
        products of the scores in the columns that multiply effects."""
        by_columns, root = (event[:, None] - at.rates) @ columns, xp.sqrt(at.chances)[..., None]
        white = (design.scores(at.position[..., None] * by_columns[:, :, None]) - mean) * root
        products = (at.position[..., None] * at.position[:, :, None]).reshape(count, -1, seen**2)
        rest = by_columns[..., own:] * root
        variance = gram(white[..., :own], white[..., :own], weight), white[..., own:].mT @ white
        return at.rates.mT @ (products * root**2), *variance, rest.mT @ rest

    rates, in_own, in_sums, products = _over_nodes(found, quadrature, level, over_points)
    of_own, of_sums = _mean_squares(design, rates, weight)
    in_own, in_sums = in_own - of_own, in_sums - of_sums
    along = velocity[:, :, :seen].reshape(count, in_sums.shape[1], moves.size)
    moved = gram(along, abreast(2 * in_sums[..., :own], in_sums[..., own:] @ along), weight)
    hessian = xp.concatenate([xp.pad(in_own, ((0, 0), (0, moves.size))), moved])

    # A link's coefficient multiplies effects that the other quantities move.
    unit, pairs = np.eye(effects.shape[1], dtype=effects.dtype)[None], len(owner)
    with_links = Outer(unit, slopes.effect_of, in_columns[..., design.pairs], np.arange(pairs))
    crossed = moves.in_terms(slice(seen)).gram(Moves([with_links], pairs), weight) @ owner
    hessian += xp.pad(2 * crossed, ((own, 0), (design.plain, moves.size)))
    if effects.shape[-1] == seen:
        return hessian
    beyond = _beyond_the_axes(design, products, rates[..., :1], velocity[:, :, seen:], weight)
    return hessian + xp.pad(beyond, (design.plain, 0))


def _mean_squares(
    design: _Design, rates: Float[Array, "subjects nodes seen*seen"], weight: Array
) -> tuple[Float[Array, "own own"], Float[Array, "subjects sums*seen own+sums*seen"]]:
    """The mean of the hazard times the square of its change along the axes, summed over the nodes.
    The quantities are those of `_Design.scores`."""
    xp, (columns, own, seen, owner, read), plain = namespace(rates), design, design.plain
    offset, of_sums = columns[..., :plain], columns[..., design.sums]
    (count, nodes, sums), (pairs, links) = of_sums.shape, owner.shape
    by_pairs = (read[..., :seen, None] * owner[:, None]).reshape(count, pairs, seen * links)
    of_links = (columns[..., design.pairs] @ by_pairs).reshape(count, nodes, seen, links)
    of_links += (np.arange(seen) == 0)[:, None] * columns[:, :, None, plain:own]
    spread = short_product(
        rates.reshape(count * nodes, seen, seen), of_links.reshape(count * nodes, seen, links)
    ).reshape(of_links.shape)
    upper = gram(offset, abreast(offset * rates[..., :1], 2 * spread[:, :, 0]), weight)
    lower = xp.pad(gram(of_links, spread, weight), ((0, 0), (plain, 0)))

    with_one = (of_sums[..., None] * rates[:, :, None, :seen]).reshape(count, nodes, sums * seen)
    both = (of_sums[..., None] * of_sums[:, :, None]).reshape(count, nodes, sums**2).mT @ rates
    both = both.reshape(count, sums, sums, seen, seen).swapaxes(2, 3)
    return xp.concatenate([upper, lower]), abreast(
        with_one.mT @ offset,
        each_product(of_sums.mT, spread).reshape(count, sums * seen, links),
        both.reshape(count, sums * seen, sums * seen),
    )


def _beyond_the_axes(
    design: _Design,
    products: Float[Array, "subjects pairs+sums pairs+sums"],
    hazards: Float[Array, "subjects nodes 1"],
    velocity: Written,
    weight: Array,
) -> Float[Array, "links+moved links+moved"]:
    """From the terms of u that the events cannot see, which stay standard normal."""
    xp, owner, pairs = namespace(products), design.owner, len(design.owner)
    columns, read = design.columns[..., design.own :], design.read[..., design.seen :]
    bend = products - (columns * hazards).mT @ columns
    of_pairs = xp.tensordot(weight, bend[:, :pairs, :pairs] * (read @ read.mT), 1)
    crossed = gram(velocity, (bend[:, pairs:, None, :pairs] * read.mT[:, None]) @ owner, weight)
    corner = gram(velocity, each_product(bend[:, pairs:, pairs:], velocity), weight)
    return xp.block([[owner.T @ of_pairs @ owner, crossed.T], [crossed, corner]])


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
