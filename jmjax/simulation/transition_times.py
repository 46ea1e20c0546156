"""Paths on a state graph, by inverting each spell's survival: Algorithm 1 of Laplante et al."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.events.rates import Rates
from jmjax.model.events.transitions import Events
from jmjax.numerics.arrays import Array, EffectVector, Key, Number, ParameterVector, PyTree
from jmjax.numerics.rules import legendre

HAZARD_TOLERANCE = 1e-5  # in an interval's share of the cumulative hazard
JUMPS_TOLERANCE = 3e-4  # the same under Cox baselines, whose rule here is of second order
MOST_INTERVALS = 5000
TRUSTED_STEPS = 10  # of Newton's; after them, every other step halves the bracket
HALVINGS = 40
DEFAULT_CAP = 20  # transitions, on a graph with a cycle


class Path(NamedTuple):
    times: Array  # [cap] of the transitions, padded with infinity
    states: Array  # [cap] entered then, padded with -1
    capped: Array  # whether there would have been more


def _points(rates: Rates) -> int:
    """On each interval: a third more than the likelihood starts with."""
    return -(-4 * rates.hazards.points // 3)


def _narrowest(like: Array) -> float:
    """An interval narrower than this has nodes that underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.75


class Reached(NamedTuple):
    """The interval in which the next transition falls, or else the end of follow-up."""

    left: Array
    width: Array
    base: Array  # each hazard's integral up to `left`
    after: Array  # what is lost by the interval's end
    happens: Array


def march(
    events: Events,
    rates: Rates,
    params: ParameterVector,
    b: EffectVector,
    state: Array,
    since: Array,
    now: Array,
    stop: Array,
    base: Array,
    goal: Number,
) -> Reached:
    """Add the hazards' integrals to `base`, from `now`, until `goal` is lost or `stop` is reached.

    A second rule checks each interval. Its nodes crowd towards the left, so that it sees an early
    risk however far off `stop` is. Intervals shrink where the two differ, and then grow again.
    """
    ways, stop = events.leaving(state), jnp.maximum(stop, now)
    x, w = legendre(points := _points(rates))
    unit = np.append(x, x**3).astype(stop.dtype), np.append(w, 3 * w * x**2).astype(stop.dtype)
    rounding = 64 * jnp.finfo(stop.dtype).eps
    edges = rates.edges(ways, since, now, stop)
    tolerance = HAZARD_TOLERANCE if events.hazards.proportional.jumps is None else JUMPS_TOLERANCE

    def interval(carry: tuple[int, Reached]) -> tuple[int, Reached]:
        count, at = carry
        right = jnp.minimum(at.left + at.width, jnp.min(jnp.where(edges > at.left, edges, stop)))
        terms = rates.summands(params, ways, since, jnp.stack([at.left, right]), unit)(b)[:, 0]
        parts, check = jnp.sum(terms[:, :points], 1), jnp.sum(terms[:, points:], 1)
        width, lost = right - at.left, events.lost(at.base + parts)
        rough = jnp.sum(jnp.abs(parts - check)) > tolerance * (1 + jnp.sum(at.base))
        rough &= width > rounding * jnp.abs(right)
        stays = Reached(at.left, width / jnp.where(rough, 4, 1), at.base, lost, ~rough)
        moves = Reached(right, 3 * at.width, at.base + parts, lost, jnp.asarray(False))
        return count + 1, jax.tree.map(partial(jnp.where, rough | ~(lost <= goal)), stays, moves)

    def unfinished(at: Reached) -> Array:
        return ~at.happens & (at.left < stop)

    start = Reached(now, jnp.inf + stop, base + jnp.zeros(len(ways)), 0 * stop, jnp.asarray(False))
    _, at = jax.lax.while_loop(
        lambda c: unfinished(c[1]) & (c[0] < MOST_INTERVALS) & (c[1].width > _narrowest(stop)),
        interval,
        (0, start),
    )
    return at._replace(after=jnp.where(unfinished(at), jnp.nan, at.after))


def _by_halves(
    integrals: Callable[[Array], Array], width: Array, share: Array, like: Array
) -> tuple[Array, Array]:
    """For hazards with jumps: how far into an interval a `share` of their integral is reached, and
    the log of each one's part there. `integrals` are between some distances into it."""

    def halve(k: Array, carry: PyTree) -> PyTree:
        low, high, share, _ = carry
        parts = integrals(jnp.stack([low, middle := (low + high) / 2, high]))
        first = parts[:, 0].sum() / parts.sum()
        early = (middle, share / first, parts[:, 0])
        late = (high, (share - first) / (1 - first), parts[:, 1])
        chosen = (share < first) | (first == 1)
        new = jnp.where(chosen, low, middle), *map(partial(jnp.where, chosen), early, late)
        # Rounding ends the search early, when neither half has any width left.
        return jax.tree.map(partial(jnp.where, parts.sum() > 0), new, carry)

    _, length, _, parts = jax.lax.fori_loop(0, HALVINGS, halve, (0 * width, width, share, 0 * like))
    return length, jnp.log(parts)


def _next(
    key: Key,
    events: Events,
    rates: Rates,
    params: ParameterVector,
    b: EffectVector,
    state: Array,
    since: Array,
    now: Array,
    stop: Array,
) -> tuple[Array, Array]:
    """The time and the target of the next transition after `now`; infinity and -1 if none."""
    ways = events.leaving(state)
    first, second = jax.random.split(key)
    before: Array = jnp.zeros(len(ways))
    if (origin := events.remembered_from(now)) is not None:
        before = march(events, rates, params, b, state, origin, origin, now, before, jnp.inf).base
    goal = events.lost(before) + jax.random.exponential(first)
    left, width, base, after, happens = march(
        events, rates, params, b, state, since, now, stop, before, goal
    )
    already = events.lost(base)
    needed, sound = goal - already, ~jnp.isnan(after)

    def at(length: Array) -> tuple[Array, Array]:
        ends = jnp.stack([left, left + length])
        cumulative = base + rates.integrals(params, ways, since, ends, _points(rates))(b)[:, 0]
        return cumulative, rates.log_rates(params, ways, since, ends[1:])(b)[:, 0]

    eps = jnp.finfo(width.dtype).eps
    tolerance = eps**0.55

    def newton(state: PyTree) -> PyTree:
        # On log scales a power of t is a line, and an exponential is convex.
        count, _, length, low, high, _ = state
        cumulative, log_rates = at(length)
        value, slope = jax.jvp(events.lost, (cumulative,), (jnp.exp(log_rates),))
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
        log_rates = events.log_odds(log_rates, cumulative)
        broken = jnp.isnan(gained)
        return count + 1, found | broken, jnp.where(broken, jnp.nan, new), low, high, log_rates

    guess = width * jnp.clip(needed / (after - already), 1e-3, 1)
    if events.hazards.proportional.jumps is None:
        *_, length, _, _, log_rates = jax.lax.while_loop(
            lambda s: happens & sound & (s[0] < TRUSTED_STEPS + 100) & ~s[1],
            newton,
            (0, jnp.asarray(False), guess, 0 * width + _narrowest(width), width, 0 * base),
        )
    else:
        integrals = partial(rates.integrals, params, ways, since, points=_points(rates))
        share = needed / (after - already)
        length, log_rates = _by_halves(lambda x: integrals(left + x)(b), width, share, base)
    sound &= ~(happens & jnp.isnan(length))
    way = ways[jax.random.categorical(second, log_rates)]
    target = jnp.asarray([edge[1] for edge in events.graph.edges], jnp.int32)[way]
    # A huge hazard can put the event within rounding of `now`, but a spell must have some length.
    time = jnp.maximum(left + length, now + 8 * eps * jnp.abs(now))
    time = jnp.where(sound, jnp.where(happens, time, jnp.inf), jnp.nan)
    return time, jnp.where(happens & sound, target, -1)


def draw_path(
    key: Key,
    events: Events,
    rates: Rates,
    params: ParameterVector,
    b: EffectVector,
    state: Array,
    since: Array,
    now: Array,
    stop: Array,
    cap: int,
) -> Path:
    """The transitions from `now` to `stop`, of a subject who has been in `state` from `since`."""
    events, graph = events.as_they_happen(), events.graph
    empty = Path(
        jnp.full(cap + 1, jnp.inf, stop.dtype), jnp.full(cap + 1, -1, jnp.int32), jnp.asarray(False)
    )
    if not graph.edges:
        return Path(empty.times[:cap], empty.states[:cap], jnp.asarray(False))

    def step(carry: PyTree) -> PyTree:
        count, state, since, now, path = carry
        time, target = _next(
            jax.random.fold_in(key, count), events, rates, params, b, state, since, now, stop
        )
        path = Path(path.times.at[count].set(time), path.states.at[count].set(target), path.capped)
        return count + 1, target, time, time, path

    def going(carry: PyTree) -> Array:
        return (carry[0] <= cap) & (jnp.asarray(graph.leaving)[carry[1], 0] >= 0)

    path = jax.lax.while_loop(going, step, (0, state.astype(jnp.int32), since, now, empty))[-1]
    return Path(path.times[:cap], path.states[:cap], path.states[cap] >= 0)


def transition_cap(depth: int | None, wanted: int | None) -> int:
    """Room for a path: the graph's depth, or what the user asks for if it has a cycle."""
    if wanted is not None and (not isinstance(wanted, int) or wanted < 1):
        raise ValueError(f"max_transitions must be a positive whole number, not {wanted!r}.")
    return wanted or max(DEFAULT_CAP if depth is None else depth, 1)
