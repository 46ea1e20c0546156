"""A model's transition probabilities for a whole cohort, to set beside Aalen-Johansen's.

Aalen-Johansen estimates the product integral of the intensities averaged over those at risk. Its
counterpart here puts the model's intensities in that average. The mean of the subjects' own
probabilities (Ferrer et al., Appendix B) is another quantity if subjects differ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.forecast.cases import Case, Question
from jmjax.forecast.dynamic import posterior_mean
from jmjax.forecast.grid import state_chances_at
from jmjax.model.events.graph import Graph
from jmjax.model.events.occupancy import Cells
from jmjax.model.events.rates import Rates
from jmjax.model.joint import Joint
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, Scalar, Times
from jmjax.numerics.backend import Compiled, concatenate, in_threads, take
from jmjax.numerics.running import total_from

SUBJECTS_PER_CALL = 64
Matrices = Float[np.ndarray, "edges states states"]


def hazards_at_risk(
    reported: bool, question: Question, case: Case, params: ParameterVector, index: Array
) -> Float[Array, "transitions cells"]:
    """Each intensity's integral over the subject's time at risk between the question's times."""
    events, edges = question.joint.events, question.times
    rates = Rates.over(events.hazards, case.covariates, case.first, jnp.max(edges))
    sources = np.array(events.graph.edges)[:, :1]

    def total(b: EffectVector) -> Array:
        def spell(start: Scalar, stop: Scalar, since: Scalar, state: Array) -> Array:
            cells = Cells(rates, state, since, jnp.clip(edges, start, stop))
            found = events.as_they_happen().cumulative_hazards(params, cells)(b)
            return jnp.where(sources == state, found, 0)

        return jnp.sum(jax.vmap(spell)(*case.spells), 0)

    found = posterior_mean(question, case, params, total)
    if not reported:
        return found
    mixing = events.report_chances(params, case.covariates, (edges[1:] + edges[:-1]) / 2)
    return jnp.einsum("kc,ckr->rc", found, mixing)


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


def _own(
    splits: int,
    joint: Joint,
    params: ParameterVector,
    origin: Scalar,
    times: Times,
    subjects: Subject,
    effects: Array,
) -> Array:
    def one(subject: Subject, b: EffectVector) -> Array:
        first = jnp.minimum(origin, subject.start[0])
        rates = Rates.over(joint.events.hazards, subject.covariates, first, times.max())

        def row(state: Array) -> Array:
            there = (subject.state == state) & (subject.start <= origin) & (origin < subject.stop)
            place = rates, state, jnp.min(jnp.where(there, subject.since, origin)), origin
            chances, _, horizons = state_chances_at(joint, params, *place, times, splits)
            return chances(b)[horizons]

        return jax.vmap(row, out_axes=1)(np.flatnonzero(~joint.events.graph.absorbing))

    return jax.vmap(one)(subjects, effects)


_own_kernel = Compiled(_own, static_argnums=0)


def own_chances(
    splits: int,
    joint: Joint,
    params: ParameterVector,
    origin: float,
    times: Times,
    subjects: Subject,
    effects: Array,
) -> Float[Array, "subjects times sources states"]:
    """From each state that can be left, at these effects. A subject who enters a state later is
    taken to have done so at the origin."""

    def call(first: int) -> Array:
        rows = np.minimum(first + np.arange(SUBJECTS_PER_CALL), len(effects) - 1)
        inputs = params, np.array(origin), times, take(subjects, rows), effects[rows]
        return np.asarray(_own_kernel.outermost(splits, joint, *inputs))

    return concatenate(in_threads(call, range(0, len(effects), SUBJECTS_PER_CALL)))[: len(effects)]
