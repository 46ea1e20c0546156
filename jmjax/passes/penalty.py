"""What a ridge penalty or a prior takes off the sum of the subjects' log-likelihoods."""

from typing import Any

import jax
import numpy as np

from jmjax.numerics.arrays import Array, FreeMatrix, FreeVector
from jmjax.numerics.backend import Backend, Compiled
from jmjax.passes.problem import Problem

STEP = 1e-3  # for the prior's curvature

_prior_slope = Compiled(jax.value_and_grad(lambda free, prior: -prior(free)))


def smooth_penalty(
    problem: Problem, backend: Backend, free: FreeVector, of_prior: FreeMatrix | float
) -> tuple[Array, Any, Any]:
    """The ridge penalty less the log prior, with its gradient and its rough curvature.

    `of_prior` is the `prior_curvature`.
    """
    penalties = problem.penalties
    parts: Any = [backend.xp.zeros((), problem.dtype), 0.0, 0.0]
    if penalties.rows is not None and penalties.strengths is not None:
        residual = penalties.rows @ problem.coordinates.natural(free)
        columns = penalties.in_coordinates(problem.coordinates)
        pull = penalties.strengths * residual
        parts = [pull @ residual / 2, pull @ columns, columns.T * penalties.strengths @ columns]
    if problem.prior is not None:
        own = (*_prior(problem, backend, free), of_prior)
        parts = [a + b for a, b in zip(parts, own, strict=True)]
    return tuple(parts)


def prior_curvature(problem: Problem, backend: Backend) -> FreeMatrix | float:
    """Along each coordinate, at the start. It only guides the first steps."""
    if problem.prior is None:
        return 0.0
    xp, start = backend.xp, problem.initial
    steps = STEP * np.eye(len(start) + 1, len(start), dtype=problem.dtype)
    slopes = backend.each(lambda step: _prior(problem, backend, start + step)[1], steps)
    return xp.diag(xp.abs(xp.diagonal(slopes[:-1] - slopes[-1]))) / STEP


def _prior(problem: Problem, backend: Backend, free: FreeVector) -> tuple[Array, Array]:
    value, slope = _prior_slope.on(backend, briefly=True)(free, problem.prior)
    return backend.xp.asarray(value), backend.xp.asarray(slope)
