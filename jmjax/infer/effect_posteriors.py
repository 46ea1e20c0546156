"""The posterior of each subject's effects, at given parameters."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.infer.kernel import Task
from jmjax.infer.objective import Objective
from jmjax.infer.uncompiled import Uncompiled
from jmjax.integrate.chunks import ChunkIntegral
from jmjax.integrate.conditioning import integrand_of
from jmjax.integrate.metropolis import draw
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.density import Density
from jmjax.model.effects import rooted_vector
from jmjax.model.parameters.layout import pick
from jmjax.numerics.arrays import Array, Index, Key, Levels, Modes, ParameterVector, PyTree
from jmjax.numerics.keys import from_words

Summarised = Callable[[Any, Array, Array, PyTree], Array]  # of density, params, effects, prepared


@cache
def _averaging(function: Summarised, rest: Callable[[Array], Array] | None) -> Task:
    def task(
        density: Density,
        quadrature: Quadrature,
        params: ParameterVector,
        prepared_rows: PyTree,
        guesses: Array,
        level: Index,
    ) -> Array:
        def row(prepared: PyTree, guess: Array) -> Array:
            integrand = integrand_of(density, params, prepared)
            found = quadrature.average(
                integrand, guess, level, lambda b: function(density, params, b, prepared)
            )
            leftover = integrand.leftover
            return found if leftover is None or rest is None else found + rest(leftover)

        return jax.vmap(row)(prepared_rows, guesses[:, : density.axes])

    return task


def average(
    objective: Objective,
    vectors: Array,
    function: Summarised,
    scale: Callable[[Array], Array],
    rest: Callable[[Array], Array] | None = None,
) -> Array:
    """Each subject's posterior mean of `function`, averaged over some vectors of parameters.

    The rule is refined at the first of them, until it is right to a thousandth of `scale(mean)`.
    The function must be linear in what the model's own parts cannot see of the effects. If it is
    not, `rest` gives what that adds to its mean, from a root of its covariance.
    """
    task = _averaging(function, rest)
    return _refined_mean(objective, vectors, partial(objective.run, task), scale)


def _refined_mean(
    objective: Objective, vectors: Array, run: Callable[..., Array], scale: Callable[[Array], Array]
) -> Array:
    """`run` takes a vector, the rows' levels and their modes."""
    modes, levels = objective.first_modes(), objective.first_levels()
    found, moving = run(vectors[0], levels, modes), objective.rows.weight > 0
    while moving.any() and levels.max() < objective.quadrature.finest:
        levels += moving
        finer = run(vectors[0], np.where(moving, levels, -1), modes)
        settled = np.all((np.abs(finer - found) <= 1e-3 * scale(finer)).reshape(len(found), -1), 1)
        found[moving] = finer[moving]
        moving &= ~settled
    total = sum((run(vector, levels, modes) for vector in vectors[1:]), found)
    return objective.rows.of_subjects(total / len(vectors), objective.problem.size)


def _powers_in_numpy(objective: Uncompiled, params: Array, levels: Levels, modes: Modes) -> Array:
    """What `_powers` gives, from the moments that the score is made of."""
    layout = objective.problem.density.layout
    rooted = rooted_vector(layout, params)
    root = pick(rooted, layout.root_places)

    def powers(found: ChunkIntegral) -> Array:
        mean = root @ found.mean
        variance = np.einsum("ai,aj,ijn->an", root, root, found.covariance)
        return np.moveaxis(np.stack([mean, variance + mean**2]), -1, 0)

    return objective.integrals(powers, rooted, levels, modes)


def _powers(density: Density, params: ParameterVector, effects: Array, prepared: PyTree) -> Array:
    return jnp.stack([effects, effects**2])


def _unseen_powers(root: Array) -> Array:
    return jnp.stack([0 * root[:, 0], jnp.sum(root**2, 1)])


def effect_moments(objective: Objective, vectors: Array) -> tuple[Array, Array]:
    """Each subject's posterior mean and SD."""

    def sd(powers: Array) -> Array:
        return np.sqrt(np.abs(powers[:, 1] - powers[:, 0] ** 2))

    def scale(powers: Array) -> Array:
        return np.stack([sd(powers), 2 * sd(powers) * np.sqrt(powers[:, 1])], 1)

    powers: Array = np.zeros((objective.problem.size, 2, 0))
    if isinstance(objective, Uncompiled):
        powers = _refined_mean(objective, vectors, partial(_powers_in_numpy, objective), scale)
    elif objective.problem.effects:
        powers = average(objective, vectors, _powers, scale, _unseen_powers)
    return powers[:, 0], sd(powers)


def _drawing(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector,
    prepared_rows: PyTree,
    rows: Array,
    level: Index,
) -> Array:
    def row(prepared: PyTree, words: Array) -> Array:
        key = from_words(words.astype(jnp.uint32))
        return draw(
            key, integrand_of(density, params, prepared), quadrature, jnp.zeros(density.axes)
        )

    return jax.vmap(row)(prepared_rows, rows)


def draw_effects(objective: Objective, vectors: Array, key: Key) -> Array:
    """[vectors, subjects, effects]: one draw of each subject's effects at each vector."""
    if not objective.problem.effects:
        return np.zeros((len(vectors), objective.problem.size, 0))
    seeds = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    levels = objective.first_levels()
    words = (seeds.integers(2**32, size=(len(levels), 2)).astype(float) for _ in vectors)
    rows = (objective.run(_drawing, v, levels, w) for v, w in zip(vectors, words, strict=True))
    return np.stack([objective.rows.of_subjects(each, objective.problem.size) for each in rows])
