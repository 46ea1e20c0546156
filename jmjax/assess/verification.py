"""Weights for events whose cause was checked, which make them stand for those whose was not."""

import numpy as np
from jaxtyping import Bool, Float

from jmjax.assess.censoring import NEWTON_STEPS, BySubject
from jmjax.numerics.arrays import Array


class Verification:
    """The chance of a check follows a logistic regression among the events that are `in_doubt`."""

    def __init__(
        self,
        in_doubt: Bool[Array, " subjects"],
        verified: Bool[Array, " subjects"],
        copies: BySubject,
        design: Float[Array, "subjects terms"],
    ) -> None:
        self.x = design * in_doubt[:, None]
        beta, counts = np.zeros(design.shape[1]), copies * in_doubt
        for _ in range(NEWTON_STEPS):
            self.chance = np.where(in_doubt, (1 + np.tanh(self.x @ beta / 2)) / 2, 1)
            self.residual = (verified - self.chance) * in_doubt
            information = self.x.T * (counts * self.chance * (1 - self.chance)) @ self.x
            self.inverse = np.linalg.pinv(information, 1e-12, hermitian=True)
            slope = (counts * self.residual) @ self.x
            if slope @ (step := self.inverse @ slope) <= 1e-14 * counts.sum():
                break
            beta += step / max(np.max(np.abs(step)), 1)
        self.weights = np.divide(1, self.chance, np.zeros(len(copies)), where=verified | ~in_doubt)

    @classmethod
    def needless(cls, size: int) -> "Verification":
        return cls(np.zeros(size, bool), np.ones(size, bool), np.ones(size), np.zeros((size, 0)))

    def influence(self, slopes: BySubject) -> BySubject:
        """How one more copy of each subject would move a score through the weights, if it has
        these `slopes` in their logs."""
        return -self.residual * (self.x @ (self.inverse @ ((slopes * (1 - self.chance)) @ self.x)))
