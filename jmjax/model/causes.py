"""Competing causes whose likelihood is not a sum of Poisson terms: cumulative-incidence models and
misclassified causes, after Thomadakis et al.

The last nodes of a subject's row are then one for each cause, at the event's time, and their
`event` flags say which causes it could have been.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.density import Lanes
from jmjax.model.parameters import Place, pick
from jmjax.model.subject import Subject
from jmjax.model.terms import Terms
from jmjax.model.timegrid import Nodes
from jmjax.numerics.backend import Array, namespace
from jmjax.numerics.linalg import capped_exp
from jmjax.numerics.record import Record, static

VERIFIED = "(verified)"  # the covariate that holds the true cause's index, or -1 if unknown


class Causes(Record):
    """Arrays here are [causes, ...], or with the nodes on the second axis from the end."""

    count: int = static()
    c: Array  # [causes], the odds-rate parameters; None for cause-specific hazards

    def depletion(self, cumulative: Array) -> Array:
        """-log(1 - F) for each cause: log(1 + c H) / c, which is H at c = 0."""
        c = self.c.reshape(-1, *(1,) * (cumulative.ndim - 1))
        safe = jnp.where(c > 0, c, 1)
        return jnp.where(c > 0, jnp.log1p(safe * cumulative) / safe, cumulative)

    def incidence(self, cumulative: Array) -> Array:
        return -jnp.expm1(-self.depletion(cumulative))

    def log_damping(self, cumulative: Array) -> Array:
        """The log of each cause's density over its rate exp(η)."""
        if self.c is None:
            return -jnp.sum(cumulative, 0) + 0 * cumulative
        return -(1 + self.c.reshape(-1, *(1,) * (cumulative.ndim - 1))) * self.depletion(cumulative)

    def cumulative(self, eta: Array, nodes: Nodes) -> Array:
        rates = capped_exp(eta)
        weights = [jnp.where(nodes.transition == k, nodes.weight, 0) for k in range(self.count)]
        return jnp.stack([jnp.sum(rates * weight, -2) for weight in weights])

    def excess(self, eta: Array, nodes: Nodes) -> Array:
        """The log of the all-cause incidence. The likelihood is 0 where this is positive."""
        total = jnp.sum(self.incidence(self.cumulative(eta, nodes)), 0)
        return jnp.log(jnp.maximum(total, 1e-20))

    def by_cause(self, eta: Array, nodes: Nodes, cumulative: Array) -> Array:
        """The log density of the event if it was of each cause; very negative if it cannot be."""
        own = eta[..., -self.count :, :] + jnp.moveaxis(self.log_damping(cumulative), 0, -2)
        return jnp.moveaxis(jnp.where(nodes.event[-self.count :] > 0, own, -1e30), -2, 0)

    def log_density(self, eta: Array, nodes: Nodes) -> Array:
        return self.given_totals(eta, nodes, self.cumulative(eta, nodes))

    def given_totals(self, eta: Array, nodes: Nodes, cumulative: Array) -> Array:
        """The log density, for which `eta` need only hold the last nodes."""
        failed = jnp.any(nodes.event[-self.count :] > 0, 0)
        density = jax.nn.logsumexp(self.by_cause(eta, nodes, cumulative), 0)
        if self.c is None:
            return jnp.where(failed, density, -jnp.sum(cumulative, 0))
        survival = 1 - jnp.sum(self.incidence(cumulative), 0)
        inside = survival > 0
        value = jnp.where(failed, density, jnp.log(jnp.where(inside, survival, 1)))
        return jnp.where(inside, value, -jnp.inf)


class Report(NamedTuple):
    columns: Array  # of the multinomial logit
    cause: Array  # as reported; -1 if censored


class Confusion(Record):
    """The chance of each reported cause given each true one."""

    possible: tuple[tuple[bool, ...], ...] = static()  # [true][reported]
    terms: Terms | None  # None for constant probabilities
    # [true][reported] -> a probability, or with `terms` a row of coefficients. Of the possible
    # reports, the one at -1 takes what is left, or is the logit's reference.
    places: Place = static()
    offset: Terms | None  # one column, which adds to the log odds of every wrong report

    def columns(self, t: Array, values: Mapping[str, Array]) -> Array:
        """Those of the multinomial logit, and last the offset."""
        xp, blank = namespace(t, dict(values), self), (0 * t)[None]
        offset = blank if self.offset is None else self.offset(t, values)
        return xp.concatenate([blank[:0] if self.terms is None else self.terms(t, values), offset])

    def log_matrix(self, params: Array, columns: Array) -> Array:
        """[true, reported]; 0 where that report is impossible."""
        possible, values = np.array(self.possible), pick(params, self.places)
        if self.terms is not None:
            odds = values @ columns[:-1] + ~np.eye(len(possible), dtype=bool) * columns[-1]
            logs = jax.nn.log_softmax(jnp.where(possible, odds, -1e30), 1)
            return jnp.where(possible, logs, 0)
        rest = 1 - jnp.sum(values, 1, keepdims=True)
        return jnp.log(jnp.where(possible, jnp.where(np.array(self.places) < 0, rest, values), 1))

    def offsets(self, params: Array, report: Report) -> Array:
        """For each true cause, the log chance of what was reported."""
        reported = report.cause == np.arange(len(self.possible))
        return jnp.sum(self.log_matrix(params, report.columns) * reported, 1)

    def apply(self, lanes: Lanes, params: Array, reports: Report) -> Lanes:
        """Add the offsets to a chunk's event nodes, and their part to its score."""
        count = len(self.possible)

        def weighted(params: Array, report: Report, slope: Array) -> Array:
            return self.offsets(params, report) @ slope

        def finish(log_integral: Array, slope: Array) -> tuple[Array, Array]:
            value, score = lanes.finish(log_integral, slope)
            own = jax.vmap(jax.grad(weighted), (None, 0, 1), 1)
            return value, score + own(params, reports, slope[0, -count:])

        chances = jax.vmap(self.offsets, (None, 0), 1)(params, reports)
        return lanes._replace(affine=lanes.affine.at[0, -count:].add(chances), finish=finish)

    def report(self, subjects: Subject) -> Report:
        xp = namespace(subjects, self)
        time = xp.max(subjects.stop, -1, keepdims=True)
        cause = xp.max(subjects.status, -1) - 1
        columns = self.columns(time, subjects.covariates.at(time))
        columns = xp.where(cause[..., None] >= 0, columns, 0)
        return Report(xp.moveaxis(columns[..., 0], 0, -1), cause)


def possible_causes(subjects: Subject, count: int, confusion: Confusion | None) -> Array:
    """[..., causes]: which the subject's event could have been."""
    xp = namespace(subjects)
    reported = xp.max(subjects.status, -1)[..., None] - 1
    if confusion is None:
        return reported == np.arange(count)
    verified = subjects.covariates.constant[VERIFIED][..., None]
    candidates = xp.asarray(np.array(confusion.possible).T)[xp.maximum(reported[..., 0], 0)]
    return (reported >= 0) & xp.where(verified >= 0, verified == np.arange(count), candidates)
