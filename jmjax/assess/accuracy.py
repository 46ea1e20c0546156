"""Measures of a forecast's accuracy under censoring, each with its influence function."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jmjax.assess.censoring import BySubject, Censoring
from jmjax.assess.verification import Verification
from jmjax.forecast.units import Units
from jmjax.numerics.arrays import Array

Flags = Bool[Array, " subjects"]
PAIRS_AT_ONCE = 2**22
TIED = 12  # decimal places; forecasts that agree to these differ only by rounding


class Measure(NamedTuple):
    value: float
    influence: BySubject  # its change with one more copy of each subject

    def minus(self, other: "Measure") -> "Measure":
        return Measure(self.value - other.value, self.influence - other.influence)

    def se(self, units: Units) -> float:
        count, variance = units.independent, units.variance(self.influence)
        return float(np.sqrt(variance * count / (count - 1))) if count > 1 else np.nan


class Horizon:
    """What is known at one time. Those whose state is not known then have the weight 0.

    If the last who are followed are censored before then, every score is `nan`.
    """

    def __init__(self, censoring: Censoring, verification: Verification, time: float) -> None:
        self.verification = verification
        self.censoring, self.time, self.copies = censoring, time, censoring.copies
        self.until = np.minimum(censoring.end, time)
        known = ~censoring.censored | (censoring.end >= time)
        self.weights = np.where(known, censoring.weights(self.until), 0) * verification.weights
        self.known = self.weights > 0
        if not censoring.reaches(time):
            self.weights = np.nan * self.weights

    def _measure(self, value: float, terms: BySubject, besides: float = 0.0) -> Measure:
        """`terms` are the slopes in each subject's weight times their copies."""
        own = self.weights * terms
        slopes = self.copies * own
        estimated = self.censoring.influence(self.until, slopes) + self.verification.influence(
            slopes
        )
        return Measure(value, own + besides + estimated)

    def _undefined(self) -> Measure:
        return Measure(np.nan, np.full(len(self.copies), np.nan))

    def mean(self, values: BySubject) -> Measure:
        size = float(self.copies.sum())
        value = float(self.copies * self.weights @ values / size)
        return self._measure(value, values / size, -value / size)

    def share(self, chosen: Flags, among: Flags) -> Measure:
        if not (total := self.copies * self.weights @ among):
            return self._undefined()
        value = float(self.copies * self.weights @ (chosen & among) / total)
        return self._measure(value, among * (chosen - value) / total)

    def brier(self, risk: BySubject, case: Flags) -> Measure:
        return self.mean((case - risk) ** 2)

    def null_brier(self, case: Flags) -> Measure:
        """Of the one probability that is best for all."""
        return self.mean((case - self.share(case, case | True).value) ** 2)

    def skill(self, risk: BySubject, case: Flags) -> Measure:
        own, null = self.brier(risk, case), self.null_brier(case)
        if not null.value > 0:
            return self._undefined()
        ratio = own.value / null.value
        return Measure(1 - ratio, (ratio * null.influence - own.influence) / null.value)

    def auc(self, risk: BySubject, case: Flags) -> Measure:
        """The chance that a case has a higher risk than a control, with ties as a half."""
        _, rank = np.unique(risk.round(TIED), return_inverse=True)
        cases, controls = (np.bincount(rank, self.copies * self.weights * x) for x in (case, ~case))
        if not (cases.sum() and controls.sum()) or np.isnan(risk).any():
            return self._undefined()
        below = (np.cumsum(controls) - controls / 2) / controls.sum()
        above = 1 - (np.cumsum(cases) - cases / 2) / cases.sum()
        value = float(cases @ below / cases.sum())
        terms = (below[rank] - value) / cases.sum(), (above[rank] - value) / controls.sum()
        return self._measure(value, np.where(case, *terms))

    def concordance(self, risk: BySubject, ending: Flags) -> Measure:
        """The chance that one whose follow-up has that `ending` by this time had a higher risk than
        one who had not yet met it then (Uno et al., 2011; Wolbers et al., 2014)."""
        censoring, copies, end = self.censoring, self.copies, self.censoring.end
        verification, risk = self.verification, risk.round(TIED)
        (cases,) = np.nonzero(ending & ~censoring.censored & (end <= self.time))
        totals, influences = np.zeros(2), np.zeros((2, len(end)))
        for rows in np.array_split(cases, 1 + len(cases) * len(end) // PAIRS_AT_ONCE):
            when = end[rows, None]
            compared = (end > when) | np.where(censoring.censored, end == when, ~ending)
            until = np.minimum(end, when)
            pairs = self.weights[rows, None] * np.where(compared, censoring.weights(until), 0)
            ended = end <= when  # so that it matters what of
            pairs = pairs * np.where(ended, verification.weights, 1)
            right = (np.sign(risk[rows, None] - risk) + 1) / 2
            for k, each in enumerate((pairs * right, pairs)):
                as_case = np.bincount(rows, each @ copies, len(end))
                totals[k] += copies @ as_case
                influences[k] += as_case + copies[rows] @ each
                influences[k] += censoring.influence(end, copies * as_case)
                influences[k] += censoring.influence(until, copies[rows, None] * each * copies)
                as_rival = copies[rows] @ (each * ended)
                influences[k] += verification.influence(copies * (as_case + as_rival))
        if not totals[1] > 0:
            return self._undefined()
        value = float(totals[0] / totals[1])
        return Measure(value, (influences[0] - value * influences[1]) / totals[1])
