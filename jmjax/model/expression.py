"""Formula terms as trees of plain tuples, evaluated with their slopes in time.

A tree is `("number", x)`, `("column", name)`, `("time",)`, `("state", k, ...)` for a constant
learnt from the data, `(function, *arguments)`, or a basis, which has several columns. A tree is
hashable, and holds no code: only the functions below can appear in it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jmjax.numerics import splines
from jmjax.numerics.arrays import Array, Times

Tree = tuple[Any, ...]
Derivative: TypeAlias = Any  # an array or a number, or None where it is 0 or not wanted
Operation = Callable[..., Any]  # of a namespace, and of arrays or plain numbers

# name -> (value(xp, x), derivative(xp, x, value))
UNARY: dict[str, tuple[Operation, Operation]] = {
    "neg": (lambda xp, x: -x, lambda xp, x, y: -1.0),
    "abs": (lambda xp, x: xp.abs(x), lambda xp, x, y: xp.sign(x)),
    "log": (lambda xp, x: xp.log(x), lambda xp, x, y: 1 / x),
    "log2": (lambda xp, x: xp.log2(x), lambda xp, x, y: 1 / (x * math.log(2))),
    "log10": (lambda xp, x: xp.log10(x), lambda xp, x, y: 1 / (x * math.log(10))),
    "log1p": (lambda xp, x: xp.log1p(x), lambda xp, x, y: 1 / (1 + x)),
    "exp": (lambda xp, x: xp.exp(x), lambda xp, x, y: y),
    "expm1": (lambda xp, x: xp.expm1(x), lambda xp, x, y: y + 1),
    "sqrt": (lambda xp, x: xp.sqrt(x), lambda xp, x, y: 0.5 / y),
    "square": (lambda xp, x: x * x, lambda xp, x, y: 2 * x),
    "sin": (lambda xp, x: xp.sin(x), lambda xp, x, y: xp.cos(x)),
    "cos": (lambda xp, x: xp.cos(x), lambda xp, x, y: -xp.sin(x)),
    "tanh": (lambda xp, x: xp.tanh(x), lambda xp, x, y: 1 - y * y),
    "expit": (lambda xp, x: (1 + xp.tanh(x / 2)) / 2, lambda xp, x, y: y * (1 - y)),
    "logit": (lambda xp, x: xp.log(x / (1 - x)), lambda xp, x, y: 1 / (x * (1 - x))),
}
# name -> (value(xp, a, b), derivative in a, derivative in b), the last two of (xp, a, b, value)
BINARY: dict[str, tuple[Operation, Operation, Operation]] = {
    "+": (lambda xp, a, b: a + b, lambda *_: 1.0, lambda *_: 1.0),
    "-": (lambda xp, a, b: a - b, lambda *_: 1.0, lambda *_: -1.0),
    "*": (lambda xp, a, b: a * b, lambda xp, a, b, y: b, lambda xp, a, b, y: a),
    "/": (
        lambda xp, a, b: xp.divide(a, b),
        lambda xp, a, b, y: xp.divide(1.0, b),
        lambda xp, a, b, y: -xp.divide(y, b),
    ),
    "**": (
        lambda xp, a, b: xp.power(a, b),
        lambda xp, a, b, y: b * xp.power(a, b - 1),
        lambda xp, a, b, y: y * xp.log(a),
    ),
    "minimum": (
        lambda xp, a, b: xp.minimum(a, b),
        lambda xp, a, b, y: a <= b,
        lambda xp, a, b, y: a > b,
    ),
    "maximum": (
        lambda xp, a, b: xp.maximum(a, b),
        lambda xp, a, b, y: a > b,
        lambda xp, a, b, y: a <= b,
    ),
}
TESTS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
    "&": "logical_and",
    "|": "logical_or",
}
# (basis, argument, settings...): the settings are not trees
BASES = ("levels", "position", "powers", "poly", "bs", "ns")
WITH_SETTINGS = (*BASES, "in")  # ("in", argument, values) is R's %in%
LEAVES = ("number", "column", "time", "state")
SLOTS = {"state": (1,), "poly": (2,), "bs": (2,), "ns": (2, 3)}  # entries that index the state


def arguments(tree: Tree) -> Sequence[Tree]:
    return () if tree[0] in LEAVES else tree[1:2] if tree[0] in WITH_SETTINGS else tree[1:]


def with_arguments(tree: Tree, change: Callable[[Tree], Tree]) -> Tree:
    inner = arguments(tree)
    return (tree[0], *map(change, inner), *tree[1 + len(inner) :])


def walk(tree: Tree) -> Iterator[Tree]:
    yield tree
    for argument in arguments(tree):
        yield from walk(argument)


def columns(tree: Tree) -> set[str]:
    return {node[1] for node in walk(tree) if node[0] == "column"}


def slots(tree: Tree) -> list[int]:
    """Where in the state the tree keeps what it learnt from the data."""
    return [node[k] for node in walk(tree) for k in SLOTS.get(node[0], ())]


def with_slots_after(tree: Tree, count: int) -> Tree:
    """For a state that has that many more entries before its own."""
    tree, own = with_arguments(tree, lambda x: with_slots_after(x, count)), SLOTS.get(tree[0], ())
    return tuple(x + count if k in own else x for k, x in enumerate(tree))


def has_time(tree: Tree) -> bool:
    return ("time",) in walk(tree)


def is_affine(tree: Tree) -> bool:
    """Whether the tree is visibly a + b t."""
    if tree == ("time",) or not has_time(tree):
        return True
    if tree[0] in ("+", "-", "neg"):
        return all(map(is_affine, tree[1:]))
    if tree[0] in ("*", "/") and not has_time(tree[2]):
        return is_affine(tree[1])
    return tree[0] == "*" and not has_time(tree[1]) and is_affine(tree[2])


def switches(tree: Tree, state: Sequence[Array]) -> Iterator[Tree]:
    """Trees whose zeros in time are where this one is not smooth."""
    for node in walk(tree):
        if not has_time(node):
            continue
        if node[0] in ("minimum", "maximum", "<", "<=", ">", ">=", "==", "!="):
            if node[1][0] in (*TESTS, "in"):  # the negation of a test changes where that test does
                continue
            yield ("-", node[1], node[2])
        elif node[0] == "in":
            yield from (("-", node[1], ("number", value)) for value in node[2])
        elif node[0] == "abs":
            yield node[1]
        elif node[0] in ("bs", "ns"):
            count = len(state[node[2]])
            for k in range(count) if node[0] == "ns" else range(1, count - 1):
                yield ("-", node[1], ("state", node[2], k))


def evaluate(
    tree: Tree,
    t: Times,
    values: Mapping[str, Array],
    state: Sequence[Array],
    xp: Any,
    slope: bool = False,
) -> tuple[Array, Derivative]:
    """The tree's value and its slope in time. The slope is None if it is 0 or not wanted."""
    head = tree[0]
    if head == "time":
        return t, 1.0 if slope else None
    if head == "number":
        return tree[1], None
    if head == "column":
        return values[tree[1]], None
    if head == "state":
        return state[tree[1]][tree[2]], None
    (a, da), *others = [evaluate(each, t, values, state, xp, slope) for each in arguments(tree)]
    if head in BASES:
        basis = _basis(tree, xp.asarray(a), state, xp, 0)
        return basis, None if da is None else _basis(tree, a, state, xp, 1) * da
    if head == "in":
        return xp.where(xp.isin(xp.asarray(a), xp.asarray(tree[2], float)), 1.0, 0.0), None
    if head in UNARY:
        y = UNARY[head][0](xp, a)
        return y, None if da is None else UNARY[head][1](xp, a, y) * da
    b, db = others[0]
    if head == "ifelse":
        c, dc = others[1]
        moving = db is not None or dc is not None
        db, dc = (0.0 if d is None else d for d in (db, dc))
        return xp.where(a != 0, b, c), xp.where(a != 0, db, dc) if moving else None
    if head in TESTS:
        return xp.where(getattr(xp, TESTS[head])(a, b), 1.0, 0.0), None
    function, *partials = BINARY[head]
    y = function(xp, a, b)
    parts = [
        xp.where(d == 0, 0.0, partial(xp, a, b, y) * d)
        for partial, d in zip(partials, (da, db), strict=True)
        if d is not None
    ]
    return y, sum(parts) if parts else None


def _basis(tree: Tree, x: Array, state: Sequence[Array], xp: Any, derivative: int) -> Array:
    head, _, *settings = tree
    if head == "levels":
        return xp.stack([xp.where(x == level, 1.0 - derivative, 0.0) for level in settings[0]])
    if head == "position":  # of the level, counted from 1
        return xp.asarray(
            sum(xp.where(x == level, k + 1.0, 0.0) for k, level in enumerate(settings[0]))
        )
    if head == "powers":
        degrees = np.arange(1, settings[0] + 1).tolist()
        return xp.stack([k * x ** (k - 1) if derivative else x**k for k in degrees])
    if head == "poly":
        return splines.polynomial(x, state[settings[0]], derivative)
    if head == "ns":
        return splines.natural(x, state[settings[0]], state[settings[1]], derivative)
    return splines.bspline(x, state[settings[0]], settings[1], derivative)[settings[2] :]
