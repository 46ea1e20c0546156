"""The coverage of a changing link whose smoothness is chosen, and a bootstrap's time.

Usage: python bench/smooth_link.py {fading,bump,flat,bootstrap} [--replicates N] [--order K]
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmjax as jm

TIMES = np.linspace(0.25, 5.75, 12)
# The true link is 0.5 and a multiple of a curve: its formula, its values, and that multiple.
CURVES = {
    "fading": ("exp(-t / 2)", np.exp(-TIMES / 2), 0.8),
    "bump": ("exp(-(t - 3)^2 / 2)", np.exp(-((TIMES - 3) ** 2) / 2), 0.8),
    "flat": ("t", TIMES, 0.0),
}


def coverage(case: str, replicates: int, order: int) -> None:
    formula, shape, height = CURVES[case]
    marker = jm.Marker("y ~ t")
    true = jm.Model(
        marker, jm.Hazard("~ 1", jm.Exponential(), [jm.Value(), jm.Value(by=f"0 + I({formula})")])
    )
    simulator = jm.Simulator(
        true, lambda _: jm.Design(jnp.arange(6.0), jnp.full(800, 6.0)), time="t"
    )
    truth = dict(zip(simulator.names, [0, 0.05, 0.5, 1, -2, 0.5, height], strict=True))
    basis = "0 + bs(t, knots=c(1, 2, 3, 4, 5), Boundary.knots=c(0, 6), intercept=TRUE)"
    hazard = jm.Hazard("~ 1", jm.Exponential(), jm.Value(by=basis))
    model, rows = jm.Model(marker, hazard, penalty=jm.Smooth("event:value*", order=order)), []
    wanted = 0.5 + height * shape
    for k in range(replicates):
        fit = jm.fit(model, simulator.data(simulator(jax.random.key(k), truth)))
        curve = jm.link_curve(fit, TIMES)
        inside = (curve["lower"] < wanted) & (wanted < curve["upper"])
        rows.append((inside.mean(), fit.strengths["df"].item(), fit.converged))
    frame = pd.DataFrame(rows, columns=["coverage", "df", "converged"]).astype(float)
    print(frame.agg(["mean", "sem", "median"]).round(3))


def bootstrap(replicates: int) -> None:
    data, model, fit = jm.datasets.pbc_example()
    began = time.perf_counter()
    found = jm.bootstrap(jax.random.key(0), fit, replicates=replicates)
    print(f"{time.perf_counter() - began:.0f} s, with failures {found.failures}")
    ratios = found.table["se"] / jm.fit(model, data, se="sandwich").table["se"]
    print(f"The SDs are {ratios.min():.2f} to {ratios.max():.2f} times the sandwich's errors.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=[*CURVES, "bootstrap"])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--order", type=int, default=2)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.case == "bootstrap":
        bootstrap(arguments.replicates or 1000)
    else:
        coverage(arguments.case, arguments.replicates or 100, arguments.order)
