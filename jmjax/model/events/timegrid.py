"""A subject's event history as one row of nodes, whatever the graph.

Each spell is at risk of each transition out of its state. That time is split into intervals
wherever the hazard is not smooth, and each interval gets a Gauss-Legendre rule. Each transition
made adds a node of its own, with no weight.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jmjax.model.events.graph import Graph
from jmjax.model.subject import Subject
from jmjax.numerics import composite
from jmjax.numerics.arrays import Array, Flag, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.rules import legendre

FINEST_TIME = 6  # of the levels of a `TimeRule`
CAREFUL_POINTS = 15  # on an interval, where the integrand is unknown or may be singular


class TimeRule(NamedTuple):
    """How finely to integrate over time. Each level has half as many nodes again."""

    level: int = 0
    check: Flag | bool = False  # use the rule of the same size that measures this one's error
    capacity: tuple[int, int] | None = None  # room for intervals and events; None always suffices

    @property
    def can_be_finer(self) -> bool:
        return self.level < FINEST_TIME


class Clocks(NamedTuple):
    """Each transition's clock and the breaks of its baseline. A last row serves the index -1."""

    reset: Array  # [transitions + 1]
    singular: Array  # [transitions + 1]
    breaks: Array  # [transitions + 1, B], padded with infinity


class Intervals(NamedTuple):
    """Stretches of time at risk, or with no length, events. Padding has transition -1."""

    start: Array
    stop: Array
    origin: Array  # of the transition's clock
    transition: Array


class Nodes(NamedTuple):
    time: Array
    clock: Array  # the time on the baseline's clock
    transition: Array  # -1 for padding
    weight: Array
    event: Array  # 1 where the transition happened

    def without_times(self) -> "Nodes":
        """For a row that is kept, once the designs at those times have been made."""
        return self._replace(time=self.time[..., :0], clock=self.clock[..., :0])


def join(parts: list[Array], like: Array) -> Array:
    """Lists of times, each shared by all subjects or with their leading axes, side by side."""
    xp = namespace(parts, like)
    lead = like.shape[:-1]
    wide = [xp.broadcast_to(xp.asarray(p, like.dtype), (*lead, p.shape[-1])) for p in parts]
    return xp.concatenate([like[..., :0], *wide], -1)


def span(subjects: Subject) -> Array:
    """[..., 2]: the stretch of time over which a subject's hazards can read the markers."""
    xp = namespace(subjects)
    first = xp.minimum(xp.min(subjects.start, -1), 0)
    return xp.stack([first, xp.max(subjects.stop, -1)], -1)


def intervals(subjects: Subject, leaving: Array, clocks: Clocks, kinks: Array) -> Intervals:
    """Every interval that could hold time at risk, empty ones included."""
    xp = namespace(subjects, clocks, kinks)
    transition = xp.asarray(leaving)[subjects.state]  # [..., spells, slots]
    origin = xp.where(xp.asarray(clocks.reset)[transition], subjects.since[..., None], 0)[..., None]
    start, stop = (x[..., None, None] + 0 * origin for x in (subjects.start, subjects.stop))
    shared = xp.broadcast_to(kinks[..., None, None, :], (*transition.shape, kinks.shape[-1]))
    inner = xp.concatenate([xp.asarray(clocks.breaks)[transition] + origin, shared], -1)
    edges = xp.concatenate([start, xp.sort(xp.clip(inner, start, stop), -1), stop], -1)
    low, high = edges[..., :-1], edges[..., 1:]
    fields = (low, high, origin + 0 * low, xp.where(high > low, transition[..., None], -1))
    return Intervals(*(x.reshape(*x.shape[:-3], -1) for x in fields))


def events(subjects: Subject, graph: Graph, clocks: Clocks, rivals: bool = False) -> Intervals:
    """The transitions made. With `rivals`, every transition that could have been made then."""
    xp = namespace(subjects, clocks)
    since, stop = subjects.since, subjects.stop
    transition = xp.asarray(graph.transition)[subjects.state, subjects.status]
    if rivals:
        last = xp.argmax(transition >= 0, -1)[..., None]
        since, stop, made = (xp.take_along_axis(x, last, -1) for x in (since, stop, transition))
        transition = xp.where(made >= 0, np.arange(len(graph.edges)), -1)
    origin = xp.where(xp.asarray(clocks.reset)[transition], since, 0)
    return Intervals(stop + 0 * origin, stop + 0 * origin, origin, transition)


def count(found: Intervals) -> Array:
    return np.sum(found.transition >= 0, -1)


def compact(found: Intervals, room: int) -> Intervals:
    """Drop the empty intervals. A subject who does not fit is spoilt, never cut short."""
    if room >= found.start.shape[-1]:
        return found
    xp = namespace(found)
    order = xp.argsort(found.transition < 0, axis=-1, stable=True)[..., :room]
    kept = Intervals(*(xp.take_along_axis(x, order, -1) for x in found))
    fits = xp.sum(found.transition >= 0, -1, keepdims=True) <= room
    return kept._replace(stop=xp.where(fits, kept.stop, np.nan))


def unit_rule(points: int, rule: TimeRule, like: Array) -> tuple[Array, Array]:
    size = max(math.ceil(points * 1.5**rule.level), min(points, 2))
    usual, other = (np.array(legendre(size, check), like.dtype) for check in (False, True))
    nodes, weights = namespace(rule.check).where(rule.check, other, usual)
    return nodes, weights


def with_unit_rule(
    at_risk: Intervals, clocks: Clocks, unit: tuple[Array, Array], level: int, safe: Array
) -> Nodes:
    """Any rule for [0, 1] on each interval."""
    xp = namespace(at_risk, clocks)
    start, stop, origin, transition = (field[..., None] for field in at_risk)
    active = transition >= 0
    low, high = xp.where(active, start - origin, 1), xp.where(active, stop - origin, 2)
    crowd = xp.asarray(clocks.singular)[transition] if np.any(clocks.singular) else None
    clock, weight = composite.on_pieces(low, high, unit, crowd, 3 + level)
    fields = (
        xp.where(active, clock + origin, safe),
        clock,
        xp.broadcast_to(transition, clock.shape),
        weight * active,
        0 * xp.abs(weight),
    )
    return Nodes(*(field.reshape(*field.shape[:-2], -1) for field in fields))


def mark(made: Intervals, safe: Array) -> Nodes:
    """A node for each event. Its weight is 0, unless `compact` has spoilt it."""
    xp = namespace(made)
    active = made.transition >= 0
    flag = active.astype(made.stop.dtype)
    clock = xp.where(active, made.stop - made.origin, 1)
    return Nodes(xp.where(active, made.stop, safe), clock, made.transition, 0 * clock, flag)


def with_rule(subjects: Subject, kinks: Array, rule: TimeRule, safe: Scalar) -> Subject:
    """The subjects with the nodes and weights that `Subject.integrate` uses."""
    xp = namespace(subjects, kinks)
    start, stop = subjects.start[..., None], subjects.stop[..., None]
    inner = xp.sort(xp.clip(kinks[..., None, :], start, stop), -1)
    edges = xp.concatenate([start, inner, stop], -1)
    low, high = (x.reshape(*x.shape[:-2], -1) for x in (edges[..., :-1], edges[..., 1:]))
    # Nothing is known of the integrand, so crowd the nodes towards 0, where it may be singular.
    # Here the "transition" only says whether that can be done.
    kind = xp.where(high > low, xp.where(low >= 0, 0, 1), -1)
    clocks = Clocks(np.zeros(3, bool), np.array([True, False, False]), np.zeros((3, 0)))
    unit = unit_rule(CAREFUL_POINTS, rule, low)
    nodes = with_unit_rule(Intervals(low, high, 0 * low, kind), clocks, unit, rule.level, safe)
    return subjects._replace(nodes=nodes.time, weights=nodes.weight)


def concatenate_nodes(*rows: Nodes) -> Nodes:
    return jax.tree.map(lambda *x: namespace(x).concatenate(x, -1), *rows)
