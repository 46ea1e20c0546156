"""What decides whether an outcome is seen: the covariates of censoring, and checks of causes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jmjax.assess.verification import Verification
from jmjax.binding.contrasts import bind_terms, checked_columns
from jmjax.binding.records import read_records
from jmjax.binding.schema import describe, formulas, scope_of
from jmjax.errors import DataError, few
from jmjax.model.events.event_spec import Hazard
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Array
from jmjax.tables.data import Data
from jmjax.tables.spells import Spells, verified_causes


class Causes:
    """The true causes of some subjects' events, as far as they are known."""

    def __init__(
        self, model: Model, data: Data, spells: Spells, place: Array, cut: Data, formula: str | None
    ) -> None:
        self.final = self.reported = spells.reached[np.roll(data._first, -1)][place]
        self.graph, self.wrong = model.graph, model.misclassification
        if self.wrong is None:
            if formula is not None:
                raise ValueError("verification= is for a model with misclassification=.")
            return
        column = self.wrong.verified
        true = verified_causes(data._with_headers([column]), self.graph, spells, column)[place]
        self.verified, self.final = (
            true >= 0,
            np.where(true < 0, self.reported, true + 1).astype(int),
        )
        # A report is in no doubt if no other cause can be mistaken for it.
        self.doubted = np.append(False, np.sum(self.wrong.possible(list(model.hazards)), 0) > 1)
        terms = terms_at_landmark(model, "verification", formula, cut, data.ids[place])
        terms = (terms - terms.mean(0)) / np.where(np.ptp(terms, 0) > 0, terms.std(0), np.inf)
        self.design = np.hstack([np.eye(len(self.graph.states))[self.reported], terms])

    def by(
        self, time: float, seen: Array, copies: Array, needed: bool
    ) -> tuple[Array, Verification]:
        """The states `seen` by a time, with the true causes; and the weights for those."""
        if self.wrong is None or not needed:
            return seen, Verification.needless(len(seen))
        in_doubt = self.doubted[seen]
        for k in np.setdiff1d(seen[in_doubt], seen[self.verified]):
            raise DataError(
                f"No event reported as {self.graph.states[k]!r} by time {time:g} has a cause in "
                f"{self.wrong.verified!r}, so the causes cannot be scored. Choose a later time, or "
                "score any event with a model of one event and predictions=."
            )
        weights = Verification(in_doubt, self.verified, copies, self.design)
        return np.where(seen > 0, self.final, 0), weights


def terms_at_landmark(model: Model, role: str, formula: str | None, cut: Data, ids: Array) -> Array:
    """[subjects, terms], at the landmark. A column of the visits table keeps its last value."""
    if formula is None:
        return np.zeros((len(ids), 0))
    hazard = Hazard(formula, link=None)
    single = model.graph.form == "single"
    plain = Model(None, hazard if single else dict.fromkeys(model.hazards, hazard))
    scope = scope_of(plain, cut._columns.time, [*cut._visits.frame, *cut._events.frame])
    schema = describe(plain, scope)
    if outcome := set(schema.covariates) & {cut._columns.stop, cut._columns.status}:
        raise ValueError(f"{role} cannot use {few(outcome)}, which is not known at the landmark.")
    carried = frozenset(x for x in schema.covariates if x in cut._visits and x not in cut._events)
    records = read_records(replace(schema, carried=carried), cut)
    if np.any((place := pd.Index(records.data.ids).get_indexer(ids)) < 0):
        raise DataError(
            f"The covariates of {role} are missing for subjects {few(ids[place < 0].tolist())}. "
            "Fill them in, or score data.subset(...) without those."
        )
    sample = records.at_spells().where(np.roll(records.data._first, -1))
    now = np.nextafter(sample.time, np.inf)
    sample = sample._replace(values=records.values(np.arange(records.size), now))
    parsed = formulas(plain, scope)[f"hazard {plain.graph.owners[0]}"]
    return checked_columns(bind_terms(parsed, sample, records.schema.coding, False), sample).T[
        place
    ]
