"""Events whose spells are not all watched, as when a state is seen only at visits.

A spell is watched up to its `after`, and that part has the usual Poisson terms. The rest is a
window, which adds the log of the chance of ending as it did. A window is cut into pieces wherever a
hazard is not smooth. A subject's row of nodes ends with a rule on each piece for each transition,
and then a node at each piece's end for each transition into an exact state.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jmjax.model.events import timegrid
from jmjax.model.events.kolmogorov import transfer
from jmjax.model.events.routes import Routes
from jmjax.model.events.timegrid import Clocks, Intervals, Nodes, TimeRule
from jmjax.model.events.transitions import EventFactor, Events, History, poisson_terms
from jmjax.model.markers.trajectory import Context
from jmjax.model.part import Room
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, PyTree, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import capped_exp, weigh
from jmjax.numerics.record import static


class Pieces(NamedTuple):
    """The pieces of a subject's windows, in order of time."""

    begins: Float[Array, "*subjects tracked pieces"]  # the state, in a window's first piece
    closes: Bool[Array, "*subjects pieces"]  # whether it is a window's last
    ends: Float[Array, "*subjects tracked pieces"]  # the states that it may then be found in
    last: Bool[Array, "*subjects pieces"]  # whether it ends the history, with the state unknown
    rule: Int[Array, "*subjects points"]  # each is whether the rule is the one that checks
    uncut: tuple[()] | None = None  # None unless no window can have a second piece


class _WithWindows(EventFactor):
    pieces: Pieces
    routes: Routes = static()

    def _parts(self, row: Array) -> list[Array]:
        """A row of nodes: its watched part, its rules on the pieces, and its ends of pieces."""
        count, points = len(self.pieces.closes), len(self.pieces.rule)
        shapes = (len(self.routes.graph.edges), points, count), (len(self.routes.timed), count)
        first = len(row) - sum(map(np.prod, shapes))
        watched, *rest = jnp.split(row, [first, first + int(np.prod(shapes[0]))])
        return [watched, *(x.reshape(shape) for x, shape in zip(rest, shapes, strict=True))]

    def endings(self, eta: Array) -> Float[Array, "tracked pieces"]:
        """At the end of each piece, the chance of each state and of what was then seen."""
        routes, pieces = self.routes, self.pieces
        (_, within, at_end), (_, weight, _) = self._parts(eta), self._parts(self.nodes.weight)
        matrices = transfer(routes, weight * capped_exp(within), pieces.rule[0] > 0)

        def cross(mass: Array, piece: PyTree) -> tuple[Array, Array]:
            begins, matrix = piece
            return (weigh(jnp.where(begins.any(), begins, mass), matrix),) * 2

        if pieces.uncut is None:
            inputs = pieces.begins.T, jnp.moveaxis(matrices, -1, 0)
            masses = jax.lax.scan(cross, 0 * inputs[0][0], inputs)[1].T
        else:
            masses = weigh(pieces.begins[:, None], matrices)
        entering = jnp.where(self._parts(self.nodes.transition)[2] >= 0, capped_exp(at_end), 0)
        sources = [routes.graph.edges[k][0] for k in routes.timed]
        from_each = np.equal.outer(routes.tracked, sources).astype(eta.dtype)
        return masses * (pieces.ends + from_each @ entering)

    def __call__(self, b: EffectVector) -> Scalar:
        eta, nodes = self.log_hazard(b), self.nodes
        watched = poisson_terms(*(self._parts(x)[0] for x in (eta, nodes.event, nodes.weight)))
        chances = jnp.where(self.pieces.closes, self.endings(eta).sum(0), 1)
        # The floor keeps a hopeless node's slope finite. The last term shows a history cut short.
        floor = float(np.finfo(eta.dtype).tiny) ** 0.9
        return watched + jnp.sum(jnp.log(jnp.maximum(chances, floor))) + 0 * jnp.sum(nodes.weight)


class Unwatched(Events):
    routes: Routes = static()

    def _split(self, subjects: Subject) -> tuple[Subject, Bool[Array, "*subjects spells"]]:
        """The histories as far as they were watched, and which spells have a window besides."""
        xp, routes = namespace(subjects), self.routes
        state, status, start = subjects.state, subjects.status, subjects.start
        after = subjects.stop if subjects.after is None else subjects.after
        certain, enters = (xp.asarray(x)[state, status] for x in (routes.certain, routes.enters))
        unseen = (after < subjects.stop) & (state >= 0)
        window = unseen & ~certain
        stop = xp.where(window, after, subjects.stop)
        status = xp.where(unseen & ~(certain & enters), -1, xp.maximum(status, -1))
        # Spells that follow on with no change are joined, since each would need its own nodes.
        index = np.arange(state.shape[-1])
        goes_on = (status < 0) & ~window & (stop == xp.roll(start, -1, -1)) & (index < index[-1])
        goes_on &= state == xp.roll(state, -1, -1)
        first = xp.maximum.accumulate(xp.where(xp.roll(goes_on, 1, -1), 0, index), axis=-1)
        start = xp.where(goes_on, stop, xp.take_along_axis(start, first, -1))
        return subjects._replace(start=start, stop=stop, status=status, after=None), window

    def _pieces(self, subjects: Subject, window: Array, context: Context) -> Intervals:
        """In place of a transition, each has the index of its spell."""
        xp, clocks = namespace(subjects, self), self.hazards.clocks(subjects.stop)
        assert subjects.after is not None
        kinks = self.hazards.kinks(context, timegrid.span(subjects))[..., None, :]
        since, after, stop = (x[..., None] for x in (subjects.since, subjects.after, subjects.stop))
        breaks = clocks.breaks[:-1] + xp.where(clocks.reset[:-1], since, 0)[..., None]
        breaks = breaks.reshape(*window.shape, clocks.breaks[:-1].size)
        inner = xp.concatenate(
            [breaks, xp.broadcast_to(kinks, (*window.shape, kinks.shape[-1]))], -1
        )
        edges = xp.concatenate([after, xp.sort(xp.clip(inner, after, stop), -1), stop], -1)
        low, high = edges[..., :-1], edges[..., 1:]
        spell = xp.where(window[..., None] & (high > low), np.arange(window.shape[-1])[:, None], -1)
        fields = low, high, since + 0 * low, spell
        return Intervals(*(x.reshape(*window.shape[:-1], -1) for x in fields))

    def room(self, subjects: Subject) -> Room:
        """The room for events is also that for pieces."""
        watched, window = self._split(subjects)
        context = self.hazards.context(subjects.covariates, timegrid.span(subjects), TimeRule())
        intervals, events = super().room(watched)
        pieces = timegrid.count(self._pieces(subjects, window, context))
        # Any room for intervals says that there is a rule over time to check.
        return np.maximum(intervals, self.hazards.points > 1), np.maximum(events, pieces).clip(1)

    def prepare(self, subjects: Subject, rule: TimeRule) -> tuple[History, Pieces]:
        hazards, (watched, window) = self.hazards, self._split(subjects)
        context = hazards.context(subjects.covariates, timegrid.span(subjects), rule)
        at_risk, spans = hazards.at_risk(watched, context), self._pieces(subjects, window, context)
        uncut = spans[0].shape == window.shape
        if rule.capacity is not None:
            at_risk = [timegrid.compact(each, rule.capacity[0]) for each in at_risk]
            spans = timegrid.compact(spans, rule.capacity[1])
        pieces, *more = self._on_pieces(subjects, spans, rule)
        pieces = pieces._replace(uncut=() if uncut else None)
        marks = timegrid.concatenate_nodes(self.marks(watched, rule), *more)
        nodes, prepared = hazards.prepare(at_risk, marks, context, rule)
        return History(nodes.without_times(), prepared), pieces

    def _on_pieces(
        self, subjects: Subject, spans: Intervals, rule: TimeRule
    ) -> tuple[Pieces, Nodes, Nodes]:
        xp, routes, safe = namespace(subjects, self), self.routes, self.hazards.safe
        low, high, since, spell = spans
        real, lead = spell >= 0, spell.shape[:-1]

        def of_spell(x: Array) -> Array:
            return xp.take_along_axis(x, xp.maximum(spell, 0), -1)

        def looked_up(table: Array) -> Array:
            return xp.asarray(table)[state, status].swapaxes(-1, -2)

        assert subjects.after is not None
        state, status = xp.where(real, of_spell(subjects.state), -1), of_spell(subjects.status)
        closes = real & (high == of_spell(subjects.stop))
        enters = xp.asarray(routes.enters)[state, status]
        begins = xp.where(low == of_spell(subjects.after), state, -1)[..., None, :]
        every, clocks = np.arange(len(routes.graph.edges)), self.hazards.clocks(low)
        sources, reset = np.array(routes.graph.edges)[:, 0], clocks.reset[:-1, None]
        at_risk = looked_up(
            routes.passes[..., sources] & np.isin(every, routes.hidden + routes.timed)
        )

        # The transitions must share their nodes, which crowd towards any clock's singular start.
        singular = at_risk & clocks.singular[:-1, None]
        origin = xp.where(xp.any(singular & reset, -2), since, 0)
        kind = xp.where(real, xp.where(xp.any(singular, -2) & (low >= origin), 0, 1), -1)
        kinds = Clocks(np.zeros(3, bool), np.array([True, False, False]), np.zeros((3, 0)))
        # One point is exact for constant hazards, and two are not. So it serves one level longer.
        level = rule.level - (self.hazards.points == 1)
        unit = timegrid.unit_rule(self.hazards.points, rule._replace(level=level), low)
        shared = timegrid.with_unit_rule(
            Intervals(low, high, origin, kind), kinds, unit, rule.level, safe
        )
        time, clock, _, weight, _ = (
            x.reshape(*lead, 1, -1, len(unit[0])).swapaxes(-1, -2) for x in shared
        )
        own_origin, active = xp.where(reset, since[..., None, :], 0), at_risk[..., None, :]
        clock = clock + (origin[..., None, :] - own_origin)[..., None, :]
        fields = (
            xp.where(active, time, safe),
            xp.where(active, clock, 1),
            xp.where(active, every[:, None, None], -1),
            weight * active,
            0 * weight,
        )
        within = Nodes(*(x.reshape(*lead, -1) for x in xp.broadcast_arrays(*fields)))

        timed = np.array(routes.timed, int)
        made = looked_up(routes.makes[..., timed]) & closes[..., None, :]
        stop = high[..., None, :]
        ends = stop, stop, own_origin[..., timed, :], xp.where(made, timed[:, None], -1)
        size = len(timed) * spell.shape[-1]
        at_end = timegrid.mark(
            Intervals(*(x.reshape(*lead, size) for x in xp.broadcast_arrays(*ends))), safe
        )
        final = spell + 1 == xp.sum(subjects.state >= 0, -1, keepdims=True)
        pieces = Pieces(
            (begins == np.array(routes.tracked)[:, None]).astype(low.dtype),
            closes,
            (looked_up(routes.ends[..., routes.tracked]) & ~enters[..., None, :]).astype(low.dtype),
            closes & final & (status < 0),
            xp.full((*lead, len(unit[0])), rule.check, np.int8),
        )
        return pieces, within, at_end._replace(event=0 * at_end.event)

    def factor(self, params: ParameterVector, prepared: tuple[History, Pieces]) -> _WithWindows:
        plain = super().factor(params, prepared[0])
        return _WithWindows(plain.log_hazard, plain.nodes, None, prepared[1], self.routes)

    @property
    def in_numpy(self) -> bool:
        return False

    def in_chunks(self, params: ParameterVector, prepared: PyTree) -> None:
        return None

    def as_they_happen(self) -> Events:
        return Events(self.hazards)

    def entries(self, subjects: Subject) -> Bool[Array, "*subjects spells"]:
        state, status = subjects.state, subjects.status
        assert subjects.after is not None
        stayed = (subjects.after < subjects.stop) & (status == state)
        return (status >= 0) & (~stayed | self.routes.enters[state, status])

    def unknown_state(
        self, params: ParameterVector, prepared: tuple[History, Pieces]
    ) -> Callable[[EffectVector], Array]:
        factor = self.factor(params, prepared)
        spread = np.eye(len(self.graph.states), dtype=params.dtype)[:, self.routes.tracked]

        def chances(b: EffectVector) -> Array:
            found = jnp.sum(factor.endings(factor.log_hazard(b)) * factor.pieces.last, 1)
            return spread @ found / jnp.where(found.sum() > 0, found.sum(), 1)

        return chances
