"""The verb `study`: simulate and fit many replicates."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmjax.api.arguments import check_counts
from jmjax.api.checkpoint import Checkpoint
from jmjax.api.replicates import Program
from jmjax.api.simulate import Simulator
from jmjax.api.sources import OUTCOMES, source_of
from jmjax.errors import ConvergenceWarning, few
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import Array, Key, Numbers, Option, PyTree
from jmjax.numerics.keys import typed_key
from jmjax.numerics.precision import on_host
from jmjax.passes.sharding import mesh_of
from jmjax.report.performance import performance
from jmjax.report.progress import bar
from jmjax.report.summary import Section, Summary
from jmjax.sampling.replicate_fits import Derived

PARTS = ("estimate", "se", "lower", "upper")


class Study:
    """The results of a simulation study. `jm.study` makes one.

    Attributes:
        table: for each parameter and derived quantity: `truth`, `mean`, `bias`, `empirical_sd`,
            `mean_se`, `rmse`, `coverage` and `power`, and each one's Monte Carlo error as
            `..._mcse`. It is over the replicates that converged. `power` is how often the interval
            leaves out 0. A posterior's estimate is its mean. `undefined` counts those replicates
            with no estimate or no interval for the row, which the measures that need one leave out.
        replicates: for each, its `outcome`, whether it `converged`, and its criteria. A fit also
            has whether it is `singular`. Those have converged, and are in the table. A posterior
            has the `draws` that each chain made.
        failures: how many replicates had each outcome other than convergence.
        estimate: a frame of each replicate's estimates, failed ones too, by parameter.
        se: likewise, their standard errors.
        lower: likewise, the lower ends of their intervals.
        upper: likewise, the upper ends.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> def design(key):
        ...     return jm.Design(times=jnp.arange(5.0), stop=jnp.full(100, 5.0))
        >>> simulator = jm.Simulator(jm.Model(jm.Marker("y ~ t"), None), design, time="t")
        >>> truth = {"y:Intercept": 1, "y:t": 0.03, "y:sigma": 0.3, "y:var(Intercept)": 1}
        >>> study = jm.study(jax.random.key(0), simulator, truth, replicates=5)
        >>> study.estimate.shape, bool(study.replicates["converged"].all())
        ((5, 4), True)
    """

    def __init__(self, truth: pd.Series, rows: dict[str, Array], level: float) -> None:
        index = pd.RangeIndex(len(rows["outcome"]), name="replicate")
        frames = [pd.DataFrame(rows[part], index, truth.index) for part in PARTS]
        self.estimate, self.se, self.lower, self.upper = frames
        facts = {name: x for name, x in rows.items() if name not in (*PARTS, "outcome")}
        outcome = np.array(OUTCOMES)[rows["outcome"]]
        self.replicates = pd.DataFrame(
            {"outcome": outcome, "converged": rows["outcome"] == 0, **facts}, index
        )
        if "singular" in facts:
            self.replicates["singular"] = self.replicates["converged"] & (facts["singular"] > 0)
        good = self.replicates["converged"]
        self.failures: dict[str, int] = self.replicates["outcome"][~good].value_counts().to_dict()
        self.table = performance(truth, *(frame[good] for frame in frames))
        self._level = level
        missing = self.table["undefined"]
        self._undefined = [f"{name} in {count:,}" for name, count in missing[missing > 0].items()]

    def __repr__(self) -> str:
        return f"Study({len(self.replicates)} replicates, {sum(self.failures.values())} failed)"

    def summary(self) -> Summary:
        """The table at a glance, with any failures first."""
        total, failed = len(self.replicates), sum(self.failures.values())
        table = self.table.rename_axis(None)
        errors = table.filter(like="_mcse").rename(columns=lambda name: name.removesuffix("_mcse"))
        lines = [
            f"Replicates: {total:,}, of which {total - failed:,} converged. Intervals: "
            f"{self._level:.0%}."
        ]
        if singular := int(np.sum(self.replicates.get("singular", 0))):
            lines.append(f"Of those, {singular:,} have a singular covariance of the effects.")
        sections = [
            Section("Simulation study", lines=lines),
            Section("Performance", table[["truth", *errors]]),
            Section("Monte Carlo errors", errors),
        ]
        if self._undefined:
            title = "NO ESTIMATE OR NO INTERVAL, AND LEFT OUT OF THAT ROW"
            sections.insert(0, Section(title, lines=self._undefined, alarm=True))
        if failed:
            lines = [f"{outcome}: {count:,}" for outcome, count in self.failures.items()]
            sections.insert(0, Section(f"{failed:,} FAILED, AND LEFT OUT", lines=lines, alarm=True))
        return Summary.of(sections)


def study(
    key: Key,
    simulator: Simulator | Callable[[Key, dict[str, Array]], PyTree],
    params: Mapping[str, Numbers] | None,
    replicates: int,
    *,
    model: Model | Likelihood | None = None,
    method: str = "fit",
    derived: Derived | None = None,
    truth: Mapping[str, float] | None = None,
    level: float = 0.95,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Option,
) -> Study:
    """Simulate and fit many replicates.

    Replicate k is the cohort `simulator(jax.random.fold_in(key, k), params)`. One further cohort, a
    pilot, fixes the fitted model's knots, starting values and default priors for all of them. A
    term such as `ns(t, 2)` that the simulator's model also has keeps its basis from there.

    Args:
        key: a `jax.random.key`.
        simulator: a `Simulator`. With a `Likelihood` as the model, it may also be your own
            traceable function of a key and `params`, which gives the likelihood's arrays.
        params: the true values by name; None for the estimates of a simulator made from a fit.
        replicates: how many cohorts to simulate and fit.
        model: the `Model` or `Likelihood` to fit. The default is the simulator's. It needs the same
            transitions.
        method: "fit" or "sample".
        derived: `derived(params, problem)`, a traceable function that gives a dict of further
            quantities. Their truth is its value for the true model, if it applies to that.
        truth: true values by name, where they are not those of the parameter of that name.
        level: the coverage of the intervals.
        batch_size: replicates that each device fits together. The default is 1 on a processor, and
            on an accelerator as many as have about 32,000 subjects. Memory is in proportion to it.
        devices: to share the replicates among. The default is all, on every machine.
        checkpoint: a file that keeps the results so far. The same call resumes from it, with as
            many replicates or more.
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
    key = typed_key(key)
    source = source_of(simulator, params, model, replicates)
    check_counts(replicates=replicates, batch_size=batch_size)
    mesh = mesh_of(jax.devices() if devices is None else devices)
    chosen = jax.default_device.value if devices is None else next(iter(mesh.local_devices), None)
    with on_host(source.dtype), jax.default_device(chosen):
        store = Checkpoint(checkpoint, mesh)
        choices = method, derived, level, options
        program = Program(key, source, *choices, mesh, batch_size, replicates, store.crude_start)
        known = program.truth({} if truth is None else dict(truth))
        rows = store.resume(program, replicates)
        done = len(rows["outcome"]) if rows else 0
        step = program.at_once
        with bar(
            progress, "Replicates", total=replicates, initial=min(done, replicates), unit=""
        ) as shown:
            for first in range(done, replicates, step):
                new = program.run(np.arange(first, min(first + step, replicates)))
                rows = {
                    name: np.concatenate([rows[name], x]) if rows else x for name, x in new.items()
                }
                store.write(rows, last=first + step >= replicates)
                shown.set_postfix_str(f"{np.count_nonzero(rows['outcome'])} failed", refresh=False)
                shown.update(len(new["outcome"]))
    result = Study(known, {name: x[:replicates] for name, x in rows.items()}, level)
    if result.failures:
        failed = sum(result.failures.values())
        message = f"{failed} of {replicates} replicates failed, and are left out of the table"
        warnings.warn(f"{message}: {result.failures}.", ConvergenceWarning, stacklevel=2)
    if result._undefined:
        message = "Some replicates have no estimate or no interval, and are left out of that row"
        warnings.warn(f"{message}: {few(result._undefined)}.", ConvergenceWarning, stacklevel=2)
    return result
