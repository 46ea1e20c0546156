"""The fast path, for a model whose every part has a form for a chunk of subjects.

The effects are b = L w, with w standard normal. The Gaussian markers leave w normal, and a rule
covers the few axes along which the other parts can see it.

The score is written out. By Fisher's identity, that of the Gaussian parts needs only the posterior
mean and covariance of w. By Stein's, those follow from the slopes of the other parts' terms, which
is where the quadrature is most exact. Nothing inverts L, so it may be singular.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.integrate.axes import principal_axes
from jmjax.integrate.on_axes import OnAxes, integrate_on_axes
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.density import Density, Prepared
from jmjax.model.structure import (
    ChunkEvents,
    ChunkNormal,
    ChunkQuadratic,
    ChunkScore,
    ChunkVisits,
    Sums,
    total_score,
)
from jmjax.numerics.arrays import Array, EffectMatrix, Index, Levels, ParameterVector
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import (
    cholesky,
    contract,
    sum_of_products,
    sweep,
    transposed_product,
    weigh,
)


class Forms(NamedTuple):
    normal: ChunkNormal
    gaussian: ChunkQuadratic | None
    visits: list[ChunkVisits]
    events: ChunkEvents | None


class GivenMarkers(NamedTuple):
    """w given the Gaussian markers."""

    log_likelihood: Float[Array, " subjects"]
    mean: Float[Array, "effects subjects"]
    covariance: Float[Array, "effects effects subjects"]


class ChunkIntegral(NamedTuple):
    log_value: Float[Array, " subjects"]
    score: Float[Array, "parameters subjects"]
    modes: Float[Array, "axes subjects"]
    mean: Float[Array, "effects subjects"]  # of w, given all the subject's data
    covariance: Float[Array, "effects effects subjects"]
    # The rest is the working, from which `louis.py` goes on. z is the position along the axes.
    forms: Forms
    given: GivenMarkers
    axes: Float[Array, "axes effects subjects"]
    affine: Float[Array, "1+axes predictors subjects"]  # the predictors are (1, z) · this
    slope: Float[Array, "1+axes predictors subjects"]  # of the log integral, in that
    by_effects: Float[Array, "effects 1+axes subjects"]  # the mean of (1, z) times the slope in b
    excess: Float[Array, "1+axes 1+axes subjects"]  # of the moments of (1, z), over a standard's
    of_markers: ChunkScore | None


def integrate_chunk(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector,
    prepared: Prepared,
    guesses: Float[Array, "axes subjects"],
    level: Index | Levels,
) -> ChunkIntegral | None:
    """None if the parts do not allow it. In NumPy, each subject has a level of their own."""
    if (forms := forms_of(density, quadrature, params, prepared)) is None:
        return None
    normal, gaussian, visits, events = forms
    xp, root, count = namespace(params, guesses), normal.root, guesses.shape[1]
    joined, pull = bordered(root, gaussian, count)
    given = given_markers(joined)

    # The predictors: those at each marker's visits, and then the log hazards.
    none = xp.zeros((len(root), 0, count), root.dtype)
    on_effects = [among_all(each, len(root)) for each in visits]
    loadings = _joined([none, *on_effects, *([events.loadings] if events else [])], 1)
    on_white = contract(root.T, loadings)
    offsets = [none[0], *(each.offset for each in visits), *([events.offset] if events else [])]
    offset = _joined(offsets, 0) + weigh(given.mean, on_white)
    sums = Sums(on_white[:, :0], offset[:0])
    if events:
        nodes, last = events.nodes, slice(len(offset) - len(events.offset), None)
        sums = Sums.of_hazards(on_white[:, last], offset[last], nodes.weight, nodes.transition >= 0)
    axes = axes_for(density, root, given, sums)
    affine = xp.concatenate([offset[None], transposed_product(axes.swapaxes(0, 1), on_white)])
    measured = [each.measured for each in visits]
    terms = OnAxes(affine, measured, events and events.nodes, events and events.of_totals)
    value, slope, by_noise, modes = integrate_on_axes(terms, quadrature, guesses, level)

    # Along the axes, Stein's identity gives the posterior mean and the change in the covariance.
    by_effects = sum_of_products(loadings[:, None], slope, -2)
    stein = transposed_product(axes.swapaxes(0, 1), contract(root.T, by_effects))
    shift = stein[:, 0]
    squares = (stein[:, 1:] + stein[:, 1:].swapaxes(0, 1)) / 2
    change = squares - shift * shift[:, None]
    mean = given.mean + weigh(shift, axes)
    covariance = given.covariance + transposed_product(axes, transposed_product(change, axes))
    # The mean of w times a slope in the predictors is this, times that of (1, axes) times it.
    basis = xp.concatenate([given.mean[None], axes])
    by_root = transposed_product(by_effects.swapaxes(0, 1), basis)

    scores = []
    if gaussian:
        spread = transposed_product(pull, covariance)
        by_root += (gaussian.linear - weigh(mean, pull))[:, None] * mean - spread
        scores.append(gaussian.score(root @ mean, xp.sum(spread * root[..., None], 1)))
    scores.append(normal.score(by_root))
    slopes = xp.split(slope, np.cumsum([len(x.offset) for x in visits]), 1) if visits else [slope]
    scores += [v.score(own[0], x) for v, own, x in zip(visits, slopes, by_noise, strict=False)]
    if events:
        turned = contract(root, basis.swapaxes(0, 1)).swapaxes(0, 1)
        scores.append(events.score(slopes[-1][0], transposed_product(turned, slopes[-1])))
    score = total_score(scores, len(params))
    border = xp.concatenate([0 * shift[:1], shift])
    excess = xp.concatenate([border[None], xp.concatenate([shift[:, None], squares], 1)])
    working = forms, given, axes, affine, slope, by_effects, excess, scores[0] if gaussian else None
    return ChunkIntegral(given.log_likelihood + value, score, modes, mean, covariance, *working)


def forms_of(
    density: Density, quadrature: Quadrature, params: ParameterVector, prepared: Prepared
) -> Forms | None:
    forms = [part.in_chunks(params, own) for part, own in density.each(prepared)]
    normal = [each for each in forms if isinstance(each, ChunkNormal)]
    gaussian = [each for each in forms if isinstance(each, ChunkQuadratic)]
    visits = [each for each in forms if isinstance(each, ChunkVisits)]
    events = [each for each in forms if isinstance(each, ChunkEvents)]
    if any(each is None for each in forms) or len(normal) != 1:
        return None
    if len(events) > 1 or visits and (not quadrature.inner or any(e.of_totals for e in events)):
        return None
    total = reduce(ChunkQuadratic.plus, gaussian) if gaussian else None
    return Forms(normal[0], total, visits, next(iter(events), None))


def among_all(visits: ChunkVisits, size: int) -> Float[Array, "effects visits subjects"]:
    """A marker's loadings, with 0 for the effects of the others."""
    after = size - visits.first - len(visits.loadings)
    return namespace(visits.loadings).pad(visits.loadings, ((visits.first, after), (0, 0), (0, 0)))


def _joined(arrays: Sequence[Array], axis: int) -> Array:
    """With no copy, if all but one are empty."""
    full = [each for each in arrays if each.shape[axis]]
    return full[0] if len(full) == 1 else namespace(*arrays).concatenate(arrays, axis)


def bordered(
    root: EffectMatrix, gaussian: ChunkQuadratic | None, count: int
) -> tuple[Float[Array, "effects+1 effects+1 subjects"], Float[Array, "effects effects subjects"]]:
    """The quadratic form in (w, -1) that is -2 times the log density of w and the Gaussian markers;
    and L' A, where A is those markers' curvature in the effects."""
    xp, size = namespace(root), len(root)
    prior = np.diag(np.arange(size + 1) < size).astype(root.dtype)[..., None]
    if gaussian is None:
        return prior + xp.zeros(count, root.dtype), xp.zeros((size, size, count), root.dtype)
    pull, linear = contract(root.T, gaussian.curvature), root.T @ gaussian.linear
    upper = xp.concatenate([contract(root.T, pull.swapaxes(0, 1)), linear[:, None]], 1)
    border = xp.concatenate([linear, -2 * gaussian.constant[None]])
    return prior + xp.concatenate([upper, border[None]]), pull


def given_markers(form: Float[Array, "effects+1 effects+1 subjects"]) -> GivenMarkers:
    size = len(form) - 1
    swept, log_determinant = sweep(form, size)
    log_likelihood = -(swept[size, size] + log_determinant) / 2
    return GivenMarkers(log_likelihood, swept[size, :size], -swept[:size, :size])


def axes_for(
    density: Density, root: EffectMatrix, given: GivenMarkers, sums: Sums
) -> Float[Array, "axes effects subjects"]:
    """The change in w for a unit step along each axis of the rule."""
    reduction = density.reduction
    if reduction is None or len(reduction.own) == len(root):
        return cholesky(given.covariance)[0].swapaxes(0, 1)
    own = root[np.array(reduction.own, int)].T[..., None] + 0 * given.log_likelihood
    return principal_axes(own, sums, reduction.sums, lambda v: weigh(v, given.covariance))
