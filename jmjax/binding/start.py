"""Starting values that make room for what is given: held values, offsets and the user's starts.

A held coefficient of 0.01 on a calendar year adds 20 to every log hazard. The baseline must start
20 lower, or the fit begins where the likelihood is all but 0.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jmjax.binding.assemble import Assembly, unfitted
from jmjax.binding.assemble_events import confusion_of
from jmjax.binding.learn import Learnt, with_guesses
from jmjax.binding.linearised import log_hazards
from jmjax.binding.records import Records
from jmjax.model.joint import Joint
from jmjax.model.parameters.coordinates import check_range
from jmjax.model.parameters.layout import Kind, split_class
from jmjax.model.parameters.singular import eased
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import Array
from jmjax.numerics.precision import on_host
from jmjax.passes.problem import Problem, pooled, with_start

MOST_DOUBLINGS = 40
SUBJECTS_TO_LEVEL = 2000  # plenty to find a hazard's level


def starting_at(
    model: Model | Likelihood,
    problem: Problem,
    records: Records | None,
    learnt: Learnt,
    start: Mapping[str, float],
) -> Problem:
    """The problem with the user's starting values, which are checked, and the rest to suit."""
    layout, coordinates = problem.density.layout, problem.coordinates
    start = layout.spelt_out(dict(start))
    if isinstance(model, Model) and model.classes is not None:
        return _with_classes(model, problem, records, learnt, dict(start))
    with on_host():
        start = {name: _number(name, value) for name, value in dict(start).items()}
        problem = _with_room_for_covariances(problem)
        usual = layout.pack(problem.start)
        check_range(layout, eased(coordinates, layout.pack(problem.start | start), usual))
        held = zip(layout.names, coordinates.source, coordinates.held.tolist(), strict=True)
        given = coordinates.with_ties(start) | {name: x for name, k, x in held if k < 0}
        if isinstance(model, Model) and records is not None:
            problem = _with_markers(model, problem, records, learnt, given)
        problem = _refuse_impossible(with_start(problem, start) if start else problem)
        if isinstance(model, Model) and records is not None and model.hazards:
            problem = _with_events(model, problem, records, learnt, given)
    return problem


def _with_classes(
    model: Model, problem: Problem, records: Records | None, learnt: Learnt, start: dict[str, float]
) -> Problem:
    """Every class starts where a single one would, except as `start` names classes."""
    one, classes, layout = pooled(problem), problem.density.classes, problem.density.layout
    assert classes is not None
    names, source = np.array(one.names), np.array(one.coordinates.source)
    hold = dict(zip(names[source < 0].tolist(), one.coordinates.held[source < 0], strict=True))
    ties = [names[source == k].tolist() for k in range(one.coordinates.size)]
    plain = replace(model, classes=None, penalty=None, hold=hold, tie=[x for x in ties if x[1:]])
    own = {name: _number(name, x) for name, x in start.items() if name not in one.names}
    first = {split_class(name)[0]: x for name, x in own.items() if split_class(name)[1] == 1}
    for name in own:
        layout.position(name)
    shared = {name: x for name, x in (first | start).items() if name in one.names}
    one = starting_at(plain, one, records, learnt, shared)
    alike = classes.all_alike(one.coordinates.natural(one.initial))
    with on_host():
        values = layout.unpack(alike) | own
        check_range(layout, eased(problem.coordinates, layout.pack(values), alike))
        problem = with_start(problem, layout.unpack(alike))
        return _refuse_impossible(with_start(problem, own) if own else problem)


def _refuse_impossible(problem: Problem) -> Problem:
    if not np.all(np.isfinite(problem.coordinates.natural(problem.initial))):
        raise ValueError(
            "The starting and held values do not make a positive-definite covariance matrix. "
            "Give its variances and covariances together in start=."
        )
    return problem


def _number(name: str, value: float) -> float:
    if np.ndim(value) or value is None:
        raise ValueError(f"The starting value of {name!r} must be one number, not {value!r}.")
    return float(value)


def _with_markers(
    model: Model, problem: Problem, records: Records, learnt: Learnt, given: Mapping[str, float]
) -> Problem:
    """Fit each marker again around its given parameters. A tied one is given by its tie."""
    layout, coordinates = problem.density.layout, problem.coordinates
    tied = (k for k in range(len(layout.names)) if k not in coordinates.leaders)
    given = {layout.names[k]: float(problem.start[layout.names[k]]) for k in tied} | dict(given)
    given = {
        name: x for name, x in given.items() if layout.roles[layout.position(name)] == "marker"
    }
    if not given:
        return problem
    again = unfitted(model, with_guesses(model, records, learnt, given), given)
    return _with_room_for_covariances(replace(problem, initial=again.initial))


def _with_room_for_covariances(problem: Problem) -> Problem:
    """A held covariance needs variances that are large enough, so the free ones grow to suit."""
    coordinates, free = problem.coordinates, problem.initial
    variances = np.array(problem.density.layout.kinds)[coordinates.leaders] == Kind.VARIANCE
    double = np.log(2) * variances  # whose coordinates are the logs of standard deviations
    for doublings in range(MOST_DOUBLINGS):
        if np.all(np.isfinite(coordinates.natural(free + doublings * double))):
            # Once more, so as not to start at the very edge.
            return replace(problem, initial=free + (doublings + (doublings > 0)) * double)
    return problem


def _with_events(
    model: Model, problem: Problem, records: Records, learnt: Learnt, given: Mapping[str, float]
) -> Problem:
    joint, coordinates = problem.density, problem.coordinates
    assert isinstance(joint, Joint)
    assembly = Assembly(model, learnt, {})
    assembly.build()
    crude, roles = np.array(assembly.registry.start), np.array(joint.layout.roles)
    moved = (coordinates.natural(problem.initial) != crude) & np.isin(problem.names, list(given))
    movable = ~np.isin(problem.names, list(given))[coordinates.leaders] & coordinates.coefficients
    offsets = any(each.offset for each in joint.events.hazards.proportional.transitions.values())
    free = problem.initial
    if offsets or moved[np.isin(roles, ("baseline", "covariate", "link"))].any():
        transitions, owners = joint.events.hazards.proportional.transitions, model.graph.owners
        parametric = (k for k, each in transitions.items() if each.line is None)
        rates = {k: learnt.rates[owners[model._leaders[k]]] for k in parametric}
        kinds = [movable & (roles[coordinates.leaders] == x) for x in ("baseline", "covariate")]
        free = _levelled(problem, rates, *kinds) if rates and np.any(kinds) else free
    if (confusion := confusion_of(joint)) and confusion.terms is not None:
        free = _with_usual_reports(problem, free, records, crude, movable)
    return replace(problem, initial=free)


def _levelled(
    problem: Problem, rates: Mapping[int, float], baselines: Array, covariates: Array
) -> Array:
    """The coordinates at which each transition expects as many events as its crude rate does.

    The free `baselines` make the change, and the free `covariates` whatever those cannot.
    """
    some = problem._thinned(SUBJECTS_TO_LEVEL) if problem.size > SUBJECTS_TO_LEVEL else problem
    nodes = log_hazards(some, problem.initial)
    # An incidence is bounded for each subject, so there it is the highest that must match.
    pool = np.max if problem.density.has_boundary else np.sum
    shift = np.zeros(len(nodes.value))
    for k, rate in rates.items():
        if (here := (nodes.transition == k) & (nodes.weight > 0)).any():
            top, who, weight = nodes.value[here].max(), nodes.subject[here], nodes.weight[here]
            expected = pool(np.bincount(who, weight * np.exp(nodes.value[here] - top)))
            shift[here] = np.log(rate * pool(np.bincount(who, weight)) / expected) - top
    free, root = problem.initial.copy(), np.sqrt(np.abs(nodes.weight))
    if not np.all(np.isfinite(shift + nodes.slopes.sum(1))):
        return free
    for chosen in (baselines, baselines | covariates):
        step = np.linalg.lstsq(nodes.slopes[:, chosen] * root[:, None], shift * root)[0]
        free[chosen] += step
        shift -= nodes.slopes[:, chosen] @ step
        if np.max(np.abs(shift * (root > 0))) < 1:
            break
    return free


def _with_usual_reports(
    problem: Problem, free: Array, records: Records, crude: Array, movable: Array
) -> Array:
    """The coordinates at which the log odds of each wrong report are nearest their usual start."""
    confusion, source, free = (
        confusion_of(problem.density),
        np.array(problem.coordinates.source),
        free.copy(),
    )
    assert confusion is not None
    sample = records.at_spells().where(records.spells.status >= 0)
    columns, params = (
        confusion.columns(sample.time, sample.values),
        problem.coordinates.natural(free),
    )
    for places in np.reshape(confusion.places, (-1, len(columns) - 1)):
        if places[0] >= 0:
            excess = np.append((params - crude)[places], 1) @ columns
            own = np.append(movable, False)[source[places]]
            free[source[places][own]] -= np.linalg.lstsq(columns[:-1][own].T, excess)[0]
    return free
