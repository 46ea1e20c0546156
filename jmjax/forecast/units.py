"""Which subjects are independent, and what their weights stand for.

Every standard error that rests on the spread between subjects comes from here, so that weights and
clusters mean the same in each.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import segment_sum


class Units(NamedTuple):
    """With no `clusters`, each weight counts that many independent subjects. Otherwise the clusters
    are independent, and the weights' scale does not matter. A sampled subject is a cluster of one.
    """

    weights: Float[Array, " subjects"]
    clusters: Int[Array, " subjects"] | None = None

    def among(self, rows: Array) -> "Units":
        return Units(self.weights[rows], None if self.clusters is None else self.clusters[rows])

    @property
    def independent(self) -> float:
        """How many independent units there are."""
        if self.clusters is None:
            return float(max(self.weights.sum(), len(self.weights)))
        return len(np.unique(self.clusters))

    def variance(self, influence: Float[Array, "subjects ..."]) -> Array:
        """Of a statistic, from its slope in each subject's weight."""
        shares = (influence.T * self.weights).T
        if self.clusters is None:
            return np.sum(shares * influence, 0)
        totals = segment_sum(shares, self.clusters, int(self.clusters.max(initial=0)) + 1)
        return np.sum(totals**2, 0)

    def se_of_mean(self, values: Float[Array, "subjects ..."]) -> Array:
        centred = values - np.average(values, 0, self.weights)
        return np.sqrt(self.variance(centred)) / self.weights.sum()

    def effective_size(self, factors: Float[Array, " subjects"]) -> float:
        """Of a mean with these further weights, if the subjects of a cluster were all alike."""
        return float((self.weights @ factors) ** 2 / self.variance(1.0 * factors))

    def quantiles(self, values: Float[Array, " subjects"], shares: Array) -> Array:
        """As `np.quantile` gives for the copies that the weights count, if they do."""
        order = np.argsort(values)
        running = np.cumsum(self.weights[order] if self.clusters is None else np.ones(len(order)))
        places = max(running[-1] - 1, 0) * shares
        ranks = np.searchsorted(running, [np.floor(places), np.ceil(places)], "right")
        low, high = values[order[np.minimum(ranks, len(order) - 1)]]
        return low + (high - low) * (places % 1)
