"""Using the structure "a term for each visit", for a chunk of subjects.

Markers that are not Gaussian see only their own effects, which are the last axes. Their posterior
can have a cliff or long tails, and needs a fine rule. Their terms are computed on that outer rule
alone. The first axes move only the hazard, and gently, so a small inner rule covers them.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.integrand import Integrand
from jmjax.integrate.mode import Peak, find_peak
from jmjax.integrate.quadrature import Quadrature, normalise, product_nodes
from jmjax.model.events.timegrid import Nodes
from jmjax.model.structure import LOG_TWO_PI, ChunkVisits
from jmjax.numerics.arrays import Array, Index, PyTree
from jmjax.numerics.linalg import capped_exp, cholesky, transposed_product, weigh
from jmjax.numerics.record import static


class _Predictors(Integrand):
    affine: Array
    expansions: Callable[[Array], tuple[Array, Array, Array]] = static()

    def curvature(self, bends: Array) -> Array:
        loadings = self.affine[1:]
        unit = np.eye(len(loadings), dtype=bends.dtype)[..., None]
        return unit + jnp.sum(bends * loadings * loadings[:, None], 2)

    def terms(self, z: Array) -> tuple[Array, Array, Array]:
        return self.expansions(self.affine[0] + weigh(z, self.affine[1:]))

    def expand(self, z: Array) -> tuple[Array, Array, Array]:
        values, slopes, bends = self.terms(z)
        value = jnp.sum(values, 0) - weigh(z, z) / 2
        return value, jnp.sum(slopes * self.affine[1:], 1) - z, self.curvature(bends)


def _with_slope(function: Callable[[Array], PyTree], x: Array) -> tuple[PyTree, PyTree]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def _split(predictors: Array, visits: Sequence[ChunkVisits]) -> list[Array]:
    """Each marker's, and then the log hazards."""
    return jnp.split(predictors, np.cumsum([len(each.offset) for each in visits]), -2)


def integrate_nested(
    affine: Float[Array, "1+axes predictors subjects"],
    visits: Sequence[ChunkVisits],
    nodes: Nodes | None,
    quadrature: Quadrature,
    guess: Array,
    level: Index,
) -> tuple[Array, Array, list[Array], Array]:
    """The log integrals, their slopes in `affine` and in each marker's noise, and the modes.

    The integrand is N(z; 0, I) times the terms, at the predictors (1, z) · affine.
    """
    weight, event = (affine[0, :0],) * 2 if nodes is None else (nodes.weight, nodes.event)

    def expansions(predictors: Array) -> tuple[Array, Array, Array]:
        """Each term's value and slope, and minus its second derivative."""
        *own, eta = _split(predictors, visits)
        rates, found = weight * capped_exp(eta), []
        for each, x in zip(visits, own, strict=True):
            first = partial(_with_slope, partial(each.terms, each.noise))
            (value, slope), (_, second) = _with_slope(first, x)
            found.append((value, slope, -second))
        found.append((event * eta - rates, event - rates, rates))
        return jax.tree.map(lambda *x: jnp.concatenate(x), *found)

    integrand = _Predictors(affine, expansions)
    centre = find_peak(integrand, guess).centre
    # An outlier bends the wrong way, and could leave the mode with no curvature at all.
    bends = jnp.maximum(integrand.terms(centre)[2], 0)
    peak = Peak(centre, cholesky(integrand.curvature(bends))[1])
    # (1, z) = (1, x) · frame, for the rule's points x.
    size, corner = len(centre), np.eye(len(centre) + 1, 1, dtype=centre.dtype)[..., None]
    frame = jnp.concatenate([centre[None], peak.scale])
    frame = jnp.concatenate([jnp.broadcast_to(corner, frame[:, :1].shape), frame], 1)
    moved = transposed_product(frame.swapaxes(0, 1), affine)
    total, slope, by_noise, moments = _sum(
        moved, frame[:, 1:], visits, weight, event, quadrature, level
    )
    slope = transposed_product(frame, slope)
    moments = transposed_product(frame, transposed_product(moments, frame))

    # Stein's identities have a remainder, which is the rule's error. Take off the part of it that
    # would be gone if the rule moved with the posterior: that is most, where the visits say much.
    unit = np.eye(size + 1, dtype=centre.dtype)[1:, :, None]
    remainder = jnp.sum(affine[1:, None] * slope, 2) - moments[1:] + unit
    pulled = transposed_product(transposed_product(peak.scale, peak.scale), remainder)
    slope -= bends * transposed_product(pulled, affine[1:])
    volume = sum(jnp.log(peak.scale[k, k]) - LOG_TWO_PI / 2 for k in range(size))
    return total + volume, slope, by_noise, centre


def _sum(
    moved: Float[Array, "1+axes predictors subjects"],
    frame: Float[Array, "1+axes axes subjects"],
    visits: Sequence[ChunkVisits],
    weight: Array,
    event: Array,
    quadrature: Quadrature,
    level: Index,
) -> tuple[Array, Array, list[Array], Array]:
    """With the predictors (1, x) · moved and z = (1, x) · frame: the log of the rule's sum, and the
    means of (1, x) times each term's slope, of the slopes in the noise, and of (1, x) (1, x)'."""
    inner = quadrature.inner
    assert inner is not None
    count, (*own, hazards) = inner.nodes.shape[-1], _split(moved, visits)
    observed = jnp.sum(hazards * event, 1)
    near, far = slice(1, 1 + count), slice(1 + count, None)

    def at(points: Array, rows: Array) -> Array:
        return weigh(points.T.reshape(*points.T.shape, *(1,) * (rows.ndim - 1)), rows)

    def outer_block(points: Array, log_weights: Array) -> tuple[Array, PyTree]:
        z = frame[0] + at(points, frame[far])
        logs = log_weights[:, None] + observed[0] + at(points, observed[far]) - jnp.sum(z**2, 1) / 2
        slopes, by_noise = [], []
        for each, rows in zip(visits, own, strict=True):
            x = rows[0] + at(points, rows[far])
            terms, change = jax.linearize(each.terms, each.noise, x)
            logs += jnp.sum(terms, 1)
            slopes.append(change(0 * each.noise, jnp.ones_like(x)))
            steps = np.eye(len(each.noise), dtype=x.dtype)
            by_noise.append([jnp.sum(change(step, jnp.zeros_like(x)), 1) for step in steps])
        rates = capped_exp(hazards[0] + jnp.log(weight) + at(points, hazards[far]))

        def inner_block(more: Array, more_weights: Array) -> tuple[Array, PyTree]:
            """Arrays are [outer nodes, inner nodes, ...]."""
            both, terms = rates[:, None], logs[:, None] + more_weights[:, None]
            if count:
                step = at(more, frame[near, :count])
                terms += at(more, observed[near])
                terms -= jnp.sum(step * (z[:, None, :count] + step / 2), 2)
                both = both * capped_exp(at(more, hazards[near]))
            terms -= jnp.sum(both, 2)
            total, shares = normalise(terms.reshape(-1, terms.shape[-1]))
            x = _with_ones(product_nodes(points, more))
            squares = jnp.tensordot(x[:, None] * x, shares, 1)
            pulls = shares[:, None] * both.reshape(len(shares), *weight.shape)
            by_outer = jnp.sum(_with_ones(more)[:, None, :, None] * shares.reshape(terms.shape), 2)
            return total, (squares, jnp.tensordot(x, pulls, 1), by_outer)

        if count:
            total, (squares, pulls, by_outer) = inner.over_blocks(inner_block, level)
        else:
            total, (squares, pulls, by_outer) = inner_block(points[:1, :0], jnp.zeros(1, z.dtype))
        # A node with no weight may have a slope that is not finite.
        live, x = by_outer[0] > 0, _with_ones(points)
        found = []
        for slope in slopes:
            weighted = [jnp.where(live[:, None], row[:, None] * slope, 0) for row in by_outer]
            first = jnp.tensordot(x, weighted[0], 1)
            middle = [jnp.tensordot(x[:1], each, 1) for each in weighted[1:]]
            found.append(jnp.concatenate([first[:1], *middle, first[1:]]))
        slope = jnp.concatenate([*found, squares[0][:, None] * event - pulls], 1)
        noise = [
            jnp.reshape(
                jnp.array([x[0] @ jnp.where(live, by_outer[0] * y, 0) for y in each], x.dtype),
                (-1, len(total)),
            )
            for each in by_noise
        ]
        return total, (slope, noise, squares)

    total, (slope, by_noise, moments) = quadrature.over_blocks(outer_block, level)
    return total, slope, by_noise, moments


def _with_ones(points: Float[Array, "nodes axes"]) -> Float[Array, "1+axes nodes"]:
    return jnp.pad(points.T, ((1, 0), (0, 0)), constant_values=1)
