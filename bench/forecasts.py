"""Forecasts and checks on real data, each as the first call in a new process after its fit.

Usage: python bench/forecasts.py [CASE ...]
       python bench/forecasts.py --every MODEL [MODEL ...]

The first form times the cases that have targets. The second times every verb on a model, in one
process, beside its fit. The renal and OAK tables are read from the folder that JMJAX_DATA names.
The NAFLD registry is read from R's survival package, if that is installed.
"""

import argparse
import io
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmjax as jm

KEY = jax.random.key(0)
NAFLD = """
library(survival)
write.csv(nafld1[c("id", "age", "male", "futime", "status")], row.names = FALSE)
cat("\f")
write.csv(nafld2[nafld2$test == "hdl", ], row.names = FALSE)
"""


class Analysis(NamedTuple):
    model: jm.Model
    data: jm.Data
    landmarks: list[float]
    ahead: float  # how far each forecast looks
    profile: dict[str, Any]  # a population's covariates, of which the first is the treatment


class Absent(Exception):
    """The data are not on this machine."""


def table(name: str) -> pd.DataFrame:
    if (folder := cases.folder()) is None:
        raise Absent("JMJAX_DATA does not name the folder of data")
    return pd.read_csv(folder / f"{name}.csv")


def renal(*markers: jm.Marker, **hazard: Any) -> Analysis:
    tables = (table(f"renal_{marker.response}") for marker in markers)
    # A few times have two measurements, so each keeps its place among those.
    numbered = (x.assign(repeat=x.groupby(["id", "years"]).cumcount()) for x in tables)
    visits = reduce(lambda a, b: a.merge(b, "outer"), numbered)
    columns = dict(id="id", time="years", stop="fuyears", status="failure")
    data = jm.Data(visits, table("renal_subjects"), **columns, drop_late_visits=True)
    model = jm.Model(list(markers), jm.Hazard("~ age + gender", **hazard))
    return Analysis(model, data, [1, 3, 5, 10], 5, {"gender": "male", "age": 40})


def renal_splines() -> Analysis:
    marker = jm.Marker("gfr ~ ns(years, 3)", "~ ns(years, 3)")
    return renal(marker, baseline=jm.BSpline(), link=["value", "slope"])


def renal_two(*more: jm.Marker) -> Analysis:
    return renal(*(jm.Marker(f"{y} ~ years", "~ years") for y in ("gfr", "haematocrit")), *more)


def renal_three() -> Analysis:
    return renal_two(jm.Marker("proteinuria ~ years", "~ years", family="bernoulli"))


def nafld() -> Analysis:
    if not shutil.which("Rscript"):
        raise Absent("R is not installed")
    text = subprocess.run(["Rscript", "-e", NAFLD], capture_output=True, text=True, check=True)
    people, visits = (pd.read_csv(io.StringIO(each)) for each in text.stdout.split("\f"))
    people = people.assign(entry=people["age"], exit=people["age"] + people["futime"] / 365.25)
    visits = visits[visits["days"] >= 0].merge(people[["id", "entry"]])
    visits = visits.assign(age=visits["entry"] + visits["days"] / 365.25, hdl=visits["value"])
    columns = dict(id="id", time="age", start="entry", stop="exit", status="status")
    tables = visits[["id", "age", "hdl"]], people.drop(columns="age")
    data = jm.Data(*tables, **columns, drop_late_visits=True)
    marker = jm.Marker("log(hdl) ~ I((age - 50) / 10) + male", "~ I((age - 50) / 10)")
    return Analysis(jm.Model(marker, jm.Hazard("~ male")), data, [60, 70], 10, {"male": 1})


def log_size(t: jax.Array, own: dict[str, jax.Array]) -> jax.Array:
    return jnp.log(own["b"] * (jnp.exp(-own["s"] * t) + jnp.exp(own["g"] * t) - 1))


def oak() -> Analysis:
    visits = table("oak_visits").query("sld > 0")
    columns = dict(id="id", time="year", stop="os_time", status="os_event")
    visits = visits.assign(year=visits["year"].clip(lower=0))
    data = jm.Data(visits, table("oak_subjects"), **columns, drop_late_visits=True)
    start = {"b": jm.Positive(50.0), "s": jm.Positive(0.5), "g": jm.Positive(0.3)}
    marker = jm.NonlinearMarker("log(sld)", log_size, start)
    return Analysis(
        jm.Model(marker, jm.Hazard("~ arm")), data, [0.25, 0.5], 1, {"arm": "Docetaxel"}
    )


def pbc(copies: int = 1) -> Analysis:
    visits, patients = (
        pd.concat([x.assign(id=x["id"] + 1000 * k) for k in range(copies)])
        for x in jm.datasets.pbc()
    )
    data = jm.Data(visits, patients, id="id", time="year", stop="years", status="died")
    model = jm.Model(jm.Marker("log(bili) ~ year * drug", "~ year"), jm.Hazard("~ drug + age"))
    return Analysis(model, data, [1, 3, 5], 3, {"drug": "placebo", "age": 50})


MODELS: dict[str, Callable[[], Analysis]] = {
    "renal-splines": renal_splines,
    "renal-two": renal_two,
    "renal-three": renal_three,
    "nafld": nafld,
    "oak": oak,
    "pbc": pbc,
    "pbc-ten-times": lambda: pbc(10),
}


def verbs(fit: jm.Fit, analysis: Analysis) -> dict[str, Callable[[], Any]]:
    _, data, landmarks, ahead, profile = analysis
    first, by = landmarks[0], next(iter(profile))
    times = first + ahead * np.array([0.2, 0.6, 1])
    start = {"start": first} if first > ahead else {}  # on an age scale
    return {
        "predict_states": lambda: jm.predict_states(fit, data, times, first),
        "score": lambda: jm.score(fit, data, [ahead], landmarks, ahead=True),
        "calibration": lambda: jm.calibration(fit, data, times[-1:], first),
        "predict_markers": lambda: jm.predict_markers(fit, data, times, first),
        "predict_paths": lambda: jm.predict_paths(KEY, fit, data, times[-1], first, draws=100),
        "population_states": lambda: jm.population_states(fit, profile, times, **start),
        "overall_effect": lambda: jm.overall_effect(fit, by, times, **start),
        "mean_trajectories": lambda: jm.mean_trajectories(fit, times, by, **start),
        "effects": lambda: fit.effects,
        "plot.residuals": lambda: jm.plot.residuals(fit),
        "marker_check": lambda: jm.marker_check(fit),
        "martingale_residuals": lambda: jm.martingale_residuals(fit),
        "transition_check": lambda: jm.transition_check(fit),
        "predictive_check": lambda: jm.predictive_check(KEY, fit),
    }


TARGETS = {  # in seconds
    "renal-splines predict_states": 5,
    "renal-splines score": 5,
    "renal-two predictive_check": 10,
    "renal-three fit": 20,
    "nafld transition_check": 3,
    "nafld population_states": 3,
    "nafld plot.residuals": 3,
    "nafld overall_effect": 3,
    "oak fit": 20,
    "oak score": 5,
}


def timed(case: str, work: Callable[[], Any], more: str = "") -> Any:
    began = time.perf_counter()
    found = work()
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    target = f", target {TARGETS[case]} s" if case in TARGETS else ""
    print(f"{case:40}{seconds:7.1f} s{peak / 2**20:6.2f} GB{target}{more}", flush=True)
    return found


def run(name: str, wanted: list[str] | None) -> None:
    try:
        analysis = MODELS[name]()
    except Absent as reason:
        print(f"{name}: not run, as {reason}")
        return
    fit = timed(f"{name} fit", lambda: jm.fit(analysis.model, analysis.data))
    if not fit.converged:
        print(f"{name}: the fit has not converged")
    for verb, work in verbs(fit, analysis).items():
        if wanted is None or verb in wanted:
            timed(f"{name} {verb}", work)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(TARGETS), help="as in 'oak score'")
    parser.add_argument("--every", nargs="+", choices=MODELS)
    arguments = parser.parse_args()
    if arguments.every:
        for name in arguments.every:
            run(name, None)
    elif len(arguments.cases) == 1:
        name, *wanted = arguments.cases[0].split()
        run(name, wanted)
    else:
        for case in arguments.cases:
            subprocess.run([sys.executable, __file__, case], check=True)
