"""Score tests for coefficients that drift with time, and one-step estimates of that drift.

The tests are Neyman's: every other score is projected out. So they hold at any consistent estimate,
as a penalised one is, and the baseline may drift too without being fitted again.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jmjax.numerics.arrays import Array, FreeMatrix, FreeVector, Levels
from jmjax.numerics.linalg import inverse_root
from jmjax.passes.objective import Objective

NUDGE = 0.02  # standard errors, over which the score is differenced
REDUNDANT = 1e-8  # the share of a term's scores below which the others have it all

Chosen = Bool[Array, " coordinates"]


class Local(NamedTuple):
    """The log-likelihood near a point."""

    score: FreeVector
    information: FreeMatrix
    variance: FreeMatrix  # of the score: the information, or the middle of a sandwich
    root: FreeMatrix  # of the scores' outer product, which shows exactly where terms repeat others
    plain: Chosen  # the coordinates that are coefficients themselves

    @classmethod
    def at(cls, objective: Objective, free: FreeVector, levels: Levels, robust: bool) -> "Local":
        objective, modes = objective.anchored(free), objective.first_modes()
        if objective.gives_information:
            rows, found = objective.informed(free, levels, modes, np.max(levels))
            information = objective.in_coordinates(free, found)
        else:
            rows = objective(free, levels, modes)
            steps = NUDGE * inverse_root(objective.outer(rows.scores)).T

            def change(step: FreeVector) -> FreeVector:
                down, up = (objective(free + x, levels, rows.modes).scores for x in (-step, step))
                return np.sum(down - up, 0) / 2

            information = np.linalg.solve(steps, objective.map(change, steps, levels))
        information = (information + information.T) / 2
        variance = objective.scatter(rows.scores) if robust else information
        sizes = np.sqrt(np.abs(objective.rows.weight[:, None]))
        root = np.asarray(np.linalg.qr(rows.scores / np.where(sizes > 0, sizes, 1), "r"))
        return cls(
            rows.scores.sum(0),
            information,
            variance,
            root,
            objective.problem.coordinates.coefficients,
        )

    def _basis(
        self, among: Chosen, beside: Array | None = None
    ) -> Float[Array, "coordinates rank"]:
        """Well-conditioned directions that span some coordinates, less what a basis has already."""
        unit = np.diag(1 / (np.linalg.norm(self.root, axis=0) + 1e-150))[:, among]
        if beside is not None:
            unit = unit - beside @ ((self.root @ beside).T @ self.root @ unit)
        _, sizes, axes = np.linalg.svd(self.root @ unit, full_matrices=False)
        return unit @ axes[sizes > REDUNDANT].T / sizes[sizes > REDUNDANT]

    def _whole_basis(self, among: Chosen) -> Float[Array, "coordinates rank"]:
        """Where terms repeat, the plain ones stay, as the others' curvature has more error."""
        first = self._basis(among & self.plain)
        return np.hstack([first, self._basis(among & ~self.plain, first)])

    def _inverse(self, among: Chosen) -> FreeMatrix:
        """Of the information in some coordinates, which may repeat each other."""
        basis = self._whole_basis(among)
        return basis @ np.linalg.solve(basis.T @ self.information @ basis, basis.T)

    def test(self, tested: Chosen, others: Chosen) -> tuple[float, int]:
        """The statistic and its degrees of freedom."""
        known = self._whole_basis(others)
        own, cross = self._basis(tested, known), known.T @ self.information
        efficient = own - known @ np.linalg.solve(cross @ known, cross @ own)
        score, variance = self.score @ efficient, efficient.T @ self.variance @ efficient
        if not len(score) or np.linalg.eigvalsh(variance)[0] <= 0:
            return np.nan, len(score)
        return float(score @ np.linalg.solve(variance, score)), len(score)

    def one_step(
        self, among: Chosen, weights: Float[Array, "curves coordinates"]
    ) -> tuple[Array, Array]:
        """How a Newton step in some coordinates moves some sums of them; and their errors."""
        moved = weights @ self._inverse(among)
        return moved @ self.score, np.sqrt(np.abs(np.sum(moved @ self.variance * moved, 1)))
