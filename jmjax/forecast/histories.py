"""The average given each subject's history, under rules that are refined until they agree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmjax.forecast.average import Average
from jmjax.forecast.bands import as_shares
from jmjax.forecast.cases import cases_of
from jmjax.forecast.grid import TOLERANCE, Splits, settle_cells
from jmjax.forecast.of_states import StateChances
from jmjax.forecast.quantity import Quantity
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, Levels, ParameterVector, Times
from jmjax.passes.problem import Group

MOST_POINTS = 40_000  # in a rule, at the usual tolerance or a looser one
FEW = 1000  # subjects, for whom a second compilation would take longer than larger arrays do


def given_histories(
    joint: Joint,
    groups: Sequence[Group],
    landmarks: Array,
    time_level: int,
    seeds: Array | None = None,
) -> Average:
    """`time_level` is that of the rule over time which the model's fit found enough."""
    cases = [cases_of(joint, x, landmarks[x.index] * 1.0, max(time_level, 0) + 1) for x in groups]
    if seeds is not None:
        cases = [own._replace(seed=seeds[x.index]) for own, x in zip(cases, groups, strict=True)]
    return Average(joint, cases, [group.index for group in groups])


class Refined(NamedTuple):
    """A mean at the estimate, and the coarser rules that are enough for its spread over draws."""

    mean: Array
    error: float
    quantity: Quantity  # with coarse cells
    levels: Levels


def refined(
    average: Average, quantity: Quantity, vector: ParameterVector, tolerance: float = TOLERANCE
) -> Refined:
    """The error is absolute for a probability, and else relative to each column's largest."""
    rules, most = average.rules(quantity), MOST_POINTS * max(TOLERANCE / tolerance, 1)
    assert rules is not None
    costs = rules.cost(np.arange(rules.finest + 2))
    answers = [average.means(quantity, vector[None])[0]]
    scale = 1.0 if quantity.is_probability else np.abs(answers[0]).max((0, 1)) + 1e-300
    apart = np.full(average.size, np.inf)
    for level in range(1, max(int(np.sum(costs <= most)), 2)):
        if not (apart > tolerance).any():
            break
        # While some go on, the others must agree more closely, as two rules can by chance.
        going = apart > tolerance / (10 if level == 2 else 2)
        finer = average.means(quantity, vector[None], np.where(going, level, -1))[0]
        change = np.max(np.abs(finer - answers[-1]) / scale, (1, 2))
        answers.append(np.where(going[:, None, None], finer, answers[-1]))
        apart = np.where(going, change, apart)
    gaps = np.max(np.abs(np.array(answers) - answers[-1]) / scale, (2, 3))
    # A coarse rule can agree by chance, so every finer one must agree too.
    near = np.logical_and.accumulate(gaps[::-1] <= 6 * tolerance)[::-1]
    return Refined(answers[-1], float(apart.max()), quantity, np.argmax(near, 0))


def refined_states(
    average: Average, times: Times, vector: ParameterVector, tolerance: float = TOLERANCE
) -> Refined:
    """The chances [subjects, times, states], with the cells over time refined too."""
    chances = StateChances(times, Splits.of(1))

    def roughly(splits: Splits) -> Array:
        return average.means(chances.split(splits), vector[None])[0]

    shared = average.size <= FEW
    splits, by_cells, error = settle_cells(roughly, average.joint, len(times), 0, tolerance, shared)
    found = refined(average, chances.split(splits[-2]), vector, tolerance)
    mean = as_shares(found.mean + by_cells[-1] - by_cells[-2])
    near = [np.max(np.abs(x - by_cells[-1])) <= 10 * tolerance for x in by_cells]
    coarsest = chances.split(splits[int(np.argmax(near))])
    return Refined(mean, max(error, found.error), coarsest, found.levels)
