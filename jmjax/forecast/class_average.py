"""Forecasts with latent classes: each class's, weighted by its chance given the history."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmjax.forecast.cases import Case, Question
from jmjax.model.mixture import Mixture, as_chances, drawn_class, mixed
from jmjax.numerics.arrays import Array, PyTree

LEVEL_FOR_DRAWS = 2  # of the rule behind the classes' chances, where a forecast itself needs none

# From an option, a question, some cases and vectors of parameters to [vectors, subjects, ...].
Answering = Callable[[Any, Question, Case, Array], PyTree]


def across_classes(
    classes: Mixture,
    function: Answering,
    evidence: Answering,
    is_draw: bool,
    option: Any,
    question: Question,
    cases: Case,
    vectors: Array,
) -> PyTree:
    """A mean is the mean over the classes, and a draw comes from a class that is drawn first."""
    each = classes.vectors(vectors).swapaxes(0, 1)
    level = np.maximum(question.level, is_draw * min(LEVEL_FOR_DRAWS, question.quadrature.finest))
    history = question._replace(times=question.times[:1], level=level)
    logs = np.stack([evidence(None, history, cases, own) for own in each], -1)
    design = classes.design(cases.covariates, cases.first)
    chances = as_chances(logs + classes.log_shares(vectors, design))
    answers = [function(option, question, cases, own) for own in each]
    if not is_draw:
        return mixed(chances, answers)
    streams = (np.random.default_rng([*seed, 0, 1]) for seed in cases.seed)
    chosen = drawn_class(chances, np.stack([x.random(len(vectors)) for x in streams], 1))
    return jax.tree.map(lambda *x: np.stack(x)[(chosen, *np.indices(chosen.shape))], *answers)
