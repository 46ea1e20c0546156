"""Metropolis steps on one subject's effects, around the normal approximation at the mode."""

import jax
import jax.numpy as jnp

from jmjax.integrate.integrand import Integrand
from jmjax.integrate.mode import Peak
from jmjax.integrate.quadrature import Quadrature
from jmjax.numerics.arrays import Array, Key, PyTree
from jmjax.numerics.linalg import product

STRIDES = (1.0, 0.6)  # of a draw's two chains
CHAIN_STEPS = {True: 16, False: 96}  # in each, by whether the posterior is near normal


def run_chain(
    integrand: Integrand, peak: Peak, x: Array, stride: Array, noise: Array
) -> tuple[Array, Array]:
    """The chain after each step, in the peak's standard coordinates, and the mean acceptance.

    The proposal √(1 - stride²) x + stride ε keeps a standard normal invariant, so at stride 1 it
    draws afresh from the approximation, and at a small stride it is a random walk. Each row of
    `noise` is one step's standard normals; the last decides its acceptance.
    """

    def excess(x: Array) -> Array:
        return integrand(peak.centre + product(x, peak.scale)) + jnp.sum(x**2) / 2

    def step(state: PyTree, noise: Array) -> tuple[PyTree, tuple[Array, Array]]:
        x, value = state
        proposal = jnp.sqrt(1 - stride**2) * x + stride * noise[:-1]
        proposed = excess(proposal)
        accept = proposed - value > jax.scipy.special.log_ndtr(noise[-1])
        x, value = jnp.where(accept, proposal, x), jnp.where(accept, proposed, value)
        return (x, value), (x, accept)

    value = excess(x)
    first: PyTree = x, jnp.where(value == value, value, -jnp.inf)
    path, accepted = jax.lax.scan(step, first, jnp.asarray(noise))[1]
    return path, jnp.mean(accepted, dtype=x.dtype)


def draw(key: Key, integrand: Integrand, quadrature: Quadrature, guess: Array) -> Array:
    """One draw of the effects from their posterior: the end of a chain long enough to forget its
    start, whose proposals are first the whole approximation and then steps within it."""
    if not len(guess):
        return guess
    peak = quadrature.cover(integrand, guess)
    noise = jax.random.normal(
        key, (2, CHAIN_STEPS[integrand.near_normal], len(guess) + 1), guess.dtype
    )
    x = jnp.zeros_like(guess)
    for stride, own in zip(STRIDES, noise, strict=True):
        x = run_chain(integrand, peak, x, jnp.asarray(stride, guess.dtype), own)[0][-1]
    b = integrand.effects(peak.centre + product(x, peak.scale))
    if (leftover := integrand.leftover) is None:
        return b
    return b + product(leftover, jax.random.normal(jax.random.fold_in(key, 1), b.shape, b.dtype))
