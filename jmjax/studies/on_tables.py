"""Methods that are given each cohort's tables: the user's functions, and unusual models."""

import re
from collections.abc import Callable
from contextlib import suppress
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmjax.api.derive import derive
from jmjax.api.fit import fit
from jmjax.api.fit_result import Fit
from jmjax.api.posterior import Posterior
from jmjax.api.result import Result
from jmjax.api.sample import sample
from jmjax.api.score import score
from jmjax.binding.bind import bind
from jmjax.model.spec import Likelihood, Model
from jmjax.model.two_stage import TwoStage
from jmjax.numerics.arrays import Array
from jmjax.passes.problem import Problem
from jmjax.storage.specs import encode
from jmjax.studies.brief import Brief, score_name
from jmjax.studies.replicate_fits import flattened
from jmjax.studies.sources import PILOT, Source, replicate_key
from jmjax.studies.tally import PARTS, Failure, Replicate
from jmjax.studies.trials import Look
from jmjax.tables.data import Data

# Terms whose basis is learnt from each cohort, so that their coefficients have no one truth.
LEARNT = re.compile(r"\b(ns|bs)\((?!.*Boundary\.knots)|\bscale\(|\bpoly\((?!.*raw)")


class OnTables:
    """`method` is a function of the user's, or a model for `jm.fit` or `jm.sample`."""

    point: Array = np.zeros(0)
    optimizer = None

    def __init__(self, source: Source, method: Any, look: Look | None, brief: Brief) -> None:
        self.source, self.method, self.look, self.brief = source, method, look, brief
        self.is_model = isinstance(method, Model | Likelihood | TwoStage)
        self.problem: Problem | None = None  # the fitted model, if that is known
        if self.is_model:  # one that cannot read the tables at all is a mistake, not a failure
            model = method.model if isinstance(method, TwoStage) else method
            self.problem = bind(model, source.data(PILOT)).problem
        self.first = self.replicate(PILOT)
        self.names = list(self.first.names)

    def truth(self) -> dict[str, float]:
        known = self.source.truth(self.problem)
        if self.is_model and self.problem is not None:
            known |= true_quantities(self.source, self.problem, self.brief.derived)
        return {name: x for name, x in known.items() if not LEARNT.search(name)}

    def identity(self) -> Any:
        """A function is known by what it makes of the pilot cohort."""
        own = encode(getattr(self.method, "model", self.method)) if self.is_model else None
        brief, words = self.brief, np.asarray(jax.random.key_data(self.source.key))
        options = {k: x for k, x in brief.given(brief.method).items() if k != "optimizer"}
        asked = brief.method, list(options.items()), brief.level, brief.scoring, self.look
        return [own, encode([words, self.names, self.first.values["outcome"], *asked])]

    def marks(self, point: Array) -> tuple[Array, Array]:
        estimate, se = (np.asarray(self.first.values[name], float) for name in PARTS[:2])
        data = self.source.data(PILOT)
        arrays = (data._stop, data._time) if isinstance(data, Data) else jax.tree.leaves(data)
        marks = np.append(estimate, [np.nansum(np.abs(np.asarray(x, float))) for x in arrays])
        slack = np.pad(0.05 * np.nan_to_num(se), (0, len(arrays)))
        return marks, slack + 1e-4 * np.abs(np.nan_to_num(marks))

    def replicate(self, index: int) -> Replicate:
        if fault := self.source.fault(index):
            return Replicate.failed(fault)
        data = self.source.data(index)
        facts: dict[str, Any] = {}
        try:
            if self.look is not None:
                data, facts = self.look.of_tables(data)
            found = self._summarised(self._applied(index, data), index)
        except Exception as error:  # whatever it is, the other replicates and methods go on
            found = Replicate.failed(Failure.RAISED, error)
        return found._replace(values=found.values | facts)

    def _applied(self, index: int, data: Any) -> Any:
        brief = self.brief
        if not self.is_model:
            return self.method(data)
        if brief.method == "fit" or isinstance(self.method, TwoStage):
            return fit(self.method, data, progress=False, **brief.given("fit"))
        key = jax.random.fold_in(replicate_key(self.source.key, index), PILOT)
        return sample(key, self.method, data, progress=False, **brief.given("sample"))

    def _summarised(self, result: Any, index: int) -> Replicate:
        if not isinstance(result, Result):
            return _of_frame(result, self.brief.level)
        self.problem = self.problem or result._bound.problem
        frame, facts = _of_result(result, self.brief.level)
        if self.is_model and self.brief.derived is not None:
            with suppress(*[KeyError] * self.brief.several):
                frame = pd.concat([frame, self._derived(result)])
        found = Replicate(list(frame.index), {x: frame[x].to_numpy() for x in PARTS} | facts)
        if (scoring := self.brief.scoring) is None or not result.converged:
            return found
        table = score(result, self.source.data(index, True), scoring.times, scoring.landmark)
        states = table[[x for x in ("from", "state") if x in table]].to_numpy().tolist()
        return found.with_values(
            {
                score_name(measure, own, time): value
                for measure in ("auc", "brier")
                for own, time, value in zip(states, table["time"], table[measure], strict=True)
            }
        )

    def _derived(self, result: Result) -> pd.DataFrame:
        derived: Any = self.brief.derived
        problem, level = result._bound.problem, self.brief.level
        found = derive(result, lambda params: derived(params, problem), level=level, draws=200)
        return found.set_index("quantity")


def true_quantities(source: Source, fitted: Problem, derived: Callable | None) -> dict[str, float]:
    """The derived quantities of the true model, if they apply to it."""
    given, named, vector = source.true_model(fitted)
    if derived is None or vector is None:
        return {}
    # It may read a parameter that only the fitted model has, or a problem where there is none.
    with suppress(KeyError, *(TypeError, AttributeError) * (given is None)):
        params = named.density.layout.unpack(jax.numpy.asarray(vector, named.dtype))
        return {name: float(x) for name, x in flattened(derived(params, given)).items()}
    return {}


def _of_result(result: Result, level: float) -> tuple[pd.DataFrame, dict[str, float]]:
    if isinstance(result, Fit):
        facts = dict(singular=result.singular, log_likelihood=result.log_likelihood, aic=result.aic)
        return result.intervals(level), facts | {"outcome": int(result.status)}
    assert isinstance(result, Posterior)
    draws = pd.DataFrame({name: x.ravel() for name, x in result.draws.items()})
    lower, upper = draws.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
    frame = pd.DataFrame(dict(estimate=draws.mean(), se=draws.std(), lower=lower, upper=upper))
    return frame, {"outcome": Failure.UNMIXED * (not result.converged)}


def _of_frame(frame: Any, level: float) -> Replicate:
    if not isinstance(frame, pd.DataFrame) or "estimate" not in frame:
        raise TypeError(
            "A method must return a fit, or a frame with the column 'estimate' and a row for each "
            f"quantity, not {type(frame).__name__}."
        )
    for name in {"quantity", "parameter"} & set(frame):  # as `jm.derive` gives it
        frame = frame.set_index(name)
    if len(set(names := list(map(str, frame.index)))) < len(names):
        raise ValueError("A method's frame must have one row for each quantity.")
    values = {x: frame.reindex(columns=[x])[x].to_numpy(float, na_value=np.nan) for x in PARTS}
    if "lower" not in frame and "upper" not in frame:
        reach = NormalDist().inv_cdf((1 + level) / 2) * values["se"]
        values |= dict(lower=values["estimate"] - reach, upper=values["estimate"] + reach)
    sound = np.all(frame.get("converged", True)) and np.isfinite(values["estimate"]).any()
    return Replicate(names, values | {"outcome": Failure.NOT_CONVERGED * (not sound)})
