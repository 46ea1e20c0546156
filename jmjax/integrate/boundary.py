"""Quadrature up to a boundary, beyond which the integrand is 0.

A fixed grid sees the boundary as a step: it converges slowly, and its gradient misses the step's
movement. So each node slides along the boundary's normal, by the map that takes a normal to the
same normal truncated where the node's line meets the boundary. That is smooth in the parameters.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr, ndtri

from jmjax.numerics.arrays import Array, PyTree
from jmjax.numerics.linalg import weigh

NEAR = 5.5  # standard deviations: a boundary further off than this holds back no mass
ROOT_STEPS = 40  # enough for bisection alone


def survey(excess: Callable[[Array], Array], origin: Array) -> tuple[Array, Array]:
    """The boundary's unit normal at `origin`, [effects, 1, ...], and its distance if it were flat.

    `excess` takes points [effects, nodes, ...] and is positive beyond the boundary.
    """
    value, pullback = jax.vjp(excess, origin)
    (slope,) = pullback(jnp.ones_like(value))
    length = jnp.sqrt(weigh(slope, slope)) + 1e-15
    return slope / length, -value / length


def slide(
    excess: Callable[[Array], Array],
    still: Callable[[Array], Array],
    x: Array,
    normal: Array,
    distance: Array,
    orders: int,
) -> tuple[Array, Array]:
    """The nodes moved to this side of the boundary, and the log Jacobian of the move.

    `still` is `excess` with no gradient in the parameters.
    """
    double = x.dtype == jnp.float64
    # Between these, the normal distribution function can be told from 0 and from 1.
    lowest, highest = (-30.0, 7.5) if double else (-10.0, 5.0)
    along = weigh(normal, x)
    base = x - along * normal
    distance, fixed_base, fixed_normal = jax.lax.stop_gradient((distance, base, normal))
    near = distance < NEAR

    def along_line(s: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda s: still(fixed_base + s * fixed_normal), (s,), (jnp.ones_like(s),))

    def newton(state: PyTree) -> PyTree:
        count, _, root, _, low, high = state
        value, rate = along_line(root)
        low, high = jnp.where(value < 0, root, low), jnp.where(value < 0, high, root)
        new = jnp.clip(root - value / rate, lowest, highest)
        new = jnp.where((rate > 0) & (new >= low) & (new <= high), new, (low + high) / 2)
        return count + 1, jnp.max(jnp.abs(new - root) * near), new, rate, low, high

    first = jnp.clip(distance, lowest, highest) + jnp.zeros_like(along)
    ends = jnp.full_like(first, lowest), jnp.full_like(first, highest)
    state: PyTree = (0, jnp.ones((), x.dtype), first, first, *ends)
    tolerance = 1e-5 if double else 1e-3
    _, _, root, rate, *_ = jax.lax.while_loop(
        lambda s: (s[0] < ROOT_STEPS) & (s[1] > tolerance), newton, state
    )
    # Each further Newton step carries one more of the root's derivatives in the parameters.
    rate = along_line(root)[1] if orders > 1 else rate
    found = (rate > 0) & (root > lowest + 1e-3) & (root < highest - 1e-3)
    for _ in range(orders):
        root -= jnp.where(found, excess(base + root * normal) / jnp.where(found, rate, 1), 0)
    root = jnp.clip(root, lowest, highest)
    moved = ndtri(ndtr(root) * ndtr(jnp.maximum(along, lowest / 3)))
    log_jacobian = log_ndtr(root) + (moved**2 - along**2) / 2
    near &= along > lowest / 3
    return jnp.where(near, base + moved * normal, x), jnp.where(near, log_jacobian, 0)
