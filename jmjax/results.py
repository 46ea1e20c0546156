"""The result of a maximum-likelihood fit."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmjax import criteria, diagnosis
from jmjax.errors import ConvergenceWarning, few
from jmjax.infer.estimate import estimate
from jmjax.infer.maximize import Maximum, Status
from jmjax.infer.posterior import effect_moments
from jmjax.infer.settings import Settings
from jmjax.integrate.integrators import ladder_for
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.backend import HOST
from jmjax.numerics.precision import on_host
from jmjax.report import tables
from jmjax.report.summary import Section, Summary
from jmjax.tables.bind import Bound


class ChiSquare(NamedTuple):
    """A chi-squared test."""

    statistic: float
    df: int
    p: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquare":
        from scipy.special import chdtrc

        return cls(float(statistic), int(df), float(chdtrc(df, statistic)))


class Fit:
    """A model fitted by maximum likelihood. `jm.fit` makes one.

    Attributes:
        model: the model that was fitted.
        params: each parameter's estimate on its natural scale, by name.
        table: `estimate`, `se`, the 95% interval `lower` and `upper`, and `p`.
        covariance: of the estimates, as a frame.
        log_likelihood: at the estimate, without any penalty.
        converged: whether this is a proper maximum, found accurately. If not, see `summary()`.
        status: a `Status`.
        df: the number of free parameters; under a penalty, the effective number.
        aic, bic: the criteria. BIC's sample size is the number of subjects.
        integration_error: how far a finer rule over the `effects` or over `time` would move the
            `log_likelihood`, and any of the `estimates` in standard errors.
    """

    def __init__(self, bound: Bound, settings: Settings, maximum: Maximum) -> None:
        self._bound, self._settings, self._maximum = bound, settings, maximum
        problem = bound.problem
        self._layout = layout = problem.density.layout
        found = estimate(problem, maximum, settings.se)
        self.model: Model | Likelihood = bound.model
        self.params = {name: float(value) for name, value in found.params.items()}
        self._vector = np.array(list(self.params.values()))
        self._se = np.array(list(found.se.values()))
        self.table = self.intervals()
        index = tables.parameter_index(layout.names)
        self.covariance = pd.DataFrame(found.covariance, index, index)
        self.log_likelihood = float(maximum.log_likelihood)
        self.status = Status(int(maximum.status))
        self.converged = self.status is Status.CONVERGED
        self.df = float(maximum.degrees)
        self.aic = -2 * self.log_likelihood + 2 * self.df
        self.bic = -2 * self.log_likelihood + float(np.log(bound.cohort.size)) * self.df
        self.integration_error = pd.DataFrame(
            np.array([maximum.effects_error, maximum.time_error], float),
            ["effects", "time"],
            ["log_likelihood", "estimates"],
        )
        self._warnings = diagnosis.faults(problem, maximum) + diagnosis.cautions(maximum)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"Fit({len(self.params)} parameters, log-likelihood {self.log_likelihood:.3f}, {state})"
        )

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The `table` at another confidence level."""
        return tables.wald_table(self._layout, self._vector, self._se, level)

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp of each covariate's and link's coefficient, with its interval."""
        table = self.intervals(level)[tables.in_roles(self._layout, "covariate", "link")]
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["estimate", "lower", "upper"]])
        return ratios.rename(columns={"estimate": "hazard_ratio"}).assign(p=table["p"])

    @property
    def history(self) -> pd.DataFrame:
        """The parameters and the (penalised) log-likelihood after each step of the optimiser."""
        rows = self._maximum.history[: int(self._maximum.steps) + 1]
        with on_host():
            values = self._bound.problem.coordinates.natural(rows[:, 1:])
        frame = pd.DataFrame(values, columns=list(self.params)).rename_axis("step")
        return frame.assign(log_likelihood=rows[:, 0])

    @cached_property
    def _effects(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        bound, maximum = self._bound.with_data("each subject's effects"), self._maximum
        with on_host(bound.problem.dtype):
            settings = Settings(time_level=int(maximum.time_level))
            moments = effect_moments(settings.objective(bound.problem, HOST), self._vector)
        mean, sd = (pd.DataFrame(x, bound.index, list(bound.problem.effects)) for x in moments)
        return mean, sd

    @property
    def effects(self) -> pd.DataFrame:
        """Each subject's effects: their posterior means, at the estimate."""
        return self._effects[0]

    @property
    def effects_sd(self) -> pd.DataFrame:
        """The posterior standard deviations of `effects`."""
        return self._effects[1]

    @property
    def knots(self) -> dict[str, list[float]]:
        """Each transition's cuts, or its spline's knots with the boundary first and last."""
        return self._bound.knots

    def decompose(self) -> dict[str, float]:
        """Split AIC and BIC between the markers and the events given the markers.

        The events' model is also fitted alone. `delta_aic`, which is `aic_surv_alone` less
        `aic_surv_given_long`, says how much the markers add to it; likewise for BIC.
        """
        bound = self._bound.with_data("the split of AIC and BIC")
        model, joint, *_ = criteria.split_parameters(bound)
        alone, settings = criteria.events_alone(bound, model, joint), Settings()
        with on_host():
            fitted = Fit(alone, settings, settings.solve(alone.problem, HOST))
        _warn_unless_converged(self, fitted)
        return self._decompose(fitted)

    def _decompose(self, alone: "Fit") -> dict[str, float]:
        *_, first, second = criteria.split_parameters(self._bound)
        problem, maximum = self._bound.problem, self._maximum
        with on_host(problem.dtype):
            settings = replace(self._settings, time_level=int(maximum.time_level))
            marker = criteria.marker_log_likelihood(
                problem, settings, maximum.free, maximum.inverse
            )
        given = self.log_likelihood - marker, second
        return criteria.statistics(
            self._bound.cohort.size, (marker, first), given, (alone.log_likelihood, alone.df)
        )

    def wald_test(self, hypotheses: Any, value: Any = 0.0) -> ChiSquare:
        """Test several linear hypotheses at once.

        Args:
            hypotheses: a list of names or patterns, each of whose parameters equals `value`, or
                of contrasts such as `{"a:age": 1, "b:age": -1}`. One alone needs no list.
            value: what each equals under the null; a number, or one for each.
        """
        unit, rows = np.eye(len(self.params)), []
        for each in [hypotheses] if isinstance(hypotheses, str | Mapping) else hypotheses:
            if isinstance(each, Mapping):
                rows.append(sum(w * unit[self._layout.position(name)] for name, w in each.items()))
            else:
                rows += list(unit[self._layout.match(each)])
        if not rows:
            raise ValueError("Name at least one parameter to test.")
        used = np.any(rows, 0)
        contrasts = np.array(rows)[:, used]
        spread = contrasts @ self.covariance.to_numpy()[used][:, used] @ contrasts.T
        scale = np.sqrt(np.abs(np.diag(spread)))
        if not np.all(scale > 1e-7 * (np.abs(contrasts) @ self._se[used])):
            raise ValueError(
                f"A hypothesis on {few(self.table.index[used])} has no standard error: it is fixed "
                "by a hold, a tie or the lasso, or the likelihood is flat in it."
            )
        gaps = (contrasts @ self._vector[used] - value) / scale
        values, vectors = np.linalg.eigh(spread / np.outer(scale, scale))
        keep = values > 1e-10  # tied parameters repeat a hypothesis
        _warn_unless_converged(self)
        return ChiSquare.of(np.sum((gaps @ vectors[:, keep]) ** 2 / values[keep]), keep.sum())

    def summary(self) -> Summary:
        """The fit at a glance: print it, or leave it last in a notebook's cell."""
        cohort, maximum = self._bound.cohort, self._maximum
        lines = tables.data_lines(cohort.size, cohort.measurements, cohort.transitions)
        lines.append(
            f"Log-likelihood: {self.log_likelihood:.3f}   Parameters: {self.df:.4g}   "
            f"AIC: {self.aic:.2f}   BIC: {self.bic:.2f}"
        )
        source = "sandwich" if self._settings.se == "sandwich" else "observed information"
        state = "Converged" if self.converged else "Not converged"
        lines.append(
            f"{state} in {int(maximum.steps)} steps. Standard errors: {source}. Intervals: 95%."
        )
        sections = [Section("Joint model, fitted by maximum likelihood", lines=lines)]
        if self._warnings:
            title = "CAUTION" if self.converged else "NOT CONVERGED"
            sections.insert(0, Section(title, lines=self._warnings, alarm=True))
        ratios = self.hazard_ratios()["hazard_ratio"].rename("exp(estimate)")
        sections += tables.parameter_sections(self._layout, self.table, ratios)
        sections.append(Section("Integration", lines=self._integration_lines()))
        return Summary.of(sections + tables.note_sections(cohort.notes, self._restriction_lines()))

    def _integration_lines(self) -> list[str]:
        problem, levels = self._bound.problem, self._maximum.levels
        labels = ladder_for(self._settings.integrator, len(problem.effects), problem.dtype).labels
        low, high = labels[levels.min()], labels[levels.max()]
        rule = (
            high
            if low == high
            else f"{low.split()[0]} to {high}"
            if high[0].isdigit()
            else f"{low}, up to {high}"
        )
        errors = self.integration_error.sum(skipna=False)
        return [
            f"Rule: {rule}. Measured error: {errors['log_likelihood']:.1g} in the log-likelihood, "
            f"{errors['estimates']:.1g} standard errors in the estimates."
        ]

    def _restriction_lines(self) -> list[str]:
        names, source = (
            np.array(self._layout.names),
            np.array(self._bound.problem.coordinates.source),
        )
        lines = []
        if np.any(source < 0):
            lines.append("Held, so with no standard error: " + ", ".join(names[source < 0]))
        for k in np.flatnonzero(np.bincount(source[source >= 0]) > 1):
            lines.append("Tied: " + " = ".join(names[source == k]))
        if np.any(zeroed := np.append(self._maximum.zeroed, False)[source]):
            lines.append(
                "Set to 0 by the lasso, so with no standard error: " + ", ".join(names[zeroed])
            )
        if self.model.penalty:
            lines.append(
                f"The estimates maximise the log-likelihood less a penalty, of "
                f"{float(self._maximum.penalty):.3f}. Their intervals do not allow for its bias."
            )
        return lines


def _warn_unless_converged(*fits: Fit) -> None:
    if not all(each.converged for each in fits):
        message = "This rests on a fit that has not converged; see its summary."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def likelihood_ratio_test(first: Fit, second: Fit) -> ChiSquare:
    """Compare two nested fits of the same data, given in either order.

    If they differ by a variance, 0 is on its boundary and the p value is too large.
    """
    small, large = sorted((first, second), key=lambda each: each.df)
    if small._bound.cohort.fingerprint != large._bound.cohort.fingerprint:
        raise ValueError(
            "These fits are of different subjects, responses or events, so their likelihoods "
            "cannot be compared. Fit both to the same rows."
        )
    if small.model.penalty or large.model.penalty:
        raise ValueError(
            "The test does not hold under a penalty. Compare AIC, or refit without it."
        )
    gain = large.log_likelihood - small.log_likelihood
    if small.df == large.df or gain < -0.05:
        raise ValueError(
            "These fits are not nested: the one with more parameters must fit at least as well. "
            "Compare their AIC instead."
        )
    _warn_unless_converged(small, large)
    return ChiSquare.of(max(2 * gain, 0), round(large.df - small.df))
