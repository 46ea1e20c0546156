"""Whether a family's mean, variance and sampler belong to its density.

A family that defines only its density inherits the rest, which may describe another distribution.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.markers.families import Family
from jmjax.model.parameters.layout import Kind, Params, Registry, read
from jmjax.numerics.arrays import Array
from jmjax.numerics.keys import check_key
from jmjax.numerics.record import describes

PREDICTORS = np.array([[0.6], [2.3]])  # at which the inherited methods are tried
TRIAL_DRAWS = 40_000


def require_methods(family: Family, purpose: str, *methods: str) -> None:
    """Refuse a family that inherits one of these methods, unless it matches the density."""
    for method in methods:
        if not describes(type(family), method, "log_density") and not _matches(family, method):
            name = type(family).__name__
            raise NotImplementedError(
                f"To {purpose}, {name} must define {method}: the one that it inherits does not "
                "match its log_density."
            )


def _matches(family: Family, method: str) -> bool:
    registry = Registry()
    block = registry.block(family.parameters(1.0), "marker")
    # Away from the starting values, where a skew or an excess of zeros may happen to vanish.
    real = np.array(registry.kinds) == Kind.REAL
    params = read(block, jnp.asarray(0.9 * np.array(registry.start) + 0.3 * real))
    mean, variance = _moments(family, params)
    predictors = jnp.asarray(PREDICTORS)
    if method == "sample":
        wide = jnp.broadcast_to(predictors, (len(predictors), TRIAL_DRAWS))
        draws = np.asarray(family.sample(check_key(None, default=True), params, wide))
        spread = np.abs(np.log(draws.var(1) / variance)) < 0.1
        return bool(
            np.all(spread & (np.abs(draws.mean(1) - mean) < 5 * (variance / TRIAL_DRAWS) ** 0.5))
        )
    claimed = np.ravel(getattr(family, method)(params, predictors))
    return bool(np.allclose(claimed, mean if method == "mean" else variance, rtol=0.01))


def _moments(family: Family, params: Params) -> tuple[Array, Array]:
    """The density's mean and variance at each predictor, over the line or else over the counts."""
    u = np.linspace(-12, 12, 20_000)
    line = PREDICTORS + 0.01 * np.sinh(u), 0.01 * np.cosh(u) * (u[1] - u[0])
    counts = np.arange(len(u)) + 0 * PREDICTORS, np.ones(len(u))
    log_density = jax.jit(lambda y: family.log_density(params, y, PREDICTORS + 0 * y))
    for y, width in (line, counts):
        mass = np.nan_to_num(np.exp(log_density(y)) * width * family.supports(y))
        if np.allclose(mass.sum(1), 1, atol=0.01):
            mean = np.average(y, 1, mass)
            return mean, np.average((y - mean[:, None]) ** 2, 1, mass)
    return np.nan * PREDICTORS[:, 0], np.nan * PREDICTORS[:, 0]
