"""What a study fixes before any outcome is drawn, and the checks on it."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmjax.model.events.graph import Graph
from jmjax.model.options import choose
from jmjax.model.subject import CLUSTER, WEIGHT, Covariates, Step, Subject, dose_name
from jmjax.numerics.arrays import Array, Numbers

Allowed = tuple[tuple[str, tuple[float, ...]], ...]  # each factor's values


class Design(NamedTuple):
    """What a study fixes before any outcome is drawn: its visits, censoring and covariates.

    A simulator takes a function from a key to one of these. Each array may also be shared by all
    subjects. Brackets give an array's axes.

    Args:
        times: [subjects, visits]; `nan` where there is no visit, and None if there are none.
        stop: [subjects], the censoring times, which must be finite.
        covariates: by name: [subjects] if constant, [subjects, visits] if measured at the visits,
            or a `Step`. A factor with labels is its level's index; a numeric one is its value.
        start: [subjects], the entry times.
        state: [subjects], the index of the state at entry, in the order of `Simulator.states`. The
            default is the one state that nothing enters.
        since: [subjects], when that state was entered, for a reset clock. The default is `start`.
        survived: [subjects], a time before which there is known to be no transition. It conditions
            the path given the effects, and does not select the effects.
        observed: for any marker, [subjects, visits]: which visits measure it.
        verified: [subjects], whether an event's true cause will be checked.
        examined: [subjects, examinations], padded with `nan`. If given, the state is seen only at
            entry and at these times, and the spells are unwatched.
        exact: with `examined`, the labels of the states whose time of entry is known all the same.
            Follow-up then runs to `stop`, when it is also known whether any absorbing state has
            been reached. With no such states, it ends at the last examination.
        weights: [subjects], as in `Data`. They do not change what is drawn.
        cluster: [subjects], likewise.
        limits: for any marker that has `censoring=`, its lower and upper detection limits. Each is
            None, a number, or [subjects, visits].

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> def design(key):
        ...     stop = jax.random.uniform(key, (200,), minval=2, maxval=5)
        ...     return jm.Design(jnp.arange(5.0), stop, covariates={"arm": jnp.arange(200) % 2})
        >>> design(jax.random.key(0)).stop.shape
        (200,)
    """

    times: Numbers
    stop: Numbers
    covariates: Mapping[str, Numbers | Step] | None = None
    start: Numbers = 0.0
    state: Numbers | Hashable = None
    since: Numbers | None = None
    survived: Numbers | None = None
    observed: Mapping[str, Numbers] | None = None
    verified: Numbers = False
    examined: Numbers | None = None
    exact: Hashable | Sequence[Hashable] = ()
    weights: Numbers | None = None
    cluster: Numbers | None = None
    limits: Mapping[str, tuple[Numbers | None, Numbers | None]] | None = None


class Fault(Enum):
    """Why a subject could not be simulated. Traced code holds one as its `code`, and none as 0."""

    TRUTH = "A true value is outside its range, or a covariance matrix is not positive definite."
    STOP = "The design's stop must be finite, and no earlier than its start."
    SINCE = "The design's since must be finite, and no later than its start."
    SURVIVED = "The design's survived is nan. Where nothing is known, give the entry time."
    STATE = "The design's state must be an index into Simulator.states, of one that can be left."
    STEP = "A Step's changes must not decrease. Pad them with infinity, not nan."
    COVARIATE = "A covariate is not finite where it is needed. Give it a value, or drop the visit."
    LEVEL = (
        "A factor has a level that the model never saw. Give one with labels as indices into its "
        "levels, and a numeric one as its own values."
    )
    ENTRY = "No draw of the effects survived to entry. Lower the hazards, or enter earlier."
    MODEL = "A marker or a hazard is not finite, or a hazard is too rough to integrate."
    LAST = "An event has no measurement before it, for last(). Give everyone a visit at entry."
    WEIGHT = "The design's weights must not be negative."
    LIMITS = "A lower detection limit must be below the upper one, and neither may be nan."
    SOLVER = (
        "A differential equation changes too quickly to be solved. Shorten the follow-up, or give "
        "its marker kinks= that cut time into shorter pieces."
    )

    @property
    def code(self) -> int:
        return 1 + list(Fault).index(self)


def first_fault(found: Mapping[Fault, Array], earlier: Array | int = 0) -> Array:
    codes = jnp.asarray(earlier, jnp.int32)
    for fault, flags in found.items():  # XLA takes seconds to fold a `select` of constants
        codes = jnp.where((codes == 0) & flags, fault.code, codes)
    return codes


def refuse_faults(codes: Array) -> None:
    for fault in Fault:
        if count := int(np.sum(codes == fault.code)):
            raise ValueError(f"{count} of the subjects could not be simulated. {fault.value}")


class Enrolled(NamedTuple):
    """A design with every default filled in and every array at full size."""

    subjects: Subject  # with one spell and no outcomes
    survived: Array
    verified: Array
    fault: Array
    examined: Array | None  # None if the states are watched
    exact: Array | None  # [states]; left out of a single subject's
    limits: dict[str, tuple[Array, Array]]  # for each marker that has censoring


class _Shapes(NamedTuple):
    size: int

    def full(self, name: str, x: Any, *shape: int, dtype: Any = float) -> Array:
        array, wanted = _numbers(name, x, dtype), (self.size, *shape)
        if array.shape not in ((), shape, wanted):
            raise ValueError(
                f"The design's {name} has shape {list(array.shape)}. It needs {list(wanted)}, or "
                f"{list(shape) or 'one number'} if it is the same for every subject."
            )
        return jnp.broadcast_to(array, wanted)

    def step(self, name: str, step: Step) -> Step:
        changes = jnp.atleast_1d(_numbers(name, step.changes))
        count = changes.shape[-1]
        if _numbers(name, step.values).shape[-1:] != (count + 1,):
            raise ValueError(
                f"The Step for {name} has {count} changes on its last axis, so it needs "
                f"{count + 1} values. For one change each, give the times as [subjects, 1]."
            )
        return Step(self.full(name, changes, count), self.full(name, step.values, count + 1))


def _numbers(name: str, x: Any, dtype: Any = float) -> Array:
    try:
        return jnp.asarray(x, dtype)
    except (TypeError, ValueError):
        raise TypeError(
            f"The design's {name} must be an array of numbers. Give a factor as indices, with its "
            "labels in levels=, and a state as its index in Simulator.states."
        ) from None


def _size(design: Design, times: Array) -> int:
    lists = [times] if design.examined is None else [times, design.examined]
    each: list[Any] = [
        design.stop,
        design.start,
        design.state,
        design.since,
        design.survived,
        design.verified,
        design.weights,
        design.cluster,
    ]
    for x in (design.covariates or {}).values():
        lists += list(x) if isinstance(x, Step) else []
        each += [] if isinstance(x, Step) else [x]
    shapes = [np.shape(x) for x in each] + [jnp.asarray(x).shape[:-1] for x in lists]
    sizes = {shape[0] for shape in shapes if shape}
    if len(sizes) != 1:
        raise ValueError(
            "The design's arrays must agree on the number of subjects, and at least one must have "
            f"them on its first axis; their lengths are {sorted(sizes)}."
        )
    return sizes.pop()


def carried_step(times: Array, values: Array) -> Step:
    """Each value holds until the next that is known, and the first also before its own time."""
    when = jnp.where(jnp.isnan(times + values), jnp.inf, times)
    order = jnp.argsort(when, 1)
    when, values = (jnp.take_along_axis(x, order, 1) for x in (when, values))
    first = jnp.where(when[:, :1] < jnp.inf, values[:, :1], jnp.nan)
    return Step(when[:, 1:], jnp.where(when < jnp.inf, values, first))


def _dose_step(name: str, times: Array, amounts: Any, shapes: _Shapes) -> Step:
    """The total of the doses so far, from one at each time, where 0 or `nan` is none."""
    if isinstance(amounts, Step) or np.ndim(amounts) != 2:
        raise ValueError(f"Give the doses in {name!r} as [subjects, visits], with 0 for none.")
    amounts = jnp.nan_to_num(shapes.full(repr(name), amounts, times.shape[1]))
    when = jnp.where((amounts == 0) | jnp.isnan(times), jnp.inf, times)
    order = jnp.argsort(when, 1)
    # A dose before time 0 spoils the subject, as a change at no time does.
    when, amounts = (jnp.take_along_axis(x, order, 1) for x in (when, amounts * (when < jnp.inf)))
    return Step(
        jnp.where(when < 0, jnp.nan, when), jnp.cumsum(jnp.pad(amounts, ((0, 0), (1, 0))), 1)
    )


def complete_design(
    design: Design,
    markers: Sequence[str],
    carried: Collection[str],
    graph: Graph,
    censored: Collection[str] = (),
    dosed: Collection[str] = (),
) -> Enrolled:
    """Check a design, and fill in its defaults."""
    if not isinstance(design, Design):
        raise TypeError(f"design(key) must return a jm.Design, not {type(design).__name__}.")
    masks = design.observed or {}
    if unknown := set(masks) - set(markers):
        raise ValueError(f"observed names {sorted(unknown)}, but the markers are {markers}.")
    if design.state is None and len(graph.initial) != 1:
        raise ValueError("The model has no single state that nothing enters: give Design a state.")
    times = jnp.atleast_1d(_numbers("times", [] if design.times is None else design.times))
    times = times if times.size else jnp.full(1, jnp.nan)
    shapes, width = _Shapes(_size(design, times)), times.shape[-1]
    full = shapes.full
    times, start = jnp.asarray(full("times", times, width)), full("start", design.start)
    held = ~jnp.isnan(times)
    filled = jnp.where(held, times, jnp.nan_to_num(jnp.nanmax(times)))
    observed = {k: held & full("observed", masks.get(k, True), width, dtype=bool) for k in markers}
    used = jnp.any(jnp.stack([held & False, *observed.values()]), 0)

    constant, steps, by_visit = {}, {}, {}
    for name, x in (design.covariates or {}).items():
        if name in dosed:
            steps[dose_name(name)] = _dose_step(name, times, x, shapes)
        elif isinstance(x, Step):
            steps[name] = shapes.step(repr(name), x)
        elif np.ndim(x) < 2:
            constant[name] = full(repr(name), x)
        elif name in carried:
            steps[name] = step = carried_step(times, full(repr(name), x, width))
            piece = jnp.sum(step.changes[:, None] <= filled[..., None], -1)
            by_visit[name] = jnp.take_along_axis(step.values, piece, 1)
        else:
            x = full(repr(name), x, width)
            # Where nothing is measured, a value that is known to be sound stands in.
            by_visit[name] = jnp.where(used, x, jnp.nan_to_num(x.ravel()[jnp.argmax(used)]))

    if lacking := [name for name in dosed if dose_name(name) not in steps]:
        raise ValueError(f"The design's covariates need the doses in {lacking[0]!r}, at its times.")
    if design.weights is not None:
        constant[WEIGHT] = full("weights", design.weights)
    if design.cluster is not None:
        labels = full("cluster", design.cluster)
        constant[CLUSTER] = jnp.searchsorted(jnp.sort(labels), labels) + 0 * labels

    stop = full("stop", design.stop)
    since = start if design.since is None else full("since", design.since)
    survived = start if design.survived is None else full("survived", design.survived)
    state = full("state", graph.initial[0] if design.state is None else design.state)
    subjects = Subject(
        filled,
        {name: 0 * filled for name in markers},
        observed,
        by_visit,
        start[:, None],
        stop[:, None],
        since[:, None],
        state[:, None].astype(jnp.int32),
        jnp.full((shapes.size, 1), -1, jnp.int32),
        Covariates(constant, steps),
        censoring={name: 0 * filled for name in censored} or None,
    )
    limits = _limits(design, censored, shapes, width)
    orderly = [jnp.pad(s.changes, ((0, 0), (1, 0)), "edge") for s in steps.values() if s[0].size]
    faults = {
        Fault.STOP: ~(jnp.isfinite(stop - start) & (stop >= start)),
        Fault.SINCE: ~(jnp.isfinite(since) & (since <= start)),
        Fault.SURVIVED: jnp.isnan(survived),
        Fault.STATE: ~jnp.isin(state, np.array([source for source, _ in graph.edges] or [0])),
        Fault.STEP: _any(subjects, [~(x[:, 1:] >= x[:, :-1]) for x in orderly]),
        Fault.COVARIATE: _any(subjects, [~jnp.isfinite(x) for x in _values(subjects).values()]),
        Fault.LIMITS: _any(subjects, [~(low < high) for low, high in limits.values()]),
        Fault.WEIGHT: constant.get(WEIGHT, 0 * stop) < 0,
    }
    verified = full("verified", design.verified, dtype=bool)
    examined: Array | None = None
    if design.examined is not None:
        examined = jnp.atleast_1d(_numbers("examined", design.examined))
        examined = full("examined", examined, examined.shape[-1])
    survived, fault = jnp.maximum(start, survived), first_fault(faults)
    return Enrolled(subjects, survived, verified, fault, examined, _exact(design, graph), limits)


def _limits(
    design: Design, censored: Collection[str], shapes: _Shapes, width: int
) -> dict[str, tuple[Array, Array]]:
    given, found = design.limits or {}, {}
    if others := set(given) - set(censored):
        raise ValueError(
            f"limits names {sorted(others)}. Only a marker with censoring= can have them, since "
            "that column records which measurements reach one."
        )
    for name in censored:
        if not isinstance(pair := given.get(name, (None, None)), tuple | list) or len(pair) != 2:
            raise ValueError(f"The limits of {name!r} must be a pair, such as (50, None).")
        low, high = (
            side * np.inf if x is None else x for side, x in zip((-1, 1), pair, strict=True)
        )
        found[name] = shapes.full("limits", low, width), shapes.full("limits", high, width)
    return found


def _exact(design: Design, graph: Graph) -> Array:
    given: Any = design.exact
    labels = [str(each) for each in (given if isinstance(given, list | tuple | set) else [given])]
    states = [str(each) for each in graph.states]
    if labels and design.examined is None:
        raise ValueError("The design's exact states go with examined=, the times of the others.")
    if design.examined is not None and not graph.edges:
        raise ValueError("The model has no events, so there is no state to examine.")
    for label in labels:
        choose("A state in the design's exact", label, states)
    return jnp.asarray(np.isin(states, labels))


def _values(subjects: Subject) -> dict[str, Array]:
    """[subjects, ...]: every value that each covariate takes."""
    constant, steps = subjects.covariates
    found = dict(subjects.visits) | {name: step.values for name, step in steps.items()}
    return found | {name: x[:, None] for name, x in constant.items()}


def _any(subjects: Subject, flags: Sequence[Array]) -> Array:
    return jnp.any(jnp.concatenate([jnp.zeros_like(subjects.stop, bool), *flags], 1), 1)


def unknown_levels(subjects: Subject, allowed: Allowed) -> Array:
    """[subjects]: whether a factor has a value that its coding would take for the reference."""
    values = _values(subjects)
    strange = [~jnp.isin(values[name], jnp.array(known)) for name, known in allowed]
    return _any(subjects, strange)
