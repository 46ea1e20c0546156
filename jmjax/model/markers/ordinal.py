"""The family for ordered levels."""

from itertools import pairwise
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.markers.families import AtVisits, Family
from jmjax.model.parameters.layout import Parameters, Params
from jmjax.numerics.arrays import Array, Key
from jmjax.numerics.elementary import softplus


class Ordinal(Family):
    """Proportional odds: P(Y ≤ k) = expit(cut k - predictor). Y is a level's index, from 0."""

    labels: tuple[str, ...] = eqx.field(default=(), static=True)  # learnt from the data
    is_discrete: ClassVar[bool] = True

    @property
    def names(self) -> list[str]:
        return [f"cut[{low}|{high}]" for low, high in pairwise(self.labels)]

    def parameters(self, spread: float) -> Parameters:
        return {name: k + 1 - len(self.labels) / 2 for k, name in enumerate(self.names)}

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        cuts, top = jnp.stack([params[name] for name in self.names]), len(self.names)
        level = jnp.asarray(y).astype(jnp.int32)
        low, high = (cuts[jnp.clip(level + k, 0, top - 1)] for k in (-1, 0))
        # Cuts that are out of order give nan, and so are never accepted.
        widths = jnp.pad(jnp.log(-jnp.expm1(-jnp.diff(cuts))), 1)
        outside = (y > 0) * softplus(low - predictor) + (y < top) * softplus(predictor - high)
        return widths[level] - outside

    def _above(self, params: Params, predictor: AtVisits) -> list[Array]:
        """The chance of being above each cut. A draw of the cuts may be slightly out of order."""
        cuts = jax.lax.cummax(jnp.stack([params[name] for name in self.names]))
        return [jax.nn.sigmoid(predictor - cut) for cut in cuts]

    def _forecasts(self, params: Params, predictor: AtVisits) -> list[AtVisits]:
        return [
            a - b
            for a, b in pairwise(
                [0 * predictor + 1, *self._above(params, predictor), 0 * predictor]
            )
        ]

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        drawn = jax.random.uniform(key, predictor.shape)
        return jnp.sum(drawn < jnp.stack(self._above(params, predictor)), 0, predictor.dtype)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jnp.sum(jnp.stack(self._above(params, predictor)), 0)

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        squares = sum((2 * k + 1) * x for k, x in enumerate(self._above(params, predictor)))
        return squares - self.mean(params, predictor) ** 2

    def supports(self, y: AtVisits) -> AtVisits:
        return y % 1 == 0

    def linearise(self, y: AtVisits) -> AtVisits:
        """The logit of the middle of each level's share."""
        counts = np.bincount(y.astype(int))
        share = ((np.cumsum(counts) - counts / 2) / len(y))[y.astype(int)]
        return 2 * np.log(share / (1 - share))

    def first_cuts(self, y: AtVisits, centre: float, variance: float) -> dict[str, float]:
        """Cuts that give the levels' shares, if the predictor has this mean and variance."""
        counts = np.bincount(y.astype(int), minlength=len(self.labels)) + 0.5
        below = np.cumsum(counts)[:-1] / counts.sum()
        cuts = centre + np.log(below / (1 - below)) * np.sqrt(1 + 3 * variance / np.pi**2)
        return dict(zip(self.names, cuts.tolist(), strict=True))
