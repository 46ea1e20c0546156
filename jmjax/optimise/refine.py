"""Measuring the integration error, and refining the rule for the subjects who need it."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmjax.numerics.arrays import Array, Flag, FreeMatrix, FreeVector, Levels, Modes, Number
from jmjax.numerics.backend import HOST
from jmjax.passes.objective import Evaluation, Objective

# Negligible: in the log-likelihood, and in each estimate as a fraction of its standard error.
TOLERANCE = 0.005
FAR = 2.0  # standard errors from the top
AFFORDABLE = {True: 5000, False: 100}  # nodes for each subject, by whether the model is regular
RELATIVE = 0.004  # in the subjects' scores, for the information


class Error(NamedTuple):
    """How far a finer rule would move the log-likelihood, and any estimate in standard errors."""

    log_likelihood: Number
    estimates: Number

    def size(self, xp: Any) -> Array:
        return xp.maximum(self.log_likelihood, self.estimates)


MATERIAL = Error(0.5, 0.1)  # an integration error that spoils a fit


class Refined(NamedTuple):
    levels: Levels
    rows: Evaluation  # at those levels
    error: Error
    # The first levels at which each subject's score was good enough for standard errors, which
    # need far less than the sum of the scores does; -1 until there have been any.
    enough: Array


def error_of(
    objective: Objective, rough: Evaluation, fine: Evaluation, inverse: FreeMatrix
) -> tuple[Error, Array, Array]:
    """The error of `rough`, each row's share in it, and the scores' relative error."""
    xp = objective.xp
    se = xp.sqrt(xp.maximum(xp.diagonal(inverse), np.finfo(objective.dtype).tiny))
    values = fine.values - rough.values
    shifts = (inverse / se).T @ (fine.scores - rough.scores).T
    # Errors that happen to cancel are not trusted to: their root sum of squares counts too.
    scatter = xp.max(xp.sqrt(xp.einsum("ij,ij->i", shifts, shifts)), initial=0)
    error = Error(
        xp.maximum(xp.abs(xp.sum(values)), xp.sqrt(values @ values)),
        xp.maximum(xp.max(xp.abs(xp.sum(shifts, 1)), initial=0), scatter),
    )
    largest = xp.maximum(xp.max(shifts, 0, initial=0), -xp.min(shifts, 0, initial=0))
    return error, xp.nan_to_num(xp.maximum(xp.abs(values), largest), nan=0, posinf=0), scatter


def discounted(objective: Objective, levels: Levels, error: Error, tolerance: float) -> Array:
    """An error's size, to set against `tolerance`. Where the rules have grown very costly it
    counts for less, so that a fit settles for more error, short of a material one."""
    xp = objective.xp
    affordable = AFFORDABLE[objective.problem.density.is_regular]
    strain = xp.maximum(xp.mean(objective.quadrature.cost(levels)) / affordable, 1)
    most = Error(*(xp.maximum(0.8 * bound / tolerance, 1) for bound in MATERIAL))
    return Error(*(x / xp.minimum(strain, m) for x, m in zip(error, most, strict=True))).size(xp)


class _Passes:
    """Passes at one point and ever higher levels. The host leaves out the rows that either of the
    last two passes had at the same level."""

    def __init__(self, objective: Objective, free: FreeVector, modes: Modes) -> None:
        self.objective, self.free, self.modes = objective, free, modes
        self.recent: deque[tuple[Levels, Evaluation]] = deque(maxlen=2)

    def __call__(self, levels: Levels) -> Evaluation:
        if self.objective.backend is not HOST:
            return self.objective(self.free, levels, self.modes)
        wanted: Array = np.ones(len(levels), bool)
        for before, _ in self.recent:
            wanted &= before != levels
        wanted = _whole_chunks(self.objective, levels, wanted)
        rows = self.objective(self.free, np.where(wanted, levels, -1), self.modes)
        for before, old in self.recent:
            same = (before == levels) & ~wanted
            for new, known in zip(rows, old, strict=True):
                new[same] = known[same]
        self.recent.append((levels, rows))
        return rows


def refine(
    objective: Objective,
    free: FreeVector,
    levels: Levels,
    enough: Array,
    modes: Modes,
    inverse: FreeMatrix,
    tolerance: float,
    distance: Callable[[Evaluation], Number] = lambda _: 0.0,
    adrift: bool | Flag = False,
) -> Refined:
    """Raise rows' levels until the error is within `tolerance` or the quadrature runs out.

    `distance` says how far some rows' scores put the maximum, in standard errors. A fit that is
    `adrift` has a coefficient on its way to infinity, which no rule could keep up with.
    """
    backend, xp = objective.backend, objective.xp
    near_normal, finest = objective.problem.density.near_normal, objective.quadrature.finest
    cheap = xp.sum(objective.quadrature.cost(np.arange(1, finest + 1)) <= 500)
    finest = xp.where(adrift & near_normal, cheap, finest)
    regular = objective.problem.density.is_regular
    # Ragged posteriors' errors are of either sign, and so add up as their squares do.
    power = 1 if regular else 2

    # In a skewed posterior, or beside a cliff, the scores' error changes fast with the parameters.
    skewed = objective.quadrature.inner or objective.problem.density.has_frailty
    for_information = RELATIVE / 5 if skewed else RELATIVE

    given, evaluate = levels, _Passes(objective, free, modes)

    def measure(state: tuple[Refined, Array]) -> tuple[Refined, Array]:
        old, levels = state
        if objective.problem.density.axes:
            rough, fine = backend.pair(lambda k: evaluate(levels + k))
        else:  # there is no integral to refine
            rough = fine = evaluate(levels)
        error, share, relative = error_of(objective, rough, fine, inverse)
        size = discounted(objective, levels, error, tolerance)
        # Far from the top, it is enough that the gradient points the right way.
        # Costly rules also wait for the ascent that follows, once some have been raised.
        far = distance(rough)
        waits = (far > FAR) | (not regular) & xp.any(levels > given) & (far > 0)
        size = xp.where(waits, xp.minimum(size, tolerance * error.estimates / (0.2 * far)), size)
        enough = xp.where(
            (old.enough < 0) & (relative < for_information) & (far <= FAR), levels, old.enough
        )
        # Spare the rows with the least error for their cost, up to what the tolerance can absorb.
        open_share = xp.where(levels < finest, share, 0) ** power
        worth = open_share / objective.quadrature.cost(levels + 1)
        order = xp.argsort(worth)
        absorbed = xp.maximum(tolerance / xp.maximum(size, tolerance) / 2, 0.1)
        absorbed = xp.sum((absorbed * share) ** power)
        spare = xp.cumsum(open_share[order]) <= absorbed
        wanted = (worth > xp.max(xp.where(spare, worth[order], 0))) & (size > tolerance)
        return Refined(levels, rough, error, enough), _fill_chunks(
            objective, levels + wanted, share
        )

    nothing = Evaluation(
        0 * objective.rows.weight, 0 * objective.rows.weight[:, None] * free, modes
    )
    zero = xp.zeros((), objective.dtype)
    first = Refined(levels - 1, nothing, Error(zero, zero), enough), levels
    return backend.while_loop(lambda state: xp.any(state[1] > state[0].levels), measure, first)[0]


def time_error(
    objective: Objective, free: FreeVector, levels: Levels, rows: Evaluation, inverse: FreeMatrix
) -> Error:
    """The error of `rows` that comes from the rule over time."""
    if not any(group.timed for group in objective.problem.groups):
        return Error(*objective.xp.zeros(2, objective.dtype))
    return error_of(objective, rows, objective.checker(free, levels, rows.modes), inverse)[0]


def _whole_chunks(objective: Objective, levels: Levels, wanted: Array) -> Array:
    """The wanted rows, and enough others that no chunk has rows of two levels."""
    wanted = wanted.copy()
    for batch in objective.batches:
        own, chosen = levels[batch.rows], wanted[batch.rows]
        for level in np.unique(own[chosen]):
            spare = -np.sum(chosen & (own == level)) % batch.chunk
            chosen[np.flatnonzero(~chosen & (own == level))[:spare]] = True
    return wanted


def _fill_chunks(objective: Objective, levels: Levels, share: Array) -> Array:
    """A chunk runs at one level, so give its spare places to the rows with most to gain."""
    xp = objective.xp
    parts = []
    for batch in objective.batches:
        own = levels[batch.rows]
        order = xp.lexsort((-share[batch.rows], -own))
        leaders = np.arange(len(own)) // batch.chunk * batch.chunk
        parts.append(own[order[leaders]][xp.argsort(order)])
    return xp.concatenate(parts).astype(np.int32)
