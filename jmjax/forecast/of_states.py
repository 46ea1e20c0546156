"""Quantities of the events: the chance of each state, the hazards at risk, and a drawn path."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.forecast.cases import Case
from jmjax.forecast.grid import Splits, cell_edges, every_transition, without_repeats
from jmjax.forecast.quantity import AtPoints, LinearForm, Quantity, Reading
from jmjax.model.events import timegrid
from jmjax.model.events.occupancy import CELL_POINTS, Cells, markov_chances
from jmjax.model.events.rates import OfEffects, Rates
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.joint import Joint
from jmjax.model.structure import ChunkEvents, Sums, side_by_side_in_memory
from jmjax.numerics.arrays import Array, EffectVector, Key, ParameterVector, PyTree, Scalar, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import weigh, with_slopes
from jmjax.numerics.record import static
from jmjax.numerics.rules import legendre
from jmjax.simulation.transition_times import draw_path


def _rates(joint: Joint, case: Case, times: Times) -> Rates:
    last = namespace(times).max(times, -1)
    return Rates.over(joint.events.hazards, case.covariates, case.first, last)


def _has_linear_hazards(joint: Joint) -> bool:
    events = joint.events.as_they_happen()
    return events.gives_information and not events.has_own_code


def _hazards_in_cells(
    rates: Rates, spells: Sequence[tuple[Array, Array]], mean: Callable[..., Array], width: int
) -> LinearForm:
    """`spells` has the `since` and the edges of each. Nodes go by spell, transition and cell."""
    unit = timegrid.unit_rule(CELL_POINTS, TimeRule(), spells[0][1])
    rows = [rates.nodes(every_transition(rates), *each, unit)[0] for each in spells]
    rows = side_by_side_in_memory(rows)

    def predictors(rooted: ParameterVector) -> tuple[Array, Array]:
        forms = [rates.hazards.groups[0].in_chunks(rooted, design, at) for at, design in rows]
        own = [each for each in forms if isinstance(each, ChunkEvents)]
        return np.vstack([x.offset for x in own]), np.hstack([x.loadings for x in own])

    weight = np.vstack([nodes.weight.T for nodes, _ in rows])
    return LinearForm(predictors, mean, width or len(weight), weight)


def _unknown_state(joint: Joint, params: ParameterVector, case: Case) -> OfEffects | None:
    """If the state at a landmark can be unknown: from the effects to the chance of each."""
    if not case.has_history:
        return None
    chances = joint.events.unknown_state(params, joint.of_events(case.known))
    known = jnp.arange(len(joint.events.graph.states)) == case.state
    return chances and (lambda b: jnp.where((found := chances(b)).any(), found, known))


class StateChances(Quantity):
    """[times, states]. Every probability of a state that jmjax reports is a mean of this."""

    times: Times
    splits: Splits
    ahead: bool = static(default=False)  # whether the times are counted from each landmark
    lasting: bool = static(default=False)  # whether to add each state's mean chance since then

    @property
    def is_probability(self) -> bool:
        return True

    def last_times(self, cases: Case) -> Array:
        return np.maximum(np.max(self.times) + self.ahead * cases.landmark, cases.landmark)

    def split(self, splits: Splits) -> "StateChances":
        return replace(self, splits=splits)

    def _coarsest(self) -> "StateChances":
        """Its cells choose a rule's axes. Were those to turn as the cells are refined, the rule's
        error would be taken for theirs."""
        return self.split(Splits.of(1))

    def times_for(self, case: Case) -> Float[Array, "*subjects times"]:
        landmark = case.landmark[..., None]
        return namespace(self, landmark).maximum(self.times + self.ahead * landmark, landmark)

    def cells(self, joint: Joint, case: Case) -> tuple[Cells, Array]:
        """And each time's place among their edges."""
        rates = _rates(joint, case, times := self.times_for(case))
        edges, horizons = cell_edges(rates, case.since, case.landmark, times, self.splits)
        return Cells(rates, case.state, case.since, edges), horizons

    def _at_times(
        self, path: Float[Array, "*rows edges states"], edges: Array, horizons: Array
    ) -> Array:
        xp = namespace(path, edges)
        found = xp.take_along_axis(path, horizons[..., None], -2)
        if not self.lasting:
            return found
        before = np.arange(edges.shape[-1] - 1) < horizons[..., None]
        widths = xp.diff(edges)[..., None, :] * before
        span = xp.sum(widths, -1, keepdims=True)
        area = widths @ (path[..., 1:, :] + path[..., :-1, :]) / 2
        return xp.concatenate([found, area / xp.where(span > 0, span, 1)], -1)

    def of_effects(self, joint: Joint, params: ParameterVector, case: Case) -> Reading:
        (cells, horizons), graph = self.cells(joint, case), joint.events.graph
        rates, edges, now = cells.rates, cells.edges, _unknown_state(joint, params, case)

        def path_from(state: Array) -> OfEffects:
            return joint.events.as_they_happen().occupancy(params, cells._replace(state=state))

        def from_any_state(b: EffectVector) -> Array:
            assert now is not None
            weights, others = now(b), np.flatnonzero(~graph.absorbing)
            later = jax.vmap(lambda state: path_from(state)(b))(others)
            return weights * graph.absorbing + weigh(weights[others], later)

        def future(b: EffectVector) -> Sums:
            edges = self._coarsest().cells(joint, case)[0].edges
            widths, points = jnp.diff(edges), legendre(CELL_POINTS)[0].astype(edges.dtype)
            t = (edges[:-1, None] + widths[:, None] * points).ravel()
            log_rates = rates.log_rates(params, jnp.arange(len(graph.edges)), case.since, t)
            eta, loadings = with_slopes(lambda b: log_rates(b).ravel(), b)
            weight = jnp.tile(jnp.repeat(widths, CELL_POINTS), len(graph.edges)) / CELL_POINTS
            return Sums.of_hazards(loadings, eta, weight, weight > 0)

        path = from_any_state if now else path_from(case.state)
        return Reading(lambda b: self._at_times(path(b), edges, horizons), future)

    def is_linear(self, joint: Joint) -> bool:
        return _has_linear_hazards(joint) and not joint.events.hazards.renewed

    def in_chunks(self, joint: Joint, cases: Case) -> LinearForm:
        (cells, horizons), graph = self.cells(joint, cases), joint.events.graph
        edges, horizons = without_repeats(np.asarray(cells.edges), np.asarray(horizons))
        here = (cases.state == np.arange(len(graph.states))[:, None]) * 1.0
        count, one_event = edges.shape[1], len(graph.edges) == 1 == graph.depth
        # One event's chance needs only its cumulative hazard, and only at the times that are read.
        read = np.tile(np.arange(count), (len(edges), 1)) if self.lasting else horizons
        before = (np.arange(CELL_POINTS * (count - 1)) < CELL_POINTS * read[..., None]) * 1.0

        def mean(hazards: AtPoints, who: Array, weights: Array) -> Array:
            if one_event:
                staying = np.exp(-hazards.sums(before[who])) @ weights[..., None]
                alike = np.minimum(-np.log(staying[..., 0]), 1e3)  # a hazard with that chance
                path = markov_chances(graph, here[:, who, None], alike[None, None])[1]
                path = np.moveaxis(np.asarray(path), 0, -1)
                return self._at_times(path, edges[who], horizons[who]) if self.lasting else path
            each = hazards.each()
            parts = each.reshape(len(graph.edges), -1, CELL_POINTS, *each.shape[1:]).sum(2)
            paths = markov_chances(graph, here[:, who, None] + 0 * each[0], parts)
            path = np.einsum("esrp,rp->res", paths, weights)
            return self._at_times(path, edges[who], horizons[who])

        width = 2 * read.shape[1] if one_event else 0
        form = _hazards_in_cells(cells.rates, [(cases.since, edges)], mean, width)
        if self.splits.count == 1 or not cases.has_history:
            return form
        return form._replace(guide=self._coarsest().in_chunks(joint, cases))


class HazardsAtRisk(Quantity):
    """[transitions, cells]: each intensity's integral over the subject's time at risk."""

    edges: Times
    reported: bool = static()  # whether the causes are as they would be reported

    def of_effects(self, joint: Joint, params: ParameterVector, case: Case) -> Reading:
        events, edges, rates = joint.events, self.edges, _rates(joint, case, self.edges)
        sources = np.array(events.graph.edges)[:, :1]

        def total(b: EffectVector) -> Array:
            def spell(start: Scalar, stop: Scalar, since: Scalar, state: Array) -> Array:
                cells = Cells(rates, state, since, jnp.clip(edges, start, stop))
                found = events.as_they_happen().cumulative_hazards(params, cells)(b)
                return jnp.where(sources == state, found, 0)

            found = jnp.sum(jax.vmap(spell)(*case.spells), 0)
            if not self.reported:
                return found
            mixing = events.report_chances(params, case.covariates, (edges[1:] + edges[:-1]) / 2)
            return jnp.einsum("kc,ckr->rc", found, mixing)

        return Reading(total)

    def is_linear(self, joint: Joint) -> bool:
        return _has_linear_hazards(joint) and not self.reported

    def in_chunks(self, joint: Joint, cases: Case) -> LinearForm:
        sources = np.array(joint.events.graph.edges)[:, :1]
        every, spells, places = np.arange(len(self.edges)) + 0 * cases.state[:, None], [], []
        for start, stop, since, state in zip(*(each.T for each in cases.spells), strict=True):
            edges, place = without_repeats(
                np.clip(self.edges, start[:, None], stop[:, None]), every
            )
            spells.append((since, edges))
            places.append((place, sources == state))
        ends = np.cumsum([len(sources) * CELL_POINTS * (x.shape[1] - 1) for _, x in spells])

        def mean(hazards: AtPoints, who: Array, weights: Array) -> Array:
            by_node, total = np.einsum("nrp,rp->rn", hazards.each(), weights), np.zeros(())
            for own, (place, at_risk) in zip(np.split(by_node, ends[:-1], 1), places, strict=True):
                by_cell = own.reshape(len(who), len(sources), -1, CELL_POINTS).sum(-1)
                by_cell = np.where(at_risk.T[who, :, None], by_cell, 0)
                running = np.cumsum(np.pad(by_cell, ((0, 0), (0, 0), (1, 0))), 2)
                total = total + np.diff(
                    np.take_along_axis(running, np.asarray(place)[who, None], 2)
                )
            return total

        return _hazards_in_cells(_rates(joint, cases, self.edges), spells, mean, 0)


class FuturePath(Quantity):
    """It has no mean. A draw is the state at the landmark, the path from there, and the effects."""

    horizon: Times  # one time
    cap: int = static()  # on the transitions

    def last_times(self, cases: Case) -> Array:
        return np.maximum(np.max(self.horizon), cases.landmark)

    def drawn(
        self, joint: Joint, params: ParameterVector, case: Case, b: EffectVector, key: Key
    ) -> PyTree:
        state, rates = case.state, _rates(joint, case, self.horizon)
        if now := _unknown_state(joint, params, case):
            key, first = jax.random.split(key)
            state = jax.random.categorical(first, jnp.log(now(b)))
        place = state, case.since, case.landmark, jnp.max(self.horizon)
        return state, draw_path(key, joint.events, rates, params, b, *place, self.cap), b
