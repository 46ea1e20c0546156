"""Proportional hazards: a baseline, times exp of covariates and of features of the markers.

Whatever is linear in the parameters is a design, computed once. Each node then finds its
transition's coefficients in a table, so the compiled program does not grow with the state graph.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events import rank
from jmjax.model.events.baselines import LinearBaseline, for_one_use, is_linear
from jmjax.model.events.hazard_group import Clock, HazardGroup, NodeRule
from jmjax.model.events.hazard_terms import Feature, Frailty, RandomTerms, Transition, own_columns
from jmjax.model.events.jumps import JumpPlaces, Jumps
from jmjax.model.events.timegrid import Intervals, Nodes
from jmjax.model.markers.linear import LinearMarker
from jmjax.model.markers.trajectory import Context
from jmjax.model.parameters.layout import Block, Params, Place, pick, positions, read
from jmjax.model.regressors import Regressors
from jmjax.model.structure import ChunkEvents, ChunkScore, Factor, HazardSlopes, subjects_last
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, Number, ParameterVector, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import contract, differenced, jacobian, sum_of_products, weigh
from jmjax.numerics.record import is_users, static


class HazardDesign(NamedTuple):
    transition: Int[Array, "*subjects nodes"]
    columns: Float[Array, "*subjects columns nodes"]
    # For each linear feature, its slope in each of its marker's coefficients and effects.
    features: tuple[Float[Array, "*subjects features coefficients nodes"], ...]
    # Only a baseline or a link that is not linear needs these at each pass.
    nodes: Nodes | None
    context: Context | None
    random: Float[Array, "*subjects terms nodes"] | None = None  # of any `RandomTerms`
    jumps: JumpPlaces | None = None


class LinearLogHazard(Factor):
    """offset + b · loadings, and whatever is not linear in the effects."""

    offset: Float[Array, " nodes"]
    loadings: Float[Array, "effects nodes"] | None  # None if no link is linear
    rest: Factor | None

    def __call__(self, b: EffectVector) -> Float[Array, " nodes"]:
        linear = self.offset if self.loadings is None else self.offset + b @ self.loadings
        return linear if self.rest is None else linear + self.rest(b)

    def in_terms_of(self, mean: EffectVector, root: EffectMatrix) -> Factor:
        rest = None if self.rest is None else self.rest.in_terms_of(mean, root)
        if self.loadings is None:
            return LinearLogHazard(self.offset, None, rest)
        moved = jnp.concatenate([mean[:, None], root], 1).T @ self.loadings
        return LinearLogHazard(self.offset + moved[0], moved[1:], rest)


class _NonlinearLinks(Factor):
    group: "ProportionalHazards"
    params: ParameterVector
    nodes: Nodes
    context: Context

    def __call__(self, b: EffectVector) -> Float[Array, " nodes"]:
        group, nodes, total = self.group, self.nodes, jnp.zeros_like(self.nodes.time)
        for feature in (each for each in group.features if not each.linear):
            here = jnp.asarray(feature.used)[nodes.transition]
            time = jnp.where(here, nodes.time, nodes.time[jnp.argmax(here)])
            marker = group.markers.linkable[feature.marker]
            trajectory = marker.trajectory(self.params, b, self.context, feature.marker)
            alphas = _look_up(self.params, feature.places, nodes.transition)
            for alpha, x in zip(alphas, feature(self.params, trajectory, time), strict=True):
                total += alpha * jnp.where(here, x, 0)
        return total


def _look_up(vector: Array, places: Place, transition: Array) -> Float[Array, "columns ..."]:
    """Each node's row of a table of coefficients, which has a row for each transition."""
    table = pick(vector, places).reshape(len(places), -1, *(1,) * transition.ndim)
    xp, chosen = namespace(vector, transition), table[0]
    for k in range(1, len(places)):
        chosen = xp.where(transition == k, table[k], chosen)
    return chosen


def _combination(vector: Array, places: Place, transition: Array, columns: Array) -> Array:
    """Each node's columns, times its row of such a table."""
    if namespace(vector, columns) is jnp:
        return weigh(_look_up(vector, places, transition), columns)
    # One matrix product for every row is quicker in NumPy than a table as large as the design.
    each = np.asarray(contract(pick(vector, places).reshape(len(places), -1), columns))
    for k in range(1, len(places)):
        np.copyto(each[0], each[k], where=transition == k)
    return each[0]


class ProportionalHazards(HazardGroup):
    transitions: dict[int, Transition]
    features: tuple[Feature, ...]
    count: int = static()  # of all the graph's transitions
    frailties: tuple[Frailty, ...] = static(default=())
    random: tuple[RandomTerms, ...] = ()
    jumps: Jumps | None = None

    @property
    def _random_effects(self) -> list[int]:
        return [each.first + k for each in self.random for k in range(len(each.terms))]

    @property
    def hazard_effects(self) -> set[int]:
        """Those that belong to no marker."""
        return {*self._random_effects, *(each.effect for each in self.frailties)}

    @property
    def formulas(self) -> list[Regressors]:
        """Every design in the hazards. One that transitions share comes once."""
        every = [x for t in self.transitions.values() for x in (t.terms, t.offset, t.strata)]
        every += [feature.by for feature in self.features] + [each.terms for each in self.random]
        return list({id(terms): terms for terms in every if terms is not None}.values())

    @cached_property
    def _linear_features(self) -> list[tuple[Feature, LinearMarker]]:
        pairs = ((each, self.markers.linkable[each.marker]) for each in self.features)
        return [(f, m) for f, m in pairs if f.linear and isinstance(m, LinearMarker)]

    @cached_property
    def _all_linear(self) -> bool:
        baselines = all(is_linear(each.baseline) for each in self.transitions.values())
        return baselines and all(feature.linear for feature in self.features)

    @property
    def has_own_code(self) -> bool:
        parts = [*(t.baseline for t in self.transitions.values()), *(f.link for f in self.features)]
        return any(is_users(each) or callable(getattr(each, "transform", None)) for each in parts)

    def without_jumps(self) -> "ProportionalHazards":
        """With a constant in place of each Cox baseline, and its terms as they are."""
        each = self.transitions.items()
        transitions = {k: replace(x, line=None, centred=(), typical=None) for k, x in each}
        return replace(self, transitions=transitions, jumps=None)

    def for_one_use(self) -> "ProportionalHazards":
        """The same hazards, for nodes whose design would be read only once."""
        each = self.transitions.items()
        transitions = {k: replace(x, baseline=for_one_use(x.baseline)) for k, x in each}
        return replace(self, transitions=transitions)

    def clocks(self) -> dict[int, Clock]:
        return {
            k: Clock(each.reset, each.baseline.singular, each.baseline.breaks())
            for k, each in self.transitions.items()
        }

    def markers_read(self) -> set[int]:
        return {feature.marker for feature in self.features if feature.link.reads_trajectory}

    def effects_read(self) -> set[int]:
        curved = (self.markers.linkable[each.marker] for each in self.features if not each.linear)
        return {k for marker in curved for k in marker.effects_read(self.markers.dimension)}

    def sums_read(self, own: set[int]) -> int:
        pairs = [(f, m) for f, m in self._linear_features if m.effects and m.first not in own]
        links = [rank.Linked(f.link, m, f.by, f.used[:-1]) for f, m in pairs]
        frail = [{k for k, _ in each.loadings} for each in self.frailties if each.effect not in own]
        return rank.of_links(links, frail, self.count) + len(set(self._random_effects) - own)

    def kinks(self, context: Context, span: Array) -> list[Array]:
        covariates = context.covariates
        found = [k for terms in self.formulas for k in terms.kinks(covariates, span)]
        for feature in self.features:
            found += feature.link.kinks(context.kinks[feature.marker], covariates)
            steps = set(feature.link.columns) & set(covariates.steps)
            found += [covariates.steps[name].changes for name in sorted(steps)]
        return found

    def prepare(
        self, at_risk: Intervals, marks: Nodes, context: Context, rule: NodeRule
    ) -> tuple[Nodes, HazardDesign]:
        if self.jumps is None:
            nodes, places = rule.nodes(at_risk, marks), None
        else:
            ends = (at_risk.transition, at_risk.stop), (marks.transition, marks.time)
            first, second = (self._lines(*each, context) for each in ends)
            nodes, places = self.jumps.nodes(at_risk, marks, (first, second), rule)
        xp, values = namespace(nodes, context, self), context.covariates.at(nodes.time)
        columns = own_columns(self.transitions, nodes, values)
        features = []
        for feature, marker in self._linear_features:
            parts = feature(
                np.zeros(0), marker.basis_trajectory(context, feature.marker), nodes.time
            )
            stacked = xp.where(xp.asarray(feature.used)[nodes.transition], xp.stack(parts), 0)
            features.append(xp.moveaxis(stacked, (0, 1), (-3, -2)))
        design = HazardDesign(
            nodes.transition, xp.moveaxis(columns, 0, -2), tuple(features), None, None, None, places
        )
        if self.random:
            own = [
                x.terms(nodes.time, values) * (nodes.transition == x.transition)
                for x in self.random
            ]
            design = design._replace(random=xp.moveaxis(xp.concatenate(own), 0, -2))
        if not self._all_linear:
            design = design._replace(nodes=nodes, context=context.by_subject(nodes.time))
        return nodes, design

    def _lines(self, transition: Array, t: Times, context: Context) -> Array:
        """Among the `Jumps`, as for their `nodes`."""
        xp, values = namespace(transition, t, context), context.covariates.at(t)
        found = 0 * t - 1
        for k, each in self.transitions.items():
            if each.line is None:
                continue
            inside = each.indicators(t, values)
            line = each.line + sum(stratum * x for stratum, x in enumerate(inside))
            found = xp.where(transition == k, line, found)
        return found

    def _extended(self, params: ParameterVector) -> Array:
        """The parameters, then a 1 for the offsets, then any coefficients that the baselines derive
        from the parameters. Later axes are a batch."""
        xp = namespace(params)
        derived = [coefficients(read(block, params)) for coefficients, block in self._derived]
        return xp.concatenate([params, xp.ones((1, *params.shape[1:]), params.dtype), *derived])

    @cached_property
    def _derived(self) -> list[tuple[Callable[[Params], Array], Block]]:
        return [
            (each.baseline.coefficients, block)
            for each in self.transitions.values()
            for block in each.blocks
            if is_linear(each.baseline) and each.baseline.derived_count
        ]

    def _places(self, size: int, width: int) -> Int[np.ndarray, "transitions columns"]:
        """Where each transition finds each design column's coefficient, in `_extended` of a vector
        of that size."""
        table, first = np.full((self.count, width), -1), size + 1
        for k, each in self.transitions.items():
            row = [*each.places, *[size] * (each.offset is not None), *each.centred]
            for block in each.blocks if is_linear(each.baseline) else ():
                if count := cast(LinearBaseline, each.baseline).derived_count:
                    row, first = [*row, *range(first, first + count)], first + count
                else:
                    row += positions(block)
            table[k, : len(row)] = row
        return table

    def _own_baselines(self, params: ParameterVector, nodes: Nodes, context: Context) -> Number:
        total: Number = 0.0
        for k, each in self.transitions.items():
            for stratum, block in enumerate(() if is_linear(each.baseline) else each.blocks):
                inside = each.indicators(nodes.time, context.covariates.at(nodes.time))[stratum]
                here = (nodes.transition == k) & (inside != 0)
                clock = jnp.where(here, nodes.clock, nodes.clock[jnp.argmax(here)])
                own = each.baseline.log_hazard(read(block, params), clock)
                total += jnp.where(here, inside * own, 0)
        return total

    def _linear_part(
        self, params: ParameterVector, design: HazardDesign
    ) -> tuple[Array, Float[Array, "effects ..."], list[tuple[Array, Array]]]:
        """The offset and the loadings; and for each linear feature, its coefficients at the nodes
        and its values at effects of 0.

        The design is one subject's, or a chunk's with the subjects on the last axis.
        """
        xp, transition = namespace(params, design), design.transition
        table = self._extended(params), self._places(len(params), len(design.columns))
        blank = xp.zeros(transition.shape, params.dtype)
        offset = _combination(*table, transition, design.columns) + blank
        loadings, links = [blank] * self.markers.dimension, []
        by_marker: dict[int, Array] = {}
        for (feature, marker), columns in zip(self._linear_features, design.features, strict=True):
            alphas, count = _look_up(params, feature.places, transition), len(marker.places)
            beta = pick(params, marker.places)
            values = xp.stack([weigh(beta, each[:count]) + blank for each in columns])
            offset += weigh(alphas, values)
            own = by_marker.get(feature.marker, 0) + weigh(alphas, columns[:, count:])
            loadings[marker.slots] = by_marker[feature.marker] = own
            links.append((alphas, values))
        if design.random is not None:
            for effect, column in zip(self._random_effects, design.random, strict=True):
                loadings[effect] = column
        if self.jumps is not None and design.jumps is not None and self.jumps.is_in(params):
            offset += self.jumps.change(params, design.jumps, len(offset))
        for effect, used in self.frailties:
            each = ((transition == k) * (1 if at is None else params[at]) for k, at in used)
            loadings[effect] = sum(each, blank)
        return offset, xp.stack(loadings) if loadings else blank[None][:0], links

    def log_hazard(self, params: ParameterVector, design: HazardDesign) -> Factor:
        (offset, loadings, _), rest = self._linear_part(params, design), None
        if design.nodes is not None and design.context is not None:
            offset += self._own_baselines(params, design.nodes, design.context)
            if not all(feature.linear for feature in self.features):
                rest = _NonlinearLinks(self, params, design.nodes, design.context)
        linked = self._linear_features or self.hazard_effects
        return LinearLogHazard(offset, loadings if linked else None, rest)

    @property
    def in_numpy(self) -> bool:
        return self._all_linear

    def in_chunks(
        self, params: ParameterVector, design: HazardDesign, nodes: Nodes
    ) -> ChunkEvents | None:
        if not self._all_linear:
            return None
        xp, (design, nodes) = namespace(params, design), subjects_last((design, nodes))
        offset, loadings, links = self._linear_part(params, design)

        def score(by_offset: Array, by_loadings: Array) -> ChunkScore:
            own = design.transition == np.arange(self.count)[:, None, None, None]
            own = own.astype(params.dtype) if self.count > 1 else None
            shared = by_offset[None, None] if own is None else own * by_offset
            slopes = [sum_of_products(shared, design.columns, -2)]
            places = [self._places(len(params), len(design.columns)).ravel()]
            for (feature, marker), columns, (alphas, values) in zip(
                self._linear_features, design.features, links, strict=True
            ):
                fixed, random = columns[:, : len(marker.places)], columns[:, len(marker.places) :]
                by_alpha = values * by_offset + weigh(
                    by_loadings[marker.slots], random.swapaxes(0, 1)
                )
                by_alpha = by_alpha.sum(-2) if own is None else sum_of_products(own, by_alpha, -2)
                by_beta = sum_of_products(fixed, (alphas * by_offset)[:, None], -2)
                slopes += [by_alpha, by_beta]
                places += [np.ravel(feature.places), np.ravel(marker.places * len(alphas))]
            for effect, used in self.frailties:
                for k, at in used[1:]:
                    slopes.append(((design.transition == k) * by_loadings[effect]).sum(0))
                    places.append(np.array([at]))
            targets = np.concatenate(places).astype(int)
            chain = jacobian(self._extended, params)[targets]
            flat = [each.reshape(-1, by_offset.shape[-1]) for each in slopes]
            return ChunkScore(xp.concatenate(flat), chain * (targets >= 0)[:, None])

        slopes = partial(self._slopes, params, design, links)
        return ChunkEvents(offset, loadings, nodes, None, score, slopes)

    def _slopes(
        self, params: ParameterVector, design: HazardDesign, links: list[tuple[Array, Array]]
    ) -> HazardSlopes:
        """For a chunk. The quantities are the entries of `_extended` that the hazards read."""
        xp, dtype, size = namespace(params, design), params.dtype, len(params)
        own = (design.transition == np.arange(self.count)[:, None, None]).astype(dtype)
        table = self._places(size, len(design.columns))
        ks, js = np.nonzero(table >= 0)
        plain, places = [own[ks] * design.columns[js]], table[ks, js].tolist()
        offsets, loadings, products = [], [own[:0]], []
        linked: list[Any] = []
        pairs: list[tuple[int, int]] = []  # a link's coefficient, and an effect that it reads
        betas: dict[tuple[int, ...], Array] = {}
        for (feature, marker), columns, (alphas, values) in zip(
            self._linear_features, design.features, links, strict=True
        ):
            fixed, random = columns[:, : len(marker.places)], columns[:, len(marker.places) :]
            ks, js = np.nonzero(np.array(feature.places) >= 0)
            read = range(marker.first, marker.first + random.shape[1])
            pairs += [(len(linked) + k, effect) for k in range(len(ks)) for effect in read]
            betas[marker.places] = betas.get(marker.places, 0) + weigh(alphas[:, None], fixed)
            offsets.append(own[ks] * values[js])
            loadings.append((own[ks, None] * random[js]).reshape(-1, *own.shape[1:]))
            linked += (at := np.array(feature.places)[ks, js].tolist())
            products.append((at, list(marker.places), own[ks, None], fixed[js]))
        for effect, used in self.frailties:
            for k, place in used[1:]:
                offsets.append(0 * own[:1])
                loadings.append(own[k, None])
                pairs.append((len(linked), effect))
                linked.append(place)
        plain, places = [*plain, *betas.values()], [*places, *(k for at in betas for k in at)]
        unit = np.eye(len(self._extended(params)), dtype=dtype)

        def bend(weights: Array) -> Array:
            """From the products of links' and markers' coefficients, and the derived ones."""
            total = xp.zeros((size, size), dtype)
            for first, second, where, fixed in products:
                crossed = xp.sum(where * weights * fixed, (2, 3))
                total += 2 * unit[first, :size].T @ crossed @ unit[second, :size]
            if not self._derived:
                return total
            slope = xp.sum(plain[0] * weights, (1, 2)) @ unit[places[: len(plain[0])]]
            among = [k for _, block in self._derived for k in positions(block)]
            return total + differenced(lambda x: slope @ jacobian(self._extended, x), params, among)

        chain = jacobian(self._extended, params)[np.array([*places, *linked], int)]
        changes = xp.concatenate(plain + offsets), len(linked), xp.concatenate(loadings)
        link_of, effect_of = np.array(pairs, int).reshape(-1, 2).T
        return HazardSlopes(*changes, link_of, effect_of, chain, bend)
