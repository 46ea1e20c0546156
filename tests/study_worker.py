"""A small study and fit. As a script, it runs them on two devices, in one process or in two."""

import sys

import cohorts
import jax
import numpy as np

import jmjax as jm

KEY = np.array([0, 7], np.uint32)
MODEL = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x", jm.Exponential()))
TRUTH = {"y:Intercept": 0.0, "y:t": 0.3, "y:sigma": 0.5, "y:var(Intercept)": 1.0}
TRUTH |= {"event:Intercept": -2.0, "event:x": 0.5, "event:value(y)": 0.7}


def simulator():
    return jm.Simulator(
        MODEL,
        lambda key: jm.Design(np.arange(5.0), 5.0, {"x": jax.random.normal(key, (150,))}),
        time="t",
    )


def study(simulator, replicates=12, **options):
    return jm.study(
        KEY,
        simulator,
        TRUTH,
        replicates,
        derived=lambda p, _: {"twice": 2 * p["event:x"]},
        **options,
    )


def fit(**options):
    return (
        jm.fit(cohorts.model(), cohorts.data(*cohorts.tables(150)), **options)
        .table[["estimate", "se"]]
        .to_numpy()
    )


if __name__ == "__main__":
    folder, (rank, processes, port) = sys.argv[1], map(int, sys.argv[2:])
    jax.config.update("jax_num_cpu_devices", 2 // processes)
    jax.config.update("jax_disable_most_optimizations", True)
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
    assert jax.device_count() == 2
    np.save(
        f"{folder}/study{rank}.npy", study(simulator(), checkpoint=f"{folder}/checkpoint").table
    )
    np.save(f"{folder}/fit{rank}.npy", fit(devices=jax.devices()))
