"""The functional layer: pure functions on pytrees, for `jax.jit`, `jax.vmap` and `jax.grad`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jmjax.build import padding
from jmjax.build.bind import bind, groups, warn_of_doubts
from jmjax.infer.estimate import Estimate, estimate
from jmjax.infer.marginal import log_likelihoods
from jmjax.infer.optax_steps import OptaxOptimiser
from jmjax.infer.problem import (
    Problem,
    in_precision,
    stack,
    with_cohort,
    with_current_code,
    with_start,
)
from jmjax.infer.settings import Settings
from jmjax.infer.stochastic import StochasticGradient
from jmjax.integrate.integrand import OfFunction
from jmjax.integrate.integrators import Integrator, quadrature_for
from jmjax.integrate.mode import frozen
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import Array, EffectVector, Index, Number, PyTree, Scalar
from jmjax.numerics.backend import TRACED
from jmjax.numerics.precision import float_type, precision
from jmjax.tables.data import Data


def prepare(
    model: Model | Likelihood, data: Data | Sequence[Data] | PyTree, *, dtype: DTypeLike = "float64"
) -> Problem:
    """Check the tables, bind the model to them and choose starting values.

    A list of `Data` gives their problems padded alike and stacked on a leading axis, for `vmap`.
    A `Likelihood` also takes any tree of arrays with the subjects first, and those may be traced.
    With latent classes, the starting values are the best of several rough fits.
    """
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(data)):
        return _with_traced_arrays(model, data, float_type(dtype))
    several = isinstance(data, Sequence) and len(data) > 0 and isinstance(data[0], Data)
    bound = [bind(model, each) for each in (cast(Sequence[Data], data) if several else [data])]
    for each in bound:
        warn_of_doubts(each)
    bound = [each.with_class_starts(Settings()) for each in bound]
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


def _with_traced_arrays(model: Model | Likelihood, arrays: PyTree, dtype: np.dtype) -> Problem:
    if not isinstance(model, Likelihood):
        raise TypeError(
            "A jm.Model reads tables, which cannot be traced. For a simulated cohort, use "
            "simulator.prepare(cohort)."
        )
    with precision(dtype, arrays):
        stand_in = jax.tree.map(lambda x: np.zeros(jnp.shape(x), jnp.result_type(x)), arrays)
    return in_precision(with_cohort(bind(model, stand_in).problem, arrays), dtype)


def maximize(
    problem: Problem,
    start: Mapping[str, Number] | None = None,
    *,
    integrator: Integrator | None = None,
    optimizer: OptaxOptimiser | StochasticGradient | None = None,
    se: str | None = None,
    max_steps: int | None = None,
    time_level: int = 0,
) -> Estimate:
    """The whole maximum-likelihood fit. It raises nothing on failure: read `.status`.

    The options are those of `fit`. A trace fixes the arrays' shapes, so the rule over time is
    checked but cannot be refined; each `time_level` adds half as many nodes again.
    """
    with precision(problem.dtype, problem, start):
        se = problem._usual_se if se is None else se
        settings = Settings(integrator, optimizer, se, max_steps, time_level)
        return _maximize(with_current_code(problem), start, settings)


@partial(jax.jit, static_argnums=2)
def _maximize(problem: Problem, start: Any, settings: Settings) -> Estimate:
    problem = problem if start is None else with_start(problem, start)
    return estimate(problem, settings.solve(problem, TRACED), settings.se)


def marginal_log_likelihood(
    params: Mapping[str, Number],
    problem: Problem,
    *,
    integrator: Integrator | None = None,
    by_subject: bool = False,
    time_level: int = 1,
) -> Array:
    """The log-likelihood with the effects integrated out, differentiable in `params`.

    `params` names every parameter; ties, held values and penalties play no part. Unless the
    integrator fixes its rule, each subject's is refined until the error is negligible. A covariance
    matrix that is not positive semidefinite gives `nan`.
    """
    with precision(problem.dtype, problem, params):
        settings = Settings(integrator, time_level=time_level)
        values = _marginal(
            with_current_code(problem), settings, problem.density.layout.pack(params)
        )
        return values if by_subject else jnp.sum(values)


_marginal = jax.jit(log_likelihoods, static_argnums=1)


def log_integral(
    log_density: Callable[[EffectVector], Scalar],
    guess: EffectVector,
    integrator: Integrator | None = None,
) -> Array:
    """The log of the integral of exp(`log_density`) over a vector, differentiably.

    `guess` is where to start looking for the mode. Unless the integrator fixes its rule, that is
    refined until the next rule agrees to 1e-6, or to the finest there is.
    """
    guess = jnp.atleast_1d(guess) * 1.0
    quadrature = quadrature_for(integrator, len(guess), np.dtype(guess.dtype))
    # A new function at each call, as JAX would keep its trace of one that it had seen.
    function, captured = jax.closure_convert(lambda z: log_density(z), guess)
    integrand = OfFunction(function, captured)

    level: Index = 0
    if quadrature.finest:
        level = quadrature.until_settled(frozen(integrand), frozen(guess), lambda _: 1e-6)[0]
    return quadrature.differentiable().integrate(integrand, guess, level).log_value
