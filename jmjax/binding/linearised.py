"""The log hazards of a typical subject, and their slopes in the coefficients."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.events.timegrid import TimeRule
from jmjax.model.events.transitions import History
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import concatenate, take
from jmjax.numerics.static import Static, arrays_of
from jmjax.passes.problem import Problem


class LogHazards(NamedTuple):
    """With every effect at 0, at each node over time of each subject."""

    value: Array
    slopes: Array  # [nodes, coordinates], in each coordinate that is a plain coefficient
    weight: Array
    event: Array
    transition: Array
    subject: Array


@partial(jax.jit, static_argnums=0)
def _evaluate(
    structure: Static, arrays: list[Array], params: Array, histories: History
) -> tuple[Array, Array]:
    joint = structure.combine(arrays)

    def one(params: Array, history: History) -> Array:
        return joint.events.factor(params, history).log_hazard(jnp.zeros(joint.dimension))

    every = jax.vmap(one, (None, 0))
    return every(params, histories), jax.jacfwd(every)(params, histories)


def log_hazards(problem: Problem, free: Array) -> LogHazards:
    joint, coordinates, parts = problem.density, problem.coordinates, []
    assert isinstance(joint, Joint)
    joint = replace(joint, events=joint.events.as_they_happen())
    drives = np.array(coordinates.source)[:, None] == np.arange(coordinates.size)
    for group in problem.groups:
        rows = joint.rows(group.subjects)[0][1]
        histories = joint.events.prepare(rows, TimeRule(capacity=joint.capacity(rows)))
        found = _evaluate(Static(joint), arrays_of(joint), coordinates.natural(free), histories)
        value, slopes = map(np.asarray, found)
        nodes, subject = histories.nodes, np.broadcast_to(group.index[:, None], value.shape)
        slopes = slopes @ (drives & coordinates.coefficients)
        every = LogHazards(value, slopes, nodes.weight, nodes.event, nodes.transition, subject)
        parts.append(take(every, nodes.transition >= 0))
    return concatenate(parts)
