"""A part of a model: one term in the sum that makes a subject's log density.

A new part defines `log_density`, and is then right but slow. Every other method is optional, and
declares something that an integrator can use.
"""

from jmjax.model.events.timegrid import TimeRule
from jmjax.model.structure import ChunkForm, Composed, Factor
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, Number, ParameterVector, PyTree, Scalar
from jmjax.numerics.record import Record

Room = tuple[int | Array, int | Array]  # each is one number for all, or one for each subject


class Part(Record):
    def prepare(self, subjects: Subject, rule: TimeRule) -> PyTree:
        """All that the part needs of the data, computed once. It runs on NumPy or traced arrays,
        for one subject or for a cohort."""
        return subjects

    def log_density(self, params: ParameterVector, b: EffectVector, prepared: PyTree) -> Scalar:
        """For one subject with the effects `b`."""
        raise NotImplementedError

    def room(self, subjects: Subject) -> Room:
        """The intervals of time and the events that these subjects need."""
        return 0, 0

    @property
    def has_own_code(self) -> bool:
        """Whether it calls a function or a class of the user's."""
        return False

    @property
    def has_solver(self) -> bool:
        """Whether it solves an equation over time, whose error the `TimeRule` must measure."""
        return False

    @property
    def has_boundary(self) -> bool:
        """Whether its `factor` has."""
        return False

    @property
    def near_normal(self) -> bool:
        """True declares that it is Gaussian in the effects, or says little about them."""
        return False

    @property
    def is_linear(self) -> bool:
        """True declares a term for each of some predictors that are linear in the effects."""
        return False

    def effects_read(self, dimension: int) -> set[int]:
        """The effects that it reads one by one, and not in closed form or through `sums_read`."""
        return set(range(dimension))

    def sums_read(self, own: set[int]) -> int:
        """The most directions, among the effects not in `own`, that its factor's `sums` span."""
        return 0

    def factor(self, params: ParameterVector, prepared: PyTree) -> Factor:
        """`log_density` as a function of the effects, in a class that declares its structure."""
        return AsWritten(self, params, prepared)

    def in_chunks(self, params: ParameterVector, prepared: PyTree) -> ChunkForm | None:
        """The same for a chunk of subjects. The fastest integrator needs it of every part."""
        return None

    @property
    def in_numpy(self) -> bool:
        """True declares that `in_chunks` gives a form, and needs no JAX for NumPy's arrays."""
        return False

    @property
    def gives_information(self) -> bool:
        """True declares that its chunk form is one that `integrate/louis.py` can take."""
        return False

    def drift(self, params: ParameterVector, b: EffectVector, prepared: PyTree) -> Number:
        """Zero, but with the slope of the change in `b` that mimics a change in the parameters."""
        return 0.0

    def plain(self) -> tuple["Part", ...]:
        """Parts with the same density that declare nothing."""
        return (Undeclared(self),)


class AsWritten(Factor):
    part: Part
    params: ParameterVector
    prepared: PyTree

    def __call__(self, b: EffectVector) -> Scalar:
        return self.part.log_density(self.params, b, self.prepared)


class Undeclared(Part):
    """A part with its structure hidden. A boundary stays, as it is no shortcut."""

    part: Part

    def prepare(self, subjects: Subject, rule: TimeRule) -> PyTree:
        return self.part.prepare(subjects, rule)

    def log_density(self, params: ParameterVector, b: EffectVector, prepared: PyTree) -> Scalar:
        return self.part.log_density(params, b, prepared)

    def room(self, subjects: Subject) -> Room:
        return self.part.room(subjects)

    @property
    def has_boundary(self) -> bool:
        return self.part.has_boundary

    def factor(self, params: ParameterVector, prepared: PyTree) -> Factor:
        if self.has_boundary:
            return Composed(self.part.factor(params, prepared))
        return super().factor(params, prepared)
