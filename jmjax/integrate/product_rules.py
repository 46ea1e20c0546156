"""Using the structure "the rule is a product" for Poisson terms, in NumPy.

The log hazards are linear in a rule's point x. So the hazard at (x₁, the rest) is a factor for x₁
times one for the rest, and a rule of J × K points needs only J + K exponentials at each time. The
sums over time are then one small matrix product for each subject.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.integrate.mode import Peak
from jmjax.integrate.quadrature import Quadrature
from jmjax.numerics.arrays import Array, Levels
from jmjax.numerics.linalg import contract, largest_exponent

CACHED_NUMBERS = 2**16  # in the arrays of the subjects who are taken together
SPARSEST = 2.5  # how many times the rule's size a table with gaps may be


class ProductRule(NamedTuple):
    """Each of the points (1, x) is the sum of a row of `first` and a row of `rest`."""

    first: Float[Array, "first 1+axes"]
    rest: Float[Array, "rest 1+axes"]
    points: Float[Array, "1+axes first*rest"]
    log_weights: Float[Array, " first*rest"]  # -inf where the rule has no node


class Laid(NamedTuple):
    """Subjects' integrands, with a rule laid on each one's peak."""

    log_hazards: Float[Array, "1+axes nodes subjects"]  # are (1, x) · these
    weight: Float[Array, "nodes subjects"]
    observed: Float[Array, "1+axes subjects"]  # the events' log hazards add up to (1, z) · this
    peak: Peak


@lru_cache(64)
def product_rule(quadrature: Quadrature, level: int) -> ProductRule:
    """A rule that is no product, or not nearly one, has one point as its `rest`."""
    blocks = slice(*quadrature.edges[level : level + 2])
    real = np.isfinite(quadrature.log_weights[blocks])
    nodes, log_weights = quadrature.nodes[blocks][real], quadrature.log_weights[blocks][real]
    for split in (nodes.shape[1] + 1) // 3, 1, nodes.shape[1]:
        first, j = np.unique(nodes[:, :split], axis=0, return_inverse=True)
        rest, k = np.unique(nodes[:, split:], axis=0, return_inverse=True)
        if split and len(first) * len(rest) <= SPARSEST * len(nodes):
            break
    table = np.full((len(first), len(rest)), -np.inf, nodes.dtype)
    np.logaddexp.at(table, (j.ravel(), k.ravel()), log_weights)
    first = np.pad(first, ((0, 0), (1, rest.shape[1])), constant_values=((0, 0), (1, 0)))
    rest = np.pad(rest, ((0, 0), (1 + split, 0)))
    points = (first[:, None] + rest).reshape(table.size, -1).T.copy()
    return ProductRule(first, rest, points, table.ravel())


class Posteriors(NamedTuple):
    """Some subjects' posteriors, as weights on the points of one rule."""

    rows: Array
    rule: ProductRule
    log_total: Float[Array, " subjects"]
    weights: Float[Array, "subjects first rest"]
    first: Float[Array, "first subjects nodes"]  # the two factors of the weighted hazards
    rest: Float[Array, "rest subjects nodes"]


def posteriors(
    laid: Laid, quadrature: Quadrature, levels: Levels, width: int = 0, ahead: int = 0
) -> Iterator[Posteriors]:
    """A few subjects at a time. The caller will make `width` more numbers for each point, and the
    two factors at `ahead` more nodes over time."""
    log_hazards, (centre, scale) = laid.log_hazards.swapaxes(1, 2), laid.peak
    # z · observed - z² / 2, by completing the square.
    frame = np.concatenate([(centre - laid.observed[1:])[None], scale]).T
    constant = np.sum(laid.observed[1:] ** 2, 0) / 2
    for level in np.unique(levels).tolist():
        rule, chosen = product_rule(quadrature, level), np.flatnonzero(levels == level)
        size = (len(rule.first) + len(rule.rest)) * (len(laid.weight) + ahead)
        size += len(rule.log_weights) * (len(frame.T) + width)
        for rows in np.array_split(
            chosen, min(1 + size * len(chosen) // CACHED_NUMBERS, len(chosen))
        ):
            factors = np.asarray(contract(np.vstack([rule.first, rule.rest]), log_hazards[:, rows]))
            np.exp(np.minimum(factors, largest_exponent(factors.dtype), out=factors), out=factors)
            first, rest = factors[: len(rule.first)], factors[len(rule.first) :]
            rest *= laid.weight.T[rows]
            logs = (first.swapaxes(0, 1) @ rest.transpose(1, 2, 0)).reshape(len(rows), -1)
            gaps = contract(frame[rows], rule.points)
            logs += np.einsum("nak,nak->nk", gaps, gaps) / 2
            logs -= rule.log_weights
            least = logs.min(1, keepdims=True)
            weights = np.exp(np.subtract(least, logs, out=logs), out=logs)
            total = weights @ rule.points[0]
            weights /= total[:, None]
            log_total = constant[rows] - least[:, 0] + np.log(total)
            weights = weights.reshape(len(rows), len(first), len(rest))
            yield Posteriors(rows, rule, log_total, weights, first, rest)


def sum_product_rules(
    laid: Laid, quadrature: Quadrature, levels: Levels
) -> tuple[Array, Float[Array, "1+axes subjects"], Float[Array, "1+axes nodes subjects"]]:
    """The log of each sum; and the means of (1, x), and of it times the weighted hazards."""
    total, means = np.empty_like(laid.observed[0]), np.empty_like(laid.observed)
    rates = np.empty(laid.log_hazards.swapaxes(1, 2).shape, total.dtype)
    for rows, rule, log_total, weights, first, rest in posteriors(laid, quadrature, levels):
        total[rows], means[:, rows] = log_total, rule.points @ weights.reshape(len(rows), -1).T
        summed = np.empty((len(first) + len(rest), *first.shape[1:]), total.dtype)
        by_first, by_rest = summed[: len(first)], summed[len(first) :]
        np.matmul(weights, rest.swapaxes(0, 1), out=by_first.swapaxes(0, 1))
        np.matmul(weights.swapaxes(1, 2), first.swapaxes(0, 1), out=by_rest.swapaxes(0, 1))
        by_first *= first
        by_rest *= rest
        rates[:, rows] = contract(np.concatenate([rule.first, rule.rest]).T, summed)
    return total, means, np.ascontiguousarray(rates.swapaxes(1, 2))
