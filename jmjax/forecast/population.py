"""Population-averaged states of the events and of a marker: section 4 of Thomadakis et al."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jmjax.forecast.occupancy import Grid
from jmjax.model.intensities import Intensities
from jmjax.model.joint import Joint
from jmjax.model.parameters import read
from jmjax.model.subject import Covariates
from jmjax.numerics.backend import Array
from jmjax.numerics.record import Record, static

BLOCK = 512


@cache
def normal_points(count: int, dimension: int) -> Array:
    """Scrambled Sobol points from a standard normal, in blocks."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    if not dimension:
        return np.zeros((1, 1, 0))
    return ndtri(qmc.Sobol(dimension, seed=0).random(count) + 2.0**-31).reshape(
        -1, min(BLOCK, count), dimension
    )


class Profile(NamedTuple):
    covariates: Covariates
    state: Array


class Population(Record):
    """What to average over the effects of a population followed from time 0."""

    joint: Joint
    times: Array
    cuts: Array  # of the marker; None for no marker states
    landmark: Array  # at which the observed state is also given; or None
    marker: int = static()
    given: str | None = static()  # "latent" or "observed": the marker's state at time 0
    reported: bool = static()
    splits: int = static()  # as in `Grid.lay`

    def __call__(self, params: Array, profile: Profile, points: Array) -> Array:
        """[groups, times, states]. The marker's states, if any, replace the first state."""
        joint, zero = self.joint, jnp.zeros((), params.dtype)
        times = self.times if self.landmark is None else jnp.append(self.times, self.landmark)
        rates = Intensities.over(joint, profile.covariates, zero, jnp.max(times))
        grid = Grid.lay(rates, profile.state, zero, zero, times, self.splits)
        occupancy, root = grid.occupancy(params), joint.measurements.prior_root(params)[0]
        mixing = self._confusion(params, profile.covariates, grid.edges) if self.reported else None

        def one(z: Array) -> tuple[Array, Array]:
            b = root @ z
            path = occupancy(b)
            if mixing is not None:
                gains = jnp.einsum("ck,ckr->cr", jnp.diff(path[:, 1:], axis=0), mixing)
                path = path.at[1:, 1:].set(jnp.cumsum(gains, 0))
            found, weights = path[grid.horizons], jnp.ones(1, params.dtype)
            if self.landmark is not None:  # only what befalls those still free of events then
                found = found[:-1] - found[-1].at[0].set(0)
            if self.cuts is None:
                return found, weights
            at = jnp.append(zero, times)
            level = joint.measurements.markers[self.marker].predictor(
                params, b, at, profile.covariates.at(at)
            )
            inside = self._states(level[1 : 1 + len(found)], None)
            found = jnp.concatenate([found[:, :1] * inside, found[:, 1:]], 1)
            noise = read(joint.measurements.markers[self.marker].noise, params)
            if self.given is not None:
                seen = self._states(
                    level[jnp.array([0, -1])], noise["sigma"] if self.given == "observed" else None
                )
                weights = seen[0] if self.landmark is None else jnp.outer(*seen).ravel()
            return found, weights

        def block(points: Array) -> Array:
            found, weights = jax.vmap(one)(points)
            return jnp.tensordot(weights.T, found, 1)

        totals = jnp.sum(jax.lax.map(block, points), 0)
        return totals / jnp.sum(totals, -1, keepdims=True)

    def _states(self, level: Array, sigma: Array | None) -> Array:
        """[levels, marker states]: the chance of each, for the true or for a measured value."""
        gaps = self.cuts - level[:, None]
        below = (gaps > 0).astype(level.dtype) if sigma is None else ndtr(gaps / sigma)
        return jnp.diff(below, prepend=0, append=1)

    def _confusion(self, params: Array, covariates: Covariates, edges: Array) -> Array:
        """[cells, true, reported]"""
        confusion, middles = self.joint.confusion, (edges[1:] + edges[:-1]) / 2
        assert confusion is not None
        columns = confusion.columns(middles, covariates.at(middles))
        logs = jax.vmap(confusion.log_matrix, (None, 1))(params, columns)
        return jnp.exp(logs) * np.array(confusion.possible)
