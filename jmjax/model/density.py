"""What every integrator, optimiser and sampler asks of a model: its parts, and their sum."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jmjax.model.events.jumps import Jumps
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.mixture import Mixture
from jmjax.model.parameters.layout import Layout
from jmjax.model.part import Part
from jmjax.model.structure import Reduction
from jmjax.model.subject import Subject
from jmjax.numerics import tracing
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, PyTree, Scalar
from jmjax.numerics.backend import all_digits
from jmjax.numerics.record import Record, static
from jmjax.numerics.static import Static, arrays_of, shapes_of

Prepared = tuple[PyTree, ...]  # what each part has made of the data

RAGGED_AXES = (3, 4)  # how many a posterior far from normal may have, for rules that are lopsided


@dataclass(frozen=True)
class OwnCode:
    """What the user's functions in a model computed when it was bound. Being part of the model's
    structure, it keeps a compilation from outliving a change in a global that they read."""

    digest: str
    example: PyTree = field(compare=False)  # the shapes of a subject, to trace them with


class Density(Record):
    """One subject's log density, as a sum of parts that share the parameters and the effects."""

    layout: Layout = static()
    effect_names: tuple[str, ...] = static()
    safe: Scalar  # a time at which every term is finite, for padding
    declares: bool = static(default=True, kw_only=True)  # False hides the parts' structure
    reduction: Reduction | None = static(default=None, kw_only=True)  # None for all the effects
    code: OwnCode | None = static(default=None, kw_only=True)
    classes: Mixture | None = field(default=None, kw_only=True)
    shared: tuple[int, ...] = static(default=(), kw_only=True)  # the effects that are a centre's

    @property
    def one_class(self) -> Self:
        """The density as a function of one class's parameters, which is all that its parts read."""
        if self.classes is None:
            return self
        return replace(self, layout=self.classes.within, classes=None)

    @property
    def has_labels(self) -> bool:
        """Whether it has latent classes that could change places."""
        return self.classes is not None and self.classes.exchangeable

    def own_parts(self) -> tuple[Part, ...]:
        raise NotImplementedError

    def rows(self, subjects: Subject) -> list[tuple[float, Subject]]:
        """The integrals whose logs, with these signs, add up to the subjects' log-likelihoods."""
        return [(1.0, subjects)]

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        parts = self.own_parts()
        return parts if self.declares else tuple(each for part in parts for each in part.plain())

    def plain(self) -> Self:
        """The same density with no structure declared: the reference for every fast path."""
        return replace(self, declares=False, reduction=None)

    def reduced(self) -> Self:
        """The same density, to be integrated only over what its parts declare that they read."""
        size = self.dimension
        own = set().union(*(part.effects_read(size) for part in self.parts))
        sums = min(sum(part.sums_read(own) for part in self.parts), size - len(own))
        reduction = Reduction(tuple(sorted(own)), sums if own or not size else max(sums, 1))
        # With as many axes as effects, a rule can still gain by spending its points unevenly.
        if self.near_normal:
            uneven = size > 1 and not own and not self.has_boundary
        else:
            uneven = bool(sums) or self.is_regular or size in RAGGED_AXES
        gains = reduction.axes < size or size > 0 and uneven
        return replace(self, reduction=reduction if gains else None)

    def unreduced(self) -> Self:
        return replace(self, reduction=None)

    def rooted(self) -> Self:
        """The same density as a function of a rooted vector: see `Layout.root_places`."""
        return self

    @property
    def axes(self) -> int:
        """The dimension of the integral that is left for a rule."""
        return self.dimension if self.reduction is None else self.reduction.axes

    @property
    def dimension(self) -> int:
        return len(self.effect_names)

    @cached_property
    def has_boundary(self) -> bool:
        return any(part.has_boundary for part in self.parts)

    @cached_property
    def near_normal(self) -> bool:
        """Whether the parameters barely move the effects' posterior once it is standardised by
        the Gaussian parts. A quadrature rule may then be held still while it is differentiated."""
        return all(part.near_normal for part in self.parts)

    @cached_property
    def is_regular(self) -> bool:
        """Whether every part is near normal or linear in the effects. Nodes are then cheap, and a
        posterior has no bends that would make a rule's place sensitive to the parameters."""
        return all(part.near_normal or part.is_linear for part in self.parts)

    @cached_property
    def gives_information(self) -> bool:
        """Whether a pass can give the exact Hessian in one class's parameters."""
        return self.axes > 0 and all(part.gives_information for part in self.parts)

    @property
    def jumps(self) -> Jumps | None:
        """Those of any Cox baselines."""
        return None

    @property
    def is_separable(self) -> bool:
        """Whether the likelihood is a product over the subjects."""
        return self.jumps is None and not self.shared

    @property
    def has_frailty(self) -> bool:
        """Whether only events speak of some effect, whose posterior is then skewed."""
        return False

    @property
    def has_varying_windows(self) -> bool:
        """Whether Kolmogorov's equation must be solved with hazards that are not constant."""
        return False

    def room(self, subjects: Subject) -> Int[np.ndarray, "2 subjects"]:
        """The intervals of time and the events that each of a cohort needs."""
        blank = np.zeros(len(subjects.stop), int)
        return np.max([[x + blank for x in part.room(subjects)] for part in self.parts], 0)

    def capacity(self, subjects: Subject) -> tuple[int, int]:
        """The least `TimeRule.capacity` for a cohort."""
        intervals, events = self.room(subjects).max(1, initial=0).tolist()
        return intervals, events

    def prepare(self, subjects: PyTree, rule: TimeRule) -> Prepared:
        return tuple(part.prepare(subjects, rule) for part in self.parts)

    def each(self, prepared: Prepared) -> Iterator[tuple[Part, PyTree]]:
        assert self.classes is None
        return zip(self.parts, prepared, strict=True)

    def log_density(self, params: ParameterVector, b: EffectVector, prepared: Prepared) -> Scalar:
        return reduce(
            jnp.add, (part.log_density(params, b, own) for part, own in self.each(prepared))
        )

    def run_own_code(
        self, params: ParameterVector, b: EffectVector, subject: PyTree
    ) -> list[PyTree]:
        """The results of all the user's code in the model."""
        own = (part for part in self.own_parts() if part.has_own_code)
        return [part.log_density(params, b, part.prepare(subject, TimeRule())) for part in own]

    def as_it_is_now(self, example: PyTree = None) -> Self:
        """The density, marked with what the user's code in it computes at this moment."""
        if not any(part.has_own_code for part in self.own_parts()):
            return self
        example = self.code.example if self.code and example is None else example
        shapes = (
            jax.ShapeDtypeStruct((n,), float)
            for n in (len(self.one_class.layout.names), self.dimension)
        )
        structure = Static(self)

        def run(arrays: list[Array], *inputs: PyTree) -> PyTree:
            return structure.combine(arrays).run_own_code(*inputs)

        with all_digits(True):
            found = tracing.digest(run, shapes_of(arrays_of(self)), *shapes, example)
        return replace(self, code=OwnCode(found, example))

    def check_unchanged(self) -> None:
        def measure() -> str:
            now = self.as_it_is_now().code
            return now.digest if now else ""

        if self.code and tracing.has_changed(self.code.digest, measure):
            raise ValueError(
                "A function or class of your own in this model no longer computes what it did when "
                "the model was fitted, so a global that it reads must have changed. Set that back, "
                "or fit again. To keep several fits, make the value a field of your class."
            )
