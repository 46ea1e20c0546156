"""From a model and tables to the pytree that inference works on."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmjax.binding import checks, padding
from jmjax.binding.ambiguities import refuse_ambiguous_names, refuse_ambiguous_values
from jmjax.binding.assemble import unfitted
from jmjax.binding.cohort import Cohort, cohort_of, fingerprint
from jmjax.binding.learn import Learnt, check_measured, designs, learn, safe_time
from jmjax.binding.records import Records, first_records, read_records
from jmjax.binding.schema import Schema, describe
from jmjax.binding.start import starting_at
from jmjax.binding.thresholds import onto_thresholds
from jmjax.binding.windows import as_observed
from jmjax.errors import DataError, DataWarning
from jmjax.model.density import Density
from jmjax.model.joint import Joint
from jmjax.model.options import listed
from jmjax.model.regressors import Regressors
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import take
from jmjax.numerics.precision import on_host
from jmjax.numerics.static import shapes_of
from jmjax.optimise.class_starts import with_best_start
from jmjax.optimise.settings import Settings
from jmjax.passes.problem import Group, Problem
from jmjax.tables.data import Data

SUBJECTS_TO_COUNT = 16384  # subjects at a time, to bound the memory of counting their intervals


@dataclass(frozen=True)
class Bound:
    model: Model | Likelihood
    problem: Problem
    schema: Schema | None  # None if the data were arrays
    cohort: Cohort
    records: Records | None
    learnt: Learnt
    described: dict[str, str] | None = None  # the priors in words, if they could not be restored
    starts: tuple[float, ...] = ()  # with latent classes, how high each automatic start climbed

    @property
    def priors(self) -> dict[str, str]:
        prior = self.problem.prior
        return prior.assigned.describe(prior.coordinates.layout) if prior else self.described or {}

    def with_priors(self) -> "Bound":
        if self.problem.prior is None:
            raise ValueError(
                "This posterior had priors of your own. Pass them as jm.load(path, priors=...)."
            )
        self.problem.prior.assigned.check_unchanged()
        return self

    def starting_at(self, start: Mapping[str, float] | None) -> "Bound":
        if start is None:
            return self
        problem = starting_at(self.model, self.problem, self.records, self.learnt, start)
        return replace(self, problem=problem)

    def with_class_starts(
        self, settings: Settings, report: Callable[[int], None] = lambda _: None
    ) -> "Bound":
        """Starting from the best of several starts, if it has latent classes that need them."""
        if not isinstance(self.model, Model) or self.model.classes is None:
            return self
        with on_host(self.problem.dtype):
            found = with_best_start(self.problem, settings, self.model.classes.starts, report)
        return replace(self, problem=found[0], starts=found[1])

    def terms_for(self, model: Model) -> dict[str, Regressors]:
        """The designs of a model that has some of this one's markers and links."""
        names: dict[str, tuple[str, ...]] = {"": ("report", "report-offset")}
        names[""] += ("membership",) * (model.classes is not None)
        names |= dict.fromkeys(model._owners, ("fixed", "random", "shared", "marker-offset"))
        wanted = {f"{kind} {name}".strip() for name, kinds in names.items() for kind in kinds}
        wanted |= {f"by {link.by}" for link in model.links}
        return {
            key: terms
            for key, terms in self.learnt.terms.items()
            if key in wanted
            or key.startswith(("hazard", "strata", *(f"shift {x}:" for x in model._owners)))
        }

    def schema_for(self, model: Model | Likelihood) -> Schema:
        """Likewise its schema, which reads the tables just as this one's does."""
        assert self.schema is not None and isinstance(model, Model)
        schema = describe(model, self.schema.scope, self.terms_for(model))
        return replace(schema, coding=self.schema.coding)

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
        owners, clocks = joint.events.graph.owners, joint.events.hazards.proportional.clocks()
        return {owners[k]: np.asarray(each.breaks).tolist() for k, each in clocks.items()}

    def read(self, data: Data, own: bool = False) -> Records:
        """New data, read and checked as the model's `own` were."""
        if self.schema is None:
            raise TypeError("This likelihood was fitted to arrays, so it cannot read tables.")
        records, density = read_records(self.schema, data), self.problem.density
        if isinstance(self.model, Model) and isinstance(density, Joint):
            with np.errstate(all="ignore"):
                checks.check_follow_up(self.model, records)
                checks.check_terms(density, records)
                if not own:
                    refuse_ambiguous_values(self.model, records)
        return records

    def on(self, data: Any, own: bool = False) -> "Bound":
        """The same model, knots and levels, with other subjects, or with its `own` again."""
        self.problem.density.check_unchanged()
        if self.schema is None and isinstance(self.model, Likelihood):
            fresh = _bind_arrays(self.model, data)
            return replace(
                self,
                problem=_with_groups(self.problem, fresh.problem.groups),
                cohort=fresh.cohort,
            )
        records = self.read(data._weighing() if isinstance(data, Data) else data, own)
        with on_host():
            problem = replace(self.problem, density=as_observed(self.problem.density, records))
            problem = _with_groups(problem, groups(problem.density, records))
        problem = replace(problem, sampled=records.data._has_sampling_weights)
        return replace(self, problem=problem, cohort=cohort_of(records), records=records)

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
    *,
    outcomes: bool = True,
    check: bool = True,
    like: Learnt | None = None,
    part_of: Bound | None = None,
    crude_start: bool = False,
) -> Bound:
    """Read the data, learn the model's designs from them, and choose starting values.

    Args:
        outcomes: without them, nothing is estimated from the data, which need hold no events.
        check: whether to refuse terms that are collinear or not finite.
        like: the formulas' terms that are also in this keep its knots and scales.
        part_of: a bound model that has all of this one's formulas, whose designs are then kept.
        crude_start: start as if nothing were held. The default priors of a study in a checkpoint of
            format 1 follow from that start.
    """
    if not isinstance(model, Model | Likelihood):
        raise TypeError(f"model must be a jm.Model or a jm.Likelihood, not {type(model).__name__}.")
    if isinstance(model, Likelihood) and not isinstance(data, Data):
        return _bind_arrays(model, data)
    if not isinstance(data, Data):
        raise TypeError(f"data must be jm.Data(visits, events, ...), not {type(data).__name__}.")
    data = data._weighing()
    if part_of is None:
        records = first_records(model, data)
    else:
        records = read_records(part_of.schema_for(model), data)
    with on_host():
        learnt = Learnt(safe_time(records))
        if isinstance(model, Model):
            checks.check_follow_up(model, records)
            if part_of is None:
                refuse_ambiguous_names(records)
            if part_of is None and outcomes:
                refuse_ambiguous_values(model, records)
            if outcomes:
                checks.refuse_unmade(records)
            check_measured(model, records, outcomes)
            if part_of is None:
                terms = designs(model, records, outcomes, like.terms if like else {})
            else:
                terms = part_of.terms_for(model)
            learnt = learn(model, records, terms, outcomes)
            learnt.late = () if crude_start else learnt.late
        problem = replace(unfitted(model, learnt), sampled=data._has_sampling_weights)
        problem = replace(problem, density=(density := as_observed(problem.density, records)))
        if isinstance(density, Joint) and check:
            penalised = [
                k for p in listed(model.penalty) for k in density.layout.match(p.parameters)
            ]
            free = checks.unrestricted(problem.coordinates, penalised)
            checks.check_terms(density, records, free if outcomes else None)
        problem = _with_groups(problem, groups(density, records))
    learnt = replace(learnt, guessers={})
    bound = Bound(model, problem, records.schema, cohort_of(records), records, learnt)
    return bound.starting_at({}) if outcomes and not crude_start else bound


def _with_groups(problem: Problem, made: tuple[Group, ...]) -> Problem:
    density = problem.density.as_it_is_now(shapes_of(made[0].subjects, skip=1))
    return replace(problem, density=density, groups=made)


def warn_of_doubts(bound: Bound, se: str = "observed") -> None:
    if bound.records and bound.cohort.clusters == 1:
        raise DataError(
            f"Everyone is in one cluster of {bound.records.data._columns.cluster!r}, so there is "
            "no spread between clusters to give standard errors. Leave out cluster=."
        )
    for message in checks.doubts(bound.records, se) if bound.records else ():
        warnings.warn(message, DataWarning, stacklevel=3)


def groups(
    density: Density, records: Records, widths: Array | None = None, least_visits: int = 0
) -> tuple[Group, ...]:
    """The cohort in groups of similar size, or with `widths`, in one group that wide."""
    sizes = padding.counts(records)
    made: list[Group] = []
    split = padding.split_by_size(sizes, bool(records.spells.unwatched.any()))
    for members in split if widths is None else [np.arange(records.size)]:
        own = sizes[:, members].max(1) if widths is None else widths
        room = [max(int(own[0]), least_visits), *own[1:].tolist()]
        subjects = padding.pad(records, sizes, members, room, float(density.safe))
        if isinstance(density, Joint) and records.data._settles:
            subjects = onto_thresholds(density, subjects, records.data._rounding)
        blocks = (
            take(subjects, slice(k, k + SUBJECTS_TO_COUNT))
            for k in range(0, len(members), SUBJECTS_TO_COUNT)
        )
        needs = [density.capacity(rows) for block in blocks for _, rows in density.rows(block)]
        needs += [
            group.capacity for group in made[:1] if group.capacity
        ]  # so that groups share a kernel if they can
        intervals, events = np.max(needs, 0).tolist()
        capacity = padding.bucket(intervals), padding.bucket(events)
        made.append(Group.of(subjects, members, capacity))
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
    learnt, cohort = Learnt(1.0), Cohort(size, {}, {}, {}, (), (), fingerprint(*leaves), "")
    problem = _with_groups(unfitted(model, learnt), (group,))
    return Bound(model, problem, None, cohort, None, learnt).starting_at({})
