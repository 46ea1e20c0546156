"""A model's transition probabilities for a whole cohort, to set beside Aalen-Johansen's.

Aalen-Johansen estimates the product integral of the intensities averaged over those at risk. Its
counterpart here puts the model's intensities in that average. The mean of the subjects' own
probabilities (Ferrer et al., Appendix B) is another quantity if subjects differ.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from jaxtyping import Float

from jmjax.forecast.average import Average
from jmjax.forecast.cases import Case, at_effects
from jmjax.forecast.grid import Splits, settle_cells
from jmjax.forecast.of_states import HazardsAtRisk, StateChances
from jmjax.model.events.graph import Graph
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, ParameterVector, Times
from jmjax.numerics.backend import concatenate, take
from jmjax.numerics.running import total_from
from jmjax.passes.effect_posteriors import InClass
from jmjax.passes.problem import Group

INTERVALS = 40  # of time, within which the intensities are averaged
Matrices = Float[np.ndarray, "edges states states"]


def product_integral(
    graph: Graph, edges: Times, hazards: Array, spells: tuple[Array, Array, Array, Array]
) -> tuple[Matrices, Matrices]:
    """P(first edge, each edge), and the variance that Aalen-Johansen would have around it.

    `hazards` are the cohort's totals, and `spells` their starts, stops, states and weights.
    """
    from scipy.linalg import expm

    start, stop, state, weights = spells
    size, unit = len(graph.states), np.eye(len(graph.states))
    steps = np.unique(np.clip(np.concatenate([edges, start, stop]), edges[0], edges[-1]))
    own = weights[:, None] * (state[:, None] == np.arange(size))
    at_risk = total_from(stop, own, steps[1:]) - total_from(start, own, steps[1:])
    anyone = at_risk > 1e-9 * weights.min()

    def by_cell(values: Array) -> Array:
        """[cells, transitions], for each transition's source."""
        running = np.cumsum(np.pad(np.diff(steps)[:, None] * values * anyone, ((1, 0), (0, 0))), 0)
        return np.diff(running[np.searchsorted(steps, edges)], axis=0)[:, sources]

    sources, targets = np.array(graph.edges).T
    exposure, moves = by_cell(at_risk), unit[targets] - unit[sources]
    rates = hazards.T / np.where(exposure > 0, exposure, np.inf)
    # Where nobody is at risk, Aalen-Johansen stands still.
    halves = expm(np.einsum("ck,ka,kb->cab", rates * by_cell(anyone), unit[sources], moves) / 2)
    noise = rates * by_cell(1 / np.where(anyone, at_risk, 1))
    matrix, covariance = unit, np.zeros((size, size, size))
    matrices, variances = [matrix], [0 * unit]
    for half, spread in zip(halves, noise, strict=True):
        matrix, covariance = matrix @ half, half.T @ covariance @ half
        covariance += np.einsum("rk,ka,kb->rab", matrix[:, sources] ** 2 * spread, moves, moves)
        matrix, covariance = matrix @ half, half.T @ covariance @ half
        matrices.append(matrix)
        variances.append(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    return np.clip(matrices, 0, 1), np.array(variances)


def expected_curves(
    histories: Average,
    groups: Sequence[Group],
    params: ParameterVector,
    origin: float,
    times: Times,
    reported: bool,
) -> tuple[Matrices, Matrices]:
    """The counterpart of Aalen-Johansen at some times, and that estimator's variance around it."""
    edges = np.union1d(np.linspace(origin, times.max(), INTERVALS + 1), times)
    edges = np.pad(edges, (0, -len(edges) % 16), "edge")  # so that like requests share a kernel
    cases, spells, weights = [], [], np.zeros(histories.size)
    for own, group in zip(histories.groups, groups, strict=True):
        each, real = group.subjects, group.subjects.state >= 0
        cases.append(own._replace(spells=(each.start, each.stop, each.since, each.state)))
        weights[group.index] = group.weight
        by_spell = group.weight[np.nonzero(real)[0]]
        spells.append((each.start[real], each.stop[real], each.state[real], by_spell))
    hazards, average = HazardsAtRisk(edges, reported), histories._replace(groups=cases)
    rules = average.rules(hazards)
    assert rules is not None
    totals = np.tensordot(weights, average.means(hazards, params[None], min(1, rules.finest))[0], 1)
    found = product_integral(histories.joint.events.graph, edges, totals, concatenate(spells))
    return take(found, np.searchsorted(edges, times))


def expected_band(expected: Array, variance: Array, z: float) -> Float[Array, "2 ..."]:
    """With few at risk the estimate moves in large steps, so the band has half a step to spare,
    unless even one step is unlikely."""
    moved = np.maximum(np.minimum(expected, 1 - expected), 1e-12)
    step = np.minimum(variance / moved, 1)
    reach = z * np.sqrt(variance) + np.minimum(step, moved / 0.05) / 2
    return np.clip([expected - reach, expected + reach], 0, 1)


def mean_of_own_curves(
    joint: Joint, groups: Sequence[Group], classes: list[InClass], origin: float, times: Times
) -> tuple[Matrices, float]:
    """Ferrer's curves, and their error. Each is over those who are in its state at some time.
    One who enters it after the origin is taken to have done so at the origin."""
    graph, parts = joint.events.graph, []
    for state, group, each in product(np.flatnonzero(~graph.absorbing), groups, classes):
        own = group.subjects
        there = (own.state == state) & (own.stop > origin)
        since = np.min(np.where(there & (own.start <= origin), own.since, origin), 1)
        first, same = np.minimum(origin, own.start[:, 0]), np.ones(len(group), int)
        scatter = at_effects(each.effects[group.index])
        cases = Case(scatter, own.covariates, state * same, since, first, origin * same)
        if (weights := there.any(1) * group.weight * each.posterior[group.index]).any():
            average = Average.of(joint.one_class, take(cases, weights > 0))
            parts.append((state, average, each.params, weights[weights > 0]))
    totals = np.zeros((len(graph.states), 1))
    for state, *_, weights in parts:
        totals[state] += weights.sum()

    def mean(splits: Splits) -> Array:
        found = np.zeros((len(times), len(graph.states), len(graph.states)))
        for state, average, params, weights in parts:
            chances = average.means(StateChances(times, splits), params[None])[0]
            found[:, state] += np.tensordot(weights / totals[state], chances, 1)
        return found

    _, means, error = settle_cells(mean, joint, len(times))
    return np.where((totals > 0) | graph.absorbing[:, None], means[-1], np.nan), error
