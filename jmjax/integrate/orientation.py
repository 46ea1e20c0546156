"""Turning a rule so that its last axis lies where a subject's posterior is most nearly normal.

A few points are enough along that axis, however ragged the posterior is along the others. If the
effects' covariance is singular, there is always a direction in which it is exactly normal.

A normal's log has a slope that is linear in z. So the slopes at a pilot's nodes are regressed on z,
and the axes are the principal components of what that leaves.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jmjax.integrate.mode import Peak
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector
from jmjax.numerics.linalg import cholesky, product

# A pilot with few heavy nodes gives a poor regression. So that has a ridge, and there are bounds on
# what it may do to the last axis: its precision, and its shift in standard deviations.
RIDGE_ON_NODES, PRECISION_RANGE, LARGEST_SHIFT = 1e-4, (0.7, 2.0), 0.5


class SlopeMoments(NamedTuple):
    """Posterior means of z less a rule's centre, of the log integrand's slope s, and products."""

    z: EffectVector
    s: EffectVector
    zz: EffectMatrix
    sz: EffectMatrix
    ss: EffectMatrix

    @classmethod
    def of(cls, z: Array, slopes: Array, weights: Array) -> "SlopeMoments":
        s = jnp.where(weights > 0, slopes, 0)
        products = ((a * weights) @ b.T for a, b in ((z, z), (s, z), (s, s)))
        return cls(z @ weights, s @ weights, *products)


def oriented(peak: Peak, moments: SlopeMoments, kept: EffectMatrix) -> Peak:
    """The posterior's mean and covariance, plus `kept`, with the least normal axis first.

    A rule of few points needs the right centre and width. So along the last axis those come from
    the regression, which has no error where the posterior is normal.
    """
    z, s = moments.z, moments.s
    covariance, cross = moments.zz - z[:, None] * z, moments.sz - s[:, None] * z
    whiten = cholesky(covariance + RIDGE_ON_NODES * kept)[1]
    explained = product(cross, whiten.T)
    residual = moments.ss - s[:, None] * s - product(explained, explained.T)
    lower = cholesky(covariance + kept)[0]
    turn = jnp.linalg.eigh(jnp.nan_to_num(product(lower.T, product(residual, lower))))[1]
    axes = product(lower, turn).T[::-1]
    last = axes[-1]
    # How the slope along the last axis changes with a step along each axis.
    changes = product(axes, product(product(last, explained), whiten))
    precision = jnp.clip(-changes[-1], *PRECISION_RANGE)
    shifts = jnp.clip(jnp.append(changes[:-1], last @ s) / precision, -LARGEST_SHIFT, LARGEST_SHIFT)
    scale = jnp.vstack([axes[:-1] + shifts[:-1, None] * last, last / jnp.sqrt(precision)])
    return Peak(peak.centre + z + shifts[-1] * last, scale)
