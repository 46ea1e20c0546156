"""Small cohorts made in NumPy, apart from the package's simulator."""

import numpy as np
import pandas as pd

import jmjax as jm

COLUMNS = dict(id="id", time="t", stop="stop", status="status")


def tables(size=80, seed=0, causes=1, entry=False, link=0.6):
    """A linear marker, and constant hazards that depend on its intercept."""
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=size), rng.choice(["a", "b"], size)
    b = rng.normal(size=(size, 2)) * [0.8, 0.3]
    start = rng.uniform(0, 1, size) * entry
    wait = rng.exponential(size=size) / (0.25 * np.exp(0.4 * x + link * b[:, 0]))
    limit = rng.uniform(2, 6, size)
    events = pd.DataFrame(
        dict(
            id=np.arange(size) + 1,
            start=start,
            stop=start + np.minimum(wait, limit),
            status=(wait < limit) * rng.integers(1, causes + 1, size),
            x=x,
            group=group,
        )
    )
    who = np.repeat(np.arange(size), 8)
    t = start[who] + np.tile(np.arange(8) * 0.6, size) * rng.uniform(0.9, 1.1, len(who))
    level = 1 + 0.2 * t + b[who, 0] + b[who, 1] * t
    visits = pd.DataFrame(dict(id=who + 1, t=t, y=level + 0.4 * rng.normal(size=len(t))))
    visits["w"] = (
        0.5 * b[who, 0]
        + rng.normal(size=size)[who]
        + 0.5 * rng.normal(size=len(t))
        + 0.3 * (visits.y - level)
    )
    visits["flag"] = 1 * (rng.logistic(size=len(t)) < visits.w)
    visits["count"] = rng.poisson(np.exp(0.5 + 0.5 * b[who, 0]) * rng.gamma(4, 1 / 4, len(t)))
    return visits[t <= events.stop.to_numpy()[who]].reset_index(drop=True), events


def data(visits, events, **options):
    return jm.Data(visits, events, **COLUMNS | options)


def model(formula="~ x + group", **options):
    return jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard(formula), **options)


def wandering(size=60, seed=0):
    """Spells on a graph with a cycle, a self-transition and two starting states."""
    rng = np.random.default_rng(seed)
    moves = {"well": ["ill", "dead"], "ill": ["well", "ill", "dead"]}
    visits, events = tables(size, seed)
    rows = []
    for subject in events.itertuples():
        now, state, end = 0.0, rng.choice(["well", "ill"]), rng.uniform(5, 7)
        while state != "dead" and now < end:
            stop = min(now + rng.exponential(1.8), end)
            weights = np.array([1 if each == "dead" else 3 for each in moves[state]])
            status = rng.choice(moves[state], p=weights / weights.sum()) if stop < end else "none"
            rows.append((subject.id, now, stop, state, status, subject.x))
            now, state = stop, status
    spells = pd.DataFrame(rows, columns=["id", "start", "stop", "state", "status", "x"])
    return visits[visits.t <= visits.id.map(spells.groupby("id").stop.max())], spells


WANDERING = [("well", "ill"), ("well", "dead"), ("ill", "well"), ("ill", "ill"), ("ill", "dead")]
SPELLS = dict(start="start", state="state", censored="none")


def same_fit(first, second, tolerance=1e-5):
    assert first.converged and second.converged
    gap = np.abs(first.table["estimate"].to_numpy() - second.table["estimate"].to_numpy())
    assert np.all(gap <= tolerance * first.table["se"].to_numpy() + 1e-12)
    np.testing.assert_allclose(
        first.table["se"], second.table["se"], rtol=max(10 * tolerance, 1e-3)
    )
    assert abs(first.log_likelihood - second.log_likelihood) < tolerance
