"""Adaptive quadrature of one subject's integrand, a block of nodes at a time.

The number of blocks is a run-time value. So one compiled kernel serves every level of refinement,
and memory does not grow with the rule.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jmjax.integrate.mode import Peak, find_peak, follow, frozen
from jmjax.integrate.wall import slide, survey
from jmjax.model.density import Integrand
from jmjax.numerics.backend import Array, namespace
from jmjax.numerics.linalg import cholesky, product
from jmjax.numerics.record import Record, static

Rule = tuple[Array, Array]  # nodes and log weights, for a standard normal


class Integral(NamedTuple):
    log_value: Array
    mode: Array  # in the integrand's coordinates: the next call's guess


class Ladder(Record):
    """Ever finer rules for a standard normal, laid end to end in blocks of nodes."""

    nodes: Array  # [blocks, size, dimension]
    log_weights: Array  # [blocks, size], for integrating against dx; -inf for padding
    edges: Array  # level k is the blocks from edges[k] to edges[k + 1]
    # The rule after the last level is a pilot, which finds a posterior's mean and covariance.
    piloted: Array  # [levels]: whether the level is fine enough to be worth that
    finest: int = static()  # to use; the level after it only measures its error
    labels: tuple[str, ...] = static()
    exact: bool = static()  # differentiate through the mode and curvature

    @classmethod
    def build(
        cls, rules: list[Rule], labels: list[str], pilot: Rule, size: int, exact: bool = False
    ) -> "Ladder":
        all_nodes, all_weights = [], []
        for nodes, log_weights in [*rules, pilot]:
            log_weights = log_weights + np.sum(nodes**2 + math.log(2 * math.pi), 1) / 2
            extra = -len(nodes) % size
            all_nodes.append(np.pad(nodes, ((0, extra), (0, 0))))
            all_weights.append(np.pad(log_weights, (0, extra), constant_values=-np.inf))
        edges = np.cumsum([0, *map(len, all_weights)], dtype=np.int32) // size
        log_weights = np.concatenate(all_weights).reshape(-1, size)
        nodes = np.concatenate(all_nodes).reshape(*log_weights.shape, all_nodes[0].shape[1])
        piloted = np.array([len(rule[0]) >= len(pilot[0]) for rule in rules])
        return cls(nodes, log_weights, edges, piloted, len(rules) - 2, tuple(labels), exact)

    def cost(self, levels: Array) -> Array:
        """The number of nodes at each of some levels."""
        xp = namespace(self, levels)
        return xp.diff(self.edges)[levels] * self.nodes.shape[1]

    def _widen(self, integrand: Integrand, peak: Peak, wanted: Array, level: Array = 0) -> Peak:
        """At the finer levels, move from the mode to the posterior's mean and covariance.

        A nonlinear marker can give a bent or two-humped posterior that reaches far beyond what its
        curvature at the mode suggests. No number of nodes around the mode makes up for that.
        """
        integrand, peak = frozen((integrand, peak))

        pilot = len(self.piloted)
        # The finest levels can afford a last look with a rule nearer their own.
        last = jnp.maximum(level - 2, 0)
        closer = self.cost(last) > 2 * self.cost(pilot)

        def update(k: Array, peak: Peak) -> Peak:
            wide = Peak(peak.centre, jnp.where(k < 3, 1.3, 1) * peak.scale)

            def block(nodes: Array, log_weights: Array) -> tuple[Array, Any]:
                z, terms = place(integrand, wide, nodes, log_weights, wall=False)
                total, weights = normalise(terms)
                z = z - peak.centre[:, None]
                return total, (z @ weights, (z * weights) @ z.T)

            _, (shift, square) = self.stream(block, jnp.where(k < 3, pilot, last))
            covariance = square - shift[:, None] * shift + 0.12 * product(peak.scale.T, peak.scale)
            moved = Peak(peak.centre + shift, cholesky(covariance)[0].T)
            sound = jnp.isfinite(jnp.sum(moved.scale))
            return jax.tree.map(lambda new, old: jnp.where(sound, new, old), moved, peak)

        return jax.lax.fori_loop(0, (3 + closer) * wanted, update, peak)

    def _peak(self, integrand: Integrand, guess: Array, level: Array) -> tuple[Peak, Array]:
        """Where to put the rule, and the mode."""
        relaxed = integrand.relaxed()
        mode = find_peak(relaxed, guess)
        if self.exact:
            return follow(relaxed, mode), mode.centre
        if integrand.steady:
            return mode, mode.centre
        return Peak(
            *relaxed.pin(*self._widen(relaxed, mode, jnp.asarray(self.piloted)[level], level))
        ), mode.centre

    def cover(self, integrand: Integrand, guess: Array) -> Peak:
        """A normal a little wider than the posterior, to propose from."""
        peak = find_peak(integrand.relaxed(), guess)
        peak = peak if integrand.steady else self._widen(integrand.relaxed(), peak, True)
        return Peak(peak.centre, 1.15 * peak.scale)

    def integrate(self, integrand: Integrand, guess: Array, level: Array) -> Integral:
        """The log of the integral. It is differentiable, in either mode."""
        if not len(guess):
            return Integral(integrand(guess), guess)
        peak, mode = self._peak(integrand, guess, level)
        volume = peak.log_volume(triangular=integrand.steady or self.exact)
        return Integral(volume + _log_sum((integrand, peak), self, level), mode)

    def average(
        self, integrand: Integrand, guess: Array, level: Array, function: Callable[[Array], Array]
    ) -> Array:
        """The posterior mean of `function(effects)`."""
        if not len(guess):
            return function(guess)
        peak, _ = self._peak(integrand, guess, level)

        def block(nodes: Array, log_weights: Array) -> tuple[Array, Array]:
            z, terms = place(integrand, peak, nodes, log_weights)
            total, weights = normalise(terms)
            values = jax.vmap(lambda z: function(integrand.effects(z)), 1)(z)
            weights = weights.reshape(-1, *(1,) * (values.ndim - 1))
            return total, jnp.sum(jnp.where(weights > 0, weights * values, 0), 0)

        return self.stream(block, level)[1]

    def stream(self, block: Callable[[Array, Array], tuple[Array, Any]], level: Array) -> Any:
        """Pool the blocks of a rule. Each gives the log of its weight and some means under it.

        A batch is on the means' last axis.
        """
        nodes, log_weights, edges = map(jnp.asarray, (self.nodes, self.log_weights, self.edges))
        block = jax.jit(block)  # traced once, for its shapes and for the loop

        def add(k: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            total, means = state
            value, own = block(nodes[k], log_weights[k])
            joined = jnp.logaddexp(total, value)
            share = jnp.exp(value - joined)

            def pool(old: Array, new: Array) -> Array:
                return old + jnp.where(share > 0, share * (new - old), 0)

            return joined, jax.tree.map(pool, means, own)

        shapes = jax.eval_shape(block, nodes[0], log_weights[0])
        total, means = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return jax.lax.fori_loop(edges[level], edges[level + 1], add, (total - jnp.inf, means))


def normalise(terms: Array) -> tuple[Array, Array]:
    """The log of the sum of exp(terms) over the first axis, and each one's share."""
    # With a finite floor, a block that has no weight at all still has a finite slope.
    terms = jnp.maximum(terms, jnp.finfo(terms.dtype).min / 4)
    top = jax.lax.stop_gradient(jnp.max(terms, 0))
    weights = jnp.exp(terms - top)
    total = jnp.sum(weights, 0)
    return top + jnp.log(total), weights / total


def place(
    integrand: Integrand, peak: Peak, nodes: Array, log_weights: Array, wall: bool = True
) -> tuple[Array, Array]:
    """A rule's points around a peak, [effects, nodes, ...], and the log of each one's term."""
    batch = (1,) * (peak.centre.ndim - 1)
    x, log_weights = nodes.T.reshape(*nodes.T.shape, *batch), log_weights.reshape(-1, *batch)
    if wall and integrand.walled:
        moving, still = (
            partial(_excess, *parts) for parts in ((integrand, peak), frozen((integrand, peak)))
        )
        x, log_jacobian = slide(moving, still, x, *locate_wall(integrand, peak))
        log_weights = log_weights + log_jacobian
    z = peak.locate(x)
    return z, log_weights + integrand.at_nodes(z)


def _excess(integrand: Integrand, peak: Peak, x: Array) -> Array:
    return integrand.excess(peak.locate(x))


def locate_wall(integrand: Integrand, peak: Peak) -> tuple[Array, Array]:
    origin = jnp.zeros(peak.centre[:, None].shape, peak.centre.dtype)
    return survey(partial(_excess, *frozen((integrand, peak))), origin)


def sum_with_slope(varying: Any, fixed: Any, ladder: Ladder, level: Array) -> tuple[Array, Any]:
    """The log of the weighted sum, and its gradient in the `varying` part of (integrand, peak)."""

    def block(nodes: Array, log_weights: Array) -> tuple[Array, Any]:
        def total(varying: Any) -> Array:
            integrand, peak = eqx.combine(varying, fixed)
            return normalise(place(integrand, peak, nodes, log_weights)[1])[0]

        value, pullback = jax.vjp(total, varying)
        return value, pullback(jnp.ones_like(value))[0]

    return ladder.stream(block, level)


@eqx.filter_custom_jvp
def _log_sum(parts: tuple[Integrand, Peak], ladder: Ladder, level: Array) -> Array:
    return sum_with_slope(*eqx.partition(parts, False), ladder, level)[0]


@_log_sum.def_jvp
def _log_sum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A loop of unknown length has no reverse mode, so the gradient is summed along with the value.
    parts, ladder, level = primals
    moving = jax.tree.map(lambda _, t: t is not None, parts, tangents[0])
    value, gradient = sum_with_slope(*eqx.partition(parts, moving), ladder, level)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
    return value, sum((jnp.sum(g * t) for g, t in pairs), jnp.zeros_like(value))
