"""Each subject's marginal log-likelihood and score, from one compiled kernel.

A cohort is cut into batches of a fixed size, and a batch into chunks that share a quadrature rule.
Memory follows the chunk, and the kernel's shape does not depend on the number of subjects.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jmjax.integrate.quadrature import Quadrature
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.subject import CLUSTER, WEIGHT
from jmjax.numerics.arrays import (
    Array,
    FreeMatrix,
    FreeVector,
    Levels,
    Modes,
    ParameterVector,
    PyTree,
)
from jmjax.numerics.backend import (
    HOST,
    Backend,
    Compiled,
    concatenate,
    cores,
    in_threads,
    in_worker,
    on_processor,
    take,
)
from jmjax.numerics.static import Static, arrays_of
from jmjax.passes.kernel import (
    Anchored,
    Batch,
    Several,
    Task,
    Unprepared,
    count_modes,
    grow,
    padded_schedule,
    schedule_chunks,
    score_rows,
    sweep_kernel,
)
from jmjax.passes.over_classes import over_classes
from jmjax.passes.problem import Group, Problem, class_count
from jmjax.passes.rows import Rows

BATCH = 2048  # rows in one call of the kernel, unless they would pass the next limit
BATCH_BYTES = 2**25
KEPT_BYTES = 2**29  # of what is prepared; a larger cohort is prepared afresh within the kernel
KEPT_BATCHES = 4  # a cohort with more does not keep what it prepares for a check
SMALL = 512  # rows that are cheaper to prepare at once than to measure first
COSTLY = 1e6  # nodes over effects and time in a pass, for shortcuts to be worth their set-up
WORTH_SHARING = 5e5  # nodes in a pass; waking a thread costs more than a lighter one
LONGEST_CALL = 2e7  # nodes in a call of the kernel, which an interrupt has to wait for


class Evaluation(NamedTuple):
    """One pass over the rows. A row is one integral: a subject has one, or two if truncated."""

    values: Array  # [rows], signed
    scores: Array  # [rows, coordinates], signed
    modes: Array  # [rows, axes], and under a boundary one more column: how close the row is to it


Finish = Callable[[Batch, Array], PyTree]


def as_it_is(batch: Batch, results: Array) -> Array:
    return results


_prior_slope = Compiled(jax.value_and_grad(lambda free, prior: -prior(free)))


class Objective:
    """A problem made ready for many passes, on the host or under a trace.

    Unless it is to `keep` them, it makes each batch's arrays afresh at each pass.
    """

    may_prepare_in_kernel = True

    def __init__(
        self,
        problem: Problem,
        quadrature: Quadrature,
        backend: Backend,
        rule: TimeRule,
        keep: bool = True,
    ) -> None:
        self.keep = keep
        self._anchor: ParameterVector | None = None
        self.problem, self.quadrature, self.backend, self.rule = problem, quadrature, backend, rule
        self.xp = xp = backend.xp
        self.dtype = problem.dtype
        self.batches: list[Batch] = []
        self._row_bytes = 0
        rows_of_groups, designs, classes = [], [], problem.density.classes
        for group in problem.groups:
            signs, rows = zip(*problem.density.rows(group.subjects), strict=True)
            self._add(group, concatenate(rows), len(signs) * len(group))
            rows_of_groups += [
                Rows(sign * group.weight, group.index, group.cluster) for sign in signs
            ]
            if classes is not None:
                designs += [classes.design(x.covariates, x.start[:, 0]) for x in rows]
        self.membership: PyTree = concatenate(designs) if designs else None  # each row's design
        self._prior_curvature = 0.0 if problem.prior is None else self._bend_of_prior()
        self.rows = Rows(*map(xp.concatenate, zip(*rows_of_groups, strict=True)))

    @cached_property
    def structure(self) -> Static:
        return Static((self.problem.density.one_class, self.quadrature))

    @cached_property
    def arrays(self) -> list[Array]:
        return self.place(arrays_of((self.problem.density.one_class, self.quadrature)))

    def place(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree) if self.backend is HOST else tree

    def _add(self, group: Group, rows: PyTree, count: int) -> None:
        first = self.batches[-1].rows.stop if self.batches else 0
        if self.backend is not HOST:
            whole = self.problem.density.prepare(rows, self.rule._replace(capacity=group.capacity))
            self.batches.append(Batch.of(self.problem.density, whole, first, first + count, count))
            return
        # A sample gives the batches' size. For a small group it is the whole one, made only once.
        sample = self._prepare(group, rows, 0, count if count <= SMALL else 1)
        size = self._batch_size(sample)
        afresh = self._row_bytes * count > KEPT_BYTES and self.may_prepare_in_kernel

        def prepared(start: int) -> PyTree:
            if afresh:
                own = take(rows, slice(start, start + size))
                return self._stored(
                    Unprepared(own, self.rule._replace(capacity=group.capacity)), size
                )
            made = sample if count <= min(SMALL, size) else self._prepare(group, rows, start, size)
            return self._stored(made, size)

        def batch(start: int) -> Batch:
            own = prepared(start) if self.keep else partial(prepared, start)
            return Batch.of(
                self.problem.density, own, first + start, first + min(start + size, count), size
            )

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

    def _batch_size(self, sample: PyTree) -> int:
        row_bytes = max(sum(x[:1].nbytes for x in jax.tree.leaves(sample)), 1)
        self._row_bytes = max(self._row_bytes, row_bytes)
        return min(BATCH, 1 << max(BATCH_BYTES // row_bytes, 1).bit_length() - 1)

    def with_rule(self, rule: TimeRule) -> "Objective":
        # A rule that only checks another has a pass or two, and is not worth much memory.
        keep = not rule.check or self.backend is not HOST or len(self.batches) <= KEPT_BATCHES
        keep |= not on_processor()
        return type(self)(self.problem, self.quadrature, self.backend, rule, keep)

    @cached_property
    def checker(self) -> "Objective":
        """The same, with the time rule that measures this one's error.

        A rule coarser than the usual one has too few points to check itself, so that one does.
        """
        other = self.with_rule(TimeRule(max(self.rule.level, 0), check=self.rule.level >= 0))
        other._anchor = self._anchor
        return other

    def with_problem(self, problem: Problem) -> "Objective":
        """The same cohort, with other priors or starting values."""
        other = copy.copy(self)
        other.problem = problem
        other._prior_curvature = 0.0 if problem.prior is None else other._bend_of_prior()
        vars(other).pop("checker", None)
        return other

    def with_quadrature(self, quadrature: Quadrature) -> "Objective":
        other = copy.copy(self)
        other.quadrature = quadrature
        for made in ("checker", "structure", "arrays"):
            vars(other).pop(made, None)
        return other

    def has_several_modes(self, rooted: ParameterVector) -> bool:
        """On the host: whether any row's posterior has several modes, at a rooted vector."""
        classes, levels = self.problem.density.classes, self.first_levels()
        modes = self.first_modes()[:, : self.problem.density.axes]
        vectors = rooted[None] if classes is None else classes.vectors(rooted)
        counts = (self.run(count_modes, x.astype(self.dtype), levels, modes) for x in vectors)
        return any(np.any(each[self.rows.weight != 0] > 1) for each in counts)

    @property
    def takes_an_anchor(self) -> bool:
        """Whether the rules' places are found by pilots that may meet ragged posteriors."""
        density = self.problem.density
        return not density.is_regular and density.axes > 0 and not self.quadrature.orders

    def anchored(self, free: FreeVector) -> "Objective":
        """The same, but smooth around a point, since the rules are placed as they are there.
        A point of `nan` is no anchor."""
        if not self.takes_an_anchor:
            return self
        other = copy.copy(self)
        other._anchor = self.problem.coordinates.linearise_rooted(free)[0]
        vars(other).pop("checker", None)
        return other

    @property
    def takes_several(self) -> bool:
        """Whether the kernel can score several points at once. That pays where loading a chunk is
        a large part of a pass."""
        plain = type(self) is Objective and self.backend is HOST and on_processor()
        return plain and self.problem.density.near_normal

    def work(self, levels: Levels) -> float:
        """Roughly, a pass's nodes over effects times its nodes over time."""
        nodes = (self.quadrature.cost(levels) + 20) * (levels >= 0)  # the mode costs about 20
        return float(np.sum(nodes)) * class_count(self.problem) * self._row_bytes / 120

    def map(self, function: Callable[[Array], PyTree], points: Array, levels: Levels) -> PyTree:
        """A function that makes a pass at these levels, at each of many points."""
        return self.backend.map(function, points)

    def costly(self, modes: Modes) -> Array | None:
        axes = self.problem.density.axes
        return modes[:, axes :: axes + 1].max(1) if self.problem.density.has_boundary else None

    def first_levels(self) -> Array:
        return self.xp.zeros(len(self.rows.weight), np.int32)

    def first_modes(self) -> Array:
        density = self.problem.density
        width = (density.axes + density.has_boundary) * class_count(self.problem)
        return self.xp.zeros((len(self.rows.weight), width), self.dtype)

    def run(
        self,
        task: Task,
        params: ParameterVector | Anchored,
        levels: Levels,
        modes: Modes,
        finish: Finish = as_it_is,
    ) -> PyTree:
        """A task's result for each row, at that row's level or the highest in its chunk.

        Each batch's results go through `finish` while they are still in the cache.
        Rows at level -1 are not wanted, and their results mean nothing. With latent classes,
        the parameters and the modes are one class's.
        """
        xp = self.xp
        host = self.backend is HOST
        several = task is score_rows and self.takes_several
        given = Several.of(np.asarray(params)[None]) if several else params

        def plan(batch: Batch) -> tuple[Callable[..., Array], Array, Array]:
            """The kernel, short of its guesses and schedule; that schedule; and the rows' order."""
            fixed = task, self.structure, self.arrays, self.for_kernel(batch), given
            costly = self.costly(modes) if task is score_rows else None
            sweep = partial(sweep_kernel.on(self.backend), *fixed)
            return sweep, *schedule_chunks(batch, levels, costly)

        def finished(batch: Batch, results: Array, order: Array) -> PyTree:
            return finish(batch, results.reshape(-1, *results.shape[2:])[xp.argsort(order)])

        def one(batch: Batch, ways: int = 1) -> PyTree:
            (sweep, schedule, order), guesses = plan(batch), modes[batch.rows]
            if not host:
                return finished(batch, sweep(guesses, schedule), order)
            return finished(batch, _share(sweep, guesses, schedule, batch.size, ways), order)

        def launch(batch: Batch) -> tuple[Array, Array]:
            sweep, schedule, order = plan(batch)
            guesses = grow(modes[batch.rows], batch.size)
            return sweep(guesses, padded_schedule(schedule, batch.size)), order

        if not host:
            return concatenate([one(batch) for batch in self.batches])
        if not on_processor():  # the whole pass is queued before the host waits for any of it
            queued = zip(self.batches, jax.device_get(list(map(launch, self.batches))), strict=True)
            return concatenate([finished(b, x.astype(float), order) for b, (x, order) in queued])
        if len(self.batches) >= 2 * cores():
            return fill(one, self.batches)
        work = self.work(levels)
        ways = cores() if work > WORTH_SHARING and not in_worker() else 1
        ways *= 1 + int(work / len(self.batches) / ways / LONGEST_CALL)
        return concatenate([one(batch, ways) for batch in self.batches])

    def __call__(self, free: FreeVector, levels: Levels, modes: Modes) -> Evaluation:
        xp = self.xp
        params, jacobian = self.problem.coordinates.linearise_rooted(free)

        def finish(batch: Batch, results: Array) -> Evaluation:
            signed, found = results[:, : 1 + len(params)], results[:, 1 + len(params) :]
            signed = take(self.rows, batch.rows).weighted(signed)
            # A coordinate out of range, such as an impossible held covariance, has no likelihood.
            return Evaluation(signed[:, 0] + 0 * xp.sum(params), signed[:, 1:] @ jacobian, found)

        anchor = params if self._anchor is None else self._anchor
        anchor = xp.where(xp.any(xp.isnan(anchor)), params, anchor)
        given = Anchored(params, anchor) if self.takes_an_anchor else params
        if (classes := self.problem.density.classes) is None:
            return self.run(score_rows, given, levels, modes, finish)

        def one(given: ParameterVector | Anchored, modes: Modes) -> Array:
            return self.run(score_rows, given, levels, modes)

        found = over_classes(classes, self.backend, one, given, modes, self.membership)
        return finish(self.batches[0]._replace(rows=slice(None)), found)

    def outer(self, scores: Float[Array, "rows coordinates"]) -> FreeMatrix:
        return self.rows.outer(scores, self.problem.size)

    def scatter(self, scores: Float[Array, "rows coordinates"]) -> FreeMatrix:
        groups = self.problem.groups
        plain = not any(group.carries(name) for group in groups for name in (WEIGHT, CLUSTER))
        return (self.rows.outer if plain else self.rows.scatter)(scores, self.problem.size)

    def ridge(self, free: FreeVector) -> tuple[Array, Any, Any]:
        """The smooth penalty, or minus the log prior, with its gradient and rough curvature."""
        problem, rows = self.problem, self.problem.penalties.rows
        parts: Any = [self.xp.zeros((), self.dtype), 0.0, 0.0]
        if rows is not None:
            residual = rows @ problem.coordinates.natural(free)
            columns = rows @ problem.coordinates.plan.drives.astype(self.dtype)
            parts = [residual @ residual / 2, residual @ columns, columns.T @ columns]
        if problem.prior is not None:
            own = (*self._prior(free), self._prior_curvature)
            parts = [a + b for a, b in zip(parts, own, strict=True)]
        return tuple(parts)

    def _prior(self, free: FreeVector) -> tuple[Array, Array]:
        found = _prior_slope.on(self.backend, briefly=True)(free, self.problem.prior)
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


def fill(results_of: Callable[[Batch], PyTree], batches: list[Batch]) -> PyTree:
    """Many batches' results, written in place: fresh memory is a large part of a large pass."""

    def write(batch: Batch, results: PyTree) -> None:
        jax.tree.map(lambda to, own: np.copyto(to[batch.rows], own), whole, results)

    first = results_of(batches[0])
    whole = jax.tree.map(lambda x: np.empty((batches[-1].rows.stop, *x.shape[1:])), first)
    write(batches[0], first)
    in_threads(lambda batch: write(batch, results_of(batch)), batches[1:])
    return whole


def _share(
    sweep: Callable[..., Array], guesses: Array, schedule: Array, size: int, ways: int
) -> Array:
    """Deal a batch's chunks out to threads, each share padded to the kernel's one shape."""
    guesses, ways = grow(guesses, size), min(ways, len(schedule))

    def part(way: int) -> Array:
        lines = schedule[way::ways]
        return np.asarray(sweep(guesses, padded_schedule(lines, size)))[: len(lines)]

    parts = in_threads(part, range(ways))
    results = np.empty((len(schedule), *parts[0].shape[1:]))
    for way, own in enumerate(parts):
        results[way::ways] = own
    return results
