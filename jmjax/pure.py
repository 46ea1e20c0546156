"""The functional layer: pure functions on pytrees, for `jax.jit`, `jax.vmap` and `jax.grad`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.infer.ascent import rough_inverse, visit
from jmjax.infer.estimate import Estimate, estimate
from jmjax.infer.problem import Problem, as_it_is_now, in_precision, stack, with_start
from jmjax.infer.refine import TOLERANCE, refine
from jmjax.infer.settings import Settings
from jmjax.integrate.integrators import Integrator, ladder_for
from jmjax.integrate.mode import frozen
from jmjax.model.coordinates import Coordinates
from jmjax.model.density import Closure
from jmjax.model.penalties import Penalties
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.backend import TRACED, Array
from jmjax.numerics.precision import float_type, precision
from jmjax.tables import padding
from jmjax.tables.bind import bind, groups, warn_of_doubts
from jmjax.tables.data import Data


def prepare(model: Model | Likelihood, data: Any, *, dtype: Any = "float64") -> Problem:
    """Check the tables, bind the model to them and choose starting values.

    A list of `Data` gives their problems padded alike and stacked on a leading axis, for `vmap`.
    """
    several = isinstance(data, Sequence) and len(data) > 0 and isinstance(data[0], Data)
    bound = [bind(model, each) for each in (data if several else [data])]
    for each in bound:
        warn_of_doubts(each)
    problem = bound[0].problem
    if several:
        records = [each.records for each in bound if each.records]
        sizes = [padding.counts(each).max(1) for each in records]
        widths = np.max(sizes, 0) if len({len(s) for s in sizes}) == 1 else None
        problem = stack(
            [
                replace(each.problem, groups=groups(each.problem.density, own, widths))
                for each, own in zip(bound, records, strict=True)
            ]
        )
    return in_precision(problem, float_type(dtype))


def maximize(
    problem: Problem,
    start: Mapping[str, Any] | None = None,
    *,
    integrator: Integrator | None = None,
    optimizer: Any = None,
    se: str = "observed",
    max_steps: int | None = None,
    time_level: int = 0,
) -> Estimate:
    """The whole maximum-likelihood fit. It raises nothing on failure: read `.status`.

    The options are those of `fit`. A trace fixes the arrays' shapes, so the rule over time is
    checked but cannot be refined; each `time_level` adds half as many nodes again.
    """
    with precision(problem.dtype, problem, start):
        settings = Settings(integrator, optimizer, se, max_steps, time_level)
        return _maximize(as_it_is_now(problem), start, settings)


@partial(jax.jit, static_argnums=2)
def _maximize(problem: Problem, start: Any, settings: Settings) -> Estimate:
    problem = problem if start is None else with_start(problem, start)
    return estimate(problem, settings.solve(problem, TRACED), settings.se)


def marginal_log_likelihood(
    params: Mapping[str, Any],
    problem: Problem,
    *,
    integrator: Integrator | None = None,
    by_subject: bool = False,
    time_level: int = 1,
) -> Array:
    """The log-likelihood with the effects integrated out, differentiable in `params`.

    `params` names every parameter; ties, held values and penalties play no part. Unless the
    integrator fixes its rule, each subject's is refined until the error is negligible.
    """
    with precision(problem.dtype, problem, params):
        settings = Settings(integrator, time_level=time_level)
        values = _marginal(problem.density.layout.pack(params), as_it_is_now(problem), settings)
        return values if by_subject else jnp.sum(values)


@partial(jax.jit, static_argnums=2)
def _marginal(params: Array, problem: Problem, settings: Settings) -> Array:
    coordinates = Coordinates.build(problem.density.layout, (), {})
    problem = replace(problem, coordinates=coordinates, penalties=Penalties(None, None))
    objective = settings.objective(problem, TRACED)
    levels, modes = objective.first_levels(), objective.first_modes()
    if objective.ladder.finest:
        still = settings.objective(frozen(problem), TRACED)
        free = coordinates.free(frozen(params))
        point = visit(still, free, levels, modes)
        inverse = rough_inverse(still, point, 0)
        refined = refine(still, free, levels, levels, point.modes, inverse, TOLERANCE / 5)
        levels, modes = refined.levels, refined.rows.modes

    def row(inputs: Any) -> Array:
        design, guess, level = inputs
        integrand = problem.density.integrand(params, design)
        return objective.ladder.integrate(integrand, guess, level).log_value

    parts = [
        jax.lax.map(row, (slab.design, modes[slab.rows, : len(problem.effects)], levels[slab.rows]))
        for slab in objective.slabs
    ]
    signed = jnp.where(objective.weight == 0, 0, jnp.concatenate(parts)) * objective.weight
    return objective.by_subject(signed)


def log_integral(
    log_density: Callable[[Array], Array], guess: Array, integrator: Integrator | None = None
) -> Array:
    """The log of the integral of exp(`log_density`) over a vector, differentiably.

    `guess` is where to start looking for the mode. Unless the integrator fixes its rule, that is
    refined until the next rule agrees to 1e-6, or to the finest there is.
    """
    guess = jnp.atleast_1d(guess) * 1.0
    ladder = ladder_for(integrator, len(guess), np.dtype(guess.dtype))
    # A new function at each call, as JAX would keep its trace of one that it had seen.
    function, captured = jax.closure_convert(lambda z: log_density(z), guess)
    integrand = Closure(lambda values, z, _: function(z, *values), captured, None)

    def at(level: Array) -> Array:
        return ladder.integrate(frozen(integrand), guess, level).log_value

    def going(state: tuple[Array, Array, Array]) -> Array:
        level, before, now = state
        return (level < ladder.finest) & ~(jnp.abs(now - before) < 1e-6)

    unknown = jnp.full((), jnp.nan, guess.dtype)
    level, *_ = jax.lax.while_loop(
        going, lambda s: (s[0] + 1, s[2], at(s[0] + 1)), (jnp.int32(-1), unknown, unknown)
    )
    return ladder.integrate(integrand, guess, level).log_value
