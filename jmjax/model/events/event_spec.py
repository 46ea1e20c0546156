"""A transition as its user writes it, before it has met any data."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from jmjax.model.events.baselines import Baseline, Proportional, Weibull
from jmjax.model.events.links import NAMED, Link
from jmjax.model.options import Listed, by_level, choose, expect, listed, set_fields


@dataclass(frozen=True)
class Hazard:
    """Proportional hazards for one transition.

    Args:
        formula: the covariates, as in "~ drug + age". The baseline supplies the intercept.
        baseline: a `Baseline`, or `Proportional` to another transition's.
        link: what of the markers enters the hazard: "value", "slope", "area", "effects", a `Link`,
            a list of these, or None.
        clock: "forward" runs the baseline on the data's time, "reset" on the time in the state.
        strata: a column, or a list of them. Each combination of levels gets its own baseline.
        frailty: the name of a normal effect to add to the log hazard, or a list of names. Each is
            independent of all else. One that is named after a column is shared within that column's
            groups. The first hazard to name it has the coefficient 1, and others estimate theirs.
        random: coefficients that vary between centres, as in `{"centre": "~ 0 + arm"}`. Put the
            term in `formula` too, for their mean.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> hazard = jm.Hazard("~ age", baseline=jm.BSpline(), link=["value", "slope"])
        >>> jm.fit(jm.Model(model.markers, hazard), data).table[["estimate", "se"]].tail(3).round(2)
                                estimate    se
        parameter
        event:age                   0.06  0.01
        event:value(log(bili))      1.19  0.13
        event:slope(log(bili))      2.46  1.00
    """

    formula: str = "~ 1"
    baseline: Baseline | Proportional = field(default_factory=Weibull)
    link: str | Link | Sequence[str | Link] | None = "value"
    _: KW_ONLY
    clock: str = "forward"
    strata: str | Sequence[str] | None = None
    frailty: Listed[str] = None
    random: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        expect("A hazard's formula", self.formula, str, "'~ drug + age'")
        expect("baseline", self.baseline, Baseline | Proportional, "jm.Weibull()")
        for column in (columns := listed(self.strata)):
            expect("strata", column, str, "'centre' or ['centre', 'sex']")
        set_fields(self, strata=columns if len(columns) > 1 else next(iter(columns), None))
        if not all(isinstance(name, str) and name.strip() for name in listed(self.frailty)):
            raise TypeError(
                f"frailty takes a name for the effect, as in frailty='u', not {self.frailty!r}. "
                "Hazards that give the same name share it."
            )
        names = tuple(dict.fromkeys(listed(self.frailty)))
        set_fields(self, frailty=names if len(names) > 1 else next(iter(names), None))
        expect("random", self.random, Mapping | None, "{'centre': '~ 0 + arm'}")
        set_fields(self, random=by_level(self.random) if self.random else None)
        choose("clock", self.clock, ("forward", "reset"))
        for link in listed(self.link):
            if isinstance(link, str):
                choose("link", link, NAMED)
            expect("link", link, str | Link, "'value' or jm.Slope()")

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple(NAMED[link] if isinstance(link, str) else link for link in listed(self.link))


@dataclass(frozen=True)
class Incidence(Hazard):
    """A generalised odds-rate model for one cause's cumulative incidence F.

    With H(t) the integral of the baseline times exp(covariates and links),
    F is 1 - (1 + c H)^(-1/c).

    Args:
        formula: the covariates, as for `Hazard`.
        baseline: as for `Hazard`.
        link: as for `Hazard`.
        c: 0 gives proportional subdistribution hazards, F = 1 - exp(-H), and 1 gives a proportional
            rate of increase in the odds.
        clock: must stay "forward".
        strata: as for `Hazard`.
        frailty: as for `Hazard`.
        random: as for `Hazard`.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> columns = dict(id="id", time="year", stop="years", status="status", censored="alive")
        >>> data = jm.Data(visits, patients, **columns)
        >>> causes = dict.fromkeys(["dead", "transplanted"], jm.Incidence("~ age", link=None))
        >>> jm.fit(jm.Model(None, causes), data).hazard_ratios().round(2)
                          hazard_ratio  lower  upper    p
        parameter
        dead:age                  1.05   1.03   1.07  0.0
        transplanted:age          0.90   0.87   0.94  0.0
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
        formula: "~ 1" gives constant probabilities. Anything else is a multinomial logit against a
            correct report, in covariates, the time of the event and `last(x)`, the last value of a
            marker's response or of a column of the visits table.
        impossible: (true, reported) pairs that cannot occur.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> truth = patients["status"]
        >>> lost = (truth == "dead") & (truth.index % 5 == 0)
        >>> patients["reported"] = truth.mask(lost, "transplanted")
        >>> patients["checked"] = truth.where(truth.index % 2 == 0)
        >>> columns = dict(id="id", time="year", stop="years", status="reported", censored="alive")
        >>> causes = dict.fromkeys(["dead", "transplanted"], jm.Hazard("~ age", link=None))
        >>> wrong = jm.Misclassification("checked", impossible=[("transplanted", "dead")])
        >>> model = jm.Model(None, causes, misclassification=wrong)
        >>> jm.fit(model, jm.Data(None, patients, **columns)).table[["estimate"]].tail(1).round(2)
                                                        estimate
        parameter
        misclassification:P(reported dead | true dead)      0.83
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


def variance_name(frailty: str) -> str:
    return f"frailty:var({frailty})"


def loading_name(owner: str, frailty: str) -> str:
    return f"{owner}:frailty({frailty})"
