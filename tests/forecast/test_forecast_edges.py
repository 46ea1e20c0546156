"""Forecasts, scores and checks at their edges, against closed forms for constant hazards."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jmjax as jm

NAMES = dict(id="id", time="t", start="start", stop="stop", status="status")
PLAIN = jm.Hazard("~ 1", jm.Exponential(), None)


@pytest.fixture(scope="module")
def treated():
    """Half start a treatment at time 2, and it triples their hazard."""
    rng, ids = np.random.default_rng(0), np.arange(400)
    first, later = rng.exponential(5, 400), 2 + rng.exponential(5 / (1 + 2 * (ids % 2)))
    rows = [
        dict(id=ids, start=0, stop=np.minimum(first, 2), status=1 * (first < 2), on=0),
        dict(id=ids, start=2, stop=np.minimum(later, 8), status=1 * (later < 8), on=ids % 2),
    ]
    events = pd.concat([pd.DataFrame(rows[0]), pd.DataFrame(rows[1])[first >= 2]])
    data = jm.Data(None, events, **NAMES)
    fit = jm.fit(jm.Model(None, jm.Hazard("~ on", jm.Exponential(), None)), data)
    return fit, data, np.exp(np.cumsum(fit.table.estimate.to_numpy()))


def test_a_change_at_the_landmark_counts_and_tied_risks_stay_together(treated):
    fit, data, rates = treated
    found = jm.predict_states(fit, data, [5], 2, level=None)
    free = found[found.state == "event-free"]
    np.testing.assert_allclose(free.probability, np.exp(-3 * rates[free.id % 2]), atol=1e-6)
    groups = jm.calibration(fit, data, [5], 2, predictions=found).query("state == 'event'")
    assert groups.subjects.tolist() == np.bincount(free.id % 2).tolist()

    for wrong, message in [
        (pd.concat([found, found.assign(probability=0.5)]), "two probabilities"),
        (found.assign(probability=100 * found.probability), "percentages"),
    ]:
        with pytest.raises(jm.DataError, match=message):
            jm.score(fit, data, [5], 2, predictions=wrong)
    with pytest.raises(jm.DataError, match="same landmark"):
        jm.score(fit, data, [5], 3, predictions=found)
    with pytest.warns(jm.DataWarning, match="have predictions"):
        jm.score(fit, data, [5], 1, predictions=found)
    with pytest.raises(ValueError, match="before the landmark"):
        jm.predict_states(fit, data, [5])


def test_a_check_from_a_later_origin_is_over_those_still_at_risk(treated):
    fit, data, rates = treated
    check = jm.transition_check(fit, times=[6], origin=4, ferrer=True).set_index("to")
    still = data.events.query("stop > 4")
    assert check.model["event-free"] == pytest.approx(np.exp(-2 * rates[still.on]).mean())
    assert fit.effects.shape == (400, 0)
    with pytest.warns(jm.DataWarning, match="beyond time 8"):
        jm.aalen_johansen(data, times=[9])


@pytest.mark.parametrize("back", ["home", "gone"])
def test_short_stays_and_far_horizons(back, x64):
    rows = [(k, "home", "ward", 0, k / 2) for k in (1, 2, 3)]
    rows += [(k, "ward", back, k / 2, k / 2 + 0.01 * k) for k in (1, 2, 3)]
    events = pd.DataFrame(rows, columns=["id", "state", "status", "start", "stop"])
    model = jm.Model(None, {("home", "ward"): PLAIN, ("ward", back): PLAIN})
    data = jm.Data(None, events, state="state", **NAMES)
    fit = jm.fit(model, data)
    enter, leave = np.exp(fit.table.estimate)
    rates = np.array([[-enter, enter, 0], [0, -leave, 0], [0, 0, 0]])
    rates[1, model.graph.states.index(back)] = leave
    exact = np.array([expm(rates * t)[0, : len(model.graph.states)] for t in (2, 1000)])
    found = jm.population_states(fit, {}, [2, 1000], state="home", level=None)
    np.testing.assert_allclose(found.probability, exact.ravel(), atol=5e-4)
    pure = jm.marginal_states(
        fit.params, jm.prepare(model, data), [2, 1000], state="home", splits=32
    )
    np.testing.assert_allclose(pure, exact, atol=5e-4)


def test_a_visit_at_the_end_of_follow_up_is_used_or_reported(pbc_fit):
    def risk(last):
        visits = pd.DataFrame(dict(id=1, year=[0, last], bili=[1.0, 9.0]))
        events = pd.DataFrame([dict(id=1, years=0.3, died=0, age=50, drug="placebo")])
        data = jm.Data(visits, events, id="id", time="year", stop="years", status="died")
        return jm.predict_markers(pbc_fit, data, [1], level=None)["mean"][0]

    assert risk(float(np.float32(0.3))) == pytest.approx(risk(0.3), abs=1e-5)
    with pytest.warns(jm.DataWarning, match="after the end of follow-up were left out"):
        assert risk(0.31) < risk(0.3) - 0.5


def test_a_count_markers_marginal_moments_are_the_lognormals():
    rng = np.random.default_rng(0)
    level = np.repeat(rng.normal(0, 2, 60), 3)
    visits = pd.DataFrame(dict(id=np.repeat(range(60), 3), t=0.0, y=rng.poisson(np.exp(level))))
    data = jm.Data(visits, pd.DataFrame(dict(id=range(60), start=0, stop=1, status=0)), **NAMES)
    fit = jm.fit(jm.Model(jm.Marker("y ~ 1", family="poisson"), None), data)
    centre, variance = fit.table.estimate
    mean = np.exp(centre + variance / 2)
    expected = (visits.y - mean) / np.sqrt(mean + mean**2 * np.expm1(variance))
    np.testing.assert_allclose(jm.residuals(fit).marginal_standardised, expected, rtol=1e-6)


def test_a_profile_is_checked(pbc, pbc_fit, x64):
    problem = jm.prepare(pbc_fit.model, pbc)
    for covariates, message in [
        (dict(age=50, drug=2), "'drug' is a factor"),
        (dict(age=50, drug="placebo"), "a level's index"),
        (dict(drug=1), "reads 'age'"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.marginal_states(pbc_fit.params, problem, [5], covariates)
    with pytest.raises(jm.DataError, match="must include 'age'"):
        jm.population_states(pbc_fit, dict(drug="placebo"), [5])


def test_intervals_on_the_scale_of_age_are_those_of_the_delta_method():
    """There a Weibull's intercept and shape are almost perfectly correlated."""
    ages = 85 * np.random.default_rng(0).weibull(11, 150)
    events = pd.DataFrame(dict(id=range(150), stop=np.minimum(ages, 88), status=ages < 88))
    data = jm.Data(None, events.assign(start=0), **NAMES)
    fit = jm.fit(jm.Model(None, jm.Hazard("~ 1", link=None)), data)
    found = jm.predict_states(fit, data.subset([0]), [80], 0, draws=4000).iloc[0]
    slopes = np.array([1, np.log(80)])
    log_total, covariance = slopes @ list(fit.params.values()), fit.covariance.to_numpy()
    ends = log_total + np.array([1.96, -1.96]) * np.sqrt(slopes @ covariance @ slopes)
    np.testing.assert_allclose([found.lower, found.upper], np.exp(-np.exp(ends)), atol=0.005)
