"""The ways to integrate the effects out. Each is a quadrature of rules around the mode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import jax
import numpy as np

from jmjax.integrate.quadrature import Quadrature, Rule
from jmjax.integrate.several_modes import MOST_AXES
from jmjax.model.density import RAGGED_AXES, Density
from jmjax.numerics.rules import (
    graded_grid,
    graded_size,
    hermite_grid,
    sobol_normal,
    stretched_grid,
)

MOST_NODES = 250_000  # in any one rule
LARGEST_GRID = 4  # with more effects than this, importance sampling is the default
POINTS = (3, 5, 7, 9)
SPACINGS = (0.7, 0.5, 0.35, 0.25, 0.17, 0.12, 0.08, 0.055)  # of the even grids that follow those
# Points on the first few of some axes in order of importance, at each level. The rest have 2.
# Nearly all the error is along the first, where a long time at risk cuts the posterior off.
GRADED = ((5,), (9, 3), (19, 4, 3), (35, 7, 4, 3), (63, 12, 6, 4, 3), (99, 21, 9, 5, 4, 3))
INNER = ((), (3,), (4,), (6,), (9, 3), (13, 4), (19, 5, 3), (27, 7, 3), (35, 9, 4))
# A frailty moves the hazard strongly, and no marker pins it down.
INNER_WITH_FRAILTY = ((5,), (9, 3), (15, 4), (23, 5, 3), (33, 7, 4), (45, 9, 5), (63, 12, 6))
# For a ragged posterior: the spacing of an even grid on the first two axes, and the Gauss-Hermite
# points on the last. Each level changes every axis, so that the next one measures all of its error.
# With fewer than 3 points the score can be right and the information wrong.
LOPSIDED = tuple(zip((*SPACINGS, 0.04), (3, 4, 3, 4, 5, 6, 5, 6, 7), strict=True))
# A thin ridge lies along an axis, and could pass between two lines of a grid that did too. So the
# grid is turned by the angle whose tangent is the golden ratio, the number least like a fraction.
GOLDEN = (1 + math.sqrt(5)) / 2
SLANT = np.array([[1, GOLDEN], [-GOLDEN, 1]]) / math.hypot(1, GOLDEN)
# Spacings and radii. Heavy-tailed errors leave mass many of the mode's standard deviations away.
OUTER_GRIDS = (
    (0.85, 7), (0.6, 9.5), (0.43, 12), (0.31, 16), (0.22, 22), (0.16, 30), (0.11, 45), (0.075, 70)
)  # fmt: skip


@dataclass(frozen=True)
class Integrator:
    def quadrature(self, dimension: int) -> Quadrature:
        raise NotImplementedError


@dataclass(frozen=True)
class GaussHermite(Integrator):
    """Integrate the random effects by adaptive Gauss-Hermite quadrature. Pass it as `integrator=`.

    Args:
        points: how many there are on each axis. Left out, each subject gets as many as it needs,
            and past 9 an even grid, which suits a posterior that is far from normal.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> round(jm.fit(model, data, integrator=jm.GaussHermite(9)).log_likelihood, 2)
        -1891.57
    """

    points: int | None = None

    def __post_init__(self) -> None:
        if self.points is not None and not (
            isinstance(self.points, int) and 0 < self.points <= 200
        ):
            raise ValueError(f"points must be a whole number from 1 to 200, not {self.points!r}.")

    def quadrature(self, dimension: int) -> Quadrature:
        points = [k for k in POINTS[dimension < 2 :] if k**dimension <= MOST_NODES]
        if self.points is not None:
            points = [self.points, max(self.points + 2, self.points * 3 // 2, 5)]
        if len(points) < 2 or points[0] ** dimension > MOST_NODES:
            raise ValueError(
                f"A Gauss-Hermite grid over {dimension} effects, with the finer one that checks "
                f"it, would pass the limit of {MOST_NODES:,} nodes. Use "
                "integrator=jm.ImportanceSampling(), which scales to many effects."
            )
        rules = [hermite_grid(k, dimension) for k in points if k**dimension <= MOST_NODES]
        labels = ["Laplace" if k == 1 else f"{k} Gauss-Hermite points an axis" for k in points]
        for spacing in SPACINGS if self.points is None else ():
            if (rule := stretched_grid(spacing, dimension, MOST_NODES)) is None:
                break
            rules.append(rule)
            labels.append(f"a grid of {len(rule[0]):,} nodes")
        if len(rules) < 2:
            rules.append(sobol_normal(16384, dimension, 0, _spread(dimension)))
        # Below three points, holding the nodes still would give the wrong gradient.
        return Quadrature.build(
            rules,
            labels,
            pilot_rule(dimension),
            {1: 10, 2: 9}.get(dimension, 27),
            exact=points[0] < 3,
        )


@dataclass(frozen=True)
class Laplace(Integrator):
    """Integrate the random effects by Laplace's approximation. Pass it as `integrator=`.

    It is not refined, but its error is measured and reported.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> mixed = jm.Model(jm.Marker("albumin ~ year"), None)  # for which it is exact
        >>> round(jm.fit(mixed, data, integrator=jm.Laplace()).log_likelihood, 2)
        -1013.75
    """

    def quadrature(self, dimension: int) -> Quadrature:
        if dimension <= LARGEST_GRID:
            return GaussHermite(1).quadrature(dimension)
        rules = [hermite_grid(1, dimension), sobol_normal(4096, dimension, 0, _spread(dimension))]
        return Quadrature.build(rules, ["Laplace", ""], pilot_rule(dimension), 16, exact=True)


@dataclass(frozen=True)
class ImportanceSampling(Integrator):
    """Integrate the random effects by quasi-Monte Carlo importance sampling.

    Pass it as `integrator=`. Its points lie around each subject's mode, and it suits many effects.

    Args:
        draws: how many points, a power of 2. Left out, each subject gets as many as it needs.
        seed: for scrambling the Sobol points.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> round(jm.fit(model, data, integrator=jm.ImportanceSampling()).log_likelihood, 1)
        -1891.6
    """

    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.draws is not None and self.draws not in [2**k for k in range(6, 18)]:
            raise ValueError(f"draws must be a power of 2 from 64 to 131072, not {self.draws!r}.")

    def quadrature(self, dimension: int) -> Quadrature:
        least = max(64, 1 << (8 * dimension).bit_length())
        draws = [least * 4**k for k in range(7) if least * 4**k <= 2**18]
        if self.draws is not None:
            draws = [self.draws, 4 * self.draws]
        if draws[0] < 4 * dimension:
            raise ValueError(f"{dimension} effects need at least {4 * dimension} draws.")
        spread = _spread(dimension)
        rules = [
            sobol_normal(n, dimension, 16 * self.seed + k, spread) for k, n in enumerate(draws)
        ]
        return Quadrature.build(
            rules, [f"{n} importance draws" for n in draws], pilot_rule(dimension), 64
        )


def pilot_rule(dimension: int) -> Rule:
    if dimension < LARGEST_GRID:
        return hermite_grid(13 if dimension == 1 else 7, dimension)
    return sobol_normal(1024, dimension, 0, _spread(dimension))


def _spread(dimension: int) -> float:
    return float(np.sqrt(1 + 1.5 / np.sqrt(dimension)))


def _graded(dimension: int) -> Quadrature:
    """For axes in order of importance. Each level changes every axis that has more than 2 points,
    and the first that has not. The change in that one stands for the error of the weaker rest."""
    counts = (each for each in GRADED if graded_size(each, dimension) <= MOST_NODES)
    rules = [graded_grid(each, dimension) for each in counts]
    for spacing in SPACINGS:
        grid = stretched_grid(spacing, dimension, MOST_NODES)
        rules += [grid] if grid and len(grid[0]) > 2 * len(rules[-1][0]) else []
    labels = [f"{len(nodes):,} nodes" for nodes, _ in rules]
    return Quadrature.build(rules, labels, rules[0], {1: 5, 2: 10, 3: 20}.get(dimension, 40))


def lopsided_rules(dimension: int, levels: Sequence[tuple[float, int]] = LOPSIDED) -> Quadrature:
    """Small product rules, and then rules that are fine only along two axes."""
    rules = [hermite_grid(k, dimension) for k in POINTS[:2]]
    for spacing, points in levels:
        weak = graded_grid((points + 2, points)[4 - dimension :], dimension - 2)
        if (fine := stretched_grid(spacing, 2, 2 * MOST_NODES // len(weak[0]))) is None:
            break
        slanted = fine[0] @ SLANT
        nodes = np.hstack([np.tile(slanted, (len(weak[0]), 1)), weak[0].repeat(len(fine[0]), 0)])
        rules.append((nodes, np.add.outer(weak[1], fine[1]).ravel()))
    labels = [f"{len(nodes):,} nodes" for nodes, _ in rules]
    built = Quadrature.build(rules, labels, pilot_rule(dimension), 50)
    return replace(built, piloted=np.arange(len(rules)) >= 2, lopsided=True)


def _nested(own: int, sums: int, frailty: bool) -> Quadrature:
    """An even grid over the effects of markers that are not Gaussian, around graded rules."""
    if own <= LARGEST_GRID:
        grids = (stretched_grid(h, own, MOST_NODES, reach) for h, reach in OUTER_GRIDS)
        rules = [hermite_grid(5 if own < 3 else 3, own), *filter(None, grids)]
    else:
        rules = [sobol_normal(128 * 4**k, own, k, _spread(own)) for k in range(6)]
    inner = [graded_grid(each, sums) for each in (INNER_WITH_FRAILTY if frailty else INNER)]
    pairs = [
        (a, b)
        for k, (a, b) in enumerate(zip(rules, inner, strict=False))
        if k < 3 or len(a[0]) * len(b[0]) <= 4 * MOST_NODES
    ]
    rules, inner = [a for a, _ in pairs], [b for _, b in pairs]
    labels = [f"{len(a[0]) * len(b[0]):,} nodes" for a, b in pairs]
    around = Quadrature.build(inner, labels, inner[0], 4 if sums else 1)
    return replace(
        Quadrature.build(rules, labels, pilot_rule(own), 8 if own == 1 else 32), inner=around
    )


def suits_lopsided_rules(density: Density) -> bool:
    own = density.reduction is not None and not density.reduction.sums
    return own and not (density.is_regular or density.has_boundary) and density.axes in RAGGED_AXES


def quadrature_of(
    density: Density, integrator: Integrator | None, dtype: np.dtype, forecast: bool = False
) -> Quadrature:
    """The rules for a density. Left to choose, they spend their points to suit its reduction."""
    reduction = density.reduction if integrator is None else None
    # Graded rules suit a posterior near a normal, and nested ones its own effects if it is not.
    if reduction and (density.near_normal == bool(reduction.own) or density.has_boundary):
        reduction = None
    if reduction and suits_lopsided_rules(density):
        # What the data have said least about may matter most to a forecast.
        return quadrature_for(None, density.axes, dtype, lopsided=not forecast)
    outer = reduction and len(reduction.own)
    frailty = bool(outer) and density.has_frailty
    own = any(part.has_own_code and not part.near_normal for part in density.parts)
    searches = own and not density.is_regular and not density.has_boundary
    return quadrature_for(integrator, density.axes, dtype, outer, False, frailty, searches)


@lru_cache(16)
def quadrature_for(
    integrator: Integrator | None,
    dimension: int,
    dtype: np.dtype,
    outer: int | None = None,
    lopsided: bool = False,
    frailty: bool = False,
    searches: bool = False,
) -> Quadrature:
    """`outer` is how many axes need a fine rule, if the others are in order of importance. With
    `searches`, the integrand may have several modes, which are sought if the axes are few."""
    if integrator is not None and not isinstance(integrator, Integrator):
        raise TypeError(
            "integrator must be jm.GaussHermite(), jm.Laplace() or jm.ImportanceSampling(), "
            f"not {integrator!r}."
        )
    if dimension == 0:
        point = np.zeros((1, 0)), np.zeros(1)
        quadrature = Quadrature.build([point, point], ["no effects"] * 2, point, 1)
    elif lopsided:
        quadrature = lopsided_rules(dimension)
    elif outer:
        quadrature = _nested(outer, dimension - outer, frailty)
    elif outer == 0:
        quadrature = _graded(dimension)
    else:
        default = GaussHermite() if dimension <= LARGEST_GRID else ImportanceSampling()
        quadrature = (integrator or default).quadrature(dimension)
    if searches and 0 < dimension <= MOST_AXES and not quadrature.exact:
        quadrature = replace(quadrature, searches=True)
    return in_dtype(quadrature, dtype)


def in_dtype(quadrature: Quadrature, dtype: np.dtype) -> Quadrature:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, quadrature)
