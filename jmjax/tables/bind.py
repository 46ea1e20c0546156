"""From a model and tables to the pytree that inference works on."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmjax.errors import DataError, DataWarning
from jmjax.infer.problem import Group, Problem, with_start
from jmjax.model import penalties
from jmjax.model.coordinates import Coordinates, check_range
from jmjax.model.custom import Custom
from jmjax.model.density import Density
from jmjax.model.joint import Joint
from jmjax.model.parameters import Kind, Registry
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.backend import Array, take
from jmjax.numerics.precision import on_host
from jmjax.tables import checks, padding
from jmjax.tables.assemble import Assembly
from jmjax.tables.data import Data
from jmjax.tables.learn import Learnt, learn, safe_time
from jmjax.tables.records import Records, read_records
from jmjax.tables.schema import Schema, describe

BLOCK = 16384  # subjects at a time, to bound the memory of counting their panels


@dataclass(frozen=True)
class Cohort:
    """What a summary says of the data."""

    size: int
    measurements: dict[str, int]
    transitions: dict[str, int]
    notes: dict[str, int]
    follow_up: tuple[tuple[float, float], ...]  # roughly, on the forward and the reset clock
    only_at_visits: tuple[str, ...]  # covariates that have no value at other times
    fingerprint: str  # of the outcomes, to tell whether two likelihoods can be compared
    covariates: str  # likewise of the covariates, to tell whether these are the very data


@dataclass(frozen=True)
class Bound:
    model: Model | Likelihood
    problem: Problem
    schema: Schema | None  # None if the data were arrays
    cohort: Cohort
    records: Records | None
    learnt: Learnt
    described: dict[str, str] | None = None  # the priors in words, if they could not be restored

    @property
    def priors(self) -> dict[str, str]:
        prior = self.problem.prior
        return prior.assigned.describe(prior.coordinates.layout) if prior else self.described or {}

    def with_priors(self) -> "Bound":
        if self.problem.prior is None:
            raise ValueError(
                "This posterior had priors of your own. Pass them as jm.load(path, priors=...)."
            )
        return self

    @property
    def index(self) -> pd.Index:
        """The subjects, as the index of a result."""
        if self.records is None:
            return pd.RangeIndex(self.cohort.size)
        return pd.Index(self.records.data.ids, name=self.records.data._columns.id)

    @property
    def knots(self) -> dict[str, list[float]]:
        if not isinstance(joint := self.problem.density, Joint):
            return {}
        pairs = zip(joint.hazards.graph.owners, joint.hazards.transitions, strict=True)
        return {owner: np.asarray(each.baseline.breaks()).tolist() for owner, each in pairs}

    def read(self, data: Data) -> Records:
        """New data, read and checked as the model's own were."""
        if self.schema is None:
            raise TypeError("This likelihood was fitted to arrays, so it cannot read tables.")
        records, density = read_records(self.schema, data), self.problem.density
        if isinstance(self.model, Model) and isinstance(density, Joint):
            with np.errstate(all="ignore"):
                checks.check_times(self.model, records)
                checks.check_terms(density, records)
        return records

    def on(self, data: Any) -> "Bound":
        """The same model, knots and levels, with other subjects."""
        if self.schema is None and isinstance(self.model, Likelihood):
            fresh = _bind_arrays(self.model, data)
            return replace(
                self,
                problem=replace(self.problem, groups=fresh.problem.groups),
                cohort=fresh.cohort,
            )
        records = self.read(data)
        with on_host():
            problem = replace(self.problem, groups=groups(self.problem.density, records))
        return replace(self, problem=problem, cohort=_cohort(records), records=records)

    def with_data(self, purpose: str) -> "Bound":
        if not self.problem.groups:
            raise ValueError(
                f"This result was saved without its data. For {purpose}, pass the tables "
                "as jm.load(path, data=...), or save with data=True."
            )
        return self


def bind(
    model: Model | Likelihood,
    data: Any,
    outcomes: bool = True,
    check: bool = True,
    like: Learnt | None = None,
) -> Bound:
    """Without `outcomes`, nothing is estimated from the data, and they need hold no events.

    The formulas' terms that are also in `like` keep its knots and scales.
    """
    if not isinstance(model, Model | Likelihood):
        raise TypeError(f"model must be a jm.Model or a jm.Likelihood, not {type(model).__name__}.")
    if isinstance(model, Likelihood) and not isinstance(data, Data):
        return _bind_arrays(model, data)
    if not isinstance(data, Data):
        raise TypeError(f"data must be jm.Data(visits, events, ...), not {type(data).__name__}.")
    records = read_records(describe(model, data._columns.time), data)
    with on_host():
        learnt = Learnt(safe_time(records))
        if isinstance(model, Model):
            checks.check_times(model, records)
            if outcomes:
                checks.refuse_unmade(records)
            learnt = learn(model, records, outcomes, like.terms if like else {})
        problem = unfitted(model, learnt)
        density = problem.density
        if isinstance(density, Joint) and check:
            penalised = [k for p in model.penalty for k in density.layout.match(p.parameters)]
            free = checks.unrestricted(problem.coordinates, penalised)
            checks.check_terms(density, records, free if outcomes else None)
        problem = replace(problem, groups=groups(density, records))
    return Bound(
        model, problem, records.schema, _cohort(records), records, replace(learnt, guessers={})
    )


def _cohort(records: Records) -> Cohort:
    graph, spells = records.schema.graph, records.spells
    clocks = [(spells.start.min(), spells.stop.max()), (0, np.max(spells.stop - spells.since))]
    return Cohort(
        records.size,
        {name: int(np.sum(~np.isnan(y))) for name, y in records.responses.items()},
        dict(zip(graph.owners, checks.transitions_made(records).tolist(), strict=True)),
        checks.tally(records),
        tuple((float(f"{low:.3g}"), float(f"{high:.3g}")) for low, high in clocks),
        tuple(sorted(set(records.by_visit) - set(records.steps))),
        _fingerprint(*records.responses.values(), *_outcomes(records)),
        _fingerprint(*_covariates(records)),
    )


def _covariates(records: Records) -> list[Array]:
    """Each weighted by its subject's follow-up, so that one moved between subjects shows."""
    weight = 1 + np.bincount(records.spells.subject, records.spells.stop, records.size) ** 2
    return [
        *(x * weight for x in records.constant.values()),
        *(x * weight[records.subject] for x in (records.time, *records.by_visit.values())),
        *(step.value * weight[step.subject] for step in records.steps.values()),
    ]


def _outcomes(records: Records) -> list[Array]:
    """The event times and the time at risk, however the spells are split."""
    spells = records.spells
    if not records.schema.graph.edges:
        return []
    return [
        spells.stop[spells.status >= 0],
        np.bincount(spells.subject, spells.stop - spells.start),
    ]


def _fingerprint(*arrays: Array) -> str:
    """A digest of the arrays' counts and sums, so of no patient's row and of no order."""
    sums = sorted(
        f"{np.sum(x == x)} {np.nansum(x):.7g} {np.nansum(x * 1.0 * x):.7g}" for x in arrays
    )
    return hashlib.sha256(" ".join(sums).encode()).hexdigest()[:16]


def warn_of_doubts(bound: Bound) -> None:
    for message in checks.doubts(bound.records) if bound.records else ():
        warnings.warn(message, DataWarning, stacklevel=3)


def groups(density: Any, records: Records, widths: Array = None) -> tuple[Group, ...]:
    """The cohort in groups of similar size, or with `widths`, in one group that wide."""
    sizes = padding.counts(records)
    made: list[Group] = []
    for members in padding.split_by_size(sizes) if widths is None else [np.arange(records.size)]:
        own = sizes[:, members].max(1) if widths is None else widths
        subjects = padding.pad(records, sizes, members, own.tolist(), float(density.safe))
        blocks = (take(subjects, slice(k, k + BLOCK)) for k in range(0, len(members), BLOCK))
        needs = [density.capacity(rows) for block in blocks for _, rows in density.rows(block)]
        needs += [group.capacity for group in made[:1]]  # so that groups share a kernel if they can
        panels, events = np.max(needs, 0).tolist()
        capacity = padding.bucket(panels), padding.bucket(events)
        made.append(Group(subjects, members, np.ones(len(members)), capacity))
    return tuple(made)


def _bind_arrays(model: Likelihood, data: Any) -> Bound:
    if model.responses or model.columns or model.states:
        raise ValueError("responses, columns and states describe tables; pass the data as jm.Data.")
    subjects = jax.tree.map(np.asarray, data)
    leaves = jax.tree.leaves(subjects)
    if len({x.shape[:1] for x in leaves}) != 1 or any(
        x.dtype.kind not in "biuf" or not x.ndim for x in leaves
    ):
        raise DataError(
            "The data must be a jm.Data, or numeric arrays that all have the subjects on their "
            f"first axis. These have shapes {[x.shape for x in leaves]}."
        )
    subjects = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, subjects)
    size = len(leaves[0])
    group = Group(subjects, np.arange(size), np.ones(size), None)
    learnt, cohort = Learnt(1.0), Cohort(size, {}, {}, {}, (), (), _fingerprint(*leaves), "")
    return Bound(
        model, replace(unfitted(model, learnt), groups=(group,)), None, cohort, None, learnt
    )


def unfitted(model: Model | Likelihood, learnt: Learnt) -> Problem:
    """The problem at its starting values, with no subjects yet."""
    density: Density
    if isinstance(model, Model):
        assembly = Assembly(model, learnt)
        density, registry = assembly.build(), assembly.registry
    else:
        registry = Registry()
        block = registry.block(model.parameters, "other")
        density = Custom(
            registry.layout(), model.effects, model.log_density, block, np.array(learnt.safe)
        )
    start = np.array(registry.start)
    coordinates = Coordinates.build(density.layout, model.tie, model.hold)
    penalty = penalties.combine(model.penalty, coordinates)
    check_range(density.layout, start)
    with np.errstate(all="ignore"):
        initial = coordinates.free(start)
        if not np.all(np.isfinite(coordinates.natural(initial))):
            # A guessed correlation can clash with held or structural ones; no correlation cannot.
            pairs = np.array(density.layout.kinds)[coordinates.leaders] >= Kind.COVARIANCE
            initial = np.where(pairs, 0, initial)
    return Problem(density, (), coordinates, penalty, initial)


def starting_at(problem: Problem, start: Mapping[str, float] | None) -> Problem:
    """The problem with the user's starting values, which are checked."""
    with np.errstate(all="ignore"):
        if start is not None:
            start = {name: float(value) for name, value in dict(start).items()}
            check_range(problem.density.layout, problem.density.layout.pack(problem.start | start))
            problem = with_start(problem, start)
        if not np.all(np.isfinite(problem.coordinates.natural(problem.initial))):
            raise ValueError(
                "The starting and held values do not make a positive-definite covariance matrix. "
                "Give its variances and covariances together in start=."
            )
    return problem
