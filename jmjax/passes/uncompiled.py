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
from jmjax.numerics.backend import on_processor
from jmjax.passes.kernel import Anchored, Batch, Task, score_rows, side_by_side
from jmjax.passes.objective import Finish, Objective, as_it_is, fill
from jmjax.passes.problem import Problem

MOST_SUBJECTS, MOST_EFFECTS = 4096, 6  # with more, compiled passes soon make up the time
WORTH_THREADS = 1e6  # nodes in a pass; with fewer, threads only take turns at the interpreter


def needs_no_compiling(problem: Problem, quadrature: Quadrature) -> bool:
    """Whether passes can be made in NumPy, and are too light to repay compiling them.

    That depends on nothing but the problem, so a fit always gives the same digits.
    """
    density = problem.density
    if problem.size > MOST_SUBJECTS or density.dimension > MOST_EFFECTS or not on_processor():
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

    def run(
        self,
        task: Task,
        params: ParameterVector | Anchored,
        levels: Levels,
        modes: Modes,
        finish: Finish = as_it_is,
    ) -> PyTree:
        if task is not score_rows or isinstance(params, Anchored):
            return super().run(task, params, levels, modes, finish)
        return self.integrals(side_by_side, params, levels, modes, finish)

    def integrals(
        self,
        result: Callable[[ChunkIntegral], Array],
        rooted: ParameterVector,
        levels: Levels,
        modes: Modes,
        finish: Finish = as_it_is,
    ) -> PyTree:
        """Like `run`, for any `result` that has a row for each of a chunk's."""

        def one(batch: Batch) -> PyTree:
            prepared, own = Objective.for_kernel(self, batch), levels[batch.rows]
            guesses = np.ascontiguousarray(modes[batch.rows].T, self.dtype)
            wanted = (own >= 0) | (np.arange(len(own)) == 0)
            if not wanted.all():
                prepared = jax.tree.map(lambda x: x.T.compress(wanted, -1).T, prepared)
                guesses, own = guesses.compress(wanted, -1), own[wanted]
            inputs = rooted.astype(self.dtype), prepared, guesses, np.maximum(own, 0)
            found = integrate_chunk(self._rooted, self.quadrature, *inputs)
            assert found is not None
            rows = result(found).astype(float, copy=False)
            return finish(batch, rows if wanted.all() else rows[np.cumsum(wanted) - 1])

        return one(self.batches[0]) if len(self.batches) == 1 else fill(one, self.batches)
