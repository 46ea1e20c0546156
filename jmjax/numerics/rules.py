"""Quadrature rules, built once in NumPy."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from jmjax.numerics.arrays import Array


@cache
def legendre(points: int, anti: bool = False) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1].

    With `anti`, Laurie's anti-Gaussian rule, whose error is the opposite of that of the Gauss
    rule with one point fewer. It checks a Gauss rule of its own size, so with no new compilation.
    """
    if points == 1:  # exact only for a constant, which any other point checks
        return np.array([0.2 if anti else 0.5]), np.ones(1)
    k = np.arange(1, points)
    recurrence = k**2 / (4.0 * k**2 - 1)
    if anti:
        recurrence[-1] *= 2
    nodes, vectors = np.linalg.eigh(np.diag(np.sqrt(recurrence), -1))
    return (nodes + 1) / 2, vectors[0] ** 2


def hermite_grid(points: int, dimension: int) -> tuple[Array, Array]:
    """Nodes and log weights of the product Gauss-Hermite rule for a standard normal.

    The grid's far corners, which have no weight and reach no further along any axis, are left out.
    """
    axis, weights = np.polynomial.hermite_e.hermegauss(points)
    index = np.indices((points,) * dimension).reshape(dimension, -1).T
    nodes, log_weights = axis[index], np.log(weights / weights.sum())[index].sum(1)
    keep = (log_weights > -25) | (np.linalg.norm(nodes, axis=1) <= axis[-1] + 1e-9)
    return nodes[keep], log_weights[keep]


def graded_grid(points: Sequence[int], dimension: int) -> tuple[Array, Array]:
    """A product rule with these many Gauss-Hermite points on the first axes, and 2 on the others.

    Those others share the rows of a Hadamard matrix and their opposites. That is as exact for a
    cubic as their full product would be, and its size grows only in proportion to their number.
    """
    first = [k for k in points[:dimension] if k > 2]
    signs = np.ones((1, 1))
    while len(signs) < dimension - len(first):
        signs = np.block([[signs, signs], [signs, -signs]])
    rest = dimension - len(first)
    nodes = np.vstack([signs, -signs])[:, :rest] if rest else np.zeros((1, 0))
    log_weights = np.full(len(nodes), -np.log(len(nodes)))
    for count in first[::-1]:
        axis, own = hermite_grid(count, 1)
        nodes = np.hstack([np.repeat(axis, len(nodes), 0), np.tile(nodes, (count, 1))])
        log_weights = np.add.outer(own, log_weights).ravel()
    return nodes, log_weights


def graded_size(points: Sequence[int], dimension: int) -> int:
    rest = max(dimension - len(points), 0)
    return math.prod(points[:dimension]) * (2 << (rest - 1).bit_length() if rest else 1)


def stretched_grid(
    spacing: float, dimension: int, most: int, radius: float | None = None
) -> tuple[Array, Array] | None:
    """The trapezoid rule for a standard normal, on a grid that sinh stretches towards the tails.

    For its size it is denser in the middle than a high Gauss-Hermite rule, and so does far better
    on an integrand that is nothing like a normal. None if it would have more than `most` nodes.
    """
    radius, rate = radius or 6.5 - 2.5 * np.log(spacing), 0.4
    count = int(np.arcsinh(rate * radius) / (rate * spacing))
    if (2 * count + 1) ** dimension > 4 * most:
        return None
    u = rate * spacing * (np.indices((2 * count + 1,) * dimension).reshape(dimension, -1).T - count)
    u = u[np.sum(np.sinh(u) ** 2, 1) <= (rate * radius) ** 2]
    nodes = np.sinh(u) / rate
    log_weights = np.sum(np.log(np.cosh(u)) - nodes**2 / 2, 1)
    return (nodes, log_weights - np.log(np.sum(np.exp(log_weights)))) if len(u) <= most else None


def sobol_normal(draws: int, dimension: int, seed: int, spread: float) -> tuple[Array, Array]:
    """Nodes and log weights for a standard normal, from scrambled Sobol points.

    The points come in opposite pairs from a normal `spread` times as wide, which bounds the
    weights. The weights sum to 1 and the nodes have exactly unit covariance under them, so the
    rule integrates every cubic exactly.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    uniform = qmc.Sobol(dimension, seed=seed).random(draws // 2) + 2.0**-31
    nodes = spread * np.concatenate([ndtri(uniform), -ndtri(uniform)])
    weights = np.exp(-0.5 * (1 - spread**-2) * np.sum(nodes**2, 1))
    weights /= weights.sum()
    values, vectors = np.linalg.eigh((nodes.T * weights) @ nodes)
    return nodes @ (vectors / np.sqrt(values)) @ vectors.T, np.log(weights)
