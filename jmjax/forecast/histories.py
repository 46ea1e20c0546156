"""Histories that end at their landmarks, and the search for rules that forecast them well."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jmjax.forecast.cases import Question, cases_of
from jmjax.forecast.dynamic import FORECAST_TOLERANCE, answer, settle_cells, state_chances
from jmjax.integrate.integrators import quadrature_of
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, Index, ParameterVector
from jmjax.passes.problem import Group


class States(NamedTuple):
    """The chances [subjects, times, states], and the coarser rules that suit their spread."""

    chances: Array
    error: float
    splits: int
    levels: Array


class Histories:
    """`vector` is the estimate, and `time_level` that of the rule which its fit found enough."""

    def __init__(
        self,
        joint: Joint,
        vector: ParameterVector,
        time_level: int,
        groups: Sequence[Group],
        landmarks: Array,
        seeds: Array,
    ) -> None:
        self.joint, self.vector, self.landmarks = joint, vector, landmarks
        level = max(time_level, 0) + 1
        self.groups = [cases_of(joint, group, landmarks * 1.0, seeds, level) for group in groups]
        self.members = [group.index for group in groups]
        self.quadrature = quadrature_of(joint, None, np.dtype(float), forecast=True)

    def ask(
        self, kind: Any, option: Any, times: Array, level: Index, vectors: Array, reduce: Any = None
    ) -> Any:
        """`level` is one for all, or one for each subject."""
        question = Question(self.joint, self.quadrature, times, level)
        return answer(kind, option, question, self.groups, self.members, vectors, reduce)

    def refine(
        self, kind: Any, option: Any, times: Array, relative: bool = False
    ) -> tuple[Array, Array, float]:
        """The answer at the estimate, each subject's level for its spread, and its error."""
        costs = self.quadrature.cost(np.arange(self.quadrature.finest + 2))
        answers = [self.ask(kind, option, times, 0, self.vector[None])[0]]
        scale = np.abs(answers[0]).max((0, 1)) + 1e-300 if relative else 1.0
        apart = np.full(len(self.landmarks), np.inf)
        for level in range(1, max(int(np.sum(costs <= 20_000)), 2)):
            # While some go on, the others must agree more closely, as two rules can by chance.
            if not (apart > FORECAST_TOLERANCE).any():
                break
            going = apart > FORECAST_TOLERANCE / (10 if level > 2 else np.inf)
            finer = self.ask(kind, option, times, np.where(going, level, -1), self.vector[None])
            answers.append(np.where(going[:, None, None], finer[0], answers[-1]))
            apart = np.max(np.abs(answers[-1] - answers[-2]) / scale, (1, 2))
        gaps = np.max(np.abs(np.array(answers) - answers[-1]) / scale, (2, 3))
        # A coarse rule can agree by chance, so every finer one must agree too.
        near = np.logical_and.accumulate(gaps[::-1] <= 4 * FORECAST_TOLERANCE)[::-1]
        return answers[-1], np.argmax(near, 0), float(apart.max())

    def states(self, times: Array) -> States:
        at = partial(self.ask, state_chances, times=times, level=0, vectors=self.vector[None])
        splits, by_cells, error = settle_cells(lambda k: at(k)[0], self.joint, len(times))
        point, levels, other = self.refine(state_chances, splits[-2], times)
        point = np.maximum(point + by_cells[-1] - by_cells[-2], 0)
        near = [np.max(np.abs(x - by_cells[-1])) <= 10 * FORECAST_TOLERANCE for x in by_cells]
        coarsest = splits[int(np.argmax(near))]
        return States(point / point.sum(-1, keepdims=True), max(error, other), coarsest, levels)
