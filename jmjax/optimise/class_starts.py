"""Starting values for latent classes, whose likelihood has many maxima.

The model is first fitted with one class. Each subject's score there says which way they would move
the parameters that vary. So a start divides the subjects by their scores, and gives each class the
Newton step of its own members. Every start is climbed, and the highest is kept.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmjax.numerics.arrays import Array, FreeVector, Index, Levels, ParameterVector
from jmjax.numerics.backend import HOST
from jmjax.numerics.linalg import inverse_root
from jmjax.optimise import driver
from jmjax.optimise.ascent import visit
from jmjax.optimise.class_labels import Relabelling, by_size, matching
from jmjax.optimise.fit_state import Goal
from jmjax.optimise.limits import LIMITS
from jmjax.optimise.maximum import find_maximum
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Maximum, Status
from jmjax.optimise.weighting import with_unit_weight
from jmjax.passes.effect_posteriors import class_chances
from jmjax.passes.objective import Objective
from jmjax.passes.problem import Problem, closed, pooled, with_start

STARTS_PER_CLASS, MOST_BATCHES = 4, 3
SEARCHED = 2**14  # subjects of a far larger cohort, on whom the starts are climbed
SAME_TOP = 0.1  # in the log-likelihood, between two starts that reached one maximum
TETHERED, ROUGHLY = 0.3, 0.1  # how near a start climbs to its top, in standard errors
CLIMB = 300  # steps
SPLIT = 0.5  # the share of its members' Newton step that a class is given
CAUTION = 4.0  # added to one subject's information on a log, logit or correlation


class Climb(NamedTuple):
    value: Array
    start: ParameterVector
    end: ParameterVector


def needs_starts(problem: Problem) -> bool:
    """Whether there are several classes, and they start alike in all that is not held."""
    classes = problem.density.classes
    if classes is None or classes.count == 1:
        return False
    values = classes.vectors(problem.coordinates.natural(problem.initial))
    free = np.all(np.array(problem.coordinates.source)[classes.table] >= 0, 0)
    return bool(np.allclose(values[:, free], values[0, free], 1e-6, 0))


def with_best_start(
    problem: Problem,
    settings: Settings,
    count: int | None,
    report: Callable[[int], None] = lambda _: None,
) -> tuple[Problem, tuple[float, ...]]:
    """The problem at the top of its best start, and how high each start climbed."""
    if not needs_starts(problem) or not pooled(problem).coordinates.size:
        return problem, ()
    classes = problem.density.classes
    assert classes is not None
    some = problem._thinned(SEARCHED) if problem.size > 2 * SEARCHED else problem
    some, scale = (some, 1.0) if problem.prior else with_unit_weight(some, settings.se)
    objective = settings.objective(some, HOST)
    one = _one_class(objective)
    if one.status == Status.NOT_FINITE:
        return problem, ()
    if one.time_level != objective.rule.level:
        objective = objective.with_rule(objective.rule._replace(level=int(one.time_level)))
    alike = with_start(objective.problem, _named(problem, classes.all_alike(one.params)))
    objective = objective.with_problem(replace(alike, guessed=None))
    split, batch = _Splitter(objective, one.levels), count or STARTS_PER_CLASS * classes.count
    climbs: list[Climb] = []

    def climb(k: Index) -> Climb:
        report(int(k))
        return _climb(objective, one.levels, split(int(k)), split.tether, problem.guessed)

    for first in range(0, batch * (1 if count else MOST_BATCHES), batch):
        found = objective.map(climb, first + np.arange(batch), one.levels)
        climbs += [Climb(*each) for each in zip(*found, strict=True)]
        values = np.nan_to_num([each.value for each in climbs], nan=-np.inf, neginf=-np.inf)
        if np.sum(values > values.max() - SAME_TOP) > 1:
            break
    best = climbs[int(np.argmax(values))]
    # The effects' covariance keeps its first guess, which gives its coordinates their units.
    effects = np.isin(np.arange(classes.size), problem.density.layout.effects)
    guessed = (
        best.start if problem.guessed is None else np.where(effects, problem.guessed, best.start)
    )
    problem = replace(with_start(problem, _named(problem, best.end)), guessed=guessed)
    order = by_size(problem, best.end, class_sizes(objective, best.end))
    return relabelled(problem, best.end, order), tuple((values * scale).tolist())


def largest_first(
    problem: Problem, settings: Settings, solve: Callable[[Problem], Maximum]
) -> tuple[Problem, Maximum]:
    """The maximum. If its classes are out of order, it is found again with them in order."""
    found = solve(problem)
    if not problem.density.has_labels or found.status == Status.NOT_FINITE:
        return problem, found
    objective = replace(settings, time_level=int(found.time_level)).objective(problem, HOST)
    order = by_size(problem, found.params, class_sizes(objective, found.params))
    again = relabelled(problem, found.params, order)
    return again, found if again is problem else solve(again)


def labelled_like(problem: Problem, found: Maximum, target: ParameterVector) -> Problem:
    """The problem, starting at a maximum with its classes labelled as they are in `target`."""
    if not problem.density.has_labels or found.status == Status.NOT_FINITE:
        return problem
    return relabelled(problem, found.params, matching(problem, found, target))


def class_sizes(objective: Objective, params: ParameterVector) -> Float[Array, " classes"]:
    rows, size = objective.rows, objective.problem.size
    return rows.of_subjects(rows.weight, size) @ class_chances(objective, params[None])


def relabelled(problem: Problem, params: ParameterVector, order: Relabelling | None) -> Problem:
    """The problem, starting at these values with its classes in another order."""
    if order is None or np.array_equal(order, np.eye(len(order))):
        return problem
    guessed = None if problem.guessed is None else order @ problem.guessed
    return replace(with_start(problem, _named(problem, order @ params)), guessed=guessed)


def _named(problem: Problem, params: ParameterVector) -> dict[str, Array]:
    return problem.density.layout.unpack(params)


def _one_class(objective: Objective) -> Maximum:
    one = pooled(objective.problem)
    one = closed(one) if one.density.is_regular else one
    return find_maximum(
        objective.with_problem(one), Goal(CLIMB).within(slack=ROUGHLY, tolerance=ROUGHLY / 2)
    )


def _climb(
    objective: Objective, levels: Levels, free: FreeVector, tether: Array, units: Array | None
) -> Climb:
    """First with the `tether` as a penalty, since a small class may otherwise leap away from all
    its subjects and never return; and then without."""
    problem = replace(objective.problem, initial=free)
    start = problem.coordinates.natural(free)
    if problem.prior is None and problem.density.is_regular:
        problem = replace(closed(replace(problem, guessed=units)), guessed=None)
    penalties = problem.penalties.with_more(tether)
    for own, near in ((replace(problem, penalties=penalties), TETHERED), (problem, ROUGHLY)):
        objective = objective.with_problem(replace(own, initial=problem.initial))
        goal = Goal(CLIMB, rough=True).within(first_goal=near, leg=CLIMB)
        state = driver.drive(objective, goal, driver.init(objective, goal, levels))
        if not state.finite:
            return Climb(np.array(np.nan), start, start)
        problem = replace(problem, initial=(point := state.ascent.point).free)
    # A climb may have followed the error of the rule over time, which another rule shows up.
    checked = visit(objective.checker, point.free, levels, point.modes).value
    value = np.where(np.abs(checked - point.value) < LIMITS.gross, point.value, np.nan)
    return Climb(value, start, problem.coordinates.natural(point.free))


class _Splitter:
    """From a number to a start. The problem's own start has all its classes alike."""

    def __init__(self, objective: Objective, levels: Levels) -> None:
        problem, rows = objective.problem, objective.rows
        assert problem.density.classes is not None
        self.objective, self.levels, self.classes = objective, levels, problem.density.classes
        self.source = source = np.array(problem.coordinates.source)
        self.weights = rows.of_subjects(rows.weight, problem.size)
        found = objective(problem.initial, levels, objective.first_modes())
        scores = rows.by_subject(found.scores, problem.size) * self.classes.count
        scores = np.nan_to_num(scores / np.where(self.weights > 0, self.weights, 1)[:, None])
        scores -= np.average(scores, 0, self.weights)
        # For each class: its own coordinates, the root of their variance, and the white scores.
        self.own: list[tuple[Array, Array, Array]] = []
        tethers, unit = [], np.eye(self.classes.size)
        coordinates, table = problem.coordinates, self.classes.table[:, self.classes.varies]
        values = coordinates.natural(problem.initial)[coordinates.leaders]
        straight = coordinates.plan.straight[coordinates.leaders]
        caution = CAUTION * (coordinates.bounded + straight / np.where(straight, values, 1) ** 2)
        for places in table:
            own, first = np.unique(source[places], return_index=True)
            own, first = own[own >= 0], first[own >= 0]
            information = scores[:, own].T * self.weights @ scores[:, own] / self.weights.sum()
            information += np.diag(caution[own])
            root = inverse_root(information) if len(own) else information
            self.own.append((own, root, scores[:, own] @ root))
            gaps = (unit[places] - unit[table].mean(0))[first] * ~coordinates.bounded[own, None]
            tethers.append(root.T @ information @ gaps)
        # Each class is drawn towards the others as if by one subject, and the shares towards equal.
        spread = np.sqrt(np.mean(objective.membership**2, 0))[:, None]
        odds = np.pad(unit[self.classes.odds_table] * spread, ((1, 0), (0, 0), (0, 0)))
        self.tether = np.vstack([*tethers, *(odds - odds.mean(0))]).astype(problem.dtype)

    def __call__(self, number: int) -> FreeVector:
        problem, rng = self.objective.problem, np.random.default_rng(number)
        white = max((each[2] for each in self.own), key=lambda x: x.shape[1])
        labels = _divided(white, self.classes.count, rng, number)
        members = (labels == np.arange(self.classes.count)[:, None]) * self.weights
        sizes = members.sum(1) + 1e-3 * members.sum()
        step = np.zeros(problem.coordinates.size)
        for (own, root, white), share in zip(self.own, members / sizes[:, None], strict=True):
            step[own] = SPLIT * root @ (share @ white)
        odds = np.zeros(self.classes.size)
        if "Intercept" in (names := self.classes.terms.names):
            odds[self.classes.odds_table[:, names.index("Intercept")]] = np.log(
                sizes[1:] / sizes[0]
            )
        step += odds[problem.coordinates.leaders]
        # The step is straight in a positive parameter itself, as a Weibull's intercept expects.
        logged = problem.coordinates.plan.logged[problem.coordinates.leaders]
        for share in 0.5 ** np.arange(5):
            moved = np.where(logged, np.log1p(np.maximum(share * step, -0.7)), share * step)
            free = (problem.initial + moved).astype(problem.initial.dtype)
            point = visit(self.objective, free, self.levels, self.objective.first_modes())
            if np.isfinite(point.value + point.outer.sum()):
                break
        return free


def _divided(
    white: Float[Array, "subjects coordinates"], count: int, rng: np.random.Generator, number: int
) -> Int[np.ndarray, " subjects"]:
    """In turn: slices along a random direction, and clusters around random subjects."""
    if number % 2 == 0:
        along = white @ rng.normal(size=white.shape[1])
        cuts = np.cumsum(rng.dirichlet(np.full(count, 3.0)))[:-1]
        return rng.permutation(count)[np.searchsorted(np.quantile(along, cuts), along)]
    centres = white[rng.integers(len(white), size=count)]
    for _ in range(4):
        labels = np.argmin(np.sum((white[:, None] - centres) ** 2, -1), 1)
        for k in np.unique(labels):
            centres[k] = white[labels == k].mean(0)
    return labels
