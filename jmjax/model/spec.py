"""A model as its user writes it, before it has met any data."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jmjax.model.classes import Classes
from jmjax.model.events.baselines import Cox, Proportional
from jmjax.model.events.event_spec import Hazard, Incidence, Misclassification
from jmjax.model.events.graph import EVENT, Graph
from jmjax.model.events.intensity import Intensity
from jmjax.model.events.links import Link
from jmjax.model.extra import Term
from jmjax.model.markers.curve_spec import AnyMarker, NonlinearMarker, OdeMarker
from jmjax.model.markers.families import Gaussian
from jmjax.model.markers.marker_spec import Marker, MarkerSpec
from jmjax.model.options import Listed, Names, choose, expect, listed, set_fields
from jmjax.model.parameters.layout import Parameters
from jmjax.model.parameters.penalties import Penalty
from jmjax.numerics.arrays import PyTree, Scalar

MOST_COMBINATIONS = 256  # of the values of discrete latent variables


@dataclass(frozen=True, kw_only=True)
class Restrictions:
    """The ways to have fewer parameters, which every kind of model shares."""

    tie: Listed[Names] = ()
    hold: Mapping[str, PyTree] = field(default_factory=dict)
    penalty: Listed[Penalty] = None

    def __post_init__(self) -> None:
        expect("hold", self.hold, Mapping, "{'event:shape': 1.0}")
        for name, value in self.hold.items():
            expect("A name in hold", name, str | tuple, "'event:shape'")
            if not any(map(eqx.is_array_like, jax.tree.leaves(value))):
                raise ValueError(f"Hold {name!r} at one number, not at {value!r}.")
        set_fields(self, tie=listed(self.tie), penalty=listed(self.penalty))
        for penalty in listed(self.penalty):
            expect("penalty", penalty, Penalty, "jm.Ridge('*:age', 1.0)")


@dataclass(frozen=True)
class Model(Restrictions):
    """A joint model: some markers, some events, and how they are tied together.

    Args:
        markers: a `Marker`, a `NonlinearMarker` or an `OdeMarker`; a list of them; or None.
        events: a `Hazard` for one event; `{cause: Hazard}` for competing causes; `{(source,
            target): Hazard}` for a state graph; `{cause: Incidence}` for cumulative incidences; or
            None. An `Intensity` may stand for any `Hazard`.
        tie: groups of parameters that are equal: lists of names, or patterns such as "*:age".
        hold: parameters held at a value, by name or pattern.
        penalty: a `Ridge`, `Lasso` or `Smooth`, or a list of them.
        misclassification: a `Misclassification`, for competing causes.
        correlated_effects: whether different markers' effects are correlated. Or groups of markers'
            names, as in `[["a", "b"], ["c", "d"]]`: only markers in one group are correlated.
        correlated_errors: whether Gaussian markers' errors at one visit are correlated.
        entry: with delayed entry, "conditional" starts the hazard at entry, so the effects describe
            those who enter. "truncated" conditions on survival from time 0 instead.
        carry_forward: columns of the visits table that keep their value until the next visit.
        extra: a `Term`, or a list of them.
        classes: a `Classes`, for latent classes of subjects.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> columns = dict(id="id", time="year", stop="years", status="status", censored="alive")
        >>> data = jm.Data(visits, patients, **columns)
        >>> causes = {"dead": jm.Hazard("~ age"), "transplanted": jm.Hazard("~ age")}
        >>> model = jm.Model(jm.Marker("log(bili) ~ year", "~ year"), causes, tie="*:shape")
        >>> jm.fit(model, data).hazard_ratios().round(2)
                                       hazard_ratio  lower  upper    p
        parameter
        dead:age                               1.07   1.05   1.08  0.0
        dead:value(log(bili))                  3.89   3.19   4.75  0.0
        transplanted:age                       0.93   0.88   0.97  0.0
        transplanted:value(log(bili))          3.04   2.08   4.43  0.0
    """

    markers: Listed[Marker | NonlinearMarker | OdeMarker]
    events: Hazard | Intensity | Mapping[Any, Hazard | Intensity] | None
    _: KW_ONLY
    misclassification: Misclassification | None = None
    correlated_effects: bool | Sequence[Names] = True
    correlated_errors: bool = False
    entry: str = "conditional"
    carry_forward: Listed[str] = ()
    extra: Listed[Term] = ()
    classes: Classes | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, markers=listed(self.markers), extra=listed(self.extra))
        set_fields(self, carry_forward=listed(self.carry_forward))
        for marker in self._markers:
            expect("A marker", marker, MarkerSpec, "jm.Marker('y ~ time')")
        for term in listed(self.extra):
            expect("extra", term, Term, "an instance of a jm.Term subclass")
        expect("events", self.events, Hazard | Intensity | Mapping | None, "jm.Hazard('~ age')")
        expect("classes", self.classes, Classes | None, "jm.Classes(2, vary=['y:year'])")
        names = [marker.name for marker in self._markers]
        if len(self._owners) < sum(1 + len(marker._others) for marker in self._markers):
            raise ValueError(f"The markers {names} need different names. Give one a name=.")
        if not names and not self.hazards:
            raise ValueError("A model needs a marker or a hazard.")
        plain = [m._is_plain_gaussian for m in self._markers if type(m.family) is Gaussian]
        if self.correlated_errors and (len(plain) < 2 or not all(plain)):
            raise ValueError(
                "correlated_errors needs two or more Gaussian markers, none of them with "
                "censoring, predictors or a serial process."
            )
        if isinstance(self.correlated_effects, str | list | tuple | set):
            set_fields(self, correlated_effects=self._groups(names))
        choose("entry", self.entry, ("conditional", "truncated"))
        if self.entry == "truncated" and self.graph.form not in ("single", "competing"):
            raise ValueError(
                "entry='truncated' is defined for one event or competing causes: on other graphs "
                "the path before entry is unknown. Use the default, entry='conditional'."
            )
        for key, hazard in self.hazards.items():
            self._check_hazard(key, hazard, names)
        self._check_causes()
        self._check_cox()

    def _groups(self, names: list[str]) -> tuple[tuple[str, ...], ...]:
        given: Any = self.correlated_effects
        given = [given] if all(isinstance(each, str) for each in given) else given
        groups = tuple(listed(sorted(x) if isinstance(x, set) else x) for x in given if len(x))
        members = [name for group in groups for name in group]
        borrowing = (m for m in self._markers if isinstance(getattr(m, "individual", None), str))
        for name in members:
            choose("A marker in correlated_effects", name, names)
        if repeated := [name for name in names if members.count(name) > 1]:
            raise ValueError(
                f"correlated_effects has {repeated[0]!r} more than once. Groups cannot overlap: "
                "join them, and use hold= to set any covariance within them to 0."
            )
        if shared := [marker.name for marker in borrowing if marker.name in members]:
            raise ValueError(
                f"{shared[0]!r} has another marker's effects. Name that one in correlated_effects."
            )
        if len(groups) == 1 == len(members):
            raise ValueError(
                f"correlated_effects names only {members[0]!r}. A group needs two or more markers; "
                "for no correlation between markers, pass False."
            )
        return groups

    def _group_of(self, marker: str) -> Hashable:
        """The same for markers whose effects are correlated."""
        if isinstance(groups := self.correlated_effects, tuple):
            return next((group for group in groups if marker in group), marker)
        return True if groups else marker

    def _check_causes(self) -> None:
        competing = self.graph.form == "competing" and len(self.hazards) > 1
        kinds = {isinstance(hazard, Incidence) for hazard in self.hazards.values()}
        if True in kinds and (False in kinds or not competing):
            raise ValueError(
                "Incidence models describe all of two or more competing causes together. Give "
                "events as {cause: jm.Incidence(...)} for every cause."
            )
        wrong = self.misclassification
        expect("misclassification", wrong, Misclassification | None, "jm.Misclassification('true')")
        if wrong is not None and not competing:
            raise ValueError("Misclassification needs two or more competing causes.")
        if wrong is not None:
            wrong.possible(list(self.hazards))

    def _check_cox(self) -> None:
        rivals = {
            "jm.Incidence": self.incidence,
            "misclassification=": self.misclassification,
            "latent classes": self.classes,
        }
        if self._has_cox and (named := [name for name, used in rivals.items() if used]):
            raise ValueError(
                f"A Cox baseline does not go with {named[0]}. Use jm.BSpline() or jm.Piecewise()."
            )

    @property
    def _has_cox(self) -> bool:
        return any(isinstance(each.baseline, Cox) for each in self.proportional.values())

    @property
    def _leaders(self) -> list[int]:
        """For each transition, the one whose baseline it uses."""
        keys, baselines = list(self.hazards), {k: x.baseline for k, x in self.proportional.items()}
        shared = {k: keys.index(x.to) for k, x in baselines.items() if isinstance(x, Proportional)}
        return [shared.get(k, k) for k in range(len(keys))]

    @property
    def _doses(self) -> list[str]:
        """The columns of the visits table that give any."""
        given = (marker.doses or () for marker in self._markers if isinstance(marker, OdeMarker))
        return list(dict.fromkeys(column for own in given for column in own))

    @property
    def _levels(self) -> list[str]:
        """The columns by which random effects are keyed."""
        given = (each.random for each in (*self._markers, *self.proportional.values()))
        return list(dict.fromkeys(key for x in given if isinstance(x, Mapping) for key in x))

    @property
    def _groupings(self) -> list[str]:
        """The names that may be the column of a centre. Only the data can tell."""
        return list(dict.fromkeys([*self._levels, *self.frailties]))

    @property
    def incidence(self) -> bool:
        return any(isinstance(hazard, Incidence) for hazard in self.hazards.values())

    def _check_hazard(self, key: Hashable, hazard: Any, names: list[str]) -> None:
        expect(f"The hazard for {key!r}", hazard, Hazard | Intensity, "jm.Hazard('~ age')")
        if isinstance(hazard, Intensity):
            return
        if self.entry == "truncated" and hazard.clock == "reset":
            raise ValueError("entry='truncated' counts time from 0, so use the forward clock.")
        for link in hazard.links:
            if not names:
                raise ValueError("A model with no marker has nothing to link to. Pass link=None.")
            if link.marker is not None:
                choose("A link's marker", link.marker, names)
            if not self._linked(link):
                raise ValueError(
                    f"A link has of={link.of!r}, but its marker has no predictor for that. Give it "
                    f"predictors={{{link.of!r}: jm.Predictor(...)}}."
                )
        if isinstance(hazard.baseline, Proportional):
            other = self.hazards.get(hazard.baseline.to)
            if not isinstance(other, Hazard) or isinstance(other.baseline, Proportional):
                raise ValueError(
                    f"The baseline of {key!r} is proportional to {hazard.baseline.to!r}, which "
                    "must be a transition of the model with a baseline of its own."
                )
            if hazard.clock != other.clock or hazard.strata not in (None, other.strata):
                raise ValueError(
                    f"{key!r} must have the clock and strata of {hazard.baseline.to!r}, whose "
                    "baseline it shares."
                )

    @property
    def _markers(self) -> tuple[AnyMarker, ...]:
        return listed(self.markers)

    @property
    def _owners(self) -> dict[str, str]:
        """Each trajectory's marker: the markers' own, and then their predictors'."""
        others = {name: marker.name for marker in self._markers for name in marker._others}
        return {marker.name: marker.name for marker in self._markers} | others

    def _linked(self, link: Link) -> list[str]:
        """The trajectories that a link applies to."""
        markers = [marker for marker in self._markers if link.marker in (None, marker.name)]
        if link.of is None:
            return [marker.name for marker in markers]
        return [f"{m.name}.{link.of}" for m in markers if link.of in (m.predictors or ())]

    @cached_property
    def hazards(self) -> dict[Hashable, Hazard | Intensity]:
        if isinstance(self.events, Hazard | Intensity):
            return {EVENT: self.events}
        return dict(self.events or {})

    @cached_property
    def proportional(self) -> dict[int, Hazard]:
        """The `Hazard`s, by their index in the graph."""
        return {k: x for k, x in enumerate(self.hazards.values()) if isinstance(x, Hazard)}

    @cached_property
    def intensities(self) -> dict[int, Intensity]:
        return {k: x for k, x in enumerate(self.hazards.values()) if isinstance(x, Intensity)}

    @property
    def frailties(self) -> list[str]:
        names = (name for x in self.proportional.values() for name in listed(x.frailty))
        return list(dict.fromkeys(names))

    @property
    def links(self) -> list[Link]:
        return [link for hazard in self.proportional.values() for link in hazard.links]

    @cached_property
    def graph(self) -> Graph:
        return Graph.build(list(self.hazards), single=isinstance(self.events, Hazard | Intensity))


@dataclass(frozen=True)
class Likelihood(Restrictions):
    """A model that is your own log density of one subject.

    Args:
        log_density: `log_density(params, effects, subject)`: the log of the joint density of the
            subject's data and effects, so with the effects' own distribution in it.
        parameters: the parameters by name, with their starting values. `params` has these keys.
        effects: how many effects there are, or their names.
        tie: groups of parameters that are equal, as for `Model`.
        hold: parameters held at a value, as for `Model`.
        penalty: a `Ridge`, `Lasso` or `Smooth`, or a list of them.
        responses: with `Data`, the measurements to put in `subject.values`.
        columns: with `Data`, the covariates to make available as `subject[name]`.
        states: with `Data`, the labels that `subject.state` and `subject.status` index, as a list
            of causes or of (source, target) pairs. The default is one event.
        discrete: each subject's discrete latent variables, with how many values each has, as in
            `{"z": 2}`. `log_density` gets each by keyword, as an integer from 0, and must include
            its chance. They are summed over exactly.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import jmjax as jm
        >>> def log_density(p, effects, y):
        ...     return jax.scipy.stats.norm.logpdf(y, p["mean"], p["sd"])
        >>> own = jm.Likelihood(log_density, {"mean": 0.0, "sd": jm.Positive(1.0)}, effects=0)
        >>> jm.fit(own, np.array([1.0, 2.0, 4.0, 5.0])).table[["estimate", "se"]].round(2)
                   estimate    se
        parameter
        mean           3.00  0.79
        sd             1.58  0.56
    """

    log_density: Callable[..., Scalar]
    parameters: Parameters
    effects: int | Names
    _: KW_ONLY
    responses: Listed[str] = ()
    columns: Listed[str] = ()
    states: Sequence[Hashable] | None = None
    discrete: Mapping[str, int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        expect("discrete", self.discrete, Mapping | None, "{'z': 2}")
        for name, count in (counts := dict(self.discrete or {})).items():
            if not (isinstance(count, int | np.integer) and count > 1 and str(name).isidentifier()):
                raise ValueError(
                    "A discrete variable needs an argument's name and a number of values, 2 or "
                    f"more, not {name!r} and {count!r}."
                )
        if math.prod(map(int, counts.values())) > MOST_COMBINATIONS:
            raise ValueError(
                f"The discrete variables have over {MOST_COMBINATIONS} combinations, and each is "
                "an integral. Sum over those that do not involve the effects in log_density."
            )
        set_fields(self, discrete={name: int(x) for name, x in counts.items()} or None)
        expect("log_density", self.log_density, Callable, "log_density(params, effects, subject)")
        expect("parameters", self.parameters, Mapping, "{'sigma': jm.Positive(1.0)}")
        names = range(self.effects) if isinstance(self.effects, int) else listed(self.effects)
        set_fields(self, effects=tuple(map(str, names)))
        set_fields(self, responses=listed(self.responses), columns=listed(self.columns))

    @cached_property
    def graph(self) -> Graph:
        return Graph.build(list(self.states or [EVENT]), single=self.states is None)
