"""A parameter that is a pytree, such as a dict of arrays or an Equinox module."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jmjax.numerics.arrays import PyTree
from jmjax.numerics.backend import is_traced


@dataclass(frozen=True)
class Kept:
    """A leaf that is no parameter, such as a module's dropout rate or its table of indices."""

    value: Any
    form: tuple[np.dtype, tuple[int, ...]] | None = None  # of an array, whose bytes are the value

    @classmethod
    def of(cls, leaf: Any) -> "Kept":
        if not eqx.is_array(leaf):
            return cls(leaf)
        return cls(np.asarray(leaf).tobytes(), (leaf.dtype, leaf.shape))

    def __call__(self) -> Any:
        if self.form is None:
            return self.value
        return np.frombuffer(self.value, self.form[0]).reshape(self.form[1])


@dataclass(frozen=True)
class Tree:
    """A pytree with a place in the parameter vector for each leaf that is not `Kept`."""

    structure: Any
    leaves: tuple[Any, ...]

    def mapped(self, function: Callable[[Any], Any]) -> "Tree":
        own = (x if isinstance(x, Kept) else function(x) for x in self.leaves)
        return replace(self, leaves=tuple(own))

    @property
    def places(self) -> list[Any]:
        return [x for x in self.leaves if not isinstance(x, Kept)]

    def built(self, value_at: Callable[[Any], Any]) -> PyTree:
        leaves = (x() if isinstance(x, Kept) else value_at(x) for x in self.leaves)
        return jax.tree.unflatten(self.structure, leaves)


def is_numbers(value: Any) -> bool:
    """Whether it is a number, an array, or lists that make an array."""
    if not isinstance(value, list | tuple) or hasattr(value, "_fields"):
        return eqx.is_array_like(value) or isinstance(value, range) or hasattr(value, "__array__")
    plain = all(is_numbers(x) and not (eqx.is_array(x) and x.ndim) for x in value)
    return plain and len({np.shape(x) for x in value}) <= 1


def with_functions_fixed(tree: PyTree) -> PyTree:
    """Functions such as a network's activation become part of the structure, as `jit` needs. Its
    weights become NumPy's doubles, like every other constant of a model."""

    def fixed(leaf: Any) -> Any:
        if eqx.is_inexact_array(leaf) and not is_traced(leaf):
            return np.asarray(leaf, float)
        return jax.tree_util.Partial(leaf) if callable(leaf) else leaf

    return jax.tree.map(fixed, tree)


def taken_apart(
    value: PyTree, is_declared: Callable[[Any], bool], place_of: Callable[[str, Any, bool], Any]
) -> Tree:
    """`place_of` is given each parameter's path, its value, and whether it is in a module.

    In a module, only the arrays of floats are parameters. Elsewhere every number is one.
    """
    value = with_functions_fixed(value)

    def is_leaf(x: Any) -> bool:
        return is_declared(x) or isinstance(x, list) and bool(x) and is_numbers(x)

    outer = jax.tree.leaves(value, lambda x: isinstance(x, eqx.Module) or is_leaf(x))
    inside = [isinstance(x, eqx.Module) for x in outer for _ in jax.tree.leaves(x, is_leaf)]
    pairs, structure = jax.tree_util.tree_flatten_with_path(value, is_leaf)
    leaves = []
    for (path, leaf), in_module in zip(pairs, inside, strict=True):
        varies = is_declared(leaf) or (eqx.is_inexact_array if in_module else is_numbers)(leaf)
        name = "".join(f".{x.key}" if hasattr(x, "key") else str(x) for x in path)
        leaves.append(place_of(name, leaf, in_module) if varies else Kept.of(leaf))
    return Tree(structure, tuple(leaves))
