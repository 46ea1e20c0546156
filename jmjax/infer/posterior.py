"""The posterior of each subject's effects, at given parameters."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.infer.objective import Objective, Task
from jmjax.integrate.metropolis import draw
from jmjax.integrate.quadrature import Ladder
from jmjax.model.density import Density
from jmjax.numerics.backend import Array, PyTree
from jmjax.numerics.keys import from_words

OfEffects = Callable[[Any, Array, Array, PyTree], Array]  # of density, params, effects, design


@cache
def _averaging(function: OfEffects) -> Task:
    def task(
        density: Density,
        ladder: Ladder,
        params: Array,
        designs: PyTree,
        guesses: Array,
        level: Array,
    ) -> Array:
        def row(design: PyTree, guess: Array) -> Array:
            integrand = density.integrand(params, design)
            return ladder.average(
                integrand, guess, level, lambda b: function(density, params, b, design)
            )

        return jax.vmap(row)(designs, guesses[:, : len(density.effects)])

    return task


def _by_subject(objective: Objective, rows: Array) -> Array:
    own = (objective.weight > 0).reshape(-1, *(1,) * (rows.ndim - 1))
    return objective.by_subject(np.where(own, rows, 0))


def average(
    objective: Objective, vectors: Array, function: OfEffects, scale: Callable[[Array], Array]
) -> Array:
    """Each subject's posterior mean of `function`, averaged over some vectors of parameters.

    The rule is refined at the first of them, until it is right to a thousandth of `scale(mean)`.
    """
    task, modes = _averaging(function), objective.first_modes()
    levels, moving = objective.first_levels(), objective.weight > 0
    found = objective.run(task, vectors[0], levels, modes)
    while moving.any() and levels.max() < objective.ladder.finest:
        levels += moving
        finer = objective.run(task, vectors[0], np.where(moving, levels, -1), modes)
        settled = np.all((np.abs(finer - found) <= 1e-3 * scale(finer)).reshape(len(found), -1), 1)
        found[moving] = finer[moving]
        moving &= ~settled
    total = sum((objective.run(task, vector, levels, modes) for vector in vectors[1:]), found)
    return _by_subject(objective, total / len(vectors))


def _powers(density: Density, params: Array, effects: Array, design: PyTree) -> Array:
    return jnp.stack([effects, effects**2])


def effect_moments(objective: Objective, vectors: Array) -> tuple[Array, Array]:
    """Each subject's posterior mean and SD."""

    def sd(powers: Array) -> Array:
        return np.sqrt(np.abs(powers[:, 1] - powers[:, 0] ** 2))

    def scale(powers: Array) -> Array:
        return np.stack([sd(powers), 2 * sd(powers) * np.sqrt(powers[:, 1])], 1)

    powers = np.zeros((objective.problem.size, 2, 0))
    if objective.problem.effects:
        powers = average(objective, vectors, _powers, scale)
    return powers[:, 0], sd(powers)


def _drawing(
    density: Density, ladder: Ladder, params: Array, designs: PyTree, rows: Array, level: Array
) -> Array:
    def row(design: PyTree, words: Array) -> Array:
        key = from_words(words.astype(jnp.uint32))
        return draw(key, density.integrand(params, design), ladder, jnp.zeros(len(density.effects)))

    return jax.vmap(row)(designs, rows)


def draw_effects(objective: Objective, vectors: Array, key: Array) -> Array:
    """[vectors, subjects, effects]: one draw of each subject's effects at each vector."""
    if not objective.problem.effects:
        return np.zeros((len(vectors), objective.problem.size, 0))
    seeds = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    levels = objective.first_levels()
    words = (seeds.integers(2**32, size=(len(levels), 2)).astype(float) for _ in vectors)
    rows = (objective.run(_drawing, v, levels, w) for v, w in zip(vectors, words, strict=True))
    return np.stack([_by_subject(objective, each) for each in rows])
