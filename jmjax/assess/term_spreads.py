"""The standard deviation of whatever each of the hazards' coefficients multiplies."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jmjax.model.events.timegrid import TimeRule
from jmjax.model.events.transitions import History
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, EffectVector, Key, ParameterVector
from jmjax.numerics.backend import take
from jmjax.passes.effect_posteriors import each_class
from jmjax.passes.objective import Objective

AT_ONCE = 512  # subjects
DRAWS = 20_000  # of subjects' effects in all, from at most 30 for each


@eqx.filter_jit
def _terms(
    joint: Joint, params: Array, effects: Array, histories: History
) -> Float[Array, "subjects nodes parameters"]:
    def one(params: ParameterVector, b: EffectVector, history: History) -> Array:
        return joint.events.factor(params, history).log_hazard(b)

    return jax.vmap(jax.jacfwd(one))(params, effects, histories)


def term_spreads(
    objective: Objective, vector: ParameterVector, key: Key
) -> Float[Array, "transitions parameters"]:
    """In one class's parameters. Each subject who is at risk of a transition counts once, with
    their time at risk shared out. A term that is always 0 or 1 gets 1."""
    problem = objective.problem
    assert isinstance(joint := problem.density.one_class, Joint)
    events, hazards = joint.events.as_they_happen(), joint.events.hazards
    hazards = replace(hazards, proportional=hazards.proportional.without_jumps())
    joint = replace(joint, events=replace(events, hazards=hazards))
    count = len(joint.events.graph.edges)
    draws = int(np.clip(DRAWS // problem.size, 1, 30)) if problem.effects else 1
    sums, binary = np.zeros((3, count, len(joint.layout.names))), np.True_
    for draw in range(draws):
        classes = each_class(objective, vector, jax.random.fold_in(key, draw))
        params = np.sum([np.outer(each.posterior, each.params) for each in classes], 0)
        effects = np.sum([each.posterior[:, None] * each.effects for each in classes], 0)
        for group in problem.groups:
            for part in (take(group, slice(k, k + AT_ONCE)) for k in range(0, len(group), AT_ONCE)):
                rows = joint.rows(part.subjects)[0][1]
                own = joint.events.prepare(rows, TimeRule(capacity=joint.capacity(group.subjects)))
                terms = np.asarray(_terms(joint, params[part.index], effects[part.index], own))
                weights = (
                    own.nodes.transition == np.arange(count)[:, None, None]
                ) * own.nodes.weight
                weights *= part.weight[:, None] / (weights.sum(2, keepdims=True) + 1e-300)
                terms = np.where(own.nodes.weight[..., None] > 0, terms, 0)
                sums += [np.tensordot(weights, terms**power) for power in range(3)]
                binary = binary & np.all((terms == 0) | (terms == 1), (0, 1))
    variance = np.maximum(sums[2] / sums[0] - (sums[1] / sums[0]) ** 2, 0)
    return np.where(binary, 1, np.sqrt(variance))
