"""What went wrong with a fit, in words that name the parameters."""

import numpy as np

from jmjax.binding.linearised import log_hazards
from jmjax.errors import few
from jmjax.model.parameters import singular
from jmjax.model.parameters.layout import Kind
from jmjax.model.parameters.triangle import repeats
from jmjax.numerics.arrays import Array
from jmjax.numerics.precision import on_host
from jmjax.optimise.refine import MATERIAL
from jmjax.optimise.verdict import Maximum, Status
from jmjax.passes.problem import Problem

NOTICEABLE = 0.02  # an integration error that a reader should hear of
MOST_SUBJECTS = 20_000  # among whom to look for separation


def separated(problem: Problem, maximum: Maximum) -> Array:
    """Which flat coefficients the data separate.

    Separation is a change of the coefficients that leaves the hazard alone at every event, and
    lowers it elsewhere. The likelihood then rises along it for ever.
    """
    roles = np.array(problem.density.layout.roles)[problem.coordinates.leaders]
    found = np.zeros(len(roles), bool)
    suspects = maximum.flat & (roles == "covariate")
    if not suspects.any() or problem.size > MOST_SUBJECTS or problem.density.classes:
        return found
    from scipy.optimize import linprog

    with on_host():
        nodes = log_hazards(problem, problem.initial)
    chosen = np.isin(roles, ("covariate", "baseline"))
    slopes = nodes.slopes[:, chosen] / (np.max(np.abs(nodes.slopes[:, chosen]), 0) + 1e-300)
    events, at_risk = (np.unique(slopes[x > 0], axis=0) for x in (nodes.event, nodes.weight))
    best = linprog(at_risk.sum(0), at_risk, 0 * at_risk[:, 0], events, 0 * events[:, 0], (-1, 1))
    if best.success and best.fun < -1e-4:
        found[chosen] = np.abs(best.x) > 1e-6
    return found & suspects


def faults(problem: Problem, maximum: Maximum, separation: Array) -> list[str]:
    """Why the fit has not converged; empty if it has."""
    status = Status(int(maximum.status))
    if status is Status.CONVERGED:
        return []
    if cramped := _cramped(problem, maximum):
        return cramped
    lines = _flat(problem, maximum, separation) if status is not Status.NOT_FINITE else []
    if status in (Status.STEP_LIMIT, Status.STALLED):
        names = np.array(problem.names)[problem.coordinates.leaders]
        with np.errstate(all="ignore"):
            moves = np.abs(maximum.inverse @ maximum.gradient) / np.sqrt(np.diag(maximum.inverse))
        worst = names[np.argsort(-np.nan_to_num(moves))[:3]].tolist()
        lines.append(
            f"After {int(maximum.steps)} steps it is {float(maximum.distance):.2g} standard errors "
            f"from a maximum, mostly in {few(worst)}."
        )
    settled = all(x <= most for x, most in zip(maximum.effects_error, MATERIAL, strict=True))
    if status is Status.EFFECTS_ERROR and settled:
        lines.append("The estimates have settled, but finer rules still move the standard errors.")
    return [*lines, status.message]


def _cramped(problem: Problem, maximum: Maximum) -> list[str]:
    """A covariance that latent classes share can keep one's variances from shrinking further."""
    layout, params = problem.density.layout, maximum.params
    square = np.array(layout.effects, int).reshape(2 * (len(layout.effects),))
    if not (shared := [layout.names[square[at]] for at in repeats(square)]):
        return []
    matrix = np.where(square < 0, 0, params[square])
    sd = np.sqrt(np.diag(matrix)) + 1e-300
    if np.linalg.eigvalsh(np.nan_to_num(matrix / sd / sd[:, None]))[0] > 1e-3:
        return []
    return [
        "In one class the effects have a correlation of ±1, so the covariance that the classes "
        f"share cannot move. Add it to vary=: {few(dict.fromkeys(shared), 12)}."
    ]


def _flat(problem: Problem, maximum: Maximum, separation: Array) -> list[str]:
    layout, coordinates = problem.density.layout, problem.coordinates
    groups: dict[str, list[str]] = {}
    with np.errstate(all="ignore"):
        logs = coordinates.free(maximum.params)  # in open coordinates, like the start
    for k in np.flatnonzero(maximum.flat):
        position, free = coordinates.leaders[k], logs[k]
        kind, fell = layout.kinds[position], free < problem.initial[k] - 2
        rose = coordinates.bounded[k] and free > problem.initial[k] + 3
        if kind is Kind.VARIANCE and fell:
            what = "The variance is on the boundary, at 0"
        elif kind in (Kind.COVARIANCE, Kind.CORRELATION) and abs(free) > 3:
            what = "The correlation is on the boundary, at ±1"
        elif kind in (Kind.POSITIVE, Kind.PROBABILITY) and (fell or rose):
            what = "The estimate is on the boundary of its range"
        elif layout.roles[position] == "baseline":
            place = "an interval or a class" if problem.density.classes else "an interval"
            what = f"The baseline is not identified, as when it has {place} with no events"
        elif layout.roles[position] == "membership":
            what = (
                "The membership is not identified, as when two classes are alike, one is empty, or "
                "a covariate separates them"
            )
        elif separation[k]:
            what = "The coefficient is not identified, because of separation in the events"
        elif layout.roles[position] == "link":
            what = (
                "The link's coefficient is not identified, as when its feature hardly differs "
                "between subjects or repeats other terms, or there are too few events"
            )
        elif layout.roles[position] == "covariate":
            what = (
                "The coefficient is not identified, as when its term repeats a link or other "
                "terms, or there are too few events"
            )
        else:
            what = "The parameter is not identified"
        groups.setdefault(what, []).append(layout.names[position])
    return [
        f"{what}, and so has no standard error: {few(names, 12)}." for what, names in groups.items()
    ]


def singularity(problem: Problem, maximum: Maximum) -> list[str]:
    """What a singular covariance of the effects means; empty if it is not."""
    if not maximum.singular:
        return []
    layout, classes = problem.density.layout, problem.density.classes
    effects = np.array(classes.effect_labels if classes else problem.effects)
    variances = np.diagonal(layout.effects)
    rows = singular.roles_of(maximum.coordinates).rows & maximum.boundary
    unit = np.asarray(maximum.coordinates.unit)
    gone = rows.any(1) & (maximum.params[variances] < (1e-3 * unit[variances]) ** 2)
    lines = [
        f"The fit is singular: the effects' covariance has rank "
        f"{singular.rank(maximum.coordinates, maximum.boundary)} of {len(effects)} at the maximum."
    ]
    if gone.any():
        names = dict.fromkeys(layout.names[k] for k in variances[gone])
        lines.append(f"The variance is 0, and so has no standard error: {few(names, 12)}.")
        pairs = np.setdiff1d(np.array(layout.effects)[gone], [-1, *variances])
        if len(pairs):
            lines.append(f"Likewise its covariances: {few((layout.names[k] for k in pairs), 12)}.")
    if len(bound := effects[rows.any(1) & ~gone]):
        lines.append(
            f"The effects that come before them determine these exactly: {few(bound.tolist(), 12)}."
        )
    return [
        *lines,
        "The estimates are the maximum-likelihood ones, and their standard errors take that rank "
        "as known. Fewer effects or fewer correlations may fit as well.",
    ]


def cautions(maximum: Maximum, noticeable: float = NOTICEABLE) -> list[str]:
    """An integration error that could not be made negligible, or that the user fixed."""
    errors = {"the effects": maximum.effects_error, "time": maximum.time_error}
    return [
        f"The integral over {what} is not exact: a finer rule moves the log-likelihood by "
        f"{float(error.log_likelihood):.2g} and an estimate by {float(error.estimates):.2g} "
        "standard errors."
        for what, error in errors.items()
        if not error.size(np) <= noticeable and maximum.status != Status.NOT_FINITE
    ]
