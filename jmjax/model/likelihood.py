"""A user's whole log density, as a model with that one part."""

from collections.abc import Callable

import jax.numpy as jnp

from jmjax.model.density import Density
from jmjax.model.events import timegrid
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.parameters.layout import Block, read
from jmjax.model.part import Part, Room
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import EffectVector, ParameterVector, PyTree, Scalar
from jmjax.numerics.record import static


class OwnFunction(Part):
    function: Callable[..., Scalar] = static()
    block: Block = static()
    safe: Scalar
    discrete: tuple[str, ...] = static()  # the variables whose values end the vector

    def prepare(self, subjects: PyTree, rule: TimeRule) -> PyTree:
        if not isinstance(subjects, Subject):
            return subjects
        return timegrid.with_rule(subjects, subjects.stop[..., :0], rule, self.safe)

    def log_density(self, params: ParameterVector, b: EffectVector, prepared: PyTree) -> Scalar:
        last = enumerate(self.discrete, -len(self.discrete))
        values = {name: jnp.round(params[k]).astype(jnp.int32) for k, name in last}
        value = jnp.asarray(self.function(read(self.block, params), b, prepared, **values))
        if value.shape:
            raise ValueError(
                f"log_density must return one number for one subject, not shape {value.shape}. "
                "Sum over the visits, leaving out those that subject.observed marks as padding."
            )
        return value

    def room(self, subjects: Subject) -> Room:
        return subjects.stop.shape[-1], 0

    @property
    def has_own_code(self) -> bool:
        return True


class OwnDensity(Density):
    part: OwnFunction

    def own_parts(self) -> tuple[Part, ...]:
        return (self.part,)
