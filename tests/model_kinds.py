"""A small model and its data for each kind in the manual's table of what works with what."""

import cohorts
import examined
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import jmjax as jm

SIZE = 150
MARKER, HAZARD = jm.Marker("y ~ t"), jm.Hazard("~ x", jm.Exponential())
ALONE = jm.Hazard("~ x", jm.Exponential(), link=None)
CAUSES = dict.fromkeys([1, 2], HAZARD)


def plain(**options):
    return cohorts.data(*cohorts.tables(SIZE, **options), start="start")


def misreported():
    visits, events = cohorts.tables(2 * SIZE, causes=2)
    checked = events.status.where((events.id % 2 == 0) & (events.status > 0))
    status = events.status.mask((events.status == 1) & (events.id % 3 == 0), 2)
    return cohorts.data(visits, events.assign(status=status, checked=checked))


def limited():
    visits, events = cohorts.tables(SIZE)
    return cohorts.data(visits.assign(y=visits.y.clip(0.3), low=-1 * (visits.y < 0.3)), events)


def positive():
    visits, events = cohorts.tables(SIZE)
    return cohorts.data(visits.assign(y=visits.y + 6), events)


def drifting():
    visits, events = cohorts.tables(SIZE)
    return cohorts.data(visits.assign(y=visits.y + np.sin(visits.t + 2.4 * visits.id)), events)


def grouped():
    visits, events = cohorts.tables(SIZE)
    return cohorts.data(visits.assign(y=visits.y + visits.t * (visits.id % 3 == 0)), events)


def clustered():
    visits, events = cohorts.tables(SIZE)
    return cohorts.data(visits, events.assign(centre=events.id % 50), cluster="centre")


def in_centres():
    visits, events = cohorts.tables(SIZE)
    visits = visits.assign(y=visits.y + np.sin(visits.id % 25))
    return cohorts.data(visits, events.assign(centre=events.id % 25))


FRAIL = jm.Model(
    None,
    dict.fromkeys([(0, 0), (0, 1)], jm.Hazard("~ x", jm.Exponential(), None, frailty="u")),
    hold={"0->1:frailty(u)": 1},
)


def recurrent():
    rng = np.random.default_rng(0)
    rows = []
    for k, (x, u) in enumerate(rng.normal(size=(SIZE, 2))):
        now, status, risk = 0.0, 0, np.exp(0.2 * x + 0.6 * u)
        while status == 0:
            stop = min(now + rng.exponential(1 / (0.6 * risk)), 4)
            status = int(rng.random() < 0.2) if stop < 4 else -1
            rows.append(dict(id=k, start=now, stop=stop, state=0, status=status, x=x))
            now = stop
    return cohorts.data(None, pd.DataFrame(rows), start="start", state="state", censored=-1)


def curve(t, p):
    return p["level"] + p["gain"] * jnp.tanh(t / 3)


NONLINEAR = "A nonlinear marker, with formulas on its parameters"
CURVED = jm.NonlinearMarker(
    "y", curve, dict(level=0.0, gain=0.0), random="level", formulas={"gain": "~ x"}
)


def settling(t, state, own):
    return own["rest"] - 0.3 * state


SETTLING = jm.OdeMarker("y", settling, lambda own: 1.0, dict(rest=0.5))


class Linked(jm.Intensity):
    singular = False

    def parameters(self):
        return {"rate": -2.0, "link": 0.0}

    def log_hazard(self, p, t, markers, covariates):
        return p["rate"] + p["link"] * markers["y"].value(t)


class Covariate(jm.Term):
    columns = ("x",)

    def parameters(self):
        return {"mean": 0.0}

    def log_density(self, p, markers, subject):
        return norm.logpdf(subject["x"], p["mean"])


def constant_hazard(p, effects, subject):
    rate = p["event:Intercept"] + p["event:x"] * subject["x"]
    return (subject.status[0] >= 0) * rate - jnp.exp(rate) * subject.stop[0]


# For each kind: its model, its data, and what its design has besides the usual.
KINDS = {
    "One event": (jm.Model(MARKER, HAZARD), plain, {}),
    "A Cox baseline": (
        jm.Model(MARKER, jm.Hazard("~ x", jm.Cox())),
        plain,
        dict(stop=np.full(SIZE, 4.0)),
    ),
    "Competing causes": (jm.Model(MARKER, CAUSES), lambda: plain(causes=2), {}),
    "Left truncation": (
        jm.Model(MARKER, HAZARD, entry="truncated"),
        lambda: plain(entry=True),
        dict(start=0.5, times=0.5 + 0.6 * np.arange(8)),
    ),
    "A state graph": (
        jm.Model(MARKER, dict.fromkeys(cohorts.WANDERING, HAZARD)),
        lambda: cohorts.data(*cohorts.wandering(SIZE), **cohorts.SPELLS),
        dict(state=0),
    ),
    "States seen only at visits": (
        jm.Model(MARKER, dict.fromkeys(examined.ILLNESS, HAZARD)),
        lambda: examined.data(*examined.tables(examined.ILLNESS, ["dead"], 100), ["dead"]),
        dict(examined=np.arange(1.0, 5), exact=["dead"]),
    ),
    "Recurrent events with a frailty": (FRAIL, recurrent, dict(state=0)),
    "Cumulative incidences": (
        jm.Model(MARKER, dict.fromkeys([1, 2], jm.Incidence("~ x", jm.Exponential(), c=1))),
        lambda: plain(causes=2),
        dict(stop=np.full(SIZE, 3.0)),  # before anyone's incidences add up to 1
    ),
    "Misclassified causes": (
        jm.Model(
            MARKER, CAUSES, misclassification=jm.Misclassification("checked", impossible=[(2, 1)])
        ),
        misreported,
        dict(verified=np.arange(SIZE) % 2 == 0),
    ),
    "Latent classes": (jm.Model(MARKER, HAZARD, classes=jm.Classes(2, "y:t")), grouped, {}),
    "Several markers": (jm.Model([MARKER, jm.Marker("w ~ 1")], HAZARD), plain, {}),
    "A marker of another family": (
        jm.Model(jm.Marker("count ~ 1", family="poisson"), HAZARD),
        plain,
        {},
    ),
    "A marker with detection limits": (
        jm.Model(jm.Marker("y ~ t", censoring="low"), HAZARD),
        limited,
        dict(limits={"y": (0.3, None)}),
    ),
    NONLINEAR: (jm.Model(CURVED, HAZARD), plain, {}),
    "Proportional or combined errors": (
        jm.Model(jm.Marker("y ~ t", family="proportional"), HAZARD),
        positive,
        {},
    ),
    "A marker from a differential equation": (jm.Model(SETTLING, HAZARD), plain, {}),
    "A marker with serial correlation": (
        jm.Model(jm.Marker("y ~ t", serial="ou"), HAZARD, hold={"y:serial range": 1.0}),
        drifting,
        {},
    ),
    "Markers alone": (jm.Model(jm.Marker("y ~ t + x"), None), plain, {}),
    "Events alone": (jm.Model(None, ALONE), plain, {}),
    "Effects for centres": (
        jm.Model(jm.Marker("y ~ t", {"id": "~ 1", "centre": "~ 1"}), HAZARD),
        in_centres,
        {},
    ),
    "Subjects in clusters": (
        jm.Model(MARKER, HAZARD),
        clustered,
        dict(cluster=np.arange(SIZE) % 50),
    ),
    "A transition of your own": (jm.Model(jm.Marker("y ~ t + x"), Linked()), plain, {}),
    "An extra term of your own": (jm.Model(MARKER, HAZARD, extra=Covariate()), plain, {}),
    "A likelihood of your own": (
        jm.Likelihood(constant_hazard, {"event:Intercept": -1.0, "event:x": 0.0}, 0, columns="x"),
        plain,
        {},
    ),
}
