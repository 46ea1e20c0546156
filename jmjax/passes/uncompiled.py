"""Passes in NumPy, for a model whose parts can all give their chunk forms that way.

Such a pass takes up to twice as long as a compiled one, but the first has nothing to wait for.
"""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np

from jmjax.integrate.chunks import ChunkIntegral, integrate_chunk
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.density import Density
from jmjax.model.structure import side_by_side_in_memory
from jmjax.numerics.arrays import Array, Levels, Modes, ParameterVector, PyTree
from jmjax.numerics.backend import in_threads
from jmjax.numerics.devices import on_processor
from jmjax.passes.kernel import (
    Anchored,
    Batch,
    Given,
    Informed,
    Task,
    asks_information,
    expected_rows,
    informed_rows,
    score_rows,
    side_by_side,
)
from jmjax.passes.objective import Finish, Objective, as_it_is
from jmjax.passes.problem import Problem
from jmjax.passes.threads import fill, joined

MOST_SUBJECTS, MOST_EFFECTS = 4096, 6  # with more, compiled passes soon make up the time
MOST_INFORMED = 2**14  # subjects, if an exact Hessian saves most passes and is long to compile
SLICE_BYTES = 2**21  # of what is prepared for the rows whose information is found at once
LEAST_SLICE = 100  # rows; with fewer, Python takes longer than the arithmetic
MANY_BATCHES = 16  # for a pass's results to be worth writing in place
WORTH_THREADS = 1e6  # nodes in a pass; with fewer, threads only take turns at the interpreter


def needs_no_compiling(problem: Problem, quadrature: Quadrature, few_passes: bool) -> bool:
    """Whether passes can be made in NumPy, and are too light to repay compiling them.

    That depends on nothing but the problem, so a fit always gives the same digits.
    """
    density = problem.density
    few = few_passes or problem.size <= MOST_SUBJECTS and density.dimension <= MOST_EFFECTS
    informed = density.gives_information and density.classes is None
    if not (few or informed and problem.size <= MOST_INFORMED) or not on_processor():
        return False
    if not all(part.in_numpy and not part.has_own_code for part in density.parts):
        return False
    nested = quadrature.inner is not None and not density.has_boundary
    return density.axes > 0 and not quadrature.orders and (density.near_normal or nested)


class Uncompiled(Objective):
    """Other tasks than the score still go to the compiled kernel."""

    may_prepare_in_kernel = False

    def _stored(self, prepared: PyTree, size: int) -> PyTree:
        return side_by_side_in_memory(prepared)

    @cached_property
    def _padded(self) -> dict[int, PyTree]:
        return {}

    @cached_property
    def _rooted(self) -> Density:
        return self.problem.density.one_class.rooted()

    def for_kernel(self, batch: Batch) -> PyTree:
        if (padded := self._padded.get(batch.rows.start)) is None:
            padded = super()._stored(super().for_kernel(batch), batch.size)
            if self.keep:
                self._padded[batch.rows.start] = padded
        return padded

    def map(self, function: Callable[[Array], PyTree], points: Array, levels: Levels) -> PyTree:
        light = self.problem.density.near_normal and self.work(levels) < WORTH_THREADS
        return (self.backend.each if light else self.backend.map)(function, points)

    def sweep(
        self, task: Task, params: Given, levels: Levels, modes: Modes, finish: Finish
    ) -> tuple[PyTree, Array]:
        if isinstance(params, Informed) and asks_information(params):
            return self._with_information(params, levels, modes, finish)
        if isinstance(params, Informed):
            params, modes = params.params, modes[:, :-1]
        elif task not in (score_rows, expected_rows) or isinstance(params, Anchored):
            return super().sweep(task, params, levels, modes, finish)
        return self.integrals(
            lambda x, _: side_by_side(x, task is expected_rows), params, levels, modes, finish
        ), np.zeros(0)

    def _with_information(
        self, given: Informed, levels: Levels, guesses: Array, finish: Finish
    ) -> tuple[PyTree, Array]:
        """In slices that fit the cache, each of whose rows share the rule for the information."""
        given = given._replace(params=given.params.astype(self.dtype))
        least = max(SLICE_BYTES // self.row_bytes, LEAST_SLICE)

        def one(batch: Batch) -> tuple[PyTree, Array]:
            prepared, own = Objective.for_kernel(self, batch), levels[batch.rows]
            rules, weighted = np.minimum(own, given.finest), guesses[batch.rows].astype(self.dtype)
            alike = (np.flatnonzero(rules == each) for each in np.unique(rules))
            slices = [x for rows in alike for x in np.array_split(rows, len(rows) // least or 1)]

            def part(rows: Array) -> tuple[Array, Array]:
                chunk = jax.tree.map(lambda x: x.T.take(rows, -1).T, prepared)
                inputs = given, chunk, weighted[rows], own[rows]
                return informed_rows(self.problem.density, self.quadrature, *inputs)

            results, total = joined(in_threads(part, slices))
            return finish(batch, results[np.argsort(np.concatenate(slices))].astype(float)), total

        return joined([one(batch) for batch in self.batches])

    def integrals(
        self,
        result: Callable[[ChunkIntegral, Batch], Array],
        rooted: ParameterVector,
        levels: Levels,
        modes: Modes,
        finish: Finish = as_it_is,
    ) -> PyTree:
        """Like `run`, for any `result` that has a row for each of a chunk's."""

        def one(batch: Batch) -> tuple[PyTree, Array]:
            prepared, own = Objective.for_kernel(self, batch), levels[batch.rows]
            guesses = np.ascontiguousarray(modes[batch.rows].T, self.dtype)
            # Nested rules skip the unwanted rows themselves, as their shapes depend on every row.
            nested = not self.problem.density.near_normal
            wanted = (own >= 0) | (np.arange(len(own)) == 0) | nested
            if not wanted.all():
                prepared = jax.tree.map(lambda x: x.T.compress(wanted, -1).T, prepared)
                guesses, own = guesses.compress(wanted, -1), own[wanted]
            inputs = rooted.astype(self.dtype), prepared, guesses, own
            found = integrate_chunk(self._rooted, self.quadrature, *inputs)
            assert found is not None
            rows = result(found, batch).astype(float, copy=False)
            return finish(batch, rows if wanted.all() else rows[np.cumsum(wanted) - 1]), np.zeros(0)

        if len(self.batches) < MANY_BATCHES:
            return joined(in_threads(one, self.batches))[0]
        return fill(one, self.batches)[0]
