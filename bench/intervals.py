"""Whether the intervals and bands of the reporting functions hold, over simulated cohorts.

Usage: python bench/intervals.py {coverage,transitions,predictive,times} [--cohorts N]
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from timeit import timeit
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import jmjax as jm

SIZE, LARGE = 400, 100_000
MARKER = {"y:Intercept": 0, "y:t": 0.2, "y:sigma": 0.4, "y:var(Intercept)": 1, "y:var(t)": 0.05}
MARKER |= {"y:cov(Intercept, t)": 0.04}
TRIAL = jm.Model(jm.Marker("y ~ t + t:arm", "~ t"), jm.Hazard("~ arm + age"))
TRUTH = MARKER | {"y:t:arm": -0.12, "event:Intercept": -3, "event:shape": 1.2, "event:arm": -0.2}
TRUTH |= {"event:age": 0.04, "event:value(y)": 0.8}
MOVES = {("well", "ill"): (-1.8, 1.2), ("well", "dead"): (-3, 0.3), ("ill", "dead"): (-2.5, 1.2)}
ILLNESS = jm.Model(
    jm.Marker("y ~ t", "~ t"), dict.fromkeys(MOVES, jm.Hazard("~ 1", jm.Exponential()))
)
RATES = MARKER | {
    f"{source}->{target}:{name}": x
    for (source, target), pair in MOVES.items()
    for name, x in zip(("Intercept", "value(y)"), pair, strict=True)
}
TIMES, LANDMARK, GRID = [3.0, 5.0], 1.0, np.arange(1.25, 5.1, 0.25)
MEASURES = ["auc", "brier", "skill", "concordance", "integrated_brier"]


def design(key: jax.Array, size: int = SIZE, censored: bool = True) -> jm.Design:
    """The old are censored sooner."""
    keys = jax.random.split(key, 3)
    age, arm = (
        10 * jax.random.normal(keys[0], (size,)),
        jax.random.bernoulli(keys[1], shape=(size,)),
    )
    stop = jnp.minimum(14 * jax.random.exponential(keys[2], (size,)) * jnp.exp(-0.04 * age), 7)
    return jm.Design(jnp.arange(7.0), stop if censored else 7.0, {"age": age, "arm": 1.0 * arm})


def cohorts(model: jm.Model, truth: dict[str, float], count: int) -> Iterator[jm.Data]:
    with jax.enable_x64():
        simulator = jm.Simulator(model, design, time="t")
        for k in range(count):
            yield simulator.data(simulator(jax.random.key(k), truth))


def derived(p: Any) -> dict[str, float]:
    return {"10 years": np.exp(10 * p["event:age"]), "slopes": 1 + p["y:t:arm"] / p["y:t"]}


def forecasts(data: jm.Data, weight: float) -> pd.DataFrame:
    """A fixed rule, from age and the marker at the landmark."""
    rows = data.visits.query("t == @LANDMARK").merge(data.events.query("stop > @LANDMARK"))
    score = (weight * rows["y"] + 0.04 * rows["age"]).to_numpy()
    risks = expit(score[:, None] - 2.6 + 1.3 * np.log(GRID - LANDMARK))
    columns = dict(id=np.repeat(rows["id"], len(GRID)), time=np.tile(GRID, len(rows)))
    return pd.DataFrame(columns | dict(state="event", probability=risks.ravel()))


def scores(data: jm.Data, measures: list[str], censoring: str | None) -> pd.DataFrame:
    first, second = forecasts(data, 1.0), forecasts(data, 0.0)
    options: Any = dict(measures=measures, censoring=censoring)
    own = jm.score(TRIAL, data, TIMES, LANDMARK, predictions=first, **options).query(
        "state == 'event'"
    )
    gaps = jm.compare_scores(first, second, data, TIMES, LANDMARK, model=TRIAL, **options)
    gaps = gaps.query("state == 'event'")
    parts = [gaps.set_index(gaps["measure"] + " difference at " + gaps["time"].astype(str))]
    for name in measures:
        names = {name: "estimate", f"{name}_lower": "lower", f"{name}_upper": "upper"}
        parts.append(own.rename(columns=names).set_index(name + " at " + own["time"].astype(str)))
    return pd.concat(parts)[["estimate", "lower", "upper"]]


def true_values() -> pd.Series:
    """From large cohorts with no censoring, and so from no formula that is being checked."""
    found, key = derived(TRUTH), jax.random.key(2**30)
    for arm in (0, 1):

        def assigned(key: jax.Array, arm: int = arm) -> jm.Design:
            own = design(key, LARGE, censored=False)
            return own._replace(covariates={**(own.covariates or {}), "arm": 1.0 * arm})

        with jax.enable_x64():
            ends = np.asarray(jm.Simulator(TRIAL, assigned, time="t")(key, TRUTH).subjects.stop)
        for t in TIMES:
            found[f"probability {arm} None {t}"] = np.mean(ends > t)
            found[f"restricted mean {arm} None {t}"] = np.minimum(ends, t).mean()
    for what in (f"{name} {{}} {t}" for name in ("probability", "restricted mean") for t in TIMES):
        found[what.format("1 0")] = found[what.format("1 None")] - found[what.format("0 None")]
    data = jm.simulate(
        key, TRIAL, partial(design, size=LARGE // 2, censored=False), TRUTH, time="t"
    )
    # The concordance compares every pair, so it takes the mean of smaller cohorts.
    parts = (data.subset(ids) for ids in np.array_split(data.ids, 25))
    pairs = sum(scores(each, ["concordance"], None)["estimate"] for each in parts) / 25
    others = scores(data, [x for x in MEASURES if x != "concordance"], None)["estimate"]
    return pd.concat([pd.Series(found), pairs, others])


def coverage(count: int) -> None:
    truth, held = true_values(), []
    for data in cohorts(TRIAL, TRUTH, count):
        fit = jm.fit(TRIAL, data)
        effect = jm.overall_effect(fit, "arm", TIMES).query("state == 'event-free'")
        effect.index = (
            effect[["quantity", "group", "versus", "time"]].map(str).agg(" ".join, axis=1)
        )
        found = [
            jm.derive(fit, derived).set_index("quantity"),
            effect,
            scores(data, MEASURES, "~ age"),
        ]
        table = pd.concat(found)
        held.append(truth[table.index].between(table["lower"], table["upper"]))
    print(
        pd.DataFrame({"truth": truth, "coverage": pd.DataFrame(held).mean()}).round(3).to_string()
    )


def transitions(count: int) -> None:
    times, held = [0.25, 0.5, 1, 2, 4, 6], []
    for data in cohorts(ILLNESS, RATES, count):
        table = jm.transition_check(jm.fit(ILLNESS, data), times=times, ferrer=True)
        table = table.set_index(["from", "to", "time"])
        inside = {
            "in the expected band": table["probability"].between(
                table["expected_lower"], table["expected_upper"]
            ),
            "expected in Greenwood's": table["expected"].between(table["lower"], table["upper"]),
            "subjects' mean in Greenwood's": table["model"].between(table["lower"], table["upper"]),
        }
        held.append(pd.DataFrame(inside))
    print((sum(each * 1.0 for each in held) / count).round(3).to_string())


def predictive(count: int) -> None:
    models = {"right": TRIAL, "no random slope": replace(TRIAL, markers=jm.Marker("y ~ t + t:arm"))}
    found = [
        jm.predictive_check(jax.random.key(k), jm.fit(model, data), replicates=100).assign(
            model=name, cohort=k
        )
        for k, data in enumerate(cohorts(TRIAL, TRUTH, count))
        for name, model in models.items()
    ]
    p = pd.concat(found).groupby(["check", "model", "cohort"])["p"].first()
    print("Share with p below 0.05\n", (p < 0.05).groupby(["check", "model"]).mean().unstack())


def times(_: int) -> None:
    """Each call on PBC, the first time in this process and then again."""
    columns = dict(id="id", time="year", stop="years", status="died")
    data, grid = jm.Data(*jm.datasets.pbc(), **columns), np.linspace(0, 10, 21)
    markers = (jm.Marker("log(bili) ~ year * drug", random) for random in ("~ year", "~ 1"))
    fit, other = (jm.fit(jm.Model(marker, jm.Hazard("~ drug + age")), data) for marker in markers)
    calls = {
        "derive": partial(jm.derive, fit, lambda p, t: np.exp(t * p["event:age"]), grid),
        "mean_trajectories": partial(jm.mean_trajectories, fit, grid, "drug"),
        "among survivors": partial(jm.mean_trajectories, fit, grid, "drug", over="survivors"),
        "overall_effect": partial(jm.overall_effect, fit, "drug", grid),
        "score": partial(jm.score, fit, data, [2, 4], [1, 2, 3], ahead=True, measures=MEASURES),
        "compare_scores": partial(jm.compare_scores, fit, other, data, [4, 6, 8], 2),
        "roc": partial(jm.roc, fit, data, [5, 8], 2),
        "compare": partial(jm.compare, [fit, other]),
        "predictive_check": partial(jm.predictive_check, jax.random.key(0), fit),
        "transition_check": partial(jm.transition_check, fit),
        "own intervals": partial(jm.predict_states, fit, data, [5, 8], 2, interval="subject"),
    }
    for name, call in calls.items():
        print(name, *(f"{timeit(call, number=1):.1f} s" for _ in range(2)), sep=" | ", flush=True)


if __name__ == "__main__":
    checks = {each.__name__: each for each in (coverage, transitions, predictive, times)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--cohorts", type=int, default=500)
    options = parser.parse_args()
    warnings.simplefilter("once")
    checks[options.check](options.cohorts)
