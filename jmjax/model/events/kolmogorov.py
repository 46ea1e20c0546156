"""The chance of each state at the end of a piece of time, given each at its start.

That solves Kolmogorov's forward equation. The hazards come as `rates`, their values at the nodes of
the piece's Gauss rule times its weights, and the polynomial through those stands for them between
the nodes. So a finer rule over time refines this too, and the usual check measures its error.
"""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.model.events.routes import Routes
from jmjax.numerics.arrays import Array, Flag
from jmjax.numerics.linalg import largest_exponent
from jmjax.numerics.rules import legendre

HALVINGS = 8  # of a generator, before its exponential's series of four terms
POINTS_PER_CELL = 5  # of the rule, for each cell of a Magnus product
SQUARE_PER_CELL = 150  # fine rules gain far more with each point than that product does with a cell


def transfer(
    routes: Routes, rates: Float[Array, "transitions points pieces"], checking: Flag
) -> Float[Array, "tracked tracked pieces"]:
    """The chance of going from one tracked state to another, with no entry into an exact one.

    `checking` says that the rule is the anti-Gaussian one.
    """
    points = rates.shape[1]
    if points > 1 and not routes.has_cycle:
        return _by_nested_integrals(routes, rates, checking)
    if points == 1:  # the hazards are constant
        return _exponential(routes, rates[:, 0])
    steps = _apply(_magnus_weights, rates, checking)
    each = jnp.moveaxis(_exponential(routes, jnp.maximum(steps, 0)), 2, 0)
    return jax.lax.scan(lambda a, b: (_product(a, b), None), each[0], each[1:])[0]


def _apply(table: Callable[[int, bool], np.ndarray], rates: Array, checking: Flag) -> Array:
    """A matrix that follows from the rule, times the rates on their last axis but one."""
    both = np.stack([table(rates.shape[-2], anti) for anti in (False, True)]).astype(rates.dtype)
    found = jnp.einsum("aij,...jp->a...ip", both, rates)
    return jnp.where(checking, found[1], found[0])


def _moments(
    points: int, anti: bool, edges: Array, power: int
) -> Float[np.ndarray, "cells points"]:
    """From the rates to each cell's integral of the hazard times s to that power, where s runs
    from -1/2 to 1/2 across the cell."""
    (nodes, weights), (x, w) = legendre(points, anti), legendre(points + 1)
    widths = np.diff(edges)
    at = np.polynomial.legendre.legvander(
        2 * (edges[:-1, None] + widths[:, None] * x) - 1, points - 1
    )
    basis = at @ np.linalg.inv(np.polynomial.legendre.legvander(2 * nodes - 1, points - 1))
    return widths[:, None] * np.einsum("k,ckj->cj", w * (x - 0.5) ** power, basis) / weights


@cache
def _running_sums(points: int, anti: bool) -> Float[np.ndarray, "points points"]:
    """From the rates to the hazard's integral up to each node."""
    return np.cumsum(_moments(points, anti, np.append(0, legendre(points, anti)[0]), 0), 0)


@cache
def _magnus_weights(points: int, anti: bool) -> Float[np.ndarray, "steps points"]:
    """From the rates to those of two constant steps for each cell, whose product is right to the
    fourth order (Blanes and Moan, 2006). The rule that checks has one cell fewer."""
    cells = max(math.ceil(points / POINTS_PER_CELL), points**2 // SQUARE_PER_CELL, 2)
    edges = np.minimum(np.arange(cells + 1) / (cells - anti), 1)
    whole, tilt = (_moments(points, anti, edges, power) for power in (0, 1))
    return np.stack([whole / 2 - 2 * tilt, whole / 2 + 2 * tilt], 1).reshape(-1, points)


def _incidence(routes: Routes, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """[transitions, tracked]: the state that each one takes mass from, and that it gives it to."""
    unit = np.eye(len(routes.graph.states), dtype=dtype)[:, routes.tracked]
    sources, targets = unit[np.array(routes.graph.edges).T]
    index = np.arange(len(sources))[:, None]
    return sources * np.isin(index, routes.hidden + routes.timed), targets * np.isin(
        index, routes.hidden
    )


def _product(a: Array, b: Array) -> jax.Array:
    return jnp.sum(a[:, :, None] * b, 1)


def _exponential(routes: Routes, totals: Float[Array, "transitions ..."]) -> Array:
    """exp(Q) by scaling and squaring. No entry of any factor is negative, so even a tiny chance
    keeps its digits. That needs a cap on each state's rate of leaving, far above any in use."""
    sources, targets = _incidence(routes, totals.dtype)
    leaving = jnp.tensordot(sources @ sources.T, totals, 1)
    moves = sources[:, :, None] * (targets - sources)[:, None]
    small = jnp.tensordot(moves, totals / jnp.maximum(2.0**HALVINGS, leaving), (0, 0))
    unit = np.eye(len(small), dtype=small.dtype).reshape(*small.shape[:2], *(1,) * (small.ndim - 2))
    square = _product(small, small)
    series = unit + small + _product(square, unit / 2 + small / 6 + square / 24)
    return jax.lax.fori_loop(0, HALVINGS, lambda _, x: _product(x, x), series)


def _by_nested_integrals(routes: Routes, rates: Array, checking: Flag) -> Array:
    """With no cycle, each state's chances follow from those of the states before it."""
    sources, targets = _incidence(routes, rates.dtype)
    leaving = jnp.tensordot(sources.T, rates, 1)
    totals = leaving.sum(1)
    so_far = jnp.clip(_apply(_running_sums, leaving, checking), 0, totals[:, None])
    cap, size = largest_exponent(rates.dtype), len(totals)
    at_nodes: dict[tuple[int, int], Array] = {}  # by the first state and the present one
    rows = [[jnp.zeros_like(totals[0])] * size for _ in range(size)]
    for k, (total, lost) in enumerate(zip(totals, so_far, strict=True)):
        rows[k][k], onward = jnp.exp(-total), bool(targets[sources[:, k] > 0].any())
        if onward:
            # Scaled so that what leaves is exactly 1 - exp(-total), however large or small that is.
            shape = jnp.exp(jax.lax.stop_gradient(lost.min(0)) - lost)
            leaves = jnp.sum(leaving[k] * shape, 0)
            share = -jnp.expm1(-total) / jnp.where(leaves > 0, leaves, 1)
            at_nodes[k, k] = shape * share
        for first in range(k):
            ways = [(first, int(sources[e].argmax()), e) for e in np.flatnonzero(targets[:, k])]
            flows = [rates[e] * at_nodes[a, b] for a, b, e in ways if (a, b) in at_nodes]
            if not flows:
                continue
            inflow = sum(flows[1:], flows[0])
            rows[first][k] = jnp.sum(inflow * jnp.exp(lost - total), 0)
            if onward:
                growth = jnp.exp(jnp.minimum(lost, cap))
                arrived = _apply(_running_sums, inflow * growth, checking) / growth
                at_nodes[first, k] = jnp.clip(arrived, 0, 1)
    return jnp.array(rows)
