"""A pass over a cohort: each subject's marginal log-likelihood and score, and the information."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jmjax.integrate.quadrature import Quadrature
from jmjax.model.events.timegrid import TimeRule
from jmjax.numerics.arrays import (
    Array,
    Flag,
    FreeMatrix,
    FreeVector,
    Index,
    Levels,
    Modes,
    ParameterVector,
    PyTree,
)
from jmjax.numerics.backend import in_worker, take
from jmjax.numerics.devices import cores, on_processor
from jmjax.numerics.linalg import diagonal_hessian, differenced
from jmjax.numerics.static import Static, arrays_of
from jmjax.passes.batches import Batched
from jmjax.passes.kernel import (
    Anchored,
    Batch,
    Given,
    Informed,
    Task,
    asks_information,
    count_modes,
    grow,
    in_order,
    informed_rows,
    padded_schedule,
    schedule_chunks,
    score_rows,
    sweep_kernel,
)
from jmjax.passes.nuisance import Nuisance
from jmjax.passes.over_classes import over_classes
from jmjax.passes.penalty import prior_curvature, smooth_penalty
from jmjax.passes.problem import Problem, class_count
from jmjax.passes.threads import dealt_out, fill, joined

KEPT_BATCHES = 4  # a cohort with more does not keep what it prepares for a check
COSTLY = 1e6  # nodes over effects and time in a pass, for shortcuts to be worth their set-up
WORTH_SHARING = 5e5  # nodes in a pass; waking a thread costs more than a lighter one
INFORMATION_COST = 5  # about, in passes
FIT_SECONDS = 1e-7  # about, of one core for each node in a pass, in a whole fit by Newton's method
WITHOUT_NEWTON = 5  # about how many times as long a fit takes if it has no exact Hessian
LONGEST_CALL = 2e7  # nodes in a call of the kernel, which an interrupt has to wait for


class Evaluation(NamedTuple):
    """One pass over the rows. A row is one integral: a subject has one, or two if truncated."""

    values: Array  # [rows], signed
    scores: Array  # [rows, coordinates], signed
    modes: Array  # [rows, axes], and under a boundary one more column: how close the row is to it


Finish = Callable[[Batch, Array], PyTree]


def as_it_is(batch: Batch, results: Array) -> Array:
    return results


class Objective(Batched):
    """A problem made ready for many passes, which the host asks of a compiled kernel."""

    may_refine_time = True  # which changes the arrays' shapes

    def __init__(
        self,
        problem: Problem,
        quadrature: Quadrature,
        rule: TimeRule,
        chunk: int | None = None,
        keep: bool = True,
    ) -> None:
        super().__init__(problem, rule, chunk, keep)
        self.quadrature = quadrature
        self._anchor: ParameterVector | None = None
        self._prior_curvature = prior_curvature(problem, self.backend)

    @cached_property
    def structure(self) -> Static:
        return Static((self.problem.density.one_class, self.quadrature))

    @cached_property
    def arrays(self) -> list[Array]:
        return self.place(arrays_of((self.problem.density.one_class, self.quadrature)))

    def with_rule(self, rule: TimeRule) -> "Objective":
        # A rule that only checks another has a pass or two, and is not worth much memory.
        keep = (
            self._layered
            or not rule.check
            or len(self.batches) <= KEPT_BATCHES
            or not on_processor()
        )
        return type(self)(self.problem, self.quadrature, rule, self.chunk, keep)

    def with_checks(self) -> "Objective":
        """The same, made ready for `checking`."""
        return self

    def checking(self, wanted: Flag) -> "Objective":
        """The `checker` if that is wanted, and else the same."""
        return self.checker if wanted else self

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
        other._prior_curvature = prior_curvature(problem, self.backend)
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
        return other

    def with_anchor(self, params: ParameterVector) -> Anchored:
        if (anchor := self._anchor) is None:
            return Anchored(params, params)
        anchor = self.xp.pad(anchor, (0, len(params) - len(anchor))).astype(params.dtype)
        return Anchored(params, self.xp.where(self.xp.any(self.xp.isnan(anchor)), params, anchor))

    @property
    def gives_information(self) -> bool:
        """Whether a pass can give the exact Hessian. If not, it takes differences of the score."""
        return self._informs and self.problem.density.classes is None

    @property
    def _informs(self) -> bool:
        """One kernel serves with and without it."""
        return self.problem.density.gives_information and not self.quadrature.orders

    @property
    def finest(self) -> Any:
        """The finest level to use, for all rows or for each."""
        return self.quadrature.finest

    @property
    def is_refinable(self) -> bool:
        return bool(np.max(self.finest) > 0)

    def finer(self, levels: Levels) -> Levels:
        """With each subject's rule a level finer, for their own score."""
        return self.xp.minimum(levels + 1, self.finest).astype(np.int32)

    def cost(self, levels: Levels) -> Array:
        """Each row's nodes over the effects."""
        return self.quadrature.cost(levels)

    def nuisance(self, free: FreeVector, levels: Levels, modes: Modes) -> Nuisance | None:
        """What has been found at a maximum besides the parameters."""
        return None

    def work(self, levels: Levels) -> float:
        """Roughly, a pass's nodes over effects times its nodes over time."""
        nodes = (self.cost(levels) + 20) * (levels >= 0)  # the mode costs about 20
        return float(np.sum(nodes)) * class_count(self.problem) * self.row_bytes / 120

    def seconds(self, levels: Levels) -> float:
        """Roughly, how long one core would take over a fit's passes."""
        return self.work(levels) * FIT_SECONDS * (1 if self.gives_information else WITHOUT_NEWTON)

    @property
    def has_idle_cores(self) -> bool:
        """Whether one pass is too small to keep the host's cores busy, so that `map` is quicker."""
        return len(self.batches) < 2 * cores() and not in_worker() and on_processor()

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
        return self.sweep(task, params, levels, modes, finish)[0]

    def sweep(
        self, task: Task, params: Given, levels: Levels, modes: Modes, finish: Finish
    ) -> tuple[PyTree, Array]:
        """What `run` gives, and the sum of the task's results for each chunk."""
        costly = self.costly(modes) if task is score_rows else None

        def plan(batch: Batch) -> tuple[Callable[..., PyTree], Array, Array]:
            """The kernel, short of its guesses and schedule; that schedule; and the rows' order."""
            fixed = task, self.structure, self.arrays, self.for_kernel(batch), params
            return partial(sweep_kernel.outermost, *fixed), *schedule_chunks(batch, levels, costly)

        def one(batch: Batch, ways: int = 1) -> tuple[PyTree, Array]:
            kernel, schedule, order = plan(batch)
            results, total = dealt_out(kernel, modes[batch.rows], schedule, batch.size, ways)
            return finish(batch, in_order(results, order)), total

        def launch(batch: Batch) -> PyTree:
            kernel, schedule, order = plan(batch)
            guesses = grow(modes[batch.rows], batch.size)
            return *kernel(guesses, padded_schedule(schedule, batch.size)), order

        if not on_processor():  # the whole pass is queued before the host waits for any of it
            queued = zip(self.batches, jax.device_get(list(map(launch, self.batches))), strict=True)
            return joined([(finish(b, in_order(x.astype(float), k)), y) for b, (x, y, k) in queued])
        if len(self.batches) >= 2 * cores():
            return fill(one, self.batches)
        work = self.work(levels) * (1 + INFORMATION_COST * asks_information(params))
        ways = cores() if work > WORTH_SHARING and not in_worker() else 1
        ways *= 1 + int(work / len(self.batches) / ways / LONGEST_CALL)
        return joined([one(batch, ways) for batch in self.batches])

    def __call__(self, free: FreeVector, levels: Levels, modes: Modes) -> Evaluation:
        return self.informed(free, levels, modes, np.int32(-1))[0]

    def informed(
        self,
        free: FreeVector,
        levels: Levels,
        modes: Modes,
        finest: Index,
        informs: Flag | None = None,
    ) -> tuple[Evaluation, Array]:
        """One pass. If it `gives_information`, and `finest` is a level, then that comes too, in the
        rooted vector and by rules no finer than that."""
        xp, classes = self.xp, self.problem.density.classes
        params, jacobian = self.problem.coordinates.linearise_rooted(free)

        def finish(batch: Batch, results: Array) -> Evaluation:
            signed, found = results[:, : 1 + len(params)], results[:, 1 + len(params) :]
            signed = take(self.rows, batch.rows).weighted(signed)
            # A coordinate out of range, such as an impossible held covariance, has no likelihood.
            return Evaluation(signed[:, 0] + 0 * xp.sum(params), signed[:, 1:] @ jacobian, found)

        def scored(given: Any, modes: Modes, finish: Finish = as_it_is) -> tuple[PyTree, Array]:
            if not self._informs:
                return self.sweep(score_rows, given, levels, modes, finish)
            guesses = xp.concatenate([modes, self.rows.weight[:, None].astype(modes.dtype)], 1)
            asked = Informed(
                given, xp.maximum(finest, 0), finest >= 0 if informs is None else informs
            )
            return self.sweep(informed_rows, asked, levels, guesses, finish)

        given = self.with_anchor(params) if self.takes_an_anchor else params
        if classes is None:
            return scored(given, modes, finish)
        found = over_classes(
            classes, self.backend, lambda *x: scored(*x)[0], given, modes, self.membership
        )
        return finish(self.batches[0]._replace(rows=slice(None)), found), params[:0]

    def in_coordinates(self, free: FreeVector, found: Array) -> FreeMatrix:
        """The information that `informed` found, with that of any penalty and prior, in the free
        coordinates."""
        information, slope = found[:-1], found[-1]
        coordinates, every = self.problem.coordinates, range(len(free))
        jacobian = coordinates.linearise_rooted(free)[1]
        whole = partial(differenced, among=every)
        hessian = diagonal_hessian if coordinates.plan.elementwise else whole
        of_the_map = hessian(lambda x: slope @ coordinates.linearise_rooted(x)[1], free)
        of_the_penalty = differenced(lambda x: self.ridge(x)[1] + 0 * x, free, every)
        return jacobian.T @ information @ jacobian - of_the_map + of_the_penalty

    def outer(self, scores: Float[Array, "rows coordinates"]) -> FreeMatrix:
        return self.rows.outer(scores, self.problem.size)

    def scatter(self, scores: Float[Array, "rows coordinates"]) -> FreeMatrix:
        plain = not (self.problem._is_weighted or self.problem._is_clustered)
        return (self.rows.outer if plain else self.rows.scatter)(scores, self.problem.size)

    def ridge(self, free: FreeVector) -> tuple[Array, Any, Any]:
        return smooth_penalty(self.problem, self.backend, free, self._prior_curvature)
