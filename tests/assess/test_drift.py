"""The check of proportional hazards, and the Gompertz baseline."""

from dataclasses import replace

import cohorts
import numpy as np
import pytest
from scipy.optimize import minimize

import jmjax as jm

COLUMNS = dict(id="id", time="year", stop="years", status="died")


def first_values():
    visits, patients = jm.datasets.pbc()
    return patients.merge(visits.groupby("id").bili.first().reset_index())


@pytest.mark.slow
def test_a_fine_baseline_gives_about_the_tests_of_cox_zph():
    """R's, with transform="identity", are 0.1398, 1.1366 and 1.3094."""
    hazard = jm.Hazard("~ age + log(bili)", jm.Piecewise(pieces=25), link=None)
    fit = jm.fit(jm.Model(None, hazard), jm.Data(None, first_values(), **COLUMNS))
    found = jm.proportionality_check(fit)
    assert found["df"].tolist() == [1, 1, 2]
    np.testing.assert_allclose(
        np.sqrt(found["statistic"]), np.sqrt([0.1398, 1.1366, 1.3094]), atol=0.1
    )


@pytest.mark.parametrize("options", [{}, dict(se="sandwich"), dict(integrator=jm.GaussHermite(5))])
def test_it_is_near_the_wald_test_of_the_wider_model(options):
    data = cohorts.data(*cohorts.tables(400, seed=1))
    model = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x", jm.Gompertz()))
    found = jm.proportionality_check(jm.fit(model, data, **options))["statistic"]
    hazard = jm.Hazard("~ x + x:t", jm.Gompertz(), [jm.Value(), jm.Value(by="0 + t")])
    wider = jm.fit(replace(model, events=hazard), data, **options)
    wanted = wider.wald_test(["event:x:t", "event:value(y):t"]).statistic
    assert np.sqrt(found["all"]) == pytest.approx(np.sqrt(wanted), abs=0.1)
    again = jm.proportionality_check(wider)
    assert again.loc["event:x", "df"] == 0 and again.loc["event:x:t", "df"] == 1


@pytest.mark.parametrize("transform", ["identity", "log", "spline"])
def test_it_finds_an_effect_that_fades_wherever_the_covariate_is_centred(transform):
    rng, events = np.random.default_rng(0), cohorts.tables(600)[1]
    early, late = rng.exponential(3 * np.exp(-events.x)), 1 + rng.exponential(3, 600)
    time = np.where(early < 1, early, late)
    events = events.assign(stop=np.minimum(time, 5), status=(time < 5) * 1)
    found = [
        jm.proportionality_check(
            jm.fit(jm.Model(None, jm.Hazard(terms, link=None)), cohorts.data(None, events)),
            transform=transform,
        )
        for terms in ("~ x + group", "~ I(x + 50) + group")
    ]
    assert found[0]["p"].iloc[0] < 1e-5 and found[0]["p"].iloc[1] > 0.01
    np.testing.assert_allclose(*found, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_ties_classes_and_causes():
    data = cohorts.data(*cohorts.tables(200, causes=2))
    events = {
        1: jm.Hazard("~ x"),
        2: jm.Hazard("~ x", jm.Proportional(1), jm.Value(by="0 + group")),
    }
    classes = jm.Classes(2, vary=["y:Intercept", "1:value*"])  # it has two maxima
    model = jm.Model(jm.Marker("y ~ t", None), events, tie="*:x", classes=classes)
    model = replace(model, hold={"1:value(y)[class=2]": 0.5, "2:value*b]": 0.5})
    found = jm.proportionality_check(jm.fit(model, data))
    assert {"1:x", "2:x", "1:value(y)[class=1]"} < set(found.index) and found["p"].min() > 0.001


def test_the_gompertz_is_its_closed_form_on_the_scale_of_age(tmp_path):
    table = first_values().assign(exit=lambda x: x.age + x.years)
    data = jm.Data(None, table, id="id", time="t", start="age", stop="exit", status="died")
    fit = jm.fit(jm.Model(None, jm.Hazard(baseline=jm.Gompertz(), link=None)), data)

    def cumulative(p, t):
        return np.exp(p[0] + p[1] * t) / p[1]

    def loss(p):
        spent = cumulative(p, table.exit) - cumulative(p, table.age)
        return np.sum(spent - table.died * (p[0] + p[1] * table.exit))

    best = minimize(loss, [-5, 0.04], method="Nelder-Mead", options=dict(xatol=1e-8, fatol=1e-10))
    np.testing.assert_allclose(fit.table["estimate"], best.x, rtol=1e-4)
    fit.save(tmp_path / "fit.jm")
    found = jm.population_states(jm.load(tmp_path / "fit.jm"), {}, [70], start=50, level=None)
    alive = np.exp(cumulative(best.x, 50) - cumulative(best.x, 70))
    assert found["probability"].iloc[0] == pytest.approx(alive, abs=1e-3)


@pytest.mark.slow
def test_a_change_along_which_the_likelihood_curves_up_is_said_to_have_no_test(pbc):
    marker = jm.Marker("ascites ~ year", "~ year", family="bernoulli")
    fit = jm.fit(jm.Model(marker, jm.Hazard("~ age", jm.BSpline(3))), pbc)
    with pytest.warns(jm.ConvergenceWarning, match="no score test for 'event:value.ascites.'"):
        found = jm.proportionality_check(fit)
    assert found["p"].isna().tolist() == [False, True, True]
