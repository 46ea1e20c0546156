"""Centres and Cox baselines: how their fits scale, beside FastJM, and their coverage.

Usage: python bench/shared_terms.py times | fastjm | coverage [--replicates N]
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import cases
import jax
import jax.numpy as jnp
import pandas as pd

import jmjax as jm

MARKER = jm.Marker("y ~ t", "~ t")
CENTRED = jm.Model(
    jm.Marker("y ~ t", {"id": "~ t", "centre": "~ 1"}), jm.Hazard("~ arm", frailty="centre")
)
COURSE = {"y:Intercept": 0.5, "y:t": 0.15, "y:sigma": 0.45, "y:var(Intercept)": 0.8}
COURSE |= {"y:cov(Intercept, t)": 0.05, "y:var(t)": 0.04}
HAZARD = {"Intercept": -3.0, "shape": 1.0, "arm": -0.5, "value(y)": 0.8}
TRUTH = COURSE | {f"event:{name}": x for name, x in HAZARD.items()}
TRUTH |= {"y:var(Intercept | centre)": 0.4, "frailty:var(centre)": 0.3}


def in_centres(count: int, size: int) -> jm.Simulator:
    """Whole centres are randomised, which is where ignoring them matters most."""
    centre = jnp.arange(count * size) // size
    design = jm.Design(jnp.arange(5.0), 5.0, {"centre": centre, "arm": centre % 2})
    return jm.Simulator(CENTRED, lambda key: design, time="t")


def two_causes(size: int) -> jm.Data:
    def design(key: jax.Array) -> jm.Design:
        stop = jax.random.uniform(key, (size,), minval=2, maxval=10)
        return jm.Design(jnp.arange(10.0), stop, {"arm": jnp.arange(size) % 2})

    truth = COURSE | {f"{cause}:{name}": x for cause in (1, 2) for name, x in HAZARD.items()}
    model = jm.Model(MARKER, dict.fromkeys((1, 2), jm.Hazard("~ arm")))
    return jm.simulate(jax.random.key(0), model, design, truth, time="t")


def cox(link: str) -> jm.Model:
    return jm.Model(MARKER, dict.fromkeys((1, 2), jm.Hazard("~ arm", jm.Cox(), link)))


def timed(name: str, model: jm.Model, data: jm.Data, runs: int = 1) -> jm.Fit:
    seconds = []
    for _ in range(runs):
        began, fit = time.perf_counter(), jm.fit(model, data)
        seconds.append(f"{time.perf_counter() - began:.2f}")
    print(f"{name:44}{', '.join(seconds):>20} s  {fit}", flush=True)
    return fit


def times() -> None:
    for name in ("centres", "pbc_cox") if cases.folder() else ():
        model, data = getattr(cases, name)()
        timed(name, model, data(), 3)
    for count, size in (30, 15), (300, 15), (30, 150):
        simulator = in_centres(count, size)
        data = simulator.data(simulator(jax.random.key(0), TRUTH))
        timed(f"{count} centres of {size}", CENTRED, data)
    for size in 2000, 20_000:
        timed(f"Cox, two causes, value link, {size:,}", cox("value"), two_causes(size))


def in_r(code: str, folder: str) -> bool:
    command = ["Rscript", "-e", f"suppressMessages(library(FastJM)); {code}"]
    done = subprocess.run(command, cwd=folder, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    if done.returncode:
        print("FastJM is not installed, or failed.")
    return not done.returncode


def fastjm() -> None:
    data = two_causes(20_000)
    fit = timed("jmjax, 20,000 subjects", cox("effects"), data, 2)
    print(fit.table.filter(like="effect(", axis=0)[["estimate", "se"]])
    with tempfile.TemporaryDirectory() as folder:
        cause = pd.to_numeric(data.events.status, errors="coerce").fillna(0)
        data.events.assign(cause=cause)[["id", "stop", "cause", "arm"]].to_csv(
            f"{folder}/s", index=False
        )
        data.visits.to_csv(f"{folder}/v", index=False)
        # With its default optimiser, the mixed model that starts it fails on some processors.
        call = "jmcs(v, s, y ~ t, ~ t | id, Surv(stop, cause) ~ arm, opt = 'optim')"
        if not in_r(
            f"v <- read.csv('v'); s <- read.csv('s'); took <- system.time(f <- {call})[[3]];"
            "cat('FastJM', took, 's', f$loglike, f$nu1, f$nu2, '\\n');"
            "data(ydata); data(cdata); write.csv(ydata, 'y'); write.csv(cdata, 'c')",
            folder,
        ):
            return
        visits, events = (pd.read_csv(Path(folder, name)) for name in "yc")
    visits = visits.rename(columns={"x1": "now"})  # which is not the events table's x1
    columns = dict(id="ID", time="time", stop="surv", status="failure_type")
    hazard = jm.Hazard("~ x1 + gender + x2 + race", jm.Cox(), "effects")
    marker = jm.Marker("response ~ time + gender + now + race", "~ time")
    model = jm.Model(marker, dict.fromkeys((1, 2), hazard))
    fit = timed(
        "FastJM's own example, which is -8989.389", model, jm.Data(visits, events, **columns)
    )
    print(fit.table.filter(like="1:effect(", axis=0)[["estimate", "se"]])


def coverage(replicates: int) -> None:
    methods = {"centres": CENTRED, "ignored": jm.Model(MARKER, jm.Hazard("~ arm"))}
    study = jm.study(jax.random.key(0), in_centres(30, 10), TRUTH, replicates, model=methods)
    print(
        study.table[["truth", "bias", "empirical_sd", "mean_se", "coverage"]].round(3).to_string()
    )
    print(study.failures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["times", "fastjm", "coverage"])
    parser.add_argument("--replicates", type=int, default=200)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    coverage(given.replicates) if given.what == "coverage" else globals()[given.what]()
