"""Double precision without a global setting, and a guard against losing it in silence."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jmjax.numerics.arrays import PyTree
from jmjax.numerics.backend import all_digits, in_double_precision, quiet_blas
from jmjax.numerics.devices import host_device
from jmjax.numerics.forks import unless_forked

FIX = 'jax.config.update("jax_enable_x64", True)'


def float_type(dtype: Any) -> np.dtype:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return np.dtype(dtype)


@contextmanager
def on_host(dtype: Any = np.float64, device: Any = None) -> Iterator[None]:
    """For the table-level verbs, whose compiled code runs on the processor unless it is given a
    device. A rejected step may overflow, so NumPy keeps quiet."""
    with (
        all_digits(dtype == np.float64),
        jax.default_device(device or host_device()),
        np.errstate(all="ignore"),
        quiet_blas(),
        unless_forked(),
    ):
        yield


@contextmanager
def precision(dtype: np.dtype, *inputs: PyTree) -> Iterator[None]:
    """For the pure functions, whose inputs JAX has already rounded if it is in single precision."""
    if dtype == np.float32:
        with all_digits(False), unless_forked():
            yield
        return
    rounded = any(getattr(x, "dtype", None) == np.float32 for x in jax.tree.leaves(inputs))
    if rounded or not in_double_precision():
        raise RuntimeError(
            "This function needs double precision, but JAX is in single precision or has rounded "
            f"its inputs. Run {FIX} once, before any jit. To work in single precision on purpose, "
            "pass dtype='float32' when you prepare the model."
        )
    with unless_forked():
        yield
