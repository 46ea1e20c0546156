"""The base of jmjax's internal pytrees."""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Record:
    """A frozen dataclass that is a pytree.

    The parts that users subclass are Equinox modules. These are not, because the host calls their
    methods at every pass, and Equinox's wrapping of each call took a third of a small fit.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def describes(cls: type, member: str, method: str) -> bool:
    """Whether a class's `member` was written for the `method` that it has.

    It was not if a subclass has replaced the method and only inherits the member.
    """
    order = cls.__mro__
    member_at, method_at = (
        next(k for k, each in enumerate(order) if name in vars(each)) for name in (member, method)
    )
    return member_at <= method_at


def is_users(part: object) -> bool:
    """Whether an object's class was written outside this package."""
    return type(part).__module__.partition(".")[0] != __name__.partition(".")[0]
