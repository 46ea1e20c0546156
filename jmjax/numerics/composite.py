"""Quadrature over a stretch of time that is cut wherever the integrand is not smooth."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jmjax.numerics.arrays import Array, Number, Times
from jmjax.numerics.backend import namespace


def on_pieces(
    low: Float[Array, "*pieces 1"],
    high: Float[Array, "*pieces 1"],
    unit: tuple[Float[Array, " points"], Float[Array, " points"]],
    crowd: Bool[Array, "*pieces 1"] | None = None,
    power: int = 3,
) -> tuple[Float[Array, "*pieces points"], Float[Array, "*pieces points"]]:
    """A rule for [0, 1], moved to each piece: its nodes and its weights.

    Where `crowd` is true, the piece must not start before 0, and the rule is applied in
    u = t^(1/power). That turns t^(shape - 1) dt into u^(power shape - 1) du, which is smooth
    enough at 0.
    """
    xp, (x, w) = namespace(low, high, unit), unit
    nodes, weights = low + (high - low) * x, (high - low) * w
    if crowd is None:
        return nodes, weights
    low, high = (
        (end > 0) * xp.where(crowd & (end > 0), end, 1) ** (1 / power) for end in (low, high)
    )
    u = low + (high - low) * x
    slope = u ** (power - 1)
    return xp.where(crowd, slope * u, nodes), xp.where(
        crowd, (high - low) * w * power * slope, weights
    )


def between(
    start: Number | Times,
    stop: Times,
    breaks: Float[Array, "*times breaks"],
    unit: tuple[Float[Array, " points"], Float[Array, " points"]],
    crowd: bool = False,
) -> tuple[Float[Array, "*times nodes"], Float[Array, "*times nodes"]]:
    """Nodes and weights for the integral from `start` to each time in `stop`."""
    xp = namespace(start, stop, breaks, unit)
    start = xp.broadcast_to(start, stop.shape)
    forward = (start <= stop)[..., None]
    low, high = (
        xp.where(forward, a[..., None], b[..., None]) for a, b in ((start, stop), (stop, start))
    )
    inner = xp.sort(breaks, -1)
    inner = xp.where(inner <= low, low, xp.where(inner >= high, high, inner))
    edges = xp.concatenate([low, inner, high], -1)[..., None]
    left, right = edges[..., :-1, :], edges[..., 1:, :]
    nodes, weights = on_pieces(left, right, unit, left >= 0 if crowd else None)
    # An empty piece may sit where the integrand is not finite, as log(t) is at 0.
    nodes = xp.where(right > left, nodes, high[..., None])
    weights = xp.where(forward[..., None], weights, -weights)
    return nodes.reshape(*stop.shape, -1), weights.reshape(*stop.shape, -1)


def integral(
    function: Callable[[Times], Number],
    start: Number,
    stop: Number | Times,
    breaks: Float[Array, " breaks"],
    unit: tuple[Float[Array, " points"], Float[Array, " points"]],
) -> Times:
    """The integral of a function of a vector of times, which may be singular at time 0."""
    stop = jnp.asarray(stop, unit[0].dtype)
    nodes, weights = between(start, stop, breaks, unit, crowd=True)
    nodes = jnp.where(weights == 0, jnp.where(nodes == 0, 1, nodes), nodes)
    values = jnp.broadcast_to(function(nodes.ravel()), nodes.size).reshape(nodes.shape)
    return jnp.sum(weights * values, -1)
