"""How a fitted model reads a simulated cohort's arrays, with no tables in between."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmjax.api.design_needs import allowed_values, require_columns, require_levels
from jmjax.api.simulate import Simulator
from jmjax.binding.bind import Bound, bind
from jmjax.binding.records import STATES
from jmjax.model.options import choose, listed
from jmjax.model.spec import Likelihood, Model
from jmjax.model.subject import WEIGHT, Subject
from jmjax.numerics.arrays import Array, Index, PyTree
from jmjax.numerics.backend import take
from jmjax.simulation.design import Allowed, carried_step, unknown_levels
from jmjax.simulation.generator import Lasts, with_lasts
from jmjax.studies.sources import PILOT, FromModel, FromTables, Source
from jmjax.studies.tally import Failure
from jmjax.studies.trials import Look, at_a_look
from jmjax.tables.labels import label_text


class NeedsTables(Exception):
    """The model reads the tables in a way that has no counterpart on the arrays."""


class Read(NamedTuple):
    subjects: PyTree
    counted: Array | float  # 1 for each subject, or 0 for one who is not yet enrolled
    fault: Index  # 0, or why the cohort is unsound
    facts: dict[str, Array]  # of a look


@dataclass(frozen=True)
class CohortReader:
    """It takes a `Likelihood`'s own arrays as they are."""

    def __call__(self, drawn: PyTree, at: Array | None) -> Read:
        return Read(drawn, 1.0, 0, {})


@dataclass(frozen=True)
class ModelReading(CohortReader):
    markers: tuple[tuple[str, str], ...]  # each fitted one, and the simulated one that it is
    carried: tuple[tuple[str, str], ...]  # likewise, covariates that are a marker's last value
    states: tuple[int, ...]  # the place of each simulated state among the fitted ones, and then -1
    lasts: Lasts
    allowed: Allowed
    look: tuple[bool, str | None, tuple[int, ...]] | None  # as `at_a_look` takes them

    def __call__(self, drawn: PyTree, at: Array | None) -> Read:
        """With the cohort as it stood `at` a look, if it is given one."""
        subjects = drawn.subjects
        counted: Array = jnp.ones(len(drawn.capped), bool)
        facts: dict[str, Array] = {}
        if self.look is not None and at is not None:
            subjects, counted, facts = at_a_look(subjects, at, *self.look)
        subjects, unmeasured = self._with_carried(subjects)
        flags, states = subjects.censoring or {}, jnp.array(self.states, jnp.int32)
        subjects = subjects._replace(
            values={name: subjects.values[source] for name, source in self.markers},
            observed={name: subjects.observed[source] for name, source in self.markers},
            censoring={name: flags[k] for name, k in self.markers if k in flags} or None,
            state=states[subjects.state],
            status=states[subjects.status],
        )
        subjects, lacking = jax.vmap(partial(with_lasts, lasts=self.lasts))(subjects)
        unreadable = counted & (unmeasured | lacking | unknown_levels(subjects, self.allowed))
        faults = [jnp.any(each) for each in (drawn.failed, drawn.capped, unreadable)]
        kinds = [int(each) for each in (Failure.UNSIMULATED, Failure.CAPPED, Failure.UNREADABLE)]
        return Read(subjects, counted, jnp.select(faults, kinds, 0), facts)

    def _with_carried(self, subjects: Subject) -> tuple[Subject, Array]:
        """And who has no value to carry."""
        steps, visits = dict(subjects.covariates.steps), dict(subjects.visits)
        lacking = jnp.zeros(len(subjects.times), bool)
        for name, source in self.carried:
            seen = subjects.observed[source]
            step = carried_step(subjects.times, jnp.where(seen, subjects.values[source], jnp.nan))
            steps[name] = step = step._replace(values=jnp.nan_to_num(step.values))
            piece = jnp.sum(step.changes[:, None] <= subjects.times[..., None], -1)
            visits[name], lacking = (
                jnp.take_along_axis(step.values, piece, 1),
                lacking | ~seen.any(1),
            )
        covariates = subjects.covariates._replace(steps=steps)
        return subjects._replace(covariates=covariates, visits=visits), lacking


def bound_to_pilot(
    source: Source, model: Model | Likelihood, look: Look | None, crude_start: bool
) -> tuple[Bound, CohortReader]:
    """The model bound to the pilot cohort, and how it reads the others."""
    if isinstance(source, FromTables):
        raise NeedsTables
    if not isinstance(source, FromModel):
        return bind(model, source.data(PILOT)), CohortReader()
    simulator, drawn = source.simulator, source.cohort(PILOT, False).subjects
    if model is not simulator._model and (simulator._model._doses or getattr(model, "_doses", [])):
        raise NeedsTables
    markers, carried = _markers_read(simulator, model)
    states, schema = _states_read(simulator, model), simulator._schema(model, drawn)
    data, cut = source.data(PILOT), _look_on_arrays(simulator, drawn, look)
    try:
        require_columns(schema, drawn, [name for name, _ in carried])
    except ValueError:
        raise NeedsTables from None
    bound = bind(
        model,
        data if look is None else look.of_tables(data)[0],
        like=simulator._learnt,
        part_of=simulator._fit if model is simulator._model else None,
        crude_start=crude_start,
    )
    require_levels(bound, simulator._levels)
    assert bound.schema is not None
    designed = {*take(drawn, 0).at_visits(), *bound.schema.lasts, *dict(carried)}
    if set(bound.schema.covariates) - designed or set(dict(carried)) & bound.schema.factors:
        raise NeedsTables
    if levels := bound.schema.coding.levels.get(STATES):  # as a Term with no events sees them
        found, single = list(map(label_text, levels)), simulator._model.graph.form == "single"
        later: Iterable[Hashable] = [1] if single else simulator.states[1:]
        labels = map(label_text, (simulator.states[0], *later))
        states = (*(found.index(x) if x in found else -1 for x in labels), -1)
    lasts = tuple(bound.schema.lasts.items())
    return bound, ModelReading(markers, carried, states, lasts, allowed_values(bound), cut)


def _markers_read(simulator: Simulator, model: Model | Likelihood) -> tuple[Lasts, Lasts]:
    true, responses = simulator._model, {text: x for x, text in simulator._responses.items()}
    if isinstance(model, Model):
        wanted = {marker.name: marker.response for marker in model._markers}
        carried = set(listed(model.carry_forward))
    else:
        wanted, carried = {text: text for text in listed(model.responses)}, set()
    plain = {m.response for m in true._markers if m.response not in simulator._coding.levels}
    measured = carried & plain
    if set(wanted.values()) - set(responses) or carried - measured - {*listed(true.carry_forward)}:
        raise NeedsTables
    markers = tuple((name, responses[text]) for name, text in wanted.items())
    return markers, tuple((name, responses[name]) for name in sorted(measured))


def _states_read(simulator: Simulator, model: Model | Likelihood) -> tuple[int, ...]:
    true, graph = simulator._model, model.graph
    own = isinstance(model, Likelihood) and (true.hazards or model.states)
    if own or isinstance(model, Model) and model.hazards:
        if set(graph.owners) != set(true.graph.owners):
            raise NeedsTables
    if isinstance(model, Model) and model.misclassification and graph.states != true.graph.states:
        raise NeedsTables
    return (*(graph.states.index(x) if x in graph.states else -1 for x in true.graph.states), -1)


def _look_on_arrays(
    simulator: Simulator, drawn: Subject, look: Look | None
) -> tuple[bool, str | None, tuple[int, ...]] | None:
    if look is None:
        return None
    graph = simulator._model.graph
    labels = [label_text(each) for each in (graph.states[0], 1)] if graph.form == "single" else []
    labels = labels or [label_text(each) for each in graph.states]
    for each in look.of:
        choose("A state in of", label_text(each), labels)
    if look.enrolled is not None:
        choose("enrolled", look.enrolled, list(drawn.covariates.constant))
    if drawn.after is not None or WEIGHT in drawn.covariates.constant:
        raise NeedsTables
    counted = [labels.index(label_text(each)) for each in look.of] or range(len(graph.states))
    return look.by_events, look.enrolled, tuple(counted)
