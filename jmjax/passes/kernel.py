"""The compiled kernel: a task, run on a batch of rows a chunk at a time."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.chunks import ChunkIntegral, integrate_chunk
from jmjax.integrate.conditioning import integrand_of
from jmjax.integrate.mode import find_peak
from jmjax.integrate.on_axes import CHUNK
from jmjax.integrate.quadrature import Quadrature
from jmjax.integrate.several_modes import find_hills
from jmjax.model.density import Density
from jmjax.model.events.timegrid import TimeRule
from jmjax.numerics.arrays import Array, Index, Levels, ParameterVector, PyTree
from jmjax.numerics.backend import Compiled, namespace
from jmjax.numerics.record import Record, static
from jmjax.numerics.static import Static

IRREGULAR_CHUNK = 4  # where a few rows may need a rule a hundred times as fine as the rest
MOST_POINTS = 16  # of the parameters, in one call of the kernel

Task = Callable[[Density, Quadrature, Array, PyTree, Array, Array], PyTree]


class Anchored(NamedTuple):
    """A rooted vector, and the one at which the rules are placed: see `Quadrature.scored`."""

    params: ParameterVector
    anchor: ParameterVector


class Several(NamedTuple):
    """Rooted vectors, which the kernel takes in turn on each chunk while that is in the cache.

    Their number is a run-time value, so the kernel for one also serves for many.
    """

    vectors: Float[Array, "most parameters"]
    wanted: Index  # how many of them; the rest are padding

    @classmethod
    def of(cls, vectors: Float[Array, "points parameters"]) -> "Several":
        return cls(grow(vectors, MOST_POINTS), np.int32(len(vectors)))


class Unprepared(Record):
    """Rows that the kernel prepares as it goes. That is slower, but takes far less memory."""

    subjects: PyTree
    rule: TimeRule = static()


class Batch(NamedTuple):
    prepared: PyTree
    rows: slice  # of the cohort; what is prepared may have spare rows after these
    size: int  # with those
    chunk: int

    @classmethod
    def of(cls, density: Density, prepared: PyTree, start: int, stop: int, size: int) -> "Batch":
        chunk = CHUNK if density.is_regular else IRREGULAR_CHUNK
        return cls(prepared, slice(start, stop), size, min(chunk, size))


def score_rows(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector | Anchored,
    prepared_rows: PyTree,
    guesses: Array,
    level: Index,
) -> Array:
    """For each row of a chunk: its log integral, its gradient in a rooted vector and its mode."""
    density = density.rooted()
    params, anchor = params if isinstance(params, Anchored) else (params, None)
    if not quadrature.orders and (
        found := integrate_chunk(density, quadrature, params, prepared_rows, guesses.T, level)
    ):
        return side_by_side(found)
    guesses, rest = jnp.split(guesses, [density.axes], 1)

    def row(prepared: PyTree, guess: Array) -> Array:
        at = partial(integrand_of, density, prepared=prepared)
        (value, mode), gradient = quadrature.scored(at, params, anchor, guess, level)
        return jnp.concatenate([value[None], gradient, mode])

    return jnp.concatenate([jax.vmap(row)(prepared_rows, guesses), rest], 1)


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


def side_by_side(found: ChunkIntegral) -> Array:
    """As `score_rows` gives them."""
    parts = [found.log_value[None], found.score, found.modes]
    return namespace(*parts).concatenate(parts).T


def _sweep(
    task: Task,
    structure: Static,
    arrays: list[Array],
    prepared: PyTree,
    params: ParameterVector | Anchored | Several,
    guesses: jax.Array,
    schedule: Array,
) -> Array:
    """Run a task on chunks of rows. A line of `schedule` is a level and then the rows; the first
    line with level -1 ends the schedule.

    There is room for a result for each line. Given `Several` vectors, each line has that many in a
    row, so the schedule must end in time for them all to fit.
    """
    density, quadrature = structure.combine(arrays)

    @jax.jit  # each of these two is traced once, for its shape and for the loop
    def load(line: Array) -> PyTree:
        def gather(x: jax.Array) -> Array:
            return x.at[line[1:]].get(mode="promise_in_bounds", wrap_negative_indices=False)

        rows = jax.tree.map(gather, prepared)
        if isinstance(rows, Unprepared):
            rows = density.prepare(rows.subjects, rows.rule)
        return rows, gather(guesses)

    @jax.jit
    def run(params: PyTree, chunk: PyTree, level: Array) -> Array:
        return task(density, quadrature, params, chunk[0], chunk[1], level)

    def store(k: Array, results: Array) -> Array:
        chunk, level = load(schedule[k]), schedule[k, 0]
        if not isinstance(params, Several):
            return jax.lax.dynamic_update_index_in_dim(results, run(params, chunk, level), k, 0)
        # The parts want the rows on the last axis. Moved there now, they move once for all points.
        turned = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), chunk)

        def at_point(j: Array, results: Array) -> Array:
            chunk = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), turned)
            found = run(params.vectors[j], chunk, level)
            return jax.lax.dynamic_update_index_in_dim(results, found, k * params.wanted + j, 0)

        return jax.lax.fori_loop(0, params.wanted, at_point, results)

    first = params.vectors[0] if isinstance(params, Several) else params
    like = jax.eval_shape(run, first, jax.eval_shape(load, schedule[0]), schedule[0, 0])
    results = jnp.zeros((len(schedule), *like.shape), like.dtype)
    return jax.lax.fori_loop(0, jnp.sum(schedule[:, 0] >= 0), store, results)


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


def grow(array: Array, size: int) -> Array:
    grown = np.zeros((size, *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown


def padded_schedule(schedule: Array, size: int) -> Array:
    full = grow(schedule, size // (schedule.shape[1] - 1))
    full[len(schedule) :, 0] = -1
    return full
