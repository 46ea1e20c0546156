"""The log posterior of the parameters, with the effects integrated out by a rule held fixed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.model.mixture import Mixture
from jmjax.model.parameters.coordinates import Coordinates
from jmjax.model.parameters.log_prior import LogPrior
from jmjax.model.parameters.penalties import Penalties
from jmjax.numerics.arrays import Array, Levels, Number, ParameterVector
from jmjax.numerics.backend import TRACED, Compiled, concatenate, take
from jmjax.numerics.record import Record, static
from jmjax.passes.kernel import (
    Batch,
    Task,
    grow,
    schedule_chunks,
    score_rows,
    sweep_kernel,
    value_rows,
)
from jmjax.passes.objective import Objective
from jmjax.passes.over_classes import over_classes
from jmjax.passes.rows import Rows

SURE = 8  # times a surrogate's typical error: more than it makes in the odds between two draws


def ceiling(u: Array) -> Array:
    """A log density with long tails, well above a standard normal's. Where a likelihood flattens
    out, as with few events, a surrogate's quadratic would otherwise rise without end."""
    size = max(len(u), 10)
    return 3 - 0.4 * size * jnp.log1p(u @ u / size)


def _merged(objective: Objective, factors: Array | float) -> Iterator[Batch]:
    """Batches of one shape as a single one, with only the rows that count. Its size is a multiple
    of theirs, so that samples of several sizes share a compilation."""
    shapes: dict[Any, list[Batch]] = {}
    for batch in objective.batches:
        batch = batch._replace(prepared=objective.for_kernel(batch))
        shapes.setdefault(tuple(x.shape for x in jax.tree.leaves(batch.prepared)), []).append(batch)
    counted = np.broadcast_to(factors, len(objective.rows.weight)) != 0
    for first, *others in shapes.values():
        if not others or objective.backend is TRACED:
            yield from (first, *others)
            continue
        parts, counted[first.rows.start] = [], True  # so that it is never empty
        for batch in (first, *others):
            own = np.flatnonzero(counted[batch.rows])
            parts.append((own + batch.rows.start, take(jax.device_get(batch.prepared), own)))
        rows, prepared = concatenate(parts)
        size = len(rows) + -len(rows) % first.size
        yield Batch(jax.tree.map(partial(grow, size=size), prepared), rows, size, first.chunk)


class Target(Record):
    """A function of whitened coordinates u, where the free coordinates are centre + root u."""

    structure: Any = static()
    arrays: list[Array]
    # For each shape of batch: what is prepared, the modes, the schedule, the rows, and their design
    # for the membership of latent classes.
    batches: list[tuple[Any, Array, Array, Rows, Array | None]]
    coordinates: Coordinates
    prior: LogPrior
    penalties: Penalties
    centre: Array
    root: Array
    classes: Mixture | None
    # Of a surrogate: (1, u)' correction (1, u) / 2 is added.
    correction: Array | None = None
    top: Array | None = None  # and it is kept under a `ceiling` that falls from this value
    error: Number = np.inf  # of its log density at a typical draw, if that can be relied on
    rough: "Target | None" = None  # a surrogate, to propose moves with

    @classmethod
    def around(
        cls,
        objective: Objective,
        levels: Levels,
        modes: Array,
        centre: Array,
        root: Array,
        factors: Array | float = 1.0,
    ) -> "Target":
        """Each row counts `factors` times. One at level -1 must have the factor 0."""
        xp, problem = objective.xp, objective.problem
        every = objective.rows._replace(weight=objective.rows.weight * factors)
        batches = []
        for batch in _merged(objective, factors):
            schedule, order = schedule_chunks(batch, levels, objective.costly(modes))
            spare = -(-batch.size // batch.chunk) - len(schedule)
            rows, design = take(take((every, objective.membership), batch.rows), order)
            room = (0, (len(schedule) + spare) * batch.chunk - len(order))
            parts = (
                batch.prepared,
                xp.pad(modes[batch.rows], ((0, batch.size - len(order)), (0, 0))),
                xp.pad(schedule, ((0, spare), (0, 0)), constant_values=-1),
                Rows(*(xp.pad(x, room) for x in rows)),
                None if design is None else xp.pad(design, (room, (0, 0))),
            )
            batches.append(parts)
        assert problem.prior is not None
        held = objective.structure, objective.arrays, batches, problem.coordinates, problem.prior
        return objective.place(cls(*held, problem.penalties, centre, root, problem.density.classes))

    def largest_error(self, points: Float[Array, "points coordinates"], values: Array) -> Array:
        """Of a surrogate, in the log odds between some points at which it has these values.

        What a quadratic has left grows with the cube of the distance from the mode. To that is
        added whatever the ceiling has taken off.
        """
        top = np.inf if self.top is None else self.top
        below = jnp.minimum(values - top - jax.vmap(ceiling)(points), 0)
        taken_off = jnp.max(-jnp.log(-jnp.expm1(2 * below)) / 2)
        return SURE * self.error * jnp.max(jnp.mean(points**2, 1), initial=1) ** 1.5 + taken_off

    def log_likelihood(self, params: ParameterVector, task: Task) -> tuple[Array, Array]:
        """At a rooted vector, with its gradient in that if the task gives one."""

        def batch(parts: Any) -> Array:
            prepared, guesses, schedule, rows, design = parts

            def run(params: ParameterVector, guesses: Array) -> Array:
                found, _ = sweep_kernel.nested(
                    task, self.structure, self.arrays, prepared, params, guesses, schedule
                )
                return found.reshape(len(rows.weight), -1)

            if self.classes is None:
                found = run(params, guesses)
            else:
                found = over_classes(self.classes, TRACED, run, params, guesses, design)
            return rows.total(found[:, : 1 + len(params)])

        totals = [batch(parts) for parts in self.batches]
        total = sum(totals[1:], totals[0])
        return total[0], total[1:]

    def __call__(self, u: Array) -> Array:
        @jax.custom_jvp
        def likelihood(params: ParameterVector) -> Array:
            return self.log_likelihood(params, value_rows)[0]

        @likelihood.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, gradient = self.log_likelihood(*primals, score_rows)
            return value, gradient @ tangents[0]

        free = self.centre + self.root @ u
        params = self.coordinates.natural(free)
        value = likelihood(self.coordinates.rooted(free)) + self.prior(free) + 0 * jnp.sum(params)
        value -= self.penalties.value(params, free)
        if self.correction is not None:
            value += jnp.append(1, u) @ self.correction @ jnp.append(1, u) / 2
        if self.top is not None:
            value = -jnp.logaddexp(-2 * value, -2 * (self.top + ceiling(u))) / 2
        return jnp.where(jnp.isnan(value), -np.inf, value)


with_slope = Compiled(jax.value_and_grad(lambda u, target: target(u)))
