"""A dict of results by parameter, which answers a wrong name with the nearest right one."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Self, TypeVar

import jax

from jmjax.errors import suggest

Item = TypeVar("Item")


class UnknownParameter(KeyError):
    def __str__(self) -> str:  # a KeyError would put its message in quotes
        return self.args[0]


@jax.tree_util.register_pytree_with_keys_class
class ByName(dict[str, Item]):
    """As a pytree, it has its leaves in the order that a plain dict would."""

    def __missing__(self, name: Hashable) -> Item:
        raise UnknownParameter(f"The model has no parameter {name!r}. {suggest(name, self)}")

    def copy(self) -> Self:
        return type(self)(self)

    def __or__(self, other: Mapping[str, Item]) -> Self:  # type: ignore[override]
        return type(self)({**self, **other})

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, Item]], tuple[str, ...]]:
        names = tuple(sorted(self))
        return [(jax.tree_util.DictKey(name), self[name]) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Item]) -> Self:
        return cls(zip(names, values, strict=True))
