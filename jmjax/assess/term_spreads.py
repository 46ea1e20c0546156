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
KNOTS = 30  # in time, of the broken line that stands for the course which all subjects share
ALIKE = 1e-4  # the share of a term's variance between subjects, below which it is one of time alone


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
    their time at risk shared out. A term that is always 0 or 1 gets 1.

    A hazard ratio compares subjects at one time. So of a term that changes, the course that they
    all share is no part of the spread.
    """
    problem = objective.problem
    assert isinstance(joint := problem.density.one_class, Joint)
    events, hazards = joint.events.as_they_happen(), joint.events.hazards
    hazards = replace(hazards, proportional=hazards.proportional.without_jumps())
    joint = replace(joint, events=replace(events, hazards=hazards))
    count = len(joint.events.graph.edges)
    draws = int(np.clip(DRAWS // problem.size, 1, 30)) if problem.effects else 1
    first = min(np.min(group.subjects.start) for group in problem.groups)
    last = max(np.max(group.subjects.stop) for group in problem.groups)
    # The knots start close together, as whatever changes quickly does so early.
    knots = first + (last - first) * np.linspace(0, 1, KNOTS) ** 3
    size = KNOTS + len(joint.layout.names)
    sums, binary = np.zeros((2, count, size, size)), np.True_
    for draw in range(draws):
        classes = each_class(objective, vector, jax.random.fold_in(key, draw))
        params = np.sum([np.outer(each.posterior, each.params) for each in classes], 0)
        effects = np.sum([each.posterior[:, None] * each.effects for each in classes], 0)
        for group in problem.groups:
            for part in (take(group, slice(k, k + AT_ONCE)) for k in range(0, len(group), AT_ONCE)):
                rows = joint.rows(part.subjects)[0][1]
                rule = TimeRule(capacity=joint.capacity(group.subjects))
                own = joint.events.with_times(rows, rule)
                terms = np.asarray(_terms(joint, params[part.index], effects[part.index], own))
                weights = (
                    own.nodes.transition == np.arange(count)[:, None, None]
                ) * own.nodes.weight
                weights *= part.weight[:, None] / (weights.sum(2, keepdims=True) + 1e-300)
                terms = np.where(own.nodes.weight[..., None] > 0, terms, 0)
                sums += _cross_products(knots, own.nodes.time, weights, terms)
                binary = binary & np.all((terms == 0) | (terms == 1), (0, 1))
    return np.where(binary, 1, np.sqrt(list(map(_variances, *sums))))


def _cross_products(
    knots: Array, times: Array, weights: Array, terms: Array
) -> Float[Array, "2 transitions columns columns"]:
    """Of the broken line's basis and then the terms: as they are, and within subjects."""
    basis = [np.interp(np.nan_to_num(times), knots, each) for each in np.eye(KNOTS)]
    columns = np.concatenate([np.stack(basis, -1), terms], -1)
    flat, totals = columns.reshape(times.size, -1), weights[:, :, None] @ columns
    whole = np.array([flat.T * each.ravel() @ flat for each in weights])
    means = totals[:, :, 0] / (weights.sum(2, keepdims=True) + 1e-300)
    return np.array([whole, whole - totals[:, :, 0].mT @ means])


def _variances(whole: Array, within: Array) -> Float[Array, " parameters"]:
    """Of each term less its course. That is fitted within subjects, so a constant term has none.
    Dropout may hide some of it from those still at risk, and only the rest is taken off."""
    size, means = whole[:KNOTS, :KNOTS].sum(), whole[:KNOTS].sum(0)  # as the basis adds up to 1
    covariance = whole / size - np.outer(means, means) / size**2
    course = np.linalg.lstsq(within[:KNOTS, :KNOTS], within[:KNOTS, KNOTS:], 1e-10)[0]
    total = np.diagonal(covariance)[KNOTS:]
    own = np.sum(covariance[:KNOTS, :KNOTS] @ course * course, 0)
    shared = np.sum(covariance[:KNOTS, KNOTS:] * course, 0)
    seen = np.clip(shared / (np.abs(own) + 1e-300), 0, 1)
    between = total - 2 * seen * shared + seen**2 * own
    return np.maximum(np.where(between > ALIKE * total, between, total), 0)
