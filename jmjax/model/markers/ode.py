"""A marker that observes the state of a differential equation.

Time is cut into segments at the doses, and wherever else the equation changes. The state is carried
along a grid on those, and any other time is one more step from the grid's last point before it. An
affine equation needs only one step in a segment, and that is exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.model.events.timegrid import FINEST_TIME, TimeRule
from jmjax.model.markers.marker import HISTORY, Values, Visits
from jmjax.model.markers.nonlinear import CurvedMarker
from jmjax.model.markers.trajectory import Context, Trajectory, solver_levels
from jmjax.model.subject import Covariates, Subject, dose_name
from jmjax.numerics.arrays import Array, EffectVector, Number, ParameterVector, Scalar, Times
from jmjax.numerics.backend import take
from jmjax.numerics.ode_steps import Entries, affine_step, is_affine_field, rosenbrock_step
from jmjax.numerics.record import static

STEPS, STEPS_AFTER_A_DOSE = 8, 5  # in a segment, at the first level of the rule over time
MOST_STATES = 12
FLAT_RANGE = 0.01  # of a marker, as a share of its size


class _Past(NamedTuple):
    covariates: Covariates
    levels: Array | None  # see `solver_levels`


@dataclass(frozen=True)
class _Integrated(Trajectory):
    """Its area is one more entry of the state."""

    since_zero: Callable[[Times], Times]

    def area(self, start: Number | Times, stop: Number | Times) -> Times:
        ends = self.since_zero(jnp.stack(jnp.broadcast_arrays(start, stop)))
        return ends[1] - ends[0]


class SolvedMarker(CurvedMarker):
    """Its `curve` is what is observed, as a function of the state."""

    field: Callable[[Scalar, Array, Any], Any] = static(kw_only=True)
    initial: Callable[[Any], Any] = static(kw_only=True)
    doses: tuple[tuple[str, int], ...] = static(kw_only=True)

    @property
    def has_solver(self) -> bool:
        return True

    def with_past(
        self, values: Values, covariates: Covariates, levels: Array | None = None
    ) -> Values:
        return {**values, HISTORY: _Past(covariates, levels)}  # type: ignore[dict-item]

    def prepare(self, subjects: Subject, rule: TimeRule) -> Visits:
        visits, levels = super().prepare(subjects, rule), solver_levels(rule, subjects.stop)
        return visits._replace(
            values=dict(self.with_past(visits.values, subjects.covariates, levels))
        )

    def kinks(self, covariates: Covariates, span: Array) -> list[Array]:
        for column, _ in self.doses:
            if dose_name(column) not in covariates.steps:
                raise ValueError(
                    f"{self.name!r} follows the doses in {column!r}, which a population has none "
                    "of. Forecast new subjects with doses=, or simulate a Design that gives them."
                )
        doses = (covariates.steps[dose_name(column)].changes for column, _ in self.doses)
        return [*super().kinks(covariates, span), *doses]

    def trajectory(
        self, params: ParameterVector, b: EffectVector, context: Context, index: int
    ) -> Trajectory:
        past = _Past(context.covariates, context.levels)

        def since_zero(t: Times) -> Times:
            times = jnp.ravel(t).astype(params.dtype)
            return self._solved(params, b, times, past, "area").reshape(jnp.shape(t))

        return _Integrated(
            **vars(super().trajectory(params, b, context, index)), since_zero=since_zero
        )

    def level(
        self,
        params: ParameterVector,
        b: EffectVector,
        t: Times,
        values: Values,
        slope: bool = False,
    ) -> Times:
        past: Any = values[HISTORY]
        return self._solved(params, b, t, past, "slope" if slope else "value")

    def solver_error(
        self,
        params: ParameterVector,
        b: EffectVector,
        t: Times,
        covariates: Covariates,
        until: Number,
    ) -> Scalar:
        def solved(check: Scalar) -> Times:
            levels = jnp.full(FINEST_TIME + 3, check)
            return self._solved(params, b, t, _Past(covariates, levels), "value")

        value, check = jax.vmap(solved)(jnp.arange(2, dtype=t.dtype))
        read = (t <= until) & jnp.isfinite(value)  # whatever uses the others refuses them
        gap, high, low = (
            jnp.max(x, where=read, initial=-jnp.inf) for x in (abs(value - check), value, -value)
        )
        # A marker that hardly moves is judged by its size.
        share = gap / (high + low + FLAT_RANGE * jnp.maximum(high, low))
        return jnp.where(gap <= 0, 0, jnp.fmin(share, 1))

    def _start(self, own: Any, dtype: np.dtype) -> Entries:
        state = jnp.atleast_1d(jnp.asarray(self.initial(own), dtype))
        if state.ndim > 1 or not 0 < len(state) <= MOST_STATES:
            raise ValueError(
                f"The initial state of {self.name!r} must be a vector of 1 to {MOST_STATES} "
                f"numbers, not of shape {state.shape}."
            )
        if outside := [k for _, k in self.doses if k >= len(state)]:
            raise ValueError(f"doses= names entry {outside[0]}, but the state has {len(state)}.")
        return list(state)

    def _observed(self, state: Entries, own: Any) -> Scalar:
        return jnp.asarray(self.curve(jnp.stack(state), own), state[0].dtype).reshape(())

    def _slopes(self, own: Any, area: bool, t: Scalar, state: Entries) -> Entries:
        state = state[: len(state) - area]
        found = jnp.atleast_1d(jnp.asarray(self.field(t, jnp.stack(state), own), t.dtype))
        if found.shape != (len(state),):
            raise ValueError(
                f"The field of {self.name!r} must give a slope for each of the state's "
                f"{len(state)} entries, not an array of shape {found.shape}."
            )
        return [*found, *([self._observed(state, own)] if area else [])]

    def _solved(
        self, params: ParameterVector, b: EffectVector, t: Times, past: _Past, what: str
    ) -> Times:
        """The "value", the "slope", or the "area" since time 0."""
        covariates, area, end = past.covariates, what == "area", jnp.max(t, initial=0)
        cuts = jnp.concatenate([t[:0], *self.kinks(covariates, t)]).astype(t.dtype)
        cuts = jnp.sort(jnp.clip(cuts, 0, end))
        # A covariate holds up to and including its change, so a segment has those at its end.
        edges = jnp.concatenate([jnp.zeros(1, t.dtype), cuts, end[None]])
        values = covariates.at(edges[1:])
        moving = {name: values[name] for name in self.covariates if name in covariates.steps}
        steady = {name: values[name][0] for name in self.covariates if name not in moving}

        def own(segment: Any) -> Any:
            return self.individual_parameters(params, b, steady | take(moving, segment))

        first = [*self._start(own(0), t.dtype), *[edges[0]] * area]
        # Outside a fit nothing refines the steps, so they are the finest that a fit would try.
        level = FINEST_TIME if past.levels is None else len(past.levels) - 3
        check = 0 if past.levels is None else past.levels[0]
        if is_affine_field(partial(self._slopes, own(0), area), end, first):
            count, method = 1, partial(affine_step, check=check, level=level)
        else:
            count = math.ceil((STEPS_AFTER_A_DOSE if self.doses else STEPS) * 1.5**level)
            method = partial(rosenbrock_step, check=check)
        # The steps start short, as whatever changes quickly does so early.
        shares = ((np.arange(count) / count) ** 1.5).astype(t.dtype)
        grid = (edges[:-1, None] + jnp.diff(edges)[:, None] * shares).ravel()
        added = self._added(values, len(first), len(edges) - 1, count, t.dtype)

        def moved(k: Any, state: Entries, to: Scalar) -> Entries:
            return method(
                partial(self._slopes, own(k // count), area), grid[k], state, to - grid[k]
            )

        def onward(state: Entries, k: Array) -> tuple[Entries, Entries]:
            return (jax.tree.map(jnp.add, moved(k, state, grid[k + 1]), take(added, k + 1)),) * 2

        def at(t: Scalar) -> Scalar:
            k = jnp.sum(grid[1:] < t) if len(grid) > 1 else 0
            state, here = moved(k, take(states, k), t), own(k // count)
            if what != "slope":
                return state[-1] if area else self._observed(state, here)
            slopes = self._slopes(here, False, t, state)
            return jax.jvp(partial(self._observed, own=here), (state,), (slopes,))[1]

        states = [x[None] for x in first]
        if len(grid) > 1:
            later = jax.lax.scan(onward, first, np.arange(len(grid) - 1))[1]
            states = [jnp.concatenate(each) for each in zip(states, later, strict=True)]
        return jax.vmap(at)(t)

    def _added(
        self, values: Values, size: int, segments: int, count: int, dtype: np.dtype
    ) -> list[Float[Array, " grid"]]:
        """To each entry of the state, at each point of the grid. `values` has each segment's total
        of the doses so far."""
        added: list[Any] = [jnp.zeros((), dtype)] * size
        for column, entry in self.doses:
            added[entry] += jnp.diff(values[dose_name(column)], prepend=0).astype(dtype)
        return [
            jnp.pad(jnp.broadcast_to(x, segments)[:, None], ((0, 0), (0, count - 1))).ravel()
            for x in added
        ]
