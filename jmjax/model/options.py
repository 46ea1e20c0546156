"""Checking the options that a user gives to the classes that describe a model."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from jmjax.errors import suggest

Names: TypeAlias = str | Sequence[str]  # one name, or a list of them

Each = TypeVar("Each")
Listed: TypeAlias = Each | Sequence[Each] | None  # one, a list of them or none


def choose(what: str, value: Any, options: Any) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{what} cannot be {value!r}. {suggest(value, options)}")


def listed(value: Any) -> tuple[Any, ...]:
    """None, one thing, or a list or a vector of things, as a tuple."""
    if isinstance(value, list | tuple | range):
        return tuple(value)
    if getattr(value, "ndim", 0) == 1:
        return tuple(value.tolist())
    return () if value is None else (value,)


def expect(what: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        hint = " Add () to make an instance." if isinstance(value, type) else ""
        if what == "events" and isinstance(value, list | tuple):
            hint = " For several, pass a dict by cause or by (from, to), as {1: ..., 2: ...}."
        raise TypeError(f"{what} must be like {example}, not {value!r}.{hint}")


def set_fields(spec: Any, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(spec, name, value)


def by_level(random: Mapping[str, str]) -> dict[str, str]:
    """Formulas of random effects, keyed by the subject's column and by a grouping's."""
    if not 0 < len(random) <= 2 or not all(isinstance(x, str) for x in (*random, *random.values())):
        raise ValueError(
            "random gives a formula for the subject's column and for one grouping above it, as in "
            f"{{'id': '~ time', 'centre': '~ 1'}}, not {random!r}."
        )
    return dict(random)
