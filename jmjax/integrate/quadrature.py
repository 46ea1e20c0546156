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
from jmjax.integrate.integrand import Integrand, frozen
from jmjax.integrate.mode import Peak, find_peak, follow
from jmjax.integrate.pilot import widen
from jmjax.integrate.several_modes import MOST_MODES, Shared, find_hills, softened
from jmjax.numerics.arrays import Array, Index, Levels, Number, PyTree
from jmjax.numerics.backend import namespace, take
from jmjax.numerics.elementary import normalise
from jmjax.numerics.record import Record, static

Rule = tuple[Array, Array]  # nodes and log weights, for a standard normal

Part = tuple[Array, Any]  # of an integral: the log of its weight, and some means under it
Share = Callable[[Integrand], Integrand]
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
    # Whether the piloted levels have few points on their last axes, and so must be oriented.
    lopsided: bool = static(default=False)
    # Whether a chunk's nodes slide to keep inside a boundary. If not, those beyond it count as 0.
    slides: bool = static(default=True)
    # Whether every level after the first looks for other modes.
    searches: bool = static(default=False)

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

    def differentiable(self, orders: int = 2) -> "Quadrature":
        """The same rules, with that many derivatives that are exactly those of the value."""
        assert not self.lopsided, "The orientation of a rule has no derivatives."
        return replace(self, orders=orders)

    def cost(self, levels: Index | Levels) -> Array:
        """The number of nodes at each of some levels."""
        xp = namespace(self, levels)
        own = xp.diff(self.edges)[levels] * self.nodes.shape[1]
        return own if self.inner is None else own * self.inner.cost(levels)

    def _placed(self, integrand: Integrand, share: Share, mode: Peak, level: Index) -> Peak:
        """Where to put the rule for a mode's share of the integrand."""
        relaxed = integrand.relaxed()
        peak = follow(relaxed, mode.centre, self.orders) if self.orders else mode
        return self._widened(share(relaxed), peak, level)

    def _over_modes(
        self, integrand: Integrand, first: Peak, level: Index, one: Callable[[Share, Peak], Part]
    ) -> Part:
        """Pool the integrals around each mode. `one` is given the mode, and a function that makes
        an integrand into that mode's share of it."""
        if not self.searches or isinstance(level, int):
            return one(lambda whole: whole, first)
        hills = softened(find_hills(frozen(integrand), frozen(first), jnp.asarray(level) > 0))

        def part(k: Index) -> Part:
            return one(lambda whole: Shared(whole, hills, k), take(hills.peaks, k))

        if not self.orders:
            return _pooled(part, 0, hills.found)
        # A loop of unknown length has no reverse mode.
        nothing = jnp.full((), -jnp.inf, first.centre.dtype), None
        return _pooled(
            lambda k: jax.lax.cond(k < hills.found, part, lambda _: nothing, k), 0, MOST_MODES
        )

    def _widened(self, relaxed: Integrand, peak: Peak, level: Index) -> Peak:
        if self.exact or relaxed.near_normal:
            return peak
        peak = widen(
            self, relaxed, peak, namespace(self, level).asarray(self.piloted)[level], level
        )
        return peak if self.orders else Peak(*relaxed.carried(*peak))

    def cover(self, integrand: Integrand, guess: Array) -> Peak:
        """A normal a little wider than the posterior, to propose from."""
        peak = find_peak(integrand.relaxed(), guess)
        peak = peak if integrand.near_normal else widen(self, integrand.relaxed(), peak, True, 0)
        return Peak(peak.centre, PROPOSAL_WIDTH * peak.scale)

    def integrate(self, integrand: Integrand, guess: Array, level: Index) -> Integral:
        """The log of the integral. It is differentiable, in either mode."""
        if not len(guess):
            return Integral(integrand(guess), guess)
        return self._around(integrand, find_peak(integrand.relaxed(), guess), level)

    def from_mode(self, integrand: Integrand, mode: Array, level: Index) -> Integral:
        """`integrate`, by `differentiable` rules, with no search for a mode that is known."""
        if not len(mode):
            return Integral(integrand(mode), mode)
        return self._around(integrand, follow(frozen(integrand).relaxed(), mode, 0), level)

    def _around(self, integrand: Integrand, first: Peak, level: Index) -> Integral:
        def one(share: Share, mode: Peak) -> Part:
            peak = self._placed(integrand, share, mode, level)
            return self._laid_on(share(integrand), peak, level), None

        return Integral(self._over_modes(integrand, first, level, one)[0], first.centre)

    def until_settled(
        self, integrand: Integrand, guess: Array, tolerance: Callable[[Index], Number]
    ) -> tuple[Index, Integral]:
        """The first level whose log integral is within its `tolerance` of the one before, or else
        the finest; and that integral. It has no derivatives."""

        def finer(state: PyTree) -> PyTree:
            level, last, _ = state
            found = self.integrate(integrand, last.mode, level + 1)
            return level + 1, found, jnp.abs(found.log_value - last.log_value)

        def going(state: PyTree) -> Array:
            level, last, change = state
            sound = ~jnp.isnan(last.log_value)
            return (level < self.finest) & sound & ~(change < tolerance(level))

        far = jnp.full((), jnp.inf, guess.dtype)
        level, last, _ = jax.lax.while_loop(
            going, finer, (jnp.int32(-1), Integral(far, guess), far)
        )
        return level, last

    def scored(
        self,
        integrand_at: Callable[[Array], Integrand],
        params: Array,
        anchor: Array | None,
        guess: Array,
        level: Index,
    ) -> tuple[Integral, Array]:
        """The integral at some parameters, and the gradient of its log.

        Given an `anchor`, the rule is placed there and carried on in a straight line. A pilot's
        findings on a ragged posterior leap about as the parameters change, and the error with them.
        With one anchor the value is smooth, so its score can be differenced. A rule with no pilot
        is smooth anyway, and does better to follow the mode.
        """
        if anchor is None and (self.orders or not self.searches):
            integral = jax.value_and_grad(
                lambda at: tuple(self.integrate(integrand_at(at), guess, level)), has_aux=True
            )
            found, gradient = integral(params)
            return Integral(*found), gradient
        piloted = jnp.asarray(self.piloted)[level]
        placed_at = params if anchor is None else jnp.where(piloted, anchor, params)
        first = find_peak((there := integrand_at(placed_at)).relaxed(), guess)

        def one(share: Share, mode: Peak) -> Part:
            def peak_at(at: Array) -> Peak:
                return self._placed(integrand_at(at), share, mode, level)

            def log_value(at: Array) -> Array:
                peak = jax.tree.map(jnp.add, *jax.jvp(peak_at, (placed_at,), (at - placed_at,)))
                return self._laid_on(share(integrand_at(at)), peak, level)

            return jax.value_and_grad(log_value)(params)

        value, gradient = self._over_modes(there, first, level, one)
        return Integral(value, first.centre), gradient

    def _laid_on(self, integrand: Integrand, peak: Peak, level: Index) -> Array:
        return self._log_volume(integrand, peak) + _log_sum((integrand, peak), self, level)

    def _log_volume(self, integrand: Integrand, peak: Peak) -> Array:
        return peak.log_volume(triangular=integrand.near_normal or self.exact)

    def average(
        self, integrand: Integrand, guess: Array, level: Index, function: Callable[[Array], Array]
    ) -> Array:
        """The posterior mean of `function(effects)`."""
        if not len(guess):
            return function(guess)

        def one(share: Share, mode: Peak) -> Part:
            own, peak = share(integrand), self._placed(integrand, share, mode, level)

            def block(nodes: Array, log_weights: Array) -> Part:
                z, terms = place(own, peak, nodes, log_weights, 1)
                total, weights = normalise(terms)
                values = jax.vmap(lambda z: function(own.effects(z)), 1)(z)
                weights = weights.reshape(-1, *(1,) * (values.ndim - 1))
                return total, jnp.sum(jnp.where(weights > 0, weights * values, 0), 0)

            total, mean = self.stream(block, level)
            return total + self._log_volume(own, peak), mean

        return self._over_modes(integrand, find_peak(integrand.relaxed(), guess), level, one)[1]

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
        return _pooled(lambda k: block(nodes[k], log_weights[k]), edges[level], edges[level + 1])


def _pooled(part: Callable[[Index], Part], low: Index, high: Index) -> Part:
    part = jax.jit(part)  # traced once, for its shapes and for the loop

    def add(k: Array, state: Part) -> Part:
        total, means = state
        value, own = part(k)
        joined = jnp.logaddexp(total, value)
        share = jnp.exp(value - joined)

        def pool(old: Array, new: Array) -> Array:
            return old + jnp.where(share > 0, share * (new - old), 0)

        return joined, jax.tree.map(pool, means, own)

    low, high = (jnp.int32(x) if isinstance(x, jax.Array) else np.int32(x) for x in (low, high))
    total, means = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, low))
    return jax.lax.fori_loop(low, high, add, (total - jnp.inf, means))


def product_nodes(outer: Array, inner: Array) -> Array:
    """Each outer node with each inner one, whose axes come first."""
    return jnp.hstack([jnp.tile(inner, (len(outer), 1)), jnp.repeat(outer, len(inner), 0)])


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
    return z, log_weights + integrand.where_defined(z, peak.centre)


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
