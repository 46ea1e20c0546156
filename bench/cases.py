"""The reference cases: a model and its tables, from the folder that JMJAX_DATA names."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import designs
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmjax as jm

SPELLS = dict(start="start", stop="stop", state="state", status="status", censored="censored")
BOTH = ["value", "slope"]


class Case(NamedTuple):
    model: jm.Model
    data: Callable[[], jm.Data]  # from tables in memory


def folder() -> Path | None:
    path = Path(os.environ.get("JMJAX_DATA", ""))
    return path if (path / "pbc_visits.csv").exists() else None


def read(name: str) -> pd.DataFrame:
    if (path := folder()) is None:
        raise SystemExit("Set JMJAX_DATA to the folder of reference data.")
    return pd.read_csv(path / f"{name}.csv")


def tables(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    return read(f"{name}_visits"), read(f"{name}_subjects")


def _pbc(markers: Any, events: Any, **status: Any) -> Case:
    frames, names = tables("pbc"), dict(id="id", time="year", stop="years", status="status2")
    return Case(jm.Model(markers, events), lambda: jm.Data(*frames, **names | status))


def pbc_weibull() -> Case:
    return _pbc(jm.Marker("log(serBilir) ~ year * drug", "~ year"), jm.Hazard("~ drug + age"))


def pbc_spline() -> Case:
    marker = jm.Marker("log(serBilir) ~ year * drug", "~ year")
    return _pbc(marker, jm.Hazard("~ drug + age", jm.BSpline()))


def pbc_slope() -> Case:
    marker = jm.Marker("log(serBilir) ~ year + I(year^2)", "~ year + I(year^2)")
    return _pbc(marker, jm.Hazard("~ drug + age", jm.BSpline([3, 6, 9]), BOTH))


def pbc_serial() -> Case:
    marker = jm.Marker("log(serBilir) ~ year", "~ year", serial="ou")
    return _pbc(marker, jm.Hazard("~ I((age - 50) / 10)"))


def pbc_cox() -> Case:
    marker = jm.Marker("log(serBilir) ~ year", "~ year")
    return _pbc(marker, jm.Hazard("~ I((age - 50) / 10)", jm.Cox()))


def centres() -> Case:
    marker = jm.Marker("y ~ year", {"id": "~ year", "centre": "~ 1"})
    frames, names = tables("centres"), dict(id="id", time="year", stop="years", status="died")
    model = jm.Model(marker, jm.Hazard("~ arm", frailty="centre"))
    return Case(model, lambda: jm.Data(*frames, **names))


def pbc_competing() -> Case:
    causes = dict.fromkeys(["dead", "transplanted"], jm.Hazard("~ age"))
    marker = jm.Marker("log(serBilir) ~ year", "~ year")
    return _pbc(marker, causes, status="status", censored="alive")


UNWATCHED = dict(id="id", time="year", after="after", **SPELLS)


def _panel(visits: pd.DataFrame, id: str, time: str, keep: Sequence[str] = ()) -> pd.DataFrame:
    spells = jm.spells_from_visits(
        visits, id=id, time=time, state="state", keep=keep, unwatched=True
    )
    return spells.rename(columns={id: "id"})


def cav() -> Case:
    moves = [(1, 2), (2, 1), (2, 3), (3, 2), (1, 4), (2, 4), (3, 4)]
    model = jm.Model(None, dict.fromkeys(moves, jm.Hazard("~ 1", jm.Exponential(), None)))
    spells = _panel(read("cav"), "PTNUM", "years")
    return Case(model, lambda: jm.Data(None, spells, exact=[4], **UNWATCHED))


def psor() -> Case:
    hazard = jm.Hazard("~ ollwsdrt + hieffusn", jm.Exponential(), None)
    spells = _panel(read("psor"), "ptnum", "months", ["ollwsdrt", "hieffusn"]).dropna()
    model = jm.Model(None, dict.fromkeys([(1, 2), (2, 3), (3, 4)], hazard))
    return Case(model, lambda: jm.Data(None, spells, **UNWATCHED))


def paq1000(illness: str = "~ certif + gender", death: str = "~ gender") -> Case:
    people = read("paq1000").reset_index(names="id")
    ill, end = people.dementia == 1, np.where(people.death == 1, "dead", "censored")
    first = people.assign(start=people.e, after=people.l, stop=people.r.where(ill, people.t))
    first = first.assign(state="well", status=np.where(ill, "ill", end))
    second = people.assign(start=people.r, stop=people.t, state="ill", status=end)
    spells = pd.concat([first, second[ill & (people.t > people.r)]])
    formulas = {("well", "ill"): illness, ("well", "dead"): death, ("ill", "dead"): "~ 1"}
    model = jm.Model(None, {move: jm.Hazard(x, link=None) for move, x in formulas.items()})
    return Case(model, lambda: jm.Data(None, spells, exact=["dead"], **UNWATCHED))


def readmission(frailty: str | None = "u") -> Case:
    rows = read("readmission")
    status = np.select([rows.event == 1, rows.death == 1], ["alive", "dead"], "censored")
    years = {"start": rows["t.start"] / 365.25, "stop": rows["t.stop"] / 365.25}
    rows = rows.assign(**years, state="alive", status=status, treated=1 * (rows.chemo == "Treated"))
    hazard = jm.Hazard("~ treated", link=None, frailty=frailty)
    model = jm.Model(None, dict.fromkeys([("alive", "alive"), ("alive", "dead")], hazard))
    return Case(model, lambda: jm.Data(None, rows, id="id", time="year", **SPELLS))


def pbc_ascites() -> Case:
    """Ascites is an illness that is seen only at visits, and death has its exact time."""
    visits, patients = tables("pbc")
    seen = visits.dropna(subset="ascites")
    ill = seen.ascites.isin(["Yes", 1]).groupby(seen.id).cummax()
    found = seen[["id", "year"]].assign(state=np.where(ill, "ill", "well"))
    ends = patients[["id"]].assign(year=patients.years)
    ends["state"] = np.where(patients.status2 == 1, "dead", "censored")
    spells = _panel(pd.concat([found, ends]), "id", "year").merge(patients[["id", "age"]])
    moves = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
    marker, visits = jm.Marker("log(serBilir) ~ year", "~ year"), visits[["id", "year", "serBilir"]]
    model = jm.Model(marker, dict.fromkeys(moves, jm.Hazard("~ age")))
    return Case(model, lambda: jm.Data(visits, spells, exact=["dead"], **UNWATCHED))


def _lines(responses: Sequence[str]) -> list[jm.Marker]:
    return [jm.Marker(f"{y} ~ year", "~ year") for y in responses]


def pbc_five_markers(count: int = 5) -> Case:
    responses = ["log(bili)", "albumin", "log(protime)", "log(ast)", "log(alk.phos)"]
    frames = jm.datasets.pbc()
    return Case(
        jm.Model(_lines(responses[:count]), jm.Hazard("~ age")),
        lambda: jm.Data(*frames, id="id", time="year", stop="years", status="died"),
    )


def pbc_two_markers() -> Case:
    return pbc_five_markers(2)


def pbc_three_markers() -> Case:
    return pbc_five_markers(3)


def pbc_singular() -> Case:
    responses = ["log(serBilir)", "albumin", "log(prothrombin)", "log(platelets)", "log(serChol)"]
    return _pbc(_lines(responses), jm.Hazard("~ age"))


def pbc_mixed() -> Case:
    wet = jm.Marker("ascites ~ year", "~ year", family="bernoulli")
    return _pbc([*_lines(["log(serBilir)", "prothrombin"]), wet], jm.Hazard("~ I((age - 50) / 10)"))


def pbc_student() -> Case:
    marker = jm.Marker("log(serBilir) ~ year", "~ year", family=jm.StudentT())
    return _pbc(marker, jm.Hazard("~ age"))


def pbc_bernoulli() -> Case:
    return _pbc(jm.Marker("ascites ~ year", "~ year", family="bernoulli"), jm.Hazard("~ age"))


def pbc_four_effects() -> Case:
    return _pbc(jm.Marker("log(serBilir) ~ ns(year, 3)", "~ ns(year, 3)"), jm.Hazard("~ age"))


def twelve_markers(count: int = 12, size: int = 1500) -> Case:
    """Straight lines whose effects have three common factors, drawn here in NumPy."""
    rng = np.random.default_rng(12)
    loadings = rng.normal(size=(2 * count, 3)) * 0.4
    effects = rng.normal(size=(size, 3)) @ loadings.T + 0.7 * rng.normal(size=(size, 2 * count))
    level, slope = effects[:, :count], 0.15 * effects[:, count:] + 0.1
    links, age = 0.3 * np.cos(np.arange(count)), rng.normal(size=size)
    rate, growth = 0.05 * np.exp(level @ links + 0.3 * age), slope @ links
    needed = 1 + growth * rng.exponential(size=size) / rate
    event = np.where(needed > 0, np.log(np.abs(needed)) / growth, np.inf)
    stop = np.minimum(event, rng.uniform(4, 10, size))
    who, t = np.nonzero(np.arange(10) < stop[:, None])
    y = level[who] + slope[who] * t[:, None] + 0.5 * rng.normal(size=(len(t), count))
    names = [f"y{k}" for k in range(count)]
    visits = pd.DataFrame(y, columns=names).assign(id=who, year=t * 1.0)
    subjects = pd.DataFrame({"id": range(size), "age": age, "stop": stop, "died": event == stop})
    return Case(
        jm.Model(_lines(names), jm.Hazard("~ age")),
        lambda: jm.Data(visits, subjects, id="id", time="year", stop="stop", status="died"),
    )


def aids_piecewise() -> Case:
    frames = tables("aids")
    model = jm.Model(
        jm.Marker("CD4 ~ obstime + obstime:drug", "~ obstime"),
        jm.Hazard("~ drug", jm.Piecewise([4.005, 8.005, 12.005, 16.005])),
    )
    return Case(
        model, lambda: jm.Data(*frames, id="patient", time="obstime", stop="Time", status="death")
    )


def _three_states(name: str, time: str, states: Any, marker: Any, hazard: jm.Hazard) -> Case:
    visits, wide = tables(name)

    def data() -> jm.Data:
        spells = jm.spells_from_wide(wide, id="id", states=states, initial=0)
        return jm.Data(visits, spells, id="id", time=time, **SPELLS)

    return Case(jm.Model(marker, dict.fromkeys(designs.ILLNESS_DEATH, hazard)), data)


def illness_death() -> Case:
    terms = "times + I((1 + times)^-1.2 - 1)"
    states = {k: (f"t_State_{k}", f"State_{k}") for k in (1, 2)}
    marker, hazard = (
        jm.Marker(f"Y ~ ({terms}) * X", f"~ {terms}"),
        jm.Hazard("~ X", jm.BSpline([6.96]), BOTH),
    )
    return _three_states("illness_death", "times", states, marker, hazard)


def affine(marker: Any = None) -> Case:
    terms = "minimum(t, 6) + maximum(t - 6, 0)"
    marker = marker or jm.Marker(f"y ~ {terms}", f"~ {terms}", covariance="diagonal")
    states = {1: ("t_sick", "sick"), 2: ("t_terminal", "terminal")}
    return _three_states("affine", "t", states, marker, jm.Hazard("~ x", jm.Exponential(), BOTH))


def affine_nonlinear() -> Case:
    def level(t: Any, p: Any) -> Any:
        return p["level"] + p["early"] * t + (t > 6) * (p["late"] - p["early"]) * (t - 6)

    start = dict(level=0.0, early=0.0, late=0.0)
    return affine(jm.NonlinearMarker("y", level, start, covariance="diagonal", kinks=[6]))


def cif_data(status: str = "reported") -> Callable[[], jm.Data]:
    frames = tables("cif")
    return lambda: jm.Data(*frames, id="id", time="t", stop="time", status=status)


def two_causes() -> Case:
    hazard = jm.Hazard("~ group", jm.Piecewise(), "effects")
    return Case(jm.Model(jm.Marker("y ~ t", "~ t"), {1: hazard, 2: hazard}), cif_data("true_cause"))


def paquid_classes(count: int) -> Case:
    """The joint latent class model of Proust-Lima, Philipps and Liquet (2017), section 6.5."""
    visits = read("paquid").merge(read("mmse_normalised"), how="left").query("agedem > age_init")
    people = visits.groupby("ID", as_index=False)[["age_init", "agedem", "dem", "male"]].first()
    decades = "I((age - 65) / 10) + I(((age - 65) / 10)^2)"
    model = jm.Model(
        jm.Marker(f"normMMSE ~ {decades} + CEP", f"~ {decades}"),
        jm.Hazard("~ CEP + male", jm.Weibull(), link=None),
        entry="truncated",
        classes=jm.Classes(count, ["normMMSE:I*", "event:Intercept", "event:shape"]),
    )
    columns = dict(id="ID", time="age", start="age_init", stop="agedem", status="dem")
    return Case(model, lambda: jm.Data(visits, people, **columns))


def paquid() -> Case:
    """Laplante et al., section 8: age and MMSE in [-1, 1], and the worst dependency so far."""
    rows = read("paquid")
    for name, column in {"t": "age", "y": "MMSE"}.items():
        x = rows[column]
        rows[name] = 2 * (x - x.min()) / (x.max() - x.min()) - 1

    def decline(t: Any, p: Any) -> Any:
        return p["depth"] * jnp.tanh((p["centre"] - t) / p["width"]) + 1 - p["depth"]

    def data() -> jm.Data:
        spells = jm.spells_from_visits(
            rows,
            id="ID",
            time="t",
            state="HIER",
            unwatched=False,
            progressive=True,
            absorbing=[3],
            keep=["CEP", "male"],
        )
        return jm.Data(rows, spells, id="ID", time="t", **SPELLS)

    start = dict(depth=jm.Probability(0.7), width=jm.Positive(1.0), centre=1.0)
    marker = jm.NonlinearMarker("y", decline, start)
    hazard = jm.Hazard("~ CEP + male", jm.Exponential(), clock="reset")
    model = jm.Model(
        marker,
        {(a, b): hazard for a in range(3) for b in range(a + 1, 4)},
        tie=["*:CEP", "*:male", ["0->3:value(y)", "0->2:value(y)"]],
    )
    return Case(model, data)


REFERENCES = json.loads((Path(__file__).parent / "reference.json").read_text())


def reference(name: str) -> dict[str, Any]:
    """A fit by a separate implementation with far finer quadrature. It has either every parameter,
    in jmjax's order, or some of them under jmjax's names."""
    return REFERENCES[name]


def discrepancy(fit: jm.Fit, name: str) -> tuple[float, float, float]:
    """Errors: of the log-likelihood, the worst estimate in SEs, and the worst SE relatively."""
    right = reference(name)
    estimate, se = np.array(list(right["parameters"].values())).T
    table = fit.table if len(se) == len(fit.table) else fit.table.loc[list(right["parameters"])]
    return (
        abs(fit.log_likelihood - right["log_likelihood"]),
        float(np.max(np.abs(table["estimate"].to_numpy() - estimate) / se)),
        float(np.max(np.abs(table["se"].to_numpy() / se - 1))),
    )


def cif() -> Case:
    """Thomadakis et al.'s SPM-1, on data from their first scenario."""
    return Case(designs.incidence_model(0), cif_data())


def cif_discrepancy(posterior: jm.Posterior) -> tuple[float, float]:
    """From the authors' own sampler: the worst mean in SDs, and the worst SD relatively."""
    mean, sd = np.array(list(reference("cif-posterior").values())).T
    draws = [
        x**2 if name == "y:sigma" else x
        for name, x in posterior.draws.items()
        if "baseline" not in name
    ]
    return float(np.max(np.abs(np.mean(draws, (1, 2)) - mean) / sd)), float(
        np.max(np.abs(np.std(draws, (1, 2)) / sd - 1))
    )
