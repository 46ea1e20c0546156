"""Effects for centres, against closed forms and an even grid over every effect."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import log_expit, logsumexp
from scipy.stats import multivariate_normal, norm

import jmjax as jm

LEVELS = {"id": "~ 1", "centre": "~ 1"}
SHARED = jm.Model(jm.Marker("y ~ t", LEVELS), jm.Hazard("~ x", jm.Exponential(), frailty="centre"))
GRID = np.linspace(-5.5, 5.5, 37)
WEIGHTS = -(GRID**2) / 2 - logsumexp(-(GRID**2) / 2)


def tables(centres, size, seed=0):
    rng, centre = np.random.default_rng(seed), np.repeat(np.arange(centres), size)
    u, x = rng.normal(size=(3, centres))[:, centre], rng.integers(2, size=len(centre))
    b = 0.7 * u[0] + 0.6 * rng.normal(size=len(x))
    wait = rng.exponential(4 * np.exp(-0.5 * b - 0.8 * u[1] + x * (0.4 + 0.8 * u[2])))
    events = pd.DataFrame(dict(id=np.arange(len(x)), centre=centre, x=x, status=1 * (wait < 4)))
    who, t = np.repeat(events.id, 3).to_numpy(), np.tile([0.0, 1, 2], len(x))
    visits = pd.DataFrame(dict(id=who, t=t, y=b[who] + 0.2 * t + 0.6 * rng.normal(size=len(t))))
    visits["flag"] = 1 * (rng.logistic(size=len(t)) < 2 * b[who])
    return visits[t <= wait[who]], events.assign(stop=np.minimum(wait, 4))


def given_centre(p, visits, row, stop=None):
    """A subject's log-likelihood on a grid of the centre's intercept and its hazard's effect."""
    name = "y" if "y:sigma" in p else "flag"
    own, (status, stop) = visits[visits.id == row.id], (0, stop) if stop else (row.status, row.stop)
    b = np.sqrt(p[f"{name}:var(Intercept)"]) * GRID[:, None]
    level = p[f"{name}:Intercept"] + b + np.sqrt(p[f"{name}:var(Intercept | centre)"]) * GRID
    fitted = level[..., None] + p[f"{name}:t"] * own.t.to_numpy()
    if name == "y":
        logs = norm.logpdf(own.y, fitted, p["y:sigma"]).sum(-1)
    else:
        logs = log_expit((2 * own.flag.to_numpy() - 1) * fitted).sum(-1)
    variance = p.get("frailty:var(centre)") or row.x * p["event:var(x | centre)"]
    link = p[f"event:value({name})"]
    eta = p["event:Intercept"] + p["event:x"] * row.x + link * level[..., None]
    eta, growth = eta + np.sqrt(variance) * GRID, link * p[f"{name}:t"]
    events = status * (eta + growth * stop) - np.exp(eta) * np.expm1(growth * stop) / growth
    return logsumexp(logs[..., None] + events + WEIGHTS[:, None, None], 0)


def by_centre(p, visits, events):
    """Each centre's log joint density on that grid."""
    return {
        centre: WEIGHTS[:, None]
        + WEIGHTS
        + sum(given_centre(p, visits, x) for x in own.itertuples())
        for centre, own in events.groupby("centre")
    }


@pytest.fixture(scope="module")
def families():
    visits, events = tables(40, 3)
    return visits, events, jm.fit(SHARED, cohorts.data(visits, events))


def assert_at_the_top(fit, visits, events):
    """Along a random direction, the slope is 0 and the curvature is the covariance's."""
    step = 0.1 * np.linalg.cholesky(fit.covariance) @ np.resize([1, -1, -1], len(fit.params))
    points = (fit.table.estimate + k * step for k in (-1, 0, 1))
    down, top, up = (
        sum(map(logsumexp, by_centre(dict(p), visits, events).values())) for p in points
    )
    assert fit.converged and abs(top - fit.log_likelihood) < 0.01
    assert abs(up - down) / 0.2 < 0.1
    assert (2 * top - up - down) / 0.01 == pytest.approx(len(step), rel=0.03)


def test_families_match_the_grid(families):
    visits, events, fit = families
    assert_at_the_top(fit, visits, events)
    chances = np.exp([x - logsumexp(x) for x in by_centre(fit.params, visits, events).values()])
    for axis, name in enumerate(["y:var(Intercept | centre)", "frailty:var(centre)"]):
        own, u = chances.sum(2 - axis), np.sqrt(fit.params[name]) * GRID
        np.testing.assert_allclose(fit.centre_effects.iloc[:, axis], own @ u, atol=0.003)
        spread = np.sqrt(own @ u**2 - (own @ u) ** 2)
        np.testing.assert_allclose(fit.centre_effects_sd.iloc[:, axis], spread, rtol=0.01)
    assert list(fit.effects) == ["y:Intercept"]


@pytest.mark.slow
def test_a_binary_marker_and_a_varying_coefficient_match_the_grid():
    visits, events = tables(12, 15, seed=1)
    hazard = jm.Hazard("~ x", jm.Exponential(), random={"centre": "~ 0 + x"})
    model = jm.Model(jm.Marker("flag ~ t", LEVELS, family="bernoulli"), hazard)
    assert_at_the_top(jm.fit(model, cohorts.data(visits, events)), visits, events)


@pytest.mark.parametrize("random", [{"id": "~ 1", "centre": "~ t"}, {"centre": "~ 1"}])
def test_a_marker_alone_in_large_centres_is_a_normal(random):
    visits, events = tables(5, 60)
    visits = visits.assign(y=visits.y + visits.t * np.sin(visits.id // 60))
    fit = jm.fit(jm.Model(jm.Marker("y ~ t", random), None), cohorts.data(visits, events))
    p, total = fit.params, 0
    shared = ["var(Intercept | centre)", *["cov(Intercept | centre, t | centre)"] * 2]
    shared = np.reshape([p.get(f"y:{x}", 0) for x in (*shared, "var(t | centre)")], (2, 2))
    for _, own in visits.groupby(visits.id // 60):
        design, ids = np.vander(own.t, 2, True), own.id.to_numpy()
        covariance = design @ shared @ design.T + p["y:sigma"] ** 2 * np.eye(len(own))
        covariance += p.get("y:var(Intercept)", 0) * (ids == ids[:, None])
        total += multivariate_normal.logpdf(
            own.y, design @ [p["y:Intercept"], p["y:t"]], covariance
        )
    assert fit.converged and abs(fit.log_likelihood - total) < 0.005


def test_a_forecast_uses_the_rest_of_a_known_centre_and_the_population_for_a_new_one(families):
    visits, events, fit = families
    rows, centres = events[events.stop > 1.5][:12], by_centre(fit.params, visits, events)
    early = visits[visits.id.isin(rows.id) & (visits.t <= 1.5)]

    def right(prior):
        ends = [
            [given_centre(fit.params, early, x, t) for t in (1.5, 4)] for x in rows.itertuples()
        ]
        logs = np.array(
            [
                logsumexp(prior(x) + own, (1, 2))
                for x, own in zip(rows.itertuples(), ends, strict=True)
            ]
        )
        return np.exp(logs[:, 1] - logs[:, 0])

    def forecast(shift=0, **changes):
        tables = (x.assign(id=x.id + shift) for x in (early, rows.assign(**changes)))
        return jm.predict_states(fit, cohorts.data(*tables), [4], 1.5, level=None).probability[::2]

    others = right(lambda x: centres[x.centre] - given_centre(fit.params, visits, x))
    np.testing.assert_allclose(forecast(), others, atol=0.004)
    np.testing.assert_allclose(forecast(1000), right(lambda x: centres[x.centre]), atol=0.004)
    fresh = right(lambda x: WEIGHTS[:, None] + WEIGHTS)
    assert np.abs(fresh - others).max() > 0.1
    for label in ("new", None):
        np.testing.assert_allclose(forecast(centre=label), fresh, atol=0.001)


def test_a_saved_fit_knows_its_centres(families, tmp_path):
    visits, events, fit = families
    fit.save(tmp_path / "fit.jm")
    loaded, data = jm.load(tmp_path / "fit.jm"), cohorts.data(visits, events)
    pd.testing.assert_frame_equal(*(jm.predict_states(x, data, [3], 1) for x in (fit, loaded)))
    pd.testing.assert_frame_equal(fit.centre_effects, loaded.centre_effects)
    assert str(fit.summary()) == str(loaded.summary())


def test_what_takes_subjects_to_be_independent_goes_by_centre():
    visits, events = tables(24, 5)
    model = jm.Model(jm.Marker("y ~ t", LEVELS), None)
    fit = jm.fit(model, cohorts.data(visits, events), se="sandwich")
    moves = jm.influence(fit)
    np.testing.assert_allclose(np.sqrt((moves**2).sum()), fit.table.se, rtol=0.01)
    without = jm.fit(model, cohorts.data(visits[visits.id >= 5], events[5:]))
    assert np.all(
        np.abs(fit.table.estimate - moves.loc[0] - without.table.estimate) < 0.1 * fit.table.se
    )
    spread = jm.bootstrap(jax.random.key(0), fit, replicates=30).table.se
    assert spread["y:Intercept"] == pytest.approx(fit.table.se["y:Intercept"], rel=0.35)
    hazard = jm.Model(None, jm.Hazard("~ 1", jm.Exponential(), None, frailty="centre"))
    held_out = jm.cross_predict(
        jax.random.key(0), hazard, cohorts.data(None, events), [2], 1, folds=2
    )
    assert held_out.groupby(held_out.id // 5).fold.nunique().max() == 1


def test_a_cox_baseline_with_a_shared_frailty_solves_its_equations():
    _, events = tables(15, 8)
    model = jm.Model(None, jm.Hazard("~ x", jm.Cox(), None, frailty="centre"))
    fit = jm.fit(model, cohorts.data(None, events))
    times = events.stop[events.status == 1].to_numpy()
    at_risk, member = events.stop.to_numpy()[:, None] >= times, np.eye(15)[events.centre]

    def profile(variance, beta):
        u, risk, jumps = (
            np.sqrt(variance) * GRID,
            np.exp(beta * events.x.to_numpy()),
            0 * times + 0.01,
        )
        for _ in range(400):
            logs = np.outer(events.status @ member, u) + WEIGHTS
            logs -= np.outer(risk * (at_risk @ jumps) @ member, np.exp(u))
            total = logsumexp(logs, 1)
            jumps = 1 / (risk * (member @ np.exp(logsumexp(logs + u, 1) - total)) @ at_risk)
        return total.sum() + np.log(jumps).sum() + beta * events.x @ events.status

    for step in 0.05 * np.linalg.cholesky(fit.covariance).T:
        down, top, up = (profile(*fit.table.estimate + k * step) for k in (-1, 0, 1))
        assert abs(top - fit.log_likelihood) < 0.01 and abs(up - down) / 0.1 < 0.02
        assert (2 * top - up - down) / 0.05**2 == pytest.approx(1, rel=0.03)


def test_simulated_centres_share_their_effects():
    def design(key):
        return jm.Design(jnp.zeros(1), jnp.ones(4000), {"centre": jnp.arange(4000) // 2})

    truth = {
        "y:Intercept": 0,
        "y:sigma": 0.1,
        "y:var(Intercept)": 1,
        "y:var(Intercept | centre)": 2,
    }
    model = jm.Model(jm.Marker("y ~ 1", {"patient": "~ 1", "centre": "~ 1"}), None)
    y = jm.simulate(jax.random.key(1), model, design, truth, time="t").visits.y.to_numpy()
    np.testing.assert_allclose(np.cov(y[::2], y[1::2]), [[3.01, 2], [2, 3.01]], atol=0.25)


@pytest.mark.long
def test_a_posterior_leaves_out_a_centre_at_a_time():
    _, events = tables(30, 8)
    model = jm.Model(None, jm.Hazard("~ x", jm.Exponential(), None, frailty="centre"))
    data = cohorts.data(None, events)
    fit, posterior = jm.fit(model, data), jm.sample(jax.random.key(0), model, data, chains=2)
    assert np.all(np.abs(posterior.table["median"] - fit.table.estimate) < 0.35 * fit.table.se)
    assert posterior.centre_effects.corrwith(fit.centre_effects)["frailty(centre)"] > 0.999
    found = posterior.loo()
    assert len(found["pointwise"]) == 30 and abs(found["looic"] - fit.aic) < 3


def test_groups_that_do_not_nest_are_refused():
    visits, events = tables(6, 4)
    crossed, two = events.assign(ward=events.id % 2), jm.Hazard(frailty=["centre", "ward"])
    many = jm.Marker("y ~ t", {"centre": "~ t + x"})
    for model, data, words in [
        (
            SHARED,
            cohorts.data(visits.assign(centre=visits.id // 4 + visits.t), events),
            "two centres",
        ),
        (jm.Model(SHARED.markers, two), cohorts.data(visits, crossed), "crossed"),
        (SHARED, cohorts.data(visits, crossed, cluster="ward"), "Crossed"),
        (SHARED, cohorts.data(visits, events.assign(centre=1)), "one centre"),
        (
            SHARED,
            cohorts.data(visits, events.assign(centre=events.centre.mask(events.id == 3))),
            "missing",
        ),
        (SHARED, cohorts.data(visits, events.assign(w=1.5), weights="w"), "sampling weights"),
        (SHARED, cohorts.data(visits, events.rename(columns={"centre": "center"})), "'center'"),
    ]:
        with pytest.raises(jm.DataError, match=words):
            jm.fit(model, data)
    with pytest.raises(ValueError, match="at most 3 effects"):
        jm.fit(jm.Model(many, SHARED.events), cohorts.data(visits, events))
