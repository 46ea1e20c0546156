"""The distribution of a subject's effects."""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events.timegrid import TimeRule
from jmjax.model.parameters.layout import Layout, Place, pick, with_entries
from jmjax.model.part import Part
from jmjax.model.structure import ChunkNormal, NormalDensity
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, ParameterVector, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import cholesky
from jmjax.numerics.record import static

# An effect with no variance gets this much, so that the covariance still has a density.
LEAST_VARIANCE = 1e-20


def normal_with(covariance: EffectMatrix) -> NormalDensity:
    xp = namespace(covariance)
    vanished = xp.diag(xp.diagonal(covariance) == 0).astype(covariance.dtype)
    return NormalDensity(cholesky(covariance + LEAST_VARIANCE * vanished)[0])


def rooted_vector(layout: Layout, params: ParameterVector) -> ParameterVector:
    """See `Layout.root_places`."""
    covariance = pick(params, layout.effects).reshape(2 * (len(layout.effects),))
    return with_entries(params, layout.root_places, normal_with(covariance).root)


class NormalEffects(Part):
    """Normal, with mean 0."""

    covariance: Place = static()
    root: Place | None = static(default=None)  # where that is, if the vector is a rooted one

    def prepare(self, subjects: Subject, rule: TimeRule) -> None:
        return None

    def log_density(self, params: ParameterVector, b: EffectVector, prepared: None) -> Scalar:
        return self.factor(params, None)(b)

    def from_standard(self, params: ParameterVector, z: Float[Array, "*draws effects"]) -> Array:
        """Draws of the effects, from as many independent standard normals."""
        return z @ self.factor(params, None).root.T

    @property
    def near_normal(self) -> bool:
        return True

    def effects_read(self, dimension: int) -> set[int]:
        return set()

    def factor(self, params: ParameterVector, prepared: None) -> NormalDensity:
        size = len(self.covariance)
        if self.root is not None:
            return NormalDensity(pick(params, self.root).reshape(size, size))
        return normal_with(pick(params, self.covariance).reshape(size, size))

    @cached_property
    def _root_places(self) -> Int[np.ndarray, "effects effects"]:
        return np.array(self.root, int).reshape(2 * (len(self.covariance),))

    @property
    def in_numpy(self) -> bool:
        return True

    @property
    def gives_information(self) -> bool:
        return bool(self.covariance)

    def in_chunks(self, params: ParameterVector, prepared: None) -> ChunkNormal | None:
        if not self.root:
            return None
        return ChunkNormal(pick(params, self._root_places), self._root_places)
