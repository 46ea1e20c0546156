"""The verb `load`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jmjax.api.classification import Classification
from jmjax.api.fit_result import Fit
from jmjax.api.posterior import Posterior
from jmjax.binding.bind import Bound
from jmjax.binding.schema import formulas
from jmjax.binding.syntax import TooLarge
from jmjax.model.parameters.log_prior import Assignment, LogPrior
from jmjax.model.parameters.priors import Function
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import PyTree
from jmjax.numerics.precision import on_host
from jmjax.optimise.settings import Settings
from jmjax.sampling.mcmc import DRAWS_PER_BLOCK, Chain, Draws, Run
from jmjax.sampling.runs import Sampler
from jmjax.storage import archive, migrations, saved_model
from jmjax.storage.archive import FilePath
from jmjax.storage.saved_tables import decode_data
from jmjax.storage.specs import decode
from jmjax.studies.results import saved_study
from jmjax.tables.data import Data


def load(
    path: FilePath,
    *,
    model: Model | Likelihood | None = None,
    data: Data | PyTree = None,
    priors: Mapping[str, Any] | None = None,
) -> Any:
    """Read a fit, a posterior or a study that `.save` wrote. No code in the file is ever run.

    Args:
        path: the file.
        model: the same model again, if it has functions or classes of your own.
        data: the data that it was fitted to, if they were not saved with it. Summaries and
            predictions do not need them; effects, residuals and continuing a run do.
        priors: the same priors again, to continue a run that had functions of your own among them.

    Returns:
        The `Fit`, the `Posterior` or the `Study`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit.save("pbc.jm")
        >>> jm.load("pbc.jm")
        Fit(13 parameters, log-likelihood -1891.567, converged)
    """
    content = archive.read_archive(path, "fit", "posterior", "finished study")
    if content["kind"] == "finished study":
        with archive.intact(path):
            return saved_study(content)
    with archive.intact(path), on_host():
        try:
            content = migrations.upgrade(content)
            bound = saved_model.decode_bound(content["bound"], model)
            if content["version"] > 1 and isinstance(bound.model, Model) and bound.schema:
                with suppress(TooLarge):
                    formulas(bound.model, bound.schema.scope)  # which refuses text that is not one
            maximum = saved_model.decode_maximum(content["maximum"], bound)
            settings = Settings(
                decode(content["integrator"]), None, content["se"], None, int(maximum.time_level)
            )
            settings = replace(settings, two_stages=bool(content["two_stages"]))
        except TypeError as error:
            raise archive.damaged(path, error) from error
        if data is not None:
            bound = _with_data(bound, data)
        elif content["data"] is not None:
            own = bound.on(decode_data(content["data"], bound.cohort.settled), own=True)
            bound = replace(own, cohort=bound.cohort)
        if content["version"] == 1 and bound.records and bound.index.dtype == np.uint64:
            # Version 1 put ids above 2^63 first, so its subjects' rules are in another order.
            maximum = maximum._replace(levels=np.full_like(maximum.levels, maximum.levels.max()))
        classes = _classification(content["classes"], bound)
        if content["kind"] == "fit":
            if priors is not None:
                raise ValueError("This is a maximum-likelihood fit, so it has no priors.")
            return Fit(bound, settings, maximum, content["separated"], classes)
        run = content["run"]
        _check_run(run, len(maximum.free))
        state = Run(Chain(**run["chains"]), run["metric"], run["moments"])
        sampler = Sampler(
            run["seed"].astype(np.uint32),
            maximum,
            run["root"],
            state,
            run["blocks"],
            run["warm"],
            run["accept"],
        )
        return Posterior(
            _with_priors(bound, run, priors or {}),
            settings,
            sampler,
            Draws(**run["draws"]),
            run["count"],
            classes,
        )


def _classification(saved: dict[str, Any] | None, bound: Bound) -> Classification | None:
    if (classes := bound.problem.density.classes) is None or not classes.exchangeable:
        return None
    axes = dict(assigned=1, means=2, shares=1, expected=1, entropy=0)
    shapes = {name: (classes.count,) * ndim for name, ndim in axes.items()}
    saved_model.check_shapes(saved or dict.fromkeys(shapes), shapes)
    return Classification(**(saved or {}))


def _with_data(bound: Bound, data: Any) -> Bound:
    if isinstance(data, Data) and data._settles and not bound.cohort.settled:
        data = migrations.unsettled(data)
    own = bound.on(data, own=True)
    if len({(each.cohort.fingerprint, each.cohort.covariates) for each in (own, bound)}) > 1:
        raise ValueError(
            "These are not the data that were fitted. Load without data=, and pass other "
            "subjects to the function that needs them."
        )
    return replace(own, cohort=bound.cohort)


def _check_run(run: dict[str, Any], size: int) -> None:
    chains, draws = run["draws"]["log_density"].shape
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(Draws._fields, (chains, draws))
    saved_model.check_shapes(run["draws"], shapes | {"free": (chains, draws, size)})
    saved_model.check_shapes(run, {"metric": (size, size), "root": (size, size)})
    if not (
        chains
        and 0 < run["count"] <= draws
        and (run["blocks"] - run["warm"]) * DRAWS_PER_BLOCK == draws
    ):
        raise archive.Absurd(f"it claims {run['count']:,} draws in {run['blocks']:,} blocks")


def _with_priors(bound: Bound, run: dict[str, Any], given: Mapping[str, Any]) -> Bound:
    coordinates = bound.problem.coordinates
    own = {
        tuple(coordinates.layout.match(name)): Function(f)
        for name, f in given.items()
        if callable(f)
    }
    parts = tuple(
        (own.get(tuple(at)) if prior is None else decode(prior), tuple(at))
        for prior, at in run["priors"]
    )
    if any(prior is None for prior, _ in parts):
        return replace(bound, described=run["described"])
    assigned: Any = parts
    return replace(
        bound, problem=replace(bound.problem, prior=LogPrior(coordinates, Assignment(assigned)))
    )
