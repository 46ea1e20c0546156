"""A fit in two stages, put together as one `Maximum` whose stages are taken to be independent."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jmjax.errors import few
from jmjax.model.density import Density
from jmjax.model.joint import Joint
from jmjax.model.two_stage import EventsAlone, MarkersAlone, with_known_effects
from jmjax.numerics.arrays import Array, ParameterVector
from jmjax.numerics.backend import namespace
from jmjax.optimise.refine import Error
from jmjax.optimise.verdict import Maximum
from jmjax.passes.effect_posteriors import effect_means
from jmjax.passes.objective import Objective
from jmjax.passes.problem import Group, Problem, closed

Chosen = Bool[np.ndarray, " coordinates"]


def in_two_stages(
    problem: Problem,
    solve: Callable[[Problem], Maximum],
    objective_of: Callable[[Problem], Objective],
) -> Maximum:
    joint, start = problem.density, problem.coordinates.natural(problem.initial)
    assert isinstance(joint, Joint)
    problem = replace(problem, guessed=start if problem.guessed is None else problem.guessed)
    xp, early = namespace(problem), _of_the_markers(problem)
    timeless = tuple(replace(group, capacity=(0, 0)) for group in problem.groups)
    markers = _stage(problem, MarkersAlone.of(joint), timeless, early, start)
    first = solve(markers)
    effects = effect_means(objective_of(markers), first.params, first.levels)
    known = tuple(
        replace(group, subjects=with_known_effects(group.subjects, effects[group.index]))
        for group in problem.groups
    )
    # The events do not read the effects' covariance, which may by now be singular.
    held = xp.where(np.array(joint.layout.roles) == "marker", first.params, start)
    second = solve(_stage(problem, EventsAlone.of(joint), known, ~early, held))
    return _together(problem, early, first, second)


def _of_the_markers(problem: Problem) -> Chosen:
    layout, source = problem.density.layout, np.array(problem.coordinates.source)
    marker = np.isin(layout.roles, ("marker", "effects"))
    if shared := set(source[marker]) & set(source[~marker]) - {-1}:
        tied = few(name for name, k in zip(layout.names, source, strict=True) if k in shared)
        raise ValueError(f"A marker's parameter is tied to an event's ({tied}), across the stages.")
    return marker[problem.coordinates.leaders]


def _stage(
    problem: Problem,
    density: Density,
    groups: tuple[Group, ...],
    chosen: Chosen,
    values: ParameterVector,
) -> Problem:
    """With only the chosen coordinates free, and the other parameters held at their `values`."""
    old, penalties = problem.coordinates, problem.penalties.among(chosen)
    place = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1)[np.array(old.source)]
    coordinates = replace(old, source=tuple(place.tolist()), held=values)
    if penalties.rows is not None:
        penalties = replace(penalties, rows=penalties.rows * (place >= 0))
    part = replace(problem, density=density, groups=groups, initial=problem.initial[chosen])
    return replace(part, coordinates=coordinates, penalties=penalties)


def _together(problem: Problem, early: Chosen, first: Maximum, second: Maximum) -> Maximum:
    """It has no log-likelihood, as neither stage's is the model's."""
    xp, order = namespace(first, second), np.argsort(np.argsort(~early, stable=True))

    def vector(name: str) -> Array:
        return xp.concatenate([getattr(first, name), getattr(second, name)])[order]

    def matrix(name: str) -> Array:
        one, other = getattr(first, name), getattr(second, name)
        return (xp.pad(one, (0, len(other))) + xp.pad(other, (len(one), 0)))[order][:, order]

    def error(name: str) -> Error:
        return Error(*map(xp.add, getattr(first, name), getattr(second, name)))

    free, unknown = vector("free"), np.nan * first.log_likelihood
    if problem.penalties.chosen:
        own = xp.any(problem.penalties.in_coordinates(problem.coordinates) * early, 1)
        strengths = xp.where(own, first.strengths, second.strengths)
        variances = matrix("smoothing"), matrix("choosing")
        first = first._replace(strengths=strengths, smoothing=variances[0], choosing=variances[1])
    if (nuisance := second.nuisance) and nuisance.jumps:
        slopes = nuisance.jumps.slopes @ np.eye(len(early))[~early]
        first = first._replace(
            nuisance=nuisance._replace(jumps=nuisance.jumps._replace(slopes=slopes))
        )
    return first._replace(
        coordinates=closed(problem).coordinates,
        log_likelihood=unknown,
        penalty=first.penalty + second.penalty,
        degrees=first.degrees + second.degrees,
        status=xp.where(first.status > 0, first.status, second.status),
        distance=xp.hypot(first.distance, second.distance),
        steps=0 * first.steps,
        history=xp.concatenate([xp.reshape(unknown, 1), free])[None],
        time_level=second.time_level,
        levels=0 * first.levels,
        modes=None,
        free=vector("free"),
        gradient=vector("gradient"),
        flat=vector("flat"),
        zeroed=vector("zeroed"),
        boundary=vector("boundary"),
        inverse=matrix("inverse"),
        outer=matrix("outer"),
        effects_error=error("effects_error"),
        time_error=error("time_error"),
    )
