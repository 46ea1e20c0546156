"""Climbing the likelihood with any optax optimiser."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.infer.ascent import Climb, Report, guarded, record, rough_inverse, visit, within_reach
from jmjax.infer.objective import Objective
from jmjax.numerics.backend import TRACED, Array
from jmjax.numerics.linalg import inverse_root


def refuse_lasso(objective: Objective) -> None:
    if objective.problem.penalties.lasso is not None:
        raise ValueError("Only the default optimiser can solve a lasso. Leave out optimizer=.")


@dataclass(frozen=True)
class Optax:
    """The optimiser minimises minus the mean log-likelihood, in coordinates where its curvature is
    about 1. So a learning rate means the same for every model and in any units."""

    optimizer: Any

    def __call__(
        self,
        objective: Objective,
        climb: Climb,
        levels: Array,
        reference: Array,
        tolerance: Array,
        report: Report | None,
    ) -> Climb:
        import optax

        refuse_lasso(objective)
        backend, xp, size = objective.backend, objective.xp, objective.problem.size
        optimizer = optax.with_extra_args_support(self.optimizer)
        origin = climb.point
        root = inverse_root(guarded(objective, origin, reference))
        scale = root * size**0.5
        inverse = climb.inverse

        def loss_and_slope(u: Array) -> tuple[Array, Array]:
            """For an optimiser that searches along a line; the others never trace it."""
            problem, free = jax.tree.map(jnp.asarray, (objective.problem, origin.free + scale @ u))
            traced = Objective(problem, objective.ladder, TRACED, objective.rule)
            point = visit(traced, free, jnp.asarray(levels), jnp.asarray(origin.modes))
            return (origin.value - point.value) / size, -point.gradient @ scale / size

        loss = jax.custom_jvp(lambda u: loss_and_slope(u)[0])
        loss.defjvp(
            lambda u, du: (lambda value, slope: (value, slope @ du[0]))(*loss_and_slope(*u))
        )

        @jax.jit
        def update(state: Any, u: Array, value: Array, slope: Array) -> tuple[Array, Any]:
            return optimizer.update(slope, state, u, value=value, grad=slope, value_fn=loss)

        def distance(climb: Climb) -> Array:
            return climb.point.gradient @ inverse @ climb.point.gradient

        def step(state: tuple[Climb, Array, Any]) -> tuple[Climb, Array, Any]:
            climb, u, memory = state
            old = climb.point
            if report is not None:
                report(int(climb.steps), float(old.value), float(distance(climb)))
            move, memory = update(
                memory, u, (origin.value - old.value) / size, -old.gradient @ scale / size
            )
            u = u + xp.asarray(move) * within_reach(objective, scale @ xp.asarray(move))
            new = visit(objective, origin.free + scale @ u, levels, old.modes)
            climb = backend.cond(
                xp.isfinite(new.value + xp.sum(new.outer)),
                lambda: record(objective, climb, new, inverse),
                lambda: climb._replace(stalled=xp.asarray(True)),
            )
            return climb, u, memory

        def going(state: tuple[Climb, Array, Any]) -> Array:
            climb = state[0]
            more = (climb.steps + 1 < len(climb.history)) & ~climb.stalled
            return more & (distance(climb) > xp.maximum(tolerance, 2e-5))

        u = np.zeros(len(root), objective.dtype)
        first = climb._replace(stalled=xp.asarray(False)), u, optimizer.init(u)
        climb = backend.while_loop(going, step, first)[0]
        return climb._replace(inverse=rough_inverse(objective, climb.point, reference))
