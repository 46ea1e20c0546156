"""A pytree in two parts, so that `jit` can take one that holds the user's functions."""

import equinox as eqx
import jax

from jmjax.numerics.arrays import Array, PyTree


def arrays_of(tree: PyTree) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if eqx.is_array(x)]


class Static:
    """The structure of a model, hashed once and not at each call."""

    def __init__(self, tree: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.others = tuple(None if eqx.is_array(x) else x for x in leaves)
        self.key = (self.structure, self.others)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or isinstance(other, Static) and self.key == other.key

    def combine(self, arrays: list[Array]) -> PyTree:
        rest = iter(arrays)
        return jax.tree.unflatten(
            self.structure, [next(rest) if x is None else x for x in self.others]
        )


def shapes_of(tree: PyTree, skip: int = 0) -> PyTree:
    """The arrays' shapes without their first `skip` axes, with every float in double precision."""

    def shape(x: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape[skip:], float if x.dtype.kind == "f" else x.dtype)

    return jax.tree.map(shape, tree)
