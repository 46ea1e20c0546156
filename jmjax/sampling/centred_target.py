"""The log posterior under centres, whose outer rules follow their guides from the mode."""

from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.integrate.centre_rules import AtNodes, Guide, centre_integrals, centre_rule
from jmjax.model.given_centre import at_centres
from jmjax.model.parameters.layout import Place, pick
from jmjax.numerics.arrays import Array, ParameterVector
from jmjax.numerics.backend import segment_sum
from jmjax.numerics.record import static
from jmjax.optimise.verdict import Maximum
from jmjax.passes.centred import Centred
from jmjax.passes.kernel import Task, grow, score_rows, sweep_kernel
from jmjax.passes.layers import with_prepared
from jmjax.sampling.target import Target


class CentredTarget(Target):
    """A row's `cluster` is its centre, and so are the effects that are prepared for it."""

    guide: Guide | None = None
    places: Place = static(default=())
    level: int = static(default=0)

    @classmethod
    def at(cls, objective: Centred, mode: Maximum, root: Array) -> "CentredTarget":
        found = objective(mode.free, mode.levels, objective.first_modes())
        guide, _, modes = objective.guide_in(found.modes)
        own, outer = np.split(mode.levels, [len(objective.centre)])

        def labelled(batch: Any) -> Any:
            old, centre = batch.prepared[1].effects, objective.centre[batch.rows]
            return at_centres(batch.prepared, grow(centre, len(old))[:, None] + 0 * np.asarray(old))

        inner = with_prepared(objective.inner, labelled)
        inner.problem = replace(inner.problem, prior=objective.problem.prior)
        inner.rows = inner.rows._replace(cluster=objective.centre)
        levels = np.maximum(own, objective.inner_levels(outer)[objective.centre]).astype(np.int32)
        plain = Target.around(inner, levels, modes, mode.free, root)
        parts = {each.name: getattr(plain, each.name) for each in fields(plain)}
        places = tuple(map(tuple, objective.places.tolist()))
        return cls(**parts, guide=guide, places=places, level=int(outer.max()))

    def log_likelihood(self, params: ParameterVector, task: Task) -> tuple[Array, Array]:
        assert self.guide is not None
        places, count = np.array(self.places), len(self.guide.linear)
        placed, (x, log_weights) = (
            self.guide.placed(params, pick(params, places)),
            centre_rule(len(places), self.level),
        )
        vector = jnp.pad(params, (0, len(places)))

        def at_node(z: Array) -> Array:
            def batch(parts: Any) -> Array:
                prepared, guesses, schedule, rows, _ = parts
                u = (z @ placed.root.T)[prepared[1].effects[:, 0].astype(int)]
                inputs = self.structure, self.arrays, at_centres(prepared, u), vector
                found = sweep_kernel.nested(score_rows, *inputs, guesses, schedule)[0]
                found = found.reshape(len(rows.weight), -1)[:, : 1 + len(vector)]
                return segment_sum(rows.weighted(found), rows.cluster, count)

            return jnp.stack([batch(parts) for parts in self.batches]).sum(0)

        sums = jax.lax.map(at_node, z := placed.at(jnp.asarray(x)))
        weights = (log_weights + np.sum(x**2, 1) / 2)[:, None]
        at = AtNodes.of(z, weights, sums[..., 0], sums[..., 1:])
        values, scores = centre_integrals(placed, at, places)
        return values.sum(), scores.sum(0)
