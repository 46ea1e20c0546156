"""The results of a simulation study."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jmjax.model.options import choose
from jmjax.report.summary import Section, Summary
from jmjax.storage import archive
from jmjax.storage.saved_model import check_shapes
from jmjax.studies.measures import in_their_order, indexed, performance
from jmjax.studies.tally import OUTCOMES, PARTS, Tally
from jmjax.studies.trials import FACTS, stopping

SHOWN = ["mean", "bias", "empirical_sd", "mean_se", "rmse", "coverage", "power"]


class Study:
    """The results of a simulation study. `jm.study` makes one.

    With scenarios, looks or a dict of methods, each frame's index begins with the factors, `look`
    and `method`.

    Attributes:
        table: for each parameter and derived quantity: `truth`, `mean`, `bias`, `empirical_sd`,
            `mean_se`, `rmse`, `coverage`, `power`, `mse`, `model_se`, `model_se_error` and
            `bias_eliminated_coverage`, and each one's Monte Carlo error as `..._mcse`. It is over
            the `replicates` that converged. `undefined` counts those of them with no estimate or no
            interval for the row, which the measures that need one leave out. A posterior's estimate
            is its mean.
        replicates: for each, its `outcome`, whether it `converged`, and its criteria. A fit also
            has whether it is `singular`. Those have converged, and are in the table. A posterior
            has the `draws` that each chain made, and a method that raised has its `error`. A look
            has the trial's `duration`, `events` and `subjects` so far.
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

    def __init__(
        self,
        tallies: Sequence[Tally],
        truths: Sequence[Mapping[str, float]],
        level: float,
        null: Mapping[str, float],
        alone: bool,
    ) -> None:
        """`null` is `nan` for a quantity that has no test. One method that is `alone` in one
        scenario needs no labels."""
        self._tallies, self._level, self._null, self._alone = tallies, level, dict(null), alone
        pairs = zip(tallies, truths, strict=True)
        self._truths = [{x: float(own.get(x, np.nan)) for x in t.names} for t, own in pairs]
        self.estimate, self.se, self.lower, self.upper = (
            self._stacked([pd.DataFrame(each.rows[part], columns=each.names) for each in tallies])
            for part in PARTS
        )
        self.replicates = self._stacked([_facts(each) for each in tallies])
        failed = self.replicates["outcome"][~self.replicates["converged"]]
        self.failures: dict[str, int] = failed.value_counts().to_dict()

    def _stacked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        if self._alone:
            return frames[0].rename_axis("replicate")
        keys, names = [tuple(x.labels.values()) for x in self._tallies], self._tallies[0].labels
        frame = pd.concat(frames, keys=keys, names=[*names, "replicate"])
        return frame.set_axis(in_their_order(frame.index))

    @cached_property
    def table(self) -> pd.DataFrame:
        found = performance(self.long())
        return found.droplevel("method") if self._alone else found

    def __repr__(self) -> str:
        many = "" if self._alone else f"{len(self._tallies)} times "
        count, failed = len(self._tallies[0]), sum(self.failures.values())
        return f"Study({many}{count} replicates, {failed} failed)"

    def long(self) -> pd.DataFrame:
        """A row for each scenario, method, replicate and parameter, failed replicates too.

        It has a column for each factor and any `look`, and then `method`, `replicate`, `parameter`,
        `truth`, `estimate`, `se`, `lower`, `upper` and `converged`.
        """
        frames = []
        for tally, truth in zip(self._tallies, self._truths, strict=True):
            count, size = len(tally), len(tally.names)
            columns = dict(
                replicate=np.arange(count).repeat(size),
                parameter=np.tile(np.array(tally.names, object), count),
                truth=np.tile(list(truth.values()), count),
                **{part: tally.rows[part].ravel() for part in PARTS},
                converged=(tally.rows["outcome"] == 0).repeat(size),
            )
            frames.append(pd.DataFrame(tally.labels | columns))
        frame = pd.concat([each for each in frames if len(each)] or frames, ignore_index=True)
        frame.attrs["null"] = self._null
        return frame

    def compare(self, versus: Hashable) -> pd.DataFrame:
        """Each other method against one, in the replicates where both converged.

        Args:
            versus: that method's name.

        Returns:
            The paired differences and the relative precision, as `jm.performance` gives them.
        """
        return performance(self.long(), versus=versus)

    def trial(
        self,
        parameter: str,
        boundaries: Sequence[float],
        *,
        futility: Sequence[float] | None = None,
        side: str = "both",
    ) -> pd.DataFrame:
        """What a group-sequential design does, in a study that has `looks`.

        Its statistic z is the estimate less the null value, over the standard error. A look whose
        fit failed cannot stop the trial.

        Args:
            parameter: the one that is tested.
            boundaries: for each look, the z at which the trial stops and rejects the null.
            futility: for each look, the z below which it stops without rejecting.
            side: "both", or whether "lower" or "upper" values of the parameter reject. The bounds
                are on the size of z in that direction.

        Returns:
            A frame with a row for each scenario and method. `power` is the chance of rejecting, and
            so under the null the type I error. `duration`, `events` and `subjects` are their means
            when the trial stops, and `stop_at_1` and so on the chance of each early stop. Each has
            its `..._mcse`. `with_a_failed_look` counts trials.
        """
        if "look" not in self._tallies[0].labels:
            raise ValueError("This study has no looks. Give it looks=jm.Looks(...).")
        choose("parameter", parameter, list(self.estimate))
        if np.isnan(null := self._null.get(parameter, 0.0)):
            raise ValueError(f"{parameter!r} cannot be 0. Give the study its value in null=.")
        converged = self.replicates["converged"]
        z = ((self.estimate[parameter] - null) / self.se[parameter]).where(converged)
        rows = self.replicates[list(FACTS)].assign(z=z)
        keys = [name for name in self._tallies[0].labels if name != "look"]
        having = {tuple(x.labels[k] for k in keys) for x in self._tallies if parameter in x.names}
        found = {}
        for key, own in rows.reset_index().groupby(keys, sort=False):
            if key in having:
                wide = own.pivot(index="look", columns="replicate", values=[*FACTS, "z"])
                drawn = wide["duration"].notna().all().to_numpy()
                facts = {name: wide[name].to_numpy()[:, drawn] for name in (*FACTS, "z")}
                found[key] = stopping(facts.pop("z"), facts, boundaries, futility, side)
        return indexed(found, keys)

    def _complaints(self) -> tuple[list[str], list[str]]:
        """The failures, and the rows that have replicates with no estimate or no interval."""
        failures = []
        for tally in self._tallies:
            counts = Counter(OUTCOMES[k] for k in tally.rows["outcome"] if k)
            where = "" if self._alone else f"{_title(tally.labels)}: "
            failures += [f"{where}{outcome}: {count:,}" for outcome, count in counts.most_common()]
            failures += [f"{where}such as {error}"] if (error := tally.commonest_error()) else []
        missing = self.table["undefined"] if len(self.estimate.columns) else pd.Series(dtype=int)
        return failures, [
            f"{key if self._alone else ', '.join(map(str, key))} in {count:,}"
            for key, count in missing[missing > 0].items()
        ]

    def summary(self) -> Summary:
        """The table at a glance, with any failures first."""
        total, failed = len(self.replicates), sum(self.failures.values())
        lines = [
            f"{'Replicates' if self._alone else 'Fits'}: {total:,}, of which {total - failed:,} "
            f"converged. Intervals: {self._level:.0%}."
        ]
        if singular := int(np.sum(self.replicates.get("singular", 0))):
            lines.append(f"Of those, {singular:,} have a singular covariance of the effects.")
        sections = [Section("Simulation study", lines=lines)]
        for tally in (each for each in self._tallies if each.names):
            key = tuple(tally.labels.values())
            table = self.table if self._alone else self.table.xs(key, level=list(tally.labels))
            table, of = table.rename_axis(None), "" if self._alone else f": {_title(tally.labels)}"
            errors = table[[f"{name}_mcse" for name in SHOWN]].set_axis(SHOWN, axis=1)
            sections.append(Section(f"Performance{of}", table[["truth", *SHOWN]]))
            sections.append(Section(f"Monte Carlo errors{of}", errors))
        failures, undefined = self._complaints()
        if undefined:
            title = "NO ESTIMATE OR NO INTERVAL, AND LEFT OUT OF THAT ROW"
            sections.insert(0, Section(title, lines=undefined, alarm=True))
        if failures:
            title = f"{failed:,} FAILED, AND LEFT OUT"
            sections.insert(0, Section(title, lines=failures, alarm=True))
        return Summary.of(sections)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every replicate's results to a file, for `jm.load`.

        Args:
            path: the file, which is replaced whole or not at all.
        """
        content = dict(truths=self._truths, level=self._level, null=self._null, alone=self._alone)
        archive.write(path, "finished study", content | {"cells": list(map(vars, self._tallies))})


def saved_study(content: dict[str, Any]) -> Study:
    tallies = [Tally(**each) for each in content["cells"]]
    for each in tallies:
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(each.rows, (len(each),))
        check_shapes(each.rows, shapes | dict.fromkeys(PARTS, (len(each), len(each.names))))
    return Study(tallies, content["truths"], content["level"], content["null"], content["alone"])


def _title(labels: Mapping[str, Hashable]) -> str:
    return ", ".join(str(x) if name == "method" else f"{name} = {x}" for name, x in labels.items())


def _facts(tally: Tally) -> pd.DataFrame:
    outcome = tally.rows["outcome"]
    facts = {name: x for name, x in tally.rows.items() if name not in (*PARTS, "outcome")}
    frame = pd.DataFrame(
        {"outcome": np.array(OUTCOMES)[outcome], "converged": outcome == 0} | facts
    )
    if "singular" in facts:
        frame["singular"] = frame["converged"] & (facts["singular"] > 0)
    if tally.errors:
        frame["error"] = pd.Series({int(k): text for k, text in tally.errors.items()})
    return frame
