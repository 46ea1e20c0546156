"""The ways to integrate the effects out. Each is a quadrature of rules around the mode."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from jmjax.integrate.quadrature import Quadrature, Rule
from jmjax.numerics.rules import hermite_grid, sobol_normal, stretched_grid

MOST_NODES = 250_000  # in any one rule
LARGEST_GRID = 4  # with more effects than this, importance sampling is the default
POINTS = (3, 5, 7, 9)
SPACINGS = (0.7, 0.5, 0.35, 0.25, 0.17, 0.12, 0.08, 0.055)  # of the even grids that follow those


@dataclass(frozen=True)
class Integrator:
    def quadrature(self, dimension: int) -> Quadrature:
        raise NotImplementedError


@dataclass(frozen=True)
class GaussHermite(Integrator):
    """Adaptive Gauss-Hermite quadrature on a product grid.

    Args:
        points: on each axis. Left out, each subject gets as many as it needs, and past 9 an even
            grid, which suits a posterior that is far from normal.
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
            rules, labels, _pilot(dimension), {1: 10, 2: 9}.get(dimension, 27), exact=points[0] < 3
        )


@dataclass(frozen=True)
class Laplace(Integrator):
    """Laplace's approximation. It is not refined, but its error is measured and reported."""

    def quadrature(self, dimension: int) -> Quadrature:
        if dimension <= LARGEST_GRID:
            return GaussHermite(1).quadrature(dimension)
        rules = [hermite_grid(1, dimension), sobol_normal(4096, dimension, 0, _spread(dimension))]
        return Quadrature.build(rules, ["Laplace", ""], _pilot(dimension), 16, exact=True)


@dataclass(frozen=True)
class ImportanceSampling(Integrator):
    """Quasi-Monte Carlo importance sampling around each subject's mode.

    Args:
        draws: a power of 2. Left out, each subject gets as many as it needs.
        seed: for scrambling the Sobol points.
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
            rules, [f"{n} importance draws" for n in draws], _pilot(dimension), 64
        )


def _pilot(dimension: int) -> Rule:
    if dimension < LARGEST_GRID:
        return hermite_grid(13 if dimension == 1 else 7, dimension)
    return sobol_normal(1024, dimension, 0, _spread(dimension))


def _spread(dimension: int) -> float:
    return float(np.sqrt(1 + 1.5 / np.sqrt(dimension)))


@lru_cache(16)
def quadrature_for(integrator: Integrator | None, dimension: int, dtype: np.dtype) -> Quadrature:
    if integrator is not None and not isinstance(integrator, Integrator):
        raise TypeError(
            "integrator must be jm.GaussHermite(), jm.Laplace() or jm.ImportanceSampling(), "
            f"not {integrator!r}."
        )
    if dimension == 0:
        point = np.zeros((1, 0)), np.zeros(1)
        quadrature = Quadrature.build([point, point], ["no effects"] * 2, point, 1)
    else:
        default = GaussHermite() if dimension <= LARGEST_GRID else ImportanceSampling()
        quadrature = (integrator or default).quadrature(dimension)
    return replace(
        quadrature,
        nodes=quadrature.nodes.astype(dtype),
        log_weights=quadrature.log_weights.astype(dtype),
    )
