"""The cells into which a forecast cuts time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events.occupancy import Cells
from jmjax.model.events.rates import OfEffects, Rates
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, Index, ParameterVector, Scalar, Times

COARSEST_CELLS = 12  # besides those that the horizons and the kinks make


def state_chances_at(
    joint: Joint,
    params: ParameterVector,
    rates: Rates,
    state: Index,
    since: Scalar,
    landmark: Scalar,
    times: Times,
    splits: int,
) -> tuple[OfEffects, Float[Array, " edges"], Int[Array, " times"]]:
    """From the effects to the chances [edges, states]; those edges; and each time's among them.

    Every coarse cell is cut into `splits`, so doubling that checks each of the times.
    """
    every, last = jnp.arange(len(joint.events.graph.edges)), jnp.max(times)
    # The cells start narrow: a hazard may be singular there, and least is known of what follows.
    even = landmark + (last - landmark) * (np.arange(COARSEST_CELLS) / COARSEST_CELLS) ** 1.5
    coarse = jnp.sort(jnp.concatenate([even, times]))
    fine = coarse[:-1, None] + jnp.diff(coarse)[:, None] * (np.arange(splits) / splits)
    kinks = rates.edges(every, since, landmark, last)[1:]
    edges = jnp.sort(jnp.concatenate([kinks, fine.ravel()]))
    chances = joint.events.as_they_happen().occupancy(params, Cells(rates, state, since, edges))
    return chances, edges, jnp.sum(edges < times[:, None], 1)
