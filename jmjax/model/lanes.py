"""The fast path: linear Gaussian markers with linear links, and the score written out.

It computes what `Joint.integrand` does, for a chunk of subjects on the last axis. By Fisher's
identity the markers' score needs only the effects' posterior mean and covariance, and by Stein's
those follow from the gradient of the events' term, which is where the quadrature is most exact.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.density import Lanes
from jmjax.model.hazards import HazardDesign, Hazards
from jmjax.model.measurements import LOG_TWO_PI, CrossProducts, Measurements
from jmjax.model.parameters import Place, pick
from jmjax.model.timegrid import Nodes
from jmjax.numerics.backend import Array
from jmjax.numerics.linalg import cholesky, weigh


def _times(a: Array, b: Array) -> Array:
    """The matrix product over the first two axes."""
    return weigh(a.swapaxes(0, 1)[:, :, None], b)


def _at_nodes(vector: Array, places: Place, transition: Array) -> Array:
    table = pick(vector, places)[..., None, None]
    chosen = table[0]
    for k in range(1, len(places)):
        chosen = jnp.where(transition == k, table[k], chosen)
    return chosen


def in_lanes(
    measurements: Measurements,
    hazards: Hazards,
    params: Array,
    cross: CrossProducts,
    nodes: Nodes,
    design: HazardDesign,
) -> Lanes:
    markers, owners = measurements.closed, measurements.owners()
    q, lanes = len(measurements.covariance), nodes.weight.shape[-1]
    unit = np.eye(q, dtype=params.dtype)[..., None]
    beta_places = tuple(k for marker in markers for k in marker.places)
    sigma_places = tuple(dict(marker.noise)["sigma"] for marker in markers)
    beta, sigma = pick(params, beta_places), pick(params, sigma_places)

    # The effects given the markers: b = mean + root z, as in `Measurements.condition`.
    gram = cross.gram[0] * ((owners[:, None] == owners) / sigma[owners] ** 2)[..., None]
    centre = jnp.concatenate([marker.centre for marker in markers])
    contrast = jnp.pad(centre - beta, (0, len(markers)), constant_values=1)
    moments = weigh(contrast, gram[q:])
    prior, prior_inverse = (x[..., None] for x in measurements.prior_root(params))
    lower, inverse = cholesky(unit + _times(prior.swapaxes(0, 1), _times(gram[:q, :q], prior)))
    root = _times(prior, inverse.swapaxes(0, 1))
    white = weigh(moments[:q], root)
    mean = weigh(white, root.swapaxes(0, 1))
    constant = (weigh(white, white) - weigh(contrast, moments[q:])) / 2
    constant -= weigh(jnp.log(sigma) + LOG_TWO_PI / 2, cross.counts[0])
    constant -= sum(jnp.log(lower[k, k]) for k in range(q))

    # Each marker's design, weighted by the links' coefficients, then the log hazard in z.
    table, places = hazards.table(params, len(design.columns))
    weighted = [
        jnp.zeros((len(marker.places) + len(marker.effects), *nodes.weight.shape), params.dtype)
        for marker in markers
    ]
    for feature, columns in zip(hazards.features, design.features, strict=True):
        weighted[feature.marker] += weigh(
            _at_nodes(params, feature.places, nodes.transition), columns
        )
    fixed = jnp.concatenate([x[: len(m.places)] for x, m in zip(weighted, markers, strict=True)])
    random = jnp.concatenate([x[len(m.places) :] for x, m in zip(weighted, markers, strict=True)])
    offset = weigh(_at_nodes(table, places, nodes.transition), design.columns)
    offset += weigh(beta, fixed) + weigh(mean, random)
    affine = jnp.concatenate([offset[None], weigh(random, root[:, :, None])])

    def finish(log_integral: Array, slope: Array) -> tuple[Array, Array]:
        stein = jnp.sum(affine[1:, None] * slope, 2)
        shift = stein[:, 0]  # E z
        spread = unit + (stein[:, 1:] + stein[:, 1:].swapaxes(0, 1)) / 2 - shift * shift[:, None]

        # The effects' covariance D = L L' has the score L⁻ᵀ (E u u' - I) L⁻¹ / 2, with u = L⁻¹ b.
        u = weigh(white + shift, inverse)
        excess = u * u[:, None] + _times(inverse.swapaxes(0, 1), _times(spread, inverse)) - unit
        by_covariance = _times(prior_inverse.swapaxes(0, 1), _times(excess, prior_inverse)) / 2

        b = mean + weigh(shift, root.swapaxes(0, 1))
        residual = moments - weigh(b, gram[:q])
        wide = jnp.concatenate([-b, jnp.broadcast_to(contrast[:, None], (len(contrast), lanes))])
        variance = _times(root, _times(spread, root.swapaxes(0, 1)))
        squares = jnp.concatenate([wide * residual, weigh(variance, gram[:q, :q])])
        whose = np.append(owners, owners[:q]) == np.arange(len(markers))[:, None]
        by_sigma = (whose.astype(params.dtype) @ squares - cross.counts[0]) / sigma[:, None]
        by_beta = residual[q : q + len(beta)] + jnp.sum(fixed * slope[0], 1)

        by_b = mean[:, None] * slope[0] + weigh(slope[1:], root.swapaxes(0, 1)[:, :, None])
        columns, rows = [design.columns * slope[0]], [np.array(places).reshape(len(places), -1)]
        for feature, parts in zip(hazards.features, design.features, strict=True):
            marker, parts = markers[feature.marker], parts.swapaxes(0, 1)
            p = len(marker.places)
            value = weigh(pick(params, marker.places), parts[:p]) * slope[0]
            columns.append(value + weigh(by_b[marker.slots], parts[p:]))
            rows.append(np.array(feature.places))
        stacked = jnp.concatenate(columns)
        if len(places) > 1:
            stacked = jnp.where(
                nodes.transition == np.arange(len(places))[:, None, None, None], stacked, 0
            )
        by_table = jnp.sum(stacked, -2).reshape(-1, lanes)

        # One matrix sends each of these to its parameter, through any derived coefficients.
        targets = [
            *np.ravel(measurements.covariance),
            *sigma_places,
            *beta_places,
            *np.hstack(rows).flat,
        ]
        chain = jax.jacfwd(
            lambda p: pick(hazards.table(p, len(design.columns))[0], tuple(targets))
        )(params)
        gathered = jnp.concatenate([by_covariance.reshape(-1, lanes), by_sigma, by_beta, by_table])
        return constant + log_integral, chain.T @ gathered

    return Lanes(affine, nodes, None, finish)
