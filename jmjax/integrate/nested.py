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
from jmjax.integrate.quadrature import Quadrature, product_nodes
from jmjax.model.events.timegrid import Nodes
from jmjax.model.structure import LOG_TWO_PI, Measured
from jmjax.numerics.arrays import Array, Index, PyTree
from jmjax.numerics.elementary import normalise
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


def _terms_of_chunk(form: Measured, predictors: Float[Array, "visits subjects"]) -> Array:
    return jax.vmap(form.terms, (None, 1, 1, 1), 1)(form.noise, predictors, form.y, form.seen)


def _split(predictors: Array, visits: Sequence[Measured]) -> Sequence[Array]:
    """Each marker's, and then the log hazards."""
    return jnp.split(predictors, np.cumsum([len(each.seen) for each in visits]), -2)


def integrate_nested(
    affine: Float[Array, "1+axes predictors subjects"],
    visits: Sequence[Measured],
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
            first = partial(_with_slope, partial(_terms_of_chunk, each))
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
    slope = jnp.einsum("kin,ktn->itn", frame, slope)
    moments = transposed_product(frame, transposed_product(moments, frame))

    # Stein's identities have a remainder, which is the rule's error. Take off the part of it that
    # would be gone if the rule moved with the posterior: that is most, where the visits say much.
    unit = np.eye(size + 1, dtype=centre.dtype)[1:, :, None]
    remainder = jnp.einsum("itn,jtn->ijn", affine[1:], slope) - moments[1:] + unit
    pulled = transposed_product(transposed_product(peak.scale, peak.scale), remainder)
    slope -= bends * transposed_product(pulled, affine[1:])
    volume = sum(jnp.log(peak.scale[k, k]) - LOG_TWO_PI / 2 for k in range(size))
    return total + volume, slope, by_noise, centre


def _sum(
    moved: Float[Array, "1+axes predictors subjects"],
    frame: Float[Array, "1+axes axes subjects"],
    visits: Sequence[Measured],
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
    near, far = slice(1, 1 + count), slice(1 + count, None)
    # Within a block, the subjects are the first axis and the nodes the last, so that each sum over
    # nodes or over times is a small matrix product for each subject.
    observed = jnp.sum(hazards * event, 1)
    hazards, frame = hazards.swapaxes(1, 2), frame.swapaxes(1, 2)

    def along(points: Array, rows: Array) -> Array:
        return weigh(points.T, rows[..., None])

    def outer_block(points: Array, log_weights: Array) -> tuple[Array, PyTree]:
        def at(rows: Array) -> Array:
            return rows[0][..., None] + along(points, rows[far])

        # Under Cox baselines, some weights are negative and have no log.
        z, rates = at(frame), weight.T[..., None] * capped_exp(at(hazards))
        logs = log_weights + at(observed) - jnp.sum(z**2, 1) / 2
        slopes: list[list[Array]] = []
        for each, rows in zip(visits, own, strict=True):
            terms, found = _visit_terms(each, at(rows.swapaxes(1, 2)).swapaxes(1, 2))
            logs, slopes = logs + terms, [*slopes, found]

        def inner_block(more: Array, more_weights: Array) -> tuple[Array, PyTree]:
            """Its arrays are [subjects, inner nodes, outer nodes]."""
            terms = logs[:, None] + more_weights[:, None]
            if count:
                step, factors = (
                    along(more, frame[near, :, :count]),
                    capped_exp(along(more, hazards[near])),
                )
                terms += (along(more, observed[near]) - jnp.sum(step**2, 1) / 2)[..., None]
                terms -= jnp.sum(step[..., None] * z[:, :count, None], 1)
                terms -= jnp.einsum("nti,nto->nio", factors, rates)
            else:
                terms -= jnp.sum(rates, 1)[:, None]
            total, shares = normalise(terms.reshape(len(terms), -1), 1)
            x = (
                _with_ones(product_nodes(points, more))
                .reshape(-1, len(points), len(more))
                .swapaxes(1, 2)
            )
            weighted = shares.reshape(terms.shape)[:, None] * x
            pulls = jnp.einsum("naio,nto->nait", weighted, rates)
            pulls = jnp.sum(pulls * factors.swapaxes(1, 2)[:, None], 2) if count else pulls[:, :, 0]
            squares = jnp.tensordot(shares, (x[:, None] * x).reshape(len(x), len(x), -1), (1, 2))
            return total[:, None, None], (squares, pulls, jnp.sum(weighted, 2))

        if count:
            total, (squares, pulls, by_outer) = inner.over_blocks(inner_block, level)
        else:
            total, (squares, pulls, by_outer) = inner_block(points[:1, :0], jnp.zeros(1, z.dtype))
        by_term = [jnp.einsum("nao,nov->nav", by_outer, each) for each, *_ in slopes]
        by_noise = [
            [jnp.einsum("nao,nov->nav", by_outer[:, :1], each) for each in rest]
            for _, *rest in slopes
        ]
        return total, (by_term, by_noise, squares, pulls)

    total, means = quadrature.over_blocks(outer_block, level)
    by_term, by_noise, squares, pulls = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), means)
    slope = jnp.concatenate([*by_term, squares[0][:, None] * event - pulls], 1)
    by_noise = [jnp.concatenate([event[:0], *(jnp.sum(x, 1) for x in each)]) for each in by_noise]
    return total[:, 0, 0], slope, by_noise, squares


def _visit_terms(
    form: Measured, predictors: Float[Array, "subjects nodes visits"]
) -> tuple[Float[Array, "subjects nodes"], list[Array]]:
    """The sum of a marker's terms, and their slopes in the predictor and in each of the noise."""
    every: Callable[..., Array] = jax.vmap(
        jax.vmap(form.terms, (None, 0, None, None)), (None, 0, 1, 1)
    )
    terms, change = jax.linearize(lambda *x: every(*x, form.y, form.seen), form.noise, predictors)
    slopes = [change(jnp.zeros_like(form.noise), jnp.ones_like(terms))]
    slopes += [change(x, jnp.zeros_like(terms)) for x in np.eye(len(form.noise), dtype=terms.dtype)]
    # A node with no weight may have a slope that is not finite.
    return jnp.sum(terms, 2), [jnp.where(jnp.isfinite(each), each, 0) for each in slopes]


def _with_ones(points: Float[Array, "nodes axes"]) -> Float[Array, "1+axes nodes"]:
    return jnp.pad(points.T, ((1, 0), (0, 0)), constant_values=1)
