"""One replicate of a study as a pure function: from a cohort's arrays to its estimates."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jmjax.infer import information, mcmc
from jmjax.infer.ascent import visit
from jmjax.infer.estimate import estimate
from jmjax.infer.problem import Problem
from jmjax.infer.settings import Settings
from jmjax.infer.target import Target
from jmjax.numerics.arrays import Array, Key, ParameterVector
from jmjax.numerics.backend import TRACED

Derived = Callable[[dict[str, Array], Problem], Mapping[str, Array]]
DERIVED_DRAWS = 200  # of a posterior's, at which derived quantities are computed


def quantities(
    derived: Derived | None, problem: Problem, params: ParameterVector
) -> dict[str, Array]:
    """The derived quantities by name, with each element of an array on its own."""
    found = {} if derived is None else derived(problem.density.layout.unpack(params), problem)
    if not isinstance(found, Mapping):
        raise TypeError("derived(params, problem) must return a dict of numbers or vectors.")
    flat: dict[str, Array] = {}
    for name, value in found.items():
        value = jnp.asarray(value, params.dtype)
        flat |= (
            {f"{name}[{k}]": x for k, x in enumerate(value.ravel())}
            if value.ndim
            else {name: value}
        )
    return flat


def _vector(derived: Derived | None, problem: Problem, params: ParameterVector) -> Array:
    return jnp.array(list(quantities(derived, problem, params).values()), params.dtype)


def by_likelihood(
    problem: Problem, settings: Settings, derived: Derived | None
) -> dict[str, Array]:
    """Estimates and standard errors: the parameters', then by the delta method the derived."""
    maximum = settings.solve(problem, TRACED)
    found = estimate(problem, maximum, settings.se)
    params, se = (
        jnp.stack([each[name] for name in problem.names]) for each in (found.params, found.se)
    )
    # Forwards, since in reverse one undefined quantity would spread its nan to the others' slopes.
    extra, change = jax.linearize(lambda p: _vector(derived, problem, p), params)
    slopes = jax.lax.map(change, jnp.eye(len(params), dtype=params.dtype)).T
    # A parameter with no standard error takes it only from the quantities that depend on it.
    variances = jnp.sum(slopes @ jnp.nan_to_num(found.covariance) * slopes, 1)
    variances = jnp.where(jnp.any(jnp.isnan(se) & (slopes != 0), 1), jnp.nan, variances)
    return {
        "estimate": jnp.concatenate([params, extra]),
        "se": jnp.concatenate([se, jnp.sqrt(jnp.abs(variances))]),
        "singular": maximum.singular,
        "status": maximum.status,
        "log_likelihood": maximum.log_likelihood,
        "aic": 2 * (maximum.degrees - maximum.log_likelihood),
    }


def by_sampling(
    key: Key, problem: Problem, settings: Settings, chains: mcmc.Chains, derived: Derived | None
) -> dict[str, Array]:
    """Draws [chains, draws, parameters], and some of the derived quantities'."""
    objective = settings.objective(problem, TRACED)
    mode, root = mcmc.posterior_mode(objective)
    target = Target.around(objective, mode.levels, mode.modes, mode.free, root)
    first, second = jax.random.split(key)
    run = mcmc.begin(
        objective, mode, root, jax.random.normal(first, (chains.number, len(root)), root.dtype)
    )

    def step(run: mcmc.Run, index: Array) -> Any:
        return mcmc.block(TRACED, target, run, second, index, chains.warm, chains.accept)

    _, made = jax.lax.scan(step, run, jnp.arange(chains.warm + chains.kept))
    kept = jax.tree.map(
        lambda x: x[chains.warm :].swapaxes(0, 1).reshape(chains.number, -1, *x.shape[3:]), made
    )
    draws = problem.coordinates.natural(kept.free)
    flat, free = (x.reshape(-1, x.shape[-1]) for x in (draws, kept.free))
    centre = problem.coordinates.free(flat.mean(0))
    at_mean = (
        visit(objective, centre, mode.levels, mode.modes).value
        - information.log_priors(problem, centre[None])[0]
    )
    values = kept.log_density.ravel() - information.log_priors(problem, free)
    some = flat[:: max(len(flat) // DERIVED_DRAWS, 1)]
    return {
        "draws": draws,
        "derived": jax.lax.map(lambda p: _vector(derived, problem, p), some),
        "status": mode.status,
        "divergences": jnp.sum(kept.divergent),
        "dic": information.dic(values, at_mean)["dic"],
    }
