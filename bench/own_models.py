"""The manual's cure and accelerated-failure-time models: their recovery, and the second against JM.

Usage: python bench/own_models.py {recovery,peer} [--replicates N]
"""

import argparse
import io
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmjax as jm

HERE = Path(__file__).parent
MARKER = jm.Marker("log(bili) ~ year", "~ year", name="y")
TRUTHS = {
    "Cure": {"cured": 0.3, "log_rate": -2.5, "link": 0.8},
    "Accelerated": {"Intercept": -5.0, "age": 0.04, "link": 0.8, "shape": 1.3},
}


def from_the_manual(name: str) -> jm.Model:
    text, names = (HERE.parent / "docs/custom.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:2]:
        exec(block, names)
    return jm.Model(MARKER, names[name]())


def design(key: jax.Array) -> jm.Design:
    age = 50 + 10 * jax.random.normal(key, (400,))
    return jm.Design(times=jnp.arange(0.0, 12, 2), stop=12.0, covariates={"age": age})


def recovery(replicates: int) -> None:
    marker = {"Intercept": 0.5, "year": 0.2, "sigma": 0.35, "var(Intercept)": 1.0}
    marker |= {"cov(Intercept, year)": 0.05, "var(year)": 0.03}
    for name, own in TRUTHS.items():
        truth = {f"y:{k}": x for k, x in marker.items()} | {f"event:{k}": x for k, x in own.items()}
        began, simulator = (
            time.perf_counter(),
            jm.Simulator(from_the_manual(name), design, time="year"),
        )
        study = jm.study(jax.random.key(0), simulator, truth, replicates)
        print(f"{name}: {time.perf_counter() - began:.0f} s, failures: {study.failures}")
        print(
            study.table[["truth", "bias", "bias_mcse", "empirical_sd", "mean_se", "coverage"]]
            .round(4)
            .to_string()
        )


def peer() -> None:
    visits, patients = jm.datasets.pbc()
    data = jm.Data(visits, patients, id="id", time="year", stop="years", status="died")
    fit = jm.fit(from_the_manual("Accelerated"), data)
    print(f"jmjax: log-likelihood {fit.log_likelihood:.3f}")
    with tempfile.TemporaryDirectory() as folder:
        visits.to_csv(f"{folder}/visits.csv")
        patients.to_csv(f"{folder}/patients.csv")
        command = ["Rscript", str(HERE / "peers/accelerated.R"), folder]
        done = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True)
    if not done or done.returncode == 3:
        raise SystemExit("JM is not installed.")
    if done.returncode:
        raise SystemExit(done.stderr)
    problem = jm.prepare(fit.model, data)
    for rule, theirs in pd.read_csv(io.StringIO(done.stdout), index_col=0).iterrows():
        params = theirs[list(fit.params)]
        gaps = (params - fit.table["estimate"]) / fit.table["se"]
        with jax.enable_x64(True):
            there = jm.marginal_log_likelihood(dict(params), problem, time_level=2)
        print(
            f"JM, {rule}: log-likelihood {theirs['value']:.3f}, where ours at its estimates is "
            f"{there:.3f}; estimates within {np.abs(gaps).max():.3f} standard errors of ours"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["recovery", "peer"])
    parser.add_argument("--replicates", type=int, default=100)
    options = parser.parse_args()
    recovery(options.replicates) if options.check == "recovery" else peer()
