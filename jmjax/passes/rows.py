"""How rows add up to subjects, and subjects to the cohort.

A row is one integral over the effects. A subject has one, and under truncation a second with the
opposite weight. Every sum over rows goes through this class.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmjax.numerics.arrays import Array, FreeMatrix
from jmjax.numerics.backend import namespace, segment_sum


class Rows(NamedTuple):
    weight: Float[Array, " rows"]  # signed, and 0 for padding
    owner: Int[Array, " rows"]  # the subject's place in the cohort
    cluster: Int[Array, " rows"]  # likewise a number below the cohort's size

    def weighted(self, values: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        """Each row's share of its subject's value. Padding has none, whatever it holds."""
        xp, weight = namespace(self, values), self.weight.reshape(-1, *(1,) * (values.ndim - 1))
        if xp is np and np.all(weight == 1):
            return values
        return xp.where(weight == 0, 0, values) * weight

    def total(self, values: Float[Array, "rows ..."]) -> Array:
        return self.weighted(values).sum(0)

    def by_subject(
        self, shares: Float[Array, "rows ..."], size: int
    ) -> Float[Array, "subjects ..."]:
        """Add up `weighted` rows, and put the subjects in the cohort's order."""
        return segment_sum(shares, self.owner, size)

    def of_subjects(
        self, values: Float[Array, "rows ..."], size: int
    ) -> Float[Array, "subjects ..."]:
        """The value in each subject's own row, which has their data."""
        own = (self.weight > 0).reshape(-1, *(1,) * (values.ndim - 1))
        return self.by_subject(namespace(self, values).where(own, values, 0), size)

    def outer(self, scores: Float[Array, "rows coordinates"], size: int) -> FreeMatrix:
        """The weighted sum of the outer products of the subjects' scores, from `weighted` rows."""
        xp, weight = namespace(self, scores), abs(self.weight)
        if xp is not np or np.any(weight != 1):
            scores = scores / xp.sqrt(xp.where(weight == 0, 1, weight))[:, None]
        if len(scores) > size:
            scores = self.by_subject(scores, size)
        return scores.T @ scores

    def scatter(self, scores: Float[Array, "rows coordinates"], size: int) -> FreeMatrix:
        """The middle of the sandwich: the outer product of the clusters' `weighted` scores."""
        totals = segment_sum(scores, self.cluster, size)
        return totals.T @ totals
