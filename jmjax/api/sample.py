"""The verb `sample`: it finds the mode, and starts the chains there."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jmjax.api.arguments import check_chains
from jmjax.api.fit import refuse_start
from jmjax.api.posterior import Posterior, check_checkpoint, run_until, with_warnings
from jmjax.binding.bind import bind, warn_of_doubts
from jmjax.integrate.integrators import Integrator
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import Key, PyTree
from jmjax.numerics.backend import HOST
from jmjax.numerics.keys import check_key
from jmjax.numerics.precision import on_host
from jmjax.optimise.class_starts import largest_first
from jmjax.optimise.maximum import economise
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Status
from jmjax.report.progress import bar
from jmjax.sampling import mcmc
from jmjax.sampling.runs import Sampler
from jmjax.tables.data import Data


def sample(
    key: Key,
    model: Model | Likelihood,
    data: Data | PyTree,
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
        model: a `Model`, or a `Likelihood` of your own.
        data: a `Data`; for a `Likelihood`, any pytree of arrays with subjects on the first axis.
        priors: by parameter name or pattern: `Normal`, `Gamma`, `HalfT`, `InverseWishart`, `LKJ`,
            `Dirichlet`, `RandomWalk`, or a function that gives a log density. The rest get weakly
            informative defaults, which the summary prints.
        draws: how many each chain makes. By default the chains run until every R-hat is below 1.01
            and every effective sample size is well above 400, up to 5,000 draws each. If a draw
            diverges, they then also start again with shorter steps, at most twice.
        chains: how many to run. They share the processor's cores.
        warmup: steps of each chain that tune the sampler and are thrown away.
        target_accept: the acceptance rate that the warm-up aims at. Raise it towards 1 if there are
            divergences.
        start: starting values for the search for the mode, by name.
        integrator: as for `fit`.
        checkpoint: a file to save the run to as it goes. `jm.load` it and `extend` to go on.
        progress: whether to show the draws made and the time left. By default they show after 3
            seconds in a terminal or a notebook, and after a minute anywhere else.

    Returns:
        A `Posterior`. If the chains have not mixed, a `ConvergenceWarning` and its summary say so.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> age_alone = jm.Model(None, jm.Hazard("~ age", link=None))
        >>> priors = {"event:age": jm.Normal(0, 0.01)}
        >>> posterior = jm.sample(jax.random.key(0), age_alone, data, priors=priors)
        >>> round(posterior.params["event:age"], 2)
        0.03
    """
    key = check_key(key)
    lengths = check_chains(draws, chains, warmup, target_accept)
    bound = bind(model, data)
    mcmc.refuse_unsampled(bound.problem)
    warn_of_doubts(bound)
    check_checkpoint(checkpoint, bound)
    settings = Settings(integrator)
    device = settings.device(bound.problem, mcmc.AS_MANY_FITS)
    with on_host(device=device), bar(progress, "Sampling", unit=" draws", logged=True) as shown:
        objective = settings.objective(bound.problem, HOST)
        bound = replace(bound, problem=mcmc.with_priors(objective, priors)).starting_at(start)
        bound = bound.with_class_starts(settings)
        problem, mode = largest_first(
            bound.problem, settings, lambda x: mcmc.posterior_mode(objective.with_problem(x))
        )
        bound, objective = replace(bound, problem=problem), objective.with_problem(problem)
        root = mcmc.normal_root(objective, mode)
        if mode.status == Status.NOT_FINITE:
            refuse_start(bound, settings)
        if (mode := economise(objective, mode, mcmc.POSTERIOR_TOLERANCE)).time_level:
            settings = replace(settings, time_level=int(mode.time_level))
            objective = settings.objective(problem, HOST)
        seed = np.asarray(jax.random.key_data(key))
        noise = np.random.default_rng(seed).normal(size=(chains, len(mode.free)))
        run = mcmc.begin(objective, mode, root, noise)
        sampler = Sampler(seed, mode, root, run, 0, lengths.warm, lengths.accept)
        posterior = run_until(bound, settings, objective, sampler, None, draws, checkpoint, shown)
    return with_warnings(posterior)
