"""The posterior of each subject's effects, at given parameters."""

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.infer.objective import Objective
from jmjax.integrate.quadrature import Ladder
from jmjax.model.density import Density
from jmjax.numerics.backend import Array, PyTree


def _moments(
    density: Density, ladder: Ladder, params: Array, designs: PyTree, guesses: Array, level: Array
) -> Array:
    def row(design: PyTree, guess: Array) -> Array:
        integrand = density.integrand(params, design)
        mean, square = ladder.average(integrand, guess, level, lambda b: jnp.stack([b, b**2]))
        return jnp.stack([mean, jnp.sqrt(jnp.abs(square - mean**2))])

    return jax.vmap(row)(designs, guesses)


def effect_moments(objective: Objective, params: Array) -> tuple[Array, Array]:
    """Each subject's posterior mean and SD, refined to a thousandth of that SD."""
    levels = objective.first_levels()
    levels[objective.weight <= 0] = -1
    found = objective.run(_moments, params, levels, objective.first_modes())
    for level in range(1, objective.ladder.finest + 1):
        moving = levels >= 0
        finer = objective.run(
            _moments, params, np.where(moving, level, -1), objective.first_modes()
        )
        settled = np.all(np.abs(finer - found) <= 1e-3 * finer[:, 1:], (1, 2))
        found[moving], levels[settled] = finer[moving], -1
    found = objective.by_subject(np.where(objective.weight[:, None, None] > 0, found, 0))
    return found[:, 0], found[:, 1]
