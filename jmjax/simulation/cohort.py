"""A whole cohort drawn from a joint model, as the arrays that the likelihood takes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.causes import VERIFIED
from jmjax.model.intensities import Intensities
from jmjax.model.joint import Joint
from jmjax.model.subject import Covariates, Step, Subject
from jmjax.numerics.backend import Array, take
from jmjax.numerics.record import Record, static
from jmjax.simulation.paths import Path, accrued, draw_path

VISITS = ("end", "first", "censoring", "all")
BLOCK = 256  # subjects at a time
MOST_TRIES = 10_000  # at drawing a subject who survives to entry


class Design(NamedTuple):
    """What a study fixes before any outcome is drawn. Each array may also be shared by all.

    Attributes:
        times: [subjects, visits], in increasing order; `nan` where there is no visit.
        stop: [subjects], the censoring times, which must be finite.
        covariates: by name: [subjects] if constant, [subjects, visits] if measured at the visits,
            or a `Step`. A factor is its level's index.
        start: [subjects], the entry times.
        state: [subjects], the index of the state at entry, in the order of `Simulator.states`.
            The default is the one state that nothing enters.
        since: [subjects], when that state was entered, for a reset clock. The default is `start`.
        survived: [subjects], a time before which there is known to be no transition.
        observed: for any marker, [subjects, visits]: which visits measure it.
        verified: [subjects], whether an event's true cause will be checked.
    """

    times: Any
    stop: Any
    covariates: Mapping[str, Any] | None = None
    start: Any = 0.0
    state: Any = None
    since: Any = None
    survived: Any = None
    observed: Mapping[str, Any] | None = None
    verified: Any = False


class Simulated(NamedTuple):
    """A simulated cohort, with the subjects on the first axis.

    Attributes:
        subjects: what would be observed.
        effects: the true random effects.
        cause: under misclassification, the index of the true state entered, or -1.
        capped: whether a path had more than `max_transitions`, and so is cut short.
        failed: whether the model gave `nan`, or no draw of the effects survived to entry.
    """

    subjects: Subject
    effects: Array
    cause: Array
    capped: Array
    failed: Array


class Plan(NamedTuple):
    """A design with every default filled in and every array at full size."""

    subjects: Subject  # with one spell and no outcomes
    survived: Array
    verified: Array


class Generator(Record):
    joint: Joint
    responses: tuple[str, ...] = static()  # each marker's response, as written
    cap: int = static()
    visits: str = static()

    def __call__(self, key: Array, params: Array, plan: Plan) -> Simulated:
        size = len(plan.survived)
        blocks = -(-size // BLOCK)
        index = np.minimum(np.arange(blocks * -(-size // blocks)), size - 1).reshape(blocks, -1)

        def one(k: Array) -> Simulated:
            return self._subject(params, jax.random.fold_in(key, k), take(plan, k))

        drawn = jax.lax.map(jax.vmap(one), index)
        return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:size], drawn)

    def _effects(
        self, key: Array, params: Array, rates: Intensities, entry: Array
    ) -> tuple[Array, Array]:
        """Under truncation, draw again until the subject survives to entry."""
        root, _ = self.joint.measurements.prior_root(params)

        def draw(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, second = jax.random.split(jax.random.fold_in(key, carry[0]))
            b = root @ jax.random.normal(first, (len(root),))
            if not self.joint.truncated:
                return carry[0] + 1, b, jnp.asarray(True)
            lost = rates.lost(accrued(rates, params, b, jnp.int32(0), 0 * entry, entry))
            return carry[0] + 1, b, lost < jax.random.exponential(second)

        start = 0, jnp.zeros(len(root), root.dtype), jnp.asarray(False)
        return jax.lax.while_loop(lambda c: ~c[2] & (c[0] < MOST_TRIES), draw, start)[1:]

    def _subject(self, params: Array, key: Array, plan: Plan) -> Simulated:
        joint, blank = self.joint, plan.subjects
        keys = jax.random.split(key, 4)
        start, stop, state, since = (
            x[0] for x in (blank.start, blank.stop, blank.state, blank.since)
        )
        rates = Intensities.over(joint, blank.covariates, start, stop)
        b, entered = self._effects(keys[0], params, rates, start)
        path = draw_path(keys[1], rates, params, b, state, since, plan.survived, stop, self.cap)
        subject = self._spells(blank, path)

        markers = joint.measurements.markers
        predictors = [m.predictor(params, b, blank.times, blank.at_visits()) for m in markers]
        drawn = joint.measurements.sample_errors(keys[2], params, predictors)
        ends = dict(end=jnp.max(subject.stop), first=subject.stop[0], censoring=stop, all=jnp.inf)
        observed = {
            k: seen & (blank.times <= ends[self.visits]) for k, seen in blank.observed.items()
        }
        values = {
            m.name: jnp.where(observed[m.name], y, 0) for m, y in zip(markers, drawn, strict=True)
        }
        subject = subject._replace(values=values, observed=observed)
        cause = path.states[0]
        if joint.confusion is not None:
            subject = self._misreport(keys[3], params, subject, plan.verified)
        broken = jnp.isnan(jnp.sum(path.times)) | ~jnp.isfinite(
            sum(map(jnp.sum, values.values()), 0.0)
        )
        return Simulated(subject, b, cause, path.capped, broken | ~entered | ~jnp.isfinite(stop))

    def _spells(self, blank: Subject, path: Path) -> Subject:
        graph = self.joint.hazards.graph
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

    def _misreport(self, key: Array, params: Array, subject: Subject, checked: Array) -> Subject:
        confusion, true = self.joint.confusion, subject.status[0] - 1
        assert confusion is not None
        known = dict(subject.covariates.constant)
        for text, (name, y) in zip(self.responses, self._measured(subject), strict=True):
            seen = subject.observed[name] & (subject.times <= subject.stop[0])
            known[f"last({text})"] = y[jnp.argmax(jnp.cumsum(seen))]
        known[VERIFIED] = jnp.where(checked & (true >= 0), true, -1).astype(subject.stop.dtype)
        subject = subject._replace(covariates=subject.covariates._replace(constant=known))
        logs = confusion.log_matrix(params, confusion.report(subject).columns)
        logs = jnp.where(np.array(confusion.possible), logs, -jnp.inf)[jnp.maximum(true, 0)]
        reported = jnp.where(true >= 0, jax.random.categorical(key, logs) + 1, -1)
        return subject._replace(status=subject.status.at[0].set(reported.astype(jnp.int32)))

    def _measured(self, subject: Subject) -> list[tuple[str, Array]]:
        return [(m.name, subject.values[m.name]) for m in self.joint.measurements.markers]


def complete_design(design: Design, markers: list[str], carried: Any, initial: list[int]) -> Plan:
    """Check a design's shapes, and fill in its defaults."""
    if not isinstance(design, Design):
        raise TypeError(f"design(key) must return a jm.Design, not {type(design).__name__}.")
    given = dict(design.covariates or {})
    times = jnp.atleast_1d(jnp.asarray(design.times, float))
    leading = [jnp.asarray(x.values)[..., 0] if isinstance(x, Step) else x for x in given.values()]
    leading += [design.stop, design.start, design.state, times[..., 0]]
    sizes = {np.shape(x)[0] for x in leading if np.ndim(x)}
    if len(sizes) != 1:
        raise ValueError(
            "The design's arrays must agree on the number of subjects, and at least one must have "
            f"them on its first axis; their lengths are {sorted(sizes)}."
        )
    (size,) = sizes
    if unknown := set(design.observed or {}) - set(markers):
        raise ValueError(f"observed names {sorted(unknown)}, but the markers are {markers}.")
    if design.state is None and len(initial) != 1:
        raise ValueError("The model has no single state that nothing enters: give Design a state.")

    def full(x: Any, *shape: int, dtype: Any = float) -> Array:
        return jnp.broadcast_to(jnp.asarray(x, dtype), (size, *shape))

    width = times.shape[-1]
    held = full(~jnp.isnan(times), width, dtype=bool)
    times = full(times, width)
    filled = jnp.where(held, times, jnp.nanmax(times))
    constant, steps, by_visit = {}, {}, {}
    for name, x in given.items():
        if isinstance(x, Step):
            steps[name] = Step(*(full(part, np.shape(part)[-1]) for part in x))
        elif np.ndim(x) < 2:
            constant[name] = full(x)
        else:
            by_visit[name] = jnp.nan_to_num(full(x, width))
            if name in carried:
                order = jnp.argsort(jnp.where(held, times, jnp.inf), 1)
                changes = jnp.take_along_axis(jnp.where(held, times, jnp.inf), order, 1)
                steps[name] = Step(changes[:, 1:], jnp.take_along_axis(by_visit[name], order, 1))
    masks = design.observed or {}
    start = full(design.start)
    state = full(initial[0] if design.state is None else design.state, dtype=jnp.int32)
    subjects = Subject(
        filled,
        {name: 0 * filled for name in markers},
        {name: held & full(masks.get(name, True), width, dtype=bool) for name in markers},
        by_visit,
        start[:, None],
        full(design.stop)[:, None],
        (start if design.since is None else full(design.since))[:, None],
        state[:, None],
        jnp.full((size, 1), -1, jnp.int32),
        Covariates(constant, steps),
    )
    survived = start if design.survived is None else jnp.maximum(start, full(design.survived))
    return Plan(subjects, survived, full(design.verified, dtype=bool))
