"""Normal errors whose standard deviation grows with the marker's level, as an assay's does."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from jmjax.model.markers.families import AtVisits, Family
from jmjax.model.parameters.layout import Parameters, Params, Positive
from jmjax.model.structure import LOG_TWO_PI
from jmjax.numerics.arrays import Key

FIRST_CV = 0.3


class CombinedErrors(Family):
    """With the mean m, the variance is `sigma`² + (`cv` m)²."""

    def parameters(self, spread: float) -> Parameters:
        return {"sigma": Positive(spread / 2), "cv": Positive(FIRST_CV)}

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        return params.get("sigma", 0) ** 2 + (params["cv"] * predictor) ** 2

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        variance = self.variance(params, predictor)
        return -((y - predictor) ** 2 / variance + jnp.log(variance) + LOG_TWO_PI) / 2

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        noise = jax.random.normal(key, predictor.shape)
        return predictor + jnp.sqrt(self.variance(params, predictor)) * noise

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return predictor

    def log_tail(
        self, params: Params, y: AtVisits, predictor: AtVisits, side: AtVisits
    ) -> AtVisits:
        return log_ndtr(side * (predictor - y) / jnp.sqrt(self.variance(params, predictor)))


class ProportionalErrors(CombinedErrors):
    """With the mean m, the variance is (`cv` m)². So there is no density where m is 0."""

    idle_predictor: ClassVar[float] = 1.0

    def parameters(self, spread: float) -> Parameters:
        return {"cv": Positive(FIRST_CV)}
