"""Small rules that find a posterior's mean and covariance, on which a finer rule is then laid."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.integrate.integrand import Integrand, frozen
from jmjax.integrate.mode import Peak
from jmjax.integrate.orientation import SlopeMoments, oriented
from jmjax.numerics.arrays import Array, Flag, Index, Levels, Number, PyTree
from jmjax.numerics.elementary import normalise
from jmjax.numerics.linalg import cholesky, product

PILOT_ROUNDS = 3
PILOT_WIDTH = 1.3  # a pilot is laid wider than the last estimate, to find what that one missed
KEPT_VARIANCE = 0.12  # of the last estimate, so that a pilot with one heavy node cannot collapse


class PilotRules(Protocol):
    """What a pilot needs of a `Quadrature`, where each of these is explained."""

    @property
    def nodes(self) -> Array: ...

    @property
    def piloted(self) -> Array: ...

    @property
    def orders(self) -> int: ...

    @property
    def inner(self) -> Any: ...

    @property
    def lopsided(self) -> bool: ...

    def cost(self, levels: Index | Levels) -> Array: ...

    def stream(self, block: Callable[[Array, Array], tuple[Array, Any]], level: Index) -> Any: ...


def _look(rules: PilotRules, integrand: Integrand, peak: Peak, level: Index, width: Number) -> Peak:
    """The posterior's mean and covariance by one rule, laid `width` times as wide as a peak."""
    # The inner rules are too coarse to judge their own axes' scale, so that stays.
    stays = np.arange(len(peak.centre))[:, None] < len(peak.centre) - rules.nodes.shape[-1]
    wide = Peak(peak.centre, jnp.where(stays, 1, width) * peak.scale)

    def block(nodes: Array, log_weights: Array) -> tuple[Array, PyTree]:
        if integrand.is_ragged and rules.inner is None:
            z, log_weights = _with_the_prior(wide, nodes, log_weights)
        else:
            z = wide.locate(nodes.T)
        total, weights = normalise(log_weights + _at_nodes(integrand, z, peak, bool(rules.orders)))
        z = z - peak.centre[:, None]
        return total, (z @ weights, (z * weights) @ z.T)

    _, (shift, square) = rules.stream(block, level)
    kept = KEPT_VARIANCE * product(peak.scale.T, peak.scale)
    # Lower triangular, like a mode's, so that the last axes of a rule alone move the last.
    reverse = cholesky((square - shift[:, None] * shift + kept)[::-1, ::-1])[0]
    moved = Peak(peak.centre + shift, jnp.where(stays, peak.scale, reverse[::-1, ::-1].T))
    return _if_finite(moved, peak)


def _orient(
    rules: PilotRules, integrand: Integrand, peak: Peak, level: Index, width: Number
) -> Peak:
    """Like `_look`, but it also turns the axes."""
    wide = Peak(peak.centre, width * peak.scale)

    def block(nodes: Array, log_weights: Array) -> tuple[Array, SlopeMoments]:
        z = wide.locate(nodes.T)
        values, pullback = jax.vjp(integrand.at_nodes, z)
        (slopes,) = pullback(jnp.ones_like(values))
        defined = jnp.isfinite(values + jnp.sum(slopes**2, 0))
        total, weights = normalise(jnp.where(defined, values + log_weights, -jnp.inf))
        slopes = jnp.where(defined, slopes, 0)
        return total, SlopeMoments.of(z - peak.centre[:, None], slopes, weights)

    _, moments = rules.stream(block, level)
    kept = KEPT_VARIANCE * product(peak.scale.T, peak.scale)
    return _if_finite(oriented(peak, moments, kept), peak)


def widen(
    rules: PilotRules, integrand: Integrand, peak: Peak, wanted: bool | Flag, level: Index
) -> Peak:
    """At the finer levels, move from the mode to the posterior's mean and covariance.

    A nonlinear marker can give a bent or two-humped posterior that reaches far beyond what its
    curvature at the mode suggests. No number of nodes around the mode makes up for that.
    """
    pilot = len(rules.piloted)
    # The finest levels can afford a last look with a rule nearer their own.
    last = max(level - 2, 0) if isinstance(level, int) else jnp.maximum(level - 2, 0)
    closer = rules.cost(last) > 2 * rules.cost(pilot)
    if not rules.orders:
        integrand, peak = frozen((integrand, peak))

        def update(look: Callable[..., Peak], k: Array, peak: Peak) -> Peak:
            rough = k < PILOT_ROUNDS
            rule, width = jnp.where(rough, pilot, last), jnp.where(rough, PILOT_WIDTH, 1)
            return look(rules, integrand, peak, rule, width)

        rounds = (PILOT_ROUNDS + closer) * wanted
        plain = (PILOT_ROUNDS - 1) * wanted if rules.lopsided else rounds
        peak = jax.lax.fori_loop(0, plain, partial(update, _look), peak)
        if rules.lopsided:
            peak = jax.lax.fori_loop(plain, rounds, partial(update, _orient), peak)
        return peak

    def piloted(peak: Peak) -> Peak:
        return jax.lax.fori_loop(
            0,
            PILOT_ROUNDS,
            lambda _, old: _look(rules, integrand, old, pilot, PILOT_WIDTH),
            peak,
        )

    def last_look(peak: Peak) -> Peak:
        if isinstance(last, int):
            return _look(rules, integrand, peak, last, 1.0)
        # A loop of unknown length has no reverse mode. But these rules are so fine that a
        # small change in their place does not change their value.
        still = frozen(peak)
        moved = _look(rules, frozen(integrand), still, last, 1.0)
        return jax.tree.map(lambda new, old, live: new + live - old, moved, still, peak)

    return _when(wanted & closer, last_look, _when(wanted, piloted, peak))


def _with_the_prior(peak: Peak, nodes: Array, log_weights: Array) -> tuple[Array, Array]:
    """A rule laid both on a peak and on the standard normal, as one rule: nodes and log weights.

    A mode can lie in a narrow neck, far from most of the mass. Each copy answers for the share of
    the integrand that its own normal has of the two (Veach and Guibas, 1995).
    """
    lower, whiten = cholesky(product(peak.scale.T, peak.scale))
    volume = jnp.sum(jnp.log(jnp.diagonal(lower)))
    z = jnp.hstack([peak.locate(nodes.T), nodes.T])
    own = product(whiten, z - peak.centre[:, None])
    for_peak, for_prior = jnp.split((jnp.sum(z**2 - own**2, 0)) / 2 - volume, 2)
    shares = jax.nn.log_sigmoid(jnp.concatenate([for_peak, -for_prior]))
    return z, shares + jnp.concatenate([log_weights + volume, log_weights])


def _at_nodes(integrand: Integrand, z: Array, peak: Peak, differentiable: bool) -> Array:
    if differentiable:
        return integrand.where_defined(z, peak.centre)
    values = integrand.at_nodes(z)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def _if_finite(new: Peak, old: Peak) -> Peak:
    sound = jnp.isfinite(jnp.sum(new.scale) + jnp.sum(new.centre))
    return jax.tree.map(partial(jnp.where, sound), new, old)


def _when(test: bool | Flag, change: Callable[[Peak], Peak], peak: Peak) -> Peak:
    if isinstance(test, jax.Array):
        return jax.lax.cond(test, change, lambda same: same, peak)
    return change(peak) if test else peak
