"""Rules for the posterior mean of a probability, whose size grows gently with their axes.

A forecast from an early landmark has a wide posterior, across which a probability can drop from 1
to 0. It does so mainly along one sum of the effects. So where the axes are in order of importance,
the first has an even grid, and the rest have a small product rule or else Sobol's points. Where
they are not, and no lopsided rule suits, Sobol's points serve in any dimension.
"""

from functools import lru_cache

import numpy as np

from jmjax.integrate.integrators import (
    SPACINGS,
    in_dtype,
    lopsided_rules,
    pilot_rule,
    quadrature_of,
    suits_lopsided_rules,
)
from jmjax.integrate.quadrature import Quadrature, Rule
from jmjax.model.density import Density
from jmjax.numerics.rules import graded_grid, graded_size, sobol_normal, stretched_grid

# At each level after the first: the spacing on the first axis; the Gauss-Hermite points on the
# next ones, with 2 on any others; and the most points that those may have together.
LEVELS = (
    (0.5, (3,), 64),
    (0.35, (5, 3), 128),
    (0.25, (9, 5, 3), 256),
    (0.17, (17, 9, 5, 3), 512),
    (0.12, (33, 13, 7, 5, 3), 2048),
    (0.08, (65, 21, 9, 5, 3), 4096),
)
# A fit's lopsided rules stay coarse where the data say least, but a forecast may turn on that.
LAST_AXIS = (3, 4, 5, 7, 10, 13, 17, 21)
SOBOL_POINTS = (128, 512, 2048, 8192, 32768, 131072)
STRETCH = 0.3  # of the tails of Sobol's points, by sinh


def rules_for_probabilities(density: Density, dtype: np.dtype) -> Quadrature:
    reduction = density.reduction
    if reduction and density.near_normal and not reduction.own and not density.has_boundary:
        return _ordered(density.axes, dtype)
    if suits_lopsided_rules(density):
        return _ragged(density.axes, dtype)
    if density.axes > 2 and not density.has_boundary:
        return _unordered(density.axes, dtype)
    return quadrature_of(density, None, dtype, forecast=True)


@lru_cache(16)
def _ordered(axes: int, dtype: np.dtype) -> Quadrature:
    rules = [graded_grid((5,), axes)]
    for level, (spacing, points, most) in enumerate(LEVELS):
        first = stretched_grid(spacing, 1, 1000, 4.5 + level / 2)
        assert first is not None
        small = graded_size(points, axes - 1) <= max(most, 8 * axes)
        rest = graded_grid(points, axes - 1) if small else sobol_normal(most, axes - 1, level, 1.1)
        nodes = np.hstack([first[0].repeat(len(rest[0]), 0), np.tile(rest[0], (len(first[0]), 1))])
        rules.append((nodes, np.add.outer(first[1], rest[1]).ravel()))
    block = {1: 5, 2: 10, 3: 20}.get(axes, 40)
    return in_dtype(Quadrature.build(rules, [""] * len(rules), rules[0], block), dtype)


@lru_cache(16)
def _ragged(axes: int, dtype: np.dtype) -> Quadrature:
    levels = tuple(zip(SPACINGS, LAST_AXIS, strict=True))
    return in_dtype(lopsided_rules(axes, levels), dtype)


@lru_cache(16)
def _unordered(axes: int, dtype: np.dtype) -> Quadrature:
    rules = [_stretched_sobol(count, axes, k) for k, count in enumerate(SOBOL_POINTS)]
    return in_dtype(Quadrature.build(rules, [""] * len(rules), pilot_rule(axes), 64), dtype)


def _stretched_sobol(count: int, axes: int, seed: int) -> Rule:
    """Their tails are heavier than a normal's, as a posterior's may be."""
    from scipy.special import logsumexp, ndtri
    from scipy.stats import qmc

    normal = ndtri(qmc.Sobol(axes, seed=seed).random(count) + 2.0**-31)
    rate = STRETCH * min(1, (4 / axes) ** 0.25)
    nodes = np.sinh(rate * normal) / rate
    logs = np.sum(np.log(np.cosh(rate * normal)) + (normal**2 - nodes**2) / 2, 1)
    return nodes, logs - logsumexp(logs)
