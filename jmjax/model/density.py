"""What every integrator, optimiser and sampler asks of a model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax

from jmjax.model.parameters import Layout
from jmjax.model.subject import Subject
from jmjax.numerics import tracing
from jmjax.numerics.backend import Array, PyTree, all_digits
from jmjax.numerics.record import Record, static
from jmjax.numerics.static import Static, arrays_of, shapes_of


class TimeRule(NamedTuple):
    """How finely to integrate over time. Each level has half as many nodes again."""

    level: int = 0
    check: bool = False  # use the rule of the same size that measures this one's error
    capacity: tuple[int, int] | None = None  # room for panels and events; None always suffices


class Integrand(Record):
    """One subject's log density at given parameters, as a function of `z` alone.

    `z` is the effects in whatever affine coordinates suit the model.
    """

    # True if the parameters barely move the posterior of z, so that a quadrature rule may be held
    # still while it is differentiated.
    steady: ClassVar[bool] = False

    def __call__(self, z: Array) -> Array:
        raise NotImplementedError

    def effects(self, z: Array) -> Array:
        return z

    def at_nodes(self, z: Array) -> Array:
        """The value at each of the points [effects, nodes]."""
        return jax.vmap(self.__call__, 1)(z)

    @property
    def walled(self) -> bool:
        """Whether the density drops to 0 beyond some surface; then define the next two."""
        return False

    def excess(self, z: Array) -> Array:
        """At points [effects, nodes], a smooth function that is positive beyond the wall."""
        raise NotImplementedError

    def relaxed(self) -> "Integrand":
        """A like integrand with no wall, whose peak places the rule."""
        return self

    def pin(self, centre: Array, scale: Array) -> tuple[Array, Array]:
        """The same rule, moving with the parameters so that the data's fit at each node does not.

        Any such movement leaves the integral alone; this one keeps the score's integrand smooth.
        """
        return centre, scale

    def expand(self, z: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and minus the Hessian."""

        def gradient(z: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(self.__call__)(z)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(z)
        return value, slope, -hessian


class Lanes(NamedTuple):
    """Integrands N(z; 0, I) p(events | η), with the log hazards η = (1, z) · affine.

    The subjects are on the last axis, where each has a lane of the processor's vectors.
    """

    affine: Array  # [1 + effects, nodes, subjects]
    nodes: Any  # their `weight`, `event` and `transition`, each [nodes, subjects]
    causes: Any  # None if log p is the sum of event η - weight exp η
    # From the log integral and its gradient in `affine`, to the log-likelihood and the score.
    finish: Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class OwnCode:
    """What the user's functions in a model computed when it was bound. Being part of the model's
    structure, it keeps a compilation from outliving a change in a global that they read."""

    digest: str
    example: PyTree = field(compare=False)  # the shapes of a subject, to trace them with


class Density(Record):
    """A model bound to its parameters' layout: `log_density(params, effects, subject)`, staged.

    `prepare` does what depends on the data alone, `integrand` what depends on the parameters too,
    and the integrand the rest.
    """

    layout: Layout = static()
    effects: tuple[str, ...] = static()
    code: OwnCode | None = static(default=None, kw_only=True)

    def own_code(self) -> list[Callable[[Array, Array, PyTree], PyTree]]:
        """Functions of the parameters, effects and subject that run all of the user's code."""
        return []

    def as_it_is_now(self, example: PyTree = None) -> Self:
        """The density, marked with what the user's code in it computes at this moment."""
        if not self.own_code():
            return self
        example = self.code.example if self.code and example is None else example
        shapes = (jax.ShapeDtypeStruct((len(x),), float) for x in (self.layout.names, self.effects))
        structure = Static(self)

        def run(arrays: list[Array], *inputs: PyTree) -> PyTree:
            return [each(*inputs) for each in structure.combine(arrays).own_code()]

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

    @property
    def walled(self) -> bool:
        """Whether its integrands are; and likewise `steady`."""
        return False

    @property
    def steady(self) -> bool:
        return False

    def capacity(self, subjects: Subject) -> tuple[int, int]:
        """The least `TimeRule.capacity` for a cohort."""
        raise NotImplementedError

    def prepare(self, subjects: PyTree, rule: TimeRule) -> PyTree:
        """A design for each subject of a cohort. It runs on NumPy or on traced arrays."""
        raise NotImplementedError

    def integrand(self, params: Array, design: PyTree) -> Integrand:
        raise NotImplementedError

    def log_density(self, params: Array, effects: Array, design: PyTree) -> Array:
        return self.integrand(params, design)(effects)

    def in_lanes(self, params: Array, designs: PyTree) -> "Lanes | None":
        """A chunk of subjects in the form that the fast integrator takes, if the model has it."""
        return None

    def rows(self, subjects: Subject) -> list[tuple[float, Subject]]:
        """The signed integrals whose logs add up to the subjects' log-likelihoods."""
        return [(1.0, subjects)]


class Closure(Integrand):
    """An integrand given by a plain function of the parameters, the effects and the data."""

    function: Callable[[Array, Array, PyTree], Array]
    params: Array
    design: PyTree

    def __call__(self, z: Array) -> Array:
        return self.function(self.params, z, self.design)
