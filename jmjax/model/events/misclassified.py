"""Competing causes that may be reported wrongly, with the true cause known for a sample."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events.competing import IMPOSSIBLE, CauseSpecific, cause_marks, reported_cause
from jmjax.model.events.timegrid import Nodes, TimeRule
from jmjax.model.events.transitions import EventFactor, Events, History, as_chunk
from jmjax.model.markers.marker import Values
from jmjax.model.parameters.layout import Place, pick
from jmjax.model.regressors import Regressors
from jmjax.model.structure import ChunkEvents, ChunkScore, Factor, total_score
from jmjax.model.subject import Covariates, Subject
from jmjax.numerics.arrays import (
    Array,
    EffectMatrix,
    EffectVector,
    Flag,
    Key,
    ParameterVector,
    Scalar,
    Times,
)
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import Record, static

VERIFIED = "(verified)"  # the covariate that holds the true cause's index, or -1 if unknown


class Report(NamedTuple):
    columns: Float[Array, "*subjects columns"]  # of the multinomial logit
    cause: Int[Array, "*subjects"]  # as reported; less than 0 if censored


class Confusion(Record):
    """The chance of each reported cause given each true one."""

    possible: tuple[tuple[bool, ...], ...] = static()  # [true][reported]
    terms: Regressors | None  # None for constant probabilities
    # [true][reported] -> a probability, or with `terms` a row of coefficients. Of the possible
    # reports, the one at -1 takes what is left, or is the logit's reference.
    places: Place = static()
    offset: Regressors | None  # one column, which adds to the log odds of every wrong report

    def columns(self, t: Times, values: Values) -> Float[Array, "columns ..."]:
        """Those of the multinomial logit, and last the offset."""
        xp, blank = namespace(t, dict(values), self), (0 * t)[None]
        offset = blank if self.offset is None else self.offset(t, values)
        return xp.concatenate([blank[:0] if self.terms is None else self.terms(t, values), offset])

    def log_matrix(self, params: ParameterVector, columns: Array) -> Float[Array, "true reported"]:
        """It is 0 where that report is impossible."""
        possible, values = np.array(self.possible), pick(params, self.places)
        if self.terms is not None:
            odds = values @ columns[:-1] + ~np.eye(len(possible), dtype=bool) * columns[-1]
            return jnp.where(
                possible, jax.nn.log_softmax(jnp.where(possible, odds, IMPOSSIBLE), 1), 0
            )
        rest = 1 - jnp.sum(values, 1, keepdims=True)
        return jnp.log(jnp.where(possible, jnp.where(np.array(self.places) < 0, rest, values), 1))

    def log_chances(self, params: ParameterVector, report: Report) -> Float[Array, " true"]:
        """For each true cause, the log chance of what was reported."""
        reported = report.cause == np.arange(len(self.possible))
        return jnp.sum(self.log_matrix(params, report.columns) * reported, 1)

    def report(self, subjects: Subject) -> Report:
        xp, cause = namespace(subjects, self), reported_cause(subjects)
        time = xp.max(subjects.stop, -1, keepdims=True)
        columns = xp.where(
            cause[..., None] >= 0, self.columns(time, subjects.covariates.at(time)), 0
        )
        return Report(xp.moveaxis(columns[..., 0], 0, -1), cause)


class _WithChances(Factor):
    """A log hazard, with the log chance of the report added at each cause's own node."""

    log_hazard: Factor
    chances: Float[Array, " true"]

    def __call__(self, b: EffectVector) -> Float[Array, " nodes"]:
        eta = self.log_hazard(b)
        return eta + jnp.pad(self.chances, (len(eta) - len(self.chances), 0))

    def in_terms_of(self, mean: EffectVector, root: EffectMatrix) -> Factor:
        return replace(self, log_hazard=self.log_hazard.in_terms_of(mean, root))


class Misclassified(Events):
    """An unchecked event adds up each possible cause's density times the chance of its report."""

    true: Events
    confusion: Confusion

    @property
    def of_totals(self) -> CauseSpecific:
        own = self.true.of_totals
        return own if isinstance(own, CauseSpecific) else CauseSpecific(len(self.graph.edges))

    def marks(self, subjects: Subject, rule: TimeRule) -> Nodes:
        xp, reported = namespace(subjects), reported_cause(subjects)
        verified = subjects.covariates.constant[VERIFIED][..., None]
        candidates = xp.asarray(np.array(self.confusion.possible).T)[xp.maximum(reported, 0)]
        known = verified == np.arange(len(self.graph.edges))
        possible = (reported[..., None] >= 0) & xp.where(verified >= 0, known, candidates)
        return cause_marks(self.hazards, subjects, possible)

    def prepare(self, subjects: Subject, rule: TimeRule) -> tuple[History, Report]:
        return super().prepare(subjects, rule), self.confusion.report(subjects)

    def factor(self, params: ParameterVector, prepared: tuple[History, Report]) -> EventFactor:
        history, report = prepared
        factor, chances = (
            super().factor(params, history),
            self.confusion.log_chances(params, report),
        )
        return replace(factor, log_hazard=_WithChances(factor.log_hazard, chances))

    @property
    def in_numpy(self) -> bool:
        return False

    def in_chunks(
        self, params: ParameterVector, prepared: tuple[History, Report]
    ) -> ChunkEvents | None:
        (history, reports), count = prepared, len(self.graph.edges)
        if (form := super().in_chunks(params, history)) is None:
            return None

        def weighted(params: ParameterVector, report: Report, slope: Array) -> Scalar:
            return self.confusion.log_chances(params, report) @ slope

        def score(by_offset: Array, by_loadings: Array) -> ChunkScore:
            hazards = total_score([form.score(by_offset, by_loadings)], len(params))
            own = jax.vmap(jax.grad(weighted), (None, 0, 1), 1)(params, reports, by_offset[-count:])
            return ChunkScore(hazards + own, list(range(len(params))))

        chances = jax.vmap(self.confusion.log_chances, (None, 0), 1)(params, reports)
        return form._replace(offset=jnp.asarray(form.offset).at[-count:].add(chances), score=score)

    def cause_probabilities(
        self, params: ParameterVector, b: EffectVector, prepared: tuple[History, Report]
    ) -> Float[Array, " true"]:
        """The chance that the subject's event was of each cause, given the effects."""
        factor, causes = self.factor(params, prepared), self.of_totals
        eta, nodes = as_chunk((factor.log_hazard(b), factor.nodes))
        return jax.nn.softmax(causes.by_cause(eta, nodes.event, causes.totals(eta, nodes))[:, 0])

    def counts(
        self, params: ParameterVector, b: EffectVector, prepared: tuple[History, Report]
    ) -> Float[Array, "2 transitions"]:
        events, expected = super().counts(params, b, prepared)
        return jnp.stack(
            [jnp.sum(events) * self.cause_probabilities(params, b, prepared), expected]
        )

    def as_they_happen(self) -> Events:
        return self.true

    def report_chances(
        self, params: ParameterVector, covariates: Covariates, t: Times
    ) -> Float[Array, "times true reported"]:
        columns = self.confusion.columns(t, covariates.at(t))
        logs = jax.vmap(self.confusion.log_matrix, (None, 1))(params, columns)
        return jnp.exp(logs) * np.array(self.confusion.possible)

    def as_reported(
        self, key: Key, params: ParameterVector, subject: Subject, verified: Flag
    ) -> tuple[Subject, Flag]:
        confusion, true = self.confusion, subject.status[0] - 1
        known = dict(subject.covariates.constant)
        known[VERIFIED] = jnp.where(verified & (true >= 0), true, -1).astype(subject.stop.dtype)
        subject = subject._replace(covariates=subject.covariates._replace(constant=known))
        logs = confusion.log_matrix(params, confusion.report(subject).columns)
        logs = jnp.where(np.array(confusion.possible), logs, -jnp.inf)[jnp.maximum(true, 0)]
        reported = jnp.where(true >= 0, jax.random.categorical(key, logs) + 1, -1)
        status = jnp.asarray(subject.status).at[0].set(reported.astype(jnp.int32))
        return subject._replace(status=status), jnp.any(jnp.isnan(logs))
