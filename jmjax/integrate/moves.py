"""How each quantity moves a subject's effects, and the sums of products that `louis.py` needs.

With q effects, the covariance's root has about q^2 / 2 entries, and each moves q effects by q
terms. Written out, their sums of products cost q^6. But an entry's move is a sum of outer products
of vectors that depend on its row alone or its column alone, and from those the cost is q^4.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmjax.numerics.arrays import Array, PyTree
from jmjax.numerics.backend import namespace, stored
from jmjax.numerics.linalg import weigh

FEW_EFFECTS = 4  # with no more, the moves are as cheap to write out, in fewer operations

Written = Float[Array, "subjects effects terms quantities"]


def gram(left: Array, right: Array, weight: Array) -> Float[Array, "left right"]:
    """For arrays [subjects, ..., quantities]: the weighted sum of products over the rest."""
    right, rows = right * weight.reshape(-1, *(1,) * (left.ndim - 1)), math.prod(left.shape[:-1])
    return left.reshape(rows, left.shape[-1]).T @ right.reshape(rows, right.shape[-1])


def each_product(matrices: Float[Array, "subjects rows inner"], arrays: Array) -> Array:
    """Each subject's matrix, times their array along its first axis."""
    flat = arrays.reshape(*arrays.shape[:2], math.prod(arrays.shape[2:]))
    return (matrices @ flat).reshape(len(arrays), matrices.shape[1], *arrays.shape[2:])


def short_product(matrices: Float[Array, "subjects rows inner"], arrays: Array) -> Array:
    """`each_product` over a short axis, which a compiler can then join with its neighbours."""
    if namespace(matrices, arrays) is np:
        return each_product(matrices, arrays)
    matrices = matrices.reshape(*matrices.shape, *(1,) * (arrays.ndim - 2))
    return weigh(matrices.swapaxes(0, 2).swapaxes(1, 2), arrays.swapaxes(0, 1)[:, :, None])


def kept(tree: PyTree) -> PyTree:
    """Computed once. A compiler would otherwise repeat the work within each large array's loop."""
    return tree if namespace(tree) is np else stored(tree)


def abreast(*arrays: Array) -> Array:
    """Their quantities, side by side."""
    return kept(namespace(*arrays).concatenate(kept(arrays), -1))


class Outer(NamedTuple):
    """For each of the root's entries, a column of `effects` times a column of `terms`."""

    effects: Float[Array, "#subjects effects effects"]
    of_effects: Int[np.ndarray, " entries"]
    terms: Float[Array, "subjects terms effects"]
    of_terms: Int[np.ndarray, " entries"]

    def written(self) -> Written:
        left, right = kept([self.effects[..., self.of_effects], self.terms[..., self.of_terms]])
        return left[:, :, None] * right[:, None]

    def gram(self, other: "Outer", weight: Array) -> Float[Array, "entries entries"]:
        xp, (count, _, size) = namespace(self.terms), self.terms.shape
        effects = xp.broadcast_to(self.effects.mT @ other.effects, (count, size, size))
        terms = self.terms.mT @ other.terms
        return gram(effects.reshape(count, -1), terms.reshape(count, -1), weight)[
            size * self.of_effects[:, None] + other.of_effects,
            size * self.of_terms[:, None] + other.of_terms,
        ]

    def against(self, other: Written, weight: Array) -> Float[Array, "entries quantities"]:
        (count, terms, size), quantities = self.terms.shape, other.shape[-1]
        turned = each_product(self.effects.mT, other).swapaxes(1, 2)
        sums = gram(self.terms, turned.reshape(count, terms, size * quantities), weight)
        return sums.reshape(size, size, quantities)[self.of_terms, self.of_effects]


class Moves(NamedTuple):
    """A vector, linear in u, for each quantity. The first are written out. Any others are the
    root's entries, whose moves are the sum of the `outers`."""

    first: Written
    outers: Sequence[Outer] = ()

    @staticmethod
    def of(first: Written, outers: Sequence[Outer]) -> "Moves":
        if first.shape[1] <= FEW_EFFECTS:
            return Moves(Moves(first, outers).written())
        outers = [x._replace(effects=kept(x.effects), terms=kept(x.terms)) for x in outers]
        return Moves(kept(first), outers)

    def written(self) -> Written:
        if not self.outers:
            return self.first
        first, *others = (each.written() for each in self.outers)
        return abreast(self.first, sum(others, first))

    def in_terms(self, terms: slice) -> "Moves":
        outers = [each._replace(terms=each.terms[:, terms]) for each in self.outers]
        return Moves(self.first[:, :, terms], outers)

    def turned(self, matrices: Float[Array, "subjects effects effects"]) -> "Moves":
        outers = [each._replace(effects=matrices @ each.effects) for each in self.outers]
        return Moves(each_product(matrices, self.first), outers)

    def gram(self, other: "Moves", weight: Array) -> Float[Array, "quantities quantities"]:
        """The weighted sum of products over subjects, effects and terms."""
        blocks: list[list[Any]] = [[gram(self.first, other.first, weight)]]
        if other.outers:
            blocks[0].append(sum(x.against(self.first, weight).T for x in other.outers))
        if self.outers:
            blocks.append([sum(x.against(other.first, weight) for x in self.outers)])
        if self.outers and other.outers:
            blocks[1].append(sum(x.gram(y, weight) for x in self.outers for y in other.outers))
        return namespace(self.first).block(blocks)
