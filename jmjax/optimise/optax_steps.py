"""Climbing the likelihood with any optax optimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.events.timegrid import TimeRule
from jmjax.numerics.arrays import Array, FreeMatrix, Levels, PyTree
from jmjax.numerics.backend import Compiled, all_digits
from jmjax.numerics.keys import check_key
from jmjax.numerics.linalg import inverse_root
from jmjax.numerics.static import Static, arrays_of
from jmjax.optimise.ascent import (
    Ascent,
    Progress,
    guarded,
    record,
    rough_inverse,
    visit,
    within_reach,
)
from jmjax.passes.objective import Objective
from jmjax.passes.traced import Traced


class OptaxOptimiser(Protocol):
    """What `optax.adam(0.1)` and its like return."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


def refuse_lasso(objective: Objective) -> None:
    if objective.problem.penalties.lasso is not None:
        raise ValueError(
            "Only the default optimiser or BFGS can solve a lasso. Leave out optimizer=."
        )


def _update(
    optimizer: Any,
    rule: TimeRule,
    static: Static,
    arrays: list[Array],
    state: Any,
    u: Array,
    value: Array,
    slope: Array,
) -> tuple[Array, Any]:
    """One move. The problem is an argument, so that a fit's rounds share one compilation."""
    import optax

    problem, quadrature, origin, scale, levels = static.combine(arrays)

    def loss_and_slope(u: Array) -> tuple[Array, Array]:
        """For an optimiser that searches along a line; the others never trace it."""
        objective = Traced(problem, quadrature, rule)
        point = visit(objective, origin.free + scale @ u, levels, origin.modes)
        return (origin.value - point.value) / problem.size, -point.gradient @ scale / problem.size

    loss = jax.custom_jvp(lambda u: loss_and_slope(u)[0])

    @loss.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        value, slope = loss_and_slope(*primals)
        return value, slope @ tangents[0]

    return optax.with_extra_args_support(optimizer).update(
        slope, state, u, value=value, grad=slope, value_fn=loss
    )


@dataclass(frozen=True)
class Optax:
    """The optimiser minimises minus the mean log-likelihood, in coordinates where its curvature is
    about 1. So a learning rate means the same for every model and in any units."""

    optimizer: Any

    @cached_property
    def _kernel(self) -> Compiled:
        return Compiled(partial(_update, self.optimizer), static_argnums=(0, 1))

    def __call__(
        self,
        objective: Objective,
        ascent: Ascent,
        levels: Levels,
        reference: FreeMatrix,
        tolerance: Array,
        progress: Progress | None,
    ) -> Ascent:
        refuse_lasso(objective)
        backend, xp, size = objective.backend, objective.xp, objective.problem.size
        origin = ascent.point
        root = inverse_root(guarded(objective, origin, reference))
        scale = root * size**0.5
        inverse = ascent.inverse

        fixed = objective.problem, objective.quadrature, origin, scale, levels
        update = partial(self._kernel.on(backend), objective.rule, Static(fixed), arrays_of(fixed))

        def distance(ascent: Ascent) -> Array:
            return ascent.point.gradient @ inverse @ ascent.point.gradient

        def step(state: tuple[Ascent, Array, Any]) -> tuple[Ascent, Array, Any]:
            ascent, u, memory = state
            old = ascent.point
            if progress is not None:
                progress(int(ascent.steps), float(old.value), float(distance(ascent)))
            move, memory = update(
                memory, u, (origin.value - old.value) / size, -old.gradient @ scale / size
            )
            u = u + xp.asarray(move) * within_reach(objective, scale @ xp.asarray(move))
            new = visit(objective, origin.free + scale @ u, levels, old.modes)
            ascent = backend.cond(
                xp.isfinite(new.value + xp.sum(new.outer)),
                lambda: record(objective, ascent, new, inverse),
                lambda: ascent._replace(stalled=xp.asarray(True)),
            )
            return ascent, u, memory

        def going(state: tuple[Ascent, Array, Any]) -> Array:
            ascent = state[0]
            more = (ascent.steps + 1 < len(ascent.history)) & ~ascent.stalled
            return more & (distance(ascent) > xp.maximum(tolerance, 2e-5))

        u = np.zeros(len(root), objective.dtype)
        first = ascent._replace(stalled=xp.asarray(False)), u, self.optimizer.init(u)
        ascent = backend.while_loop(going, step, first)[0]
        return ascent._replace(inverse=rough_inverse(objective, ascent.point, reference))


def characteristic_moves(optimizer: Any) -> Array:
    """Numbers that tell optimisers apart, as all of optax's are of one class.

    They are the sizes of its moves on a bowl whose bottom wanders, over a fit's most steps. For a
    `StochasticGradient`, its settings come first.
    """
    if optimizer in (None, "bfgs"):  # which find the same maximum
        return np.zeros(0)
    if not hasattr(optimizer, "update"):
        words = np.asarray(jax.random.key_data(check_key(optimizer.key, default=True)))
        own = (
            optimizer.batch_size or 0,
            optimizer.draws,
            optimizer.precondition,
            optimizer.tolerance,
        )
        finish = len(optimizer.finish or ""), optimizer.finish_steps
        return np.hstack(
            [own, finish, words.view(np.uint8), characteristic_moves(optimizer.optimizer)]
        )
    import optax

    def move(state: tuple[Array, Any], step: Array) -> tuple[tuple[Array, Any], Array]:
        def loss(u: Array) -> Array:
            return jnp.sum(jnp.array([0.5, 2.0, 30.0]) * (u - jnp.sin(step + jnp.arange(3))) ** 2)

        # It is put back after each move, so that no rounding error grows.
        u, memory = state
        value, slope = jax.value_and_grad(loss)(u)
        extended = optax.with_extra_args_support(optimizer)
        change, memory = extended.update(slope, memory, u, value=value, grad=slope, value_fn=loss)
        return (u, memory), jnp.abs(change)

    with all_digits(True):
        start = jnp.full(3, 0.3)
        first: tuple[Array, Any] = start, optimizer.init(start)
        _, sizes = jax.lax.scan(move, first, jnp.arange(5000.0))
    return np.cumsum(np.asarray(sizes), 0)[[0, 9, 99, 999, -1]].ravel()
