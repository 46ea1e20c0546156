"""What the forecasting verbs share: subjects at their landmarks, and intervals from draws."""

import warnings
import zlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from jmjax.api.arguments import generative
from jmjax.api.result import Result
from jmjax.binding.bind import groups
from jmjax.binding.checks import check_future_levels
from jmjax.binding.records import Records
from jmjax.binding.regimens import with_regimen
from jmjax.binding.thresholds import thresholds
from jmjax.binding.windows import as_observed
from jmjax.errors import ConvergenceWarning, DataWarning, few
from jmjax.forecast.direct import has_direct_histories
from jmjax.forecast.grid import TOLERANCE
from jmjax.forecast.histories import given_histories
from jmjax.model.joint import Joint
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array
from jmjax.numerics.keys import check_key
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame
from jmjax.tables.labels import label_text
from jmjax.tables.landmark import later_visits, until, with_baseline

LEAST_VISITS = 12


def require_result(fit: Any, purpose: str, stacklevel: int = 3) -> None:
    if not isinstance(fit, Result):
        hint = " Pass its .fit." if hasattr(fit, "fit") else ""
        raise TypeError(
            f"To {purpose}, pass what jm.fit or jm.sample returns, not {type(fit).__name__}.{hint}"
        )
    if not fit.converged:
        message = "This rests on a fit that has not converged; see its summary."
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def bound_model(fit: Any, purpose: str, events: bool = True) -> Joint:
    """The model behind a fit or a posterior, if it can forecast."""
    if isinstance(fit, Result):
        model = generative(fit.model, purpose)
        if not (model.hazards if events else model.markers):
            raise ValueError(
                f"This model has no {'events' if events else 'marker'}, so it cannot {purpose}."
            )
        fit._bound.problem.density.check_unchanged()
    require_result(fit, purpose, stacklevel=5)
    assert isinstance(joint := fit._bound.problem.density, Joint)
    return joint


def new_records(fit: Result, data: Data) -> Records:
    records, joint = fit._bound.read(data), fit._bound.problem.density
    assert isinstance(joint, Joint)
    check_future_levels(joint, records)
    if dropped := len(data.ids) - records.size:
        warnings.warn(
            f"{dropped} subjects with missing values were dropped.", DataWarning, stacklevel=4
        )
    return records


def known_at(fit: Result, data: Data, landmark: float | None) -> Data:
    """What a forecast from the landmark may read."""
    schema = fit._bound.schema
    assert schema is not None
    constant = set(schema.covariates) - {*schema.carried, *fit._bound.cohort.only_at_visits}
    return until(with_baseline(data, constant, landmark), landmark, schema.graph)


def without_reports(fit: Result) -> Result:
    """The fit without its model for reported causes, on which a forecast does not depend."""
    bound = fit._bound
    if bound.schema is None or bound.schema.verified is None:
        return fit
    joint: Any = bound.problem.density
    joint = replace(joint, events=joint.events.as_they_happen())
    schema = replace(bound.schema, verified=None, at_event=frozenset())
    model: Any = bound.model
    problem = replace(bound.problem, density=joint)
    return fit._with(
        replace(bound, model=replace(model, misclassification=None), schema=schema, problem=problem)
    )


class Forecast:
    """Subjects at their landmarks, ready to be asked."""

    def __init__(
        self,
        fit: Result,
        data: Data,
        landmark: float | None,
        key: Any,
        purpose: str,
        events: bool = True,
        doses: Frame | None = None,
    ) -> None:
        bound_model(fit, purpose, events)
        self.fit, self.key = without_reports(fit), check_key(key, default=True)
        joint = self.fit._bound.problem.density
        assert isinstance(joint, Joint)
        self.records = new_records(self.fit, known_at(self.fit, data, landmark))
        self.joint = cast(Joint, as_observed(joint, self.records))
        cut = self.records.data
        if landmark is None:
            late = data._visits.subject[later_visits(data, None)]
            if len(late := pd.Index(data.ids[np.unique(late)]).intersection(cut.ids)):
                message = (
                    f"Visits after the end of follow-up were left out (ids {few(late.tolist())}). "
                    f"To use them, extend {data._columns.stop!r} to the last visit."
                )
                warnings.warn(message, DataWarning, stacklevel=3)
        self.ids, self.landmarks = (
            cut.ids,
            cut._end if landmark is None else np.full(len(cut.ids), data._known(landmark)),
        )
        if doses is not None:
            self.records = with_regimen(self.records, doses, self.landmarks, data.ids)
        # A subject's random numbers depend on the key and the id, not on who else is predicted.
        words = np.array(
            [zlib.crc32(label_text(each).encode()) for each in self.ids.tolist()], np.uint32
        )
        mixed = words[:, None] * np.array([1, 2654435761], np.uint32)
        seeds = np.asarray(jax.random.key_data(self.key))[-2:] ^ mixed
        # With room to spare for visits, one compilation serves several landmarks.
        room = 0 if has_direct_histories(self.joint.one_class) else LEAST_VISITS
        self.data, parts = data, groups(self.joint, self.records, least_visits=room)
        self.thresholds = thresholds(self.joint, parts[0].subjects)[0]
        level = int(fit._maximum.time_level)
        self.average = given_histories(self.joint, parts, self.landmarks, level, seeds)

    def known(self, times: Any) -> Array:
        """A caller's times, each as the data or the model has it if only rounding parts them."""
        found = self.data._known(np.atleast_1d(times))
        rounding = self.data._rounding
        found = ties.onto(found, self.thresholds, rounding.at(found))
        return ties.onto(found, np.unique(self.landmarks), rounding.at(found))

    def frame(
        self, times: Array, name: str, labels: Sequence[Hashable], columns: dict[str, Array]
    ) -> pd.DataFrame:
        if not all(np.all(np.isfinite(x)) for x in columns.values()):
            bad = ~np.all(np.isfinite(sum(columns.values())), (1, 2))
            raise ValueError(
                "The forecast is not finite for subjects "
                f"{few(self.ids[bad].tolist())}. Check that "
                "every term is defined at those times, "
                "and that their history is possible under the fit."
            )
        who, when, what = np.indices((len(self.ids), len(times), len(labels))).reshape(3, -1)
        keys = {
            "id": self.ids[who],
            "time": times[when],
            name: pd.Series(list(labels)).to_numpy()[what],
        }
        return pd.DataFrame(keys | {column: x.ravel() for column, x in columns.items()})


def report_error(error: float, tolerance: float = TOLERANCE) -> float:
    if error > (10 if tolerance == TOLERANCE else 2) * tolerance:
        message = f"The forecast's integrals are only accurate to about {error:.1g}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return error


def check_tolerance(tolerance: float) -> None:
    if not isinstance(tolerance, float | np.floating) or not 1e-6 <= tolerance <= 0.1:
        raise ValueError(f"tolerance must be a number from 1e-6 to 0.1, not {tolerance!r}.")
