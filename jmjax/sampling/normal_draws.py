"""Draws of the parameters from a fit's normal approximation.

They are normal in the optimiser's coordinates, which keeps each in its range. In two places those
coordinates bend a ridge of the likelihood so much that such draws would leave it.
"""

import numpy as np
from jaxtyping import Float

from jmjax.model.parameters.coordinates import Coordinates
from jmjax.model.parameters.layout import Kind
from jmjax.numerics.arrays import Array, FreeMatrix, FreeVector
from jmjax.numerics.linalg import symmetric_root

PROBES = 200  # draws that measure how much the coordinates bend
SLIGHT_BEND = 0.1  # in standard errors


def normal_draws(
    coordinates: Coordinates,
    free: FreeVector,
    covariance: FreeMatrix,
    count: int,
    rng: np.random.Generator,
) -> Float[Array, "draws parameters"]:
    """They come in opposite pairs."""
    root = symmetric_root(covariance)
    noise = rng.normal(size=(-(-count // 2), len(root)))
    steps = np.stack([noise, -noise], 1).reshape(-1, len(root))[:count] @ root.T
    values = coordinates.natural(free + _following_shapes(coordinates, covariance, steps))
    if not coordinates.layout.effects:
        return values
    return _with_straighter_covariance(coordinates, free, root, steps, values)


def _following_shapes(coordinates: Coordinates, covariance: FreeMatrix, steps: Array) -> Array:
    """A shape is drawn on the log scale, but the others are normal given the shape itself. On a
    scale such as age, an intercept that did not follow it would put the hazard far out."""
    layout = coordinates.layout
    shapes = (np.array(layout.kinds) == Kind.POSITIVE) & (np.array(layout.roles) == "baseline")
    shapes = shapes[coordinates.leaders] & coordinates.bounded & (np.diag(covariance) > 0)
    if not shapes.any():
        return steps
    slopes = np.linalg.lstsq(covariance[np.ix_(shapes, shapes)], covariance[shapes])[0]
    return steps + (np.expm1(steps[:, shapes]) - steps[:, shapes]) @ (slopes * ~shapes)


def _with_straighter_covariance(
    coordinates: Coordinates, free: FreeVector, root: FreeMatrix, steps: Array, values: Array
) -> Array:
    """The effects' covariance is drawn as L L'. Near a singular matrix, the columns of L can turn
    with hardly any change in that product. The entries of L are then very uncertain, and their
    squares would inflate the variances. So a bend beyond a logarithm's is taken out."""
    square = np.array(coordinates.layout.effects)
    rows, columns = np.nonzero(np.tril(square >= 0))
    places, (point, jacobian) = square[rows, columns], coordinates.linearise(free)
    sd = np.sqrt(point[np.diagonal(square)])
    sd = np.where(sd > 0, sd, 1)

    probes = np.random.default_rng(0).normal(size=(PROBES, len(root))) @ root.T
    bends = (coordinates.natural(free + probes) - point - probes @ jacobian.T)[:, places]
    se, scale = np.linalg.norm(jacobian[places] @ root, axis=1), sd[rows] * sd[columns]
    allowed = se * (SLIGHT_BEND + 2 * se / scale) + 1e-9 * scale
    excess = np.max(np.sqrt(np.mean(bends**2, 0)) / allowed)
    if not excess > 1:  # which a held value that has become impossible also leaves alone
        return values
    straight = (point + steps @ jacobian.T)[:, places]
    values[:, places] = straight + (values[:, places] - straight) / excess**2

    def scaled() -> Float[Array, "draws effects effects"]:
        return np.where(square >= 0, values[:, square], 0) / np.outer(sd, sd)

    # Take the correlations of the nearest possible matrix, and keep the variances as drawn.
    sizes, axes = np.linalg.eigh(drawn := scaled())
    nearest = axes * np.maximum(sizes, 0)[:, None] @ axes.swapaxes(1, 2)
    wanted, found = (np.diagonal(each, 0, 1, 2) for each in (drawn, nearest))
    shrink = np.sqrt(np.maximum(wanted, 0) / np.maximum(found, 1e-300))
    values[:, places] = nearest[:, rows, columns] * shrink[:, rows] * shrink[:, columns] * scale
    # Entries that latent classes share were written more than once, and may still not fit.
    lacking = np.maximum(-np.linalg.eigvalsh(scaled())[:, :1], 0)
    values[:, np.diagonal(square)] += lacking * sd**2
    return values
