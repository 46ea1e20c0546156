"""A subject's density given their centre's effects, as a function of their own effects alone.

Each row has the centre's effects prepared for it. The vector has one more entry for each, which is
0 and is added to it, so that a score also has the slopes in them.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from jmjax.model.density import Density, Prepared
from jmjax.model.effects import NormalEffects
from jmjax.model.events.jumps import Jumps
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.joint import Joint
from jmjax.model.parameters.layout import Place
from jmjax.model.part import Part, Room
from jmjax.model.structure import (
    ChunkEvents,
    ChunkForm,
    ChunkQuadratic,
    ChunkScore,
    ChunkVisits,
    Composed,
    Factor,
    Quadratic,
    Sums,
)
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import (
    Array,
    EffectMatrix,
    EffectVector,
    Number,
    ParameterVector,
    PyTree,
    Scalar,
)
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import contract, product, sum_of_products, weigh
from jmjax.numerics.record import static


class AtCentre(NamedTuple):
    own: PyTree  # what the part itself has prepared
    effects: Float[Array, "*subjects shared"]


def at_centres(prepared: Prepared, effects: Float[Array, "subjects shared"]) -> Prepared:
    return (prepared[0], *(each._replace(effects=effects) for each in prepared[1:]))


class _Embedded(Composed):
    """Its `root` picks the subject's own effects out of all, so the inner structure can be kept."""

    def in_terms_of(self, mean: EffectVector, root: EffectMatrix) -> Factor:
        assert self.root is not None
        return self.inner.in_terms_of(self._moved(mean), product(self.root, root))

    def sums(self, b: EffectVector) -> Sums | None:
        assert self.root is not None
        found = self.inner.sums(self._moved(b))
        return found and found._replace(loadings=self.root.T @ found.loadings)


class _Given(Part):
    part: Part
    own: tuple[int, ...] = static()
    shared: tuple[int, ...] = static()

    def _units(self, dtype: np.dtype) -> tuple[Array, Array]:
        """[all, own] and [all, shared]"""
        unit = np.eye(len(self.own) + len(self.shared), dtype=dtype)
        return unit[:, list(self.own)], unit[:, list(self.shared)]

    def _apart(self, params: ParameterVector, prepared: AtCentre) -> tuple[Array, Array, Array]:
        """The part's own vector; and all the effects are the second plus the third times b."""
        (own, shared), cut = self._units(params.dtype), len(params) - len(self.shared)
        return params[:cut], shared @ (prepared.effects + params[cut:]), own

    def prepare(self, subjects: Subject, rule: TimeRule) -> AtCentre:
        blank = namespace(subjects).zeros((*subjects.stop.shape[:-1], len(self.shared)))
        return AtCentre(self.part.prepare(subjects, rule), blank.astype(subjects.stop.dtype))

    def log_density(self, params: ParameterVector, b: EffectVector, prepared: AtCentre) -> Scalar:
        return self.factor(params, prepared)(b)

    def factor(self, params: ParameterVector, prepared: AtCentre) -> Factor:
        params, mean, own = self._apart(params, prepared)
        if not isinstance(inner := self.part.factor(params, prepared.own), Quadratic):
            return _Embedded(inner, mean, jax.numpy.asarray(own))
        slope = inner.linear - inner.curvature @ mean
        return Quadratic(inner(mean), slope @ own, own.T @ inner.curvature @ own)

    def drift(self, params: ParameterVector, b: EffectVector, prepared: AtCentre) -> Number:
        params, mean, own = self._apart(params, prepared)
        return (self.part.drift(params, mean + own @ b, prepared.own) + 0 * mean) @ own

    def room(self, subjects: Subject) -> Room:
        return self.part.room(subjects)

    has_own_code = property(lambda self: self.part.has_own_code)
    has_solver = property(lambda self: self.part.has_solver)
    has_boundary = property(lambda self: self.part.has_boundary)
    near_normal = property(lambda self: self.part.near_normal)
    is_linear = property(lambda self: self.part.is_linear)
    in_numpy = property(lambda self: self.part.in_numpy)

    def effects_read(self, dimension: int) -> set[int]:
        read = self.part.effects_read(dimension + len(self.shared))
        return {k for k, effect in enumerate(self.own) if effect in read}

    def sums_read(self, own: set[int]) -> int:
        return self.part.sums_read({*self.shared, *(self.own[k] for k in own)})

    def in_chunks(self, params: ParameterVector, prepared: AtCentre) -> ChunkForm | None:
        xp, cut = namespace(params, prepared), len(params) - len(self.shared)
        form, (own, shared) = (
            self.part.in_chunks(params[:cut], prepared.own),
            self._units(params.dtype),
        )
        mean = shared @ prepared.effects.T

        def widened(score: ChunkScore, by_effects: Array) -> ChunkScore:
            unit = np.eye(len(params), dtype=params.dtype)
            chain = unit[score.chain] if isinstance(score.chain, list) else score.chain @ unit[:cut]
            slopes = xp.concatenate([score.slopes, shared.T @ by_effects])
            return ChunkScore(slopes, xp.concatenate([chain, unit[cut:]]))

        if isinstance(form, ChunkQuadratic):
            quadratic, slope = form, form.linear - weigh(mean[:, None], form.curvature)

            def of_quadratic(b: Array, spread: Array) -> ChunkScore:
                by_effects = slope - weigh((own @ b)[:, None], quadratic.curvature)
                return widened(quadratic.score(mean + own @ b, own @ spread), by_effects)

            constant = form.constant + weigh(mean, form.linear + slope) / 2
            curvature = form.curvature[np.ix_(*[np.array(self.own, int)] * 2)]
            return ChunkQuadratic(constant, own.T @ slope, curvature, of_quadratic)
        if isinstance(form, ChunkEvents):
            events = form

            def of_events(by_offset: Array, by_loadings: Array) -> ChunkScore:
                whole = contract(own, by_loadings) + mean[:, None] * by_offset
                by_effects = sum_of_products(events.loadings, by_offset, -2)
                return widened(events.score(by_offset, whole), by_effects)

            offset = form.offset + weigh(mean[:, None], form.loadings)
            loadings = form.loadings[np.array(self.own, int)]
            return form._replace(offset=offset, loadings=loadings, score=of_events)
        if not isinstance(form, ChunkVisits):
            return None
        visits, slots = form, slice(form.first, form.first + len(form.loadings))

        def of_visits(by_offset: Array, by_noise: Array) -> ChunkScore:
            by_effects = sum_of_products(visits.loadings, by_offset, -2)
            unit = np.eye(len(own), dtype=params.dtype)[:, slots]
            return widened(visits.score(by_offset, by_noise), unit @ by_effects)

        return form._replace(
            offset=form.offset + weigh(mean[slots, None], form.loadings),
            loadings=form.loadings[np.flatnonzero(own[slots].any(1))],
            first=int(own[: form.first].sum()),
            score=of_visits,
        )


class GivenCentre(Density):
    joint: Joint
    is_rooted: bool = static(default=False)

    @classmethod
    def of(cls, joint: Joint) -> "GivenCentre":
        names = tuple(x for k, x in enumerate(joint.effect_names) if k not in joint.shared)
        joint = replace(joint, known=None)
        return cls(joint.layout, names, joint.safe, joint, code=joint.code).reduced()

    @cached_property
    def _own(self) -> tuple[int, ...]:
        return tuple(k for k in range(self.joint.dimension) if k not in self.joint.shared)

    def _block(self, square: Place) -> Place:
        return tuple(tuple(square[i][j] for j in self._own) for i in self._own)

    def own_parts(self) -> tuple[Part, ...]:
        root = self._block(self.layout.root_places) if self.is_rooted else None
        others = (_Given(x, self._own, self.joint.shared) for x in self.joint.own_parts()[1:])
        return (NormalEffects(self._block(self.layout.effects), root), *others)

    def rows(self, subjects: Subject) -> list[tuple[float, Subject]]:
        return self.joint.rows(subjects)

    def rooted(self) -> Self:
        return replace(self, is_rooted=True)

    @property
    def jumps(self) -> Jumps | None:
        return self.joint.jumps

    @property
    def has_frailty(self) -> bool:
        return bool(self.joint.events.hazards.proportional.hazard_effects & set(self._own))

    @property
    def has_varying_windows(self) -> bool:
        return self.joint.has_varying_windows
