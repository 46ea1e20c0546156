"""The log hazard at a row of nodes, each of which may belong to any transition.

Whatever is linear in the parameters is a design, computed once. Each node then finds its
transition's coefficients in a table, so the compiled graph does not grow with the state graph.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmjax.model.baselines import Baseline, is_linear
from jmjax.model.graph import Graph
from jmjax.model.links import Link, Trajectory
from jmjax.model.markers import BoundMarker, LinearMarker
from jmjax.model.parameters import Block, Place, pick, read
from jmjax.model.subject import Covariates
from jmjax.model.terms import Terms
from jmjax.model.timegrid import Clocks, Nodes, join
from jmjax.numerics.backend import Array, namespace
from jmjax.numerics.linalg import product
from jmjax.numerics.record import Record, static


class Feature(Record):
    """A link on one marker. Transitions that use the same link share one of these."""

    link: Link
    marker: int = static()
    by: Terms | None
    block: Block = static()  # the link's own parameters
    places: Place = static()  # [transition][column] -> coefficient, or -1
    linear: bool = static()

    @property
    def used(self) -> Array:
        """[transitions + 1]: which have this feature. The last serves the index -1."""
        return np.append(np.max(self.places, 1) >= 0, False)

    def __call__(self, params: Array, marker: Trajectory, t: Array) -> list[Array]:
        features = self.link(read(self.block, params), marker, t)
        features = features if isinstance(features, list) else [features]
        if self.by is not None:
            features = [x * by for x in features for by in self.by(t, marker.covariates.at(t))]
        if len(features) != len(self.places[0]):
            raise ValueError(
                f"{type(self.link).__name__} returns {len(features)} features, but its labels "
                f"method names {len(self.places[0])}. Return one label for each feature."
            )
        return features


class Transition(Record):
    terms: Terms
    places: tuple[int, ...] = static()  # of the terms' coefficients
    offset: Terms | None  # one column
    baseline: Baseline
    blocks: tuple[Block, ...] = static()  # the baseline's, for each stratum
    strata: Terms | None  # an indicator for each stratum
    reset: bool = static()

    def columns(self, nodes: Nodes, values: Any) -> Array:
        xp = namespace(nodes, self)
        parts = [terms(nodes.time, values) for terms in (self.terms, self.offset) if terms]
        if is_linear(self.baseline):
            basis = self.baseline.basis(nodes.clock)
            parts += [basis * stratum for stratum in self.indicators(nodes.time, values)]
        return xp.concatenate([xp.zeros((0, *nodes.time.shape), nodes.time.dtype), *parts])

    def indicators(self, t: Array, values: Any) -> Array:
        """One for each stratum. A stratum that the fit never saw has no baseline, so gets `nan`."""
        if self.strata is None:
            return [1]
        found = self.strata(t, values)
        return namespace(found).where(found.sum(0) > 0, found, np.nan)


class HazardDesign(NamedTuple):
    columns: Array  # [width, nodes]
    features: tuple[Array, ...]  # for each linear feature, [columns, fixed + random, nodes]


class Hazards(Record):
    graph: Graph = static()
    transitions: tuple[Transition, ...]
    features: tuple[Feature, ...]

    @property
    def affine(self) -> bool:
        """Whether the log hazard is affine in the effects."""
        return all(feature.linear for feature in self.features)

    @property
    def custom(self) -> bool:
        return not all(is_linear(each.baseline) for each in self.transitions)

    @property
    def formulas(self) -> list[Terms]:
        """Every design in the hazards. One that transitions share comes once."""
        every = [t for each in self.transitions for t in (each.terms, each.offset, each.strata)]
        every += [feature.by for feature in self.features]
        return list({id(terms): terms for terms in every if terms is not None}.values())

    def clocks(self, like: Array) -> Clocks:
        xp = namespace(self, like)
        rows = [xp.asarray(each.baseline.breaks(), like.dtype) for each in self.transitions]
        rows.append(xp.zeros(0, like.dtype))
        width = max(map(len, rows))
        return Clocks(
            np.array([each.reset for each in self.transitions] + [False]),
            np.array([each.baseline.singular for each in self.transitions] + [False]),
            xp.stack([xp.pad(row, (0, width - len(row)), constant_values=np.inf) for row in rows]),
        )

    def kinks(self, markers: Sequence[Array], covariates: Covariates, span: Array) -> Array:
        """The times at which any covariate or feature is not smooth, given the markers' kinks."""
        found = [k for terms in self.formulas for k in terms.kinks(covariates, span)]
        for feature in self.features:
            found += feature.link.kinks(markers[feature.marker], covariates)
            steps = set(feature.link.columns) & set(covariates.steps)
            found += [covariates.steps[name].changes for name in sorted(steps)]
        return join(list({id(kinks): kinks for kinks in found}.values()), span)

    def prepare(
        self, nodes: Nodes, covariates: Covariates, bases: Sequence[Trajectory | None]
    ) -> HazardDesign:
        xp = namespace(nodes, covariates, self)
        values = covariates.at(nodes.time)
        blocks = [each.columns(nodes, values) for each in self.transitions]
        columns = xp.zeros((max(map(len, blocks), default=0), *nodes.time.shape), nodes.time.dtype)
        for k, block in enumerate(blocks):
            block = xp.concatenate([block, columns[len(block) :]])
            columns = xp.where(nodes.transition == k, block, columns)
        features = []
        for feature in self.features:
            if feature.linear:
                parts = feature(None, bases[feature.marker], nodes.time)  # type: ignore[arg-type]
                stacked = xp.where(xp.asarray(feature.used)[nodes.transition], xp.stack(parts), 0)
                features.append(xp.moveaxis(stacked, (0, 1), (-3, -2)))
        return HazardDesign(xp.moveaxis(columns, 0, -2), tuple(features))

    def _lookup(self, vector: Array, places: Place, nodes: Nodes) -> Array:
        """[columns, nodes]: each node's row of a table of coefficients."""
        table = pick(vector, places)
        if len(places) == 1:
            return table.T
        chosen = nodes.transition == np.arange(len(places))[:, None]
        return table.T @ chosen.astype(vector.dtype)

    def table(self, params: Array, width: int) -> tuple[Array, Place]:
        """The parameters followed by any coefficients derived from them, and where in that vector
        each transition finds the coefficient of each design column."""
        derived, rows = [params], []
        for each in self.transitions:
            row = list(each.places)
            if each.offset is not None:
                row.append(sum(map(len, derived)))
                derived.append(jnp.ones(1, params.dtype))
            baseline: Any = each.baseline
            for block in each.blocks if is_linear(baseline) else ():
                if (coefficients := baseline.coefficients(read(block, params))) is None:
                    row += [int(p) for _, place in block for p in np.ravel(place)]
                else:
                    first = sum(map(len, derived))
                    row += range(first, first + len(coefficients))
                    derived.append(coefficients)
            rows.append((*row, *[-1] * (width - len(row))))
        return jnp.concatenate(derived), tuple(rows)

    def _custom_baselines(self, params: Array, nodes: Nodes, values: Any) -> Array:
        total: Array = 0.0
        for k, each in enumerate(self.transitions):
            for stratum, block in enumerate(each.blocks):
                if not is_linear(each.baseline):
                    here = nodes.transition == k
                    if each.strata is not None:
                        inside = each.indicators(nodes.time, values)[stratum]
                        total += jnp.where(here, 0 * inside, 0)
                        here &= inside > 0
                    clock = jnp.where(here, nodes.clock, nodes.clock[jnp.argmax(here)])
                    total += jnp.where(
                        here, each.baseline.log_hazard(read(block, params), clock), 0
                    )
        return total

    def linear_part(
        self,
        params: Array,
        nodes: Nodes,
        design: HazardDesign,
        markers: Sequence[BoundMarker],
        size: int,
        values: Any,
    ) -> tuple[Array, Array]:
        """a [nodes] and c [effects, nodes] in the log hazard a + b · c + `nonlinear_part`."""
        table = self._lookup(*self.table(params, len(design.columns)), nodes)
        offset = jnp.sum(table * design.columns, 0) + self._custom_baselines(params, nodes, values)
        loadings = jnp.zeros((size, len(offset)), offset.dtype)
        linear = [feature for feature in self.features if feature.linear]
        for index, marker in enumerate(markers):
            parts = [
                jnp.sum(self._lookup(params, feature.places, nodes)[:, None] * columns, 0)
                for feature, columns in zip(linear, design.features, strict=True)
                if feature.marker == index
            ]
            if parts:
                assert isinstance(marker, LinearMarker)
                combined, p = sum(parts[1:], parts[0]), len(marker.places)
                offset += product(pick(params, marker.places), combined[:p])
                loadings += jnp.pad(
                    combined[p:], ((marker.first, size - marker.slots.stop), (0, 0))
                )
        return offset, loadings

    def nonlinear_part(self, params: Array, nodes: Nodes, markers: Sequence[Trajectory]) -> Array:
        total = jnp.zeros_like(nodes.time)
        for feature in self.features:
            if not feature.linear:
                here = jnp.asarray(feature.used)[nodes.transition]
                time = jnp.where(here, nodes.time, nodes.time[jnp.argmax(here)])
                parts = feature(params, markers[feature.marker], time)
                for alpha, x in zip(
                    self._lookup(params, feature.places, nodes), parts, strict=True
                ):
                    total += alpha * jnp.where(here, x, 0)
        return total
