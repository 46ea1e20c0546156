"""The fast path, for a model whose every part has a form for a chunk of subjects.

The score is written out. By Fisher's identity, that of the Gaussian parts needs only the effects'
posterior mean and covariance. By Stein's, those follow from the gradient of the events' term, which
is where the quadrature is most exact.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.conditioning import condition
from jmjax.integrate.poisson import PoissonTerms, integrate_poisson
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.density import Density, Prepared
from jmjax.model.structure import ChunkEvents, ChunkNormal, ChunkQuadratic
from jmjax.numerics.arrays import Array, Index, ParameterVector
from jmjax.numerics.linalg import matmul_first, weigh


def integrate_chunk(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector,
    prepared: Prepared,
    guesses: Float[Array, "effects subjects"],
    level: Index,
) -> tuple[Array, Float[Array, "parameters subjects"], Array] | None:
    """Each subject's log integral, score and mode; or None if the parts do not allow it."""
    forms = [part.in_chunks(params, own) for part, own in density.each(prepared)]
    match forms:
        case [ChunkNormal() as normal, ChunkQuadratic() as markers, ChunkEvents() as events]:
            pass
        case _:
            return None
    given = condition(normal.density.root[..., None], *markers[:3])
    mean, root, inverse = given.mean, given.root, given.inverse
    offset = events.offset + weigh(mean, events.loadings)
    affine = jnp.concatenate([offset[None], weigh(events.loadings, root[:, :, None])])
    terms = PoissonTerms(affine, events.nodes, events.of_totals)
    value, slope, modes = integrate_poisson(terms, quadrature, guesses, level)

    # Stein's identity gives the posterior mean and covariance of z.
    unit = np.eye(len(mean), dtype=params.dtype)[..., None]
    stein = jnp.sum(affine[1:, None] * slope, 2)
    shift = stein[:, 0]
    spread = unit + (stein[:, 1:] + stein[:, 1:].swapaxes(0, 1)) / 2 - shift * shift[:, None]

    # The effects' covariance D = L L' has the score L⁻ᵀ (E u u' - I) L⁻¹ / 2, with u = L⁻¹ b.
    u = weigh(given.white + shift, inverse)
    excess = u * u[:, None] + _congruent(inverse, spread) - unit
    turned = root.swapaxes(0, 1)
    by_loadings = mean[:, None] * slope[0] + weigh(slope[1:], turned[:, :, None])
    scores = (
        normal.score(_congruent(normal.density.inverse[..., None], excess) / 2),
        markers.score(mean + weigh(shift, turned), _congruent(turned, spread)),
        events.score(slope[0], by_loadings),
    )
    slopes, chain = (jnp.concatenate(each) for each in zip(*scores, strict=True))
    return given.log_likelihood + value, chain.T @ slopes, modes


def _congruent(a: Array, middle: Array) -> Array:
    """a' middle a"""
    return matmul_first(a.swapaxes(0, 1), matmul_first(middle, a))
