"""Likelihoods in which the subjects share something, as a layer over the passes of plain ones.

Given what is shared, each subject's integral is the usual one. So a layer changes what was prepared
for the rows, makes a pass, and goes on from its results. Layers run on the host.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events.timegrid import TimeRule
from jmjax.numerics.arrays import Array, FreeVector, Levels, Modes, ParameterVector, PyTree
from jmjax.numerics.backend import HOST
from jmjax.passes.kernel import Anchored, Batch, expected_rows, score_rows
from jmjax.passes.objective import Evaluation, Objective
from jmjax.passes.problem import Problem

Change = Callable[[Batch], PyTree]  # gives what is to be prepared for a batch
# For each batch under Cox baselines: the events that each row expects at each node over time.
Expected = list[Float[Array, "rows nodes"]]


class Unweighted(NamedTuple):
    values: Float[Array, " rows"]
    scores: Float[Array, "rows parameters"]  # in a rooted vector
    modes: Modes
    expected: Expected


def with_prepared(objective: Objective, change: Change) -> Objective:
    other = copy.copy(objective)
    vars(other).pop("_padded", None)
    other.batches = [batch._replace(prepared=change(batch)) for batch in objective.batches]
    return other


def repeated(
    objective: Objective, rows: Int[Array, " chosen"], change: Callable[[PyTree, Array], PyTree]
) -> Objective:
    """For a pass over some rows, in order and perhaps many times each. `change` is given what is
    prepared for some of them, and their places among the chosen."""
    other = with_prepared(objective, lambda batch: None)
    other.batches = []
    for batch in objective.batches:
        low, high = np.searchsorted(rows, [batch.rows.start, batch.rows.stop])
        count = -(-(high - low) // batch.size)
        for places in np.array_split(np.arange(low, high), count) if count else ():
            own = rows[places] - batch.rows.start
            prepared = jax.tree.map(lambda x, k=own: np.asarray(x).T.take(k, -1).T, batch.prepared)
            prepared = objective._stored(change(prepared, places), batch.size)
            other.batches.append(
                batch._replace(prepared=prepared, rows=slice(places[0], places[-1] + 1))
            )
    return other


def unweighted(
    objective: Objective, params: ParameterVector, levels: Levels, modes: Modes
) -> Unweighted:
    """One plain pass. Rows at level -1 have zeros."""
    given: ParameterVector | Anchored = params.astype(objective.dtype)
    if objective.takes_an_anchor:
        given = objective.with_anchor(params.astype(objective.dtype))
    width, expected = 1 + len(params) + modes.shape[1], {}

    def finish(batch: Batch, results: Array) -> Array:
        results = np.where(levels[batch.rows, None] >= 0, results, 0)
        expected[batch.rows.start] = results[:, width:]
        return results[:, :width]

    task = score_rows if objective.problem.density.jumps is None else expected_rows
    found = objective.run(task, given, levels, modes.astype(objective.dtype), finish)
    values, scores, modes = np.split(found, [1, 1 + len(params)], 1)
    return Unweighted(values[:, 0], scores, modes, [expected[k] for k in sorted(expected)])


class Layer(Objective):
    """It takes its rows and its rules from the objective `inner`."""

    def __init__(self, problem: Problem, inner: Objective) -> None:
        vars(self).update(vars(inner))
        self.problem, self.inner = problem, inner

    def around(self, inner: Objective) -> Self:
        """The same layer, with another objective for the same rows."""
        other = copy.copy(self)
        vars(other).pop("checker", None)
        other.inner, other.rule = inner, inner.rule
        return other

    def with_rule(self, rule: TimeRule) -> Objective:
        return self.around(self.inner.with_rule(rule))

    def anchored(self, free: FreeVector) -> Objective:
        return self.around(self.inner.anchored(free))

    @property
    def takes_an_anchor(self) -> bool:
        return self.inner.takes_an_anchor

    def map(self, function: Callable[[Array], PyTree], points: Array, levels: Levels) -> PyTree:
        """Each pass starts from what the last one found, so they go in order."""
        return HOST.each(function, points)

    def with_expected(
        self, free: FreeVector, levels: Levels, modes: Modes, change: Change
    ) -> tuple[Evaluation, Expected]:
        """For another layer over this one: a pass with other prepared rows."""
        raise NotImplementedError
