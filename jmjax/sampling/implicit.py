"""A maximum that can be differentiated, by the implicit function theorem.

The gradient of what is maximised is 0 at the top, whatever the problem. So the top moves by the
inverse information times the change in that gradient. The search itself is never differentiated.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jmjax.integrate.integrand import frozen
from jmjax.numerics.arrays import FreeVector, PyTree, Scalar
from jmjax.numerics.backend import TRACED
from jmjax.optimise.sensitivity import as_maximised, sensitivity
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Maximum, Status
from jmjax.passes.problem import Problem
from jmjax.sampling.marginal import log_likelihoods


def differentiable_maximum(problem: Problem, settings: Settings) -> Maximum:
    """Its estimates and log-likelihood have first derivatives. Any other derivative is `nan`."""
    found = settings.solve(frozen(problem), TRACED)
    free, value = _top(problem, found, settings=settings)
    return found._replace(
        coordinates=replace(found.coordinates, held=problem.coordinates.held),
        free=free,
        log_likelihood=value,
        inverse=found.inverse * _with_no_slope(problem),
    )


@eqx.filter_custom_jvp
def _with_no_slope(problem: Problem) -> Scalar:
    """1, with a slope of `nan`. A product with it refuses a derivative that would be wrong."""
    return jnp.ones((), problem.dtype)


@_with_no_slope.def_jvp
def _with_no_slope_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Scalar, Scalar]:
    one = _with_no_slope(*primals)
    return one, jnp.nan * sum(map(jnp.sum, jax.tree.leaves(tangents)), 0 * one).astype(one.dtype)


@eqx.filter_custom_jvp
def _top(problem: Problem, found: Maximum, *, settings: Settings) -> tuple[FreeVector, Scalar]:
    return found.free, found.log_likelihood


@_top.def_jvp
def _top_jvp(primals: PyTree, tangents: PyTree, *, settings: Settings) -> PyTree:
    (problem, found), change = primals, tangents[0]
    guard, problem = _with_no_slope(problem), frozen(problem)
    own = sensitivity(as_maximised(problem, settings, found), settings, found, TRACED)
    data = [group.subjects for group in change.groups]
    reaches_data = bool(jax.tree.leaves((data, change.density, change.coordinates.held)))
    moving = jax.tree.map(lambda _, t: t is not None, problem, change)
    inputs, rest = eqx.partition(problem, moving)

    def now(inputs: Problem) -> Problem:
        return as_maximised(eqx.combine(inputs, rest), settings, found)

    def at_top(inputs: Problem) -> tuple[FreeVector, Scalar]:
        """The gradient of what is maximised, and the log-likelihood, with the scores held still."""
        slope, weights = (
            jax.grad(partial(_preference, now(inputs)))(found.free),
            now(inputs)._weights,
        )
        return slope + weights @ own.scores, weights @ own.values

    def by_inputs(free: FreeVector) -> Problem:
        return jax.grad(lambda inputs: _log_likelihood(free, now(inputs), settings))(inputs)

    _, (pull, gain) = jax.jvp(at_top, (inputs,), (change,))
    if reaches_data:
        # A rule that adapts has no reverse mode over its reverse mode. So the mixed derivatives are
        # found forwards, a coordinate at a time, and only their product with the change is traced.
        unit = jnp.eye(len(found.free), dtype=found.free.dtype)
        first, mixed = jax.lax.map(lambda x: jax.jvp(by_inputs, (found.free,), (x,)), unit)
        for a, b, t in zip(*map(jax.tree.leaves, (first, mixed, change)), strict=True):
            gain, pull = gain + jnp.sum(a[0] * t), pull + jnp.tensordot(b, t, t.ndim)
    sound = (found.status == int(Status.CONVERGED)) & (found.strengths is None)
    factor = jnp.where(sound, guard, jnp.nan)
    step = own.inverse @ pull
    gain += problem._weights @ own.scores @ step
    top: Any = found.free, found.log_likelihood
    moves = (factor * step).astype(top[0].dtype), (factor * gain).astype(top[1].dtype)
    return (top[0] * guard, top[1] * guard), moves


def _preference(problem: Problem, free: FreeVector) -> Scalar:
    penalty = problem.penalties.value(problem.coordinates.natural(free), free)
    return (0 * free[0] if problem.prior is None else problem.prior(free)) - penalty


def _log_likelihood(free: FreeVector, problem: Problem, settings: Settings) -> Scalar:
    """The weights' share of a change is already counted."""
    groups = tuple(replace(group, weight=frozen(group.weight)) for group in problem.groups)
    settings = replace(settings, optimizer=None, time_level=max(settings.time_level, 0))
    params = problem.coordinates.natural(free)
    return jnp.sum(log_likelihoods(replace(problem, groups=groups), settings, params))
