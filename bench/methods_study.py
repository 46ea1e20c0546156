"""The manual's comparison of methods at full size, and a three-look trial under no effect.

Usage: python bench/methods_study.py {methods,trial} [--replicates N] [--save FILE]
"""

import argparse
import time

import jax
import jax.numpy as jnp

import jmjax as jm

LINK = "event:value(y)"
JOINT = jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard("~ arm"))
LAST = jm.Model(None, jm.Hazard("~ arm + y", link=None), carry_forward=["y"])
TRUTH = {"y:Intercept": 0, "y:t": 0.2, "y:sigma": 0.8, "y:var(Intercept)": 1, "y:var(t)": 0.09}
TRUTH |= {"y:cov(Intercept, t)": 0, "event:Intercept": -2.5, "event:shape": 1.2, "event:arm": -0.3}
OBRIEN_FLEMING = [3.471, 2.454, 2.004]  # three looks, at 5% on two sides


def skewed(key: jax.Array, covariance: jax.Array) -> jax.Array:
    return jnp.linalg.cholesky(covariance) @ (jax.random.exponential(key, (2,)) - 1)


def methods(replicates: int) -> jm.Study:
    def make(n: int, link: float, effects: object) -> tuple[jm.Simulator, dict[str, float]]:
        def design(key: jax.Array) -> jm.Design:
            return jm.Design(jnp.arange(5.0), 5.0, {"arm": jnp.arange(n) % 2})

        return jm.Simulator(JOINT, design, time="t", effects=effects), TRUTH | {LINK: link}

    effects = {"normal": None, "skewed": skewed}
    grid = jm.scenarios(make, n=[300, 600], link=[0.3, 0.8], effects=effects)
    models = {"joint": JOINT, "two stages": jm.TwoStage(JOINT), "last value": LAST}
    options = dict(model=models, rename={"event:y": LINK})
    study = jm.study(jax.random.key(0), grid, None, replicates, **options)
    print(study.table.xs(LINK, level="parameter")[["bias", "bias_mcse", "coverage"]].round(3))
    return study


def trial(replicates: int) -> jm.Study:
    def design(key: jax.Array) -> jm.Design:
        given = {"arm": jnp.arange(300) % 2, "enrolled": 2 * jax.random.uniform(key, (300,))}
        return jm.Design(jnp.arange(10.0) / 2, 5.0, given)

    model = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ arm"))
    simulator = jm.Simulator(model, design, time="t")
    truth = {name: (TRUTH | {LINK: 0.5, "event:arm": 0})[name] for name in simulator.names}
    looks = jm.Looks(events=[45, 90, 135], enrolled="enrolled")
    study = jm.study(jax.random.key(0), simulator, truth, replicates, looks=looks)
    print(study.trial("event:arm", OBRIEN_FLEMING).T.round(4))
    return study


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["methods", "trial"])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--save")
    arguments = parser.parse_args()
    run, usual = {"methods": (methods, 500), "trial": (trial, 2000)}[arguments.case]
    began = time.perf_counter()
    found = run(arguments.replicates or usual)
    print(f"{found} in {time.perf_counter() - began:.0f} s")
    if arguments.save:
        found.save(arguments.save)
