"""Sharing a pass among the host's threads, and putting its results together."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jmjax.numerics.arrays import Array, PyTree
from jmjax.numerics.backend import concatenate, in_threads
from jmjax.passes.kernel import Batch, grow, padded_schedule


def joined(parts: Sequence[tuple[PyTree, Array]]) -> tuple[PyTree, Array]:
    """Batches' results for their rows, end to end, and the sum of their totals."""
    rows, totals = zip(*parts, strict=True)
    return concatenate(rows), sum(totals[1:], totals[0])


def fill(
    results_of: Callable[[Batch], tuple[PyTree, Array]], batches: list[Batch]
) -> tuple[PyTree, Array]:
    """Like `joined`, but written in place: fresh memory is a large part of a large pass."""

    def write(batch: Batch, results: tuple[PyTree, Array]) -> Array:
        jax.tree.map(lambda to, own: np.copyto(to[batch.rows], own), whole, results[0])
        return results[1]

    first = results_of(batches[0])
    whole = jax.tree.map(lambda x: np.empty((batches[-1].rows.stop, *x.shape[1:])), first[0])
    totals = in_threads(lambda batch: write(batch, results_of(batch)), batches[1:])
    return whole, sum(totals, write(batches[0], first))


def dealt_out(
    kernel: Callable[..., PyTree], guesses: Array, schedule: Array, size: int, ways: int
) -> tuple[Array, Array]:
    """Deal a batch's chunks out to threads, each share padded to the kernel's one shape."""
    guesses, ways = grow(guesses, size), min(ways, len(schedule))

    def part(way: int) -> tuple[Array, Array]:
        results, total = kernel(guesses, padded_schedule(lines := schedule[way::ways], size))
        return np.asarray(results, float)[: len(lines)], np.asarray(total, float)

    if ways == 1:
        return part(0)
    parts, totals = zip(*in_threads(part, range(ways)), strict=True)
    results = np.empty((len(schedule), *parts[0].shape[1:]))
    for way, own in enumerate(parts):
        results[way::ways] = own
    return results, np.sum(totals, 0)
