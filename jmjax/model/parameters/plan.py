"""Which map takes each parameter from its coordinate. It is worked out once for each model."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jmjax.model.parameters.layout import Kind, Layout
from jmjax.model.parameters.triangle import Triangle, repeats


class Plan(NamedTuple):
    source: Int[np.ndarray, " parameters"]  # as in `Coordinates`
    leaders: Int[np.ndarray, " coordinates"]
    drives: Bool[np.ndarray, "parameters coordinates"]
    real: Bool[np.ndarray, " parameters"]
    variance: Bool[np.ndarray, " parameters"]
    logged: Bool[np.ndarray, " parameters"]
    straight: Bool[np.ndarray, " parameters"]  # as in `Coordinates`
    scaled: Bool[np.ndarray, " parameters"]  # by a unit and sinh, in closed coordinates
    rivals: Int[np.ndarray, "parameters parameters"] | None  # who shares a total of 1
    triangles: tuple[Triangle, ...]
    effects: Triangle | None  # one of those
    elementwise: bool  # whether each entry of a rooted vector is a map of its own coordinate


@lru_cache(64)
def plan_of(
    layout: Layout, sources: tuple[int, ...], closed: bool, shapes: tuple[int, ...]
) -> Plan:
    kinds, source = np.array(layout.kinds), np.array(sources, np.int32)
    drives = source[:, None] == np.arange(source.max(initial=-1) + 1)
    rivals = np.diag(kinds == Kind.PROBABILITY).astype(np.int8)
    for simplex in layout.simplexes:
        rivals[np.ix_(simplex, simplex)] = 1
    scaled = np.zeros(len(kinds), bool)
    triangles, effects = [], None
    for square in layout.matrices:
        places, own = np.array(square, np.int32), square == layout.effects
        free, variances = np.tril((places >= 0) & (source[places] >= 0), -1), np.diagonal(places)
        for pair in repeats(places):
            free[pair] = False
        direct = np.zeros(len(places), bool)
        if own and closed:
            # A variance that is tied to one of the user's own must stay positive.
            others = np.delete(source, variances)
            scaled[variances] = (source[variances] >= 0) & ~np.isin(source[variances], others)
            alone = np.sum(source[variances] == source[variances, None], 1) == 1
            direct = scaled[variances] & alone
            scaled[places[free & direct[:, None]]] = True
        triangles.append(Triangle(places, free, own and closed, direct))
        effects = triangles[-1] if own else effects
    simple = effects is not None and not (effects.shares | effects.solved).any()
    simple &= layout.rooted_size == len(kinds)
    straight = np.isin(source, source[list(shapes)]) & (source >= 0)
    return Plan(
        source,
        np.argmax(drives, 0).astype(np.int32) if len(source) else source,
        drives,
        kinds == Kind.REAL,
        kinds == Kind.VARIANCE,
        np.isin(kinds, [Kind.POSITIVE, Kind.VARIANCE, Kind.PROBABILITY]) & ~scaled & ~straight,
        straight,
        scaled,
        rivals if rivals.any() else None,
        tuple(triangles),
        effects,
        bool(simple and len(triangles) == 1 and not layout.simplexes),
    )
