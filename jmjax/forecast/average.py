"""The one average: of any `Quantity`, over each subject's effects and any latent classes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jmjax.forecast import direct
from jmjax.forecast.cases import Case, Scatter
from jmjax.forecast.one_subject import OfOne, by_kernel, draw_of, evidence_of, mean_of
from jmjax.forecast.quantity import Quantity, Question
from jmjax.forecast.solver_errors import SolverErrors, as_far_as, refuse_unsolved
from jmjax.integrate.integrators import quadrature_of
from jmjax.integrate.probability_rules import rules_for_probabilities
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.joint import Joint
from jmjax.model.mixture import Mixture, as_chances, drawn_class, mixed
from jmjax.model.structure import side_by_side_in_memory
from jmjax.numerics.arrays import Array, Index, Levels, PyTree
from jmjax.numerics.backend import in_threads, take
from jmjax.numerics.devices import on_processor

# How many subjects a job has. Those with no history are counted by their points.
CASES_IN_KERNEL, CASES_IN_NUMPY, POINTS_AT_ONCE = 16, 256, 2048
LEVEL_FOR_DRAWS = 2  # of the rule behind the classes' chances, where a forecast itself needs none

IN_NUMPY: dict[OfOne, Callable[..., PyTree]] = {
    mean_of: direct.direct_means,
    draw_of: direct.direct_draws,
    evidence_of: direct.direct_evidence,
}
# From a question, some cases and vectors of parameters to [vectors, subjects, ...].
Answering = Callable[[Question, Case, Array], PyTree]
Reducing = Callable[[Array], Array]


class Average(NamedTuple):
    """Some subjects, in groups of like shape. `members` has each group's places among them all.

    The methods give [vectors, subjects, ...], for some vectors of parameters. `reduce` shrinks the
    first axis a few subjects at a time, which bounds the memory.
    """

    joint: Joint
    groups: Sequence[Case]
    members: Sequence[Array]

    @classmethod
    def of(cls, joint: Joint, cases: Case) -> "Average":
        return cls(joint, [cases], [np.arange(len(cases.state))])

    @property
    def size(self) -> int:
        return sum(map(len, self.members))

    def rules(self, quantity: Quantity) -> Quadrature | None:
        if not self.groups[0].has_history:
            return None
        if quantity.is_probability:
            return rules_for_probabilities(self.joint, np.dtype(float))
        return quadrature_of(self.joint, None, np.dtype(float), forecast=True)

    def compiles(self, quantity: Quantity | None) -> bool:
        joint = self.joint.one_class
        linear = quantity is None or quantity.is_linear(joint)
        known = not self.groups[0].has_history or direct.has_direct_histories(joint)
        return not (linear and known and on_processor())

    def means(
        self,
        quantity: Quantity,
        vectors: Array,
        level: Index | Levels = 0,
        reduce: Reducing | None = None,
    ) -> Array:
        """Each subject's rule is at least at their `level`. Those at -1 get 0."""
        self._check_solvers(quantity, vectors, level)
        return self._answer(mean_of, quantity, vectors, level, reduce)

    def draws(self, quantity: Quantity, vectors: Array, reduce: Reducing | None = None) -> PyTree:
        self._check_solvers(quantity, vectors, 0)
        return self._answer(draw_of, quantity, vectors, 0, reduce)

    def _check_solvers(self, quantity: Quantity, vectors: Array, level: Index | Levels) -> None:
        if self.joint.markers.has_solver:
            further = self._replace(groups=[as_far_as(quantity, each) for each in self.groups])
            centre, coarsest = np.mean(vectors, 0)[None], np.minimum(level, 0)
            errors = further._answer(mean_of, SolverErrors(), centre, coarsest, None)[0]
            refuse_unsolved(self.joint, errors, each=self.groups[0].has_history)

    def _answer(
        self,
        function: OfOne,
        quantity: Quantity,
        vectors: Array,
        level: Index | Levels,
        reduce: Reducing | None,
    ) -> PyTree:
        every, known = np.broadcast_to(level, self.size), self.groups[0].known
        question = Question(self.joint.one_class, quantity, self.rules(quantity), 0)
        if isinstance(known, Scatter):
            width = int(np.clip(POINTS_AT_ONCE // known.weights.shape[1], 1, CASES_IN_NUMPY))
        elif self.compiles(quantity):  # one patient is worth a kernel of their own
            width = 1 if self.size == 1 else CASES_IN_KERNEL
        else:
            width = CASES_IN_NUMPY

        def answering(function: OfOne, quantity: Quantity | None) -> Answering:
            return (
                partial(by_kernel, function, width)
                if self.compiles(quantity)
                else IN_NUMPY[function]
            )

        answer = answering(function, quantity)
        if (classes := self.joint.classes) is not None:
            evidence = answering(evidence_of, None)
            answer = partial(_across_classes, classes, answer, evidence, function is draw_of)
        elif self.compiles(quantity):
            question = jax.device_put(question)

        def run(job: tuple[int, Array]) -> PyTree:
            k, rows = job
            cases = side_by_side_in_memory(take(self.groups[k], rows))
            whole = answer(question._replace(level=every[self.members[k][rows]]), cases, vectors)
            return whole if reduce is None else reduce(whole)

        jobs = [
            (k, rows)
            for k, members in enumerate(self.members)
            for rows in _jobs(every[members], width, self.compiles(quantity))
        ]
        subjects = np.concatenate([self.members[k][rows] for k, rows in jobs])

        def in_order(*parts: Array) -> Array:
            whole = np.zeros((len(parts[0]), len(every), *parts[0].shape[2:]), parts[0].dtype)
            whole[:, subjects] = np.concatenate(parts, 1)
            return whole

        return jax.tree.map(in_order, *in_threads(run, jobs))


def _jobs(levels: Levels, width: int, alike: bool) -> list[Array]:
    """The subjects who are wanted, `width` at a time. A kernel's share a rule, so they are `alike`
    and the costliest go first. Other jobs are dealt out evenly."""
    order = np.argsort(-levels, stable=True)[: np.sum(levels >= 0)]
    count = -(-len(order) // width)
    return [order[k * width :][:width] if alike else order[k::count] for k in range(count)]


def _across_classes(
    classes: Mixture,
    answer: Answering,
    evidence: Answering,
    is_draw: bool,
    question: Question,
    cases: Case,
    vectors: Array,
) -> PyTree:
    """A mean is the mean over the classes, and a draw comes from a class that is drawn first."""
    each, history = classes.vectors(vectors).swapaxes(0, 1), question._replace(quantity=None)
    if is_draw and question.quadrature is not None:
        level = min(LEVEL_FOR_DRAWS, question.quadrature.finest)
        history = history._replace(level=np.maximum(question.level, level))
    logs = np.stack([evidence(history, cases, own) for own in each], -1)
    design = classes.design(cases.covariates, cases.first)
    chances = as_chances(logs + classes.log_shares(vectors, design))
    answers = [answer(question, cases, own) for own in each]
    if not is_draw:
        return mixed(chances, answers)
    assert cases.seed is not None
    streams = (np.random.default_rng([*seed, 0, 1]) for seed in cases.seed)
    chosen = drawn_class(chances, np.stack([x.random(len(vectors)) for x in streams], 1))
    return jax.tree.map(lambda *x: np.stack(x)[(chosen, *np.indices(chosen.shape))], *answers)
