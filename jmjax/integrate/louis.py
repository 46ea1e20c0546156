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

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.integrate.chunks import ChunkIntegral
from jmjax.integrate.louis_events import hessian_of_events
from jmjax.integrate.moves import (
    Moves,
    Outer,
    abreast,
    gram,
    kept,
    short_product,
    subjects_first,
)
from jmjax.integrate.quadrature import Quadrature
from jmjax.numerics.arrays import Array, Index
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import cholesky, transposed_product


class _Gaussian(NamedTuple):
    """The quantities are the log precision of the markers' errors, as it bears on each effect's
    slope; the root's entries; and the markers' coefficients."""

    hessian: Float[Array, "parameters parameters"]
    velocity: Moves  # of the effects b
    chain: Float[Array, "quantities parameters"]


def chunk_information(
    found: ChunkIntegral, quadrature: Quadrature, level: Index, weight: Float[Array, " subjects"]
) -> Float[Array, "parameters parameters"]:
    """Minus the Hessian of the weighted sum of the log integrals, by the rule at that level.

    Each of the matrices that add up to it matters only through its symmetric part.
    """
    forms, xp = found.forms, namespace(found.score, weight)
    frame = kept(_frame(found).T)
    gaussian = _of_gaussian_parts(found, frame, weight)
    hessian = gaussian.hessian
    if forms.events is not None:
        slopes, effects = forms.events.slopes(), short_product(forms.normal.root[None], frame)
        chain = xp.concatenate([slopes.chain, gaussian.chain])
        own = hessian_of_events(
            found, slopes, effects, gaussian.velocity, quadrature, level, weight
        )
        hessian = hessian + chain.T @ own @ chain + slopes.bend(found.slope[0] * weight)
    return -(hessian + hessian.T) / 2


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
        return _Gaussian(0 * chain, Moves([direct], len(rows)), chain[normal.entries])

    first, unseen = np.arange(terms) == 0, (0, terms - len(found.excess))
    half = np.where(first, 1, 0.5).astype(frame.dtype)
    excess = xp.pad(subjects_first(found.excess), ((0, 0), unseen, unseen))
    moments = np.eye(terms, dtype=frame.dtype) + excess  # of (1, u), given all the data
    assert markers.bends is not None
    own, of_markers = markers.bends(found.of_markers.slopes), chain[found.of_markers.chain]
    curvature, linear, covariance, of_fixed = subjects_first(
        (markers.curvature, markers.linear, found.given.covariance, own.coefficients)
    )
    # The markers' slope in b. A coefficient acts on it as one more effect would, which is always 1.
    slope = first * linear[..., None] - short_product(curvature, short_product(root, frame))
    pulls, fixed = abreast(-curvature, of_fixed), of_fixed.shape[-1]
    carriers = xp.concatenate([frame, first + 0 * frame[:, :1]], 1)
    each, quantities = np.arange(size), size + len(rows) + fixed
    by_column = np.append(size + each, columns), np.append(each, rows)
    by_row = np.append(rows, size + np.arange(fixed)), np.append(columns, np.full(fixed, size))

    def force(matrix: Array, carriers: Array, slope: Array, more: Outer | None = None) -> Moves:
        """A matrix times each quantity's change in the markers' slope in w, plus any more."""
        turned = short_product(matrix, xp.broadcast_to(root.mT, curvature.shape))
        both = abreast(xp.broadcast_to(matrix, turned.shape), turned)
        outers = [
            Outer(both, by_column[0], kept(slope.mT), by_column[1]),
            Outer(
                kept(short_product(turned, pulls)), by_row[0], kept(carriers.mT), by_row[1], size
            ),
        ]
        return Moves(outers + ([] if more is None else [more._replace(first=size)]), quantities)

    # The terms in two velocities, less one from the Jacobian of that movement. The events' slope in
    # b meets a velocity too, since the root that turns it into b is itself changing.
    mixing = (moments * (2 - half) - np.diag(1 - half)).mT
    by_events = xp.pad(subjects_first(found.by_effects), ((0, 0), (0, 0), unseen))
    of_events = Outer(unit[None], columns, 2 * by_events.mT, rows)
    opposed = force(unit[None], carriers @ mixing, slope @ mixing, of_events)
    halved = carriers * half, slope * half
    hessian = force(covariance, *halved).gram(opposed, weight)

    # The second derivatives with w held still.
    weighted = short_product(moments, frame.mT)
    by_noise = gram(slope.mT, weighted, weight)[rows, columns, None] * unit[rows]
    by_fixed = gram(weighted[:, 0], of_fixed.reshape(count, -1), weight).reshape(size, size, fixed)
    squares = short_product(frame, weighted)
    within = gram(curvature.reshape(count, -1), squares.reshape(count, -1), weight)
    within = within[size * rows[:, None] + rows, size * columns[:, None] + columns]
    still = xp.hstack([2 * by_noise, -within, 2 * by_fixed[columns, rows]])
    hessian += xp.pad(still, ((size, fixed), (0, 0)))

    noises = own.precisions.shape[1]
    chain = xp.concatenate(
        [own.precisions @ of_markers[:noises], chain[normal.entries], of_markers[noises:]]
    )
    return _Gaussian(
        chain.T @ hessian @ chain + of_markers.T @ (own.in_own @ weight) @ of_markers,
        force(short_product(root, covariance), *halved, direct),
        chain,
    )
