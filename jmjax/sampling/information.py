"""Information criteria from each subject's marginal log-likelihood, [draws, subjects]."""

from functools import partial

import jax
import numpy as np

from jmjax.model.parameters.log_prior import LogPrior
from jmjax.model.parameters.penalties import Penalties
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import HOST, Backend
from jmjax.passes.problem import Problem

PRIORS_AT_ONCE = 256


@jax.jit
def _log_priors(prior: LogPrior, penalties: Penalties, free: Array) -> Array:
    return jax.vmap(prior.__call__)(free) - penalties.value(prior.coordinates.natural(free), free)


def log_priors(problem: Problem, free: Array, backend: Backend = HOST) -> Array:
    """What the log posterior has besides the log-likelihood, at each row of `free`."""
    function = partial(_log_priors, problem.prior, problem.penalties)
    if backend is not HOST:
        return function(free)
    # In blocks of one shape, so that runs of any length share a compilation.
    blocks = np.resize(free, (-(-len(free) // PRIORS_AT_ONCE), PRIORS_AT_ONCE, free.shape[1]))
    return np.concatenate([function(each) for each in blocks])[: len(free)]


def dic(log_likelihoods: Array, at_mean: Array) -> dict[str, Array]:
    parameters = 2 * (at_mean - log_likelihoods.mean())
    return {"dic": 2 * parameters - 2 * at_mean, "parameters": parameters}


def _log_mean(values: Array) -> Array:
    from scipy.special import logsumexp

    return logsumexp(values, 0) - np.log(len(values))


def waic_terms(values: Array) -> Array:
    return -2 * (_log_mean(values) - values.var(0, ddof=1))


def waic(values: Array, counts: Array) -> dict[str, float]:
    """Each subject stands for `counts` of them."""
    penalty, terms = values.var(0, ddof=1), waic_terms(values)
    return {
        "waic": float(counts @ terms),
        "se": _se(terms, counts),
        "parameters": float(counts @ penalty),
    }


def pareto_limit(draws: int) -> float:
    """The largest Pareto shape at which that many draws are reliable (Vehtari et al., 2024)."""
    return min(1 - 1 / np.log10(draws), 0.7)


def loo(values: Array, counts: Array, efficiency: float) -> tuple[dict[str, float], Array, Array]:
    """The totals, and each subject's term and Pareto shape (Vehtari, Gelman and Gabry, 2017).

    `efficiency` is the draws' effective sample size over their number.
    """
    from blackjax.diagnostics import psis_weights

    smooth = partial(psis_weights, r_eff=efficiency)
    smoothed = jax.jit(lambda x: jax.lax.map(smooth, x, batch_size=64))(-values.T)
    weights, shape = np.asarray(smoothed[0]).T, np.asarray(smoothed[1])
    terms = _log_mean(weights + values) - _log_mean(weights)
    elpd = float(counts @ terms)
    parameters = float(counts @ _log_mean(values)) - elpd
    return (
        {"elpd": elpd, "se": _se(terms, counts), "looic": -2 * elpd, "parameters": parameters},
        terms,
        shape,
    )


def _se(terms: Array, counts: Array) -> float:
    return float(np.sqrt(counts @ (terms - np.average(terms, weights=counts)) ** 2))
