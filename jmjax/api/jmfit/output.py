"""The macro's five tables, and its report."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from jmjax.api.fit_result import Fit
from jmjax.report.estimates import in_roles
from jmjax.report.files import atomic, check_writable
from jmjax.report.rtf import as_rtf
from jmjax.report.summary import Section, Summary, as_html

CAUTION = "CAUTION: Longitudinal measures are observed after the survival time."
STATISTICS = {
    "log_likelihood": "Log likelihood",
    "aic": "AIC",
    "aic_long": "AIC(Long)",
    "aic_surv_given_long": "AIC(Surv|Long)",
    "aic_surv_alone": "AIC(Surv alone)",
    "delta_aic": "ΔAIC",
}
STATISTICS |= {k.replace("aic", "bic"): v.replace("AIC", "BIC") for k, v in STATISTICS.items()}


def t_table(fit: Fit) -> pd.DataFrame:
    """As PROC NLMIXED has it: t intervals on the natural scale, with the subjects less the effects
    as the degrees of freedom, and the gradient of minus the log-likelihood."""
    from scipy.special import stdtr, stdtrit

    problem, table = fit._bound.problem, fit.table[["estimate", "se"]]
    df = max(fit._bound.cohort.size - len(problem.effects), 1)
    t, reach = table["estimate"] / table["se"], stdtrit(df, 0.975) * table["se"]
    _, jacobian = fit._maximum.coordinates.linearise(fit._maximum.free)
    return table.assign(
        df=df,
        t=t,
        p=2 * stdtr(df, -np.abs(t)),
        lower=table["estimate"] - reach,
        upper=table["estimate"] + reach,
        gradient=-np.linalg.lstsq(jacobian.T, fit._maximum.gradient)[0],
    )


@dataclass(frozen=True, eq=False, repr=False)
class JMFit:
    """The result of `jm.jmfit`: its fits, its statistics and the macro's report.

    Attributes:
        fit: the joint fit; for TVC or two stages, the fit of the survival model.
        first_stage: for two stages, the fit of the mixed model; otherwise None.
        survival_alone: the fit with no marker.
        statistics: the log-likelihood, and the split of AIC and BIC.
        cuts: the baseline's cuts, after ties are merged.
        initial: the starting values that were used, to edit and pass back as `initial=`.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> long, surv = visits[["id", "albumin", "year"]], patients[["id", "years", "died", "age"]]
        >>> result = jm.jmfit(long, surv, "SPM2L", npieces=3)
        >>> result.write("report.rtf")
        >>> result.converged, len(result.tables)
        (True, 5)
    """

    fit: Fit
    first_stage: Fit | None
    survival_alone: Fit
    statistics: dict[str, float]
    cuts: list[float]
    initial: dict[str, float]
    _title: str
    _counts: dict[str, int]
    _notes: list[str]

    @property
    def converged(self) -> bool:
        return all(each.converged for each in self._fits)

    @property
    def _fits(self) -> list[Fit]:
        return [each for each in (self.fit, self.first_stage, self.survival_alone) if each]

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The macro's five tables, by their titles."""
        parts = []
        for each in (self.first_stage, self.fit) if self.first_stage else (self.fit,):
            covariance = in_roles(each._layout, "effects") | each.table.index.str.endswith(":sigma")
            part = np.select(
                [covariance, in_roles(each._layout, "marker")],
                ["Covariance", "Longitudinal"],
                "Survival",
            )
            parts.append(t_table(each).assign(part=part))
        estimates = pd.concat(parts).sort_values("part", kind="stable")
        survival = estimates[estimates["part"] == "Survival"]
        names = survival.index.str.removeprefix("event:")
        labels = [f"λ{int(n[9:-1]) + 1}" if n.startswith("baseline[") else f"HR {n}" for n in names]
        with np.errstate(over="ignore"):
            ratios = np.exp(survival[["estimate", "lower", "upper"]]).set_axis(
                pd.Index(labels, name="parameter")
            )
        statistics = {STATISTICS[name]: value for name, value in self.statistics.items()}
        return {
            "Number of Subjects": pd.Series(self._counts).to_frame("count"),
            "Fit Statistics": pd.Series(statistics).to_frame("value"),
            "Survival Parameter Estimates (Survival Alone)": t_table(self.survival_alone),
            "Parameter Estimates": estimates,
            "Hazard Ratios & λ Estimates": ratios,
        }

    def summary(self) -> Summary:
        """The report: print it, or leave it last in a notebook's cell."""
        cuts = ", ".join(f"{cut:.5g}" for cut in self.cuts) or "none"
        sections = [Section(self._title, lines=[f"Cuts of the baseline: {cuts}"])]
        if faults := [line for each in self._fits for line in each._warnings]:
            title = "CAUTION" if self.converged else "NOT CONVERGED"
            sections.insert(0, Section(title, lines=faults, alarm=True))
        for title, table in self.tables.items():
            if "part" not in table:
                sections.append(Section(title, table.rename_axis(None)))
                continue
            for part, rows in table.groupby("part"):
                stage = (" (Stage II)" if part == "Survival" else " (Stage I)") * bool(
                    self.first_stage
                )
                sections.append(
                    Section(f"{part} {title}{stage}", rows.drop(columns="part").rename_axis(None))
                )
        return Summary.of(sections + [Section("Notes", lines=self._notes)] * bool(self._notes))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the report as RTF, HTML or text, as the name ends in .rtf, .html or .txt."""
        summary = self.summary()
        page = '<!doctype html>\n<meta charset="utf-8">\n<title>JMFit</title>\n'
        forms = {
            ".rtf": as_rtf(summary.sections),
            ".html": page + as_html(summary.sections),
            ".txt": summary + "\n",
        }
        with atomic(check_output(path)) as file:
            file.write(forms[Path(path).suffix.lower()].encode())

    def __repr__(self) -> str:
        return f"JMFit({self._title}: ΔAIC {self.statistics['delta_aic']:.2f})"


def check_output(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in (".rtf", ".html", ".txt"):
        raise ValueError(f"The report's name must end in .rtf, .html or .txt, not {str(path)!r}.")
    check_writable(path)
    return Path(path)
