"""The functional layer: pure functions on pytrees, for `jax.jit`, `jax.vmap` and `jax.grad`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jmjax.binding import padding
from jmjax.binding.bind import Bound, bind, groups, warn_of_doubts
from jmjax.integrate.integrand import OfFunction, frozen
from jmjax.integrate.integrators import Integrator, quadrature_for
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import Array, EffectVector, Number, PyTree, Scalar
from jmjax.numerics.backend import TRACED
from jmjax.numerics.precision import float_type, precision
from jmjax.optimise.class_labels import by_shares
from jmjax.optimise.estimate import Estimate, estimate
from jmjax.optimise.optax_steps import OptaxOptimiser
from jmjax.optimise.settings import Settings
from jmjax.optimise.stochastic import StochasticGradient
from jmjax.passes.problem import (
    Problem,
    in_precision,
    stack,
    with_cohort,
    with_current_code,
    with_start,
)
from jmjax.sampling.marginal import log_likelihoods, with_measured_time
from jmjax.tables.data import Data


def prepare(
    model: Model | Likelihood, data: Data | Sequence[Data] | PyTree, *, dtype: DTypeLike = "float64"
) -> Problem:
    """Check the tables and bind a model to them, for the pure functions.

    It also chooses starting values. With latent classes, those are the best of several rough fits.

    Args:
        model: a `Model`, or a `Likelihood` of your own.
        data: a `Data`. A list of them gives their problems padded alike and stacked on a leading
            axis, for `vmap`. A `Likelihood` also takes any tree of arrays with the subjects first,
            and those may be traced.
        dtype: "float32" runs the likelihood in single precision.

    Returns:
        A `Problem`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.prepare(model, data).names[-3:]
        ('event:drug[T.placebo]', 'event:age', 'event:value(log(bili))')
    """
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(data)):
        return _with_traced_arrays(model, data, float_type(dtype))
    several = isinstance(data, Sequence) and len(data) > 0 and isinstance(data[0], Data)
    bound = [bind(model, each) for each in (cast(Sequence[Data], data) if several else [data])]
    for each in bound:
        warn_of_doubts(each)
    bound = [_with_origin(each.with_class_starts(Settings())) for each in bound]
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


def _with_origin(bound: Bound) -> Bound:
    if not isinstance(bound.model, Model) or not (entrance := bound.cohort.entry):
        return bound
    first = 0.0 if bound.model.entry == "truncated" else entrance.first
    return replace(bound, problem=replace(bound.problem, origin=np.array(first)))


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
    optimizer: OptaxOptimiser | StochasticGradient | Literal["bfgs"] | None = None,
    se: str | None = None,
    max_steps: int | None = None,
    time_level: int = 0,
    block_size: int | None = None,
) -> Estimate:
    """The whole maximum-likelihood fit, as a pure function for `jit` and `vmap`.

    It raises nothing on failure, so read the result's `status`.

    Args:
        problem: the result of `prepare`.
        start: starting values by name, for some or all parameters.
        integrator: as for `fit`.
        optimizer: as for `fit`.
        se: as for `fit`.
        max_steps: as for `fit`.
        time_level: how fine the rule over time is; each level adds half as many nodes again. A
            trace fixes the arrays' shapes, so that rule is checked but cannot be refined.
        block_size: as for `fit`.

    Returns:
        An `Estimate`.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> jax.config.update("jax_enable_x64", True)
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> problem = jm.prepare(jm.Model(None, jm.Hazard("~ age", link=None)), data)
        >>> round(float(jax.jit(jm.maximize)(problem).params["event:age"]), 3)
        0.044
    """
    with precision(problem.dtype, problem, start):
        se = problem._usual_se if se is None else se
        settings = Settings(integrator, optimizer, se, max_steps, time_level, block_size=block_size)
        return _maximize(with_current_code(problem), start, settings)


@partial(jax.jit, static_argnums=2)
def _maximize(problem: Problem, start: Any, settings: Settings) -> Estimate:
    problem = problem if start is None else with_start(problem, start)
    maximum = settings.solve(problem, TRACED)
    return estimate(problem, maximum, settings.se, by_shares(problem, maximum.params))


def marginal_log_likelihood(
    params: Mapping[str, Number],
    problem: Problem,
    *,
    integrator: Integrator | None = None,
    by_subject: bool = False,
    time_level: int | None = None,
    block_size: int | None = None,
) -> Array:
    """The log-likelihood with the effects integrated out, differentiable in `params`.

    A covariance matrix that is not positive semidefinite gives `nan`.

    Args:
        params: every parameter's value, by name. Ties, held values and penalties play no part.
        problem: the result of `prepare`.
        integrator: the rule over the effects. Unless it is a fixed one, each subject's is refined
            until the error is negligible.
        by_subject: whether to give each subject's term, and not their sum.
        time_level: how fine the rule over time is; each level adds half as many nodes again. The
            default is 1; or where hazards vary within unwatched spells, a finer, checked one.
        block_size: as for `fit`.

    Returns:
        A number, or an array [subjects].

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> jax.config.update("jax_enable_x64", True)
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> value = jax.jit(jm.marginal_log_likelihood)(fit.params, jm.prepare(model, data))
        >>> round(float(value), 1)
        -1891.6
    """
    with precision(problem.dtype, problem, params):
        level = 1 if time_level is None else time_level
        settings = Settings(integrator, time_level=level, block_size=block_size)
        measured = time_level is None and problem.density.has_varying_windows
        vector = problem.density.layout.pack(params)
        values = (_measured if measured else _marginal)(
            with_current_code(problem), settings, vector
        )
        return values if by_subject else jnp.sum(values)


_marginal = jax.jit(log_likelihoods, static_argnums=1)
_measured = jax.jit(with_measured_time, static_argnums=1)


def log_integral(
    log_density: Callable[[EffectVector], Scalar],
    guess: EffectVector,
    integrator: Integrator | None = None,
) -> Array:
    """The log of the integral of exp(`log_density`) over a vector, differentiably.

    Args:
        log_density: a JAX function of the vector.
        guess: where to start looking for its mode.
        integrator: the rule. Unless it is a fixed one, it is refined until the next rule agrees to
            1e-6, or to the finest there is.

    Returns:
        A number.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> jax.config.update("jax_enable_x64", True)
        >>> round(float(jnp.exp(jm.log_integral(lambda b: -b @ b, jnp.zeros(2)))), 5)
        3.14159
    """
    guess = jnp.atleast_1d(guess) * 1.0
    quadrature = quadrature_for(integrator, len(guess), np.dtype(guess.dtype), searches=True)
    # A new function at each call, as JAX would keep its trace of one that it had seen.
    function, captured = jax.closure_convert(lambda z: log_density(z), guess)
    integrand = OfFunction(function, captured)

    if not quadrature.finest:
        return quadrature.differentiable().integrate(integrand, guess, 0).log_value
    level, found = quadrature.until_settled(frozen(integrand), frozen(guess), lambda _: 1e-6)
    return quadrature.differentiable().from_mode(integrand, found.mode, level).log_value
