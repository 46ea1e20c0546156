"""A model as its user writes it, before it has met any data."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np

from jmjax.errors import suggest
from jmjax.model import families
from jmjax.model.baselines import Baseline, Proportional, Weibull
from jmjax.model.families import Family, Gaussian
from jmjax.model.graph import EVENT, Graph
from jmjax.model.links import NAMED, Link, Trajectory
from jmjax.model.parameters import Parameters
from jmjax.model.penalties import Penalty
from jmjax.model.subject import Subject
from jmjax.numerics.backend import Array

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


def choose(what: str, value: Any, options: Any) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{what} cannot be {value!r}. {suggest(value, options)}")


def listed(value: Any) -> tuple[Any, ...]:
    """None, one thing or a list of things, as a tuple."""
    return () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)


def _expect(what: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        hint = " Add () to make an instance." if isinstance(value, type) else ""
        if what == "events" and isinstance(value, list | tuple):
            hint = " For several, pass a dict by cause or by (from, to), as {1: ..., 2: ...}."
        raise TypeError(f"{what} must be like {example}, not {value!r}.{hint}")


def _set(spec: Any, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(spec, name, value)


@dataclass(frozen=True, kw_only=True)
class _Marker:
    covariance: str = "full"
    family: Any = "gaussian"
    name: Any = None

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
            _set(self, family=FAMILIES[self.family])
        _expect("family", self.family, Family, "'poisson' or jm.Poisson()")
        _set(self, name=response.strip().strip("`") if self.name is None else str(self.name))


@dataclass(frozen=True)
class Marker(_Marker):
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
        _expect("A marker's formula", self.formula, str, "'y ~ time'")
        if isinstance(self.random, Mapping | list | tuple):
            raise TypeError(
                f"random must be one formula, like '~ time', not {self.random!r}. Effects belong "
                "to the subject: nested and crossed effects are not supported."
            )
        _expect("random", self.random, str | None, "'~ time'")
        if not self.response or "~" not in self.formula:
            raise ValueError(f"{self.formula!r} needs a response on its left, as in 'y ~ time'.")
        self._finish(self.response)

    @property
    def response(self) -> str:
        return self.formula.partition("~")[0].strip()


@dataclass(frozen=True)
class NonlinearMarker(_Marker):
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
    trajectory: Callable[[Array, Any], Array]
    parameters: Parameters = field(default_factory=dict)
    _: KW_ONLY
    random: Any = None
    individual: Callable[..., Any] | str | None = None
    columns: Sequence[str] = ()
    kinks: Sequence[float] = ()

    def __post_init__(self) -> None:
        _expect("response", self.response, str, "'y'")
        _expect("trajectory", self.trajectory, Callable, "lambda t, p: p['a'] + p['b'] * t")
        self._finish(self.response)
        own = self.parameters or self.random or self.columns or self.covariance != "full"
        if isinstance(self.individual, str) and own:
            raise ValueError(
                f"{self.name!r} shares the individual parameters of {self.individual!r}, so give "
                "parameters, random, columns and covariance to that marker."
            )
        random = tuple(self.parameters) if self.random is None else listed(self.random)
        _set(self, random=random, columns=listed(self.columns), kinks=listed(self.kinks))
        if self.individual is None:
            for name in random:
                choose("With no individual=, a random effect", name, self.parameters)
            if self.columns:
                raise ValueError("columns are read by individual=; give that function too.")


@dataclass(frozen=True)
class Hazard:
    """Proportional hazards for one transition.

    Args:
        formula: the covariates, as in "~ drug + age". The baseline supplies the intercept.
        baseline: a `Baseline`, or `Proportional` to another transition's.
        link: "value", "slope", "area", "effects", a `Link`, a list of these, or None.
        clock: "forward" runs the baseline on the data's time, "reset" on the time in the state.
        strata: a column, or a list of them. Each combination of levels gets its own baseline.
    """

    formula: str = "~ 1"
    baseline: Baseline | Proportional = field(default_factory=Weibull)
    link: Any = "value"
    _: KW_ONLY
    clock: str = "forward"
    strata: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        _expect("A hazard's formula", self.formula, str, "'~ drug + age'")
        _expect("baseline", self.baseline, Baseline | Proportional, "jm.Weibull()")
        for column in (columns := listed(self.strata)):
            _expect("strata", column, str, "'centre' or ['centre', 'sex']")
        _set(self, strata=columns if len(columns) > 1 else next(iter(columns), None))
        choose("clock", self.clock, ("forward", "reset"))
        for link in listed(self.link):
            if isinstance(link, str):
                choose("link", link, NAMED)
            _expect("link", link, str | Link, "'value' or jm.Slope()")

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple(NAMED[link] if isinstance(link, str) else link for link in listed(self.link))


@dataclass(frozen=True)
class Incidence(Hazard):
    """A generalised odds-rate model for one cause's cumulative incidence F.

    With H(t) the integral of the baseline times exp(covariates and links), F is
    1 - (1 + c H)^(-1/c). So `c=0` gives proportional subdistribution hazards, F = 1 - exp(-H), and
    `c=1` a proportional rate of increase in the odds. The other arguments are those of `Hazard`.
    """

    c: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.c < math.inf or self.clock != "forward":
            raise ValueError("An Incidence needs c of 0 or more, and the forward clock.")


@dataclass(frozen=True)
class Misclassification:
    """The reported cause may be wrong, and the true one is known for a sample of the events.

    Args:
        verified: the events table's column of true causes, empty where there was no check.
        formula: "~ 1" gives constant probabilities. Anything else is a multinomial logit against
            a correct report, in covariates, the time of the event and `last(x)`, the last
            value of a marker's response or of a column of the visits table.
        impossible: (true, reported) pairs that cannot occur.
    """

    verified: str
    formula: str = "~ 1"
    impossible: Sequence[tuple[Hashable, Hashable]] = ()

    def possible(self, causes: Sequence[Hashable]) -> tuple[tuple[bool, ...], ...]:
        pairs = [tuple(pair) if isinstance(pair, list | tuple) else () for pair in self.impossible]
        if any(len(p) != 2 or p[0] == p[1] or not set(p) <= set(causes) for p in pairs):
            raise ValueError(
                f"impossible must list (true, reported) pairs of different causes among "
                f"{list(causes)}, not {self.impossible!r}."
            )
        return tuple(tuple((a, b) not in pairs for b in causes) for a in causes)


class Term(eqx.Module):
    """Subclass this to add to each subject's log density: pass it as `Model(..., extra=)`."""

    def parameters(self) -> Parameters:
        return {}

    @property
    def columns(self) -> Sequence[str]:
        """The columns that the term reads from `subject`."""
        return ()

    def log_density(
        self, params: Mapping[str, Array], markers: Mapping[str, Trajectory], subject: Subject
    ) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define log_density.")


@dataclass(frozen=True, kw_only=True)
class Restrictions:
    """The ways to have fewer parameters, which every kind of model shares."""

    tie: Any = ()
    hold: Mapping[str, float] = field(default_factory=dict)
    penalty: Any = None

    def __post_init__(self) -> None:
        _expect("hold", self.hold, Mapping, "{'event:shape': 1.0}")
        for name, value in self.hold.items():
            if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
                raise ValueError(f"Hold {name!r} at one number, not at {value!r}.")
        _set(self, tie=listed(self.tie), penalty=listed(self.penalty))
        for penalty in self.penalty:
            _expect("penalty", penalty, Penalty, "jm.Ridge('*:age', 1.0)")


@dataclass(frozen=True)
class Model(Restrictions):
    """A joint model.

    Args:
        markers: a marker, a list of them, or None.
        events: a `Hazard`; `{cause: Hazard}`; `{(source, target): Hazard}`;
            `{cause: Incidence}`; or None.
        misclassification: a `Misclassification`, for competing causes.
        correlated_effects: whether different markers' effects are correlated.
        correlated_errors: whether Gaussian markers' errors at one visit are correlated.
        entry: with delayed entry, "conditional" starts the hazard at entry, so the effects
            describe those who enter. "truncated" conditions on survival from time 0 instead.
        carry_forward: columns of the visits table that keep their value until the next visit.
        tie: groups of parameters that are equal: lists of names, or patterns such as "*:age".
        hold: parameters held at a value, by name or pattern.
        penalty: a `Ridge`, `Lasso` or `Smooth`, or a list of them.
        extra: a `Term`, or a list of them.
    """

    markers: Any
    events: Any
    _: KW_ONLY
    misclassification: Misclassification | None = None
    correlated_effects: bool = True
    correlated_errors: bool = False
    entry: str = "conditional"
    carry_forward: Any = ()
    extra: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        _set(self, markers=listed(self.markers), extra=listed(self.extra))
        _set(self, carry_forward=listed(self.carry_forward))
        for marker in self.markers:
            _expect("A marker", marker, _Marker, "jm.Marker('y ~ time')")
        for term in self.extra:
            _expect("extra", term, Term, "an instance of a jm.Term subclass")
        _expect("events", self.events, Hazard | Mapping | None, "jm.Hazard('~ age')")
        names = [marker.name for marker in self.markers]
        if len(set(names)) < len(names):
            raise ValueError(f"The markers {names} need different names. Give one a name=.")
        if not names and not self.hazards:
            raise ValueError("A model needs a marker or a hazard.")
        if self.correlated_errors and sum(type(m.family) is Gaussian for m in self.markers) < 2:
            raise ValueError("correlated_errors needs two or more Gaussian markers.")
        choose("entry", self.entry, ("conditional", "truncated"))
        if self.entry == "truncated" and self.graph.form not in ("single", "competing"):
            raise ValueError(
                "entry='truncated' is defined for one event or competing causes: on other graphs "
                "the path before entry is unknown. Use the default, entry='conditional'."
            )
        for key, hazard in self.hazards.items():
            self._check_hazard(key, hazard, names)
        self._check_causes()

    def _check_causes(self) -> None:
        competing = self.graph.form == "competing" and len(self.hazards) > 1
        kinds = {isinstance(hazard, Incidence) for hazard in self.hazards.values()}
        if True in kinds and (False in kinds or not competing):
            raise ValueError(
                "Incidence models describe all of two or more competing causes together. Give "
                "events as {cause: jm.Incidence(...)} for every cause."
            )
        wrong = self.misclassification
        _expect(
            "misclassification", wrong, Misclassification | None, "jm.Misclassification('true')"
        )
        if wrong is not None and not competing:
            raise ValueError("Misclassification needs two or more competing causes.")
        if wrong is not None:
            wrong.possible(list(self.hazards))

    @property
    def incidence(self) -> bool:
        return any(isinstance(hazard, Incidence) for hazard in self.hazards.values())

    def _check_hazard(self, key: Hashable, hazard: Any, names: list[str]) -> None:
        _expect(f"The hazard for {key!r}", hazard, Hazard, "jm.Hazard('~ age')")
        if self.entry == "truncated" and hazard.clock == "reset":
            raise ValueError("entry='truncated' counts time from 0, so use the forward clock.")
        for link in hazard.links:
            if not names:
                raise ValueError("A model with no marker has nothing to link to. Pass link=None.")
            if link.marker is not None:
                choose("A link's marker", link.marker, names)
        if isinstance(hazard.baseline, Proportional):
            other = self.hazards.get(hazard.baseline.to)
            if other is None or isinstance(other.baseline, Proportional):
                raise ValueError(
                    f"The baseline of {key!r} is proportional to {hazard.baseline.to!r}, which "
                    "must be a transition of the model with a baseline of its own."
                )
            if hazard.clock != other.clock or hazard.strata not in (None, other.strata):
                raise ValueError(
                    f"{key!r} must have the clock and strata of {hazard.baseline.to!r}, whose "
                    "baseline it shares."
                )

    @cached_property
    def hazards(self) -> dict[Hashable, Hazard]:
        return {EVENT: self.events} if isinstance(self.events, Hazard) else dict(self.events or {})

    @cached_property
    def graph(self) -> Graph:
        return Graph.build(list(self.hazards), single=isinstance(self.events, Hazard))


@dataclass(frozen=True)
class Likelihood(Restrictions):
    """A model that is your own log density of one subject.

    Args:
        log_density: `log_density(params, effects, subject)`: the log of the joint density of
            the subject's data and effects, so with the effects' own distribution in it.
        parameters: the parameters by name, with their starting values. `params` has these keys.
        effects: how many effects there are, or their names.
        responses: with `Data`, the measurements to put in `subject.values`.
        columns: with `Data`, the covariates to make available as `subject[name]`.
        states: with `Data`, the labels that `subject.state` and `subject.status` index, as a
            list of causes or of (source, target) pairs. The default is one event.
        tie, hold, penalty: as for `Model`.
    """

    log_density: Callable[[dict[str, Array], Array, Any], Array]
    parameters: Parameters
    effects: Any
    _: KW_ONLY
    responses: Any = ()
    columns: Any = ()
    states: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _expect("log_density", self.log_density, Callable, "log_density(params, effects, subject)")
        _expect("parameters", self.parameters, Mapping, "{'sigma': jm.Positive(1.0)}")
        names = range(self.effects) if isinstance(self.effects, int) else listed(self.effects)
        _set(self, effects=tuple(map(str, names)))
        _set(self, responses=listed(self.responses), columns=listed(self.columns))

    @cached_property
    def graph(self) -> Graph:
        return Graph.build(list(self.states or [EVENT]), single=self.states is None)
