"""The bootstrap: the same cohort under random weights, so that every resample has one shape."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jmjax.api.arguments import check_positive
from jmjax.api.derive import flat_quantities
from jmjax.api.fit_result import Fit
from jmjax.api.influence import as_fitted, clusters_of, unit_of
from jmjax.errors import ConvergenceWarning
from jmjax.model.options import choose
from jmjax.numerics.arrays import Array, Key, Numbers, ParameterVector
from jmjax.numerics.backend import HOST, TRACED, in_threads
from jmjax.numerics.devices import Placement
from jmjax.numerics.keys import check_key
from jmjax.numerics.precision import on_host
from jmjax.optimise.class_labels import labelled
from jmjax.optimise.pool import find_maxima
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Status
from jmjax.optimise.weighting import penalty_factor
from jmjax.passes.objective import COSTLY
from jmjax.passes.problem import Problem, penalised, with_start, with_weights
from jmjax.passes.sharding import SPLIT
from jmjax.report.estimates import check_level
from jmjax.report.progress import bar
from jmjax.studies.jobs import Batching, Programs, mesh_for, over_a_job

WORTH_A_PROGRAM = 300  # resamples, which on one processor repay the compilation of a whole fit

Weights = Float[Array, "resamples subjects"]


class Bootstrap(NamedTuple):
    """What `jm.bootstrap` gives.

    Attributes:
        table: for each quantity: the fit's `estimate`; the resamples' `bias`; their standard
            deviation, `se`; and their percentile interval, `lower` and `upper`.
        draws: each resample's quantities, with `nan` if its fit failed.
        failures: how many resamples ended with each `Status` other than convergence.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.bootstrap(jax.random.key(0), fit, replicates=4).draws.shape
        (4, 13)
    """

    table: pd.DataFrame
    draws: pd.DataFrame
    failures: dict[str, int]


def bootstrap(
    key: Key,
    fit: Fit,
    function: Callable[[dict[str, float]], Numbers | Mapping[str, Numbers]] | None = None,
    replicates: int = 1000,
    *,
    by: str | None = None,
    level: float = 0.95,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Resample the subjects or the clusters, and fit again each time.

    The knots and the terms' bases stay as they were fitted. A penalty that chose its strength does
    so again. Counts are resampled as copies, and a sampling weight goes with its subject.

    Args:
        key: a `jax.random.key`.
        fit: from `fit`, or from `load` with its data.
        function: `function(params)`, as for `derive`. The default gives the parameters.
        replicates: how many resamples.
        by: "subject" or "cluster". The default is the second if the data have clusters. With
            centres, it is always those that are resampled.
        level: the coverage of the intervals.
        batch_size: as for `study`.
        devices: as for `study`.
        progress: as for `study`.

    Returns:
        A `Bootstrap`. If some fits failed, they are left out with a warning.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> found = jm.bootstrap(jax.random.key(0), fit, lambda p: 10 * p["event:age"], 20)
        >>> found.table[["estimate", "se"]].round(1)
                  estimate   se
        quantity
        value          0.6  0.1
    """
    check_positive(replicates=replicates, batch_size=1 if batch_size is None else batch_size)
    check_level(level)
    problem, settings = as_fitted(fit, "a bootstrap")

    def quantities(vector: ParameterVector) -> dict[str, float]:
        params = dict(zip(problem.names, vector.tolist(), strict=True))
        return flat_quantities(params if function is None else function(params))

    draw = _resampling(check_key(key), fit, problem, by)
    placement = Placement.of(devices, together=True)
    with on_host(), bar(progress, "Resamples", logged=True, total=replicates, unit="") as shown:
        estimate = pd.Series(quantities(fit._vector))
        # The penalties keep the effect that they had, whatever a resample's mean weight.
        problem = penalised(problem, penalty_factor(problem, settings.se))
        problem = with_start(problem, problem.density.layout.unpack(fit._vector))
        objective, levels = settings.objective(problem, HOST), fit._maximum.levels
        seconds = replicates * objective.seconds(levels) * problem.density.is_separable
        mesh = mesh_for(placement, seconds)
        batching = Batching.of(mesh, batch_size, [objective], replicates, True)
        small = objective.work(levels) < COSTLY
        refit = _Refit(problem, replace(settings, se="observed"), batching, small, replicates)
        found = []
        for first in range(0, replicates, batching.at_once):
            found += refit(np.stack(list(map(draw, range(replicates)[first:][: batching.at_once]))))
            shown.update(len(found) - first)
        vectors, status = map(np.array, zip(*found, strict=True))
        sound = np.flatnonzero(status == Status.CONVERGED)
        kept = labelled(problem, fit._maximum, vectors[sound]) if len(sound) else ()
        draws = pd.DataFrame(map(quantities, kept), sound, estimate.index, float)
    failures = Counter(Status(k).name for k in status if k)
    return _result(estimate, draws, replicates, level, dict(failures))


def _resampling(key: Key, fit: Fit, problem: Problem, by: str | None) -> Callable[[int], Array]:
    """From a resample's number to the factor on each subject's weight."""
    clusters, words = clusters_of(fit), np.asarray(jax.random.key_data(key)).tolist()
    by = unit_of(fit, by, "subject" if clusters is None else "cluster")
    choose("by", by, ("subject",) if clusters is None else ("subject", "cluster"))
    unit = np.arange(problem.size) if by == "subject" else pd.factorize(clusters)[0]
    counted = by == "subject" and fit._mean_sampling_weight is None
    copies = problem._weights if counted else np.ones(unit.max() + 1)

    def draw(number: int) -> Array:
        rng = np.random.default_rng([number, *words])
        return (rng.multinomial(round(copies.sum()), copies / copies.sum()) / copies)[unit]

    return draw


class _Refit:
    """Some resamples' estimates, each with its status. The host takes over any that a compiled
    program's fixed rule over time does not suit."""

    def __init__(
        self, problem: Problem, settings: Settings, batching: Batching, small: bool, total: int
    ) -> None:
        self.problem, self.batching, self.programs = problem, batching, Programs(batching.mesh)
        self.settings = replace(settings, repeated=total >= WORTH_A_PROGRAM)
        self.whole = not batching.alone or batching.flying > 1 or self.settings.repeated and small
        self.whole &= problem.density.is_separable
        self.shared = self.programs.placed(problem) if self.whole else None

    def __call__(self, weights: Weights) -> list[tuple[ParameterVector, int]]:
        found = self._on_devices(weights) if self.whole else [None] * len(weights)

        def finished(k: int) -> tuple[ParameterVector, int]:
            if (own := found[k]) and own[1] not in (Status.NOT_FINITE, Status.TIME_ERROR):
                return own
            maximum = self.settings.solve(with_weights(self.problem, weights[k]), HOST)
            return maximum.params, int(maximum.status)

        return in_threads(finished, range(len(weights)))

    def _on_devices(self, weights: Weights) -> list[Any]:
        settings = replace(self.settings, time_level=max(self.settings.time_level, 0))
        jobs = [
            self.programs.placed(weights[k], SPLIT)
            for k in self.batching.jobs(np.arange(len(weights)))
        ]
        fixed = settings, self.batching.flying
        program = self.programs.compiled(_resamples, fixed, self.shared, jobs[0])

        def run(job: Weights) -> list[Any]:
            return list(zip(*self.programs.fetched(program(self.shared, job)), strict=True))

        parts = in_threads(run, jobs) if self.batching.alone else map(run, jobs)
        return [row for part in parts for row in part]


def _resamples(
    fixed: tuple[Settings, int], problem: Problem, weights: Weights
) -> tuple[Array, Array]:
    (settings, flying), problem_of = fixed, partial(with_weights, problem)
    if flying > 1 and not (settings.two_stages or problem.penalties.chosen):
        found = find_maxima(problem_of, weights, settings, flying)
    else:
        found = over_a_job(lambda own: settings.solve(problem_of(own), TRACED), weights)
    return over_a_job(lambda own: own.params, found), found.status


def _result(
    estimate: pd.Series, draws: pd.DataFrame, total: int, level: float, failures: dict[str, int]
) -> Bootstrap:
    if failures:
        warnings.warn(
            f"{total - len(draws):,} of {total:,} resamples did not converge, and are left out: "
            f"{failures}. If they are many, the intervals may be too narrow.",
            ConvergenceWarning,
            stacklevel=3,
        )
    whole = draws.notna().all()  # a quantity that is sometimes undefined has no honest interval
    columns = dict(bias=draws.mean() - estimate, se=draws.std())
    columns |= dict(lower=draws.quantile((1 - level) / 2), upper=draws.quantile((1 + level) / 2))
    table = pd.DataFrame({"estimate": estimate} | {k: x.where(whole) for k, x in columns.items()})
    draws = draws.reindex(range(total)).rename_axis("replicate")
    return Bootstrap(table.rename_axis("quantity"), draws, failures)
