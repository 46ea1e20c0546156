"""The log posterior of the parameters, with the effects integrated out by a rule held fixed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.infer.objective import Objective, plan_chunks, score, sweep_kernel
from jmjax.model.coordinates import Coordinates
from jmjax.model.penalties import Penalties
from jmjax.model.priors import LogPrior
from jmjax.numerics.backend import Array
from jmjax.numerics.record import Record, static


class Target(Record):
    """A function of whitened coordinates u, where the free coordinates are centre + root u."""

    structure: Any = static()
    arrays: list[Array]
    # For each shape of slab: the designs, the guesses at the modes, the plans and their weights.
    stacks: tuple[tuple[Any, Array, Array, Array], ...]
    coordinates: Coordinates
    prior: LogPrior
    penalties: Penalties
    centre: Array
    root: Array

    @classmethod
    def around(
        cls, objective: Objective, levels: Array, modes: Array, centre: Array, root: Array
    ) -> "Target":
        xp, problem = objective.xp, objective.problem
        stacks: dict[Any, list[Any]] = {}
        for slab in objective.slabs:
            plan, order = plan_chunks(slab, levels, objective.dear(modes))
            spare = -(-slab.size // slab.chunk) - len(plan)
            weight = objective.weight[slab.rows][order]
            parts = (
                slab.design,
                xp.pad(modes[slab.rows], ((0, slab.size - len(order)), (0, 0))),
                xp.pad(plan, ((0, spare), (0, 0)), constant_values=-1),
                xp.pad(weight, (0, (len(plan) + spare) * slab.chunk - len(order))),
            )
            stacks.setdefault(tuple(x.shape for x in jax.tree.leaves(parts)), []).append(parts)
        stacked = tuple(jax.tree.map(lambda *x: xp.stack(x), *alike) for alike in stacks.values())
        assert problem.prior is not None
        held = objective.structure, objective.arrays, stacked, problem.coordinates, problem.prior
        return objective.place(cls(*held, problem.penalties, centre, root))

    def log_likelihood(self, params: Array) -> tuple[Array, Array]:
        """With its gradient in the parameters."""

        def slab(parts: Any) -> Array:
            design, guesses, plan, weight = parts
            rows = sweep_kernel.nested(
                score, self.structure, self.arrays, design, params, guesses, plan
            )
            rows = rows.reshape(len(weight), -1)[:, : 1 + len(params)]
            return weight @ jnp.where(weight[:, None] == 0, 0, rows)

        totals = [
            slab(jax.tree.map(lambda x: x[0], stack))
            if len(stack[1]) == 1
            else jnp.sum(jax.lax.map(slab, stack), 0)
            for stack in self.stacks
        ]
        total = sum(totals[1:], totals[0])
        return total[0], total[1:]

    def __call__(self, u: Array) -> Array:
        @jax.custom_jvp
        def likelihood(params: Array) -> Array:
            return self.log_likelihood(params)[0]

        @likelihood.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, gradient = self.log_likelihood(*primals)
            return value, gradient @ tangents[0]

        free = self.centre + self.root @ u
        params = self.coordinates.natural(free)
        value = likelihood(params) + self.prior(free) + 0 * jnp.sum(params)
        value -= self.penalties.value(params, free)
        return jnp.where(jnp.isnan(value), -np.inf, value)
