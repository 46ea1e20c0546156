"""Cox baselines: cumulative hazards that jump at the event times, and are level between them.

The rest of a log hazard is smooth in time. So a sum over the jumps is one more rule over time,
whose weights come from the jumps' sizes, and no integrator need know of them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events.hazard_group import NodeRule
from jmjax.model.events.timegrid import Intervals, Nodes, concatenate_nodes, with_unit_rule
from jmjax.numerics.arrays import Array, ParameterVector, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import Record, static
from jmjax.numerics.rules import legendre
from jmjax.numerics.stretches import Stretches

MOST_NODES = 12  # on one piece of an interval; with more, the weights would lose their digits


class JumpPlaces(NamedTuple):
    """Which jumps a row of nodes stands for. Each piece has the same number of nodes, and the
    jumps from `first` up to `last`. One of a parametric baseline has none."""

    first: Int[Array, "*subjects pieces"]
    last: Int[Array, "*subjects pieces"]
    made: Int[Array, "*subjects events"]  # the jump at each event, or -1


class Jumps(Record):
    """All of a model's. A *line* is the baseline of one stratum, and the jumps go by line and time.

    A vector with more than `after` entries is a draw of the jumps too: see `tail`.
    """

    times: Float[Array, " times"]  # on the clocks, each once and in order
    keys: Int[Array, " jumps"]  # the line times the number of those, plus the time's place
    sizes: Float[Array, " jumps"]
    slack: Scalar  # times that differ by less are the same
    last: Scalar  # the time of the last event, on the data's scale
    after: int | None = static(default=None)

    @classmethod
    def of(cls, clocks: Array, lines: Array, slack: float, last: float) -> "Jumps":
        """At these events. They start so small that they say nothing of anyone's effects."""
        times = np.unique(clocks)
        times = times[np.append(np.diff(times) > slack, True)]
        keys = np.unique(lines * len(times) + np.searchsorted(times, clocks))
        sizes = np.full(len(keys), 1e-6 / len(keys))
        return cls(times, keys, sizes, np.array(slack), np.array(last))

    @property
    def clocks(self) -> Float[Array, " jumps"]:
        return self.times[self.keys % len(self.times)]

    @property
    def lines(self) -> Int[Array, " jumps"]:
        return self.keys // len(self.times)

    def with_sizes(self, sizes: Array, after: int) -> "Jumps":
        return replace(self, sizes=sizes, after=after)

    def up_to(self, line: Array, clock: Array) -> Int[Array, "..."]:
        """How many jumps there are on earlier lines, and on this one up to that time."""
        xp = namespace(self, line, clock)
        place = xp.searchsorted(self.times, clock + self.slack, "right")
        return xp.searchsorted(self.keys, line * len(self.times) + place).astype(np.int32)

    def tail(self, sizes: Float[Array, "*draws jumps"]) -> Array:
        """What follows the parameters in a draw: the mean change in the log sizes, and then their
        running sums."""
        level = np.log(np.mean(sizes / self.sizes, -1, keepdims=True))
        return np.concatenate([level, _running(sizes)], -1)

    def is_in(self, params: ParameterVector) -> bool:
        return self.after is not None and len(params) > self.after

    def change(self, params: ParameterVector, places: JumpPlaces, nodes: int) -> Array:
        """What a draw adds to the log hazard at each of a row's nodes, which are on the first axis.
        It is right for each piece's total."""
        xp, (first, last, made) = namespace(params, places), places
        sums = xp.asarray(params[-1 - len(self.sizes) :]), xp.asarray(_running(self.sizes))
        drawn, usual = (x[last] - x[first] for x in sums)
        sound = (drawn > 0) & (usual > 0)
        logs = xp.log(xp.where(sound, drawn, 1) / xp.where(sound, usual, 1))
        logs = xp.repeat(logs, (nodes - len(made)) // max(len(first), 1), 0)
        return xp.concatenate([logs, xp.zeros(made.shape, logs.dtype)])

    def nodes(
        self, at_risk: Intervals, marks: Nodes, lines: tuple[Array, Array], rule: NodeRule
    ) -> tuple[Nodes, JumpPlaces]:
        """`lines` are those of the intervals and of the marks: -1 for a parametric baseline, and
        `nan` for a stratum that the fit never saw."""
        xp, count = namespace(self, at_risk, lines), len(rule.unit[0])
        line, marked = (xp.nan_to_num(x).astype(int) for x in lines)
        start, stop, origin = (x[..., None] for x in at_risk[:3])
        low, high, unit = start - origin, stop - origin, rule.unit
        # A trace has no use for the exact rule: it finds a fingerprint, or a starting value.
        exact = rule.check is not None and xp is np
        if exact:
            pieces = -(-count // MOST_NODES)
            count, shares = -(-count // pieces), np.linspace(0, 1, pieces + 1) ** 2
            x, w = legendre(count * pieces, bool(rule.check))
            unit = x.astype(low.dtype), w.astype(low.dtype)
            shares = np.stack([shares[:-1], shares[1:]])
        else:  # each node stands for its own share of the interval, under each rule in `unit`
            shares = np.cumsum(unit[1]) - np.array([unit[1], 0 * unit[1]], float)
            shares = np.round(shares - np.floor(shares.mean(0)), 6)
        first, last = (self.up_to(line[..., None], (1 - x) * low + x * high) for x in shares)
        first, last = (xp.where(line[..., None] < 0, 0, x) for x in (first, last))
        clock, weight = (
            self._interpolated(first, last, legendre(count, bool(rule.check))[0])
            if exact
            else self._at_centroids(first, last)
        )
        usual = with_unit_rule(at_risk, rule.clocks, unit, rule.level, rule.safe)
        shape = *line.shape, len(unit[0])
        clock, weight = clock.reshape(shape), weight.reshape(shape) + 0 * lines[0][..., None]
        own = xp.clip(clock + origin, start, stop), weight
        # A piece with no jump may have its nodes anywhere, so they stay where they were.
        chosen = xp.repeat(last > first, shape[-1] // first.shape[-1], -1), line[..., None] >= 0
        time, weight = (
            xp.where(where, x, old.reshape(shape)).reshape(old.shape).astype(old.dtype)
            for where, x, old in zip(chosen, own, (usual.time, usual.weight), strict=True)
        )
        made = xp.where(marked < 0, -1, self.up_to(marked, marks.clock) - 1).astype(np.int32)
        flat = (x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in (first, last))
        nodes = concatenate_nodes(usual._replace(time=time, weight=weight), marks)
        return nodes, JumpPlaces(next(flat), next(flat), made)

    def _span(self, first: Array, last: Array) -> tuple[Array, Array]:
        xp = namespace(self, first)
        clocks = xp.asarray(self.clocks)
        return clocks[xp.minimum(first, len(clocks) - 1)], clocks[last - 1]

    def _interpolated(self, first: Array, last: Array, nodes: Array) -> tuple[Array, Array]:
        """Exact for a polynomial through the nodes. Some weights may be negative."""
        low, high = (x[..., None] for x in self._span(first, last))
        weight, some = np.zeros((*first.shape, len(nodes))), last > first
        weight[some] = Stretches(self.clocks, first[some], last[some], nodes).weights(self.sizes)
        return low + (high - low) * nodes, weight

    def _at_centroids(self, first: Array, last: Array) -> tuple[Array, Array]:
        """Exact for a line, with weights that are never negative, as a forecast's must be."""
        xp = namespace(self, first)
        sums = (xp.asarray(_running(x)) for x in (self.sizes, self.sizes * self.clocks))
        mass, moment = (x[last] - x[first] for x in sums)
        low, high = self._span(first, last)
        return xp.clip(moment / xp.where(mass > 0, mass, 1), low, high), mass


def _running(sizes: Array) -> Array:
    xp = namespace(sizes)
    return xp.concatenate([0 * sizes[..., :1], xp.cumsum(sizes, -1)], -1)
