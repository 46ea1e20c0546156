"""Fit many small random data sets, and check that each converges or gives a diagnosis.

Usage: python bench/robustness.py [--sets 200]
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import jmjax as jm

KINDS = ("one event", "competing causes", "illness-death")
SOUND = ("converged", "diagnosed", "refused")


def draw(kind: str, seed: int) -> tuple[jm.Model, jm.Data]:
    """10 to 60 subjects, with random units, variances (some 0), rates and numbers of visits."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    size, days, scale = rng.integers(10, 61), 10 ** rng.uniform(-1, 3), 10 ** rng.uniform(-3, 3)
    b = rng.normal(size=(size, 2)) * [rng.uniform(0.2, 1.5), rng.choice([0, 0.1, 0.5])]
    x = rng.binomial(1, rng.uniform(0.2, 0.5), size)
    rates = 10 ** rng.uniform(-1.3, -0.3, 3) * np.exp(rng.normal() * b[:, :1] + 0.5 * x[:, None])
    waits, limit = rng.exponential(1 / rates), rng.uniform(1, 6, size)
    first = waits[:, : 1 if kind == "one event" else 2]
    stop, status = np.minimum(first.min(1), limit), (first.min(1) < limit) * (first.argmin(1) + 1)
    events = pd.DataFrame(dict(id=np.arange(size), start=0.0, stop=stop, status=status, x=x))
    hazards: object = jm.Hazard("~ x", jm.Weibull())
    if kind == "competing causes":
        hazards = {
            1: jm.Hazard("~ x", jm.BSpline(0)),
            2: jm.Hazard("~ x", jm.Exponential(), "slope"),
        }
    if kind == "illness-death":
        later = events.assign(start=stop, stop=np.minimum(stop + waits[:, 2], limit))
        events = pd.concat([events, later.assign(status=2 * (later.stop < limit))[status == 1]])
        hazard = jm.Hazard("~ x", jm.Piecewise(pieces=2), clock="reset")
        hazards = dict.fromkeys([("well", 1), ("well", 2), (1, 2)], hazard)
    count = rng.integers(2, 9)
    who, t = np.repeat(np.arange(size), count), np.tile(np.arange(count) * 4 / count, size)
    y = 1 + b[who, 0] + (0.2 + b[who, 1]) * t + rng.uniform(0.1, 1) * rng.normal(size=len(t))
    visits = pd.DataFrame(dict(id=who, t=t * days, y=y * scale))[t <= stop[who]]
    events = events.assign(start=events.start * days, stop=events.stop * days)
    data = jm.Data(visits, events, id="id", time="t", start="start", stop="stop", status="status")
    return jm.Model(jm.Marker("y ~ t", "~ t"), hazards), data


def outcome(model: jm.Model, data: jm.Data) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = jm.fit(model, data)
        except jm.DataError:
            return "refused"
    said = " ".join(str(each.message) for each in caught if each.category is jm.ConvergenceWarning)
    if any(each.category is not jm.ConvergenceWarning for each in caught):
        return f"stray warning: {caught[0].message}"
    if not np.isfinite([fit.log_likelihood, *fit.params.values()]).all():
        return "an estimate is not finite"
    if any(name not in said for name in fit.table.index[~np.isfinite(fit.table["se"])]):
        return "a standard error is missing with no reason"
    if fit.converged:
        return "converged"
    named = any(name in said for name in fit.params) or "integral" in said
    return "diagnosed" if named and "NOT CONVERGED" in fit.summary() else "failed in silence"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    sets, sound = parser.parse_args().sets, True
    for kind in KINDS:
        outcomes, seconds = [], []
        for seed in range(sets):
            began = time.perf_counter()
            outcomes.append(outcome(*draw(kind, seed)))
            seconds.append(time.perf_counter() - began)
            if outcomes[-1] not in SOUND:
                print(f"{kind}, seed {seed}: {outcomes[-1]}")
                sound = False
        print(
            f"{kind}: {dict(Counter(outcomes))}; median {np.median(seconds):.2f} s, "
            f"slowest {max(seconds):.1f} s",
            flush=True,
        )
    raise SystemExit(not sound)
