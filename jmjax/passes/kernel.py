"""The compiled kernel: a task, run on a batch of rows a chunk at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jmjax.integrate.chunks import ChunkIntegral, integrate_chunk
from jmjax.integrate.conditioning import integrand_of
from jmjax.integrate.integrand import Integrand
from jmjax.integrate.louis import chunk_information
from jmjax.integrate.mode import find_peak
from jmjax.integrate.on_axes import CHUNK
from jmjax.integrate.quadrature import Quadrature
from jmjax.integrate.several_modes import find_hills
from jmjax.model.density import Density
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.events.transitions import history_in, with_node_weights
from jmjax.numerics.arrays import Array, Flag, Index, Levels, ParameterVector, PyTree
from jmjax.numerics.backend import Compiled, backend_of, namespace
from jmjax.numerics.devices import device_memory, on_processor
from jmjax.numerics.record import Record, static
from jmjax.numerics.static import Static

IRREGULAR_CHUNK = 4  # where a few rows may need a rule a hundred times as fine as the rest
IRREGULAR_WIDTH = 512  # the same on an accelerator, which runs no faster with fewer
WIDEST = 2**17  # rows that are enough to keep an accelerator busy
WORKING_ROOM = 128  # a chunk's working memory, in multiples of what is prepared for it
ALIGNMENT = 64  # bytes, as XLA needs

Task = Callable[[Density, Quadrature, PyTree, PyTree, Array, Array], PyTree]


class Anchored(NamedTuple):
    """A rooted vector, and the one at which the rules are placed: see `Quadrature.scored`."""

    params: ParameterVector
    anchor: ParameterVector


class Informed(NamedTuple):
    """A rooted vector, and whether the information is wanted too."""

    params: ParameterVector
    finest: Index  # the level that is enough for that
    wanted: Flag  # under `vmap` it must be shared, or both branches would always be run


Given = ParameterVector | Anchored | Informed


def asks_information(given: Given) -> bool:
    return isinstance(given, Informed) and bool(given.wanted)


class Unprepared(Record):
    """Rows that the kernel prepares as it goes. That is slower, but takes far less memory."""

    subjects: PyTree
    check: Bool[Array, " rows"]  # the rule's, as data, so that one kernel serves the check too
    rule: TimeRule = static()


class Batch(NamedTuple):
    prepared: PyTree
    rows: slice  # of the cohort; what is prepared may have spare rows after these
    size: int  # with those
    chunk: int


def rows_at_once(row_bytes: int) -> int:
    """How many an accelerator should work on, given the bytes that are prepared for each."""
    return max(min(device_memory() // (WORKING_ROOM * row_bytes), WIDEST), 1)


def chunk_size(density: Density, row_bytes: int) -> int:
    """The rows to work on at once: a cache's worth on a processor, and else all that will fit.

    They share a rule, so where a few may need a very fine one, there are fewer.
    """
    if on_processor():
        return CHUNK if density.is_regular else IRREGULAR_CHUNK
    widest = min(rows_at_once(row_bytes), WIDEST if density.is_regular else IRREGULAR_WIDTH)
    return 1 << widest.bit_length() - 1


def score_rows(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector | Anchored,
    prepared_rows: PyTree,
    guesses: Array,
    level: Index,
) -> Array:
    """For each row of a chunk: its log integral, its gradient in a rooted vector and its mode."""
    return _scored(density, quadrature, params, prepared_rows, guesses, level, False)


def expected_rows(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector | Anchored,
    prepared_rows: PyTree,
    guesses: Array,
    level: Index,
) -> Array:
    """`score_rows`, and then the events that each row expects at each of its nodes over time."""
    return _scored(density, quadrature, params, prepared_rows, guesses, level, True)


def _scored(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector | Anchored,
    prepared_rows: PyTree,
    guesses: Array,
    level: Index,
    expects: bool,
) -> Array:
    density = density.rooted()
    params, anchor = params if isinstance(params, Anchored) else (params, None)
    if not quadrature.orders and (
        found := integrate_chunk(density, quadrature, params, prepared_rows, guesses.T, level)
    ):
        return side_by_side(found, expects)
    (guesses, rest), size = jnp.split(guesses, [density.axes], 1), len(params)
    if expects:  # each node's weight loses a share of itself, which is 0, for the slope in that
        more = 0, history_in(prepared_rows).nodes.weight.shape[1]
        params, anchor = jax.tree.map(lambda x: jnp.pad(x, more), (params, anchor))

    def row(prepared: PyTree, guess: Array) -> Array:
        def at(vector: Array) -> Integrand:
            if not expects:
                return integrand_of(density, vector, prepared)
            weight = history_in(prepared).nodes.weight * (1 - vector[size:])
            return integrand_of(density, vector[:size], with_node_weights(prepared, weight))

        (value, mode), gradient = quadrature.scored(at, params, anchor, guess, level)
        return jnp.concatenate([value[None], gradient[:size], mode, gradient[size:]])

    return jnp.concatenate([jax.vmap(row)(prepared_rows, guesses), rest], 1)


def informed_rows(
    density: Density,
    quadrature: Quadrature,
    given: Informed,
    prepared_rows: PyTree,
    guesses: Array,
    level: Index | Levels,
) -> tuple[Array, Array]:
    """`score_rows`; and the information of the rows' sum, with its gradient as a last row.

    The last of a row's guesses is its weight. Only NumPy takes a level for each row.
    """
    backend, size = backend_of(prepared_rows, guesses), len(given.params)
    xp, (modes, weight) = backend.xp, (guesses.T[:-1], guesses[:, -1])
    found = integrate_chunk(density.rooted(), quadrature, given.params, prepared_rows, modes, level)
    assert found is not None
    information = backend.cond(
        given.wanted,
        lambda: chunk_information(
            found, quadrature, xp.minimum(xp.max(level), given.finest), weight
        ),
        lambda: xp.zeros((size, size), found.score.dtype),
    )
    return side_by_side(found), xp.concatenate([information, (found.score @ weight)[None]])


def value_rows(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector,
    prepared_rows: PyTree,
    guesses: Array,
    level: Index,
) -> Array:
    """The first column of `score_rows`. The compiler drops the work for the others."""
    density = density.rooted()
    if not quadrature.orders and (
        found := integrate_chunk(density, quadrature, params, prepared_rows, guesses.T, level)
    ):
        return found.log_value[:, None]

    def row(prepared: PyTree, guess: Array) -> Array:
        return quadrature.integrate(integrand_of(density, params, prepared), guess, level).log_value

    return jax.vmap(row)(prepared_rows, guesses[:, : density.axes])[:, None]


def count_modes(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector,
    prepared_rows: PyTree,
    guesses: Array,
    level: Index,
) -> Array:
    """For each row of a chunk, how many modes its posterior has."""

    def row(prepared: PyTree, guess: Array) -> Index:
        integrand = integrand_of(density.rooted(), params, prepared)
        return find_hills(integrand, find_peak(integrand, guess), jnp.asarray(True)).found

    return jnp.asarray(jax.vmap(row)(prepared_rows, guesses), params.dtype)[:, None]


def side_by_side(found: ChunkIntegral, expects: bool = False) -> Array:
    """As `score_rows` gives them, or `expected_rows`."""
    parts = [found.log_value[None], found.score, found.modes]
    if expects and (events := found.forms.events):
        parts.append(events.nodes.event - found.slope[0, -len(events.offset) :])
    return namespace(*parts).concatenate(parts).T


def _sweep(
    task: Task,
    structure: Static,
    arrays: list[Array],
    prepared: PyTree,
    params: Given,
    guesses: jax.Array,
    schedule: Array,
    shift: Index | None = None,
) -> tuple[Array, Array]:
    """Run a task on chunks of rows. It gives a result for each row, and may give one for the chunk,
    which is added up. A line of `schedule` is a level and then the rows.

    The first line with level -1 ends the schedule. Given a `shift`, the loop instead has a fixed
    length, and what is prepared for a row lies that much further on.
    """
    density, quadrature = structure.combine(arrays)

    def gather(x: jax.Array, rows: Array) -> Array:
        return x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    @jax.jit  # traced once, for its shape and for the loop
    def run(line: Array) -> tuple[Array, Array]:
        rows, own = line[1:], gather(guesses, line[1:])
        chunk = jax.tree.map(partial(gather, rows=rows + (0 if shift is None else shift)), prepared)
        if isinstance(chunk, Unprepared):
            chunk = density.prepare(chunk.subjects, chunk.rule._replace(check=chunk.check[0]))
        if isinstance(params, Informed):  # the last chunk is filled with repeats, of no weight
            repeats = jnp.pad(rows[1:] == rows[:-1], (1, 0))[:, None]
            own = jnp.where(repeats & (np.arange(own.shape[1]) == own.shape[1] - 1), 0, own)
        found = task(density, quadrature, params, chunk, own, jnp.maximum(line[0], 0))
        return found if isinstance(found, tuple) else (found, jnp.zeros(0, found.dtype))

    def add(k: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        results, total = run(schedule[k])
        return jax.lax.dynamic_update_index_in_dim(so_far[0], results, k, 0), so_far[1] + total

    each, whole = jax.eval_shape(run, schedule[0])
    blank = jnp.zeros((len(schedule), *each.shape), each.dtype), jnp.zeros_like(whole)
    count = jnp.sum(schedule[:, 0] >= 0) if shift is None else len(schedule)
    return jax.lax.fori_loop(0, count, add, blank)


sweep_kernel = Compiled(_sweep, static_argnums=(0, 1))


def schedule_chunks(
    batch: Batch, levels: Levels, costly: Array | None = None
) -> tuple[Array, Array]:
    """A batch's rows in chunks from the highest level down, and that order.

    Within a level they go by how `costly` they are, from 0 to 1, as one makes its whole chunk so.
    """
    xp, levels = namespace(levels, costly), levels[batch.rows]
    rank = levels if costly is None else levels + costly[batch.rows]
    order = xp.argsort(-rank, stable=True).astype(np.int32)
    slots = np.arange(len(levels) + -len(levels) % batch.chunk).reshape(-1, batch.chunk)
    rows = order[np.minimum(slots, len(levels) - 1)]
    return xp.concatenate([levels[rows[:, :1]].astype(np.int32), rows], 1), order


def in_order(results: Array, order: Array) -> Array:
    """The kernel's results for the chunks of a schedule, as those for the rows of its batch."""
    rows = results.reshape(results.shape[0] * results.shape[1], *results.shape[2:])
    if namespace(rows, order) is jnp:
        return (
            jnp.empty_like(rows[: len(order)])
            .at[order]
            .set(rows[: len(order)], unique_indices=True)
        )
    return rows[np.argsort(order)]


def grow(array: Array, size: int) -> Array:
    """With rows of 0 up to that size, and so aligned that a processor device need not copy it."""
    length = size * math.prod(array.shape[1:]) * array.dtype.itemsize
    memory = np.zeros(length + ALIGNMENT, np.uint8)
    aligned = memory[-memory.ctypes.data % ALIGNMENT :][:length]
    grown = aligned.view(array.dtype).reshape(size, *array.shape[1:])
    grown[: len(array)] = array
    return grown


def padded_schedule(schedule: Array, size: int) -> Array:
    full = grow(schedule, size // (schedule.shape[1] - 1))
    full[len(schedule) :, 0] = -1
    return full
