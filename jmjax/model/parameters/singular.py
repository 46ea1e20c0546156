"""A maximum at which the effects' covariance is singular.

In closed coordinates the likelihood is even about the boundary: a column of the covariance's root
and its negative give the same matrix. So the gradient there is 0 whether or not it is a maximum,
and only the curvature can tell. The scores vanish too, and their outer product misses it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jmjax.model.parameters.coordinates import Coordinates
from jmjax.model.parameters.triangle import Triangle
from jmjax.numerics.arrays import (
    Array,
    Flag,
    FreeMatrix,
    FreeVector,
    Index,
    Number,
    ParameterVector,
)
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import is_semidefinite

SMALL = 0.3  # a coordinate further than this from the boundary is not near it, however vague
ON_BOUNDARY, BESIDE_BOUNDARY = 0.03, 0.5  # in standard errors, with the other coordinates held
EASING = 1e-3  # of a singular matrix of starting values, towards a diagonal one

Mask = Bool[np.ndarray, " coordinates"]
Pairs = Bool[np.ndarray, "coordinates coordinates"]


class RootRoles(NamedTuple):
    """What each coordinate does in the root."""

    closed: Mask
    angle: Mask  # its boundary is at a right angle, and the others' at 0
    pivot: Mask  # at its boundary, the matrix is singular
    together: Pairs  # which shrink as one: the entries of a column
    after: Pairs  # the first is idle when the second is at its boundary
    rows: Bool[np.ndarray, "effects coordinates"]  # each row's pivots
    table: Int[np.ndarray, "effects effects"]  # the coordinate of each entry that is one, or -1
    exact: bool  # whether the root can be found on the boundary itself


def roles_of(coordinates: Coordinates) -> RootRoles:
    plan = coordinates.plan
    assert plan.effects is not None
    return _roles(plan.effects, coordinates.source, tuple(plan.scaled))


@lru_cache(64)
def _roles(triangle: Triangle, source: tuple[int, ...], scaled: tuple[bool, ...]) -> RootRoles:
    size, places = max(source) + 1, triangle.places
    closed, angle, pivot = np.zeros((3, size), bool)
    column, after = -1 - np.arange(size), np.zeros((size, size), bool)
    rows = np.zeros((len(places), size), bool)
    for i, row in enumerate(places):
        own = [source[row[i]]] if scaled[row[i]] else []
        column[own] = i if triangle.direct[i] else column[own]
        for j in np.flatnonzero(triangle.free[i]):
            closed[k := source[row[j]]] = True
            if triangle.direct[i]:
                column[k] = j
            else:
                angle[k] = after[k, own] = True
                own.append(k)
        closed[own] = pivot[own] = rows[i, own] = True
    together = (column[:, None] == column) & closed & ~angle
    direct = (triangle.free | np.eye(len(places), dtype=bool)) & triangle.direct[:, None]
    table = np.where(direct, np.array(source)[places], -1).astype(np.int32)
    return RootRoles(closed, angle, pivot, together, after, rows, table, not triangle.solved.any())


def gap(coordinates: Coordinates, free: FreeVector) -> FreeVector:
    """How far each closed coordinate is past its nearest boundary."""
    xp, roles = namespace(free), roles_of(coordinates)
    return xp.where(roles.angle, free % np.pi - np.pi / 2, free * roles.closed)


def missed_curvature(coordinates: Coordinates, free: FreeVector, gradient: FreeVector) -> Number:
    """A diagonal matrix to add to the scores' outer product: the gradient over the gap."""
    if coordinates.unit is None:
        return 0.0
    xp, roles = namespace(free, gradient), roles_of(coordinates)
    x, together = gap(coordinates, free), roles.together | np.diag(roles.angle)
    weight = xp.where(roles.angle, xp.cos(x) ** 2, 1)  # no matter half way between two boundaries
    squares = together @ (x * x)
    return xp.diag(weight * xp.abs(together @ (x * gradient)) / xp.where(squares > 0, squares, 1))


def log_scale(coordinates: Coordinates, free: FreeVector) -> Number:
    """For a pivot of the root, the step that changes its log by 1; for the rest, 1."""
    if coordinates.unit is None:
        return 1.0
    xp, x = namespace(free), gap(coordinates, free)
    return xp.where(roles_of(coordinates).pivot, xp.maximum(xp.tanh(xp.abs(x)), 0.01), 1)


def shrinkage(coordinates: Coordinates, free: FreeVector, step: FreeVector) -> Number:
    """The largest share of its distance from the boundary that a step takes from any pivot."""
    if coordinates.unit is None:
        return 0.0
    xp, pivot = namespace(free, step), roles_of(coordinates).pivot
    return xp.max(-step * pivot * xp.sign(gap(coordinates, free)) / log_scale(coordinates, free))


def near_boundary(
    coordinates: Coordinates,
    free: FreeVector,
    information: FreeMatrix,
    reach: Number,
    most: float = SMALL,
) -> Array:
    """The coordinates within `reach` standard errors of a boundary, and those then idle."""
    xp, roles, x = namespace(free, information), roles_of(coordinates), gap(coordinates, free)
    near = roles.closed & (xp.abs(x) < most)
    near &= x**2 * xp.abs(xp.diagonal(information)) < reach**2
    near &= xp.any((roles.together | np.diag(roles.angle)) & near & roles.pivot, 1)
    # A fit tries one idle angle both ways, but could miss the way up among several.
    unused = idle(coordinates, near)
    return near & ~unused | unused & (xp.sum(unused) == 1)


def idle(coordinates: Coordinates, boundary: Array) -> Array:
    """The angles that share out a length of 0, and so do nothing."""
    return namespace(boundary).any(roles_of(coordinates).after & boundary, 1)


def exchanged(
    coordinates: Coordinates, free: FreeVector, boundary: Array
) -> tuple[Flag, FreeVector, Array]:
    """Whether a column of the root has vanished before one that has not; the same matrix with the
    two exchanged; and which coordinate is the first one's pivot."""
    xp, table, index = namespace(free, boundary), roles_of(coordinates).table, np.arange(len(free))
    pivots = np.diagonal(table)
    gone = xp.append(boundary, False)[pivots]
    pairs = np.tril(table >= 0, -1) & (pivots >= 0) & gone & ~gone[:, None]
    later, first = xp.divmod(xp.argmax(pairs), len(table))
    into, out = (xp.asarray(table)[:, k] for k in (first, later))
    moves = (index[:, None] == into) & (out >= 0)
    emptied = xp.any((index[:, None] == into) | (index[:, None] == out), 1)
    moved = xp.where(emptied, moves.astype(free.dtype) @ free[out], free)
    return xp.any(pairs), moved, index == xp.asarray(pivots)[first]


def onto_boundary(coordinates: Coordinates, free: FreeVector, boundary: Array) -> FreeVector:
    return free - gap(coordinates, free) * (boundary & roles_of(coordinates).exact)


def rank(coordinates: Coordinates, boundary: Array) -> Index:
    """Of the effects' covariance."""
    if coordinates.unit is None:
        return len(coordinates.layout.effects)
    xp = namespace(boundary)
    return xp.sum(~xp.any(roles_of(coordinates).rows & boundary, 1))


def eased(coordinates: Coordinates, values: ParameterVector, usual: ParameterVector) -> Array:
    """The values, but if they make the effects' covariance singular, just inside that boundary.

    So a singular fit's estimates can start another. A variance of 0 becomes a little of the usual.
    """
    square = np.array(coordinates.layout.effects, int)
    if not len(square):
        return values
    xp, plan = namespace(values, usual), coordinates.plan
    matrix = xp.where(square < 0, 0, values[square])
    edge = is_semidefinite(matrix) & ~is_semidefinite(matrix - 1e-5 * xp.diag(xp.diagonal(matrix)))
    own = np.isin(np.arange(len(plan.source)), square) & (plan.source >= 0)
    values = xp.where(edge & own & ~plan.variance, (1 - EASING) * values, values)
    return xp.where(own & plan.variance & (values == 0), EASING * usual, values)
