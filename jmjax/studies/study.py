"""The verb `study`: simulate many replicates, and apply each method to them."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jmjax.api.arguments import check_counts
from jmjax.api.simulate import Simulator
from jmjax.errors import ConvergenceWarning, few
from jmjax.model.spec import Likelihood, Model
from jmjax.model.two_stage import TwoStage
from jmjax.numerics.arrays import Key, Numbers, Option, PyTree
from jmjax.numerics.devices import Placement
from jmjax.numerics.keys import typed_key
from jmjax.numerics.precision import on_host
from jmjax.passes.sharding import mesh_of
from jmjax.report.progress import bar
from jmjax.studies.brief import Brief, Scoring
from jmjax.studies.checkpoint import Checkpoint
from jmjax.studies.grid_of_methods import Grid
from jmjax.studies.replicate_fits import Derived
from jmjax.studies.reporter import Reporter
from jmjax.studies.results import Study
from jmjax.studies.scenario_grid import Scenario, Scenarios
from jmjax.studies.sources import source_of
from jmjax.studies.trials import Looks

CHECK_EVERY = 100  # replicates, whether the Monte Carlo errors are small enough

Method = Model | TwoStage | Likelihood | Callable[[PyTree], PyTree] | None


def study(
    key: Key,
    simulator: Simulator | Scenarios | Callable[[Key, dict[str, Numbers]], PyTree],
    params: Mapping[str, Numbers] | None,
    replicates: int,
    *,
    model: Method | Mapping[str, Method] = None,
    method: str = "fit",
    derived: Derived | None = None,
    truth: Mapping[str, float] | Callable[..., Mapping[str, float]] | None = None,
    rename: Mapping[str, str | Mapping[str, str]] | None = None,
    null: Mapping[str, float] | None = None,
    looks: Looks | None = None,
    forecasts: Mapping[str, Numbers] | None = None,
    until: Mapping[str, float | Mapping[str, float]] | None = None,
    level: float = 0.95,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Option,
) -> Study:
    """Simulate many replicates, and fit each by one method or several.

    Replicate k is the cohort `simulator(jax.random.fold_in(key, k), params)`. One further cohort, a
    pilot, fixes the fitted model's knots, starting values and default priors for all of them. A
    term such as `ns(t, 2)` that the simulator's model also has keeps its basis from there.

    Args:
        key: a `jax.random.key`.
        simulator: a `Simulator`, or what `scenarios` gives. It may also be your own function of a
            key and `params`: any that gives a `Data`, or a traceable one that gives a
            `Likelihood`'s arrays.
        params: the true values by name; None for scenarios, or for the estimates of a simulator
            made from a fit.
        replicates: how many cohorts to simulate and fit in each scenario; with `until`, the most.
        model: the method, or a dict of several by name. One is a `Model`, a `TwoStage`, a
            `Likelihood`, or None for the simulator's model. It may also be a function from a `Data`
            to a fit, or to a frame of `estimate` and optionally `se`, indexed by quantity.
        method: "fit" or "sample", for the models.
        derived: `derived(params, problem)`, a traceable function that gives a dict of further
            quantities. Their truth is its value for the true model, if it applies to that.
        truth: true values by name, where they are not those of the parameter of that name; or a
            function of the scenario's factors that gives them.
        rename: new names for quantities, so that methods can be compared, as in
            `{"event:y": "event:value(y)"}`; or a dict of those by method. The truth follows.
        null: the value that each quantity is tested against, if that is not 0.
        looks: a `Looks`, to analyse each cohort at several times.
        forecasts: `dict(landmark=, times=)`, to score each fit's forecasts for a fresh cohort. The
            scores join the quantities, with names such as "auc(event at 5)".
        until: stop once each of these measures has at most this Monte Carlo error, as in
            `{"bias": 0.01}`; or a dict of those by quantity. It is checked every 100 replicates.
        level: the coverage of the intervals.
        batch_size: replicates that each device fits together. The default is 1 on a processor, and
            on an accelerator as many as its memory holds. Memory is in proportion to it.
        devices: to share the replicates among. The default is all, on every machine; but a
            study that is too short to repay an accelerator's compilation stays on the processor.
        checkpoint: a file that keeps the results so far. The same call resumes from it, with as
            many replicates, scenarios and methods or more.
        progress: whether to show a progress bar. By default a long run shows one.
        **options: `integrator`; for "fit", `optimizer`, `se` and `max_steps`; for "sample",
            `priors`, `draws` (500), `chains` (2), `warmup` (100) and `target_accept`. Chains go on
            past `draws` until they have mixed, up to 5,000 draws.

    Returns:
        A `Study`, with the bias, coverage and power for each parameter.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> def design(key):
        ...     return jm.Design(times=jnp.arange(5.0), stop=jnp.full(100, 5.0))
        >>> simulator = jm.Simulator(jm.Model(jm.Marker("y ~ t"), None), design, time="t")
        >>> truth = {"y:Intercept": 1, "y:t": 0.03, "y:sigma": 0.3, "y:var(Intercept)": 1}
        >>> study = jm.study(jax.random.key(0), simulator, truth, replicates=20)
        >>> study.table.loc[["y:t"], ["truth", "mean", "coverage", "power"]].round(2)
                   truth  mean  coverage  power
        parameter
        y:t         0.03  0.03      0.95    1.0
    """
    key, several = typed_key(key), isinstance(model, Mapping)
    check_counts(replicates=replicates, batch_size=batch_size)
    if isinstance(simulator, Scenarios) and params is not None:
        raise TypeError("Each scenario has its own true values, so pass None as params.")
    if not isinstance(looks, Looks | None):
        raise TypeError(f"looks must be like jm.Looks(events=[50, 100]), not {looks!r}.")
    methods = dict(model) if isinstance(model, Mapping) else {method: model}
    if not methods or not all(isinstance(name, str) for name in methods):
        raise TypeError("A dict of methods needs at least one, and text as their names.")
    grid_of = simulator.members if isinstance(simulator, Scenarios) else None
    scenarios = grid_of or [Scenario({}, simulator, params)]
    count = replicates * len(scenarios)
    sources = [source_of(key, each.simulator, each.params, count) for each in scenarios]
    if len({each.dtype for each in sources}) > 1:
        raise ValueError("The scenarios' simulators must have one dtype. Run a study for each.")
    brief = Brief(method, derived, level, options, Scoring.of(forecasts), several)
    placement = Placement.of(devices, together=True)
    showing = bar(progress, "Replicates", logged=True, total=count, unit="")
    with on_host(sources[0].dtype), showing as shown:
        store = Checkpoint(checkpoint, mesh_of(placement.devices))
        running = placement, batch_size, replicates, store.crude_start
        grid = Grid(scenarios, sources, methods, looks, brief, *running)
        alone = not (several or grid_of or looks)
        report = Reporter(grid, list(methods), truth, rename, null, until, alone)
        store.resume(grid, replicates)
        grid.compile(replicates)
        stops = [*range(CHECK_EVERY, replicates, CHECK_EVERY)] if until else []
        try:
            for stop in [*stops, replicates]:
                _run_up_to(grid, stop, store, shown)
                if report.is_precise(result := report.study(stop)):
                    break
        finally:  # an interrupt loses nothing
            store.write(grid, now=True)
    if until and not report.is_precise(result):
        message = f"After {replicates:,} replicates, some Monte Carlo errors are still too large."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    _warn_of_failures(result)
    return result


def _run_up_to(grid: Grid, replicates: int, store: Checkpoint, shown: Any) -> None:
    """The scenarios take turns, so that an unfinished study has some of each."""
    while (lane := min(grid.lanes, key=lambda each: each.done)).done < replicates:
        grid.advance(lane, min(lane.done + lane.at_once, replicates))
        store.write(grid)
        failed = sum(np.count_nonzero(each.tally.rows.get("outcome", 0)) for each in grid.cells)
        shown.set_postfix_str(f"{failed} failed", refresh=False)
        shown.update(sum(min(each.done, replicates) for each in grid.lanes) - shown.n)


def _warn_of_failures(result: Study) -> None:
    failures, undefined = result._complaints()
    if failures:
        failed, total = sum(result.failures.values()), len(result.replicates)
        message = f"{failed} of {total} replicates failed, and are left out of the table"
        more = ", and more: see the summary" * (len(failures) > 6)
        warnings.warn(
            f"{message}. {'; '.join(failures[:6])}{more}.", ConvergenceWarning, stacklevel=3
        )
    if undefined:
        message = "Some replicates have no estimate or no interval, and are left out of that row"
        warnings.warn(f"{message}: {few(undefined)}.", ConvergenceWarning, stacklevel=3)
