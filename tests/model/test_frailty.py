"""Frailties, against brute force, and the test of whether one is needed."""

import brute
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jmjax as jm

MOVES = [("alive", "alive"), ("alive", "dead")]
COLUMNS = dict(id="id", time="t", start="start", stop="stop", state="state", status="status")


def tables(size=90, spread=0.8, seed=0):
    rng, visits, rows = np.random.default_rng(seed), [], []
    for k in range(size):
        b, u, now, end, status = (
            rng.normal(),
            spread * rng.normal(),
            0.0,
            rng.uniform(2, 4),
            "alive",
        )
        while status == "alive":
            waits = rng.exponential(np.exp([0.3 - 0.3 * b - u, 2 - 0.5 * b - 0.7 * u]))
            stop = min(now + waits.min(), end)
            status = "none" if stop == end else MOVES[waits.argmin()][1]
            rows.append(dict(id=k, start=now, stop=stop, state="alive", status=status))
            now = stop
        visits += [dict(id=k, t=t, y=b + 0.2 * t + 0.5 * rng.normal()) for t in np.arange(0, now)]
    return pd.DataFrame(visits), pd.DataFrame(rows)


def data(visits, spells):
    return jm.Data(visits, spells, censored="none", **COLUMNS)


def without_marker(frailties, **options):
    hazards = [jm.Hazard("~ 1", jm.Exponential(), None, frailty=name) for name in frailties]
    return jm.Model(None, dict(zip(MOVES, hazards, strict=True)), **options)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_recurrent_events_and_death_with_a_marker_match_brute_force(clock):
    visits, spells = tables()
    hazards = jm.Hazard("~ 1", clock=clock, frailty="u"), jm.Hazard("~ 1", frailty="u")
    model = jm.Model(jm.Marker("y ~ t"), dict(zip(MOVES, hazards, strict=True)))
    fit = jm.fit(model, data(visits, spells))
    p = fit.params
    effects, mass = brute.grid(np.diag([p["y:var(Intercept)"], p["frailty:var(u)"]]), 41, 5.0)
    b, u = effects.T[:, :, None]

    def log_hazard(owner, reset):
        def at(t, row):
            shape, level = p[f"{owner}:shape"], p["y:Intercept"] + p["y:t"] * t + b
            baseline = np.log(shape) + (shape - 1) * np.log(t - reset * row.start + 1e-300)
            frailty = p.get(f"{owner}:frailty(u)", 1) * u
            return p[f"{owner}:Intercept"] + baseline + p[f"{owner}:value(y)"] * level + frailty

        return at

    resets = zip(MOVES, (clock == "reset", False), strict=True)
    logs, total = {move: log_hazard("->".join(move), reset) for move, reset in resets}, 0
    for k, own in spells.groupby("id"):
        y, t = visits[visits.id == k][["y", "t"]].to_numpy().T
        marker = brute.normal(y, p["y:Intercept"] + p["y:t"] * t + b, p["y:sigma"])
        total += brute.marginal(marker + brute.history(own, logs), mass)
    assert fit.converged and fit.log_likelihood == pytest.approx(total, abs=0.02)
    assert list(fit.effects) == ["y:Intercept", "u"]


def test_readmission_meets_the_tolerances(shared):
    model, tables = shared.readmission()
    fit = jm.fit(model, tables())
    assert fit.converged and max(shared.discrepancy(fit, "readmission")) < 0.02


def test_with_no_loading_to_estimate_the_test_is_a_mixture():
    cohort = data(None, tables(spread=0.6)[1])
    small, large = (jm.fit(without_marker(x), cohort) for x in ([None, None], ["u", None]))
    found = jm.likelihood_ratio_test(large, small)
    assert found.statistic > 1 and found.p == pytest.approx(chi2.sf(found.statistic, 1) / 2)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The fit")
def test_with_a_loading_it_is_a_bootstrap():
    found = []
    for spread in (0.0, 0.8):
        cohort = data(None, tables(spread=spread, seed=3)[1])
        small = jm.fit(without_marker([None, None]), cohort)
        large = jm.fit(without_marker(["u", "u"]), cohort)
        found.append(jm.likelihood_ratio_test(small, large, replicates=19).p)
    assert found[0] > 0.1 and found[1] == 1 / 20


@pytest.mark.long
def test_it_is_sampled_saved_and_forecast(tmp_path):
    cohort, model = data(None, tables(200)[1]), without_marker(["u", "u"])
    fit, posterior = jm.fit(model, cohort), jm.sample(jax.random.key(0), model, cohort)
    gaps = (posterior.table["mean"] - fit.table["estimate"]) / fit.table["se"]
    assert posterior.converged and gaps.abs().max() < 0.6
    fit.save(tmp_path / "fit.jm")
    found = jm.predict_states(jm.load(tmp_path / "fit.jm"), cohort, [3.0], 1.5, level=None)
    p, (u, mass) = fit.params, brute.grid(fit.params["frailty:var(u)"])
    again = np.exp(p["alive->alive:Intercept"] + u[:, 0])
    death = np.exp(p["alive->dead:Intercept"] + p["alive->dead:frailty(u)"] * u[:, 0])
    for row in found.query("state == 'alive'").head(10).itertuples():
        count = len(cohort.events.query(f"id == {row.id} and stop <= 1.5"))
        weight = np.exp(mass - 1.5 * (again + death)) * again**count
        expected = np.average(np.exp(-1.5 * death), weights=weight)
        assert row.probability == pytest.approx(expected, abs=1e-3)
