"""Cox baselines, against R's survival package and a likelihood with every jump as a parameter."""

import cohorts
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import jmjax as jm
from jmjax.numerics.rules import legendre
from jmjax.numerics.stretches import Stretches


def tied_spells():
    """With delayed entry, many ties, and a covariate that is far from 0."""
    rng, k = np.random.default_rng(0), np.arange(200)
    events = pd.DataFrame(dict(id=k, x=rng.integers(2, size=200)))
    events = events.assign(z=2000 + rng.normal(size=200).round(2), g=k % 3, w=1 + k % 2, c=k // 8)
    events["start"] = np.round(rng.uniform(size=200) * (k % 4 == 0), 1)
    wait = np.ceil(10 * rng.exponential(3 * np.exp(-0.5 * events.x - 0.4 * (events.z - 2000)))) / 10
    return events.assign(stop=(events.start + np.minimum(wait, 5)).round(1), status=1 * (wait < 5))


STRATIFIED = jm.Model(None, jm.Hazard("~ x + z", jm.Cox(), None, strata="g"))
JOINT = jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard("~ x", jm.Cox()))


def on_ties(model=STRATIFIED, **columns):
    return jm.fit(model, cohorts.data(None, tied_spells(), start="start", **columns))


@pytest.fixture(scope="module")
def joint():
    data = cohorts.data(*cohorts.tables(60, seed=2))
    return data, jm.fit(JOINT, data)


@pytest.mark.parametrize("count", [1, 4, 12])
def test_running_sums_give_a_polynomial_its_sum_over_any_stretch(count):
    rng = np.random.default_rng(count)
    points, masses = 1e4 + np.sort(rng.exponential(size=700) ** 3), rng.exponential(size=700)
    first = rng.integers(700, size=200)
    last = np.minimum(first + 1 + rng.geometric(rng.choice([0.5, 0.005], 200)) - 1, 700)
    stretches, nodes = Stretches(points, first, last, legendre(count)[0]), legendre(count)[0]
    powers = rng.normal(size=(200, count))
    values = np.array([np.polyval(each, nodes) for each in powers])
    at_points = np.zeros((200, 700))
    for k, own in enumerate(map(slice, first, last)):
        shares = (points[own] - points[own][0]) / (np.ptp(points[own]) or np.inf)
        at_points[k, own] = np.polyval(powers[k], shares + (np.ptp(points[own]) == 0) / 2)
    found = np.sum(stretches.weights(masses) * values, 1)
    np.testing.assert_allclose(found, at_points @ masses, atol=1e-7)
    np.testing.assert_allclose(stretches.at_points(values), at_points.sum(0), atol=1e-7)


def test_pbc_gives_what_coxph_and_cox_zph_do():
    visits, patients = jm.datasets.pbc()
    patients = patients.assign(first=patients.id.map(np.log(visits.groupby("id").bili.first())))
    data = jm.Data(None, patients, id="id", time="year", stop="years", status="died")
    fit = jm.fit(jm.Model(None, jm.Hazard("~ age + first", jm.Cox(), None)), data)
    right = [[0.045006, 0.007486], [1.090740, 0.091992]]
    np.testing.assert_allclose(fit.table[["estimate", "se"]], right, rtol=2e-4)
    found = jm.proportionality_check(fit)["statistic"]
    np.testing.assert_allclose(found, [0.1398, 1.1366, 1.3094], rtol=1e-3)


def test_weights_strata_and_delayed_entry_give_what_coxph_and_survfit_do():
    fit = on_ties(weights="w")
    right = [[0.87329953, 0.13190834], [0.385117367, 0.063518967]]
    np.testing.assert_allclose(fit.table[["estimate", "se"]], right, rtol=2e-4)
    profile = dict(x=1, z=2001, g=1)
    found = jm.population_states(fit, profile, [0.5, 1], level=0.6827, draws=2000).iloc[::2]
    np.testing.assert_allclose(found.probability, [0.6551, 0.4915], atol=1e-4)
    np.testing.assert_allclose((found.upper - found.lower) / 2, [0.0695, 0.0713], rtol=0.07)
    found = jm.overall_effect(fit, "x", [0.5, 1], covariates=dict(z=2001, g=1), values=[1])
    np.testing.assert_allclose(found.se[:2], [0.0695, 0.0713], rtol=0.02)


def test_the_sandwich_by_cluster_is_coxphs():
    right = [[0.79905792, 0.15216184], [0.373935478, 0.080583815]]
    fit = on_ties(cluster="c")
    np.testing.assert_allclose(fit.table[["estimate", "se"]], right, rtol=2e-4)
    moves = jm.influence(fit, by="cluster")
    np.testing.assert_allclose(np.sqrt((moves**2).sum()), fit.table.se, rtol=1e-3)


def test_a_coefficient_that_changes_with_the_log_of_time_is_coxphs():
    fit = on_ties(jm.Model(None, jm.Hazard("~ x + x:log(t)", jm.Cox(), None)))
    right, se = np.array([[0.77132128, 0.15630259], [0.16235854, 0.16528674]])
    assert np.all(np.abs(fit.table.estimate - right) < 0.02 * se)
    np.testing.assert_allclose(fit.table.se, se, rtol=0.02)


def by_brute_force(visits, spells, edges, reset):
    """The log-likelihood in (marker's 4, x's and links for each edge, log jumps), with a random
    intercept and an interaction of it with time; and the jumps' count."""
    spells = spells.assign(since=spells.start * reset)
    ids, grid = spells.id.unique(), np.linspace(-6, 6, 61)
    parts = []
    for source, target in edges:
        own = spells[spells.state == source]
        low, high = ((own[x] - own.since).to_numpy()[:, None] for x in ("start", "stop"))
        made = (own.status == target).to_numpy()[:, None]
        clocks = np.unique(high[made])
        whose = (ids[:, None] == own.id.to_numpy()) * 1.0
        times, x = clocks + own.since.to_numpy()[:, None], own.x.to_numpy()[:, None]
        parts.append((whose, times, x, (clocks > low) & (clocks <= high), made & (clocks == high)))
    seen = (ids[:, None] == visits.id.to_numpy()) * 1.0

    def log_likelihood(vector):
        xp = jax.numpy
        (level, slope, sigma, variance), rest = vector[:4], vector[4 + 2 * len(edges) :]
        b = xp.sqrt(variance) * grid
        gaps = (visits.y.to_numpy() - level - slope * visits.t.to_numpy())[:, None] - b
        logs = seen @ jax.scipy.stats.norm.logpdf(gaps, 0, sigma)
        for k, (whose, times, x, at_risk, made) in enumerate(parts):
            (own, rest), (beta, link) = xp.split(rest, [times.shape[1]]), vector[4 + 2 * k :][:2]
            eta = own + beta * x + link * (level + slope * times)
            logs += whose @ ((made * eta).sum(1)[:, None] + made.sum(1)[:, None] * link * b)
            logs -= whose @ ((at_risk * xp.exp(eta)).sum(1)[:, None] * xp.exp(link * b))
        weights = -(grid**2) / 2 - logsumexp(-(grid**2) / 2)
        return jax.scipy.special.logsumexp(logs + weights, 1).sum()

    return log_likelihood, sum(part[1].shape[1] for part in parts)


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_a_graph_with_a_marker_is_the_maximum_over_every_jump(clock, x64):
    visits, spells = cohorts.wandering(40)
    hazard = jm.Hazard("~ x", jm.Cox(), clock=clock)
    model = jm.Model(jm.Marker("y ~ t"), dict.fromkeys(cohorts.WANDERING, hazard))
    fit = jm.fit(model, cohorts.data(visits, spells, **cohorts.SPELLS))
    value, count = by_brute_force(visits, spells, cohorts.WANDERING, clock == "reset")
    slope, bend, size = jax.jit(jax.grad(value)), jax.jit(jax.hessian(value)), len(fit.params)
    vector = np.append(fit.table.estimate, np.full(count, -4.0))
    for _ in range(40):  # Newton's method in the jumps alone
        step = np.linalg.solve(-bend(vector)[size:, size:], slope(vector)[size:])
        vector[size:] += np.clip(step, -1, 1)
    covariance = np.linalg.inv(-bend(vector))
    assert abs(value(vector) - fit.log_likelihood) < 0.01
    assert np.all(np.abs(covariance @ slope(vector))[:size] < 0.01 * fit.table.se)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance))[:size], fit.table.se, rtol=0.005)


@pytest.mark.slow
def test_the_compiled_pass_gives_the_same_fit(joint):
    data, fit = joint
    line = jm.NonlinearMarker("y", lambda t, p: p["a"] + p["b"] * t, dict(a=1.0, b=0.0))
    cohorts.same_fit(fit, jm.fit(jm.Model(line, JOINT.events), data), 0.015)


def steep_cohort(size=250):
    """Few, noisy visits and steep slopes, so that the hazard's tails are very long."""
    rng = np.random.default_rng(0)
    level, slope = rng.normal(0, 1.5, size), rng.normal(0, 1, size)
    needed = 1 + 0.8 * slope * rng.exponential(size=size) / (0.03 * np.exp(0.8 * level))
    wait = np.where(needed > 0, np.log(np.abs(needed)) / (0.8 * slope), np.inf)
    limit = rng.uniform(2, 10, size)
    events = pd.DataFrame(dict(id=range(size), stop=np.minimum(wait, limit), status=wait < limit))
    who, t = np.repeat(range(size), 5), np.tile([0, 0.5, 1, 2, 4], size)
    mean = level[who] + slope[who] * t
    visits = pd.DataFrame(dict(id=who, t=t, flag=1 * (rng.logistic(size=len(t)) < mean)))
    visits["y"] = mean + rng.normal(0, 3, len(t))
    return cohorts.data(visits[t < events.stop.to_numpy()[who]], events)


def test_a_fit_can_start_from_a_strong_link():
    model, data = jm.Model(JOINT.markers, jm.Hazard("~ 1", jm.Cox())), steep_cohort()
    fit = jm.fit(model, data)
    cohorts.same_fit(fit, jm.fit(model, data, start=fit.params), 0.01)


@pytest.mark.slow
def test_a_binary_marker_gives_what_a_plain_grid_does():
    """Its nested rules meet the negative weights of the nodes that stand for the jumps."""
    marker, data = jm.Marker("flag ~ t", "~ t", family="bernoulli"), steep_cohort()
    model = jm.Model(marker, jm.Hazard("~ 1", jm.Cox()))
    fit = jm.fit(model, data)
    cohorts.same_fit(fit, jm.fit(model, data, integrator=jm.GaussHermite(31)), 0.02)
    assert abs(fit.params["event:value(flag)"] - 0.8) < 2 * fit.table.se["event:value(flag)"]


def test_a_forecast_stops_at_the_last_event(joint):
    data, fit = joint
    last = data.events.query("status == 1").stop.max()
    assert jm.predict_states(fit, data, [last], 1, level=None).probability.between(0, 1).all()
    for verb in (
        lambda t: jm.predict_states(fit, data, [t], 1),
        lambda t: jm.population_states(fit, dict(x=0), [t]),
        lambda t: jm.overall_effect(fit, "x", [t], values=[0, 1]),
        lambda t: jm.predict_paths(jax.random.key(0), fit, data, t, 1),
    ):
        with pytest.raises(ValueError, match="beyond the last event"):
            verb(last + 0.01)


@pytest.mark.slow
def test_drawn_paths_end_at_the_jumps_as_often_as_forecast(joint):
    data, fit = joint
    one = data.subset(data.events.query("stop > 2").id[:1])
    paths = jm.predict_paths(jax.random.key(0), fit, one, 3, 1, draws=4000)
    stays = 1 + paths.time_in("event-free").to_numpy().ravel()
    times = np.append(data.events.query("status == 1").stop, 3)
    assert np.abs(stays[:, None] - times).min(1).max() < 1e-6
    chances = jm.predict_states(fit, one, [1.5, 2.5], 1, level=None).probability[::2]
    np.testing.assert_allclose([np.mean(stays > t) for t in (1.5, 2.5)], chances, atol=0.025)


def test_a_saved_fit_forecasts_as_it_did(joint, tmp_path):
    data, fit = joint
    fit.save(tmp_path / "fit.jm")
    first, second = (
        jm.predict_states(x, data, [3], 1) for x in (fit, jm.load(tmp_path / "fit.jm"))
    )
    pd.testing.assert_frame_equal(first, second)


def test_what_cannot_work_is_refused_by_name(joint):
    data, fit = joint
    weibull = jm.fit(jm.Model(JOINT.markers, jm.Hazard("~ x")), data)
    hidden = cohorts.data(data.visits, data.events.assign(seen=0.0), after="seen")
    for attempt, words in [
        (lambda: jm.compare([fit, weibull]), "parametric baseline"),
        (lambda: jm.likelihood_ratio_test(fit, weibull), "parametric baseline"),
        (lambda: jm.fit(JOINT, hidden), "unwatched"),
        (lambda: jm.Model(None, dict.fromkeys("ab", jm.Incidence("~ x", jm.Cox(), None))), "Incid"),
        (lambda: jm.prepare(JOINT, data), "pure functions"),
        (lambda: jm.fit(JOINT, data, dtype="float32"), "float32"),
        (lambda: jm.fit(jm.Model(None, jm.Hazard("~ 1", jm.Cox(), None)), data), "no parameter"),
    ]:
        with pytest.raises(ValueError, match=f"(?s)(?=.*Cox).*{words}"):
            attempt()
