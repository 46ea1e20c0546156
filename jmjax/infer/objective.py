"""Each subject's marginal log-likelihood and score, from one compiled kernel.

A cohort is cut into slabs of a fixed size, and a slab into chunks that share a quadrature rule.
Memory follows the chunk, and the kernel's shape does not depend on the number of subjects.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.infer.problem import Group, Problem
from jmjax.integrate.lanes import integrate_lanes
from jmjax.integrate.quadrature import Ladder
from jmjax.model.density import Density, TimeRule
from jmjax.numerics.backend import (
    HOST,
    Array,
    Backend,
    Compiled,
    PyTree,
    concatenate,
    cores,
    in_threads,
    in_worker,
    namespace,
    segment_sum,
    take,
)
from jmjax.numerics.static import Static, arrays_of

CHUNK = 32
SLAB = 2048
SLAB_BYTES = 2**25
KEPT_SLABS = 4
SMALL = 512  # rows
WORTH_SHARING = 5e5  # nodes in a pass; waking a thread costs more than a lighter one

Task = Callable[[Density, Ladder, Array, PyTree, Array, Array], PyTree]


class Evaluation(NamedTuple):
    """One pass over the rows. A row is one integral: a subject has one, or two if truncated."""

    values: Array  # [rows], signed
    scores: Array  # [rows, coordinates], signed
    modes: Array  # [rows, effects], and under a wall one more column: how close the row is to it


class Slab(NamedTuple):
    design: PyTree
    rows: slice  # of the cohort; the design may have spare rows after these
    size: int  # with those
    chunk: int

    @classmethod
    def of(cls, design: PyTree, start: int, stop: int, size: int) -> "Slab":
        return cls(design, slice(start, stop), size, min(CHUNK, size))


Finish = Callable[[Slab, Array], PyTree]


def as_it_is(slab: Slab, results: Array) -> Array:
    return results


def score(
    density: Density, ladder: Ladder, params: Array, designs: PyTree, guesses: Array, level: Array
) -> Array:
    """For each row of a chunk: its log integral, its gradient in the parameters and its mode."""
    guesses, rest = jnp.split(guesses, [len(density.effects)], 1)
    lanes = None if ladder.exact else density.in_lanes(params, designs)
    if lanes is not None:
        value, slope, mode = integrate_lanes(lanes, ladder, guesses.T, level)
        value, gradient = lanes.finish(value, slope)
        return jnp.concatenate([value[None], gradient, mode]).T

    def row(design: PyTree, guess: Array) -> Array:
        (value, mode), gradient = jax.value_and_grad(
            lambda p: tuple(ladder.integrate(density.integrand(p, design), guess, level)),
            has_aux=True,
        )(params)
        return jnp.concatenate([value[None], gradient, mode])

    return jnp.concatenate([jax.vmap(row)(designs, guesses), rest], 1)


def _sweep(
    task: Task,
    static: Static,
    arrays: list[Array],
    design: PyTree,
    params: Array,
    guesses: Array,
    plan: Array,
) -> Array:
    """Run a task on chunks of rows. A line of `plan` is a level and then the rows; the first line
    with level -1 ends the plan."""
    density, ladder = static.combine(arrays)

    @jax.jit  # traced once, for its shape and for the loop
    def run(line: Array) -> Array:
        def gather(x: Array) -> Array:
            return x.at[line[1:]].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return task(density, ladder, params, jax.tree.map(gather, design), gather(guesses), line[0])

    like = jax.eval_shape(run, plan[0])
    results = jnp.zeros((len(plan), *like.shape), like.dtype)

    def store(k: Array, results: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(results, run(plan[k]), k, 0)

    return jax.lax.fori_loop(0, jnp.sum(plan[:, 0] >= 0), store, results)


sweep_kernel = Compiled(_sweep, static_argnums=(0, 1))


def plan_chunks(slab: Slab, levels: Array, dear: Array = None) -> tuple[Array, Array]:
    """A slab's rows in chunks from the highest level down, and that order.

    Within a level they go by how `dear` they are, from 0 to 1, as one makes its whole chunk so.
    """
    xp, levels = namespace(levels, dear), levels[slab.rows]
    rank = levels if dear is None else levels + dear[slab.rows]
    order = xp.argsort(-rank, stable=True).astype(np.int32)
    slots = np.arange(len(levels) + -len(levels) % slab.chunk).reshape(-1, slab.chunk)
    rows = order[np.minimum(slots, len(levels) - 1)]
    return xp.concatenate([levels[rows[:, :1]].astype(np.int32), rows], 1), order


_prior_slope = Compiled(jax.value_and_grad(lambda free, prior: -prior(free)))


class Objective:
    """A problem made ready for many passes, on the host or under a trace.

    Unless it is to `keep` them, it makes each slab's design afresh at each pass.
    """

    def __init__(
        self, problem: Problem, ladder: Ladder, backend: Backend, rule: TimeRule, keep: bool = True
    ) -> None:
        self.keep = keep
        self.problem, self.ladder, self.backend, self.rule = problem, ladder, backend, rule
        self.xp = xp = backend.xp
        self.dtype = problem.dtype
        model = (problem.density, ladder)
        self.structure = Static(model)
        self.arrays = self.place(arrays_of(model))
        self.slabs: list[Slab] = []
        self._row_bytes = 0
        weights, owners = [], []
        for group in problem.groups:
            signs, rows = zip(*problem.density.rows(group.subjects), strict=True)
            self._add(group, concatenate(rows), len(signs) * len(group))
            weights += [sign * group.weight for sign in signs]
            owners += [group.index] * len(signs)
        self._prior_curvature = 0.0 if problem.prior is None else self._bend_of_prior()
        self.weight, self.owner = xp.concatenate(weights), xp.concatenate(owners)

    def place(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree) if self.backend is HOST else tree

    def _add(self, group: Group, rows: PyTree, count: int) -> None:
        first = self.slabs[-1].rows.stop if self.slabs else 0
        if self.backend is not HOST:
            whole = self.problem.density.prepare(rows, self.rule._replace(capacity=group.capacity))
            self.slabs.append(Slab.of(whole, first, first + count, count))
            return
        # A design gives the slabs' size. For a small group it is the whole one, made only once.
        sample = self._design(group, rows, 0, count if count <= SMALL else 1)
        size = self._slab_size(sample)

        def design(start: int) -> PyTree:
            made = sample if count <= min(SMALL, size) else self._design(group, rows, start, size)
            return jax.tree.map(partial(grow, size=size), made)

        def slab(start: int) -> Slab:
            own = self.place(design(start)) if self.keep else partial(design, start)
            return Slab.of(own, first + start, first + min(start + size, count), size)

        self.slabs += in_threads(slab, range(0, count, size))

    def _design(self, group: Group, rows: PyTree, start: int, size: int) -> PyTree:
        rule = self.rule._replace(capacity=group.capacity)
        design = self.problem.density.prepare(take(rows, slice(start, start + size)), rule)
        return jax.tree.map(np.asarray, design)

    def _slab_size(self, sample: PyTree) -> int:
        row_bytes = max(sum(x[:1].nbytes for x in jax.tree.leaves(sample)), 1)
        self._row_bytes = max(self._row_bytes, row_bytes)
        return min(SLAB, 1 << max(SLAB_BYTES // row_bytes, 1).bit_length() - 1)

    def with_rule(self, rule: TimeRule) -> "Objective":
        # A rule that only checks another has a pass or two, and is not worth much memory.
        keep = not rule.check or self.backend is not HOST or len(self.slabs) <= KEPT_SLABS
        return Objective(self.problem, self.ladder, self.backend, rule, keep)

    @cached_property
    def checker(self) -> "Objective":
        """The same, with the time rule that measures this one's error.

        A rule coarser than the usual one has too few points to check itself, so that one does.
        """
        return self.with_rule(TimeRule(max(self.rule.level, 0), check=self.rule.level >= 0))

    def with_problem(self, problem: Problem) -> "Objective":
        """The same cohort, with other priors or starting values."""
        other = copy.copy(self)
        other.problem = problem
        other._prior_curvature = 0.0 if problem.prior is None else other._bend_of_prior()
        vars(other).pop("checker", None)
        return other

    def work(self, levels: Array) -> float:
        """Roughly, a pass's nodes over effects times its nodes over time."""
        nodes = (self.ladder.cost(levels) + 20) * (levels >= 0)  # the mode costs about 20
        return float(np.sum(nodes)) * self._row_bytes / 120

    def dear(self, modes: Array) -> Array:
        return modes[:, -1] if self.problem.density.walled else None

    def first_levels(self) -> Array:
        return self.xp.zeros(len(self.weight), np.int32)

    def first_modes(self) -> Array:
        return self.xp.zeros(
            (len(self.weight), len(self.problem.effects) + self.problem.density.walled), self.dtype
        )

    def run(
        self, task: Task, params: Array, levels: Array, modes: Array, finish: Finish = as_it_is
    ) -> PyTree:
        """A task's result for each row, at that row's level or the highest in its chunk.

        Each slab's results go through `finish` while they are still in the cache.
        Rows at level -1 are not wanted, and their results mean nothing.
        """
        xp = self.xp
        host = self.backend is HOST

        def one(slab: Slab, ways: int = 1) -> PyTree:
            plan, order = plan_chunks(slab, levels, self.dear(modes) if task is score else None)
            sweep = partial(
                sweep_kernel.on(self.backend),
                task,
                self.structure,
                self.arrays,
                slab.design if self.keep else slab.design(),
                params,
            )
            guesses = modes[slab.rows]
            results = (
                _share(sweep, guesses, plan, slab.size, ways) if host else sweep(guesses, plan)
            )
            return finish(slab, results.reshape(-1, *results.shape[2:])[xp.argsort(order)])

        if not host:
            return concatenate([one(slab) for slab in self.slabs])
        if len(self.slabs) >= 2 * cores():
            return _fill(one, self.slabs)
        ways = cores() if self.work(levels) > WORTH_SHARING else 1
        return concatenate([one(slab, ways) for slab in self.slabs])

    def __call__(self, free: Array, levels: Array, modes: Array) -> Evaluation:
        xp = self.xp
        params, jacobian = self.problem.coordinates.linearise(free)

        def finish(slab: Slab, results: Array) -> Evaluation:
            signed, found = results[:, : 1 + len(params)], results[:, 1 + len(params) :]
            weight = self.weight[slab.rows, None]
            if self.backend is not HOST or np.any(weight != 1):
                signed = xp.where(weight == 0, 0, signed) * weight
            # A coordinate out of range, such as an impossible held covariance, has no likelihood.
            return Evaluation(signed[:, 0] + 0 * xp.sum(params), signed[:, 1:] @ jacobian, found)

        return self.run(score, params, levels, modes, finish)

    def by_subject(self, rows: Array) -> Array:
        """Add up each subject's rows, and put the subjects in the cohort's order."""
        return segment_sum(rows, self.owner, self.problem.size)

    def outer(self, scores: Array) -> Array:
        """The outer product of the subjects' scores."""
        if len(scores) > self.problem.size:
            scores = self.by_subject(scores)
        return scores.T @ scores

    def ridge(self, free: Array) -> tuple[Array, Any, Any]:
        """The smooth penalty, or minus the log prior, with its gradient and rough curvature."""
        problem, rows = self.problem, self.problem.penalties.rows
        parts: Any = [self.xp.zeros((), self.dtype), 0.0, 0.0]
        if rows is not None:
            residual = rows @ problem.coordinates.natural(free)
            drives = np.array(problem.coordinates.source)[:, None] == np.arange(len(free))
            columns = rows @ drives.astype(self.dtype)
            parts = [residual @ residual / 2, residual @ columns, columns.T @ columns]
        if problem.prior is not None:
            own = (*self._prior(free), self._prior_curvature)
            parts = [a + b for a, b in zip(parts, own, strict=True)]
        return tuple(parts)

    def _prior(self, free: Array) -> tuple[Array, Array]:
        found = _prior_slope.on(self.backend)(free, self.problem.prior)
        return self.xp.asarray(found[0]), self.xp.asarray(found[1])

    def _bend_of_prior(self) -> Array:
        """Along each coordinate, at the start. It only guides the first steps."""
        start, step = (
            self.problem.initial,
            1e-3 * np.eye(len(self.problem.initial), dtype=self.dtype),
        )
        slopes = self.backend.each(
            lambda h: self._prior(start + h)[1], np.vstack([step, 0 * step[0]])
        )
        return self.xp.diag(self.xp.abs(self.xp.diagonal(slopes[:-1] - slopes[-1]))) / 1e-3


def _fill(results_of: Callable[[Slab], PyTree], slabs: list[Slab]) -> PyTree:
    """Many slabs' results, written in place: fresh memory is a large part of a large pass."""

    def write(slab: Slab, results: PyTree) -> None:
        jax.tree.map(lambda to, own: np.copyto(to[slab.rows], own), whole, results)

    first = results_of(slabs[0])
    whole = jax.tree.map(lambda x: np.empty((slabs[-1].rows.stop, *x.shape[1:])), first)
    write(slabs[0], first)
    in_threads(lambda slab: write(slab, results_of(slab)), slabs[1:])
    return whole


def _share(sweep: Callable[..., Array], guesses: Array, plan: Array, size: int, ways: int) -> Array:
    """Deal a slab's chunks out to threads, each with the plan padded to the kernel's one shape."""
    guesses, ways = grow(guesses, size), 1 if in_worker() else min(ways, len(plan))

    def part(way: int) -> Array:
        lines = plan[way::ways]
        return np.asarray(sweep(guesses, padded_plan(lines, size)))[: len(lines)]

    parts = in_threads(part, range(ways))
    results = np.empty((len(plan), *parts[0].shape[1:]))
    for way, own in enumerate(parts):
        results[way::ways] = own
    return results


def grow(array: Array, size: int) -> Array:
    grown = np.zeros((size, *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown


def padded_plan(plan: Array, size: int) -> Array:
    full = grow(plan, size // (plan.shape[1] - 1))
    full[len(plan) :, 0] = -1
    return full
