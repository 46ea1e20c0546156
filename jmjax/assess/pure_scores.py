"""The AUC and the Brier score under a trace, with Kaplan and Meier's weights for censoring.

They are the estimates of `accuracy.py`, without their influence functions.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jmjax.model.joint import Joint
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Number, Scalar, Times
from jmjax.numerics.backend import concatenate, take
from jmjax.passes.problem import Problem


def has_pure_scores(problem: Problem) -> bool:
    """Whether there is one event or competing causes, with their times and causes known."""
    if not isinstance(joint := problem.density, Joint):
        return False
    graph = joint.events.graph
    watched = joint.events.as_they_happen() is joint.events
    return watched and graph.depth == 1 and len(graph.initial) == 1


def auc_and_brier(
    problem: Problem, chances: Float[Array, "subjects times states"], times: Times, landmark: Number
) -> dict[str, Float[Array, "times states"]]:
    joint = problem.density
    if not isinstance(joint, Joint) or not has_pure_scores(problem):
        raise ValueError(
            "forecast_scores needs one event or competing causes, with their times and causes "
            "known. For other models, use jm.score."
        )
    shape = problem.size, len(times), len(joint.events.graph.states)
    if chances.shape != shape:
        raise ValueError(f"The probabilities must have the shape {shape}, not {chances.shape}.")
    index, *columns = concatenate(
        [(x.index, x.weight, *_outcomes(x.subjects, landmark)) for x in problem.groups]
    )
    copies, at_risk, end, status = take(list(map(jnp.asarray, columns)), jnp.argsort(index))
    copies = copies * at_risk
    # An event goes before a tied censoring.
    order = jnp.lexsort((status < 0, end))
    ends, own = end[order], copies[order]
    left = jnp.cumsum(own[::-1])[::-1]
    steps = 1 - (status[order] < 0) * own / jnp.where(left > 0, left, 1)
    uncensored = jnp.cumprod(jnp.pad(steps, (1, 0), constant_values=1))

    def at(time: Scalar, risks: Float[Array, "subjects states"]) -> dict[str, Array]:
        known = ((status >= 0) | (end >= time)) & (copies > 0)
        chance = uncensored[jnp.searchsorted(ends, jnp.minimum(end, time))]
        weights = jnp.where(known, copies / jnp.where(known, chance, 1), 0)
        state = jnp.where((status >= 0) & (end <= time), status, joint.events.graph.initial[0])
        cases, risks = state[:, None] == jnp.arange(shape[2]), jnp.where(known[:, None], risks, 0)
        auc = jax.vmap(_auc, (1, 1, None))(risks, cases, weights)
        brier = weights @ (cases - risks) ** 2 / jnp.sum(copies)
        # The weights add up to the cohort, unless the last who were followed were censored.
        reached = (jnp.sum(weights) > (1 - 1e-4) * jnp.sum(copies)) & (time >= landmark)
        return jax.tree.map(lambda x: jnp.where(reached, x, jnp.nan), dict(auc=auc, brier=brier))

    return jax.vmap(at, (0, 1))(times, chances)


def _outcomes(subjects: Subject, landmark: Number) -> tuple[Array, Array, Array]:
    """Who is at risk at the landmark; when their unbroken follow-up ends; and in what, if known."""
    start, stop, real = subjects.start, subjects.stop, subjects.state >= 0
    before_a_gap = real[:, 1:] & (start[:, 1:] > stop[:, :-1]) & (start[:, 1:] > landmark)
    gap = jnp.where(before_a_gap, jnp.maximum(stop[:, :-1], landmark), jnp.inf)
    last, status = jnp.max(stop, 1), jnp.max(subjects.status, 1)
    end = jnp.minimum(last, jnp.min(gap, 1, initial=jnp.inf))
    at_risk = (start[:, 0] <= landmark) & jnp.where(status >= 0, last > landmark, last >= landmark)
    return at_risk, end, jnp.where(end < last, -1, status)


def _auc(risk: Array, case: Array, weights: Array) -> Scalar:
    """The chance that a case has a higher risk than a control, with ties as a half."""
    order = jnp.argsort(risk)
    running = jnp.cumsum(jnp.pad((weights * ~case)[order], (1, 0)))
    below = sum(running[jnp.searchsorted(risk[order], risk, side)] for side in ("left", "right"))
    return (weights * case) @ below / (2 * running[-1] * jnp.sum(weights * case))
