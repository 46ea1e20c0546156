"""A marker as its user writes it, before it has met any data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import cast

from jmjax.model.markers import families
from jmjax.model.markers.families import Family, Gaussian
from jmjax.model.options import Listed, choose, expect, listed, set_fields
from jmjax.model.parameters.layout import Parameters, Params
from jmjax.numerics.arrays import PyTree, Scalar

FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "student-t": families.StudentT(),
    "bernoulli": families.Bernoulli(),
    "poisson": families.Poisson(),
    "negative-binomial": families.NegativeBinomial(),
}


OTHER_NAMES = {
    "binomial": "bernoulli", "binary": "bernoulli", "logistic": "bernoulli", "logit": "bernoulli",
    "normal": "gaussian", "t": "student-t", "nb": "negative-binomial",
    "nbinom": "negative-binomial", "negbin": "negative-binomial",
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class MarkerSpec:
    covariance: str = "full"
    family: str | Family = "gaussian"
    name: str = cast(str, None)  # None stands for the response, until the marker has been checked

    @property
    def _family(self) -> Family:
        return cast(Family, self.family)

    def _finish(self, response: str) -> None:
        choose("covariance", self.covariance, ("full", "diagonal", "scalar"))
        if isinstance(self.family, str):
            if ours := OTHER_NAMES.get(self.family.lower()):
                raise ValueError(
                    f"family cannot be {self.family!r}. Did you mean {ours!r}?"
                    + " That is for a 0/1 marker; counts out of several trials are not supported."
                    * (ours == "bernoulli")
                )
            choose("family", self.family, FAMILIES)
            set_fields(self, family=FAMILIES[self.family])
        expect("family", self.family, Family, "'poisson' or jm.Poisson()")
        set_fields(self, name=response.strip().strip("`") if self.name is None else str(self.name))


@dataclass(frozen=True)
class Marker(MarkerSpec):
    """A marker that follows a (generalised) linear mixed model.

    Args:
        formula: the response and the fixed effects, as in "log(bili) ~ year * drug".
        random: the random effects, as in "~ year". None gives none.
        covariance: of this marker's effects: "full", "diagonal" or "scalar".
        family: "gaussian", "student-t", "bernoulli", "poisson", "negative-binomial" or a `Family`.
        name: the marker's name in parameters and links. The default is its response.
    """

    formula: str
    random: str | None = "~ 1"

    def __post_init__(self) -> None:
        expect("A marker's formula", self.formula, str, "'y ~ time'")
        if isinstance(self.random, Mapping | list | tuple):
            raise TypeError(
                f"random must be one formula, like '~ time', not {self.random!r}. Effects belong "
                "to the subject: nested and crossed effects are not supported."
            )
        expect("random", self.random, str | None, "'~ time'")
        if not self.response or "~" not in self.formula:
            raise ValueError(f"{self.formula!r} needs a response on its left, as in 'y ~ time'.")
        self._finish(self.response)

    @property
    def response(self) -> str:
        return self.formula.partition("~")[0].strip()


@dataclass(frozen=True)
class NonlinearMarker(MarkerSpec):
    """A marker whose trajectory is your own JAX function.

    Args:
        response: the column measured, or an expression such as "log(psa + 0.1)".
        trajectory: `trajectory(t, individual)`, the true value at one time.
        parameters: the population parameters, by name, with their starting values.
        random: the names of the random effects. The default is one for each parameter.
        individual: `individual(params, effects, covariates)`, from three dicts to whatever
            `trajectory` takes. The default is a dict that adds each effect to its parameter, on
            the log scale for a `Positive` and the logit scale for a `Probability`. The name of an
            earlier nonlinear marker shares that marker's individual parameters.
        columns: the covariates that `individual` reads.
        kinks: times at which the trajectory is not smooth.
        covariance, family, name: as for `Marker`.
    """

    response: str
    trajectory: Callable[[Scalar, PyTree], Scalar]
    parameters: Parameters = field(default_factory=dict)
    _: KW_ONLY
    random: Listed[str] = None
    individual: Callable[[Params, Params, Params], PyTree] | str | None = None
    columns: Sequence[str] = ()
    kinks: Sequence[float] = ()

    def __post_init__(self) -> None:
        expect("response", self.response, str, "'y'")
        expect("trajectory", self.trajectory, Callable, "lambda t, p: p['a'] + p['b'] * t")
        self._finish(self.response)
        own = self.parameters or self.random or self.columns or self.covariance != "full"
        if isinstance(self.individual, str) and own:
            raise ValueError(
                f"{self.name!r} shares the individual parameters of {self.individual!r}, so give "
                "parameters, random, columns and covariance to that marker."
            )
        random = tuple(self.parameters) if self.random is None else listed(self.random)
        set_fields(self, random=random, columns=listed(self.columns), kinks=listed(self.kinks))
        if self.individual is None:
            for name in random:
                choose("With no individual=, a random effect", name, self.parameters)
            if self.columns:
                raise ValueError("columns are read by individual=; give that function too.")
