"""Markers from a differential equation, and markers with serial correlation.

Usage: python bench/mechanisms.py cost | theoph | oak | renal | recovery [--replicates N]

The renal and OAK tables are read from the folder that JMJAX_DATA names, and Theoph from R.
"""

import argparse
import io
import subprocess
import sys

import forecasts
import jax
import jax.numpy as jnp
import pandas as pd
from shared_terms import timed

import jmjax as jm

NLME = """
fit <- nlme::nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, fixed = lKe + lKa + lCl ~ 1,
                  random = nlme::pdDiag(lKa + lCl ~ 1), start = c(-2.5, 0.4, -3.2))
message(paste(capture.output(summary(fit)$tTable[, 1:2], logLik(fit)), collapse = "\n"))
write.csv(Theoph, row.names = FALSE)
"""
EQUATIONS = {
    "linear": (lambda t, x, p: -p["rate"] * x, lambda t, p: p["level"] * jnp.exp(-p["rate"] * t)),
    "quadratic": (
        lambda t, x, p: -p["rate"] * x * x,
        lambda t, p: p["level"] / (1 + p["rate"] * p["level"] * t),
    ),
}


def cost() -> None:
    data = jm.datasets.pbc_example()[0]
    for name, (field, curve) in EQUATIONS.items():
        start = dict(level=jm.Positive(3.5), rate=0.0 if name == "linear" else jm.Positive(0.01))
        closed = jm.NonlinearMarker("albumin", curve, start)
        solved = jm.OdeMarker("albumin", field, lambda own: own["level"], start)
        for marker in (closed, solved):
            timed(f"{name}, {type(marker).__name__}", jm.Model(marker, jm.Hazard("~ age")), data, 2)


def absorption(t: jax.Array, state: jax.Array, own: dict) -> list[jax.Array]:
    moved = jnp.exp(own["lKa"]) * state[0]
    return [-moved, moved - jnp.exp(own["lKe"]) * state[1]]


def concentration(state: jax.Array, own: dict) -> jax.Array:
    return state[1] * jnp.exp(own["lKe"] - own["lCl"])


def theoph() -> None:
    def closed(t: jax.Array, own: dict) -> jax.Array:
        ke, ka = jnp.exp(own["lKe"]), jnp.exp(own["lKa"])
        inside = own["dose"] * ka / (ka - ke) * (jnp.exp(-ke * t) - jnp.exp(-ka * t))
        return concentration(jnp.stack([0 * inside, inside]), own)

    def individual(params: dict, effects: dict, covariates: dict) -> dict:
        return {name: x + effects.get(name, 0) for name, x in params.items()} | covariates

    text = subprocess.run(["Rscript", "-e", NLME], stdout=subprocess.PIPE, text=True, check=True)
    visits = pd.read_csv(io.StringIO(text.stdout)).eval("amount = Dose * (Time == 0)")
    events = visits.groupby("Subject").agg(stop=("Time", "max"), dose=("Dose", "first"))
    columns = dict(id="Subject", time="Time", stop="stop", status="status")
    data = jm.Data(visits, events.reset_index().assign(status=0), **columns)
    start = {"lKe": -2.5, "lKa": 0.4, "lCl": -3.2}
    both = dict(parameters=start, random=["lKa", "lCl"], covariance="diagonal")
    dosed = dict(observe=concentration, doses={"amount": 0})
    for marker in (
        jm.NonlinearMarker("conc", closed, individual=individual, columns="dose", **both),
        jm.OdeMarker("conc", absorption, lambda own: [0, 0], **dosed, **both),
    ):
        print(timed(type(marker).__name__, jm.Model(marker, None), data).table[["estimate", "se"]])


def oak() -> None:
    """The model of the manual's page on tumour growth."""

    def log_size(t: jax.Array, own: dict) -> jax.Array:
        return jnp.log(
            own["size"] * (jnp.exp(-own["shrinkage"] * t) + jnp.expm1(own["growth"] * t))
        )

    rates = dict.fromkeys(["size", "shrinkage", "growth"], jm.Positive(1.0))
    formulas = {"shrinkage": "~ arm", "growth": "~ arm"}
    marker = jm.NonlinearMarker("log(sld)", log_size, rates, name="tumour", formulas=formulas)
    fit = timed("OAK", jm.Model(marker, jm.Hazard("~ arm")), forecasts.oak().data)
    effect = forecasts.timed("Its overall effect", lambda: jm.overall_effect(fit, "arm", [2]))
    print(effect.query("state == 'event-free'").round(3).to_string())


def renal() -> None:
    found = {}
    for serial in (None, "ou"):
        model, data, *_ = forecasts.renal(jm.Marker("gfr ~ years", "~ years", serial=serial))
        fit = timed(f"Renal eGFR with serial={serial}", model, data)
        found[serial] = jm.cross_predict(jax.random.key(0), model, data, [5], [1, 3, 5], ahead=True)
        scores = jm.score(fit, data, [5], [1, 3, 5], ahead=True, predictions=found[serial])
        print(scores[["landmark", "predicted", "observed", "auc", "brier"]].round(4), flush=True)


def recovery(replicates: int) -> None:
    """Doses with a formula and combined errors; proportional errors; and a serial process."""
    dosed = jm.OdeMarker(
        "y",
        lambda t, state, own: -own["cleared"] * state,
        lambda own: 0.0,
        dict(cleared=jm.Positive(1.0)),
        formulas={"cleared": "~ arm"},
        doses={"mg": 0},
        family="combined",
    )
    truths = {
        "doses": {"y:cleared": 0.5, "y:cleared:arm": 0.3, "y:cv": 0.15, "y:var(cleared)": 0.2}
        | {"y:sigma": 0.2},
        "proportional": {"y:Intercept": 3, "y:t": 0.2, "y:var(Intercept)": 0.25, "y:cv": 0.15},
        "serial": {"y:Intercept": 1, "y:t": 0.2, "y:var(Intercept)": 0.5}
        | {"y:serial variance": 0.3, "y:serial range": 1, "y:sigma": 0.45},
    }
    times = 0.5 * jnp.arange(10)
    covariates = {"arm": jnp.arange(200) % 2, "mg": jnp.tile(4.0 * (times % 2 == 0), (200, 1))}
    markers = dosed, jm.Marker("y ~ t", family="proportional"), jm.Marker("y ~ t", serial="ou")
    for name, marker in zip(truths, markers, strict=True):
        truth = truths[name] | {"event:Intercept": -2.8, "event:value(y)": 0.4}
        given = covariates if name == "doses" else None
        design = jm.Design(times, jnp.full(200, 5.0), given)
        model = jm.Model(marker, jm.Hazard("~ 1", jm.Exponential()))
        simulator = jm.Simulator(model, lambda key, design=design: design, time="t")
        study = jm.study(jax.random.key(0), simulator, truth, replicates)
        print(study.table[["truth", "bias", "empirical_sd", "mean_se", "coverage"]].round(3))
        print(study.failures, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["cost", "theoph", "oak", "renal", "recovery"])
    parser.add_argument("--replicates", type=int, default=100)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        recovery(given.replicates) if given.what == "recovery" else globals()[given.what]()
    except (forecasts.Absent, FileNotFoundError) as reason:
        sys.exit(f"Not run: {reason}")
