"""How each quantity moves a subject's effects, and the sums of products that `louis.py` needs.

With q effects there are about q^2 / 2 quantities, and each moves q effects by q terms. Written out,
their sums of products cost q^6. But every move is a sum of a few outer products, whose vectors come
from short lists that all the quantities share, and from those the cost is q^4.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jmjax.numerics.arrays import Array, PyTree
from jmjax.numerics.backend import namespace, stored
from jmjax.numerics.linalg import weigh

FEW_EFFECTS = 4  # with no more, the moves are as cheap to write out, in fewer operations

Written = Float[Array, "subjects effects terms quantities"]


def subjects_first(tree: PyTree) -> PyTree:
    """With the subjects moved from the last axis to the first."""
    moved = jax.tree.map(lambda x: namespace(x).moveaxis(x, -1, 0), tree)
    return kept(moved) if namespace(tree) is np else moved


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
    """Computed once, and laid out in order. A compiler would otherwise repeat the work within each
    large array's loop, and NumPy would multiply such matrices without its BLAS."""
    return jax.tree.map(np.ascontiguousarray, tree) if namespace(tree) is np else stored(tree)


def abreast(*arrays: Array) -> Array:
    """Their quantities, side by side."""
    return kept(namespace(*arrays).concatenate(kept(arrays), -1))


class Outer(NamedTuple):
    """For each of some consecutive quantities, a column of `effects` times a column of `terms`."""

    effects: Float[Array, "#subjects effects columns"]
    of_effects: Int[np.ndarray, " own"]
    terms: Float[Array, "subjects terms other_columns"]
    of_terms: Int[np.ndarray, " own"]
    first: int = 0  # of those quantities

    def margins(self, size: int) -> tuple[int, int]:
        return self.first, size - self.first - len(self.of_terms)

    def written(self) -> Written:
        left, right = kept([self.effects[..., self.of_effects], self.terms[..., self.of_terms]])
        return left[:, :, None] * right[:, None]

    def gram(self, other: "Outer", weight: Array) -> Float[Array, "own others"]:
        terms, effects = self.terms.mT @ other.terms, self.effects.mT @ other.effects
        effects = namespace(terms).broadcast_to(effects, (len(terms), *effects.shape[1:]))
        return gram(effects.reshape(len(terms), -1), terms.reshape(len(terms), -1), weight)[
            effects.shape[2] * self.of_effects[:, None] + other.of_effects,
            terms.shape[2] * self.of_terms[:, None] + other.of_terms,
        ]


class Moves(NamedTuple):
    """For each of `size` quantities, a vector that is linear in u: the sum of its `outers`."""

    outers: Sequence[Outer]
    size: int

    def written(self) -> Written:
        xp, unpadded = namespace(self.outers[0].terms), [(0, 0)] * 3
        if xp is np:  # whose padding would copy each part into an array of the whole size
            parts = [x.written() for x in self.outers]
            total = np.zeros((*parts[0].shape[:-1], self.size), np.result_type(*parts))
            for x, part in zip(self.outers, parts, strict=True):
                total[..., x.first : x.first + part.shape[-1]] += part
            return total
        first, *others = (
            xp.pad(x.written(), [*unpadded, x.margins(self.size)]) for x in self.outers
        )
        return kept(sum(others, first))

    def in_terms(self, terms: slice) -> "Moves":
        return Moves([x._replace(terms=x.terms[:, terms]) for x in self.outers], self.size)

    def turned(self, matrices: Float[Array, "subjects sums effects"]) -> "Moves":
        return Moves([x._replace(effects=matrices @ x.effects) for x in self.outers], self.size)

    def gram(self, other: "Moves", weight: Array) -> Float[Array, "quantities others"]:
        """The weighted sum of products over subjects, effects and terms."""
        if self.outers[0].effects.shape[1] <= FEW_EFFECTS:
            return gram(self.written(), other.written(), weight)
        first, *others = (
            namespace(weight).pad(x.gram(y, weight), (x.margins(self.size), y.margins(other.size)))
            for x in self.outers
            for y in other.outers
        )
        return sum(others, first)
