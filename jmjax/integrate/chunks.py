"""The fast path, for a model whose every part has a form for a chunk of subjects.

The effects are b = L w, with w standard normal. The Gaussian markers leave w normal, and a rule
covers the few axes along which the other parts can see it.

The score is written out. By Fisher's identity, that of the Gaussian parts needs only the posterior
mean and covariance of w. By Stein's, those follow from the slopes of the other parts' terms, which
is where the quadrature is most exact. Nothing inverts L, so it may be singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.axes import principal_axes
from jmjax.integrate.nested import integrate_nested
from jmjax.integrate.poisson import PoissonTerms, integrate_poisson
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.density import Density, Prepared
from jmjax.model.structure import (
    ChunkEvents,
    ChunkNormal,
    ChunkQuadratic,
    ChunkVisits,
    Sums,
    total_score,
)
from jmjax.numerics.arrays import Array, EffectMatrix, Index, ParameterVector
from jmjax.numerics.linalg import cholesky, sweep, transposed_product, weigh


class Forms(NamedTuple):
    normal: ChunkNormal
    gaussian: ChunkQuadratic | None
    visits: list[ChunkVisits]
    events: ChunkEvents | None


class GivenMarkers(NamedTuple):
    """w given the Gaussian markers, whose curvature in the effects is A."""

    log_likelihood: Float[Array, " subjects"]
    mean: Float[Array, "effects subjects"]
    covariance: Float[Array, "effects effects subjects"]
    pull: Float[Array, "effects effects subjects"]  # L' A


def integrate_chunk(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector,
    prepared: Prepared,
    guesses: Float[Array, "axes subjects"],
    level: Index,
) -> tuple[Array, Float[Array, "parameters subjects"], Array] | None:
    """Each subject's log integral, score and mode; or None if the parts do not allow it."""
    if (forms := _forms(density, quadrature, params, prepared)) is None:
        return None
    normal, gaussian, visits, events = forms
    root, size, count = normal.root, len(normal.root), guesses.shape[1]
    given = _given(root, gaussian, count)

    # The predictors: those at each marker's visits, and then the log hazards.
    padded = [
        jnp.pad(
            each.loadings, ((each.first, size - each.first - len(each.loadings)), (0, 0), (0, 0))
        )
        for each in visits
    ]
    linear: list[ChunkVisits | ChunkEvents] = [*visits, *([events] if events else [])]
    none = jnp.zeros((size, 0, count), root.dtype)
    on_effects = jnp.concatenate([none, *padded, *([events.loadings] if events else [])], 1)
    on_white = jnp.tensordot(root.T, on_effects, 1)
    offset = jnp.concatenate([none[0], *(each.offset for each in linear)])
    offset += weigh(given.mean, on_white)
    axes = _axes(density, forms, given, on_white, offset)
    affine = jnp.concatenate([offset[None], transposed_product(axes.swapaxes(0, 1), on_white)])
    by_noise: list[Array] = []
    if visits:
        found = integrate_nested(
            affine, visits, events and events.nodes, quadrature, guesses, level
        )
        value, slope, by_noise, modes = found
    elif events:
        terms = PoissonTerms(affine, events.nodes, events.of_totals)
        value, slope, modes = integrate_poisson(terms, quadrature, guesses, level)
    else:
        value, slope, modes = jnp.zeros(count, root.dtype), affine, guesses

    # Along the axes, Stein's identity gives the posterior mean and the change in the covariance.
    loadings = jnp.concatenate([affine[1:], on_effects])
    stein, by_effects = jnp.split(jnp.einsum("itn,jtn->ijn", loadings, slope), [len(axes)])
    shift = stein[:, 0]
    change = (stein[:, 1:] + stein[:, 1:].swapaxes(0, 1)) / 2 - shift * shift[:, None]
    mean = given.mean + weigh(shift, axes)
    covariance = given.covariance + transposed_product(axes, transposed_product(change, axes))
    # The mean of w times a slope in the predictors is this, times that of (1, axes) times it.
    basis = jnp.concatenate([given.mean[None], axes])
    by_root = transposed_product(by_effects.swapaxes(0, 1), basis)

    scores = []
    if gaussian:
        spread = transposed_product(given.pull, covariance)
        by_root += (gaussian.linear - weigh(mean, given.pull))[:, None] * mean - spread
        scores.append(gaussian.score(root @ mean, jnp.sum(spread * root[..., None], 1)))
    scores.append(normal.score(by_root))
    slopes = jnp.split(slope, np.cumsum([len(each.offset) for each in visits], dtype=int), 1)
    scores += [v.score(own[0], x) for v, own, x in zip(visits, slopes, by_noise, strict=False)]
    if events:
        turned = jnp.tensordot(root, basis.swapaxes(0, 1), 1).swapaxes(0, 1)
        scores.append(events.score(slopes[-1][0], transposed_product(turned, slopes[-1])))
    return given.log_likelihood + value, total_score(scores, len(params)), modes


def _forms(
    density: Density, quadrature: Quadrature, params: ParameterVector, prepared: Prepared
) -> Forms | None:
    forms = [part.in_chunks(params, own) for part, own in density.each(prepared)]
    normal = [each for each in forms if isinstance(each, ChunkNormal)]
    gaussian = [each for each in forms if isinstance(each, ChunkQuadratic)]
    visits = [each for each in forms if isinstance(each, ChunkVisits)]
    events = [each for each in forms if isinstance(each, ChunkEvents)]
    if any(each is None for each in forms) or len(normal) != 1 or len(gaussian) > 1:
        return None
    if len(events) > 1 or visits and (not quadrature.inner or any(e.of_totals for e in events)):
        return None
    return Forms(normal[0], next(iter(gaussian), None), visits, next(iter(events), None))


def _given(root: EffectMatrix, gaussian: ChunkQuadratic | None, count: int) -> GivenMarkers:
    size = len(root)
    unit = jnp.broadcast_to(np.eye(size, dtype=root.dtype)[..., None], (size, size, count))
    if gaussian is None:
        return GivenMarkers(0 * unit[0, 0], 0 * unit[0], unit, 0 * unit)
    pull, linear = jnp.tensordot(root.T, gaussian.curvature, 1), root.T @ gaussian.linear
    precision = unit + jnp.tensordot(root.T, pull.swapaxes(0, 1), 1)
    border = jnp.concatenate([linear, -2 * gaussian.constant[None]])
    bordered = jnp.concatenate([jnp.concatenate([precision, linear[:, None]], 1), border[None]])
    swept, log_determinant = sweep(bordered, size)
    log_likelihood = -(swept[size, size] + log_determinant) / 2
    return GivenMarkers(log_likelihood, swept[size, :size], -swept[:size, :size], pull)


def _axes(
    density: Density, forms: Forms, given: GivenMarkers, on_white: Array, offset: Array
) -> Float[Array, "axes effects subjects"]:
    reduction, root = density.reduction, forms.normal.root
    if reduction is None or len(reduction.own) == len(root):
        return cholesky(given.covariance)[0].swapaxes(0, 1)
    own = root[np.array(reduction.own, int)].T[..., None] + 0 * given.log_likelihood
    sums = Sums(on_white[:, :0], offset[:0])
    if forms.events:
        nodes, last = forms.events.nodes, slice(len(offset) - len(forms.events.offset), None)
        sums = Sums.of_hazards(on_white[:, last], offset[last], nodes.weight, nodes.transition >= 0)
    return principal_axes(
        own, sums, reduction.sums, lambda v: jnp.sum(v[:, None] * given.covariance, 0)
    )
