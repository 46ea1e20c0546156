"""Forecasts as pure functions, for `jax.jit`, `jax.vmap` and `jax.grad`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.api.arguments import check_positive, check_times
from jmjax.api.entrants import first_state
from jmjax.api.populations import check_profile
from jmjax.assess.pure_scores import auc_and_brier
from jmjax.forecast.cases import Scatter
from jmjax.forecast.from_the_end import chances_from_the_end, usual_points
from jmjax.forecast.grid import Splits
from jmjax.forecast.of_states import StateChances
from jmjax.forecast.one_subject import mean_over_classes
from jmjax.forecast.population import Profiles, normal_points
from jmjax.forecast.quantity import Question
from jmjax.model.joint import Joint
from jmjax.model.parameters.coordinates import nan_if_impossible
from jmjax.numerics.arrays import Array, Number, Times
from jmjax.numerics.backend import is_traced
from jmjax.numerics.precision import precision
from jmjax.passes.problem import Problem, with_current_code


def state_probabilities(
    params: Mapping[str, Any],
    problem: Problem,
    times: Sequence[float] | Times,
    *,
    landmark: Number | None = None,
    points: int | None = None,
    splits: int = 3,
) -> Array:
    """Each subject's chance of each state, given their history, as a pure function.

    It is the pure form of `predict_states`, and is differentiable. A trace fixes its rules, so they
    are not checked: see that doubling `points` and `splits` changes nothing.

    Args:
        params: every parameter's value, by name.
        problem: the result of `prepare`.
        times: the times to forecast, on the data's scale. Within a subject's history, the result is
            the state that they were seen in, or `nan` if they were not being watched.
        landmark: the time after which to ignore each history. The default is its end.
        points: the least number of nodes over the effects. The default is 400 with Gaussian
            markers, and else 4,000.
        splits: time is cut into 12 cells and at `times`, and each part into this many.

    Returns:
        An array [subjects, times, states], with the subjects in the order of `Data.ids`.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> jax.config.update("jax_enable_x64", True)
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> problem = jm.prepare(model, data)
        >>> print(jm.state_probabilities(fit.params, problem, [10], landmark=4)[1].round(2))
        [[0.48 0.52]]
    """
    joint = problem.density
    if not isinstance(joint, Joint) or not joint.events.graph.edges:
        raise ValueError("state_probabilities needs a jm.Model with events.")
    points = usual_points(problem) if points is None else points
    check_positive(points=points, splits=splits)
    if not is_traced(times):
        check_times(times, None)
    with precision(problem.dtype, problem, params):
        vector = jnp.asarray(joint.layout.pack(params))
        times = jnp.atleast_1d(jnp.asarray(times, problem.dtype))
        found = _forecast(with_current_code(problem), vector, times, landmark, points, splits)
        return found * nan_if_impossible(joint.layout, vector)


_forecast = jax.jit(chances_from_the_end, static_argnums=(4, 5))


def forecast_scores(
    probabilities: Array, problem: Problem, times: Sequence[float] | Times, landmark: Number
) -> dict[str, Array]:
    """The AUC and the Brier score of some forecasts, as a pure function.

    It is the pure form of `score`, for one event or competing causes. Those at risk at the landmark
    are scored, with Kaplan and Meier's weights for censoring.

    Args:
        probabilities: [subjects, times, states], as `state_probabilities` gives at that landmark.
        problem: the result of `prepare`, with the subjects' whole histories.
        times: the times of the forecasts.
        landmark: the time at which they were made.

    Returns:
        A dict of `auc` and `brier`, each an array [times, states]. Both are `nan` at a time to
        which nobody is followed.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> jax.config.update("jax_enable_x64", True)
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> problem = jm.prepare(model, data)
        >>> risks = jm.state_probabilities(fit.params, problem, [8], landmark=4)
        >>> print(jm.forecast_scores(risks, problem, [8], 4)["auc"].round(2))
        [[0.85 0.85]]
    """
    with precision(problem.dtype, problem, probabilities):
        times = jnp.atleast_1d(jnp.asarray(times, problem.dtype))
        return auc_and_brier(problem, jnp.asarray(probabilities), times, landmark)


def marginal_states(
    params: Mapping[str, Any],
    problem: Problem,
    times: Sequence[float] | Times,
    covariates: Mapping[str, Any] | None = None,
    *,
    state: Hashable = None,
    points: int = 4096,
    splits: int = 3,
    start: Number | None = None,
) -> Array:
    """A population's state probabilities, as a pure and differentiable function.

    It is the pure form of `population_states`. Its rule over time is not checked, so see that
    doubling `splits` changes nothing.

    Args:
        params: every parameter's value, by name.
        problem: the result of `prepare`.
        times: the times at which to report, on the data's scale.
        covariates: their values, as numbers. A factor is its level's index.
        state: the starting state, if there are several.
        points: how many quasi-random draws of the effects to average over, a power of 2.
        splits: time is cut into 12 cells and at `times`, and each part into this many.
        start: the time at which everyone is in the starting state. The default is the first entry
            in the data that `prepare` was given. Under truncation, and in a study, it is 0.

    Returns:
        An array [times, states].

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> jax.config.update("jax_enable_x64", True)
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> problem = jm.prepare(model, data)
        >>> risks = jax.jit(lambda p: jm.marginal_states(p, problem, [5], {"age": 50, "drug": 1}))
        >>> print(risks(fit.params).round(2))
        [[0.68 0.32]]
    """
    joint = problem.density
    if not isinstance(joint, Joint) or not joint.events.graph.edges:
        raise ValueError("marginal_states needs a jm.Model with events.")
    check_positive(splits=splits)
    start = start if start is not None else 0.0 if problem.origin is None else problem.origin
    if not is_traced((times, start)):
        check_times(times, float(start), "the start of follow-up (see start=)")
    with precision(problem.dtype, params):
        known = check_profile(joint, covariates or {})
        values = {name: jnp.asarray(x, float) for name, x in (covariates or {}).items()}
        horizons = jnp.atleast_1d(jnp.asarray(times, float))
        known &= jnp.all(horizons >= start - 1e-6 * jnp.abs(start))
        origin, vector = jnp.asarray(start, float), jnp.asarray(joint.layout.pack(params))
        draws = normal_points(points, joint.dimension).astype(problem.dtype)
        scatter = Scatter(0 * draws[0], draws, np.full(len(draws), 1 / len(draws), problem.dtype))
        profile = Profiles(values, jnp.asarray(first_state(joint, state)), origin, origin)
        chances = StateChances(horizons, Splits.of(splits))
        question = Question(joint.as_it_is_now(), chances, None, 0)
        try:
            found = _mean(question, profile.cases(scatter), vector)
        except KeyError as error:
            raise ValueError(f"The model reads {error}. Give it among the covariates.") from error
        return jnp.where(known, found, jnp.nan) * nan_if_impossible(joint.layout, vector)


_mean = jax.jit(mean_over_classes)
