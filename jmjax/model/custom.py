"""A user's own log density, behind the same interface as the built-in models."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmjax.model import timegrid
from jmjax.model.density import Closure, Density, Integrand, TimeRule
from jmjax.model.parameters import Block, read
from jmjax.model.subject import Subject
from jmjax.numerics.backend import Array, PyTree, namespace
from jmjax.numerics.record import static


class Custom(Density):
    function: Callable[[dict[str, Array], Array, Any], Array] = static()
    block: Block = static()
    safe: Array

    def __call__(self, params: Array, effects: Array, subject: PyTree) -> Array:
        value = jnp.asarray(self.function(read(self.block, params), effects, subject))
        if value.shape:
            raise ValueError(
                f"log_density must return one number for one subject, not shape {value.shape}. "
                "Sum over the visits, leaving out those that subject.observed marks as padding."
            )
        return value

    def own_code(self) -> list[Callable[[Array, Array, PyTree], PyTree]]:
        return [lambda params, b, subject: self(params, b, self.prepare(subject, TimeRule()))]

    def capacity(self, subjects: Subject) -> tuple[int, int]:
        return subjects.stop.shape[-1], 0

    def prepare(self, subjects: PyTree, rule: TimeRule) -> PyTree:
        if not isinstance(subjects, Subject):
            return subjects
        xp = namespace(subjects)
        start, stop = subjects.start, subjects.stop
        # Nothing is known of the integrand, so crowd the nodes towards 0, where it may be singular.
        kind = xp.where(stop > start, xp.where(start >= 0, 0, 1), -1)
        clocks = timegrid.Clocks(None, np.array([True, False, False]), None)
        spells = timegrid.Panels(start, stop, 0 * start, kind)
        nodes = timegrid.spread(spells, clocks, 15, rule, self.safe)
        return subjects._replace(nodes=nodes.time, weights=nodes.weight)

    def integrand(self, params: Array, design: PyTree) -> Integrand:
        return Closure(self, params, design)
