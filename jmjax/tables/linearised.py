"""The log hazards of a typical subject, and their slopes in the coefficients."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.infer.problem import Problem
from jmjax.model.density import TimeRule
from jmjax.model.joint import Design, Joint
from jmjax.numerics.backend import Array, concatenate, take
from jmjax.numerics.static import Static, arrays_of


class LogHazards(NamedTuple):
    """With every effect at 0, at each node over time of each subject."""

    value: Array
    slopes: Array  # [nodes, coordinates], in each coordinate that is a plain coefficient
    weight: Array
    event: Array
    transition: Array
    subject: Array


@partial(jax.jit, static_argnums=0)
def _evaluate(structure: Static, arrays: list[Array], params: Array, designs: Design) -> Array:
    joint = structure.combine(arrays)

    def one(params: Array, design: Design) -> Array:
        offset, _ = joint.linear_part(params, design.nodes, design.hazard, design.context)
        return joint.eta(params, jnp.zeros(len(joint.effects)), offset, design)

    every = jax.vmap(one, (None, 0))
    return every(params, designs), jax.jacfwd(every)(params, designs)


def log_hazards(problem: Problem, free: Array) -> LogHazards:
    joint, coordinates, parts = problem.density, problem.coordinates, []
    assert isinstance(joint, Joint)
    drives = np.array(coordinates.source)[:, None] == np.arange(coordinates.size)
    for group in problem.groups:
        rule = TimeRule(capacity=group.capacity)
        designs = joint.prepare(joint.rows(group.subjects)[0][1], rule)
        found = _evaluate(Static(joint), arrays_of(joint), coordinates.natural(free), designs)
        value, slopes = map(np.asarray, found)
        nodes, subject = designs.nodes, np.broadcast_to(group.index[:, None], value.shape)
        slopes = slopes @ (drives & ~coordinates.bounded)
        every = LogHazards(value, slopes, nodes.weight, nodes.event, nodes.transition, subject)
        parts.append(take(every, nodes.transition >= 0))
    return concatenate(parts)
