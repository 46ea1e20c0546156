"""The functional layer: pure functions on pytrees, for `jax.jit`, `jax.vmap` and `jax.grad`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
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
from jmjax.model.options import Listed, expect, listed
from jmjax.model.parameters.log_prior import LogPrior
from jmjax.model.parameters.penalties import Penalty, combine
from jmjax.model.parameters.priors import Prior
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import Array, EffectVector, Number, Numbers, PyTree, Scalar
from jmjax.numerics.backend import is_traced
from jmjax.numerics.precision import float_type, precision
from jmjax.optimise.class_labels import by_shares
from jmjax.optimise.estimate import Estimate, estimate
from jmjax.optimise.optax_steps import OptaxOptimiser
from jmjax.optimise.settings import Settings, refuse_dependence
from jmjax.optimise.stochastic import StochasticGradient
from jmjax.passes.problem import (
    Problem,
    in_precision,
    stack,
    with_cohort,
    with_current_code,
    with_hold,
    with_start,
    with_weights,
)
from jmjax.sampling.implicit import differentiable_maximum
from jmjax.sampling.marginal import log_likelihoods, with_measured_time
from jmjax.tables.data import Data


def prepare(
    model: Model | Likelihood, data: Data | Sequence[Data] | PyTree, *, dtype: DTypeLike = "float64"
) -> Problem:
    """Check the tables and bind a model to them, for the pure functions.

    It also chooses starting values. With latent classes, those are the best of several rough fits.

    Args:
        model: a `Model`, or a `Likelihood` of your own. Its held values and its penalties'
            strengths may be traced.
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
    if isinstance(model, Model | Likelihood) and _has_traced_settings(model):
        return _with_traced_settings(model, data, dtype)
    if is_traced(data):
        return _with_traced_arrays(model, data, float_type(dtype))
    several = isinstance(data, Sequence) and len(data) > 0 and isinstance(data[0], Data)
    bound = [bind(model, each) for each in (cast(Sequence[Data], data) if several else [data])]
    for each in bound:
        refuse_dependence(each.problem)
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


def _has_traced_settings(model: Model | Likelihood) -> bool:
    return is_traced([list(model.hold.values()), [x.strength for x in listed(model.penalty)]])


def _with_traced_settings(model: Model | Likelihood, data: Any, dtype: DTypeLike) -> Problem:
    """The starting values are those of a model without them."""
    traced = {name: x for name, x in model.hold.items() if is_traced(x)}
    hold = {name: x for name, x in model.hold.items() if name not in traced}
    penalties = listed(model.penalty)
    stand_ins = [replace(x, strength=1.0) if is_traced(x.strength) else x for x in penalties]
    with nullcontext() if is_traced(data) else jax.ensure_compile_time_eval():
        problem = prepare(replace(model, hold=hold, penalty=stand_ins), data, dtype=dtype)
    if problem.initial.ndim > 1:
        raise TypeError("For a list of data sets, pass traced values to maximize itself.")
    return _restricted(problem, traced, penalties, None)


def _restricted(
    problem: Problem,
    hold: Mapping[str, PyTree] | None,
    penalty: Listed[Penalty],
    priors: Mapping[str, Any] | None,
) -> Problem:
    problem = with_hold(problem, hold) if hold else problem
    if penalty is not None:
        for each in listed(penalty):
            expect("penalty", each, Penalty, "jm.Ridge('*:age', 1.0)")
        problem = replace(problem, penalties=combine(listed(penalty), problem.coordinates))
    if priors:
        problem = replace(problem, prior=LogPrior.for_maximum(problem.coordinates, priors))
    return in_precision(problem, problem.dtype)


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
    weights: Numbers | None = None,
    hold: Mapping[str, PyTree] | None = None,
    penalty: Listed[Penalty] = None,
    priors: Mapping[str, Prior | Callable[[Array], Array]] | None = None,
    integrator: Integrator | None = None,
    optimizer: OptaxOptimiser | StochasticGradient | Literal["bfgs"] | None = None,
    se: str | None = None,
    max_steps: int | None = None,
    time_level: int = 0,
    block_size: int | None = None,
) -> Estimate:
    """The whole maximum-likelihood fit, as a pure function for `jit`, `vmap` and `grad`.

    It raises nothing on failure, so read the result's `status`. The estimates and the
    log-likelihood have first derivatives in the data, the weights, the held values, and the
    settings of penalties and priors. They are `nan` unless the fit converged.

    Args:
        problem: the result of `prepare`.
        start: starting values by name, for some or all parameters.
        weights: a factor on each subject's log-likelihood, in the order of `Data.ids`. It may be 0.
            Unless all are whole numbers, the default standard errors are the sandwich's.
        hold: further parameters to hold, or other values for those that are held.
        penalty: in place of the model's.
        priors: by name or pattern, as for `sample`. The estimates are then the mode of the
            posterior density of the parameters as they are named. The others have no prior.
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
        undecided = se is None and weights is not None
        se = problem._usual_se if se is None else se
        settings = Settings(integrator, optimizer, se, max_steps, time_level, block_size=block_size)
        problem = _restricted(problem, hold, penalty, priors)
        problem = problem if weights is None else with_weights(problem, weights)
        start = None if start is None else problem.density.layout.spelt_out(start)
        return _maximize(with_current_code(problem), start, settings, undecided)


@partial(jax.jit, static_argnums=(2, 3))
def _maximize(problem: Problem, start: Any, settings: Settings, undecided: bool) -> Estimate:
    """If the kind of standard error is `undecided`, it follows from the weights."""
    problem = problem if start is None else with_start(problem, start)
    maximum = differentiable_maximum(problem, settings)
    order = by_shares(frozen(problem), frozen(maximum.params))
    found = estimate(problem, maximum, settings.se, order)
    if not undecided:
        return found
    counts = jnp.all(problem._weights == jnp.round(problem._weights))
    robust = estimate(problem, maximum, "sandwich", order)
    errors = [(each.se, each.covariance) for each in (found, robust)]
    se, covariance = jax.tree.map(partial(jnp.where, counts), *errors)
    return found._replace(se=se, covariance=covariance)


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
