"""The verb `study`: simulate and fit many replicates with one compiled program."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmjax.errors import ConvergenceWarning
from jmjax.infer.replicates import Derived
from jmjax.infer.sharding import mesh_of
from jmjax.model.spec import Model
from jmjax.numerics.backend import Array, cores
from jmjax.numerics.precision import check_key, on_host
from jmjax.posteriors import check_counts
from jmjax.replicating import OUTCOMES, Program
from jmjax.report.performance import performance
from jmjax.report.progress import bar
from jmjax.report.summary import Section, Summary
from jmjax.simulating import Simulator
from jmjax.storage import archive

SAVE_EVERY = 2.0  # seconds
PARTS = ("estimate", "se", "lower", "upper")


class Study:
    """The results of a simulation study. `jm.study` makes one.

    Attributes:
        table: for each parameter and derived quantity: `truth`, `mean`, `bias`, `empirical_sd`,
            `mean_se`, `rmse`, `coverage` and `power`, and each one's Monte Carlo error as
            `..._mcse`. It is over the replicates that converged. `power` is how often the interval
            leaves out 0. A posterior's estimate is its mean.
        replicates: for each, its `outcome`, whether it `converged`, and its criteria.
        estimate, se, lower, upper: for each replicate, failed ones too, by parameter.
        failures: how many replicates had each outcome other than convergence.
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
        good = self.replicates["converged"]
        self.failures: dict[str, int] = self.replicates["outcome"][~good].value_counts().to_dict()
        self.table = performance(truth, *(frame[good] for frame in frames))
        self._level = level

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
        sections = [
            Section("Simulation study", lines=lines),
            Section("Performance", table[["truth", *errors]]),
            Section("Monte Carlo errors", errors),
        ]
        if failed:
            lines = [f"{outcome}: {count:,}" for outcome, count in self.failures.items()]
            sections.insert(0, Section(f"{failed:,} FAILED, AND LEFT OUT", lines=lines, alarm=True))
        return Summary.of(sections)


def study(
    key: Array,
    simulator: Simulator,
    params: Mapping[str, float] | None,
    replicates: int,
    *,
    model: Model | None = None,
    method: str = "fit",
    derived: Derived | None = None,
    truth: Mapping[str, float] | None = None,
    level: float = 0.95,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Simulate and fit many replicates.

    Replicate k is the cohort `simulator(jax.random.fold_in(key, k), params)`. One further cohort, a
    pilot, fixes the fitted model's knots, starting values and default priors for all of them.

    Args:
        params: the true values by name; None for the estimates of a simulator made from a fit.
        model: the model to fit. The default is the simulator's. It needs the same transitions.
        method: "fit" or "sample".
        derived: `derived(params, problem)`, a traceable function that gives a dict of further
            quantities. Their truth is its value for the true model, if it applies to that.
        truth: true values by name, where they are not those of the parameter of that name.
        level: of the intervals.
        batch_size: replicates that each device fits together. The default is 1 on a processor and
            16 on an accelerator. Memory is in proportion to it.
        devices: to share the replicates among. The default is all, on every machine.
        checkpoint: a file that keeps the results so far. The same call resumes from it, with as
            many replicates or more.
        options: `integrator`; for "fit", `optimizer`, `se` and `max_steps`; for "sample", `priors`,
            `draws` (500), `chains` (2), `warmup` (100) and `target_accept`.
    """
    key = check_key(key)
    if not isinstance(simulator, Simulator):
        raise TypeError(
            f"study needs a jm.Simulator(model, design, ...), not {type(simulator).__name__}."
        )
    check_counts(replicates=replicates, batch_size=batch_size)
    mesh = mesh_of(jax.devices() if devices is None else devices)
    processor = mesh.devices[0].platform == "cpu"
    batch = batch_size or (1 if processor else 16)
    with on_host(simulator._dtype):
        program = Program(
            key, simulator, params, model, method, derived, level, options, mesh, batch
        )
        known = program.truth(truth or {})
        store = _Checkpoint(checkpoint, program.identity(), mesh)
        rows = store.read()
        done = len(rows["outcome"]) if rows else 0
        # One processor device leaves the other cores to threads.
        step = batch * (mesh.size if mesh.size > 1 or not processor else 2 * cores())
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
    return result


class _Checkpoint:
    """The first process keeps the file, and tells the others what is in it."""

    def __init__(self, path: Any, identity: Any, mesh: Any) -> None:
        self.path, self.saved = path, -np.inf
        self.identity = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        self.shared = len({device.process_index for device in mesh.devices}) > 1
        self.leads = not self.shared or jax.process_index() == 0

    def read(self) -> dict[str, Array]:
        if self.path is None:
            return {}
        content: dict[str, Any] = {"identity": self.identity, "rows": {}}
        if self.leads and os.path.exists(self.path):
            content = archive.read(self.path, "study")
        identity, rows = content["identity"], content["rows"]
        if self.shared:
            identity, rows = _broadcast([identity, {name: x.tolist() for name, x in rows.items()}])
        if identity != self.identity:
            raise ValueError(
                f"{os.fspath(self.path)!r} is the checkpoint of a study with another key, design, "
                "model or options. Choose another file, or delete that one."
            )
        return {name: np.asarray(x) for name, x in rows.items()}

    def write(self, rows: dict[str, Array], last: bool) -> None:
        if (
            self.path is not None
            and self.leads
            and (last or time.monotonic() > self.saved + SAVE_EVERY)
        ):
            archive.write(self.path, "study", {"identity": self.identity, "rows": rows})
            self.saved = time.monotonic()


def _broadcast(value: Any) -> Any:
    from jax.experimental.multihost_utils import broadcast_one_to_all

    text = np.frombuffer(json.dumps(value).encode(), np.uint8)
    size = int(broadcast_one_to_all(np.int32(len(text))))
    return json.loads(np.asarray(broadcast_one_to_all(np.resize(text, size)), np.uint8).tobytes())
