"""The verb `fit`."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from jmjax.api import diagnosis
from jmjax.api.fit_result import Fit
from jmjax.binding.bind import Bound, bind, warn_of_doubts
from jmjax.binding.grouping import centre_column
from jmjax.errors import ConvergenceWarning, few
from jmjax.integrate.integrators import Integrator
from jmjax.model.spec import Likelihood, Model
from jmjax.model.two_stage import TwoStage
from jmjax.numerics.arrays import PyTree
from jmjax.numerics.backend import HOST, one_thread
from jmjax.numerics.precision import float_type, on_host
from jmjax.optimise.class_starts import largest_first
from jmjax.optimise.optax_steps import OptaxOptimiser
from jmjax.optimise.settings import Settings
from jmjax.optimise.stochastic import StochasticGradient
from jmjax.optimise.verdict import Status
from jmjax.passes.sharding import mesh_of
from jmjax.report.progress import bar
from jmjax.tables.data import Data


def fit(
    model: Model | Likelihood | TwoStage,
    data: Data | PyTree,
    *,
    start: Mapping[str, float] | None = None,
    integrator: Integrator | None = None,
    optimizer: OptaxOptimiser | StochasticGradient | Literal["bfgs"] | None = None,
    se: str | None = None,
    max_steps: int | None = None,
    dtype: DTypeLike = "float64",
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model by maximum likelihood.

    Args:
        model: a `Model`, a `TwoStage`, or a `Likelihood` of your own.
        data: a `Data`; for a `Likelihood`, any pytree of arrays with subjects on the first axis.
        start: starting values by name, for some or all parameters. If they differ between latent
            classes, they replace the automatic starts.
        integrator: `GaussHermite`, `Laplace` or `ImportanceSampling`. The default chooses a rule to
            suit the model, and refines it until its error is negligible.
        optimizer: None for Newton's method, "bfgs", an optax optimiser, or `StochasticGradient`.
        se: "observed" for the observed information, or "sandwich" for the robust covariance, which
            sampling weights need. The default is the first, unless the data have clusters, or
            weights that are not whole numbers.
        max_steps: the optimiser's limit. The default is 500 for the first two, and else 5,000.
        dtype: "float32" runs the likelihood in single precision.
        devices: share the subjects among these, as in `jax.devices()`. The default is the
            processor, or an accelerator if the fit is long enough to repay its compilation.
        block_size: how many subjects a compiled pass works on at once. The default is a cache's
            worth on a processor, and on an accelerator as many as its memory holds.
        progress: whether to show a progress bar. By default it shows after 3 seconds in a terminal
            or a notebook, and after a minute anywhere else.

    Returns:
        A `Fit`. If it has not converged, a `ConvergenceWarning` and its summary say why.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> data = jm.Data(visits, patients, id="id", time="year", stop="years", status="died")
        >>> jm.fit(jm.Model(jm.Marker("albumin ~ year", "~ year"), jm.Hazard("~ age")), data)
        Fit(10 parameters, log-likelihood -1374.103, converged)
    """
    mesh = None if devices is None else mesh_of(devices)
    settings = Settings(
        integrator,
        optimizer,
        "observed" if se is None else se,
        max_steps,
        mesh=mesh,
        block_size=block_size,
        two_stages=isinstance(model, TwoStage),
    )
    model = model.model if isinstance(model, TwoStage) else model
    if se == "sandwich" and isinstance(data, Data):
        data = (
            data if isinstance(model, Model) and centre_column(model, data) else data._as_sampled()
        )
    bound = bind(model, data)
    settings = replace(settings, se=se or bound.problem._usual_se)
    warn_of_doubts(bound, settings.se)
    problem = replace(bound.starting_at(start).problem, dtype=float_type(dtype))
    return warn_of_faults(fit_bound(replace(bound, problem=problem), settings, progress))


def fit_bound(bound: Bound, settings: Settings, progress: bool | None = False) -> Fit:
    bound = replace(bound, problem=settings.suited(bound.problem))
    showing = bar(progress, "Fitting", logged=True, unit=" steps")
    with on_host(bound.problem.dtype, settings.device(bound.problem)), showing as shown:

        def report(steps: int, value: float, doing: float | str) -> None:
            if np.isfinite(value):
                doing = f"{np.sqrt(abs(doing)):.2g} SE to go" if isinstance(doing, float) else doing
                text = f"log-likelihood {value:.3f}, {doing}"
                shown.set_postfix_str(text, refresh=False)
            shown.update(steps - shown.n)

        # Every process must reach the devices in the same order, so a shared fit has no threads.
        with nullcontext() if settings.mesh is None else one_thread():
            bound = bound.with_class_starts(settings, partial(_show_start, shown))
            solve = partial(
                settings.solve, backend=HOST, progress=None if shown.disable else report
            )
            problem, maximum = largest_first(bound.problem, settings, solve)
        bound, settings = replace(bound, problem=problem), replace(settings, mesh=None)
        if maximum.status == Status.NOT_FINITE:
            refuse_start(bound, settings)
        return Fit(bound, settings, maximum, diagnosis.separated(bound.problem, maximum))


def _show_start(shown: Any, number: int) -> None:
    shown.set_postfix_str(f"start {number + 1}", refresh=False)
    shown.update(0)


def refuse_start(bound: Bound, settings: Settings) -> None:
    objective = settings.objective(bound.problem, HOST)
    rows = objective(bound.problem.initial, objective.first_levels(), objective.first_modes())
    bad = np.unique(objective.rows.owner[~np.isfinite(rows.values + np.sum(rows.scores**2, 1))])
    who = bound.records.data.ids[bad] if bound.records else bad
    raise ValueError(f"For subjects {few(who.tolist())}: {Status.NOT_FINITE.message}")


def warn_of_faults(result: Fit, what: str = "The fit") -> Fit:
    if result._warnings:
        lead = "" if result.converged else f"{what} has not converged. "
        warnings.warn(lead + " ".join(result._warnings), ConvergenceWarning, stacklevel=3)
    return result
