"""Each kind of marker with two effects on PBC: its time, and its distance from brute force.

With --replicates, a small study from each fit shows whether its parameters are recovered.
Usage: python bench/families.py [--replicates N] [KIND ...]
"""

import argparse
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jmjax as jm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import measured

SIZE = 300
LIMITS = {"censored": tuple(np.log([0.8, 15])), "censored gamma": (0.8, 15)}


def recovery(kind: str, fit: jm.Fit, replicates: int) -> str:
    def design(key: jax.Array) -> jm.Design:
        covariates = {"age": 50 + 10 * jax.random.normal(key, (SIZE,)), "examined": 3.0}
        limits = {"y": LIMITS[kind]} if kind in LIMITS else None
        return jm.Design(jnp.arange(8.0), 8.0, covariates, limits=limits)

    study = jm.study(jax.random.key(0), jm.Simulator(fit, design), None, replicates)
    table, converged = study.table, study.replicates["converged"].sum()
    bias = (table["bias"] / table["empirical_sd"]).abs().max()
    return (
        f"{converged} converged, bias up to {bias:.2f} SD, coverage {table['coverage'].mean():.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(measured.KINDS))
    parser.add_argument("--replicates", type=int, default=0)
    options, tables = parser.parse_args(), measured.tables()
    print(
        "| Marker | First fit | Warm | Error in the log-likelihood | Study |\n" + "|---" * 5 + "|"
    )
    for kind in options.kinds or measured.KINDS:
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            fit = jm.fit(measured.model(kind, "~ year"), measured.data(*tables))
            seconds.append(f"{time.perf_counter() - began:.1f} s")
        error = fit.log_likelihood - measured.log_likelihood(kind, fit.params, *tables)
        study = recovery(kind, fit, options.replicates) if options.replicates else ""
        print("|", " | ".join([kind, *seconds, f"{error:.3f}", study]), "|", flush=True)
