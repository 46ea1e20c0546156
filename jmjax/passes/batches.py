"""A cohort's rows, prepared and cut into batches.

A batch has a fixed size, and is cut in turn into chunks that share a quadrature rule. So memory
follows the chunk, and the kernel's shape does not depend on the number of subjects.
"""

from functools import partial

import jax
import numpy as np

from jmjax.integrate.on_axes import CHUNK
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.given_centre import GivenCentre
from jmjax.numerics.arrays import (
    Array,
    PyTree,
)
from jmjax.numerics.backend import HOST, Backend, concatenate, in_threads, take
from jmjax.numerics.devices import device_memory, on_processor
from jmjax.passes.kernel import (
    Batch,
    Unprepared,
    chunk_size,
    grow,
)
from jmjax.passes.problem import Group, Problem
from jmjax.passes.rows import Rows

BATCH = 2048  # rows in one call of the kernel, unless they would pass the next limit
BATCH_BYTES = 2**25
KEPT_BYTES = 2**29  # of what is prepared; a larger cohort is prepared afresh within the kernel
SMALL = 512  # rows that are cheaper to prepare at once than to measure first


class Batched:
    """`chunk` is how many rows a pass works on at once, or None to suit the device. Unless it is to
    `keep` them, each batch's arrays are made afresh at each pass."""

    backend: Backend = HOST
    may_prepare_in_kernel = True

    def __init__(self, problem: Problem, rule: TimeRule, chunk: int | None, keep: bool) -> None:
        self.problem, self.rule, self.chunk, self.keep = problem, rule, chunk, keep
        self.xp = xp = self.backend.xp
        self.dtype = problem.dtype
        self.batches: list[Batch] = []
        self.row_bytes = 0  # the most that is prepared for a row
        rows_of_groups, classes = [], problem.density.classes
        designs: list[Array] = []
        for group in problem.groups:
            signs, rows = zip(*problem.density.rows(group.subjects), strict=True)
            self._add(group, concatenate(rows), len(signs) * len(group))
            rows_of_groups += [
                Rows(sign * group.weight, group.index, group.cluster) for sign in signs
            ]
            if classes is not None:
                designs += map(classes.design_of, rows)
        self.membership: PyTree = concatenate(designs) if designs else None  # each row's design
        self.rows = Rows(*map(xp.concatenate, zip(*rows_of_groups, strict=True)))

    @property
    def _layered(self) -> bool:
        """Whether a layer may change what is prepared, which must then be at hand."""
        density = self.problem.density
        return density.jumps is not None or isinstance(density, GivenCentre)

    def place(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree)

    def _add(self, group: Group, rows: PyTree, count: int) -> None:
        # A sample gives the batches' size. For a small group it is the whole one, made only once.
        sample = self._prepare(group, rows, 0, count if count <= SMALL else 1)
        chunk, size = self._sizes(sample, count)
        room = KEPT_BYTES if on_processor() else device_memory() // 4
        afresh = self.row_bytes * count > room and self.may_prepare_in_kernel and not self._layered
        first = self._next_row

        def prepared(start: int) -> PyTree:
            if afresh:
                own, checks = take(rows, slice(start, start + size)), np.full(size, self.rule.check)
                rule = self.rule._replace(check=False, capacity=group.capacity)
                return self._stored(Unprepared(own, checks, rule), size)
            made = sample if count <= min(SMALL, size) else self._prepare(group, rows, start, size)
            return self._stored(made, size)

        def batch(start: int) -> Batch:
            own = prepared(start) if self.keep else partial(prepared, start)
            return Batch(own, slice(first + start, first + min(start + size, count)), size, chunk)

        self.batches += in_threads(batch, range(0, count, size))

    def _stored(self, prepared: PyTree, size: int) -> PyTree:
        """A batch's arrays, as they are kept between passes."""
        return self.place(jax.tree.map(partial(grow, size=size), prepared))

    def for_kernel(self, batch: Batch) -> PyTree:
        """A batch's arrays, padded to the kernel's one shape."""
        return batch.prepared if self.keep else batch.prepared()

    def _prepare(self, group: Group, rows: PyTree, start: int, size: int) -> PyTree:
        rule = self.rule._replace(capacity=group.capacity)
        prepared = self.problem.density.prepare(take(rows, slice(start, start + size)), rule)
        return jax.tree.map(np.asarray, prepared)

    @property
    def _next_row(self) -> int:
        return self.batches[-1].rows.stop if self.batches else 0

    def _sizes(self, sample: PyTree, count: int) -> tuple[int, int]:
        """Of the chunks and the batches for that many rows, given what is prepared for some."""
        row_bytes = max(
            sum(x.size * x.dtype.itemsize // len(x) for x in jax.tree.leaves(sample)), 1
        )
        self.row_bytes = max(self.row_bytes, row_bytes)
        chunk = self.chunk or chunk_size(self.problem.density, row_bytes)
        size = min(BATCH, 1 << max(BATCH_BYTES // row_bytes, 1).bit_length() - 1)
        chunk = min(chunk, max(1 << (count - 1).bit_length(), CHUNK))
        return chunk, max(size // chunk, 1) * chunk
