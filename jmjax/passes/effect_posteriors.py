"""The posterior of each subject's effects, at given parameters."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.chunks import ChunkIntegral
from jmjax.integrate.conditioning import integrand_of
from jmjax.integrate.metropolis import draw, draw_in_chunk, noise_for
from jmjax.integrate.poisson import poisson_peak
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.density import Density
from jmjax.model.effects import rooted_vector
from jmjax.model.joint import Joint
from jmjax.model.mixture import as_chances, drawn_class, mixed
from jmjax.model.parameters.layout import pick
from jmjax.numerics.arrays import Array, Index, Key, Levels, Modes, ParameterVector, PyTree
from jmjax.numerics.backend import HOST
from jmjax.numerics.keys import from_words
from jmjax.passes.kernel import Batch, Task, score_rows
from jmjax.passes.objective import Objective
from jmjax.passes.problem import class_count, pooled
from jmjax.passes.uncompiled import Uncompiled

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
    return _refined_mean(
        objective, vectors, _mixing(objective, partial(objective.run, task)), scale
    )


def _counts(joint: Joint, params: ParameterVector, b: Array, prepared: PyTree) -> Array:
    return joint.events.counts(params, b, joint.of_events(prepared))


def event_counts(objective: Objective, params: ParameterVector) -> Float[Array, "subjects 2 ways"]:
    """Each subject's events of each transition, and the posterior mean of its cumulative hazard."""
    joint = objective.problem.density.one_class
    assert isinstance(joint, Joint)

    def counted(found: ChunkIntegral, _: Batch) -> Array:
        assert found.forms.events is not None
        nodes = found.forms.events.nodes
        own = nodes.transition == np.arange(len(joint.events.graph.edges))[:, None, None]
        # The slope in a log hazard is the event there, less the mean of the weighted hazard.
        return np.einsum("knr,cnr->rck", own, [nodes.event, nodes.event - found.slope[0]])

    def in_numpy(params: ParameterVector, levels: Levels, modes: Modes) -> Array:
        assert isinstance(objective, Uncompiled)
        return objective.integrals(counted, rooted_vector(joint.layout, params), levels, modes)

    run = partial(objective.run, _averaging(_counts, None))
    mixing = _mixing(objective, in_numpy if _is_poisson_in_numpy(objective) else run)
    return _refined_mean(objective, params[None], mixing, lambda x: 0.1 + x)


def in_one_class(objective: Objective) -> Objective:
    """The same cohort, for passes at one class's parameters."""
    if objective.problem.density.classes is None:
        return objective
    return objective.with_problem(pooled(objective.problem))


def _row_chances(objective: Objective, params: Array, levels: Levels, modes: Modes) -> Array:
    classes = objective.problem.density.classes
    assert classes is not None
    rooted = (rooted_vector(classes.within, own) for own in classes.vectors(params))
    logs = np.stack([objective.run(score_rows, own, levels, modes)[:, 0] for own in rooted], 1)
    return as_chances(logs + classes.log_shares(params, objective.membership))


def class_chances(objective: Objective, vectors: Array) -> Array:
    """[subjects, classes]: the chance of each latent class, given all of a subject's data."""
    if class_count(objective.problem) == 1:
        return np.ones((objective.problem.size, 1))
    run = partial(_row_chances, objective)
    return _refined_mean(objective, vectors, run, lambda x: np.full_like(x, 0.1))


def _mixing(objective: Objective, run: Callable[..., Array]) -> Callable[..., Array]:
    """A posterior mean in one class becomes that over all of them."""
    if (classes := objective.problem.density.classes) is None:
        return run

    def over_all(params: Array, levels: Levels, modes: Modes) -> Array:
        means = [run(own, levels, modes) for own in classes.vectors(params)]
        return mixed(_row_chances(objective, params, levels, modes), means)

    return over_all


def _refined_mean(
    objective: Objective, vectors: Array, run: Callable[..., Array], scale: Callable[[Array], Array]
) -> Array:
    """`run` takes a vector, the rows' levels and their modes."""
    modes, levels = in_one_class(objective).first_modes(), objective.first_levels()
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
    layout = objective.problem.density.one_class.layout
    rooted = rooted_vector(layout, params)
    root = pick(rooted, layout.root_places)

    def powers(found: ChunkIntegral, _: Batch) -> Array:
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
        run = _mixing(objective, partial(_powers_in_numpy, objective))
        powers = _refined_mean(objective, vectors, run, scale)
    elif objective.problem.effects:
        powers = average(objective, vectors, _powers, scale, _unseen_powers)
    return powers[:, 0], sd(powers)


def effect_means(objective: Objective, params: ParameterVector, levels: Levels) -> Array:
    """Each subject's posterior means, at a fit's `levels`. A trace cannot refine those."""
    if objective.backend is HOST:
        return effect_moments(objective, params[None])[0]
    finer = levels + 1
    rows = objective.run(_averaging(_powers, None), params, finer, objective.first_modes())
    return objective.rows.of_subjects(rows[:, 0], objective.problem.size)


class InClass(NamedTuple):
    """The cohort, supposing that everyone is in one latent class."""

    params: ParameterVector
    effects: Float[Array, "subjects effects"]  # their posterior means, or one draw
    prior: Float[Array, " subjects"]  # the chance of the class, given the covariates
    posterior: Float[Array, " subjects"]


def each_class(
    objective: Objective, params: ParameterVector, key: Key | None = None
) -> list[InClass]:
    """A model with no latent classes has one. With a key, each subject's effects and class are one
    draw from their posterior."""
    classes, one = objective.problem.density.classes, in_one_class(objective)
    posterior = class_chances(objective, params[None])
    if classes is None:
        vectors, prior = params[None], posterior
    else:
        vectors, prior = classes.vectors(params), classes.log_shares(params, objective.membership)
        prior = objective.rows.of_subjects(np.exp(prior), objective.problem.size)
    if key is None:
        effects = [effect_moments(one, own[None])[0] for own in vectors]
    else:
        effects = list(draw_effects(one, vectors, key))
        rng = np.random.default_rng([1, *np.asarray(jax.random.key_data(key))])
        posterior = np.eye(len(vectors))[drawn_class(posterior, rng.random(len(posterior)))]
    return [InClass(*each) for each in zip(vectors, effects, prior.T, posterior.T, strict=True)]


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


def _is_poisson_in_numpy(objective: Objective) -> TypeGuard[Uncompiled]:
    """Whether the parts are Gaussian or have a Poisson term at each node, and need no kernel."""
    return isinstance(objective, Uncompiled) and objective.problem.density.gives_information


def _draws_in_numpy(objective: Uncompiled, params: ParameterVector, seed: int) -> Array:
    density = objective.problem.density.one_class
    rooted = rooted_vector(density.layout, params)

    def drawn(found: ChunkIntegral, batch: Batch) -> Array:
        events, nothing = found.forms.events, found.affine[0]
        weight, event = (events.nodes.weight, events.nodes.event) if events else (nothing, nothing)
        peak, integrand = poisson_peak(found.affine, weight, event, found.modes)
        shape = density.dimension + noise_for(density.axes), len(found.log_value)
        noise = np.random.default_rng([seed, batch.rows.start]).normal(size=shape)
        white = draw_in_chunk(found.given, found.axes, peak, integrand, noise)
        return (found.forms.normal.root @ (found.given.mean + white)).T

    modes = in_one_class(objective).first_modes()
    return objective.integrals(drawn, rooted, objective.first_levels(), modes)


def draw_effects(objective: Objective, vectors: Array, key: Key) -> Array:
    """[vectors, subjects, effects]: one draw of each subject's effects at each vector."""
    if not objective.problem.effects:
        return np.zeros((len(vectors), objective.problem.size, 0))
    seeds = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    levels, classes = objective.first_levels(), objective.problem.density.classes

    def at(vector: Array) -> Array:
        if _is_poisson_in_numpy(objective):
            rows = _draws_in_numpy(objective, vector, int(seeds.integers(2**32)))
            return objective.rows.of_subjects(rows, objective.problem.size)
        words = seeds.integers(2**32, size=(objective.problem.size, 2)).astype(float)
        rows = objective.run(_drawing, vector, levels, words[objective.rows.owner])
        return objective.rows.of_subjects(rows, objective.problem.size)

    def in_drawn_class(vector: Array) -> Array:
        assert classes is not None
        chances = class_chances(objective, vector[None])
        chosen = drawn_class(chances, seeds.random(len(chances)))
        return np.stack(list(map(at, classes.vectors(vector))))[chosen, np.arange(len(chosen))]

    return np.stack(list(map(at if classes is None else in_drawn_class, vectors)))
