"""Families for counts out of a number of trials, and for counts with too many zeros."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jmjax.model.markers.families import AtVisits, Family, NegativeBinomial, Poisson
from jmjax.model.parameters.layout import Parameters, Params, Probability
from jmjax.numerics.arrays import Array, Key, Number
from jmjax.numerics.count_terms import in_single_precision, log_binomial
from jmjax.numerics.elementary import softplus


class Binomial(Family):
    """The number of successes in some trials; the predictor is each one's log odds.

    Args:
        trials: their number, or the column that has it. With a column, a forecast is for one trial,
            and so is a probability.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> signs = "I(ascites + hepato + spiders) ~ year"
        >>> marker = jm.Marker(signs, family=jm.Binomial(3), name="signs")
        >>> round(jm.fit(jm.Model(marker, None), data).params["signs:year"], 2)
        0.11
    """

    trials: int | str = eqx.field(static=True)
    is_discrete: ClassVar[bool] = True

    def __check_init__(self) -> None:
        whole = isinstance(self.trials, int | np.integer) and self.trials > 0
        if not (whole or isinstance(self.trials, str)):
            raise ValueError(
                f"trials must be a positive whole number or a column's name, not {self.trials!r}."
            )

    @property
    def _columns(self) -> tuple[str, ...]:
        return (self.trials,) if isinstance(self.trials, str) else ()

    def _known(self, values: Mapping[str, Array]) -> dict[str, Array]:
        return {"trials": values[str(self.trials)]} if self.trials in values else {}

    def _trials(self, given: Number | None) -> Number:
        return (1 if isinstance(self.trials, str) else self.trials) if given is None else given

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        trials = self._trials(params.get("trials")) + 0 * y
        if in_single_precision(y, predictor):
            return log_binomial(y, jnp.maximum(trials - y, 0), predictor)
        ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(jnp.maximum(trials - y, 0) + 1)
        return ways + y * predictor - trials * softplus(predictor)

    def _below(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        from scipy.special import betainc, expit

        failures = self._trials(params.get("trials")) - y
        return np.where(y > 0, betainc(failures + 1, y, expit(-predictor)), 0)

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        trials = self._trials(params.get("trials")) + 0 * predictor
        chance = jax.nn.sigmoid(predictor)
        drawn = jax.random.binomial(jnp.asarray(key), trials, chance, dtype=predictor.dtype)
        return jnp.where(trials % 1 == 0, drawn, jnp.nan)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return self._trials(params.get("trials")) * jax.nn.sigmoid(predictor)

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        return self.mean(params, predictor) * jax.nn.sigmoid(-predictor)

    def supports(self, y: AtVisits, trials: AtVisits | None = None) -> AtVisits:
        most = y if trials is None and self._columns else self._trials(trials)
        return (y >= 0) & (y % 1 == 0) & (y <= most) & (most % 1 == 0)

    def linearise(self, y: AtVisits, trials: AtVisits | None = None) -> AtVisits:
        return np.log((y + 0.5) / (self._trials(trials) - y + 0.5))


class ZeroInflatedPoisson(Family):
    """A count that is 0 with the chance `zero`, and otherwise Poisson with mean exp(predictor)."""

    counts: ClassVar[Family] = Poisson()
    is_discrete: ClassVar[bool] = True

    def parameters(self, spread: float) -> Parameters:
        return {**self.counts.parameters(spread), "zero": Probability(0.15)}

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        zero = params["zero"]
        counted = jnp.log1p(-zero) + self.counts.log_density(params, y, predictor)
        return jnp.where(y > 0, counted, jnp.log(zero + jnp.exp(counted)))

    def _below(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        zero = params["zero"]
        return (y > 0) * zero + (1 - zero) * self.counts._below(params, y, predictor)

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        first, second = jax.random.split(key)
        counted = jax.random.uniform(first, predictor.shape) >= params["zero"]
        return counted * self.counts.sample(second, params, predictor)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return (1 - params["zero"]) * jnp.exp(predictor)

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        within = self.counts.variance(params, predictor)
        return (1 - params["zero"]) * (within + params["zero"] * jnp.exp(2 * predictor))

    def supports(self, y: AtVisits) -> AtVisits:
        return self.counts.supports(y)

    def linearise(self, y: AtVisits) -> AtVisits:
        """A zero may say nothing of the predictor."""
        return np.log(np.where(y > 0, y, np.nan))


class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    """Likewise, but otherwise negative binomial."""

    counts: ClassVar[Family] = NegativeBinomial()
