"""The verb `fit`."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from jmjax import diagnosis
from jmjax.errors import ConvergenceWarning, few
from jmjax.fits import Fit
from jmjax.infer.maximize import Status
from jmjax.infer.settings import Settings
from jmjax.infer.sharding import mesh_of
from jmjax.integrate.integrators import Integrator
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.backend import HOST, one_thread
from jmjax.numerics.precision import float_type, on_host
from jmjax.report.progress import bar
from jmjax.tables.bind import Bound, bind, warn_of_doubts


def fit(
    model: Model | Likelihood,
    data: Any,
    *,
    start: Mapping[str, float] | None = None,
    integrator: Integrator | None = None,
    optimizer: Any = None,
    se: str = "observed",
    max_steps: int | None = None,
    dtype: Any = "float64",
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model by maximum likelihood.

    Args:
        model: a `Model`, or a `Likelihood` of your own.
        data: a `Data`; for a `Likelihood`, any pytree of arrays with subjects on the first axis.
        start: starting values by name, for some or all parameters.
        integrator: `GaussHermite`, `Laplace` or `ImportanceSampling`. The default is Gauss-Hermite
            up to 4 effects and importance sampling beyond, refined until its error is negligible.
        optimizer: None for BFGS, an optax optimiser, or `StochasticGradient`.
        se: "observed" for the observed information, or "sandwich" for the robust covariance.
        max_steps: the default is 500 for BFGS and 5,000 for the others.
        dtype: "float32" runs the likelihood in single precision.
        devices: share the subjects among these, as in `jax.devices()`.
        progress: whether to show a progress bar. By default a long fit shows one.
    """
    settings = Settings(
        integrator, optimizer, se, max_steps, mesh=None if devices is None else mesh_of(devices)
    )
    bound = bind(model, data)
    warn_of_doubts(bound)
    problem = replace(bound.starting_at(start).problem, dtype=float_type(dtype))
    return warn_of_faults(fit_bound(replace(bound, problem=problem), settings, progress))


def fit_bound(bound: Bound, settings: Settings, progress: bool | None = False) -> Fit:
    with on_host(bound.problem.dtype), bar(progress, "Fitting", unit=" steps") as shown:

        def report(steps: int, value: float, decrement: float) -> None:
            if np.isfinite(value):
                text = f"log-likelihood {value:.3f}, {np.sqrt(abs(decrement)):.2g} SE to go"
                shown.set_postfix_str(text, refresh=False)
            shown.update(steps - shown.n)

        # Every process must reach the devices in the same order, so a shared fit has no threads.
        with nullcontext() if settings.mesh is None else one_thread():
            maximum = settings.solve(bound.problem, HOST, None if shown.disable else report)
        settings = replace(settings, mesh=None)
        if maximum.status == Status.NOT_FINITE:
            refuse_start(bound, settings)
        return Fit(bound, settings, maximum, diagnosis.separated(bound.problem, maximum))


def refuse_start(bound: Bound, settings: Settings) -> None:
    objective = settings.objective(bound.problem, HOST)
    rows = objective(bound.problem.initial, objective.first_levels(), objective.first_modes())
    bad = np.unique(objective.owner[~np.isfinite(rows.values + np.sum(rows.scores**2, 1))])
    who = bound.records.data.ids[bad] if bound.records else bad
    raise ValueError(f"For subjects {few(who.tolist())}: {Status.NOT_FINITE.message}")


def warn_of_faults(result: Fit, what: str = "The fit") -> Fit:
    if result._warnings:
        lead = "" if result.converged else f"{what} has not converged. "
        warnings.warn(lead + " ".join(result._warnings), ConvergenceWarning, stacklevel=3)
    return result
