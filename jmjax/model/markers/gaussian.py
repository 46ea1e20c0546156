"""Linear Gaussian markers, which declare that they are a quadratic in the effects.

That quadratic follows from cross-products of the designs and the responses, whose size does not
grow with the number of visits.
"""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jmjax.model.events.timegrid import TimeRule
from jmjax.model.markers.correlated import CorrelatedErrors
from jmjax.model.markers.linear import LinearMarker
from jmjax.model.parameters.layout import Place, pick
from jmjax.model.part import Part, Undeclared
from jmjax.model.structure import (
    LOG_TWO_PI,
    ChunkQuadratic,
    ChunkScore,
    Quadratic,
    QuadraticBends,
    subjects_last,
)
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, Number, ParameterVector, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import contract, product, weigh
from jmjax.numerics.record import static


class CrossProducts(NamedTuple):
    """Of the columns [Z, X, y - X centre], for each pattern of markers observed together."""

    gram: Float[Array, "*subjects patterns columns columns"]
    counts: Float[Array, "*subjects patterns markers"]  # of the measurements


class GaussianMarkers(Part):
    members: tuple[LinearMarker, ...]
    correlation: Place = static()  # of their errors; () for none
    dimension: int = static()  # of all the model's effects

    def plain(self) -> tuple[Part, ...]:
        parts = (self._errors,) if self.correlation else self.members
        return tuple(map(Undeclared, parts))

    @property
    def near_normal(self) -> bool:
        return True

    def effects_read(self, dimension: int) -> set[int]:
        return set()

    @cached_property
    def _slots(self) -> Int[np.ndarray, " own"]:
        return np.concatenate([np.arange(self.dimension)[m.slots] for m in self.members])

    def _among_all(self, linear: Array, curvature: Array) -> tuple[Array, Array]:
        """A quadratic in these markers' effects, as one in all the model's."""
        if len(self._slots) == self.dimension:
            return linear, curvature
        spread = np.eye(self.dimension, dtype=linear.dtype)[:, self._slots]
        widen = partial(contract, spread)
        return widen(linear), widen(widen(curvature).swapaxes(0, 1))

    @property
    def _errors(self) -> CorrelatedErrors:
        return CorrelatedErrors(self.members, self.correlation)

    @property
    def _patterns(self) -> Bool[np.ndarray, "patterns markers"]:
        """Which markers are seen, for each pattern. Independent errors need only one."""
        count = len(self.members)
        codes = np.arange(1, 2**count) if self.correlation else np.array([2**count - 1])
        return (codes[:, None] >> np.arange(count)) % 2 == 1

    @cached_property
    def _owners(self) -> Int[np.ndarray, " columns"]:
        """For each column of the cross-products, its marker."""
        random = [k for k, marker in enumerate(self.members) for _ in marker.effects]
        fixed = [k for k, marker in enumerate(self.members) for _ in marker.places]
        return np.array([*random, *fixed, *range(len(self.members))])

    @cached_property
    def _sigma_places(self) -> tuple[int, ...]:
        return tuple(dict(marker.noise)["sigma"] for marker in self.members)

    @cached_property
    def _beta_places(self) -> tuple[int, ...]:
        return tuple(k for marker in self.members for k in marker.places)

    def _contrast(self, params: ParameterVector) -> Array:
        """The weights on [X, y - X centre] that give the residuals y - X β."""
        xp = namespace(params, self.members[0].centre)
        centre = xp.concatenate([marker.centre for marker in self.members])
        shifts = centre - pick(params, self._beta_places)
        return xp.concatenate([shifts, np.ones(len(self.members), shifts.dtype)])

    def prepare(self, subjects: Subject, rule: TimeRule) -> CrossProducts:
        xp = namespace(subjects, self)
        values = subjects.at_visits()
        random, fixed, residuals = [], [], []
        for marker in self.members:
            random.append(marker.random(subjects.times, values))
            fixed.append(marker.fixed(subjects.times, values))
            fitted = xp.tensordot(marker.centre, fixed[-1], 1)
            if marker.offset is not None:
                fitted = fitted + marker.offset(subjects.times, values)[0]
            residuals.append((subjects.values[marker.name] - fitted)[None])
        seen = xp.stack([subjects.observed[marker.name] for marker in self.members])
        columns = xp.where(seen[self._owners], xp.concatenate(random + fixed + residuals), 0)
        columns, seen = xp.moveaxis(columns, 0, -2), xp.moveaxis(seen, 0, -2)
        grams, counts = [], []
        for pattern in self._patterns:
            here = xp.all(seen == pattern[:, None], -2, keepdims=True) if self.correlation else True
            grams.append((columns * here) @ xp.swapaxes(columns, -1, -2))
            counts.append(xp.sum(seen & here, -1).astype(columns.dtype))
        return CrossProducts(xp.stack(grams, -3), xp.stack(counts, -2))

    def log_density(self, params: ParameterVector, b: EffectVector, cross: CrossProducts) -> Scalar:
        return self.factor(params, cross)(b)

    def factor(self, params: ParameterVector, cross: CrossProducts) -> Quadratic:
        owners = self._owners
        if self.correlation:
            inverse, pivots = jax.vmap(partial(self._errors.whiten, params))(self._patterns)
            weights = jax.vmap(lambda w: product(w.T, w))(inverse)[:, owners][:, :, owners]
        else:
            sigma = pick(params, self._sigma_places)
            pivots, same = jnp.log(sigma), owners[:, None] == owners
            weights = 1 / sigma**2 if len(self.members) == 1 else same / sigma[owners] ** 2
        total, contrast = jnp.sum(cross.gram * weights, 0), self._contrast(params)
        q = len(self._slots)
        moments = product(total[:, q:], contrast)
        constant = -jnp.sum(cross.counts * (pivots + LOG_TWO_PI / 2))
        constant -= jnp.sum(moments[q:] * contrast) / 2
        return Quadratic(constant, *self._among_all(moments[:q], total[:q, :q]))

    def drift(self, params: ParameterVector, b: EffectVector, cross: CrossProducts) -> Number:
        return sum(marker.drift(params, b, None) for marker in self.members)

    @property
    def in_numpy(self) -> bool:
        return not self.correlation

    @property
    def gives_information(self) -> bool:
        return self.in_numpy

    def in_chunks(self, params: ParameterVector, cross: CrossProducts) -> ChunkQuadratic | None:
        xp, q, owners = namespace(params, cross), len(self._slots), self._owners
        if self.correlation:
            return None
        cross, sigma = subjects_last(cross), pick(params, self._sigma_places)
        gram = cross.gram[0] * ((owners[:, None] == owners) / sigma[owners] ** 2)[..., None]
        contrast = self._contrast(params)
        moments = weigh(contrast, gram[q:])
        constant = -weigh(contrast, moments[q:]) / 2
        constant -= weigh(xp.log(sigma) + LOG_TWO_PI / 2, cross.counts[0])

        def score(mean: Array, spread: Array) -> ChunkScore:
            """By Fisher's identity, it is the posterior mean of the score given the effects."""
            if q < self.dimension:
                mean, spread = mean[self._slots], spread[self._slots]
            residual = moments - weigh(mean, gram[:q])
            squares = [spread - mean * residual[:q], contrast[:, None] * residual[q:]]
            whose = (owners == np.arange(len(sigma))[:, None]).astype(params.dtype)
            by_sigma = (whose @ xp.concatenate(squares) - cross.counts[0]) / sigma[:, None]
            by_beta = residual[q : q + len(self._beta_places)]
            places = [*self._sigma_places, *self._beta_places]
            return ChunkScore(xp.concatenate([by_sigma, by_beta]), places)

        def bends(scores: Array) -> QuadraticBends:
            """A marker's terms go with 1 / σ², so a derivative in its σ multiplies by -2 / σ."""
            count, fixed = len(sigma), slice(q, q + len(self._beta_places))
            factors = (owners == np.arange(count)[:, None]) * (-2 / sigma[:, None])
            among = np.eye(self.dimension, dtype=params.dtype)[:, self._slots]
            twice = -(2 * cross.counts[0] / sigma[:, None] + 3 * scores[:count]) / sigma[:, None]
            twice = np.eye(count, dtype=params.dtype)[..., None] * twice
            mixed = factors[:, fixed, None] * scores[count:]
            own = [twice, mixed], [mixed.swapaxes(0, 1), -gram[fixed, fixed]]
            in_own = xp.concatenate([xp.concatenate(row, 1) for row in own])
            return QuadraticBends(
                among @ factors[:, :q].T, -contract(among, gram[:q, fixed]), in_own
            )

        linear, curvature = self._among_all(moments[:q], gram[:q, :q])
        return ChunkQuadratic(constant, linear, curvature, score, bends)
