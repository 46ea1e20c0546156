"""How often the check of proportional hazards rejects, when they hold and when an effect fades.

Usage: python bench/proportionality.py [--replicates N]
"""

import argparse

import jax
import jax.numpy as jnp
import pandas as pd

import jmjax as jm

MARKER = jm.Marker("y ~ t", "~ t")
TRUE = jm.Model(MARKER, jm.Hazard("~ arm + age + arm:t"))
TRUTH = {"y:Intercept": 1, "y:t": 0.2, "y:sigma": 0.5, "y:var(Intercept)": 1, "y:var(t)": 0.04}
TRUTH |= {"y:cov(Intercept, t)": 0, "event:Intercept": -5, "event:shape": 1.2, "event:age": 0.04}
TRUTH |= {"event:value(y)": 0.6, "event:arm": -0.9}


def design(key: jax.Array) -> jm.Design:
    given = {"arm": jnp.arange(300) % 2, "age": 55 + 10 * jax.random.normal(key, (300,))}
    return jm.Design(jnp.arange(6.0), 6.0, given)


def rejections(fading: float, replicates: int) -> pd.Series:
    simulator, found = jm.Simulator(TRUE, design, time="t"), []
    for k in range(replicates):
        data = simulator.data(simulator(jax.random.key(k), TRUTH | {"event:arm:t": fading}))
        fit = jm.fit(jm.Model(MARKER, jm.Hazard("~ arm + age")), data)
        found.append(jm.proportionality_check(fit)["p"] < 0.05)
    return pd.DataFrame(found).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    count = parser.parse_args().replicates
    jax.config.update("jax_enable_x64", True)
    print(
        pd.DataFrame({"proportional": rejections(0, count), "fading": rejections(0.3, count // 10)})
    )
