"""The chance of being in each state at later times, given a subject's effects.

Time is cut into cells. Within one, mass leaves a state by the exact integral of its hazards, and
is shared among the targets in proportion. That conserves mass, is exact for one event, and is
otherwise of second order in the cell's width. On a cycle with forward clocks, where a cell may hold
any number of moves, it is crossed by a matrix exponential.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.graph import Graph
from jmjax.model.intensities import Intensities
from jmjax.numerics.backend import Array
from jmjax.numerics.record import Record

CELLS = 12  # at the coarsest, besides those that the horizons and the kinks make
POINTS = 2  # in each cell
PAST_POINTS = 20  # on each panel before the landmark
SQUARINGS = 14


class Grid(Record):
    """One subject's cells from the landmark on. The horizons are among their edges."""

    rates: Intensities
    state: Array
    since: Array
    edges: Array
    horizons: Array  # indices into `edges`

    @classmethod
    def lay(
        cls,
        rates: Intensities,
        state: Array,
        since: Array,
        landmark: Array,
        times: Array,
        splits: int,
    ) -> "Grid":
        """Every coarse cell is cut into `splits`, so doubling that checks each horizon."""
        every = jnp.arange(len(rates.joint.hazards.transitions))
        last = jnp.max(times)
        # The cells start narrow: a hazard may be singular there, and least is known of what
        # follows.
        even = landmark + (last - landmark) * (np.arange(CELLS) / CELLS) ** 1.5
        coarse = jnp.sort(jnp.concatenate([even, times]))
        fine = coarse[:-1, None] + jnp.diff(coarse)[:, None] * (np.arange(splits) / splits)
        kinks = rates.edges(every, since, landmark, last)[1:]
        edges = jnp.sort(jnp.concatenate([kinks, fine.ravel()]))
        return cls(rates, state, since, edges, jnp.sum(edges < times[:, None], 1))

    def occupancy(self, params: Array) -> Callable[[Array], Array]:
        """From the effects to the probabilities [edges, states]."""
        joint = self.rates.joint
        graph, every = joint.hazards.graph, jnp.arange(len(joint.hazards.transitions))
        integrals = self.rates.integrals(params, every, self.since, self.edges, POINTS)
        if joint.walled:
            return lambda b: self._incidence(params, b, integrals(b))
        if graph.depth == 1:
            return lambda b: _one_move(graph, self.state, integrals(b))
        reset = [k for k, each in enumerate(joint.hazards.transitions) if each.reset]
        later = [k for k in reset if graph.edges[k][0] in {target for _, target in graph.edges}]
        if not later and graph.depth is None:
            return lambda b: _cycles(graph, self.state, integrals(b))
        if not later:
            return lambda b: _many_moves(graph, self.state, integrals(b), None)
        renewed = self._renewed(params, later)
        return lambda b: _many_moves(graph, self.state, first := integrals(b), renewed(b, first))

    def _renewed(self, params: Array, reset: list[int]) -> Callable[[Array, Array], Array]:
        """[cell of entry, transition, cell]: the hazards' integrals for those who enter a state in
        the middle of a cell."""
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        ways = jnp.array(reset)
        # The effects multiply the baseline, whatever its clock. So it is integrated only once.
        centre = jnp.zeros(len(self.rates.joint.effects), middles.dtype)

        def from_entry(entry: Array) -> Array:
            cells = jnp.maximum(self.edges, entry)
            finer = jnp.sort(
                jnp.concatenate([cells, self.rates.edges(ways, entry, entry, cells[-1])])
            )
            parts = self.rates.integrals(params, ways, entry, finer, 3)(centre)
            total = jnp.cumsum(jnp.pad(parts, ((0, 0), (1, 0))), 1)
            return jnp.diff(total[:, jnp.sum(finer < cells[:, None], 1)])

        base = jax.lax.map(from_entry, middles)
        log_rates = self.rates.log_rates(params, ways, self.edges[0] - 1, middles)
        half = 1 - jnp.eye(len(middles), dtype=middles.dtype)[:, None] / 2

        def renewed(b: Array, first: Array) -> Array:
            scale = jnp.exp(jnp.clip(log_rates(b) - log_rates(centre), -50, 50))
            return (first * half).at[:, ways].set(base * scale)

        return renewed

    def _incidence(self, params: Array, b: Array, parts: Array) -> Array:
        """Each incidence stops where they add up to 1, and is then rescaled to the survivors."""
        causes = self.rates.joint.causes
        assert causes is not None
        every, zero = jnp.arange(len(parts)), 0 * self.edges[0]
        past = self.rates.edges(every, zero, zero, self.edges[0])
        before = jnp.sum(self.rates.integrals(params, every, zero, past, PAST_POINTS)(b), 1)
        totals = before[:, None] + jnp.cumsum(jnp.pad(parts, ((0, 0), (1, 0))), 1)
        incidence = causes.incidence(totals)
        inside = jnp.sum(incidence, 0) < 1
        cell = jnp.clip(jnp.sum(inside) - 1, 0, parts.shape[1] - 1)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low + high) / 2
            under = jnp.sum(causes.incidence(middle)) < 1
            return jnp.where(under, middle, low), jnp.where(under, high, middle)

        _, plateau = jax.lax.fori_loop(0, 24, halve, (totals[:, cell], totals[:, cell + 1]))
        final = causes.incidence(plateau)
        incidence = jnp.where(inside, incidence, (final / jnp.sum(final))[:, None])
        gained = jnp.maximum(incidence - incidence[:, :1], 0)
        shares = jnp.concatenate([jnp.where(inside, 1 - jnp.sum(incidence, 0), 0)[None], gained])
        return (shares / jnp.maximum(jnp.sum(shares, 0), 1e-30)).T


def _ends(graph: Graph, dtype: np.dtype) -> tuple[Array, Array]:
    """[transitions, states]: indicators of each one's source and target."""
    sources, targets = np.eye(len(graph.states), dtype=dtype)[np.array(graph.edges).T]
    return sources, targets


def _one_move(graph: Graph, state: Array, parts: Array) -> Array:
    sources, targets = _ends(graph, parts.dtype)
    here = (state == np.arange(len(graph.states))).astype(parts.dtype)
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


def _cycles(graph: Graph, state: Array, parts: Array) -> Array:
    sources, targets = _ends(graph, parts.dtype)
    here = (state == np.arange(len(graph.states))).astype(parts.dtype)

    def square(x: Array) -> Array:
        return jnp.sum(x[:, :, None] * x, 1)

    # exp(Q) - I by scaling and squaring, with the cells last. The cap keeps exp(Q) positive.
    total = sources @ (sources.T @ parts)
    parts = parts / jnp.maximum(2.0**SQUARINGS, 8 * total)
    small = jnp.tensordot(sources[:, :, None] * (targets - sources)[:, None], parts, (0, 0))
    change = jax.lax.fori_loop(
        0, SQUARINGS, lambda _, x: 2 * x + square(x), small + square(small) / 2
    )

    def step(mass: Array, change: Array) -> tuple[Array, Array]:
        return (mass + mass @ change,) * 2

    later = jax.lax.scan(step, here, jnp.moveaxis(change, -1, 0))[1]
    return jnp.maximum(jnp.concatenate([here[None], later]), 0)


def _many_moves(graph: Graph, state: Array, first: Array, renewed: Array | None) -> Array:
    """With `renewed`, the mass is kept apart by the cell in which it entered its state."""
    sources, targets = _ends(graph, first.dtype)
    here = (state == np.arange(len(graph.states))).astype(first.dtype)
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

    def step(carry: tuple[Array, Array], cell: Array) -> tuple[tuple[Array, Array], Array]:
        original, entered = carry
        parts = first[:, cell]
        original, arrived = flow(original, parts)
        entered, more = flow(entered, parts if renewed is None else renewed[:, :, cell])
        rest = parts if renewed is None else 2 * renewed[cell, :, cell]
        settled, again = flow(arrived + more, rest, True)
        settled += sum(flow(again, rest, True))
        entered = entered + settled if renewed is None else entered.at[cell].add(settled)
        return (original, entered), original + jnp.sum(jnp.atleast_2d(entered), 0)

    nobody = 0 * here if renewed is None else jnp.zeros((cells, len(here)), here.dtype)
    return jnp.concatenate([here[None], jax.lax.scan(step, (here, nobody), jnp.arange(cells))[1]])
