"""Gaussian markers whose errors at one visit are correlated."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jmjax.model.events.timegrid import TimeRule
from jmjax.model.markers.marker import BoundMarker, Visits
from jmjax.model.parameters.layout import Place, pick, read
from jmjax.model.part import Part
from jmjax.model.structure import LOG_TWO_PI
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, Number, ParameterVector, Scalar
from jmjax.numerics.linalg import cholesky
from jmjax.numerics.record import static


class CorrelatedErrors(Part):
    members: tuple[BoundMarker, ...]
    correlation: Place = static()  # a square of places, with -1 on its diagonal

    def covariance(self, params: ParameterVector) -> Float[Array, "markers markers"]:
        sigma = jnp.stack([read(marker.noise, params)["sigma"] for marker in self.members])
        unit = jnp.eye(len(sigma), dtype=sigma.dtype)
        return (pick(params, self.correlation) + unit) * sigma[:, None] * sigma

    def whiten(self, params: ParameterVector, seen: Bool[Array, " markers"]) -> tuple[Array, Array]:
        """The inverse factor of the covariance of the errors that are seen, and its log pivots."""
        unit = jnp.eye(len(seen), dtype=params.dtype)
        lower, inverse = cholesky(jnp.where(seen[:, None] & seen, self.covariance(params), unit))
        return inverse * seen, jnp.log(jnp.diagonal(lower))

    @property
    def has_solver(self) -> bool:
        return any(marker.has_solver for marker in self.members)

    def prepare(self, subjects: Subject, rule: TimeRule) -> list[Visits]:
        return [marker.prepare(subjects, rule) for marker in self.members]

    def log_density(
        self, params: ParameterVector, b: EffectVector, prepared: list[Visits]
    ) -> Scalar:
        residuals = [
            jnp.where(own.seen, own.y - marker.predictor(params, b, own.times, own.values), 0)
            for marker, own in zip(self.members, prepared, strict=True)
        ]
        seen = jnp.stack([own.seen for own in prepared], 1)
        inverse, pivots = jax.vmap(partial(self.whiten, params))(seen)
        white = jnp.sum(inverse * jnp.stack(residuals, 1)[:, None, :], -1)
        return -jnp.sum(white**2 / 2 + seen * (pivots + LOG_TWO_PI / 2))

    def effects_read(self, dimension: int) -> set[int]:
        return {k for marker in self.members for k in marker.effects_read(dimension)}

    def drift(self, params: ParameterVector, b: EffectVector, prepared: list[Visits]) -> Number:
        return sum(m.drift(params, b, own) for m, own in zip(self.members, prepared, strict=True))

    @property
    def has_own_code(self) -> bool:
        return any(marker.has_own_code for marker in self.members)
