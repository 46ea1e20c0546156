"""The chance of being in each state at later times, given a subject's effects.

Time is cut into cells. Within one, mass leaves a state by the exact integral of its hazards, and
is shared among the targets in proportion. That conserves mass, is exact for one event, and is
otherwise of second order in the cell's width. On a cycle with forward clocks, where a cell may hold
any number of moves, it is crossed by a matrix exponential.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.model.events.graph import Graph
from jmjax.model.events.rates import OfEffects, Rates
from jmjax.numerics.arrays import Array, EffectVector, Index, ParameterVector, PyTree, Scalar
from jmjax.numerics.backend import backend_of, namespace
from jmjax.numerics.linalg import contract, sum_of_products, weigh

CELL_POINTS = 2  # in each cell
LEAST_HAZARD = 1e-30  # in a cell, so that there is something to divide by
SQUARINGS = 14  # of a matrix exponential
LARGEST_LOG_RATIO = 50  # between a subject's hazard and that at effects of 0


class Cells(NamedTuple):
    """One subject's time from a landmark on, who is in `state` then and has been from `since`."""

    rates: Rates
    state: Index
    since: Scalar
    edges: Float[Array, " edges"]

    def integrals(self, params: ParameterVector) -> OfEffects:
        """[transitions, cells]"""
        every = jnp.arange(len(self.rates.hazards.graph.edges))
        return self.rates.integrals(params, every, self.since, self.edges, CELL_POINTS)


def of_hazards(params: ParameterVector, cells: Cells) -> OfEffects:
    """From the effects to the probabilities [edges, states]."""
    hazards, integrals = cells.rates.hazards, cells.integrals(params)
    graph = hazards.graph
    here = jnp.equal(cells.state, np.arange(len(graph.states))).astype(cells.edges.dtype)
    if not hazards.renewed:
        return lambda b: markov_chances(graph, here, integrals(b))
    renewed = _renewed(params, cells, hazards.renewed)
    return lambda b: _many_moves(graph, here, first := integrals(b), renewed(b, first))


def markov_chances(
    graph: Graph, here: Float[Array, "states ..."], parts: Float[Array, "transitions cells ..."]
) -> Float[Array, "edges states ..."]:
    """From the chances at the first edge and the hazards' integrals, if no clock starts later."""
    if graph.depth == 1:
        return _one_move(graph, here, parts)
    return _cycles(graph, here, parts) if graph.depth is None else _many_moves(graph, here, parts)


def _renewed(
    params: ParameterVector, cells: Cells, reset: list[int]
) -> Callable[[Array, Array], Array]:
    """[cell of entry, transition, cell]: the hazards' integrals for those who enter a state in the
    middle of a cell."""
    rates, edges, ways = cells.rates, cells.edges, jnp.array(reset)
    middles = (edges[1:] + edges[:-1]) / 2
    # The effects multiply the baseline, whatever its clock. So it is integrated only once.
    centre = jnp.zeros(rates.hazards.proportional.markers.dimension, middles.dtype)

    def from_entry(entry: Scalar) -> Array:
        own = jnp.maximum(edges, entry)
        finer = jnp.sort(jnp.concatenate([own, rates.edges(ways, entry, entry, own[-1])]))
        parts = rates.integrals(params, ways, entry, finer, CELL_POINTS + 1)(centre)
        total = jnp.cumsum(jnp.pad(parts, ((0, 0), (1, 0))), 1)
        return jnp.diff(total[:, jnp.sum(finer < own[:, None], 1)])

    base = jax.lax.map(from_entry, middles)
    log_rates = rates.log_rates(params, ways, edges[0] - 1, middles)
    half = 1 - jnp.eye(len(middles), dtype=middles.dtype)[:, None] / 2

    def renewed(b: EffectVector, first: Array) -> Array:
        ratio = jnp.clip(log_rates(b) - log_rates(centre), -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
        return jnp.asarray(first * half).at[:, ways].set(base * jnp.exp(ratio))

    return renewed


def _ends(graph: Graph, dtype: np.dtype) -> tuple[Array, Array]:
    """[transitions, states]: indicators of each one's source and target."""
    sources, targets = np.eye(len(graph.states), dtype=dtype)[np.array(graph.edges).T]
    return sources, targets


def _one_move(graph: Graph, here: Array, parts: Array) -> Array:
    xp, (sources, targets) = namespace(here, parts), _ends(graph, parts.dtype)
    parts = parts * contract(sources, here)[:, None]
    total = xp.sum(parts, 0)
    staying = xp.exp(-_running(total))
    if len(parts) == 1:
        moved = (1 - staying)[None]
    else:
        leaving = (staying[:-1] - staying[1:]) / xp.where(total > 0, total, 1)
        moved = _running((leaving * parts).swapaxes(0, 1)).swapaxes(0, 1)
    return staying[:, None] * here + contract(targets.T, moved).swapaxes(0, 1)


def _running(parts: Float[Array, "cells ..."]) -> Float[Array, "edges ..."]:
    """Sums up to each edge, as a product: a cumulative sum is slow on a processor."""
    return contract(np.tri(len(parts) + 1, len(parts), -1, parts.dtype), parts)


def _cycles(graph: Graph, here: Array, parts: Array) -> Array:
    backend, (sources, targets) = backend_of(here, parts), _ends(graph, parts.dtype)
    xp = backend.xp

    def square(x: Array) -> Array:
        return sum_of_products(x[:, :, None], x, -x.ndim)

    # exp(Q) - I by scaling and squaring, with the cells last. The cap keeps exp(Q) positive.
    total = contract(sources @ sources.T, parts)
    parts = parts / xp.maximum(2.0**SQUARINGS, 8 * total)
    small = contract(sources.T[:, None] * (targets - sources).T, parts)
    change = backend.fori_loop(
        0, SQUARINGS, lambda _, x: 2 * x + square(x), small + square(small) / 2
    )

    def step(mass: Array, change: Array) -> tuple[Array, Array]:
        return (mass + weigh(mass, change),) * 2

    later = backend.scan(step, here, xp.moveaxis(change, 2, 0))[1]
    return xp.maximum(xp.concatenate([here[None], later]), 0)


class _Outflow(NamedTuple):
    """The shares of each state's mass that leave within a cell, and how they are divided."""

    present: Float[Array, "states ..."]  # of the mass that is there at its start
    arriving: Float[Array, "states ..."]  # of that which comes evenly over it: stays may be short
    ways: Float[Array, "transitions ..."]


def _many_moves(graph: Graph, here: Array, first: Array, renewed: Array | None = None) -> Array:
    """With `renewed`, the mass is kept apart by the cell in which it entered its state."""
    backend, (sources, targets) = backend_of(here, first), _ends(graph, first.dtype)
    xp, cells = backend.xp, first.shape[1]

    def outflow(parts: Array) -> _Outflow:
        total = xp.maximum(contract(sources.T, parts), LEAST_HAZARD)
        present = -xp.expm1(-total)
        arriving = xp.where(total > 1e-3, 1 - present / total, total / 2)
        return _Outflow(present, arriving, parts / contract(sources, total))

    def flow(mass: Array, share: Array, ways: Array) -> tuple[Array, Array]:
        """What stays of `mass` [states, ...], and what arrives in each state."""
        leaving = mass * share
        return mass - leaving, contract(targets.T, ways * contract(sources, leaving))

    def settled(arrived: Array, out: _Outflow) -> Array:
        stays, again = flow(arrived, out.arriving, out.ways)
        return stays + (again if graph.depth == 2 else sum(flow(again, out.arriving, out.ways)))

    def forward(mass: Array, parts: Array) -> tuple[Array, Array]:
        stays, arrived = flow(mass, (out := outflow(parts)).present, out.ways)
        return (stays + settled(arrived, out),) * 2

    def renewing(carry: PyTree, cell: Array) -> tuple[PyTree, Array]:
        assert renewed is not None
        old, late = outflow(first[:, cell]), outflow(renewed[:, :, cell].T)
        original, arrived = flow(carry[0], old.present, old.ways)
        entered, more = flow(carry[1], late.present, late.ways)
        new = settled(arrived + more.sum(1), outflow(2 * renewed[cell, :, cell]))
        entered = jnp.asarray(entered).at[:, cell].add(new)
        return (original, entered), original + entered.sum(1)

    if renewed is None:
        later = backend.scan(forward, here, first.swapaxes(0, 1))[1]
    else:
        nobody = jnp.zeros((len(here), cells), here.dtype)
        later = backend.scan(renewing, (here, nobody), jnp.arange(cells))[1]
    return xp.concatenate([here[None], later])
