"""The marginal log-likelihood as a function that others' tools can differentiate.

A fit's gradient holds each quadrature rule still, which is cheap and as accurate as the rule. A
line search or a Hamiltonian sampler needs more: the derivatives of the very value that it is given.
A reduced integral has no second derivative where a link's coefficient is 0, so this one is over all
the effects.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jmjax.infer.ascent import rough_inverse, visit
from jmjax.infer.problem import Problem, unreduced
from jmjax.infer.refine import TOLERANCE, refine
from jmjax.infer.settings import Settings
from jmjax.integrate.conditioning import integrand_of
from jmjax.integrate.mode import frozen
from jmjax.model.density import Prepared
from jmjax.model.effects import normal_with
from jmjax.model.parameters.coordinates import Coordinates, nan_if_impossible
from jmjax.model.parameters.layout import Kind, Layout, pick, with_entries
from jmjax.model.parameters.penalties import Penalties
from jmjax.numerics.arrays import Array, Index, Levels, ParameterVector, Scalar
from jmjax.numerics.backend import TRACED


def needed_levels(problem: Problem, settings: Settings, params: ParameterVector) -> Levels:
    """The level at which each row's error is negligible at these parameters."""
    # In the entries of a rooted vector, since a variance of 0 has no log.
    layout = problem.density.layout
    root = normal_with(pick(params, layout.effects).reshape(2 * (len(layout.effects),))).root
    params, size = with_entries(params, layout.root_places, root), layout.rooted_size
    plain = Layout(tuple(map(str, range(size))), (Kind.REAL,) * size, (), (), ("other",) * size)
    unrestricted = Coordinates.build(plain, (), {}), Penalties(None, None)
    problem = replace(problem, coordinates=unrestricted[0], penalties=unrestricted[1], prior=None)
    objective, params = settings.objective(frozen(problem), TRACED), frozen(params)
    levels = objective.first_levels()
    if not objective.quadrature.finest:
        return levels
    point = visit(objective, params, levels, objective.first_modes())
    inverse = rough_inverse(objective, point, 0)
    return refine(objective, params, levels, levels, point.modes, inverse, TOLERANCE / 5).levels


def log_likelihoods(
    problem: Problem, settings: Settings, params: ParameterVector, levels: Levels | None = None
) -> Float[Array, " subjects"]:
    """Each subject's, at the given levels or else at those that are needed."""
    problem = unreduced(problem)
    objective, density = settings.objective(problem, TRACED), problem.density
    quadrature, guess = objective.quadrature.differentiable(), jnp.zeros(density.dimension)
    factor = nan_if_impossible(density.layout, params)

    def row(prepared: Prepared, level: Index = 0) -> Scalar:
        return quadrature.integrate(integrand_of(density, params, prepared), guess, level).log_value

    if quadrature.finest:
        levels = needed_levels(problem, settings, params * factor) if levels is None else levels
        inputs = ((batch.prepared, levels[batch.rows]) for batch in objective.batches)
        values = [jax.lax.map(lambda pair: row(*pair), each) for each in inputs]
    else:
        values = [jax.lax.map(row, batch.prepared) for batch in objective.batches]
    rows = objective.rows
    return rows.by_subject(rows.weighted(jnp.concatenate(values)), problem.size) * factor
