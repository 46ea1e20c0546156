"""A fit, as a state machine that asks for one pass at each step.

`step` makes the pass that the state asks for, learns from it, and chooses the next. A Python loop
and `lax.while_loop` run the same steps, so a compiled fit holds one copy of the pass.
"""

from functools import partial

import numpy as np

from jmjax.numerics.arrays import Flag, FreeMatrix, FreeVector, Index, Levels, Number, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import inverse_root
from jmjax.optimise import climbing, probing, rule_checks, second_opinion
from jmjax.optimise.ascent import Ascent, Point, guarded, rough_inverse, summarise, visit
from jmjax.optimise.curvature import LITTLE_INFORMATION, NO_INFORMATION, Curvature, Differences
from jmjax.optimise.fit_state import (
    Answer,
    Goal,
    Purpose,
    Request,
    Safe,
    Search,
    State,
    climbed,
    standing_at,
)
from jmjax.optimise.refine import MATERIAL, Error, Refinement
from jmjax.passes.objective import Evaluation, Objective

DOING = {
    Purpose.TIME: "checking the integrals",
    Purpose.EFFECTS: "checking the integrals",
    Purpose.CURVATURE: "finding the standard errors",
    Purpose.PROBE: "finding the standard errors",
    Purpose.OPINION: "checking the standard errors",
}


def init(objective: Objective, goal: Goal, levels: Levels | None = None) -> State:
    """The state before any pass."""
    xp, problem = objective.xp, objective.problem
    levels = objective.first_levels() if levels is None else levels
    start, modes = xp.asarray(problem.initial), objective.first_modes()
    nan, zero, no = xp.full((), np.nan, objective.dtype), xp.int32(0), xp.asarray(False)
    nowhere, blank = nan * start, 0 * xp.outer(start, start)
    weights = objective.rows.weight
    scores = xp.zeros((len(weights), len(start)), xp.result_type(weights, start))
    rows = Evaluation(0 * weights, scores, modes)
    history = xp.full((goal.max_steps + 1, 1 + len(start)), nan)
    first = start
    if _surveys(objective) and problem.guessed is not None:
        first = problem.coordinates.free(problem.guessed)
    return State(
        request=Request(xp.int32(Purpose.VISIT), first, levels, nowhere, zero - 1),
        ascent=Ascent(Point(start, nan, start, blank, modes), blank, zero, history, no, zero),
        rows=rows,
        stale=~no,
        reference=blank + (nan if _surveys(objective) else 0),
        search=Search(start, nan, xp.zeros_like(nan), nan, nan, nan, nan, zero, zero, no),
        refinement=Refinement.of(levels, rows),
        anchor=nowhere,
        error_at=nowhere,
        time_error=Error(*xp.zeros(2, objective.dtype)),
        time_error_at=nowhere,
        safe=Safe(start, nan, nan, zero, levels),
        checks=zero,
        retreats=zero,
        differences=Differences.none(objective),
        shape=Curvature(xp.eye(len(start), dtype=objective.dtype), nowhere),
        shape_at=nowhere,
        nearly_flat=no,
        probes=probing.no_probes(objective),
        opinion=second_opinion.no_opinion(objective),
        verdicts=zero,
        verdict_step=zero - 1,
        finite=no,
        last=no,
        needs_finer_time=no,
    )


def step(objective: Objective, goal: Goal, state: State, informs: Flag | None = None) -> State:
    """`objective` is one `with_checks`. Fits side by side share `informs`: see `Informed`."""
    purpose, free, levels, anchor, finest = state.request
    passing = objective.checking(purpose == Purpose.TIME).anchored(anchor)
    rows, information = passing.informed(free, levels, state.rows.modes, finest, informs)
    answer = Answer(rows, summarise(objective, free, rows), information)
    return _with_request(objective, goal, _learnt(objective, goal, answer, state))


def done(state: State) -> Flag:
    """A state that is done is never stale. But given a test of one array alone, XLA would spend
    seconds on trying to count the loop's turns."""
    return namespace(state.stale).where(state.stale, False, state.request.purpose == Purpose.NONE)


def drive(objective: Objective, goal: Goal, state: State) -> State:
    one = partial(step, objective.with_checks(), goal)
    return objective.backend.while_loop(lambda state: ~done(state), one, state)


def resumed(objective: Objective, goal: Goal, state: State) -> State:
    """A state that had ended, ready to go on under another rule over time."""
    state = standing_at(state, state.ascent.point.free)._replace(needs_finer_time=np.False_)
    return _with_request(objective, goal, climbing.woken(objective, goal, state))


def near_enough(slack: Number, error: Error) -> Scalar:
    """How near the top is near enough: it is only known to within the integration error."""
    xp = namespace(error)
    return xp.fmax(slack, xp.minimum(2 * error.estimates, MATERIAL.estimates))


def _surveys(objective: Objective) -> bool:
    """Latent classes start near the top, where a parameter on its way to infinity has no scores
    left. So the first pass is at the first guesses, for their scores."""
    return bool(objective.problem.density.classes) and objective.problem.guessed is not None


def _learnt(objective: Objective, goal: Goal, answer: Answer, state: State) -> State:
    """The state once it has taken in the answer to its request."""
    backend, xp, purpose = objective.backend, objective.xp, state.request.purpose
    visiting = purpose == Purpose.VISIT
    better = (purpose == Purpose.STEP) & climbing.is_better(objective, state, answer.point)
    if _surveys(objective):
        surveying = xp.isnan(state.reference[0, 0])
        outer = xp.where(xp.isfinite(answer.point.outer.sum()), answer.point.outer, 0)
        state = state._replace(reference=xp.where(surveying, outer, state.reference))
        visiting, purpose = visiting & ~surveying, xp.where(surveying, Purpose.NONE, purpose)
    state = backend.when(visiting, partial(_visited, objective, goal, answer), state)

    # The scores alone give rough standard errors, in which every error of a rule is measured.
    inverse = backend.cond(
        purpose == Purpose.STEP,
        lambda: state.ascent.inverse,
        lambda: rough_inverse(objective, state.ascent.point, state.reference),
    )
    moves = [
        partial(each, objective, goal, answer) for each in (climbing.retreated, climbing.advanced)
    ]
    learners = {
        Purpose.VISIT: lambda state: climbed(state, inverse=inverse),
        Purpose.STEP: partial(backend.switch, xp.int32(better), moves),
        Purpose.TIME: partial(rule_checks.with_time_error, objective, goal, inverse, answer),
        Purpose.EFFECTS: partial(rule_checks.with_effects_error, objective, goal, inverse, answer),
        Purpose.CURVATURE: partial(_differenced, objective, answer),
        Purpose.PROBE: partial(probing.probed, objective, answer),
        Purpose.OPINION: lambda same: same,
        Purpose.NONE: lambda same: same,
    }
    if second_opinion.is_sought(objective, goal):
        learners[Purpose.OPINION] = partial(second_opinion.with_opinion, objective, goal, answer)
    state = backend.switch(purpose, list(learners.values()), state)
    if objective.gives_information:
        informed = (state.request.finest >= 0) & (better | (purpose == Purpose.CURVATURE))
    else:
        informed = (purpose == Purpose.CURVATURE) & state.differences.complete
    return backend.when(informed, partial(_with_curvature, objective, goal, answer), state)


def _visited(objective: Objective, goal: Goal, answer: Answer, state: State) -> State:
    """At the start, this also sets the units and begins the history."""
    xp, point, begun = objective.xp, answer.point, state.finite
    reference = guarded(objective, point, 0)
    reference = (reference + state.reference) / 2 if _surveys(objective) else reference
    row = xp.concatenate([xp.reshape(point.value, 1), point.free])
    first = (np.arange(goal.max_steps + 1)[:, None] == 0) & ~begun
    state = climbed(state, point=point, history=xp.where(first, row, state.ascent.history))
    return climbing.woken(objective, goal, state, xp.logical_not(begun))._replace(
        rows=answer.rows,
        stale=np.False_,
        reference=xp.where(begun, state.reference, reference),
        safe=state.safe._replace(value=xp.where(begun, state.safe.value, point.value)),
        finite=begun | xp.isfinite(point.value + xp.sum(point.outer)),
    )


def _differenced(objective: Objective, answer: Answer, state: State) -> State:
    if objective.gives_information:
        return state
    early = state.checks == 0  # a verdict's curvature comes after the rules have been checked
    found = state.differences.with_slope(objective, answer.point.gradient, early)
    if objective.has_idle_cores and not found.complete:
        found = _rest_of_the_round(objective, state, found, early)
    return state._replace(differences=found)


def _rest_of_the_round(
    objective: Objective, state: State, found: Differences, early: Flag
) -> Differences:
    """The passes that the next steps would ask for are known, so they can be made side by side."""
    free, request = state.ascent.point.free, state.request
    passing = objective.anchored(request.anchor)

    def slope(turn: Index) -> FreeVector:
        at = (free + found._replace(turn=turn).offset).astype(free.dtype)
        return visit(passing, at, request.levels, state.rows.modes).gradient

    for each in passing.map(slope, np.arange(int(found.turn), len(free) + 1), request.levels):
        found = found.with_slope(objective, each, early)
    return found


def _with_curvature(objective: Objective, goal: Goal, answer: Answer, state: State) -> State:
    """The information steers from here. If it was sought for a verdict, that may be the last."""
    xp, limits, ascent = objective.xp, goal.limits, state.ascent
    if objective.gives_information:
        information = objective.in_coordinates(ascent.point.free, answer.information)
        shape = Curvature.of(information, inverse_root(state.reference))
    else:
        shape = state.differences.curvature(state.reference)
    verdict = state.request.purpose == Purpose.CURVATURE
    # More steps at the costliest rules would not make a fit with this error a sound one.
    ragged = objective.quadrature.finest > 0 and not objective.problem.density.near_normal
    hopeless = (state.refinement.error.estimates > MATERIAL.estimates) & ragged
    weak = xp.abs(shape.values) < LITTLE_INFORMATION
    nearly_flat = xp.any(weak & ~probing.in_the_root(objective, shape, state.reference))
    patience = xp.where(
        objective.gives_information & ~nearly_flat, limits.most_checks, limits.patience
    )
    tired = (state.verdicts >= patience) | (ascent.steps == state.verdict_step)
    # Where there is no information at all, a gradient of rounding errors is no distance.
    state = climbed(state, inverse=shape.inverse(xp, xp.abs(shape.values) > NO_INFORMATION))
    return climbing.woken(objective, goal, state, verdict)._replace(
        shape=shape,
        shape_at=ascent.point.free,
        nearly_flat=nearly_flat,
        probes=probing.probes_for(objective, goal, state, shape),
        verdicts=state.verdicts + verdict,
        verdict_step=xp.where(verdict, ascent.steps, state.verdict_step),
        last=state.last | verdict & (hopeless | tired),
    )


def _with_request(objective: Objective, goal: Goal, state: State) -> State:
    """The first thing that is still to do, of: climb; check the rule over time; check those over
    the effects; measure the curvature; probe its doubtful directions; and check it."""
    xp, limits, problem = objective.xp, goal.limits, objective.problem
    free, metric = state.ascent.point.free, guarded(objective, state.ascent.point, state.reference)
    state = state._replace(search=climbing.aimed(objective, goal, metric, state))
    ascent, search, refinement = state.ascent, state.search, state.refinement

    def near(place: FreeVector, reach: Number) -> Flag:
        """The very same point is near even where the metric has overflowed, or a check that was
        made there would be asked for again for ever."""
        return xp.all(free == place) | ((free - place) @ metric @ (free - place) <= reach**2)

    smooth = problem.density.near_normal and not problem.density.has_boundary
    reach = min(limits.same_error, limits.same_error_each * problem.size**0.5)
    probes_left = xp.any(state.probes.untried)
    curved = near(state.shape_at, search.exactness) & (~probes_left | near(state.shape_at, 0))
    enough = near_enough(search.exactness, refinement.error) ** 2 * curved
    far = search.distance > xp.maximum(climbing.wanted_distance(objective, goal, state), enough)
    paused = far & ~state.last & (ascent.steps >= ascent.pause) & (ascent.steps < goal.max_steps)
    # Nested rules soon grow costly. So if BFGS is slow, it is given a Hessian from the first.
    unlearnt = (state.checks + state.verdicts == 0) & (search.distance < limits.far**2)
    unlearnt &= objective.quadrature.inner is not None and goal.newton
    doubts = second_opinion.is_sought(objective, goal)
    to_do = [
        (Purpose.NONE, ~state.stale & ~state.finite | state.needs_finer_time),
        (Purpose.VISIT, state.stale),
        (Purpose.NONE, ~xp.all(xp.isfinite(free))),
        (Purpose.EFFECTS, xp.any(refinement.pending)),
        (Purpose.PROBE, probing.may_escape(objective, state) & near(state.shape_at, 0)),
        (Purpose.STEP, far & ~search.resting & ~state.last & (ascent.steps < ascent.pause)),
        (Purpose.NONE, xp.asarray(goal.rough)),
        (Purpose.CURVATURE, paused & unlearnt),
        (Purpose.TIME, ~near(state.time_error_at, limits.same_error) & problem.timed),
        (Purpose.EFFECTS, ~near(state.error_at, reach if smooth else limits.slack)),
        (Purpose.CURVATURE, ~curved | paused),
        (Purpose.PROBE, probes_left),
        (Purpose.OPINION, xp.asarray(doubts and second_opinion.is_due(objective, state))),
        (Purpose.NONE, xp.asarray(True)),
    ]
    purposes, needed = zip(*to_do, strict=True)
    purpose = xp.asarray(purposes, np.int32)[xp.argmax(xp.stack(needed))]
    if goal.progress is not None and not state.stale:
        ending = purpose == Purpose.STEP and climbing.is_ending(objective, goal, state)
        doing = DOING.get(Purpose.CURVATURE if ending else Purpose(purpose), float(search.distance))
        goal.progress(int(ascent.steps), float(ascent.point.value), doing)

    if objective.takes_an_anchor:
        # Rules are checked where they are placed. Those that were placed elsewhere have moved.
        checking = (purpose == Purpose.TIME) | (purpose == Purpose.EFFECTS)
        afresh = checking & ~near(state.anchor, limits.tether)
        purpose = xp.where(afresh & xp.isfinite(state.anchor[0]), Purpose.VISIT, purpose)
        state = state._replace(anchor=xp.where(afresh, free, state.anchor))
    if goal.optimiser is not None:
        leg = partial(_after_a_leg, objective, goal)
        state = objective.backend.when(purpose == Purpose.STEP, leg, state)
        purpose = xp.where(purpose == Purpose.STEP, Purpose.VISIT, purpose)
    return _asking(objective, goal, purpose.astype(np.int32), metric, state)


def _after_a_leg(objective: Objective, goal: Goal, state: State) -> State:
    assert goal.optimiser is not None
    inputs = objective.anchored(state.anchor), state.ascent, state.refinement.levels
    wanted = climbing.wanted_distance(objective, goal, state).astype(objective.dtype)
    ascent = goal.optimiser(*inputs, state.reference, wanted, goal.progress)
    return state._replace(ascent=ascent, search=state.search._replace(resting=np.True_))


def _asking(
    objective: Objective, goal: Goal, purpose: Index, metric: FreeMatrix, state: State
) -> State:
    """With the request for a pass that has this purpose."""
    xp, search, free = objective.xp, state.search, state.ascent.point.free
    stepping, refining, curving, probing_ = (
        purpose == each
        for each in (Purpose.STEP, Purpose.EFFECTS, Purpose.CURVATURE, Purpose.PROBE)
    )
    if second_opinion.is_sought(objective, goal):
        state = state._replace(refinement=second_opinion.coarsened(objective, state))
    refinement = state.refinement.begun(refining)
    state, levels, anchor = state._replace(refinement=refinement), refinement.levels, state.anchor
    at = xp.where(stepping, free + search.length * search.direction, free)
    at = xp.where(probing_, state.probes.points[xp.argmax(state.probes.untried)], at)
    levels = xp.where(refining, xp.where(refinement.pending, levels + 1, -1), levels)
    levels = xp.where(curving, refinement.for_information, levels)
    informed = stepping & climbing.wants_hessian(objective, goal, state)
    if objective.gives_information:
        informed |= curving
    else:
        begin = partial(Differences.begun, objective, metric, refinement.error.estimates)
        differences = objective.backend.when(
            curving & state.differences.complete, lambda _: begin(), state.differences
        )
        state = state._replace(differences=differences)
        at, anchor = at + xp.where(curving, differences.offset, 0), xp.where(curving, free, anchor)
    if second_opinion.is_sought(objective, goal):
        checking = purpose == Purpose.OPINION
        at = xp.where(checking, free + second_opinion.offset_for(objective, state), at)
        levels = xp.where(checking, second_opinion.finer_levels(state), levels)
        anchor = xp.where(checking, free, anchor)
    age = xp.where(informed, 0, search.age + stepping).astype(np.int32)
    finest = xp.where(informed, xp.max(refinement.for_information), -1).astype(np.int32)
    request = Request(purpose, at.astype(free.dtype), levels, anchor, finest)
    return state._replace(request=request, search=search._replace(age=age))
