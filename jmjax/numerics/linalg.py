"""Matrix routines: unrolled ones for a subject's effects, guarded ones for the optimiser."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.numerics.arrays import Array, Flag, PyTree
from jmjax.numerics.backend import backend_of, namespace

LARGEST_UNROLLED = 12  # rows of a matrix, beyond which a library's product is the faster
COMPLEX_STEP, DIFFERENCE = 1e-40, 1e-5
FOLDS = 4  # stretches of a long sum, to add up before the rest; more gain nothing


def product(a: Array, b: Array) -> Array:
    """`a @ b` for a few rows and columns, written so that XLA fuses it with its neighbours."""
    if a.shape[-1] == 0:
        return jnp.zeros(a.shape[:-1] + b.shape[1:], a.dtype)
    if b.ndim == 1:
        return jnp.sum(a * b, -1)
    return jnp.sum(a[..., None] * b, -2)


def capped_exp(x: Array) -> Array:
    """exp, held far below overflow, so that a hopeless node has no weight and no `nan` slope."""
    xp = namespace(x)
    return xp.exp(xp.minimum(x, largest_exponent(x.dtype)))


@cache
def largest_exponent(dtype: np.dtype) -> float:
    return float(0.3 * np.log(np.finfo(dtype).max))


def weigh(weights: Array | Sequence[Array], rows: Array | Sequence[Array]) -> Array:
    """The sum of `weights[k] * rows[k]` over a short first axis. Under a trace it is unrolled."""
    if type(weights) is np.ndarray and type(rows) is np.ndarray:
        if weights.ndim == 1:
            return contract(weights, rows)
        return np.einsum("k...,k...->...", weights, rows)
    terms = [weights[k] * rows[k] for k in range(len(rows))]
    return sum(terms[1:], terms[0]) if terms else np.zeros((), np.float32)


def contract(matrix: Array, rows: Array) -> Array:
    """The product over the last axis of one array and the first of another."""
    if namespace(matrix, rows) is jnp:
        return jnp.tensordot(matrix, rows, 1)
    flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
    matrices = (
        matrix if matrix.ndim < 3 else matrix.reshape(math.prod(matrix.shape[:-1]), len(rows))
    )
    return (matrices @ flat).reshape(matrix.shape[:-1] + rows.shape[1:])


def sum_of_products(a: Array, b: Array, axis: int) -> Array:
    """`sum(a * b, axis)`, with the axis counted from the end. NumPy never stores the products."""
    if namespace(a, b) is jnp:
        return jnp.sum(a * b, axis)
    later = "abcdef"[: -axis - 1]
    return np.einsum(f"...k{later},...k{later}->...{later}", a, b)


def folded_sum_of_products(a: Array, b: Array, axis: int) -> Array:
    """`sum_of_products` under a trace, for products that would overflow the processor's cache.

    XLA stores all the terms of a long sum, so a few stretches of the axis are first added up.
    """
    whole = a.shape[axis] // FOLDS * FOLDS
    ends = np.arange(1, FOLDS + 1) * whole // FOLDS
    stretches = zip(*(jnp.split(x, ends, axis) for x in (a, b)), strict=True)
    *folds, left = (x * y for x, y in stretches)
    return jnp.sum(sum(folds[1:], folds[0]), axis) + jnp.sum(left, axis)


def transposed_product(a: Array, b: Array) -> Array:
    """a' b over the first two axes, at any size. The last is a batch."""
    xp = namespace(a, b)
    if xp is np or len(a) > LARGEST_UNROLLED:
        return xp.einsum("kin,kjn->ijn", a, b)
    return weigh(a[:, :, None], b)


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """[outputs, inputs]. On the host it is by a complex step, so the function must be analytic,
    and must take a batch on a last axis."""
    if namespace(x) is jnp:
        return jax.jacfwd(function)(x)
    return function(x[:, None] + COMPLEX_STEP * 1j * np.eye(len(x))).imag / COMPLEX_STEP


def differenced(slope: Callable[[Array], Array], x: Array, among: Sequence[int]) -> Array:
    """The Hessian of a cheap function, from its slope. It is linear in all but the entries `among`.

    The host takes central differences, which are right to about ten digits.
    """
    if namespace(x) is jnp:
        return jax.jacfwd(slope)(x)
    hessian, point = np.zeros((len(x), len(x)), x.dtype), x.astype(float)
    for k in among:
        step = DIFFERENCE * (abs(point[k]) + 0.01) * (np.arange(len(x)) == k)
        hessian[k] = (slope(point + step) - slope(point - step)) / (2 * step[k])
    return hessian


def diagonal_hessian(slope: Callable[[Array], Array], x: Array) -> Array:
    """`differenced`, for a sum of functions of one entry each. All can then be moved at once."""
    if namespace(x) is jnp:
        return jnp.diag(jax.jvp(slope, (x,), (jnp.ones_like(x),))[1])
    step = DIFFERENCE * (np.abs(x, dtype=float) + 0.01)
    return np.diag((slope(x + step) - slope(x - step)) / (2 * step)).astype(x.dtype)


def with_slopes(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """A function's values, and on a first axis their slopes in `x`. What is not finite is 0."""
    values, change = jax.linearize(function, x)
    found = values, jax.vmap(change)(jnp.eye(len(x), dtype=x.dtype))
    return jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, 0), found)


def sweep(matrix: Array, count: int) -> tuple[Array, Array]:
    """Sweep the first `count` pivots of symmetric matrices, whose later axes are a batch.

    [[P, g], [g', c]] becomes [[-P⁻¹, P⁻¹ g], [g' P⁻¹, c - g' P⁻¹ g]] (Goodnight, 1979). The log
    determinant of P comes with it. It is a loop, so the program does not grow with the size.
    """
    backend = backend_of(matrix)
    xp, index = backend.xp, np.arange(len(matrix)).reshape(-1, *(1,) * (matrix.ndim - 2))

    def step(matrix: Array, j: Array) -> tuple[Array, Array]:
        pivot, row = matrix[j][j], xp.where(index == j, -1, matrix[j])
        outer = row[:, None] * (row / pivot)
        if xp is not np:
            return xp.where((index == j)[:, None] | (index == j), 0, matrix) - outer, pivot
        swept = np.subtract(matrix, outer, out=outer)
        swept[j] = swept[:, j] = row / pivot
        return swept, pivot

    swept, pivots = backend.scan(step, matrix, np.arange(count, dtype=np.uint32))
    return swept, xp.sum(xp.log(pivots), 0)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor and its inverse, unrolled, so with no LAPACK call.

    A pivot that is not positive is replaced by its size. An indefinite matrix thus gives the
    factor of a positive-definite one, and Newton's step still goes uphill. Axes after the first
    two are a batch, which is then not differentiable.
    """
    return _factorise(matrix) if namespace(matrix) is np else _differentiable_factor(matrix)


def _factorise(matrix: Array) -> tuple[Array, Array]:
    xp, size = namespace(matrix), matrix.shape[0]
    if size == 0:
        return matrix, matrix
    unit = np.eye(size, dtype=matrix.dtype).reshape(size, size, *(1,) * (matrix.ndim - 2))
    below, rest, remaining, columns, rows = 1 - unit.cumsum(0), matrix, unit, [], []
    for j in range(size):
        pivot = xp.maximum(abs(rest[j, j]), 1e-14 * abs(matrix[j, j]) + 1e-30)
        scale = inverse_sqrt(pivot)
        columns.append((unit[j] * pivot + below[j] * rest[j]) * scale)
        rows.append(remaining[j] * scale)
        if j + 1 < size:
            rest = rest - columns[j][:, None] * columns[j]
            remaining = remaining - columns[j][:, None] * rows[j]
    return xp.array(columns).swapaxes(0, 1), xp.array(rows)


def inverse_sqrt(x: Array) -> Array:
    return 1 / np.sqrt(x) if namespace(x) is np else jax.lax.rsqrt(x)


_differentiable_factor = jax.custom_jvp(_factorise)


@_differentiable_factor.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[PyTree, PyTree]:
    lower, inverse = _differentiable_factor(*primals)
    size = lower.shape[0]
    half = (np.tri(size) - np.eye(size) / 2).astype(lower.dtype)
    inner = product(product(inverse, tangents[0]), inverse.T) * half
    return (lower, inverse), (product(lower, inner), -product(inner, inverse))


def inverse_root(matrix: Array) -> Array:
    """A matrix A with `A @ A.T` the inverse of a symmetric `matrix`, whatever its units.

    Negative curvature counts by its size, and a direction with none gets unit curvature.
    """
    xp = namespace(matrix)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    diagonal = xp.abs(xp.diagonal(matrix))
    scale = 1 / xp.sqrt(xp.where(diagonal > 1e-100, diagonal, 1))
    values, vectors = xp.linalg.eigh(scale[:, None] * matrix * scale)
    values = xp.abs(values)
    values = xp.where(values > 50 * xp.finfo(values.dtype).eps, values, 1)
    return scale[:, None] * vectors / xp.sqrt(values)


def symmetric_root(covariance: Array) -> Array:
    """A matrix A with `A @ A.T` the covariance, which may be singular. It follows the units."""
    xp = namespace(covariance)
    sd = xp.sqrt(xp.abs(xp.diagonal(covariance)))
    safe = xp.where(sd > 0, sd, 1)
    values, vectors = xp.linalg.eigh(covariance / safe / safe[:, None])
    return sd[:, None] * vectors * xp.sqrt(xp.abs(values)) @ vectors.T


def is_semidefinite(matrix: Array) -> Flag:
    """Whether a symmetric matrix is positive semidefinite up to rounding, whatever its units."""
    xp = namespace(matrix)
    matrix = matrix if xp is np else jax.lax.stop_gradient(matrix)
    variances = xp.diagonal(matrix)
    sd = xp.sqrt(xp.where(variances > 0, variances, 1))
    values = xp.linalg.eigvalsh(xp.nan_to_num(matrix / sd / sd[:, None]))
    possible = xp.all(values >= -100 * np.finfo(matrix.dtype).eps)
    return possible & ~xp.any((variances <= 0) & (matrix != 0))
