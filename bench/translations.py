"""The manual's translations from coxme and rsimsum, run in both packages.

Usage: python bench/translations.py
"""

import io
import subprocess
import tempfile

import jax
import numpy as np
import pandas as pd
from shared_terms import TRUTH, in_centres

import jmjax as jm

COXME = """
for (random in c("(1 | centre)", "(arm | centre)")) {
  fit <- coxme(as.formula(paste("Surv(stop, status) ~ arm +", random)), given, ties = "breslow")
  cat(fixef(fit), sqrt(vcov(fit)), VarCorr(fit)[[1]], "\\n")
}
"""
SIMSUM = """
found <- simsum(given, "estimate", se = "se", true = 1, methodvar = "method", ref = "a")
write.csv(tidy(found), row.names = FALSE)
"""
MEASURES = dict(bias="bias", empse="empirical_sd", modelse="model_se", relerror="model_se_error")
MEASURES |= dict(cover="coverage", becover="bias_eliminated_coverage")


def in_r(package: str, code: str, given: pd.DataFrame) -> str | None:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        given.to_csv(file.name, index=False)
        code = f"library({package}); given <- read.csv('{file.name}'); {code}"
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    if done.returncode:
        print(f"{package} is not installed, or failed: {done.stderr}")
    return None if done.returncode else done.stdout


def coxme() -> None:
    simulator = in_centres(40, 25)
    events = simulator.data(simulator(jax.random.key(0), TRUTH)).events
    arm = np.random.default_rng(0).integers(2, size=len(events))
    events = events.assign(arm=arm, stop=events["stop"] * np.exp(arm * np.sin(events["centre"])))
    data = jm.Data(None, events, id="id", time="t", stop="stop", status="status")
    print("The arm's estimate and standard error, and the variance between centres:")
    for centres in dict(frailty="centre"), dict(random={"centre": "~ 0 + arm"}):
        table = jm.fit(jm.Model(None, jm.Hazard("~ arm", jm.Cox(), None, **centres)), data).table
        variance = table["estimate"].filter(like="var(").item()
        print("jmjax", *table.loc["event:arm", ["estimate", "se"]].round(4), round(variance, 4))
    for line in (in_r("coxme", COXME, events) or "").splitlines():
        print("coxme", line)


def rsimsum() -> None:
    rng, size = np.random.default_rng(0), 400
    frame = pd.DataFrame(dict(method=np.repeat(["a", "b"], size // 2), parameter="x", truth=1.0))
    frame = frame.assign(estimate=rng.normal(1.05, 0.2, size), se=rng.uniform(0.15, 0.2, size))
    if (text := in_r("rsimsum", SIMSUM, frame)) is None:
        return
    theirs = pd.read_csv(io.StringIO(text)).set_index(["stat", "method"])
    ours = jm.performance(frame)
    for stat, name in MEASURES.items():
        gaps = ours[[name, f"{name}_mcse"]].to_numpy() - theirs.loc[stat, ["est", "mcse"]]
        value, error = gaps.abs().max()
        print(f"{name:26}differs by {value:.1g}, and its Monte Carlo error by {error:.1g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    coxme()
    rsimsum()
