"""Each kind of marker, and latent classes, on PBC: the time, and the distance from brute force.

With --replicates, a small study from each fit shows whether its parameters are recovered.
Usage: python bench/families.py [--replicates N] [KIND ...]
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jmjax as jm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import measured
import mixtures

KINDS, SIZE = [*measured.KINDS, "two classes"], 300
LIMITS = {"censored": tuple(np.log([0.8, 15])), "censored gamma": (0.8, 15)}


def recovery(kind: str, fit: jm.Fit, replicates: int) -> str:
    def design(key: jax.Array) -> jm.Design:
        covariates = {"age": 50 + 10 * jax.random.normal(key, (SIZE,)), "examined": 3.0}
        limits = {"y": LIMITS[kind]} if kind in LIMITS else None
        return jm.Design(jnp.arange(8.0), 8.0, covariates, limits=limits)

    study = jm.study(jax.random.key(0), jm.Simulator(fit, design), None, replicates)
    table, converged = study.table, study.replicates["converged"].sum()
    bias = (table["bias"] / table["empirical_sd"]).abs()
    worst = f"bias up to {bias.max():.2f} SD in {bias.idxmax()}"
    return f"{converged} converged, {worst}, coverage {table['coverage'].mean():.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--replicates", type=int, default=0)
    options, tables = parser.parse_args(), measured.tables()
    print(
        "| Marker | First fit | Warm | Error in the log-likelihood | Study |\n" + "|---" * 5 + "|"
    )
    for kind in options.kinds or KINDS:
        seconds, classes = [], kind == "two classes"
        model = mixtures.model() if classes else measured.model(kind, "~ year")
        for _ in range(2):
            began = time.perf_counter()
            fit = jm.fit(model, measured.data(*tables))
            seconds.append(f"{time.perf_counter() - began:.1f} s")
        brute_force = mixtures.log_likelihood if classes else partial(measured.log_likelihood, kind)
        error = fit.log_likelihood - brute_force(fit.params, *tables)
        study = recovery(kind, fit, options.replicates) if options.replicates else ""
        print("|", " | ".join([kind, *seconds, f"{error:.3f}", study]), "|", flush=True)
