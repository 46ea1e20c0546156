"""Polynomial and spline bases. Each puts the basis on a new first axis."""

import numpy as np
from jaxtyping import Float

from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import namespace


def bspline(
    x: Array, breaks: Array, degree: int = 3, derivative: int = 0, coefficients: Array | None = None
) -> Array:
    """The full B-spline basis on `breaks` (both ends included), or its sum with `coefficients`.

    Beyond the ends it continues the outermost polynomials.
    """
    xp = namespace(x, breaks, coefficients)
    breaks = xp.asarray(breaks)
    table = _polynomials(breaks, degree, derivative)
    table = table if coefficients is None else coefficients @ table
    piece = xp.sum(x > breaks[1:-1].reshape(-1, *(1,) * x.ndim), 0)
    distance = x - breaks[piece]
    basis = table[degree].take(piece, -1, mode="clip")
    for power in reversed(range(degree)):
        basis *= distance
        basis += table[power].take(piece, -1, mode="clip")
    return basis


def _polynomials(
    breaks: Array, degree: int, derivative: int
) -> Float[Array, "powers basis pieces"]:
    """On each piece, in powers of the distance from its start, by the Cox-de Boor recursion."""
    xp, pieces = namespace(breaks), len(breaks) - 1
    basis = (np.eye(degree + 1, 1)[..., None] * np.eye(pieces)).astype(breaks.dtype)
    for order in range(1, degree + 1):
        each = np.arange(1, pieces + order)[:, None]
        left, right = breaks[np.maximum(each - order, 0)], breaks[np.minimum(each, pieces)]
        if order > degree - derivative:
            rising = basis * (order / (right - left))
            falling = -rising
        else:
            raised = xp.concatenate([0 * basis[:1], basis[:-1]])
            rising = (raised + basis * (breaks[:-1] - left)) / (right - left)
            falling = basis - rising
        zero = 0 * rising[:, :1]
        basis = xp.concatenate([zero, rising], 1) + xp.concatenate([falling, zero], 1)
    return basis


def natural_projection(breaks: Array) -> Array:
    """The map from the cubic B-spline basis to natural splines that are 0 at the lower end."""
    curvature = bspline(breaks[[0, -1]], breaks, derivative=2)
    # Only three splines bend at each end. A rounding error in another could flip a column's sign.
    curvature[3:, 0] = curvature[:-3, 1] = 0
    free = np.linalg.qr(curvature[1:], mode="complete").Q[:, 2:]
    return np.concatenate([np.zeros((1, free.shape[1])), free]).T


def natural(x: Array, breaks: Array, projection: Array, derivative: int = 0) -> Array:
    """Natural cubic splines: linear beyond the ends."""
    xp = namespace(x, breaks)
    inside = xp.clip(x, breaks[0], breaks[-1])
    slope = bspline(inside, breaks, derivative=1)
    basis = slope if derivative else bspline(inside, breaks) + slope * (x - inside)
    return xp.tensordot(projection, basis, 1)


def polynomial_recurrence(x: Array, degree: int) -> Array:
    """Centres and norms, [2, degree + 1], of the polynomials that are orthonormal on `x`."""
    centres, norms = [], [np.sqrt(len(x))]
    before, now = np.zeros_like(x), np.ones_like(x) / norms[0]
    for _ in range(degree):
        centres.append(np.sum(x * now**2))
        following = (x - centres[-1]) * now - norms[-1] * before
        norms.append(np.linalg.norm(following))
        before, now = now, following / norms[-1]
    return np.array([[*centres, 0.0], norms])


def polynomial(x: Array, recurrence: Array, derivative: int = 0) -> Array:
    """The orthonormal polynomials of degree 1 and up, or their first derivatives."""
    xp = namespace(x, recurrence)
    centres, norms = recurrence
    values, slopes = [0 * x, 0 * x + 1 / norms[0]], [0 * x, 0 * x]
    for k in range(len(norms) - 1):
        slope = values[-1] + (x - centres[k]) * slopes[-1] - norms[k] * slopes[-2]
        slopes.append(slope / norms[k + 1])
        values.append(((x - centres[k]) * values[-1] - norms[k] * values[-2]) / norms[k + 1])
    return xp.stack((slopes if derivative else values)[2:])
