"""The observed information, and the directions in which it gives no standard error."""

from typing import Any, NamedTuple

import numpy as np

from jmjax.model.parameters.singular import roles_of
from jmjax.numerics.arrays import Array, FreeMatrix, Levels, Number
from jmjax.numerics.linalg import inverse_root
from jmjax.optimise.ascent import Point, guarded, visit
from jmjax.passes.gradients import gradients
from jmjax.passes.objective import Objective

# Along a direction, as shares of the information that the scores had at the start.
NO_INFORMATION, SOME_INFORMATION, LITTLE_INFORMATION = 1e-9, 1e-5, 1e-2
NOISY = 0.02  # an integration error, in standard errors, that a tiny step seldom survives


class Curvature(NamedTuple):
    """The information's principal axes, against those of the scores at the start."""

    axes: Array  # [coordinates, directions]
    values: Array  # [directions], increasing: the information along each

    def inverse(self, xp: Any, keep: Array | bool = True) -> Array:
        """A positive-definite inverse, with no variance along the directions not kept."""
        return (self.axes * keep / xp.maximum(xp.abs(self.values), 1e-12)) @ self.axes.T

    def information(self, xp: Any) -> FreeMatrix:
        dual = xp.linalg.inv(self.axes)
        return dual.T * self.values @ dual

    def share_of(self, chosen: Array, reference: FreeMatrix) -> Array:
        """How much of each direction lies in some coordinates."""
        weights = reference.diagonal()
        squares = self.axes**2 * (weights + (weights == 0))[:, None]
        return (squares * chosen[:, None]).sum(0) / squares.sum(0)


def observe(
    objective: Objective, point: Point, levels: Levels, reference: FreeMatrix, error: Number
) -> Curvature:
    """Difference the score, which needs no new compilation, along well-scaled directions.

    A tiny step magnifies any noise in the score. Rounding is such noise in single precision, and
    so is the integration `error` where a rule's place is sensitive to the parameters and has no
    anchor. Long steps, one each way, then stand clear of it.
    """
    backend, xp, size = objective.backend, objective.xp, len(point.free)
    objective = objective.anchored(point.free)
    directions = inverse_root(guarded(objective, point, reference))
    unit = np.eye(size + 1, size, dtype=objective.dtype)
    near_normal = objective.problem.density.near_normal
    long = 0.1 if near_normal else xp.clip(xp.cbrt(3 * xp.nan_to_num(error)), 0.1, 0.5)
    lengths = xp.asarray([1e-4, long, -long], objective.dtype)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, before = state
        slopes = gradients(
            objective, point.free + lengths[k] * unit @ directions.T, levels, point.modes
        )
        found = (slopes[-1] - slopes[:-1]) / lengths[k] @ directions
        # The truth is symmetric, and noise is not.
        enough = (k == 0) & (near_normal | (xp.max(xp.abs(found - found.T)) < 0.01))
        return xp.where(enough, 3, k + 1), xp.where(k == 2, (before + found) / 2, found)

    smooth = near_normal or objective.takes_an_anchor
    noisy = (objective.dtype != np.float64) | (not smooth) & (error > NOISY)
    first = xp.where(noisy, 1, 0), 0 * directions
    # In the coordinates u of free = directions u, then in those in which the reference is I.
    information = backend.while_loop(lambda state: state[0] < 3, attempt, first)[1]
    start = inverse_root(reference)
    rotation = xp.linalg.solve(directions, start)
    information = rotation.T @ (information + information.T) @ rotation / 2
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(information), information, 0))
    return Curvature(start @ vectors, values)


def flat_directions(
    objective: Objective, point: Point, levels: Levels, curvature: Curvature, reference: FreeMatrix
) -> Array:
    """Which axes have no proper maximum: a boundary, separation, or a ridge of equal fits.

    Along those the information all but vanishes, and a tenth of a standard error away the slope
    is nothing like what that information predicts.
    """
    backend, xp = objective.backend, objective.xp
    values = curvature.values
    index = np.arange(len(values))

    def probe(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, flat = state
        axis = curvature.axes[:, k // 2] / xp.sqrt(xp.abs(values[k // 2]))
        axis = axis * (1 - 2 * (k % 2)).astype(objective.dtype)
        there = visit(objective, point.free + 0.1 * axis, levels, point.modes)
        ratio = (point.gradient - there.gradient) @ axis / 0.1
        return k + 1, flat | (index == k // 2) & ~((ratio > 0.4) & (ratio < 2.5))

    suspects = xp.sum(values < LITTLE_INFORMATION)
    flat = values < NO_INFORMATION
    flat = backend.while_loop(lambda s: s[0] < 2 * suspects, probe, (2 * xp.sum(flat), flat))[1]
    if objective.problem.coordinates.unit is None:
        return flat
    # In the root of a covariance, a proper but vague direction can bend too fast for that probe.
    # Unlike a ridge, it has as much information by the scores as by the curvature.
    closed = roles_of(objective.problem.coordinates).closed
    by_scores = xp.sum(curvature.axes * (point.outer @ curvature.axes), 0)
    informed = (values > SOME_INFORMATION) & (by_scores > values / 4)
    return flat & ~(informed & (curvature.share_of(closed, reference) > 0.5))


def unidentified(xp: Any, curvature: Curvature, flat: Array) -> Array:
    """The coordinates that move along a flat direction, and always those that move most."""
    share = curvature.axes**2 / xp.sum(curvature.axes**2, 1, keepdims=True) * flat
    return (xp.sum(share, 1) > 0.02) | xp.any(share > xp.max(share, 0) / 2, 1)
