"""The outer integral, over the few effects u = L z that a centre's subjects share.

A normal likelihood that resembles the centre's own is its *guide*. With the effects' distribution
that gives a normal for z, on which a Gauss-Hermite rule is laid. The guide's top moves with the
parameters, so the rule follows them without a search.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.model.mixture import as_chances, log_total
from jmjax.numerics.arrays import Array, ParameterVector
from jmjax.numerics.backend import namespace
from jmjax.numerics.rules import hermite_grid

# Points on each axis at each level, by the number of effects. The last only measures an error.
POINTS = {1: (3, 5, 9, 15, 25, 41, 61), 2: (3, 5, 7, 11, 15, 21), 3: (3, 5, 7, 9, 13)}

ByCentre = Float[Array, "centres shared"]
Root = Float[Array, "shared shared"]


@cache
def centre_rule(dimension: int, level: int) -> tuple[Array, Array]:
    """Nodes for a standard normal, of which the first is 0, and the logs of their weights."""
    nodes, log_weights = hermite_grid(POINTS[dimension][level], dimension)
    order = np.argsort(np.sum(nodes**2, 1), stable=True)
    return nodes[order], log_weights[order]


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class Guide(NamedTuple):
    """The slope of each centre's log-likelihood is about linear + slopes params - precision u."""

    precision: Float[Array, "centres shared shared"]
    linear: ByCentre
    slopes: Float[Array, "centres shared parameters"]  # in a rooted vector

    def placed(self, params: ParameterVector, root: Root) -> "Placed":
        xp = namespace(self, params)
        unit, linear = np.eye(len(root)), self.linear + self.slopes @ params
        lower = xp.linalg.cholesky(unit + root.T @ self.precision @ root)
        scale = xp.linalg.inv(lower).mT
        mean = times(scale @ scale.mT, linear @ root)
        return Placed(self, root, mean, scale, linear - times(self.precision, mean @ root.T))


class Placed(NamedTuple):
    """The rule's nodes x are at z = mean + scale x."""

    guide: Guide
    root: Root
    mean: ByCentre
    scale: Float[Array, "centres shared shared"]
    slope: ByCentre  # the guide's, at the mean

    def at(self, nodes: Float[Array, "*nodes shared"]) -> Float[Array, "*nodes centres shared"]:
        return self.mean + times(self.scale, nodes[..., None, :])

    def integrals(
        self, z: Array, values: Float[Array, "nodes centres"], log_weights: Array
    ) -> tuple[Array, Array]:
        """Each centre's log integral, and the nodes' posterior chances. `log_weights` include half
        of each node's square."""
        xp = namespace(z, values)
        logs = (values + log_weights - xp.sum(z**2, -1) / 2).T
        volume = xp.sum(xp.log(xp.diagonal(self.scale, 0, 1, 2)), 1)
        return log_total(logs) + volume, as_chances(logs).T

    def following(self, slope: ByCentre, places: Array, size: int) -> Array:
        """What a score gains as the mean moves with the parameters, from a `slope` in z. The root's
        entries are at these `places`.

        A posterior's mean slope is 0. A rule's is not quite, and for a large centre that error
        would swamp the score of any parameter that the effects can mimic.
        """
        move = times(self.scale @ self.scale.mT, slope)
        in_u = move @ self.root.T
        by_root = self.slope[:, :, None] * move[:, None]
        by_root -= times(self.guide.precision, in_u)[:, :, None] * self.mean[:, None]
        return times(self.guide.slopes.mT, in_u) + at_places(by_root, places, size)


class AtNodes(NamedTuple):
    """What the centres' subjects add up to at each node of the outer rule."""

    z: Float[Array, "nodes centres shared"]
    log_weights: Float[Array, "nodes centres"]  # as `integrals` takes them; -inf for no node
    values: Float[Array, "nodes centres"]
    scores: Float[Array, "nodes centres parameters+shared"]

    @classmethod
    def of(cls, z: Array, log_weights: Array, values: Array, scores: Array) -> "AtNodes":
        """A node far out may overflow, or lie beyond a boundary. It has no mass."""
        xp = namespace(values)
        lost = ~xp.isfinite(values + scores.sum(2)) & (np.arange(len(values)) > 0)[:, None]
        kept = xp.where(lost, 0, values), xp.where(lost[..., None], 0, scores)
        return cls(z, xp.where(lost, -np.inf, log_weights), *kept)


def centre_integrals(placed: Placed, at: AtNodes, places: Array) -> tuple[Array, Array]:
    """Each centre's log-likelihood, and its score in a rooted vector."""
    values, chances = placed.integrals(at.z, at.values, at.log_weights)
    size, chances = at.scores.shape[2] - len(places), chances[..., None]
    slope = chances * at.scores[..., size:]
    by_root = (slope[..., None] * at.z[:, :, None]).sum(0)
    scores = (chances * at.scores[..., :size]).sum(0) + at_places(by_root, places, size)
    in_z = slope.sum(0) @ placed.root - (chances * at.z).sum(0)
    return values, scores + placed.following(in_z, places, size)


def at_places(by_root: Float[Array, "... shared shared"], places: Array, size: int) -> Array:
    """Slopes in the root's entries, as a score."""
    unit = (places.reshape(-1, 1) == np.arange(size)).astype(by_root.dtype)
    return by_root.reshape(*by_root.shape[:-2], len(unit)) @ unit


def regression(u: Array, responses: Array, weights: Array) -> tuple[Array, Array]:
    """For nodes on the first axis and then cases: the responses at u = 0, and their slopes in u.

    By Stein's identity, the line through a likelihood's slopes under the posterior's own weights is
    that of a normal likelihood which gives the same mean and covariance.
    """
    weights = (weights / weights.sum(0))[..., None]
    centre, mean = np.sum(weights * u, 0), np.sum(weights * responses, 0)
    gaps = (u - centre) * np.sqrt(weights)
    scale = np.sqrt(np.sum(gaps**2, 0)) + 1e-150  # so that the effects' units do not matter
    inverse = np.linalg.pinv(np.nan_to_num(gaps / scale).swapaxes(0, 1), rcond=1e-6)
    spread = ((responses - mean) * np.sqrt(weights)).swapaxes(0, 1)
    slopes = (inverse @ spread / scale[..., None]).mT * (scale > 1e-9 * np.abs(centre))[:, None]
    return mean - times(slopes, centre), slopes


def semidefinite(matrices: Array, root: Root) -> Array:
    """Symmetric, and with no negative curvature, as measured in the effects' own units."""
    units = np.sqrt(np.sum(root**2, 1)) + 1e-100
    matrices = np.nan_to_num((matrices + matrices.mT) / 2 * units * units[:, None])
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.clip(values, 0, 1e12)[:, None]) @ vectors.mT / units / units[:, None]
