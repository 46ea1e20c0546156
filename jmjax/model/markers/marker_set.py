"""A model's markers together: the parts that they make, their trajectories and their draws."""

from collections.abc import Collection
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.model.events import timegrid
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.markers.correlated import CorrelatedErrors
from jmjax.model.markers.gaussian import GaussianMarkers
from jmjax.model.markers.linear import LinearMarker
from jmjax.model.markers.marker import BoundMarker, Predicted, Values
from jmjax.model.markers.serial import SerialMarker, drawn_process
from jmjax.model.markers.trajectory import Context, Trajectories, solver_levels
from jmjax.model.parameters.layout import Place
from jmjax.model.part import Part
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, EffectVector, Key, Number, ParameterVector, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import cholesky
from jmjax.numerics.record import Record, static

# Of a marker's range. What is measured is the error of a check, which is of a lower order.
SOLVER_TOLERANCE = 2e-3
SOLVER_TIMES = 32  # at which that is measured


class Markers(Record):
    members: tuple[BoundMarker, ...]
    correlation: Place = static()  # of the Gaussian markers' errors; () for none
    dimension: int = static()  # of the model's effects

    @property
    def _gaussian(self) -> tuple[BoundMarker, ...]:
        return tuple(marker for marker in self.members if marker.is_plain_gaussian)

    @property
    def linkable(self) -> tuple[BoundMarker, ...]:
        """All that has a trajectory: the markers, then the predictors of their other parameters."""
        return (*self.members, *(other for marker in self.members for other in marker.others))

    @property
    def has_solver(self) -> bool:
        return any(marker.has_solver for marker in self.members)

    def parts(self) -> tuple[Part, ...]:
        """One part for each marker, but for those that are correlated or have a closed form."""
        together: tuple[BoundMarker, ...]
        together = linear = tuple(m for m in self._gaussian if isinstance(m, LinearMarker))
        shared: Part = GaussianMarkers(linear, self.correlation, self.dimension)
        if self.correlation and len(linear) < len(self._gaussian):
            together, shared = self._gaussian, CorrelatedErrors(self._gaussian, self.correlation)
        apart = tuple(self.alone(marker) for marker in self.members if marker not in together)
        return (shared, *apart) if together else apart

    def alone(self, marker: BoundMarker) -> Part:
        is_serial = isinstance(marker, LinearMarker) and marker.serial
        return SerialMarker(cast(LinearMarker, marker), self.dimension) if is_serial else marker

    def context(
        self,
        covariates: Covariates,
        span: Array,
        unit: tuple[Array, Array],
        read: Collection[int],
        rule: TimeRule,
    ) -> Context:
        """Kinks are found only for the markers whose trajectories will be `read`."""
        xp = namespace(covariates, span, self)
        kinks = tuple(
            timegrid.join(marker.kinks(covariates, span) if k in read else [], span)
            for k, marker in enumerate(self.linkable)
        )
        levels = solver_levels(rule, span) if self.has_solver else None
        return Context(covariates, kinks, (xp.asarray(unit[0]), xp.asarray(unit[1])), levels)

    def trajectories(
        self, params: ParameterVector, b: EffectVector, context: Context
    ) -> Trajectories:
        found = {m.name: m.trajectory(params, b, context, k) for k, m in enumerate(self.linkable)}
        return Trajectories(found, context)

    def predicted(
        self,
        params: ParameterVector,
        b: EffectVector,
        t: Times,
        values: Values,
        covariates: Covariates,
        known: bool = True,
    ) -> list[Predicted]:
        return [
            x.predicted(params, b, t, x.with_past(values, covariates), known) for x in self.members
        ]

    def solver_errors(
        self,
        params: ParameterVector,
        b: EffectVector,
        t: Times,
        covariates: Covariates,
        until: Number = np.inf,
    ) -> Float[Array, " markers"]:
        """At these times and evenly before the last, as far as `until`."""
        even = np.linspace(0, 1, SOLVER_TIMES, dtype=t.dtype) * jnp.minimum(jnp.max(t), until)
        t = jnp.concatenate([t, even])
        return jnp.stack([x.solver_error(params, b, t, covariates, until) for x in self.members])

    def wandering(self, key: Key, predicted: list[Predicted], times: Times) -> list[Predicted]:
        """With a draw of each marker's serial process, if it has one."""
        found = list(predicted)
        for k, (level, own) in enumerate(predicted):
            if self.members[k].serial:
                found[k] = Predicted(
                    level + drawn_process(jax.random.fold_in(key, k), own, times), own
                )
        return found

    def sample(self, key: Key, params: ParameterVector, predicted: list[Predicted]) -> list[Times]:
        """Each marker's measurements around its predictor; they share their visits."""
        keys, predictors = jax.random.split(key, len(self.members) + 1), [x[0] for x in predicted]
        drawn = {
            marker.name: marker.family.sample(key, each.params, each.predictor)
            for marker, key, each in zip(self.members, keys, predicted, strict=False)
        }
        if self.correlation:
            means = dict(zip(drawn, predictors, strict=True))
            lower, _ = cholesky(
                CorrelatedErrors(self._gaussian, self.correlation).covariance(params)
            )
            errors = lower @ jax.random.normal(keys[-1], (len(lower), len(predictors[0])))
            drawn |= {
                m.name: means[m.name] + e for m, e in zip(self._gaussian, errors, strict=True)
            }
        return list(drawn.values())
