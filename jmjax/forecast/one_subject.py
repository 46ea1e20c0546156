"""The average for one subject of any model, in JAX, and the kernel that maps it over many."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.forecast.cases import Case, Scatter
from jmjax.forecast.quantity import Question
from jmjax.integrate.conditioning import integrand_of
from jmjax.integrate.metropolis import Survey, draw
from jmjax.model.mixture import as_chances, mixed
from jmjax.numerics.arrays import Array, Index, ParameterVector, PyTree
from jmjax.numerics.backend import Compiled, concatenate, in_threads, take
from jmjax.numerics.keys import from_words

VECTORS_PER_CALL = 50

# The index is that of the vector of parameters, among those that are asked about.
OfOne = Callable[[Question, Case, ParameterVector, Index], PyTree]


def mean_of(question: Question, case: Case, params: ParameterVector, index: Index = 0) -> Array:
    joint, quantity, quadrature, level = question
    assert quantity is not None
    value, sums = quantity.of_effects(joint, params, case)
    if isinstance(case.known, Scatter):
        centre, points, weights = case.known
        effects = centre + joint.effects.from_standard(params, points)
        return jnp.tensordot(weights, jax.vmap(value)(effects), 1)
    assert quadrature is not None
    integrand = integrand_of(joint, params, case.known, sums)
    return quadrature.average(integrand, jnp.zeros(joint.axes, params.dtype), level, value)


def _survey_of(question: Question, params: ParameterVector, case: Case) -> Survey | None:
    joint, _, quadrature, _ = question
    assert quadrature is not None
    return Survey.of(integrand_of(joint, params, case.known), quadrature, jnp.zeros(joint.axes))


def draw_of(
    question: Question,
    case: Case,
    params: ParameterVector,
    index: Index,
    nearby: Survey | None = None,
) -> PyTree:
    joint, quantity, quadrature, _ = question
    assert quantity is not None and quadrature is not None and case.seed is not None
    first, second = jax.random.split(jax.random.fold_in(from_words(case.seed), index))
    integrand = integrand_of(joint, params, case.known)
    b = draw(first, integrand, quadrature, jnp.zeros(joint.axes), nearby)
    return quantity.drawn(joint, params, case, b, second)


def evidence_of(question: Question, case: Case, params: ParameterVector, index: Index = 0) -> Array:
    """The log-likelihood of the history."""
    joint, _, quadrature, level = question
    if quadrature is None:
        return jnp.zeros((), params.dtype)
    guess = jnp.zeros(joint.axes, params.dtype)
    return quadrature.integrate(integrand_of(joint, params, case.known), guess, level).log_value


def mean_over_classes(question: Question, case: Case, params: ParameterVector) -> Array:
    """`mean_of`, for a model that may have latent classes."""
    if (classes := question.joint.classes) is None:
        return mean_of(question, case, params)
    within = question._replace(joint=question.joint.one_class)
    means, logs = jax.lax.map(
        lambda own: (mean_of(within, case, own), evidence_of(within, case, own)),
        classes.vectors(params),
    )
    shares = classes.log_shares(params, classes.design(case.covariates, case.first)[None])[0]
    return mixed(as_chances(logs + shares), list(means))


def _for_a_chunk(
    function: OfOne, question: Question, chunk: Case, vectors: Array, first: Array, count: Array
) -> PyTree:
    shared = []
    if function is draw_of:
        shared = [jax.vmap(partial(_survey_of, question, vectors.mean(0)))(chunk)]

    @jax.jit  # traced once, for its shapes and for the loop
    def one(k: Array) -> PyTree:
        return jax.vmap(lambda case, *more: function(question, case, vectors[k], first + k, *more))(
            chunk, *shared
        )

    def store(k: Array, found: PyTree) -> PyTree:
        return jax.tree.map(lambda every, new: every.at[k].set(new), found, one(k))

    shapes = jax.eval_shape(one, count)
    empty = jax.tree.map(lambda x: jnp.zeros((len(vectors), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, store, empty)


_kernel = Compiled(_for_a_chunk, static_argnums=0)


def by_kernel(
    function: OfOne, width: int, question: Question, cases: Case, vectors: Array
) -> PyTree:
    """[vectors, subjects, ...], for at most `width` subjects."""
    chunk = jax.device_put(take(cases, np.resize(np.arange(size := len(cases.state)), width)))
    asked = question._replace(level=np.int32(np.max(question.level)))

    def call(first: int) -> PyTree:
        count = min(VECTORS_PER_CALL, len(vectors) - first)
        own = vectors[first + np.minimum(np.arange(VECTORS_PER_CALL), count - 1)]
        found = _kernel.outermost(function, asked, chunk, own, np.int64(first), np.int64(count))
        return take(jax.tree.map(np.asarray, found), (slice(count), slice(size)))

    return concatenate(in_threads(call, range(0, len(vectors), VECTORS_PER_CALL)))
