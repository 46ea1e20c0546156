"""The check of proportional hazards."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from jmjax.api.fit_result import ChiSquare, Fit, require_likelihoods
from jmjax.api.influence import as_fitted
from jmjax.assess.drift import Chosen, Local
from jmjax.binding.drifting import LEVEL, drift_name, with_drifts
from jmjax.binding.windows import dated_events
from jmjax.errors import ConvergenceWarning, few
from jmjax.model import expression
from jmjax.model.events.timegrid import FINEST_TIME
from jmjax.model.expression import Tree
from jmjax.model.options import choose
from jmjax.numerics.arrays import Array, Times
from jmjax.numerics.backend import HOST
from jmjax.report import estimates
from jmjax.report.progress import working

KNOTS = (0.05, 0.35, 0.65, 0.95)  # of a natural spline, as quantiles of the event times


def proportionality_check(fit: Fit, *, transform: str = "identity") -> pd.DataFrame:
    """A score test of whether each hazard's coefficients and links change with time.

    It needs no further fit. The baseline may change with time too, so the tests do not depend on
    how the covariates are centred. They allow for any weights and clusters.

    Args:
        fit: from `fit`, or from `load` with its data.
        transform: the change is linear in the data's time ("identity"), in its "log", or in a
            "spline" with 3 degrees of freedom.

    Returns:
        A frame with `statistic`, `df` and `p` for each coefficient, and then for "all" at once. A
        change that the model already has is left out of `df`. If the likelihood does not curve
        down along a change, its test is `nan`, and a `ConvergenceWarning` says so.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.proportionality_check(fit).round(1)
                                statistic  df    p
        parameter
        event:drug[T.placebo]         1.0   1  0.3
        event:age                     2.9   1  0.1
        event:value(log(bili))        9.1   1  0.0
        all                          10.6   3  0.0
    """
    with working("Checking proportionality"):
        drifts = Drifts(fit, transform)
        tested = {name: drifts.of(name) for name in drifts.coefficients}
        tested["all"] = np.any(list(tested.values()), 0)
        rows = [ChiSquare.of(*drifts.local.test(own, drifts.others)) for own in tested.values()]
    found = pd.DataFrame(rows, estimates.parameter_index(list(tested)))
    if untested := found.index[found["statistic"].isna() & (found["df"] > 0)].tolist():
        warnings.warn(
            f"There is no score test for {few(untested)}, as the likelihood does not curve down "
            "along that change with time. Fit a model that has the change, and compare the two.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return found


class Drifts:
    """A fit's likelihood, in a model whose coefficients may all drift."""

    def __init__(self, fit: Fit, transform: str) -> None:
        choose("transform", transform, ("identity", "log", "spline"))
        old, settings = as_fitted(fit, "a check of proportionality")
        require_likelihoods(fit)
        ratios, records, maximum = fit.hazard_ratios().index, fit._bound.records, fit._maximum
        sources = dict(zip(old.names, old.coordinates.source, strict=True))
        self.coefficients = [name for name in ratios if sources[name] >= 0]
        if not self.coefficients or records is None or old._has_network:
            raise ValueError(
                "The check needs a jm.Hazard with a free coefficient, and no penalised network."
            )
        rows, _, times = dated_events(records)
        weights = records.data._weights[records.spells.subject[rows]]
        if transform == "log" and np.min(records.spells.start) < 0:
            raise ValueError("transform='log' needs times that are not negative.")
        self.span = np.quantile(times, [0.02, 0.98], weights=weights, method="inverted_cdf")
        self.shapes, self.params = _shapes(transform, times, weights), fit.params
        self.problem = wide = with_drifts(fit._bound, maximum, self.shapes)
        level = max(settings.time_level + 1, 3 * wide.density.has_varying_windows)
        objective = replace(settings, time_level=min(level, FINEST_TIME)).objective(wide, HOST)
        levels = objective.finer(maximum.levels)
        robust = settings.se == "sandwich"
        self.local = Local.at(objective, wide.initial, levels, robust)
        self.others = np.array([LEVEL in wide.names[k] for k in wide.coordinates.leaders])
        self.others[: old.coordinates.size] = ~(maximum.boundary | maximum.flat)

    def _coordinate(self, name: str) -> int:
        return self.problem.coordinates.source[self.problem.density.layout.position(name)]

    def _coordinates(self, name: str) -> list[int]:
        return [self._coordinate(drift_name(name, j)) for j in range(len(self.shapes))]

    def of(self, name: str) -> Chosen:
        return np.isin(np.arange(len(self.others)), self._coordinates(name))

    def curve(self, name: str, times: Times) -> pd.DataFrame:
        """A coefficient at some times, after one Newton step towards its drift."""
        weights = np.zeros((len(times), len(self.others)))
        weights[:, self._coordinate(name)] = 1
        weights[:, self._coordinates(name)] = np.transpose([_at(x, times) for x in self.shapes])
        move, se = self.local.one_step(self.others | self.of(name), weights)
        lower, upper = estimates.limits(estimate := self.params[name] + move, se, 0.95, "identity")
        return pd.DataFrame(dict(time=times, estimate=estimate, lower=lower, upper=upper))


def _at(shape: Tree, times: Times) -> Array:
    return expression.evaluate(shape, times, {}, (), np, False)[0]


def _shapes(transform: str, times: Times, weights: Array) -> list[Tree]:
    """Functions of time, each with a mean of 0 and an SD of 1 among the events."""

    def number(x: float) -> Tree:
        return "number", float(x)

    def cubed(knot: float, factor: float) -> Tree:
        past = "maximum", ("-", ("time",), number(knot)), number(0)
        return "*", ("**", past, number(3)), number(factor)

    shapes: list[Tree] = [("log", ("time",)) if transform == "log" else ("time",)]
    knots = np.unique(np.quantile(times, KNOTS, weights=weights, method="inverted_cdf"))
    for knot in knots[:-2] if transform == "spline" else ():
        share = (knots[-1] - knot) / (knots[-1] - knots[-2])
        shapes.append(
            ("+", ("+", cubed(knot, 1), cubed(knots[-2], -share)), cubed(knots[-1], share - 1))
        )
    found = []
    for shape in shapes:
        mean = np.average(values := _at(shape, times), weights=weights)
        spread = np.sqrt(np.average((values - mean) ** 2, weights=weights)) or 1.0
        found.append(("/", ("-", shape, number(mean)), number(spread)))
    return found
