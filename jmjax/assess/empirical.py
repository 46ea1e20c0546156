"""What the event histories say without a model."""

from typing import Literal, NamedTuple, cast

import numpy as np

from jmjax.forecast.units import Units
from jmjax.numerics.arrays import Array
from jmjax.numerics.running import total_from


class ProductLimit(NamedTuple):
    times: Array  # the origin, and then each of a transition
    matrices: Array  # P(origin, t)
    variances: Array
    greenwood: Array  # the variances if the weights were counts of independent subjects

    @property
    def design_effects(self) -> Array:
        """The ratio of those two. Where nothing has happened to show it, it is their totals'."""
        known = self.greenwood > 1e-9 * self.greenwood.max()
        overall = self.variances.sum() / self.greenwood.sum() if known.any() else 1.0
        return np.where(known, self.variances / np.where(known, self.greenwood, 1), overall)


def product_limit(
    start: Array, stop: Array, state: Array, status: Array, units: Units, size: int, origin: float
) -> ProductLimit:
    """Aalen and Johansen's estimate, from spells with these `units`.

    The covariance of each row of P follows the recursion of Andersen, Borgan, Gill and Keiding.
    """
    weights = units.weights
    moves = (status >= 0) & (status != state) & (stop > origin)
    times, when = np.unique(stop[moves], return_inverse=True)
    counts = np.zeros((len(times), size, size))
    np.add.at(counts, (when, state[moves], status[moves]), weights[moves])
    own = weights[:, None] * (state[:, None] == np.arange(size))
    at_risk = total_from(stop, own, times) - total_from(start, own, times)
    # In a state that someone leaves, they at least were at risk; in any other the count is unused.
    at_risk = np.maximum(at_risk, counts.sum(2))
    unit, share = np.eye(size), 1 / np.where(counts.any(2), at_risk, 1)
    matrix, covariance = unit, np.zeros((size, size, size))
    matrices, variances = [matrix], [0 * unit]
    steps = unit + (counts - unit * counts.sum(2)[..., None]) * share[..., None]
    for step, weight in zip(steps, share, strict=True):
        # Each row of the step is a multinomial proportion.
        noise = (step[:, :, None] * unit - step[:, :, None] * step[:, None]) * weight[:, None, None]
        covariance = step.T @ covariance @ step + np.tensordot(matrix**2, noise, 1)
        matrix = matrix @ step
        matrices.append(matrix)
        variances.append(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    found = ProductLimit(np.append(origin, times), np.array(matrices), *[np.array(variances)] * 2)
    if units.clusters is None:
        return found
    spells = start, stop, state, np.where(moves, status, state)
    return found._replace(variances=_between_clusters(found, steps, share, spells, units))


def _between_clusters(
    found: ProductLimit, steps: Array, share: Array, spells: tuple[Array, ...], units: Units
) -> Array:
    """The infinitesimal jackknife: each cluster's influence is carried along with the estimate."""
    (start, stop, state, target), unit = spells, np.eye(steps.shape[-1])
    cluster = np.unique(cast(Array, units.clusters), return_inverse=True)[1]

    def by_step(times: Array, side: Literal["left", "right"]) -> list[np.ndarray]:
        """The spells for which each step is the first after that time, or at it."""
        step = np.searchsorted(found.times[1:], times, side)
        order = np.argsort(step, stable=True)
        return np.split(order, np.searchsorted(step[order], np.arange(1, len(steps) + 1)))

    at_risk = np.zeros((cluster.max() + 1, len(unit)))
    influence, variances = np.zeros((len(unit), *at_risk.shape)), [0 * unit]
    changes = zip(
        by_step(start, "right"), by_step(stop, "right"), by_step(stop, "left"), strict=True
    )
    for before, step, inverse, (come, gone, ending) in zip(
        found.matrices, steps, share, changes, strict=False
    ):
        for rows, sign in ((come, 1), (gone, -1)):
            np.add.at(at_risk, (cluster[rows], state[rows]), sign * units.weights[rows])
        pull = before * inverse  # of one more subject in each state, on each row
        influence = influence @ step - at_risk @ (pull[:, :, None] * (step - unit))
        moved = (unit[target[ending]] - unit[state[ending]]) * units.weights[ending, None]
        own = pull.T[state[ending], :, None] * moved[:, None]
        np.add.at(influence.swapaxes(0, 1), cluster[ending], own)
        variances.append(np.einsum("acb,acb->ab", influence, influence))
    return np.array(variances)
