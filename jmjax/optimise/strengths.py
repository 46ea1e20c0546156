"""Penalties that choose their own strength, by the marginal likelihood.

A penalty is a normal prior, and Laplace's method integrates the coefficients out. Each round fits
the model, and then climbs that integral on the fit's quadratic model, by the generalised
Fellner-Schall update (Wood and Fasiolo, 2017). A few rounds are enough.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.numerics.arrays import Array, Flag, FreeVector, Index
from jmjax.numerics.backend import HOST, Backend
from jmjax.optimise.verdict import Maximum, Status
from jmjax.passes.problem import Problem, with_start

MOST_ROUNDS, UPDATES = 40, 40
MOST_FAILURES = 4  # the early rounds, whose fits may fail for want of a stronger penalty
WIDEST = 20.0  # the factor by which a strength may change in one round
NEGLIGIBLE = 0.002  # degrees of freedom, with which a strength is as good as infinite
SETTLED = 0.02  # a change in the estimates, in standard errors, or in the degrees of freedom

Strengths = Float[Array, " terms"]


class Round(NamedTuple):
    number: Index
    initial: FreeVector
    strengths: Strengths
    found: Maximum
    going: Flag


def with_strengths(problem: Problem, strengths: Strengths | None) -> Problem:
    """The problem with those that a fit chose, which then stay as they are."""
    if strengths is None:
        return problem
    return replace(problem, penalties=replace(problem.penalties, strengths=strengths, chosen=()))


def choosing_strengths(
    problem: Problem, backend: Backend, solve: Callable[[Problem], Maximum]
) -> Maximum:
    if not problem.penalties.chosen:
        return solve(problem)
    xp, layout = backend.xp, problem.density.layout

    def fitted(initial: FreeVector, strengths: Strengths) -> Maximum:
        own = with_strengths(replace(problem, initial=initial), strengths)
        return solve(own)._replace(strengths=strengths)

    def one(last: Round) -> Round:
        found = fitted(last.initial, last.strengths)
        better, change = _improved(problem, backend, found)
        # A strength may swing where the quadratic model is poor, so late rounds go halfway.
        better = xp.where(last.number < 8, better, xp.sqrt(better * last.strengths))
        initial = with_start(problem, layout.unpack(found.params)).initial.astype(problem.dtype)
        going = (change > SETTLED) & xp.all(xp.isfinite(initial))
        going &= (found.status == int(Status.CONVERGED)) | (last.number < MOST_FAILURES)
        return Round(last.number + 1, initial, better.astype(problem.dtype), found, going)

    start = xp.asarray(problem.initial), xp.asarray(problem.penalties.strengths, problem.dtype)
    blank = None
    if backend is not HOST:
        fitted = jax.jit(fitted)  # traced once, for its shapes and for the loop
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fitted, *start))
    first = Round(xp.int32(0), *start, blank, xp.asarray(True))  # type: ignore[arg-type]
    last = backend.while_loop(lambda x: x.going & (x.number < MOST_ROUNDS), one, first)
    found = last.found
    unsettled = last.going & (found.status == int(Status.CONVERGED))
    rows = problem.penalties.in_coordinates(problem.coordinates)
    weights = found.strengths * problem.penalties.members.any(0)
    return found._replace(
        status=xp.where(unsettled, int(Status.STEP_LIMIT), found.status),
        smoothing=found.inverse @ (rows.T * weights @ rows) @ found.inverse,
    )


def _improved(problem: Problem, backend: Backend, found: Maximum) -> tuple[Strengths, Array]:
    """The best strengths on the quadratic model, and how much they would change the fit."""
    xp, penalties, old = backend.xp, problem.penalties, found.strengths
    assert penalties.rows is not None and old is not None
    members = penalties.members.astype(problem.dtype)
    rows = xp.sqrt(old)[:, None] * penalties.in_coordinates(problem.coordinates)
    # In units of the prior: the terms' posterior covariance, and their values.
    spread = penalties.shrinkage(problem.coordinates, found.inverse, old)
    values, unit = xp.sqrt(old) * (penalties.rows @ found.params), np.eye(len(old), dtype=old.dtype)

    def at(factors: Array) -> tuple[Array, Array, Array]:
        """With each chosen strength times a factor: degrees of freedom, values and covariance."""
        scale = 1 + (factors - 1) @ members
        solved = xp.linalg.solve(unit + spread * (scale - 1), xp.column_stack([values, spread]))
        own = xp.sqrt(scale)[:, None] * rows
        own = own / xp.sqrt(xp.sum(own**2, 0) + 1e-30)
        ranks = xp.sum(own * xp.linalg.pinv(own, 1e3 * np.finfo(old.dtype).eps).T, 1)
        return members @ (ranks - scale * xp.diagonal(solved[:, 1:])), solved[:, 0], solved[:, 1:]

    def update(_: Index, factors: Array) -> Array:
        degrees, moved, _ = at(factors)
        size = members @ moved**2
        wanted = xp.where(size > 0, degrees / xp.where(size > 0, size, 1), factors)
        # A strength that leaves no freedom goes no higher, and may come down.
        wanted = xp.where(degrees < NEGLIGIBLE, xp.minimum(wanted, factors), wanted)
        return xp.clip(xp.where(degrees > 0, wanted, factors), 1 / WIDEST, WIDEST)

    ones = xp.ones(len(members), old.dtype)
    factors = backend.fori_loop(0, UPDATES, update, ones)
    (before, _, _), (after, moved, _) = at(ones), at(factors)
    pull = (factors - 1) @ members * moved
    change = xp.maximum(xp.max(xp.abs(after - before)), xp.sqrt(xp.abs(pull @ spread @ pull)))
    # A strength that is far out changes little on its way back.
    far = (factors <= 1 / WIDEST) & (before < 1) | (factors >= WIDEST) & (after > 10 * NEGLIGIBLE)
    return old * (1 + (factors - 1) @ members), change + xp.any(far)
