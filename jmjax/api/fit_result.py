"""The result of `fit`, with its tests and criteria."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from jmjax.api import decomposition, diagnosis
from jmjax.api.classification import Classification
from jmjax.api.ratios import Per, ratios_per
from jmjax.api.result import Result
from jmjax.binding.bind import Bound
from jmjax.errors import ConvergenceWarning, few
from jmjax.model.options import listed
from jmjax.numerics.arrays import Array, Key, Numbers
from jmjax.numerics.backend import HOST
from jmjax.numerics.precision import on_host
from jmjax.optimise.estimate import estimate
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Maximum, Status
from jmjax.optimise.weighting import criterion_terms
from jmjax.report import estimates
from jmjax.report.summary import Summary
from jmjax.sampling.jump_draws import JumpErrors
from jmjax.sampling.normal_draws import normal_draws

Contrast: TypeAlias = str | Mapping[str, float]  # a name or a pattern, or weights by name


class ChiSquare(NamedTuple):
    """A chi-squared test."""

    statistic: float
    df: int
    p: float

    def __repr__(self) -> str:
        return f"ChiSquare(statistic={self.statistic:.5g}, df={self.df}, p={self.p:.3g})"

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquare":
        from scipy.special import chdtrc

        return cls(float(statistic), int(df), float(chdtrc(df, statistic)))


class Fit(Result):
    """A model fitted by maximum likelihood. `jm.fit` makes one.

    Attributes:
        model: the model that was fitted.
        params: each parameter's estimate on its natural scale, by name.
        table: `estimate`, `se`, the 95% interval `lower` and `upper`, and `p`.
        covariance: the covariance of the estimates, as a frame.
        log_likelihood: its value at the estimate, without any penalty.
        converged: whether this is a proper maximum, found accurately. If not, see `summary()`.
        singular: whether the effects' covariance is singular at that maximum, as when a variance is
            0. The estimates are sound, and the summary gives the rank.
        status: a `Status`.
        df: the number of free parameters; under a penalty, the effective number.
        integration_error: how far a finer rule over the `effects` or over `time` would move the
            `log_likelihood`, and any of the `estimates` in standard errors.
        aic: Akaike's information criterion. Lower is better. It allows for any sampling weights
            or clusters.
        bic: the Bayesian one. Its sample size is the number of subjects, or of clusters.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit.converged, round(fit.params["event:age"], 3)
        (True, 0.063)
        >>> fit.hazard_ratios().round(2)
                                hazard_ratio  lower  upper     p
        parameter
        event:drug[T.placebo]           1.04   0.73   1.49  0.82
        event:age                       1.07   1.05   1.08  0.00
        event:value(log(bili))          3.88   3.18   4.74  0.00
    """

    def __init__(
        self,
        bound: Bound,
        settings: Settings,
        maximum: Maximum,
        separated: Array | bool = False,
        classes: Classification | None = None,
    ) -> None:
        super().__init__(bound, settings, maximum)
        self._separated = np.broadcast_to(separated, maximum.flat.shape)
        problem, layout = bound.problem, self._layout
        found = estimate(problem, maximum, settings.se)
        self.params = {name: float(value) for name, value in found.params.items()}
        self._vector = np.array(list(self.params.values()))
        self._se = np.array(list(found.se.values()))
        self.table = self.intervals()
        index = estimates.parameter_index(layout.names)
        self.covariance = pd.DataFrame(found.covariance, index, index)
        self.log_likelihood = float(maximum.log_likelihood)
        self._warnings = self._classify(classes)
        if self._classes and self._classes.has_empty_class:
            maximum = self._maximum = maximum._replace(status=np.array(int(Status.FLAT)))
        self.status = Status(int(maximum.status))
        self.converged = self.status is Status.CONVERGED
        self.singular = bool(maximum.singular)
        self.df = float(maximum.degrees)
        cohort, mean = bound.cohort, self._mean_sampling_weight
        deviance, parameters = map(float, criterion_terms(maximum, mean))
        units = cohort.weight or cohort.size if mean is None else cohort.clusters or cohort.size
        self.aic, self.bic = deviance + 2 * parameters, deviance + float(np.log(units)) * parameters
        self._warnings += diagnosis.faults(problem, maximum, self._separated)
        self._warnings += diagnosis.singularity(problem, maximum) + diagnosis.cautions(maximum)

    def __repr__(self) -> str:
        state = "converged" + ", singular" * self.singular if self.converged else "NOT converged"
        how = (
            "two stages"
            if self._settings.two_stages
            else f"log-likelihood {self.log_likelihood:.3f}"
        )
        return f"Fit({len(self.params)} parameters, {how}, {state})"

    @property
    def _mean_sampling_weight(self) -> float | None:
        """None unless the sandwich allows for weights or clusters."""
        cohort = self._bound.cohort
        if self._bound.problem.density.shared:  # weights are then counts
            return 1.0 if self._settings.se == "sandwich" and cohort.clusters else None
        designed = self._settings.se == "sandwich" and (cohort.weight or cohort.clusters)
        return (cohort.weight or cohort.size) / cohort.size if designed else None

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The `table` at another confidence level.

        Args:
            level: the coverage of the intervals.

        Returns:
            A frame like `table`.
        """
        return estimates.wald_table(self._layout, self._vector, self._se, level)

    def hazard_ratios(self, level: float = 0.95, *, per: Per = None) -> pd.DataFrame:
        """The hazard ratio for a step in each covariate and link.

        Args:
            level: the coverage of the intervals.
            per: the step, which is one unit by default. It is a number; or "sd" for one standard
                deviation among those at risk, but 1 for a term that is 0 or 1; or a dict of those
                by name or pattern.

        Returns:
            A frame with each ratio and its interval, and with `per`, the step.
        """
        ratios = ratios_per(self, self.intervals(level), "estimate", per)
        return ratios.assign(p=self.table["p"][ratios.index])

    def _parameter_draws(self, count: int, key: Key) -> Array:
        maximum, rng = self._maximum, np.random.default_rng(np.asarray(jax.random.key_data(key)))
        covariance = maximum.covariance(self._settings.se)
        vectors = normal_draws(maximum.coordinates, maximum.free, covariance, count, rng)
        return vectors if self._jump_errors is None else self._jump_errors.drawn(vectors, rng)

    @property
    def _jump_errors(self) -> JumpErrors | None:
        return JumpErrors.of(self._bound.problem.density.jumps, self._maximum, self._settings.se)

    def _saved(self, data: bool) -> tuple[str, dict[str, Any]]:
        kind, content = super()._saved(data)
        return kind, content | {"separated": self._separated}

    def _posterior_vectors(self) -> Array:
        return self._vector[None]

    @property
    def history(self) -> pd.DataFrame:
        """The parameters and the (penalised) log-likelihood after each step of the optimiser."""
        rows = self._maximum.history[: int(self._maximum.steps) + 1]
        with on_host():
            values = self._maximum.coordinates.natural(rows[:, 1:])
        frame = pd.DataFrame(values, columns=list(self.params)).rename_axis("step")
        return frame.assign(log_likelihood=rows[:, 0])

    @property
    def strengths(self) -> pd.DataFrame:
        """For each penalty that chose its own `strength`: that, and its parameters' effective
        degrees of freedom, `df`."""
        problem, maximum, found = self._bound.problem, self._maximum, {}
        if maximum.strengths is not None:
            penalties, coordinates = problem.penalties, problem.coordinates
            strengths = maximum.strengths * (self._mean_sampling_weight or 1)
            rows = penalties.in_coordinates(coordinates)
            taken = np.diag(penalties.shrinkage(coordinates, maximum.inverse, strengths))
            for name, low, high in penalties.chosen:
                own = rows[low:high].any(0)
                degrees = own.sum() - taken[rows[:, own].any(1)].sum()
                found[name] = maximum.strengths[low], degrees
        return pd.DataFrame(found.values(), pd.Index(found, name="penalty"), ["strength", "df"])

    def decompose(self) -> dict[str, float]:
        """Split AIC and BIC between the markers and the events given the markers.

        The events' model is also fitted alone. `delta_aic`, which is `aic_surv_alone` less
        `aic_surv_given_long`, says how much the markers add to it; likewise for BIC.
        """
        require_likelihoods(self)
        bound = self._bound.with_data("the split of AIC and BIC")
        if self._mean_sampling_weight is not None:
            raise ValueError(
                "The split of AIC and BIC is not defined with sampling weights or clusters."
            )
        bound.problem.density.check_unchanged()
        model, joint, *_ = decomposition.split_parameters(bound)
        alone, settings = decomposition.events_alone(bound, model, joint), Settings()
        with on_host():
            fitted = Fit(alone, settings, settings.solve(alone.problem, HOST))
        warn_unless_converged(self, fitted)
        return self._decompose(fitted)

    def _decompose(self, alone: "Fit") -> dict[str, float]:
        *_, first, second = decomposition.split_parameters(self._bound)
        maximum = self._maximum
        problem = replace(self._bound.problem, coordinates=maximum.coordinates)
        with on_host(problem.dtype):
            settings = replace(self._settings, time_level=int(maximum.time_level))
            marker = decomposition.marker_log_likelihood(
                problem, settings, maximum.free, maximum.inverse
            )
        given = self.log_likelihood - marker, second
        cohort = self._bound.cohort
        return decomposition.statistics(
            cohort.weight or cohort.size, (marker, first), given, (alone.log_likelihood, alone.df)
        )

    def wald_test(
        self, hypotheses: Contrast | Sequence[Contrast], value: Numbers = 0.0
    ) -> ChiSquare:
        """Test several linear hypotheses at once.

        Args:
            hypotheses: a list of names or patterns, each of whose parameters equals `value`, or of
                contrasts such as `{"a:age": 1, "b:age": -1}`. One alone needs no list.
            value: what each equals under the null; a number, or one for each.

        Returns:
            A named tuple of `statistic`, `df` and `p`.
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
        warn_unless_converged(self)
        return ChiSquare.of(np.sum((gaps @ vectors[:, keep]) ** 2 / values[keep]), keep.sum())

    def summary(self) -> Summary:
        """The fit at a glance: print it, or leave it last in a notebook's cell."""
        source = "sandwich" if self._settings.se == "sandwich" else "observed information"
        if self._settings.se == "sandwich" and self._bound.cohort.clusters:
            source += ", by cluster"
        elif self._settings.se == "sandwich" and self._bound.problem.density.shared:
            source += ", by centre"
        state = "Converged" if self.converged else "Not converged"
        lines = [
            f"Log-likelihood: {self.log_likelihood:.3f}   Parameters: {self.df:.4g}   "
            f"AIC: {self.aic:.2f}   BIC: {self.bic:.2f}",
            f"{state} in {int(self._maximum.steps)} steps. Standard errors: {source}. "
            "Intervals: 95%.",
        ]
        ratios = self.hazard_ratios()["hazard_ratio"].rename("exp(est)")
        if self._settings.two_stages:
            lines = [
                f"{state}. Standard errors: {source}, in each stage alone. Intervals: 95%.",
                "The events' model takes each subject's effects as known, so it is biased and its "
                "standard errors are too small. There is no log-likelihood.",
            ]
            return self._summary("Joint model, fitted in two stages", lines, self.table, ratios)
        return self._summary("Joint model, fitted by maximum likelihood", lines, self.table, ratios)

    def _notes(self) -> list[str]:
        lines, source = super()._notes(), list(self._bound.problem.coordinates.source)
        if np.any(zeroed := np.append(self._maximum.zeroed, False)[source]):
            lines.append(
                "Set to 0 by the lasso, so with no standard error: "
                + ", ".join(self.table.index[zeroed])
            )
        if self._bound.cohort.weight and self._settings.se != "sandwich":
            lines.append(
                "The standard errors take the weights for counts of identical subjects. For "
                "sampling weights, fit with se='sandwich'."
            )
        if self._mean_sampling_weight is not None:
            lines.append(
                "AIC and BIC are at weights that average 1, and count each parameter by its design "
                "effect."
            )
        if penalties := listed(self.model.penalty):
            fixed = any(each.strength is not None for each in penalties)
            lines.append(
                "The estimates maximise the log-likelihood less a penalty, of "
                f"{float(self._maximum.penalty):.3f}."
                + " Their intervals do not allow for its bias."
                * fixed
            )
        for name, strength, degrees in self.strengths.itertuples():
            lines.append(
                f"The penalty on {name} chose a strength of {strength:.3g}, which leaves "
                f"{degrees:.2f} degrees of freedom."
            )
        return lines


def require_likelihoods(*results: object) -> None:
    if any(isinstance(each, Fit) and each._settings.two_stages for each in results):
        raise ValueError("A fit in two stages has no likelihood. Compare forecasts with jm.score.")


def warn_unless_converged(*fits: Fit) -> None:
    if not all(each.converged for each in fits):
        message = "This rests on a fit that has not converged; see its summary."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
