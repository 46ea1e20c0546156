"""Who a mean is over, and from when, against closed forms."""

import json
import zipfile

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jmjax as jm

RNG = np.random.default_rng(0)
SPELLS = dict(start="start", state="state", censored="none")


def constant(formula, **options):
    return jm.Model(None, jm.Hazard(formula, jm.Exponential(), None), **options)


def survival(fit, times, **options):
    found = jm.overall_effect(fit, "arm", times, values=[0, 1], **options)
    return found.query("quantity == 'probability' and group == 0").groupby("time").head(1)


def rates(fit, x):
    return np.exp(fit.params["event:Intercept"] + fit.params["event:x"] * x)


def entrants(size, seed=0, selected=True):
    """With entry at any time up to 6. If `selected`, only those who survive to it enter."""
    rng = np.random.default_rng(seed)
    x, arm, start = rng.integers(0, 2, size), np.arange(size) % 2, rng.uniform(0, 6, size)
    t = rng.exponential(1 / (0.05 * np.exp(2 * x - 0.5 * arm))) + start * (not selected)
    events = pd.DataFrame(dict(id=range(size), x=x, arm=arm, start=start, stop=t.clip(max=10)))
    return events.assign(status=t < 10)[t > start]


def test_a_carried_covariate_is_taken_at_entry():
    visits, events = cohorts.tables(150)
    events = events.assign(start=1.0, stop=events.stop + 1, arm=events.id % 2).drop(columns="x")
    visits = pd.concat([visits.assign(t=visits.t + 1), visits.query("t == 0")])
    visits["x"] = RNG.normal(size=len(visits))
    data = cohorts.data(visits[["id", "t", "x"]], events, start="start")
    fit = jm.fit(constant("~ arm + x", carry_forward="x"), data)
    right = np.mean(np.exp(-2 * rates(fit, visits.query("t == 1").x)))
    assert survival(fit, [3]).estimate.item() == pytest.approx(right, abs=1e-4)


@pytest.fixture(scope="module")
def prevalent():
    """Half are ill at entry, and have been for up to 4 years. Only then can anyone die."""
    rng, size = np.random.default_rng(1), 300
    since = -rng.uniform(0, 4, size)
    stop = since + np.sqrt(since**2 + rng.exponential(8, size))
    ill = pd.DataFrame(dict(since=since, stop=stop, state="ill", status="dead"))
    well = pd.DataFrame(dict(stop=rng.exponential(5, size), state="well", status="left"))
    spells = pd.concat([ill, well], ignore_index=True).rename_axis("id").reset_index()
    spells = spells.assign(start=0.0, arm=spells.id % 2)
    hazards = {
        ("well", "left"): jm.Hazard("~ 1", jm.Exponential(), None),
        ("ill", "dead"): jm.Hazard("~ arm", link=None, clock="reset"),
    }
    return since, jm.fit(
        jm.Model(None, hazards), cohorts.data(None, spells, **SPELLS, since="since")
    )


def test_first_states_and_running_clocks_are_kept(prevalent, tmp_path):
    since, fit = prevalent
    rate, shape = np.exp(fit.params["ill->dead:Intercept"]), fit.params["ill->dead:shape"]
    right = np.mean(np.exp(-rate * ((1 - since) ** shape - (-since) ** shape))) / 2
    found = jm.overall_effect(fit, "arm", [1]).query("state == 'ill'").estimate.iloc[0]
    assert found == pytest.approx(right, abs=3e-4)
    fit.save(tmp_path / "fit.jm")
    with pytest.raises(ValueError, match="saved without its data"):
        survival(jm.load(tmp_path / "fit.jm"), [1])


def test_entrants_are_weighted_back_to_the_population():
    events = entrants(1500)
    fit = jm.fit(
        constant("~ x + arm", entry="truncated"), cohorts.data(None, events, start="start")
    )

    def mean(p, weights=1.0):
        rate = np.exp(p["event:Intercept"] + p["event:x"] * events.x)
        back = weights * np.exp(events.start * rate * np.exp(p["event:arm"] * events.arm))
        return np.average(np.exp(-5 * rate), weights=back), back / back.sum(), np.exp(-5 * rate)

    found, (right, shares, own) = survival(fit, [5]).iloc[0], mean(fit.params)
    assert found.estimate == pytest.approx(right, abs=1e-4)
    se = np.hypot(
        jm.derive(fit, lambda p: mean(p)[0]).se[0], np.linalg.norm(shares * (own - right))
    )
    assert found.se == pytest.approx(se, rel=0.02)
    assert abs(found.estimate - np.mean(np.exp(-0.25 * np.exp([0, 2])))) < 3 * found.se


def test_late_entrants_of_another_kind_are_not_moved_to_the_first_entry():
    events = entrants(4000)
    fit = jm.fit(constant("~ x + arm"), cohorts.data(None, events, start="start"))
    with pytest.raises(ValueError, match="later ones differ.*ahead=True"):
        survival(fit, [5])
    right = np.mean(np.exp(-3 * rates(fit, events.x)))
    for time, options in ((3, dict(ahead=True)), (5, dict(start=2))):
        assert survival(fit, [time], **options).estimate.item() == pytest.approx(right, abs=1e-4)
    staggered = entrants(4000, selected=False)
    fit = jm.fit(constant("~ x + arm"), cohorts.data(None, staggered, start="start"))
    right = np.mean(np.exp(-(5 - staggered.start.min()) * rates(fit, staggered.x)))
    assert survival(fit, [5]).estimate.item() == pytest.approx(right, abs=1e-4)


def test_a_covariate_that_is_the_time_of_entry_says_when_to_start():
    events = entrants(300, selected=False).assign(x=lambda table: (table.start - 3) / 10)
    fit = jm.fit(constant("~ x + arm"), cohorts.data(None, events, start="start"))
    with pytest.raises(ValueError, match="'x' is each subject's time of entry"):
        survival(fit, [8])
    right = np.exp(-4 * rates(fit, 0.1))
    for options in (dict(covariates={"x": 0.1}), dict(start=4)):
        assert survival(fit, [8], **options).estimate.item() == pytest.approx(right, abs=1e-4)
    profiles = pd.DataFrame(dict(x=[0.1, -0.1], arm=0))
    found = jm.population_states(fit, profiles, [8], level=None).probability[::2]
    np.testing.assert_allclose(found, [right, np.exp(-6 * rates(fit, -0.1))], atol=1e-4)
    with pytest.raises(ValueError, match="is an entry at time 4"):
        jm.population_states(fit, profiles, [8], start=3)


@pytest.mark.parametrize("rounded", [np.floor, np.round, lambda age: age.round(3)])
def test_so_does_one_that_was_rounded(rounded):
    events = entrants(300, selected=False)
    events = events.assign(start=60 + 4 * events.start, stop=60 + 4 * events.stop)
    data = cohorts.data(None, events.assign(x=rounded(events.start)), start="start")
    fit = jm.fit(constant("~ x + arm"), data)
    found = jm.population_states(fit, dict(x=75, arm=0), [75, 80], level=None).probability[2]
    assert found == pytest.approx(np.exp(-5 * rates(fit, 75)), abs=1e-4)


def test_every_population_starts_at_the_first_entry_with_or_without_the_data(tmp_path):
    events = entrants(300).assign(start=1974.25, stop=lambda table: 1974.25 + table.stop)
    data = cohorts.data(None, events, start="start")
    fit, path = jm.fit(constant("~ arm"), data), tmp_path / "fit.jm"
    right = np.exp(-4.75 * np.exp(fit.params["event:Intercept"]))
    fit.save(path)
    for each in (fit, jm.load(path)):
        assert survival(each, [1979]).estimate.item() == pytest.approx(right, abs=1e-4)
        found = jm.population_states(each, {"arm": 0}, [1979], level=None).probability[0]
        assert found == pytest.approx(right, abs=1e-4)
    with jax.enable_x64(True):
        found = jm.marginal_states(fit.params, jm.prepare(fit.model, data), [1979], {"arm": 0})
    assert found[0, 0] == pytest.approx(right, abs=1e-4)

    with zipfile.ZipFile(path) as new, zipfile.ZipFile(tmp_path / "old.jm", "w") as old:
        manifest = json.loads(new.read("manifest.json"))
        manifest.get("content", manifest)["bound"]["cohort"].pop("entry")
        old.writestr("manifest.json", json.dumps(manifest))
        for name in new.namelist()[1:]:
            old.writestr(name, new.read(name))
    with pytest.raises(ValueError, match="first entry, unless you give start="):
        survival(jm.load(tmp_path / "old.jm"), [1979])
    found = survival(jm.load(tmp_path / "old.jm"), [1979], start=1974.25).estimate.item()
    assert found == pytest.approx(right, abs=1e-4)


def test_a_population_starts_in_the_state_that_everyone_entered_in():
    spells = cohorts.wandering(150)[1]
    spells = spells[spells.groupby("id").state.transform("first") == "ill"]
    moves = cohorts.WANDERING
    model = jm.Model(None, dict.fromkeys(moves, jm.Hazard("~ 1", jm.Exponential(), None)))
    fit = jm.fit(model, cohorts.data(None, spells, **SPELLS))
    states, q = list(model.graph.states), np.zeros((3, 3))
    for a, b in (move for move in moves if move[0] != move[1]):
        q[states.index(a), states.index(b)] = np.exp(fit.params[f"{a}->{b}:Intercept"])
    right = expm(2 * (q - np.diag(q.sum(1))))[states.index("ill")]
    found = jm.population_states(fit, None, [2], level=None).probability
    np.testing.assert_allclose(found, right, atol=1e-3)


@pytest.mark.parametrize("over", ["population", "survivors"])
def test_a_mean_that_comes_from_the_tail(over):
    visits, events = cohorts.tables(150)
    marker = jm.Marker("count ~ t", "~ t", family="poisson")
    hold = {"count:var(t)": 0.04, "count:cov*": 0.0}
    model = jm.Model(marker, jm.Hazard("~ 1", jm.Exponential(), None), hold=hold)
    fit, t = jm.fit(model, cohorts.data(visits, events)), np.array([1, 10, 20.0])
    p = fit.params
    variance = p["count:var(Intercept)"] + 0.04 * t**2
    right = np.exp(p["count:Intercept"] + p["count:t"] * t + variance / 2)
    found = jm.mean_trajectories(fit, t, over=over)
    np.testing.assert_allclose(found.estimate, right, rtol=2e-3)
    assert np.all(found.lower > 0)


def test_a_mean_that_is_infinite_is_refused():
    def curve(t, own):
        return own["level"] * jnp.exp(own["rate"] * t)

    marker = jm.NonlinearMarker("y", curve, dict(level=1.0, rate=jm.Positive(0.1)), random="rate")
    model = jm.Model(marker, None, hold={"y:var(rate)": 1.0})
    fit = jm.fit(model, cohorts.data(*cohorts.tables(40)))
    with pytest.raises(ValueError, match="may be infinite"):
        jm.mean_trajectories(fit, [5])
