"""Telling whether a function still computes what it did.

JAX keeps a compilation for as long as it is given the same function, even if a global that the
function reads has since changed. A digest of a fresh trace does change.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jmjax.numerics.arrays import PyTree


def digest(function: Callable[..., PyTree], *inputs: PyTree) -> str:
    """Of the operations and constants that the function traces to, at inputs of these shapes, and
    of the names under which it gives its results.

    A function that cannot be traced gets a digest like no other, so nothing is ever reused for it.
    """
    try:
        traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*inputs)
        names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shapes)]
        parts = _contents([traced, names], {})
        return hashlib.sha256(b"|".join(parts)).hexdigest()
    except Exception:  # the error is raised again, in its proper place, when the function is used
        return uuid.uuid4().hex


def _contents(value: Any, variables: dict[int, int]) -> Iterator[bytes]:
    """The parts of a jaxpr, which are told apart by their attributes, as their classes move."""
    if isinstance(value, list | tuple):
        for each in value:
            yield from _contents(each, variables)
    elif hasattr(value, "eqns"):
        for each in (
            getattr(value, "consts", ()),
            (inner := getattr(value, "jaxpr", value)).invars,
        ):
            yield from _contents(each, variables)
        for step in inner.eqns:
            parts = step.primitive.name, step.invars, sorted(step.params.items()), step.outvars
            yield from _contents(parts, variables)
        yield from _contents(inner.outvars, variables)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield np.asarray(jax.random.key_data(value)).tobytes()
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield np.asarray(value).tobytes()
    elif hasattr(value, "val"):  # a literal
        yield from _contents(value.val, variables)
    elif hasattr(value, "aval") and not isinstance(value, int | float):  # a variable
        yield f"{variables.setdefault(id(value), len(variables))}{value.aval}".encode()
    else:
        yield re.sub(r"0x[0-9a-f]+", "", repr(value)).encode()


def has_changed(before: str, measure: Callable[[], str]) -> bool:
    """Whether a digest is no longer what it was. Code that differs at every trace, as when it
    draws from NumPy's generator, cannot be said to have changed."""
    return (now := measure()) != before and measure() == now


@partial(jax.jit, static_argnums=(0, 1))
def _run(function: Callable[..., PyTree], _: str, *inputs: PyTree) -> PyTree:
    return function(*inputs)


def as_it_is_now(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """Call a function under `jit`, compiling it again if what it computes has changed."""
    return _run(function, digest(function, *inputs), *inputs)
