"""The one average: against brute force, at other tolerances, and as a pure function."""

import warnings

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmjax as jm
from jmjax.report import progress

V, E = cohorts.tables(90, causes=2)
TWO_CAUSES = cohorts.data(V, E)
LINE = jm.Marker("y ~ t", "~ t")


@pytest.fixture(scope="module")
def steep():
    """Four effects and a strong link, so that a risk goes from 0 to 1 across one's posterior."""
    marker = jm.Marker(
        "y ~ t + I(t**2) + I(t**3)", "~ t + I(t**2) + I(t**3)", covariance="diagonal"
    )
    held = {"event:value(y)": 2.5, "y:var(t)": 0.5, "y:var(I(t**2))": 0.02, "y:var(I(t**3))": 1e-3}
    model = jm.Model(marker, jm.Hazard("~ 1", jm.Exponential()), hold=held)
    data = cohorts.data(V, E.assign(status=E.status > 0))
    return jm.fit(model, data), data


def brute_risk(fit, data, subject, landmark, horizon):
    p, rows = fit.params, data.visits.query("id == @subject and t <= @landmark")
    beta = np.array([x for name, x in p.items() if name[:2] == "y:"][:4])
    prior = np.diag([x for name, x in p.items() if "var(" in name])
    z = np.vander(rows.t, 4, increasing=True)
    covariance = np.linalg.inv(np.linalg.inv(prior) + z.T @ z / p["y:sigma"] ** 2)
    mean = beta + covariance @ z.T @ (rows.y - z @ beta) / p["y:sigma"] ** 2
    points = stats.qmc.MultivariateNormalQMC(mean, covariance, seed=1).random(2**17)

    def survival(low, high):
        nodes, weights = np.polynomial.legendre.leggauss(30)
        t = low + (high - low) * (nodes + 1) / 2
        logs = p["event:Intercept"] + 2.5 * points @ np.vander(t, 4, increasing=True).T
        return np.exp(-np.exp(np.minimum(logs, 50)) @ weights * (high - low) / 2)

    return 1 - np.average(survival(landmark, horizon), weights=survival(0, landmark))


def test_a_steep_forecast_is_right_at_each_tolerance_and_says_how_right(steep):
    fit, data = steep
    some = data.subset(E.id[E.stop > 0.7][:5])
    truth = np.array([brute_risk(fit, data, k, 0.7, 4) for k in some.ids])
    for tolerance, allowed in (1e-2, 1e-2), (5e-4, 6e-4), (2e-5, 2e-4):
        found = jm.predict_states(fit, some, [4], 0.7, level=None, tolerance=tolerance)
        assert np.abs(found.probability[1::2] - truth).max() < allowed
        assert 0 < found.attrs["error"] <= tolerance


def test_a_population_reaches_the_tolerance_that_is_asked(steep):
    loose, tight = (
        jm.population_states(steep[0], {}, [1, 4], level=None, tolerance=x) for x in (1e-2, 5e-5)
    )
    assert tight.attrs["error"] <= 5e-5 < 1e-2 >= loose.attrs["error"]
    np.testing.assert_allclose(loose.probability, tight.probability, atol=2e-3)


@pytest.mark.parametrize("tolerance", [0.0, 1, "tight", np.nan])
def test_a_tolerance_must_be_a_small_number(steep, tolerance):
    with pytest.raises(ValueError, match="tolerance must be"):
        jm.predict_states(*steep, [4], 0.7, tolerance=tolerance)


def test_a_long_verb_counts_its_jobs_on_one_bar(steep, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_DELAY", 0)
    monkeypatch.setattr(progress, "LOG_INTERVAL", 0)
    jm.predict_states(*steep, [4], 0.7)
    assert len(set(capsys.readouterr().err.split("\r"))) > 3


def as_array(frame):
    return frame.probability.to_numpy().reshape(frame.id.nunique(), frame.time.nunique(), -1)


@pytest.fixture(scope="module")
def competing():
    return jm.fit(jm.Model(LINE, {k: jm.Hazard("~ x") for k in (1, 2)}), TWO_CAUSES)


@pytest.mark.long
@pytest.mark.optimised
def test_the_pure_forecast_and_its_scores_are_the_verbs(competing, x64):
    problem, times = jm.prepare(competing.model, TWO_CAUSES), [2.0, 3.5]
    found = jm.state_probabilities(competing.params, problem, times, landmark=1.0)
    table = jm.predict_states(competing, TWO_CAUSES, times, 1.0, level=None)
    np.testing.assert_allclose(found[E.stop.to_numpy() > 1], as_array(table), atol=5e-4)
    gone = E[E.stop <= 1]
    np.testing.assert_allclose(found[gone.index.to_numpy(), 0], np.eye(3)[gone.status])

    scores = jax.jit(jm.forecast_scores)(found, problem, jnp.array(times), 1.0)
    given = table.assign(probability=np.ravel(found[E.stop.to_numpy() > 1]))
    expected = jm.score(competing, TWO_CAUSES, times, 1.0, predictions=given)
    for name, values in scores.items():
        np.testing.assert_allclose(values.ravel(), expected[name], atol=1e-9)
    assert np.isnan(jm.forecast_scores(found, problem, [2.0, 60.0], 1.0)["brier"][1]).all()


@pytest.mark.slow
def test_the_pure_forecast_has_the_slope_of_its_differences(competing, x64):
    problem = jm.prepare(competing.model, TWO_CAUSES.subset(E.id[:12]))

    def risk(params):
        return jnp.sum(jm.state_probabilities(params, problem, [1.0, 7.0])[:, 1, 1])

    at = dict(competing.params)
    slopes = jax.jit(jax.grad(risk))(at)
    for name in ("y:t", "y:sigma", "y:var(t)", "1:value(y)", "2:shape"):
        up, down = (risk(at | {name: at[name] + step}) for step in (1e-5, -1e-5))
        assert float(slopes[name]) == pytest.approx(float(up - down) / 2e-5, rel=2e-3, abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["a cycle", "classes", "a binary marker", "a changing covariate"])
def test_the_pure_forecast_of_other_models(kind, x64):
    events = E.assign(status=E.status > 0, start=0.0)
    model, data = jm.Model(LINE, jm.Hazard("~ x")), cohorts.data(V, events)
    if kind == "a cycle":
        data = cohorts.data(*cohorts.wandering(40), **cohorts.SPELLS)
        model = jm.Model(LINE, dict.fromkeys(cohorts.WANDERING, jm.Hazard("~ x", jm.Exponential())))
    elif kind == "classes":
        classes = jm.Classes(2, vary=["y:Intercept"], starts=2)
        model = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x"), classes=classes)
    elif kind == "a binary marker":
        model = jm.Model([LINE, jm.Marker("flag ~ t", family="bernoulli")], jm.Hazard("~ x"))
    else:
        late = events[events.stop > 1.5]
        parts = late.assign(stop=1.5, status=False), late.assign(start=1.5, x=late.x + 2)
        data = cohorts.data(V, pd.concat([events.drop(late.index), *parts]), start="start")
    problem = jm.prepare(model, data)
    with warnings.catch_warnings(action="ignore", category=jm.ConvergenceWarning):
        fit = jm.fit(model, data)
        table = jm.predict_states(fit, data, [2, 4], 1.0, level=None)
    found = jm.state_probabilities(fit.params, problem, [2, 4], landmark=1.0)
    rows = np.isin(data.ids, table.id)
    np.testing.assert_allclose(found[rows], as_array(table), atol=1.5e-3)
