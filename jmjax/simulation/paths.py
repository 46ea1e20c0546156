"""Paths on a state graph, by inverting each spell's survival: Algorithm 1 of Laplante et al."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.intensities import Intensities
from jmjax.numerics.backend import Array
from jmjax.numerics.rules import legendre

TOLERANCE = 1e-5  # in a panel's share of the cumulative hazard
MOST_PANELS = 5000
TRUSTED_STEPS = 10  # of Newton's; after them, every other step halves the bracket
DEFAULT_CAP = 20  # transitions, on a graph with a cycle


class Path(NamedTuple):
    times: Array  # [cap] of the transitions, padded with infinity
    states: Array  # [cap] entered then, padded with -1
    capped: Array  # whether there would have been more


def leaving(rates: Intensities, state: Array) -> Array:
    """The transitions out of a state. Incidences keep their order, as each has its own `c`."""
    graph = rates.joint.hazards.graph
    if rates.joint.walled:
        return jnp.where(state == 0, np.arange(len(graph.edges)), -1)
    return jnp.asarray(graph.leaving)[state]


def _points(rates: Intensities) -> int:
    """On each panel: a third more than the likelihood starts with."""
    return -(-4 * rates.joint.points // 3)


def _narrowest(like: Array) -> float:
    """A panel narrower than this has nodes that underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.75


class Reached(NamedTuple):
    """The panel in which the next transition falls, or else the end of follow-up."""

    left: Array
    width: Array
    base: Array  # each hazard's integral up to `left`
    after: Array  # what is lost by the panel's end
    happens: Array


def march(
    rates: Intensities,
    params: Array,
    b: Array,
    state: Array,
    since: Array,
    now: Array,
    stop: Array,
    base: Array,
    goal: Array,
) -> Reached:
    """Add the hazards' integrals to `base`, from `now`, until `goal` is lost or `stop` is reached.

    A second rule checks each panel. Its nodes crowd towards the left, so that it sees an early
    risk however far off `stop` is. Panels shrink where the two differ, and then grow again.
    """
    ways, stop = leaving(rates, state), jnp.maximum(stop, now)
    x, w = legendre(points := _points(rates))
    unit = tuple(np.append(*pair).astype(stop.dtype) for pair in ((x, x**3), (w, 3 * w * x**2)))
    rounding = 64 * jnp.finfo(stop.dtype).eps
    edges = rates.edges(ways, since, now, stop)

    def panel(carry: tuple[Array, Reached]) -> tuple[Array, Reached]:
        count, at = carry
        right = jnp.minimum(at.left + at.width, jnp.min(jnp.where(edges > at.left, edges, stop)))
        terms = rates.summands(params, ways, since, jnp.stack([at.left, right]), unit)(b)[:, 0]
        parts, check = jnp.sum(terms[:, :points], 1), jnp.sum(terms[:, points:], 1)
        width, lost = right - at.left, rates.lost(at.base + parts)
        rough = jnp.sum(jnp.abs(parts - check)) > TOLERANCE * (1 + jnp.sum(at.base))
        rough &= width > rounding * jnp.abs(right)
        stays = Reached(at.left, width / jnp.where(rough, 4, 1), at.base, lost, ~rough)
        moves = Reached(right, 3 * at.width, at.base + parts, lost, False)
        return count + 1, jax.tree.map(partial(jnp.where, rough | ~(lost <= goal)), stays, moves)

    def unfinished(at: Reached) -> Array:
        return ~at.happens & (at.left < stop)

    start = Reached(now, jnp.inf + stop, base + jnp.zeros(len(ways)), 0 * stop, jnp.asarray(False))
    _, at = jax.lax.while_loop(
        lambda c: unfinished(c[1]) & (c[0] < MOST_PANELS) & (c[1].width > _narrowest(stop)),
        panel,
        (0, start),
    )
    return at._replace(after=jnp.where(unfinished(at), jnp.nan, at.after))


def _next(
    key: Array,
    rates: Intensities,
    params: Array,
    b: Array,
    state: Array,
    since: Array,
    now: Array,
    stop: Array,
) -> tuple[Array, Array]:
    """The time and the target of the next transition after `now`; infinity and -1 if none."""
    joint, ways = rates.joint, leaving(rates, state)
    first, second = jax.random.split(key)
    before = jnp.zeros(len(ways))
    if joint.walled:  # an incidence remembers all that came before; a hazard does not
        before = march(rates, params, b, state, 0 * now, 0 * now, now, before, jnp.inf).base
    goal = rates.lost(before) + jax.random.exponential(first)
    left, width, base, after, happens = march(
        rates, params, b, state, since, now, stop, before, goal
    )
    already = rates.lost(base)
    needed, sound = goal - already, ~jnp.isnan(after)

    def at(length: Array) -> tuple[Array, Array]:
        ends = jnp.stack([left, left + length])
        cumulative = base + rates.integrals(params, ways, since, ends, _points(rates))(b)[:, 0]
        return cumulative, rates.log_rates(params, ways, since, ends[1:])(b)[:, 0]

    eps = jnp.finfo(width.dtype).eps
    tolerance = eps**0.55

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # On log scales a power of t is a line, and an exponential is convex.
        count, _, length, low, high, _ = state
        cumulative, log_rates = at(length)
        value, slope = jax.jvp(rates.lost, (cumulative,), (jnp.exp(log_rates),))
        gained = value - already
        low, high = (
            jnp.where(gained < needed, length, low),
            jnp.where(gained < needed, high, length),
        )
        # A short step proves nothing: where a hazard dies away, a step can land on no gain at all.
        found = jnp.abs(gained - needed) <= tolerance * needed + 8 * eps * goal
        found |= high - low <= 4 * eps * (jnp.abs(left) + high)
        new = length * (needed / gained) ** (gained / (slope * length))
        trusted = (new > low) & (new < high) & ((count < TRUSTED_STEPS) | (count % 2 == 0))
        new = jnp.where(trusted, new, jnp.where(found, length, (low + high) / 2))
        if joint.causes is not None:
            log_rates += joint.causes.log_damping(cumulative)
        broken = jnp.isnan(gained)
        return count + 1, found | broken, jnp.where(broken, jnp.nan, new), low, high, log_rates

    guess = width * jnp.clip(needed / (after - already), 1e-3, 1)
    *_, length, _, _, log_rates = jax.lax.while_loop(
        lambda s: happens & sound & (s[0] < TRUSTED_STEPS + 100) & ~s[1],
        newton,
        (0, jnp.asarray(False), guess, 0 * width + _narrowest(width), width, 0 * base),
    )
    sound &= ~(happens & jnp.isnan(length))
    way = ways[jax.random.categorical(second, log_rates)]
    target = jnp.asarray([edge[1] for edge in joint.hazards.graph.edges], jnp.int32)[way]
    # A huge hazard can put the event within rounding of `now`, but a spell must have some length.
    time = jnp.maximum(left + length, now + 8 * eps * jnp.abs(now))
    time = jnp.where(sound, jnp.where(happens, time, jnp.inf), jnp.nan)
    return time, jnp.where(happens & sound, target, -1)


def draw_path(
    key: Array,
    rates: Intensities,
    params: Array,
    b: Array,
    state: Array,
    since: Array,
    now: Array,
    stop: Array,
    cap: int,
) -> Path:
    """The transitions from `now` to `stop`, of a subject who has been in `state` from `since`."""
    graph = rates.joint.hazards.graph
    empty = Path(jnp.full(cap + 1, jnp.inf, stop.dtype), jnp.full(cap + 1, -1, jnp.int32), None)
    if not graph.edges:
        return Path(empty.times[:cap], empty.states[:cap], jnp.asarray(False))

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, state, since, now, path = carry
        time, target = _next(
            jax.random.fold_in(key, count), rates, params, b, state, since, now, stop
        )
        path = Path(path.times.at[count].set(time), path.states.at[count].set(target), None)
        return count + 1, target, time, time, path

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[0] <= cap) & (jnp.asarray(graph.leaving)[carry[1], 0] >= 0)

    path = jax.lax.while_loop(going, step, (0, state.astype(jnp.int32), since, now, empty))[-1]
    return Path(path.times[:cap], path.states[:cap], path.states[cap] >= 0)


def transition_cap(depth: int | None, wanted: int | None) -> int:
    """Room for a path: the graph's depth, or what the user asks for if it has a cycle."""
    if wanted is not None and (not isinstance(wanted, int) or wanted < 1):
        raise ValueError(f"max_transitions must be a positive whole number, not {wanted!r}.")
    return wanted or max(DEFAULT_CAP if depth is None else depth, 1)
