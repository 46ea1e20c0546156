"""Metropolis steps on one subject's effects, around the normal approximation at the mode."""

from importlib import import_module
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jmjax.integrate.chunks import GivenMarkers
from jmjax.integrate.integrand import Integrand
from jmjax.integrate.mode import Peak, find_peak
from jmjax.integrate.quadrature import PROPOSAL_WIDTH, Quadrature
from jmjax.numerics.arrays import Array, Key, Number, PyTree
from jmjax.numerics.backend import HOST, backend_of, namespace
from jmjax.numerics.linalg import cholesky, product, weigh

STRIDES = (1.0, 0.6)  # of a draw's two chains
CHAIN_STEPS = {True: 16, False: 96}  # in each, by whether the posterior is near normal


def run_chain(
    integrand: Integrand, peak: Peak, x: Array, stride: Number, noise: Array
) -> tuple[Array, Array]:
    """The chain after each step, in the peak's standard coordinates, and the mean acceptance.

    The proposal √(1 - stride²) x + stride ε keeps a standard normal invariant, so at stride 1 it
    draws afresh from the approximation, and at a small stride it is a random walk. Each row of
    `noise` is one step's standard normals; the last decides its acceptance. Later axes are a batch.
    """
    backend = backend_of(peak, x, noise)
    xp, special = (
        backend.xp,
        import_module("scipy.special" if backend is HOST else "jax.scipy.special"),
    )

    def excess(x: Array) -> Array:
        return integrand(peak.centre + weigh(x, peak.scale)) + weigh(x, x) / 2

    def step(state: PyTree, noise: Array) -> tuple[PyTree, Array]:
        x, value, accepted = state
        proposal = xp.sqrt(1 - stride**2) * x + stride * noise[:-1]
        proposed = excess(proposal)
        accept = proposed - value > special.log_ndtr(noise[-1])
        x, value = xp.where(accept, proposal, x), xp.where(accept, proposed, value)
        return (x, value, accepted + accept), x

    value = excess(x)
    first: PyTree = x, xp.where(value == value, value, -np.inf), xp.zeros_like(value)
    (*_, accepted), path = backend.scan(step, first, xp.asarray(noise))
    return path, accepted / len(noise)


def end_of_chains(integrand: Integrand, peak: Peak, noise: Array) -> Array:
    """z after chains long enough to forget their start, whose proposals are first the whole of the
    peak and then steps within it. `noise` has each chain's on its first axis."""
    x = namespace(peak).zeros_like(peak.centre)
    for stride, own in zip(STRIDES, noise, strict=True):
        x = run_chain(integrand, peak, x, stride, own)[0][-1]
    return peak.centre + weigh(x, peak.scale)


def noise_for(axes: int) -> int:
    """How many standard normals the chains of a near-normal posterior use."""
    return len(STRIDES) * CHAIN_STEPS[True] * (axes + 1)


def draw_in_chunk(
    given: GivenMarkers, axes: Array, peak: Peak, integrand: Integrand, noise: Array
) -> Float[Array, "effects subjects"]:
    """In NumPy: a draw of the standardised effects, less their mean `given` the Gaussian markers.

    `noise` has a standard normal for each effect, and then those for the chains.
    """
    white, steps = np.split(noise, [len(given.mean)])
    wider = Peak(peak.centre, PROPOSAL_WIDTH * peak.scale)
    z = end_of_chains(
        integrand, wider, steps.reshape(len(STRIDES), -1, len(axes) + 1, len(white.T))
    )
    # A draw given the markers alone, with its place along the axes then replaced.
    lower, inverse = cholesky(given.covariance)
    along = weigh(weigh(white, inverse), axes.swapaxes(0, 1))
    return weigh(white, lower.swapaxes(0, 1)) + weigh(z - along, axes)


class Survey(NamedTuple):
    """A posterior's mode and its `cover`. Where it is far from normal, the cover costs ten times as
    much as the chains, so the draws under many nearby parameters share one."""

    mode: Array
    cover: Peak

    @classmethod
    def of(cls, integrand: Integrand, quadrature: Quadrature, guess: Array) -> "Survey | None":
        if integrand.near_normal or not len(guess):
            return None
        mode = find_peak(integrand.relaxed(), guess).centre
        return cls(mode, quadrature.cover(integrand, mode))

    def moved_to(self, integrand: Integrand) -> Peak:
        shift = find_peak(integrand.relaxed(), self.mode).centre - self.mode
        return Peak(self.cover.centre + shift, self.cover.scale)


def draw(
    key: Key, integrand: Integrand, rules: Quadrature, guess: Array, nearby: Survey | None = None
) -> Array:
    """One draw of the effects from their posterior."""
    if not len(guess):
        return guess
    peak = rules.cover(integrand, guess) if nearby is None else nearby.moved_to(integrand)
    noise = jax.random.normal(
        key, (2, CHAIN_STEPS[integrand.near_normal], len(guess) + 1), guess.dtype
    )
    b = integrand.effects(end_of_chains(integrand, peak, noise))
    if (leftover := integrand.leftover) is None:
        return b
    return b + product(leftover, jax.random.normal(jax.random.fold_in(key, 1), b.shape, b.dtype))
