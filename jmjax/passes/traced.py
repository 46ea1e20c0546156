"""Passes under a trace, where a group of subjects is one batch and nothing leaves the device."""

import copy
from functools import cached_property

import jax.numpy as jnp

from jmjax.numerics.arrays import Array, Flag, Levels, Modes, PyTree
from jmjax.numerics.backend import TRACED, concatenate
from jmjax.passes.kernel import (
    Batch,
    Given,
    Task,
    in_order,
    schedule_chunks,
    score_rows,
    sweep_kernel,
)
from jmjax.passes.objective import Finish, Objective
from jmjax.passes.problem import Group
from jmjax.passes.threads import joined


class Traced(Objective):
    backend = TRACED
    may_refine_time = has_idle_cores = False
    _checks: Flag | bool = False  # whether to read the second half of what is prepared

    def place(self, tree: PyTree) -> PyTree:
        return tree

    def _add(self, group: Group, rows: PyTree, count: int) -> None:
        whole = self.problem.density.prepare(rows, self.rule._replace(capacity=group.capacity))
        chunk, first = min(self._sizes(whole, count)[0], count), self._next_row
        self.batches.append(Batch(whole, slice(first, first + count), count, chunk))

    @cached_property
    def checker(self) -> Objective:
        return self.with_rule(self.rule._replace(check=True))

    def with_checks(self) -> Objective:
        """The two rules over time have the same shapes, so one copy of the pass serves both."""
        if not self.problem.timed:
            return self
        both, pairs = copy.copy(self), zip(self.batches, self.checker.batches, strict=True)
        both.batches = [
            a._replace(prepared=concatenate([a.prepared, b.prepared])) for a, b in pairs
        ]
        return both

    def checking(self, wanted: Flag) -> Objective:
        other = copy.copy(self)
        other._checks = wanted
        return other

    def sweep(
        self, task: Task, params: Given, levels: Levels, modes: Modes, finish: Finish
    ) -> tuple[PyTree, Array]:
        """A loop of unknown length is slow on an accelerator, and under `vmap` it copies all its
        results at each turn. So rows that are not wanted are run too, at the coarsest rule."""
        costly = self.costly(modes) if task is score_rows else None

        def one(batch: Batch) -> tuple[PyTree, Array]:
            schedule, order = schedule_chunks(batch, levels, costly)
            fixed = task, self.structure, self.arrays, batch.prepared, params
            shift = jnp.int32(batch.size * self._checks)
            results, total = sweep_kernel.nested(*fixed, modes[batch.rows], schedule, shift)
            return finish(batch, in_order(results, order)), total

        return joined([one(batch) for batch in self.batches])
