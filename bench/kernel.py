"""The likelihood kernel against the processor's limit, on one core.

The limit is the exponentials that a pass needs, one for each node over the effects and over time,
at the rate at which XLA computes bare ones. Usage: JMJAX_DATA=FOLDER python bench/kernel.py
"""

import statistics
import timeit
import warnings
from collections.abc import Callable
from typing import Any

import cases
import jax
import jax.numpy as jnp
import numpy as np

import jmjax as jm
from jmjax.numerics.backend import HOST, kernel_options, one_thread
from jmjax.optimise.settings import Settings
from jmjax.passes.problem import with_start


def seconds(work: Callable[[], Any]) -> float:
    work()
    return statistics.median(timeit.repeat(work, number=1, repeat=21))


def exponential() -> float:
    """The seconds for each, on an array that stays in the cache, with the widest vectors."""
    x, rounds = jnp.linspace(-1, 1, 8192), 200
    bare = jax.jit(
        lambda x: jax.lax.fori_loop(0, rounds, lambda _, x: jnp.exp(-x), x),
        compiler_options={k: v for k, v in kernel_options().items() if "emitters" not in k},
    )
    return seconds(lambda: bare(x).block_until_ready()) / (rounds * len(x))


def profile(name: str, compiled: bool) -> None:
    model, data = getattr(cases, name.replace("-", "_"))()
    problem = with_start(jm.prepare(model, data()), jm.fit(model, data()).params)
    objective = Settings(repeated=compiled).objective(problem, HOST)
    times = sum(
        np.count_nonzero(problem.density.of_events(batch.prepared).nodes.weight)
        for batch in objective.batches
    )
    first = objective.first_levels()
    modes = objective(problem.initial, first, objective.first_modes()).modes
    for level in (0, 1, 3):
        with one_thread():
            took = seconds(lambda k=level: objective(problem.initial, first + k, modes))
        limit = times * int(objective.quadrature.cost(level)) * exponential()
        cells = (
            name,
            "compiled" if compiled else "NumPy",
            objective.quadrature.labels[level],
            f"{1e3 * took:.2f} ms",
            f"{took / limit:.1f}",
        )
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.DataWarning)
    with jax.enable_x64(True):
        print(f"An exponential takes {1e9 * exponential():.2f} ns.")
        print("| Case | By | Rule | One pass | Times the limit |\n|---|---|---|---|---|")
        for case in ("pbc-weibull", "pbc-slope", "illness-death", "two-causes"):
            profile(case, True)
            profile(case, False)
