"""Measuring the integration error, and refining the rule for the subjects who need it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jmjax.numerics.arrays import Array, Flag, FreeMatrix, FreeVector, Levels, Modes, Number
from jmjax.numerics.backend import in_slices, namespace
from jmjax.optimise.limits import LIMITS
from jmjax.passes.kernel import in_order
from jmjax.passes.objective import Evaluation, Objective

AFFORDABLE = {True: 5000, False: 100}  # nodes for each subject, by whether the model is regular
RELATIVE = 0.004  # in the subjects' scores, for the information


class Error(NamedTuple):
    """How far a finer rule would move the log-likelihood, and any estimate in standard errors."""

    log_likelihood: Number
    estimates: Number

    def size(self, xp: Any) -> Array:
        return xp.maximum(self.log_likelihood, self.estimates)


MATERIAL = Error(0.5, 0.1)  # an integration error that spoils a fit


class Refinement(NamedTuple):
    """Each row's level, and a check of it against the next that may be under way."""

    levels: Levels
    # The first levels at which each subject's score was good enough for standard errors, which
    # need far less than the sum of the scores does; -1 until there have been any.
    enough: Levels
    finer: Evaluation  # at the next levels
    pending: Bool[Array, " rows"]  # the rows for which that is still to be found
    has_risen: Flag  # whether any level has, in this check
    error: Error  # as it was last measured; nan until it has been

    @classmethod
    def of(cls, levels: Levels, rows: Evaluation) -> "Refinement":
        xp = namespace(levels, rows)
        unknown = xp.full((), np.nan, rows.values.dtype)
        return cls(
            levels, 0 * levels - 1, rows, levels < 0, xp.asarray(False), Error(unknown, unknown)
        )

    @property
    def for_information(self) -> Levels:
        return namespace(self.levels).where(self.enough < 0, self.levels, self.enough)

    def begun(self, wanted: Flag) -> "Refinement":
        """With a check of every row, if one is wanted and none is under way."""
        return self._replace(pending=self.pending | wanted & ~self.pending.any())


def error_of(
    objective: Objective, rough: Evaluation, fine: Evaluation, inverse: FreeMatrix
) -> tuple[Error, Array, Array]:
    """The error of `rough`, each row's share in it, and the scores' relative error."""
    xp = objective.xp
    se = xp.sqrt(xp.maximum(xp.diagonal(inverse), np.finfo(objective.dtype).tiny))
    values, to_shifts = fine.values - rough.values, (inverse / se).T

    def of_rows(rows: slice) -> tuple[Array, Array, Array]:
        shifts = to_shifts @ (fine.scores[rows] - rough.scores[rows]).T
        largest = xp.maximum(xp.max(shifts, 0, initial=0), -xp.min(shifts, 0, initial=0))
        return xp.sum(shifts, 1), xp.einsum("ij,ij->i", shifts, shifts), largest

    sums, squares, largest = zip(*in_slices(xp, of_rows, len(values)), strict=True)
    # Errors that happen to cancel are not trusted to: their root sum of squares counts too.
    scatter = xp.max(xp.sqrt(sum(squares)), initial=0)
    error = Error(
        xp.maximum(xp.abs(xp.sum(values)), xp.sqrt(values @ values)),
        xp.maximum(xp.max(xp.abs(sum(sums)), initial=0), scatter),
    )
    shares = xp.maximum(xp.abs(values), xp.concatenate(largest))
    return error, xp.nan_to_num(shares, nan=0, posinf=0), scatter


def discounted(objective: Objective, levels: Levels, error: Error, tolerance: float) -> Array:
    """An error's size, to set against `tolerance`. Where the rules have grown very costly it
    counts for less, so that a fit settles for more error, short of a material one."""
    xp = objective.xp
    affordable = AFFORDABLE[objective.problem.density.is_regular]
    strain = xp.maximum(xp.mean(objective.cost(levels)) / affordable, 1)
    most = Error(*(xp.maximum(0.8 * bound / tolerance, 1) for bound in MATERIAL))
    return Error(*(x / xp.minimum(strain, m) for x, m in zip(error, most, strict=True))).size(xp)


def raised(
    objective: Objective,
    old: Refinement,
    rows: Evaluation,
    found: Evaluation,
    inverse: FreeMatrix,
    tolerance: float,
    distance: Number = 0.0,
    running_off: bool | Flag = False,
) -> tuple[Refinement, Evaluation]:
    """Measure the error of `rows`, now that the pending ones have been `found` at their next level.
    Those that must take that level do so, and are then pending again. None is, once the error is
    within `tolerance` or the quadrature runs out.

    `distance` is how far the top is. A fit that is `running_off` has a coefficient on its way to
    infinity, which no rule could keep up with.
    """
    xp, density, quadrature = objective.xp, objective.problem.density, objective.quadrature
    levels, finer = old.levels, _where(old.pending, found, old.finer)
    error, share, relative = error_of(objective, rows, finer, inverse)
    size = discounted(objective, levels, error, tolerance)
    # Far from the top, it is enough that the gradient points the right way.
    # Costly rules also wait for the ascent that follows, once some have been raised.
    waits = (distance > LIMITS.far) | (not density.is_regular) & old.has_risen & (distance > 0)
    allowance = 0.2 * xp.where(waits, distance, 1)
    size = xp.where(waits, xp.minimum(size, tolerance * error.estimates / allowance), size)
    # In a skewed posterior, or beside a cliff, the scores' error changes fast with the parameters.
    # And a Hessian that is written out has a variance in it, which asks more of a rule.
    demanding = quadrature.inner or density.has_frailty or objective.gives_information
    allowed = RELATIVE / 5 if demanding else RELATIVE
    suffice = (old.enough < 0) & (relative < allowed) & (distance <= LIMITS.far)

    cheap = xp.sum(quadrature.cost(np.arange(1, quadrature.finest + 1)) <= 500)
    finest = xp.where(running_off & density.near_normal, cheap, objective.finest)
    finest = xp.minimum(finest, objective.finest)
    # Ragged posteriors' errors are of either sign, and so add up as their squares do.
    power = 1 if density.is_regular else 2
    # Spare the rows with the least error for their cost, up to what the tolerance can absorb.
    open_share = xp.where(levels < finest, share, 0) ** power
    worth = open_share / objective.cost(levels + 1)
    order = xp.argsort(worth)
    least = 0.01 if density.near_normal else 0.1  # about the share of an error that a level leaves
    absorbed = xp.maximum(tolerance / xp.maximum(size, tolerance) / 2, least)
    spare = xp.cumsum(open_share[order]) <= xp.sum((absorbed * share) ** power)
    wanted = (worth > xp.max(xp.where(spare, worth[order], 0))) & (size > tolerance)
    wanted = _whole_chunks(objective, levels, wanted, worth)
    enough, risen = xp.where(suffice, levels, old.enough), old.has_risen | xp.any(wanted)
    new = Refinement(levels + wanted, enough, finer, wanted, risen, error)
    return new, _where(wanted, finer, rows)


def refine(
    objective: Objective, free: FreeVector, modes: Modes, inverse: FreeMatrix, tolerance: float
) -> tuple[Levels, Evaluation]:
    """Outside a fit: the levels that make the error at a point negligible, and the rows there."""
    rows = objective(free, levels := objective.first_levels(), modes)
    state = Refinement.of(levels, rows).begun(np.True_)
    while state.pending.any():
        found = objective(free, np.where(state.pending, state.levels + 1, -1), rows.modes)
        state, rows = raised(objective, state, rows, found, inverse, tolerance)
    return state.levels, rows


def time_error(
    objective: Objective, free: FreeVector, levels: Levels, rows: Evaluation, inverse: FreeMatrix
) -> Error:
    """Outside a fit: the error of `rows` that comes from the rule over time."""
    if not objective.problem.timed:
        return Error(*np.zeros(2, objective.dtype))
    return error_of(objective, rows, objective.checker(free, levels, rows.modes), inverse)[0]


def _where(chosen: Bool[Array, " rows"], new: Evaluation, old: Evaluation) -> Evaluation:
    xp = namespace(chosen, new)
    if xp is not np:
        return Evaluation(*(xp.where(chosen, a.T, b.T).T for a, b in zip(new, old, strict=True)))
    if chosen.all() or not chosen.any():
        return new if chosen.all() else old

    def fill(rows: slice) -> None:
        for to, a, b in zip(mixed, new, old, strict=True):
            to[rows] = np.where(chosen[rows], a[rows].T, b[rows].T).T

    mixed = Evaluation(*map(np.empty_like, new))
    in_slices(np, fill, len(chosen))
    return mixed


def _whole_chunks(objective: Objective, levels: Levels, wanted: Array, worth: Array) -> Array:
    """A chunk runs at one level. So the rows with most to gain rise along with those wanted."""
    xp, parts = objective.xp, []
    for batch in objective.batches:
        order = xp.lexsort((-worth[batch.rows], -levels[batch.rows]))
        leaders = np.arange(len(order)) // batch.chunk * batch.chunk
        parts.append(in_order(wanted[batch.rows][order[leaders]][None], order))
    return xp.concatenate(parts)
