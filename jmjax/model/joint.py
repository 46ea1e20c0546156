"""The joint model: markers and an event history that share a subject's effects."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model import timegrid
from jmjax.model.causes import Causes, Confusion, possible_causes
from jmjax.model.density import Density, Integrand, Lanes, TimeRule
from jmjax.model.hazards import Feature, HazardDesign, Hazards, Transition
from jmjax.model.lanes import in_lanes
from jmjax.model.links import Trajectory
from jmjax.model.markers import BoundMarker, LinearMarker
from jmjax.model.measurements import LOG_TWO_PI, Conditional, CrossProducts, Measurements
from jmjax.model.parameters import Block, read
from jmjax.model.spec import Term
from jmjax.model.subject import Covariates, Subject
from jmjax.model.timegrid import Nodes, Panels
from jmjax.numerics.backend import Array, PyTree, namespace
from jmjax.numerics.linalg import capped_exp, cholesky, product
from jmjax.numerics.record import is_users, static


class Context(NamedTuple):
    """What a subject's trajectories need, besides the parameters and effects."""

    covariates: Covariates
    kinks: tuple[Array, ...]  # of each marker
    rule: tuple[Array, Array]  # for areas


class Design(NamedTuple):
    cross: CrossProducts | None
    nodes: Nodes
    hazard: HazardDesign
    context: Any  # a Context; this and the Subject are None unless they are read at each pass
    subject: Any
    report: Any  # a Report, under misclassification


class Joint(Density):
    measurements: Measurements
    hazards: Hazards
    causes: Causes | None
    confusion: Confusion | None
    extra: tuple[Term, ...]
    extra_blocks: tuple[Block, ...] = static()
    truncated: bool = static()
    points: int = static()  # on each panel, at the coarsest time rule
    safe: Array  # a time at which every term is finite

    @property
    def affine(self) -> bool:
        """Whether the effects enter only as a normal density and as exp(a + c · b)."""
        return self.hazards.affine and not self.measurements.open and not self.extra

    @property
    def walled(self) -> bool:
        return self.causes is not None and self.causes.c is not None

    @property
    def steady(self) -> bool:
        return not self.measurements.open and not self.extra

    def own_code(self) -> list[Callable[[Array, Array, PyTree], PyTree]]:
        def run(part: Any, params: Array, b: Array, subject: Subject) -> PyTree:
            t = jnp.resize(subject.stop, (3,))
            context = self.context(subject.covariates, t[:2], TimeRule())
            markers = self.trajectories(params, b, context)
            if isinstance(part, Feature):
                kinks = part.link.kinks(context.kinks[part.marker], context.covariates)
                return part(params, markers[part.marker], t), kinks
            if isinstance(part, Transition):
                own = read(part.blocks[0], params)
                return part.baseline.log_hazard(own, t), part.baseline.breaks()
            if isinstance(part, BoundMarker):
                values = {name: x[:1] for name, x in subject.at_visits().items()}
                return part.everything(params, part.predictor(params, b, t, values))
            term, block = part
            names = (marker.name for marker in self.measurements.markers)
            return term.log_density(
                read(block, params), dict(zip(names, markers, strict=True)), subject
            )

        parts: list[Any] = [
            each
            for each in self.hazards.features
            if is_users(each.link) or callable(getattr(each.link, "transform", None))
        ]
        parts += [each for each in self.hazards.transitions if is_users(each.baseline)]
        parts += [
            each
            for each in self.measurements.markers
            if is_users(each.family) or not isinstance(each, LinearMarker)
        ]
        return [
            partial(run, each)
            for each in (*parts, *zip(self.extra, self.extra_blocks, strict=True))
        ]

    def context(self, covariates: Covariates, span: Array, rule: TimeRule) -> Context:
        xp = namespace(covariates, span, self)
        read = {f.marker for f in self.hazards.features if f.link.reads_trajectory}
        kinks = tuple(
            timegrid.join(marker.kinks(covariates, span) if k in read else [], span)
            for k, marker in enumerate(self.measurements.markers)
        )
        nodes, weights = timegrid.unit_rule(max(self.points, 5), rule, span)
        return Context(covariates, kinks, (xp.asarray(nodes), xp.asarray(weights)))

    def panels(self, subjects: Subject, context: Context) -> tuple[Panels, Panels]:
        """The time at risk and the events."""
        graph, clocks = self.hazards.graph, self.hazards.clocks(subjects.stop)
        kinks = self.hazards.kinks(context.kinks, context.covariates, timegrid.span(subjects))
        at_risk = timegrid.panels(subjects, graph.leaving, clocks, kinks)
        return at_risk, timegrid.events(subjects, graph, clocks, rivals=self.causes is not None)

    def capacity(self, subjects: Subject) -> tuple[int, int]:
        context = self.context(subjects.covariates, timegrid.span(subjects), TimeRule())
        at_risk, made = self.panels(subjects, context)
        return timegrid.count(at_risk), self.causes.count if self.causes else timegrid.count(made)

    def hazard_design(self, nodes: Nodes, context: Context) -> HazardDesign:
        bases = [
            marker.basis_trajectory(context.covariates, kinks, context.rule)
            if isinstance(marker, LinearMarker)
            else None
            for marker, kinks in zip(self.measurements.markers, context.kinks, strict=True)
        ]
        return self.hazards.prepare(nodes, context.covariates, bases)

    def prepare(self, subjects: Subject, rule: TimeRule) -> Design:
        xp = namespace(subjects, self)
        context = self.context(subjects.covariates, timegrid.span(subjects), rule)
        at_risk, made = self.panels(subjects, context)
        if rule.capacity is not None:
            at_risk, made = map(timegrid.compact, (at_risk, made), rule.capacity)
        clocks = self.hazards.clocks(subjects.stop)
        parts = timegrid.spread(at_risk, clocks, self.points, rule, self.safe)
        marks = timegrid.mark(made, self.safe)
        if self.causes is not None:
            # The flags add up to 1, so that as Poisson terms they still place the rule well.
            flags = possible_causes(subjects, self.causes.count, self.confusion) * marks.event
            marks = marks._replace(event=flags / xp.maximum(xp.sum(flags, -1, keepdims=True), 1))
        nodes = jax.tree.map(lambda *x: xp.concatenate(x, -1), parts, marks)
        report = None if self.confusion is None else self.confusion.report(subjects)
        hazard = self.hazard_design(nodes, context)
        cross = self.measurements.prepare(subjects)
        if self.affine and not self.hazards.custom:
            return Design(cross, nodes._replace(time=None, clock=None), hazard, None, None, report)
        lead = subjects.stop.shape[:-1]
        each = tuple(xp.broadcast_to(x, (*lead, len(x))) for x in context.rule)
        return Design(cross, nodes, hazard, context._replace(rule=each), subjects, report)

    def rows(self, subjects: Subject) -> list[tuple[float, Subject]]:
        """Left truncation divides by the chance of surviving to entry: a second, negative row."""
        if not self.truncated:
            return [(1.0, subjects)]
        xp = namespace(subjects)
        first = np.arange(subjects.start.shape[-1]) == 0
        whole = subjects._replace(start=xp.where(first, 0, subjects.start))
        before = whole._replace(
            observed={name: xp.zeros_like(seen) for name, seen in subjects.observed.items()},
            stop=xp.where(first, subjects.start, whole.start),
            status=xp.full_like(subjects.status, -1),
        )
        return [(1.0, whole), (-1.0, before)]

    def trajectories(self, params: Array, b: Array, context: Context) -> list[Trajectory]:
        return [
            marker.trajectory(params, b, context.covariates, kinks, context.rule)
            for marker, kinks in zip(self.measurements.markers, context.kinks, strict=True)
        ]

    def linear_part(
        self, params: Array, nodes: Nodes, hazard: HazardDesign, context: Context
    ) -> tuple[Array, Array]:
        values = context.covariates.at(nodes.time) if self.hazards.custom else None
        if not self.hazards.transitions:
            return 0 * nodes.weight, jnp.zeros((len(self.effects), 1), params.dtype) * nodes.weight
        markers = self.measurements.markers
        return self.hazards.linear_part(params, nodes, hazard, markers, len(self.effects), values)

    def log_hazard(self, params: Array, nodes: Nodes, context: Context) -> Callable[[Array], Array]:
        """The log hazard at any nodes, as a function of the effects."""
        hazard = self.hazard_design(nodes, context)
        offset, loadings = self.linear_part(params, nodes, hazard, context)

        def at(b: Array) -> Array:
            markers = self.trajectories(params, b, context)
            return offset + b @ loadings + self.hazards.nonlinear_part(params, nodes, markers)

        return at

    def observed_part(self, params: Array, design: Design) -> tuple[Array, Array]:
        """`linear_part` at a subject's own nodes, with the chance of the cause reported."""
        offset, loadings = self.linear_part(params, design.nodes, design.hazard, design.context)
        if self.confusion is not None:
            chances = self.confusion.offsets(params, design.report)
            offset += jnp.pad(chances, (len(offset) - len(chances), 0))
        return offset, loadings

    def eta(self, params: Array, b: Array, linear: Array, design: Design) -> Array:
        """The log hazard at a subject's nodes, given its linear part."""
        if self.hazards.affine:
            return linear
        markers = self.trajectories(params, b, design.context)
        return linear + self.hazards.nonlinear_part(params, design.nodes, markers)

    def open_log_density(self, params: Array, b: Array, linear: Array, design: Design) -> Array:
        """All that has no closed form, given the linear part of the log hazard."""
        total = self.measurements.open_log_density(params, b, design.subject)
        for term, block in zip(self.extra, self.extra_blocks, strict=True):
            names = (marker.name for marker in self.measurements.markers)
            markers = dict(zip(names, self.trajectories(params, b, design.context), strict=True))
            total += jnp.sum(term.log_density(read(block, params), markers, design.subject))
        eta, nodes = self.eta(params, b, linear, design), design.nodes
        if self.causes is not None:
            return total + self.causes.log_density(*_one_lane((eta, nodes)))[0]
        return total + jnp.sum(nodes.event * eta - nodes.weight * capped_exp(eta))

    def log_density(self, params: Array, effects: Array, design: Design) -> Array:
        offset, loadings = self.observed_part(params, design)
        closed = self.measurements.closed_log_density(params, effects, design.cross)
        return closed + self.open_log_density(params, effects, offset + effects @ loadings, design)

    def cause_probabilities(self, params: Array, effects: Array, design: Design) -> Array:
        """The chance that the subject's event was of each cause, given the effects."""
        assert self.causes is not None
        offset, loadings = self.observed_part(params, design)
        eta = self.eta(params, effects, offset + effects @ loadings, design)
        eta, nodes = _one_lane((eta, design.nodes))
        return jax.nn.softmax(
            self.causes.by_cause(eta, nodes, self.causes.cumulative(eta, nodes))[:, 0]
        )

    def in_lanes(self, params: Array, designs: Design) -> Lanes | None:
        plain = designs.context is None and not self.measurements.correlation
        if not (plain and self.effects and self.hazards.transitions):
            return None
        parts = designs.cross, designs.nodes, designs.hazard
        turned = jax.lax.optimization_barrier(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), parts))
        lanes = in_lanes(self.measurements, self.hazards, params, *turned)._replace(
            causes=self.causes
        )
        return (
            lanes if self.confusion is None else self.confusion.apply(lanes, params, designs.report)
        )

    def integrand(self, params: Array, design: Design) -> Integrand:
        given = self.measurements.condition(params, design.cross)
        offset, loadings = self.observed_part(params, design)
        affine = jnp.concatenate([given.mean[:, None], given.root], 1).T @ loadings
        affine += (np.arange(len(affine)) == 0)[:, None] * offset
        kind = SteadyIntegrand if self.steady else GeneralIntegrand
        return kind(given, affine, self, params, design)


def _one_lane(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[:, None], tree)


class GeneralIntegrand(Integrand):
    """In z, with b = mean + root z, the closed markers and the prior are a standard normal."""

    given: Conditional
    affine: Array  # [1 + effects, nodes]: the log hazard's linear part is (1, z) · affine
    joint: Joint
    params: Array
    design: Design

    def effects(self, z: Array) -> Array:
        return self.given.mean + product(self.given.root, z)

    def __call__(self, z: Array) -> Array:
        linear = self.affine[0] + z @ self.affine[1:]
        rest = self.joint.open_log_density(self.params, self.effects(z), linear, self.design)
        return self.given.log_likelihood - jnp.sum(z**2 + LOG_TWO_PI) / 2 + rest

    @property
    def walled(self) -> bool:
        return self.joint.walled

    def excess(self, z: Array) -> Array:
        def at(z: Array) -> Array:
            assert self.joint.causes is not None
            linear = self.affine[0] + z @ self.affine[1:]
            eta = self.joint.eta(self.params, self.effects(z), linear, self.design)
            return self.joint.causes.excess(*_one_lane((eta, self.design.nodes)))[0]

        return jax.vmap(at, 1)(z)

    def pin(self, centre: Array, scale: Array) -> tuple[Array, Array]:
        still = jax.lax.stop_gradient
        root, b = self.given.root, self.effects(centre)
        # Any pin is valid, and that of a nearly singular covariance would only magnify noise.
        spread = product(still(root), still(root).T)
        white = cholesky(0.99 * spread + 0.01 * jnp.diag(jnp.diagonal(spread)))[1]
        inverse = product(product(white, still(root)).T, white)
        # Where the data say little of an effect, z is already the steady coordinate.
        unit = jnp.eye(len(centre), dtype=centre.dtype)
        known = unit - product(scale.T, scale)
        softly = cholesky(unit + 50 * product(known, known))[1]
        inverse = product(1.02 * (unit - product(softly.T, softly)), inverse)
        moved = (
            b - still(b) + self.joint.measurements.drift(self.params, still(b), self.design.subject)
        )
        return centre - product(inverse, moved), scale - product(
            scale, product(inverse, root - still(root)).T
        )

    def relaxed(self) -> Integrand:
        return replace(self, joint=replace(self.joint, causes=None)) if self.walled else self


class SteadyIntegrand(GeneralIntegrand):
    steady: ClassVar[bool] = True
