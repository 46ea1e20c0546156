"""The mode of one subject's integrand, by damped Newton steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.integrate.integrand import Integrand, frozen
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import backend_of
from jmjax.numerics.linalg import cholesky, product, weigh

MOST_STEPS = 80  # of Newton's, with those that retreat


class Peak(NamedTuple):
    """The normal approximation at the mode: z = centre + scale' x, with x standard normal."""

    centre: Array
    scale: Array

    def log_volume(self, triangular: bool) -> Array:
        factor = self.scale if triangular else cholesky(product(self.scale, self.scale.T))[0]
        return jnp.sum(jnp.log(jnp.diagonal(factor)))

    def locate(self, x: Array) -> Array:
        """z for points [effects, nodes, ...]."""
        return self.centre[:, None] + weigh(x, self.scale[:, :, None])

    def moved(self, affine: Array) -> list[Array]:
        """Functions (1, z) · affine, as functions of (1, x): each row of that matrix."""
        slopes = affine[1:]
        return [affine[0] + weigh(self.centre, slopes), *(weigh(row, slopes) for row in self.scale)]


class _Search(NamedTuple):
    z: Array
    value: Array
    step: Array
    scale: Array
    decrement: Array
    taken: Array


def find_peak(integrand: Integrand, guess: Array) -> Peak:
    """The peak, held still under differentiation. A guess that overflows is drawn towards 0.

    Axes of `guess` after the first are a batch, for an integrand that expands one.
    """
    backend = backend_of(integrand, guess)
    xp, epsilon = backend.xp, float(np.finfo(guess.dtype).eps)
    integrand, guess = (integrand, guess) if xp is np else frozen((integrand, guess))
    tolerance = max(1e-9, 100 * epsilon)

    def advance(old: _Search) -> _Search:
        z = old.z + old.step
        value, slope, curvature = integrand.expand(z)
        _, scale = cholesky(curvature)
        white = weigh(slope, scale.swapaxes(0, 1))
        decrement = weigh(white, white)
        slack = 1e3 * epsilon * (1 + xp.abs(value))
        better = (value + slack >= old.value) & xp.isfinite(value + decrement)
        new = _Search(z, value, weigh(white, scale), scale, decrement, old.taken + 1)
        if xp is np and better.all():
            return new
        back = old._replace(step=old.step / 4)
        chosen = jax.tree.map(lambda a, b: xp.where(better, a, b), new, back)
        return chosen._replace(taken=new.taken)

    def going(state: _Search) -> Array:
        return (state.decrement > tolerance).any() & (state.taken < MOST_STEPS)

    infinity = xp.full(guess.shape[1:], np.inf, guess.dtype)
    nothing = xp.full((len(guess), *guess.shape), np.nan, guess.dtype)
    first = _Search(xp.zeros_like(guess), -infinity, guess, nothing, infinity, xp.int32(0))
    last = backend.while_loop(going, advance, first)
    return Peak(last.z + last.step, last.scale)


def follow(integrand: Integrand, mode: Array, orders: int) -> Peak:
    """The peak at a mode, with that many of its derivatives in the parameters right.

    Newton's step from the mode goes nowhere, but each one makes one more derivative exact.
    """
    _, scale = cholesky(frozen(integrand).expand(mode)[2])

    def step(_: int, centre: Array) -> Array:
        return centre + product(product(scale, jax.grad(integrand.__call__)(centre)), scale)

    centre = jax.lax.fori_loop(0, orders, step, mode, unroll=orders == 1)
    return Peak(centre, cholesky(integrand.expand(centre)[2])[1])
