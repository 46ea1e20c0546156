"""Coverage when an illness is seen only at visits, beside the bias from dating it at the visit.

Usage: python bench/unwatched.py [--replicates N]
"""

import argparse
import time

import designs
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmjax as jm

SIZE, VISITS = 400, jnp.arange(0.0, 11, 2)
HAZARDS = {
    ("well", "ill"): jm.Hazard("~ arm"),
    ("well", "dead"): jm.Hazard("~ 1", jm.Exponential()),
    ("ill", "dead"): jm.Hazard("~ 1", jm.Exponential()),
}
MODEL = jm.Model(jm.Marker("y ~ t", "~ t"), HAZARDS)
TRUTH = (
    designs.named("y", ["Intercept", "t", "sigma"], [0, 0.1, 0.4])
    | designs.covariance("y", ["Intercept", "t"], [[0.8, 0.02], [0.02, 0.02]])
    | designs.named("well->ill", ["Intercept", "shape", "arm", "value(y)"], [-2.5, 1.2, -0.5, 0.7])
    | designs.named("well->dead", ["Intercept", "value(y)"], [-3.2, 0.2])
    | designs.named("ill->dead", ["Intercept", "value(y)"], [-2.0, 0.4])
)


def design(key: jax.Array) -> jm.Design:
    stop = jax.random.uniform(key, (SIZE,), minval=6, maxval=11)
    return jm.Design(VISITS, stop, {"arm": jnp.arange(SIZE) % 2}, examined=VISITS, exact=["dead"])


def dated_at_visits(data: jm.Data) -> jm.Data:
    """As if each change came at the visit that showed it, and none went unseen."""
    spells = data.events
    spells = spells.assign(status=spells.status.mask(spells.status == spells.state, "censored"))
    columns = dict(start="start", stop="stop", state="state", status="status", censored="censored")
    return jm.Data(data.visits, spells, id="id", time="t", **columns)


def main(replicates: int) -> None:
    simulator, key, began = jm.Simulator(MODEL, design, time="t"), jax.random.key(0), time.time()
    study, truth = jm.study(key, simulator, TRUTH, replicates), pd.Series(TRUTH)
    print(f"{study.replicates['converged'].sum()} converged, in {time.time() - began:.0f} s")
    tables = []
    for k in range(replicates):
        with jax.enable_x64(True):
            data = simulator.data(simulator(jax.random.fold_in(key, k), TRUTH))
        fit = jm.fit(MODEL, dated_at_visits(data))
        tables += [fit.table.loc[truth.index]] * fit.converged
    print(f"{len(tables)} converged with changes dated at the visits")
    table = study.table[["truth", "mean", "empirical_sd", "mean_se", "coverage"]].loc[truth.index]
    table["dated: mean"] = np.mean([each["estimate"] for each in tables], 0)
    table["dated: coverage"] = np.mean([truth.between(x["lower"], x["upper"]) for x in tables], 0)
    print(table.round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    main(parser.parse_args().replicates)
