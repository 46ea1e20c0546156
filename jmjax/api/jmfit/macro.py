"""The verbs `jmfit` and `jmfit_table`."""

import itertools
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jmjax.api import decomposition
from jmjax.api.fit import fit_bound, warn_of_faults
from jmjax.api.fit_result import Fit
from jmjax.api.jmfit.inputs import Inputs, read_inputs, read_options
from jmjax.api.jmfit.output import CAUTION, JMFit, check_output
from jmjax.binding.bind import bind
from jmjax.errors import DataWarning
from jmjax.model.events.baselines import Piecewise
from jmjax.model.events.event_spec import Hazard
from jmjax.model.events.links import Effects, Link
from jmjax.model.events.partitions import partition_name
from jmjax.model.events.polynomial import FADE, HELD_FROM, HeldPolynomial, Polynomial
from jmjax.model.markers.marker_spec import Marker
from jmjax.model.options import choose, listed
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Option
from jmjax.optimise.settings import Settings
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame

MODELS = ("SPM1L", "SPM1Q", "SPM2L", "SPM2Q", "TVC")


def jmfit(
    long: Frame,
    surv: Frame,
    model: str = "SPM1L",
    *,
    npieces: int,
    partition: str | int = "LBSQP",
    two_stage: bool = False,
    tmaxi: int = 0,
    weight: float = 0,
    initial: Mapping[str, float] | None = None,
    options: str | Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
) -> JMFit:
    """Ask how much a marker adds to a survival model, as the SAS macro JMFit does.

    Args:
        long: columns in order: the id, the measurement, its time, then the marker's covariates.
        surv: columns in order: the id, the survival time, 1 for an event or 0, then covariates.
        model: "SPM1L" or "SPM1Q", where the hazard follows a linear or quadratic trajectory;
            "SPM2L" or "SPM2Q", where it follows that trajectory's coefficients; or "TVC", where it
            follows the last measurement.
        npieces: how many pieces the piecewise-constant baseline has.
        partition: "ESQP", "LBSQP", "MBSQP" or "RBSQP", or 1 to 4.
        two_stage: fit the mixed model first, and plug its estimates into the hazard.
        tmaxi: for SPM1: 1 holds a trajectory flat beyond t-max, and 2 takes it from there down to 0
            at the last survival time.
        weight: puts t-max this far from the last measurement to the survival time, from 0 to 1.
        initial: starting values by name, such as an earlier result's `.initial`.
        options: PROC NLMIXED's, as in "QPOINTS=5 MAXITER=200", or a dict of `jm.fit`'s.
        output: where to write the report, as .rtf, .html or .txt.

    Returns:
        A `JMFit`, with the fits, the split of AIC and BIC, and the macro's tables.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> long, surv = visits[["id", "albumin", "year"]], patients[["id", "years", "died", "age"]]
        >>> round(jm.jmfit(long, surv, "SPM2L", npieces=3).statistics["delta_aic"], 1)
        149.7
    """
    model = str(model).upper()
    _check(model, two_stage, tmaxi, weight)
    baseline = Piecewise(pieces=npieces, partition=partition)
    path = None if output is None else check_output(output)
    settings, notes = read_options(options)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    inputs = read_inputs(long, surv)
    if inputs.late:
        notes.append(CAUTION)
        message = f"{CAUTION} All {inputs.late} were kept; to drop them, remove them from long."
        warnings.warn(message, DataWarning, stacklevel=2)
    run = _Run(inputs, settings, baseline, dict(initial or {}))
    events = inputs.with_t_max(tmaxi, weight) if tmaxi else inputs.events
    first = None
    if model == "TVC":
        main = run.last_value()
    elif two_stage:
        first, main = run.two_stages(model, events)
    else:
        main = run.joint(model, events)
    for name in set(run.given) - set(run.used):
        main._layout.position(name)
    alone = fit_bound(bind(Model(None, run.hazard()), inputs.data()), run.plain)
    if first is None and model != "TVC":
        found = main._decompose(alone)
    else:
        marker = (first.log_likelihood, first.df) if first else (0.0, 0.0)
        parts = [(each.log_likelihood, each.df) for each in (main, alone)]
        found = decomposition.statistics(main._bound.cohort.size, marker, *parts)
    for each, what in (
        (main, "The fit"),
        (first, "The first stage"),
        (alone, "The survival-alone fit"),
    ):
        if each is not None:
            warn_of_faults(each, what)
    cuts = np.asarray(alone.knots["event"]).tolist()
    if len(cuts) + 1 < npieces:
        notes.append(f"Tied cuts were merged, which leaves {len(cuts) + 1} of {npieces} pieces.")
    title = f"{inputs.visits.columns[1]} under {'two-stage ' * bool(two_stage)}{model}"
    title += (
        f" with J={npieces} ({partition_name(partition)})"
        + f", TMAXI={tmaxi}, weight {weight:g}" * bool(tmaxi)
    )
    result = JMFit(main, first, alone, found, cuts, run.used, title, inputs.counts, notes)
    if path is not None:
        result.write(path)
    return result


def _check(model: str, two_stage: bool, tmaxi: int, weight: float) -> None:
    choose("model", model, MODELS)
    if tmaxi not in (0, 1, 2) or not 0 <= weight <= 1:
        raise ValueError(
            f"tmaxi must be 0, 1 or 2 and weight from 0 to 1, not {tmaxi!r} and {weight!r}."
        )
    if tmaxi and not model.startswith("SPM1"):
        raise ValueError(f"tmaxi adjusts a trajectory, which {model} does not use. Leave it at 0.")
    if weight and not tmaxi:
        raise ValueError("weight places t-max, so it needs tmaxi=1 or tmaxi=2.")
    if two_stage and model == "TVC":
        raise ValueError("TVC has no mixed model, and so no two-stage version.")


class _Run:
    def __init__(
        self, inputs: Inputs, settings: Settings, baseline: Piecewise, given: dict[str, float]
    ) -> None:
        self.inputs, self.settings, self.baseline, self.given = inputs, settings, baseline, given
        self.plain = replace(settings, integrator=None)  # for the fits with nothing to integrate
        self.used: dict[str, float] = {}
        _, self.y, self.time = inputs.visits.columns[:3]

    def fit(self, model: Model, data: Data, check: bool = True) -> Fit:
        bound = bind(model, data, check=check)
        start = {name: x for name, x in self.given.items() if name in bound.problem.names}
        bound = bound.starting_at(start or None)
        self.used |= {name: float(x) for name, x in bound.problem.start.items()}
        return fit_bound(bound, self.settings if model.markers else self.plain)

    def hazard(self, *terms: str, link: Link | None = None) -> Hazard:
        covariates = [f"`{name}`" for name in self.inputs.events.columns[3:]]
        return Hazard("~ " + " + ".join(["1", *covariates, *terms]), self.baseline, link)

    def marker(self, model: str) -> Marker:
        powers = f"`{self.time}`" + f" + I(`{self.time}`^2)" * model.endswith("Q")
        covariates = "".join(f" + `{name}`" for name in self.inputs.visits.columns[3:])
        return Marker(f"`{self.y}` ~ {powers}{covariates}", f"~ {powers}", name=self.y)

    def joint(self, model: str, events: pd.DataFrame) -> Fit:
        trajectory = HeldPolynomial() if HELD_FROM in events else Polynomial()
        link = trajectory if model.startswith("SPM1") else Effects(mean=True)
        return self.fit(Model(self.marker(model), self.hazard(link=link)), self.inputs.data(events))

    def last_value(self) -> Fit:
        # The macro counts a measurement from its own time on, and carry_forward from just after.
        visits = self.inputs.visits.assign(
            **{self.time: np.nextafter(self.inputs.visits[self.time], -np.inf)}
        )
        model = Model(None, self.hazard(f"`{self.y}`"), carry_forward=self.y)
        return self.fit(model, self.inputs.data(visits=visits))

    def two_stages(self, model: str, events: pd.DataFrame) -> tuple[Fit, Fit]:
        first = self.fit(Model(self.marker(model), None), self.inputs.data())
        own = (first.effects + first.table["estimate"][first.effects.columns]).reindex(
            events.iloc[:, 0]
        )
        names = [
            f"coefficient({self.y}, {each.removeprefix(self.y + ':')})" for each in own.columns
        ]
        events = events.assign(**dict(zip(names, own.to_numpy().T, strict=True)))
        terms = [f"`{name}`" for name in names]
        if model.startswith("SPM2"):
            # After a singular first stage the terms are collinear, which the fit will report.
            second = Model(None, self.hazard(*terms))
            return first, self.fit(second, self.inputs.data(events), check=not first.singular)
        t = f"`{self.time}`"
        held = f"minimum({t}, `{HELD_FROM}`)" if HELD_FROM in events else t
        fade = f" * (1 - `{FADE}` * ({t} - {held}))" * (HELD_FROM in events)
        term = "I((" + " + ".join(f"{c} * {held}^{k}" for k, c in enumerate(terms)) + f"){fade})"
        return first, self.fit(
            Model(None, self.hazard(f"`trajectory({self.y})` = {term}")), self.inputs.data(events)
        )


def jmfit_table(long: Frame | Mapping[str, Frame], surv: Frame, **choices: Option) -> pd.DataFrame:
    """Run `jmfit` on every combination of some choices, like the paper's Tables 1 and 2.

    Args:
        long: as for `jmfit`, or a dict of such tables by the marker's name.
        surv: as for `jmfit`.
        **choices: `jmfit`'s other arguments. Any of `model`, `npieces`, `partition`, `two_stage`,
            `tmaxi` and `weight` may be a list.

    Returns:
        A frame of each fit's `statistics`. The index holds whatever varies.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> long, surv = visits[["id", "albumin", "year"]], patients[["id", "years", "died", "age"]]
        >>> jm.jmfit_table(long, surv, model="SPM2L", npieces=[1, 3])[["delta_aic"]].round(1)
                 delta_aic
        npieces
        1            110.6
        3            149.7
    """
    markers = long if isinstance(long, Mapping) else {None: long}
    fixed = {name: choices.pop(name) for name in ("initial", "options") if name in choices}
    if "output" in choices:
        raise ValueError(
            "jmfit_table writes no report. Call jm.jmfit for the model that you choose."
        )
    lists = {name: listed(x) for name, x in choices.items()}
    rows = []
    for marker, *values in itertools.product(markers, *lists.values()):
        chosen = dict(zip(lists, values, strict=True))
        if not chosen.get("tmaxi") and any(lists.get("tmaxi", ())) and chosen.get("weight"):
            continue  # with no adjustment, the weights are all one model
        result = jmfit(markers[marker], surv, **chosen, **fixed)
        rows.append(
            {"marker": marker, **chosen, **result.statistics, "converged": result.converged}
        )
    varied = ["marker"] * isinstance(long, Mapping) + [
        name for name, x in lists.items() if len(x) > 1
    ]
    table = pd.DataFrame(rows)
    table = table.set_index(varied) if varied else table
    return table.drop(columns=["marker", *lists], errors="ignore")
