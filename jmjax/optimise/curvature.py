"""The observed information, and the directions in which it gives no standard error."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.numerics.arrays import Array, Flag, FreeMatrix, FreeVector, Index, Number
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import inverse_root
from jmjax.passes.objective import Objective

# Along a direction, as shares of the information that the scores had at the start.
NO_INFORMATION, SOME_INFORMATION, LITTLE_INFORMATION = 1e-9, 1e-5, 1e-2
NOISY = 0.02  # an integration error, in standard errors, that a tiny step seldom survives


class Curvature(NamedTuple):
    """The information's principal axes, against those of the scores at the start."""

    axes: Array  # [coordinates, directions]
    values: Array  # [directions], increasing: the information along each

    @classmethod
    def of(cls, information: FreeMatrix, basis: FreeMatrix) -> "Curvature":
        """Against the scores whose outer product is the identity in this basis."""
        xp, turned = namespace(information, basis), basis.T @ information @ basis
        values, vectors = xp.linalg.eigh(
            xp.where(xp.isfinite(turned + turned.T), turned + turned.T, 0)
        )
        return cls(basis @ vectors, values / 2)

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


class Differences(NamedTuple):
    """The information from differences of the score, where no pass gives it: a pass at a time.

    A tiny step magnifies any noise in the score. Rounding is such noise in single precision, and
    so is the integration error where a rule's place is sensitive to the parameters and has no
    anchor. Long steps, one each way, then stand clear of it.
    """

    directions: FreeMatrix  # its columns are about a standard error long
    lengths: Float[Array, " 3"]  # of the steps along them in each round: tiny, long, and back
    round: Index  # 3 once it is complete
    turn: Index  # 0 at the point itself, and then along each direction
    base: FreeVector  # the gradient at the point
    rows: FreeMatrix  # of the information along the directions

    @classmethod
    def none(cls, objective: Objective) -> "Differences":
        xp, size = (
            objective.xp,
            objective.problem.coordinates.size * (not objective.gives_information),
        )
        blank, lengths = xp.zeros((size, size), objective.dtype), xp.ones(3, objective.dtype)
        return cls(blank, lengths, xp.int32(3), xp.int32(0), xp.diagonal(blank), blank)

    @classmethod
    def begun(cls, objective: Objective, metric: FreeMatrix, error: Number) -> "Differences":
        """`metric` is roughly the information, and `error` that of the integration."""
        xp = objective.xp
        smooth = objective.problem.density.near_normal or objective.takes_an_anchor
        long = 0.1 if smooth else xp.clip(xp.cbrt(3 * xp.nan_to_num(error)), 0.1, 0.5)
        noisy = (objective.dtype != np.float64) | (not smooth) & (error > NOISY)
        noisy |= objective.problem._has_network  # whose activation may have a corner
        return cls.none(objective)._replace(
            directions=inverse_root(metric),
            lengths=xp.asarray([1e-4, long, -long], objective.dtype),
            round=xp.int32(noisy),
        )

    @property
    def complete(self) -> Flag:
        return self.round == 3

    @property
    def offset(self) -> FreeVector:
        """From the point to where the next slope is wanted."""
        return self.lengths[self.round % 3] * self.directions[:, self.turn - 1] * (self.turn > 0)

    def with_slope(self, objective: Objective, gradient: FreeVector, rough: Flag) -> "Differences":
        """If it is only to steer by, it may be `rough`."""
        xp, size = objective.xp, len(gradient)
        row = (self.base - gradient) @ self.directions / self.lengths[self.round % 3]
        here = np.arange(size)[:, None] == self.turn - 1
        rows = xp.where(here, xp.where(self.round == 2, (self.rows + row) / 2, row), self.rows)
        # The truth is symmetric, and noise is not.
        clean = objective.problem.density.near_normal | (xp.max(xp.abs(rows - rows.T)) < 0.01)
        later = xp.where((self.round == 0) & (clean | rough), 3, self.round + 1)
        return self._replace(
            round=xp.where(self.turn == size, later, self.round),
            turn=xp.where(self.turn == size, 1, self.turn + 1),
            base=xp.where(self.turn == 0, gradient, self.base),
            rows=rows,
        )

    def curvature(self, reference: FreeMatrix) -> Curvature:
        xp, start = namespace(self, reference), inverse_root(reference)
        found = Curvature.of(self.rows, xp.linalg.solve(self.directions, start))
        return found._replace(axes=self.directions @ found.axes)


def unidentified(xp: Any, curvature: Curvature, flat: Array) -> Array:
    """The coordinates that move along a flat direction, and always those that move most."""
    share = curvature.axes**2 / xp.sum(curvature.axes**2, 1, keepdims=True) * flat
    return (xp.sum(share, 1) > 0.02) | xp.any(share > xp.max(share, 0) / 2, 1)
