"""The result of a maximum-likelihood fit."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jmjax import criteria, diagnosis
from jmjax.errors import ConvergenceWarning, few
from jmjax.infer.estimate import estimate
from jmjax.infer.maximize import Maximum, Status
from jmjax.infer.settings import Settings
from jmjax.numerics.backend import HOST, Array
from jmjax.numerics.linalg import symmetric_root
from jmjax.numerics.precision import on_host
from jmjax.report import tables
from jmjax.report.named import ByName
from jmjax.report.summary import Summary
from jmjax.results import Result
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


class Fit(Result):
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

    def __init__(
        self, bound: Bound, settings: Settings, maximum: Maximum, separated: Array = False
    ) -> None:
        super().__init__(bound, settings, maximum)
        self._separated = np.broadcast_to(separated, maximum.flat.shape)
        problem, layout = bound.problem, self._layout
        found = estimate(problem, maximum, settings.se)
        self.params = ByName({name: float(value) for name, value in found.params.items()})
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
        self._warnings = diagnosis.faults(problem, maximum, self._separated)
        self._warnings += diagnosis.cautions(maximum)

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
        ratios = tables.hazard_ratios(self._layout, self.intervals(level), "estimate")
        return ratios.assign(p=self.table["p"][ratios.index])

    def _parameter_draws(self, count: int, key: Array) -> Array:
        """From the estimate's normal approximation, in opposite pairs."""
        maximum, coordinates = self._maximum, self._bound.problem.coordinates
        root = symmetric_root(maximum.covariance(self._settings.se))
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        noise = rng.normal(size=(-(-count // 2), len(root)))
        noise = np.stack([noise, -noise], 1).reshape(-1, len(root))[:count]
        return coordinates.natural(maximum.free + noise @ root.T)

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
            values = self._bound.problem.coordinates.natural(rows[:, 1:])
        frame = pd.DataFrame(values, columns=list(self.params)).rename_axis("step")
        return frame.assign(log_likelihood=rows[:, 0])

    def decompose(self) -> dict[str, float]:
        """Split AIC and BIC between the markers and the events given the markers.

        The events' model is also fitted alone. `delta_aic`, which is `aic_surv_alone` less
        `aic_surv_given_long`, says how much the markers add to it; likewise for BIC.
        """
        bound = self._bound.with_data("the split of AIC and BIC")
        bound.problem.density.check_unchanged()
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
        source = "sandwich" if self._settings.se == "sandwich" else "observed information"
        state = "Converged" if self.converged else "Not converged"
        lines = [
            f"Log-likelihood: {self.log_likelihood:.3f}   Parameters: {self.df:.4g}   "
            f"AIC: {self.aic:.2f}   BIC: {self.bic:.2f}",
            f"{state} in {int(self._maximum.steps)} steps. Standard errors: {source}. "
            "Intervals: 95%.",
        ]
        ratios = self.hazard_ratios()["hazard_ratio"].rename("exp(est)")
        return self._summary("Joint model, fitted by maximum likelihood", lines, self.table, ratios)

    def _notes(self) -> list[str]:
        lines, source = super()._notes(), list(self._bound.problem.coordinates.source)
        if np.any(zeroed := np.append(self._maximum.zeroed, False)[source]):
            lines.append(
                "Set to 0 by the lasso, so with no standard error: "
                + ", ".join(self.table.index[zeroed])
            )
        if self.model.penalty:
            lines.append(
                "The estimates maximise the log-likelihood less a penalty, of "
                f"{float(self._maximum.penalty):.3f}. Their intervals do not allow for its bias."
            )
        return lines


def _warn_unless_converged(*fits: Fit) -> None:
    if not all(each.converged for each in fits):
        message = "This rests on a fit that has not converged; see its summary."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def likelihood_ratio_test(first: Fit, second: Fit) -> ChiSquare:
    """Compare two nested fits of the same data, given in either order.

    The result has `statistic`, `df` and `p`. If the fits differ by a variance, 0 is on its
    boundary and the p value is too large.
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
    # A constant hazard is a case of every baseline, under whatever name.
    lost = [n for n in small.params if n not in large.params and not n.endswith(":Intercept")]
    lost += [
        f"the knots of {owner}"
        for owner, knots in small.knots.items()
        if not all(np.isclose(knot, large.knots.get(owner, [])).any() for knot in knots)
    ]
    if lost:
        warnings.warn(
            f"These fits may not be nested: the larger lacks {few(lost)}. Unless it can "
            "reproduce the smaller all the same, the p value is wrong; compare their AIC instead.",
            stacklevel=2,
        )
    _warn_unless_converged(small, large)
    return ChiSquare.of(max(2 * gain, 0), round(large.df - small.df))
