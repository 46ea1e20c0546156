"""The marginal log-likelihood as a function that others' tools can differentiate.

Where a model has the fit's fast pass, that gives the value and its slope in the parameters, by a
rule so fine that its place does not matter. Every other derivative is that of the very value which
is computed, through the rule's centre and scale. A reduced integral has no second derivative where
a link's coefficient is 0, so that one is over all the effects.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.chunks import integrate_chunk
from jmjax.integrate.conditioning import integrand_of
from jmjax.integrate.integrand import Integrand, frozen
from jmjax.integrate.quadrature import Integral, Quadrature
from jmjax.model.density import Density, Prepared
from jmjax.model.effects import rooted_vector
from jmjax.model.mixture import log_total
from jmjax.model.parameters.coordinates import nan_if_impossible
from jmjax.model.structure import Reduction
from jmjax.numerics.arrays import Array, Index, Levels, ParameterVector, PyTree, Scalar
from jmjax.numerics.backend import TRACED, take
from jmjax.numerics.devices import on_processor
from jmjax.optimise.limits import LIMITS
from jmjax.optimise.refine import AFFORDABLE, MATERIAL
from jmjax.optimise.settings import Settings
from jmjax.passes.problem import Problem, unreduced
from jmjax.passes.uncompiled import MOST_SUBJECTS

# A change from the third level over time to the fifth, whose own error is some 100 times smaller.
SHRINKS_TO_MATERIAL = 100 * MATERIAL.log_likelihood
ROW_TOLERANCE = 1e-5  # between a row's last two rules; the finer, which is used, is far closer


class _Cohort(NamedTuple):
    density: Density
    quadrature: Any  # a `Quadrature`, or None while a `_Search` holds it
    params: ParameterVector
    prepared: Prepared  # for every row


@dataclass(eq=False)
class _Search:
    """Not a pytree, so the rules stay concrete: a pilot's loop needs that for its reverse mode."""

    quadrature: Quadrature
    tolerance: float
    chunk: int
    # If the fast pass serves: the axes of its integral, its rules, and its own chunks.
    fast: tuple[Reduction | None, Quadrature, int] | None


def log_likelihoods(
    problem: Problem, settings: Settings, params: ParameterVector, levels: Levels | None = None
) -> Float[Array, " subjects"]:
    """Each subject's, at the given levels or else at those that are needed."""
    reduction, rules = problem.density.reduction, settings.quadrature(problem)
    has_pass = problem.density.gives_information and settings.integrator is None
    problem = unreduced(problem)
    objective, classes = settings.objective(problem, TRACED), problem.density.classes
    tolerance = min(ROW_TOLERANCE, LIMITS.tolerance / problem.size)

    def of_rows(params: ParameterVector) -> Float[Array, " rows"]:
        values = []
        for batch in objective.batches:
            density, quadrature = problem.density.one_class, objective.quadrature
            cohort = _Cohort(density, quadrature, params, batch.prepared)
            # Under `vmap` each row takes every branch, which a narrow chunk never repays.
            chunk = batch.chunk if settings.block_size or not on_processor() else 1
            if not quadrature.finest:
                values.append(_smooth(cohort, None, chunk))
            elif levels is None:
                fast = (reduction, rules, batch.chunk) if has_pass else None
                search = _Search(quadrature, tolerance, chunk, fast)
                values.append(_refined(cohort._replace(quadrature=None), search=search))
            else:
                values.append(_smooth(cohort, levels[batch.rows], chunk))
        return jnp.concatenate(values)

    if classes is None:
        values = of_rows(params)
    else:
        logs = jax.lax.map(of_rows, classes.vectors(params)).T
        values = log_total(logs + classes.log_shares(params, objective.membership))
    rows, factor = objective.rows, nan_if_impossible(problem.density.layout, params)
    return rows.by_subject(rows.weighted(values), problem.size) * factor


def with_measured_time(
    problem: Problem, settings: Settings, params: ParameterVector
) -> Float[Array, " subjects"]:
    """For hazards that vary within unwatched spells, whose usual rule over time may be far out.

    A trace fixes the arrays' shapes, so there are two rules to choose from. The finer is taken
    unless a still coarser one confirms the other, and is `nan` if it too is in doubt.
    """

    def at(level: int, params: ParameterVector) -> Float[Array, " subjects"]:
        return log_likelihoods(problem, replace(settings, time_level=level), params)

    def finer() -> Float[Array, " subjects"]:
        values = at(5, params)
        return values * jnp.where(
            jnp.abs(jnp.sum(values - usual)) < SHRINKS_TO_MATERIAL, 1, jnp.nan
        )

    usual = at(3, params)
    gaps = frozen(usual) - frozen(at(2, frozen(params)))
    error = jnp.maximum(jnp.abs(jnp.sum(gaps)), jnp.sqrt(gaps @ gaps))
    return jax.lax.cond(error < 2 * LIMITS.tolerance, lambda: usual, finer)


def _in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, chunk: int) -> PyTree:
    """The last chunk is filled with repeats, so that the program holds the function once."""
    count = len(jax.tree.leaves(rows)[0])
    index = np.minimum(np.arange(count + -count % chunk), count - 1).reshape(-1, chunk)
    found = jax.lax.map(function, take(rows, index))
    return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:count], found)


def _by_row(row: Callable[[PyTree], PyTree], rows: PyTree, chunk: int) -> PyTree:
    return jax.lax.map(row, rows) if chunk == 1 else _in_chunks(jax.vmap(row), rows, chunk)


def _smooth(cohort: _Cohort, levels: Levels | None, chunk: int) -> Float[Array, " rows"]:
    """None stands for the first level."""
    density, quadrature, params, prepared = cohort

    def row(inputs: tuple[Prepared, Index | None]) -> Scalar:
        integrand, guess = integrand_of(density, params, inputs[0]), jnp.zeros(density.dimension)
        level = 0 if inputs[1] is None else inputs[1]
        return quadrature.differentiable().integrate(integrand, guess, level).log_value

    return _by_row(row, (prepared, levels), chunk)


def _settled(density: Density, integrand: Integrand, search: _Search) -> tuple[Index, Integral]:
    """The level that a row needs, and its integral there."""
    quadrature = search.quadrature

    def allowed(level: Index) -> Scalar:
        """As in a fit, a rule that has grown very costly may have more error."""
        strain = quadrature.cost(level) / AFFORDABLE[density.is_regular]
        return search.tolerance * jnp.maximum(strain, 1)

    return quadrature.until_settled(frozen(integrand), jnp.zeros(density.dimension), allowed)


@eqx.filter_custom_jvp
def _refined(cohort: _Cohort, *, search: _Search) -> Float[Array, " rows"]:
    """The search for each row's level finds its value too, so that needs nothing more."""
    density, _, params, prepared = cohort
    # For the value alone, the pass takes longer to compile than it saves on a small integral.
    few = len(jax.tree.leaves(prepared)[0]) <= MOST_SUBJECTS and search.chunk == 1
    if search.fast and not (few and search.fast[1].nodes.shape[-1] == density.dimension <= 2):
        return _by_pass(cohort, search=search)[0]

    def row(own: Prepared) -> Scalar:
        return _settled(density, integrand_of(density, params, own), search)[1].log_value

    return _by_row(row, prepared, search.chunk)


@_refined.def_jvp
def _refined_jvp(
    primals: tuple[_Cohort], tangents: tuple[_Cohort], *, search: _Search
) -> tuple[Array, Array]:
    (cohort,), (change,) = primals, tangents
    if search.fast and not jax.tree.leaves((change.density, change.prepared)):
        values, scores = _by_pass(cohort, search=search)
        return values, scores @ change.params
    values, slopes = _with_slopes(
        cohort, jax.tree.map(lambda _, t: t is not None, cohort, change), search
    )
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(change), strict=True)
    changes = ((g * t).reshape(len(values), -1).sum(1) for g, t in pairs)
    return values, sum(changes, jnp.zeros_like(values))


def _with_slopes(cohort: _Cohort, moving: _Cohort, search: _Search) -> tuple[Array, _Cohort]:
    """Each row's value, and its slopes in the leaves that are `moving`."""
    density = cohort.density
    # So fine a rule's place barely matters near a normal, and its second derivative can go.
    orders = 1 if density.near_normal and not density.has_boundary else 2
    rules = search.quadrature.differentiable(orders)

    def slope(prepared: Prepared) -> tuple[Scalar, _Cohort]:
        own, rest = eqx.partition(cohort._replace(prepared=prepared), moving)

        def value(own: _Cohort) -> Scalar:
            one = eqx.combine(own, rest)
            integrand = integrand_of(one.density, one.params, one.prepared)
            level, found = _settled(density, integrand, search)
            return rules.from_mode(integrand, found.mode, level).log_value

        return jax.value_and_grad(value)(own)

    # Each row's gradient is taken within the loop, which then has nothing to keep for a way back.
    return _by_row(slope, cohort.prepared, search.chunk)


@eqx.filter_custom_jvp
def _by_pass(cohort: _Cohort, *, search: _Search) -> tuple[Array, Float[Array, "rows parameters"]]:
    """Each row's value and score. A chunk takes finer rules until all its rows have settled."""
    assert search.fast is not None
    reduction, rules, chunk = search.fast
    density = replace(cohort.density, reduction=reduction)
    rooted = partial(rooted_vector, density.layout)
    params, jacobian = rooted(cohort.params), jax.jacfwd(rooted)(cohort.params)

    def settled(prepared: Prepared) -> tuple[Array, Array]:
        def finer(state: PyTree) -> PyTree:
            level, before, _, modes, _ = state
            found = integrate_chunk(density.rooted(), rules, params, prepared, modes, level + 1)
            assert found is not None
            moved = jnp.any(jnp.abs(found.log_value - before) >= search.tolerance)
            return level + 1, found.log_value, found.score, found.modes, moved

        zeros = (
            jnp.zeros((*shape, chunk), params.dtype)
            for shape in ((), params.shape, (density.axes,))
        )
        first = jnp.int32(-1), next(zeros) + jnp.inf, *zeros, jnp.asarray(True)
        last = jax.lax.while_loop(lambda x: x[-1] & (x[0] < rules.finest), finer, first)
        return last[1], last[2].T

    values, scores = _in_chunks(settled, cohort.prepared, chunk)
    return values, scores @ jacobian


@_by_pass.def_jvp
def _by_pass_jvp(primals: tuple[_Cohort], tangents: tuple[_Cohort], *, search: _Search) -> PyTree:
    def over_all_effects(cohort: _Cohort) -> tuple[Array, Array]:
        moving = jax.tree.map(lambda _: False, cohort)._replace(params=True)
        values, slopes = _with_slopes(cohort, moving, search)
        return values, slopes.params

    return _by_pass(*primals, search=search), eqx.filter_jvp(over_all_effects, primals, tangents)[1]
