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

from jmjax.numerics.arrays import Array, Flag, FreeMatrix, FreeVector, Index
from jmjax.numerics.backend import HOST, Backend, namespace
from jmjax.optimise.verdict import Maximum, Status
from jmjax.passes.problem import Problem, with_start

MOST_ROUNDS, UPDATES = 40, 40
MOST_FAILURES = 4  # the early rounds, whose fits may fail for want of a stronger penalty
WIDEST = 20.0  # the factor by which a strength may change in one round
NEGLIGIBLE = 0.002  # degrees of freedom, with which a strength is as good as infinite
SETTLED = 0.02  # a change in the estimates, in standard errors, or in the degrees of freedom
FACTORS = 2.0 ** np.arange(-30, 12, 0.5)  # on a strength, over which it is averaged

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
        choosing=_variance_of_choosing(problem, found),
    )


def _projection(rows: Float[Array, "terms coordinates"]) -> Float[Array, "terms terms"]:
    """Its diagonal has each term's share of the rank of the penalties together."""
    xp = namespace(rows)
    rows = rows / xp.sqrt(xp.sum(rows**2, 0) + 1e-30)
    return rows @ xp.linalg.pinv(rows, 1e3 * np.finfo(rows.dtype).eps)


def _variance_of_choosing(problem: Problem, found: Maximum) -> FreeMatrix:
    """What the estimates' mean squared error gains if each strength in turn is averaged over.

    That is on the quadratic model, which does not describe a network's weights. The prior is
    uniform in the degrees of freedom.
    """
    xp, penalties, total = namespace(found), problem.penalties, 0 * found.inverse
    assert penalties.rows is not None and found.strengths is not None
    root = xp.sqrt(found.strengths)
    rows = root[:, None] * penalties.in_coordinates(problem.coordinates)
    spread = penalties.shrinkage(problem.coordinates, found.inverse, found.strengths)
    values, projection = root * (penalties.rows @ found.params), _projection(rows)
    factors = FACTORS[FACTORS > 100 * np.finfo(root.dtype).eps, None].astype(root.dtype)
    for own in (slice(*x[1:]) for x in penalties.chosen if not problem._has_network):
        shrunk, axes = xp.linalg.eigh(spread[own, own])
        ranks = xp.linalg.eigvalsh(projection[own, own])
        z, moves = values[own] @ axes, axes.T @ rows[own] @ found.inverse
        after, before = (1 + xp.clip(x, 0, 1) * (factors - 1) for x in (shrunk, ranks))
        pull = (factors - 1) / after
        logs = xp.sum(xp.log(before / after) - pull * z**2, 1) / 2
        degrees = factors[:, 0] * xp.sum(ranks / before - shrunk / after, 1)
        weights = xp.exp(logs - xp.max(logs)) * xp.abs(xp.gradient(degrees))
        weights = weights / (xp.sum(weights) + 1e-30)
        inner = (pull * z).T * weights @ (pull * z) + xp.diag(xp.maximum(-weights @ pull, 0))
        total += moves.T @ inner @ moves
    return total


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
        ranks = xp.diagonal(_projection(xp.sqrt(scale)[:, None] * rows))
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
