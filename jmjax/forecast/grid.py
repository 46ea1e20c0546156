"""The cells into which a forecast cuts time."""

import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events.occupancy import Cells
from jmjax.model.events.rates import OfEffects, Rates
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, Index, ParameterVector, Scalar, Times
from jmjax.numerics.backend import namespace

COARSEST_CELLS = 12  # besides those that the horizons and the kinks make


def cell_edges(
    rates: Rates, since: Array, landmark: Array, times: Times, splits: int
) -> tuple[Float[Array, "*subjects edges"], Int[Array, "*subjects times"]]:
    """The edges, and each time's place among them.

    Every coarse cell is cut into `splits`, so doubling that checks each of the times.
    """
    xp = namespace(rates.kinks, landmark, times)
    first, last = xp.asarray(landmark)[..., None], xp.max(times, -1, keepdims=True)
    # The cells start narrow: a hazard may be singular there, and least is known of what follows.
    even = first + (last - first) * (np.arange(COARSEST_CELLS) / COARSEST_CELLS) ** 1.5
    coarse = xp.sort(xp.concatenate([even, times], -1))
    fine = coarse[..., :-1, None] + xp.diff(coarse)[..., None] * (np.arange(splits) / splits)
    kinks = rates.edges(every_transition(rates), since, landmark, last[..., 0])[..., 1:]
    edges = xp.sort(xp.concatenate([kinks, fine.reshape(*coarse.shape[:-1], -1)], -1))
    return edges, xp.sum(edges[..., None, :] < times[..., None], -1)


def every_transition(rates: Rates) -> Int[np.ndarray, " transitions"]:
    return np.arange(len(rates.hazards.graph.edges))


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
    """From one subject's effects to the chances [edges, states]; and the `cell_edges`."""
    edges, horizons = cell_edges(rates, since, landmark, times, splits)
    chances = joint.events.as_they_happen().occupancy(params, Cells(rates, state, since, edges))
    return chances, edges, horizons
