"""Whether one fitted model is a special case of another, as a likelihood-ratio test needs.

Names settle the plain cases. Otherwise the larger model must show that it can give every subject
the log-likelihood that the smaller one gives them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jmjax.api.fit_result import Fit
from jmjax.errors import few
from jmjax.model.events.baselines import Exponential
from jmjax.model.parameters.layout import split_class
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Array, FreeVector, Levels
from jmjax.numerics.linalg import symmetric_root
from jmjax.numerics.precision import on_host
from jmjax.optimise.ascent import within_reach
from jmjax.passes.objective import Objective

PROBES, PROBE_STEP = 2, 1.5  # points of the smaller model, and their standard errors from its top
# The squared differences between the subjects' log-likelihoods add up to about the squared
# distance between two models, in standard errors.
SAME_MODEL = 0.02
MOST_STEPS = 60


def require_nested(small: Fit, large: Fit) -> None:
    kinds = _restrictions, _other_forms, _other_covariates
    if not (doubts := [doubt for kind in kinds for doubt in kind(small, large)]):
        return
    reasons = "; ".join(doubts[:3])
    if not (small._bound.problem.groups and large._bound.problem.groups):
        raise ValueError(
            f"These fits may not be nested: {reasons}. To find out, jmjax needs their data. Pass "
            "the tables as jm.load(path, data=...)."
        )
    with on_host():
        nested = _can_reproduce(small, large)
    if not nested:
        raise ValueError(f"These fits are not nested: {reasons}. Compare their AIC instead.")


def _sources(fit: Fit) -> dict[str, int]:
    return dict(zip(fit.params, fit._bound.problem.coordinates.source, strict=True))


def _restrictions(small: Fit, large: Fit) -> Iterator[str]:
    """What the larger model lacks, holds or ties, and the smaller does not."""
    own, theirs = _sources(small), _sources(large)
    known = {*theirs, *(split_class(name)[0] for name in theirs)}
    if lost := [name for name in own if name not in known]:
        yield f"the larger lacks {few(lost)}"
    for owner, knots in small.knots.items():
        if not all(np.isclose(knot, large.knots.get(owner, [])).any() for knot in knots):
            yield f"the larger lacks the knots of {owner}"
    for name in (name for name, k in theirs.items() if k < 0):
        if own.get(name, -1) >= 0 or small.params.get(name, 0) != large.params[name]:
            yield f"the larger holds {name!r} at {large.params[name]:g}"
    for k in set(theirs.values()) - {-1}:
        names = [name for name, source in theirs.items() if source == k]
        if len({(own.get(name), small.params.get(name)) for name in names}) > 1:
            yield f"the larger ties {few(names)}"


def _other_forms(small: Fit, large: Fit) -> Iterator[str]:
    """Differences that the parameters' names do not show."""
    first, second = small.model, large.model
    if not isinstance(first, Model) or not isinstance(second, Model):
        yield "a likelihood of your own does not say what its parameters mean"
        return
    if any(part.has_own_code for x in (small, large) for part in x._bound.problem.density.parts):
        yield "parts of your own do not say what their parameters mean"
    if first.entry != second.entry or first.carry_forward != second.carry_forward:
        yield "they differ in entry= or carry_forward="
    if len({tuple(type(x._family) for x in each._markers) for each in (first, second)}) > 1:
        yield "a marker has another family"
    for key, hazard in first.proportional.items():
        other = second.proportional.get(key)
        constant = type(hazard.baseline) is Exponential
        forms = [(type(x), getattr(x, "c", None)) for x in (hazard, other)]
        if other is None or forms[0] != forms[1] or not constant and hazard.clock != other.clock:
            yield f"{first.graph.owners[key]!r} has another form or clock"
    offsets = (
        {key: terms.factors for key, terms in fit._bound.learnt.terms.items() if "offset" in key}
        for fit in (small, large)
    )
    if next(offsets) != next(offsets):
        yield "their offsets differ"


def _other_covariates(small: Fit, large: Fit) -> Iterator[str]:
    first, second = small._bound.records, large._bound.records
    if first and second:
        for name in first.constant.keys() & second.constant.keys():
            if not np.array_equal(first.constant[name], second.constant[name]):
                yield f"their data differ in {name!r}"


def _can_reproduce(small: Fit, large: Fit) -> bool:
    """At points near the smaller's estimate, since at that a coefficient may happen to be 0."""
    own, other = small._maximum, large._maximum
    objective = large._objective("a likelihood-ratio test", whole=True)
    objective = objective.with_problem(replace(objective.problem, coordinates=other.coordinates))
    root = symmetric_root(own.inverse * small._weights.mean())
    steps = np.random.default_rng(0).choice([-PROBE_STEP, PROBE_STEP], (PROBES, len(root))) @ root.T
    errors = sum(np.nan_to_num(x.integration_error["log_likelihood"].sum()) for x in (small, large))
    allowed = SAME_MODEL + float(3 * errors / small._weights.mean()) ** 2
    for probe in own.free + steps:
        values = small._log_likelihoods(probe[None])[0]
        if not np.all(np.isfinite(values)):
            probe, values = own.free, small._log_likelihoods(own.free[None])[0]
        by_id = pd.Series(values, small._bound.index).reindex(large._bound.index).to_numpy()
        target = values if np.isnan(by_id).any() else by_id
        named = dict(zip(small.params, own.coordinates.natural(probe), strict=True))
        vector = np.array([named.get(name, x) for name, x in large.params.items()])
        starts = (other.coordinates.free(vector), other.free)
        gaps = (_least_gap(objective, other.levels, x, target, allowed) for x in starts)
        if not any(gap <= allowed for gap in gaps):
            return False
    return True


def _least_gap(
    objective: Objective, levels: Levels, free: FreeVector, target: Array, enough: float
) -> float:
    """The sum of squared gaps to each subject's `target`, made small by Levenberg and Marquardt."""
    size, rows, modes = len(target), objective.rows, objective.first_modes()
    weights = rows.by_subject(np.maximum(rows.weight, 0), size)

    def gaps_at(free: FreeVector) -> tuple[Array, Array]:
        found = objective(free, levels, modes)
        values, scores = (rows.by_subject(x, size) for x in found[:2])
        return target - values / weights, scores / weights[:, None]

    (gaps, slopes), damping = gaps_at(free), 1e-6
    for _ in range(MOST_STEPS if np.isfinite(gaps.sum() + slopes.sum()) else 0):
        if gaps @ gaps <= enough or damping > 1e4:
            break
        scale = np.linalg.norm(slopes, axis=0) + 1e-100
        normal = (slopes / scale).T @ (slopes / scale) + damping * np.eye(len(free))
        step = np.linalg.solve(normal, gaps @ slopes / scale) / scale
        step *= within_reach(objective, step)
        new = gaps_at(free + step)
        if better := new[0] @ new[0] < 0.999 * gaps @ gaps and np.isfinite(new[1].sum()):
            free, (gaps, slopes) = free + step, new
        damping = max(damping / 10, 1e-12) if better else damping * 30
    return float(gaps @ gaps)
