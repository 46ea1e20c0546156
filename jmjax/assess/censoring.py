"""Inverse-probability weights for censoring, and what estimating them adds to a score's error.

An event is put before a tied censoring, so someone who is censored at a horizon is known to have
had no event by then. The influence functions are those of Gerds and Schumacher (2006) and of
Blanche, Dartigues and Jacqmin-Gadda (2013).
"""

import numpy as np
from jaxtyping import Bool, Float

from jmjax.numerics.arrays import Array

BySubject = Float[Array, " subjects"]
NEWTON_STEPS = 50


class Censoring:
    """Kaplan-Meier's estimate; or with covariates, Cox's with Breslow's baseline."""

    def __init__(
        self,
        end: BySubject,
        censored: Bool[Array, " subjects"],
        copies: BySubject,
        covariates: Float[Array, "subjects terms"],
    ) -> None:
        self.end, self.censored, self.copies = end, censored, copies
        self.times, when = np.unique(end[censored], return_inverse=True)
        self.counts = np.bincount(when, copies[censored], len(self.times))
        # How many of those times each subject is at risk for.
        self.reach = np.searchsorted(self.times, end) + censored
        x = covariates[:, np.ptp(covariates, 0) > 0]
        self.x = (x - x.mean(0)) / x.std(0)
        self.ratio, self.inverse = self._cox()
        totals = self._from(self.reach, (copies * self.ratio)[:, None] * self._extended)
        self.at_risk, self.means = totals[:, 0], totals[:, 1:] / totals[:, :1]
        self.hazard = self.counts / self.at_risk
        with np.errstate(divide="ignore"):
            steps = self.hazard if self.x.size else -np.log(np.maximum(1 - self.hazard, 0))
        self.cumulative = np.append(0, np.cumsum(steps))

    @property
    def _extended(self) -> Float[Array, "subjects 1+terms"]:
        return np.pad(self.x, ((0, 0), (1, 0)), constant_values=1)

    def _from(self, reach: Array, values: Array) -> Float[Array, "times columns"]:
        """At each censoring time, the total of the rows that reach beyond it."""
        bins = [np.bincount(reach, x, len(self.times) + 1) for x in values.T]
        return np.cumsum(np.array(bins).T[:0:-1], 0)[::-1]

    def _cox(self) -> tuple[BySubject, Float[Array, "terms terms"]]:
        """Each subject's hazard ratio, and the inverse of the information."""
        x, beta = self.x, np.zeros(self.x.shape[1])
        ratio, inverse = np.ones(len(x)), np.eye(len(beta))
        for _ in range(NEWTON_STEPS if len(beta) else 0):
            weights = self.copies * (ratio := np.exp(x @ beta))
            totals = self._from(self.reach, weights[:, None] * self._extended)
            means = totals[:, 1:] / totals[:, :1]
            expected = weights * np.append(0, np.cumsum(self.counts / totals[:, 0]))[self.reach]
            information = x.T * expected @ x - means.T * self.counts @ means
            inverse = np.linalg.pinv(information, 1e-10, hermitian=True)
            slope = (self.copies * self.censored - expected) @ x
            if slope @ (step := inverse @ slope) < 1e-14:
                break
            beta += step / max(np.max(np.abs(step)), 1)
        return ratio, inverse

    def reaches(self, time: float) -> bool:
        """Whether anyone could be seen to be uncensored at a time."""
        return bool(time <= self.end.max() or not self.censored[self.end == self.end.max()].any())

    def weights(self, times: Float[Array, "... subjects"]) -> Array:
        """One over each subject's chance of being uncensored until just before a time."""
        return np.exp(self.ratio * self.cumulative[np.searchsorted(self.times, times)])

    def influence(
        self, times: Float[Array, "... subjects"], slopes: Float[Array, "... subjects"]
    ) -> BySubject:
        """How one more copy of each subject would move a score through the weights, if it has
        these `slopes` in the logs of the weights at those times."""
        reach, pulls = np.searchsorted(self.times, times), slopes * self.ratio
        later = self._from(reach.ravel(), pulls.reshape(-1, 1))[:, 0]
        left = self.at_risk - (0 if self.x.size else self.counts)
        found = self._martingale((later / np.where(left > 0, left, 1))[:, None])[:, 0]
        if not self.x.size:
            return found
        own = (pulls * self.cumulative[reach]).reshape(-1, len(self.x)).sum(0)
        by_coefficient = own @ self.x - (later * self.hazard) @ self.means
        scores = self.x * self._martingale(self.means[:, :1] ** 0) - self._martingale(self.means)
        return found + scores @ self.inverse @ by_coefficient

    def _martingale(self, values: Float[Array, "times columns"]) -> Array:
        """Their integral against each subject's censorings, observed less expected."""
        padded = np.pad(values, ((1, 0), (0, 0)))
        expected = np.cumsum(padded * np.append(0, self.hazard)[:, None], 0)[self.reach]
        return self.censored[:, None] * padded[self.reach] - self.ratio[:, None] * expected
