"""In how many directions linear links can see the effects, from the formulas alone.

The log hazard's slope in the effects is a sum of fixed vectors, each times a function of time. So
it spans no more directions than there are such functions. Straight lines have two, 1 and t, however
many markers there are. The count is an upper bound that holds for any data, so that a compiled
program's shapes can rest on it. Any covariate is taken to change with time.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jmjax.model import expression
from jmjax.model.events.links import Area, Effects, Link, Slope, Value
from jmjax.model.expression import Tree
from jmjax.model.markers.linear import LinearMarker
from jmjax.model.regressors import Regressors
from jmjax.numerics.arrays import Array

MOST_DEGREE = 10  # of a power that is worth treating as a polynomial


class Linked(NamedTuple):
    link: Link
    marker: LinearMarker
    by: Regressors | None
    used: Bool[Array, " transitions"]


class _Column(NamedTuple):
    """A design column, as a polynomial in time multiplied by other factors."""

    degree: int
    others: tuple[Hashable, ...]
    steady: bool  # whether those have no slope in time
    whole: tuple[Hashable, ...]  # all its factors


def of_links(links: Sequence[Linked], frailties: Sequence[set[int]], count: int) -> int:
    """Transitions add their ranks, up to the number of effects that are linked.

    Each of `frailties` has the transitions that it enters, as a constant function of time.
    """
    total = 0
    for k in range(count):
        own, frail = [each for each in links if each.used[k]], any(k in x for x in frailties)
        constant: set[Hashable] = {((0, ()), ())} if frail else set()
        total += min(len(constant.union(*map(_functions, own))), _effects(own) + frail)
    return min(total, _effects(links) + len(frailties))


def _effects(links: Sequence[Linked]) -> int:
    return sum({each.marker.name: len(each.marker.effects) for each in links}.values())


def _functions(linked: Linked) -> set[Hashable]:
    link, marker, by, _ = linked
    if type(link) not in (Value, Slope, Area, Effects):
        return {(marker.name, effect) for effect in marker.effects}
    weights = [()] if by is None else [each.whole for each in _columns(by)]
    seen = (each for column in _columns(marker.random) for each in _through(link, column))
    return {(function, weight) for function in seen for weight in weights}


def _through(link: Link, column: _Column) -> list[Hashable]:
    """Functions of time whose span holds what the link makes of the column."""
    settings = tuple(getattr(link, name, None) for name in ("lag", "origin", "window"))
    degree, others, plain = column.degree, column.others, not (settings[0] or settings[2])
    if isinstance(link, Effects) or not column.whole and not isinstance(link, Area):
        return [(0, ())]
    if plain and isinstance(link, Value):
        return [(k, others) for k in range(degree + 1)]
    if plain and isinstance(link, Slope) and column.steady:
        return [(k, others) for k in range(degree)]
    if plain and isinstance(link, Area) and not others:
        return [(k, ()) for k in range(degree + 2)]
    return [(type(link), settings, column.whole)]


def _columns(terms: Regressors) -> list[_Column]:
    found = []
    for parts in terms.products:
        degree, others, steady, whole = 0, [], True, []
        for factor, index in parts:
            tree = terms.factors[factor]
            learnt = [np.asarray(terms.state[k]).tobytes() for k in expression.slots(tree)]
            whole.append((tree, index, *learnt))
            if (own := _degree(tree, index)) is None:
                others.append(whole[-1])
                steady &= not expression.has_time(tree)
            degree += own or 0
        found.append(_Column(degree, tuple(others), steady, tuple(whole)))
    return found


def _degree(tree: Tree, index: int | None = None) -> int | None:
    """As a polynomial in time with constant coefficients; None if it is not visibly one."""
    head = tree[0]
    if head in expression.LEAVES:
        return {"time": 1, "column": None}.get(head, 0)
    found = [_degree(each) for each in expression.arguments(tree)]
    known = [each for each in found if each is not None]
    if len(known) < len(found):
        return None
    if not any(known) or head in ("+", "-", "neg") or head == "/" and not known[1]:
        return max(known)
    if head in ("*", "square"):
        return known[0] + known[-1]
    if head == "**" and tree[2][0] == "number" and tree[2][1] in range(MOST_DEGREE):
        return known[0] * int(tree[2][1])
    if head in ("powers", "poly") and index is not None:
        return known[0] * (index + 1)
    return None
