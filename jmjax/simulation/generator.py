"""A whole cohort drawn from a joint model, as the arrays that the likelihood takes."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.events.rates import Rates
from jmjax.model.events.routes import Routes
from jmjax.model.joint import Joint
from jmjax.model.markers.families import possible_values
from jmjax.model.markers.marker_set import SOLVER_TOLERANCE
from jmjax.model.mixture import drawn_class
from jmjax.model.parameters.coordinates import admissible
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Key, ParameterVector, PyTree
from jmjax.numerics.backend import take
from jmjax.numerics.record import Record, static
from jmjax.simulation.departures import UsersFunction, attended, own_effects
from jmjax.simulation.design import Allowed, Enrolled, Fault, first_fault, unknown_levels
from jmjax.simulation.examinations import as_examined, first_change
from jmjax.simulation.transition_times import Path, draw_path, march

Lasts = tuple[tuple[str, str], ...]  # each last(...), and the marker or covariate that it reads

VISITS = ("end", "first", "censoring", "all")
SUBJECTS_PER_STEP = 256  # subjects at a time
MOST_TRIES = 10_000  # at drawing a subject who survives to entry


class Simulated(NamedTuple):
    """A simulated cohort, with the subjects on the first axis.

    Attributes:
        subjects: what would be observed.
        effects: the true random effects.
        cause: under misclassification, the index of the true state entered, or -1.
        capped: whether a path had more than `max_transitions`, and so is cut short.
        latent_class: the true class, from 1; None if the model has no latent classes.
        failed: whether the subject could not be simulated. `Simulator.data` says why.
    """

    subjects: Subject
    effects: Array
    cause: Array
    capped: Array
    fault: Array
    latent_class: Array | None = None

    @property
    def failed(self) -> Array:
        return self.fault > 0


def with_lasts(subject: Subject, lasts: Lasts) -> tuple[Subject, Array]:
    """Add each last value up to the end of follow-up, and say whether an event lacks one."""
    known, lacking = dict(subject.covariates.constant), jnp.asarray(False)
    end = subject.stop[:1]
    for name, source in lasts:
        if source in subject.covariates.steps:
            known[name] = subject.covariates.at(end)[source][0]
            continue
        if source in subject.values:
            values, seen = subject.values[source], subject.observed[source]
        else:
            values, seen = subject.visits[source], jnp.stack([*subject.observed.values()]).any(0)
        seen &= subject.times <= end
        known[name] = values[jnp.argmax(jnp.where(seen, subject.times, -jnp.inf))]
        lacking |= ~jnp.any(seen) & (subject.status[0] >= 0)
    return subject._replace(covariates=subject.covariates._replace(constant=known)), lacking


class Generator(Record):
    joint: Joint
    lasts: Lasts = static()
    allowed: Allowed = static()
    cap: int = static()
    visits: str = static()
    routes: Routes | None = static(default=None)  # if the states are seen only at examinations
    effects: UsersFunction | None = static(default=None)  # in place of the normal distribution
    attendance: UsersFunction | None = static(default=None)
    centre: str | None = static(default=None)  # the covariate that numbers the centres

    def __call__(self, key: Key, params: ParameterVector, enrolled: Enrolled) -> Simulated:
        size, layout = len(enrolled.survived), self.joint.layout
        faults = {
            Fault.TRUTH: jnp.full(size, ~admissible(layout, params[: len(layout.names)])),
            Fault.LEVEL: unknown_levels(enrolled.subjects, self.allowed),
        }
        enrolled = enrolled._replace(fault=first_fault(faults, enrolled.fault))
        each = enrolled._replace(exact=None)
        blocks = -(-size // SUBJECTS_PER_STEP)
        index = np.minimum(np.arange(blocks * -(-size // blocks)), size - 1).reshape(blocks, -1)

        def one(k: Array) -> Simulated:
            own = take(each, k)
            return self._subject(params, jax.random.fold_in(key, k), own, self._of_centre(key, own))

        drawn = jax.lax.map(jax.vmap(one), index)
        return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:size], drawn)

    def _of_centre(self, key: Key, enrolled: Enrolled) -> Array | None:
        """Standard normals that are the same for all the subjects of a centre."""
        if self.centre is None:
            return None
        label = enrolled.subjects.covariates.constant[self.centre].astype(jnp.int32)
        key = jax.random.fold_in(jax.random.fold_in(key, 2**31 - 1), label)  # beyond the subjects'
        return jax.random.normal(key, (self.joint.dimension,))

    def _effects(
        self,
        key: Key,
        vectors: Array,
        shares: Array,
        rates: Rates,
        entry: Array,
        shared: Array | None,
    ) -> tuple[Array, Array, Array]:
        """The effects and the latent class. Under truncation, both are drawn again until the
        subject survives to entry."""
        joint, size = self.joint, self.joint.dimension
        origin = joint.entry.survived_from(entry)

        def draw(carry: PyTree) -> PyTree:
            first, second = jax.random.split(jax.random.fold_in(key, carry[0]))
            params, k = vectors[0], carry[2]
            if len(vectors) > 1:
                first, third = jax.random.split(first)
                k = drawn_class(shares, jax.random.uniform(third)).astype(np.int32)
                params = vectors[k]
            b = joint.effects.from_standard(params, jax.random.normal(first, (size,)))
            if self.effects is not None:
                root = joint.effects.from_standard(params, np.eye(size, dtype=params.dtype))
                b = own_effects(self.effects, first, root.T @ root)
            if shared is not None:  # the two levels are independent, so their roots are apart
                theirs = joint.effects.from_standard(params, shared)
                b = jnp.where(np.isin(np.arange(size), joint.shared), theirs, b)
            if origin is None:
                return carry[0] + 1, b, k, jnp.asarray(True)
            zero, goal = 0 * entry, jax.random.exponential(second)
            found = march(
                joint.events.as_they_happen(),
                rates,
                params,
                b,
                jnp.int32(0),
                origin,
                origin,
                entry,
                zero,
                goal,
            )
            return carry[0] + 1, b, k, ~found.happens

        start = 0, jnp.zeros(size, vectors.dtype), jnp.int32(0), jnp.asarray(False)
        return jax.lax.while_loop(lambda c: ~c[3] & (c[0] < MOST_TRIES), draw, start)[1:]

    def _subject(
        self, params: ParameterVector, key: Key, enrolled: Enrolled, shared: Array | None
    ) -> Simulated:
        joint, blank = self.joint, enrolled.subjects
        keys = jax.random.split(key, 4)
        start, stop, state, since = (
            x[0] for x in (blank.start, blank.stop, blank.state, blank.since)
        )
        hazards = joint.events.hazards
        hazards = replace(hazards, proportional=hazards.proportional.for_one_use())
        rates = Rates.over(hazards, blank.covariates, start, stop)
        vectors, shares = params[None], jnp.ones(1)
        if (classes := joint.classes) is not None:
            design = classes.design(blank.covariates, start)[None]
            vectors, shares = (
                classes.vectors(params),
                jnp.exp(classes.log_shares(params, design)[0]),
            )
        b, member, entered = self._effects(keys[0], vectors, shares, rates, start, shared)
        params = params if classes is None else vectors[member]
        path = draw_path(
            keys[1], joint.events, rates, params, b, state, since, enrolled.survived, stop, self.cap
        )
        if self.routes is None or enrolled.examined is None:
            subject = self._spells(blank, path)
        else:
            subject = as_examined(blank, path, enrolled.examined, self.routes)

        markers = joint.markers.members
        predicted = joint.markers.predicted(
            params, b, blank.times, blank.at_visits(), blank.covariates
        )
        wandering = joint.markers.wandering(
            jax.random.fold_in(keys[2], 2**31 - 2), predicted, blank.times
        )
        drawn = joint.markers.sample(keys[2], params, wandering)
        ends = dict(
            end=jnp.max(subject.stop), first=first_change(subject), censoring=stop, all=jnp.inf
        )
        observed = {
            k: seen & (blank.times <= ends[self.visits]) for k, seen in blank.observed.items()
        }
        values, censoring = {m.name: y for m, y in zip(markers, drawn, strict=True)}, {}
        for name, (low, high) in enrolled.limits.items():
            y = values[name]
            censoring[name] = jnp.select([y <= low, y >= high], [-1.0, 1.0]) * observed[name]
            values[name] = jnp.clip(y, low, high)
        unplanned = jnp.asarray(False)
        if self.attendance is not None:
            levels = {m.name: x.predictor for m, x in zip(markers, predicted, strict=True)}
            planned = blank._replace(values=values, observed=observed)
            effects = dict(zip(joint.effect_names, b, strict=True))
            luck = jax.random.fold_in(keys[2], 2**31 - 1)  # beyond the markers' keys
            made, fault = attended(self.attendance, luck, planned, levels, effects)
            unplanned = jnp.asarray(fault)
            observed, censoring = jax.tree.map(lambda x: x * made, (observed, censoring))
        values = {
            m.name: jnp.where(observed[m.name], values[m.name], possible_values(m.family)[0])
            for m in markers
        }
        subject = subject._replace(values=values, observed=observed, censoring=censoring or None)
        cause = path.states[0]
        subject, lacking = with_lasts(subject, self.lasts)
        total = sum(map(jnp.sum, values.values()), 0.0)
        broken = jnp.isnan(jnp.sum(path.times)) | ~jnp.isfinite(total + jnp.sum(b)) | unplanned
        subject, undefined = joint.events.as_reported(keys[3], params, subject, enrolled.verified)
        broken |= undefined & ~lacking | jnp.isnan(jnp.sum(shares))
        faults = {Fault.ENTRY: ~entered, Fault.MODEL: broken, Fault.LAST: lacking}
        if joint.markers.has_solver:
            last = jnp.maximum(ends["end"], jnp.minimum(ends[self.visits], jnp.max(blank.times)))
            times = jnp.append(blank.times, stop)
            errors = joint.markers.solver_errors(params, b, times, blank.covariates, last)
            faults[Fault.SOLVER] = jnp.max(errors) > SOLVER_TOLERANCE
        found = Simulated(subject, b, cause, path.capped, first_fault(faults, enrolled.fault))
        return found if classes is None else found._replace(latent_class=member + 1)

    def _spells(self, blank: Subject, path: Path) -> Subject:
        graph = self.joint.events.graph
        count = self.cap + (graph.depth is None or graph.depth > self.cap)
        state = jnp.concatenate([blank.state, path.states])[:count]
        status = jnp.append(path.states, -1)[:count].astype(jnp.int32)
        entered = jnp.concatenate([blank.start, path.times])[:count]
        real = (jnp.asarray(graph.leaving)[state, 0] >= 0) | (np.arange(count) == 0)
        stop = jnp.minimum(jnp.append(path.times, jnp.inf)[:count], blank.stop)
        end = jnp.max(jnp.where(real, stop, -jnp.inf))
        start, stop = jnp.where(real, entered, end), jnp.where(real, stop, end)
        since = start.at[0].set(blank.since[0])
        return blank._replace(
            start=start, stop=stop, since=since, state=jnp.where(real, state, -1), status=status
        )
