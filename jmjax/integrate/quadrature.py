"""Adaptive quadrature of one subject's integrand, a block of nodes at a time.

The number of blocks is a run-time value. So one compiled kernel serves every level of refinement,
and memory does not grow with the rule.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jmjax.integrate.boundary import slide, survey
from jmjax.integrate.integrand import Integrand
from jmjax.integrate.mode import Peak, find_peak, follow, frozen
from jmjax.numerics.arrays import Array, Flag, Index, Levels, Number, PyTree
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import cholesky, product
from jmjax.numerics.record import Record, static

Rule = tuple[Array, Array]  # nodes and log weights, for a standard normal

PILOT_ROUNDS = 3
PILOT_WIDTH = 1.3  # a pilot is laid wider than the last estimate, to find what that one missed
KEPT_VARIANCE = 0.12  # of the last estimate, so that a pilot with one heavy node cannot collapse
PROPOSAL_WIDTH = 1.15  # a proposal must have heavier tails than its target


class Integral(NamedTuple):
    log_value: Array
    mode: Array  # in the integrand's coordinates: the next call's guess


class Quadrature(Record):
    """Ever finer rules for a standard normal, laid end to end in blocks of nodes."""

    nodes: Array  # [blocks, size, dimension]
    log_weights: Array  # [blocks, size], for integrating against dx; -inf for padding
    edges: Array  # level k is the blocks from edges[k] to edges[k + 1]
    # The rule after the last level is a pilot, which finds a posterior's mean and covariance.
    piloted: Array  # [levels]: whether the level is fine enough to be worth that
    finest: int = static()  # to use; the level after it only measures its error
    labels: tuple[str, ...] = static()
    exact: bool = static()  # so few points that the gradient must follow the mode and curvature
    # How many derivatives follow the rule's place as the parameters move it. With none, a gradient
    # is the integral of the score: cheaper, and as accurate, but not quite the value's derivative.
    orders: int = static()
    # Rules for the first axes, at the same levels. If there are any, `nodes` has only the last.
    inner: "Quadrature | None" = None

    @classmethod
    def build(
        cls, rules: list[Rule], labels: list[str], pilot: Rule, size: int, exact: bool = False
    ) -> "Quadrature":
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
        return cls(
            nodes, log_weights, edges, piloted, len(rules) - 2, tuple(labels), exact, int(exact)
        )

    def differentiable(self) -> "Quadrature":
        """The same rules, with a gradient and a Hessian that are exactly those of the value."""
        return replace(self, orders=2)

    def cost(self, levels: Index | Levels) -> Array:
        """The number of nodes at each of some levels."""
        xp = namespace(self, levels)
        own = xp.diff(self.edges)[levels] * self.nodes.shape[1]
        return own if self.inner is None else own * self.inner.cost(levels)

    def _pilot(self, integrand: Integrand, peak: Peak, level: Index, width: Number) -> Peak:
        """The posterior's mean and covariance by one rule, laid `width` times as wide as a peak."""
        # The inner rules are too coarse to judge their own axes' scale, so that stays.
        stays = np.arange(len(peak.centre))[:, None] < len(peak.centre) - self.nodes.shape[-1]
        wide = Peak(peak.centre, jnp.where(stays, 1, width) * peak.scale)

        def block(nodes: Array, log_weights: Array) -> tuple[Array, PyTree]:
            z, terms = place(integrand, wide, nodes, log_weights, 0)
            total, weights = normalise(terms)
            z = z - peak.centre[:, None]
            return total, (z @ weights, (z * weights) @ z.T)

        _, (shift, square) = self.stream(block, level)
        kept = KEPT_VARIANCE * product(peak.scale.T, peak.scale)
        # Lower triangular, like a mode's, so that the last axes of a rule alone move the last.
        reverse = cholesky((square - shift[:, None] * shift + kept)[::-1, ::-1])[0]
        moved = Peak(peak.centre + shift, jnp.where(stays, peak.scale, reverse[::-1, ::-1].T))
        sound = jnp.isfinite(jnp.sum(moved.scale))
        return jax.tree.map(lambda new, old: jnp.where(sound, new, old), moved, peak)

    def _widen(self, integrand: Integrand, peak: Peak, wanted: bool | Flag, level: Index) -> Peak:
        """At the finer levels, move from the mode to the posterior's mean and covariance.

        A nonlinear marker can give a bent or two-humped posterior that reaches far beyond what its
        curvature at the mode suggests. No number of nodes around the mode makes up for that.
        """
        pilot = len(self.piloted)
        # The finest levels can afford a last look with a rule nearer their own.
        last = max(level - 2, 0) if isinstance(level, int) else jnp.maximum(level - 2, 0)
        closer = self.cost(last) > 2 * self.cost(pilot)
        if not self.orders:
            integrand, peak = frozen((integrand, peak))

            def update(k: Array, peak: Peak) -> Peak:
                rough = k < PILOT_ROUNDS
                rule, width = jnp.where(rough, pilot, last), jnp.where(rough, PILOT_WIDTH, 1)
                return self._pilot(integrand, peak, rule, width)

            return jax.lax.fori_loop(0, (PILOT_ROUNDS + closer) * wanted, update, peak)

        def piloted(peak: Peak) -> Peak:
            return jax.lax.fori_loop(
                0,
                PILOT_ROUNDS,
                lambda _, old: self._pilot(integrand, old, pilot, PILOT_WIDTH),
                peak,
            )

        def last_look(peak: Peak) -> Peak:
            if isinstance(last, int):
                return self._pilot(integrand, peak, last, 1.0)
            # A loop of unknown length has no reverse mode. But these rules are so fine that a
            # small change in their place does not change their value.
            still = frozen(peak)
            moved = self._pilot(frozen(integrand), still, last, 1.0)
            return jax.tree.map(lambda new, old, live: new + live - old, moved, still, peak)

        return _when(wanted & closer, last_look, _when(wanted, piloted, peak))

    def _peak(self, integrand: Integrand, guess: Array, level: Index) -> tuple[Peak, Array]:
        """Where to put the rule, and the mode."""
        relaxed = integrand.relaxed()
        mode = find_peak(relaxed, guess)
        peak = follow(relaxed, mode, self.orders) if self.orders else mode
        if self.exact or integrand.near_normal:
            return peak, mode.centre
        peak = self._widen(
            relaxed, peak, namespace(self, level).asarray(self.piloted)[level], level
        )
        return peak if self.orders else Peak(*relaxed.carried(*peak)), mode.centre

    def cover(self, integrand: Integrand, guess: Array) -> Peak:
        """A normal a little wider than the posterior, to propose from."""
        peak = find_peak(integrand.relaxed(), guess)
        peak = peak if integrand.near_normal else self._widen(integrand.relaxed(), peak, True, 0)
        return Peak(peak.centre, PROPOSAL_WIDTH * peak.scale)

    def integrate(self, integrand: Integrand, guess: Array, level: Index) -> Integral:
        """The log of the integral. It is differentiable, in either mode."""
        if not len(guess):
            return Integral(integrand(guess), guess)
        peak, mode = self._peak(integrand, guess, level)
        volume = peak.log_volume(triangular=integrand.near_normal or self.exact)
        return Integral(volume + _log_sum((integrand, peak), self, level), mode)

    def average(
        self, integrand: Integrand, guess: Array, level: Index, function: Callable[[Array], Array]
    ) -> Array:
        """The posterior mean of `function(effects)`."""
        if not len(guess):
            return function(guess)
        peak, _ = self._peak(integrand, guess, level)

        def block(nodes: Array, log_weights: Array) -> tuple[Array, Array]:
            z, terms = place(integrand, peak, nodes, log_weights, 1)
            total, weights = normalise(terms)
            values = jax.vmap(lambda z: function(integrand.effects(z)), 1)(z)
            weights = weights.reshape(-1, *(1,) * (values.ndim - 1))
            return total, jnp.sum(jnp.where(weights > 0, weights * values, 0), 0)

        return self.stream(block, level)[1]

    def stream(self, block: Callable[[Array, Array], tuple[Array, Any]], level: Index) -> Any:
        """Pool the blocks of a rule. Each gives the log of its weight and some means under it.

        The log broadcasts against the means, which may be a batch.
        """
        if (inner := self.inner) is None:
            return self.over_blocks(block, level)

        def around(nodes: Array, log_weights: Array) -> Any:
            def both(more: Array, more_weights: Array) -> Any:
                weights = log_weights[:, None] + more_weights
                return block(product_nodes(nodes, more), weights.ravel())

            return inner.over_blocks(both, level)

        return self.over_blocks(around, level)

    def over_blocks(self, block: Callable[[Array, Array], tuple[Array, Any]], level: Index) -> Any:
        """Like `stream`, over this rule's own `nodes`."""
        nodes, log_weights = map(jnp.asarray, (self.nodes, self.log_weights))
        # With a level that is known in advance, the loop can be differentiated in reverse.
        edges = namespace(self, level).asarray(self.edges)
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


def product_nodes(outer: Array, inner: Array) -> Array:
    """Each outer node with each inner one, whose axes come first."""
    return jnp.hstack([jnp.tile(inner, (len(outer), 1)), jnp.repeat(outer, len(inner), 0)])


def _when(test: bool | Flag, change: Callable[[Peak], Peak], peak: Peak) -> Peak:
    if isinstance(test, jax.Array):
        return jax.lax.cond(test, change, lambda same: same, peak)
    return change(peak) if test else peak


def normalise(terms: Array, axis: int = 0) -> tuple[Array, Array]:
    """The log of the sum of exp(terms) over an axis, and each one's share."""
    # With a finite floor, a block that has no weight at all still has a finite slope.
    terms = jnp.maximum(terms, jnp.finfo(terms.dtype).min / 4)
    top = jax.lax.stop_gradient(jnp.max(terms, axis, keepdims=True))
    weights = jnp.exp(terms - top)
    total = jnp.sum(weights, axis, keepdims=True)
    return jnp.squeeze(top + jnp.log(total), axis), weights / total


def place(
    integrand: Integrand, peak: Peak, nodes: Array, log_weights: Array, orders: int
) -> tuple[Array, Array]:
    """A rule's points around a peak, [effects, nodes, ...], and the log of each one's term.

    They keep inside any boundary, with `orders` derivatives right. With 0 it is ignored.
    """
    batch = (1,) * (peak.centre.ndim - 1)
    x, log_weights = nodes.T.reshape(*nodes.T.shape, *batch), log_weights.reshape(-1, *batch)
    if orders and integrand.has_boundary:
        moving, still = (
            partial(_excess, *parts) for parts in ((integrand, peak), frozen((integrand, peak)))
        )
        origin = jnp.zeros_like(peak.centre[:, None])
        x, log_jacobian = slide(
            moving, still, x, *survey(moving if orders > 1 else still, origin), orders
        )
        log_weights = log_weights + log_jacobian
    z = peak.locate(x)
    return z, log_weights + integrand.at_nodes(z)


def _excess(integrand: Integrand, peak: Peak, x: Array) -> Array:
    return integrand.excess(peak.locate(x))


def locate_boundary(integrand: Integrand, peak: Peak) -> tuple[Array, Array]:
    origin = jnp.zeros(peak.centre[:, None].shape, peak.centre.dtype)
    return survey(partial(_excess, *frozen((integrand, peak))), origin)


def sum_with_slope(
    varying: Any, fixed: Any, quadrature: Quadrature, level: Index
) -> tuple[Array, Any]:
    """The log of the weighted sum, and its gradient in the `varying` part of (integrand, peak)."""

    def block(nodes: Array, log_weights: Array) -> tuple[Array, Any]:
        def total(varying: Any) -> Array:
            integrand, peak = eqx.combine(varying, fixed)
            orders = max(quadrature.orders, 1)
            return normalise(place(integrand, peak, nodes, log_weights, orders)[1])[0]

        value, pullback = jax.vjp(total, varying)
        return value, pullback(jnp.ones_like(value))[0]

    return quadrature.stream(block, level)


@eqx.filter_custom_jvp
def _log_sum(parts: tuple[Integrand, Peak], quadrature: Quadrature, level: Index) -> Array:
    return sum_with_slope(*eqx.partition(parts, False), quadrature, level)[0]


@_log_sum.def_jvp
def _log_sum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A loop of unknown length has no reverse mode, so the gradient is summed along with the value.
    parts, quadrature, level = primals
    moving = jax.tree.map(lambda _, t: t is not None, parts, tangents[0])
    value, gradient = sum_with_slope(*eqx.partition(parts, moving), quadrature, level)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
    return value, sum((jnp.sum(g * t) for g, t in pairs), jnp.zeros_like(value))
