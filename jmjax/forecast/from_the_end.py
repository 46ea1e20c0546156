"""Each subject's forecast from the end of their history, under a trace and by fixed rules."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.forecast.cases import Case, cases_of
from jmjax.forecast.grid import Splits
from jmjax.forecast.of_states import StateChances
from jmjax.forecast.one_subject import mean_over_classes
from jmjax.forecast.quantity import Question
from jmjax.integrate.probability_rules import rules_for_probabilities
from jmjax.model.events.looks import as_they_stood
from jmjax.model.joint import Joint
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Number, ParameterVector, Times
from jmjax.numerics.devices import on_processor
from jmjax.passes.problem import Problem


def usual_points(problem: Problem) -> int:
    return 400 if problem.density.near_normal else 4000


def chances_from_the_end(
    problem: Problem,
    params: ParameterVector,
    times: Times,
    landmark: Number | None,
    points: int,
    splits: int,
) -> Float[Array, "subjects times states"]:
    joint = problem.density
    assert isinstance(joint, Joint)
    rules = rules_for_probabilities(joint, problem.dtype)
    costs = rules.cost(np.arange(rules.finest + 2))
    level = np.int32(np.searchsorted(costs[:-1], points))
    # The search for other modes has a reverse mode only if the rules move with the parameters.
    rules = rules.differentiable(1) if rules.searches else rules
    question = Question(joint, StateChances(times, Splits.of(splits)), rules, level)

    @jax.checkpoint  # or a gradient would keep every hazard at every node
    def one(case: Case) -> Array:
        return mean_over_classes(question, case, params)

    found = jnp.zeros((problem.size, len(times), len(joint.events.graph.states)), params.dtype)
    for group in problem.groups:
        end = jnp.max(group.subjects.stop, 1)
        subjects = as_they_stood(
            group.subjects, end if landmark is None else jnp.fmin(end, landmark)
        )
        end = jnp.max(subjects.stop, 1)
        cases = cases_of(joint, replace(group, subjects=subjects), end, 1)
        block = min(32 if on_processor() else 1024, len(group))
        # One whole number of blocks is one copy of the program.
        padded = jax.tree.map(partial(_in_blocks, block), cases)
        ahead = jax.lax.map(jax.vmap(one), padded).reshape(-1, *found.shape[1:])[: len(group)]
        seen = _states_seen(subjects, times, found.shape[-1])
        found = found.at[group.index].set(jnp.where((times < end[:, None])[..., None], seen, ahead))
    return found


def _in_blocks(block: int, x: Array) -> Array:
    rows = np.arange(len(x) + -len(x) % block).reshape(-1, block)
    return x[np.minimum(rows, len(x) - 1)]


def _states_seen(subjects: Subject, times: Times, count: int) -> Array:
    watched_to = subjects.stop if subjects.after is None else subjects.after
    t = times[:, None]
    start, stop, watched_to = (x[:, None] for x in (subjects.start, subjects.stop, watched_to))
    within = (start <= t) & (t < stop) & (t <= watched_to)
    state = jnp.max(jnp.where(within, subjects.state[:, None], -1), 2)
    return jnp.where(
        state[..., None] >= 0, jax.nn.one_hot(state, count, dtype=times.dtype), jnp.nan
    )
