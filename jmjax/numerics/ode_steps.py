"""One step of a small differential equation, by two methods that are stable however stiff it is.

A library's adaptive solver has no second derivatives in reverse mode, and its loops would be run
for every node of every subject. Here a vector is a list of numbers, and a matrix a list of its
rows. So under `vmap` every operation is elementwise over the nodes, and the compiler joins them.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.numerics.arrays import Number, Scalar

Entries = list[Scalar]
Table = list[Entries]
Field = Callable[[Scalar, Entries], Entries]  # of the time and the state

DOUBLINGS = 10  # of a matrix exponential, at the first level
FLAT = ("floor", "ceil", "round", "sign", "rem", "stop_gradient")  # whose slopes miss their changes

# Shampine's (1982) Rosenbrock method of order 4, with an estimate of order 3. Each stage has its
# time, its weights on the earlier ones in the state and in the slope, and that on the time's slope.
DIAGONAL = 1 / 2
STAGES = (
    (0, (), (), 1 / 2),
    (1, (2,), (-8,), -3 / 2),
    (3 / 5, (48 / 25, 6 / 25), (372 / 25, 12 / 5), 121 / 50),
    (None, (), (-112 / 125, -54 / 125, -2 / 5), 29 / 250),  # with the slope of the one before
)
SOLUTION, ESTIMATE = (19 / 9, 1 / 2, 25 / 108, 125 / 108), (17 / 54, 7 / 36, 0, 125 / 108)


def _dot(left: Sequence[Number], right: Sequence[Number]) -> Scalar:
    return reduce(operator.add, map(operator.mul, left, right))


def _applied(matrix: Table, vector: Entries) -> Entries:
    return [_dot(row, vector) for row in matrix]


def _times(left: Table, right: Table) -> Table:
    return [[_dot(row, column) for column in zip(*right, strict=True)] for row in left]


def _combined(start: Entries, weights: Sequence[Number], vectors: Sequence[Entries]) -> Entries:
    if not len(weights):
        return start
    return [x + _dot(weights, own) for x, *own in zip(start, *vectors, strict=True)]


def _polynomial(*terms: tuple[Number, Table]) -> Table:
    """The identity, plus each number times its matrix."""
    size, (weights, matrices) = len(terms[0][1]), zip(*terms, strict=True)
    unit: Table = [[1.0 * (i == j) for j in range(size)] for i in range(size)]  # type: ignore[misc]
    return [_combined(row, weights, own) for row, *own in zip(unit, *matrices, strict=True)]


def _inverse(matrix: Table) -> Table:
    """By Gauss and Jordan. These matrices are near the identity or have a heavy diagonal."""
    rows = [list(row) for row in matrix]
    for k, row in enumerate(rows):
        scale = 1 / row[k]
        row[:] = [scale if j == k else x * scale for j, x in enumerate(row)]
        for other in (x for x in rows if x is not row):
            factor, other[k] = other[k], 0 * other[k]
            other[:] = [x - factor * y for x, y in zip(other, row, strict=True)]
    return rows


def _linearised(field: Field, t: Scalar, state: Entries) -> tuple[Entries, Table]:
    """The field, and its Jacobian in the state."""
    value, change = jax.linearize(partial(field, t), state)
    columns = (change(list(row)) for row in np.eye(len(state), dtype=t.dtype))
    return value, [list(row) for row in zip(*columns, strict=True)]


def affine_step(
    field: Field, t: Scalar, state: Entries, length: Scalar, check: Number, level: int
) -> Entries:
    """Exact for a field that is a constant matrix times the state, plus a constant.

    It starts with the Padé approximant of degrees 1 and 2 over a short time, and doubles that.
    Only many oscillations leave an error. A `check` of 1 measures it, with one doubling fewer.
    """
    slope, jacobian = _linearised(field, t, state)
    if len(state) == 1:
        z = jacobian[0][0] * length
        tiny, safe = jnp.abs(z) < 1e-3, jnp.where(jnp.abs(z) < 1e-3, 1, z)
        factor = jnp.where(tiny, 1 + z / 2 * (1 + z / 3 * (1 + z / 4)), jnp.expm1(safe) / safe)
        return [state[0] + factor * length * slope[0]]
    short = length * (1 + check) / 2 ** (DOUBLINGS + level)
    small = [[short * x for x in row] for row in jacobian]
    below = _inverse(_polynomial((-2 / 3, small), (1 / 6, _times(small, small))))
    mean = _times(below, _polynomial((-1 / 6, small)))  # of the exponential, over that time

    def doubled(carry: tuple[Table, Entries], taken: Scalar) -> tuple[tuple[Table, Entries], None]:
        growth, change = carry  # the exponential less the identity, and the change in the state
        twice = jax.tree.map(
            lambda x, y: x + taken * (x + y),
            carry,
            (_times(growth, growth), _applied(growth, change)),
        )
        return twice, None

    first = _times(small, mean), _applied(mean, [short * x for x in slope])
    taken = 1 - check * (jnp.arange(DOUBLINGS + level) == 0).astype(t.dtype)
    return _combined(state, [1], [jax.lax.scan(doubled, first, taken)[0][1]])


def rosenbrock_step(
    field: Field, t: Scalar, state: Entries, length: Scalar, check: Number
) -> Entries:
    """Of order 4. With a `check` of 1 it is of order 3, and so measures the other's error."""
    slope, jacobian = _linearised(field, t, state)
    by_time = jax.jvp(lambda t: field(t, state), (t,), (jnp.ones_like(t),))[1]
    scale = DIAGONAL * length
    inverse = _inverse(_polynomial((-scale, jacobian)))
    stages: list[Entries] = []
    for time, in_state, in_slope, in_time in STAGES:
        if time:
            slope = field(t + time * length, _combined(state, in_state, stages))
        forced = [scale * (x + length * in_time * y) for x, y in zip(slope, by_time, strict=True)]
        earlier = [DIAGONAL * x for x in in_slope]
        stages.append(_applied(inverse, _combined(forced, earlier, stages)))
    return _combined(
        state, [x - check * y for x, y in zip(SOLUTION, ESTIMATE, strict=True)], stages
    )


def is_affine_field(field: Field, t: Scalar, state: Entries) -> bool:
    """Whether `affine_step` is exact. That is read from the field's trace, so no value can hide a
    bend or a switch."""
    with jax.disable_jit():  # so that no call of a helper hides what it reads
        traced = jax.make_jaxpr(lambda *x: _linearised(field, *x)[1])(t, state).jaxpr
        whole = jax.make_jaxpr(field)(t, state).jaxpr

    def reached(program: Any, sources: Sequence[object]) -> tuple[bool, bool]:
        """Whether they bear on a result, and on anything that is constant between jumps."""
        found, jumps = set(map(id, sources)), False
        for each in program.eqns:
            if found & set(map(id, each.invars)):
                found.update(map(id, each.outvars))
                jumps |= each.primitive.name in FLAT or any(
                    x.aval.dtype.kind != "f" for x in each.outvars
                )
        return any(id(each) in found for each in program.outvars), jumps

    timed, bent = reached(whole, whole.invars[:1])[0], reached(traced, traced.invars)[0]
    return not (timed or bent or reached(whole, whole.invars)[1])
