"""The average in NumPy, of a quantity whose predictors are linear in the effects.

It comes from the parts' chunk forms, as a fit's passes do, so there is nothing to compile. A row
here is one subject under one vector of parameters. Each function gives [vectors, subjects, ...].
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.forecast.cases import Case, Scatter
from jmjax.forecast.quantity import AtPoints, LinearForm, Question
from jmjax.integrate.chunks import GivenMarkers, axes_for, bordered, forms_of, given_markers
from jmjax.integrate.metropolis import draw_in_chunk, noise_for
from jmjax.integrate.mode import Peak
from jmjax.integrate.poisson import PoissonIntegrand, poisson_peak
from jmjax.integrate.product_rules import Laid, posteriors
from jmjax.model.effects import rooted_vector
from jmjax.model.joint import Joint
from jmjax.model.parameters.layout import pick
from jmjax.model.structure import LOG_TWO_PI, Sums
from jmjax.numerics.arrays import Array, ParameterVector
from jmjax.numerics.backend import in_threads, one_thread
from jmjax.numerics.linalg import capped_exp, contract, transposed_product, weigh

NUMBERS_AT_ONCE = 2**17  # in one array of predictors, for the rows that are taken together


def has_direct_histories(joint: Joint) -> bool:
    """Whether the model's posteriors can be found in this way."""
    parts = joint.parts
    direct = all(part.in_numpy and part.near_normal and not part.has_own_code for part in parts)
    return direct and joint.axes > 0 and joint.events.of_totals is None


class Outlook(NamedTuple):
    """Rows' posteriors along their axes z, and what is forecast as a function of the effects."""

    given: GivenMarkers
    axes: Float[Array, "axes effects rows"]
    peak: Peak
    history: PoissonIntegrand
    offset: Float[Array, "predictors rows"]  # at the mean given the markers
    on_white: Float[Array, "effects predictors rows"]

    def on_the_rule(self) -> Float[Array, "predictors rows 1+axes"]:
        """The predictors are this times (1, x), for the rule's points x."""
        slopes = transposed_product(self.axes.swapaxes(0, 1), self.on_white)
        return np.stack(self.peak.moved(np.concatenate([self.offset[None], slopes])), -1)

    def laid(self) -> Laid:
        history = self.history
        log_hazards = np.array(self.peak.moved(history.affine))
        return Laid(log_hazards, history.weight, history.observed, self.peak)


def _outlook(
    joint: Joint, question: Question, cases: Case, vectors: Array, form: LinearForm | None
) -> Outlook:
    """If the form's predictors are log hazards, the axes span those too."""
    size, count = joint.dimension, len(cases.state)
    none = np.zeros((0, count)), np.zeros((size, 0, count))
    ahead = [each for each in (form and form.guide, form) if each is not None]

    def whitened(params: ParameterVector) -> list[Array]:
        assert question.quadrature is not None
        rooted = rooted_vector(joint.layout, params)
        forms = forms_of(joint, question.quadrature, rooted, cases.known)
        assert forms is not None
        past, root = forms.events[:3] if forms.events else (*none, None), forms.normal.root
        offsets, loadings = zip(past[:2], *(each.predictors(rooted) for each in ahead), strict=True)
        nodes = past[2][2:] if past[2] else none[:1] * 3
        gaussian = bordered(root, forms.gaussian, count)[0]
        return [gaussian, np.vstack(offsets), contract(root.T, np.hstack(loadings)), *nodes]

    rows = (np.concatenate(each, -1) for each in zip(*map(whitened, vectors), strict=True))
    gaussian, offset, on_white, transition, weight, event = rows
    given, past = given_markers(gaussian), len(weight)
    offset += weigh(given.mean, on_white)
    weights, used = weight, transition >= 0
    if ahead and ahead[0].weight is not None:
        later = np.tile(ahead[0].weight, len(vectors))
        weights, used = np.vstack([weight, later]), np.vstack([used, later > 0])
    sums = Sums.of_hazards(on_white[:, : len(used)], offset[: len(used)], weights, used)
    axes = axes_for(joint, np.eye(size), given, sums)
    slopes = transposed_product(axes.swapaxes(0, 1), on_white[:, :past])
    affine = np.concatenate([offset[None, :past], slopes])
    peak, history = poisson_peak(affine, weight, event, 0 * axes[:, 0])
    first = len(used) if len(ahead) == 2 else past
    return Outlook(given, axes, peak, history, offset[first:], on_white[:, first:])


def _in_batches(
    function: Callable[[Array], Array], vectors: Array, cases: Case, width: int
) -> Array:
    """A function from some vectors to [rows, ...], which makes `width` numbers for each row."""
    step = max(NUMBERS_AT_ONCE // (len(cases.state) * (width + 32)), 1)
    found = in_threads(lambda k: function(vectors[k : k + step]), range(0, len(vectors), step))
    return np.concatenate(found).reshape(len(vectors), len(cases.state), *found[0].shape[1:])


def _form(question: Question, cases: Case) -> tuple[Joint, LinearForm, int]:
    """And how many predictors it has."""
    assert question.quantity is not None
    form = question.quantity.in_chunks(joint := question.joint.rooted(), cases)
    return joint, form, form.width if form.weight is None else len(form.weight)


def _valued(
    form: LinearForm, predictors: Float[Array, "predictors rows points"], who: Array
) -> Array:
    if form.weight is None:
        return predictors
    return capped_exp(predictors + np.maximum(np.log(form.weight[:, who, None]), -1e4))


def direct_means(question: Question, cases: Case, vectors: Array) -> Array:
    if isinstance(cases.known, Scatter):
        return _over_scatter(question, cases, cases.known, vectors)
    (joint, form, count), quadrature = _form(question, cases), question.quadrature
    assert quadrature is not None

    def means(vectors: Array) -> Array:
        outlook = _outlook(joint, question, cases, vectors, form)
        affine, levels = outlook.on_the_rule(), np.tile(question.level, len(vectors))
        order, found = [], []
        for part in posteriors(outlook.laid(), quadrature, levels, form.width // 2, count):
            own, who, rule = affine[:, part.rows], part.rows % len(cases.state), part.rule
            if form.weight is None or len(rule.rest) == 1:
                values = AtPoints(_valued(form, contract(own, rule.points), who))
            else:
                first, rest = (contract(own, each.T) for each in (rule.first, rule.rest))
                values = AtPoints(_valued(form, first, who), capped_exp(rest))
            order.append(part.rows)
            found.append(form.mean(values, who, part.weights.reshape(len(who), -1)))
        return np.concatenate(found)[np.argsort(np.concatenate(order))]

    return _in_batches(means, vectors, cases, count)


def _over_scatter(question: Question, cases: Case, scatter: Scatter, vectors: Array) -> Array:
    (joint, form, count), who = _form(question, cases), np.arange(len(cases.state))
    points, size = np.ascontiguousarray(scatter.points), joint.dimension

    def mean(params: ParameterVector) -> Array:
        rooted = rooted_vector(joint.layout, params)
        root = pick(rooted, joint.layout.root_places).reshape(size, size)
        offset, loadings = form.predictors(rooted)
        effects = scatter.centre[:, None] + points @ root.T
        predictors = offset[..., None] + (loadings.T @ effects.mT).swapaxes(0, 1)
        return form.mean(AtPoints(_valued(form, predictors, who)), who, scatter.weights)

    def means(vectors: Array) -> Array:
        return np.concatenate([mean(each) for each in vectors])

    return _in_batches(means, vectors, cases, count * points.shape[1])


def direct_evidence(question: Question, cases: Case, vectors: Array) -> Array:
    """The log-likelihood of each history."""
    joint, quadrature = question.joint.rooted(), question.quadrature
    if quadrature is None:
        return np.zeros((len(vectors), len(cases.state)))

    def logs(vectors: Array) -> Array:
        outlook = _outlook(joint, question, cases, vectors, None)
        total = outlook.given.log_likelihood + outlook.history.observed[0]
        total += np.sum(np.log(np.diagonal(outlook.peak.scale)) - LOG_TWO_PI / 2, 1)
        for part in posteriors(outlook.laid(), quadrature, np.tile(question.level, len(vectors))):
            total[part.rows] += part.log_total
        return total

    return _in_batches(logs, vectors, cases, 0)


def direct_draws(question: Question, cases: Case, vectors: Array) -> Array:
    """At one draw of each row's effects. Each subject has their own stream of random numbers."""
    assert cases.seed is not None
    joint, form, count = _form(question, cases)
    streams = [np.random.default_rng(seed) for seed in cases.seed]

    def draws(vectors: Array) -> Array:
        outlook, size = _outlook(joint, question, cases, vectors, form), noise_for(joint.axes)
        shape = len(vectors), joint.dimension + size
        noise = np.stack([each.normal(size=shape) for each in streams], 1).reshape(-1, shape[1])
        w = draw_in_chunk(*outlook[:4], noise.T.copy())
        who = np.arange(len(noise)) % len(cases.state)
        predictors = (outlook.offset + weigh(w, outlook.on_white))[..., None]
        return form.mean(AtPoints(_valued(form, predictors, who)), who, np.ones((len(who), 1)))

    with one_thread():  # so that the streams are read in order
        return _in_batches(draws, vectors, cases, count)
