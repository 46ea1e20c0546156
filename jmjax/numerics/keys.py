"""Random keys of any kind, as the one kind that every draw here uses.

Under `vmap`, JAX's other generators take all their numbers from the batch's first key, and its
Poisson sampler refuses them.
"""

from typing import Any

import jax
import numpy as np

from jmjax.numerics.arrays import Array

THREEFRY = "threefry2x32"


def typed_key(key: Any) -> Array:
    """One typed key, from such a key or from the words of an old-style one."""
    if getattr(key, "dtype", None) == np.uint32 and key.shape in ((2,), (4,)):
        # Old-style words are of JAX's default kind, if they are as many as that kind has.
        usual = jax.random.key_data(jax.random.key(0)).shape == key.shape
        other = THREEFRY if len(key) == 2 else "rbg"
        return jax.random.wrap_key_data(key, impl=None if usual else other)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape:
            raise ValueError(f"Pass one key, not an array of shape {key.shape}.")
        return key
    raise TypeError(f"The key must be like jax.random.key(0), not {type(key).__name__}.")


def check_key(key: Any, default: bool = False) -> Array:
    """A Threefry key. With `default`, None gives a fixed one."""
    if key is None and default:
        return from_words(np.zeros(2, np.uint32))  # jax.random.key(0), with nothing to compile
    key = typed_key(key)
    if str(jax.random.key_impl(key)) == THREEFRY:
        return key
    mixed = jax.random.key(0, impl=THREEFRY)
    for word in jax.random.key_data(key).ravel():
        mixed = jax.random.fold_in(mixed, word)
    return mixed


def from_words(words: Array) -> Array:
    """The key that `jax.random.key_data` took two words from."""
    return jax.random.wrap_key_data(jax.device_put(words), impl=THREEFRY)
