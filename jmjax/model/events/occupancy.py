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

CELL_POINTS = 2  # in each cell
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
    hazards, state, integrals = cells.rates.hazards, cells.state, cells.integrals(params)
    graph = hazards.graph
    if graph.depth == 1:
        return lambda b: _one_move(graph, state, integrals(b))
    later = [k for k in hazards.resets if graph.edges[k][0] in {to for _, to in graph.edges}]
    if not later and graph.depth is None:
        return lambda b: _cycles(graph, state, integrals(b))
    if not later:
        return lambda b: _many_moves(graph, state, integrals(b), None)
    renewed = _renewed(params, cells, later)
    return lambda b: _many_moves(graph, state, first := integrals(b), renewed(b, first))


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


def _one_move(graph: Graph, state: Index, parts: Array) -> Array:
    sources, targets = _ends(graph, parts.dtype)
    here = jnp.equal(state, np.arange(len(graph.states))).astype(parts.dtype)
    parts = parts * (sources @ here)[:, None]
    total = jnp.sum(parts, 0)
    staying = jnp.exp(-_running(total))
    if len(parts) == 1:
        return staying[:, None] * here + (1 - staying[:, None]) * targets[0]
    moved = _running(-jnp.diff(staying) * parts / jnp.where(total > 0, total, 1))
    return staying[:, None] * here + moved.T @ targets


def _running(parts: Array) -> Array:
    """Sums up to each edge, as a product: XLA's cumulative sum is slow on a processor."""
    count = parts.shape[-1]
    return parts @ np.triu(np.ones((count, count + 1), parts.dtype), 1)


def _cycles(graph: Graph, state: Index, parts: Array) -> Array:
    sources, targets = _ends(graph, parts.dtype)
    here = jnp.equal(state, np.arange(len(graph.states))).astype(parts.dtype)

    def square(x: Array) -> Array:
        return jnp.sum(x[:, :, None] * x, 1)

    # exp(Q) - I by scaling and squaring, with the cells last. The cap keeps exp(Q) positive.
    total = sources @ (sources.T @ parts)
    parts = parts / jnp.maximum(2.0**SQUARINGS, 8 * total)
    small = jnp.tensordot(sources[:, :, None] * (targets - sources)[:, None], parts, (0, 0))
    change = jax.lax.fori_loop(
        0, SQUARINGS, lambda _, x: 2 * x + square(x), small + square(small) / 2
    )

    def step(mass: jax.Array, change: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (mass + mass @ change,) * 2

    later = jax.lax.scan(step, here, jnp.moveaxis(change, -1, 0))[1]
    return jnp.maximum(jnp.concatenate([here[None], later]), 0)


def _many_moves(graph: Graph, state: Index, first: Array, renewed: Array | None) -> Array:
    """With `renewed`, the mass is kept apart by the cell in which it entered its state."""
    sources, targets = _ends(graph, first.dtype)
    here = jnp.equal(state, np.arange(len(graph.states))).astype(first.dtype)
    cells = first.shape[1]

    def flow(mass: Array, parts: Array, arriving: bool = False) -> tuple[Array, Array]:
        """What stays of `mass` [..., states], and what arrives in each state.

        Mass that is `arriving` does so evenly over the cell, which matters if stays are short.
        """
        total = parts @ sources
        share = -jnp.expm1(-total)
        if arriving:
            share = jnp.where(total > 1e-3, 1 - share / jnp.maximum(total, 1e-3), total / 2)
        leaving = mass * share
        moving = parts * ((leaving / jnp.where(total > 0, total, 1)) @ sources.T)
        return mass - leaving, jnp.sum(jnp.atleast_2d(moving), 0) @ targets

    def step(carry: PyTree, cell: Array) -> tuple[PyTree, Array]:
        original, entered = carry
        parts = first[:, cell]
        original, arrived = flow(original, parts)
        entered, more = flow(entered, parts if renewed is None else renewed[:, :, cell])
        rest = parts if renewed is None else 2 * renewed[cell, :, cell]
        settled, again = flow(arrived + more, rest, True)
        settled += sum(flow(again, rest, True))
        entered = (
            entered + settled if renewed is None else jnp.asarray(entered).at[cell].add(settled)
        )
        return (original, entered), original + jnp.sum(jnp.atleast_2d(entered), 0)

    nobody = 0 * here if renewed is None else jnp.zeros((cells, len(here)), here.dtype)
    return jnp.concatenate([here[None], jax.lax.scan(step, (here, nobody), jnp.arange(cells))[1]])
