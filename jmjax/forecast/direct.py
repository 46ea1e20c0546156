"""Forecasts in NumPy, for Gaussian markers and log hazards that are linear in the effects.

They come from the parts' chunk forms, as a fit's passes do, so there is nothing to compile. A row
here is one subject under one vector of parameters. Each function gives [vectors, subjects, ...].
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.forecast.cases import Case, Question
from jmjax.forecast.grid import cell_edges, every_transition
from jmjax.integrate.chunks import (
    GivenMarkers,
    among_all,
    axes_for,
    bordered,
    forms_of,
    given_markers,
)
from jmjax.integrate.metropolis import CHAIN_STEPS, STRIDES, end_of_chains
from jmjax.integrate.mode import Peak
from jmjax.integrate.poisson import PoissonIntegrand, poisson_peak
from jmjax.integrate.product_rules import Laid, posteriors
from jmjax.integrate.quadrature import PROPOSAL_WIDTH
from jmjax.model.effects import rooted_vector
from jmjax.model.events import timegrid
from jmjax.model.events.graph import Graph
from jmjax.model.events.occupancy import CELL_POINTS, markov_chances
from jmjax.model.events.rates import Rates
from jmjax.model.events.timegrid import Nodes, TimeRule
from jmjax.model.joint import Joint
from jmjax.model.markers.marker import Visits
from jmjax.model.structure import LOG_TWO_PI, ChunkEvents, ChunkVisits, Sums, side_by_side_in_memory
from jmjax.numerics.arrays import Array, ParameterVector
from jmjax.numerics.backend import in_threads, one_thread
from jmjax.numerics.linalg import capped_exp, cholesky, contract, transposed_product, weigh

NUMBERS_AT_ONCE = 2**17  # in one array of predictors, for the rows that are taken together

# From a rooted vector to the offset [predictors, subjects] and the loadings of what is forecast.
Predictors = Callable[[ParameterVector], tuple[Array, Array]]


def is_direct(joint: Joint) -> bool:
    """Whether the model allows these forecasts."""
    parts = joint.parts
    direct = all(part.in_numpy and part.near_normal and not part.has_own_code for part in parts)
    return direct and joint.axes > 0 and joint.events.of_totals is None


class Outlook(NamedTuple):
    """Rows' posteriors along their axes z, and what is forecast as a function of the effects."""

    given: GivenMarkers
    axes: Float[Array, "axes effects rows"]
    peak: Peak
    history: PoissonIntegrand
    offset: Float[Array, "predictors rows"]  # at the mean given the markers
    on_white: Float[Array, "effects predictors rows"]

    def affine(self) -> Float[Array, "1+axes predictors rows"]:
        slopes = transposed_product(self.axes.swapaxes(0, 1), self.on_white)
        return np.concatenate([self.offset[None], slopes])

    def laid(self) -> Laid:
        history = self.history
        log_hazards = np.array(self.peak.moved(history.affine))
        return Laid(log_hazards, history.weight, history.observed, self.peak)


def _outlook(
    joint: Joint,
    question: Question,
    cases: Case,
    vectors: Array,
    predictors: Predictors,
    future: Nodes | None = None,
) -> Outlook:
    """If the predictors are the log hazards at `future` nodes, the axes span those too."""
    size, count = joint.dimension, len(cases.state)
    nothing = np.zeros((0, count))

    def whitened(params: ParameterVector) -> list[Array]:
        rooted = rooted_vector(joint.layout, params)
        forms = forms_of(joint, question.quadrature, rooted, cases.prepared)
        assert forms is not None
        root, (offset, loadings) = forms.normal.root, predictors(rooted)
        past = forms.events[:3] if forms.events else (nothing, np.zeros((size, 0, count)), None)
        offset, loadings = np.vstack([past[0], offset]), np.hstack([past[1], loadings])
        nodes = past[2][2:] if past[2] else (nothing,) * 3
        return [
            bordered(root, forms.gaussian, count)[0],
            offset,
            contract(root.T, loadings),
            *nodes,
        ]

    rows = (np.concatenate(each, -1) for each in zip(*map(whitened, vectors), strict=True))
    form, offset, on_white, transition, weight, event = rows
    given, past = given_markers(form), len(weight)
    offset += weigh(given.mean, on_white)
    weights, used = weight, transition >= 0
    if future is not None:
        ahead = np.tile(future.weight.T, len(vectors))
        weights, used = np.vstack([weight, ahead]), np.vstack([used, ahead > 0])
    sums = Sums.of_hazards(on_white[:, : len(used)], offset[: len(used)], weights, used)
    axes = axes_for(joint, np.eye(size), given, sums)
    slopes = transposed_product(axes.swapaxes(0, 1), on_white[:, :past])
    affine = np.concatenate([offset[None, :past], slopes])
    peak, history = poisson_peak(affine, weight, event, 0 * axes[:, 0])
    return Outlook(given, axes, peak, history, offset[past:], on_white[:, past:])


def _in_batches(
    function: Callable[[Array], Array], vectors: Array, cases: Case, width: int
) -> Array:
    """A function from some vectors to [rows, ...], whose rows have `width` predictors."""
    step = max(NUMBERS_AT_ONCE // (len(cases.state) * (width + 32)), 1)
    found = in_threads(lambda k: function(vectors[k : k + step]), range(0, len(vectors), step))
    return np.concatenate(found).reshape(len(vectors), len(cases.state), *found[0].shape[1:])


def _without_repeats(edges: np.ndarray, horizons: np.ndarray) -> tuple[Array, Array]:
    """The same cells, with as few empty ones as the subject with the most cells allows."""
    place = np.cumsum(np.diff(edges, prepend=edges[:, :1]) > 0, 1, dtype=int)
    kept = np.repeat(edges[:, -1:], max(place.max(), 1) + 1, 1)
    np.put_along_axis(kept, place, edges, 1)
    return kept, np.take_along_axis(place, horizons, 1)


def _chances_at(
    graph: Graph, state: Array, horizons: Array, weighted: Float[Array, "nodes subjects points"]
) -> Float[Array, "subjects times states points"]:
    """From the weighted hazards at the nodes of every transition's cells."""
    here = (state == np.arange(len(graph.states))[:, None])[..., None] * 1.0
    if len(graph.edges) == 1 == graph.depth:  # one cell up to each time is then exact
        before = np.arange(len(weighted)) < CELL_POINTS * horizons[..., None]
        parts = (before * 1.0) @ weighted.swapaxes(0, 1)
        return markov_chances(graph, here[..., None], parts[None, None])[1].transpose(1, 2, 0, 3)
    parts = weighted.reshape(len(graph.edges), -1, CELL_POINTS, *weighted.shape[1:]).sum(2)
    at_edges = markov_chances(graph, here + 0 * weighted[0], parts)
    return at_edges[horizons, :, np.arange(len(state))[:, None]]


class _Future(NamedTuple):
    """Every transition's nodes in the cells from the landmark on."""

    nodes: Nodes
    horizons: Array  # each time's place among the cells' edges
    log_hazards: Predictors

    @property
    def log_weights(self) -> Float[Array, "nodes subjects"]:
        return np.maximum(np.log(self.nodes.weight).T, -1e4)


def _future(splits: int, question: Question, cases: Case) -> _Future:
    hazards = question.joint.events.hazards
    asked = np.maximum(question.times, cases.landmark[:, None])
    rates = Rates.over(hazards, cases.covariates, cases.first, np.max(question.times))
    edges, horizons = cell_edges(rates, cases.since, cases.landmark, asked, splits)
    edges, horizons = _without_repeats(np.asarray(edges), np.asarray(horizons))
    unit = timegrid.unit_rule(CELL_POINTS, TimeRule(), edges)
    ((nodes, design),) = side_by_side_in_memory(
        rates.nodes(every_transition(rates), cases.since, edges, unit)
    )

    def predictors(rooted: ParameterVector) -> tuple[Array, Array]:
        form = hazards.groups[0].in_chunks(rooted, design, nodes)
        assert isinstance(form, ChunkEvents)
        return form.offset, form.loadings

    return _Future(nodes, horizons, predictors)


def direct_states(splits: int, question: Question, cases: Case, vectors: Array) -> Array:
    """[..., times, states]"""
    joint, future = question.joint.rooted(), _future(splits, question, cases)
    (nodes, horizons, predictors), graph = future, joint.events.graph
    log_weights = future.log_weights

    def chances(vectors: Array) -> Array:
        outlook = _outlook(joint, question, cases, vectors, predictors, nodes)
        logs = np.stack(outlook.peak.moved(outlook.affine()), -1)
        logs[..., 0] += np.tile(log_weights, len(vectors))
        levels = np.tile(question.level, len(vectors))
        found = np.empty((len(levels), len(question.times), len(graph.states)))
        for part in posteriors(outlook.laid(), question.quadrature, levels, len(logs) // 2):
            subjects, points = part.rows % len(cases.state), part.rule.points
            weighted = capped_exp(contract(logs[:, part.rows], points))
            at_times = _chances_at(graph, cases.state[subjects], horizons[subjects], weighted)
            weights = part.weights.reshape(len(subjects), -1)
            found[part.rows] = np.einsum("ntsk,nk->nts", at_times, weights)
        return found

    return _in_batches(chances, vectors, cases, len(log_weights))


def direct_evidence(_: None, question: Question, cases: Case, vectors: Array) -> Array:
    """The log-likelihood of each history."""
    joint, nothing = (
        question.joint.rooted(),
        np.zeros((question.joint.dimension, 0, len(cases.state))),
    )

    def logs(vectors: Array) -> Array:
        outlook = _outlook(joint, question, cases, vectors, lambda _: (nothing[0], nothing))
        total = outlook.given.log_likelihood + outlook.history.observed[0]
        total += np.sum(np.log(np.diagonal(outlook.peak.scale)) - LOG_TWO_PI / 2, 1)
        levels = np.tile(question.level, len(vectors))
        for part in posteriors(outlook.laid(), question.quadrature, levels):
            total[part.rows] += part.log_total
        return total

    return _in_batches(logs, vectors, cases, 0)


def _markers_at(question: Question, cases: Case) -> Predictors:
    """The markers at the question's times, one after the other."""
    joint, t = question.joint, np.tile(question.times, (len(cases.state), 1))
    visits = side_by_side_in_memory(Visits(t, cases.covariates.at(t), t, t == t))

    def predictors(rooted: ParameterVector) -> tuple[Array, Array]:
        forms = [marker.in_chunks(rooted, visits) for marker in joint.markers.members]
        own = [each for each in forms if isinstance(each, ChunkVisits)]
        loadings = np.hstack([among_all(each, joint.dimension) for each in own])
        return np.vstack([each.offset for each in own]), loadings

    return predictors


def _by_time(question: Question, levels: Float[Array, "predictors rows"]) -> Array:
    return levels.reshape(-1, len(question.times), levels.shape[-1]).T


def direct_marker_means(_: None, question: Question, cases: Case, vectors: Array) -> Array:
    """[..., times, markers]"""
    joint, predictors = question.joint.rooted(), _markers_at(question, cases)

    def means(vectors: Array) -> Array:
        outlook = _outlook(joint, question, cases, vectors, predictors)
        moved = np.array(outlook.peak.moved(outlook.affine()))
        x = np.empty_like(moved[:, 0])
        levels = np.tile(question.level, len(vectors))
        for part in posteriors(outlook.laid(), question.quadrature, levels):
            x[:, part.rows] = part.rule.points @ part.weights.reshape(len(part.rows), -1).T
        return _by_time(question, weigh(x, moved))

    return _in_batches(means, vectors, cases, len(question.times))


def direct_marker_draws(_: bool, question: Question, cases: Case, vectors: Array) -> Array:
    """[..., times, markers]"""
    predictors, width = _markers_at(question, cases), len(question.times)
    return _at_draws(question, cases, vectors, predictors, width, partial(_by_time, question))


def direct_state_draws(splits: int, question: Question, cases: Case, vectors: Array) -> Array:
    """[..., times, states]"""
    future, graph = _future(splits, question, cases), question.joint.events.graph
    log_weights = future.log_weights

    def chances(log_hazards: Float[Array, "nodes rows"]) -> Array:
        subjects = np.arange(log_hazards.shape[1]) % len(cases.state)
        weighted = capped_exp(log_hazards + log_weights[:, subjects])[..., None]
        return _chances_at(graph, cases.state[subjects], future.horizons[subjects], weighted)[
            ..., 0
        ]

    return _at_draws(question, cases, vectors, future.log_hazards, len(log_weights), chances)


def _at_draws(
    question: Question,
    cases: Case,
    vectors: Array,
    predictors: Predictors,
    width: int,
    finish: Callable[[Float[Array, "predictors rows"]], Array],
) -> Array:
    """At one draw of each row's effects. Each subject has their own stream of random numbers."""
    joint = question.joint.rooted()
    streams = [np.random.default_rng(seed) for seed in cases.seed]
    chain_shape = len(STRIDES), CHAIN_STEPS[True], joint.axes + 1

    def draws(vectors: Array) -> Array:
        outlook = _outlook(joint, question, cases, vectors, predictors)
        shape = len(vectors), joint.dimension + np.prod(chain_shape)
        noise = np.stack([each.normal(size=shape) for each in streams], 1).reshape(-1, shape[1])
        white, steps = np.split(noise.T.copy(), [joint.dimension])
        peak = Peak(outlook.peak.centre, PROPOSAL_WIDTH * outlook.peak.scale)
        z = end_of_chains(outlook.history, peak, steps.reshape(*chain_shape, -1))
        # A draw given the markers alone, with its place along the axes then replaced.
        lower, inverse = cholesky(outlook.given.covariance)
        along = weigh(weigh(white, inverse), outlook.axes.swapaxes(0, 1))
        w = weigh(white, lower.swapaxes(0, 1)) + weigh(z - along, outlook.axes)
        return finish(outlook.offset + weigh(w, outlook.on_white))

    with one_thread():  # so that the streams are read in order
        return _in_batches(draws, vectors, cases, width)
