"""The verb `sample`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jmjax.fitting import refuse_start
from jmjax.infer import mcmc
from jmjax.infer.maximize import Status
from jmjax.infer.settings import Settings
from jmjax.integrate.integrators import Integrator
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.backend import HOST, Array
from jmjax.numerics.keys import check_key
from jmjax.numerics.precision import on_host
from jmjax.posteriors import Posterior, Sampler, check_checkpoint, plan_chains
from jmjax.tables.bind import bind, warn_of_doubts


def sample(
    key: Array,
    model: Model | Likelihood,
    data: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    draws: int | None = None,
    chains: int = 4,
    warmup: int = 100,
    target_accept: float = 0.8,
    start: Mapping[str, float] | None = None,
    integrator: Integrator | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of any model that `fit` takes, with the effects integrated out.

    Args:
        key: a `jax.random.key`.
        model, data, start, integrator, progress: as for `fit`.
        priors: by parameter name or pattern: `Normal`, `Gamma`, `HalfT`, `InverseWishart`, `LKJ`,
            `Dirichlet`, `RandomWalk`, or a function that gives a log density. The rest get weakly
            informative defaults, which the summary prints.
        draws: from each chain. By default the chains run until every R-hat is below 1.01 and
            every effective sample size is well above 400, up to 5,000 draws each.
        chains: how many. They share the processor's cores.
        warmup: steps of each chain that tune the sampler and are thrown away.
        target_accept: raise it towards 1 if there are divergences.
        checkpoint: a file to save the run to as it goes. `jm.load` it and `extend` to go on.
    """
    key = check_key(key)
    plan = plan_chains(draws, chains, warmup, target_accept)
    bound = bind(model, data)
    warn_of_doubts(bound)
    check_checkpoint(checkpoint, bound)
    settings = Settings(integrator)
    with on_host():
        objective = settings.objective(bound.problem, HOST)
        bound = replace(bound, problem=mcmc.with_priors(objective, priors)).starting_at(start)
        problem, objective = bound.problem, objective.with_problem(bound.problem)
        mode, root = mcmc.find_mode(objective)
        if mode.status == Status.NOT_FINITE:
            refuse_start(bound, settings)
        if (mode := mcmc.economise(objective, mode)).time_level:
            settings = replace(settings, time_level=int(mode.time_level))
            objective = settings.objective(problem, HOST)
        seed = np.asarray(jax.random.key_data(key))
        noise = np.random.default_rng(seed).normal(size=(chains, len(mode.free)))
        run = mcmc.begin(objective, mode, root, noise)
    sampler = Sampler(seed, mode, root, run, 0, plan.warm, plan.accept)
    return sampler.run(bound, settings, None, draws, checkpoint, progress, objective)
