"""What the innermost loops use in place of XLA's own operations gives the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmjax.numerics import elementary
from jmjax.numerics.backend import Compiled, stored
from jmjax.numerics.linalg import folded_sum_of_products


def test_a_logarithm_and_its_slope(x64):
    x = np.concatenate([np.logspace(-100, 100, 401), 1 + np.linspace(-1e-3, 1e-3, 21)])
    value, slope = jax.vmap(jax.value_and_grad(elementary.log))(x)
    np.testing.assert_allclose(value, np.log(x), rtol=1e-14, atol=3e-16)
    np.testing.assert_allclose(slope, 1 / x, rtol=1e-14)


@pytest.mark.parametrize("length", [1, 3, 4, 9, 58])
def test_a_folded_sum_has_every_term_once(x64, length):
    rng = np.random.default_rng(length)
    a, b = rng.normal(size=(2, 1, length, 5)), rng.normal(size=(3, length, 5))
    np.testing.assert_allclose(folded_sum_of_products(a, b, -2), (a * b).sum(-2), atol=1e-13)


def test_stored_arrays_keep_their_values_when_mapped(x64):
    x = np.random.default_rng(0).normal(size=(4, 3, 5))
    found = jax.jit(jax.vmap(lambda x: stored((x.T, x[:0], x[0, 0])), 1))(x)
    for ours, theirs in zip(
        found, (x.transpose(1, 2, 0), np.zeros((3, 0, 5)), x[0, :, 0]), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.optimised
def test_a_briefly_compiled_program_is_the_same(x64):
    program, x = (
        Compiled(lambda x: jnp.sum(jnp.exp(x) * x, 0)),
        np.linspace(-2, 2, 60).reshape(6, -1),
    )
    for run in (program.briefly, program.outermost):
        np.testing.assert_allclose(run(x), np.sum(np.exp(x) * x, 0), rtol=1e-13)
