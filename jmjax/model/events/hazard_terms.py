"""The terms that make up a proportional hazard, as they are once bound to data."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jmjax.model.events.baselines import Baseline, is_linear
from jmjax.model.events.links import Link
from jmjax.model.events.timegrid import Nodes
from jmjax.model.markers.trajectory import Trajectory
from jmjax.model.parameters.layout import Block, Place, read
from jmjax.model.regressors import Regressors
from jmjax.numerics.arrays import Array, ParameterVector, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import Record, static


class Feature(Record):
    """A link on one marker. Transitions that use the same link share one of these."""

    link: Link
    marker: int = static()
    by: Regressors | None
    block: Block = static()  # the link's own parameters
    places: Place = static()  # [transition][column] -> coefficient, or -1
    linear: bool = static()

    @property
    def used(self) -> Array:
        """[transitions + 1]: which have this feature. The last serves the index -1."""
        return np.append(np.max(self.places, 1) >= 0, False)

    def __call__(self, params: ParameterVector, marker: Trajectory, t: Times) -> list[Array]:
        features = self.link(read(self.block, params), marker, t)
        features = features if isinstance(features, list) else [features]
        if self.by is not None:
            features = [x * by for x in features for by in self.by(t, marker.covariates.at(t))]
        if len(features) != len(self.places[0]):
            raise ValueError(
                f"{type(self.link).__name__} returns {len(features)} features, but its labels "
                f"method names {len(self.places[0])}. Return one label for each feature."
            )
        return features


class Frailty(NamedTuple):
    """An effect that is added to some transitions' log hazards."""

    effect: int  # its place among the model's
    # Each transition that has it, with the place of its coefficient, or None if that is 1.
    loadings: tuple[tuple[int, int | None], ...]


class RandomTerms(Record):
    """Terms of one transition whose coefficients are effects."""

    terms: Regressors
    transition: int = static()
    first: int = static()  # where those effects begin among the model's


class Transition(Record):
    terms: Regressors
    places: tuple[int, ...] = static()  # of the terms' coefficients
    offset: Regressors | None  # one column
    baseline: Baseline
    blocks: tuple[Block, ...] = static()  # the baseline's, for each stratum
    strata: Regressors | None  # an indicator for each stratum
    reset: bool = static()
    line: int | None = static(default=None)  # the first of a Cox baseline's, among the `Jumps`
    # That baseline is the hazard where the terms of the coefficients at these places are `typical`.
    centred: tuple[int, ...] = static(default=())
    typical: Array | None = None

    def columns(self, nodes: Nodes, values: Any) -> Array:
        xp = namespace(nodes, self)
        parts = [terms(nodes.time, values) for terms in (self.terms, self.offset) if terms]
        if self.typical is not None:
            parts.append(xp.tensordot(-self.typical, xp.ones_like(nodes.time), 0))
        elif is_linear(self.baseline):
            basis = self.baseline.basis(nodes.clock)
            parts += [basis * stratum for stratum in self.indicators(nodes.time, values)]
        return xp.concatenate([xp.zeros((0, *nodes.time.shape), nodes.time.dtype), *parts])

    def indicators(self, t: Times, values: Any) -> Array | list[int]:
        """One for each stratum. A stratum that the fit never saw has no baseline, so gets `nan`."""
        if self.strata is None:
            return [1]
        found = self.strata(t, values)
        return namespace(found).where(found.sum(0) > 0, found, np.nan)


def own_columns(
    transitions: dict[int, Transition], nodes: Nodes, values: Any
) -> Float[Array, "columns *subjects nodes"]:
    """At each node, its own transition's. NumPy can leave out the others'."""
    xp, shape = namespace(nodes, values, transitions), nodes.time.shape
    own = {k: nodes.transition == k for k in transitions}
    picks = xp is np and len(own) > 1

    def block(k: int) -> Array:
        inputs = nodes, values
        if picks:
            inputs = jax.tree.map(lambda x: np.broadcast_to(x, shape)[own[k]], inputs)
        return transitions[k].columns(*inputs)

    blocks = {k: block(k) for k in own}
    columns = xp.zeros((max(map(len, blocks.values())), *shape), nodes.time.dtype)
    for k, found in blocks.items():
        if picks:
            for column, x in zip(columns, found, strict=False):
                column[own[k]] = x
        else:
            columns = xp.where(own[k], xp.concatenate([found, columns[len(found) :]]), columns)
    return columns
