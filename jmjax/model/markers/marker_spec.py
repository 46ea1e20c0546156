"""A marker as its user writes it, before it has met any data."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import numpy as np

from jmjax.model.markers import bounded, counts, families, scaled_errors
from jmjax.model.markers.families import Family, Gaussian
from jmjax.model.markers.marker import has_tails
from jmjax.model.markers.ordinal import Ordinal
from jmjax.model.markers.serial import KINDS
from jmjax.model.options import by_level, choose, expect, set_fields
from jmjax.model.parameters.layout import Real
from jmjax.model.parameters.trees import is_numbers

FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "proportional": scaled_errors.ProportionalErrors(),
    "combined": scaled_errors.CombinedErrors(),
    "student-t": families.StudentT(),
    "bernoulli": families.Bernoulli(),
    "poisson": families.Poisson(),
    "negative-binomial": families.NegativeBinomial(),
    "zero-inflated-poisson": counts.ZeroInflatedPoisson(),
    "zero-inflated-negative-binomial": counts.ZeroInflatedNegativeBinomial(),
    "ordinal": Ordinal(),
    "beta": bounded.Beta(),
    "gamma": bounded.GammaFamily(),
    "two-part": bounded.TwoPart(),
}


OTHER_NAMES = {
    "binomial": "bernoulli", "binary": "bernoulli", "logistic": "bernoulli", "logit": "bernoulli",
    "normal": "gaussian", "t": "student-t", "nb": "negative-binomial",
    "nbinom": "negative-binomial", "negbin": "negative-binomial",
    "zip": "zero-inflated-poisson", "zinb": "zero-inflated-negative-binomial",
    "hurdle": "two-part", "cumulative": "ordinal",
}  # fmt: skip


@dataclass(frozen=True)
class Predictor:
    """A formula for another parameter of a marker's family, such as its `sigma`.

    It is on the log scale for a positive parameter, and on the logit scale for a probability.

    Args:
        formula: the fixed effects, as in "~ year".
        random: the random effects, which are correlated like any others. None gives none.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> marker = jm.Marker("albumin ~ year", predictors={"sigma": jm.Predictor("~ year")})
        >>> round(jm.fit(jm.Model(marker, None), data).params["albumin.sigma:year"], 3)
        -0.007
    """

    formula: str = "~ 1"
    random: str | None = None

    def __post_init__(self) -> None:
        expect("A predictor's formula", self.formula, str, "'~ time'")
        expect("random", self.random, str | None, "'~ 1'")


@dataclass(frozen=True, kw_only=True)
class MarkerSpec:
    covariance: str = "full"
    family: str | Family = "gaussian"
    name: str = cast(str, None)  # None stands for the response, until the marker has been checked
    censoring: str | None = None
    predictors: Mapping[str, Predictor] | None = None

    @property
    def _family(self) -> Family:
        return cast(Family, self.family)

    def _finish(self, response: str) -> None:
        choose("covariance", self.covariance, ("full", "diagonal", "scalar"))
        if isinstance(self.family, str):
            if ours := OTHER_NAMES.get(self.family.lower()):
                raise ValueError(
                    f"family cannot be {self.family!r}. Did you mean {ours!r}?"
                    + " That is for a 0/1 marker. For a count out of several trials, pass "
                    "family=jm.Binomial(trials)." * (ours == "bernoulli")
                )
            choose("family", self.family, FAMILIES)
            set_fields(self, family=FAMILIES[self.family])
        expect("family", self.family, Family, "'poisson' or jm.Poisson()")
        set_fields(self, name=response.strip().strip("`") if self.name is None else str(self.name))
        expect("censoring", self.censoring, str | None, "the name of a column")
        if self.censoring is not None and not has_tails(self._family):
            raise ValueError(
                "censoring= is for a continuous family. One of your own must define log_tail, "
                "unless it covers the whole real line."
            )
        expect("predictors", self.predictors, Mapping | None, "{'sigma': jm.Predictor('~ time')}")
        set_fields(self, predictors=dict(self.predictors) if self.predictors else None)
        own = [name for name, x in self._family.parameters(1.0).items() if is_scalar(x)]
        for name, predictor in (self.predictors or {}).items():
            expect(f"The predictor of {name!r}", predictor, Predictor, "jm.Predictor('~ time')")
            if not own:
                raise ValueError(f"The family of {self.name!r} has no parameter for a predictor.")
            choose("A name in predictors", name, own)

    @property
    def _others(self) -> dict[str, Predictor]:
        """The predictors, under the names that own their parameters."""
        return {f"{self.name}.{name}": each for name, each in (self.predictors or {}).items()}

    @property
    def _is_plain_gaussian(self) -> bool:
        return type(self.family) is Gaussian and not (self.censoring or self.predictors)


def is_scalar(parameter: Any) -> bool:
    start = parameter.start if isinstance(parameter, Real) else parameter
    return is_numbers(start) and np.ndim(start) == 0


@dataclass(frozen=True)
class Marker(MarkerSpec):
    """A marker that follows a (generalised) linear mixed model.

    Args:
        formula: the response and the fixed effects, as in "log(bili) ~ year * drug".
        random: the random effects, as in "~ year". None gives none. For those of a centre too, key
            the formulas by column, as in `{"id": "~ year", "centre": "~ 1"}`.
        covariance: the form of the covariance of this marker's effects: "full", "diagonal" or
            "scalar".
        family: "gaussian", "proportional", "combined", "student-t", "bernoulli", "poisson",
            "negative-binomial", "zero-inflated-poisson", "zero-inflated-negative-binomial",
            "ordinal", "beta", "gamma", "two-part", a `Binomial` or a `Family` of your own.
        name: the marker's name in parameters and links. The default is its response.
        censoring: a column that is -1 where the true measurement is at most the one recorded, 1
            where it is at least that, and otherwise 0 or empty.
        predictors: a `Predictor` for any of the family's other parameters, by name.
        serial: "ou" or "brownian", for measurements that also carry a process that wanders in time.
            Forecasts of the marker use it, and links do not see it.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> marker = jm.Marker("log(bili) ~ year + drug", random="~ year", name="bili")
        >>> jm.fit(jm.Model(marker, None), data).table[["estimate", "se"]].head(3).round(3)
                              estimate     se
        parameter
        bili:Intercept           0.432  0.080
        bili:year                0.177  0.013
        bili:drug[T.placebo]     0.128  0.112
    """

    formula: str
    random: str | Mapping[str, str] | None = "~ 1"
    _: KW_ONLY
    serial: str | None = None

    def __post_init__(self) -> None:
        expect("A marker's formula", self.formula, str, "'y ~ time'")
        expect("random", self.random, str | Mapping | None, "'~ time' or {'centre': '~ 1'}")
        if isinstance(self.random, Mapping):
            set_fields(self, random=by_level(self.random))
        if not self.response or "~" not in self.formula:
            raise ValueError(f"{self.formula!r} needs a response on its left, as in 'y ~ time'.")
        self._finish(self.response)
        if self.serial is not None:
            choose("serial", self.serial, KINDS)
            if not super()._is_plain_gaussian:
                raise ValueError(
                    "serial= is for a Gaussian marker with no censoring or predictors."
                )

    @property
    def _is_plain_gaussian(self) -> bool:
        return super()._is_plain_gaussian and self.serial is None

    @property
    def response(self) -> str:
        return self.formula.partition("~")[0].strip()
