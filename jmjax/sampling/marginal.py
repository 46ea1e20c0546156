"""The marginal log-likelihood as a function that others' tools can differentiate.

A fit's gradient holds each quadrature rule still, which is cheap and as accurate as the rule. A
line search or a Hamiltonian sampler needs more: the derivatives of the very value that it is given.
A reduced integral has no second derivative where a link's coefficient is 0, so this one is over all
the effects.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jmjax.integrate.conditioning import integrand_of
from jmjax.integrate.integrand import Integrand, frozen
from jmjax.integrate.quadrature import Integral, Quadrature
from jmjax.model.density import Density, Prepared
from jmjax.model.mixture import log_total
from jmjax.model.parameters.coordinates import nan_if_impossible
from jmjax.numerics.arrays import Array, Index, Levels, ParameterVector, Scalar
from jmjax.numerics.backend import TRACED
from jmjax.optimise.limits import LIMITS
from jmjax.optimise.refine import AFFORDABLE, MATERIAL
from jmjax.optimise.settings import Settings
from jmjax.passes.problem import Problem, unreduced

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


def log_likelihoods(
    problem: Problem, settings: Settings, params: ParameterVector, levels: Levels | None = None
) -> Float[Array, " subjects"]:
    """Each subject's, at the given levels or else at those that are needed."""
    problem = unreduced(problem)
    objective, classes = settings.objective(problem, TRACED), problem.density.classes

    def of_rows(params: ParameterVector) -> Float[Array, " rows"]:
        values = []
        for batch in objective.batches:
            cohort = _Cohort(
                problem.density.one_class, objective.quadrature, params, batch.prepared
            )
            if not objective.quadrature.finest:
                values.append(_smooth(cohort, None))
            elif levels is None:
                search = _Search(
                    cohort.quadrature, min(ROW_TOLERANCE, LIMITS.tolerance / problem.size)
                )
                values.append(_refined(cohort._replace(quadrature=None), search=search))
            else:
                values.append(_smooth(cohort, levels[batch.rows]))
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


def _smooth(cohort: _Cohort, levels: Levels | None) -> Float[Array, " rows"]:
    """None stands for the first level."""
    density, quadrature, params, prepared = cohort

    def row(inputs: tuple[Prepared, Index | None]) -> Scalar:
        integrand, guess = integrand_of(density, params, inputs[0]), jnp.zeros(density.dimension)
        level = 0 if inputs[1] is None else inputs[1]
        return quadrature.differentiable().integrate(integrand, guess, level).log_value

    return jax.lax.map(row, (prepared, levels))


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

    def row(own: Prepared) -> Scalar:
        return _settled(density, integrand_of(density, params, own), search)[1].log_value

    return jax.lax.map(row, prepared)


@_refined.def_jvp
def _refined_jvp(
    primals: tuple[_Cohort], tangents: tuple[_Cohort], *, search: _Search
) -> tuple[Array, Array]:
    (cohort,) = primals
    density, moving = cohort.density, jax.tree.map(lambda _, t: t is not None, cohort, tangents[0])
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
    values, slopes = jax.lax.map(slope, cohort.prepared)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
    changes = ((g * t).reshape(len(values), -1).sum(1) for g, t in pairs)
    return values, sum(changes, jnp.zeros_like(values))
