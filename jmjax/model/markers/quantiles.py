"""Where measurements lie in their distributions, for quantile residuals (Dunn and Smyth, 1996)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.markers.bounded import TwoPart
from jmjax.model.markers.families import AtVisits, Family
from jmjax.model.markers.marker import Predicted, has_tails, log_tail_of
from jmjax.numerics.record import describes


def shares_around(
    family: Family, predicted: Predicted, y: AtVisits, side: AtVisits
) -> tuple[AtVisits, AtVisits]:
    """The chance of a value below what is known of each, and of one not above it; or else nan."""
    if not (family.is_discrete or has_tails(family)):
        return y * np.nan, y * np.nan
    if describes(type(family), "_below", "log_density"):
        predictor, params = jax.tree.map(np.asarray, predicted)
        below = family._below(params, y, predictor)
        return below, below + np.exp(family.log_density(params, y, predictor))
    below, up_to = map(np.asarray, _shares(family, predicted, y))
    if isinstance(family, TwoPart):
        below = below * (y > 0)
    return np.where(side < 0, 0, below), np.where(side > 0, 1, up_to)


@eqx.filter_jit
def _shares(family: Family, predicted: Predicted, y: AtVisits) -> tuple[AtVisits, AtVisits]:
    predictor, params = predicted
    if not family.is_discrete:
        share = jnp.exp(log_tail_of(family, params, y, predictor, -1 + 0 * y))
        return share, share

    def chance(value: AtVisits) -> AtVisits:
        return jnp.exp(family.log_density(params, value + 0 * y, predictor))

    below = jax.lax.fori_loop(
        0, jnp.max(y).astype(int), lambda k, total: total + jnp.where(k < y, chance(k), 0), 0 * y
    )
    return below, below + chance(y)
