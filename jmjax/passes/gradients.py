"""The gradient at many points that share their rules and guesses, as those of a Hessian do."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.numerics.arrays import Array, Levels, Modes
from jmjax.numerics.backend import in_threads, take
from jmjax.optimise.ascent import visit
from jmjax.passes.kernel import (
    MOST_POINTS,
    Batch,
    Several,
    grow,
    padded_schedule,
    schedule_chunks,
    score_rows,
    sweep_kernel,
)
from jmjax.passes.objective import LONGEST_CALL, Objective


class _Call(NamedTuple):
    """One call of the kernel: some chunks of a batch, at some of the points."""

    batch: Batch
    guesses: Array
    schedule: Array
    rows: Array  # of the cohort, in the schedule's order and without its padding
    points: Array  # their places among all the points


def gradients(
    objective: Objective, points: Float[Array, "points coordinates"], levels: Levels, modes: Modes
) -> Float[Array, "points coordinates"]:
    """The gradient that `visit` gives at each point."""
    # Latent classes are weighed row by row, so their scores cannot be added up first.
    if not objective.takes_several or objective.problem.density.classes:
        return objective.map(lambda x: visit(objective, x, levels, modes).gradient, points, levels)
    linearised = map(objective.problem.coordinates.linearise_rooted, points)
    rooted, jacobians = map(np.array, zip(*linearised, strict=True))
    size = rooted.shape[1]

    def total(call: _Call) -> Float[Array, "points parameters"]:
        batch, count = call.batch, len(call.points)
        fixed = score_rows, objective.structure, objective.arrays, objective.for_kernel(batch)
        schedule = padded_schedule(call.schedule, batch.size)
        found = sweep_kernel.outermost(
            *fixed, Several.of(rooted[call.points]), call.guesses, schedule
        )
        scores = np.asarray(found, float)[: len(call.schedule) * count, :, 1 : 1 + size]
        scores = scores.reshape(-1, count, batch.chunk, size).swapaxes(1, 2)
        by_row = scores.reshape(-1, count, size)[: len(call.rows)]
        return take(objective.rows, call.rows).total(by_row)

    calls, totals = _calls(objective, len(points), levels, modes), np.zeros(rooted.shape)
    for call, own in zip(calls, in_threads(total, calls), strict=True):
        totals[call.points] += own
    slopes = [objective.ridge(free)[1] + 0 * free for free in points]
    return np.einsum("kp,kpc->kc", totals, jacobians) - slopes


def _calls(objective: Objective, count: int, levels: Levels, modes: Modes) -> list[_Call]:
    """Every chunk at every point, in calls that fit the kernel's results and end soon."""
    costly, calls = objective.costly(modes), []
    row_work = max(objective.work(levels) / len(levels), 1)
    for batch in objective.batches:
        schedule, order = schedule_chunks(batch, levels, costly)
        guesses = grow(modes[batch.rows], batch.size)
        room = max(int(min(batch.size, LONGEST_CALL / row_work)) // batch.chunk, 1)
        for points in np.array_split(np.arange(count), -(-count // min(room, MOST_POINTS))):
            lines = room // len(points)
            for k in range(0, len(schedule), lines):
                rows = batch.rows.start + order[k * batch.chunk : (k + lines) * batch.chunk]
                calls.append(_Call(batch, guesses, schedule[k : k + lines], rows, points))
    return calls
