"""A cheap stand-in for a costly posterior. It proposes moves, and the true one accepts them.

A posterior is nearly a normal, which costs nothing. What makes it otherwise is a sum of small
contributions from every row, and a sample of the rows estimates that well. So the surrogate is a
weighted sample under the coarsest rule, plus the quadratic that best makes up the difference
(compare Quiroz et al., 2019). A poor one slows the chains, but cannot bias them.

A move is accepted if its log odds pass a random level. With a very good surrogate, that level is
mostly far lower than the odds could be, and the true posterior is then not consulted.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import HOST
from jmjax.optimise.ascent import summarise
from jmjax.optimise.verdict import Maximum
from jmjax.passes.centred import Centred
from jmjax.passes.objective import COSTLY, Evaluation, Objective
from jmjax.sampling.centred_target import CentredTarget
from jmjax.sampling.target import Target, with_slope

WORTH_PROPOSING = 3.0  # with a surrogate that has this many times fewer
FEWEST_ROWS = 96
CLOSE_ENOUGH = 0.2  # its typical error in the log density, for no more rows to be tried
USELESS = 1.5  # the same, for no surrogate to be used
STEEP = 8  # a fall in the log density, beyond a normal's, that makes a probe retreat
TRUSTED = 0.03  # the same, for tests to be spared: no more than is allowed of the integration
NO_CEILING = 1e30
CLEAR = 3.0  # the standard deviations between a boundary and any row that the surrogate has


class _Probes(NamedTuple):
    """The true posterior at points around the mode."""

    u: Float[Array, "probes coordinates"]
    values: Float[Array, " probes"]
    slopes: Float[Array, "probes coordinates"]
    bends: Float[Array, " rows"]  # how far each row is from a quadratic


def target_at(objective: Objective, mode: Maximum, root: Array) -> Target:
    """The posterior under the mode's rules, with a surrogate if one would save much."""
    if isinstance(objective, Centred):
        return CentredTarget.at(objective, mode, root)
    at_mode = objective(mode.free, mode.levels, objective.first_modes())
    target = Target.around(objective, mode.levels, at_mode.modes, mode.free, root)
    # If the model is not regular, the coarsest rule may be far out.
    coarse = objective.first_levels() if objective.problem.density.is_regular else mode.levels
    work, size = objective.work(mode.levels), len(coarse)
    affordable = size * work / objective.work(coarse) / WORTH_PROPOSING  # rows
    if work < COSTLY or affordable < min(FEWEST_ROWS, size):
        return target
    rng = np.random.default_rng(0)
    probes = _probe(objective, mode, root, at_mode, rng)
    closeness = objective.costly(at_mode.modes)
    clear = np.ones(size, bool) if closeness is None else closeness < 1 / (2 + CLEAR)
    has_classes = objective.problem.density.classes is not None
    plain = objective.with_quadrature(replace(objective.quadrature, slides=False))
    smooth = objective.problem.density.is_regular and closeness is None and not has_classes
    best: tuple[float, Target | None] = USELESS, None
    count = FEWEST_ROWS
    while True:
        factors = np.zeros(size)
        factors[clear] = _sample_rows(rng, probes.bends[clear], count)
        levels = np.where(factors > 0, coarse, -1)
        rough = Target.around(plain, levels, at_mode.modes, mode.free, root, factors)
        best = min(best, _corrected(rough, probes, smooth), key=lambda each: each[0])
        # Once a draw's steps on the surrogate cost as much as its test, more rows gain little.
        if best[0] < CLOSE_ENOUGH or count >= size or 6 * count > affordable < size:
            return replace(target, rough=best[1])
        count *= 2


def _probe(
    objective: Objective, mode: Maximum, root: Array, at_mode: Evaluation, rng: np.random.Generator
) -> _Probes:
    """Both ways along some orthogonal directions, as far out as a typical draw."""
    top, size = summarise(objective, mode.free, at_mode).value, len(root)
    lasso = objective.problem.penalties.lasso

    def probe(direction: Array) -> tuple[Array, ...]:
        for u in direction / 2.0 ** np.arange(4)[:, None]:
            rows = objective(mode.free + root @ u, mode.levels, at_mode.modes)
            point = summarise(objective, mode.free + root @ u, rows)
            if top - point.value < u @ u / 2 + STEEP:
                break
        # The trapezoid rule for a row's change is exact if the row is a quadratic.
        missed = rows.values - at_mode.values - (rows.scores + at_mode.scores) @ (root @ u) / 2
        slope = point.gradient - (0 if lasso is None else lasso * np.sign(point.free))
        return u, point.value, slope @ root, np.abs(missed).astype(np.float32)

    directions = np.sqrt(size) * np.linalg.qr(rng.normal(size=(size, size)))[0]
    u, values, slopes, missed = HOST.map(probe, np.vstack([directions, -directions]))
    sound = np.isfinite(values + slopes.sum(1))
    return _Probes(u[sound], values[sound], slopes[sound], missed[sound].sum(0, float))


def _sample_rows(rng: np.random.Generator, bends: Array, count: int) -> Array:
    """A systematic sample, with chances that grow with `bends`: one over each row's, or else 0."""
    if count >= len(bends):
        return np.ones(len(bends))
    sizes = bends + bends.mean() / 4 + 1e-300
    order = np.argsort(-sizes, stable=True)
    # The largest are certain, and the others share what places are left.
    shares = (count - np.arange(count)) / np.cumsum(sizes[order][::-1])[::-1][:count]
    chances = np.minimum(sizes * shares[np.argmax(shares * sizes[order][:count] <= 1)], 1)
    chosen = np.diff(np.floor(rng.random() + np.cumsum(chances[order])), prepend=0) > 0
    return chosen[np.argsort(order)] / chances


def _corrected(rough: Target, probes: _Probes, smooth: bool) -> tuple[float, Target]:
    """With the quadratic whose slopes best match what it misses; and its typical error then.

    Only if the posterior is `smooth` do the probes speak for the points between them.
    """
    size = probes.u.shape[1]
    if len(probes.values) <= size:
        return np.inf, rough
    blank, doubt = np.zeros((size + 1, size + 1)), np.array(np.inf)
    rough = replace(rough, correction=blank, top=np.array(NO_CEILING), error=doubt)
    values, slopes = HOST.map(lambda u: with_slope.briefly(u, rough), probes.u)
    if not np.all(np.isfinite(values + slopes.sum(1))):
        return np.inf, rough
    extended = np.pad(probes.u, ((0, 0), (1, 0)), constant_values=1)
    fitted = np.pad(np.linalg.lstsq(extended, probes.slopes - slopes)[0], ((0, 0), (1, 0)))
    fitted[:, 0] = fitted[0]
    correction = (fitted + fitted.T) / 2
    errors = values + np.sum(extended @ correction * extended, 1) / 2 - probes.values
    correction[0, 0] -= 2 * np.mean(errors)
    top = np.asarray(with_slope.briefly(0 * probes.u[0], rough)[0]) + correction[0, 0] / 2
    # A probe that had to retreat has met a posterior that is far from normal.
    typical = len(probes.u) == 2 * size and np.allclose(np.mean(probes.u**2, 1), 1)
    if smooth and typical and np.std(errors) < TRUSTED:
        rough = replace(rough, error=np.array(np.std(errors)))
    return float(np.std(errors)), replace(rough, correction=correction, top=np.asarray(top))
