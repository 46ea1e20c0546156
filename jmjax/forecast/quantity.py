"""What can be averaged: a function of one subject's effects.

A new quantity defines `of_effects`. If it depends only on predictors that are linear in the
effects, it may also define `in_chunks`, and its average then compiles nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float, Int

from jmjax.forecast.cases import Case
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.events.rates import OfEffects
from jmjax.model.joint import Joint
from jmjax.model.structure import Sums
from jmjax.numerics.arrays import Array, EffectVector, Index, Key, ParameterVector, PyTree
from jmjax.numerics.record import Record


class Reading(NamedTuple):
    value: OfEffects
    # The sums of the effects that it reads, if a history may not have read them all.
    sums: Callable[[EffectVector], Sums] | None = None


class AtPoints(NamedTuple):
    """Some values at each point of a rule. If the rule is a product, and the values are hazards,
    each is a factor for the point's first coordinates times one for the rest."""

    first: Float[Array, "values rows first"]
    rest: Float[Array, "values rows rest"] | None = None

    def each(self) -> Float[Array, "values rows points"]:
        if self.rest is None:
            return self.first
        return (self.first[..., None] * self.rest[:, :, None]).reshape(*self.first.shape[:2], -1)

    def sums(self, shares: Float[Array, "rows sums values"]) -> Float[Array, "rows sums points"]:
        if self.rest is None:
            return shares @ self.first.swapaxes(0, 1)
        left = shares[:, :, None] * self.first.transpose(1, 2, 0)[:, None]
        found = left.reshape(len(left), -1, len(self.first)) @ self.rest.swapaxes(0, 1)
        return found.reshape(*shares.shape[:2], -1)


class LinearForm(NamedTuple):
    """A quantity for a chunk of subjects. A row is one of them under one vector of parameters."""

    # From a rooted vector, to the predictors' offset [predictors, subjects] and their loadings.
    predictors: Callable[[ParameterVector], tuple[Array, Array]]
    # From their values, the rows' subjects and the points' weights, to the means [rows, ...].
    mean: Callable[[AtPoints, Int[Array, " rows"], Float[Array, "rows points"]], Array]
    width: int  # about how many numbers that makes for each point
    # If the predictors are log hazards, their weights over time. The values are then the products
    # of those and the hazards.
    weight: Float[Array, "predictors subjects"] | None = None
    guide: "LinearForm | None" = None  # whose hazards choose a rule's axes in place of these


class Quantity(Record):
    def of_effects(self, joint: Joint, params: ParameterVector, case: Case) -> Reading:
        raise NotImplementedError

    def drawn(
        self, joint: Joint, params: ParameterVector, case: Case, b: EffectVector, key: Key
    ) -> PyTree:
        """Its value at effects that were drawn. The key is for any further draws."""
        return self.of_effects(joint, params, case).value(b)

    def last_times(self, cases: Case) -> Float[Array, " cases"]:
        """How far it reads each subject's trajectories."""
        return cases.landmark

    def is_linear(self, joint: Joint) -> bool:
        """Whether it defines `in_chunks` for this model."""
        return False

    def in_chunks(self, joint: Joint, cases: Case) -> LinearForm:
        raise NotImplementedError

    @property
    def is_probability(self) -> bool:
        """If so it is bounded, but may drop from 1 to 0 within a short stretch of the effects."""
        return False


class Question(NamedTuple):
    joint: Joint
    quantity: Quantity | None  # None where only the history is read
    quadrature: Quadrature | None  # None for those who have no history
    level: Index
