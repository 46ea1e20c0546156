"""One replicate of a study, on the host or under a trace: from a cohort's arrays to estimates."""

import copy
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.numerics.arrays import Array, Key, ParameterVector
from jmjax.numerics.backend import HOST, TRACED, Backend, Compiled, backend_of
from jmjax.optimise.ascent import visit
from jmjax.optimise.class_labels import labelled_draws
from jmjax.optimise.estimate import estimate
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Maximum, Status
from jmjax.optimise.weighting import criterion_terms, mean_sampling_weight
from jmjax.passes.problem import Problem
from jmjax.sampling import information, mcmc
from jmjax.sampling.runs import Sampler, Standard, Standing, run_chains
from jmjax.sampling.target import Target

Derived = Callable[[dict[str, Array], Problem], Mapping[str, Array]]
DERIVED_DRAWS = 200  # of a posterior's, at which derived quantities are computed
MIXED = Standard(1.05, 100, 0)  # looser than for one posterior: errors average out over replicates


def quantities(
    derived: Derived | None, problem: Problem, params: ParameterVector
) -> dict[str, Array]:
    """The derived quantities by name, with each element of an array on its own."""
    found = {} if derived is None else derived(problem.density.layout.unpack(params), problem)
    return {name: x.astype(params.dtype) for name, x in flattened(found).items()}


def flattened(found: Mapping[str, Array]) -> dict[str, Array]:
    if not isinstance(found, Mapping):
        raise TypeError("derived(params, problem) must return a dict of numbers or vectors.")
    flat: dict[str, Array] = {}
    for name, value in found.items():
        value = jnp.asarray(value)
        each = enumerate(value.ravel()) if value.ndim else ()
        flat |= {f"{name}[{k}]": x for k, x in each} if value.ndim else {name: value}
    return flat


class Derivation:
    """A study's derived quantities. It is made afresh for each, so that no old trace is used."""

    problem: Problem  # which the user's function is given

    def __init__(self, derived: Derived | None) -> None:
        def vector(problem: Problem, params: ParameterVector) -> Array:
            return jnp.array(list(quantities(derived, problem, params).values()), params.dtype)

        def with_slopes(problem: Problem, params: ParameterVector) -> tuple[Array, Array]:
            # Forwards, since in reverse one undefined quantity would spread its nan to the others.
            values, change = jax.linearize(partial(vector, problem), params)
            return values, jax.lax.map(change, jnp.eye(len(params), dtype=params.dtype)).T

        self.wanted = derived is not None
        self._with_slopes = Compiled(with_slopes)
        self._at_draws = Compiled(
            lambda problem, draws: jax.lax.map(partial(vector, problem), draws)
        )

    def of(self, problem: Problem) -> "Derivation":
        """For one replicate. Its shapes must be the others', or it will compile again."""
        own = copy.copy(self)
        own.problem = problem
        return own

    def with_slopes(self, backend: Backend, params: Array) -> tuple[Array, Array]:
        if not self.wanted:
            return params[:0], np.zeros((0, len(params)), params.dtype)
        found = self._with_slopes.on(backend)(self.problem, params.astype(self.problem.dtype))
        return jax.tree.map(backend.xp.asarray, found)

    def at_draws(self, backend: Backend, draws: Array) -> Array:
        if not self.wanted:
            return draws[:, :0]
        found = self._at_draws.on(backend)(self.problem, draws.astype(self.problem.dtype))
        return backend.xp.asarray(found)


def of_maximum(
    problem: Problem, settings: Settings, derivation: Derivation, maximum: Maximum
) -> dict[str, Array]:
    """Estimates and standard errors: the parameters', then by the delta method the derived."""
    backend = backend_of(maximum)
    xp = backend.xp
    found = estimate(problem, maximum, settings.se)
    params, se = (
        xp.stack([each[name] for name in problem.names]) for each in (found.params, found.se)
    )
    extra, slopes = derivation.with_slopes(backend, params)
    # A parameter with no standard error takes it only from the quantities that depend on it.
    variances = xp.sum(slopes @ xp.nan_to_num(found.covariance) * slopes, 1)
    variances = xp.where(xp.any(xp.isnan(se) & (slopes != 0), 1), np.nan, variances)
    deviance, parameters = criterion_terms(maximum, mean_sampling_weight(problem, settings.se))
    return {
        "estimate": xp.concatenate([params, extra]),
        "se": xp.concatenate([se, xp.sqrt(xp.abs(variances))]),
        "singular": maximum.singular,
        "status": maximum.status,
        "log_likelihood": maximum.log_likelihood,
        "aic": deviance + 2 * parameters,
    }


def by_sampling(
    key: Key,
    problem: Problem,
    settings: Settings,
    chains: mcmc.Chains,
    derivation: Derivation,
    backend: Backend,
) -> dict[str, Array]:
    """Draws [chains, draws, parameters], and some of the derived quantities'.

    A trace fixes their number. On the host, the chains go on until they have `MIXED`.
    """
    xp, objective = backend.xp, settings.objective(problem, backend)
    root = mcmc.normal_root(objective, mode := mcmc.posterior_mode(objective))
    first, second = jax.random.split(key)
    noise = xp.asarray(jax.random.normal(first, (chains.number, len(root)), problem.dtype))
    run = mcmc.begin(objective, mode, root, noise)
    if backend is HOST:
        seed = np.asarray(jax.random.key_data(second))
        sampler = Sampler(seed, mode, root, run, 0, chains.warm, chains.accept)
        start = Standing(sampler, (), chains.kept * mcmc.DRAWS_PER_BLOCK)
        standard = None if mode.status == Status.NOT_FINITE else MIXED
        kept = deque(run_chains(objective, start, standard), 1)[0].draws
        draws = labelled_draws(problem, mode, kept.free)
    else:
        target = Target.around(objective, mode.levels, mode.modes, mode.free, root)
        kept = _of_fixed_length(second, target, run, chains)
        draws = problem.coordinates.natural(kept.free)
    flat, free = (x.reshape(-1, x.shape[-1]) for x in (draws, kept.free))
    centre = problem.coordinates.free(flat.mean(0))
    spread = (np.arange(DERIVED_DRAWS) + 0.5) * len(flat) // DERIVED_DRAWS
    priors = information.log_priors(problem, xp.vstack([centre, free]), backend)
    at_mean = visit(objective, centre, mode.levels, mode.modes).value - priors[0]
    return {
        "draws": draws,
        "derived": derivation.at_draws(backend, flat[spread.astype(int)]),
        "status": mode.status,
        "divergences": xp.sum(kept.divergent),
        "dic": information.dic(kept.log_density.ravel() - priors[1:], at_mean)["dic"],
    }


def _of_fixed_length(key: Key, target: Target, run: mcmc.Run, chains: mcmc.Chains) -> mcmc.Draws:
    def step(run: mcmc.Run, index: Array) -> Any:
        return mcmc.block(TRACED, target, run, key, index, chains.warm, chains.accept)

    _, made = jax.lax.scan(step, run, jnp.arange(chains.warm + chains.kept))
    return jax.tree.map(
        lambda x: x[chains.warm :].swapaxes(0, 1).reshape(chains.number, -1, *x.shape[3:]), made
    )
