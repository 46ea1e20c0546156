"""Families for continuous measurements that have a bound: sizes and proportions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from jmjax.model.markers.families import AtVisits, Family
from jmjax.model.markers.tails import integrated_tail, shifted_tail
from jmjax.model.parameters.layout import Parameters, Params, Positive, Probability
from jmjax.model.structure import LOG_TWO_PI
from jmjax.numerics.arrays import Key, Number
from jmjax.numerics.elementary import log_gamma, softplus
from jmjax.numerics.linalg import capped_exp


class GammaFamily(Family):
    """A positive measurement with mean m = exp(predictor) and variance m² / `shape`."""

    def parameters(self, spread: float) -> Parameters:
        return {"shape": Positive(0.5 + 1 / spread**2)}

    def _of_log(self, params: Params, log_y: AtVisits, predictor: Number) -> AtVisits:
        shape, excess = params["shape"], log_y - predictor
        return shape * (excess - capped_exp(excess) + jnp.log(shape)) - log_gamma(shape)

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        return self._of_log(params, jnp.log(y), predictor) - jnp.log(y)

    def log_tail(
        self, params: Params, y: AtVisits, predictor: AtVisits, side: AtVisits
    ) -> AtVisits:
        density, excess = partial(self._of_log, params, predictor=0.0), jnp.log(y) - predictor
        if jnp.ndim(params["shape"]):
            return integrated_tail(density, excess, side)
        width = 1 / jnp.sqrt(1 + params["shape"])
        return shifted_tail(density, excess, side, width, reach=(14, 6), length=16)

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        drawn = jax.random.gamma(key, params["shape"], predictor.shape) / params["shape"]
        return jnp.maximum(drawn * jnp.exp(predictor), np.finfo(predictor.dtype).tiny)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jnp.exp(predictor)

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jnp.exp(2 * predictor) / params["shape"]

    def supports(self, y: AtVisits) -> AtVisits:
        return y > 0

    def linearise(self, y: AtVisits) -> AtVisits:
        return np.log(y)


class Beta(Family):
    """A proportion with mean m = expit(predictor) and variance m (1 - m) / (1 + `precision`)."""

    def parameters(self, spread: float) -> Parameters:
        return {"precision": Positive(1 + 5 / spread**2)}

    def _of_logit(self, params: Params, logit: AtVisits, predictor: AtVisits) -> AtVisits:
        total, odds = params["precision"], jnp.exp(jnp.clip(predictor, -30, 30))
        second = total / (1 + odds)
        first = second * odds
        constant = log_gamma(total) - log_gamma(first) - log_gamma(second)
        return constant + first * logit - total * softplus(logit)

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        low, high = jnp.log(y), jnp.log1p(-y)
        return self._of_logit(params, low - high, predictor) - low - high

    def log_tail(
        self, params: Params, y: AtVisits, predictor: AtVisits, side: AtVisits
    ) -> AtVisits:
        logit = jnp.log(y) - jnp.log1p(-y)
        return integrated_tail(lambda x: self._of_logit(params, x, predictor), logit, side)

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        first, second = (params["precision"] * jax.nn.sigmoid(x) for x in (predictor, -predictor))
        limits = np.finfo(predictor.dtype)
        return jnp.clip(jax.random.beta(key, first, second), limits.tiny, 1 - limits.eps)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jax.nn.sigmoid(predictor)

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jax.nn.sigmoid(predictor) * jax.nn.sigmoid(-predictor) / (1 + params["precision"])

    def supports(self, y: AtVisits) -> AtVisits:
        return (y > 0) & (y < 1)

    def linearise(self, y: AtVisits) -> AtVisits:
        return np.log((y + 1e-3) / (1 - y + 1e-3))


class TwoPart(Family):
    """A measurement that is 0 with the chance `zero`. Otherwise its log is normal around the
    predictor, with standard deviation `sigma`."""

    def parameters(self, spread: float) -> Parameters:
        return {"sigma": Positive(spread), "zero": Probability(0.15)}

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        sigma, zero, log_y = params["sigma"], params["zero"], jnp.log(jnp.where(y > 0, y, 1))
        constant = jnp.log1p(-zero) - jnp.log(sigma) - LOG_TWO_PI / 2 - log_y
        return jnp.where(y > 0, constant - ((log_y - predictor) / sigma) ** 2 / 2, jnp.log(zero))

    def log_tail(
        self, params: Params, y: AtVisits, predictor: AtVisits, side: AtVisits
    ) -> AtVisits:
        zero, z = params["zero"], (predictor - jnp.log(jnp.where(y > 0, y, 1))) / params["sigma"]
        positive = jnp.log1p(-zero) + log_ndtr(side * z)
        below = jnp.where(y > 0, jnp.logaddexp(jnp.log(zero), positive), jnp.log(zero))
        return jnp.where(side < 0, below, jnp.where(y > 0, positive, 0))

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        first, second = jax.random.split(key)
        size = jnp.exp(predictor + params["sigma"] * jax.random.normal(first, predictor.shape))
        return jnp.where(jax.random.uniform(second, predictor.shape) < params["zero"], 0, size)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return (1 - params["zero"]) * jnp.exp(predictor + params["sigma"] ** 2 / 2)

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        ratio = jnp.exp(params["sigma"] ** 2) / (1 - params["zero"])
        return self.mean(params, predictor) ** 2 * (ratio - 1)

    def supports(self, y: AtVisits) -> AtVisits:
        return y >= 0

    def linearise(self, y: AtVisits) -> AtVisits:
        """A zero says nothing of the predictor."""
        return np.log(np.where(y > 0, y, np.nan))
