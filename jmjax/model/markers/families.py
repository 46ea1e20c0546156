"""The distribution of a measurement, given the marker's linear predictor."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln, log_ndtr
from jaxtyping import Float

from jmjax.model.markers.tails import integrated_tail, shifted_tail
from jmjax.model.parameters.layout import Parameters, Params, Positive
from jmjax.model.structure import LOG_TWO_PI
from jmjax.numerics.arrays import Array, Key
from jmjax.numerics.count_terms import in_single_precision, log_binomial, log_poisson
from jmjax.numerics.elementary import log1p, softplus

AtVisits: TypeAlias = Float[Array, "*visits"]
LARGE_COUNT = 1e4  # a mean at which a normal, corrected for skew, is within 2e-6 of a Poisson


class Family(eqx.Module):
    """Subclass this for a new kind of measurement. Only `log_density` is needed to fit.

    Every method works element by element. Forecasts need `mean`, residuals `variance` too, and
    simulation `sample`. One that is inherited is used only if it matches `log_density`.

    Set `is_discrete = True` for counts from 0, and they get quantile residuals. Those, and
    censoring, need `log_tail` of any other family that does not cover the whole real line.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> class Logistic(jm.Family):
        ...     def parameters(self, spread):
        ...         return {"scale": jm.Positive(spread)}
        ...     def log_density(self, params, y, predictor):
        ...         return jax.scipy.stats.logistic.logpdf(y, predictor, params["scale"])
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> marker = jm.Marker("albumin ~ year", family=Logistic())
        >>> round(jm.fit(jm.Model(marker, None), data).params["albumin:scale"], 2)
        0.18
    """

    is_discrete: ClassVar[bool] = False
    idle_predictor: ClassVar[float] = 0.0  # stands in at a visit with no measurement

    def parameters(self, spread: float) -> Parameters:
        """The family's own parameters. `spread` is a first guess at the error's SD."""
        return {}

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        """The log density of each measurement `y`, given the marker's linear predictor."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density.")

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        """A measurement drawn at each value of the predictor."""
        raise NotImplementedError(f"To simulate, {type(self).__name__} must define sample.")

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        """A measurement's mean at each value of the predictor."""
        return predictor

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        """A measurement's variance at each value of the predictor."""
        raise NotImplementedError(f"For residuals, {type(self).__name__} must define variance.")

    def supports(self, y: AtVisits) -> AtVisits:
        """Which of the NumPy values `y` the family can produce."""
        return np.isfinite(y)

    def linearise(self, y: AtVisits) -> AtVisits:
        """NumPy values `y` roughly on the predictor's scale, for starting values."""
        return y

    def log_tail(
        self, params: Params, y: AtVisits, predictor: AtVisits, side: AtVisits
    ) -> AtVisits:
        """log P(Y ≤ y) where `side` is -1, and log P(Y ≥ y) where it is 1."""
        return integrated_tail(lambda x: self.log_density(params, x, predictor), y, side)

    @property
    def _columns(self) -> tuple[str, ...]:
        """The covariates that `_known` reads."""
        return ()

    def _below(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        """On the host, for a count: the chance of a smaller one, if that has a closed form."""
        raise NotImplementedError

    def _known(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Parameters that the data give. `supports` and `linearise` take them as keywords."""
        return {}

    def _forecasts(self, params: Params, predictor: AtVisits) -> list[AtVisits]:
        return [self.mean(params, predictor)]


def possible_values(family: Family) -> list[float]:
    """Some values that the family can take, to stand in where nothing was measured."""
    candidates = np.array([0, 1, 0.5, 2, 0.25])
    return candidates[np.asarray(family.supports(candidates))].tolist() or [0.0]


class Gaussian(Family):
    """Normal errors with standard deviation `sigma`. It is the default family.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> marker = jm.Marker("albumin ~ year", family=jm.Gaussian())
        >>> round(jm.fit(jm.Model(marker, None), data).params["albumin:sigma"], 2)
        0.35
    """

    def parameters(self, spread: float) -> Parameters:
        return {"sigma": Positive(spread)}

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        sigma = params["sigma"]
        return -0.5 * ((y - predictor) / sigma) ** 2 - jnp.log(sigma) - LOG_TWO_PI / 2

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        return predictor + params["sigma"] * jax.random.normal(key, predictor.shape)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return predictor

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        return params["sigma"] ** 2 + 0 * predictor

    def log_tail(
        self, params: Params, y: AtVisits, predictor: AtVisits, side: AtVisits
    ) -> AtVisits:
        return log_ndtr(side * (predictor - y) / params["sigma"])


class StudentT(Family):
    """Heavy-tailed errors, with scale `sigma` and degrees of freedom `df`.

    Use it for a marker with outliers. It is the same as `family="student-t"`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> marker = jm.Marker("albumin ~ year", family=jm.StudentT())
        >>> round(jm.fit(jm.Model(marker, None), data).params["albumin:df"], 1)
        4.4
    """

    def parameters(self, spread: float) -> Parameters:
        return {"sigma": Positive(0.8 * spread), "df": Positive(6.0)}

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        sigma, df = params["sigma"], params["df"]
        constant = betaln(df / 2, 0.5) + 0.5 * jnp.log(df) + jnp.log(sigma)
        return -(df + 1) / 2 * log1p((y - predictor) ** 2 * (1 / (df * sigma**2))) - constant

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        return predictor + params["sigma"] * jax.random.t(key, params["df"], predictor.shape)

    def log_tail(
        self, params: Params, y: AtVisits, predictor: AtVisits, side: AtVisits
    ) -> AtVisits:
        if jnp.ndim(params["df"]):
            return super().log_tail(params, y, predictor, side)
        one, z = jnp.ones_like(params["df"]), (y - predictor) / params["sigma"]
        density = partial(StudentT.log_density, self, {"sigma": one, "df": params["df"]}, 0 * one)
        return shifted_tail(density, z, side, one, reach=(500, 500), length=24)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return predictor

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        df = params["df"]
        return jnp.where(df > 2, params["sigma"] ** 2 * df / (df - 2), jnp.inf) + 0 * predictor


class Bernoulli(Family):
    """A 0/1 measurement, whose log odds is the marker's linear predictor.

    It is the same as `family="bernoulli"`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> marker = jm.Marker("ascites ~ year", family=jm.Bernoulli())
        >>> round(jm.fit(jm.Model(marker, None), data).params["ascites:year"], 2)
        0.29
    """

    is_discrete: ClassVar[bool] = True

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        return y * predictor - softplus(predictor)

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        return jax.random.bernoulli(key, jax.nn.sigmoid(predictor)).astype(predictor.dtype)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jax.nn.sigmoid(predictor)

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jax.nn.sigmoid(predictor) * jax.nn.sigmoid(-predictor)

    def supports(self, y: AtVisits) -> AtVisits:
        return (y == 0) | (y == 1)

    def linearise(self, y: AtVisits) -> AtVisits:
        return 4 * y - 2


class Poisson(Family):
    """A count, whose log mean is the marker's linear predictor.

    It is the same as `family="poisson"`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> marker = jm.Marker("platelet ~ year", family=jm.Poisson())
        >>> round(jm.fit(jm.Model(marker, None), data).params["platelet:year"], 3)
        -0.041
    """

    is_discrete: ClassVar[bool] = True

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        if in_single_precision(y, predictor):
            return log_poisson(y, predictor)
        return y * predictor - jnp.exp(predictor) - gammaln(y + 1)

    def _below(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        from scipy.special import gammaincc

        return np.where(y > 0, gammaincc(y, np.exp(predictor)), 0)

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        # JAX's sampler works in single precision, and so has the wrong variance for large means.
        mean, z = jnp.exp(predictor), jax.random.normal(key, predictor.shape, predictor.dtype)
        skewed = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)  # by Cornish and Fisher
        exact = jax.random.poisson(key, jnp.minimum(mean, LARGE_COUNT)).astype(predictor.dtype)
        return jnp.where(mean < LARGE_COUNT, exact, skewed)

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jnp.exp(predictor)

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jnp.exp(predictor)

    def supports(self, y: AtVisits) -> AtVisits:
        return (y >= 0) & (y == np.floor(y))

    def linearise(self, y: AtVisits) -> AtVisits:
        return np.log(y + 0.5)


class NegativeBinomial(Poisson):
    """An overdispersed count, with mean m = exp(predictor) and variance m + m² / `size`.

    It is the same as `family="negative-binomial"`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> marker = jm.Marker("platelet ~ year", family=jm.NegativeBinomial())
        >>> round(jm.fit(jm.Model(marker, None), data).params["platelet:size"])
        20
    """

    def parameters(self, spread: float) -> Parameters:
        return {"size": Positive(3.0)}

    def log_density(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        size = params["size"]
        odds = predictor - jnp.log(size)
        if in_single_precision(y, predictor):
            return log_binomial(y, size, odds) - jnp.log1p(y / size)
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways + y * odds - (y + size) * softplus(odds)

    def _below(self, params: Params, y: AtVisits, predictor: AtVisits) -> AtVisits:
        from scipy.special import betainc

        size = params["size"]
        return np.where(y > 0, betainc(size, y, size / (size + np.exp(predictor))), 0)

    def sample(self, key: Key, params: Params, predictor: AtVisits) -> AtVisits:
        first, second = jax.random.split(key)
        frailty = jax.random.gamma(first, params["size"], predictor.shape) / params["size"]
        return super().sample(second, params, predictor + jnp.log(frailty))

    def mean(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jnp.exp(predictor)

    def variance(self, params: Params, predictor: AtVisits) -> AtVisits:
        return jnp.exp(predictor) + jnp.exp(2 * predictor) / params["size"]
