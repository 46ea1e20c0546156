"""Giving a model latent classes: their parameters' names and places."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jmjax.errors import few
from jmjax.model.classes import Classes
from jmjax.model.density import Density
from jmjax.model.mixture import Mixture
from jmjax.model.options import Names
from jmjax.model.parameters.layout import (
    Layout,
    Place,
    Registry,
    in_class,
    moved,
    positions,
    split_class,
)
from jmjax.model.regressors import Regressors

Table = Int[np.ndarray, "classes parameters"]


def with_classes(density: Density, spec: Classes, terms: Regressors) -> Density:
    within, registry = density.layout, Registry()
    varies = np.isin(np.arange(len(within.names)), within.match(spec.vary))
    places = np.zeros((spec.count, len(varies)), int)
    for k, name in enumerate(within.names):
        names = [in_class(name, g + 1) for g in range(spec.count)] if varies[k] else [name]
        places[:, k] = [registry.scalar(x, within.roles[k], kind=within.kinds[k]) for x in names]
    odds = [
        [registry.scalar(in_class(f"membership:{x}", g + 1), "membership") for x in terms.names]
        for g in range(1, spec.count)
    ]
    for simplex in map(list, within.simplexes):
        if len(set(varies[simplex])) > 1:
            raise ValueError(
                f"{few(within.names[k] for k in simplex)} share a total of 1, so vary all of them "
                "or none."
            )
        registry.simplexes += dict.fromkeys(_tuples(places[:, simplex]))
    effects, rows = (), np.zeros((spec.count, 0), int)
    for square in within.matrices:
        whole, own = _side_by_side(np.array(square), places, varies)
        placed = registry.matrix(whole.tolist())
        effects, rows = (placed, own) if square == within.effects else (effects, rows)
    for name, place in within.wholes:
        differs = varies[list(positions(((name, place),)))].any()
        for g, vector in enumerate(places.tolist()[: spec.count if differs else 1], 1):
            label = in_class(name, g) if differs else name
            registry.wholes.append((label, moved(place, vector.__getitem__)))
    registry.in_modules = np.unique(places[:, list(within.in_modules)]).tolist()
    layout = registry.layout(effects)
    labels = [""] * len(effects)
    for (g, k), row in np.ndenumerate(rows):
        name = density.effect_names[k]
        labels[row] = name if np.all(rows[:, k] == row) else in_class(name, g + 1)
    rooted = _tuples(_rooted(layout, within, places, rows))
    classes = Mixture(within, _tuples(places), rooted, _tuples(odds), tuple(labels), terms)
    return replace(density, layout=layout, classes=classes)


def _tuples(table: Table | list[list[int]]) -> Place:
    return tuple(tuple(map(int, row)) for row in table)


def _side_by_side(
    square: Int[np.ndarray, "size size"], places: Table, varies: Bool[np.ndarray, " parameters"]
) -> tuple[Int[np.ndarray, "all all"], Int[np.ndarray, "classes size"]]:
    """All the classes' matrices as the blocks of one, and each class's rows in it. Rows that are
    not correlated with any that vary appear only once."""
    own = np.any((square >= 0) & varies[square], 1)
    for _ in square:
        own = own | np.any(square[own] >= 0, 0)
    rows = np.tile(np.arange(len(square)), (len(places), 1))
    later = len(square) + np.arange((len(places) - 1) * own.sum())
    rows[1:, own] = later.reshape(len(places) - 1, own.sum())
    whole = np.full((rows.max() + 1,) * 2, -1)
    for at, vector in zip(rows, places, strict=True):
        whole[np.ix_(at, at)] = np.where(square < 0, -1, vector[square])
    return whole, rows


def _rooted(layout: Layout, within: Layout, places: Table, rows: Table) -> Table:
    table = np.pad(places, ((0, 0), (0, within.rooted_size - len(within.names))))
    if within.effects:
        root, whole = np.array(within.root_places), np.array(layout.root_places)
        for own, at in zip(table, rows, strict=True):
            own[root[root >= 0]] = whole[np.ix_(at, at)][root >= 0]
    return table


def ties_within_classes(layout: Layout, ties: Sequence[Names]) -> list[Names]:
    """A tie that names no class holds within each of them."""
    found: list[Names] = []
    for tie in ties:
        groups: dict[int | None, list[str]] = {}
        for name in (layout.names[k] for k in layout.match(tie)):
            groups.setdefault(split_class(name)[1], []).append(name)
        if len(groups) == 1 or "[class=" in "".join(tie):
            found.append(tie)
        elif None in groups:
            raise ValueError(
                f"The tie {tie!r} joins parameters that vary between classes to "
                f"{few(groups[None])}, which the classes share. Vary all of them or none."
            )
        else:
            found += groups.values()
    return found
